"""The time gates in which statics are measured, and those that are left out to judge them."""

from dataclasses import dataclass

import numpy as np

from dsva.steps.statics import tuning
from dsva.velocity.nodes import TimeNodes, hats
from dsva.velocity.rms_kernel import Doubles

GROUPS = 31
"""Gathers are dealt into so many groups, whose scatter gives the error of a judgement."""


def gate_nodes(end: float, frequency: float) -> TimeNodes:
    """The gates' centres in a record that ends at `end` s, with this dominant `frequency`."""
    spacing = min(tuning.GATE_PERIODS / frequency, end / (tuning.HELD_OUT + 1))
    return TimeNodes.covering(end, spacing)


def weights(nodes: TimeNodes, time: Doubles) -> tuple[Doubles, Doubles]:
    """The weight of each time in the fit, and in the judgement. No time has both."""
    marked = np.arange(nodes.size) % tuning.HELD_OUT == tuning.HELD_OUT // 2 + 1
    side = np.clip(4 * (hats(nodes.values, time) @ marked - 0.5), -1, 1)
    return np.maximum(-side, 0), np.maximum(side, 0)


def in_groups(values: Doubles, location: Doubles) -> Doubles:
    """The sum over each group, from a value for each gather at these (inline, crossline)."""
    group = np.round(location @ [7, 1]).astype(int) % GROUPS
    return np.bincount(group, values, GROUPS).astype(np.float64)


@dataclass(frozen=True)
class Judgement:
    """The power that traces share in the gates left out of the fit, without statics and with."""

    before: float
    after: float
    error: float
    """The standard error of their difference."""

    @classmethod
    def of(cls, before: Doubles, after: Doubles) -> "Judgement":
        """From the power in each group."""
        change = (after - before)[(before != 0) | (after != 0)]
        error = float(change.std() * np.sqrt(len(change))) if len(change) > 2 else np.inf
        return cls(float(before.sum()), float(after.sum()), error)

    @property
    def gain(self) -> float:
        return self.after / max(self.before, self.error, 1e-30)

    @property
    def helps(self) -> bool:
        clear = self.after - self.before > tuning.SIGNIFICANCE * self.error
        return clear and self.gain > tuning.LEAST_GAIN
