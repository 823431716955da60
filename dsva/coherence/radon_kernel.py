"""Compiled loops that pick peaks in a velocity stack, and that fit a Radon panel to a gather.

The hyperbolae are t² = t0² + h, where the "moveout term" h is offset² times sloth. Times are in
samples, counted from true time zero, and sloth (1 / v_rms²) is in (samples/m)². A "trial" is one
trial value of sloth.

The traces and the rows of a Radon panel have the same time axis, whose length is a multiple of the
vector width `WIDTH`. Both stacking and modelling interpolate the array that they read. For a single
event they are therefore inverses of each other, but they are not exact adjoints.
"""

import numpy as np

from dsva.array_types import Float32Array, IntArray
from dsva.jit.lanes import (
    OVERREAD,
    WIDTH,
    absolute,
    any_positive,
    load,
    maximum,
    sqrt_and_inverse,
    store,
    where_equal,
)
from dsva.jit.options import inline, kernel
from dsva.processing.moveout_kernel import (
    hyperbolic_arrival,
    interpolate_cubic,
    interpolate_cubic_ascending,
    mute_weight,
)

RadonGeometry = tuple[Float32Array, Float32Array, Float32Array, Float32Array, Float32Array, float]
"""The description of one gather and its trial hyperbolae. The items are, in order:

0. The time of each sample, in samples from time zero.
1. The offset of each trace in m, in increasing order.
2. The first and the last usable time of each trace in samples, on (trace, 2).
3. The weight of each trace in a stack.
4. The trial values of 1 / v_rms², in (samples/m)².
5. The stretch mute, as the largest ratio of recorded time to zero-offset time.
"""

TAPER_SAMPLES = np.float32(4)
"""The length of a mute's taper, in samples. Without a taper, the stack would jump wherever a trace
comes in. A long taper would waste live samples."""

_POWER_FLOOR = 1e-3
"""A stack of unit-power traces with less power than this is never significant. The floor keeps
silent parts of the record from giving peaks."""

MOVEOUT_ROW = 0
"""The row of a trace table that holds each trace's offset² times sloth, in samples²."""

FIRST_LIVE_ROW = 1
"""The row of a trace table that holds each trace's first live zero-offset time, in samples."""

LAST_LIVE_ROW = 2
"""The row of a trace table that holds each trace's last live zero-offset time, in samples."""

TABLE_ROWS = 3
"""The number of rows in a trace table, which describes each trace for one trial hyperbola."""

_SCRATCH_ROWS = 2 * WIDTH
"""The rows of work space that a stack needs at the end of the trace table. Half of them hold one
vector for each trace, and the rest allow those vectors to be aligned in memory."""


@kernel
def significant_power(sums: Float32Array, window: Float32Array, min_ratio: float) -> Float32Array:
    """Return the smoothed power of a velocity stack, with zeros where it could be only noise.

    The loop works on `WIDTH` consecutive times at a time, as one vector. `load` and `store` read
    and write such a vector at an index of the flattened array.

    Parameters
    ----------
    sums
        With shape (2, trial, zero-offset time): the stack of the traces, and the stack of their
        squares. The second is the power that the first would have if the traces were random noise.
    window
        An odd number of weights, with which both powers are smoothed in time. The two ends of the
        time axis are mirrored.
    min_ratio
        The result is zero where the stack's power is less than this multiple of the noise power.

    Returns
    -------
    numpy.ndarray
        The power with shape (trial, zero-offset time).
    """
    size = sums.shape[2]
    half_window = len(window) // 2
    power = np.empty((sums.shape[1], size), np.float32)
    # For one trial, row 0 holds the squared stack and row 1 the noise power, with mirrored ends.
    mirrored = np.empty((2, size + 2 * half_window), np.float32)
    noise_row_start = mirrored.shape[1]
    for trial in range(len(power)):
        for sample in range(0, size, WIDTH):
            stacked = load(sums, trial * size + sample)
            store(mirrored, half_window + sample, stacked * stacked)
            squares = load(sums, power.size + trial * size + sample)
            store(mirrored, noise_row_start + half_window + sample, squares)
        for k in range(half_window):
            for row in range(2):
                from_start = mirrored[row, half_window + min(k, size - 1)]
                from_end = mirrored[row, half_window + max(size - 1 - k, 0)]
                mirrored[row, half_window - 1 - k] = from_start
                mirrored[row, half_window + size + k] = from_end
        for sample in range(0, size, WIDTH):
            # Multiplying by zero gives a vector of zeros, from which the sums start.
            stack_power = load(mirrored, sample) * 0.0
            noise_power = stack_power
            for tap, weight in enumerate(window):
                stack_power += load(mirrored, sample + tap) * weight
                noise_power += load(mirrored, noise_row_start + sample + tap) * weight
            threshold = noise_power * min_ratio + _POWER_FLOOR
            # The maximum equals the stack's power only where that power reaches the threshold.
            # `where_equal` keeps the power there, and gives zero elsewhere.
            significant = where_equal(maximum(stack_power, threshold), stack_power, stack_power)
            store(power, trial * size + sample, significant)
    return power


@kernel
def find_peaks(
    power: Float32Array, threshold: Float32Array, trial_radius: int, sample_radius: int
) -> IntArray:
    """Return the trial and the sample of each local maximum of `power`, with shape (peak, 2).

    `power` has shape (trial velocity, time), and must exceed the `threshold` of its time. A point
    is a peak if no power is higher within `trial_radius` rows and `sample_radius` columns on either
    side of it.
    """
    trial_count, size = power.shape
    peaks = np.empty((power.size, 2), np.int64)
    count = 0
    for trial in range(trial_count):
        for first in range(0, size, WIDTH):
            if not any_positive(load(power, trial * size + first) - load(threshold, first)):
                continue
            for sample in range(first, first + WIDTH):
                height = power[trial, sample]
                # A cheap comparison with the two adjacent samples rules out most points.
                is_peak = height > threshold[sample]
                is_peak &= height >= power[trial, max(sample - 1, 0)]
                is_peak &= height >= power[trial, min(sample + 1, size - 1)]
                if not is_peak:
                    continue
                last_sample = min(sample + sample_radius, size - 1)
                last_trial = min(trial + trial_radius, trial_count - 1)
                for row in range(max(trial - trial_radius, 0), last_trial + 1):
                    for column in range(max(sample - sample_radius, 0), last_sample + 1):
                        is_peak &= height >= power[row, column]
                peaks[count, 0] = trial
                peaks[count, 1] = sample
                count += is_peak
    return peaks[:count].copy()


@kernel
def live_fold(geometry: RadonGeometry) -> Float32Array:
    """Return the weighted number of live traces along each trial hyperbola of a gather.

    The result has shape (trial, zero-offset time). It equals the stack of traces whose samples are
    all one, so it includes the trace weights and the tapers of the mutes.

    `geometry` holds the sample times, the offsets, the usable times and the weight of each trace,
    the trial values of 1 / v_rms², and the stretch limit.

    The loop works on `WIDTH` consecutive times at a time, as one vector. `load` and `store` read
    and write such a vector at an index of the flattened array.
    """
    time, offset, _, trace_weight, trial_sloths, _ = geometry
    trace_table = np.empty((TABLE_ROWS, len(offset)), np.float32)
    fold = np.empty((len(trial_sloths), len(time)), np.float32)
    for trial in range(len(trial_sloths)):
        fill_trace_table(geometry, trial, trace_table)
        for sample in range(0, len(time), WIDTH):
            t0 = load(time, sample)
            total = t0 * 0.0  # a vector of zeros
            for row in range(len(offset)):
                first_live = trace_table[FIRST_LIVE_ROW, row]
                last_live = trace_table[LAST_LIVE_ROW, row]
                mute = mute_weight(t0, first_live, last_live, 1 / TAPER_SAMPLES)
                total += mute * trace_weight[row]
            store(fold, trial * len(time) + sample, total)
    return fold


@kernel
def refit_amplitudes(
    residual: Float32Array, geometry: RadonGeometry, gain: Float32Array, panel: Float32Array
) -> None:
    """Improve the amplitudes of a Radon panel by one Gauss-Seidel sweep over the trial hyperbolae.

    For each trial, the `residual` gather (trace, time) is stacked along the hyperbolae, and the
    stack is multiplied by `gain`. This correction is added to `panel`, and its hyperbolae are
    subtracted from `residual`. Both arrays are changed in place. `gain` and `panel` have
    shape (trial, zero-offset time), and nothing is fitted where `gain` is zero.

    The trials are updated one after another. Their hyperbolae overlap, so updating all of them at
    the same time would diverge.

    `geometry` holds the sample times, the offsets, the usable times and the weight of each trace,
    the trial values of 1 / v_rms², and the stretch limit.

    The loop works on `WIDTH` consecutive times at a time, as one vector. `load` and `store` read
    and write such a vector at an index of the flattened array.
    """
    size = panel.shape[1]
    trial_stack = np.zeros((1, size), np.float32)
    trace_table = np.empty((TABLE_ROWS + _SCRATCH_ROWS, len(residual)), np.float32)
    scratch = np.empty((4, len(residual)), np.float32)
    padded = _copy_with_spare_rows(residual)
    for trial in range(len(panel)):
        begin, end = _find_nonzero_range(gain[trial], 0)
        if begin < end:
            fill_trace_table(geometry, trial, trace_table)
        while begin < end:
            _stack_one_trial(padded, geometry, trace_table, begin, end, trial_stack[0])
            for sample in range(begin, end, WIDTH):
                panel_index = trial * size + sample
                correction = load(trial_stack, sample) * load(gain, panel_index)
                store(panel, panel_index, load(panel, panel_index) + correction)
                # Replace the stack by the negative correction, so that modelling subtracts it.
                store(trial_stack, sample, 0.0 - correction)
            _model_one_trial(trial_stack, geometry, trial, begin, end, padded, scratch)
            for sample in range(begin, end):
                trial_stack[0, sample] = 0
            begin, end = _find_nonzero_range(gain[trial], end)
    _copy_values(padded, residual)


@inline
def _copy_with_spare_rows(traces: Float32Array) -> Float32Array:
    """Return a copy of a gather with shape (trace, time), followed by one or more traces of zeros.

    `interpolate_cubic_ascending` reads up to `OVERREAD` samples beyond the position that it is
    asked for. The extra traces keep those reads inside the array.
    """
    size = traces.shape[1]
    padded = np.zeros((len(traces) + 1 + OVERREAD // size, size), np.float32)
    _copy_values(traces, padded)
    return padded


@inline
def _copy_values(source: Float32Array, target: Float32Array) -> None:
    """Copy `source` into `target` as flat arrays, stopping at the end of the smaller one.

    The size of the smaller array must be a multiple of the vector width.

    `load` and `store` move `WIDTH` consecutive values at a time, as one vector.
    """
    for index in range(0, min(source.size, target.size), WIDTH):
        store(target, index, load(source, index))


@inline
def _find_nonzero_range(values: Float32Array, begin: int) -> tuple[int, int]:
    """Return the start and the end index of the next stretch of nonzero `values`, from `begin` on.

    The values are examined in vectors of `WIDTH`, so both indices are multiples of `WIDTH`. A
    single vector of zeros does not end the stretch. If only zeros remain, the two indices are
    equal.
    """
    while begin < len(values) and not any_positive(absolute(load(values, begin))):
        begin += WIDTH
    end = begin
    index = begin
    while index < min(len(values), end + 2 * WIDTH):
        if any_positive(absolute(load(values, index))):
            end = index + WIDTH
        index += WIDTH
    return begin, end


@inline
def fill_trace_table(geometry: RadonGeometry, trial: int, trace_table: Float32Array) -> None:
    """Compute the moveout and the mute of every trace of a gather, for one trial hyperbola.

    `trace_table` has one column for each trace. Three of its rows are filled: with the moveout term
    h = offset² sloth, and with the first and the last zero-offset time t0 at which the trace is
    live. Times are in samples. A trace is live where t = √(t0² + h) lies within its usable times,
    and t / t0 is below the stretch limit.
    """
    _, offset, live_times, _, trial_sloths, stretch = geometry
    # At the stretch limit, t0² is this factor times h.
    stretch_factor = np.float32(1 / (stretch**2 - 1))
    for row in range(len(offset)):
        h = offset[row] * offset[row] * trial_sloths[trial]
        trace_table[MOVEOUT_ROW, row] = h
        first_t0_squared = live_times[row, 0] * live_times[row, 0] - h
        trace_table[FIRST_LIVE_ROW, row] = np.sqrt(max(first_t0_squared, h * stretch_factor))
        last_t0_squared = live_times[row, 1] * live_times[row, 1] - h
        trace_table[LAST_LIVE_ROW, row] = np.sqrt(max(last_t0_squared, np.float32(0)))


@inline
def _stack_one_trial(
    traces: Float32Array,
    geometry: RadonGeometry,
    trace_table: Float32Array,
    begin: int,
    end: int,
    amplitude_sum: Float32Array,
) -> None:
    """Stack a gather along the hyperbolae t = √(t0² + h) of one trial velocity.

    The moveout term h is offset² / v_rms². The loop works on `WIDTH` consecutive values of t0 at a
    time, as one vector. `load` and `store` read and write such a vector at an index of the
    flattened array.

    Parameters
    ----------
    traces
        The gather with shape (trace, time), followed by spare rows (see `_copy_with_spare_rows`).
    geometry
        Supplies the time axis in samples, and the weight of each trace.
    trace_table
        Each trace's moveout term h and live zero-offset times, from `fill_trace_table`. Its later
        rows are overwritten as work space.
    begin, end
        The range of sample indices of t0 to stack. Both are multiples of the vector width.
    amplitude_sum
        The weighted live samples are added to this row.
    """
    time, _, _, trace_weight, _, _ = geometry
    start_time = time[0]
    trace_count = trace_table.shape[1]
    # Cubic interpolation has all four of its samples only between these two times.
    min_time = max(start_time + np.float32(1), np.float32(1))
    max_time = start_time + np.float32(len(time) - 3)
    for sample in range(begin, end, WIDTH):
        t0 = load(time, sample)
        earliest_t0 = time[sample]
        latest_t0 = time[sample + WIDTH - 1]
        amplitudes = load(amplitude_sum, sample)
        max_moveout_term = max_time * max_time - latest_t0 * latest_t0
        t0_squared = t0 * t0

        # Count the near traces that no mute touches at these times. They need no taper.
        unmuted_count = 0
        while (
            unmuted_count < trace_count
            and earliest_t0 > min_time
            and (trace_table[FIRST_LIVE_ROW, unmuted_count] + TAPER_SAMPLES <= earliest_t0)
            & (latest_t0 + TAPER_SAMPLES <= trace_table[LAST_LIVE_ROW, unmuted_count])
            & (trace_table[MOVEOUT_ROW, unmuted_count] < max_moveout_term)
        ):
            unmuted_count += 1
        # Leave out the far traces that are completely muted at these times.
        live_count = trace_count
        while live_count > unmuted_count and (
            (trace_table[FIRST_LIVE_ROW, live_count - 1] >= latest_t0)
            | (trace_table[LAST_LIVE_ROW, live_count - 1] <= earliest_t0)
        ):
            live_count -= 1

        # The work space starts at an aligned address, so that no vector spans two cache lines.
        scratch_start = TABLE_ROWS * trace_count
        table_address_in_floats = np.int64(trace_table.ctypes.data) // 4
        scratch_start += -(table_address_in_floats + scratch_start) % WIDTH
        # The square roots are taken in a separate loop, so that the next loops need not wait.
        for row in range(live_count):
            arrival_squared = maximum(t0_squared + trace_table[MOVEOUT_ROW, row], 1e-6)
            arrival = sqrt_and_inverse(arrival_squared)[0]
            store(trace_table, scratch_start + row * WIDTH, arrival - start_time)

        for row in range(unmuted_count):
            position = load(trace_table, scratch_start + row * WIDTH)
            amplitudes += interpolate_cubic_ascending(traces, row, position) * trace_weight[row]
        for row in range(unmuted_count, live_count):
            position = load(trace_table, scratch_start + row * WIDTH)
            value = interpolate_cubic(traces, row, position)[0]
            first_live = trace_table[FIRST_LIVE_ROW, row]
            last_live = trace_table[LAST_LIVE_ROW, row]
            mute = mute_weight(t0, first_live, last_live, 1 / TAPER_SAMPLES)
            amplitudes += value * mute * trace_weight[row]
        store(amplitude_sum, sample, amplitudes)


@inline
def _model_one_trial(
    amplitudes: Float32Array,
    geometry: RadonGeometry,
    trial: int,
    begin: int,
    end: int,
    traces: Float32Array,
    scratch: Float32Array,
) -> None:
    """Add the hyperbolic events of one trial velocity to a gather, by inverse NMO.

    The sample at time t of each trace receives the amplitude at t0 = √(t² - h), where h is offset²
    times the trial's 1 / v_rms². Nothing is added beyond the stretch mute.

    The loop works on `WIDTH` consecutive samples at a time, as one vector. `load` and `store` read
    and write such a vector at an index of the flattened array.

    Parameters
    ----------
    amplitudes
        One row of a Radon panel, with shape (1, zero-offset time).
    geometry, trial
        The gather's times (in samples), offsets and trial hyperbolae, and the index of this trial.
    begin, end
        The range of sample indices of t0 to model.
    traces
        The gather with shape (trace, time), which is changed in place.
    scratch
        Work space with shape (4, trace).
    """
    time, offset, _, _, trial_sloths, stretch = geometry
    size = len(time)
    # Interpolation spreads each amplitude over two more samples on either side.
    earliest_t0 = np.float32(max(time[0] + begin - 2.0, 0.0))
    latest_t0 = np.float32(time[0] + min(end + 1.0, size - 1))
    # At the stretch limit, t0² is this factor times h.
    stretch_factor = np.float32(1 / (stretch**2 - 1))

    # Find the range of samples that the events cover on each trace. The compiler can vectorise this
    # loop because it is separate from the next one.
    for row in range(len(offset)):
        h = offset[row] * offset[row] * trial_sloths[trial]
        scratch[0, row] = h
        first_t0 = max(earliest_t0, np.sqrt(h * stretch_factor))
        scratch[1, row] = first_t0
        scratch[2, row] = np.sqrt(first_t0 * first_t0 + h) - time[0]
        scratch[3, row] = np.sqrt(latest_t0 * latest_t0 + h) - time[0]

    for row in range(len(offset)):
        h = scratch[0, row]
        first_t0 = scratch[1, row]
        if first_t0 >= latest_t0:
            break  # The stretch mute removes the events from this trace and from all farther ones.
        first_sample = int(min(max(scratch[2, row], 0), size))
        end_sample = int(min(scratch[3, row] + 1, size))
        for sample in range(first_sample - first_sample % WIDTH, end_sample, WIDTH):
            # With a factor of -1 on h, the moveout equation gives t0 from t.
            t0 = hyperbolic_arrival(load(time, sample), h, -1.0)[0]
            amplitude = interpolate_cubic(amplitudes, 0, t0 - time[0])[0]
            value = amplitude * mute_weight(t0, first_t0, latest_t0, 1.0)
            index = row * size + sample
            store(traces, index, load(traces, index) + value)
