"""Interval velocity from RMS picks, without the noise that Dix's formula amplifies."""

import numpy as np
from scipy.optimize import least_squares

from dsva.velocity.nodes import TimeNodes
from dsva.velocity.rms_kernel import Doubles

# Sonic logs, averaged to seismic scale, change by some 20% over a second of two-way time.
WANDER = 0.2


def constrained_dix(
    time: Doubles,
    v_rms: Doubles,
    error: Doubles | float,
    nodes: TimeNodes,
    limits: tuple[float, float],
) -> Doubles:
    """The smoothest column within `limits` that fits the picks to their relative `error`."""
    lower, upper = np.log(limits)
    steps = np.diff(np.eye(nodes.size), axis=0) / (WANDER * np.sqrt(nodes.spacing))
    weight = np.broadcast_to(1 / error, time.shape)

    def residual(logs: Doubles) -> Doubles:
        misfit = np.log(nodes.v_rms(np.exp(logs)[None], time)[0] / v_rms)
        return np.concatenate([weight * misfit, steps @ logs])

    def jacobian(logs: Doubles) -> Doubles:
        return np.vstack([weight[:, None] * nodes.sensitivity(np.exp(logs), time), steps])

    start = np.clip(np.log(np.interp(nodes.values, time, v_rms)), lower, upper)
    return np.exp(least_squares(residual, start, jacobian, (lower, upper), max_nfev=60).x)
