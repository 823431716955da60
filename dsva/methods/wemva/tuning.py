"""The tunable constants of the method `wemva`.

The constants that Numba compiles into the kernels are in `kernel.py`, because Numba's cache notices
a change only in that file.
"""

from typing import NamedTuple

# Grids and stages

STAGE_SAMPLING = 2.5
"""The number of samples in the shortest wavelength, on the grid of a stage of the analysis.

The image of a stage is complex, so it needs no finer sampling in depth. Finer cells would keep
steeper dips, but every iteration would cost more."""

IMAGE_SAMPLING = 4.0
"""The number of samples in the shortest wavelength, on the grid of the final image. This sampling
keeps steep dips even at the highest frequency."""

HIGHEST_OVER_DOMINANT = 1.5
"""The default highest migrated frequency, divided by the dominant frequency of the data. A larger
ratio sharpens the image, but the cost grows with the fourth or fifth power of frequency."""

OFFSET_OVER_HALF_OFFSET = 6
"""The largest recorded offset, divided by the default largest subsurface half-offset. With a larger
ratio, the image loses the energy of badly focused events. With a smaller one, it costs more."""

MIN_SUBSURFACE_LAGS = 6
"""The least number of subsurface offsets on each side of zero. With fewer, a focused event would
fill the gather, and could not be told from an unfocused one."""

LOWEST_FREQUENCY_FRACTION = 0.1
"""Unless the user gives a band, the lowest migrated frequency is at least this fraction of the
highest. Lower frequencies cannot focus, whatever the velocity is."""


class DefaultStage(NamedTuple):
    """One default stage of the analysis, in units that scale with the survey."""

    frequency_fraction: float
    """The highest frequency of the stage, as a fraction of the highest migrated frequency."""
    lateral_spacing: float
    """The lateral distance between spline nodes, as a fraction of the largest offset."""
    depth_spacing: float
    """The vertical distance between spline nodes, as a fraction of the depth of the model."""
    damping: float
    """The weight of the penalty on the change of log velocity."""
    window: float | None
    """The width in wavelengths over which curvature is measured, or None for a focusing stage."""


DEFAULT_STAGES = (
    DefaultStage(0.55, lateral_spacing=2, depth_spacing=1, damping=0.3, window=None),
    DefaultStage(0.55, lateral_spacing=1 / 2, depth_spacing=0.3, damping=2, window=None),
    DefaultStage(0.7, lateral_spacing=0.4, depth_spacing=1 / 5, damping=4, window=0.4),
    DefaultStage(0.8, lateral_spacing=1 / 5, depth_spacing=1 / 10, damping=4, window=0.25),
)
"""The default stages, in order. The first two use low frequencies, coarse nodes and focusing, which
can correct a poor initial model. The last two add detail by minimising curvature."""

ETA_OFFSET_LIMIT = 0.1
"""In an anisotropic earth, offsets are muted where eta * (offset / depth)² exceeds this value. The
isotropic migration then biases the velocity by about 2%."""

MIN_OFFSET_OVER_DEPTH = 1.4
"""Offsets up to this many times the depth are never muted because of eta. The method needs these
offsets to measure velocity."""

RECORD_MARGIN = 1.1
"""Traces are used up to this many times the reflection time from the bottom of the initial model at
the largest offset. The margin allows for an earth that is slower than the initial model."""

# The minimisation within a stage

REFERENCE_VELOCITY_FRACTION = 0.9
"""The reference velocity of the phase shift, as a fraction of the lowest interval velocity at each
depth. The reference is fixed during a stage, so it must leave a margin for a slower model."""

FIRST_STEP = 0.03
"""The largest change of a spline node in the first step of a stage, in log velocity. A longer step
may overshoot, and a shorter one wastes migrations in the line search."""

NODE_LIMIT = 1.0
"""The largest magnitude of a spline node, in log velocity. This is a factor of 2.7 in velocity, so
it only stops a minimisation that has gone astray."""

TYPICAL_SECOND_DERIVATIVE = 4.0
"""A typical second derivative of the focusing objective, in the unit of a stage's `damping`.

The preconditioner adds it to the damping. If it were much smaller, the weakly damped coarse nodes
would take far longer steps than the fine nodes."""

FOCUS_TOLERANCE = 0.002
"""A focusing stage ends when its iterations gain less than this fraction of the image's mean
squared subsurface offset. Further iterations would mostly fit the bias of focusing."""

DAMPING_DEPTH = 0.4
"""The depth at which the damping of a focusing stage has doubled, as a fraction of the largest
offset. Deep reflections have narrow angles, and there a false lens can focus the image better than
the true earth does."""

MIN_WAVELENGTHS = 8
"""The user is warned if the offsets or the depth span fewer wavelengths than this. The width of a
focused event then depends more on the aperture than on the velocity."""

# The stages that minimise curvature

DOMINANT_OVER_HIGHEST = 0.7
"""The dominant frequency of a stage, divided by its highest frequency. It sets the wavelength that
sizes the image windows, and is about the inverse of `HIGHEST_OVER_DOMINANT`."""

WINDOW_SPACING = 0.6
"""The distance between the centres of the image windows, in wavelengths. Closer windows would
repeat the same information, and wider ones would mix separate events."""

WINDOW_SMOOTHING = 0.5
"""The standard deviation, in windows, of the Gaussian that smooths the sums of the image windows.
More smoothing would give steadier curvatures, but less resolution."""

CURVATURE_ERROR = 0.12
"""The standard deviation of the dimensionless curvature in a window with a strong event.

It is set high, because neighbouring windows share their errors. A smaller value would fit more
noise, and a larger one would keep the model closer to the initial model."""

SHARED_DEPTH_ERROR = 0.1
"""The standard deviation of the error in curvature that all the windows at one depth share, through
their wavelet and their mutes. With a smaller value, that error would become false layers."""

DEFOCUS_EXPONENT = 1.5
"""Curvature is multiplied by (power at all offsets / power near zero offset) to this exponent.
Without that factor, an event that is far from its focus would seem to have little error."""

POWER_FLOOR = 0.1
"""The fraction of the average power that is added to the power of each window. It keeps a nearly
empty window from having a large, random curvature."""

SHALLOW_WAVELENGTHS = 2.0
"""The depth, in wavelengths, at which an image window has half its weight. A focus nearer to the
surface is distorted even with the right velocity."""

LINE_END_TAPER = 0.4
"""The distance from the ends of the lines at which an image window reaches its full weight, as a
fraction of the largest offset. Nearer to the ends, waves leave the model and distort the focus."""

NODE_DEVIATION = 0.02
"""The prior standard deviation of a spline node in log velocity, at `DEFAULT_DAMPING`. A larger
value would let noise into the model, and a smaller one would suppress real anomalies."""

UPDATE_DEVIATION = 0.014
"""The prior standard deviation in log velocity of the change that the two default curvature stages
make together: √2 `NODE_DEVIATION` `SPLINE_VARIANCE`. After another depth method, the change is
rescaled from this value to the standard deviation of that method's result."""

PRIOR_TAIL = 1.0
"""The number of standard deviations beyond which the prior of a node changes from Gaussian to
exponential. With a larger value, strong real anomalies would be pulled back harder."""

SPLINE_VARIANCE = 0.48
"""The fraction of the nodes' variance that cubic B-splines leave along each axis. A 3-D model has
one more axis than a 2-D line, so its nodes must vary more to describe the same earth."""

DEFAULT_DAMPING = 4.0
"""The damping at which a node's prior standard deviation is `NODE_DEVIATION`. It equals the default
of the setting `damping` of a stage."""

MIN_DAMPING = 3.0
"""The least damping of any node during a curvature stage. With less, the coarse nodes of the
focusing stages can spoil a good start under a fold. With more, a poor start is corrected less."""

FOUND_VARIANCE_FRACTION = 0.5
"""The prior variance of a set of nodes is at least this fraction of their mean square when a
curvature stage begins. A tighter prior would undo a large change that focusing found."""

FOCUSING_BIAS = 0.04
"""The typical error, in log velocity, of a model that is found only by focusing the image at zero
subsurface offset. If focusing makes the model faster or slower at all depths by less than this
error, the later stages do not trust that change."""

BULK_DEVIATION = 0.004
"""The least prior standard deviation, in log velocity, of the change that is the same at all
depths. It is small, so that a good initial model is kept where the data say little."""

MAX_DIP_WINDOWS = 1e5
"""The beds are mapped from at most about this many image windows. The driver process does that work
alone, so the limit bounds its time and memory."""

MAX_BED_SLOPE = 1.5
"""The largest slope that is accepted for a bed, in m per m (56 degrees). The grid of a stage does
not image steeper beds well."""

BED_NODE_SCALE = 20.0
"""The fraction of the velocity gradient that follows the beds is this many times the value of the
nodes that describe it. The factor makes these nodes about as small as the nodes of log velocity."""

CURVATURE_TOLERANCE = 0.004
"""A curvature stage ends when its iterations gain less than this fraction of the stage's first
objective. A smaller fraction would spend more migrations on smaller gains."""

BOTTOM_TAPER = 0.25
"""The fraction of the depth, at the bottom, over which the focusing objective tapers the image. An
event that a faster model pushes out of the image then leaves gradually."""

# Absorbing borders

ABSORBING_CELLS = 8
"""The width of the absorbing border along the offset and source axes, in cells. A narrower border
would let more energy reflect or wrap around, and a wider one would cost more."""

ABSORBING_LINES = 3
"""The least width of the absorbing border across the lines, in cells. It is narrow because a survey
may have few lines, and each extra line then adds much to the cost."""

ABSORPTION = 1.6
"""The loss at the outer edge of an absorbing border, in nepers for each descent by the length of
one lateral cell. A weaker loss lets waves wrap around, and a stronger one reflects them."""

# Regularisation of the traces

HOLE_FILL_GAUSSIANS = ((1.0, 0.03), (2.0, 0.001))
"""The Gaussians that fill holes in the data, each as (standard deviation in cells, weight). The
weights are small, so that a Gaussian matters only where a node has no nearer traces."""

TILE_HALO_CELLS = 7
"""The number of cells around a tile whose traces affect the tile. It must cover three standard
deviations of the widest of `HOLE_FILL_GAUSSIANS`."""

EMPTY_WEIGHT = 2e-5
"""A regularised trace fades to zero where its total weight is under this fraction of one recorded
trace. The middle of a large hole therefore stays empty."""

OFFSET_TAPER = 0.25
"""The fraction of the offsets, at the far end, over which the data are tapered. An abrupt end would
add tails to every focus."""

MIDPOINT_TAPER = 4
"""The number of midpoints at each end of a line over which the data are tapered. An abrupt end
would migrate into false events."""

LANCZOS_LOBES = 4
"""The half-length, in samples, of the filter that interpolates the image to the survey's bins. A
shorter filter would weaken steep dips."""

# Strips of lines

HALO_FRACTION = 1 / 4
"""The width of the halo on each side of a strip, as a fraction of the width of the strip. A wider
halo costs more computation, and a narrower one more exchanges between workers."""

MIN_HALO_LINES = 10
"""The least number of lines in a halo, which must be well above `HALO_TAPER`. A strip is at least
twice as wide as this, unless the user asks for more strips."""

HALO_TAPER = 4
"""The number of lines at the outer side of a halo over which the wavefield is tapered to zero. An
abrupt edge would diffract into the strip."""

MAX_LATERAL_TRAVEL = 1.2
"""Waves are assumed to move sideways by at most this many m for each m of descent (50 degrees). A
larger value would give thinner slabs, and so more exchanges of halos."""

EXCHANGE_COST = 1.2
"""The factor by which exchanges of halos are assumed to slow the work. Strips are used only if they
gain more speed than this, or if the wavefield does not fit in memory without them."""

# Tasks and memory

GRADIENTS_PER_SUM = 64
"""The number of gradients by the nodes that one task adds together. These gradients are small, so a
task can hold many."""

MODEL_COPIES = 14
"""The memory that it takes to compute a block's velocity from the nodes, as a multiple of the size
of that velocity in single precision."""

IMAGES_PER_SUM = 3
"""The number of images that one task adds together. Images are large, so a task holds only a
few."""

BATCH_VALUES = 60_000
"""Frequencies are continued together until their wavefields hold this many complex values. Such a
batch spreads the overhead of Python, and still fits in the processor's cache."""

WORKING_WAVEFIELDS = 8
"""The number of temporary wavefields that the estimate of memory allows for one depth step, in
addition to the wavefields that are saved for the gradient."""

MAX_SAVED_WAVEFIELD_BYTES = 2e9
"""The most bytes of wavefields that a task saves for the gradient. Recomputing the others costs at
most one more migration, so saving more is not worth the memory."""

MAX_READERS_PER_STRIP = 32
"""The most tasks that read the traces of one strip. Each reader sends a piece to every group of
frequencies, so more readers would make very many small tasks."""

# The estimate of cost

MIGRATIONS_PER_GRADIENT = 3.5
"""The cost of one gradient, in migrations, if all its wavefields fit in memory. It takes two
downward continuations and one slower adjoint continuation."""

FULL_LOAD_SLOWDOWN = 1.35
"""The time of a real run, divided by the time that a single timed depth step predicts. In a real
run all the cores share the memory, and images must also be summed and sent."""

TIMED_VALUES = 2_000_000
"""The wavefield that a dry run times is cut down to about this many complex values, so that the
timing is quick and needs little memory."""
