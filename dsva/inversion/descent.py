"""One stage of differential semblance: a descent on a negative log posterior."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from dsva.checkpoints import Saved
from dsva.cluster.chunks import Chunks
from dsva.errors import InputError
from dsva.inversion import differential
from dsva.inversion.optimize import minimise
from dsva.inversion.prior import Modes, Prior
from dsva.inversion.problem import Problem
from dsva.processing.moveout import analysis_axis
from dsva.processing.settings import Stage
from dsva.progress import Progress
from dsva.survey.axes import TimeAxis
from dsva.survey.supergathers import Subset
from dsva.velocity.dix import WANDER
from dsva.velocity.nodes import NodeModel, hats
from dsva.velocity.rms_kernel import Doubles

# Where there are no data, velocity returns to the start over this many seconds.
_MEMORY = 3.0
# Iterations end when they gain this much per resolved mode. A mode that is one standard
# deviation off costs a half.
ROUGH, FINE = 0.02, 0.001
# Even noise-free gathers are not exact hyperbolae: trust them to this share of their power.
_LEAST_NOISE = 0.05
# Much of what is not signal repeats from gather to gather, and does not average out. So the
# survey's mean function is stiffened by the root of their number, up to this many.
_MOST_GATHERS = 400
# Many gathers agree on the kinks that undo wavelet stretch. Against those, the model keeps its
# slope over up to this many nodes.
_STRAIGHT = 3.5
# One gather's stacking velocity wanders this much more than a survey's, with its dips and statics.
_LOCAL = 0.75
# The guide's errors are independent this many periods apart. The sides of its corridor are this
# many times as stiff as the data, and give by no more than this fraction of the velocity.
_INDEPENDENT, _WALL, _GIVE = 6.0, 10.0, 0.002

Model = TypeVar("Model", bound=NodeModel)


@dataclass
class Descent(Generic[Model]):
    """Its variables are log interval velocity. A subclass may put more after those, along the
    last axis."""

    problem: Problem
    name: str
    max_iterations: int
    progress: Progress
    offset_depth: float = np.inf
    """Mute offsets beyond this many times the depth."""
    records: list[dict[str, Any]] = field(default_factory=list)

    def run(
        self, model: Model, stage: Stage, tolerance: float, later: int, fraction: float = 1
    ) -> Model:
        """On this `fraction` of the gathers. `later` stages are to follow."""
        band = f"up to {stage.low_pass:.3g} Hz" if stage.low_pass else "whole band"
        pairs = "all offsets" if stage.pairs == "all" else f"{stage.pairs} neighbouring offsets"
        count = f"pass {len(self.records) + 1} of {len(self.records) + 1 + later}"
        self.progress.begin(f"{self.name}: {count}, {band}, {pairs}", later=later)
        inputs = model, stage, tolerance, fraction
        saved = self.problem.chunks.checkpoints.remember(
            (*inputs, self.max_iterations), partial(self._descend, *inputs), "stage"
        )
        self.records.append(saved["record"])
        return self.model_at(saved["variables"], model)

    def report(self) -> None:
        last = self.records[-1]
        self.progress.note(f"{self.name}: {last['stopped']}.")
        if not last["converged"]:
            stalled = last["stopped"].startswith("stalled")
            remedy = (
                "Check the start and the bounds" if stalled else f"Raise {self.name}.max_iterations"
            )
            self.progress.warn(f"The last pass {last['stopped']}. {remedy}.")

    def prepare(
        self, model: NodeModel, stage: Stage, fraction: float = 1
    ) -> tuple[Chunks, TimeAxis]:
        problem = self.problem
        highest = differential.stage_conditioning(problem.conditioning, stage).band[1]
        output = analysis_axis(problem.chunks.survey.time, highest)
        arguments = problem.conditioning, stage, output, self.offset_depth
        drawn = problem.chunks.survey, problem.conditioning.supergather, fraction
        subset = Subset.drawn(*drawn) if fraction < 1 else None
        return problem.chunks.map(differential.prepare_stage, model, *arguments, subset), output

    def variables(self, model: Model) -> Doubles:
        return np.log(model.v_interval)

    def model_at(self, variables: Doubles, like: Model) -> Model:
        return replace(like, v_interval=np.exp(variables[..., : like.grid.time.size]))

    def by_variables(self, model: Model, by_node: Doubles) -> Doubles:
        """A gradient by the model's nodes, as one by the variables."""
        return by_node * model.v_interval

    def limits(self) -> tuple[Doubles, Doubles]:
        return np.log(self.problem.bounds[0]), np.log(self.problem.bounds[1])

    def reference(self) -> Doubles:
        """What roughness is measured from: the log of the start, without the kinks that the
        penalty would otherwise preserve."""
        logs = np.log(self.problem.start.v_interval)
        powers = np.vander(np.linspace(-1, 1, logs.shape[2]), 3)
        trend = logs @ powers @ np.linalg.pinv(powers)
        smooth = trend + gaussian_filter(logs - trend, (0, 0, self.straight), mode="nearest")
        # Among multiples, the chosen trend knows the kinks better than the objective does.
        return logs + (self.problem.guide.clear if self.problem.guide else 1) * (smooth - logs)

    def roughness(self) -> Doubles:
        # Caution stiffens the shape, and must not pull the level towards a wrong start.
        memory = _MEMORY * np.sqrt(self.regularisation)
        wander = WANDER * (1 + _LOCAL / self.regularisation**2)
        return self.problem.start.grid.time.roughness(wander, memory, self.straight)

    def curvature(self, model: Model, time: Doubles, by_rms: Doubles) -> Doubles:
        """Over a column's variables, from that by log RMS velocity at each `time`."""
        sensitivity = model.grid.time.sensitivity(model.v_interval.mean(axis=(0, 1)), time)
        return sensitivity.T @ (by_rms[:, None] * sensitivity)

    @cached_property
    def regularisation(self) -> float:
        bins = np.count_nonzero(self.problem.chunks.survey.fold)
        gathers = bins / np.prod(self.problem.conditioning.supergather)
        return float(np.sqrt(np.clip(gathers, 1, _MOST_GATHERS)))

    @property
    def straight(self) -> float:
        return _STRAIGHT * (1 - 1 / self.regularisation)

    def _descend(self, model: Model, stage: Stage, tolerance: float, fraction: float) -> Saved:
        problem, reference, start = self.problem, self.reference(), self.variables(model)
        frequency = differential.stage_conditioning(problem.conditioning, stage).frequency
        chunks, output = self.prepare(model, stage, fraction)

        totals, gradient = chunks.reduce(differential.measure_curvature, model)
        misfit, samples, by_rms = totals[0], totals[1], totals[2:]
        if samples < 1:
            raise InputError(
                "No two traces of a gather are live at the same time. Loosen conditioning.stretch "
                "or the mutes, or raise conditioning.supergather."
            )
        # About two samples in each dominant period are independent.
        weight = frequency * output.step / max(misfit / samples, _LEAST_NOISE)
        # Far from a minimum the curvature can be negative; its size still gives the scale.
        by_rms = gaussian_filter1d(weight * by_rms, 2 / frequency / output.step, mode="constant")
        by_rms = np.abs(by_rms)
        if guide := problem.guide:
            nodes = guide.trend.grid.time
            pull = (
                self.regularisation * nodes.spacing * problem.conditioning.frequency / _INDEPENDENT
            )
            onto = hats(nodes.values, output.values)
        modes = Modes(
            start.shape,
            model.grid.spacing(problem.chunks.survey),
            problem.smoothing[0] * self.roughness(),
            self.curvature(model, output.values, by_rms),
        )
        stiffness, noise = modes.choose_stiffness(
            start - reference, weight * self.by_variables(model, gradient)
        )
        stiffness = 1 + (stiffness - 1) * problem.smoothing[1]
        stiffness[0, 0] = self.regularisation
        prior = Prior(modes, stiffness, noise)
        weight /= noise
        if guide:
            wall = _WALL * by_rms @ onto / noise + pull / _GIVE**2

        def posterior(variables: Doubles) -> tuple[float, Doubles]:
            trial = self.model_at(variables, model)
            value, by_node = chunks.reduce(differential.misfit_and_gradient, trial)
            penalty, force = prior.penalty(variables - reference)
            total, by_node = weight * float(value) + penalty, weight * by_node
            if guide:
                straying, back = guide.penalty(trial, pull, wall)
                total, by_node = total + straying, by_node + back
            return total, self.by_variables(trial, by_node) + force

        outcome = minimise(
            posterior,
            start,
            self.limits(),
            prior,
            tolerance * max(prior.resolved, 1),
            self.max_iterations,
            self.progress.advance,
        )
        record = stage.model_dump() | {
            "share": round(fraction, 3),
            "objective": outcome.history,
            "evaluations": outcome.evaluations,
            "converged": outcome.converged,
            "stopped": outcome.reason,
            "resolved_modes": round(prior.resolved, 1),
            "noise_factor": round(noise, 1),
        }
        return {"variables": outcome.model, "record": record}
