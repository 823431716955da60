"""A run: its settings, its pipeline, its products and its folder."""
