"""A smooth change to a depth model. Its logarithm is a sum of cubic B-splines at several scales, so
that fine nodes can take over detail that coarse ones only approximated."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dsva.inversion.depth import Depth
from dsva.inversion.structure import FOLLOWING_SPACING
from dsva.methods.wemva import tuning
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
    factors: list[Floats | float]
    """What each scale's splines are multiplied by."""

    def __call__(self, gradient: NDArray[np.floating]) -> Doubles:
        """The gradient by the nodes, from the `gradient` by velocity."""
        weighted = (gradient * self.by_log).astype(float)
        scales = zip(self.bases, self.factors, strict=True)
        parts = [along_axes([own.T for own in bases], k * weighted).ravel() for bases, k in scales]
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
    beds: Volume | None = None
    """The change of log velocity if it followed the beds. The last scale multiplies it."""

    @classmethod
    def of(
        cls, depth: Depth, spacings: list[tuple[float, float]], beds: Volume | None = None
    ) -> "Update":
        """The update of the whole start, with nodes at these [lateral, vertical] `spacings`, and
        with more for any `beds`."""
        start, spacing = depth.start, FOLLOWING_SPACING * depth.source.survey.max_offset
        fields = [*map(start.with_values, (start.values, *depth.bounds, depth.free))]
        spacings = spacings + [(spacing, spacing)] * bool(beds)
        return cls(depth.frame, float(start.axes[2][-1]), fields, start.axes, spacings, beds)

    def extended(self, coarser: "Update", nodes: Doubles) -> Doubles:
        """Its nodes for the model that the `coarser` update has with these."""
        found, own = np.zeros(sum(self.sizes)), coarser.sizes[-1] if coarser.beds else 0
        found[: len(nodes) - own], found[len(found) - own :] = np.split(nodes, [len(nodes) - own])
        return found

    def on(self, axes: Axes) -> "Update":
        """The same update on other `axes`, which holds no more of the start than those need."""

        def cropped(volume: Volume) -> Volume:
            kept = [np.unique(neighbours(*pair)[0]) for pair in zip(volume.axes, axes, strict=True)]
            y, x, z = (own[index] for own, index in zip(volume.axes, kept, strict=True))
            return Volume((y, x, z), volume.values[np.ix_(*kept)])

        fields, beds = [*map(cropped, self.fields)], self.beds and cropped(self.beds)
        return replace(self, fields=fields, axes=axes, beds=beds)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The numbers of nodes along the three axes, for each scale."""
        return [tuple(basis.shape[1] for basis in scale) for scale in self._bases]

    @property
    def sizes(self) -> list[int]:
        return list(map(prod, self.shapes))

    def split(self, nodes: Doubles) -> list[Doubles]:
        """Each scale's part of the `nodes`, on its three axes."""
        parts = np.split(nodes, np.cumsum(self.sizes, dtype=int))[:-1]
        return [own.reshape(shape) for own, shape in zip(parts, self.shapes, strict=True)]

    def depths(self) -> Doubles:
        """The depth of each node, in m."""
        counts = [shape[-1] for shape in self.shapes]
        levels = [self.deepest * (np.arange(n) - 1).clip(0, n - 3) / max(n - 3, 1) for n in counts]
        return np.concatenate(list(map(np.resize, levels, self.sizes)))

    def velocity(self, nodes: Doubles) -> Doubles:
        """Interval velocity in m/s: start * exp(free * Σ splines @ nodes), clipped to the
        bounds."""
        base, lower, upper, free = self._sampled
        scales = zip(self._bases, self.split(nodes), self._factors, strict=True)
        logs = sum(factor * along_axes(bases, own) for bases, own, factor in scales)
        return np.clip(base * np.exp(free * logs), lower, upper)

    def linearised(self, velocity: Doubles) -> Linearised:
        """The derivative about the model that has this `velocity`."""
        _, lower, upper, free = self._sampled
        by_log = velocity * free * ((velocity > lower) & (velocity < upper))
        return Linearised(by_log.astype(np.float32), self._bases, self._factors)

    @cached_property
    def _factors(self) -> list[Floats | float]:
        factors: list[Floats | float] = [1.0] * len(self.spacings)
        if self.beds:
            factors[-1] = (tuning.BEDS_UNIT * self.beds.on(self.axes).values).astype(np.float32)
        return factors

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
