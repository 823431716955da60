"""One stage of the velocity analysis: a minimisation, and a measure of its result."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from dsva.array_types import FloatArray
from dsva.checkpoints import CheckpointData, Checkpoints
from dsva.errors import InputError
from dsva.inversion.bed_structure import BED_FOLLOWING_STD
from dsva.inversion.depth_problem import DepthProblem
from dsva.inversion.optimize import DiagonalPreconditioner, minimise, steepest_descent
from dsva.methods.wemva import curvature, tuning
from dsva.methods.wemva.curvature import CurvatureObjective
from dsva.methods.wemva.focus import FocusObjective, ImageMeasure, OffsetPowers
from dsva.methods.wemva.graph import BlockHandles, WaveMigration
from dsva.methods.wemva.settings import WaveStage, WemvaSettings
from dsva.methods.wemva.update import SplineUpdate
from dsva.methods.wemva.windows import ZERO_OFFSET_POWER, WindowSums
from dsva.progress import Progress

_TINY = 1e-30
"""A value that is added to a divisor, so that an objective or a gradient of zero does no harm."""


def prepare_migration(
    migration: WaveMigration, update: SplineUpdate, nodes: FloatArray
) -> tuple[BlockHandles, FloatArray, FloatArray]:
    """Send a velocity model to the workers, and return the arguments for migrating with it.

    The result is the first three arguments of `WaveMigration.migrate` and `evaluate`: handles to
    the distributed `update`, its spline `nodes`, and the reference velocity of the phase shift.
    The reference is the lowest interval velocity at each depth, in m/s.
    """
    updates = migration.distribute_update(update)
    return updates, nodes, migration.min_velocity_by_depth(updates, nodes)


def damping_penalty(
    change: FloatArray, damping: FloatArray, heavy_tailed: bool
) -> tuple[float, FloatArray]:
    """Return the penalty on a `change` of the spline nodes, and its gradient by that change.

    The penalty is Σ damping * change² / 2. If `heavy_tailed` is true, that holds only for small
    changes, and the penalty on a large change grows in proportion to its size. This suits an earth
    that has few anomalies, but strong ones.
    """
    weighted_square = damping * change**2
    if heavy_tailed:
        tail_factor = np.sqrt(1 + weighted_square / tuning.PRIOR_TAIL**2)
    else:
        tail_factor = np.ones_like(weighted_square)
    # With a tail factor of 1 this is half the weighted square. For a large change the factor grows
    # as |change|, so the penalty grows only linearly.
    penalty = float((weighted_square / (1 + tail_factor)).sum())
    return penalty, damping * change / tail_factor


@dataclass(frozen=True)
class _StageObjective:
    """What one stage minimises: a measure of the image, plus a penalty on the spline nodes."""

    measure: ImageMeasure
    """Reduces the image to a small array of sums."""
    image_objective: CurvatureObjective | FocusObjective
    """Turns those sums into one number."""
    tolerance: float
    """The gain in the objective below which the iterations end."""
    damping: FloatArray
    """The weight of each node in the penalty."""
    heavy_tailed: bool
    """Whether the penalty on a large change grows only in proportion to its size."""
    node_scales: FloatArray
    """For preconditioning, about 1 / √(second derivative of the objective) along each node."""


@dataclass(frozen=True)
class StageSolver:
    """Runs one stage, which adds a finer set of spline nodes and minimises one objective."""

    depth: DepthProblem
    migration: WaveMigration
    stages: list[WaveStage]
    """One stage for each set of nodes. The last is the one to run, and all the nodes stay free."""
    settings: WemvaSettings
    checkpoints: Checkpoints

    def run(
        self, previous_update: SplineUpdate, previous_nodes: FloatArray, progress: Progress
    ) -> CheckpointData:
        """Improve the velocity model of the previous stage, and measure the focus of the image.

        The result is a dictionary. "nodes" holds the spline nodes of all the stages so far. "beds"
        is the change of log velocity that would make the model follow the beds, or None. "record"
        describes the stage for the summary.
        """
        stage = self.stages[-1]
        sums_before = self._measure_image(previous_update, previous_nodes)
        if not sums_before[ZERO_OFFSET_POWER].any():
            raise InputError(
                "wemva's image is empty. Check depth.max, the mutes and wemva.max_frequency."
            )
        # The initial model is measured again in each stage, so that the frequencies are the same.
        if previous_nodes.any():
            no_update = SplineUpdate.from_start(self.depth, spacings=[])
            initial_sums = self._measure_image(no_update, np.zeros(0))
        else:
            initial_sums = sums_before

        bed_change = previous_update.bed_following_change
        if stage.window:
            model = self.depth.start.with_values(previous_update.velocity(previous_nodes))
            bed_change = curvature.bed_following_change(
                self._windows, sums_before, self.depth, model
            )
        spacings = [stage_so_far.spacing for stage_so_far in self.stages]
        update = SplineUpdate.from_start(self.depth, spacings, bed_change)
        start_nodes = update.nodes_from_coarser(previous_update, previous_nodes)
        nodes, record = self._minimise_objective(update, start_nodes, sums_before, progress)

        sums_after = self._measure_image(update, nodes)
        initial_semblance, semblance_before, semblance_after = (
            curvature.angle_gather_semblance(sums, self._window_reliability)
            for sums in (initial_sums, sums_before, sums_after)
        )
        record |= {
            # Each stage adds one set of nodes. This is the shape of the set that this stage added.
            "nodes": list(update.node_shapes[len(self.stages) - 1]),
            "focus": [semblance_before, semblance_after],
            "start_focus": initial_semblance,
        }
        return {"nodes": nodes, "beds": bed_change, "record": stage.model_dump() | record}

    @cached_property
    def _windows(self) -> WindowSums:
        """The measure that sums the image in small windows, sized by this stage's wavelength."""
        stage = self.stages[-1]
        dominant_frequency = tuning.DOMINANT_OVER_HIGHEST * stage.max_frequency
        wavelength = float(self.depth.start.values.mean()) / dominant_frequency
        # A focusing stage uses only the diagnostic sums, for which the width does not matter.
        return WindowSums(self.migration.grid, wavelength, width=stage.window or 1)

    @cached_property
    def _window_reliability(self) -> FloatArray:
        """The weight of each window of the image, from 0 to 1. It is low near the edges."""
        return curvature.window_reliability(self._windows, self.depth)

    def _measure_image(self, update: SplineUpdate, nodes: FloatArray) -> FloatArray:
        """Migrate with the model of these spline `nodes`, and return the image's window sums.

        The sums include the diagnostics for flatness and dip, and are saved as a checkpoint.
        """

        def migrate_and_sum() -> FloatArray:
            model_arguments = prepare_migration(self.migration, update, nodes)
            return self.migration.evaluate(*model_arguments, self._windows.with_diagnostics)[0]

        return self.checkpoints.load_or_compute((nodes, update.spacings, "look"), migrate_and_sum)

    def _minimise_objective(
        self,
        update: SplineUpdate,
        start_nodes: FloatArray,
        start_sums: FloatArray,
        progress: Progress,
    ) -> tuple[FloatArray, CheckpointData]:
        """Find the spline nodes that minimise this stage's objective plus its damping penalty.

        A stage with a `window` minimises the curvature of the image's phase, and any other stage
        minimises the spread of the image over subsurface offset. `start_sums` are the window sums
        of the image when the stage begins. The result is the nodes, and a record of the iterations.
        """
        updates = self.migration.distribute_update(update)
        # The reference velocity stays fixed during the stage, so that the gradient is exact.
        v_lowest = self.migration.min_velocity_by_depth(updates, start_nodes)
        v_reference = tuning.REFERENCE_VELOCITY_FRACTION * v_lowest
        if self.stages[-1].window:
            objective = self._set_up_curvature(
                update, updates, start_nodes, v_reference, start_sums
            )
        else:
            objective = self._set_up_focusing(update, updates, start_nodes, v_reference)

        evaluations: dict[bytes, tuple[float, FloatArray]] = {}

        def scaled_objective(nodes: FloatArray) -> tuple[float, FloatArray]:
            """Return the objective with its penalty, and its gradient, over the tolerance."""
            key = nodes.tobytes()
            if key not in evaluations:
                evaluations[key] = self._evaluate_image(objective, updates, nodes, v_reference)
            value, gradient = evaluations[key]
            penalty, penalty_gradient = damping_penalty(
                nodes, objective.damping, heavy_tailed=objective.heavy_tailed
            )
            return (
                (value + penalty) / objective.tolerance,
                (gradient + penalty_gradient) / objective.tolerance,
            )

        def report_iteration(scaled_value: float) -> None:
            progress.advance(scaled_value * objective.tolerance)

        _, start_gradient = scaled_objective(start_nodes)
        preconditioner = _build_preconditioner(objective.node_scales, start_gradient)
        node_limits = np.full_like(start_nodes, tuning.NODE_LIMIT)
        # The objective was divided by its tolerance, so the optimiser's tolerance is 1.
        scaled_tolerance = 1
        optimiser = steepest_descent if self.settings.optimiser == "steepest" else minimise
        outcome = optimiser(
            scaled_objective,
            start_nodes,
            (-node_limits, node_limits),
            preconditioner,
            scaled_tolerance,
            self.settings.max_iterations,
            report_iteration,
        )
        record = {
            "objective": [value * objective.tolerance for value in outcome.objective_history],
            "evaluations": outcome.evaluations,
            "stopped": outcome.stop_reason,
        }
        return outcome.variables, record

    def _evaluate_image(
        self,
        objective: _StageObjective,
        updates: BlockHandles,
        nodes: FloatArray,
        v_reference: FloatArray,
    ) -> tuple[float, FloatArray]:
        """Migrate with trial spline `nodes`, and return the image's objective and its gradient.

        The damping penalty is not included. `updates` are handles to the velocity update on the
        workers, and `v_reference` is the velocity of the phase shift at each depth, in m/s. The
        result is saved as a checkpoint, so a stopped run does not repeat the migration.
        """
        image_objective = objective.image_objective

        def migrate_and_backpropagate() -> tuple[float, FloatArray]:
            sums, gradient = self.migration.evaluate(
                updates, nodes, v_reference, objective.measure, image_objective.gradient_by_sums
            )
            return image_objective(sums), gradient

        return self.checkpoints.load_or_compute((nodes, "gradient"), migrate_and_backpropagate)

    def _set_up_focusing(
        self,
        update: SplineUpdate,
        updates: BlockHandles,
        start_nodes: FloatArray,
        v_reference: FloatArray,
    ) -> _StageObjective:
        """Build the objective of a stage that focuses the image at zero subsurface offset.

        One migration with `start_nodes` sets the tolerance. `updates` are handles to `update` on
        the workers, and `v_reference` is the velocity of the phase shift at each depth, in m/s. The
        penalty is half the mean squared node of each scale of splines, times that scale's damping.
        """
        measure = OffsetPowers(self.migration.grid)
        powers = self.checkpoints.load_or_compute(
            start_nodes,
            lambda: self.migration.evaluate(updates, start_nodes, v_reference, measure)[0],
        )
        mean_squared_offset = FocusObjective(alpha=0)(powers)
        fixed_power = powers.sum() if self.settings.objective == "plain" else None

        # The damping grows with depth, where narrow angles let a false lens focus the image.
        doubling_depth = tuning.DAMPING_DEPTH * self.depth.source.survey.max_offset
        damping = self._damping_by_node(update) * (1 + (update.node_depths() / doubling_depth) ** 2)
        # A scale is one set of evenly spaced nodes. This gives each node the size of its set.
        nodes_in_scale = np.repeat(update.node_counts, update.node_counts)
        return _StageObjective(
            measure=measure,
            image_objective=FocusObjective(self.settings.alpha, fixed_power),
            tolerance=tuning.FOCUS_TOLERANCE * mean_squared_offset,
            damping=damping / nodes_in_scale,
            heavy_tailed=False,
            node_scales=np.sqrt(nodes_in_scale / (damping + tuning.TYPICAL_SECOND_DERIVATIVE)),
        )

    def _set_up_curvature(
        self,
        update: SplineUpdate,
        updates: BlockHandles,
        start_nodes: FloatArray,
        v_reference: FloatArray,
        start_sums: FloatArray,
    ) -> _StageObjective:
        """Build the objective of a stage that minimises the curvature of the image's phase.

        `start_sums` are the window sums of the image when the stage begins. They fix the weights of
        the windows and the tolerance. One gradient with random residuals, at `start_nodes`, gives
        the scales for preconditioning. `updates` are handles to `update` on the workers, and
        `v_reference` is the velocity of the phase shift at each depth, in m/s.
        """
        objective = CurvatureObjective.from_window_sums(start_sums, self._window_reliability)

        def compute_random_gradient() -> FloatArray:
            return self.migration.evaluate(
                updates, start_nodes, v_reference, self._windows, objective.random_gradient_by_sums
            )[1]

        random_gradient = self.checkpoints.load_or_compute(start_nodes, compute_random_gradient)
        inverse_variance = self._curvature_prior(update, start_nodes)
        second_derivatives = _estimate_second_derivatives(update, random_gradient)
        return _StageObjective(
            measure=self._windows,
            image_objective=objective,
            tolerance=tuning.CURVATURE_TOLERANCE * objective(start_sums) + _TINY,
            damping=inverse_variance,
            heavy_tailed=True,
            node_scales=(inverse_variance + second_derivatives) ** -0.5,
        )

    def _damping_by_node(self, update: SplineUpdate) -> FloatArray:
        """Return, for every spline node, the `damping` setting of the stage that added the node.

        The nodes that make the velocity follow the beds belong to no stage, and get the default.
        """
        damping_by_scale = [stage.damping for stage in self.stages]
        if update.bed_following_change is not None:
            damping_by_scale.append(tuning.DEFAULT_DAMPING)
        return np.repeat(damping_by_scale, update.node_counts)

    def _curvature_prior(self, update: SplineUpdate, start_nodes: FloatArray) -> FloatArray:
        """Return the inverse prior variance of each node, for a curvature stage.

        The prior mean is zero, which is the method's initial model. If the earlier stages have
        found large `start_nodes` in a scale, the prior of that scale is widened to keep them.
        """
        inverse_variance = np.maximum(self._damping_by_node(update), tuning.MIN_DAMPING)
        inverse_variance /= tuning.DEFAULT_DAMPING * tuning.NODE_DEVIATION**2
        if self.migration.grid.line_count > 1:
            # In 3-D the splines smooth along one more axis, so the nodes must vary more.
            inverse_variance *= tuning.SPLINE_VARIANCE
        # The last set of nodes controls how closely the velocity follows the beds.
        bed_nodes = slice(-update.node_counts[-1], None)
        inverse_variance[bed_nodes] = (tuning.BED_NODE_SCALE / BED_FOLLOWING_STD) ** 2

        mean_squares = [np.mean(nodes**2) for nodes in update.split_by_scale(start_nodes)]
        min_variance = tuning.FOUND_VARIANCE_FRACTION * np.repeat(mean_squares, update.node_counts)
        inverse_variance = np.minimum(inverse_variance, 1 / (min_variance + 1e-9))
        if np.isinf(update.spacings[0][1]):
            # The change that is the same at all depths is kept only if focusing alone could not
            # have caused it. Otherwise it would carry the bias of focusing down to the bottom.
            variance = max(mean_squares[0] - tuning.FOCUSING_BIAS**2, 0) + tuning.BULK_DEVIATION**2
            inverse_variance[: update.node_counts[0]] = 1 / variance
        return inverse_variance


def _estimate_second_derivatives(update: SplineUpdate, random_gradient: FloatArray) -> FloatArray:
    """Estimate the second derivative of the image's objective along each spline node.

    `random_gradient` is the gradient by the nodes for random residuals. Its square is right on
    average, but noisy. So within each scale of splines, the square is averaged over the nodes at
    each depth, and then smoothed in depth.
    """
    estimates = []
    for squares in update.split_by_scale(random_gradient**2):
        by_depth = gaussian_filter1d(squares.mean(axis=(0, 1)), sigma=1, mode="nearest")
        estimates.append(np.broadcast_to(by_depth, squares.shape).ravel())
    return np.concatenate(estimates)


def _build_preconditioner(
    node_scales: FloatArray, start_gradient: FloatArray
) -> DiagonalPreconditioner:
    """Build a preconditioner that is proportional to `node_scales`, and sizes the first step.

    The optimiser's first step has unit length in the scaled variables, and goes against
    `start_gradient`. The scales are multiplied by one factor, so that the largest change of any
    node in that step is `FIRST_STEP` in log velocity.
    """
    scaled_gradient = node_scales * np.abs(start_gradient) + _TINY
    largest_change = (node_scales * scaled_gradient).max()
    return DiagonalPreconditioner(
        node_scales * tuning.FIRST_STEP * np.linalg.norm(scaled_gradient) / largest_change
    )
