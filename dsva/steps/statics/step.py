"""Surface-consistent residual statics, in two steps. The run's preparation is done again after
each, on the better aligned traces."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dsva.cluster.chunks import Chunks
from dsva.formats.statics_file import write_statics
from dsva.processing.conditioning import load_conditioned
from dsva.report.page import Page
from dsva.report.results import Results
from dsva.state import State
from dsva.step import Context, Cost, Fields, Product, Step
from dsva.steps.statics import figures, joint, sweeps
from dsva.steps.statics.settings import StaticsSettings
from dsva.velocity.rms_kernel import Doubles

Found = tuple[Doubles, sweeps.Judgement] | None


class Sweeps(Step):
    """Finds large statics without knowing the velocity well."""

    name, title, nanoseconds = "statics", "Residual statics", 40
    needs, gives = frozenset({"statics", "initial"}), frozenset({"statics"})
    starts_over = True

    statics: StaticsSettings = StaticsSettings()

    def wanted(self, known: Fields, needed: Fields) -> bool:
        return self.needs <= known and bool(self.statics.residual)

    def check(self, state: State, context: Context) -> list[Cost]:
        return super().check(state, context) * bool(state.statics.stations)

    def bearing(self) -> Any:
        return None

    def run(self, state: State, context: Context) -> Found:
        if not (stations := state.statics.stations):
            return None
        arguments = state.model.layers, state.conditioning, stations, context.progress
        return sweeps.sweep(_chunks(state, context), *arguments)

    def apply(self, state: State, result: Found, context: Context) -> State:
        if not (stations := state.statics.stations):
            return state
        kept = bool(result and (result[1].helps or self.statics.residual is True))
        record: dict[str, Any] = {"sources": stations.sources, "residual": kept}
        record["receivers"] = len(stations) - stations.sources
        if result:
            record["gain"] = round(result[1].gain, 3)
        if not (result and kept):
            context.progress.note("Residual statics do not help, and are not applied.")
            return state.noting(statics=record)
        statics = replace(state.statics, residual=result[0])
        return state.with_statics(statics, context.cube).noting(statics=record)


class WithVelocity(Sweeps):
    """Refines the statics together with the velocity."""

    title, nanoseconds = "Residual statics with velocity", 70

    def run(self, state: State, context: Context) -> Found:
        stations, residual = state.statics.stations, state.statics.residual
        if not stations or residual is None:
            return None
        arguments = state.conditioning, stations, float(residual.std()), context.progress
        return joint.solve(_chunks(state, context), state.model.layers, *arguments)

    def apply(self, state: State, result: Found, context: Context) -> State:
        residual = state.statics.residual
        if residual is None or not result:
            return state
        if result[1].after > result[1].before:
            residual = residual + result[0]
            state = state.with_statics(replace(state.statics, residual=residual), context.cube)
        size, gain = float(np.sqrt(np.mean(residual**2))), state.summary["statics"]["gain"]
        context.progress.note(
            f"Residual statics of {1000 * size:.2g} ms RMS give {gain:.3g} times the coherent power "
            "on data left out of the fit. Those longer than about a spread need refraction statics."
        )
        return state.noting(statics={"rms": round(size, 6)})


class StaticsTable(Step):
    """Lists the stations with their statics."""

    name, title = "statics_table", "Station statics"
    needs = frozenset({"statics"})

    def outputs(self, known: Fields) -> list[Product]:
        return [Product(self.name, ["statics.csv"], _write, _has_stations)]

    @classmethod
    def report(cls, page: Page, results: Results) -> None:
        figures.add_to(page, results)


def _has_stations(state: State) -> bool:
    return bool(state.statics.stations)


def _write(state: State, context: Context, path: Path) -> None:
    statics, datum = state.statics, state.statics.datum
    assert statics.stations
    write_statics(
        path, statics.stations, statics.parts(), datum and (datum.elevation, datum.velocity)
    )


def _chunks(state: State, context: Context) -> Chunks:
    """The conditioned gathers, with each trace's stations."""
    where, size = (context.executor, context.checkpoints), state.conditioning.supergather
    if state.statics.shifts:
        return state.chunks
    source = context.cube.carrying(state.statics.headers)
    return Chunks.load(*where, source, size, load_conditioned, state.conditioning)
