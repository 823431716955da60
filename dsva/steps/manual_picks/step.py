"""The user's picks overrule the trend before the methods, and the result after them."""

from dataclasses import replace
from typing import Any

import numpy as np

from dsva.report.page import Page
from dsva.report.results import Results
from dsva.state import State
from dsva.step import Context, Fields, Step
from dsva.steps.manual_picks import tuning
from dsva.steps.manual_picks.read import read_picks
from dsva.steps.manual_picks.settings import PicksSettings


class ReadPicks(Step):
    """Reads the picks before the methods, so that the initial model follows them."""

    name, title = "read_picks", "Reading the manual picks"
    prepares, needs, gives = True, frozenset({"grid"}), frozenset({"picks"})

    picks: PicksSettings = PicksSettings()

    def wanted(self, known: Fields, needed: Fields) -> bool:
        return bool(self.picks.file)

    def apply(self, state: State, result: None, context: Context) -> State:
        picks = read_picks(self.picks, state.gathers.survey, state.grid, context.progress)
        return replace(state, picks=picks)


class ApplyPicks(Step):
    """Moves the result onto the picks, and reports how closely it meets them."""

    name, title = "manual_picks", "Manual picks"
    needs, gives = frozenset({"picks"}), frozenset({"v_interval"})

    def wanted(self, known: Fields, needed: Fields) -> bool:
        """A method in depth has started from the picks, and is not moved back onto them."""
        return self.needs <= known and "v_depth" not in known

    def refuse(self, settings: Any, known: Fields) -> None:
        if "v_interval" not in known:
            raise ValueError("picks.file corrects velocities, and this run finds none")

    def apply(self, state: State, result: None, context: Context) -> State:
        picks, layers, surface = state.picks, state.model.layers, state.model.get("v_stack")
        model = state.model.with_layers(picks.on_model(layers, state.bounds_for(layers)))
        model = model.with_fields(v_stack=surface and picks.on_surface(surface))
        missed, progress = picks.misfit(model.stacking), context.progress
        count = len(picks.locations)
        progress.note(f"The result meets {count} picked functions within {missed:.2%}.")
        if missed > tuning.MISSED_PICK + 0.5 / (picks.weight + 1) and np.isfinite(picks.radius):
            progress.fault(
                f"The result misses your picks by up to {missed:.1%}. They may need interval "
                "velocities beyond the bounds, or finer nodes under `model`."
            )
        return replace(state, model=model).noting(picks={"functions": count, "missed": missed})

    @classmethod
    def report(cls, page: Page, results: Results) -> None:
        if record := results.summary.get("picks"):
            met = f"{record['functions']} picked functions within {record['missed']:.2%}."
            page.section("Your picks", f"The result meets {met}")
