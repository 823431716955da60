"""The one protocol of a run's steps. CONTRIBUTING.md has the checklist for adding one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from dsva.checkpoints import Checkpoints
from dsva.cluster.executor import Executor
from dsva.cluster.stored import Stored
from dsva.coherence.demultiple import less_multiples
from dsva.formats.cube import Cube
from dsva.formats.outputs import write_table
from dsva.inversion.depth import Depth, anisotropic, restarted, where_known
from dsva.inversion.problem import Solution
from dsva.processing.conditioning import Conditioning
from dsva.processing.wrapped import Wrapped
from dsva.progress import Progress
from dsva.report.page import Page
from dsva.report.results import Results
from dsva.schema import Section
from dsva.state import State
from dsva.survey.gathers import Source
from dsva.velocity.model import FOUND_WITH_VELOCITY, VELOCITIES
from dsva.velocity.nodes import NodeModel
from dsva.velocity.volume import Volume

Fields = frozenset[str]
"""Names of the state's attributes, of the model's fields, and of trace headers."""


@dataclass(frozen=True)
class Context:
    """What a step works with, and has no bearing on its result."""

    executor: Executor
    checkpoints: Checkpoints
    progress: Progress
    cube: Cube
    """The gathers as they were ingested."""
    plan: Sequence["Step"]
    gathers_path: str = ""
    """Where they are, as seen from the run's folder."""


@dataclass(frozen=True)
class Cost:
    """What a step, or a part of one, is expected to take on a processor of about 3 GHz."""

    part: str
    core_hours: float
    details: dict[str, Any] = field(default_factory=dict)
    """More columns for a dry run's table."""


@dataclass(frozen=True)
class Product:
    """Files for the run's folder. They are written again only if the state or the step changed."""

    name: str
    files: Sequence[str]
    write: Callable[..., None]
    """Called as `write(state, context, *paths)`, with the final state."""
    applies: Callable[[State], bool] = bool
    """Whether there is anything to write, given the final state."""
    bearing: Any = None
    """Anything else that its files depend on."""


class Step(Section):
    """A step's fields are the top-level YAML keys that it reads, and it sees no others. Steps may
    read the same key."""

    name: ClassVar[str]
    """Its name in `methods`, and in the summary's `seconds`."""
    title: ClassVar[str]
    """Its name in the log."""
    needs: ClassVar[Fields] = frozenset()
    gives: ClassVar[Fields] = frozenset()
    replaces: ClassVar[Fields] = frozenset()
    """Fields of the model that do not outlast this step, unless it gives them anew."""
    prepares: ClassVar[bool] = False
    """Whether it reads only a sample of the gathers, and comes before all the heavy work."""
    starts_over: ClassVar[bool] = False
    """Whether the steps that prepare are taken again, from parameter estimation on, if it has
    changed the gathers."""
    loops: ClassVar[bool] = False
    """Whether it may leave new gathers with no velocity. The steps that found the old one are then
    taken again, and so is this one."""
    follows: ClassVar[bool] = False
    """Whether it is a method that needs a result to start from, so that the default method goes
    first if no other does."""
    migrates: ClassVar[bool] = False
    """Whether it keeps many workers busy even on a small survey."""
    reads_every_gather: ClassVar[bool] = False
    """Whether its products need the gathers that the final velocity belongs to, at every bin."""
    nanoseconds: ClassVar[float] = 0
    """The time of one core for each recorded sample, from which `check` estimates the cost."""

    def wanted(self, known: Fields, needed: Fields) -> bool:
        """Whether it belongs in a run whose earlier steps give the `known` fields, and whose
        methods have `needed` these."""
        return self.needs <= known

    def refuse(self, settings: Any, known: Fields) -> None:
        """Raise `ValueError`, with advice, if it cannot run with all these `settings`."""

    def check(self, state: State, context: Context) -> list[Cost]:
        """After the steps that prepare: what it will cost. Raise `InputError` if it cannot run."""
        samples = state.gathers.survey.nbytes / 4
        return [Cost(self.name, self.nanoseconds * samples / 3.6e12)] * bool(self.nanoseconds)

    def run(self, state: State, context: Context) -> Any:
        """The costly part, whose result is a checkpoint."""

    def bearing(self) -> Any:
        """All that its result and its products depend on beside the state: its settings, and the
        content of any file that `run` reads."""
        return self

    def apply(self, state: State, result: Any, context: Context) -> State:
        """The cheap part, which a resumed run does again."""
        return state

    def outputs(self, known: Fields) -> list[Product]:
        """Its products, in a run that ends with the `known` fields."""
        return []

    @classmethod
    def report(cls, page: Page, results: Results) -> None:
        """Add to the `page` from a finished run's folder, if the step left anything there."""


class Method(Step):
    """A step that the user lists in `methods`. Its `run` returns a `Solution`."""

    needs, gives = frozenset({"initial", "v_interval"}), frozenset({"v_interval"})
    replaces = VELOCITIES | FOUND_WITH_VELOCITY

    def wanted(self, known: Fields, needed: Fields) -> bool:
        return True

    def apply(self, state: State, result: Solution, context: Context) -> State:
        model = state.model.with_layers(result.model)
        state = replace(
            state, model=model.with_fields(v_stack=result.surface, v_depth=result.depth)
        )
        if self.gives.isdisjoint({"v_depth", *FOUND_WITH_VELOCITY}):
            state = replace(state, hyperbolic=result.surface or result.model)
        if result.picks:
            state = replace(state, tables=state.tables | {self.name: result.picks})
        return state.noting(methods=[{"method": self.name} | result.diagnostics])

    def table(self, file: str) -> Product:
        """The product that holds its picks, as CSV."""
        return Product(
            f"{self.name} picks",
            [file],
            lambda state, _, path: write_table(path, state.tables[self.name]),
        )


class DepthMethod(Method):
    """A method that works in depth. Its `Solution` has a depth model, and it gives an image."""

    needs, gives = Method.needs | {"depth"}, Method.gives | {"v_depth", "imaged"}
    replaces, migrates = Method.replaces - {"eta"}, True
    takes_delta: ClassVar[bool] = False
    """Whether its depths are those of vertical velocity, where that is not NMO velocity."""
    one_azimuth: ClassVar[bool] = False
    """Whether it takes all sources and receivers to lie along one axis of the bins."""

    def highest(self, conditioning: Conditioning) -> float:
        """The highest frequency that it migrates, in Hz."""
        raise NotImplementedError

    @property
    def analyses(self) -> bool:
        """Whether it is to do more than migrate."""
        raise NotImplementedError

    def line_axis(self, shot: int) -> int:
        """The axis of the bins along which it needs room, if sources and receivers line up in the
        axis `shot`."""
        return shot

    def posed(self, state: State, context: Context) -> Depth:
        """The depth problem, starting from the model so far."""
        depth, model = replace(state.depth, source=_primaries(state, context)), state.model
        if not state.solved and (state.initial.given or not state.picks):
            return depth
        found = state.imaged.depth.without_delta(own) if (own := model.get("v_depth")) else None
        depth, eta = restarted(depth, found or _in_time(state), not self.analyses), model.get("eta")
        return anisotropic(depth, model.layers, eta, self.takes_delta) if eta else depth

    def solution(
        self, state: State, depth: Depth, model: Volume, diagnostics: dict[str, Any]
    ) -> Solution:
        """The result with this depth `model`. In time it is on the nodes of any eta."""
        grid = eta.grid if (eta := state.model.get("eta")) else state.grid
        return Solution(depth.in_time(model, grid), diagnostics, depth=model)


def _in_time(state: State) -> NodeModel:
    """The time result that a depth method starts from, with any picks. Migration velocity is ill
    known in the tapers and at the top, where image gathers hold few offsets."""
    model = state.model.layers
    if state.unmigrated:
        doubt = state.choice.doubt(state.initial.trend, state.hyperbolic).deviation
        model = where_known(model, doubt, state.unmigrated.model.layers)
    return state.picks.on_model(model, state.bounds_for(model)) if state.picks else model


def _primaries(state: State, context: Context) -> Source:
    """The gathers for a method in depth: without their multiples, if an earlier step found any."""
    recorded, source = state.unmigrated or state, state.depth.source
    if not recorded.filtered:
        return source
    assert recorded.demultiple
    slower = recorded.choice.doubt(recorded.initial.trend, recorded.hyperbolic).slower
    source = Wrapped(source, less_multiples, (recorded.demultiple, recorded.hyperbolic, slower))
    where = context.executor, context.checkpoints, context.progress
    return Stored(source, recorded.demultiple.whole, *where, "Removing the multiples")
