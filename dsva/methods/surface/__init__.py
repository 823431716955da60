"""A stiff surface through semblance (Harlan)."""
