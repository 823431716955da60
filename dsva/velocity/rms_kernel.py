"""RMS slowness of an interval velocity that is linear between time nodes, and its adjoint.

Nodes lie at 0, `spacing`, 2 `spacing`, ... and the velocity is constant beyond the last. The
integral of v² is exact: from a node of value a to a point of value v, it is (a² + a v + v²) / 3
per unit of time. `time` must ascend and be positive. Sloth is 1 / v_rms².
"""

import numpy as np
from numpy.typing import NDArray

from dsva.jit.options import inline, kernel

Doubles = NDArray[np.float64]


@kernel
def fill_sloth(v_interval: Doubles, spacing: float, time: Doubles, sloth: Doubles) -> None:
    """Fill `sloth` (column, time) from `v_interval` (column, node)."""
    last = v_interval.shape[1] - 1
    ends = _interval_ends(time, spacing, last)
    for column in range(len(v_interval)):
        above = 0.0
        for node in range(last + 1):
            a, b = v_interval[column, node], v_interval[column, min(node + 1, last)]
            slope, top = (b - a) / spacing, node * spacing
            for at in range(ends[node], ends[node + 1]):
                span = time[at] - top
                v = a + slope * span
                sloth[column, at] = 3 * time[at] / (above + span * (a * a + a * v + v * v))
            above += spacing * (a * a + a * b + b * b)


@kernel
def add_sloth_adjoint(
    v_interval: Doubles,
    spacing: float,
    time: Doubles,
    sloth: Doubles,
    by_sloth: NDArray[np.floating],
    by_node: Doubles,
) -> None:
    """Add to `by_node` the gradient that `by_sloth` implies, given the forward result `sloth`."""
    last = v_interval.shape[1] - 1
    ends, third = _interval_ends(time, spacing, last), -1 / (3 * time)
    weights = np.empty(len(time))
    for column in range(len(v_interval)):
        for at in range(len(time)):
            weights[at] = by_sloth[column, at] * sloth[column, at] ** 2 * third[at]
        below = 0.0
        for node in range(last, -1, -1):
            # The integral within an interval is a cubic in f, the fraction of it passed.
            plain = linear = square = cube = 0.0
            for at in range(ends[node], ends[node + 1]):
                f, weight = time[at] * (1 / spacing) - node, weights[at]
                plain += weight
                linear += weight * f
                square += weight * f * f
                cube += weight * f * f * f
            after = min(node + 1, last)
            a, rise = v_interval[column, node], v_interval[column, after] - v_interval[column, node]
            by_rise = 3 * a * (square + below) + 2 * rise * (cube + below)
            by_both = 6 * a * (linear + below) + 3 * rise * (square + below)
            by_node[column, node] += spacing * (by_both - by_rise)
            by_node[column, after] += spacing * by_rise
            below += plain


@inline
def _interval_ends(time: Doubles, spacing: float, last: int) -> NDArray[np.uint64]:
    """Times `ends[k]:ends[k + 1]` follow node k. Unsigned indices let the loops vectorise."""
    ends = np.zeros(last + 2, np.uint64)
    for at in range(len(time)):
        ends[min(int(time[at] / spacing), last) + 1] = at + 1
    for node in range(last + 1):
        ends[node + 1] = max(ends[node + 1], ends[node])
    return ends
