"""Start on the primaries, and set the corridor that keeps a descent on them."""

from dataclasses import replace

import numpy as np

from dsva.formats.picks.given import given_functions
from dsva.formats.settings import BoundsSettings, InputSettings, StartSettings
from dsva.inversion.choice import Choice
from dsva.inversion.guide import Guide
from dsva.state import Initial, State
from dsva.step import Context, Step
from dsva.steps.initial_model.bounds import start_and_bounds
from dsva.velocity.dix import constrained_dix
from dsva.velocity.nodes import NodeGrid, NodeModel
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import StackingVelocity

# The start follows the chosen trend to this share of its deviation, which its times have in common.
# Where that is large, rivals take turns from one time to the next, and it is followed less.
_FOLLOWED, _LOOSE = 0.3, 3.0


class InitialModel(Step):
    name, title = "initial_model", "Initial model"
    prepares, needs = True, frozenset({"choice", "grid"})
    gives = frozenset({"initial", "guide", "v_interval", "hyperbolic"})

    input: InputSettings = InputSettings()
    start: StartSettings = StartSettings()
    bounds: BoundsSettings = BoundsSettings()

    def apply(self, state: State, result: None, context: Context) -> State:
        survey, grid, progress = state.gathers.survey, state.grid, context.progress
        given = given_functions(
            self.start, self.input.moveout_applied, survey, grid.locations, progress
        )
        regional, bounds = start_and_bounds(
            survey, grid, state.choice, given, self.bounds, progress
        )
        corridor = state.limits.corridor(
            regional, bounds, replace(state.choice.grid, time=grid.time.finer(2))
        )
        choice = Choice.of(state.choice.readings, corridor, regional if given else None)

        trend = StackingVelocity.of(choice.trend, grid.finer())
        if given:  # the user's start lends the trend its detail between sites
            coarse = StackingVelocity.of(regional, replace(choice.grid, time=trend.grid.time))
            whole, part = (
                StackingVelocity.of(own, trend.grid).values for own in (regional, coarse)
            )
            trend = replace(trend, values=trend.values + (whole - part))
        guide = choice.guide(state.picks.on_surface(trend) if state.picks else trend)
        start = _following(guide, grid, bounds)
        initial = Initial(regional if given else start, regional, bool(given), bounds, guide.trend)
        state = replace(state, choice=choice, initial=initial, guide=guide, hyperbolic=start)
        widest = [round(float(end), 1) for end in (bounds[0].min(), bounds[1].max())]
        state = state.noting(derived={"start": choice.summary(), "bounds": widest})
        return replace(state, model=state.model.with_layers(start))


def _following(guide: Guide, grid: NodeGrid, bounds: tuple[Doubles, Doubles]) -> NodeModel:
    """The smoothest interval velocity that follows the trend, as closely as that is known."""
    time = guide.trend.grid.time
    v_rms, error = (
        own.reshape(-1, time.size) for own in (np.exp(guide.trend.values), guide.spread)
    )
    lower, upper = (side.reshape(-1, grid.time.size) for side in bounds)
    error = _FOLLOWED * error + _LOOSE * error**2
    columns = constrained_dix(time.values, v_rms, error, grid.time, (lower, upper))
    return NodeModel(grid, columns.reshape(grid.shape))
