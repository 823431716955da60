"""Move the trend and its corridor onto the primaries wherever the earth changes between sites."""

from dataclasses import replace

import numpy as np

from dsva.inversion.residual_spectra import ResidualSpectra
from dsva.state import State
from dsva.step import Context, Step
from dsva.steps.tracking import tuning
from dsva.steps.tracking.align import departures
from dsva.survey.axes import Survey
from dsva.velocity.nodes import NodeGrid, OnGrid, even_nodes
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import StackingVelocity


class Tracking(Step):
    """Scans the survey about the chosen trend, and follows the primaries from cell to cell."""

    name, title, nanoseconds = "tracking", "Following the primaries", 10
    needs, gives = frozenset({"initial"}), frozenset({"spectra"})

    def run(self, state: State, context: Context) -> ResidualSpectra:
        return ResidualSpectra.of(
            state.chunks,
            state.conditioning,
            state.initial.trend,
            _cells(state.gathers.survey, state.grid, state.conditioning.supergather),
            periods=tuning.TRIAL_PERIODS,
            trials=tuning.TRIALS,
            traces_per_cell=tuning.TRACES_PER_CELL,
        )

    def apply(self, state: State, result: ResidualSpectra, context: Context) -> State:
        state = replace(state, spectra=result)
        if not state.guide or len(result.grid.locations) < 3:
            return state
        change = departures(result)
        change -= _offset_at_sites(result, change, state.choice.trend)
        # On a very large survey the cells are wider than the model's nodes are apart.
        inline, crossline = (
            max(pair, key=len) for pair in zip(result.grid.lines, state.grid.lines, strict=True)
        )
        guide = state.guide.at(NodeGrid(inline, crossline, result.grid.time))
        grid = guide.trend.grid
        logs = guide.trend.values + OnGrid(result.grid, change).on(grid)
        allowed = state.limits.corridor(state.initial.regional, state.initial.bounds, grid)
        trend = StackingVelocity(grid, logs.clip(allowed.slow.values, allowed.fast.values))
        if state.picks:
            trend = state.picks.on_surface(trend)
        guide = replace(guide, trend=trend)
        start = guide.followed(state.model.layers, state.bounds_for(state.model.layers))
        moved = np.abs(change) > tuning.PEAK_TRIALS * result.step
        state = state.noting(tracking={"moved": round(float(moved.mean()), 3)})
        return replace(
            state,
            guide=guide,
            initial=replace(state.initial, trend=trend),
            hyperbolic=start,
            model=state.model.with_layers(start),
        )


def _offset_at_sites(
    spectra: ResidualSpectra, change: Doubles, chosen: StackingVelocity
) -> Doubles:
    """The log velocity by which the tracked trend misses the `chosen` one at most sites, at each
    time node. It is zero unless it exceeds the width of a peak.

    The tracking measures each cell against the rest of the survey. Where most of the survey lies
    off the trend, the sites tell which part is right.
    """
    where = chosen.grid.locations, spectra.grid.time.values
    tracked = spectra.grid.sample(spectra.reference.values + change, *where)
    offset = np.median(tracked - chosen.sample(*where), axis=0)
    return offset * np.clip(np.abs(offset) / spectra.step - tuning.PEAK_TRIALS, 0, 1)


def _cells(survey: Survey, nodes: NodeGrid, supergather: tuple[int, int]) -> NodeGrid:
    """The centres of the cells, and times that are half as far apart as the model's `nodes`."""
    dimensions = max(sum(size > 1 for size in survey.fold.shape), 1)
    most = min(survey.fold.sum() / tuning.TRACES_PER_CELL, tuning.MOST_CELLS)
    least_bins = (survey.fold.size / most) ** (1 / dimensions)
    metres = survey.max_offset / tuning.CELLS_PER_SPREAD[dimensions - 1]
    axes = []
    for axis, lines in enumerate((survey.inline, survey.crossline)):
        bins = max(metres / survey.bin_size[axis], least_bins, supergather[axis])
        axes.append(even_nodes(lines, round((len(lines) - 1) / bins)))
    return NodeGrid(axes[0], axes[1], nodes.time.finer(2))
