"""The tunable constants of the depth grid and of the report's figures in depth."""

import numpy as np

FIGURE_GATHERS = 5
"""The number of image gathers that the report shows. More gathers would be too narrow to read."""
MAX_FIGURE_BINS = 1000
"""The greatest number of bins on the report's line. A longer line is cut, because a plot could not
show its detail, and the report would grow."""
FIGURE_HEIGHT = 360
"""The height of each plot in pixels. All plots share it, so that their depths line up."""
FIGURE_ANGLES = np.arange(0, 46, 2.0)
"""The reflection angles, in degrees, of the traces in the report's angle gathers. Wider angles are
usually muted or not recorded."""
DEPTH_SAMPLES_PER_PICK_THICKNESS = 120
"""A plotted pick is made one sample thicker for every this many depth samples. It is then about
three pixels thick, however finely the depths are sampled."""

OFF_AZIMUTH_ANGLE = 15
"""A trace counts as off the shooting direction if its azimuth differs by more than this many
degrees. A smaller angle would warn about ordinary cable feathering."""
OFF_AZIMUTH_FRACTION = 0.2
"""The user is warned if more than this fraction of the traces, weighted by offset, are off the
shooting direction. A smaller fraction would warn about a few traces that do little harm."""
LOCAL_HEADING_BINS = 10
"""The local direction of a line is measured over this many bins on each side. Fewer bins give a
noisy direction, and more bins miss the bends of a crooked line."""

LOW_VELOCITY_QUANTILE = 0.1
"""The shortest wavelength is computed from this quantile, over time, of the initial interval
velocity. The minimum would let one thin slow layer decide the sampling of the whole model."""
LEVELS_PER_WAVELENGTH = 5
"""The smallest number of depth samples in the shortest wavelength. Two-way travel halves the
wavelength in the image, so fewer than four samples would alias it."""
COLUMNS_PER_WAVELENGTH = 2.5
"""The number of the model's columns in the shortest wavelength. The waves cannot resolve finer
lateral detail of the velocity, so more columns would only use memory."""
MAX_MODEL_VALUES = 1e7
"""The columns of a large survey's model are moved apart until it has about this many values. The
main process holds several arrays of this size, at 80 MB each."""
ROUND_DEPTH_STEPS = np.outer(10.0 ** np.arange(-2, 3), [1, 2, 2.5, 4, 5, 8]).ravel()
"""The values in m, from 0.01 to 800, from which the default depth step is chosen. They are round
numbers, so that the depths are easy to read and to use in other software."""
MIN_DEPTH_STEPS = 8
"""A model with fewer depth steps than this is refused. It could not show a reflection, so
`depth.max` or `depth.step` is probably a mistake."""
ROCK_OVER_WATER = 1.02
"""With `depth.water_depth: start`, the rock begins where the starting model first exceeds this
multiple of the water velocity. The margin allows for small variations within the water."""
WATER_TIME_FRACTION = 0.7
"""A starting model has a water layer if it is constant down to this fraction of the time of the sea
floor. The margin allows for a model whose sea floor is smoothed or a little too shallow."""
WATER_VELOCITY_RANGE = 0.04
"""The velocity of sea water differs from 1,500 m/s by less than this fraction."""
MIN_LINE_BINS = 8
"""A line with fewer bins than this is refused, because migration needs neighbouring traces to
focus an image."""
