"""The velocities that the settings give: as a start, or as what flattened the gathers."""

import numpy as np

from dsva.formats.picks.read import read_functions
from dsva.formats.settings import StartSettings, VelocityFile
from dsva.progress import Progress
from dsva.survey.axes import Survey
from dsva.velocity.depth import time_from_interval
from dsva.velocity.functions import Function, Functions
from dsva.velocity.rms_kernel import Doubles


def given_functions(
    start: StartSettings,
    applied: VelocityFile | None,
    survey: Survey,
    where: Doubles,
    progress: Progress,
) -> Functions | None:
    """The functions of the `start`, or else of the velocity that was `applied`, or else None.

    Of a dense field, only what lies nearest to the locations `where` is loaded.
    """
    if applied and applied.file and not start.given:
        return read_functions(applied, "input.moveout_applied", "v_rms", survey, where, progress)
    if start.file:
        return read_functions(start, "start", "v_rms", survey, where, progress)
    if table := start.v_rms or start.v_interval:
        time, values = np.transpose(table)
        return Functions("v_rms" if start.v_rms else "v_interval", [Function(time, values)])
    if start.v_depth:
        known, values = np.transpose(start.v_depth)
        depth = np.union1d(known, np.linspace(0, known[-1], 200))  # as it is not linear in time
        values = np.interp(depth, known, values)
        time = time_from_interval(depth, values)
        return Functions("v_interval", [Function(time, values, depth=depth)])
    return None
