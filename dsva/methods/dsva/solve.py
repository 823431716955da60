"""Differential semblance velocity analysis (Verm and Symes), by continuation.

Low frequencies and near neighbours have a wide basin and a noisy minimum. The whole band and all
pairs have a sharp minimum and many false ones. So each stage starts from the one before.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from dsva.checkpoints import Saved
from dsva.cluster.chunks import Chunks
from dsva.errors import InputError
from dsva.methods.dsva import objective
from dsva.methods.dsva.inversion import inversion_penalty
from dsva.methods.dsva.settings import DsvaSettings, Stage
from dsva.methods.dsva.splice import splice
from dsva.methods.problem import Problem, Solution
from dsva.optimize import minimise
from dsva.progress import Progress
from dsva.signal.moveout import analysis_axis
from dsva.survey.axes import TimeAxis
from dsva.velocity.dix import WANDER
from dsva.velocity.nodes import NodeModel
from dsva.velocity.prior import Modes, Prior
from dsva.velocity.rms_kernel import Doubles

# Where there are no data, velocity returns to the start over this many seconds.
_MEMORY = 3.0
# Iterations end when they gain this much per resolved mode. A mode that is one standard
# deviation off costs a half.
_ROUGH, _FINE = 0.02, 0.001
# Even noise-free gathers are not exact hyperbolae: trust them to this share of their power.
_LEAST_NOISE = 0.05
# Much of what is not signal repeats from gather to gather, and does not average out. So the
# survey's mean function is stiffened by the root of their number, up to this many.
_MOST_GATHERS = 400
# Many gathers agree on the kinks that undo wavelet stretch. Against those, the model keeps its
# slope over up to this many nodes.
_STRAIGHT = 3.5


def solve(problem: Problem, settings: DsvaSettings, progress: Progress) -> Solution:
    stages = settings.stages or default_stages(problem, settings)
    records: list[dict[str, Any]] = []
    spliced = settings.stages is None and settings.objective == "widening"

    def run(model: NodeModel, route: list[Stage], tolerance: float) -> NodeModel:
        for stage in route:
            band = f"to {stage.low_pass:.3g} Hz" if stage.low_pass else "whole band"
            later = len(stages) + spliced - len(records)
            progress.begin(f"dsva: {band}, pairs {stage.pairs}", later=later)
            inputs = model, stage, tolerance, settings.max_iterations
            descend = partial(_descend, problem, *inputs, progress)
            saved = problem.chunks.checkpoints.remember(inputs, descend, "stage")
            model = NodeModel(model.grid, saved["v_interval"])
            records.append(saved["record"])
        return model

    model = run(problem.start, stages, _ROUGH)
    if spliced:
        # Near neighbours are drawn to multiples and ground roll, however good the start was.
        direct = run(problem.start, stages[-1:], _ROUGH)
        between = NodeModel(model.grid, (model.v_interval + direct.v_interval) / 2)
        model = splice(_prepare(problem, between, Stage())[0], direct, model, problem.bounds)
    # Once more, with the mute and the stiffness that belong to the answer.
    model = run(model, [Stage(avo=True)] if spliced else stages[-1:], _FINE)

    last = records[-1]
    progress.note(f"dsva: {last['stopped']}.")
    if not last["converged"]:
        progress.warn(f"The last stage {last['stopped']}. Raise dsva.max_iterations.")
    return Solution(model, {"stages": records})


def default_stages(problem: Problem, settings: DsvaSettings) -> list[Stage]:
    conditioning, survey = problem.conditioning, problem.chunks.survey
    low = round(max(0.6 * conditioning.frequency, 1.5 * conditioning.band[0]), 1)
    middle = round(max(conditioning.frequency, 1.4 * low), 1)
    if settings.objective == "adjacent":
        return [Stage(low_pass=cut, pairs=1) for cut in (low, middle, None)]
    fold = survey.typical_fold * np.prod(conditioning.supergather)
    return [
        Stage(low_pass=low, pairs=max(1, round(fold / 32))),
        Stage(low_pass=middle, pairs=max(2, round(fold / 8))),
        Stage(low_pass=middle),
        Stage(),
    ]


def _prepare(problem: Problem, model: NodeModel, stage: Stage) -> tuple[Chunks, TimeAxis]:
    highest = objective.stage_conditioning(problem.conditioning, stage).band[1]
    output = analysis_axis(problem.chunks.survey.time, highest)
    arguments = problem.conditioning, stage, output
    return problem.chunks.map(objective.prepare_stage, model, *arguments), output


def _descend(
    problem: Problem,
    model: NodeModel,
    stage: Stage,
    tolerance: float,
    max_iterations: int,
    progress: Progress,
) -> Saved:
    """One stage. Its objective is a negative log posterior, in log interval velocity."""
    grid, reference = model.grid, _reference(problem)
    conditioning = objective.stage_conditioning(problem.conditioning, stage)
    chunks, output = _prepare(problem, model, stage)

    totals, gradient = chunks.reduce(objective.measure_curvature, model)
    misfit, samples, curvature = totals[0], totals[1], totals[2:]
    if samples < 1:
        raise InputError(
            "No two traces of a gather are live at the same time. Loosen conditioning.stretch "
            "or the mutes, or raise conditioning.supergather."
        )
    # About two samples in each dominant period are independent.
    weight = conditioning.frequency * output.step / max(misfit / samples, _LEAST_NOISE)
    modes = _modes(problem, model, output, weight * curvature, 1 / conditioning.frequency)
    start = np.log(model.v_interval)
    stiffness, noise = modes.choose_stiffness(
        start - reference, weight * gradient * model.v_interval
    )
    stiffness = 1 + (stiffness - 1) * problem.smoothing[1]
    stiffness[0, 0] = wary = _caution(problem)
    prior = Prior(modes, stiffness, noise)
    weight /= noise

    def posterior(logs: Doubles) -> tuple[float, Doubles]:
        trial = NodeModel(grid, np.exp(logs))
        value, by_node = chunks.reduce(objective.misfit_and_gradient, trial)
        penalty, force = prior.penalty(logs - reference)
        inversion, by_inversion = inversion_penalty(trial)
        total = weight * float(value) + penalty + wary * inversion
        return total, (weight * by_node + wary * by_inversion) * trial.v_interval + force

    outcome = minimise(
        posterior,
        start,
        (np.log(problem.bounds[0]), np.log(problem.bounds[1])),
        prior,
        tolerance * max(prior.resolved, 1),
        max_iterations,
        progress.advance,
    )
    record = stage.model_dump() | {
        "objective": outcome.history,
        "evaluations": outcome.evaluations,
        "converged": outcome.converged,
        "stopped": outcome.reason,
        "resolved_modes": round(prior.resolved, 1),
        "noise_factor": round(noise, 1),
    }
    return {"v_interval": np.exp(outcome.model), "record": record}


def _caution(problem: Problem) -> float:
    bins = np.count_nonzero(problem.chunks.survey.fold)
    gathers = bins / np.prod(problem.conditioning.supergather)
    return float(np.sqrt(np.clip(gathers, 1, _MOST_GATHERS)))


def _straight(problem: Problem) -> float:
    return _STRAIGHT * (1 - 1 / _caution(problem))


def _reference(problem: Problem) -> Doubles:
    """What roughness is measured from: the log of the start, without the kinks that the penalty
    would otherwise preserve."""
    logs = np.log(problem.start.v_interval)
    powers = np.vander(np.linspace(-1, 1, logs.shape[2]), 3)
    trend = logs @ powers @ np.linalg.pinv(powers)
    return trend + gaussian_filter(logs - trend, (0, 0, _straight(problem)), mode="nearest")


def _modes(
    problem: Problem, model: NodeModel, output: TimeAxis, curvature: Doubles, period: float
) -> Modes:
    nodes, survey = model.grid.time, problem.chunks.survey
    # Far from a minimum the curvature can be negative; its size still gives the scale.
    curvature = np.abs(gaussian_filter1d(curvature, 2 * period / output.step, mode="constant"))
    sensitivity = nodes.sensitivity(model.v_interval.mean(axis=(0, 1)), output.values)
    # Caution stiffens the shape, and must not pull the level towards a wrong start.
    memory = _MEMORY * np.sqrt(_caution(problem))
    return Modes(
        model.grid.shape,
        model.grid.spacing(survey),
        problem.smoothing[0] * nodes.roughness(WANDER, memory, _straight(problem)),
        sensitivity.T @ (curvature[:, None] * sensitivity),
    )
