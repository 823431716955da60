"""The user's picks, from their file."""

from dataclasses import replace

import numpy as np

from dsva.errors import InputError
from dsva.formats.picks.read import read_functions
from dsva.progress import Progress
from dsva.steps.manual_picks import tuning
from dsva.steps.manual_picks.settings import PicksSettings
from dsva.survey.axes import Survey
from dsva.velocity.manual_picks import ManualPicks
from dsva.velocity.nodes import NodeGrid


def read_picks(
    settings: PicksSettings, survey: Survey, grid: NodeGrid, progress: Progress
) -> ManualPicks:
    """The RMS velocity functions of `picks.file` that lie in the survey, on times four times as
    fine as the `grid`'s."""
    functions = read_functions(settings, "picks", "v_rms", survey, grid.locations, progress)
    if len(functions.members) > tuning.MOST_FUNCTIONS:
        raise InputError(f"{settings.file} holds a whole field. Give it as start.file, or thin it.")
    inside = functions.within(lines := (survey.inline, survey.crossline))
    if not inside and survey.fold.size > 1:
        raise InputError(
            f"{settings.file} (picks): no location lies in the survey, which has inlines "
            f"{lines[0][0]} to {lines[0][-1]} and crosslines {lines[1][0]} to {lines[1][-1]}."
        )
    members = inside or functions.members
    fine = grid.finer(4)
    one = NodeGrid(np.zeros(1), np.zeros(1), fine.time)
    v_rms = np.array([replace(functions, members=[m]).v_rms(one)[0, 0] for m in members])
    spans = np.array([m.time[[0, -1]] for m in members]).clip(0, fine.time.values[-1])
    across, along = (
        size * (len(n) - 1) / max(int(np.ptp(n)), 1)
        for size, n in zip(survey.bin_size, lines, strict=True)
    )
    cell = np.hypot(*(np.array(grid.spacing(survey)) * (np.array(grid.shape[:2]) > 1)))
    radius = settings.radius or tuning.USUAL_RADIUS * survey.max_offset
    radius = max(radius, tuning.LEAST_RADIUS * cell)
    if not functions.located or grid.shape[:2] == (1, 1):
        radius = np.inf
    where = np.array([[m.inline, m.crossline] for m in members])
    reach = 0.0 if settings.radius else tuning.REACH * survey.max_offset
    return ManualPicks(fine, where, v_rms, spans, (across, along), radius, settings.weight, reach)
