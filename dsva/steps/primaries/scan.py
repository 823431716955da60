"""Stack one raw gather along every hyperbola from 75 to 7,600 m/s.

Time is sampled in periods of a working frequency, which is the frequency at which the gather shows
its moveout best. A 60 m spread of shear waves and a 10 km streamer then give similar velocity
spectra. The spectra are averaged in short time windows, called gates.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from dsva.array_types import Float32Array, FloatArray, IntArray
from dsva.coherence import radon, radon_kernel
from dsva.jit import lanes
from dsva.processing import gain_kernel
from dsva.processing.conditioning import live_samples
from dsva.processing.noise import hum_notches, remove_drift
from dsva.steps.primaries.gate_kernel import GATE_SAMPLES, fill_gate_averages
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers

_VELOCITY_BINS = 192
"""The number of velocity bins. The network halves this axis four times, so 16 must divide it."""


def _make_log_velocity_edges() -> FloatArray:
    """Return the edges of the velocity bins from 75 to 7,600 m/s, as natural logs of m/s.

    The bins are about 1.3% wide from 1,400 to 3,000 m/s, where most sediments lie. They widen to
    about 4% in slow ground.
    """
    log_velocity = np.linspace(np.log(75), np.log(7600), 2000)
    relative_width = np.interp(log_velocity, np.log([800, 1400, 3000, 7600]), [4, 1.25, 1.25, 2.2])
    # This coordinate rises by the same amount across every bin, so equal steps give the edges.
    bin_coordinate = np.cumsum(1 / relative_width)
    equal_steps = np.linspace(bin_coordinate[0], bin_coordinate[-1], _VELOCITY_BINS + 1)
    return np.interp(equal_steps, bin_coordinate, log_velocity)


LOG_VELOCITY_EDGES = _make_log_velocity_edges()
"""The edges of the bins of stacking velocity, as natural logs of m/s."""
LOG_VELOCITIES = (LOG_VELOCITY_EDGES[1:] + LOG_VELOCITY_EDGES[:-1]) / 2
"""The centres of the bins of stacking velocity, as natural logs of m/s."""
STRETCH = 1.5
"""The stretch mute, as the greatest ratio of arrival time to zero-offset time. A looser mute would
let in first breaks and badly stretched wavelets."""
_AGC_PERIODS = 8
"""The length of the AGC window, in periods. A much shorter window would make the noise between
reflections as loud as the reflections."""
_TRIAL_SHIFT_PERIODS = 0.28
"""The shift of the farthest live trace from one trial velocity to the next, in periods. With larger
steps, the peak of an event could fall between two trials."""
_MAX_TRIALS_PER_BIN = 6
"""The most trial velocities in one velocity bin. This limits the cost of very long spreads."""
_MAX_TRIALS_PER_SLOW_BIN = 2
"""The most trial velocities in a bin below `_SLOW_VELOCITY`. Records with such slow reflections
are only a few periods long, so they need few trials."""
_SLOW_VELOCITY = 1100
"""The stacking velocity in m/s below which a bin counts as slow. It is well below water's."""
_FFT_PADDING = 1.15
"""The length of the FFT as a multiple of the record's length. The padding keeps the ringing of the
filters from wrapping round to the other end of the trace."""
_NOISE_FLOOR = 0.3
"""A power, in units of one gained trace's, that is added to both terms of the stacking gain. It
makes the stacking gain 1 where all the traces are muted."""


class TraceSpectra:
    """The Fourier transforms of one gather's live traces, ready to be filtered to any band.

    Each trace is first scaled to a peak of 1 and loses its linear drift. Hum is notched out.

    Attributes
    ----------
    offset
        The offset of each live trace in m, ascending.
    live_times
        The first and the last usable time of each trace in s, on (trace, 2).
    time
        The time axis of the recorded traces.
    fft_length
        The number of samples in a padded trace.
    frequency
        The frequencies of the transform, in Hz.
    values
        The complex spectra on (trace, frequency). Their phase refers to time zero.
    """

    def __init__(self, gathers: Gathers, index: int) -> None:
        """Transform the gather at position `index` of the `gathers`."""
        rows = slice(*gathers.starts[index : index + 2])
        live_duration = np.diff(gathers.live_times[rows])[:, 0]
        live_rows = np.flatnonzero(live_duration > 0) + rows.start
        time = gathers.time
        self.time = time
        self.offset = gathers.offset[live_rows]
        self.live_times = gathers.live_times[live_rows]

        traces = np.empty((len(live_rows), time.size), np.float32)
        live_range = live_samples(self.live_times, time)
        gain_kernel.normalise_peaks(
            np.ascontiguousarray(gathers.traces[live_rows]), live_range, traces
        )
        samples_with_delay = time.size + abs(time.start) / time.step
        self.fft_length = fft.next_fast_len(int(_FFT_PADDING * samples_with_delay), real=True)
        self.frequency = fft.rfftfreq(self.fft_length, time.step)
        self.values = fft.rfft(remove_drift(traces, live_range), self.fft_length)
        self.values *= hum_notches(self.values)
        if time.start:
            # This phase shift applies the recording delay, so that filtered traces start at 0 s.
            self.values *= np.exp(-2j * np.pi * self.frequency * time.start).astype("c8")

    def time_axis(self, frequency: float, samples_per_period: int) -> TimeAxis:
        """Return a time axis from 0 s to about the end of the record, for the filtered traces.

        The axis has about `samples_per_period` samples in one period of `frequency` Hz. Its step
        suits a fast inverse FFT, and it holds at least two time gates.
        """
        fft_duration = self.fft_length * self.time.step
        ideal_length = round(fft_duration * frequency * samples_per_period)
        step = fft_duration / fft.next_fast_len(ideal_length, real=True)
        # A gate is a window of `GATE_SAMPLES` samples. The length is padded for the compiled loops.
        gate_count = max(int(self.time.end / step / GATE_SAMPLES), 2)
        return TimeAxis(0.0, step, lanes.padded_length(GATE_SAMPLES * gate_count))

    def band_pass(self, axis: TimeAxis, centre: float, octaves: float) -> Float32Array:
        """Return the traces after a band-pass filter, resampled to `axis`, on (trace, time).

        The filter is a Gaussian in log frequency. Its peak is at `centre` Hz, and its standard
        deviation is `octaves` octaves. The `axis` must come from :meth:`time_axis`.
        """
        inverse_length = round(self.fft_length * self.time.step / axis.step)
        frequency = self.frequency[: inverse_length // 2 + 1]  # up to the new Nyquist frequency
        deviations = np.abs(np.log2(frequency / centre + 1e-9)) / octaves
        # The limit of nine standard deviations keeps the response from underflowing in float32.
        response = np.exp(-0.5 * np.minimum(deviations, 9) ** 2)
        traces = fft.irfft(self.values[:, : len(frequency)] * response.astype("c8"), inverse_length)
        missing_samples = max(axis.size - inverse_length, 0)
        return np.pad(traces[:, : axis.size], [(0, 0), (0, missing_samples)])

    def apply_agc(self, traces: Float32Array, axis: TimeAxis, frequency: float) -> Float32Array:
        """Return a copy of this gather's filtered `traces` after automatic gain control (AGC).

        The traces are sampled on `axis`. The window is `_AGC_PERIODS` periods of `frequency` Hz.
        """
        gained = np.empty_like(traces)
        half_window = round(_AGC_PERIODS / 2 / frequency / axis.step)
        live_range = live_samples(self.live_times, axis)
        apply_gain = True  # otherwise the kernel would write the gain, and not the gained traces
        gain_kernel.fill_agc(traces, live_range, half_window, apply_gain, gained)
        gained[np.abs(gained) < 1e-6] = 0  # squares of tiny values would be subnormal, and slow
        return gained


@dataclass(frozen=True)
class HyperbolaScanner:
    """The trial hyperbolae of one gather's velocity spectrum, and the stack along each of them."""

    axis: TimeAxis
    """The time axis of the traces and of their stacks. It starts at 0 s."""
    offset: Float32Array
    """The offset of each trace in m, ascending."""
    live_times: Float32Array
    """The first and the last usable time of each trace in s, on (trace, 2)."""
    trial_velocities: FloatArray
    """The stacking velocity of each trial in m/s, ascending."""
    first_trial_of_bin: IntArray
    """The index of the first trial in each velocity bin. A bin can hold several trials."""
    stretch: float = STRETCH
    """The stretch mute, as the greatest ratio of arrival time to zero-offset time."""

    @classmethod
    def for_gather(
        cls, spectra: TraceSpectra, axis: TimeAxis, frequency: float, max_offset: float
    ) -> "HyperbolaScanner":
        """Return a scanner for the gather in `spectra`, whose traces will be sampled on `axis`.

        Each velocity bin gets enough trial velocities to resolve the moveout of a wavelet of
        `frequency` Hz, at offsets up to `max_offset` m.
        """
        # This is the sine of the widest reflection angle that the stretch mute allows.
        sine = np.sqrt(1 - STRETCH**-2)
        live_offset = np.minimum(max_offset, sine * np.exp(LOG_VELOCITIES) * axis.end)
        slowness_width = -np.diff(np.exp(-LOG_VELOCITY_EDGES))
        # The arrival time changes with slowness at the rate offset * sine. So this is the shift of
        # the farthest live trace from one edge of a bin to the other, in periods.
        periods_across_bin = slowness_width * live_offset * sine * frequency
        needed_trials = np.ceil(periods_across_bin / _TRIAL_SHIFT_PERIODS)
        is_slow = np.log(_SLOW_VELOCITY) > LOG_VELOCITIES
        max_trials = np.where(is_slow, _MAX_TRIALS_PER_SLOW_BIN, _MAX_TRIALS_PER_BIN)
        trials_per_bin = needed_trials.clip(1, max_trials).astype(int)

        # Within each bin, the trials are evenly spaced in log velocity.
        trial_count = trials_per_bin.sum()
        first_trial_of_bin = np.cumsum(trials_per_bin) - trials_per_bin
        log_trial_velocities = np.interp(
            np.arange(trial_count) + 0.5, np.r_[first_trial_of_bin, trial_count], LOG_VELOCITY_EDGES
        )
        # The filters ring at the end of the record, alike on all traces, so one period is cut off.
        live_times = spectra.live_times + np.array([0, -1 / frequency], "f4")
        trial_velocities = np.exp(log_trial_velocities)
        return cls(axis, spectra.offset, live_times, trial_velocities, first_trial_of_bin)

    @property
    def gate_times(self) -> FloatArray:
        """The zero-offset time at the centre of each gate (window) of the spectrum, in s."""
        first_samples = GATE_SAMPLES * np.arange(self.axis.size // GATE_SAMPLES)
        return self.axis.step * (first_samples + (GATE_SAMPLES - 1) / 2)

    @property
    def geometry(self) -> radon_kernel.RadonGeometry:
        """The offsets, mutes and trials in the form that the Radon kernel takes.

        Times are in samples, so each trial's sloth (1 / v²) is in samples² per m².
        """
        output_samples = np.arange(self.axis.size, dtype="f4")
        live_range = self.live_times / np.float32(self.axis.step)
        trace_weights = np.ones_like(self.offset)
        sloth = ((self.trial_velocities * self.axis.step) ** -2).astype("f4")
        return output_samples, self.offset, live_range, trace_weights, sloth, self.stretch

    def near_offsets(self) -> "HyperbolaScanner":
        """Return a scanner that stacks only the nearer half of the live offsets at every time."""
        middle_offset = (self.offset[0] + self.offset[-1]) / 2
        near_count = int(np.searchsorted(self.offset, middle_offset, side="right"))
        # Where the stretch mute limits the offsets, this tighter mute halves that limit.
        # The limit on offset is proportional to sqrt(stretch² - 1), hence the division by 4.
        stretch = float(np.sqrt(1 + (self.stretch**2 - 1) / 4))
        return replace(
            self,
            offset=self.offset[:near_count],
            live_times=self.live_times[:near_count],
            stretch=stretch,
        )

    def stack(self, traces: Float32Array) -> Float32Array:
        """Sum the `traces` along every trial hyperbola, and return an array on (2, trial, time).

        The first panel is the sum of the amplitudes, and the second is the sum of their squares.
        Traces beyond this scanner's last offset are left out.
        """
        return radon.stack_hyperbolae(traces[: len(self.offset)], self.geometry)

    def max_live_offset(self, v_stack: FloatArray) -> FloatArray:
        """Return the largest usable offset in m, on (velocity, time gate).

        `v_stack` lists stacking velocities in m/s. The offset is limited by the stretch mute, by
        the end of the record, and by the length of the spread.
        """
        time = self.gate_times
        record_end = self.live_times[:, 1].max()
        # On a hyperbola, (offset / velocity)² = arrival² - time². Each limit bounds the arrival.
        stretch_limit = (self.stretch**2 - 1) * time**2
        record_limit = record_end**2 - time**2
        squared_limit = np.minimum(stretch_limit, record_limit).clip(0)
        return np.minimum(v_stack[:, None] * np.sqrt(squared_limit), self.offset[-1])

    def fold(self, v_stack: FloatArray) -> Float32Array:
        """Return the number of unmuted traces along each hyperbola, on (velocity, time gate).

        `v_stack` lists stacking velocities in m/s.
        """
        max_offset = self.max_live_offset(v_stack)
        return np.searchsorted(self.offset, max_offset, side="right").astype("f4")

    def moveout(self, v_stack: FloatArray) -> FloatArray:
        """Return the moveout in s from the nearest to the farthest unmuted offset.

        `v_stack` lists stacking velocities in m/s. The result is on (velocity, time gate).
        """
        far_arrival = np.hypot(self.gate_times, self.max_live_offset(v_stack) / v_stack[:, None])
        near_arrival = np.hypot(self.gate_times, self.offset[0] / v_stack[:, None])
        return np.maximum(far_arrival - near_arrival, 0)

    def max_per_bin(self, values: Float32Array) -> Float32Array:
        """Reduce `values` on (trial, gate) to (velocity bin, gate), by the maximum in each bin."""
        return np.maximum.reduceat(values, self.first_trial_of_bin)


def average_in_gates(values: Float32Array, *, squared: bool = False) -> Float32Array:
    """Average `values`, or their squares, along the last axis (time) to one value for each gate.

    A gate is a block of `GATE_SAMPLES` samples, and the axis must hold a whole number of gates. The
    weights form a triangle that peaks at the gate's centre and reaches zero at the centres of the
    two neighbouring gates.
    """
    rows = np.ascontiguousarray(values, np.float32).reshape(-1, values.shape[-1])
    averages = np.empty((len(rows), rows.shape[1] // GATE_SAMPLES), np.float32)
    fill_gate_averages(rows, squared, averages)
    return averages.reshape(*values.shape[:-1], -1)


def stacking_gain(stack: Float32Array, sum_of_squares: Float32Array) -> Float32Array:
    """Return the power of a stack divided by the summed power of its traces, in each time gate.

    The ratio is about 1 for random noise, and about the fold for identical traces. `stack` is the
    sum of the gained traces and `sum_of_squares` the sum of their squares, both on (trial, time).
    """
    stack_power = average_in_gates(stack, squared=True)
    trace_power = average_in_gates(sum_of_squares)
    return (stack_power + _NOISE_FLOOR) / (trace_power + _NOISE_FLOOR)
