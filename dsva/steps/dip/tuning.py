"""The tunable constants of the measurement of dip."""

PATCH_WAVELENGTHS = 3.0
"""Slopes are measured over this many dominant wavelengths."""
PATCH_TRACES = (5, 11)
"""The fewest and the most stacked traces in that length."""
MOST_SITES = 300
"""The most places at which they are measured."""
STEEPEST = 60.0
"""The steepest dip that is tried, in degrees."""
GATE_PERIODS = 2.5
"""The correlation is averaged in a Gaussian with a standard deviation of this many periods."""
SIGNIFICANT = (1.2, 2.2)
"""A slope counts as the correlation of the slant stacks, over the power of their traces, goes
between these. It is zero for noise, and the number of traces for a clean reflection."""
RIVAL_FRACTION = 0.75
"""The gentlest slope is taken among those with this fraction of the best correlation, as coarse
bins alias an event to steeper slopes."""
FILLED_NODES = 2.0
"""Times without events take the dip of those within about this many of the dip's time nodes, which
are half as far apart as the model's."""
LEAST_WEIGHT = 0.25
"""The dip fades where less than this fraction of those times hold a clear event."""
BIASED = 0.02
"""Velocity counts as biased where dip raises it by more than this fraction: from 11 degrees."""
BIASED_FRACTION = 0.1
"""The verdict names `pstm` if more than this fraction of the field is biased."""
