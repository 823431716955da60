"""Differential semblance for hyperbolic moveout, in the compiled loop that most runs depend on.

The objective J is the one that `differential_plain` derives. This kernel handles hyperbolic
moveout, and `differential_kernel` handles anisotropy.

Three things make this kernel fast. It unpacks the 16-bit traces one gather at a time, within the
processor's cache. Its inner loops run over the traces of a gather, so their sums stay in the
processor's registers. And it skips the mute for the near traces that no mute touches.

Times are in input samples, and sloth (1 / v_rms²) is in (samples/m)². The processor handles `WIDTH`
neighbouring output times at once, as one vector. For one trace, m is the mute weight, r is the
NMO-corrected amplitude, d is 2 dr/d(sloth), and u is the squared offset as a fraction of the
largest squared offset in the gather.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsva.array_types import BoolArray, Float32Array, IntArray
from dsva.jit import lanes
from dsva.jit.lanes import WIDTH, load, store
from dsva.jit.options import inline, kernel
from dsva.processing.moveout_kernel import catmull_rom, hyperbolic_arrival, mute_weight

TREND_DAMPING = 1.01
"""A factor on Σ m u² in the fit of the AVO trend. The extra 1% keeps the fitted line level where
the live offsets are nearly equal. A larger factor would also flatten real trends."""

_OFFSET_SQUARED = 0
"""The row of a trace table that holds each trace's squared offset, in m²."""
_U = 1
"""The row of a trace table that holds each trace's squared offset, relative to the largest."""
_FIRST_LIVE = 2
"""The row of a trace table that holds the first unmuted zero-offset time of each trace."""
_LAST_LIVE = 3
"""The row of a trace table that holds the last unmuted zero-offset time of each trace."""
_FIRST_UNMUTED = 4
"""The row of a trace table that holds the time from which a trace and all nearer traces have a mute
weight of one."""
_LAST_UNMUTED = 5
"""The row of a trace table that holds the time until which a trace and all nearer traces have a
mute weight of one."""
_SUM_U = 6
"""The row of a trace table that holds the sum of u over a trace and all nearer traces."""
_SUM_UU = 7
"""The row of a trace table that holds the sum of u² over a trace and all nearer traces."""
_TABLE_ROWS = 8
"""The number of rows in a trace table, which has one column for each trace of a gather."""

_READ_STRIDE = 3 * WIDTH
"""The work space holds three vectors for each trace: the whole part and the fractional part of the
positions at which the trace is read, and 2 dt/d(sloth), where t is the arrival time."""


@kernel
def misfit(
    samples: NDArray[np.int16],
    scale: Float32Array,
    delay: float,
    offset: Float32Array,
    starts: IntArray,
    window: Float32Array,
    taper: float,
    zero_offset: Float32Array,
    sloth: Float32Array,
    pairs: int,
    avo_fraction: Float32Array,
    results: Float32Array,
) -> None:
    """Compute the differential semblance J of every gather and output time, and its gradient.

    Parameters
    ----------
    samples, scale
        The traces with shape (trace, sample) as 16-bit integers, and the factor that
        turns the samples of each trace into amplitudes.
    delay, offset, starts, window, taper, zero_offset, sloth
        The time of the first sample, the offsets, the gathers, the mute, the output times and the
        moveout, as `NmoOperator.hyperbolic_arguments` returns them.
    pairs
        Each trace is compared with this many of the traces that follow it in offset.
    avo_fraction
        The fraction of the amplitude trend with offset that is not counted as misfit, with shape
        (gather, output time). It may be empty, and it is used only if all pairs are compared.
    results
        An array with shape (3, gather, output time). It receives dJ/d(sloth), then J, and then the
        value that J would have without any allowance for AVO.
    """
    traces, table, work = allocate_work_space(starts, samples.shape[1])
    time_count = len(zero_offset)
    no_avo = np.zeros(time_count, np.float32)
    every_vector = np.ones(time_count // WIDTH, np.bool_)
    gather_results = np.empty((3, time_count), np.float32)

    for gather in range(len(starts) - 1):
        first_trace = starts[gather]
        end_trace = starts[gather + 1]
        rows = slice(first_trace, end_trace)
        load_gather(samples[rows], scale[rows], offset[rows], window[rows], taper, traces, table)
        compare_gather(
            traces[: end_trace - first_trace],
            samples[end_trace:],
            np.float32(delay),
            table,
            np.float32(1 / taper),
            zero_offset,
            sloth[gather],
            pairs,
            avo_fraction[gather] if avo_fraction.size else no_avo,
            every_vector,
            work,
            gather_results,
        )
        for part in range(3):
            for index in range(0, time_count, WIDTH):
                values = load(gather_results, part * time_count + index)
                store(results, part * sloth.size + gather * time_count + index, values)


@inline
def allocate_work_space(
    starts: IntArray, sample_count: int
) -> tuple[Float32Array, Float32Array, Float32Array]:
    """Return the traces, the table and the work space of `compare_gather`, for the largest fold."""
    max_fold = 0
    for gather in range(len(starts) - 1):
        max_fold = max(max_fold, starts[gather + 1] - starts[gather])
    traces = np.empty((max_fold, sample_count), np.float32)
    table = np.empty((_TABLE_ROWS, max_fold), np.float32)
    work = np.empty(max_fold * _READ_STRIDE + WIDTH, np.float32)
    # Skip to an aligned address, so that no vector straddles two cache lines.
    return traces, table, work[-(work.ctypes.data // 4) % WIDTH :]


@kernel
def load_gather(
    samples: NDArray[np.int16],
    scale: Float32Array,
    offset: Float32Array,
    window: Float32Array,
    taper: float,
    traces: Float32Array,
    table: Float32Array,
) -> None:
    """Unpack one gather into `traces`, and fill the `table` that describes its offsets and mute.

    `window` holds the first and the last live time of each trace, and the mute has a ramp of length
    `taper` at each end. Constants such as `_SUM_U` name the rows of the table.
    """
    first_unmuted = -np.inf
    last_unmuted = np.inf
    sum_u = 0.0
    sum_uu = 0.0
    for row in range(len(offset)):
        trace_samples = samples[row]
        trace_scale = scale[row]
        amplitudes = traces[row]
        for sample in range(len(amplitudes)):
            amplitudes[sample] = np.float32(trace_samples[sample]) * trace_scale

        u = offset[row] ** 2 / max(offset[-1] ** 2, np.float32(1))
        first_unmuted = max(first_unmuted, window[row, 0] + taper)
        last_unmuted = min(last_unmuted, window[row, 1] - taper)
        sum_u += u
        sum_uu += u * u
        table[_OFFSET_SQUARED, row] = offset[row] ** 2
        table[_U, row] = u
        table[_FIRST_LIVE, row] = window[row, 0]
        table[_LAST_LIVE, row] = window[row, 1]
        table[_FIRST_UNMUTED, row] = first_unmuted
        table[_LAST_UNMUTED, row] = last_unmuted
        table[_SUM_U, row] = sum_u
        table[_SUM_UU, row] = sum_uu


@kernel
def compare_gather(
    traces: Float32Array,
    later_samples: NDArray[np.int16],
    delay: np.float32,
    table: Float32Array,
    ramp_rate: np.float32,
    zero_offset: Float32Array,
    sloth: Float32Array,
    pairs: int,
    avo_fraction: Float32Array,
    is_needed: BoolArray,
    work: Float32Array,
    results: Float32Array,
) -> None:
    """Correct one gather for NMO, and fill the first two or all three `results` of `misfit`.

    `table` comes from `load_gather`, and `ramp_rate` is the rise of the mute weight per
    sample. `sloth` and `avo_fraction` have one value for each output time. `later_samples` holds
    the following gathers, which the processor is told to start loading. Only the vectors of times
    for which `is_needed` is true are filled.
    """
    fold, sample_count = traces.shape
    time_count = len(zero_offset)
    max_offset_squared = np.float32(0)
    for row in range(fold):
        max_offset_squared = max(max_offset_squared, table[_OFFSET_SQUARED, row])
    # The next gather is loaded from memory in equal pieces, one for each vector of times.
    piece_size = traces.size * WIDTH // time_count + 1
    samples_per_line = lanes.CACHE_LINE_BYTES // later_samples.itemsize

    unmuted_count = 0
    for index in range(0, time_count, WIDTH):
        if not is_needed[index // WIDTH]:
            continue
        t0 = load(zero_offset, index)
        gather_sloth = load(sloth, index)
        earliest = zero_offset[index]
        latest = zero_offset[index + WIDTH - 1]

        # 1. Count the near traces that no mute touches, and leave out the muted far traces.
        while unmuted_count < fold and table[_FIRST_UNMUTED, unmuted_count] <= earliest:
            unmuted_count += 1
        while unmuted_count and table[_LAST_UNMUTED, unmuted_count - 1] < latest:
            unmuted_count -= 1
        live_count = fold
        while live_count > unmuted_count and (
            (table[_FIRST_LIVE, live_count - 1] >= latest)
            | (table[_LAST_LIVE, live_count - 1] <= earliest)
        ):
            live_count -= 1

        # 2. Find where each trace is read. The slow square roots are in a separate loop, so that
        # the loops of step 3 need not wait for them.
        t0_squared = t0 * t0
        far_squared = t0_squared + max_offset_squared * gather_sloth
        if _is_inside(t0_squared, delay, sample_count) and _is_inside(
            far_squared, delay, sample_count
        ):
            for row in range(live_count):
                offset_squared = table[_OFFSET_SQUARED, row]
                arrival, inverse = lanes.sqrt_and_inverse(
                    t0_squared + offset_squared * gather_sloth
                )
                _store_read(work, row, arrival - delay, offset_squared * inverse)
        else:
            for row in range(live_count):
                offset_squared = table[_OFFSET_SQUARED, row]
                arrival, inverse = hyperbolic_arrival(t0, offset_squared, gather_sloth)
                position = arrival - delay
                # Cubic interpolation needs one sample before the position and two after it.
                clipped = lanes.minimum(lanes.maximum(position, 1.0), sample_count - 3)
                time_by_sloth = lanes.where_equal(position, clipped, offset_squared * inverse)
                _store_read(work, row, clipped, time_by_sloth)
        piece_start = index // WIDTH * piece_size
        for sample in range(piece_start, piece_start + piece_size, samples_per_line):
            lanes.prefetch(later_samples, sample)

        # 3. Read the traces, and compare them.
        counts = (unmuted_count, live_count)
        if pairs == 1:
            by_sloth, value = _sum_adjacent_pairs(traces, table, work, counts, t0, ramp_rate)
            without_avo = value
        elif pairs < fold - 1:
            by_sloth, value = _sum_near_pairs(traces, table, work, live_count, t0, ramp_rate, pairs)
            without_avo = value
        else:
            by_sloth, value, without_avo = _sum_all_pairs(
                traces, table, work, counts, t0, ramp_rate, load(avo_fraction, index)
            )
        store(results, index, by_sloth)
        store(results, time_count + index, value)
        if len(results) > 2:
            store(results, 2 * time_count + index, without_avo)


@inline
def _is_inside(time_squared: Any, delay: np.float32, sample_count: int) -> bool:
    """Return whether a trace has enough samples on both sides of every time in a vector.

    `time_squared` holds the squared times, and `delay` is the time of the trace's first sample. The
    result is false if any time is NaN.
    """
    earliest = max(float(delay) + 2, 1.0)
    latest = max(float(delay) + sample_count - 4, 0.0)
    excess = lanes.maximum(earliest * earliest - time_squared, time_squared - latest * latest)
    # `minimum` turns NaN into 1.
    return not lanes.any_positive(lanes.minimum(excess, 1.0))


@inline
def _store_read(work: Float32Array, row: int, position: Any, time_by_sloth: Any) -> None:
    """Store the positions at which a trace is read, and 2 dt/d(sloth), in the `work` space."""
    start = row * _READ_STRIDE
    store(work, start + WIDTH, lanes.store_floor(work, start, position))
    store(work, start + 2 * WIDTH, time_by_sloth)


@inline
def _read(traces: Float32Array, work: Float32Array, row: int) -> tuple[Any, Any]:
    """Interpolate a trace at the positions in the `work` space, and return the vectors r and d.

    r is the NMO-corrected amplitude, and d is twice its derivative by sloth.
    """
    start = row * _READ_STRIDE
    y0, y1, y2, y3 = lanes.stored_taps(traces, row * traces.shape[1], work, start)
    amplitude, slope = catmull_rom(load(work, start + WIDTH), y0, y1, y2, y3)
    return amplitude, slope * load(work, start + 2 * WIDTH)


@inline
def _sum_adjacent_pairs(
    traces: Float32Array,
    table: Float32Array,
    work: Float32Array,
    counts: tuple[int, int],
    t0: Any,
    ramp_rate: np.float32,
) -> tuple[Any, Any]:
    """Return dJ/d(sloth) and J = Σ m m' (r - r')² / 2, where a prime marks the previous trace.

    `counts` holds the numbers of the nearest traces that are unmuted and that are live, at the
    vector of zero-offset times `t0`.
    """
    unmuted_count, live_count = counts
    value = by_sloth = previous_m = previous_r = previous_d = lanes.broadcast(0.0)
    if unmuted_count:
        previous_m = lanes.broadcast(1.0)
        previous_r, previous_d = _read(traces, work, 0)
    for row in range(1, unmuted_count):
        r, d = _read(traces, work, row)
        difference = r - previous_r
        value += difference * difference
        by_sloth += difference * (d - previous_d)
        previous_r = r
        previous_d = d
    for row in range(unmuted_count, live_count):
        r, d = _read(traces, work, row)
        m = mute_weight(t0, table[_FIRST_LIVE, row], table[_LAST_LIVE, row], ramp_rate)
        weighted_difference = m * previous_m * (r - previous_r)
        value += weighted_difference * (r - previous_r)
        by_sloth += weighted_difference * (d - previous_d)
        previous_m = m
        previous_r = r
        previous_d = d
    return by_sloth * 0.5, value * 0.5


@inline
def _sum_near_pairs(
    traces: Float32Array,
    table: Float32Array,
    work: Float32Array,
    live_count: int,
    t0: Any,
    ramp_rate: np.float32,
    pairs: int,
) -> tuple[Any, Any]:
    """Return dJ/d(sloth) and J = Σ m m' (r - r')² / (2 L), over each trace and the L before it.

    L is `pairs`, and a prime marks one of the earlier traces. Running sums over these traces make
    the cost independent of L. Only the first `live_count` traces are live at the times `t0`.
    """
    value = by_sloth = sum_m = sum_r = sum_d = sum_rr = sum_rd = lanes.broadcast(0.0)
    for row in range(live_count):
        r, d = _read(traces, work, row)
        m = mute_weight(t0, table[_FIRST_LIVE, row], table[_LAST_LIVE, row], ramp_rate)
        # These are Σ m' (r - r')² and Σ m' (r - r') (d - d'), multiplied out.
        difference_sum = sum_m * r - sum_r
        value += m * (r * (difference_sum - sum_r) + sum_rr)
        by_sloth += m * (d * difference_sum - r * sum_d + sum_rd)

        # The trace joins the sums. Its work space is now free, and keeps it until it must leave.
        sum_m += m
        sum_r += m * r
        sum_d += m * d
        sum_rr += m * r * r
        sum_rd += m * r * d
        store(work, row * _READ_STRIDE, m)
        store(work, row * _READ_STRIDE + WIDTH, r)
        store(work, row * _READ_STRIDE + 2 * WIDTH, d)
        if row >= pairs:
            oldest = (row - pairs) * _READ_STRIDE
            m = load(work, oldest)
            r = load(work, oldest + WIDTH)
            d = load(work, oldest + 2 * WIDTH)
            sum_m -= m
            sum_r -= m * r
            sum_d -= m * d
            sum_rr -= m * r * r
            sum_rd -= m * r * d
    return by_sloth * (0.5 / pairs), value * (0.5 / pairs)


@inline
def _sum_all_pairs(
    traces: Float32Array,
    table: Float32Array,
    work: Float32Array,
    counts: tuple[int, int],
    t0: Any,
    ramp_rate: np.float32,
    avo_fraction: Any,
) -> tuple[Any, Any, Any]:
    """Return dJ/d(sloth), J = Σ m r (r - fitted r), and the variance about the stack alone.

    The fitted r is the stack plus `avo_fraction` times the least-squares trend of r with u.
    `counts` holds the numbers of the nearest traces that are unmuted and that are live, at the
    vector of zero-offset times `t0`. Each sum is over the traces, and is weighted by m.
    """
    unmuted_count, live_count = counts
    sum_r = sum_d = sum_rr = sum_rd = sum_ur = sum_ud = sum_u = sum_uu = lanes.broadcast(0.0)
    for row in range(unmuted_count):
        r, d = _read(traces, work, row)
        u = table[_U, row]
        sum_r += r
        sum_d += d
        sum_rr += r * r
        sum_rd += r * d
        sum_ur += r * u
        sum_ud += d * u
    live_fold = lanes.broadcast(unmuted_count)
    if unmuted_count:
        sum_u = lanes.broadcast(table[_SUM_U, unmuted_count - 1])
        sum_uu = lanes.broadcast(table[_SUM_UU, unmuted_count - 1])
    for row in range(unmuted_count, live_count):
        r, d = _read(traces, work, row)
        m = mute_weight(t0, table[_FIRST_LIVE, row], table[_LAST_LIVE, row], ramp_rate)
        u = table[_U, row]
        mr = m * r
        md = m * d
        live_fold += m
        sum_r += mr
        sum_d += md
        sum_rr += mr * r
        sum_rd += mr * d
        sum_ur += mr * u
        sum_ud += md * u
        sum_u += m * u
        sum_uu += m * (u * u)

    inverse_fold = 1.0 / lanes.maximum(live_fold, 1e-6)
    stack = sum_r * inverse_fold
    mean_u = sum_u * inverse_fold
    # The 1e-12 prevents a division by zero.
    variance_of_u = sum_uu * TREND_DAMPING - mean_u * sum_u + 1e-12
    covariance = sum_ur - mean_u * sum_r
    slope = covariance * avo_fraction / variance_of_u
    about_stack = sum_rr - stack * sum_r
    by_sloth = sum_rd - stack * sum_d - slope * (sum_ud - mean_u * sum_d)
    return by_sloth, about_stack - slope * covariance, about_stack
