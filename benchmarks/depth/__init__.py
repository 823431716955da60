"""The depth methods on lines that Devito shoots."""
