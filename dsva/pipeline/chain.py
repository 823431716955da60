"""The methods, each as a checkpoint and each from the result of the one before."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dsva.checkpoints import Saved
from dsva.config.settings import IN_DEPTH, Settings
from dsva.methods.crp import solve as crp_method
from dsva.methods.dsva import solve as dsva_method
from dsva.methods.problem import Depth, Problem, Solution
from dsva.methods.surface import solve as surface_method
from dsva.methods.vti import solve as vti_method
from dsva.methods.wemva import solve as wemva_method
from dsva.pipeline.depth import restarted
from dsva.progress import Progress
from dsva.velocity.anisotropy import VtiModel
from dsva.velocity.nodes import NodeModel
from dsva.velocity.surface import Surface

METHODS: dict[str, Callable[..., Solution]] = {
    "dsva": dsva_method.solve,
    "surface": surface_method.solve,
    "vti": vti_method.solve,
    "wemva": wemva_method.solve,
    "crp": crp_method.solve,
}
"""Each takes the section of the settings that has its name."""


def solve_in_turn(
    problem: Problem, depth: Depth | None, settings: Settings, progress: Progress
) -> list[tuple[Problem, Solution]]:
    steps: list[tuple[Problem, Solution]] = []
    for name in settings.methods:
        own = depth if name in IN_DEPTH else None
        if steps:
            last = steps[-1][1]
            problem = replace(problem, start=last.model.on(problem.start.grid), solved=True)
            own = own and restarted(own, last.depth or last.model)
        problem = replace(problem, depth=own)
        solution = solve(name, METHODS[name], problem, getattr(settings, name), progress)
        steps.append((problem, solution))
    return steps


def solve(
    name: str, method: Callable[..., Solution], problem: Problem, settings: Any, progress: Progress
) -> Solution:
    def compute() -> Saved:
        solution = method(problem, settings, progress)
        saved = {key: value for key, value in vars(solution.model).items() if key != "grid"}
        saved |= {f"pick {key}": column for key, column in (solution.picks or {}).items()}
        saved |= {"surface": solution.surface.values} if solution.surface else {}
        saved |= {"depth": solution.depth.values} if solution.depth else {}
        return saved | {"diagnostics": solution.diagnostics}

    # Whether the cube is also stored, and where tasks run, have no bearing on the result.
    bearing = settings.model_dump(mode="json", exclude={"store", "resource"})
    chunks, grid, depth = problem.chunks, problem.start.grid, problem.depth
    given = problem.start, problem.bounds, problem.smoothing, problem.solved, depth and depth.inputs
    inputs = name, bearing, chunks.token, given, problem.guide
    saved = dict(chunks.checkpoints.remember(inputs, compute, name))
    diagnostics = saved.pop("diagnostics")
    surface = Surface(grid.finer(), saved.pop("surface")) if "surface" in saved else None
    volume = depth.start.with_values(saved.pop("depth")) if depth else None
    picks = {key.split()[1]: saved.pop(key) for key in list(saved) if key.startswith("pick ")}
    grid = grid.finer((saved["v_interval"].shape[2] - 1) // (grid.time.size - 1))
    model = (VtiModel if "eta_interval" in saved else NodeModel)(grid, **saved)
    return Solution(model, diagnostics, surface, picks or None, volume)
