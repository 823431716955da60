"""The tunable constants of parameter estimation.

Those of scan.py, channels.py, periodicity.py and network.py stay in those files. They define the
inputs and the shape of a fitted network, so a change to one needs `python -m benchmarks.trial.fit`.
"""

BAND_TAIL = 0.005
"""The fraction of the power that a band leaves out at each end."""
OFFSET_RANGES = 3
"""To find its band, a gather is stacked in up to this many ranges of offset. Over the whole spread,
a small error of moveout would cost the high frequencies."""
TRACES_PER_RANGE = 6
"""Each of those ranges has at least this many traces."""
LIKELY = (0.25, 0.5, 0.75)
"""The quantiles of the choice along which moveout is sought. The median alone may lie between two
rivals, and flatten neither."""
ALREADY_FLAT = 1.15
"""Gathers are already flat if they are this many times as coherent uncorrected as corrected."""
NOISE_FLATNESS = 0.2
"""Along a chosen trend, noise alone has a flatness of up to this over the square root of the number
of traces scanned."""
LEAST_PRIMARIES = 0.3
"""Primaries under strong multiples are no flatter than noise, but the network then finds them at
this fraction of the times."""
SUSPECT_VELOCITY = 4400.0
"""Sediments this fast from the top down, in m/s, are rarer than offsets in feet."""
RECORD_PERIODS = (9, 420)
"""A record holds between this many periods of its signal. Only those octaves are scored."""
NOISE_GAIN = 4.0
"""The best of all trial velocities has about this stacking gain in noise."""
LEAST_MOVEOUT = 0.5
"""Events with less moveout than this many periods could be noise that all channels share."""
OCTAVE_TRACES = 130
"""Octaves are scored on gathers until half this many traces are in. A gather with this many is
decimated."""
PERIODS_PER_NODE = 10
"""The spacing of time nodes, in periods of the highest frequency. Closer nodes let the velocity
change within a wavelet to undo its stretch, which triples the error of interval velocity."""
TIME_INTERVALS = (8, 150)
"""The least and the greatest default number of intervals between time nodes."""
TRACES_PER_CELL = 150
"""Fewer traces than this between lateral nodes add unknowns that smoothing only removes again."""
CELLS_PER_SPREAD = 12
"""Lateral cells in the largest offset. Moveout averages the earth over a spread, so little changes
within one cell."""
LEAST_CELLS = 10
"""A survey that is short beside its spread still gets this many cells along an axis."""
MOST_CELLS = 500
"""The greatest default number of cells along an axis."""
AGC_PERIODS = 12
"""The gain window in dominant periods: long enough not to follow single reflections."""
SEARCH_BAND = (0.3, 4.0)
"""The signal is sought between these multiples of the working frequency."""
LEAST_BAND = (0.25, 0.7, 1.9)
"""The least low end, dominant frequency and high end of the band, in working frequencies. Low
frequencies can be the loudest that stack, and yet say little."""
CLEANING_GAIN = 1.02
"""A kind of noise is removed if that multiplies the sample's flatness by more than this."""
SITE_TRACES = 200
"""A site has about this many traces."""
SITE_GATHERS = 6
"""They come from up to this many neighbouring gathers."""
TRACES_PER_SITE = 3000
"""No more sites are added once there is one for so many traces. Each costs as much as the whole
analysis of a thousand."""
MOST_SITES = (30, 400)
"""That limit lies between these."""
SITE_DIFFERENCE = 0.03
"""Neighbouring sites disagree if their log velocities differ by this beyond their deviations."""
DISAGREEING_TIMES = 0.1
"""A site is set between neighbours that disagree at more than this fraction of times."""
FREQUENCY_SITES = 4
"""The working frequency is found at up to this many sites."""
FREQUENCY_FACTORS = (1.1, 0.85, 1.4)
"""A site is read at the first of these multiples of the working frequency. One without neighbours
is read at all of them, which steadies it."""
