"""Add closer nodes to the model, where the gathers show that it lacks detail.

Each round halves the spacing of the nodes. A short velocity scan finds the zones in which the
gathers have coherent residual moveout, and only the nodes in those zones are free to change. They
are fitted to three quarters of the traces. The round is accepted only if it also flattens the
remaining quarter, which shows that it has not merely fitted noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter

from dsva.array_types import BoolArray, FloatArray
from dsva.cluster.chunks import Chunks
from dsva.cluster.packing import takes_packed_traces
from dsva.inversion import differential
from dsva.inversion.change_limit import LimitTerm
from dsva.inversion.optimize import minimise
from dsva.inversion.problem import TimeProblem
from dsva.inversion.residual_spectra import ResidualSpectra
from dsva.inversion.terms import DataTerm, GuideTerm, mean_column_hessian
from dsva.methods.dsva import tuning
from dsva.processing.conditioning import Conditioning
from dsva.processing.settings import Stage
from dsva.progress import Progress
from dsva.survey.axes import Box, TimeAxis
from dsva.survey.gathers import Gathers
from dsva.velocity.layered import values_at_nodes
from dsva.velocity.nodes import GridField, NodeGrid, NodeModel, even_nodes


def refine_nodes(
    problem: TimeProblem,
    model: NodeModel,
    data_term: DataTerm,
    max_iterations: int,
    progress: Progress,
) -> tuple[NodeModel, list[dict[str, Any]]]:
    """Add as much detail to the `model` as the gathers support, in rounds of closer nodes.

    Each round halves the node spacing, and fits the nodes that are near residual moveout while some
    traces are left out. If the fit also lowers the misfit of the left-out traces, it is repeated
    with all the traces and accepted. Only the first round may also add nodes in time.

    `data_term` is the weighted misfit of the stage that found the `model`. Returns the refined
    model, and a record of each round for `summary.json`.
    """
    records: list[dict[str, Any]] = []
    # The refinable axes are inline, crossline and time.
    adds_time_nodes = problem.refinable_axes[2]
    while len(records) < tuning.MAX_REFINEMENT_ROUNDS:
        finer_model = _halve_node_spacing(problem, model, in_time=adds_time_nodes)
        if finer_model is None:
            break
        # Freedom is 0 at a node that stays fixed, and up to 1 where there is residual moveout.
        freedom = _node_freedom(problem, finer_model)
        if not freedom.any():
            break

        progress.begin_step(f"dsva: closer nodes, round {len(records) + 1}")
        refinement = LocalRefinement(replace(problem, start=finer_model), freedom, data_term)
        trial_model = refinement.fit(max_iterations, progress, all_traces=False)
        # The gain is the fraction by which the misfit of the left-out traces falls.
        gain, gain_std = refinement.held_out_gain(trial_model)
        is_significant = gain > max(tuning.MIN_GAIN_STDS * gain_std, tuning.MIN_GAIN)
        # Closer time nodes always gain a little by fitting NMO stretch, so they must gain more.
        is_accepted = is_significant and (not adds_time_nodes or gain > tuning.MIN_GAIN_IN_TIME)
        records.append(
            {
                "nodes": list(finer_model.grid.shape),
                "share": round(float((freedom > 0).mean()), 3),
                "gain": round(gain, 4),
                "kept": is_accepted,
            }
        )
        if not is_significant:
            break
        if is_accepted:
            model = refinement.fit(max_iterations, progress, all_traces=True, start=trial_model)
        adds_time_nodes = False
    return model, records


def _halve_node_spacing(
    problem: TimeProblem, model: NodeModel, *, in_time: bool
) -> NodeModel | None:
    """Return the `model` resampled to nodes that are half as far apart.

    A lateral axis is refined only if the `problem` allows it, and if the nodes would not be closer
    than the gathers. The time axis is refined if `in_time` is true. Returns None if neither lateral
    axis can be refined, or if the model would have too many nodes.
    """
    survey = problem.chunks.survey
    node_lines = []
    for axis, line_numbers in enumerate((survey.inline, survey.crossline)):
        node_intervals = model.grid.shape[axis] - 1
        # After a time migration, only every few lines hold gathers.
        live_lines = int(survey.fold.any(axis=1 - axis).sum())
        gather_intervals = (live_lines - 1) / problem.conditioning.supergather[axis]
        if problem.refinable_axes[axis] and 2 * node_intervals <= gather_intervals:
            node_intervals *= 2
        node_lines.append(even_nodes(line_numbers, node_intervals))

    inlines, crosslines = node_lines
    lateral_nodes = len(inlines) * len(crosslines)
    time_factor = 2 if in_time else 1
    if lateral_nodes == len(model.grid.locations):
        return None
    if lateral_nodes * time_factor * model.grid.time.size > tuning.MAX_NODES:
        return None
    return model.on_finer_nodes(inlines, crosslines, time_factor)


def _node_freedom(problem: TimeProblem, model: NodeModel) -> FloatArray:
    """Decide how free each node of the `model` is to change, from 0 (fixed) to 1 (fully free).

    The gathers are scanned with velocities slightly slower and faster than the model. Where one of
    these makes the gathers clearly flatter, there is residual moveout, and the nearby nodes are
    freed in proportion to the improvement. The result is on (inline, crossline, time).
    """
    spectra = ResidualSpectra.compute(
        problem.chunks,
        problem.conditioning,
        model,
        model.even_grid,
        step_periods=tuning.SCAN_STEP_PERIODS,
        trials_per_side=tuning.SCAN_TRIALS_PER_SIDE,
        traces_per_cell=tuning.TRACES_PER_CELL,
    )
    # Neighbouring nodes must agree on the residual moveout, so their spectra are averaged.
    flatness = gaussian_filter(
        spectra.flatness, tuning.SCAN_SMOOTHING_NODES, mode="nearest", axes=(0, 1, 2)
    )
    # Flatness is the mean correlation between corrected traces, for each trial velocity.
    best_flatness = flatness.max(axis=-1)
    model_flatness = flatness[..., spectra.reference_index]
    flatness_loss = best_flatness - model_flatness
    has_residual_moveout = flatness_loss > np.maximum(
        tuning.MIN_FLATNESS_LOSS * best_flatness, tuning.MIN_LOSS_OVER_NOISE * spectra.noise_std
    )
    # A flat reflection whose polarity reverses stacks better on both sides of the right velocity.
    # So the slowest or the fastest trial must be worse than the model.
    has_residual_moveout &= flatness[..., [0, -1]].min(axis=-1) < model_flatness
    if problem.change_limit:  # Closer nodes cannot remove moveout that the user's limit leaves.
        points = spectra.grid.locations, spectra.grid.time.values
        is_at_limit = problem.change_limit.is_reached(model.v_rms(*points), *points)
        has_residual_moveout &= ~is_at_limit.reshape(spectra.grid.shape)

    loss_for_full_freedom = tuning.FULL_FLATNESS_LOSS * np.abs(best_flatness) + 1e-9
    freedom = np.minimum(has_residual_moveout * flatness_loss / loss_for_full_freedom, 1)
    # Free the surrounding nodes too, and taper the edges of the free zones.
    freedom = maximum_filter(freedom.astype(float), tuning.FREE_BOX_NODES)
    freedom = gaussian_filter(freedom, tuning.SCAN_SMOOTHING_NODES, mode="nearest", truncate=2)
    return values_at_nodes(GridField(spectra.grid, freedom), model)


@dataclass(frozen=True)
class LocalRefinement:
    """An inversion that changes the starting model of a `problem` only in some zones.

    A column is the set of time nodes at one lateral node. The variables are the change of log
    interval velocity in the columns that have any freedom, on (free column, time node). Their prior
    is independent from node to node, with a standard deviation that grows with the freedom.
    """

    problem: TimeProblem
    freedom: FloatArray
    """How free each node of the starting model is to change, from 0 to 1."""
    data_term: DataTerm
    """The weighted differential semblance that the change should lower."""

    @property
    def free_columns(self) -> BoolArray:
        """Whether any node under each lateral position may change, on (inline, crossline)."""
        return self.freedom.max(axis=2) > 0

    @property
    def prior_std(self) -> FloatArray:
        """The prior standard deviation of the change of log interval velocity.

        It is on (free column, time node). It grows with the freedom of the node, and is smaller if
        the user asked for more smoothing than the default.

        A column is the time nodes under one lateral node. Freedom goes from 0 (the node is fixed)
        to 1 (it is fully free), and a free column has some node above 0.
        """
        smoothing_factor = max(*self.problem.smoothing, 1)
        std_at_free_node = tuning.REFINEMENT_PRIOR_STD / np.sqrt(smoothing_factor)
        return std_at_free_node * (self.freedom[self.free_columns] + tuning.MIN_FREEDOM)

    def apply_change(self, log_change: FloatArray) -> NodeModel:
        """Return the starting model with `log_change` added to its log interval velocity.

        `log_change` is on (free column, time node). The other columns of the model are unchanged.

        A column is the time nodes under one lateral node. It is free if it is allowed to change.
        """
        v_interval = self.problem.start.v_interval.copy()
        v_interval[self.free_columns] *= np.exp(log_change)
        return replace(self.problem.start, v_interval=v_interval)

    def objective(self, log_change: FloatArray, all_traces: bool) -> tuple[float, FloatArray]:
        """Return the objective for a change of log interval velocity, and its gradient by it.

        The objective is the negative log posterior. It sums the differential semblance, a penalty
        on the size of the change, and any penalty for leaving the velocity of the primaries.
        `log_change` is on (free column, time node). Unless `all_traces` is true, the traces that
        are reserved for testing are left out.

        A free column is the time nodes under a lateral node that is allowed to change.
        """
        model = self.apply_change(log_change)
        misfit, node_gradient = self.data_term(self._prepare_gathers(all_traces=all_traces), model)
        change_in_stds = log_change / self.prior_std
        value = misfit + 0.5 * float((change_in_stds**2).sum())
        for term in (self._guide_term, self._limit_term):
            if term:
                penalty, penalty_gradient = term(model)
                value += penalty
                node_gradient += penalty_gradient
        # The chain rule: dJ/d(log v) = v dJ/dv.
        by_log_velocity = (node_gradient * model.v_interval)[self.free_columns]
        return value, by_log_velocity + change_in_stds / self.prior_std

    def fit(
        self,
        max_iterations: int,
        progress: Progress,
        *,
        all_traces: bool,
        start: NodeModel | None = None,
    ) -> NodeModel:
        """Fit the free nodes to the gathers by L-BFGS, and return the model, within its bounds.

        Unless `all_traces` is true, the traces that are reserved for testing are left out. The
        iterations begin at `start`, if there is one. The change that the prior penalises is always
        measured from the problem's starting model.
        """
        problem = self.problem
        free_columns = self.free_columns
        v_unchanged = problem.start.v_interval[free_columns]
        first_model = start or problem.start
        first_log_change = np.log(first_model.v_interval[free_columns] / v_unchanged)
        lower, upper = (np.log(bound[free_columns] / v_unchanged) for bound in problem.bounds)

        # The data term's curvature is a sum over the survey, which all the columns share equally.
        survey_hessian = mean_column_hessian(
            problem.start, self.data_term.output_axis.values, self.data_term.rms_curvature
        )
        column_count = free_columns.size
        preconditioner = _ColumnPreconditioner(survey_hessian / column_count, self.prior_std)
        descend = partial(
            minimise,
            partial(self.objective, all_traces=all_traces),
            bounds=(lower, upper),
            preconditioner=preconditioner,
            tolerance=tuning.REFINEMENT_TOLERANCE * float(self.freedom.sum()),
            max_iterations=max_iterations,
            on_iteration=progress.advance,
            clip_tolerance=np.inf,
            newton_first_step=True,
        )
        result = descend(first_log_change)
        if self._limit_term:
            result = self._limit_term.enforce(result, descend, self.apply_change)
        return self.apply_change(result.variables)

    def held_out_gain(self, fitted_model: NodeModel) -> tuple[float, float]:
        """Test a `fitted_model` on the traces that were left out when it was fitted.

        Returns the fraction by which it lowers their misfit, compared with the starting model, and
        the standard deviation of that fraction, from the scatter between gathers. The misfit of the
        left-out traces is the misfit of all the traces minus the misfit of the fitted traces.
        """

        def measure_misfits(*, all_traces: bool) -> list[FloatArray]:
            """Return the misfit of each gather, for the starting model and for the fitted model."""
            # Each collected row holds a gather's inline, its crossline and its misfit.
            chunks = self._prepare_gathers(all_traces=all_traces)
            return [
                chunks.collect_rows(differential.misfit_by_gather, model)[:, 2]
                for model in (self.problem.start, fitted_model)
            ]

        # Each of these holds two arrays: the misfits before the fit, and after it.
        of_fitted_traces = measure_misfits(all_traces=False)
        of_all_traces = measure_misfits(all_traces=True)
        misfit_before, misfit_after = np.subtract(of_all_traces, of_fitted_traces)
        gain_by_gather = (misfit_before - misfit_after) / misfit_before.sum()
        # The standard deviation of a sum of n independent values is √n times that of one value.
        gain_std = gain_by_gather.std() * np.sqrt(len(gain_by_gather))
        return float(gain_by_gather.sum()), float(gain_std)

    @cached_property
    def _guide_term(self) -> GuideTerm | None:
        """The penalty for leaving the velocity of the primaries, or None if there is no guide."""
        return GuideTerm.for_problem(self.problem, self.problem.start.grid, self.data_term)

    @cached_property
    def _limit_term(self) -> LimitTerm | None:
        """The penalty for passing the user's limit on the change, or None if there is no limit."""
        return LimitTerm.for_problem(self.problem, self.problem.start, self.data_term)

    def _prepare_gathers(self, *, all_traces: bool) -> Chunks:
        """Return the gathers that the free nodes affect, filtered and muted for the misfit.

        The mute comes from the starting model. Unless `all_traces` is true, the traces that are
        reserved for testing are left out.
        """
        problem = self.problem
        return problem.chunks.map(
            prepare_zones,
            _FreeZones(problem.start, self.free_columns),
            problem.conditioning,
            self.data_term.stage,
            self.data_term.output_axis,
            problem.has_sparse_events,
            all_traces,
        )


class _ColumnPreconditioner:
    """A `Preconditioner` that inverts the Hessian of each column of the model separately.

    A column is the set of time nodes at one lateral node. Coupling between columns is ignored.
    """

    def __init__(self, data_hessian: FloatArray, prior_std: FloatArray) -> None:
        """Factorise the inverse of each column's Hessian, which is the data's plus the prior's.

        `data_hessian` is on (time node, time node), and is the same for all columns. `prior_std` is
        the prior standard deviation of the variables, on (column, time node).
        """
        hessians = data_hessian + np.eye(len(data_hessian)) / prior_std[:, None] ** 2
        self.factors = np.linalg.inv(np.linalg.cholesky(hessians)).swapaxes(1, 2)
        """One matrix for each column, on (column, time node, time node). Each matrix times its
        transpose is the inverse of the column's Hessian."""

    def forward(self, variables: FloatArray) -> FloatArray:
        """Convert preconditioned `variables` to a change of the model, on (column, time node)."""
        return np.einsum("cij,cj->ci", self.factors, variables)

    def adjoint(self, gradient: FloatArray) -> FloatArray:
        """Convert a `gradient` by the model to the gradient by the preconditioned variables."""
        return np.einsum("cij,ci->cj", self.factors, gradient)

    def diagonal(self) -> FloatArray:
        """Return the diagonal of each column's Hessian, on (column, time node)."""
        # With F Fᵀ = H⁻¹, the diagonal of the Hessian H is the column sums of squares of F⁻¹.
        return (np.linalg.inv(self.factors) ** 2).sum(axis=1)


@dataclass(frozen=True)
class _FreeZones:
    """A model, and the lateral nodes at which it may change, in a form that workers can be sent."""

    model: NodeModel
    free_columns: BoolArray
    """Whether the model may change at each lateral node, on (inline, crossline)."""

    @property
    def grid(self) -> NodeGrid:
        """The nodes of the model."""
        return self.model.grid

    def part(self, box: Box) -> Self:
        """Return the model and its mask of free nodes, cropped to a `box` of lateral nodes."""
        return type(self)(self.model.part(box), self.free_columns[box])


@takes_packed_traces
def prepare_zones(
    gathers: Gathers,
    zones: _FreeZones,
    conditioning: Conditioning,
    stage: Stage,
    output_axis: TimeAxis,
    stretch_free: bool,
    all_traces: bool,
) -> differential.StageChunk:
    """Select the `gathers` that the free nodes of `zones` affect, and prepare them for a `stage`.

    They are filtered and muted for comparison at the zero-offset times of `output_axis`, with NMO
    that has no stretch if `stretch_free` is true. Unless `all_traces` is true, every fourth trace
    is left out, to test the fit later. The first trace of a gather always stays.

    `zones` holds the model, and a mask of the lateral nodes that are free to change.
    """
    free_node_weight = zones.grid.lateral_weights(gathers.location) @ zones.free_columns.ravel()
    gathers = gathers.select_gathers(free_node_weight > 0)
    if not all_traces and len(gathers):
        index_in_gather = gathers.index_in_gather
        # Shift the pattern by inline plus crossline, so that neighbours lose different offsets.
        shift = np.repeat(gathers.location.sum(axis=1).astype(int), gathers.fold)
        is_fitted = (index_in_gather + shift) % tuning.HOLD_OUT_EVERY > 0
        gathers = gathers.select_traces(is_fitted | (index_in_gather == 0))
    return differential.prepare_stage(
        gathers, zones.model, conditioning, stage, output_axis, stretch_free=stretch_free
    )
