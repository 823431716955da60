"""The one shape of a method: `solve(problem, settings, progress)` returns a `Solution`."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from dsva.cluster.chunks import Chunks
from dsva.cluster.executor import Executor
from dsva.signal.conditioning import Conditioning
from dsva.signal.demultiple import Demultiple
from dsva.signal.reflections import Reflections, dominant
from dsva.survey.gathers import Source
from dsva.velocity.guide import Guide
from dsva.velocity.nodes import NodeGrid, NodeModel
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import Surface
from dsva.velocity.volume import Frame, Volume, share_below

# Share of the nodes on a bound from which the result is the bound's and not the data's.
PILED = 0.25
# A sample is this many traces, or this share of them if that is more, and leaves at least the last
# number of them to each lateral node.
_SAMPLE_TRACES, _SAMPLE_SHARE, _TRACES_PER_NODE = 6000, 0.02, 300


@dataclass(frozen=True)
class Filter:
    """The multiple filter that made a problem's gathers, for a method that must set it anew."""

    unfiltered: Chunks
    less_slower: Callable[[NodeModel, float], Chunks]
    """A share of the gathers, without the events that are slower than the model's hyperbolae."""
    separation: float
    """Seconds behind the primaries, at the farthest offset, from which events are multiples."""


@dataclass(frozen=True)
class Depth:
    """For a method that works in depth, and reads the survey in its own way."""

    executor: Executor
    source: Source
    frame: Frame
    along: int
    """The axis of the bins in which sources and receivers line up."""
    start: Volume
    bounds: tuple[Doubles, Doubles]
    free: Doubles
    """Zero in the water, and one below. These and the bounds are on the start's axes."""
    guide: NodeModel
    """One column that roughly flattens the gathers, whatever the start."""
    water_velocity: float
    horizons: list[Doubles]
    """Maps of depth, on the start's lateral axes."""
    below: Doubles | None = None
    """Another. A scan leaves all above it as it is."""
    removal: tuple[Demultiple, NodeModel] | None = None

    @cached_property
    def changeable(self) -> Doubles:
        levels = self.start.axes[2]
        return self.free * (1 if self.below is None else share_below(levels, self.below))

    @property
    def sea_floor(self) -> Doubles:
        levels = self.start.axes[2]
        return np.maximum((self.free == 0).sum(axis=2) - 0.5, 0) * levels[1]

    def reflections(self, conditioning: Conditioning, stretch: float) -> Reflections:
        mutes = conditioning.settings.model_copy(update={"stretch": stretch})
        frequency = dominant(conditioning)
        agc = conditioning.agc * (conditioning.frequency / frequency if mutes.agc is None else 1)
        conditioning = replace(conditioning, settings=mutes, frequency=frequency, agc=agc)
        return Reflections(conditioning, self.guide, self.removal)

    @property
    def inputs(self) -> Any:
        """All that a result depends on, beside the gathers."""
        return [getattr(self, field.name) for field in fields(self)[2:]]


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
    solved: bool = False
    """Whether the start is the result of a method."""
    filter: Filter | None = None
    depth: Depth | None = None
    guide: Guide | None = None
    """The chosen primaries, which a hyperbolic result is to stay near."""

    def on(self, grid: NodeGrid) -> "Problem":
        """With other time nodes."""
        lower, upper = (self.start.grid.resampled(side, grid.time) for side in self.bounds)
        return replace(self, start=self.start.on(grid), bounds=(lower, upper))

    def sample(self, share: float | None = None) -> tuple[float, NodeGrid]:
        """The share of the gathers that is enough for a scan, and the nodes that it supports."""
        grid, traces = self.start.grid, float(self.chunks.survey.fold.sum())
        share = share or min(max(_SAMPLE_TRACES / traces, _SAMPLE_SHARE), 1)
        dimensions = max(1, sum(size > 1 for size in grid.shape[:2]))
        kept = (share * traces / _TRACES_PER_NODE / np.prod(grid.shape[:2])) ** (1 / dimensions)
        inline, crossline = (
            np.linspace(axis[0], axis[-1], int(np.ceil(kept * len(axis)))) if kept < 1 else axis
            for axis in (grid.inline, grid.crossline)
        )
        return share, NodeGrid(inline, crossline, grid.time)


@dataclass(frozen=True)
class Solution:
    model: NodeModel
    """It may have more time nodes than the start."""
    diagnostics: dict[str, Any]
    """Plain values for the summary."""
    surface: Surface | None = None
    """Stacking velocity, where the method finds that and `model` is only a fit to it."""
    picks: dict[str, Doubles] | None = None
    """The columns of a table of reflections."""
    depth: Volume | None = None
    """Where the method works in depth, and `model` is only this converted to time."""
