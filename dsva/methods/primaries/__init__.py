"""Choosing which events are the primaries, on a sample of the gathers."""
