"""Velocity models on node grids, and conversions between their kinds."""
