"""Stacking one gather along hyperbolae, and spreading such stacks back.

Units are as in `dsva.processing.moveout_kernel`, and h is x² sloth. Traces and panel rows have the
same axis `time`, which is a whole number of vectors long. Both directions interpolate what they
read, so they are each other's inverse for one event, and not adjoints.
"""

import numpy as np

from dsva.jit.lanes import WIDTH, load, store
from dsva.jit.options import inline, kernel
from dsva.processing.moveout_kernel import Floats, arrival, cubic, live_range, ramp

Geometry = tuple[Floats, Floats, Floats, Floats, Floats, float]
"""Time; each trace's offset, usable times and weight; the trial sloths; and the ratio of recorded
to zero-offset time up to which events are followed."""

_RAMP_SAMPLES = 4.0
"""The length of a mute's taper."""


@kernel
def stack(traces: Floats, geometry: Geometry, sums: Floats) -> None:
    """Add the weighted live traces, and their squares, to the planes of `sums` (trial, time)."""
    for trial in range(sums.shape[1]):
        _stack(traces, geometry, trial, 0, sums.shape[2], sums[0, trial], sums[1, trial])


@kernel
def spread(panel: Floats, geometry: Geometry, traces: Floats) -> None:
    """Add each row of `panel` to the `traces`, along its hyperbolae."""
    for trial in range(len(panel)):
        begin, end = _run(panel[trial], 0)
        while begin < end:
            _spread(panel[trial : trial + 1], geometry, trial, begin, end, traces)
            begin, end = _run(panel[trial], end)


@kernel
def relax(residual: Floats, geometry: Geometry, gain: Floats, panel: Floats) -> None:
    """Move `gain` times the stack from the `residual` to the `panel`, one trial after another.
    Trials overlap, so that moving all at once would diverge."""
    row, unused = np.zeros((1, panel.shape[1]), np.float32), np.zeros(panel.shape[1], np.float32)
    for trial in range(len(panel)):
        begin, end = _run(gain[trial], 0)
        while begin < end:
            _stack(residual, geometry, trial, begin, end, row[0], unused)
            for at in range(begin, end):
                row[0, at] *= -gain[trial, at]
                panel[trial, at] -= row[0, at]
            _spread(row, geometry, trial, begin, end, residual)
            row[0, begin:end] = 0
            begin, end = _run(gain[trial], end)


@inline
def _run(values: Floats, begin: int) -> tuple[int, int]:
    """The start and end of the next vectors from `begin` on that are not all zero. Runs with a
    short gap between them are joined."""
    while begin < len(values) and values[begin] == 0:
        begin += 1
    end = at = begin
    while at < min(len(values), end + 3 * WIDTH):
        at += 1
        end = at if values[at - 1] != 0 else end
    return begin - begin % WIDTH, end + -end % WIDTH


@inline
def _stack(
    traces: Floats, geometry: Geometry, trial: int, begin: int, end: int, total: Floats, own: Floats
) -> None:
    """Add the weighted traces at t = √(t0² + h) to `total`, and their squares to `own`, for the t0
    from index `begin` to `end`."""
    time, offset, recorded, weight, trials, stretch = geometry
    for row in range(len(traces)):
        h = offset[row] ** 2 * trials[trial]
        first = np.sqrt(max(recorded[row, 0] ** 2 - h, h / (stretch**2 - 1)))
        last = np.sqrt(max(recorded[row, 1] ** 2 - h, 0.0))
        low, high = live_range(time, first, last)
        for at in range(max(low, begin), min(high, end), WIDTH):
            zero_offset = load(time, at)
            value = cubic(traces, row, arrival(zero_offset, h, 1.0)[0] - time[0])[0]
            value = value * ramp(zero_offset, first, last, 1 / _RAMP_SAMPLES) * weight[row]
            store(total, at, load(total, at) + value)
            store(own, at, load(own, at) + value * value)


@inline
def _spread(
    values: Floats, geometry: Geometry, trial: int, begin: int, end: int, traces: Floats
) -> None:
    """Add `values` at t0 = √(t² - h) to each trace, for the t0 from index `begin` to `end`."""
    time, offset, _, _, trials, stretch = geometry
    early, late = max(time[0] + begin - 2.0, 0.0), time[0] + min(end + 1.0, len(time) - 1)
    for row in range(len(traces)):
        h = offset[row] ** 2 * trials[trial]
        first = max(early, np.sqrt(h / (stretch**2 - 1)))
        if first >= late:
            break
        low, high = live_range(time, np.sqrt(first**2 + h), np.sqrt(late**2 + h))
        for at in range(low, high, WIDTH):
            zero_offset, here = arrival(load(time, at), h, -1.0)[0], row * len(time) + at
            value = cubic(values, 0, zero_offset - time[0])[0] * ramp(zero_offset, first, late, 1.0)
            store(traces, here, load(traces, here) + value)
