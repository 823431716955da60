"""The tunable constants of the zone with too few offsets."""

FEWEST_TRACES = 2.5
"""A velocity needs at least this many live traces."""
LEAST_LIVE_FRACTION = 0.1
"""It also needs this fraction of the gather to be live."""
FINER = 4
"""Live traces are counted at times this many times as fine as the model's nodes."""
MOST_COMPENSATION = 0.25
"""The base of a shallow zone changes by up to this fraction of its velocity, to keep the RMS
velocity below it when the top is held to the start."""
HOLD_FRACTIONS = (1, 0.5, 0.25)
"""The top moves towards the start by the greatest of these fractions that can be compensated."""
ETA_TOLERANCE = 0.0005
"""The error within which effective eta is kept where there are data."""
