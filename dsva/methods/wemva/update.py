"""A smooth change to a depth model: its logarithm is a cubic B-spline."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from dsva import limits
from dsva.methods.problem import Depth
from dsva.methods.wemva.grid import Grid
from dsva.methods.wemva.propagator import Medium
from dsva.signal.moveout_kernel import Floats
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Axes, Volume, along_axes


def _basis(points: Doubles, length: float, spacing: float) -> sparse.csr_array:
    """On (point, node). More than twice the `length` leaves one node."""
    cells = round(length / spacing)
    if not cells:
        return sparse.csr_array(np.ones((len(points), 1)))
    limits.check(
        "Nodes along an axis", cells, limits.NODES_PER_AXIS, "Raise wemva.stages' spacing."
    )
    return BSpline.design_matrix(
        np.clip(points / length, 0, 1) * cells, np.arange(-3.0, cells + 4), 3
    )


@dataclass(frozen=True)
class Update:
    """The `model` on these `axes`, changed within its bounds and outside the water."""

    depth: Depth
    model: Volume
    axes: Axes
    spacing: tuple[float, float]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(basis.shape[1] for basis in self._bases)

    def velocity(self, nodes: Doubles) -> Doubles:
        base, lower, upper, free = self._fields
        return np.clip(base * np.exp(free * along_axes(self._bases, nodes)), lower, upper)

    def adjoint(self, velocity: Doubles, gradient: Doubles) -> Doubles:
        _, lower, upper, free = self._fields
        inside = (velocity > lower) & (velocity < upper)
        return along_axes([basis.T for basis in self._bases], gradient * velocity * free * inside)

    @cached_property
    def _fields(self) -> list[Doubles]:
        fields = self.model.values, *self.depth.bounds, self.depth.free
        base, lower, upper, free = (self.model.with_values(f).on(self.axes).values for f in fields)
        # A start that lies on a bound must be able to leave it.
        return [base, lower * (1 - 1e-9), upper * (1 + 1e-9), free]

    @cached_property
    def _bases(self) -> list[sparse.csr_array]:
        frame, (lateral, vertical) = self.depth.frame, self.spacing
        bases = [
            _basis(frame.metres(axis, self.axes[axis]), frame.length(axis), lateral)
            for axis in (0, 1)
        ]
        return [*bases, _basis(self.axes[2], self.model.axes[2][-1], vertical)]


def survey_axes(depth: Depth, grid: Grid) -> Axes:
    """The grid's model axes, as those of a `Volume`."""
    y, x, z = grid.model_axes
    first, second = (y, x) if depth.along else (x, y)
    return depth.frame.numbers(0, first), depth.frame.numbers(1, second), z


def medium_of(depth: Depth, velocity: Doubles, reference: Doubles) -> Medium:
    order = 2, 1 - depth.along, depth.along
    return Medium(np.ascontiguousarray(velocity.transpose(order), "f4"), reference)


def as_volume(depth: Depth, gradient: Floats) -> Floats:
    """The inverse of `medium_of`'s order."""
    return gradient.transpose((1, 2, 0) if depth.along else (2, 1, 0))
