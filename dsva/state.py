"""What the steps of a run hand on to each other."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

from dsva.cluster.chunks import Chunks
from dsva.coherence.demultiple import Demultiple
from dsva.exports.datum import on_floating_datum
from dsva.exports.depth_store import Imaged
from dsva.formats.cube import Cube
from dsva.inversion.choice import Choice
from dsva.inversion.depth import Depth
from dsva.inversion.guide import Guide
from dsva.inversion.multiples import Filter
from dsva.inversion.problem import Problem
from dsva.inversion.residual_spectra import ResidualSpectra
from dsva.processing.conditioning import Conditioning
from dsva.processing.statics import Statics
from dsva.survey.gathers import Source
from dsva.velocity.layers import LayeredModel, Water, empty_model, fitted_to
from dsva.velocity.manual_picks import ManualPicks
from dsva.velocity.model import Model
from dsva.velocity.nodes import NodeGrid, NodeModel, OnGrid, Stacking
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import RmsLimits, StackingVelocity
from dsva.velocity.volume import Volume

# Stands for what a step has yet to give. The plan sees to it that none is read too early.
_LATER: Any = None


@dataclass(frozen=True)
class Initial:
    """What the methods start from."""

    start: NodeModel
    """What the result is compared with: the user's start, or else the primaries' trend."""
    regional: NodeModel
    """The user's start, or else one function for the whole survey."""
    given: bool
    """Whether the user gave a start."""
    bounds: tuple[Doubles, Doubles]
    """Least and greatest interval velocity at each node, in m/s."""
    trend: StackingVelocity


@dataclass(frozen=True)
class State:
    """A step's `needs` and `gives` name these attributes, the model's fields, and trace headers."""

    gathers: Source
    """With their recorded amplitudes. A step that changes them for all that follows wraps them."""
    model: Model = field(default_factory=Model)
    flat: Literal["time", "depth"] | None = None
    """The domain of gathers that are already flat, and whose residual moveout is sought."""
    statics: Statics = field(default_factory=Statics)
    """The stations, the datum, and what the `gathers` are shifted by."""
    conditioning: Conditioning = _LATER
    chunks: Chunks = _LATER
    """The gathers as the methods see them: conditioned, perhaps filtered, and on the workers."""
    grid: NodeGrid = _LATER
    smoothing: tuple[float, float] = _LATER
    """Factors on the model's stiffness in time and in space."""
    refinable: tuple[bool, bool, bool] = _LATER
    """Whether nodes may be added across the inlines, along them, and in time."""
    choice: Choice = _LATER
    """Which events are primaries."""
    water: Water | None = None
    """The sea floor and the water's velocity, if the survey is at sea."""
    spectra: ResidualSpectra = _LATER
    """Velocity spectra all over the survey, before any multiple filter."""
    limits: RmsLimits = field(default_factory=RmsLimits)
    picks: ManualPicks = _LATER
    initial: Initial = _LATER
    guide: Guide | None = None
    depth: Depth = _LATER
    demultiple: Demultiple | None = None
    filtered: bool = False
    """Whether the stack is to be without multiples."""
    filter: Filter | None = None
    """What took them out of the `chunks`."""
    hyperbolic: Stacking = _LATER
    """The latest velocity that is that of the best hyperbola."""
    imaged: Imaged = _LATER
    """The result of the latest method that works in depth."""
    depth_fields: dict[str, Volume] = field(default_factory=dict)
    """The evidence for it, for the depth store."""
    unmigrated: "State | None" = None
    """Once the `gathers` are image gathers: the state before, with the stacking velocity."""
    tables: dict[str, dict[str, Doubles]] = field(default_factory=dict)
    """Columns, by the name of the step that made them."""
    maps: dict[str, Doubles] = field(default_factory=dict)
    """Values at the bins, for the velocity store."""
    summary: dict[str, Any] = field(default_factory=dict)
    """Plain values, for `summary.json` and the report."""

    def __contains__(self, name: str) -> bool:
        return name in self.model or getattr(self, name, None) is not None

    def noting(self, **findings: Any) -> "State":
        """The state with these entries in its summary. A dict or a list extends the one there."""
        summary = dict(self.summary)
        for key, new in findings.items():
            old = summary.get(key)
            summary[key] = new if old is None else old | new if isinstance(old, dict) else old + new
        return replace(self, summary=summary)

    def with_statics(self, statics: Statics, cube: Cube) -> "State":
        """The state whose gathers are those of the `cube`, shifted by these `statics`."""
        return replace(self, statics=statics, gathers=on_floating_datum(cube, statics))

    def bounds_for(self, model: NodeModel) -> tuple[Doubles, Doubles]:
        """The bounds on interval velocity in m/s, at the nodes of the `model`."""
        return self.problem_from(model).bounds

    @property
    def solved(self) -> bool:
        """Whether a method has run."""
        return "methods" in self.summary

    @property
    def problem(self) -> Problem:
        """The problem for a method that needs even nodes. It starts from the model so far."""
        return self.problem_from(self.model.layers.on(self.grid))

    @property
    def layered_problem(self) -> Problem:
        """The problem for a method whose nodes hang from any sea floor. It starts from the model so
        far."""
        model = self.model.layers
        if isinstance(model, LayeredModel):
            return self.problem_from(model)
        if not self.water:
            return self.problem
        like = empty_model(self.grid, self.water)
        return self.problem_from(fitted_to(model, like, self.bounds_for(like)))

    def problem_from(self, start: NodeModel) -> Problem:
        """The problem for a method that works on the nodes of this `start`."""
        lower, upper = (OnGrid(self.grid, side) for side in self.initial.bounds)
        return Problem(
            chunks=self.chunks,
            conditioning=self.conditioning,
            start=start,
            limits=(lower, upper),
            smoothing=self.smoothing,
            solved=self.solved,
            filter=self.filter,
            guide=self.guide,
            refinable=self.refinable,
            sparse=self.choice.readings.sparse,
        )
