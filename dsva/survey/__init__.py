"""Geometry: time axes, bin grids and gathers as plain arrays."""
