"""Surface-consistent residual statics, in two steps. Between them the primaries are chosen again,
as large statics hide them."""

from dataclasses import dataclass, replace

import numpy as np

from dsva.analysis import ConditionedGathers
from dsva.flow.conditioning import Condition
from dsva.flow.statics import ApplyStatics
from dsva.flow.trace_flow import TraceFlow
from dsva.step import Run, step
from dsva.steps.statics import joint, sweeps
from dsva.steps.statics.gates import Judgement
from dsva.steps.statics.settings import StaticsSettings
from dsva.survey.stations import Stations
from dsva.velocity.nodes import NodeModel
from dsva.velocity.rms_kernel import Doubles

_NO_HELP = "Residual statics do not help, and are not applied."


@dataclass(frozen=True)
class SweptStatics:
    """The residual statics that were found without knowing the velocity well."""

    seconds: Doubles
    """The residual static time shift of each source and receiver station, in seconds."""
    judgement: Judgement

    @property
    def helps(self) -> bool:
        """Whether the statics raise the coherent power enough to be applied before refinement."""
        return self.judgement.helps

    def added_to(self, gathers: ConditionedGathers) -> TraceFlow:
        """The flow of the `gathers` with these statics, and ready to be conditioned anew."""
        return _with_residual(gathers, self.seconds).without(Condition)


@step("statics", "Residual statics")
def sweep_statics(
    run: Run, gathers: ConditionedGathers, layers: NodeModel, settings: StaticsSettings
) -> SweptStatics | None:
    """Find large statics, with `layers` that need only be roughly right. There are none where the
    survey has no stations, or where its traces are aligned already."""
    stations = gathers.statics.stations
    if not (stations and settings.residual):
        return None
    run.summary["statics"] |= {
        "sources": stations.sources,
        "receivers": len(stations) - stations.sources,
        "residual": False,
    }
    forced = settings.residual is True
    found = run.remember(_sweep, run, gathers, layers, stations, forced=forced)
    if found is None:
        return None
    seconds, judgement = found
    run.summary["statics"]["gain"] = round(judgement.gain, 3)
    # Lags that gain nothing when they are undone come from structure, and are not refined.
    if not (forced or judgement.after - judgement.before > judgement.error):
        run.progress.note(_NO_HELP)
        return None
    run.summary["statics"]["rms"] = _rms(seconds)
    return SweptStatics(seconds, judgement) if _rms(seconds) else None


@step("statics", "Residual statics with velocity")
def refine_statics(
    run: Run,
    gathers: ConditionedGathers,
    layers: NodeModel,
    swept: SweptStatics,
    settings: StaticsSettings,
) -> ConditionedGathers:
    """The gathers with statics that are refined together with the velocity. This also finds small,
    smooth statics, which the sweeps cannot judge."""
    stations = gathers.statics.stations
    assert stations
    change, judgement = run.remember(_solve_jointly, run, gathers, layers, stations, swept)
    gain = round((swept.judgement if swept.helps else judgement).gain, 3)
    run.summary["statics"]["gain"] = gain
    if swept.helps:
        change = change * (judgement.after > judgement.before)
        residual = swept.seconds + change
    elif judgement.helps or settings.residual is True:
        residual = change
    else:
        run.progress.note(_NO_HELP)
        return gathers
    run.progress.note(
        f"Residual statics of {1000 * _rms(residual):.2g} ms RMS give {gain:.3g} times the "
        "coherent power on data left out of the fit. Those longer than a spread need "
        "refraction statics."
    )
    run.summary["statics"] |= {"residual": True, "rms": _rms(residual)}
    # The workers shift the traces that they hold, which saves reading and conditioning them again.
    chunks = gathers.chunks.map(joint.moved, layers, stations, change)
    return replace(gathers, flow=_with_residual(gathers, residual), chunks=chunks)


def _sweep(
    run: Run, gathers: ConditionedGathers, layers: NodeModel, stations: Stations, *, forced: bool
) -> tuple[Doubles, Judgement] | None:
    conditioning = gathers.conditioning
    if not forced and sweeps.are_aligned(run.executor, gathers.unconditioned, layers, conditioning):
        return None
    return sweeps.sweep(gathers.chunks, layers, conditioning, stations, run.progress, forced)


def _solve_jointly(
    run: Run,
    gathers: ConditionedGathers,
    layers: NodeModel,
    stations: Stations,
    swept: SweptStatics,
) -> tuple[Doubles, Judgement]:
    problem = gathers.chunks, layers, gathers.conditioning, stations
    size = _rms(swept.seconds)
    change, powers = joint.solve(*problem, size, run.progress)
    # Unless the sweeps have shown that there are statics, velocity alone must be beaten.
    if not swept.helps:
        powers[0] = joint.solve(*problem, size / 1000, run.progress)[1][-1]
    return change, Judgement.of(powers[0], powers[-1])


def _with_residual(gathers: ConditionedGathers, seconds: Doubles) -> TraceFlow:
    """The flow of the `gathers`, with these residual statics at the stations."""
    statics = replace(gathers.statics, residual=seconds)
    return gathers.flow.replacing(ApplyStatics, ApplyStatics(statics))


def _rms(statics: Doubles) -> float:
    return round(float(np.sqrt(np.mean(statics**2))), 6)
