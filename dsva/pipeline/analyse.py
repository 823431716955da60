"""From gathers to a velocity model: a first look, the defaults, then each method in turn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsva.checkpoints import Checkpoints, Saved
from dsva.cluster.chunks import Chunks
from dsva.cluster.executor import Executor
from dsva.config.settings import Settings
from dsva.errors import InputError
from dsva.formats.cube import Cube
from dsva.formats.velocity_store import Fields
from dsva.methods.dsva import solve as dsva_method
from dsva.methods.problem import PILED, Problem, Solution
from dsva.methods.surface import solve as surface_method
from dsva.pipeline.model import node_grid, scan_range, start_and_bounds
from dsva.progress import Progress
from dsva.signal import pilot
from dsva.signal.conditioning import Conditioning, load_conditioned
from dsva.signal.semblance import Scan, Trials
from dsva.signal.trend import Pick
from dsva.velocity.nodes import NodeModel
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import Surface

METHODS: dict[str, Callable[..., Solution]] = {
    "dsva": dsva_method.solve,
    "surface": surface_method.solve,
}
"""Each takes the section of the settings that has its name."""

# Gathers are already flat where they are this much more coherent as they are than at any pick.
_FLAT = 1.15
# Along its best path, noise alone reaches about this coherence over the root of the traces scanned.
_CHANCE = 0.35
# Sediments this fast from the top down, in m/s, are rarer than offsets in feet.
_SUSPECT = 4400.0


@dataclass(frozen=True)
class Analysis:
    fields: Fields
    start: NodeModel | None
    conditioning: Conditioning
    scan: tuple[Scan, Trials] | None
    """For the semblance store, if that is wanted."""
    derived: dict[str, Any]
    """The values in force for the settings whose defaults come from the data."""
    diagnostics: list[dict[str, Any]]


def analyse(
    executor: Executor, checkpoints: Checkpoints, cube: Cube, settings: Settings, progress: Progress
) -> Analysis:
    survey, picking = cube.survey, settings.surface
    speeds = None if picking.residual else scan_range(settings)
    first = pilot.look(executor, checkpoints, cube, settings.conditioning, speeds, progress)
    conditioning = first.conditioning
    if not picking.residual:
        _check_pick(first.pick, cube, settings, progress)
    if conditioning.supergather != (1, 1) and not settings.conditioning.supergather:
        progress.warn(
            f"Fold is about {survey.typical_fold:.0f}, so {conditioning.supergather[0]} x "
            f"{conditioning.supergather[1]} bins are analysed together. Set "
            "conditioning.supergather to override."
        )
    grid = node_grid(survey, conditioning, settings.model)
    chunks = Chunks.load(
        executor, checkpoints, cube, conditioning.supergather, load_conditioned, conditioning
    )
    smoothing = settings.model.time_smoothing, settings.model.lateral_smoothing
    derived = {
        "band": np.round(conditioning.band, 2).tolist(),
        "dominant_frequency": round(conditioning.frequency, 2),
        "agc": round(conditioning.agc, 3),
        "supergather": list(conditioning.supergather),
        "nodes": list(grid.shape),
        "time_spacing": round(grid.time.spacing, 4),
    }
    if picking.residual:
        corridor = surface_method.residual_corridor(grid, picking)
        found, record = surface_method.residual(
            chunks, conditioning, corridor, smoothing, picking, progress
        )
        fields, start, diagnostics = Fields(found, None), None, [{"method": "surface"} | record]
    else:
        start, bounds = start_and_bounds(survey, grid, first.pick, settings, progress)
        problem = Problem(chunks, conditioning, start, bounds, smoothing)
        corridor = surface_method.corridor_of(problem, picking, grid)
        if settings.methods[0] == "dsva" and not settings.start.given:
            quick = _solve("start", surface_method.quick, problem, picking, progress)
            problem, derived["start"] = replace(problem, start=quick.model), quick.diagnostics
        start, diagnostics = problem.start, []
        for name in settings.methods:
            solution = _solve(name, METHODS[name], problem, getattr(settings, name), progress)
            problem = replace(problem, start=solution.model)
            diagnostics.append({"method": name} | solution.diagnostics)
        fields = Fields(solution.surface or solution.model, solution.model)
        derived["bounds"] = [round(float(bounds[0].min()), 1), round(float(bounds[1].max()), 1)]
        _check_bounds(solution.model, bounds, progress)
    scan = picking.store and surface_method.plan_scan(survey, conditioning, corridor, picking)
    return Analysis(fields, start, conditioning, scan or None, derived, diagnostics)


def _check_bounds(model: NodeModel, bounds: tuple[Doubles, Doubles], progress: Progress) -> None:
    causes = {
        "bounds.min": "it may have followed multiples or ground roll",
        "bounds.max": "offsets in feet that are read as metres do this (see input.units)",
    }
    for (key, cause), bound in zip(causes.items(), bounds, strict=True):
        share = np.mean(np.isclose(model.v_interval, bound, rtol=1e-3))
        if share > PILED:
            progress.warn(f"{share:.0%} of the model sits on {key}. Check the bound; {cause}.")


def _solve(
    name: str, method: Callable[..., Solution], problem: Problem, settings: Any, progress: Progress
) -> Solution:
    def compute() -> Saved:
        solution = method(problem, settings, progress)
        saved = {"v_interval": solution.model.v_interval, "diagnostics": solution.diagnostics}
        return saved | ({"surface": solution.surface.values} if solution.surface else {})

    # Whether the cube is also stored has no bearing on the result.
    bearing = settings.model_dump(mode="json", exclude={"store"})
    inputs = name, bearing, problem.conditioning, problem.start, problem.bounds, problem.smoothing
    saved, grid = problem.chunks.checkpoints.remember(inputs, compute, name), problem.start.grid
    surface = Surface(surface_method.finer(grid), saved["surface"]) if "surface" in saved else None
    return Solution(NodeModel(grid, saved["v_interval"]), saved["diagnostics"], surface)


def _check_pick(pick: Pick, cube: Cube, settings: Settings, progress: Progress) -> None:
    if not pick.coherence.any():
        raise InputError(
            f"{cube.name}: there is no moveout to measure, as no gather has traces that agree. "
            "Check the fold and offsets with dsva inspect, and the mutes."
        )
    if pick.uncorrected.mean() > _FLAT * pick.coherence.mean():
        raise InputError(
            f"{cube.name}: there is no moveout to measure, as the gathers are flatter as they are "
            "than at any velocity tried. Give gathers without NMO or migration, or set "
            "surface.residual for what moveout is left. If their offsets are in feet, set "
            "input.units=feet."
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
