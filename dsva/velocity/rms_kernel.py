"""RMS slowness of an interval velocity that is linear between time nodes, and its adjoint.

Nodes lie at 0, `spacing`, 2 `spacing`, ... and the velocity is constant beyond the last. The
integral of v² is exact: from a node of value a to a point of value v, it is (a² + a v + v²) / 3
per unit of time. `time` must ascend and be positive. Sloth is 1 / v_rms².
"""

import numpy as np
from numpy.typing import NDArray

from dsva.jit.options import kernel

Doubles = NDArray[np.float64]


@kernel
def fill_sloth(v_interval: Doubles, spacing: float, time: Doubles, sloth: Doubles) -> None:
    """Fill `sloth` (column, time) from `v_interval` (column, node)."""
    last = v_interval.shape[1] - 1
    for column in range(len(v_interval)):
        nodes = v_interval[column]
        node, above = 0, 0.0
        for at in range(len(time)):
            while node < last and time[at] >= (node + 1) * spacing:
                a, b = nodes[node], nodes[node + 1]
                above += spacing * (a * a + a * b + b * b)
                node += 1
            a, span = nodes[node], time[at] - node * spacing
            v = a + (nodes[min(node + 1, last)] - a) * (span * (1 / spacing))
            sloth[column, at] = 3 * time[at] / (above + span * (a * a + a * v + v * v))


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
    third = -1 / (3 * time)
    for column in range(len(v_interval)):
        nodes, out = v_interval[column], by_node[column]
        at, below = len(time) - 1, 0.0
        for node in range(last, -1, -1):
            after = min(node + 1, last)
            a, b = nodes[node], nodes[after]
            by_a, by_b = below * spacing * (2 * a + b), below * spacing * (a + 2 * b)
            while at >= 0 and time[at] >= node * spacing:
                weight = by_sloth[column, at] * sloth[column, at] ** 2 * third[at]
                span = time[at] - node * spacing
                fraction = span * (1 / spacing)
                v = a + (b - a) * fraction
                by_v = weight * span * (a + 2 * v)
                by_a += weight * span * (2 * a + v) + by_v * (1 - fraction)
                by_b += by_v * fraction
                below += weight
                at -= 1
            out[node] += by_a
            out[after] += by_b
