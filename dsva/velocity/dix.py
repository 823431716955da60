"""Interval velocity from RMS picks, without the noise that Dix's formula amplifies."""

import numpy as np
from numpy.typing import NDArray

from dsva.velocity.nodes import TimeNodes
from dsva.velocity.rms_kernel import Doubles

# Sonic logs, averaged to seismic scale, change by some 20% over a second of two-way time.
WANDER = 0.2

_ITERATIONS, _HALVINGS, _SETTLED = 60, 8, 1e-5
# Values in the Jacobians of the columns that are solved together.
_BLOCK = 2_000_000

Limit = Doubles | float


def constrained_dix(
    time: Doubles,
    v_rms: Doubles,
    error: Doubles | float,
    nodes: TimeNodes,
    limits: tuple[Limit, Limit],
    guide: Doubles | None = None,
) -> Doubles:
    """The smoothest columns within `limits` that fit the picks to their relative `error`.

    `v_rms` is one function or a row for each column. Smoothness is that of the ratio to the
    `guide` columns, if there are any.
    """
    picks = np.atleast_2d(v_rms)
    shape = len(picks), nodes.size
    lower, upper = (np.broadcast_to(np.log(limit), shape) for limit in limits)
    if guide is None:
        start = np.log([np.interp(nodes.values, time, row) for row in picks])
        reference = np.zeros(shape)
    else:
        start = reference = np.log(guide)
    weight, count = np.broadcast_to(1 / error, time.shape), 1 + _BLOCK // (len(time) * nodes.size)
    columns = np.empty(shape)
    for first in range(0, len(picks), count):
        parts = (array[first : first + count] for array in (picks, start, reference, lower, upper))
        columns[first : first + count] = _fit(time, weight, nodes, *parts)
    return columns.reshape(*np.shape(v_rms)[:-1], nodes.size)


def _fit(time: Doubles, weight: Doubles, nodes: TimeNodes, *arrays: Doubles) -> Doubles:
    """Projected Gauss-Newton in log velocity, for all the columns at once."""
    picks, start, reference, lower, upper = arrays
    roughness, identity = nodes.roughness(WANDER, np.inf), np.eye(nodes.size)

    def misfit(logs: Doubles, rows: NDArray[np.intp]) -> tuple[Doubles, Doubles, Doubles]:
        residual = weight * np.log(nodes.v_rms(np.exp(logs), time) / picks[rows])
        force = (logs - reference[rows]) @ roughness
        cost = (residual**2).sum(axis=1) + (force * (logs - reference[rows])).sum(axis=1)
        return cost, residual, force

    result, rows = np.clip(start, lower, upper), np.arange(len(picks))
    for _ in range(_ITERATIONS):
        logs, low, high = result[rows], lower[rows], upper[rows]
        cost, residual, force = misfit(logs, rows)
        jacobian = weight[:, None] * nodes.sensitivity(np.exp(logs), time)
        gradient = force + (residual[:, None] @ jacobian)[:, 0]
        held = ((logs <= low + 1e-9) & (gradient > 0)) | ((logs >= high - 1e-9) & (gradient < 0))
        normal = jacobian.swapaxes(1, 2) @ jacobian + roughness
        normal = np.where(held[:, None] | held[..., None], identity, normal)
        step = np.linalg.solve(normal, (gradient * ~held)[..., None])[..., 0]
        step /= np.maximum(2 * np.abs(step).max(axis=1, keepdims=True), 1)
        for _ in range(_HALVINGS):
            trial = np.clip(logs - step, low, high)
            worse = misfit(trial, rows)[0] > cost
            if not worse.any():
                break
            step[worse] /= 4
        result[rows] = np.where(worse[:, None], logs, trial)
        rows = rows[np.abs(result[rows] - logs).max(axis=1) > _SETTLED]
        if not len(rows):
            break
    return np.exp(result)
