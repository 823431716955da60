"""The standard deviation of RMS velocity, and where other moveout conflicts with it.

It is the posterior of each column under the objective's curvature, which follows from the power of
the signal, that of the noise, and the spread of the offsets. More traces do not take it below a
bias: what stretch and interference do to all gathers alike, and the moveout that they still show.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from dsva.steps.quality.tasks import TERMS
from dsva.velocity.anisotropy import VtiModel
from dsva.velocity.dix import WANDER
from dsva.velocity.nodes import NodeGrid, NodeModel
from dsva.velocity.rms_kernel import Doubles

# In periods of moveout: the bias in clean data, and that from events which are not flat and as
# strong as the flat ones.
_BIAS, _CONFLICTING = 0.0008, 0.02
# The bias from stretch and from the model's time nodes at the second of those. It falls with time.
_STRETCH = 0.0035
# Periods over which a bias stays the same, and over which the measurements are averaged.
_SHARING, _AVERAGED = 6.0, 3.0
# Measurements are averaged over this many lateral nodes. A result rests on this many such areas.
_NODES, _AREAS = 0.6, 3.0
# Without data, velocity is known to its wander over this many seconds.
_MEMORY = 1.0
# A measurement counts beyond this many standard deviations of what noise would give.
_CHANCE = 2.0
# Events that are not flat conflict from this share of the flat ones' power, and this of all power.
_RIVAL, _DISTINCT = 1.0, 0.15
# The choice's RMS spread has long tails, and overstates its usual error.
_CHOICE = 0.8
_LEAST_NOISE, _COLUMNS_AT_ONCE = 0.02, 500


def judge(
    sums: Doubles, grid: NodeGrid, model: NodeModel, frequency: float
) -> tuple[Doubles, NDArray[np.bool_]]:
    """From the `TERMS` on the `grid`: the deviation of log RMS velocity, and the conflicts."""
    periods_apart = frequency * grid.time.spacing
    widths = np.array([_NODES, _NODES, max(_AVERAGED / periods_apart, 0.7)])
    counts = np.minimum(2 * np.sqrt(np.pi) * widths, grid.shape)
    sums = counts[0] * counts[1] * gaussian_filter(sums, (*widths, 0), mode="nearest")
    terms = dict(zip(TERMS, np.moveaxis(sums, -1, 0), strict=True))
    # Two samples in each period are independent.
    samples, free = 2 * periods_apart * counts[2], terms["free"] + 1e-6

    flat, left, rough = (terms[name] / free for name in ("shared", "left", "rough"))
    fold = np.maximum(terms["live"] / (terms["gathers"] + 1e-9), 1)
    signal = np.maximum(flat - _CHANCE * left * np.sqrt(2 / (samples * free * fold)), 0)
    other = np.maximum(left - rough - _CHANCE * left / np.sqrt(samples * free), 0)
    conflict = (other > _RIVAL * flat) & (other > _DISTINCT * (flat + left))

    noise = np.maximum(left, _LEAST_NOISE)
    curvature = signal * (2 * np.pi * frequency) ** 2 * terms["spread"] + 1e-9
    information = 2 * periods_apart * _AREAS * curvature / noise
    information *= signal * fold / (signal * fold + noise)  # the stack is noisy too
    moveout = frequency * np.sqrt(terms["spread"] / (terms["live"] + 1e-6)) + 1e-3
    shift = np.hypot(_BIAS, _CONFLICTING * np.minimum(other / (signal + 1e-6), 5))
    shown = (terms["pull"] / (2 * curvature)) ** 2 - _CHANCE**2 * noise / (samples * curvature)
    bias = (shift / moveout) ** 2 + (
        _STRETCH / (grid.time.values / model.grid.time.spacing + 0.3)
    ) ** 2
    bias += np.maximum(shown, 0)
    weight = information / (1 + information * bias * _SHARING / periods_apart)
    return _posterior(weight, grid, model), conflict


def with_choice(fit: Doubles, choice: Doubles) -> Doubles:
    """The deviation of the best hyperbola, from those of the `fit` and the `choice` of trend."""
    return np.hypot(fit, _CHOICE * choice)


def nonhyperbolic_bias(grid: NodeGrid, model: NodeModel, farthest: float) -> Doubles:
    """Over layers, the best hyperbola exceeds the RMS velocity by about (S - 1) h / (9 + 5 h).

    S is the mean of v⁴ over the squared mean of v², and h is (offset / (v_rms t))² at the mute.
    """
    if isinstance(model, VtiModel):
        return np.zeros(grid.shape)
    time, v = grid.time.values, model.on(grid).columns(grid.locations)
    second, fourth = (np.cumsum(v**n, axis=1) / (1 + np.arange(len(time))) for n in (2, 4))
    h = np.minimum(farthest**2 / (second * time**2 + 1e-9), 1.25)
    return ((fourth / second**2 - 1) * h / (9 + 5 * h)).reshape(grid.shape)


def _posterior(weight: Doubles, grid: NodeGrid, model: NodeModel) -> Doubles:
    nodes = model.grid.time
    slope = nodes.sensitivity(model.v_interval.mean(axis=(0, 1)), grid.time.values)
    roughness, columns = nodes.roughness(WANDER, _MEMORY), weight.reshape(-1, grid.time.size)
    variance = np.empty(columns.shape)
    for first in range(0, len(columns), _COLUMNS_AT_ONCE):
        rows = slice(first, first + _COLUMNS_AT_ONCE)
        covariance = np.linalg.inv(slope.T * columns[rows, None] @ slope + roughness)
        variance[rows] = (slope @ covariance * slope).sum(axis=2)
    return np.exp(gaussian_filter(np.log(variance) / 2, (0, 0.7))).reshape(grid.shape)
