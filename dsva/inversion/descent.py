"""The stages of differential semblance velocity analysis.

A stage compares the traces in one frequency band, and over one range of neighbouring offsets. In
each stage, a descent (an iterative minimisation by L-BFGS) lowers the negative log posterior
probability of the model. The module `terms` has the equation.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from dsva.array_types import FloatArray
from dsva.checkpoints import CheckpointData
from dsva.cluster.chunks import Chunks
from dsva.errors import InputError
from dsva.inversion import differential
from dsva.inversion.change_limit import LimitTerm
from dsva.inversion.optimize import minimise
from dsva.inversion.problem import TimeProblem
from dsva.inversion.smoothing import SmoothingModes, SmoothingPrior
from dsva.inversion.terms import DataTerm, GuideTerm, mean_column_hessian, regularisation_weight
from dsva.processing.moveout import analysis_time_axis
from dsva.processing.settings import Stage
from dsva.progress import Progress
from dsva.survey.axes import TimeAxis
from dsva.survey.supergathers import GatherSubset
from dsva.velocity.dix import VELOCITY_RANDOM_WALK_RATE
from dsva.velocity.layered import has_horizons
from dsva.velocity.nodes import NodeModel

_CORRELATION_TIME = 3.0
"""Where there are no data, interval velocity returns to the starting model over this time, in s. A
shorter time would pull well-measured velocities towards a wrong starting model."""
EARLY_STAGE_TOLERANCE = 0.02
"""A stage before the last ends when iterations lower the objective by less than this, for each mode
(independent pattern of velocity) that the data resolve. A mode that is one standard deviation off
adds 0.5 to the objective. An early stage only has to give the next stage a good start."""
FINAL_STAGE_TOLERANCE = 0.005
"""The last stage ends when iterations lower the objective by less than this, for each mode that the
data resolve. It is far below 0.5, the cost of an error of one standard deviation."""
_FINAL_CLIP_TOLERANCE = 0.01
"""After the last stage, the nodes are simply clipped to their bounds if none passes a bound by more
than this, in log velocity. Clipping then moves RMS velocity by far less than its error, and saves
a second descent."""
_MIN_NOISE_VARIANCE = 0.05
"""The smallest noise variance that is assumed, as a fraction of the power of the gained traces.
Even noise-free gathers are not exact hyperbolae, so they must not get an unlimited weight."""
_MAX_SLOPE_NODES = 3.5
"""The smoothing makes interval velocity keep its slope over up to this many time nodes. This
resists the false kinks that undo wavelet stretch, on which many gathers agree. A larger value
would also smooth away real layers."""
_SINGLE_GATHER_VARIATION = 0.75
"""The stacking velocity of a single gather is expected to vary in time by this fraction more than
the mean of a survey, because of local dips and statics."""
_CURVATURE_SMOOTHING_PERIODS = 2
"""The standard deviation, in dominant periods, of the Gaussian that smooths the misfit's curvature
in time. It is wider than a wavelet, within which the measured curvature oscillates."""

Model = TypeVar("Model", bound=NodeModel)


@dataclass
class Descent(Generic[Model]):
    """Finds interval velocity by minimising differential semblance, one stage at a time.

    Two penalties are added to differential semblance: one on roughness, and one on leaving the
    stacking velocity of the primaries. The variables of the optimiser are log interval velocity on
    (inline, crossline, time). A subclass may append more variables, such as eta, on the last axis.
    """

    problem: TimeProblem
    name: str
    """The method's name, for messages. It is also the method's section of the settings."""
    max_iterations: int
    """The limit on the number of iterations in each stage."""
    progress: Progress
    max_offset_depth_ratio: float = np.inf
    """Offsets beyond this multiple of the depth are muted."""
    stage_summaries: list[dict[str, Any]] = field(default_factory=list)
    """One record of each finished stage, for `summary.json`."""
    max_ray_sine: float | None = field(default=None, kw_only=True)
    """In a model with horizons, rays are muted if the sine of their angle exceeds this anywhere."""
    layer_smoothing: float = field(default=1, kw_only=True)
    """Multiplies the strength of the smoothing in time within each layer. It does not affect the
    jumps of velocity at the horizons."""
    covariance: FloatArray = field(init=False)
    """The posterior covariance of the variables in one column of the model, averaged over the
    survey, after the latest stage."""
    data_term: DataTerm = field(init=False)
    """The data misfit of the latest stage, with its weight."""

    def run_stage(
        self, model: Model, stage: Stage, tolerance: float, later: int, fraction: float = 1
    ) -> Model:
        """Run one stage of the inversion, or load it from a checkpoint, and return the new model.

        The stage's summary, posterior covariance and data term are stored on this object.

        Parameters
        ----------
        model
            The model from which the stage starts.
        stage
            The frequency band, and the pairs of traces to compare.
        tolerance
            The stage ends when iterations lower the objective by less than this, for each
            independent pattern of velocity that the data resolve.
        later
            The number of stages that will follow. Only the progress display uses it.
        fraction
            The fraction of the gathers to use.
        """
        band = f"up to {stage.low_pass:.3g} Hz" if stage.low_pass else "whole band"
        pairs = "all offsets" if stage.pairs == "all" else f"{stage.pairs} neighbouring offsets"
        stage_number = len(self.stage_summaries) + 1
        self.progress.begin_step(
            f"{self.name}: pass {stage_number} of {stage_number + later}, {band}, {pairs}",
            later_descents=later,
        )

        checkpoint_key = (model, stage, tolerance, fraction, self.max_iterations)
        compute = partial(self._minimise_stage, model, stage, tolerance, fraction)
        result = self.problem.chunks.checkpoints.load_or_compute(checkpoint_key, compute, "stage")
        self.stage_summaries.append(result["record"])
        self.covariance = result["covariance"]
        self.data_term = result["data"]
        return self.to_model(result["variables"], model)

    def report_convergence(self) -> None:
        """Log how the last stage ended, and warn the user if it did not converge."""
        last_stage = self.stage_summaries[-1]
        stop_reason = last_stage["stopped"]
        self.progress.note(f"{self.name}: {stop_reason}.")
        if stop_reason.startswith("stalled"):
            self.progress.warn_of_fault(
                f"The last pass {stop_reason}. Check the start and the bounds."
            )
        elif not last_stage["converged"]:
            self.progress.warn_of_fault(
                f"The last pass {stop_reason}. Raise {self.name}.max_iterations."
            )

    def to_variables(self, model: Model) -> FloatArray:
        """Return the array that the optimiser changes: log interval velocity at the nodes."""
        return np.log(model.v_interval)

    def to_model(self, variables: FloatArray, template: Model) -> Model:
        """Return a copy of the model `template`, with the interval velocity of the `variables`.

        The `variables` begin, along their last axis, with log interval velocity at the time nodes.
        """
        log_v_interval = variables[..., : template.grid.time.size]
        return replace(template, v_interval=np.exp(log_v_interval))

    def gradient_by_variables(self, model: Model, by_node: FloatArray) -> FloatArray:
        """Convert `by_node`, a gradient by interval velocity, to a gradient by its logarithm.

        The chain rule gives dJ/d(log v) = v dJ/dv, where v is the `model`'s interval velocity.
        """
        return by_node * model.v_interval

    def variable_bounds(self) -> tuple[FloatArray, FloatArray]:
        """Return the lower and the upper bounds on log interval velocity at the nodes."""
        lower, upper = self.problem.bounds
        return np.log(lower), np.log(upper)

    def smoothing_reference(self) -> FloatArray:
        """Return the log interval velocity from which the roughness of a model is measured.

        The roughness penalty preserves any kinks in this reference. So on clear gathers, the
        reference is the starting model smoothed in time. Among multiples or noise, the starting
        model locates the kinks better than the misfit can, and it is smoothed less or not at all.

        With horizons, the reference is one smooth trend in time plus a constant for each layer. The
        starting model was fitted to a smooth stacking velocity, so it has false kinks at the jumps.
        """
        if has_horizons(self.problem.start):
            return self.problem.start.log_velocity_trend()
        log_start = np.log(self.problem.start.v_interval)
        # Only the difference from a parabola in time is smoothed, so the ends keep their slope.
        polynomial_basis = np.vander(np.linspace(-1, 1, log_start.shape[2]), 3)
        parabola = log_start @ polynomial_basis @ np.linalg.pinv(polynomial_basis)
        smoothed = parabola + gaussian_filter(
            log_start - parabola, (0, 0, self.slope_nodes), mode="nearest"
        )
        # Clarity is 1 for gathers with only clear primaries, and 0 among multiples or noise.
        clarity = self.problem.guide.clarity if self.problem.guide else 1
        return log_start + clarity * (smoothed - log_start)

    def roughness_matrix(self) -> FloatArray:
        """Return the matrix of the roughness penalty in time, on (time node, time node).

        It is the inverse of the prior covariance of log interval velocity in one column of the
        model. The prior is a random walk in time that slowly returns to a reference model.
        """
        # A larger regularisation weight should make the velocity function smoother. It should not
        # move the mean velocity towards the starting model, which may be wrong. So the correlation
        # time grows with the weight.
        correlation_time = _CORRELATION_TIME * np.sqrt(self.regularisation_weight)
        # One gather varies more in time than the mean of a survey. The weight is 1 for one gather
        # and grows with their number, so the extra variation quickly fades.
        random_walk_rate = VELOCITY_RANDOM_WALK_RATE * (
            1 + _SINGLE_GATHER_VARIATION / self.regularisation_weight**2
        )
        start = self.problem.start
        nodes = start.nodes_at(start.grid.locations)
        return nodes.roughness_matrix(
            random_walk_rate, correlation_time, self.slope_nodes, self.layer_smoothing
        )

    def column_hessian(
        self, model: Model, time: FloatArray, rms_curvature: FloatArray
    ) -> FloatArray:
        """Return the misfit's Gauss-Newton Hessian by the variables of the average model column.

        `rms_curvature` is the misfit's second derivative by log RMS velocity, at each `time` in s.
        The result is on (time node, time node). A subclass with more variables extends it.
        """
        return mean_column_hessian(model, time, rms_curvature)

    @cached_property
    def regularisation_weight(self) -> float:
        """The factor on the smoothing of the survey's mean velocity. It is 1 for one gather."""
        return regularisation_weight(self.problem)

    @property
    def slope_nodes(self) -> float:
        """The number of time nodes over which the smoothing keeps the slope of interval velocity.

        It is zero for a single gather, and approaches `_MAX_SLOPE_NODES` for a large survey.
        """
        # The weight is 1 for a single gather, and grows with the number of gathers.
        return _MAX_SLOPE_NODES * (1 - 1 / self.regularisation_weight)

    def is_stretch_free(self, stage: Stage) -> bool:
        """Return whether a `stage` uses NMO without stretch.

        With only a few separate events, the velocity would bend within each wavelet to undo NMO
        stretch. So such gathers get NMO without stretch, in stages that compare all pairs.
        """
        return self.problem.has_sparse_events and stage.pairs == "all"

    def _prepare_gathers(
        self, model: Model, stage: Stage, fraction: float
    ) -> tuple[Chunks, TimeAxis]:
        """Filter this `fraction` of the gathers for a `stage`, and mute them using the `model`.

        Returns the prepared gathers, which stay on the workers, and the zero-offset times at which
        their traces are to be compared.
        """
        problem = self.problem
        survey = problem.chunks.survey
        conditioning = problem.conditioning
        highest_frequency = differential.stage_conditioning(conditioning, stage).band[1]
        output_axis = analysis_time_axis(survey.time, highest_frequency)
        subset = None
        if fraction < 1:
            subset = GatherSubset.from_fraction(survey, conditioning.supergather, fraction)
        chunks = problem.chunks.map(
            differential.prepare_stage,
            model,
            conditioning,
            stage,
            output_axis,
            self.max_offset_depth_ratio,
            subset,
            self.is_stretch_free(stage),
            self.max_ray_sine,
        )
        return chunks, output_axis

    def _estimate_weights(
        self, chunks: Chunks, model: Model, stage: Stage, output_axis: TimeAxis
    ) -> tuple[DataTerm, SmoothingPrior]:
        """Estimate from the gathers how to weight the data misfit and the smoothing in a `stage`.

        The misfit at the current `model` gives the variance of the noise, and so the weight of the
        data. The misfit's gradient and curvature give the most likely strength of the lateral
        smoothing. Returns the weighted data term and the smoothing prior.
        """
        problem = self.problem
        dominant_frequency = differential.stage_conditioning(problem.conditioning, stage).frequency
        totals, gradient = chunks.reduce(differential.measure_curvature, model)
        misfit, degrees_of_freedom, live_degrees_of_freedom = totals[:3]
        if live_degrees_of_freedom < 1:
            raise InputError(
                "No two traces of a gather are live at the same time. Loosen conditioning.stretch "
                "or the mutes, or raise conditioning.supergather."
            )

        # About two samples in each dominant period are independent. So the weight is the fraction
        # of independent samples, 2 f dt, over twice the variance of the noise.
        noise_variance = max(misfit / max(degrees_of_freedom, 1), _MIN_NOISE_VARIANCE)
        data_weight = dominant_frequency * output_axis.step / noise_variance
        smoothing_samples = _CURVATURE_SMOOTHING_PERIODS / dominant_frequency / output_axis.step
        # From index 3 on, `totals` is the misfit's second derivative by log RMS velocity.
        rms_curvature = gaussian_filter1d(
            data_weight * totals[3:], smoothing_samples, mode="constant"
        )
        # Far from a minimum the curvature can be negative, but its size still gives the scale.
        rms_curvature = np.abs(rms_curvature)

        time_smoothing, lateral_smoothing = problem.smoothing
        variables = self.to_variables(model)
        modes = SmoothingModes(
            variables.shape,
            model.grid.lateral_spacing(problem.chunks.survey),
            time_smoothing * self.roughness_matrix(),
            self.column_hessian(model, output_axis.values, rms_curvature),
        )
        gradient = data_weight * self.gradient_by_variables(model, gradient)
        # The stiffness is the weight of the roughness penalty on each mode (basis function).
        stiffness, noise_factor = modes.choose_stiffness(
            variables - self.smoothing_reference(), gradient
        )
        # The 1 is the smoothing in time. The user's lateral factor scales only the rest.
        stiffness = 1 + (stiffness - 1) * lateral_smoothing
        # The first lateral mode is the mean over the survey.
        stiffness[0, 0] = self.regularisation_weight

        data_term = DataTerm(
            stage, output_axis, data_weight / noise_factor, rms_curvature / noise_factor
        )
        return data_term, SmoothingPrior(modes, stiffness, noise_factor)

    def _minimise_stage(
        self, model: Model, stage: Stage, tolerance: float, fraction: float
    ) -> CheckpointData:
        """Minimise the objective of one `stage`, from the `model`, on a `fraction` of the gathers.

        The objective is the data misfit, plus the roughness penalty, plus any penalty for leaving
        the primaries or for passing the user's limit on the change. `tolerance` is the smallest
        useful gain of an iteration, for each resolved mode (independent pattern of velocity). The
        result is ready to be saved as a checkpoint. It holds the final variables, the stage's
        summary, the posterior covariance and the data term.
        """
        chunks, output_axis = self._prepare_gathers(model, stage, fraction)
        data_term, prior = self._estimate_weights(chunks, model, stage, output_axis)
        guide_term = GuideTerm.for_problem(self.problem, model.grid, data_term)
        limit_term = LimitTerm.for_problem(self.problem, model, data_term)
        reference = self.smoothing_reference()

        def negative_log_posterior(variables: FloatArray) -> tuple[float, FloatArray]:
            """Return the sum of the misfit and the penalties, and its gradient by the variables."""
            trial_model = self.to_model(variables, model)
            misfit, node_gradient = data_term(chunks, trial_model)
            roughness, roughness_gradient = prior.penalty(variables - reference)
            value = misfit + roughness
            for term in (guide_term, limit_term):
                if term:
                    penalty, penalty_gradient = term(trial_model)
                    value += penalty
                    # These terms act only on velocity, which comes first along the last axis.
                    node_gradient[..., : penalty_gradient.shape[2]] += penalty_gradient
            gradient = self.gradient_by_variables(trial_model, node_gradient) + roughness_gradient
            return value, gradient

        # Only the last stage has a tighter tolerance. An early stage need not be exact, so its
        # result is simply clipped to the bounds, however far it passes them.
        is_early_stage = tolerance >= EARLY_STAGE_TOLERANCE
        descend = partial(
            minimise,
            negative_log_posterior,
            bounds=self.variable_bounds(),
            preconditioner=prior,
            tolerance=tolerance * max(prior.resolved_modes, 1),
            max_iterations=self.max_iterations,
            on_iteration=self.progress.advance,
            clip_tolerance=np.inf if is_early_stage else _FINAL_CLIP_TOLERANCE,
            newton_first_step=True,
        )
        result = descend(self.to_variables(model))
        if limit_term and not is_early_stage:
            result = limit_term.enforce(result, descend, partial(self.to_model, template=model))
        summary = stage.model_dump() | {
            "share": round(fraction, 3),
            "objective": result.objective_history,
            "evaluations": result.evaluations,
            "converged": result.converged,
            "stopped": result.stop_reason,
            "resolved_modes": round(prior.resolved_modes, 1),
            "noise_factor": round(prior.noise_factor, 1),
        }
        return {
            "variables": result.variables,
            "record": summary,
            "covariance": prior.covariance,
            "data": data_term,
        }
