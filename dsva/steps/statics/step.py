"""The two pipeline steps that find surface-consistent residual statics.

`sweep_statics` finds large statics by cross-correlation, and `refine_statics` refines them by least
squares together with the velocity. Large statics hide the primaries, so the pipeline picks the
primaries again between the two steps.
"""

from dataclasses import dataclass, replace

import numpy as np

from dsva.analysis import ConditionedGathers
from dsva.array_types import FloatArray
from dsva.flow.conditioning import ConditionTraces
from dsva.flow.statics import ApplyStatics
from dsva.flow.trace_flow import TraceFlow
from dsva.step import Run, step
from dsva.steps.statics import joint, sweeps
from dsva.steps.statics.gates import HeldOutPower
from dsva.steps.statics.settings import StaticsSettings
from dsva.survey.stations import Stations
from dsva.velocity.nodes import NodeModel

_NO_HELP_MESSAGE = "Residual statics do not help, and are not applied."
"""The note for the user when either step rejects the residual statics."""
_FROZEN_STATICS_DIVISOR = 1000
"""The expected size of the statics is divided by this number to solve for velocity alone. The prior
then holds the statics at practically zero."""


@dataclass(frozen=True)
class SweptStatics:
    """Residual statics from cross-correlation sweeps, which need only a rough velocity."""

    seconds: FloatArray
    """The residual static time shift of each source and receiver station, in seconds."""
    held_out_power: HeldOutPower
    """The coherent power without and with these statics, at times that were left out of the fit."""

    @property
    def is_improved(self) -> bool:
        """Whether the statics raise the coherent power enough to be applied before refinement."""
        return self.held_out_power.is_improved

    def flow_for(self, gathers: ConditionedGathers) -> TraceFlow:
        """Return the trace operations of `gathers`, with these statics and without conditioning.

        The conditioning (filter and gain) is left out so that it can be designed again for the
        better aligned traces.
        """
        return _flow_with_residual_statics(gathers, self.seconds).without(ConditionTraces)


def sweep_statics(
    run: Run, gathers: ConditionedGathers, interval_model: NodeModel, settings: StaticsSettings
) -> SweptStatics | None:
    """Find large residual statics by correlating each station's traces with pilot stacks.

    `interval_model` gives the NMO correction, and needs to be only roughly right. The result is
    None if residual statics are switched off, or if the survey has no fixed stations. Unless the
    user demands statics, it is also None if the traces are aligned already or do not improve.
    """
    stations = gathers.statics.stations
    if not (stations and settings.residual) or "streamer" in run.cube.dataset.attrs:
        run.progress.seconds.setdefault("statics", 0.0)  # Every summary has this entry.
        return None
    return _sweep_stations(run, gathers, interval_model, stations, forced=settings.residual is True)


@step("statics", "Residual statics")
def _sweep_stations(
    run: Run,
    gathers: ConditionedGathers,
    interval_model: NodeModel,
    stations: Stations,
    *,
    forced: bool,
) -> SweptStatics | None:
    """Sweep the `stations`, and return their statics if they may help or are `forced`."""
    run.summary["statics"] |= {
        "sources": stations.source_count,
        "receivers": len(stations) - stations.source_count,
        "residual": False,
    }
    result = run.checkpointed(
        _sweep_unless_aligned, run, gathers, interval_model, stations, forced=forced
    )
    if result is None:
        return None
    seconds, power = result
    run.summary["statics"]["gain"] = round(power.gain, 3)
    # If removing the lags gains nothing, they come from structure, and are not worth refining.
    has_any_gain = power.after - power.before > power.standard_error
    if not (forced or has_any_gain):
        run.progress.note(_NO_HELP_MESSAGE)
        return None
    rms_static = _rms_static(seconds)
    run.summary["statics"]["rms"] = rms_static
    return SweptStatics(seconds, power) if rms_static else None


@step("statics", "Residual statics with velocity")
def refine_statics(
    run: Run,
    gathers: ConditionedGathers,
    interval_model: NodeModel,
    swept: SweptStatics,
    settings: StaticsSettings,
) -> ConditionedGathers:
    """Solve for residual statics together with the velocity, and apply them to the gathers.

    If the statics from the sweeps (`swept`) improved the data, `gathers` must already have them
    applied. The refinement is then added if it improves the data further.

    Otherwise the solution starts from zero, and can find small, smooth statics that the sweeps
    cannot confirm. It is applied if it helps or if the user demands statics. If neither is so, the
    gathers are returned unchanged.
    """
    stations = gathers.statics.stations
    assert stations
    change, joint_power = run.checkpointed(
        _solve_jointly, run, gathers, interval_model, stations, swept
    )
    reported_power = swept.held_out_power if swept.is_improved else joint_power
    gain = round(reported_power.gain, 3)
    run.summary["statics"]["gain"] = gain
    if swept.is_improved:
        refinement_helps = joint_power.after > joint_power.before
        if not refinement_helps:
            change = 0 * change
        residual_statics = swept.seconds + change
    elif joint_power.is_improved or settings.residual is True:
        residual_statics = change
    else:
        run.progress.note(_NO_HELP_MESSAGE)
        return gathers

    rms_static = _rms_static(residual_statics)
    run.progress.note(
        f"Residual statics of {1000 * rms_static:.2g} ms RMS give {gain:.3g} times the "
        "coherent power on data left out of the fit. Those longer than a spread need "
        "refraction statics."
    )
    run.summary["statics"] |= {"residual": True, "rms": rms_static}
    # The workers shift the traces that they hold, which saves reading and conditioning them again.
    chunks = gathers.chunks.map(joint.apply_station_statics, interval_model, stations, change)
    flow = _flow_with_residual_statics(gathers, residual_statics)
    return replace(gathers, flow=flow, chunks=chunks)


def _sweep_unless_aligned(
    run: Run,
    gathers: ConditionedGathers,
    interval_model: NodeModel,
    stations: Stations,
    *,
    forced: bool,
) -> tuple[FloatArray, HeldOutPower] | None:
    """Return each station's static in s from correlation sweeps, and how much the statics help.

    A quick test on a sample of the gathers comes first. The result is None if that test, or the
    first pass over all gathers, shows that the traces are aligned. `forced` overrides both.
    """
    conditioning = gathers.conditioning
    if not forced and sweeps.traces_are_aligned(
        run.executor, gathers.unconditioned_source, interval_model, conditioning
    ):
        return None
    return sweeps.run_sweeps(
        gathers.chunks, interval_model, conditioning, stations, run.progress, forced=forced
    )


def _solve_jointly(
    run: Run,
    gathers: ConditionedGathers,
    interval_model: NodeModel,
    stations: Stations,
    swept: SweptStatics,
) -> tuple[FloatArray, HeldOutPower]:
    """Solve for statics and velocity together, and test the solution on held-out times.

    The result is the change to each station's static in s, and the coherent power before and after.
    The statics from the sweeps (`swept`) give the size that the solution is expected to have.
    """

    def solve(static_std: float) -> tuple[FloatArray, list[FloatArray]]:
        """Return the statics and each round's power, for statics of this expected size in s."""
        return joint.solve_statics_and_velocity(
            gathers.chunks, interval_model, gathers.conditioning, stations, static_std, run.progress
        )

    expected_size = _rms_static(swept.seconds)
    change, power_by_round = solve(expected_size)
    power_before = power_by_round[0]
    if not swept.is_improved:
        # The sweeps have not shown that there are statics, and a better velocity also raises the
        # power. The statics must therefore do better than a change of velocity alone.
        _, velocity_only_power_by_round = solve(expected_size / _FROZEN_STATICS_DIVISOR)
        power_before = velocity_only_power_by_round[-1]
    return change, HeldOutPower.from_groups(power_before, power_by_round[-1])


def _flow_with_residual_statics(gathers: ConditionedGathers, seconds: FloatArray) -> TraceFlow:
    """Return the trace operations of `gathers`, with each station's residual static set in s.

    Earlier residual statics are replaced. The statics to the datum stay as they are.
    """
    statics = replace(gathers.statics, residual_statics=seconds)
    return gathers.flow.with_replaced(ApplyStatics, ApplyStatics(statics))


def _rms_static(statics: FloatArray) -> float:
    """Return the root mean square of statics in s, rounded to a microsecond."""
    return round(float(np.sqrt(np.mean(statics**2))), 6)
