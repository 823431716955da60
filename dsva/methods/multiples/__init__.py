"""Filtering multiples away, about the chosen primaries."""
