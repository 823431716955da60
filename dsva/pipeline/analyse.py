"""From gathers to a velocity model: a first look, the defaults, then each method in turn."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsva.checkpoints import Checkpoints, Saved
from dsva.cluster.chunks import Chunks
from dsva.cluster.executor import Executor
from dsva.config.settings import Settings
from dsva.formats.cube import Cube
from dsva.formats.velocity_store import Fields
from dsva.methods.dsva import solve as dsva_method
from dsva.methods.problem import Problem, Solution
from dsva.methods.surface import solve as surface_method
from dsva.methods.vti import solve as vti_method
from dsva.pipeline import checks
from dsva.pipeline.model import node_grid, scan_range, start_and_bounds
from dsva.pipeline.primaries import Primaries
from dsva.progress import Progress
from dsva.signal import pilot
from dsva.signal.applied import Restored
from dsva.signal.conditioning import Conditioning, load_conditioned
from dsva.signal.coverage import blind_zone
from dsva.signal.demultiple import Demultiple
from dsva.signal.semblance import Scan, Trials
from dsva.survey.gathers import Source
from dsva.velocity.anisotropy import VtiModel
from dsva.velocity.nodes import NodeModel
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import Corridor, Surface
from dsva.velocity.zone import follow, hold

METHODS: dict[str, Callable[..., Solution]] = {
    "dsva": dsva_method.solve,
    "surface": surface_method.solve,
    "vti": vti_method.solve,
}
"""Each takes the section of the settings that has its name."""


@dataclass(frozen=True)
class Analysis:
    fields: Fields
    start: NodeModel | None
    source: Source
    """The gathers as they were analysed: with any moveout that was applied put back."""
    conditioning: Conditioning
    scan: tuple[Scan, Trials] | None
    """For the semblance store, if that is wanted."""
    derived: dict[str, Any]
    """The values in force for the settings whose defaults come from the data."""
    findings: dict[str, Any]
    """For the summary."""
    demultiple: Demultiple | None = None
    filtered: bool = False
    picks: dict[str, Doubles] | None = None

    @property
    def removal(self) -> Demultiple | None:
        return self.demultiple if self.filtered else None

    @property
    def attributes(self) -> dict[str, Any]:
        """What later exports need to know."""
        if not self.demultiple:
            return {}
        return {"multiples": self.demultiple.saved() | {"removed": self.filtered}}


def analyse(
    executor: Executor,
    checkpoints: Checkpoints,
    cube: Cube,
    applied: Surface | None,
    settings: Settings,
    progress: Progress,
) -> Analysis:
    survey, picking = cube.survey, settings.surface
    source: Source = Restored(cube, applied) if applied else cube
    speeds = None if picking.residual else scan_range(settings)
    first = pilot.look(executor, checkpoints, source, settings.conditioning, speeds, progress)
    conditioning = first.conditioning
    if not picking.residual:
        checks.check_pick(first.pick, cube, settings, progress)
    if conditioning.supergather != (1, 1) and not settings.conditioning.supergather:
        progress.warn(
            f"Fold is about {survey.typical_fold:.0f}, so {conditioning.supergather[0]} x "
            f"{conditioning.supergather[1]} bins are analysed together. Set "
            "conditioning.supergather to override."
        )
    grid = node_grid(survey, conditioning, settings.model)
    chunks = Chunks.load(
        executor, checkpoints, source, conditioning.supergather, load_conditioned, conditioning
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

    def scan(corridor: Corridor) -> tuple[Scan, Trials] | None:
        if not picking.store:
            return None
        return surface_method.plan_scan(survey, conditioning, corridor, picking)

    if picking.residual:
        corridor = surface_method.residual_corridor(grid, picking)
        found, record = surface_method.residual(
            chunks, conditioning, corridor, smoothing, picking, progress
        )
        findings: dict[str, Any] = {"methods": [{"method": "surface"} | record]}
        fields = Fields(found, None)
        return Analysis(fields, None, source, conditioning, scan(corridor), derived, findings)

    given, bounds = start_and_bounds(survey, grid, first.pick, settings, progress)
    problem = Problem(chunks, conditioning, given, bounds, smoothing)
    corridor = surface_method.corridor_of(problem, picking, grid)
    primaries = Primaries.find(problem, settings, progress)
    problem, guided = primaries.problem, bool(settings.start.given or applied)
    if settings.methods[0] != "surface" and not guided and not primaries.filtered:
        quick = _solve("start", surface_method.quick, problem, picking, progress)
        problem, derived["start"] = replace(problem, start=quick.model), quick.diagnostics
    start = hyperbolic = problem.start
    diagnostics, picks = [], None
    for name in settings.methods:
        solution = _solve(name, METHODS[name], problem, getattr(settings, name), progress)
        model, picks = solution.model, solution.picks or picks
        problem = replace(problem, start=model.on(grid), solved=True)
        hyperbolic = hyperbolic if isinstance(model, VtiModel) else model
        diagnostics.append({"method": name} | solution.diagnostics)

    surface, bounds = solution.surface, problem.on(model.grid).bounds
    derived["bounds"] = [round(float(bounds[0].min()), 1), round(float(bounds[1].max()), 1)]
    checks.check_bounds(model, bounds, progress)
    if applied:
        checks.check_applied(model, applied, progress)
    zone = blind_zone(chunks, model, conditioning)
    if guided:
        model = hold(model, given.on(model.grid), zone, bounds)
        surface = surface and follow(surface, model, zone)
    findings = {
        "unconstrained": zone.summary(),
        "multiples": primaries.summary(hyperbolic, progress),
        "methods": diagnostics,
    }
    fields = Fields(surface or model, model, zone, applied, settings.vti.delta)
    rest = derived, findings, primaries.demultiple, primaries.filtered, picks
    return Analysis(fields, start, source, conditioning, scan(corridor), *rest)


def _solve(
    name: str, method: Callable[..., Solution], problem: Problem, settings: Any, progress: Progress
) -> Solution:
    def compute() -> Saved:
        solution = method(problem, settings, progress)
        saved = {key: value for key, value in vars(solution.model).items() if key != "grid"}
        saved |= {f"pick {key}": column for key, column in (solution.picks or {}).items()}
        saved |= {"surface": solution.surface.values} if solution.surface else {}
        return saved | {"diagnostics": solution.diagnostics}

    # Whether the cube is also stored has no bearing on the result.
    bearing = settings.model_dump(mode="json", exclude={"store"})
    inputs = name, bearing, problem.chunks.token, problem.start, problem.bounds, problem.smoothing
    checkpoints, grid = problem.chunks.checkpoints, problem.start.grid
    saved = dict(checkpoints.remember((*inputs, problem.solved), compute, name))
    diagnostics, values = saved.pop("diagnostics"), saved.pop("surface", None)
    surface = None if values is None else Surface(grid.finer(), values)
    picks = {key.split()[1]: saved.pop(key) for key in list(saved) if key.startswith("pick ")}
    grid = grid.finer((saved["v_interval"].shape[2] - 1) // (grid.time.size - 1))
    model = (VtiModel if "eta_interval" in saved else NodeModel)(grid, **saved)
    return Solution(model, diagnostics, surface, picks or None)
