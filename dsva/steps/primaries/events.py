"""Find clear events, which are isolated hyperbolae that can be recognised without the network.

An event is clear if the traces along it are alike, and if it is much stronger than the samples just
above and below it. A clear event is taken for a primary unless it is a first break, is the surface
multiple of two earlier events, or implies an impossible interval velocity.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, pairwise

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from dsva.array_types import Float32Array, FloatArray, IndexArray
from dsva.steps.primaries import tuning
from dsva.steps.primaries.scan import HyperbolaScanner, TraceSpectra, average_in_gates
from dsva.survey.gathers import Gathers
from dsva.velocity.water import WATER_VELOCITY_RANGE

_SAMPLES_PER_PERIOD = 6
"""The number of samples in one period of the working frequency. It is enough to find the events,
which are then measured on finer traces."""
_OVERSAMPLING = 4
"""An event is measured on traces with this many times as many samples. The nearest sample is then
within about 2% of a period of any time."""
_BAND_OCTAVES = 0.8
"""The standard deviation of the Gaussian band-pass about the working frequency, in octaves. A
narrower band would make the wavelet ring, so that no event looked isolated."""
_WAVELET_PERIODS = np.linspace(-0.75, 0.75, 7)
"""The times about an arrival at which its wavelet is read, in periods. They span its main lobes."""
_SURROUNDING_PERIODS = np.outer([-1, 1], np.linspace(2, 5, 13))
"""The times above an arrival (first row) and below it (second row) at which the background is read,
in periods. They start where the wavelet has died away."""
_SEARCH_HALF_WIDTHS = (1.0, 0.15)
"""The half-widths of the coarse and the fine search for an event's hyperbola, in periods. The fine
search covers about one step of the coarse search on each side."""
_SEARCH_STEPS = 17
"""The number of trial times, and of trial velocities, in each search. It is odd, so that the
starting hyperbola is one of the trials."""
_CLAIMED_PERIODS = 1.25
"""Samples within this many periods of an accepted event belong to that event. This covers the
wavelet, whose side lobes would otherwise be found as more events."""
_MIN_PEAK_POWER = 1e-3
"""A peak of the velocity spectrum is examined only above this fraction of the strongest peak's
power. Weaker peaks could be the ringing of the filter."""


@dataclass(frozen=True)
class HyperbolicEvent:
    """The measurements of one hyperbolic event in a gather."""

    time: float
    """The zero-offset time, in s."""
    v_stack: float
    """The stacking velocity, in m/s."""
    semblance: float
    """How alike the traces are along the event, from 0 to 1."""
    contrast: float
    """The event's power divided by the power just above or just below it, whichever is greater.
    This is the median over the traces."""
    moveout: float
    """The difference between the latest and the earliest arrival time, in periods."""
    amplitude: complex
    """The mean of the analytic traces at the event's peak. Its angle gives the polarity."""


@dataclass(frozen=True)
class ClearEvents:
    """The isolated, coherent primaries of one gather."""

    primaries: list[HyperbolicEvent]
    """The primaries, in order of time."""
    is_sparse: bool
    """Whether the gather holds only these primaries, other clear events and random noise."""


def find_clear_events(gathers: Gathers, frequency: float) -> ClearEvents:
    """Find the isolated, coherent primaries in the gather with the highest fold.

    The raw gather is filtered to a band about `frequency` Hz and scanned for hyperbolae. First
    breaks and multiples are then removed from the list of events.
    """
    spectra = TraceSpectra(gathers, int(gathers.fold.argmax()))
    if len(spectra.offset) < tuning.MIN_EVENT_OFFSETS:
        return ClearEvents([], is_sparse=False)
    axis = spectra.time_axis(frequency, _SAMPLES_PER_PERIOD)
    traces = spectra.band_pass(axis, frequency, _BAND_OCTAVES)
    traces /= np.abs(traces).max(axis=1, keepdims=True) + 1e-30
    traces[np.abs(traces) < 1e-6] = 0  # squares of tiny values would be subnormal, and slow
    scanner = HyperbolaScanner.for_gather(spectra, axis, frequency, float(spectra.offset[-1]))
    if len(np.unique(spectra.offset.round())) <= tuning.FEW_OFFSETS:
        scanner = replace(scanner, stretch=tuning.WIDE_STRETCH)

    gather = _AnalyticGather(traces, scanner, frequency)
    events: list[HyperbolicEvent] = []
    for time, v_stack in _find_spectrum_peaks(traces, scanner, frequency):
        event = gather.measure_event(time, v_stack)
        if event is None:
            continue
        # Contrast is the event's power over the power just above or below it. Claiming its samples
        # keeps weaker events from using them again.
        is_new = all(abs(event.time - other.time) > axis.step for other in events)
        if is_new and event.contrast > tuning.CLEAR_CONTRAST:
            gather.claim_samples(event)
            events.append(event)
    events.sort(key=lambda event: event.time)

    primaries = [
        event
        for index, event in enumerate(events)
        if event.time * frequency > tuning.EARLIEST_PERIODS
        and not _is_surface_multiple(event, events[:index], frequency)
    ]
    primaries = _drop_dix_violations(primaries)
    is_sparse = bool(primaries) and _is_rest_only_noise(events, traces, scanner, frequency)
    return ClearEvents(primaries, is_sparse)


def _find_spectrum_peaks(
    traces: Float32Array, scanner: HyperbolaScanner, frequency: float
) -> list[tuple[float, float]]:
    """Return the strongest peaks of the gather's velocity spectrum, with the strongest first.

    Each peak is a pair of zero-offset time in s and stacking velocity in m/s. A peak must have
    enough semblance, and enough moveout when measured in periods of `frequency` Hz.
    """
    trial_velocities = scanner.trial_velocities
    stack, sum_of_squares = scanner.stack(traces)
    power = average_in_gates(stack**2)  # on (trial velocity, time gate)
    # Semblance is the stack's power divided by the fold and by the summed power of the traces.
    min_stacking_gain = tuning.CANDIDATE_SEMBLANCE * scanner.fold(trial_velocities)
    is_coherent = power > min_stacking_gain * average_in_gates(sum_of_squares)
    has_moveout = scanner.moveout(trial_velocities) * frequency > tuning.MIN_EVENT_MOVEOUT
    power *= is_coherent & has_moveout

    # Keep the gates (short time windows) whose best trial is stronger than in the gates beside it.
    best_power = power.max(axis=0)
    is_local_maximum = best_power == maximum_filter1d(best_power, 3)
    is_strong = best_power > _MIN_PEAK_POWER * best_power.max()
    peak_gates = np.flatnonzero(is_local_maximum & is_strong)
    strongest_gates = peak_gates[np.argsort(-best_power[peak_gates])][: tuning.MAX_EVENTS]
    return [
        (scanner.gate_times[gate], trial_velocities[power[:, gate].argmax()])
        for gate in strongest_gates
    ]


def _is_surface_multiple(
    event: HyperbolicEvent, earlier_events: list[HyperbolicEvent], frequency: float
) -> bool:
    """Return whether the `event` could be two earlier events joined by a bounce at the surface.

    The zero-offset times t of the two parents add up to the multiple's, and so do their values of
    v² t. The same event may be both parents. The tolerance in time is a fraction of the period of
    `frequency` Hz.

    Evenly spaced reflectors in a uniform earth pass that test too. So the first parent must also
    have the velocity of water, or else the event's polarity must be opposite to the second's.
    """
    min_v_water, max_v_water = WATER_VELOCITY_RANGE
    for first, second in combinations_with_replacement(earlier_events, 2):
        multiple_time = first.time + second.time
        summed_v2_t = first.v_stack**2 * first.time + second.v_stack**2 * second.time
        multiple_v_stack = np.sqrt(summed_v2_t / multiple_time)
        time_matches = abs(event.time - multiple_time) * frequency < tuning.MULTIPLE_PERIODS
        velocity_matches = (
            abs(event.v_stack / multiple_v_stack - 1) < tuning.MULTIPLE_VELOCITY_TOLERANCE
        )
        if time_matches and velocity_matches:
            first_is_sea_floor = min_v_water < first.v_stack < max_v_water
            if first_is_sea_floor or (event.amplitude / second.amplitude).real < 0:
                return True
    return False


def _drop_dix_violations(events: list[HyperbolicEvent]) -> list[HyperbolicEvent]:
    """Remove events until Dix's formula gives a possible interval velocity between all neighbours.

    The `events` are in order of time. Of two neighbours that imply an impossible layer, the slower
    event is removed. It is taken for a multiple whose primaries are not clear in the gather.
    """
    min_ratio, max_ratio = tuning.INTERVAL_TO_RMS_RANGE
    for index, (upper, lower) in enumerate(pairwise(events)):
        increase_of_v2_t = lower.v_stack**2 * lower.time - upper.v_stack**2 * upper.time
        squared_v_interval = increase_of_v2_t / (lower.time - upper.time)
        squared_ratio = squared_v_interval / upper.v_stack**2
        if not min_ratio**2 < squared_ratio < max_ratio**2:
            slower_index = index + 1 if squared_ratio < 1 else index
            return _drop_dix_violations(events[:slower_index] + events[slower_index + 1 :])
    return events


def _is_rest_only_noise(
    events: list[HyperbolicEvent], traces: Float32Array, scanner: HyperbolaScanner, frequency: float
) -> bool:
    """Return whether the `traces` hold only steady random noise once the `events` are muted.

    There are two tests. The remaining power must be even in time on most traces, and no hyperbola
    may stack much better than noise does. Anything far weaker than the weakest event is ignored.
    The mutes and the windows are measured in periods of `frequency` Hz.
    """
    time = scanner.axis.values
    first_live_time, last_live_time = scanner.live_times.T[..., None]
    is_background = (time > first_live_time) & (time < last_live_time)
    for event in events:
        arrival = np.hypot(event.time, scanner.offset / event.v_stack)
        is_background &= np.abs(time - arrival[:, None]) * frequency > tuning.EVENT_PERIODS
    background = traces * is_background
    negligible_power = tuning.NEGLIGIBLE_POWER * min(abs(event.amplitude) for event in events) ** 2

    window_samples = round(tuning.NOISE_PERIODS * _SAMPLES_PER_PERIOD)
    power = uniform_filter1d(background**2, window_samples, mode="constant")
    median_power = np.array(
        [
            np.median(trace_power[mask]) if mask.any() else 0
            for trace_power, mask in zip(power, is_background, strict=True)
        ]
    )
    is_uneven = power.max(axis=1) > tuning.UNEVEN_POWER_RATIO * median_power + negligible_power
    if np.mean(is_uneven) > tuning.MAX_UNEVEN_TRACE_FRACTION:
        return False

    stack, sum_of_squares = scanner.stack(background)
    # A coherent event stacks to the fold squared times its power on one trace. The stack rings
    # a little into the muted times, so those times count as having one trace.
    negligible_stack_power = negligible_power * scanner.fold(scanner.trial_velocities).clip(1) ** 2
    max_stack_power = (
        tuning.NOISE_PEAK_GAIN * average_in_gates(sum_of_squares) + negligible_stack_power
    )
    return bool((average_in_gates(stack**2) <= max_stack_power).all())


class _AnalyticGather:
    """A gather of finely sampled complex traces, which can be read along any hyperbola.

    A wavelet is read in a window that is shifted to its arrival time, so there is no NMO stretch.
    The gather also remembers which samples belong to the events that were already accepted.
    """

    def __init__(self, traces: Float32Array, scanner: HyperbolaScanner, frequency: float) -> None:
        """Oversample the real `traces`, whose band is centred on `frequency` Hz."""
        # Eight periods of padding keep the end of a trace from wrapping round to its start.
        fft_length = fft.next_fast_len(traces.shape[1] + 8 * _SAMPLES_PER_PERIOD)
        # An inverse FFT of only the positive frequencies gives half of the analytic trace.
        self._traces = (
            2 * _OVERSAMPLING * fft.ifft(fft.rfft(traces, fft_length), _OVERSAMPLING * fft_length)
        )
        self._is_claimed = np.zeros(self._traces.shape, bool)
        self._time_step = scanner.axis.step / _OVERSAMPLING
        self._offset = scanner.offset.astype(float)
        self._live_times = scanner.live_times
        self._stretch = scanner.stretch
        self._period = 1 / frequency

    def measure_event(self, time: float, v_stack: float) -> HyperbolicEvent | None:
        """Refine and measure the event near a zero-offset `time` in s and a `v_stack` in m/s.

        Returns None if the mutes leave the event too few offsets, or if its semblance is low.
        Samples that belong to events accepted earlier add nothing to the semblance.
        """
        arrival = np.hypot(time, self._offset / v_stack)
        first_live_time, last_live_time = self._live_times.T
        latest_arrival = np.minimum(self._stretch * time, last_live_time)
        rows = np.flatnonzero((arrival < latest_arrival) & (arrival > first_live_time))
        if len(np.unique(self._offset[rows].round())) < tuning.MIN_EVENT_OFFSETS:
            return None
        moveout = max(arrival[rows[-1]] - arrival[rows[0]], self._period)
        for half_width in _SEARCH_HALF_WIDTHS:
            time, v_stack = self._refine_hyperbola(
                time, v_stack, rows, half_width, moveout_ratio=self._period / moveout
            )
        arrival = np.hypot(time, self._offset[rows] / v_stack)

        samples = self._nearest_sample(arrival + self._period * _WAVELET_PERIODS[:, None])
        wavelets = self._traces[rows, samples]  # on (time in the wavelet, trace)
        power = np.abs(wavelets) ** 2
        # Each trace gets unit energy, so a loud wave that crosses a few traces does little harm.
        trace_norms = np.sqrt(power.sum(axis=0) + 1e-30)
        unclaimed = wavelets * ~self._is_claimed[rows, samples] / trace_norms
        # With traces of unit energy, the energy of their mean is the semblance.
        semblance = (np.abs(unclaimed.mean(axis=1)) ** 2).sum()
        if semblance < tuning.CANDIDATE_SEMBLANCE:
            return None

        surrounding_times = arrival + self._period * _SURROUNDING_PERIODS[..., None]
        surroundings = self._traces[rows, self._nearest_sample(surrounding_times)]
        louder_side_power = np.median(np.abs(surroundings) ** 2, axis=1).max(axis=0)
        contrast = power.mean(axis=0) / (louder_side_power + 1e-30)
        return HyperbolicEvent(
            time=time,
            v_stack=v_stack,
            semblance=float(semblance),
            contrast=float(np.median(contrast)),
            moveout=float(np.ptp(arrival) / self._period),
            amplitude=complex(wavelets[len(_WAVELET_PERIODS) // 2].mean()),
        )

    def _refine_hyperbola(
        self, time: float, v_stack: float, rows: IndexArray, half_width: float, moveout_ratio: float
    ) -> tuple[float, float]:
        """Search a grid of nearby hyperbolae for the one whose stack has the greatest envelope.

        Returns the zero-offset time in s and the stacking velocity in m/s of that hyperbola.

        Parameters
        ----------
        time, v_stack
            The zero-offset time in s and the stacking velocity in m/s at the centre of the search.
        rows
            The indices of the traces to stack.
        half_width
            How far the search moves the arrivals each way, in periods.
        moveout_ratio
            One period divided by the event's moveout. A change of log velocity by this amount
            changes the moveout by about two periods.
        """
        offset = self._offset[rows]
        # Trials turn about the middle of the spread, where the scan has fixed the arrival best.
        pivot_offset = np.sqrt(np.mean(offset**2))
        shifts = half_width * np.linspace(-1, 1, _SEARCH_STEPS)
        pivot_arrivals = np.hypot(time, pivot_offset / v_stack) + self._period * shifts
        # With the factor 0.4, the moveout changes by about 0.8 periods for each period of shift.
        trial_velocities = v_stack * np.exp(0.4 * moveout_ratio * shifts)
        squared_arrivals = (  # on (trial arrival, trial velocity, trace)
            pivot_arrivals[:, None, None] ** 2
            + (offset**2 - pivot_offset**2) / trial_velocities[:, None] ** 2
        )

        # Interpolate the traces linearly at the arrivals, and stack them.
        position = np.sqrt(squared_arrivals.clip(0)) / self._time_step
        position = position.clip(0, self._traces.shape[1] - 1.001)
        sample = position.astype(int)
        fraction = (position - sample).astype("f4")
        flat_index = sample + rows * self._traces.shape[1]
        before = self._traces.take(flat_index)
        after = self._traces.take(flat_index + 1)
        envelope = np.abs((before + (after - before) * fraction).sum(axis=-1))

        arrival_index, velocity_index = np.unravel_index(envelope.argmax(), envelope.shape)
        best_v_stack = trial_velocities[velocity_index]
        # Convert the best arrival at the pivot offset back to a zero-offset time.
        squared_time = pivot_arrivals[arrival_index] ** 2 - (pivot_offset / best_v_stack) ** 2
        return float(np.sqrt(max(squared_time, self._time_step**2))), float(best_v_stack)

    def claim_samples(self, event: HyperbolicEvent) -> None:
        """Mark the samples along an accepted `event`, so that no weaker event can use them too."""
        arrival = np.hypot(event.time, self._offset / event.v_stack)
        time = self._time_step * np.arange(self._traces.shape[1])
        self._is_claimed |= np.abs(time - arrival[:, None]) < _CLAIMED_PERIODS * self._period

    def _nearest_sample(self, time: FloatArray) -> IndexArray:
        """Return the index of the sample nearest to each `time` in s, limited to the trace."""
        return np.rint(time / self._time_step).astype(int).clip(0, self._traces.shape[1] - 1)
