"""The tunable constants of the velocity field's figures."""

TIME_SLICES = 3
"""The number of time slices of RMS velocity in the report."""
