"""Dask clients, and one map-and-reduce over chunks."""
