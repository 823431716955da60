"""The compiled loop that fills and interpolates a `MisfitTable`.

Times are in input samples, and sloth (1 / v_rms²) is in (samples/m)². The processor handles `WIDTH`
neighbouring output times at once, as one vector.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsva.array_types import Float32Array, IntArray
from dsva.inversion.hyperbolic_kernel import allocate_work_space, compare_gather, load_gather
from dsva.jit import lanes
from dsva.jit.lanes import WIDTH, load, store
from dsva.jit.options import inline, kernel

MAX_CELL_FRACTION = 0.2
"""A cell is no wider than this fraction of the sloth at its centre. The limit acts only at times
with almost no moveout."""


@kernel
def interpolate_misfit(
    samples: NDArray[np.int16],
    scale: Float32Array,
    delay: float,
    offset: Float32Array,
    starts: IntArray,
    window: Float32Array,
    taper: float,
    zero_offset: Float32Array,
    sloth: Float32Array,
    avo_fraction: Float32Array,
    table: tuple[Float32Array, float, float, Float32Array, Float32Array],
    results: Float32Array,
) -> None:
    """Fill `results`, with shape (2, gather, output time), with dJ/d(sloth) and with the misfit J.

    `table` holds the fields of a `MisfitTable` in order. Its cells are moved to hold the `sloth`.
    The other arguments are those of `hyperbolic_kernel.misfit`.
    """
    centre, cell_samples, stretch, cell, ends = table
    time_count = len(zero_offset)
    traces, trace_table, work = allocate_work_space(starts, samples.shape[1])
    no_avo = np.zeros(time_count, np.float32)
    cell_width = np.empty(time_count, np.float32)
    fraction = np.empty(time_count, np.float32)
    end_sloth = np.empty((2, time_count), np.float32)
    is_stale = np.empty((2, time_count // WIDTH), np.bool_)

    for gather in range(len(starts) - 1):
        first_trace = starts[gather]
        end_trace = starts[gather + 1]
        max_offset = offset[end_trace - 1] if end_trace > first_trace else np.float32(0)

        # 1. Find the cell of each sloth, and the ends of the cell that the table lacks.
        has_stale_end = False
        for sample in range(0, time_count, WIDTH):
            index = gather * time_count + sample
            middle = load(centre, index)
            t0 = load(zero_offset, sample)
            width = middle * _relative_cell_width(t0, middle, max_offset, stretch, cell_samples)
            position = (load(sloth, index) - middle) / width + 0.5
            new_cell = lanes.floor(position)
            old_cell = load(cell, index)
            store(cell, index, new_cell)
            store(cell_width, sample, width)
            store(fraction, sample, position - new_cell)
            for parity in range(2):
                end = _end_number(new_cell, parity)
                store(end_sloth, parity * time_count + sample, middle + (end - 0.5) * width)
                # `minimum` turns NaN into 1.
                change = lanes.minimum(lanes.absolute(end - _end_number(old_cell, parity)), 1.0)
                is_stale[parity, sample // WIDTH] = lanes.any_positive(change)
                has_stale_end |= lanes.any_positive(change)

        # 2. Compute the missing ends from the traces.
        if has_stale_end:
            rows = slice(first_trace, end_trace)
            load_gather(
                samples[rows], scale[rows], offset[rows], window[rows], taper, traces, trace_table
            )
            for parity in range(2):
                compare_gather(
                    traces[: end_trace - first_trace],
                    samples[end_trace:],
                    np.float32(delay),
                    trace_table,
                    np.float32(1 / taper),
                    zero_offset,
                    end_sloth[parity],
                    end_trace - first_trace + 1,
                    avo_fraction[gather] if avo_fraction.size else no_avo,
                    is_stale[parity],
                    work,
                    ends[gather, parity],
                )

        # 3. Interpolate, from the even end to the odd end.
        for sample in range(0, time_count, WIDTH):
            index = gather * time_count + sample
            is_odd = load(cell, index) - lanes.floor(load(cell, index) * 0.5) * 2.0
            direction = 1.0 - is_odd * 2.0
            step = load(cell_width, sample) * direction
            f = is_odd + load(fraction, sample) * direction
            first = 4 * gather * time_count + sample
            first_slope = load(ends, first) * step
            first_value = load(ends, first + time_count)
            last_slope = load(ends, first + 2 * time_count) * step
            rise = load(ends, first + 3 * time_count) - first_value
            cubic = first_slope + last_slope - rise * 2.0
            quadratic = rise - first_slope - cubic
            slope = (cubic * f * 3.0 + quadratic * 2.0) * f + first_slope
            store(results, index, slope / step)
            value = ((cubic * f + quadratic) * f + first_slope) * f + first_value
            store(results, sloth.size + index, value)


@inline
def _relative_cell_width(
    t0: Any, sloth: Any, max_offset: Any, stretch: float, cell_samples: float
) -> Any:
    """Return the relative change of `sloth` that delays the farthest live trace by `cell_samples`.

    For t² = t0² + h, where h is offset² sloth, the delay is h / (2 t) times the relative change.
    """
    t0_squared = t0 * t0
    h = lanes.minimum(sloth * (max_offset * max_offset), t0_squared * (stretch * stretch - 1))
    h = lanes.maximum(h, 1e-6)
    arrival = lanes.sqrt_and_inverse(t0_squared + h)[0]
    return lanes.minimum(arrival * (2 * cell_samples) / h, MAX_CELL_FRACTION)


@inline
def _end_number(cell: Any, parity: int) -> Any:
    """Return the even (`parity` 0) or the odd end of a `cell`. Cell n has the ends n and n + 1."""
    return lanes.floor((cell + (1 - parity)) * 0.5) * 2.0 + parity
