"""The tunable constants of the stack's figure."""

FIGURE_BINS = 600
"""The report's stack shows up to this many bins."""
FIGURE_TRACES = 12_000
"""It is made from up to about this many traces."""
FIGURE_FILTERED_TRACES = 2400
"""That limit where multiples are filtered."""
