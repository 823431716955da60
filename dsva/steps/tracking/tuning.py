"""The tunable constants of the tracking of the primaries.

Scores and costs share one unit: a cell whose spectrum matches the survey's mean spectrum scores one
at each time node.
"""

CELLS_PER_SPREAD = (50, 25)
"""The number of cells in the largest offset, on a line and in a 3-D survey."""
TRACES_PER_CELL = 60
"""A cell has at least this many traces, and about so many of them are scanned."""
MOST_CELLS = 5000
"""The most cells in a survey. The driver holds a spectrum for each."""
TRIAL_PERIODS = 0.25
"""The moveout from one trial velocity to the next, in dominant periods at the farthest offset."""
TRIALS = 18
"""The number of trials on each side of the trend. They reach 17% where moveout is greatest."""
SIGNIFICANT = 2.0
"""Flatness counts only beyond this many standard deviations of that of noise."""
PEAK_TRIALS = 2
"""The half-width of a reflection's peak, in trials."""
SLOW_WEIGHT = 0.4
"""The weight of the slower events in the mean spectrum, beside that of the primaries. Multiples
move with their primaries under gas, but not under a change of water depth."""
FASTER_COST = 0.5
"""The cost of an event that is faster than the trial, where the mean spectrum has none."""
DEPARTURE_COST = 0.04
"""The cost of leaving the network's trend by several trials or more."""
TIME_COST = 0.1
"""The cost of a change by one trial from one time node to the next."""
LATERAL_COST = 0.15
"""The cost of a change by one trial from one cell to the next."""
JUMP_COST = 1.2
"""The most that any change from one cell to the next costs, so that faults can be followed."""
BRIGHTEST = 1.3
"""In the search for the peak itself, amplitude is clipped at this multiple of the usual primaries',
so that a strong multiple close by has no advantage."""
PEAK_COST = 0.07
"""The cost of a peak's squared distance from the best match, in trials."""
