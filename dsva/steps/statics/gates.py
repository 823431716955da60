"""The time gates in which statics are measured, and those that are left out to judge them."""

import numpy as np

from dsva.steps.statics import tuning
from dsva.velocity.nodes import TimeNodes, hats
from dsva.velocity.rms_kernel import Doubles


def gate_nodes(end: float, frequency: float) -> TimeNodes:
    """The gates' centres in a record that ends at `end` s, with this dominant `frequency`."""
    spacing = min(tuning.GATE_PERIODS / frequency, end / (tuning.HELD_OUT + 1))
    return TimeNodes.covering(end, spacing)


def held_out(nodes: TimeNodes, time: Doubles) -> Doubles:
    """One in the gates that the fit does not see, and zero in the others, with short ramps."""
    marked = np.arange(nodes.size) % tuning.HELD_OUT == tuning.HELD_OUT // 2 + 1
    return np.clip(4 * (hats(nodes.values, time) @ marked - 0.5), -1, 1)


def weights(nodes: TimeNodes, time: Doubles) -> tuple[Doubles, Doubles]:
    """The weight of each time in the fit, and in the judgement. No time has both."""
    side = held_out(nodes, time)
    return np.maximum(-side, 0), np.maximum(side, 0)
