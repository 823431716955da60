"""The tunable constants of the method `dsva`.

Flatness is the mean correlation between the NMO-corrected traces of a gather. A refinement round
adds closer nodes to the model, and fits them where the gathers still have residual moveout.
"""

# The stages of the inversion.

TRACES_PER_NODE = 200
"""The stages before the last use a sample of this many traces for each lateral node. They only have
to bring the model near the answer, so more traces would only cost time."""
MIN_SAMPLE_TRACES = 40_000
"""The stages before the last use at least this many traces. A smaller survey is used whole, because
sampling it would save little time."""
FIRST_LOW_PASS_RATIO = 0.6
"""The low-pass frequency of the first stage, as a fraction of the dominant frequency. A higher
frequency would make cycle skipping more likely from a poor starting model."""
MIN_FIRST_BAND_RATIO = 1.5
"""The low-pass frequency of the first stage is at least this multiple of the low-cut frequency, so
that a usable band remains."""
MIN_LOW_PASS_GROWTH = 1.4
"""The low-pass frequency of the second stage is at least this multiple of the first stage's. Half
an octave more makes sure that the second stage sees new frequencies."""
FOLD_PER_NEIGHBOUR = 8
"""The second stage compares each trace with the fold divided by this number of neighbours. Traces
that are further apart could differ by a whole cycle while the velocity is still wrong."""

# The stages for a model with horizons.

MAX_RAY_SINE = 0.8
"""With horizons, the last stages mute the rays whose angle from the vertical has a larger sine than
this (53 degrees) in any layer. Flatter rays run far along a fast layer, and the moveout law cannot
follow them."""

MIN_JUMP = 0.05
"""A horizon is kept only if interval velocity changes across it by more than this fraction. The
interference of reflections, which all gathers share, causes false jumps of up to this size."""
MIN_JUMP_STDS = 2.0
"""The change across a horizon must also exceed this many of its standard deviations. Noise alone
rarely gives so much."""
JUMP_REACH = 0.25
"""The velocities above and below a horizon are compared over this time, in s. Moveout measures the
mean velocity of so thick a layer well."""
MIN_LASTING_FRACTION = 0.5
"""The mean velocities above and below a horizon must differ by this fraction of the jump at the
horizon itself. The fraction is about 1 for a real boundary, and about 0 for a false one."""
MIN_JUMP_AREA = 0.2
"""A horizon is kept if its jump is real in this fraction of the survey. It is small, as a layer
may pinch out, or change from one rock to another."""
SIMPLE_LAYER_SMOOTHING = 40.0
"""The factor on the smoothing in time for layers that are nearly uniform. The expected change of
interval velocity about the trend is then 3% in one second, in place of 20%."""
MAX_MISFIT_RISE = 0.02
"""Nearly uniform layers are accepted if they raise the misfit by less than this fraction. Losing a
fit to interference costs under 1%, but smoothing an unmarked boundary costs 4% or more."""

# Verm and Symes's cycle of velocity analysis and dip filtering.

CYCLE_TOLERANCE = 0.002
"""The cycle ends when a round changes RMS velocity by less than this fraction, on average. A change
of 0.2% is below the usual error of the result."""
FAST_REJECTION_SEPARATIONS = 4.0
"""The dip filter also rejects events that arrive early by more than this multiple of the delay that
marks a multiple. Verm and Symes reject such fast events too. Once the slow events are gone, the
fast ones would drive the velocity up."""
SLOW_REJECTION_SEPARATIONS = (0.5, 1.5)
"""The dip filter goes from passing to rejecting between these multiples of the delay that marks a
multiple. A sharper edge would make the filter ring."""
DIP_FILTER_STRETCH_MARGIN = 1.2
"""The stretch mute of the dip filter, as a multiple of the stretch mute of the analysis. It is
looser, so that the samples that the next velocity needs are still live."""

# The refinement with closer nodes.

MAX_REFINEMENT_ROUNDS = 3
"""The largest number of rounds that halve the lateral spacing of the nodes. Only the first round
also halves the spacing in time, because still closer time nodes would follow wavelet stretch."""
MAX_NODES = 1_000_000
"""No round makes a model with more nodes than this, because one process must hold them all."""
SCAN_STEP_PERIODS = 0.1
"""The moveout between the trial velocities of the scan for residual moveout, in dominant periods at
the farthest live trace. It is small, because the model is already close to the answer."""
SCAN_TRIALS_PER_SIDE = 2
"""The number of trial velocities on each side of the model, in the scan for residual moveout. The
scan only has to detect residual moveout, and not to measure it."""
SCAN_SMOOTHING_NODES = 0.7
"""The standard deviation, in nodes, of the Gaussian that smooths the scan and the resulting map of
free nodes. It mixes only adjacent nodes. More smoothing would hide narrow anomalies."""
TRACES_PER_CELL = 100
"""The scan for residual moveout reads about this many traces for each lateral node. Fewer traces
would make the scan noisier, and more would make it slower."""
MIN_FLATNESS_LOSS = 0.01
"""Residual moveout matters if it lowers the flatness by more than this fraction. With a smaller
value, refinement would run where it has nothing to gain."""
FULL_FLATNESS_LOSS = 0.08
"""Nodes are completely free where residual moveout lowers the flatness by this fraction. With a
smaller loss they are free in proportion, so that weak evidence allows only a small change."""
MIN_LOSS_OVER_NOISE = 0.5
"""The loss of flatness must exceed this many standard deviations of the flatness of noise.
Neighbouring trial velocities share most of their noise, so this is a strict test."""
FREE_BOX_NODES = (3, 3, 7)
"""The size of the box of nodes that is set free about each node with residual moveout, on (inline,
crossline, time). It is long in time, because RMS velocity depends on the interval velocity
above."""
REFINEMENT_PRIOR_STD = 0.25
"""The prior standard deviation of the change of log interval velocity at a completely free node. It
is about the velocity contrast of gas or of chalk."""
MIN_FREEDOM = 0.02
"""A freedom that is added to every node of a column that has any free node, as a fraction of
`REFINEMENT_PRIOR_STD`. It keeps the prior standard deviation above zero."""
REFINEMENT_TOLERANCE = 0.005
"""A round's fit ends when iterations lower the objective by less than this, for each free node. It
is far below 0.5, the cost of an error of one standard deviation."""
HOLD_OUT_EVERY = 4
"""One trace in this many is left out of a round's first fit, and then tests the fit. Leaving out
more would weaken the fit, and leaving out fewer would weaken the test."""
MIN_GAIN_STDS = 2.0
"""The misfit of the left-out traces must fall by this many standard deviations for a round to be
accepted. Chance alone rarely gives so much."""
MIN_GAIN = 0.002
"""The misfit of the left-out traces must fall by at least this fraction for a round to be accepted.
On a large survey, even a useless gain can be statistically significant."""
MIN_GAIN_IN_TIME = 0.007
"""The misfit of the left-out traces must fall by this larger fraction if a round adds time nodes.
Closer time nodes always gain a little by fitting NMO stretch, which all the traces share. After a
smaller gain, the next round tries closer lateral nodes alone."""
