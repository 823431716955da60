"""Surface-consistent residual statics, in two steps. Between them the primaries are chosen again,
as large statics hide them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dsva.formats.names import STATICS
from dsva.formats.statics_file import write_statics
from dsva.report.page import Page
from dsva.report.results import Results
from dsva.state import State
from dsva.step import Context, Cost, Fields, Product, Step
from dsva.steps.statics import figures, joint, sweeps
from dsva.steps.statics.gates import Judgement
from dsva.steps.statics.settings import StaticsSettings
from dsva.velocity.rms_kernel import Doubles

Found = tuple[Doubles, Judgement] | None
_NO_HELP = "Residual statics do not help, and are not applied."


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
        return self.statics.residual

    def run(self, state: State, context: Context) -> Found:
        if not (stations := state.statics.stations):
            return None
        forced, given = self.statics.residual is True, (state.model.layers, state.conditioning)
        if not forced and sweeps.are_aligned(context.executor, state.gathers, *given):
            return None
        return sweeps.sweep(state.chunks, *given, stations, context.progress, forced)

    def apply(self, state: State, result: Found, context: Context) -> State:
        if not (stations := state.statics.stations):
            return state
        record = {"sources": stations.sources, "receivers": len(stations) - stations.sources}
        state = state.noting(statics=record | {"residual": False})
        if result is None:
            return state
        found, judged = result
        state = state.noting(statics={"gain": round(judged.gain, 3)})
        # Lags that gain nothing when they are undone come from structure, and are not refined.
        if judged.after - judged.before > judged.error or self.statics.residual is True:
            state = state.noting(statics={"rms": _rms(found)})
        else:
            context.progress.note(_NO_HELP)
        if not judged.helps:
            return state
        return state.with_statics(replace(state.statics, residual=found), context.cube)


class WithVelocity(Sweeps):
    """Refines the statics together with the velocity. It also finds small, smooth ones, which the
    sweeps cannot judge."""

    title, nanoseconds, starts_over = "Residual statics with velocity", 70, False

    def run(self, state: State, context: Context) -> Found:
        stations, size = state.statics.stations, state.summary.get("statics", {}).get("rms")
        if not (stations and size):
            return None
        problem = state.chunks, state.model.layers, state.conditioning, stations
        found, powers = joint.solve(*problem, size, context.progress)
        # Unless the sweeps have shown that there are statics, velocity alone must be beaten.
        if state.statics.residual is None:
            powers[0] = joint.solve(*problem, size / 1000, context.progress)[1][-1]
        return found, Judgement.of(powers[0], powers[-1])

    def apply(self, state: State, result: Found, context: Context) -> State:
        if result is None:
            return state
        (found, judged), swept = result, state.statics.residual
        gain = round(judged.gain, 3) if swept is None else state.summary["statics"]["gain"]
        if swept is None and not (judged.helps or self.statics.residual is True):
            context.progress.note(_NO_HELP)
            return state.noting(statics={"gain": gain})
        found = found * (swept is None or judged.after > judged.before)
        residual = found if swept is None else swept + found
        state = state.with_statics(replace(state.statics, residual=residual), context.cube)
        depth = state.depth and replace(state.depth, source=state.gathers)
        chunks = state.chunks.map(joint.moved, state.model.layers, state.statics.stations, found)
        context.progress.note(
            f"Residual statics of {1000 * _rms(residual):.2g} ms RMS give {gain:.3g} times the "
            "coherent power on data left out of the fit. Those longer than a spread need "
            "refraction statics."
        )
        record = {"residual": True, "gain": gain, "rms": _rms(residual)}
        return replace(state, chunks=chunks, depth=depth).noting(statics=record)


def _rms(statics: Doubles) -> float:
    return round(float(np.sqrt(np.mean(statics**2))), 6)


class StaticsTable(Step):
    """Lists the stations with their statics."""

    name, title = "statics_table", "Station statics"
    needs = frozenset({"statics"})

    def outputs(self, known: Fields) -> list[Product]:
        return [Product(self.name, [STATICS], _write, _has_stations)]

    @classmethod
    def report(cls, page: Page, results: Results) -> None:
        figures.add_to(page, results)


def _has_stations(state: State) -> bool:
    return bool(state.statics.stations)


def _write(state: State, context: Context, path: Path) -> None:
    statics, datum = state.statics, state.statics.datum
    assert statics.stations
    write_statics(
        path,
        statics.stations,
        statics.parts(),
        (datum.elevation, datum.velocity) if datum else None,
    )
