"""The tunable constants for picking the primaries and for designing the conditioning.

The constants of scan.py, channels.py, periodicity.py and network.py stay in those files. They
define the inputs and the shape of a fitted network, so after a change to one of them the network
must be fitted again with `python -m benchmarks.trial.fit`.

The working frequency is the frequency at which the gathers show their moveout best. Flatness is the
mean correlation between NMO-corrected traces. Stacking gain is the power of a stack divided by the
summed power of its traces.
"""

# The conditioning

BAND_TAIL = 0.005
"""The fraction of the power that the pass band leaves out at each end. A larger fraction would cut
off the high frequencies, which resolve moveout best."""
MAX_OFFSET_RANGES = 3
"""To find its coherent band, a gather is stacked in up to this many ranges of offset. In a stack of
the whole spread, a small error of moveout would cancel the high frequencies."""
TRACES_PER_RANGE = 6
"""The fewest traces in a range of offsets, on average. With fewer, noise would not cancel."""
AGC_PERIODS = 12
"""The default AGC window, in dominant periods. It is too long to follow single reflections."""
SEARCH_BAND = (0.3, 4.0)
"""The signal is sought between these multiples of the working frequency. A wider search would let
ground roll and high-frequency noise control the AGC."""
MIN_BAND = (0.25, 0.7, 1.9)
"""Lower limits on the band's low end, dominant frequency and high end, as multiples of the working
frequency. Low frequencies can be the loudest that stack, and yet say little about velocity."""
MIN_RELATIVE_SIGNAL = 0.75
"""The band starts where the stack's fraction of signal reaches this part of its best value. With
more, the band loses weak low frequencies of the reflections. With less, it keeps ground roll."""
ENOUGH_SIGNAL = 0.5
"""The best fraction of signal is counted as no more than this, at which signal equals noise. A low
frequency that is mostly signal improves the stack, even if other frequencies are cleaner."""
MIN_CLEANING_GAIN = 1.02
"""A kind of noise is removed only if that multiplies the sample's flatness by more than this
factor. A smaller improvement could be chance, and is not worth the time."""

# The checks of the gathers

TREND_QUANTILES = (0.25, 0.5, 0.75)
"""The quantiles of the primaries' picked velocity at which flatness is measured. The median alone
may lie between two possible velocity trends, and flatten the events of neither."""
ALREADY_FLAT_RATIO = 1.15
"""Gathers count as already corrected if their flatness without NMO is this many times their best
flatness with NMO. The margin protects raw gathers that have very little moveout."""
NOISE_FLATNESS = 0.2
"""Along a picked velocity trend, noise alone has a flatness of up to this value divided by the
square root of the number of traces in the sample."""
MIN_PRIMARY_FRACTION = 0.3
"""There is no warning of noise if the network sees primaries at this fraction of the times.
Primaries under strong multiples can be no flatter than noise, and still be picked well."""
SUSPECT_VELOCITY = 4400.0
"""A mean RMS velocity above this value, in m/s, gives a warning about units. Rocks that are so fast
from the surface down are rarer than offsets in feet. Water is about 4,900 ft/s."""
IMPROBABLE_VELOCITY = 5500.0
"""Above this mean RMS velocity, in m/s, the warning about units also lowers the run's verdict. Only
hard crystalline rock is so fast."""

# The working frequency

RECORD_PERIODS = (9, 420)
"""The fewest and the most periods of its signal that a record is expected to hold. Only the octaves
in this range are scored, which saves time."""
NOISE_GAIN = 4.0
"""The stacking gain that the best of all trial velocities reaches in random noise, roughly."""
MIN_MOVEOUT_PERIODS = 0.5
"""An event counts in an octave's score only if it has more moveout than this, in periods. A flatter
event could be noise that all the recording channels share."""
SPECTRUM_TAIL = 1e-4
"""The data's spectrum is taken to end where only this fraction of the power lies above. That is 40
dB down, so only data that are nearly free of noise end far below the Nyquist frequency."""
WORKING_FRACTION = 0.5
"""The working frequency is at most this fraction of the frequency at which the spectrum ends. For a
Ricker wavelet, that limit is 1.4 times the peak frequency."""
OCTAVE_TRACES = 130
"""The number of traces that limits the cost of scoring the octaves. Gathers are added until they
hold half this number, and a gather with this number or more is thinned."""

# The nodes of the model. A cell is the interval between two lateral nodes.

PERIODS_PER_NODE = 10
"""The spacing of time nodes, in periods of the highest frequency. Closer nodes let the velocity
change within a wavelet to undo its stretch, which triples the error of interval velocity."""
TIME_INTERVALS = (8, 150)
"""The least and the greatest default number of intervals between time nodes. The first lets a short
record have some detail, and the second limits the size of the model."""
TRACES_PER_CELL = 150
"""The fewest traces in a cell, by default. Smaller cells add unknowns that the smoothing only
removes again."""
CELLS_PER_SPREAD = 12
"""The number of cells in the length of the largest offset. Moveout averages the earth over a
spread, so it changes little within one such cell."""
MIN_CELLS = 10
"""A survey that is short compared with its spread still gets this many cells along an axis, if its
fold allows. Otherwise its model could hardly vary laterally."""
MAX_CELLS = 500
"""The greatest default number of cells along an axis. It limits the size of the model."""

# The sites, which are the groups of neighbouring gathers in which the primaries are picked

TRACES_IN_SITE = 200
"""A site has about this many traces. More traces give steadier spectra, but take longer."""
MAX_GATHERS_IN_SITE = 6
"""The most gathers in a site. A wider site would blur lateral changes of velocity."""
SURVEY_TRACES_PER_SITE = 3000
"""No more sites are added once there is one for every so many traces of the survey. A site costs as
much time as the whole analysis of a thousand traces."""
MAX_SITES_RANGE = (30, 400)
"""The limit on the number of sites is kept within this range. A small survey can then still follow
a lateral change, and a large survey does not spend long on its sites."""
DENSE_SITES = 12
"""Up to this many sites on an axis start one largest offset apart. A longer axis gets wider gaps,
up to twice that distance, because its sites would otherwise take longer than all other steps."""
SITE_DIFFERENCE = 0.03
"""Two sites disagree if their log velocities differ by this much (about 3%) more than the sum of
their standard deviations. Smaller differences are left to the tracking step."""
DISAGREEING_FRACTION = 0.1
"""A site is added between neighbours that disagree at more than this fraction of the times. With a
lower value, a few noisy gates would add sites everywhere."""
FREQUENCY_SITES = 4
"""The most sites at which the working frequency is measured. One frequency serves the whole survey,
so a few sites are enough."""
FREQUENCY_FACTORS = (1.1, 0.85, 1.4)
"""A site is picked at the first of these multiples of the working frequency. If the survey has only
one site, that site is picked at all three, and their mean is steadier."""

# The clear events, which are isolated, coherent hyperbolae

MIN_EVENT_OFFSETS = 3
"""An event needs this many different offsets, because any two arrivals lie on some hyperbola."""
FEW_OFFSETS = 12
"""A gather with no more than this number of different offsets gets `WIDE_STRETCH`. The usual
stretch mute would leave its shallow events too few offsets."""
WIDE_STRETCH = 3.0
"""The stretch mute for a gather of few offsets, as the greatest ratio of arrival time to
zero-offset time. It allows reflection angles of up to 70 degrees."""
MIN_EVENT_MOVEOUT = 0.3
"""The least moveout of an event across its offsets, in periods. Less would not fix its velocity."""
CANDIDATE_SEMBLANCE = 0.3
"""The semblance above which a hyperbola is examined. It is low, because crossing events lower the
semblance of a real event."""
MAX_EVENTS = 12
"""The number of the strongest hyperbolae that are examined. In a gather with many more, few are
isolated, and the network is the better judge."""
CLEAR_CONTRAST = 6.0
"""A clear event has this many times the power of the traces just above and below it. With a lower
ratio, ordinary reflections among many others would count as clear."""
CLEAR_SEMBLANCE = 0.6
"""The semblance that an event needs to overrule the network, if the event is faster than the
network's pick. With a lower value, chance alignments could move the picks."""
SLOW_EVENT_SEMBLANCE = 0.9
"""The semblance that an event needs to overrule the network, if the event is slower than the
network's pick. It is high, because a slow event could be a multiple."""
SLOW_EVENT_CONTRAST = 50.0
"""The ratio of power to its surroundings that an event also needs, if it is slower than the
network's pick. It is high, because a slow event could be a multiple."""
EVENT_TIME_FRACTION = 0.3
"""An event shifts the network's picks in a Gaussian window, whose standard deviation is this
fraction of the event's time. A short window would imply extreme interval velocities."""
INTERVAL_TO_RMS_RANGE = (0.7, 4.0)
"""The interval velocity between two primaries must lie between these multiples of the upper
primary's RMS velocity. Real layers seldom lie outside this range."""
EARLIEST_PERIODS = 2.0
"""Events before this many periods are taken for first breaks, which are linear and fit a hyperbola
whose zero-offset time is near zero."""
FIRST_BREAK_GATES = 4
"""No event in this many gates from time zero overrules the network, because the first breaks of a
raw record ring for several periods."""
MULTIPLE_PERIODS = 0.6
"""A surface multiple arrives within this many periods of the sum of its two parents' times. The
tolerance allows for a wavelet that peaks after its arrival."""
MULTIPLE_VELOCITY_TOLERANCE = 0.02
"""A surface multiple's stacking velocity is within this fraction of the value that its parents
predict. A looser tolerance would reject primaries where velocity rises slowly."""
EVENT_PERIODS = 3.0
"""An event, with the side lobes that the filter adds, lasts this many periods each way."""
NEGLIGIBLE_POWER = 1e-4
"""Anything with less than this fraction of the weakest clear event's power counts as silence.
Otherwise the ringing of the filter would count as signal in gathers without noise."""
NOISE_PERIODS = 6.0
"""The power of the noise is measured in windows of this many periods. In shorter windows, random
noise would look uneven."""
UNEVEN_POWER_RATIO = 4.0
"""In random noise, the loudest window of a trace has less than this many times the median power."""
MAX_UNEVEN_TRACE_FRACTION = 0.25
"""The fraction of the traces that may exceed `UNEVEN_POWER_RATIO` by chance, in random noise."""
NOISE_PEAK_GAIN = 10.0
"""No hyperbola through random noise has a stacking gain as high as this."""
EVENT_STD_AT_ONE_PERIOD = 0.015
"""The standard deviation of log velocity for an event with one period of moveout. It is divided by
the moveout in periods, because more moveout fixes the velocity better."""
STD_GROWTH_FROM_EVENT = 0.1
"""Away from an event, the standard deviation of log velocity grows by this much for a time
difference equal to the event's zero-offset time. The data say nothing between the events."""
MAX_EXTRAPOLATION = 0.12
"""The most that log velocity changes above the first event, and below the last. It stops a steep
slope between two close events from running on through the record."""
STACKING_GAIN_EXPONENT = 6
"""Without the network, the probability of a velocity is proportional to this power of its stacking
gain. With a lower power, the many bins of noise would outweigh a narrow peak."""
