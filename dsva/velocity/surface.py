"""Moveout itself as a smooth field, whether or not layers could explain it."""

from dataclasses import dataclass

import numpy as np

from dsva.survey.axes import Box
from dsva.velocity.nodes import NodeGrid, OnGrid, Stacking, TimeNodes
from dsva.velocity.rms_kernel import Doubles

# Residual moveout is counted as the relative error of a velocity of 2,000 m/s. In a depth image
# read at 1 ms to the metre, that is the relative error of any velocity.
_PER_ERROR = -2 / 2000.0**2


@dataclass(frozen=True)
class Surface(OnGrid):
    """Multilinear between nodes, in the log of stacking velocity or, if `residual`, in moveout."""

    residual: bool = False

    @classmethod
    def through(cls, grid: NodeGrid, sloth: Doubles | float, residual: bool = False) -> "Surface":
        values = sloth / _PER_ERROR if residual else -0.5 * np.log(sloth)
        return cls(grid, np.broadcast_to(values, grid.shape).copy(), residual)

    @classmethod
    def of(cls, field: Stacking, grid: NodeGrid) -> "Surface":
        sloth = field.sloth(grid.locations, grid.time.values)
        return cls.through(grid, sloth.reshape(grid.shape))

    def sloth(self, locations: Doubles, time: Doubles) -> Doubles:
        """Squared slowness on (location, time), in (s/m)²."""
        return self.law(self.sample(locations, time))[0]

    def bend(self, locations: Doubles, time: Doubles) -> None:
        return None

    def law(self, values: Doubles) -> tuple[Doubles, Doubles]:
        """The sloth that values stand for, and its derivative by them."""
        if self.residual:
            return _PER_ERROR * values, np.full(values.shape, _PER_ERROR)
        sloth = np.exp(-2 * values)
        return sloth, -2 * sloth


@dataclass(frozen=True)
class Corridor:
    """Where a surface may lie."""

    slow: Surface
    fast: Surface

    @classmethod
    def between(cls, slow: float, fast: float) -> "Corridor":
        """These velocities everywhere."""
        point = NodeGrid(np.zeros(1), np.zeros(1), TimeNodes(1.0, 2))
        return cls(Surface.through(point, slow**-2), Surface.through(point, fast**-2))

    @property
    def grid(self) -> NodeGrid:
        return self.slow.grid

    @property
    def extent(self) -> tuple[float, float]:
        """The least and the greatest sloth in it."""
        ends = self.slow.law(np.array([self.fast.values.max(), self.slow.values.min()]))[0]
        return float(ends[0]), float(ends[1])

    def part(self, box: Box) -> "Corridor":
        return Corridor(self.slow.part(box), self.fast.part(box))
