"""The inputs of the network that picks the primaries: velocity spectra of a few nearby gathers.

Each input, or channel, helps to tell primaries from one other kind of event. The first eight are
logs of a stacking gain, which is the power of a stack divided by the summed power of its traces.
That log is 0 for noise, and the log of the fold for a perfect event.

The network was fitted on exactly these inputs. After any change of a number here, fit it again with
`python -m benchmarks.trial.fit`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from dsva.array_types import Float32Array, FloatArray
from dsva.coherence import radon_kernel
from dsva.steps.primaries import periodicity
from dsva.steps.primaries.gate_kernel import GATE_SAMPLES
from dsva.steps.primaries.scan import (
    LOG_VELOCITIES,
    HyperbolaScanner,
    TraceSpectra,
    average_in_gates,
    stacking_gain,
)
from dsva.survey.gathers import Gathers
from dsva.velocity.water import WATER_VELOCITY

CHANNEL_NAMES = (
    "all offsets",
    "near offsets",  # head waves and ground roll fit a hyperbola only at near or at far offsets
    "far offsets",
    "less the strongest events",  # shows weak primaries under multiples
    "less the next strongest",
    "less peg-legs",
    "low frequencies",
    "all gathers as one",  # diffractions do not repeat from one CMP to the next
    "likeness to one water period earlier",
    "coherence",
    "an earlier event that could be the parent",
    "at half the time",  # shows the primary that could have made a surface multiple
    "loudness",
    "rise in loudness",  # shows the first breaks and the sea floor
    "fold",
    "moveout",
    "velocity",
    "water velocity",
    "periods",
    "seconds",
    "gathers",
    "strength of the water period",
    "water periods",
)
"""The names of the network's inputs, in the order of the last axis of `NetworkInput.values`."""
TARGET_FOLD = 20
"""Neighbouring bins are merged until a gather has this many traces. With far fewer, the stacking
gain of an event would hardly exceed the peaks that noise gives by chance."""
_SAMPLES_PER_PERIOD = 6
"""The number of samples in one period of the working frequency. The highest band then still has
four samples in a period."""
_BAND_CENTRES = (0.62, 1.0, 1.5)
"""The centres of the three bands that are gained separately, as multiples of the working frequency.
They lie about two standard deviations apart, so that their sum has no gaps."""
_BAND_OCTAVES = 0.3
"""The standard deviation of each of the three bands, in octaves."""
_AMPLITUDE_CLIP = 8
"""The sum of the three gained bands is clipped at this amplitude, which limits spikes. Each band
has an RMS amplitude of 1."""
_STRONG_FRACTION = 0.4
"""An event is subtracted only if it has this fraction of the greatest stacking gain near its time.
A lower value would also subtract the weak primaries that the subtraction should uncover."""
_SIGNIFICANT_GAIN = 3.5
"""An event is subtracted only if its stacking gain exceeds this value, which noise seldom does."""
_PEAK_TRIALS = 3
"""A peak must be at least as high as this many trial velocities on each side of it."""
_LOG_GAIN_SCALE = 0.7
"""The factor on each log stacking gain, which gives it a range like the other channels'."""
_MIN_STACKING_GAIN = 0.4
"""Stacking gains are raised to this value before their log is taken. Lower gains are only noise."""
_LOUDNESS_TRACES = 8
"""The most traces on which recorded amplitude is measured. A rough level needs only a few."""


@dataclass(frozen=True)
class NetworkInput:
    """The network's input for one site, which is a group of a few neighbouring gathers."""

    values: Float32Array
    """The spectra on (time gate, velocity bin, channel), in the order of `CHANNEL_NAMES`."""
    time: FloatArray
    """The centres of the time gates, in s."""
    water_period: float
    """The two-way time of the water layer in s, from its multiples. It means nothing on land."""
    water_correlation: float
    """How well events repeat after one water period with reversed sign, from about 0 to 1."""

    @property
    def log_gain(self) -> Float32Array:
        """The natural log of the stacking gain over all offsets, on (time gate, velocity bin)."""
        return self.values[..., 0] / _LOG_GAIN_SCALE


def measure_channels(gathers: Gathers, frequency: float) -> NetworkInput | None:
    """Compute the velocity spectra and the other inputs from which the network picks primaries.

    The `gathers` are raw neighbours, and their spectra are averaged. They are filtered to a band
    about `frequency` Hz. Returns None if no gather has two live traces.
    """
    all_spectra = (TraceSpectra(gathers, index) for index in range(len(gathers)))
    live_spectra = [spectra for spectra in all_spectra if len(spectra.offset) > 1]
    if not live_spectra:
        return None
    axis = live_spectra[0].time_axis(frequency, _SAMPLES_PER_PERIOD)
    max_offset = float(gathers.offset.max())
    scanners = [
        HyperbolaScanner.for_gather(spectra, axis, frequency, max_offset)
        for spectra in live_spectra
    ]
    # All the scanners have the same gates and trial velocities, and differ only in their offsets.
    longest_scanner = max(scanners, key=lambda scanner: scanner.offset[-1])
    gate_times = longest_scanner.gate_times
    scans = [
        _scan_gather(spectra, scanner, frequency)
        for spectra, scanner in zip(live_spectra, scanners, strict=True)
    ]
    gains, sums, loudness_by_gather = (np.array(arrays) for arrays in zip(*scans, strict=True))

    # Scale each gather's stacks so that random noise has a power of about 1, whatever the fold.
    joint_stack, joint_squares = sums.sum(axis=0)
    trace_power = np.repeat(average_in_gates(joint_squares), GATE_SAMPLES, axis=1) / len(scanners)
    stacks = list(sums[:, 0] * (trace_power + 1) ** -0.5)
    # The lag is the period of the water-layer multiples (peg-legs), in samples.
    water_lag, water_correlation = periodicity.find_water_period(longest_scanner, stacks)
    water_period = water_lag * axis.step
    subtracted = (
        periodicity.subtract_peg_legs(longest_scanner, stack, water_lag) for stack in stacks
    )
    stacks_without_peg_legs, peg_leg_correlations = zip(*subtracted, strict=True)

    gain_spectra = [
        *gains.mean(axis=0),
        np.mean([average_in_gates(stack, squared=True) for stack in stacks_without_peg_legs], 0),
        _low_frequency_gain(stacks),
        stacking_gain(joint_stack, joint_squares),
    ]
    # Each spectrum is a stacking gain: the power of a stack over the summed power of its traces. It
    # is reduced here from (trial velocity, gate) to (velocity bin, gate). A gate is a short time
    # window.
    log_gains = [
        np.log(longest_scanner.max_per_bin(gain).clip(_MIN_STACKING_GAIN)) for gain in gain_spectra
    ]
    log_gain = log_gains[0]  # over all offsets, with nothing subtracted
    bin_velocities = np.exp(LOG_VELOCITIES)
    fold = np.mean([scanner.fold(bin_velocities) for scanner in scanners], axis=0)
    # The gain is 1 for noise and equals the fold for a perfect event. Map that range to 0 to 1.
    coherence = ((np.exp(log_gain) - 1) / np.maximum(fold - 1, 3)).clip(0, 1)
    # The primary of a surface multiple lies at half of the multiple's time.
    half_time_gates = np.arange(len(gate_times)) // 2
    loudness = loudness_by_gather.mean(axis=0)
    log_ratio_to_water = LOG_VELOCITIES[:, None] - np.log(WATER_VELOCITY)
    time = np.zeros_like(fold) + gate_times

    # The order is `CHANNEL_NAMES`. The factors and shifts bring each channel to about -2 to 2.
    channels = [
        *(_LOG_GAIN_SCALE * spectrum for spectrum in log_gains),
        -2 * longest_scanner.max_per_bin(-np.mean(peg_leg_correlations, axis=0)),
        2.5 * np.sqrt(coherence),
        _LOG_GAIN_SCALE * _strongest_possible_parent(log_gain, gate_times),
        _LOG_GAIN_SCALE * maximum_filter1d(log_gain, 3, axis=0)[:, half_time_gates],
        (loudness / 4).clip(-3, 1) + 1,
        (np.diff(loudness, prepend=loudness[:, :1]) / 1.5).clip(-2, 2),
        np.log1p(fold) / 2 - 1,
        np.log(longest_scanner.moveout(bin_velocities) * frequency + 0.1) / 2,
        LOG_VELOCITIES[:, None] - np.log(2000),
        2 * np.exp(-0.5 * (log_ratio_to_water / 0.04) ** 2),
        np.log(time * frequency) - 3.5,
        np.log(time + 0.02) / 2,
        np.log(len(scanners)) / 2,
        4 * water_correlation - 0.5,
        np.log(time / water_period).clip(-1.5, 3) / 2,
    ]
    values = np.stack(np.broadcast_arrays(*channels), axis=-1, dtype="f4", casting="same_kind")
    # The time axis was padded, so drop the gates that lie after the end of the record.
    gate_count = max(int(np.searchsorted(gate_times, gathers.time.end)), 2)
    return NetworkInput(
        values=values.swapaxes(0, 1)[:gate_count],
        time=gate_times[:gate_count],
        water_period=water_period,
        water_correlation=water_correlation,
    )


def _low_frequency_gain(stacks: list[Float32Array]) -> Float32Array:
    """Return the mean power of the `stacks` after a low-pass filter, on (trial velocity, gate).

    `stacks` has one panel on (trial velocity, time) for each gather. The filter is a running mean
    over one period, followed by a running mean over half a period.
    """
    smoothed = uniform_filter1d(stacks, _SAMPLES_PER_PERIOD)
    smoothed = uniform_filter1d(smoothed, _SAMPLES_PER_PERIOD // 2)
    # The factor roughly makes up for the power that the filter removes.
    return 12 * average_in_gates(smoothed, squared=True).mean(axis=0)


def _scan_gather(
    spectra: TraceSpectra, scanner: HyperbolaScanner, frequency: float
) -> tuple[Float32Array, Float32Array, Float32Array]:
    """Filter one gather about `frequency` Hz, gain it, and compute its velocity spectra.

    Returns
    -------
    gains
        Five spectra of stacking gain (stack power over summed trace power), on (5, trial velocity,
        time gate). They are for all offsets, near offsets and far offsets, and then for all offsets
        after the strongest events have been subtracted once, and twice.
    sums
        The sum of all the traces and the sum of their squares, on (2, trial velocity, time).
    loudness
        The log of the relative amplitude before the gain, on (velocity bin, time gate).
    """
    axis = scanner.axis
    bands = [spectra.band_pass(axis, ratio * frequency, _BAND_OCTAVES) for ratio in _BAND_CENTRES]
    # Ground roll, swell and hum each fill one band. With a separate gain for each band, such noise
    # can take no more than a third of the power.
    traces = sum(spectra.apply_agc(band, axis, frequency) for band in bands)
    traces = spectra.apply_agc(np.clip(traces, -_AMPLITUDE_CLIP, _AMPLITUDE_CLIP), axis, frequency)

    all_sums = scanner.stack(traces)
    near_sums = scanner.near_offsets().stack(traces)
    far_sums = all_sums[0] - near_sums[0], (all_sums[1] - near_sums[1]).clip(0)
    gains = [stacking_gain(*sums) for sums in (all_sums, near_sums, far_sums)]

    fold = scanner.fold(scanner.trial_velocities)
    remaining_sums = all_sums
    for _ in range(2):
        _subtract_strongest_events(scanner, traces, stacking_gain(*remaining_sums), fold)
        remaining_sums = scanner.stack(traces)
        gains.append(stacking_gain(*remaining_sums))
    # Loudness is measured in the two higher bands, before their AGC.
    return np.array(gains), all_sums, _measure_loudness(scanner, bands[1] + bands[2])


def _subtract_strongest_events(
    scanner: HyperbolaScanner, traces: Float32Array, gain: Float32Array, fold: Float32Array
) -> None:
    """Subtract from the `traces`, in place, the events at the strongest peaks of their spectrum.

    This uncovers weak primaries that lie under strong multiples. `gain` is the velocity spectrum,
    as stacking gain, and `fold` is the number of live traces. Both are on (trial velocity, gate).
    """
    # Stacking gain is the power of a stack over the summed power of its traces. A peak must come
    # close to the highest gain in its gate (short time window) and in the two gates beside it.
    threshold = _STRONG_FRACTION * maximum_filter1d(gain.max(axis=0), 3)
    is_peak = gain > np.maximum(threshold, _SIGNIFICANT_GAIN)
    for step in range(1, _PEAK_TRIALS + 1):  # A peak is a local maximum along velocity.
        is_peak[step:] &= gain[step:] >= gain[:-step]
        is_peak[:-step] &= gain[:-step] >= gain[step:]

    # At a peak, the stack divided by the fold estimates the event's wavelet on one trace.
    has_peak = is_peak.any(axis=1)
    fold = fold[has_peak]
    weight_in_gates = is_peak[has_peak] * (fold > 0) / (maximum_filter1d(fold, 5) + 1)
    # Widen each peak in time and taper its edges, so that the whole wavelet is removed smoothly.
    widened = maximum_filter1d(np.repeat(weight_in_gates, GATE_SAMPLES, axis=1), GATE_SAMPLES + 1)
    tapered = uniform_filter1d(widened, GATE_SAMPLES - 1)
    stack_weight = np.zeros((len(gain), traces.shape[1]), np.float32)
    stack_weight[has_peak] = tapered * (tapered >= 1e-6)

    # Each call moves the weighted stacks out of the traces and into the Radon panel.
    radon_panel = np.zeros_like(stack_weight)
    for _ in range(2):
        radon_kernel.refit_amplitudes(traces, scanner.geometry, stack_weight, radon_panel)
    traces[np.abs(traces) < 1e-6] = 0  # squares of tiny values would be subnormal, and slow


def _measure_loudness(scanner: HyperbolaScanner, traces: Float32Array) -> Float32Array:
    """Return the mean log amplitude along each hyperbola, on (velocity bin, time gate).

    The `traces` have had no AGC. Only a few traces from the nearer half of the gather are used.
    Amplitude is relative to each trace's loudest gate, so the result is never positive.
    """
    rows = np.unique(np.linspace(0, (len(traces) - 1) / 2, _LOUDNESS_TRACES).astype(int))
    power = average_in_gates(traces[rows] ** 2)
    # A gate is a short time window. The factor 0.5 turns log power into log amplitude.
    log_amplitudes = 0.5 * np.log(power / (power.max(axis=1, keepdims=True) + 1e-30) + 1e-10)
    # The arrival times are on (trace, velocity bin, gate).
    offset_times = scanner.offset[rows, None, None] / np.exp(LOG_VELOCITIES)[:, None]
    arrivals = np.sqrt(scanner.gate_times**2 + offset_times**2)
    along_hyperbolae = [
        np.interp(arrival, scanner.gate_times, log_amplitude)
        for arrival, log_amplitude in zip(arrivals, log_amplitudes, strict=True)
    ]
    return np.mean(along_hyperbolae, axis=0)


def _strongest_possible_parent(log_gain: Float32Array, gate_times: FloatArray) -> Float32Array:
    """For each point of a velocity spectrum, find the strongest event that could be its primary.

    A primary and its water-layer peg-leg multiples share q = (v² - v_water²) t. So the result is
    the greatest `log_gain` on the same line of constant q, at least two gates earlier. It is zero
    at velocities well below the water's, where no peg-leg can lie.

    `log_gain` and the result are on (velocity bin, time gate), and `gate_times` are in s.
    """
    bin_velocities = np.exp(LOG_VELOCITIES)
    line_q = periodicity.invariant_values(gate_times[-1])
    gates = np.arange(len(gate_times))
    bins_on_lines = periodicity.trials_along_invariant(bin_velocities, line_q, gate_times)
    strongest_so_far = np.maximum.accumulate(log_gain[bins_on_lines, gates], axis=1)

    q_between_lines = (line_q[1:, 0] + line_q[:-1, 0]) / 2
    q = periodicity.peg_leg_invariant(bin_velocities, gate_times)
    nearest_line = np.searchsorted(q_between_lines, q)
    could_be_peg_leg = bin_velocities[:, None] > periodicity.MIN_PEG_LEG_VELOCITY
    return strongest_so_far[nearest_line, np.maximum(gates - 2, 0)] * could_be_peg_leg
