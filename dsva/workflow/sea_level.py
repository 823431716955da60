"""The sequence of steps that brings the sources and receivers of a marine survey to sea level."""

from dsva.errors import InputError
from dsva.flow.statics import get_statics
from dsva.flow.trace_flow import TraceFlow
from dsva.step import Run
from dsva.steps.primaries.step import find_primaries
from dsva.steps.sea_floor.sea_level import find_depths, with_picked_trend
from dsva.workflow.settings import Settings


def add_move_to_sea_level(run: Run, flow: TraceFlow, settings: Settings) -> TraceFlow:
    """Return the `flow`, followed by the move to sea level if the survey needs one.

    The move depends on the angles of the rays, and so on the velocity. The primaries are therefore
    picked once after a move with typical velocities, and their trend gives the final move.
    """
    if settings.input.moveout_applied:
        if settings.water.describes_depths:
            raise InputError(
                "Gathers with input.moveout_applied are on their datum already. Leave out "
                "water.to_sea_level, water.receivers, water.source_depth and water.receiver_depth."
            )
        return flow
    move = find_depths(run, settings.water, has_statics=get_statics(flow).shifts_traces)
    if move is None:
        return flow
    _, primaries = find_primaries(
        run,
        run.cube,
        flow.then(move),
        settings.conditioning,
        settings.bounds_in_use,
        settings.primaries,
        units_given=bool(settings.input.units),
    )
    return flow.then(with_picked_trend(run, move, primaries))
