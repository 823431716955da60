"""The one shape of a method: `solve(problem, settings, progress)` returns a `Solution`."""

from dataclasses import dataclass
from typing import Any

from dsva.cluster.chunks import Chunks
from dsva.signal.conditioning import Conditioning
from dsva.velocity.nodes import NodeModel
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import Surface

# Share of the nodes on a bound from which the result is the bound's and not the data's.
PILED = 0.25


@dataclass(frozen=True)
class Problem:
    chunks: Chunks
    """Conditioned gathers, resident on the workers."""
    conditioning: Conditioning
    start: NodeModel
    bounds: tuple[Doubles, Doubles]
    """Least and greatest interval velocity at each node, in m/s."""
    smoothing: tuple[float, float]
    """Factors on the stiffness in time and in space."""


@dataclass(frozen=True)
class Solution:
    model: NodeModel
    diagnostics: dict[str, Any]
    """Plain values for the summary."""
    surface: Surface | None = None
    """Stacking velocity, where the method finds that and `model` is only a fit to it."""
