"""The analysis of gathers that are already flat. It finds residual moveout, and no velocities."""

from dsva.analysis import ConditionedGathers, Nodes, VelocityField
from dsva.flow.trace_flow import TraceFlow
from dsva.methods.surface.step import pick_residual_moveout
from dsva.processing.statics import Statics
from dsva.report.verdict import Findings
from dsva.step import Run
from dsva.steps.estimation.step import condition_flat_gathers, lay_out_nodes
from dsva.steps.quality.step import assess_residual_moveout
from dsva.velocity.model import Model
from dsva.workflow.costs import announce, residual_moveout_costs
from dsva.workflow.outcome import Outcome
from dsva.workflow.settings import Settings


def analyse_flat_gathers(run: Run, settings: Settings) -> Outcome:
    """Pick the residual moveout of the run's gathers, and assess it."""
    with run.progress.timed("first look"):
        gathers, nodes = first_look_at_flat_gathers(run, settings)
        announce(run, residual_moveout_costs(gathers.survey, settings))

    with run.progress.timed("analysis"):
        moveout = pick_residual_moveout(run, gathers, nodes, settings.surface)
        quality = assess_residual_moveout(run, gathers, moveout)
    field = VelocityField(
        gathers=gathers,
        flow=gathers.flow,
        model=Model().with_fields(residual_moveout=moveout, **quality.fields),
        maps=quality.maps,
        statics=Statics(),
        multiples=None,
        in_depth=settings.surface.residual == "depth",
    )
    return Outcome(field, nodes, Findings(quality.summary))


def first_look_at_flat_gathers(run: Run, settings: Settings) -> tuple[ConditionedGathers, Nodes]:
    """Choose the conditioning and the nodes. A dry run stops here."""
    with run.progress.timed("flat_gathers"):  # a released key of the summary
        gathers = condition_flat_gathers(run, TraceFlow(), settings.conditioning)
    return gathers, lay_out_nodes(run, gathers, settings.model)
