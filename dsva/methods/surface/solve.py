"""The method `surface` in its two forms: velocities, and residual moveout."""

from typing import Any

import numpy as np

from dsva.cluster.chunks import Chunks
from dsva.coherence.semblance import VelocityAxis, VelocitySpectrum
from dsva.inversion.problem import PILED, Problem, Solution
from dsva.methods.surface.objective import scan_panels
from dsva.methods.surface.picker import Picking, pick
from dsva.methods.surface.settings import SurfaceSettings
from dsva.processing.conditioning import Conditioning
from dsva.progress import Progress
from dsva.survey.axes import Survey
from dsva.velocity.dix import constrained_dix
from dsva.velocity.nodes import NodeGrid, NodeModel
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import Corridor, RmsLimits, StackingVelocity

# Dominant periods between gates.
_GATE = 0.75
# Interval velocity follows the surface to this share.
_PICK_ERROR = 0.002


def solve(
    problem: Problem, limits: RmsLimits, settings: SurfaceSettings, progress: Progress
) -> Solution:
    start, grid = problem.start, problem.start.grid.finer()
    allowed = limits.corridor(start, problem.bounds, grid)
    corridor = problem.guide.narrowed(allowed) if problem.guide else allowed
    picking = _picking(problem.chunks, problem.conditioning, corridor, problem.smoothing, settings)
    surface, records = pick(picking, StackingVelocity.of(start, grid), progress)
    diagnostics = _diagnostics(picking, allowed, surface, records)
    _warn(diagnostics, "them", progress)

    time, nodes = grid.time.values[1:], start.grid.time
    v_rms = surface.sloth(start.grid.locations, time) ** -0.5
    bounds: list[Doubles] = [side.reshape(-1, nodes.size) for side in problem.bounds]
    columns = constrained_dix(time, v_rms, _PICK_ERROR, nodes, (bounds[0], bounds[1]))
    return Solution(NodeModel(start.grid, columns.reshape(start.grid.shape)), diagnostics, surface)


def residual(
    chunks: Chunks,
    conditioning: Conditioning,
    corridor: Corridor,
    smoothing: tuple[float, float],
    settings: SurfaceSettings,
    progress: Progress,
) -> tuple[StackingVelocity, dict[str, Any]]:
    picking = _picking(chunks, conditioning, corridor, smoothing, settings)
    flat = StackingVelocity.through(corridor.grid, 0.0, residual=True)
    surface, records = pick(picking, flat, progress)
    diagnostics = _diagnostics(picking, corridor, surface, records)
    _warn(diagnostics, "surface.moveout", progress)
    return surface, diagnostics


def residual_corridor(grid: NodeGrid, settings: SurfaceSettings) -> Corridor:
    fast, slow = (
        StackingVelocity.through(grid.finer(), 1e-6 * end, True) for end in settings.moveout
    )
    return Corridor(slow, fast)


def plan_scan(
    survey: Survey, conditioning: Conditioning, corridor: Corridor, settings: SurfaceSettings
) -> tuple[VelocitySpectrum, VelocityAxis]:
    scan = VelocitySpectrum.of(survey.time, conditioning, settings.measure, _GATE)
    return scan, VelocityAxis.covering(
        *corridor.extent, survey, conditioning, corridor.slow.residual
    )


def _picking(
    chunks: Chunks,
    conditioning: Conditioning,
    corridor: Corridor,
    smoothing: tuple[float, float],
    settings: SurfaceSettings,
) -> Picking:
    scan, trials = plan_scan(chunks.survey, conditioning, corridor, settings)
    gathers = np.count_nonzero(chunks.survey.fold) / np.prod(conditioning.supergather)
    shaded = corridor.slow.residual if settings.favour_fast is None else settings.favour_fast
    panels = chunks.map(scan_panels, corridor, scan, trials, shaded)
    limit = settings.max_iterations
    return Picking(
        panels, scan, trials, corridor, conditioning.frequency, gathers, smoothing, limit
    )


def _warn(diagnostics: dict[str, Any], bounds: str, progress: Progress) -> None:
    if diagnostics["on_bounds"] > PILED:
        fraction = diagnostics["on_bounds"]
        progress.warn(f"{fraction:.0%} of the surface lies on its bounds. Check {bounds}.")
    if not (last := diagnostics["stages"][-1])["converged"]:
        progress.warn(
            "The surface was still moving. Raise surface.max_iterations."
            if len(last["objective"]) > 1
            else "The surface stalled: it took no step. Check the start and the bounds."
        )


def _diagnostics(
    picking: Picking, corridor: Corridor, surface: StackingVelocity, records: list[dict[str, Any]]
) -> dict[str, Any]:
    held = (surface.values <= corridor.slow.values) | (surface.values >= corridor.fast.values)
    return {
        "trials": picking.trials.size,
        "gates": picking.scan.gates.size,
        "nodes": list(surface.grid.shape),
        "on_bounds": round(float(held.mean()), 3),
        "stages": records,
    }
