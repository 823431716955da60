"""The user's picks overrule the trend before the methods, and the result after them."""

from dataclasses import replace

import numpy as np

from dsva.analysis import Result, Start
from dsva.report.page import Page
from dsva.report.results import Results
from dsva.step import Run, step
from dsva.steps.manual_picks import tuning
from dsva.steps.manual_picks.read import read_picks
from dsva.steps.manual_picks.settings import PicksSettings
from dsva.survey.axes import Survey
from dsva.velocity.manual_picks import ManualPicks
from dsva.velocity.nodes import NodeGrid


@step("read_picks", "Reading the manual picks")
def read_manual_picks(
    run: Run, survey: Survey, grid: NodeGrid, settings: PicksSettings
) -> ManualPicks:
    """Read the picks before the methods run, so that the initial model follows them."""
    return read_picks(settings, survey, grid, run.progress)


@step("manual_picks", "Manual picks")
def honour_picks(run: Run, result: Result, start: Start, picks: ManualPicks) -> Result:
    """Move the `result` onto the picks, and report how closely it meets them."""
    layers = result.model.layers
    surface = result.model.get("v_stack")
    model = result.model.with_layers(picks.on_model(layers, start.bounds_for(layers)))
    model = model.with_fields(v_stack=surface and picks.on_surface(surface))
    missed = picks.misfit(model.stacking)
    count = len(picks.locations)
    run.progress.note(f"The result meets {count} picked functions within {missed:.2%}.")
    if missed > tuning.MISSED_PICK + 0.5 / (picks.weight + 1) and np.isfinite(picks.radius):
        run.progress.fault(
            f"The result misses your picks by up to {missed:.1%}. They may need interval "
            "velocities beyond the bounds, or finer nodes under `model`."
        )
    run.summary["picks"] = {"functions": count, "missed": missed}
    return replace(result, model=model)


def add_to(page: Page, results: Results) -> None:
    """Add the section on the user's picks to the report, if there were any."""
    if record := results.summary.get("picks"):
        met = f"{record['functions']} picked functions within {record['missed']:.2%}."
        page.section("Your picks", f"The result meets {met}")
