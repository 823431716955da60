"""Wave-equation migration velocity analysis (Fei, Williamson and Houry), coarse to fine."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsva.checkpoints import Checkpoints, Saved
from dsva.errors import InputError
from dsva.inversion.depth import Depth
from dsva.inversion.optimize import Scaled, minimise, steepest_descent
from dsva.inversion.problem import Problem, Solution
from dsva.methods.wemva import layout, tuning
from dsva.methods.wemva.focus import Objective
from dsva.methods.wemva.graph import Handles, Imager
from dsva.methods.wemva.regularise import Recording
from dsva.methods.wemva.settings import WaveStage, WemvaSettings
from dsva.methods.wemva.update import Update
from dsva.processing.conditioning import Conditioning
from dsva.progress import Progress
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Volume


def solve(problem: Problem, depth: Depth, settings: WemvaSettings, progress: Progress) -> Solution:
    """The depth model after all stages, with a record of each. Without stages it is the start."""
    conditioning = problem.conditioning
    nodes, model, records, checkpoints = np.zeros(0), depth.start, [], problem.chunks.checkpoints
    stages = layout.stages_of(depth, conditioning, settings)
    if stages:
        _check_wavelength(depth, stages[-1].max_frequency, progress)
    for done, stage in enumerate(stages, 1):
        name = f"wemva: pass {done} of {len(stages)}, up to {stage.max_frequency:g} Hz"
        progress.begin(name, later=len(stages) - done)
        imager = imager_of(depth, conditioning, settings, stage.max_frequency)
        descent = _Descent(depth, imager, stages[:done], settings, checkpoints)
        saved = checkpoints.remember((nodes, stage), partial(descent.run, nodes, progress), "stage")
        nodes = saved["nodes"]
        records.append(saved["record"])
    diagnostics: dict[str, Any] = {"stages": records}
    if stages:
        update = Update.of(depth, [stage.spacing for stage in stages])
        model = model.with_values(update.velocity(nodes))
        before = _focus(imager.evaluate(*_fixed(depth, imager, depth.start), None)[0])
        diagnostics["focus"] = before, (after := records[-1]["focus"][1])
        progress.note(f"wemva: the power at zero offset went from {before:.1%} to {after:.1%}.")
        if after < before:
            progress.warn(
                "wemva's image is less focused than the start's. Check the mutes, multiples and "
                "wemva.max_frequency."
            )
    return Solution(model.in_time(problem.start.grid), diagnostics, depth=model)


def _check_wavelength(depth: Depth, frequency: float, progress: Progress) -> None:
    extent = min(depth.source.survey.max_offset, depth.start.axes[2][-1])
    if (count := extent * frequency / depth.start.values.mean()) < tuning.FEWEST_WAVELENGTHS:
        progress.warn(
            f"The offsets or the depth span only {count:.1f} wavelengths at {frequency:g} Hz, so "
            "wemva's result may be worse than its start. Raise wemva.max_frequency if you can."
        )


def imager_of(
    depth: Depth, conditioning: Conditioning, settings: WemvaSettings, top: float | None = None
) -> Imager:
    """The imager for a stage up to `top` Hz, or else for the final image."""
    grid = layout.grid_of(depth, conditioning, settings, top)
    reflections = depth.reflections(conditioning, settings.stretch)
    recording = Recording(depth.frame, depth.along, reflections)
    return Imager(
        depth.executor,
        depth.source,
        recording,
        grid,
        settings.resource,
        settings.strips,
        top is not None,
    )


def migrate(depth: Depth, imager: Imager, model: Volume) -> Handles:
    """The blocks of the complex image with this `model`, which stay on the workers."""
    return imager.image(*_fixed(depth, imager, model))


def _fixed(depth: Depth, imager: Imager, model: Volume) -> tuple[Handles, Doubles, Doubles]:
    """The `model` as an update with no nodes, and its reference velocity."""
    updates, nodes = imager.place(Update.of(replace(depth, start=model), [])), np.zeros(0)
    return updates, nodes, imager.slowest(updates, nodes)


@dataclass(frozen=True)
class _Descent:
    """One stage's minimisation of the objective plus the damping."""

    depth: Depth
    imager: Imager
    stages: list[WaveStage]
    """The last is this one. The nodes of the others stay free."""
    settings: WemvaSettings
    checkpoints: Checkpoints

    def run(self, coarser: Doubles, progress: Progress) -> Saved:
        """The `nodes` of all scales and the stage's `record`, starting from the `coarser` nodes."""
        depth, settings, seen = self.depth, self.settings, {}
        spacings = [stage.spacing for stage in self.stages]
        update = Update.of(depth, spacings)
        start = np.append(coarser, np.zeros(update.sizes[-1]))
        counts = np.repeat(update.sizes, update.sizes)
        damping = np.repeat([stage.damping for stage in self.stages], update.sizes)
        doubling = tuning.DAMPING_DEPTH * depth.source.survey.max_offset
        damping = damping * (1 + (update.depths() / doubling) ** 2)
        placed = self.imager.place(update)
        reference = tuning.REFERENCE_VELOCITY * self.imager.slowest(placed, start)

        def evaluate(nodes: Doubles, objective: Objective | None) -> Saved:
            def compute() -> Saved:
                found = self.imager.evaluate(placed, nodes, reference, objective)
                return dict(zip(("powers", "gradient"), found, strict=False))

            if (key := (nodes.tobytes(), objective)) not in seen:
                seen[key] = self.checkpoints.remember((nodes, objective), compute)
            return seen[key]

        power = evaluate(start, None)["powers"].sum() if settings.objective == "plain" else None
        objective = Objective(settings.alpha, power)
        first = evaluate(start, objective)
        if not first["powers"].any():
            raise InputError(
                "wemva's image is empty. Check depth.max, the mutes and wemva.max_frequency."
            )
        unit = tuning.TOLERANCE * Objective(0)(first["powers"])

        def function(nodes: Doubles) -> tuple[float, Doubles]:
            found = evaluate(nodes, objective)
            by_damping = damping * nodes / counts
            value = objective(found["powers"]) + 0.5 * float((by_damping * nodes).sum())
            return value / unit, (found["gradient"] + by_damping) / unit

        even = np.sqrt(counts / (damping + tuning.USUAL_CURVATURE))
        slope = even * np.abs(function(start)[1]) + 1e-30
        scale = Scaled(even * tuning.FIRST_STEP * np.linalg.norm(slope) / (even * slope).max())
        descend = steepest_descent if settings.optimiser == "steepest" else minimise
        bounds = 0 * start - tuning.NODE_LIMIT, 0 * start + tuning.NODE_LIMIT

        def advance(value: float) -> None:
            progress.advance(value * unit)

        outcome = descend(function, start, bounds, scale, 1, settings.max_iterations, advance)
        last = evaluate(outcome.model, objective)
        record = self.stages[-1].model_dump() | {
            "nodes": list(update.shapes[-1]),
            "objective": [value * unit for value in outcome.history],
            "evaluations": outcome.evaluations,
            "stopped": outcome.reason,
            "focus": [_focus(found["powers"]) for found in (first, last)],
        }
        return {"nodes": outcome.model, "record": record}


def _focus(powers: Doubles) -> float:
    """The fraction of the image's power at zero offset."""
    return round(float(powers[len(powers) // 2] / powers.sum()), 4)
