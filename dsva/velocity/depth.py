"""Vertical conversion between two-way time and depth."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from dsva.velocity.rms_kernel import Doubles


def depth_of(time: Doubles, v_interval: Doubles, v_rms: Doubles) -> Doubles:
    """Depth at each time, along the last axis. RMS velocity bridges any recording delay."""
    return (cumulative_trapezoid(v_interval, time, initial=0) + v_rms[..., :1] * time[0]) / 2


def time_from_interval(depth: Doubles, v_interval: Doubles) -> Doubles:
    """Time at each depth, for velocity that is linear in depth and constant above the first."""
    change = v_interval[1:] / v_interval[:-1] - 1
    factor = np.divide(np.log1p(change), change, out=np.ones_like(change), where=change != 0)
    layers = np.diff(depth) / v_interval[:-1] * factor
    return 2 * np.cumsum(np.concatenate([[depth[0] / v_interval[0]], layers]))


def time_from_rms(depth: Doubles, v_rms: Doubles) -> Doubles:
    """Time at each depth. In a uniform layer, the gain in v_rms² t times the gain in t is the
    square of twice its thickness."""
    time = [2 * depth[0] / v_rms[0]]
    for above, below, thickness in zip(
        v_rms[:-1] ** 2, v_rms[1:] ** 2, np.diff(depth), strict=True
    ):
        linear = (below - above) * time[-1]
        time.append(
            time[-1] + (np.sqrt(linear**2 + 16 * below * thickness**2) - linear) / (2 * below)
        )
    return np.array(time)
