"""Start on the primaries, and set the corridor that keeps a descent on them."""

from dataclasses import replace

import numpy as np

from dsva.formats.picks.given import given_functions
from dsva.formats.settings import BoundsSettings, InputSettings, StartSettings
from dsva.inversion.choice import Choice
from dsva.inversion.picked import Picked, overruled
from dsva.processing.settings import PrimariesSettings
from dsva.state import Initial, State
from dsva.step import Context, Step
from dsva.steps.initial_model.bounds import start_and_bounds
from dsva.velocity.layers import Water, empty_model, values_at_nodes
from dsva.velocity.nodes import NodeGrid, NodeModel, OnGrid
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import StackingVelocity


class InitialModel(Step):
    """Chooses the trend again within the user's limits, and fits interval velocity to it."""

    name, title = "initial_model", "Initial model"
    prepares, needs = True, frozenset({"choice", "grid"})
    gives = frozenset({"initial", "v_interval", "hyperbolic"})

    input: InputSettings = InputSettings()
    start: StartSettings = StartSettings()
    bounds: BoundsSettings = BoundsSettings()
    primaries: PrimariesSettings = PrimariesSettings()

    def apply(self, state: State, result: None, context: Context) -> State:
        survey, grid, progress = state.gathers.survey, state.grid, context.progress
        applied, limits = self.input.moveout_applied, self.bounds
        given = given_functions(self.start, applied, survey, grid.locations, progress)
        known = state.choice, given, state.picks
        regional, bounds = start_and_bounds(survey, grid, *known, limits, progress)
        sites = replace(state.choice.grid, time=grid.time.finer(2))
        corridor = state.limits.corridor(regional, bounds, sites)
        prior = (
            state.choice.readings,
            corridor,
            regional if given and self.primaries.guide else None,
        )
        choice, picks = Choice.of(*prior), state.picks
        if picks and picks.reach:
            rejected = choice.trend
            choice = Choice.of(*prior, Picked(picks, rejected, survey.max_offset))
            state = replace(
                state, picks=replace(picks, overruled=overruled(rejected, choice.trend))
            )

        water = state.water and _within(state.water, bounds)
        trend = StackingVelocity.of(choice.trend, grid.finer())
        if given and self.primaries.guide:
            trend = _with_detail(trend, regional, choice.grid)
        elif water:
            trend = _with_detail(trend, _under_water(choice, water, grid, bounds), choice.grid)
        guide = choice.guide(state.picks.on_surface(trend) if state.picks else trend)
        like = empty_model(grid, water)
        lower, upper = (values_at_nodes(OnGrid(grid, side), like) for side in bounds)
        if given and not self.primaries.guide:
            v_interval = values_at_nodes(OnGrid(grid, regional.v_interval), like)
            start = replace(like, v_interval=v_interval)
        else:
            start = guide.followed(like, (lower, upper))
        initial = Initial(regional if given else start, regional, bool(given), bounds, guide.trend)
        state = replace(state, choice=choice, initial=initial, hyperbolic=start, water=water)
        state = replace(state, guide=guide if self.primaries.guide else None)
        widest = [round(float(end), 1) for end in (bounds[0].min(), bounds[1].max())]
        state = state.noting(derived={"start": choice.summary(), "bounds": widest})
        return replace(state, model=state.model.with_layers(start))


def _within(water: Water, bounds: tuple[Doubles, Doubles]) -> Water:
    """The `water` with its velocity held within the `bounds` at time zero."""
    lower, upper = (side[..., 0] for side in bounds)
    return replace(water, velocity=float(np.clip(water.velocity, lower.max(), upper.min())))


def _under_water(
    choice: Choice, water: Water, grid: NodeGrid, bounds: tuple[Doubles, Doubles]
) -> NodeModel:
    """A fit to the chosen trend at the sites alone. Between them its nodes follow the sea floor."""
    like = empty_model(replace(choice.grid, time=grid.time), water)
    trend = StackingVelocity.of(choice.trend, like.even_grid.finer())
    return choice.guide(trend).followed(like, (bounds[0].min(), bounds[1].max()))


def _with_detail(trend: StackingVelocity, model: NodeModel, sites: NodeGrid) -> StackingVelocity:
    """The `trend`, plus the changes between the `sites` that the `model` has and that an
    interpolation from those sites would miss."""
    at_sites = StackingVelocity.of(model, replace(sites, time=trend.grid.time))
    detail = StackingVelocity.of(model, trend.grid).values - at_sites.on(trend.grid)
    return replace(trend, values=trend.values + detail)
