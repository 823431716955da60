"""A smooth change to a depth model. Its logarithm is a sum of cubic B-splines at several scales, so
that fine nodes can take over detail that coarse ones only approximated."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dsva.inversion.depth import Depth
from dsva.processing.moveout_kernel import Floats
from dsva.velocity.nodes import neighbours, splines
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Axes, Frame, Volume, along_axes

Bases = list[list[sparse.csr_array]]
"""For each scale, the (point, node) matrix along each axis."""


@dataclass(frozen=True)
class Linearised:
    """The transpose of an update's derivative at one model."""

    by_log: Floats
    """The change of velocity for a unit change of the splines' sum. Clipped cells have none."""
    bases: Bases

    def __call__(self, gradient: NDArray[np.floating]) -> Doubles:
        """The gradient by the nodes, from the `gradient` by velocity."""
        weighted = (gradient * self.by_log).astype(float)
        parts = [along_axes([own.T for own in scale], weighted).ravel() for scale in self.bases]
        return np.concatenate(parts)


@dataclass(frozen=True)
class Update:
    """The start on these `axes`, changed within its bounds and outside the water. The nodes of all
    scales lie end to end in one vector."""

    frame: Frame
    deepest: float
    fields: list[Volume]
    """The start, its lower and upper bound, and where it is free; as far as the `axes` need."""
    axes: Axes
    spacings: list[tuple[float, float]]

    @classmethod
    def of(cls, depth: Depth, spacings: list[tuple[float, float]]) -> "Update":
        """The update of the whole start, with nodes at these [lateral, vertical] `spacings`."""
        start = depth.start
        fields = [*map(start.with_values, (start.values, *depth.bounds, depth.free))]
        return cls(depth.frame, float(start.axes[2][-1]), fields, start.axes, spacings)

    def on(self, axes: Axes) -> "Update":
        """The same update on other `axes`, which holds no more of the start than those need."""
        known = self.fields[0].axes
        kept = [np.unique(neighbours(*pair)[0]) for pair in zip(known, axes, strict=True)]
        y, x, z = (own[index] for own, index in zip(known, kept, strict=True))
        fields = [Volume((y, x, z), own.values[np.ix_(*kept)]) for own in self.fields]
        return replace(self, fields=fields, axes=axes)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The numbers of nodes along the three axes, for each scale."""
        return [tuple(basis.shape[1] for basis in scale) for scale in self._bases]

    @property
    def sizes(self) -> list[int]:
        return list(map(prod, self.shapes))

    def depths(self) -> Doubles:
        """The depth of each node, in m."""
        counts = [shape[-1] for shape in self.shapes]
        levels = [self.deepest * (np.arange(n) - 1).clip(0, n - 3) / max(n - 3, 1) for n in counts]
        return np.concatenate(list(map(np.resize, levels, self.sizes)))

    def velocity(self, nodes: Doubles) -> Doubles:
        """Interval velocity in m/s: start * exp(free * Σ splines @ nodes), clipped to the
        bounds."""
        base, lower, upper, free = self._sampled
        scales = zip(
            self._bases,
            np.split(nodes, np.cumsum(self.sizes, dtype=int))[:-1],
            self.shapes,
            strict=True,
        )
        logs = sum(along_axes(bases, own.reshape(shape)) for bases, own, shape in scales)
        return np.clip(base * np.exp(free * logs), lower, upper)

    def linearised(self, velocity: Doubles) -> Linearised:
        """The derivative about the model that has this `velocity`."""
        _, lower, upper, free = self._sampled
        by_log = velocity * free * ((velocity > lower) & (velocity < upper))
        return Linearised(by_log.astype(np.float32), self._bases)

    @cached_property
    def _sampled(self) -> list[Doubles]:
        base, lower, upper, free = (own.on(self.axes).values for own in self.fields)
        # A start that lies on a bound must be able to leave it.
        return [base, lower * (1 - 1e-9), upper * (1 + 1e-9), free]

    @cached_property
    def _bases(self) -> Bases:
        frame = self.frame
        return [
            [splines(frame.metres(k, self.axes[k]), frame.length(k), lateral) for k in (0, 1)]
            + [splines(self.axes[2], self.deepest, vertical)]
            for lateral, vertical in self.spacings
        ]


def survey_axes(frame: Frame, along: int, positions: Axes) -> Axes:
    """The `positions` in m across the recording direction, `along` it and in depth, as the axes of
    a `Volume`."""
    y, x, z = positions
    first, second = (y, x) if along else (x, y)
    return frame.numbers(0, first), frame.numbers(1, second), z
