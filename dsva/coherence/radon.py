"""Decompose a gather into a sparse sum of hyperbolic events.

The gather d is modelled as a sum of short wavelets w, each on one of many trial hyperbolae:

    d(x, t) = Σ w(t - √(t0² + sloth x²))

This is a sparse form of the velocity stack of Thorson and Claerbout (1985), without NMO stretch.
"Sloth" is squared slowness, 1 / v_rms². The events are found greedily, the strongest first. Unlike
a velocity scan, the result has no smear, because a strong event is subtracted before weaker ones
are searched for. Offsets may be irregular, and muted samples are left out of the fit.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from dsva.array_types import Float32Array, FloatArray, IntArray
from dsva.coherence import event_kernel, radon_kernel, stack_kernel
from dsva.jit import lanes
from dsva.survey.axes import TimeAxis

STRETCH_MUTE = 1.5
"""Events are searched for and measured up to this ratio of recorded time to zero-offset time. At
larger ratios, refractions would be mistaken for reflections."""

_SUBTRACTION_STRETCH = 2.5
"""Events are subtracted up to this ratio of recorded time to zero-offset time. It exceeds
`STRETCH_MUTE` because the far ends of shallow events cross later reflections."""

_MAX_SEARCHES = 4
"""The largest number of times that the residual is searched for new events. Each search reaches
weaker events than the one before, and costs one stack over all trials."""

_REFITS_PER_SEARCH = 2
"""How many times the amplitudes of all events are fitted after each search. With fewer fits, more
of each event remains in the residual, where the next search can mistake it for a new event."""

_MIN_PEAK_FRACTION = 0.2
"""A peak is accepted only if it has this fraction of the power of the strongest peak near its time.
A lower value accepts the smear of strong events, and a higher value needs more searches."""

_MIN_PEAK_OVER_NOISE = 3.5
"""A peak is accepted only if it has this many times the power to which random noise would stack.
A lower value fits noise, and a higher value misses weak events."""

_PEAK_WINDOW_TRIALS = 7
"""A peak must be the highest of this many neighbouring trials. With fewer, the flanks of one event
count as further events. With more, events of similar velocity need separate searches."""

_NOISE_ENERGY = 10
"""Noise of unit power gives false events whose squared amplitude is up to this number divided by
the fold. That amplitude is about three standard deviations of the stacked noise."""

_HALF_WEIGHT_FOLD_FRACTION = 0.25
"""The energy of an event counts half where this fraction of the gather's traces is live. Without
this weighting, shallow events that rest on a few traces would look as reliable as any others."""

_ZERO_OFFSET_WEIGHT_SQUARED = np.float32(0.1)
"""The squared weight of a trace is its fraction of the largest offset plus this number, which keeps
the nearest traces from being ignored."""

_WAVELET_PERIODS = 3
"""The length of an event's window in dominant periods. The window is flat for the middle period. A
shorter window would cut off the side lobes, and a longer one would take in crossing events."""

_MAX_NEIGHBOUR_REFITS = 3
"""The events of a neighbouring gather are fitted up to this many times. If they still fit badly,
the gather is searched from the beginning, and the time spent on these fits is lost."""

_NEIGHBOUR_TOLERANCE = 0.1
"""The extra residual power that is tolerated when a gather reuses the events of a neighbour, as a
fraction of the power of those events. Some extra is normal, because the events have also fitted the
neighbour's noise. A higher value saves more searches, and leaves more of the multiples."""

_NEIGHBOUR_TOLERANCE_LIMITS = (0.03, 0.2)
"""The lower and the upper limit of the tolerated extra residual power, as fractions of the
neighbour's residual power. The lower limit matters in noisy gathers, and the upper in clean
ones."""


@dataclass(frozen=True)
class HyperbolicEvents:
    """The events of one gather, from which its traces can be modelled.

    A "trial" is one trial value of 1 / v_rms². The time axis is padded to a multiple of 16 samples.
    """

    positions: IntArray
    """The index of each event's trial and of its zero-offset time, on (event, 2)."""
    wavelets: Float32Array
    """The amplitudes on (event, sample of the wavelet)."""
    taper: Float32Array
    """The window within which each wavelet is fitted."""
    residual: Float32Array
    """The traces after the events have been subtracted, on (trace, time)."""
    traces: Float32Array
    """The gather to which the events were fitted, on (trace, time)."""
    search_geometry: radon_kernel.RadonGeometry
    """The times, offsets, trials and stretch mute with which the events were searched for."""

    @property
    def offset(self) -> Float32Array:
        """The offset of each trace, in m."""
        return self.search_geometry[1]

    @cached_property
    def max_residual_power(self) -> Float32Array:
        """The most power that these events may leave in a nearby gather, if they are to serve it.

        There is one value for the earlier half of the record, and one for the later half.
        """
        residual_power = _measure_half_powers(self.residual)
        min_extra, max_extra = np.outer(_NEIGHBOUR_TOLERANCE_LIMITS, residual_power)
        extra_power = _NEIGHBOUR_TOLERANCE * _measure_half_powers(self.traces - self.residual)
        return residual_power + extra_power.clip(min_extra, max_extra)

    @property
    def energy(self) -> Float32Array:
        """The sum of each event's squared amplitudes above the noise level.

        It is weighted down where few traces are live, because events are unreliable there.
        """
        # Add whatever amplitude the fit has left in the residual, inside the search's stretch mute.
        wavelets = self.wavelets.copy()
        fold = event_kernel.fit_wavelets(
            self.residual.copy(), self.search_geometry, self.positions, self.taper, wavelets
        )
        # The added 1 avoids a division by zero where no trace is live.
        above_noise = (wavelets**2 - _NOISE_ENERGY / (fold[:, None] + 1)).clip(0).sum(axis=1)
        half_weight_fold = np.float32(_HALF_WEIGHT_FOLD_FRACTION * len(self.offset))
        return above_noise * fold / (fold + half_weight_fold)

    def look_up(self, values: NDArray[np.floating]) -> NDArray[np.floating]:
        """Return one value for each event, from `values` on (trial, zero-offset time)."""
        trial, sample = self.positions.T
        return values[trial, np.minimum(sample, values.shape[1] - 1)]

    def model_traces(self, fraction: NDArray[np.floating]) -> Float32Array:
        """Model a gather that holds a chosen fraction of each event.

        `fraction` is on (trial, zero-offset time), and is 1 for the events to include in full. The
        result is on (trace, time), and has as many time samples as `fraction`.
        """
        event_fraction = self.look_up(fraction).astype("f4")
        is_included = event_fraction > 0
        traces = np.zeros_like(self.residual)
        event_kernel.add_events(
            (self.wavelets * event_fraction[:, None])[is_included],
            _widen_stretch_mute(self.search_geometry),
            self.positions[is_included],
            traces,
        )
        return traces[:, : fraction.shape[1]]


def decompose(
    traces: Float32Array,
    time: TimeAxis,
    offset: Float32Array,
    live_times: Float32Array,
    trial_sloths: FloatArray,
    frequency: float,
    stretch: float = STRETCH_MUTE,
    neighbour: HyperbolicEvents | None = None,
) -> HyperbolicEvents:
    """Find the events along the hyperbolae t² = t0² + sloth x² that add up to one gather.

    Parameters
    ----------
    traces
        The gather on (trace, time), gained to about unit power and without NMO correction.
    time
        The time axis of the traces, in s.
    offset
        The offset of each trace in m, in increasing order.
    live_times
        The first and the last usable time of each trace in s, on (trace, 2).
    trial_sloths
        The trial values of 1 / v_rms², in (s/m)².
    frequency
        The dominant frequency in Hz.
    stretch
        Events are searched for up to this ratio of recorded time to zero-offset time.
    neighbour
        The events of a nearby gather, for the same trials. They are fitted to this gather first.
        If they fit well, as they usually do, the costly search is skipped.
    """
    padded_size = lanes.padded_length(time.size)
    padded = np.zeros((len(traces), padded_size), np.float32)
    padded[:, : time.size] = traces

    # All trial hyperbolae agree at near offsets, so the near traces get less weight.
    weight = np.sqrt(offset / max(offset[-1], 1) + _ZERO_OFFSET_WEIGHT_SQUARED)
    # The kernels measure time in samples.
    search_geometry = (
        (time.start / time.step + np.arange(padded_size)).astype("f4"),
        offset,
        live_times / np.float32(time.step),
        weight / weight.mean(),
        (trial_sloths / time.step**2).astype("f4"),
        stretch,
    )

    if neighbour:
        events = _fit_events_of_neighbour(padded, search_geometry, neighbour)
        if events is not None:
            return events
    period_samples = int(1 / (frequency * time.step)) | 1  # An odd length centres the windows.
    return _search_for_events(padded, search_geometry, period_samples)


def _widen_stretch_mute(geometry: radon_kernel.RadonGeometry) -> radon_kernel.RadonGeometry:
    """Return a gather's geometry with the wide stretch mute that is used to subtract events."""
    time, offset, live_times, weight, trial_sloths, _ = geometry
    return time, offset, live_times, weight, trial_sloths, _SUBTRACTION_STRETCH


def _fit_events_of_neighbour(
    traces: Float32Array, search_geometry: radon_kernel.RadonGeometry, neighbour: HyperbolicEvents
) -> HyperbolicEvents | None:
    """Fit `traces` on (trace, padded time) with the events of a nearby gather.

    Only the wavelets change. Returns None if, in either half of the record, the residual stays
    clearly stronger than the neighbour's residual. The gather then needs a search for events.
    """
    geometry = _widen_stretch_mute(search_geometry)
    positions = neighbour.positions
    model = np.zeros_like(traces)
    event_kernel.add_events(neighbour.wavelets, geometry, positions, model)

    # Start from the neighbour's events, scaled by the one factor that fits this gather best.
    scale = min(max(float(np.vdot(model, traces) / (np.vdot(model, model) + 1e-9)), 0), 1)
    wavelets = scale * neighbour.wavelets
    residual = traces - scale * model
    for _ in range(_MAX_NEIGHBOUR_REFITS):
        event_kernel.fit_wavelets(residual, geometry, positions, neighbour.taper, wavelets)
        if (_measure_half_powers(residual) <= neighbour.max_residual_power).all():
            return replace(
                neighbour,
                wavelets=wavelets,
                residual=residual,
                traces=traces,
                search_geometry=search_geometry,
            )
    return None


def _search_for_events(
    traces: Float32Array, search_geometry: radon_kernel.RadonGeometry, period_samples: int
) -> HyperbolicEvents:
    """Find the hyperbolic events of a gather, the strongest first.

    Each round picks the peaks in a velocity stack of the residual, and then fits and subtracts all
    the events picked so far. The rounds stop when no peak stands out from the noise.

    `traces` is on (trace, padded time), and `period_samples` is the dominant period, as an odd
    number of samples.
    """
    geometry = _widen_stretch_mute(search_geometry)
    # The added 1 avoids a division by zero where no trace is live.
    inverse_fold = np.reciprocal(radon_kernel.live_fold(search_geometry) + 1)
    taper = _design_taper(period_samples)
    residual = traces.copy()
    positions = np.zeros((0, 2), np.int64)
    wavelets = np.zeros((0, len(taper)), np.float32)
    for _ in range(_MAX_SEARCHES):
        peaks = _pick_peaks(residual, search_geometry, inverse_fold, period_samples)
        if not len(peaks):
            break
        # A peak on a known event needs only more fitting. The events are fitted from fast to slow.
        distance = np.abs(peaks[:, None] - positions)
        peaks = peaks[~(distance <= (0, period_samples // 2)).all(axis=2).any(axis=1)]
        positions = np.concatenate([positions, peaks])
        order = np.lexsort(positions.T[::-1])
        positions = positions[order]
        wavelets = np.concatenate([wavelets, np.zeros((len(peaks), len(taper)), "f4")])[order]
        for _ in range(_REFITS_PER_SEARCH):
            event_kernel.fit_wavelets(residual, geometry, positions, taper, wavelets)
    return HyperbolicEvents(positions, wavelets, taper, residual, traces, search_geometry)


def _design_taper(period_samples: int) -> Float32Array:
    """Return the trapezoidal window of a wavelet, for a dominant period of so many samples."""
    width = _WAVELET_PERIODS * period_samples
    length = lanes.padded_length(width + event_kernel.TAPS)
    distance = np.abs(np.arange(length) - event_kernel.centre_sample(length))
    return (((width + 1) / 2 - distance) / period_samples).clip(0, 1).astype("f4")


def _measure_half_powers(traces: Float32Array) -> Float32Array:
    """Return the mean squared amplitude of the earlier and of the later half of a gather.

    `traces` is on (trace, time), with an even number of samples.
    """
    halves = traces.reshape(len(traces), 2, -1)
    return np.vecdot(halves, halves).sum(axis=0) / (traces.size // 2)


def stack_hyperbolae(traces: Float32Array, geometry: radon_kernel.RadonGeometry) -> Float32Array:
    """Stack a gather on (trace, padded time) along every trial hyperbola of its `geometry`.

    The result is on (2, trial, zero-offset time). Its first plane is the sum of the weighted live
    samples. Its second plane is the sum of their squares, smoothed over a few samples.
    """
    _, _, _, _, trial_sloths, _ = geometry
    sums = np.empty((2, len(trial_sloths), traces.shape[1]), np.float32)
    stack_kernel.stack(traces, geometry, sums)
    return sums


def _pick_peaks(
    residual: Float32Array,
    search_geometry: radon_kernel.RadonGeometry,
    inverse_fold: Float32Array,
    period_samples: int,
) -> IntArray:
    """Return the trial and the sample of each peak in a velocity stack, on (peak, 2).

    Parameters
    ----------
    residual
        The part of the gather that no event explains yet, on (trace, padded time).
    search_geometry
        The times, offsets, trial moveouts and stretch mute of the stack.
    inverse_fold
        1 / (live fold + 1), on (trial, zero-offset time).
    period_samples
        The dominant period, as an odd number of samples.
    """
    # Smooth the power over a trapezoid of about one period, so that a wavelet gives a single peak.
    # `| 1` makes a length odd, so that the window is centred.
    window = np.convolve(np.ones(period_samples, "f4"), np.ones(period_samples // 2 | 1, "f4"))
    sums = stack_hyperbolae(residual, search_geometry)
    power = radon_kernel.significant_power(sums, window / window.sum(), _MIN_PEAK_OVER_NOISE)
    power *= inverse_fold

    strongest_nearby = maximum_filter1d(power.max(axis=0), 3 * period_samples)
    threshold = _MIN_PEAK_FRACTION * strongest_nearby
    return radon_kernel.find_peaks(power, threshold, _PEAK_WINDOW_TRIALS // 2, period_samples // 2)
