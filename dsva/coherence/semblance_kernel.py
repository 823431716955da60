"""The compiled loops of a velocity scan. `dsva.coherence.semblance` has the equations.

Times are in samples of the input traces, counted from true time zero. Sloth (1 / v_rms²) is in
(samples/m)². The loops work on vectors of `lanes.WIDTH` consecutive zero-offset times.
"""

from typing import Any

import numpy as np

from dsva.array_types import Float32Array, IntArray
from dsva.jit import lanes
from dsva.jit.options import inline, kernel
from dsva.processing.moveout_kernel import (
    hyperbolic_arrival,
    interpolate_cubic,
    interpolate_cubic_ascending,
    mute_weight,
)

SUM_COUNT = 4
"""The number of sums that `scan` returns: stack power, self power, total power and fold."""

_MIN_ARRIVAL = np.float32(0.01)
"""Arrivals before this time, in samples, are muted. A negative trial sloth can make an arrival time
imaginary. Such a time is computed as 0.001 samples, so this limit mutes it."""

_MAX_FAST_STEP = 2.03
"""The largest step, in input samples, between the positions that `interpolate_cubic_ascending` may
be asked to read. Sixteen positions must fit in its window of 32 samples. The value is slightly over
two, so that rounding errors do not rule out a step of exactly two."""


@kernel
def scan(
    traces: Float32Array,
    delay: float,
    offset: Float32Array,
    starts: IntArray,
    live_times: Float32Array,
    stretch: float,
    taper: float,
    zero_offset: Float32Array,
    trial_sloths: Float32Array,
    fit_line: bool,
    gate_samples: int,
    sums: Float32Array,
) -> None:
    """NMO-correct gathers with each trial velocity, and compute the sums that semblance needs.

    All times are in samples of the input traces, counted from time zero.

    The loop works on `lanes.WIDTH` consecutive output times at a time, as one vector. `lanes.load`
    and `lanes.store` read and write such a vector at an index of the flattened array.

    Parameters
    ----------
    traces, delay
        The traces with shape (trace, time), and the time of their first sample.
    offset
        The offset of each trace in m. It increases within each gather.
    starts
        Gather g consists of the traces ``starts[g]:starts[g + 1]``.
    live_times
        The first and the last usable time of each trace, with shape (trace, 2).
    stretch, taper
        The largest factor between recorded and zero-offset time, and the length of the mute's
        taper.
    zero_offset
        The evenly spaced output times. Their number is a multiple of the vector width.
    trial_sloths
        The trial values of 1 / v_rms², in (samples/m)². They may be negative.
    fit_line
        If true, the amplitudes are fitted by a straight line in offset, for AB semblance.
        Otherwise they are fitted by a constant, for ordinary semblance.
    gate_samples
        The number of consecutive output times that are summed into one gate.
    sums
        The output, with shape (4, gather, trial, gate). For corrected samples r with mute weights
        w, and a constant fit, the planes are the stack power (Σ w r)², the self power Σ (w r)², the
        total power Σ w Σ w r², and the fold Σ w. With `fit_line`, the first two also include the
        power of the fitted slope.
    """
    size = len(zero_offset)
    mute = (np.float32(stretch), np.float32(1 / taper))
    sums_by_time = np.empty((SUM_COUNT, size), np.float32)
    output_step = (zero_offset[-1] - zero_offset[0]) / (size - 1)
    for gather in range(len(starts) - 1):
        first_row = starts[gather]
        end_row = starts[gather + 1]
        arrivals = np.empty((end_row - first_row) * lanes.WIDTH, np.float32)
        offset_scale = np.float32(1 / max(offset[end_row - 1], 1.0))
        # Between these times, every trace is live and has the four samples for interpolation.
        first_live = max(_MIN_ARRIVAL, delay + 1)
        last_live = delay + traces.shape[1] - 3
        for row in range(first_row, end_row):
            first_live = max(first_live, float(live_times[row, 0]))
            last_live = min(last_live, float(live_times[row, 1]))
        common_live_times = (first_live, last_live)
        padded_gather = _copy_with_spare_rows(traces[first_row:end_row])

        for trial, sloth in enumerate(trial_sloths):
            # A trace is certainly muted where (offset / t0)² exceeds this limit.
            mute_limit = (stretch**2 - 1 if sloth > 0 else 1.0) / max(abs(sloth), 1e-30)
            # The traces before `live_end` may be live. Those before `unmuted_end` have full weight.
            live_end = first_row
            unmuted_end = first_row
            for sample in range(0, size, lanes.WIDTH):
                t0 = lanes.load(zero_offset, sample)
                latest_t0 = zero_offset[sample + lanes.WIDTH - 1]
                while live_end < end_row and offset[live_end] ** 2 < mute_limit * latest_t0**2:
                    live_end += 1
                # The square roots are taken in a separate loop, so that the next one need not wait.
                for row in range(first_row, live_end):
                    # This is √(t0² + offset² sloth). The sloth is already in the product, so the
                    # last argument is 1.
                    arrival = hyperbolic_arrival(t0, offset[row] ** 2 * sloth, 1.0)[0]
                    lanes.store(arrivals, (row - first_row) * lanes.WIDTH, arrival)

                if fit_line:
                    rows = (first_row, live_end)
                    time_sums = _sum_for_line_fit(
                        traces, delay, live_times, mute, t0, arrivals, rows, offset, offset_scale
                    )
                else:
                    t0_range = (zero_offset[sample], latest_t0)
                    unmuted_limit = _find_unmuted_offset_squared(
                        sloth, t0_range, output_step, common_live_times, stretch, taper
                    )
                    while unmuted_end < live_end and offset[unmuted_end] ** 2 < unmuted_limit:
                        unmuted_end += 1
                    while unmuted_end > first_row and offset[unmuted_end - 1] ** 2 >= unmuted_limit:
                        unmuted_end -= 1
                    row_limits = (first_row, unmuted_end, live_end)
                    time_sums = _sum_for_constant_fit(
                        traces, delay, live_times, mute, t0, arrivals, row_limits, padded_gather
                    )
                for plane, vector in enumerate(time_sums):
                    lanes.store(sums_by_time, plane * size + sample, vector)
            _sum_over_gates(sums_by_time, gate_samples, sums, gather, trial)


@inline
def _copy_with_spare_rows(traces: Float32Array) -> Float32Array:
    """Return a copy of a gather with shape (trace, time), followed by one or more traces of zeros.

    `interpolate_cubic_ascending` reads up to `lanes.OVERREAD` samples beyond the position that it
    is asked for. The extra traces keep those reads inside the array.
    """
    trace_count, size = traces.shape
    padded = np.zeros((trace_count + 1 + lanes.OVERREAD // size, size), np.float32)
    source = traces.ravel()
    target = padded.ravel()
    for index in range(len(source)):
        target[index] = source[index]
    return padded


@inline
def _find_unmuted_offset_squared(
    sloth: float,
    t0_range: tuple[Any, Any],
    output_step: float,
    live_times: tuple[Any, Any],
    stretch: float,
    taper: float,
) -> float:
    """Return the squared offset in m² below which traces can be NMO-corrected without any mute.

    Such traces can take a faster path, with no weights and no checks. The result is -1 if there is
    no such offset. All times are in samples of the input traces.

    Parameters
    ----------
    sloth
        The trial value of 1 / v_rms² in (samples/m)², which may be negative.
    t0_range, output_step
        The first and the last zero-offset time to be corrected, and the interval between the times.
    live_times
        The first and the last recorded time at which all traces of the gather are live.
    stretch, taper
        The largest factor between recorded and zero-offset time, and the length of the mute's
        taper.
    """
    earliest_t0, latest_t0 = t0_range
    first_live, last_live = live_times
    # How far t² may fall below t0², and how far it may rise above t0², before a taper begins.
    max_decrease = min(
        earliest_t0**2 - (first_live + taper) ** 2, earliest_t0**2 * (1 - 1 / stretch**2)
    )
    max_increase = min(
        max(last_live - taper, 0.0) ** 2 - latest_t0**2,
        max(stretch * earliest_t0 - taper, 0.0) ** 2 - earliest_t0**2,
    )
    offset_squared = -1.0
    if min(max_increase, max_decrease) > 0:
        offset_squared = (max_increase if sloth > 0 else max_decrease) / max(abs(sloth), 1e-30)

    if sloth < 0:
        # Negative moveout reads the input at steps longer than the output step, and the fast
        # interpolation allows only short steps.
        step_limit = (1 - (output_step / _MAX_FAST_STEP) ** 2) * earliest_t0**2 / -sloth
        offset_squared = min(offset_squared, step_limit)
    return offset_squared if output_step < _MAX_FAST_STEP else -1.0


@inline
def _read_corrected_samples(
    traces: Float32Array,
    row: int,
    delay: float,
    live_times: Float32Array,
    t0: Any,
    arrival: Any,
    mute: tuple[Any, Any],
) -> tuple[Any, Any]:
    """Return the mute weights and the NMO-corrected amplitudes of one trace, as two vectors.

    Trace `row` is interpolated at the vector of recorded times `arrival`, which NMO moves to the
    zero-offset times `t0`. All times are in samples, and `delay` is the time of the first sample.
    `mute` holds the stretch limit and 1 / (taper length). The weight is zero beyond the stretch
    limit and outside the trace's `live_times`. The amplitudes are not multiplied by it.
    """
    stretch, taper_rate = mute
    # The early limit is moved back by one taper length, so that the weight is already 1 at t0 /
    # stretch. `_MIN_ARRIVAL`, just above zero, mutes arrivals whose t² was negative.
    first_live = lanes.maximum(
        t0 * (1 / stretch) - 1 / taper_rate, max(live_times[row, 0], _MIN_ARRIVAL)
    )
    last_live = lanes.minimum(t0 * stretch, live_times[row, 1])
    weight = mute_weight(arrival, first_live, last_live, taper_rate)
    return weight, interpolate_cubic(traces, row, arrival - delay)[0]


@inline
def _sum_for_constant_fit(
    traces: Float32Array,
    delay: float,
    live_times: Float32Array,
    mute: tuple[Any, Any],
    t0: Any,
    arrivals: Float32Array,
    row_limits: tuple[int, int, int],
    padded_gather: Float32Array,
) -> tuple[Any, Any, Any, Any]:
    """Return the sums over one gather that ordinary semblance needs, at a vector of times `t0`.

    For NMO-corrected samples r with mute weights w, the four vectors are the stack power (Σ w r)²,
    the self power Σ (w r)², the total power Σ w Σ w r², and the fold Σ w.

    A vector holds `lanes.WIDTH` consecutive times. `lanes.load` reads one from an array, and
    `lanes.broadcast(0.0)` is a vector of zeros.

    Parameters
    ----------
    traces, delay, live_times
        All traces with shape (trace, time), their first time, and each one's usable times, in
        samples.
    mute
        The stretch limit, and 1 / (taper length in samples).
    t0, arrivals
        The zero-offset times, and one vector of recorded times for each trace of the gather.
    row_limits
        The gather's first row in `traces`, the end of the rows that no mute touches, and the end of
        the rows that are at least partly live.
    padded_gather
        A copy of the gather's traces, followed by spare rows of zeros.
    """
    first_row, unmuted_end, live_end = row_limits
    stack = lanes.broadcast(0.0)
    energy = lanes.broadcast(0.0)
    # Most traces are not touched by any mute, and need no weights.
    for row in range(first_row, unmuted_end):
        arrival = lanes.load(arrivals, (row - first_row) * lanes.WIDTH)
        value = interpolate_cubic_ascending(padded_gather, row - first_row, arrival - delay)
        stack += value
        energy += value * value
    # Every weight so far is 1, so the fold is the number of traces, and Σ (w r)² equals Σ w r².
    fold = lanes.broadcast(0.0) + (unmuted_end - first_row)
    self_power = energy

    for row in range(unmuted_end, live_end):
        arrival = lanes.load(arrivals, (row - first_row) * lanes.WIDTH)
        weight, value = _read_corrected_samples(traces, row, delay, live_times, t0, arrival, mute)
        weighted = weight * value
        fold += weight
        stack += weighted
        energy += weighted * value
        self_power += weighted * weighted
    return stack * stack, self_power, fold * energy, fold


@inline
def _sum_for_line_fit(
    traces: Float32Array,
    delay: float,
    live_times: Float32Array,
    mute: tuple[Any, Any],
    t0: Any,
    arrivals: Float32Array,
    rows: tuple[int, int],
    offset: Float32Array,
    offset_scale: np.float32,
) -> tuple[Any, Any, Any, Any]:
    """Return the sums over one gather that AB semblance needs, at a vector of times `t0`.

    The NMO-corrected samples r are fitted by a straight line in offset x, with the mute weights w.
    The four vectors are: Σ w times the power of the fitted line; the part of this power that comes
    from each trace's product with itself; the total power Σ w Σ w r²; and the fold Σ w.

    A vector holds `lanes.WIDTH` consecutive times. `lanes.load` reads one from an array, and
    `lanes.broadcast(0.0)` is a vector of zeros.

    Parameters
    ----------
    traces, delay, live_times
        All traces with shape (trace, time), their first time, and each one's usable times, in
        samples.
    mute
        The stretch limit, and 1 / (taper length in samples).
    t0, arrivals
        The zero-offset times, and one vector of recorded times for each trace of the gather.
    rows
        The gather's first row in `traces`, and the end of its rows that are at least partly live.
    offset, offset_scale
        The offset of each trace in m, and the factor that scales the gather's largest offset to 1.
    """
    first_row, live_end = rows
    zeros = lanes.broadcast(0.0)
    fold = zeros  # Σ w
    stack = zeros  # Σ w r
    energy = zeros  # Σ w r²
    sum_x = zeros  # Σ w x
    sum_xx = zeros  # Σ w x²
    stack_x = zeros  # Σ w r x
    self_power = zeros  # Σ (w r)²
    self_power_x = zeros  # Σ (w r)² x
    self_power_xx = zeros  # Σ (w r)² x²
    for row in range(first_row, live_end):
        arrival = lanes.load(arrivals, (row - first_row) * lanes.WIDTH)
        x = offset[row] * offset_scale
        weight, value = _read_corrected_samples(traces, row, delay, live_times, t0, arrival, mute)
        weighted = weight * value
        weighted_x = weight * x
        fold += weight
        stack += weighted
        energy += weighted * value
        sum_x += weighted_x
        sum_xx += weighted_x * x
        stack_x += weighted * x
        self_power += weighted * weighted
        self_power_x += weighted * weighted * x
        self_power_xx += weighted * weighted * x * x

    # With offsets measured from their mean, the constant and the slope are independent, and their
    # powers add. The small number keeps the slope finite where only one trace is live.
    mean_x = sum_x / lanes.maximum(fold, 1e-6)
    inverse_variance_x = fold / (lanes.maximum(sum_xx - sum_x * mean_x, 0.0) + 1e-4)
    slope_stack = stack_x - stack * mean_x
    fitted_power = stack * stack + slope_stack * slope_stack * inverse_variance_x
    # This is Σ (w r)² (x - mean x)², multiplied out.
    slope_self_power = self_power_xx - (self_power_x * 2.0 - self_power * mean_x) * mean_x
    self_power += slope_self_power * inverse_variance_x
    return fitted_power, self_power, fold * energy, fold


@inline
def _sum_over_gates(
    sums_by_time: Float32Array, gate_samples: int, sums: Float32Array, gather: int, trial: int
) -> None:
    """Add up the four semblance sums over time gates of `gate_samples` consecutive samples.

    `sums_by_time` has shape (4, zero-offset time), for one gather and one trial velocity. The
    result is written to ``sums[:, gather, trial, :]``, whose last axis is the gate.
    """
    size = sums_by_time.shape[1]
    for gate in range(sums.shape[3]):
        stack_power = np.float32(0)
        self_power = np.float32(0)
        total_power = np.float32(0)
        fold = np.float32(0)
        for sample in range(gate * gate_samples, min(gate * gate_samples + gate_samples, size)):
            stack_power += sums_by_time[0, sample]
            self_power += sums_by_time[1, sample]
            total_power += sums_by_time[2, sample]
            fold += sums_by_time[3, sample]
        for plane, value in enumerate((stack_power, self_power, total_power, fold)):
            sums[plane, gather, trial, gate] = value
