"""A smooth change to a depth model. Its logarithm is a sum of cubic B-splines at several scales, so
that fine nodes can take over detail that coarse ones only approximated."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from dsva.inversion.depth import Depth
from dsva.methods.wemva.grid import Grid
from dsva.methods.wemva.propagator import Medium
from dsva.processing.moveout_kernel import Floats
from dsva.velocity.nodes import splines
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Axes, along_axes


@dataclass(frozen=True)
class Update:
    """The start on these `axes`, changed within its bounds and outside the water. The nodes of all
    scales lie end to end in one vector."""

    depth: Depth
    axes: Axes
    spacings: list[tuple[float, float]]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The numbers of nodes along the three axes, for each scale."""
        return [tuple(basis.shape[1] for basis in scale) for scale in self._bases]

    @property
    def sizes(self) -> list[int]:
        return list(map(prod, self.shapes))

    def depths(self) -> Doubles:
        """The depth of each node, in m."""
        deepest, counts = self.depth.start.axes[2][-1], [shape[-1] for shape in self.shapes]
        levels = [deepest * (np.arange(n) - 1).clip(0, n - 3) / max(n - 3, 1) for n in counts]
        return np.concatenate(list(map(np.resize, levels, self.sizes)))

    def velocity(self, nodes: Doubles) -> Doubles:
        """Interval velocity in m/s: start * exp(free * Σ splines @ nodes), clipped to the
        bounds."""
        base, lower, upper, free = self._fields
        parts = np.split(nodes, np.cumsum(self.sizes)[:-1])
        scales = zip(self._bases, parts, self.shapes, strict=True)
        logs = sum(along_axes(bases, own.reshape(shape)) for bases, own, shape in scales)
        return np.clip(base * np.exp(free * logs), lower, upper)

    def adjoint(self, velocity: Doubles, gradient: Floats) -> Doubles:
        """The gradient by the nodes, from the `gradient` by `velocity`. Clipped cells add
        nothing."""
        _, lower, upper, free = self._fields
        by_log = gradient * velocity * free * ((velocity > lower) & (velocity < upper))
        parts = [along_axes([b.T for b in bases], by_log).ravel() for bases in self._bases]
        return np.concatenate(parts)

    @cached_property
    def _fields(self) -> list[Doubles]:
        start = self.depth.start
        fields = start.values, *self.depth.bounds, self.depth.free
        base, lower, upper, free = (start.with_values(f).on(self.axes).values for f in fields)
        # A start that lies on a bound must be able to leave it.
        return [base, lower * (1 - 1e-9), upper * (1 + 1e-9), free]

    @cached_property
    def _bases(self) -> list[list[sparse.csr_array]]:
        frame, deepest = self.depth.frame, self.depth.start.axes[2][-1]
        return [
            [splines(frame.metres(k, self.axes[k]), frame.length(k), lateral) for k in (0, 1)]
            + [splines(self.axes[2], deepest, vertical)]
            for lateral, vertical in self.spacings
        ]


def survey_axes(depth: Depth, grid: Grid) -> Axes:
    """The grid's model axes, as those of a `Volume`."""
    y, x, z = grid.model_axes
    first, second = (y, x) if depth.along else (x, y)
    return depth.frame.numbers(0, first), depth.frame.numbers(1, second), z


def medium_of(depth: Depth, velocity: Doubles, reference: Doubles) -> Medium:
    """The propagator's medium, from `velocity` on (inline, crossline, depth)."""
    order = 2, 1 - depth.along, depth.along
    return Medium(np.ascontiguousarray(velocity.transpose(order), "f4"), reference)


def as_volume(depth: Depth, gradient: Floats) -> Floats:
    """The propagator's `gradient`, moved from (depth, y, x) to (inline, crossline, depth)."""
    return gradient.transpose((1, 2, 0) if depth.along else (2, 1, 0))
