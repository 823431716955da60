"""Quality control as a step."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dsva.report.page import Page
from dsva.report.results import Results
from dsva.state import State
from dsva.step import Context, Step
from dsva.steps.quality import checks, figures
from dsva.steps.quality.assess import Evidence, QualityControl, assess
from dsva.steps.quality.zones import Zones
from dsva.velocity.nodes import NodeGrid, NodeModel
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import StackingVelocity


class Quality(Step):
    """Measures how flat the gathers are and how uncertain the velocity is, and warns of faults."""

    name, title, nanoseconds = "quality", "Quality control", 20
    needs, gives = frozenset({"chunks"}), frozenset({"maps"})

    def run(self, state: State, context: Context) -> QualityControl:
        model, stacking = state.model, state.model.stacking
        if state.flat:
            flat = StackingVelocity.through(stacking.grid, 0.0, residual=True)
            return assess(state.chunks, state.conditioning, (stacking, flat), None)
        layers = model.layers
        before = model.get("v_applied") or state.initial.start
        bounds = state.bounds_for(layers)
        checks.check_bounds(layers, bounds, context.progress)
        if "v_applied" in model:
            checks.check_applied(layers, model.get("v_applied"), context.progress)
        doubt = state.choice.doubt(state.initial.trend, state.hyperbolic)
        # Where the nodes were refined, the assessment keeps to the first ones.
        assessed = layers if "eta" in model else layers.on(state.grid)
        evidence = Evidence(
            model=assessed,
            on_bound=_on_bound(layers, bounds, assessed.grid),
            doubt=doubt,
            zones=Zones.of(state.spectra, state.hyperbolic, state.initial.trend, doubt.primaries),
            dip_bias=model.get("dip_bias"),
        )
        return assess(state.chunks, state.conditioning, (stacking, before), evidence)

    def apply(self, state: State, result: QualityControl, context: Context) -> State:
        model = state.model.with_fields(**result.fields)
        state = replace(state, model=model, maps=state.maps | result.maps)
        if state.filtered:  # the released place of the doubtful times
            state = state.noting(multiples={"remaining": result.summary["places"]})
        return state.noting(quality=result.summary)

    @classmethod
    def report(cls, page: Page, results: Results) -> None:
        figures.add_to(page, results)


def _on_bound(
    model: NodeModel, bounds: tuple[Doubles, Doubles], grid: NodeGrid
) -> NDArray[np.bool_]:
    """Whether the `model` sits on one of its `bounds`, at each node of another `grid`."""
    held = np.isclose(model.v_interval, bounds, rtol=1e-3).any(axis=0)
    nodes = replace(model.nodes_at(grid.locations), water_velocity=0)
    columns = replace(model, v_interval=held.astype(float)).columns(grid.locations)
    below_water = grid.time.values >= nodes.times[:, :1]
    return (below_water & (nodes.v_interval(columns, grid.time.values) > 0.5)).reshape(grid.shape)
