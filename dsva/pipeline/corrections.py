"""The `picks` section: reading the user's picks, and applying them."""

from dataclasses import replace

import numpy as np

from dsva.config.settings import PicksSettings
from dsva.errors import InputError
from dsva.formats.picks.read import read_functions
from dsva.progress import Progress
from dsva.survey.axes import Survey
from dsva.velocity.corrections import Corrections
from dsva.velocity.nodes import NodeGrid, Stacking

# The usual radius, in largest offsets, and the least, in lateral nodes.
_RADIUS, _LEAST_NODES = 0.25, 1.5
_MOST = 5000
# A pick that the result misses by more than this, beyond what its weight allows, is reported.
_MISSED = 0.01


def read_corrections(
    settings: PicksSettings, survey: Survey, grid: NodeGrid, progress: Progress
) -> Corrections | None:
    if not settings.file:
        return None
    functions = read_functions(settings, "picks", "v_rms", survey, grid.locations, progress)
    if len(functions.members) > _MOST:
        raise InputError(f"{settings.file} holds a whole field. Give it as start.file, or thin it.")
    lines, where = (survey.inline, survey.crossline), functions.locations
    inside = np.all(
        [(where[:, k] >= n[0]) & (where[:, k] <= n[-1]) for k, n in enumerate(lines)], 0
    )
    if not inside.any() and survey.fold.size > 1:
        raise InputError(
            f"{settings.file} (picks): no location lies in the survey, which has inlines "
            f"{lines[0][0]} to {lines[0][-1]} and crosslines {lines[1][0]} to {lines[1][-1]}."
        )
    members = [m for m, own in zip(functions.members, inside | ~inside.any(), strict=True) if own]
    fine = grid.finer(4)
    one = NodeGrid(np.zeros(1), np.zeros(1), fine.time)
    v_rms = np.array([replace(functions, members=[m]).v_rms(one)[0, 0] for m in members])
    spans = np.array([m.time[[0, -1]] for m in members]).clip(0, fine.time.values[-1])
    across, along = (
        size * (len(n) - 1) / max(int(np.ptp(n)), 1)
        for size, n in zip(survey.bin_size, lines, strict=True)
    )
    cell = np.hypot(*(np.array(grid.spacing(survey)) * (np.array(grid.shape[:2]) > 1)))
    radius = max(settings.radius or _RADIUS * survey.max_offset, _LEAST_NODES * cell)
    if not functions.located or grid.shape[:2] == (1, 1):
        radius = np.inf
    where = np.array([[m.inline, m.crossline] for m in members])
    return Corrections(fine, where, v_rms, spans, (across, along), radius, settings.weight)


def check_corrections(corrections: Corrections, field: Stacking, progress: Progress) -> None:
    missed = corrections.misfit(field)
    progress.note(f"picks: {len(corrections.locations)} functions, met within {missed:.2%}.")
    if missed > _MISSED + 0.5 / (corrections.weight + 1) and np.isfinite(corrections.radius):
        progress.warn(
            f"The result misses your picks by up to {missed:.1%}. They may need interval "
            "velocities beyond the bounds, or finer nodes under `model`."
        )
