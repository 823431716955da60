"""The method `azimuth` as a step, and the trial by which other runs know to name it."""

from dataclasses import replace
from typing import Any

from dsva.analysis import Result, VelocityAnalysis
from dsva.methods.azimuth import tuning
from dsva.methods.azimuth.settings import AzimuthSettings
from dsva.methods.azimuth.solve import solve
from dsva.step import Run, step


@step("azimuth", "The NMO ellipse (azimuth)")
def find_ellipse(run: Run, analysis: VelocityAnalysis, settings: AzimuthSettings) -> Result:
    """Find how NMO velocity depends on azimuth."""
    result = analysis.result
    layers = result.model.layers
    fit = run.remember(solve, analysis.gathers, analysis.start, layers, settings, run.progress)
    model = result.model.without(frozenset({"v_depth"})).with_fields(ellipse=fit.ellipse)
    if not fit.stages:
        run.progress.fault(
            "The azimuths are too narrow to resolve an NMO ellipse, so the velocity stays "
            "isotropic. It takes three directions at far offsets, from source and receiver "
            "coordinates. Take azimuth out of methods."
        )
    else:
        if held := fit.summary["held"]:
            say = run.progress.warn if held > tuning.MOSTLY_HELD else run.progress.note
            say(f"{held:.0%} of the survey stays isotropic, as its azimuths are too narrow.")
        model = model.without(frozenset({"v_stack"})).with_layers(fit.model)
        if "eta" not in model:
            result = replace(result, hyperbolic=fit.model)
    diagnostics = {"method": "azimuth", "stages": fit.stages} | fit.summary
    return replace(result, model=model, methods=(*result.methods, diagnostics))


@step("azimuth_trial", "Moveout by azimuth")
def try_ellipse(run: Run, analysis: VelocityAnalysis) -> dict[str, Any]:
    """Try an ellipse on a sample of the gathers of a 3-D survey, so that the verdict can advise
    the method. Returns the trial's summary."""
    summary: dict[str, Any] = {}
    if min(analysis.gathers.survey.fold.shape) > 1:
        given = analysis.gathers, analysis.start, analysis.result.model.layers
        summary = run.remember(solve, *given, AzimuthSettings(), run.progress, trial=True).summary
    summary = summary | {"helps": summary.get("significant", 0) > 100 * tuning.WORTH_FITTING}
    run.summary["azimuth_trial"] = summary
    return summary
