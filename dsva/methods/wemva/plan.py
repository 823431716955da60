"""What a run will need, known before it starts."""

import time
from dataclasses import replace
from math import ceil, prod

import numpy as np

from dsva.cluster import sizing
from dsva.inversion.depth import Depth
from dsva.methods.wemva import layout
from dsva.methods.wemva.cost import Plan
from dsva.methods.wemva.grid import Grid
from dsva.methods.wemva.propagator import Medium, Propagator
from dsva.methods.wemva.settings import WemvaSettings
from dsva.processing.conditioning import Conditioning
from dsva.step import Cost

# A gradient with all its wavefields held, in migrations.
_GRADIENT = 3.5
# The wavefield that is timed is cut down to about this many values.
_TIMED = 2_000_000


def costs(depth: Depth, conditioning: Conditioning, settings: WemvaSettings) -> list[Cost]:
    """Of each stage, if it uses all its iterations, and then of the final image. It refuses what a
    worker cannot hold."""
    tops = [stage.max_frequency for stage in layout.stages_of(depth, conditioning, settings)]
    grids = [layout.grid_of(depth, conditioning, settings, top) for top in (*tops, None)]
    size, found = depth.executor.planned, list[Cost]()
    plans = [Plan.of(grid, size, grid is not grids[-1]) for grid in grids]
    max(plans, key=lambda plan: plan.memory).check(size)
    for grid, plan in zip(grids, plans, strict=True):
        if grid is grids[-1]:  # the start is migrated too, for the picture
            part, hours = "image", (1 + settings.update) * migration_hours(grid)
        else:
            part = f"stage {len(found) + 1}"
            hours = (settings.max_iterations + 2) * gradient_hours(grid, plan)
        details = {
            "Hz": f"{grid.band[1]:g}",
            "Frequencies": len(grid.harmonics),
            "Wavefield": " x ".join(map(str, grid.shape)),
            "Depths": grid.depths,
            "Data, GB": plan.data / 1e9,
            "Task, GB": plan.memory / 1e9,
            "Worker, GB": sizing.limit(plan.memory) / 1e9,
        }
        found.append(Cost(part, hours, details))
    return found


def gradient_hours(grid: Grid, plan: Plan) -> float:
    return (_GRADIENT + 1 - plan.kept / grid.depths) * migration_hours(grid)


def migration_hours(grid: Grid) -> float:
    return len(grid.harmonics) * grid.depths * prod(grid.shape) * _step_seconds(grid) / 3600


def _step_seconds(grid: Grid) -> float:
    """For one value of the wavefield, on this processor."""
    lines = max(ceil(grid.lines * min(_TIMED / prod(grid.shape), 1)), min(grid.lines, 2))
    grid = replace(grid, lines=lines, depths=1)
    y, x, _ = grid.model_axes
    omega = np.array([2 * np.pi * np.mean(grid.band)])
    speed = grid.spacing * grid.band[1] * 2.5
    propagator = Propagator(
        grid, Medium(np.full((1, len(y), len(x)), 1.1 * speed, "f4"), np.array([speed]))
    )
    times = []
    for _ in range(4):
        fields, began = np.ones((1, *grid.shape), np.complex64), time.perf_counter()
        propagator.step(fields, omega, 0)
        times.append(time.perf_counter() - began)
    return min(times) / prod(grid.shape)
