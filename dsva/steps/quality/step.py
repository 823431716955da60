"""Quality control as a step."""

from dataclasses import replace

from dsva.report.page import Page
from dsva.report.results import Results
from dsva.state import State
from dsva.step import Context, Step
from dsva.steps.quality import checks, figures
from dsva.steps.quality.assess import QualityControl, assess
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
        layers, before = model.layers, model.get("v_applied") or state.initial.start
        bounds = state.bounds_on(layers.grid)
        checks.check_bounds(layers, bounds, context.progress)
        if "v_applied" in model:
            checks.check_applied(layers, model.get("v_applied"), context.progress)
        doubt = state.choice.doubt(state.initial.trend, state.hyperbolic)
        compared = (stacking, before), (layers, bounds, doubt), model.get("dip_bias")
        return assess(state.chunks, state.conditioning, *compared)

    def apply(self, state: State, result: QualityControl, context: Context) -> State:
        model = state.model.with_fields(**result.fields)
        state = replace(state, model=model, maps=state.maps | result.maps)
        if state.filtered:  # the released place of the doubtful times
            state = state.noting(multiples={"remaining": result.summary["places"]})
        return state.noting(quality=result.summary)

    @classmethod
    def report(cls, page: Page, results: Results) -> None:
        figures.add_to(page, results)
