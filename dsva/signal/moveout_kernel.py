"""The moveout law, cubic interpolation and mute taper that every moveout kernel is built on.

Times are in input samples counted from true time zero, and `sloth` is squared RMS slowness in
(samples/m)². `zero_offset` holds the output times; its length is a multiple of `lanes.WIDTH`.
A trace's `window` is the first and last live output time, and `taper` the length of its ramps.

`bend` is empty for hyperbolae. Otherwise it has four blocks of rows like `sloth`: eta and D of
`dsva.velocity.bend`, eta times dD/d(eta), and the t0 whose moveout each output time takes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsva.jit import lanes
from dsva.jit.options import inline, kernel
from dsva.velocity.bend import LEAST_DENOMINATOR

Floats = NDArray[np.float32]


@inline
def arrival(zero_offset: Any, offset_squared: Any, sloth: Any) -> Any:
    """t = sqrt(t0² + x² / v²), kept off zero, and 1 / t."""
    return lanes.sqrt_and_inverse(
        lanes.maximum(zero_offset * zero_offset + offset_squared * sloth, 1e-6)
    )


@inline
def bent_arrival(
    zero_offset: Any, offset_squared: Any, sloth: Any, bend: Floats, at: int
) -> tuple[Any, Any, Any]:
    """t, and twice its derivatives by sloth and by eta."""
    block = bend.size // 4
    anchor = lanes.load(bend, 3 * block + at)
    square, h = anchor * anchor + 1e-6, offset_squared * sloth
    eta, denominator = lanes.load(bend, at), lanes.load(bend, block + at)
    q = h / lanes.maximum(square + denominator * h, square * LEAST_DENOMINATOR)
    by_eta = h * q * -2.0
    time, inverse = lanes.sqrt_and_inverse(lanes.maximum(square + h + eta * by_eta, 1e-6))
    by_sloth = (1.0 - eta * q * (4.0 - denominator * q * 2.0)) * offset_squared
    by_eta = by_eta * (1.0 - lanes.load(bend, 2 * block + at) * q)
    return time + (zero_offset - anchor), by_sloth * inverse, by_eta * inverse


@inline
def squared_moveout(square: Any, h: Any, eta: Any, denominator: Any) -> Any:
    """t² - t0² by the same law, for numbers. `square` is t0²."""
    floor = square * np.float32(LEAST_DENOMINATOR) + np.float32(1e-6)
    return h - (eta + eta) * h * h / max(square + denominator * h, floor)


@inline
def _recorded(zero_offset: Any, offset_squared: Any, sloth: Floats, bend: Floats, at: int) -> Any:
    if bend.size:
        return bent_arrival(zero_offset, offset_squared, lanes.load(sloth, at), bend, at)[0]
    return arrival(zero_offset, offset_squared, lanes.load(sloth, at))[0]


@inline
def cubic(traces: Floats, row: int, position: Any) -> tuple[Any, Any]:
    """Catmull-Rom value and slope. Beyond the samples that have four taps, the end value holds."""
    size = traces.shape[1]
    inside = lanes.minimum(lanes.maximum(position, 1.0), size - 3)
    fraction, before, here, after, beyond = lanes.taps(traces, row * size, inside)
    linear = (after - before) * 0.5
    cube = (beyond - before) * 0.5 + (here - after) * 1.5
    square = (after - here) - linear - cube
    inner = cube * fraction + square
    middle = inner * fraction + linear
    slope = (cube * fraction + inner) * fraction + middle
    return middle * fraction + here, lanes.where_equal(position, inside, slope)


@inline
def ramp(zero_offset: Any, first: float, last: float, rate: float) -> Any:
    """Mute weight: zero outside (first, last), rising to one at `rate` per sample inside."""
    distance = lanes.minimum(zero_offset - first, last - zero_offset)
    return lanes.minimum(lanes.maximum(distance * rate, 0.0), 1.0)


@inline
def live_range(zero_offset: Floats, first: float, last: float) -> tuple[int, int]:
    """The output indices, in whole vectors, outside which a trace is muted."""
    size, step = float(len(zero_offset)), zero_offset[1] - zero_offset[0]
    begin = int(min(max(0.0, (first - zero_offset[0]) / step), size))
    end = int(min(max(0.0, (last - zero_offset[0]) / step + 1), size))
    return begin - begin % lanes.WIDTH, end


@kernel
def correct(
    traces: Floats,
    delay: float,
    offset: Floats,
    starts: NDArray[np.int64],
    window: Floats,
    taper: float,
    zero_offset: Floats,
    sloth: Floats,
    bend: Floats,
    flat: Floats,
    weight: Floats,
) -> None:
    """Fill the live part of `flat` with corrected traces, unmuted, and `weight` with the mute."""
    size = len(zero_offset)
    for gather in range(len(starts) - 1):
        for row in range(starts[gather], starts[gather + 1]):
            first, last, offset_squared = window[row, 0], window[row, 1], offset[row] ** 2
            begin, end = live_range(zero_offset, first, last)
            for at in range(begin, end, lanes.WIDTH):
                time = lanes.load(zero_offset, at)
                recorded = _recorded(time, offset_squared, sloth, bend, gather * size + at)
                lanes.store(flat, row * size + at, cubic(traces, row, recorded - delay)[0])
                lanes.store(weight, row * size + at, ramp(time, first, last, 1 / taper))


@kernel
def add_sums(
    traces: Floats,
    delay: float,
    offset: Floats,
    starts: NDArray[np.int64],
    window: Floats,
    taper: float,
    zero_offset: Floats,
    sloth: Floats,
    bend: Floats,
    sums: Floats,
) -> None:
    """Add each gather's m, m r, m² and (m r)² to the four planes of `sums`."""
    size, plane = len(zero_offset), sloth.size
    for gather in range(len(starts) - 1):
        for row in range(starts[gather], starts[gather + 1]):
            first, last, offset_squared = window[row, 0], window[row, 1], offset[row] ** 2
            begin, end = live_range(zero_offset, first, last)
            for at in range(begin, end, lanes.WIDTH):
                time, here = lanes.load(zero_offset, at), gather * size + at
                recorded = _recorded(time, offset_squared, sloth, bend, here)
                weight = ramp(time, first, last, 1 / taper)
                value = weight * cubic(traces, row, recorded - delay)[0]
                for term in (weight, value, weight * weight, value * value):
                    lanes.store(sums, here, lanes.load(sums, here) + term)
                    here += plane


@kernel
def live_windows(
    offset: Floats,
    starts: NDArray[np.int64],
    recorded: Floats,
    stretch: float,
    zero_offset: Floats,
    sloth: Floats,
    bend: Floats,
) -> Floats:
    """Output windows in which t is within a factor `stretch` of t0, and inside each trace's
    `recorded` times."""
    window = np.empty((len(offset), 2), np.float32)
    for gather in range(len(starts) - 1):
        least, column = sloth[gather].min(), (sloth[gather], bend[gather :: len(sloth)])
        for row in range(starts[gather], starts[gather + 1]):
            x = offset[row]
            stretched = _crossing(zero_offset, column, x, 1 - stretch**2, 0.0, -1.0, 0.0)
            if least < 0:
                squeezed = _crossing(zero_offset, column, x, 1 - stretch**-2, 0.0, 1.0, 0.0)
                stretched = max(stretched, squeezed)
            for side in range(2):
                time = max(recorded[row, side], 0.0)
                window[row, side] = _crossing(zero_offset, column, x, 1.0, time, 1.0, stretched)
    return window


@inline
def _crossing(
    zero_offset: Floats,
    column: tuple[Floats, Floats],
    offset: float,
    factor: float,
    time: float,
    sign: float,
    earliest: float,
) -> float:
    """The t0 from `earliest` on at which sign * ((factor - 1) t0² + t² - time²) turns positive."""
    sloth, bend = column
    origin, step, top = zero_offset[0], zero_offset[1] - zero_offset[0], len(zero_offset) - 1
    low, high = max(earliest, 0.0), max(earliest, zero_offset[top] + step)
    for _ in range(22):
        middle = 0.5 * (low + high)
        position = min(max((middle - origin) / step, 0.0), float(top))
        at = min(int(position), top - 1)
        h = offset**2 * (sloth[at] + (sloth[at + 1] - sloth[at]) * (position - at))
        if len(bend):
            h = squared_moveout(middle**2, h, bend[0, at], bend[1, at])
        if sign * (factor * middle**2 + h - time**2) > 0:
            high = middle
        else:
            low = middle
    return low
