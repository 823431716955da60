"""The tunable constants of the method `crp`.

Many lengths are given in spreads. One spread is the largest offset that survives the mute,
`ScanLayout.max_live_offset`. Many times are given in periods of the dominant frequency. A change
of 0.01 in log velocity is a change of about 1%.
"""

import numpy as np

# The layout of the migrations

MAX_OFFSET_CLASSES = 24
"""The default number of traces in a migrated gather is the fold, but no more than this. More
traces need more memory, and fewer traces smear the moveout within each offset class."""
CLASSES_PER_LEFT_OUT = 4
"""One of this many offset classes is left out of the fit, and checks the result. Leaving out more
classes would weaken the fit, and leaving out fewer would weaken the check."""
LINES_PER_SPREAD = 8
"""The default number of scanned lines within a distance of one largest offset. It matches the
finest lateral spline spacing of the tomography. More lines cost more time."""
APERTURE_OVER_DEPTH = 0.8
"""The default migration aperture, as a fraction of the model's depth. With straight rays it images
dips of almost 40 degrees at the bottom of the model. A larger aperture costs more time."""
SAMPLES_PER_WAVELENGTH = 6
"""The number of depth samples in the shortest seismic wavelength. Two-way travel halves the
wavelength in the image, so this gives three samples for each cycle of the image."""
LOW_VELOCITY_QUANTILE = 0.1
"""The shortest wavelength is computed from this quantile, over depth, of the starting velocity. The
minimum would let one thin slow layer decide the sampling of the whole image."""
MIN_DEPTH_STEPS = 16
"""The smallest number of depth steps in an image, so that a shallow model can be interpolated."""
STRETCH_MARGIN = 1.15
"""The input traces are muted at this multiple of the stretch at which their images are muted. The
margin keeps the edge of the input mute out of the live part of the image."""
CLASS_TOP_FRACTION = 0.5
"""An offset class is migrated only below this fraction of the depth at which it leaves the mute.
This saves time, and leaves a margin for the slower migrations of a scan."""
AZIMUTH_SECTORS = 4
"""The number of azimuth sectors, each 45 degrees wide, in which tomography may trace rays. Each
sector that is used needs another fan of rays for every equation."""
MIN_SECTOR_WEIGHT = 0.1
"""An azimuth sector is left out if it holds no more than this fraction of the sum of squared
offsets. Its rays would cost time, and would hardly change the result."""

# Traveltimes and tasks

TRAVELTIME_CELLS_PER_SPREAD = (48, 24)
"""The number of cells of the traveltime grid within one largest offset: on a 2-D line, and in 3-D.
Finer cells are more accurate, but their cost grows much faster in 3-D."""
GRID_MARGIN_OVER_OFFSET = 0.55
"""The traveltime grid extends beyond the bins by this fraction of the last offset class's mean
offset. Sources and receivers lie half an offset from their midpoint, and a tenth more is added."""
TILE_BYTES = 300e6
"""The greatest size in bytes of one tile's migrated gathers and working arrays. Larger tiles read
each input trace fewer times, but need more memory."""
WORKING_TRACES_PER_MEMBER = 16
"""The memory allowed for the picker's working arrays, as a number of traces for each CMP and each
scaled model. With too small an allowance, a tile would need more memory than was planned."""
TILE_SIZE_MARGIN = 1.25
"""A tile may hold this multiple of one thread's equal share of the CMPs. Without the margin,
rounding could leave a few small extra tiles, which must read a whole aperture each."""
READ_BYTES = 32e6
"""The greatest size in bytes of the input traces that a task holds at once. Larger reads would
take memory from the migrated gathers."""
OFFSET_NEIGHBOURS = 9
"""The largest recorded offset at a CMP is taken from this many of the nearest bins. One bin is not
enough, because neighbouring bins often hold different offsets."""

# Picking

SAMPLES_PER_PERIOD = 10
"""The number of samples of vertical time in one dominant period. Fewer samples would make the times
of the picks coarse, and more would cost time and memory."""
POWER_WINDOW = 0.3
"""The standard deviation, in dominant periods, of the Gaussian window in which power is averaged.
A shorter window splits one wavelet into several events, and a longer one merges reflections."""
SIGNIFICANT_POWER = 3.0
"""An event must stack to this multiple of the power that random noise would give. A lower value
admits more noise, and a higher value loses weak reflections."""
SUFFICIENT_SEMBLANCE = 0.7
"""An event with this semblance is always significant. Without this limit, a gather with few live
traces would need an almost perfect semblance."""
MIN_LIVE_CLASSES = 3.0
"""An event needs more live offset classes than this. With so few, noise lines up too easily."""
POWER_FLOOR = 0.02
"""This fraction of a CMP's mean power is added to the denominator of semblance, so that an almost
silent part of a gather does not count as coherent. A larger value hides weak reflections."""
MUTE_RAMP = 0.1
"""The length of the mute's ramp, as a fraction of the largest offset. A sharper mute leaves steps
in the stack, and a longer ramp weakens the far offsets."""
PICK_MOVEOUT_ERROR = 0.15
"""The moveout at the largest live offset, in dominant periods, that noise and the wavelet's shape
can give to a single pick. Velocities that differ by less than this moveout count as equal."""
FRESNEL_FRACTION = 0.5
"""The distance, in Fresnel radii, to which an offset must have been recorded on both sides of an
image point. Nearer to the end of a line the migration is incomplete, so the offset is muted."""
FRESNEL_DISTANCES = 9
"""The number of distances from a CMP, up to half the aperture, at which the recorded offsets are
looked up. The offsets change slowly along a line, so few distances are enough."""
PEG_LEG_TOLERANCE = 0.02
"""An event counts as a primary only if its RMS velocity is more than this fraction above the
predicted peg-leg's. The margin allows for picking errors. A larger one rejects slow primaries."""
WATER_TOLERANCE = 0.02
"""The first pick of a CMP is taken as the sea floor if its RMS velocity is within this fraction of
the water velocity. A larger value could mistake a reflection in slow sediments for it."""

# Linking picks from CMP to CMP, into tracks

MAX_TRACK_GAP = 2
"""A track may cross this many CMPs that have no pick. Without gaps one noisy CMP would cut a
reflector in two, and longer gaps would join unrelated picks."""
FAINT_COHERENCE = 0.3
"""In the length of a track, a pick counts as one CMP up to this semblance, and as two from twice
this semblance. Migration smiles are long but faint, and reflectors in fault blocks are short."""
PICK_TIME_ERROR = 0.25
"""The error allowed in a pick's time when picks are linked, in dominant periods. A smaller value
breaks tracks, and a much larger one lets a track jump to the next cycle."""
DIP_NEIGHBOURS = 5
"""A reflector's dip is fitted to this many picks on each side. Fewer picks give noisy dips, and
more picks smooth out real curvature."""
MAX_CROSS_DIP_SINE = 0.9
"""The upper limit on the sine of the dip across the lines, which is about 64 degrees. A noisy
estimate near 1 would give an infinite slope."""

# The loop of scans and updates

EDGE_FRACTIONS = (0.02, 0.1)
"""One side of a scan is widened if this fraction of the picks, weighted by semblance, lies on its
edge. The first value is for the first widening, and the second for later ones. The first is low
because a few picks may reveal a local error. Far from the model, such picks are mostly false."""
WIDENING_FACTOR = 2.5
"""Each widening multiplies the range of one side of the scan by this factor. The scan is repeated
each time, so a smaller factor would cost more scans."""
MAX_SCAN_RANGE = 0.4
"""A scan is widened to at most this fraction of the velocity on each side. It is also the largest
value that `crp.range` accepts. Wider scans cost more, and find more false events."""
CONVERGENCE_TOLERANCE = 0.002
"""The model has converged when an update changes its log velocity by less than this, as an RMS
value. A smaller tolerance would spend more scans on the noise of the picks."""
MIN_SEMBLANCE_GAIN = 0.005
"""A scan counts as flatter than the earlier scans if its mean semblance is higher by this much.
With a smaller value, chance gains would delay the averaging of the tomography's results."""
DIX_STALL_RATIO = 0.85
"""Dix updates stop when the picks' RMS residual is more than this fraction of the previous one.
With a value nearer to 1, the updates would go on to fit noise, and the model would drift."""
SMOOTHING = {"tomography": (1 / 60, 1 / 120), "dix": (1 / 5, 1 / 25)}
"""The default Gaussian smoothing of each kind of update, as (lateral, vertical) standard deviations
in spreads. Tomography is already smooth. Dix treats each column alone, so it needs much more."""

# The Dix update

HORIZON_WINDOW = 1.5
"""A pick belongs to a horizon if it is within this many dominant periods of it. A narrower window
needs more exact horizons, and a wider one takes in other reflections."""
LAYER_PERIODS = 5
"""Without horizons, the picks are grouped into layers that are this many dominant periods thick.
Dix inversion of thinner layers magnifies the errors of the picks."""
PICK_SMOOTHING_GAUSSIANS = ((1 / 16, 1), (1 / 2, 1e-3))
"""The Gaussians that smooth a layer's picks into a map, each as (standard deviation in spreads,
weight). The wide one has so little weight that it only fills the holes between picks."""
THIN_LAYER_FRACTION = 0.03
"""The damping of thin layers, in which Dix inversion is unstable. A layer that holds this fraction
of the integral of v² dt down to its base receives half of its undamped change."""
MAX_DIX_FACTOR = 1.5
"""One update multiplies or divides a layer's velocity by at most this factor. Without a limit,
bad picks could ask for a negative squared velocity."""

# The moveout that remains at a pick

MIN_FREQUENCY_FRACTION = 0.3
"""A trace's frequency at a pick is taken as at least this fraction of the dominant frequency. A
delay is a phase divided by that frequency, so a value near zero would give a huge delay."""
MAX_PICK_REFINEMENT = 0.05
"""The residual delays of a pick may change its log velocity by at most this much. They should only
refine the pick between the scan's steps, so a larger change is probably noise."""

# Ray tracing

RAY_STEPS = 20
"""The number of equal depth steps in which a ray rises from a pick to the surface. Fewer steps
could miss velocity anomalies, and more steps cost time and memory."""
RAY_OFFSETS = 6
"""The number of offsets at which rays are traced for each equation and azimuth. Several are needed
to describe moveout that is not hyperbolic, and each one costs another ray."""
RAY_FAN_ANGLES = np.radians(np.linspace(0, 66, 8))
"""The reflection angles of the trial rays, in radians, from which the angle for each offset is
interpolated. They reach 66 degrees, which is beyond the usual stretch mute."""
MIN_RAY_COSINE = 0.15
"""The smallest cosine of a ray's angle from the vertical, which is about 81 degrees. Rays are
traced in steps of depth, so a ray must not turn horizontal."""

# Tomography

SPLINE_SPACINGS = ((4, 2), (1, 1 / 3), (1 / 2, 1 / 7), (1 / 4, 1 / 8), (1 / 8, 1 / 14))
"""The (lateral, vertical) spacing of the B-splines at each scale, in spreads. The first scale
changes the model as a whole. Each scale has a separate variance, so fine scales stay small unless
the picks need them."""
LAYER_SPACING = (4, 1 / 10)
"""The spacing of the B-splines that form layers, in spreads: along the beds, and across them. The
first is long and the second short, because velocity changes mainly across the beds."""
NODES_PER_SPREAD = (18, 18, 30)
"""The number of the tomography's nodes in one spread: across the inlines, along them, and in depth.
This gives just over two nodes for each spacing of the finest splines."""
GROUP_LENGTH = 1 / 16
"""The picks on a piece of a track this many spreads long are averaged into one equation. This is
half the spacing of the finest splines, so it saves rays and loses little detail."""
MIN_NOISE_FRACTION = 0.1
"""When picks are weighted, at least this fraction of a gather's power is taken to be noise. Without
this limit, one pick with a semblance near 1 would outweigh all the others."""
WAVELET_BIAS = 0.003
"""The standard deviation, in dominant periods, of the false moveout that the wavelet's shape gives
to all picks at one time. A larger value would absorb real errors of the velocity."""
TRACK_BIAS = 0.018
"""The largest standard deviation, in dominant periods, of the false moveout that thin beds and
stretch give to one reflector. A larger value would absorb the errors of a poor starting model."""
CLEAN_NOISE_RATIO = 0.12
"""`TRACK_BIAS` holds for picks up to this ratio of noise power to signal power, which is a
semblance of about 0.9. In noisier data, the limit grows in proportion to the ratio."""
CROSS_LINE_BIAS = 0.03
"""The standard deviation, in dominant periods, of the false moveout that neighbouring lines of a
3-D survey share at one time. Without it the lines would seem to confirm each other, and tomography
would fit their common error with false layers."""
CROSS_LINE_PERIODS = 0.7
"""The time, in dominant periods, over which the false moveout that lines share can change. It is
about the time between two picks. With a longer time, the difference between the errors of two
reflectors would be fitted by a false layer."""
TRACK_LENGTH = 0.8
"""The distance in spreads over which a reflector's false moveout can change. With a shorter
distance, it would absorb real lateral changes of velocity."""
SHALLOW_PERIODS = 3.1
"""The vertical time below the surface or the sea floor, in dominant periods, at which the false
moveouts are taken to be twice their usual size. They grow quickly at earlier times, because the
mutes and the strong first arrivals distort very shallow reflections."""
BIAS_PERIODS = 2.0
"""The time, in dominant periods, over which the wavelet's false moveout can change. Reflections
this far apart hardly overlap."""
MIN_EQUATION_ERROR = 0.0065
"""The smallest error of an equation, in log velocity. With a smaller value, clean data would be
fitted more closely than the rays can justify, and the model would be rough."""
OUTSIDE_SURVEY_ERROR = 0.15
"""The assumed fractional error of the velocity one spread outside the survey, where the model only
repeats its edge. It lowers the weight of picks whose rays leave the survey."""
LOW_FOLD_ERROR = 0.04
"""The assumed error, in dominant periods, of the moveout where the offsets run out at the end of a
line. It lowers the weight of those picks, because the images there are distorted."""
PRIOR_DEVIATION = 0.007
"""The expected standard deviation of each scale of splines, in log velocity. A scale keeps about
this value if the picks say little about it. A larger value gives a rougher model."""
UPDATE_DEVIATION = 0.008
"""The standard deviation in log velocity of the sum of all the splines and layers, if each has
`PRIOR_DEVIATION`. After another depth method, it is rescaled to that method's deviation."""
MAX_PRIOR_DEVIATION = 0.03
"""The largest standard deviation, in log velocity, of any scale except the coarsest. Thin beds and
rough structure would raise it further, and the model would then oscillate where few rays pass."""
PRIOR_WEIGHT = 3
"""When a variance is estimated, its expected value counts as much as this many resolved unknowns.
This keeps the estimate stable for a term that the picks hardly constrain."""
INITIAL_VARIANCE_FACTOR = 4
"""The estimation of the variances starts at this multiple of their expected values, which is twice
the standard deviation. A term that starts too small grows only slowly."""
VARIANCE_EQUATIONS = 600
"""The variances are estimated from at most this many equations. The estimate inverts a dense
matrix, whose cost grows with the cube of this number."""
VARIANCE_ROUNDS = 6
"""The number of updates of the variances before each solution. Each update inverts a dense matrix,
and with too few the variances stay near their starting values."""
REWEIGHTING_ROUNDS = 3
"""The number of times that the linear problem is solved. The first solution reveals the outliers,
and the later ones give them less weight. Each round costs a full solution."""
OUTLIER_THRESHOLD = 1.5
"""An equation whose residual is this many standard deviations has its error variance doubled. A
larger value lets false picks, such as multiples, pull the model further."""
ANOMALY_THRESHOLD = 0.5
"""Beyond this many standard deviations, the prior variance of a spline node grows in proportion to
the node's value. With one variance for all nodes, a single strong lens would be smeared out."""
SOLUTION_TOLERANCE = 1e-6
"""The relative tolerance at which LSQR stops when it solves for the model. It is far below the
errors of the picks."""
ERROR_DRAW_TOLERANCE = 1e-4
"""The relative tolerance at which LSQR stops when it draws a random error. It is looser than for
the model, because many draws are needed and only their scatter is used."""
MAX_LSQR_ITERATIONS = 2000
"""The greatest number of LSQR iterations. It limits the time that a hard problem takes."""
EQUATIONS_PER_TASK = 400
"""One task traces the rays of at most this many equations. Larger tasks need more memory, and
smaller ones spend more of their time on overhead."""

# The check of an update at the left-out offsets

CHECK_GATE_PERIODS = 3
"""The length in dominant periods of the time gates in which flatness is measured. A gate must hold
a whole wavelet, and shorter gates would not be independent of each other."""
CHECK_ZONE_WIDTH = 1 / 4
"""The width in spreads of the zones in which flatness is measured. It is about the width of a
Fresnel zone, within which neighbouring image gathers share their noise."""
CHECK_TIME_FRACTION = 0.9
"""Flatness is measured down to this fraction of the vertical time at the bottom of the starting
model. A faster model moves later reflections out of the image."""

# Quality control

CHECK_SCAN_STEP = 2
"""The velocity step, in per cent, of the scan that checks a model from another method. It is twice
the default step of `crp`, so the check needs fewer migrations."""
ILLUMINATION_SMOOTHING = (1.2, 1.0, 0.7)
"""The standard deviations of the Gaussian that smooths the density of the rays, in nodes: across
the inlines, along them, and in depth. With less smoothing, single rays and lines would show."""
MOVEOUT_MAP_SMOOTHING = (1.2, 1.0, 1.5)
"""The standard deviations of the Gaussian that maps the remaining moveout, in nodes: across the
inlines, along them, and in depth. It is widest in depth, to fill the gaps between reflectors."""
MIN_ILLUMINATION = 0.1
"""The model counts as extrapolated where the rays have less than this fraction of their typical
density. With a lower value, a few stray rays would make a region look measured."""
POSTERIOR_DRAWS = 12
"""The number of random errors from which the standard deviation is estimated. Each one costs a
least-squares solution, and fewer would give a noisier estimate."""
DEVIATION_FLOOR = 0.003
"""A standard deviation, in log velocity, that is added everywhere. It keeps the reported error
from falling to zero where there are many rays."""
ROUGHNESS_ERROR = 0.5
"""This fraction of the model's variation about a smooth trend is added to its standard deviation.
An earth that varies strongly also has detail that is too fine for tomography to see."""
NORMAL_MISALIGNMENT = 0.1
"""The fraction of the signal that fails to stack even with the true model, because of stretch and
of the change of amplitude with offset. Only a larger fraction adds to the standard deviation."""
MIN_SIGNAL_FRACTION = 0.5
"""The signal that fails to stack is measured against at least this fraction of a zone's power. With
a much smaller value, zones that hold only noise would seem to be badly misaligned."""
MISALIGNMENT_ERROR = 0.14
"""The standard deviation, in log velocity, above gathers in which none of the signal stacks. It was
fitted to the errors of lines that were modelled by finite differences."""
NO_RAYS_ERROR = 0.03
"""A standard deviation, in log velocity, that is added where there are no rays. The picks cannot
reveal the errors of the starting model there."""

# The estimate of the cost

NANOSECONDS_PER_IMAGE_SAMPLE = 5.0
"""The typical time in ns that one core takes to add one trace to one image sample. It affects only
the estimate of the cost."""
MIGRATIONS_PER_SCAN = 2.9
"""The cost of a scan with nine scales, as a multiple of the cost of one migration. It is less than
nine because the scales share their traveltimes. `benchmarks/crp.py` measures this ratio."""
