"""The tunable constants of the method `dsva`."""

TRACES_PER_NODE = 200
"""The stages before the last use a sample of this many traces for each lateral node."""
FEWEST_TRACES = 40_000
"""That sample has at least this many traces."""

CYCLE_TOLERANCE = 0.002
"""The cycle ends when RMS velocity changes by less than this fraction, on average."""
FAST_REJECTION = 4.0
"""The dip filter also rejects events that are this many separations too fast, as in the paper.
Without the slow events to balance them, they would drive the velocity up."""
