"""Start on the primaries, and set the corridor that keeps a descent on them."""

from dataclasses import replace

import numpy as np

from dsva.formats.picks.given import given_functions
from dsva.formats.settings import BoundsSettings, InputSettings, StartSettings
from dsva.inversion.choice import Choice
from dsva.inversion.guide import Guide
from dsva.inversion.picked import Picked, overruled
from dsva.state import Initial, State
from dsva.step import Context, Step
from dsva.steps.initial_model import tuning
from dsva.steps.initial_model.bounds import start_and_bounds
from dsva.velocity.dix import constrained_dix
from dsva.velocity.nodes import NodeGrid, NodeModel
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import StackingVelocity


class InitialModel(Step):
    """Chooses the trend again within the user's limits, and fits interval velocity to it."""

    name, title = "initial_model", "Initial model"
    prepares, needs = True, frozenset({"choice", "grid"})
    gives = frozenset({"initial", "guide", "v_interval", "hyperbolic"})

    input: InputSettings = InputSettings()
    start: StartSettings = StartSettings()
    bounds: BoundsSettings = BoundsSettings()

    def apply(self, state: State, result: None, context: Context) -> State:
        survey, grid, progress = state.gathers.survey, state.grid, context.progress
        applied, limits = self.input.moveout_applied, self.bounds
        given = given_functions(self.start, applied, survey, grid.locations, progress)
        known = state.choice, given, state.picks
        regional, bounds = start_and_bounds(survey, grid, *known, limits, progress)
        sites = replace(state.choice.grid, time=grid.time.finer(2))
        corridor = state.limits.corridor(regional, bounds, sites)
        prior = state.choice.readings, corridor, regional if given else None
        choice, picks = Choice.of(*prior), state.picks
        if picks and picks.reach:
            rejected = choice.trend
            choice = Choice.of(*prior, Picked(picks, rejected, survey.max_offset))
            state = replace(
                state, picks=replace(picks, overruled=overruled(rejected, choice.trend))
            )

        trend = StackingVelocity.of(choice.trend, grid.finer())
        if given:  # the user's start lends the trend its detail between sites
            coarse = StackingVelocity.of(regional, replace(choice.grid, time=trend.grid.time))
            whole = StackingVelocity.of(regional, trend.grid).values
            part = StackingVelocity.of(coarse, trend.grid).values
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
    v_rms = np.exp(guide.trend.values).reshape(-1, time.size)
    error = guide.spread.reshape(-1, time.size)
    lower, upper = (side.reshape(-1, grid.time.size) for side in bounds)
    error = tuning.TREND_ERROR * error
    columns = constrained_dix(time.values, v_rms, error, grid.time, (lower, upper))
    return NodeModel(grid, columns.reshape(grid.shape))
