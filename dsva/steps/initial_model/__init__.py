"""The start, the bounds, and the corridor about the primaries."""
