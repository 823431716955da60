"""Interval velocity and eta from picks, without the noise that Dix's formula amplifies."""

import numpy as np
from numpy.typing import NDArray

from dsva.velocity.anisotropy import Layers
from dsva.velocity.nodes import TimeNodes
from dsva.velocity.rms_kernel import Doubles

# Sonic logs, averaged to seismic scale, change by some 20% over a second of two-way time.
WANDER = 0.2
# Eta changes from sand to shale, and back: by this much per √s, about a level that it forgets over
# this many seconds.
_ETA_WANDER, _ETA_MEMORY = 0.25, 2.0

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
    weight, count = np.broadcast_to(1 / error, picks.shape), 1 + _BLOCK // (len(time) * nodes.size)
    columns = np.empty(shape)
    for first in range(0, len(picks), count):
        parts = (
            array[first : first + count]
            for array in (weight, picks, start, reference, lower, upper)
        )
        columns[first : first + count] = _fit(time, nodes, *parts)
    return columns.reshape(*np.shape(v_rms)[:-1], nodes.size)


def eta_roughness(nodes: TimeNodes) -> Doubles:
    return nodes.roughness(_ETA_WANDER, _ETA_MEMORY)


def constrained_eta(
    time: Doubles,
    eta: Doubles,
    error: Doubles,
    nodes: TimeNodes,
    v_interval: Doubles,
    limits: tuple[Doubles, Doubles],
    guide: Doubles,
) -> Doubles:
    """The columns of interval eta within `limits`, smoothest about the `guide`, that fit the rows
    of effective `eta` to their `error`."""
    roughness, result = eta_roughness(nodes), np.empty_like(guide)
    count = 1 + _BLOCK // ((len(time) + 4 * nodes.size) * nodes.size)
    for first in range(0, len(guide), count):
        rows = slice(first, first + count)
        layers = Layers(nodes, v_interval[rows], guide[rows])
        jacobian = layers.by_eta(time) / error[rows, :, None]
        pull = (((eta[rows] - layers.effective(time)) / error[rows])[:, None] @ jacobian)[:, 0]
        low, high = (limit[rows] - guide[rows] for limit in limits)
        normal = jacobian.swapaxes(1, 2) @ jacobian + roughness
        result[rows] = guide[rows] + _solve_within(normal, pull, low, high)
    return result


def _solve_within(normal: Doubles, pull: Doubles, low: Doubles, high: Doubles) -> Doubles:
    """Bounded least squares by active sets, for many columns at once."""
    found, identity = np.zeros_like(pull), np.eye(pull.shape[1])
    for _ in range(_ITERATIONS):
        gradient = (normal @ found[..., None])[..., 0] - pull
        held = (
            ((found <= low) & (gradient > 0)) | ((found >= high) & (gradient < 0)) | (low >= high)
        )
        matrix = np.where(held[:, None] | held[..., None], identity, normal)
        step = np.linalg.solve(matrix, (gradient * ~held)[..., None])[..., 0]
        found, before = np.clip(found - step, low, high), found
        if np.abs(found - before).max() < _SETTLED:
            break
    return found


def _fit(time: Doubles, nodes: TimeNodes, *arrays: Doubles) -> Doubles:
    """Projected Gauss-Newton in log velocity, for all the columns at once."""
    weight, picks, start, reference, lower, upper = arrays
    roughness, identity = nodes.roughness(WANDER, np.inf), np.eye(nodes.size)

    def misfit(logs: Doubles, rows: NDArray[np.intp]) -> tuple[Doubles, Doubles, Doubles]:
        residual = weight[rows] * np.log(nodes.v_rms(np.exp(logs), time) / picks[rows])
        force = (logs - reference[rows]) @ roughness
        cost = (residual**2).sum(axis=1) + (force * (logs - reference[rows])).sum(axis=1)
        return cost, residual, force

    result, rows = np.clip(start, lower, upper), np.arange(len(picks))
    for _ in range(_ITERATIONS):
        logs, low, high = result[rows], lower[rows], upper[rows]
        cost, residual, force = misfit(logs, rows)
        jacobian = weight[rows, :, None] * nodes.sensitivity(np.exp(logs), time)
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
