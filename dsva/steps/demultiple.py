"""Measure the multiples on a sample and, if they matter, filter them about the primaries."""

from dataclasses import replace
from typing import Any

import numpy as np

from dsva.coherence.demultiple import Demultiple
from dsva.inversion.depth import restarted
from dsva.inversion.multiples import Filter, Kept
from dsva.processing.settings import MultiplesSettings
from dsva.report.page import Page
from dsva.report.results import Results
from dsva.state import State
from dsva.step import Context, Cost, Step

_LEAST_CONFLICT = 0.15
"""The filter is used where multiples have more than this fraction of the power of all events."""


class DemultipleStep(Step):
    """Gives the Radon filter, and applies it to the methods' gathers if multiples are strong."""

    name, title = "demultiple", "Demultiple"
    needs, gives = frozenset({"initial"}), frozenset({"demultiple"})
    nanoseconds = 200

    multiples: MultiplesSettings = MultiplesSettings()

    def check(self, state: State, context: Context) -> list[Cost]:
        """The cost if it finds multiples."""
        return super().check(state, context) * self._allowed(state)

    def _allowed(self, state: State) -> bool:
        # Dip makes primaries fast, and the filter would then take the flat ones for multiples.
        # Ahead of depth imaging, that is the likelier cause of a conflict on land.
        dips = state.depth and not state.unmigrated and not state.choice.at_sea
        # Without a guide, nothing says which events are the primaries.
        return self.multiples.remove is True or bool(
            self.multiples.remove and state.guide and not dips
        )

    def bearing(self) -> Any:
        return self.multiples.separation

    def run(self, state: State, context: Context) -> tuple[Demultiple, float]:
        """The filter, and the multiples' fraction of the power of all events."""
        speeds = state.choice.extent[0], float(state.initial.bounds[1].max())
        conditioning, separation = state.conditioning, self.multiples.separation
        demultiple = Demultiple.of(state.gathers.survey, conditioning, speeds, separation)
        return demultiple, Filter(state.chunks, conditioning, demultiple).conflict(_kept(state))

    def apply(self, state: State, result: tuple[Demultiple, float], context: Context) -> State:
        (demultiple, conflict), remove = result, self.multiples.remove
        state = replace(
            state, demultiple=demultiple, guide=state.guide and state.guide.among(conflict)
        )
        if not self._allowed(state):
            return state.noting(multiples={"filtered": False})
        filtered = remove is True or conflict > _LEAST_CONFLICT
        tried = state.choice.odds()
        record = {"filtered": filtered, "conflict": round(conflict, 3), "tried": tried}
        if not filtered:
            return state.noting(multiples=record)
        context.progress.note(
            f"Multiples have {conflict:.0%} of the events' power, and are filtered."
        )
        if water := state.choice.water_periods:
            demultiple = replace(demultiple, water=water)
            record["water_period"] = np.round(water, 3).tolist()
        used = Filter(state.chunks, state.conditioning, demultiple)
        state = replace(state, chunks=used.keeping(_kept(state)), filter=used, filtered=True)
        if state.depth and not state.unmigrated and not state.initial.given:
            state = replace(state, depth=restarted(state.depth, state.model.layers))
        return replace(state, demultiple=demultiple).noting(multiples=record)

    @classmethod
    def report(cls, page: Page, results: Results) -> None:
        if (record := results.summary.get("multiples", {})).get("filtered"):
            page.section(
                "Multiples",
                f"They have {record['conflict']:.0%} of the power of all events, and were "
                "filtered. Each location shows what was removed.",
            )


def _kept(state: State) -> Kept:
    """The velocities that the filter spares: those in the corridor, or else those of the start."""
    if not state.guide:
        return Kept(state.model.layers, state.model.layers)
    return Kept(state.guide.trend, state.guide.sides[0])
