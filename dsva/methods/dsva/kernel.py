"""The differential semblance objective and its gradient, in one pass over the traces.

With r the corrected traces of a gather and m their mute weights, at each output time

    J = sum over i < j <= i + L of m_i m_j (r_i - r_j)² / D

D is 2 L, which at L = 1 gives the objective of Verm and Symes. Where L spans the gather, D is the
live fold and J the variance about the stack. Either way, noise of unit variance gives about one
per live sample. Running sums make the cost independent of L. Units are as in
`dsva.signal.moveout_kernel`; dt/d(sloth) = x² / 2t, whose half cancels the square's two.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsva.jit import lanes
from dsva.jit.lanes import WIDTH, load, store
from dsva.jit.options import inline, kernel
from dsva.signal.moveout_kernel import Floats, arrival, cubic, live_range, ramp

# Rows of the work space. With d = 2 dr/d(sloth), the first five are sums over traces of
# m, m r, m d, m r² and m r d; adjacent pairs use the first three for the previous trace's m, r, d.
_FOLD, _R, _D, _RR, _RD, _MISFIT, _GRADIENT, _TIME, _RATE = range(9)


@kernel
def misfit(
    traces: Floats,
    delay: float,
    offset: Floats,
    starts: NDArray[np.int64],
    window: Floats,
    taper: float,
    zero_offset: Floats,
    sloth: Floats,
    pairs: int,
    gradient: Floats,
) -> float:
    """J summed over gathers and times; fills `gradient` with dJ/d(sloth)."""
    size = len(zero_offset)
    work = np.empty((9, size), np.float32)
    widest = np.diff(starts).max()
    ring = np.empty((pairs if 1 < pairs < widest - 1 else 0, 3, size), np.float32)
    total = 0.0
    for gather in range(len(starts) - 1):
        rows = range(starts[gather], starts[gather + 1])
        every_pair = pairs > 1 and pairs >= len(rows) - 1
        work[:_TIME] = 0.0
        if not every_pair:
            ring[:] = 0.0
        held_begin, held_end = size, 0
        for row in rows:
            first, last, rate = window[row, 0], window[row, 1], 1 / taper
            begin, end = live_range(zero_offset, first, last)
            own_begin, own_end = begin, end
            if not every_pair:  # also visit where earlier traces must leave the sums
                begin, end = min(begin, held_begin), max(end, held_end)
                held_begin, held_end = (own_begin, own_end) if pairs == 1 else (begin, end)

            # The square root has a loop of its own, to shorten the next one's dependency chain.
            offset_squared = offset[row] ** 2
            for at in range(begin, end, WIDTH):
                column = load(sloth, gather * size + at)
                time = arrival(load(zero_offset, at), offset_squared, column)
                store(work, _TIME * size + at, time - delay)
                store(work, _RATE * size + at, offset_squared / time)

            if every_pair:
                for at in range(begin, end, WIDTH):
                    m, r, d = _sample(traces, row, work, at, zero_offset, first, last, rate)
                    _enter(work, at, m, r, d)
            elif pairs == 1:
                for at in range(begin, end, WIDTH):
                    m, r, d = _sample(traces, row, work, at, zero_offset, first, last, rate)
                    _pair_with_previous(work, at, m, r, d)
            else:
                slot = (row - rows.start) % pairs * 3 * size
                for at in range(begin, end, WIDTH):
                    m, r, d = _sample(traces, row, work, at, zero_offset, first, last, rate)
                    _pair_with_window(work, ring, slot, at, m, r, d)

        scale = 1.0 if every_pair else 0.5 / pairs
        if every_pair:
            _about_the_stack(work)
        for at in range(size):
            total += scale * work[_MISFIT, at]
            gradient[gather, at] = scale * work[_GRADIENT, at]
    return total


@inline
def _sample(
    traces: Floats,
    row: int,
    work: Floats,
    at: int,
    zero_offset: Floats,
    first: float,
    last: float,
    rate: float,
) -> tuple[Any, Any, Any]:
    value, slope = cubic(traces, row, _get(work, _TIME, at))
    return ramp(load(zero_offset, at), first, last, rate), value, slope * _get(work, _RATE, at)


@inline
def _get(work: Floats, row: int, at: int) -> Any:
    return load(work, row * work.shape[1] + at)


@inline
def _put(work: Floats, row: int, at: int, value: Any) -> None:
    store(work, row * work.shape[1] + at, value)


@inline
def _add(work: Floats, row: int, at: int, value: Any) -> None:
    _put(work, row, at, _get(work, row, at) + value)


@inline
def _enter(work: Floats, at: int, m: Any, r: Any, d: Any) -> None:
    weighted = m * r
    _add(work, _FOLD, at, m)
    _add(work, _R, at, weighted)
    _add(work, _D, at, m * d)
    _add(work, _RR, at, weighted * r)
    _add(work, _RD, at, weighted * d)


@inline
def _pair_with_previous(work: Floats, at: int, m: Any, r: Any, d: Any) -> None:
    difference = r - _get(work, _R, at)
    weighted = m * _get(work, _FOLD, at) * difference
    _add(work, _MISFIT, at, weighted * difference)
    _add(work, _GRADIENT, at, weighted * (d - _get(work, _D, at)))
    _put(work, _FOLD, at, m)
    _put(work, _R, at, r)
    _put(work, _D, at, d)


@inline
def _pair_with_window(
    work: Floats, ring: Floats, slot: int, at: int, m: Any, r: Any, d: Any
) -> None:
    """Pair a trace with the L before it, then let it replace the oldest of them."""
    sum_r = _get(work, _R, at)
    excess = _get(work, _FOLD, at) * r - sum_r
    _add(work, _MISFIT, at, m * (r * (excess - sum_r) + _get(work, _RR, at)))
    _add(work, _GRADIENT, at, m * (d * excess - r * _get(work, _D, at) + _get(work, _RD, at)))
    here, size = slot + at, work.shape[1]
    _enter(work, at, 0.0 - load(ring, here), load(ring, here + size), load(ring, here + 2 * size))
    _enter(work, at, m, r, d)
    store(ring, here, m)
    store(ring, here + size, r)
    store(ring, here + 2 * size, d)


@inline
def _about_the_stack(work: Floats) -> None:
    for at in range(0, work.shape[1], WIDTH):
        stack = _get(work, _R, at) / lanes.maximum(_get(work, _FOLD, at), 1e-6)
        _put(work, _MISFIT, at, _get(work, _RR, at) - stack * _get(work, _R, at))
        _put(work, _GRADIENT, at, _get(work, _RD, at) - stack * _get(work, _D, at))
