"""The method `azimuth` as a step, and the trial by which other runs know to name it."""

from dataclasses import replace
from typing import Any

from dsva.methods.azimuth import figures, tuning
from dsva.methods.azimuth.settings import AzimuthSettings
from dsva.methods.azimuth.solve import Fit, solve
from dsva.report.page import Page
from dsva.report.results import Results
from dsva.state import State
from dsva.step import Context, Fields, Step


class Azimuth(Step):
    """Finds how NMO velocity depends on azimuth."""

    name, title, nanoseconds = "azimuth", "The NMO ellipse (azimuth)", 300
    needs = frozenset({"initial", "v_interval", "azimuth"})
    gives, replaces = frozenset({"v_interval", "ellipse"}), frozenset({"v_depth"})
    follows = True

    azimuth: AzimuthSettings = AzimuthSettings()

    def wanted(self, known: Fields, needed: Fields) -> bool:
        return True

    def run(self, state: State, context: Context) -> Fit:
        return solve(state, self.azimuth, context.progress)

    def apply(self, state: State, result: Fit, context: Context) -> State:
        held, model = result.summary["held"], state.model.with_fields(ellipse=result.ellipse)
        if not result.stages:
            context.progress.fault(
                "The azimuths are too narrow to resolve an NMO ellipse, so the velocity stays "
                "isotropic. It takes three directions at far offsets, from source and receiver "
                "coordinates. Take azimuth out of methods."
            )
        else:
            if held:
                say = context.progress.warn if held > tuning.MOSTLY_HELD else context.progress.note
                say(f"{held:.0%} of the survey stays isotropic, as its azimuths are too narrow.")
            model = model.without(frozenset({"v_stack"})).with_layers(result.model)
            if "eta" not in model:
                state = replace(state, hyperbolic=result.model)
        record = {"method": self.name, "stages": result.stages} | result.summary
        return replace(state, model=model).noting(methods=[record])

    @classmethod
    def report(cls, page: Page, results: Results) -> None:
        if "v_fast" in results.fields:
            figures.add_to(page, results)


class AzimuthTrial(Step):
    """Tries an ellipse on a sample of wide-azimuth gathers, for the verdict."""

    name, title = "azimuth_trial", "Moveout by azimuth"
    needs, gives = Azimuth.needs, frozenset({"azimuth_trial"})

    def wanted(self, known: Fields, needed: Fields) -> bool:
        return self.needs <= known and known.isdisjoint({"ellipse", "v_depth", "unmigrated"})

    def run(self, state: State, context: Context) -> dict[str, Any]:
        if min(state.chunks.survey.fold.shape) == 1:
            return {}
        return solve(state, AzimuthSettings(), context.progress, trial=True).summary

    def apply(self, state: State, result: dict[str, Any], context: Context) -> State:
        helps = result.get("significant", 0) > 100 * tuning.WORTH_FITTING
        return state.noting(azimuth_trial=result | {"helps": helps})
