"""From gathers to a velocity model: a first look, the defaults, then each method in turn."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsva.checkpoints import Checkpoints, Saved
from dsva.cluster.chunks import Chunks
from dsva.cluster.executor import Executor
from dsva.config.settings import Settings
from dsva.errors import InputError
from dsva.formats.cube import Cube
from dsva.methods.dsva import solve as dsva_method
from dsva.methods.problem import Problem, Solution
from dsva.pipeline.model import node_grid, scan_range, start_and_bounds
from dsva.progress import Progress
from dsva.signal import pilot
from dsva.signal.conditioning import Conditioning, load_conditioned
from dsva.signal.scan import Pick
from dsva.velocity.nodes import NodeModel

METHODS = {"dsva": dsva_method.solve}
"""Each takes the section of the settings that has its name."""

# Gathers are already flat where they are this much more coherent as they are than at any pick.
_FLAT = 1.15
# Along its best path, noise alone reaches about this coherence over the root of the traces scanned.
_CHANCE = 0.35
# Sediments this fast from the top down, in m/s, are rarer than offsets in feet.
_SUSPECT = 4400.0
# Share of the nodes on one bound from which the result is the bound's and not the data's.
_PILED = 0.25


@dataclass(frozen=True)
class Analysis:
    start: NodeModel
    model: NodeModel
    conditioning: Conditioning
    derived: dict[str, Any]
    """The values in force for the settings whose defaults come from the data."""
    diagnostics: list[dict[str, Any]]


def analyse(
    executor: Executor, checkpoints: Checkpoints, cube: Cube, settings: Settings, progress: Progress
) -> Analysis:
    first = pilot.look(
        executor, checkpoints, cube, settings.conditioning, scan_range(settings), progress
    )
    conditioning = first.conditioning
    _check_pick(first.pick, cube, settings, progress)
    if conditioning.supergather != (1, 1) and not settings.conditioning.supergather:
        progress.warn(
            f"Fold is about {cube.survey.typical_fold:.0f}, so {conditioning.supergather[0]} x "
            f"{conditioning.supergather[1]} bins are analysed together. Set "
            "conditioning.supergather to override."
        )
    grid = node_grid(cube.survey, conditioning, settings.model)
    start, bounds = start_and_bounds(cube.survey, grid, first.pick, settings, progress)

    chunks = Chunks.load(
        executor, checkpoints, cube, conditioning.supergather, load_conditioned, conditioning
    )
    smoothing = settings.model.time_smoothing, settings.model.lateral_smoothing
    problem, diagnostics = Problem(chunks, conditioning, start, bounds, smoothing), []
    for name in settings.methods:
        solution = _solve(name, problem, getattr(settings, name), progress)
        problem = replace(problem, start=solution.model)
        diagnostics.append({"method": name} | solution.diagnostics)

    model = problem.start
    causes = {
        "bounds.min": "it may have followed multiples or ground roll",
        "bounds.max": "offsets in feet that are read as metres do this (see input.units)",
    }
    for (key, cause), bound in zip(causes.items(), bounds, strict=True):
        share = np.mean(np.isclose(model.v_interval, bound, rtol=1e-3))
        if share > _PILED:
            progress.warn(f"{share:.0%} of the model sits on {key}. Check the bound; {cause}.")
    derived = {
        "band": np.round(conditioning.band, 2).tolist(),
        "dominant_frequency": round(conditioning.frequency, 2),
        "agc": round(conditioning.agc, 3),
        "supergather": list(conditioning.supergather),
        "nodes": list(grid.shape),
        "time_spacing": round(grid.time.spacing, 4),
        "bounds": [round(float(bounds[0].min()), 1), round(float(bounds[1].max()), 1)],
    }
    return Analysis(start, model, conditioning, derived, diagnostics)


def _solve(name: str, problem: Problem, settings: Any, progress: Progress) -> Solution:
    def compute() -> Saved:
        solution = METHODS[name](problem, settings, progress)
        return {"v_interval": solution.model.v_interval, "diagnostics": solution.diagnostics}

    inputs = name, settings, problem.conditioning, problem.start, problem.bounds, problem.smoothing
    saved = problem.chunks.checkpoints.remember(inputs, compute, name)
    return Solution(NodeModel(problem.start.grid, saved["v_interval"]), saved["diagnostics"])


def _check_pick(pick: Pick, cube: Cube, settings: Settings, progress: Progress) -> None:
    if not pick.coherence.any():
        raise InputError(
            f"{cube.name}: there is no moveout to measure, as no gather has traces that agree. "
            "Check the fold and offsets with dsva inspect, and the mutes."
        )
    if pick.uncorrected.mean() > _FLAT * pick.coherence.mean():
        raise InputError(
            f"{cube.name}: there is no moveout to measure, as the gathers are flatter as they are "
            "than at any velocity tried. Give gathers without NMO or migration; or, if their "
            "offsets are in feet, set input.units=feet."
        )
    if pick.coherence.mean() < _CHANCE / np.sqrt(pick.traces):
        progress.warn(
            "The gathers are hardly more coherent than noise, so the velocities are doubtful. "
            "Check the geometry, statics and conditioning.band."
        )
    typical = np.average(pick.v_rms, weights=pick.coherence)
    if (
        typical > _SUSPECT
        and not settings.input.units
        and cube.dataset.attrs.get("input_units") != "feet"
    ):
        progress.warn(
            f"RMS velocities near {typical:.0f} m/s look like ft/s. If the offsets are in feet, "
            "set input.units=feet."
        )
