"""A compiled loop that stacks a gather along many hyperbolae, on an axis of squared time.

The hyperbola t² = t0² + h is a constant shift by h on the axis of squared time (Yilmaz, 1989,
"Velocity-stack processing"). So the traces are resampled to this axis once. Each trial hyperbola
then reads consecutive samples, which is about three times as fast as an interpolation for each
sample. The stacks are resampled to time at the end.

Even steps of squared time are ever smaller steps of time. The record is therefore cut into octaves
of time, and each octave has a step that equals one input sample at its top.

Times are in samples, as in `radon_kernel`. The processor handles `WIDTH` samples as one vector.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsva.array_types import Float32Array
from dsva.coherence.radon_kernel import (
    FIRST_LIVE_ROW,
    LAST_LIVE_ROW,
    MOVEOUT_ROW,
    TABLE_ROWS,
    TAPER_SAMPLES,
    RadonGeometry,
    fill_trace_table,
)
from dsva.jit import lanes
from dsva.jit.lanes import WIDTH, load, store
from dsva.jit.options import inline, kernel
from dsva.processing.moveout_kernel import interpolate_cubic, mute_weight

_TILE = 4 * WIDTH
"""The number of samples that are stacked together. Their sums fill half of the processor's
registers, and more samples would not fit."""

_MIN_OCTAVE_TOP = 4.0
"""The step of squared time suits at least this time, in samples. The step would otherwise vanish at
time zero. Earlier samples are coarsely sampled, but the stretch mute removes most of them."""

_PHASES = 4
"""Each trace is kept in this many copies, which are shifted by fractions of a step. A hyperbola
reads the nearest copy, so its time is wrong by at most an eighth of a sample."""

_MAX_GAIN_PER_TRACE = 1.5
"""The squared stack of n traces is at most n times the sum of their squares. The result is held to
this larger multiple, because the sum of squares is smoothed, which lowers its peaks."""

_SINC_TAPS = 8
"""The length of the sinc filter that shifts the traces and resamples the stacks. A cubic would take
several per cent from the highest frequencies each time."""

_MARGIN = _SINC_TAPS // 2 - 1
"""The number of samples that the sinc filter reads before the position that it interpolates."""


def _tabulate_sinc(fraction_count: int) -> Float32Array:
    """Return the weights of a tapered (Lanczos) sinc filter that interpolates between samples.

    The sample interval is divided into `fraction_count` steps. Each row holds the weights of the
    surrounding samples for one position, from 0 to 1 sample inclusive.
    """
    distance = np.arange(_SINC_TAPS) - _MARGIN - np.linspace(0, 1, fraction_count + 1)[:, None]
    weights = np.sinc(distance) * np.sinc(2 * distance / _SINC_TAPS)
    return (weights / weights.sum(axis=1, keepdims=True)).astype("f4")


_SINC_FRACTIONS = 256
"""The number of fractions of a sample for which the sinc filter is tabulated."""

_SINC = _tabulate_sinc(_SINC_FRACTIONS)
"""The weights that interpolate a trace between two of its samples. There is one row for each
position between the two samples, and one column for each of the surrounding samples."""


@kernel
def stack(traces: Float32Array, geometry: RadonGeometry, sums: Float32Array) -> None:
    """Stack a gather with shape (trace, time) along every trial hyperbola of its `geometry`.

    `sums` has shape (2, trial, zero-offset time). Its first plane receives the sum of the weighted
    live samples, and its second plane the sum of their squares. The squares vary twice as fast as
    the traces, so their sum is exact only as an average over a few samples.
    """
    time, offset, _, _, trial_sloths, _ = geometry
    tables = np.empty((len(trial_sloths), TABLE_ROWS, len(offset)), np.float32)
    for trial in range(len(tables)):
        fill_trace_table(geometry, trial, tables[trial])
    begin = 0
    while begin < len(time):
        end = min(begin + lanes.padded_length(max(int(time[begin]), 1)), len(time))
        _stack_octave(traces, geometry, tables, begin, end, sums)
        begin = end


@inline
def _stack_octave(
    traces: Float32Array,
    geometry: RadonGeometry,
    tables: Float32Array,
    begin: int,
    end: int,
    sums: Float32Array,
) -> None:
    """Fill the `sums` that `stack` describes, for the zero-offset samples from `begin` to `end`.

    `tables` holds the result of `fill_trace_table` for each trial.
    """
    time, offset, _, trace_weight, trial_sloths, stretch = geometry
    top = max(time[begin], np.float32(0))
    bottom = max(time[end - 1], np.float32(0))
    step = np.float32(2 * max(top, _MIN_OCTAVE_TOP))
    stack_length = (int((bottom * bottom - top * top) / step) + _SINC_TAPS + _TILE) // _TILE * _TILE
    last_time = min(time[-1], stretch * (bottom + 3))
    max_shift = max(int((last_time * last_time - top * top) / step), 0) + _MARGIN + 1
    length = lanes.padded_length(max(max_shift, stack_length) + _TILE + 1)

    # Sample k of a stack, and of the unshifted copy of a trace, has the time `axis[k + _MARGIN]`.
    axis = np.empty(length + WIDTH, np.float32)
    for k in range(len(axis)):
        axis[k] = np.sqrt(max(top * top + np.float32(k - 2 * _MARGIN) * step, np.float32(0)))
    max_sloth = np.float32(0)
    for trial_sloth in trial_sloths:
        max_sloth = max(max_sloth, trial_sloth)
    resampled = np.empty(len(axis), np.float32)
    copies = np.empty((len(offset) * _PHASES, length), np.float32)
    for row in range(len(offset)):
        trace_shift = int(min(offset[row] * offset[row] * max_sloth / step, max_shift))
        needed = min(lanes.padded_length(stack_length + trace_shift + 2), length)
        for k in range(0, needed + WIDTH, WIDTH):
            amplitude = interpolate_cubic(traces, row, load(axis, k) - time[0])[0]
            store(resampled, k, amplitude * trace_weight[row])
        for phase in range(_PHASES):
            fraction = phase * _SINC_FRACTIONS // _PHASES
            for k in range(0, needed, WIDTH):
                shifted = lanes.broadcast(0.0)
                for tap in range(_SINC_TAPS):
                    shifted += load(resampled, k + tap) * _SINC[fraction, tap]
                store(copies, (row * _PHASES + phase) * length + k, shifted)

    resampling = _plan_resampling(time, begin, end, top, step)

    starts = np.empty(len(offset), np.int32)
    last_tiles = np.empty(len(offset), np.int32)
    stacks = np.empty((2, stack_length), np.float32)
    phases_per_moveout = np.float32(_PHASES / step)
    for trial in range(len(tables)):
        table = tables[trial]
        for row in range(len(offset)):
            phases = max(table[MOVEOUT_ROW, row] * phases_per_moveout, np.float32(0))
            phase_count = np.int32(min(phases + np.float32(0.5), np.float32(_PHASES * length)))
            shift = phase_count // _PHASES
            starts[row] = (row * _PHASES + phase_count % _PHASES) * length + shift
            last_tiles[row] = max_shift - shift
        for first in range(0, stack_length, _TILE):
            _stack_tile(copies, axis, table, starts, last_tiles, first, stacks)
        for sample in range(begin, end, WIDTH):
            amplitude, power = _resample(stacks, resampling, (sample - begin) // WIDTH)
            # The sinc rings beside a mute, where there are no traces that could have stacked.
            limit = lanes.sqrt_and_inverse(power * (_MAX_GAIN_PER_TRACE * len(offset)) + 1e-30)[0]
            amplitude = lanes.minimum(lanes.maximum(amplitude, 0.0 - limit), limit)
            store(sums, trial * len(time) + sample, amplitude)
            store(sums, sums.size // 2 + trial * len(time) + sample, power)


@inline
def _plan_resampling(
    time: Float32Array, begin: int, end: int, top: np.float32, step: np.float32
) -> Float32Array:
    """Work out how the zero-offset samples from `begin` to `end` are read from a stack.

    The stack has the time `top` at its sample `_MARGIN`, and this `step` of squared time. The
    result has shape (vector of times, 1 + `_SINC_TAPS`, `WIDTH`). For each time, it holds the
    fractional index in the stack, and then the weights of the sinc filter.
    """
    plan = np.empty(((end - begin) // WIDTH, 1 + _SINC_TAPS, WIDTH), np.float32)
    for vector in range(len(plan)):
        for lane in range(WIDTH):
            t0 = max(time[begin + vector * WIDTH + lane], 0)
            subdivisions = int(((t0 - top) * (t0 + top) / step + _MARGIN) * _SINC_FRACTIONS + 0.5)
            plan[vector, 0, lane] = subdivisions / _SINC_FRACTIONS
            for tap in range(_SINC_TAPS):
                plan[vector, 1 + tap, lane] = _SINC[subdivisions % _SINC_FRACTIONS, tap]
    return plan


@inline
def _resample(stacks: Float32Array, plan: Float32Array, vector: int) -> tuple[Any, Any]:
    """Interpolate both rows of `stacks` at one `vector` of the times in a `_plan_resampling`.

    The first row holds amplitudes. The second holds powers, and is read with a cubic B-spline. The
    spline smooths, and all its weights are positive, so a power is never negative.
    """
    start = vector * (1 + _SINC_TAPS) * WIDTH
    position = load(plan, start)
    amplitude = lanes.broadcast(0.0)
    for first_tap in range(0, _SINC_TAPS, 4):
        _, y0, y1, y2, y3 = lanes.interpolation_taps(stacks, first_tap + 1 - _MARGIN, position)
        weights = start + (1 + first_tap) * WIDTH
        amplitude += y0 * load(plan, weights) + y1 * load(plan, weights + WIDTH)
        amplitude += y2 * load(plan, weights + 2 * WIDTH) + y3 * load(plan, weights + 3 * WIDTH)

    f, y0, y1, y2, y3 = lanes.interpolation_taps(stacks, stacks.shape[1], position)
    g = 1.0 - f
    power = (y0 * g * g * g + y3 * f * f * f) * (1 / 6)
    power += y1 * (2 / 3 - f * f * (1.0 - f * 0.5)) + y2 * (2 / 3 - g * g * (1.0 - g * 0.5))
    return amplitude, power


@inline
def _stack_tile(
    copies: Float32Array,
    axis: Float32Array,
    table: Float32Array,
    starts: NDArray[np.int32],
    last_tiles: NDArray[np.int32],
    first: int,
    stacks: Float32Array,
) -> None:
    """Mute and stack four vectors of the shifted traces, from the sample `first` of a stack on.

    `starts` holds the flat index in `copies` at which each shifted trace begins. A trace is left
    out if `first` exceeds its entry in `last_tiles`, as its record has then ended. `axis` holds
    the zero-offset times of the samples, and `table` the live times of the traces. The two rows
    of `stacks` receive the sum of the amplitudes, and the sum of their squares.
    """
    earliest = axis[first + _MARGIN]
    latest = axis[first + _MARGIN + _TILE - 1]
    sum_0 = sum_1 = sum_2 = sum_3 = lanes.broadcast(0.0)
    squares_0 = squares_1 = squares_2 = squares_3 = lanes.broadcast(0.0)
    for row in range(len(starts)):
        first_live = table[FIRST_LIVE_ROW, row]
        last_live = table[LAST_LIVE_ROW, row]
        if first_live >= latest or last_live <= earliest or first > last_tiles[row]:
            continue
        start = starts[row] + first
        value_0 = load(copies, start)
        value_1 = load(copies, start + WIDTH)
        value_2 = load(copies, start + 2 * WIDTH)
        value_3 = load(copies, start + 3 * WIDTH)
        if first_live > earliest - TAPER_SAMPLES or last_live < latest + TAPER_SAMPLES:
            mute = (first_live, last_live, np.float32(1) / TAPER_SAMPLES)
            value_0 = value_0 * _mute(axis, first, mute)
            value_1 = value_1 * _mute(axis, first + WIDTH, mute)
            value_2 = value_2 * _mute(axis, first + 2 * WIDTH, mute)
            value_3 = value_3 * _mute(axis, first + 3 * WIDTH, mute)
        sum_0 += value_0
        sum_1 += value_1
        sum_2 += value_2
        sum_3 += value_3
        squares_0 += value_0 * value_0
        squares_1 += value_1 * value_1
        squares_2 += value_2 * value_2
        squares_3 += value_3 * value_3

    store(stacks, first, sum_0)
    store(stacks, first + WIDTH, sum_1)
    store(stacks, first + 2 * WIDTH, sum_2)
    store(stacks, first + 3 * WIDTH, sum_3)
    first += stacks.shape[1]
    store(stacks, first, squares_0)
    store(stacks, first + WIDTH, squares_1)
    store(stacks, first + 2 * WIDTH, squares_2)
    store(stacks, first + 3 * WIDTH, squares_3)


@inline
def _mute(axis: Float32Array, sample: int, mute: Any) -> Any:
    """Return the mute weights of one vector of a stack, which starts at this `sample`.

    `mute` holds the first and the last live time, and the rise of the weight per input sample.
    """
    return mute_weight(load(axis, sample + _MARGIN), mute[0], mute[1], mute[2])
