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
"""Semblance is averaged in a Gaussian whose standard deviation is this many dominant periods."""
SIGNIFICANT = (2.0, 3.0)
"""A slope counts as its semblance goes between these multiples of what noise would give."""
FLAT_ENOUGH = 0.85
"""An event counts as flat if the semblance with no slope is this fraction of the best. Coarse bins
alias a flat event to steep slopes."""
FILLED_NODES = 1.0
"""Times without events take the dip of those within about this many time nodes."""
BIASED = 0.02
"""Velocity counts as biased where dip raises it by more than this fraction: from 11 degrees."""
BIASED_FRACTION = 0.1
"""The verdict names `pstm` if more than this fraction of the field is biased."""
