"""Decompose a gather into a sparse sum of hyperbolic events.

The gather d is modelled by a Radon panel m (the velocity stack of Thorson and Claerbout, 1985):

    d(x, t) = Σ m(sloth, t0), summed over the trial sloths, where t² = t0² + sloth x²

"Sloth" is squared slowness, 1 / v_rms². The events are found greedily, the strongest first. Unlike
a velocity scan, the panel has no smear, because a strong event is subtracted before weaker ones are
searched for. Offsets may be irregular, and muted samples are left out of the fit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from dsva.array_types import Float32Array, FloatArray
from dsva.coherence import quick_stack_kernel, radon_kernel
from dsva.jit import lanes
from dsva.survey.axes import TimeAxis

STRETCH_MUTE = 1.5
"""Events are searched for and measured up to this ratio of recorded time to zero-offset time. At
larger ratios, refractions would be mistaken for reflections."""

_SUBTRACTION_STRETCH = 2.5
"""Events are subtracted up to this ratio of recorded time to zero-offset time. It exceeds
`STRETCH_MUTE` because the far ends of shallow events cross later reflections."""

_MAX_SEARCHES = 6
"""The largest number of times that the residual is searched for new events. Each search reaches
weaker events than the one before, and costs one stack over all trials."""

_REFITS_PER_SEARCH = 2
"""How many times the amplitudes of all events are fitted after each search. With fewer fits, more
of each event remains in the residual, where the next search can mistake it for a new event."""

_MIN_PEAK_FRACTION = 0.3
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

_MIN_SUPPORT = 1e-3
"""Smaller values of an event's time window are rounding errors of the smoothing. They are set to
zero, so that the kernels can skip those samples."""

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
class RadonPanel:
    """The hyperbolic events of one gather, from which its traces can be modelled.

    A "trial" is one trial value of 1 / v_rms². All time axes are padded to a multiple of 16
    samples.
    """

    panel: Float32Array
    """The amplitude of the events, on (trial, zero-offset time)."""
    support: Float32Array
    """A window on (trial, zero-offset time), which is 1 at the events and tapers to 0 elsewhere."""
    residual: Float32Array
    """The traces after the events have been subtracted, on (trace, time)."""
    model: Float32Array
    """The sum of all the events, on (trace, time). With `residual`, it adds up to the traces."""
    search_geometry: radon_kernel.RadonGeometry
    """The times, offsets, trials and stretch mute with which the events were searched for."""
    folds: tuple[Float32Array, ...]
    """Two arrays of the weighted number of live traces, on (trial, zero-offset time). The first is
    for the stretch mute of the search, and the second for the wider mute of the subtraction."""

    @property
    def offset(self) -> Float32Array:
        """The offset of each trace, in m."""
        return self.search_geometry[1]

    @property
    def geometry(self) -> radon_kernel.RadonGeometry:
        """The gather's geometry, with the wide stretch mute within which events are subtracted."""
        return _widen_stretch_mute(self.search_geometry)

    @cached_property
    def gain(self) -> Float32Array:
        """The factor that turns a stack of the residual into a correction of event amplitudes.

        It is on (trial, zero-offset time), and is about 1 / fold at the events and zero elsewhere.
        """
        _, subtraction_fold = self.folds
        # `support` is 1 at the events and tapers to 0. The added 1 avoids a division by zero.
        return self.support / (subtraction_fold + 1)

    @cached_property
    def powers(self) -> tuple[Float32Array, Float32Array]:
        """The mean power of the residual, and the mean power of the modelled events.

        Each has two values: for the earlier and for the later half of the record.
        """
        return _measure_half_powers(self.residual), _measure_half_powers(self.model)

    @property
    def energy(self) -> Float32Array:
        """The squared amplitude of the events above the noise level, on (trial, zero-offset time).

        It is weighted down where few traces are live, because events are unreliable there.
        """
        search_fold, _ = self.folds
        # The added 1 avoids a division by zero where no trace is live.
        inverse_fold = 1 / (search_fold + 1)
        # Add whatever amplitude the fit has left in the residual, inside the search's stretch mute.
        residual_stack = stack_hyperbolae(self.residual, self.search_geometry)[0]
        amplitude = self.panel + self.support * inverse_fold * residual_stack
        above_noise = (amplitude**2 - _NOISE_ENERGY * inverse_fold).clip(0)
        half_weight_fold = np.float32(_HALF_WEIGHT_FOLD_FRACTION * len(self.offset))
        return above_noise * search_fold / (search_fold + half_weight_fold)

    def model_traces(self, fraction: NDArray[np.floating]) -> Float32Array:
        """Model a gather that holds a chosen fraction of each event.

        `fraction` is on (trial, zero-offset time), and is 1 for the events to include in full. The
        result is on (trace, time), and has as many time samples as `fraction`.
        """
        sample_count = fraction.shape[1]
        panel = self.panel.copy()
        panel[:, :sample_count] *= fraction
        panel[:, sample_count:] *= fraction[:, -1:]  # The padding takes the last fraction.
        traces = np.zeros_like(self.residual)
        radon_kernel.model_hyperbolae(panel, self.geometry, traces)
        return traces[:, :sample_count]


def decompose(
    traces: Float32Array,
    time: TimeAxis,
    offset: Float32Array,
    live_times: Float32Array,
    trial_sloths: FloatArray,
    frequency: float,
    stretch: float = STRETCH_MUTE,
    neighbour: RadonPanel | None = None,
) -> RadonPanel:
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

    folds: tuple[Float32Array, ...]
    if neighbour and _has_same_layout(neighbour.search_geometry, search_geometry):
        folds = neighbour.folds
    else:
        folds = (
            radon_kernel.live_fold(search_geometry),
            radon_kernel.live_fold(_widen_stretch_mute(search_geometry)),
        )

    if neighbour:
        events = _fit_events_of_neighbour(padded, search_geometry, folds, neighbour)
        if events is not None:
            return events
    period_samples = int(1 / (frequency * time.step)) | 1  # An odd length centres the windows.
    return _search_for_events(padded, search_geometry, folds, period_samples)


def _widen_stretch_mute(geometry: radon_kernel.RadonGeometry) -> radon_kernel.RadonGeometry:
    """Return a gather's geometry with the wide stretch mute that is used to subtract events."""
    time, offset, live_times, weight, trial_sloths, _ = geometry
    return time, offset, live_times, weight, trial_sloths, _SUBTRACTION_STRETCH


def _has_same_layout(first: radon_kernel.RadonGeometry, second: radon_kernel.RadonGeometry) -> bool:
    """Return whether the traces of two gathers have the same offsets and the same live times."""
    _, first_offset, first_live_times, *_ = first
    _, second_offset, second_live_times, *_ = second
    return np.array_equal(first_offset, second_offset) and np.array_equal(
        first_live_times, second_live_times
    )


def _fit_events_of_neighbour(
    traces: Float32Array,
    search_geometry: radon_kernel.RadonGeometry,
    folds: tuple[Float32Array, ...],
    neighbour: RadonPanel,
) -> RadonPanel | None:
    """Fit a gather with the events of a nearby gather, changing only their amplitudes.

    `traces` is on (trace, padded time). `folds` holds the gather's live fold on (trial, zero-offset
    time), inside the stretch mute of the search and inside the wider mute of the subtraction.

    Returns None if, in either half of the record, the residual stays clearly stronger than the
    neighbour's residual. The gather then needs a search for events.
    """
    geometry = _widen_stretch_mute(search_geometry)
    # `gain` turns a stack of the residual into a correction of the events' amplitudes. It is about
    # 1 / fold inside `support`, the window around the events, and zero outside.
    if _has_same_layout(neighbour.search_geometry, search_geometry):
        model = neighbour.model
        gain = neighbour.gain
    else:
        model = np.zeros_like(traces)
        radon_kernel.model_hyperbolae(neighbour.panel, geometry, model)
        _, subtraction_fold = folds
        gain = neighbour.support / (subtraction_fold + 1)

    # Start from the neighbour's events, scaled by the one factor that fits this gather best.
    scale = np.clip(np.vdot(model, traces) / (np.vdot(model, model) + 1e-9), 0, 1)
    panel = scale * neighbour.panel
    residual = traces - scale * model

    neighbour_residual_power, neighbour_event_power = neighbour.powers
    min_extra, max_extra = np.outer(_NEIGHBOUR_TOLERANCE_LIMITS, neighbour_residual_power)
    extra_power = (_NEIGHBOUR_TOLERANCE * neighbour_event_power).clip(min_extra, max_extra)
    max_residual_power = neighbour_residual_power + extra_power
    for _ in range(_MAX_NEIGHBOUR_REFITS):
        radon_kernel.refit_amplitudes(residual, geometry, gain, panel)
        if (_measure_half_powers(residual) <= max_residual_power).all():
            model = traces - residual
            return RadonPanel(panel, neighbour.support, residual, model, search_geometry, folds)
    return None


def _search_for_events(
    traces: Float32Array,
    search_geometry: radon_kernel.RadonGeometry,
    folds: tuple[Float32Array, ...],
    period_samples: int,
) -> RadonPanel:
    """Find the hyperbolic events of a gather, the strongest first.

    Each round picks the peaks in a velocity stack of the residual, and then fits and subtracts all
    the events picked so far. The rounds stop when no peak stands out from the noise.

    `traces` is on (trace, padded time). `folds` holds the live fold on (trial, zero-offset time),
    inside the stretch mute of the search and inside the wider mute of the subtraction.
    `period_samples` is the dominant period, as an odd number of samples.
    """
    geometry = _widen_stretch_mute(search_geometry)
    search_fold, subtraction_fold = folds
    residual = traces.copy()
    panel, support = np.zeros((2, *search_fold.shape), np.float32)
    for _ in range(_MAX_SEARCHES):
        has_peaks = _add_peaks_to_support(
            residual, search_geometry, np.reciprocal(search_fold + 1), period_samples, support
        )
        if not has_peaks:
            break
        # `support` is 1 at the picked events and 0 far from them. Dividing by the fold turns a
        # stack into a mean amplitude, and the added 1 avoids a division by zero.
        gain = support / (subtraction_fold + 1)
        for _ in range(_REFITS_PER_SEARCH):
            radon_kernel.refit_amplitudes(residual, geometry, gain, panel)
    return RadonPanel(panel, support, residual, traces - residual, search_geometry, folds)


def _measure_half_powers(traces: Float32Array) -> Float32Array:
    """Return the mean squared amplitude of the earlier and of the later half of a gather.

    `traces` is on (trace, time), with an even number of samples.
    """
    return np.square(traces).reshape(len(traces), 2, -1).mean(axis=(0, 2))


def stack_hyperbolae(
    traces: Float32Array, geometry: radon_kernel.RadonGeometry, *, is_quick: bool = False
) -> Float32Array:
    """Stack a gather on (trace, padded time) along every trial hyperbola of its `geometry`.

    The result is on (2, trial, zero-offset time). Its first plane is the sum of the weighted live
    samples, and its second plane is the sum of their squares. With `is_quick`, both are a few per
    cent off.
    """
    _, _, _, _, trial_sloths, _ = geometry
    sums = np.zeros((2, len(trial_sloths), traces.shape[1]), np.float32)
    stack = quick_stack_kernel.stack if is_quick else radon_kernel.stack
    stack(traces, geometry, sums)
    return sums


def _add_peaks_to_support(
    residual: Float32Array,
    search_geometry: radon_kernel.RadonGeometry,
    inverse_fold: Float32Array,
    period_samples: int,
    support: Float32Array,
) -> bool:
    """Pick the peaks in a velocity stack of the residual, and mark them as events.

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
    support
        The window from 0 to 1 that marks the events, on (trial, zero-offset time). It is changed in
        place: a tapered window about two periods long is opened around each peak.

    Returns
    -------
    bool
        Whether there was any peak.
    """
    # Smooth the power over a trapezoid of about one period, so that a wavelet gives a single peak.
    # `| 1` makes a length odd, so that the window is centred.
    window = np.convolve(np.ones(period_samples, "f4"), np.ones(period_samples // 2 | 1, "f4"))
    sums = stack_hyperbolae(residual, search_geometry, is_quick=True)
    power = radon_kernel.significant_power(sums, window / window.sum(), _MIN_PEAK_OVER_NOISE)
    power *= inverse_fold

    strongest_nearby = maximum_filter1d(power.max(axis=0), 3 * period_samples)
    is_strong = power > _MIN_PEAK_FRACTION * strongest_nearby
    is_peak = radon_kernel.find_peaks(
        power, is_strong, _PEAK_WINDOW_TRIALS // 2, period_samples // 2
    )

    peak_trials = np.flatnonzero(is_peak.any(axis=1))
    boxcars = maximum_filter1d(is_peak[peak_trials].astype("f4"), 2 * period_samples + 1)
    tapered = uniform_filter1d(boxcars, period_samples)
    support[peak_trials] = np.maximum(support[peak_trials], tapered * (tapered > _MIN_SUPPORT))
    return len(peak_trials) > 0
