"""A run: its settings, plan, runner and folder."""
