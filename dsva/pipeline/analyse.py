"""From gathers to a velocity model: a first look, the defaults, then each method in turn."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dsva.checkpoints import Checkpoints
from dsva.cluster.chunks import Chunks
from dsva.cluster.executor import Executor
from dsva.config.settings import IN_DEPTH, Settings
from dsva.formats.cube import Cube
from dsva.formats.velocity_store import Fields
from dsva.methods.primaries.choice import Choice
from dsva.methods.primaries.sites import Readings
from dsva.methods.problem import Depth, Problem
from dsva.methods.quality.solve import weigh
from dsva.methods.surface import solve as surface_method
from dsva.methods.wemva import plan
from dsva.pipeline import chain, checks, first_look
from dsva.pipeline import depth as in_depth
from dsva.pipeline.corrections import check_corrections, read_corrections
from dsva.pipeline.images import Imaged
from dsva.pipeline.model import node_grid, scan_range, start_and_bounds
from dsva.pipeline.primaries import Primaries, guided
from dsva.pipeline.scan_image import ScanImage
from dsva.pipeline.wave_image import WaveImage
from dsva.progress import Progress
from dsva.report.verdict import verdict
from dsva.signal.applied import Restored
from dsva.signal.conditioning import Conditioning, load_conditioned
from dsva.signal.coverage import blind_zone
from dsva.signal.demultiple import Demultiple
from dsva.signal.semblance import Scan, Trials
from dsva.survey.gathers import Source
from dsva.velocity.anisotropy import VtiModel
from dsva.velocity.nodes import NodeGrid, Stacking
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import Corridor, Surface
from dsva.velocity.zone import follow, hold


@dataclass(frozen=True)
class Analysis:
    fields: Fields
    maps: dict[str, Doubles]
    nodes: dict[str, Doubles]
    """The start, the bounds and the result on the model's nodes. Residual moveout has none."""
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
    picks: dict[str, dict[str, Doubles]] = field(default_factory=dict)
    """Tables, by the method that made them."""
    imaged: Imaged | None = None

    @property
    def removal(self) -> Demultiple | None:
        return self.demultiple if self.filtered else None

    def verdict(self, settings: Settings, warnings: list[str]) -> dict[str, str]:
        return verdict(self.findings["quality"], warnings, settings.methods[-1] in IN_DEPTH)

    @property
    def attributes(self) -> dict[str, Any]:
        """What later exports and reports need to know."""
        known = {"conditioning": self.conditioning.saved()}
        if self.demultiple:
            known["multiples"] = self.demultiple.saved() | {"removed": self.filtered}
        return known


@dataclass(frozen=True)
class Setup:
    """What is known after the first look."""

    executor: Executor
    cube: Cube
    source: Source
    applied: Surface | None
    conditioning: Conditioning
    readings: Readings | None
    """None for residual moveout."""
    grid: NodeGrid
    chunks: Chunks

    def problem(
        self, settings: Settings, progress: Progress
    ) -> tuple[Problem, Choice, Depth | None]:
        """With the user's start, or one column for the whole survey."""
        assert self.readings
        survey, choice = (
            self.cube.survey,
            Choice.of(self.readings, Corridor.between(*scan_range(settings))),
        )
        given = start_and_bounds(survey, self.grid, choice, settings, progress)
        smoothing = settings.model.time_smoothing, settings.model.lateral_smoothing
        problem = Problem(self.chunks, self.conditioning, *given, smoothing)
        sites = replace(choice.grid, time=self.grid.time.finer(2))
        corridor = surface_method.corridor_of(problem, settings.surface, sites)
        start = problem.start if settings.start.given or self.applied else None
        choice = Choice.of(self.readings, corridor, start)
        if not settings.in_depth:
            return problem, choice, None
        data = self.executor, self.cube, self.source
        depth = in_depth.prepare(*data, problem, choice, settings, progress)
        if "wemva" in settings.methods:
            plan.needs(depth, self.conditioning, settings.wemva)
        return problem, choice, depth


def set_up(
    executor: Executor,
    checkpoints: Checkpoints,
    cube: Cube,
    applied: Surface | None,
    settings: Settings,
    progress: Progress,
) -> Setup:
    survey, residual = cube.survey, settings.surface.residual
    source: Source = Restored(cube, applied) if applied else cube
    speeds = None if residual else scan_range(settings)
    first = first_look.look(executor, checkpoints, source, settings.conditioning, speeds, progress)
    conditioning = first.conditioning
    if not residual:
        checks.check_look(first, cube, settings, progress)
    if conditioning.supergather != (1, 1) and not settings.conditioning.supergather:
        progress.note(
            f"Fold is about {survey.typical_fold:.0f}, so {conditioning.supergather[0]} x "
            f"{conditioning.supergather[1]} bins are analysed together. Set "
            "conditioning.supergather to override."
        )
    grid = node_grid(survey, conditioning, settings.model)
    chunks = Chunks.load(
        executor, checkpoints, source, conditioning.supergather, load_conditioned, conditioning
    )
    return Setup(executor, cube, source, applied, conditioning, first.readings, grid, chunks)


def analyse(setup: Setup, settings: Settings, progress: Progress) -> Analysis:
    conditioning, grid, picking, applied = (
        setup.conditioning,
        setup.grid,
        settings.surface,
        setup.applied,
    )
    derived = {
        "band": np.round(conditioning.band, 2).tolist(),
        "dominant_frequency": round(conditioning.frequency, 2),
        "agc": round(conditioning.agc, 3),
        "cleaning": conditioning.cleaning.names if conditioning.cleaning else [],
        "supergather": list(conditioning.supergather),
        "nodes": list(grid.shape),
        "time_spacing": round(grid.time.spacing, 4),
    }

    def scan(corridor: Corridor) -> tuple[Scan, Trials] | None:
        if not picking.store:
            return None
        return surface_method.plan_scan(setup.cube.survey, conditioning, corridor, picking)

    if picking.residual:
        corridor = surface_method.residual_corridor(grid, picking)
        smoothing = settings.model.time_smoothing, settings.model.lateral_smoothing
        found, record = surface_method.residual(
            setup.chunks, conditioning, corridor, smoothing, picking, progress
        )
        flat = Surface.through(found.grid, 0.0, residual=True)
        evidence = weigh(setup.chunks, conditioning, (found, flat), None)
        findings: dict[str, Any] = {
            "methods": [{"method": "surface"} | record],
            "quality": evidence.summary,
        }
        known = setup.source, conditioning, scan(corridor), derived, findings
        return Analysis(Fields(found, None), evidence.maps, {}, *known)

    problem, choice, depth = setup.problem(settings, progress)
    given, corridor = problem.start, surface_method.corridor_of(problem, picking, grid)
    corrections = read_corrections(settings.picks, setup.cube.survey, grid, progress)
    started = bool(settings.start.given or applied)
    problem = guided(problem, choice, started, corrections)
    guide, given = problem.guide, given if started or depth else problem.start
    assert guide
    derived["start"] = choice.summary()
    primaries = Primaries.find(problem, choice, settings, progress)
    problem = primaries.problem
    if depth and primaries.filtered:
        depth = replace(depth, removal=(primaries.demultiple, problem.start))
        depth = depth if started else in_depth.restarted(depth, problem.start)
    steps = chain.solve_in_turn(problem, depth, settings, progress)
    hyperbolic: Stacking = problem.start
    picks = dict[str, dict[str, Doubles]]()
    imaged: Imaged | None = None
    for name, (posed, solution) in zip(settings.methods, steps, strict=True):
        if not (solution.depth or isinstance(solution.model, VtiModel)):
            hyperbolic = solution.surface or solution.model
        picks |= {name: solution.picks} if solution.picks else {}
        if solution.depth:
            imaged = (WaveImage if name == "wemva" else ScanImage).of(posed, solution, settings)
    model, surface, bounds = (
        solution.model,
        solution.surface,
        problem.on(solution.model.grid).bounds,
    )
    derived["bounds"] = [round(float(bounds[0].min()), 1), round(float(bounds[1].max()), 1)]
    checks.check_bounds(model, bounds, progress)
    if applied:
        checks.check_applied(model, applied, progress)
    zone = blind_zone(setup.chunks, model, conditioning)
    if started and not solution.depth:
        model = hold(model, given.on(model.grid), zone, bounds)
        surface = surface and follow(surface, model, zone)
    if corrections:
        model = corrections.on_model(model, bounds)
        surface = surface and corrections.on_surface(surface)
        check_corrections(corrections, surface or model, progress)
    progress.begin("weigh the evidence")
    compared = surface or model, applied or given
    doubt = choice.doubt(guide, hyperbolic)
    evidence = weigh(problem.chunks, conditioning, compared, (model, bounds, doubt))
    multiples = primaries.record | (
        {"remaining": evidence.summary["places"]} if primaries.filtered else {}
    )
    pairs = zip(settings.methods, steps, strict=True)
    findings = {
        "quality": evidence.summary,
        "unconstrained": zone.summary(),
        "multiples": multiples,
        "methods": [{"method": name} | step[1].diagnostics for name, step in pairs],
    }
    fields = Fields(surface or model, model, zone, applied, settings.vti.delta, **evidence.fields)
    nodes = {
        "node_inline": grid.inline,
        "node_crossline": grid.crossline,
        "node_time": grid.time.values,
        "start": given.v_interval,
        "lower": problem.bounds[0],
        "upper": problem.bounds[1],
        "result": fields.stacking.sloth(grid.locations, grid.time.values).reshape(grid.shape)
        ** -0.5,
    }
    rest = derived, findings, primaries.demultiple, primaries.filtered, picks, imaged
    return Analysis(fields, evidence.maps, nodes, setup.source, conditioning, scan(corridor), *rest)
