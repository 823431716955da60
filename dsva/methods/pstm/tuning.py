"""The tunable constants of the method `pstm`."""

CLASSES = (20, 40)
"""There is an offset class for each trace of a typical bin, up to the first number. Beyond that
there is one for every two traces, up to the second."""
SECTORS = 4
"""Where the run fits an NMO ellipse, each offset class is split into this many azimuths."""
FEWEST_OFFSETS = 8
"""There are then at least this many offset classes, so that moveout can still be measured."""
SAMPLE_BOXES = 40
"""The classes are drawn from the offsets in up to this many stored tiles."""

BORROWED_FRESNEL = 0.5
"""An empty class borrows a trace from up to this many Fresnel radii away."""
BORROWED_BINS = 6
"""It is never more than this many bins."""
FEWEST_BINS = 16
"""A shorter line has no room for an operator."""
MISPLACED = 0.1
"""A trace's coordinates are used if they give its offset within this fraction, or within a bin."""
STRETCH_FACTOR = 1.35
"""Image gathers are muted at this many times the stretch of the analysis, which leaves it room to
try faster velocities."""
CURVED_OFFSET = 2.0
"""Traveltimes follow curved rays out to this many times the depth, source to receiver: one leg is
then at 45 degrees."""

LINES_PER_NODE = 2
"""The velocity lines for each lateral node."""
LEAST_LINE_SPACING = 6
"""They are at least this many inlines apart, so that six rounds cost about one migration."""
FEWEST_LINES = 3
"""A narrow survey still has this many."""
SMOOTHING_OFFSETS = 0.25
"""The default smoothing, as a fraction of the largest offset."""
UNSETTLED = 2.0
"""A loop that ends with a change of more than this many tolerances gets a warning."""

STORED_BINS = 16
"""The bins along a line that are stored together."""
FIGURE_BINS = 600
"""The report's images show up to this many bins."""
FIGURE_GATHERS = 6
"""The number of image gathers beside them."""

NANOSECONDS = {"knot": 7.0, "sum": 0.75, "input": 45.0, "output": 60.0, "analysis": 250.0}
"""One core's time for each knot and each term of the sum, for each sample that a tile reads, and
for each sample of an image gather and its analysis."""
USUAL_ROUNDS = 3
"""The rounds that a dry run allows for."""
