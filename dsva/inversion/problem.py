"""What a method is given, and what it returns."""

from dataclasses import dataclass, replace
from typing import Any

from dsva.cluster.chunks import Chunks
from dsva.inversion.guide import Guide
from dsva.inversion.multiples import Filter
from dsva.processing.conditioning import Conditioning
from dsva.velocity.nodes import NodeGrid, NodeModel
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import StackingVelocity
from dsva.velocity.volume import Volume

PILED = 0.25
"""With more than this fraction of the nodes on a bound, the bound and not the data sets a
result."""


@dataclass(frozen=True)
class Problem:
    """The gathers, the start and the constraints of a method that works in time."""

    chunks: Chunks
    """Conditioned gathers, resident on the workers."""
    conditioning: Conditioning
    start: NodeModel
    bounds: tuple[Doubles, Doubles]
    """Least and greatest interval velocity at each node, in m/s."""
    smoothing: tuple[float, float]
    """Factors on the stiffness in time and in space."""
    solved: bool = False
    """Whether the start is the result of a method."""
    filter: Filter | None = None
    guide: Guide | None = None
    """The chosen primaries, which a hyperbolic result is to stay near."""

    def on(self, grid: NodeGrid) -> "Problem":
        """The same problem on a `grid` with other time nodes."""
        lower, upper = (self.start.grid.resampled(side, grid.time) for side in self.bounds)
        return replace(self, start=self.start.on(grid), bounds=(lower, upper))


@dataclass(frozen=True)
class Solution:
    """The result of a method."""

    model: NodeModel
    """Interval velocity. It may have more time nodes than the start."""
    diagnostics: dict[str, Any]
    """Plain values for the summary."""
    surface: StackingVelocity | None = None
    """Stacking velocity, where the method finds that and `model` is only a fit to it."""
    picks: dict[str, Doubles] | None = None
    """The columns of a table of reflections."""
    depth: Volume | None = None
    """The depth model, where the method finds that and `model` is only its conversion to time."""
