"""Reflection tomography: finds the depth model that explains the picks of a scan along their rays.

Neighbouring picks are averaged into equations. For each equation,

    ln(picked scale) = Σ over nodes of G · ln(v_new / v_scanned) + errors

where G is the sensitivity along the reflected rays, from `rays.py`. The unknown is the model's
departure from the starting model, ln(v_new / v_start). It is a sum of B-splines at several scales,
layers parallel to the beds, and a velocity gradient that follows the beds. The picks themselves
decide how large each of these may be, so noisy picks give a smooth model.

The picks on one reflector share an error, because they share its thin beds and its wavelet. If
their errors were taken as independent, tomography would fit them with false layers. So the shared
errors are solved for as extra unknowns.
"""

from dataclasses import dataclass, replace
from functools import reduce
from math import ceil

import numpy as np
from scipy import sparse

from dsva.array_types import FloatArray, IndexArray
from dsva.inversion import bed_structure
from dsva.inversion.depth_problem import DepthProblem
from dsva.methods.crp import tuning
from dsva.methods.crp.layout import ScanLayout
from dsva.methods.crp.picker import PickTable
from dsva.methods.crp.posterior import LinearTerm, Posterior
from dsva.methods.crp.rays import RaySensitivities, spread_onto_nodes, trace_reflection_rays
from dsva.methods.crp.scan import build_slowness_grid
from dsva.velocity.nodes import interpolation_matrix, nearest_index, spline_matrix
from dsva.velocity.volume import BinGrid, DepthVolume, VolumeAxes, fraction_below


@dataclass(frozen=True)
class PickEquations:
    """The data of tomography. Each equation is the mean of neighbouring picks on one reflector."""

    reflectors: FloatArray
    """On (equation, 5): y, x and depth in m, and then the dips dz/dy and dz/dx. y runs across the
    inlines, and x runs along them."""
    residual_moveout: FloatArray
    """On (equation, 3, offset range): the weight of each range of offsets, its mean offset in m,
    and the reflection's residual delay there in s."""
    log_scale: FloatArray
    """The natural log of the factor on velocity that the picks ask for."""
    time: FloatArray
    """The two-way vertical time below any water, in s."""
    track: FloatArray
    """The number of the track, which is the chain of picks that follows the reflector."""
    nearest_node: IndexArray
    """The flat index of the nearest node of the tomography's grid."""
    weight: FloatArray
    """The sum of the picks' signal-to-noise power ratios."""
    pick_count: IndexArray
    """The number of picks that were averaged."""

    @property
    def x(self) -> FloatArray:
        """The distance of each equation along its line, in m."""
        return self.reflectors[:, 1]


@dataclass(frozen=True)
class Tomography:
    """The tomographic solution for the picks of one migration scan, on a regular grid of nodes."""

    nodes: VolumeAxes
    """The positions of the nodes in m: across the inlines, along them, and in depth."""
    log_model_over_start: DepthVolume
    """The natural log of the scanned model divided by the starting model, at the nodes."""
    basis_matrices: list[sparse.csr_array]
    """For each term of the velocity model, the (node, unknown) matrix that turns its unknowns into
    log velocity. These terms come first in the `posterior`, before the terms for shared errors."""
    posterior: Posterior
    """The solved unknowns and their uncertainty."""
    ray_time_at_nodes: FloatArray
    """The time in s that the picks' rays spend near each node."""
    equations: PickEquations
    """The averaged picks that were inverted, refined by their residual delays."""

    @classmethod
    def solve(
        cls, depth_problem: DepthProblem, layout: ScanLayout, model: DepthVolume, picks: PickTable
    ) -> "Tomography":
        """Invert the `picks` of a migration scan about `model` for a smooth change of velocity.

        Neighbouring picks are averaged into equations, their rays are traced in `model`, and one
        linear problem is solved. The solution is the result's `log_new_over_start`.
        """
        bin_grid = depth_problem.bin_grid
        max_offset = layout.max_live_offset
        nodes = _place_nodes(bin_grid, model.axes[2][-1], max_offset)
        y, x, z = nodes
        node_axes = (bin_grid.to_line_numbers(0, y), bin_grid.to_line_numbers(1, x), z)

        def sample_at_nodes(values: FloatArray) -> DepthVolume:
            """Interpolate values from the grid of the model to the nodes."""
            return model.with_values(values).on_axes(node_axes)

        equations = _average_neighbouring_picks(picks, bin_grid, max_offset, nodes)
        sensitivity, moveout_std, log_slowness_change, distance_outside, time_at_nodes = (
            _trace_rays_on_workers(depth_problem, layout, model, nodes, equations)
        )

        log_scale = equations.log_scale
        if depth_problem.update_top is not None:
            # The scan scaled only the deeper part of the model. Convert each pick to the scaling
            # of the whole model that has the same effect.
            scaled_fraction = fraction_below(model.axes[2], depth_problem.update_top)
            log_scale = log_scale * (sensitivity @ sample_at_nodes(scaled_fraction).values.ravel())
        # Refine each pick by the moveout that remained in its nearest migration.
        max_refinement = tuning.MAX_PICK_REFINEMENT
        log_scale = log_scale - log_slowness_change.clip(-max_refinement, max_refinement)
        equations = replace(equations, log_scale=log_scale)

        # The unknowns describe the departure from the starting model, so the departure that the
        # scanned model already has is added to the data. Nodes that may not change are masked out.
        sensitivity = sensitivity * sample_at_nodes(depth_problem.update_mask).values.ravel()
        log_model_over_start = sample_at_nodes(np.log(model.values / depth_problem.start.values))
        data = log_scale + sensitivity @ log_model_over_start.values.ravel()

        basis_matrices = _build_basis_matrices(depth_problem, model, nodes, equations, max_offset)
        if depth_problem.start_std:
            start_std = depth_problem.start_std.on_axes(node_axes).values.ravel()
            freedom = sparse.diags_array(start_std / tuning.UPDATE_DEVIATION)
            basis_matrices = [freedom @ basis for basis in basis_matrices]
        moveout_in_periods = moveout_std * layout.dominant_frequency
        terms = _build_velocity_terms(
            sensitivity, basis_matrices, is_prior_known=bool(depth_problem.start_std)
        )
        terms += _build_shared_error_terms(equations, moveout_in_periods, layout)
        coverage_at_nodes = depth_problem.offset_coverage.on_axes(node_axes).values.ravel()
        error_floor = _estimate_error_floor(
            offset_coverage=coverage_at_nodes[equations.nearest_node],
            moveout_in_periods=moveout_in_periods,
            distance_outside=distance_outside,
            max_offset=max_offset,
        )
        posterior = Posterior.solve(
            terms,
            data,
            relative_error=1 / (moveout_in_periods * np.sqrt(equations.weight)),
            error_floor=error_floor,
            variance_rows=_sample_equations_for_variances(equations, max_offset),
        )
        ray_time_at_nodes = time_at_nodes.sum(axis=0).reshape(log_model_over_start.values.shape)
        return cls(
            nodes, log_model_over_start, basis_matrices, posterior, ray_time_at_nodes, equations
        )

    @property
    def log_new_over_start(self) -> DepthVolume:
        """The natural log of the model that explains the picks divided by the starting model.

        It is smooth across the sea floor, so it must not be applied to the water.
        """
        return self.log_model_over_start.with_values(
            self.log_velocity_from(self.posterior.mean_by_term)
        )

    def log_velocity_from(self, unknowns_by_term: list[FloatArray]) -> FloatArray:
        """Turn the unknowns of the tomography into log interval velocity at its nodes.

        `unknowns_by_term` has one array for each term of the posterior. The last terms describe
        errors of the picks, and are ignored. The result is relative to the starting model, and is
        on (inline, crossline, depth).
        """
        log_velocity = sum(
            basis @ unknowns
            for basis, unknowns in zip(self.basis_matrices, unknowns_by_term, strict=False)
        )
        return np.reshape(log_velocity, self.log_model_over_start.values.shape)


def _place_nodes(bin_grid: BinGrid, max_depth: float, max_offset: float) -> VolumeAxes:
    """Return the positions in m of the tomography's nodes: across inlines, along them, and down.

    The nodes cover the survey evenly, down to `max_depth`. Their spacing is a fixed fraction of
    `max_offset`, the largest live offset in m.
    """
    lengths = bin_grid.length(0), bin_grid.length(1), max_depth
    y, x, z = (
        np.linspace(0, length, ceil(length / max_offset * nodes_per_spread) + 1)
        for length, nodes_per_spread in zip(lengths, tuning.NODES_PER_SPREAD, strict=True)
    )
    return y, x, z


def _average_neighbouring_picks(
    picks: PickTable, bin_grid: BinGrid, max_offset: float, nodes: VolumeAxes
) -> PickEquations:
    """Average the picks along short pieces of each reflector, to give the equations of tomography.

    The length of a piece is a fixed fraction of `max_offset`, the largest live offset in m. Each
    pick is weighted by its signal-to-noise ratio. `nodes` holds the positions of the grid in m.
    """
    y = bin_grid.bin_positions(0)[picks["line"]]
    x = bin_grid.bin_positions(1)[picks["column"]]
    # A track is the chain of picks that follows one reflector.
    track_and_piece = np.c_[picks["track"], x // (tuning.GROUP_LENGTH * max_offset)]
    group_keys, group_of_pick = np.unique(track_and_piece, axis=0, return_inverse=True)

    # Semblance is the fraction of the power that is signal, so this is signal over noise.
    pick_weight = picks["coherence"] / np.maximum(1 - picks["coherence"], tuning.MIN_NOISE_FRACTION)
    # Both matrices are on (group, pick). One forms weighted sums, and the other weighted means.
    summing = sparse.csr_array(
        (pick_weight.astype(float), (group_of_pick.ravel(), np.arange(len(pick_weight))))
    )
    group_weight = summing.sum(axis=1)
    averaging = sparse.diags_array(1 / group_weight) @ summing

    reflectors = averaging @ np.c_[y, x, picks["depth"], picks["cross_dip"], picks["dip"]]
    # Each range of offsets is also weighted by how strongly it shows the reflection.
    # The `seen_` arrays hold each pick's weight, offset and residual delay in each range.
    range_weight = averaging @ picks["seen_weight"]
    range_offset = (
        averaging @ (picks["seen_weight"] * picks["seen_offset"]) / (range_weight + 1e-30)
    )
    range_delay = averaging @ (picks["seen_weight"] * picks["seen_delay"]) / (range_weight + 1e-30)
    node_indices = [nearest_index(nodes[axis], reflectors[:, axis]) for axis in range(3)]
    return PickEquations(
        reflectors=reflectors,
        residual_moveout=np.stack([range_weight, range_offset, range_delay], axis=1),
        log_scale=averaging @ np.log(picks["member_scale"]),
        time=averaging @ picks["time_in_rock"],
        track=group_keys[:, 0],
        nearest_node=np.ravel_multi_index(node_indices, [len(positions) for positions in nodes]),
        weight=group_weight,
        pick_count=np.diff(summing.indptr),
    )


def _trace_rays_on_workers(
    depth_problem: DepthProblem,
    layout: ScanLayout,
    model: DepthVolume,
    nodes: VolumeAxes,
    equations: PickEquations,
) -> RaySensitivities:
    """Trace the reflected rays of all the equations through `model`, in batches on the workers.

    The results of the batches are joined in the order of the equations. `time_at_nodes` has one
    row for each batch, and the caller must add those rows up.
    """
    executor = depth_problem.executor
    slowness = executor.submit(build_slowness_grid, model, layout, depth_problem.anisotropy)
    batch_count = ceil(len(equations.time) / tuning.EQUATIONS_PER_TASK)
    batches = zip(
        np.array_split(equations.reflectors, batch_count),
        np.array_split(equations.residual_moveout, batch_count),
        strict=True,
    )
    task_arguments = (
        (slowness, nodes, layout.azimuth_sectors, reflectors, residual_moveout)
        for reflectors, residual_moveout in batches
    )
    results = list(executor.stream(trace_reflection_rays, task_arguments))
    return RaySensitivities(
        matrix=sparse.vstack([result.matrix for result in results], "csr"),
        moveout_std=np.hstack([result.moveout_std for result in results]),
        log_slowness_change=np.hstack([result.log_slowness_change for result in results]),
        distance_outside=np.hstack([result.distance_outside for result in results]),
        time_at_nodes=sparse.vstack([result.time_at_nodes for result in results]),
    )


def _build_basis_matrices(
    depth_problem: DepthProblem,
    model: DepthVolume,
    nodes: VolumeAxes,
    equations: PickEquations,
    max_offset: float,
) -> list[sparse.csr_array]:
    """Build the shapes from which tomography composes a change of log velocity.

    Each matrix is on (node, unknown). The list holds B-splines at each scale from coarse to fine,
    then layers parallel to the beds, a term that makes the model's vertical gradient follow the
    beds, and last a change of this gradient. The shape of the beds comes from the dips of the
    `equations`. All spacings are multiples of `max_offset`, the largest live offset in m.
    """

    def build_splines(lateral_spacing: float, vertical_spacing: float) -> sparse.csr_array:
        """Build the (node, unknown) matrix of 3-D B-splines. Spacings are in `max_offset`."""
        spacings = max_offset * np.array([lateral_spacing, lateral_spacing, vertical_spacing])
        splines_by_axis = [
            spline_matrix(positions, positions[-1], spacing)
            for positions, spacing in zip(nodes, spacings, strict=True)
        ]
        return reduce(sparse.kron, splines_by_axis).tocsr()

    pick_count, mean_dips = _average_dips_at_nodes(equations, nodes)
    beds = bed_structure.BedStructure.from_dips(
        depth_problem, nodes, pick_count, mean_dips, max_offset
    )
    spline_bases = [build_splines(*spacings) for spacings in tuning.SPLINE_SPACINGS]
    # An infinite vertical spacing gives splines that vary only laterally.
    lateral_splines = build_splines(tuning.LAYER_SPACING[0], np.inf)
    layer_basis = _build_layer_basis(beds, lateral_splines, max_offset)
    bed_following_change = beds.bed_following_change(model).values.reshape(-1, 1)
    spacing = bed_structure.BED_FOLLOWING_SPACING
    bed_following_basis = (build_splines(spacing, spacing) * bed_following_change).tocsr()
    gradient_basis = _build_gradient_basis(depth_problem, nodes)
    return [*spline_bases, layer_basis, bed_following_basis, gradient_basis]


def _build_gradient_basis(depth_problem: DepthProblem, nodes: VolumeAxes) -> sparse.csr_array:
    """Build the (node, 1) matrix of a change of the vertical gradient by one standard deviation.

    The change is zero halfway between the mean sea floor and the bottom of the model.
    """
    y, x, z = nodes
    top = depth_problem.water_depth.mean()
    log_change = depth_problem.gradient_std * np.interp(z, [top, z[-1]], [-0.5, 0.5])
    return sparse.csr_array(np.tile(log_change, len(y) * len(x))[:, None])


def _average_dips_at_nodes(
    equations: PickEquations, nodes: VolumeAxes
) -> tuple[FloatArray, FloatArray]:
    """Count the picks that are nearest to each node of a grid, and average their dips.

    Returns the count on (y, x, z), and the mean dips dz/dy and dz/dx on (2, y, x, z). A node
    without picks gets zero dip.
    """
    grid_shape = [len(positions) for positions in nodes]
    # Columns 3 and 4 of `reflectors` are the two dips. The column of ones counts the picks.
    one_and_dips = np.c_[np.ones(len(equations.time)), equations.reflectors[:, 3:]]
    sums: FloatArray = np.zeros((3, np.prod(grid_shape)))
    np.add.at(sums.T, equations.nearest_node, equations.pick_count[:, None] * one_and_dips)
    pick_count = sums[0].reshape(grid_shape)
    dip_sums = sums[1:].reshape(2, *grid_shape)
    return pick_count, dip_sums / (pick_count + 1e-9)


def _build_layer_basis(
    beds: bed_structure.BedStructure, lateral_splines: sparse.csr_array, max_offset: float
) -> sparse.csr_array:
    """Build the (node, unknown) matrix of velocity layers that are parallel to the beds.

    Each unknown is the product of one of the `lateral_splines`, on (node, spline), and one B-spline
    across the beds. The layers' spacing is a fraction of `max_offset`, the largest offset in m.
    """
    # Adding the uplift to a node's depth gives its bed's mean depth, which is constant on a bed.
    bed_depth = (beds.uplift.axes[2] + beds.uplift.values).ravel()
    layer_splines = spline_matrix(
        bed_depth - bed_depth.min(), np.ptp(bed_depth), max_offset * tuning.LAYER_SPACING[1]
    )
    # Repeat the columns of both matrices, so that every pair of splines is multiplied.
    repeated_lateral = sparse.kron(lateral_splines, np.ones((1, layer_splines.shape[1])), "csr")
    repeated_layers = sparse.kron(np.ones((1, lateral_splines.shape[1])), layer_splines, "csr")
    return repeated_lateral * repeated_layers


def _build_velocity_terms(
    sensitivity: sparse.csr_array, basis_matrices: list[sparse.csr_array], *, is_prior_known: bool
) -> list[LinearTerm]:
    """Return the terms of the tomography's linear problem that describe velocity, with priors.

    `sensitivity` is on (equation, node), and each basis matrix is on (node, unknown). The first
    basis is the coarsest, and its variance may grow freely. The last two change the vertical
    gradient, and their variances are fixed. The variances of the others have an upper limit. The
    finer splines may hold local anomalies, but the layers may not, as false layers fit too easily.

    If `is_prior_known`, the bases are scaled to the deviation of an earlier method's result, and no
    variance may grow beyond its typical value.
    """
    coarsest_basis, *detail_bases, layer_basis, bed_following_basis, gradient_basis = basis_matrices
    typical_std = tuning.PRIOR_DEVIATION
    detail_range = (0, tuning.MAX_PRIOR_DEVIATION / typical_std)
    coarsest_range = (0, np.inf)
    if is_prior_known:
        coarsest_range = detail_range = (0, 1)
    return [
        LinearTerm(
            sensitivity @ coarsest_basis, typical_std, deviation_factor_range=coarsest_range
        ),
        *(
            LinearTerm(
                sensitivity @ basis,
                typical_std,
                deviation_factor_range=detail_range,
                has_anomalies=True,
            )
            for basis in detail_bases
        ),
        LinearTerm(sensitivity @ layer_basis, typical_std, deviation_factor_range=detail_range),
        LinearTerm(
            sensitivity @ bed_following_basis,
            bed_structure.BED_FOLLOWING_STD,
            deviation_factor_range=(1, 1),
        ),
        LinearTerm(sensitivity @ gradient_basis, typical_std=1, deviation_factor_range=(1, 1)),
    ]


def _build_shared_error_terms(
    equations: PickEquations, moveout_in_periods: FloatArray, layout: ScanLayout
) -> list[LinearTerm]:
    """Return the terms of the tomography's linear problem for errors that many picks share.

    The first error varies slowly along each reflector, and comes from thin beds and stretch. The
    second is common to all picks at about the same time, and comes from the shape of the wavelet.
    In 3-D, a third error is shared by neighbouring lines at about the same time.

    All these errors are false moveouts, measured in dominant periods. `moveout_in_periods` is the
    moveout that a unit change of log velocity causes in each equation. Where it is small, a false
    moveout means a large error of velocity.
    """
    time_in_periods = np.maximum(equations.time * layout.dominant_frequency, 1)
    # Picks in the first few periods are allowed much larger errors.
    shallow_factor = 1 + (tuning.SHALLOW_PERIODS / time_in_periods) ** 4
    velocity_error_per_period = shallow_factor / moveout_in_periods

    # Along each track, the error is linear between evenly spaced knots. So each equation depends on
    # two unknowns: the values at the knots before it and after it.
    knot_spacing = tuning.TRACK_LENGTH * layout.max_live_offset
    knot_before, fraction = np.divmod(equations.x / knot_spacing, 1)
    # A track is the chain of picks on one reflector. The 2 counts knot 0 and the last knot after.
    knots_per_track = knot_before.max() + 2
    knot_keys = equations.track[:, None] * knots_per_track + np.c_[knot_before, knot_before + 1]
    unknown_indices = np.unique(knot_keys, return_inverse=True)[1].ravel()
    # Migration smears noise along a reflector, so a noisy reflector has a larger shared error.
    noise_to_signal = equations.pick_count / equations.weight
    noise_factor = np.maximum(noise_to_signal / tuning.CLEAN_NOISE_RATIO, 1)
    track_error = velocity_error_per_period * noise_factor
    knot_weights = (track_error * [1 - fraction, fraction]).T.ravel()
    row_starts = 2 * np.arange(len(knot_before) + 1)
    track_matrix = sparse.csr_array((knot_weights, unknown_indices, row_starts))

    # The wavelet's error is linear between knots in time, which serve the whole survey.
    time_knots = np.arange(0, time_in_periods.max() + 2 * tuning.BIAS_PERIODS, tuning.BIAS_PERIODS)
    time_interpolation = interpolation_matrix(time_knots, time_in_periods)
    wavelet_matrix = sparse.diags_array(velocity_error_per_period) @ time_interpolation
    terms = [
        LinearTerm(track_matrix, tuning.TRACK_BIAS, deviation_factor_range=(0, 1)),
        LinearTerm(wavelet_matrix, tuning.WAVELET_BIAS, deviation_factor_range=(1, 1)),
    ]
    if len(layout.scanned_lines) > 1:
        # A track ends with its line, but the reflector and its error continue to the next lines.
        y, x = equations.reflectors[:, :2].T / knot_spacing
        time = time_in_periods / tuning.CROSS_LINE_PERIODS
        shared_matrix = _interpolate_between_knots([y, x, time])
        shared_matrix = sparse.diags_array(track_error) @ shared_matrix
        terms.append(
            LinearTerm(shared_matrix, tuning.CROSS_LINE_BIAS, deviation_factor_range=(1, 1))
        )
    return terms


def _interpolate_between_knots(coordinates: list[FloatArray]) -> sparse.csr_array:
    """Build the (point, knot) matrix of linear interpolation on a grid with knots at whole numbers.

    `coordinates` holds the positions of the points along y, x and time. None may be negative.
    """
    y, x, time = (np.arange(values.max() + 2, dtype=float) for values in coordinates)
    points = np.stack(coordinates, axis=1)[:, None]
    return spread_onto_nodes((y, x, time), points, np.ones((len(points), 1)))


def _estimate_error_floor(
    *,
    offset_coverage: FloatArray,
    moveout_in_periods: FloatArray,
    distance_outside: FloatArray,
    max_offset: float,
) -> FloatArray:
    """Return the error, in log velocity, that each equation has even if its picks have no noise.

    Three independent errors are combined: a constant, an error where offsets are missing, and an
    error where the rays leave the survey.

    Parameters
    ----------
    offset_coverage
        How complete the offsets are at each equation, from 0 at the end of a line to 1.
    moveout_in_periods
        The moveout, in dominant periods, that a unit change of log velocity causes.
    distance_outside
        The distance in m by which the rays leave the survey, weighted by their sensitivity.
    max_offset
        The largest live offset, in m.
    """
    low_fold_error = tuning.LOW_FOLD_ERROR * (1 - offset_coverage) / moveout_in_periods
    outside_error = tuning.OUTSIDE_SURVEY_ERROR * distance_outside / max_offset
    return np.hypot(np.hypot(tuning.MIN_EQUATION_ERROR, low_fold_error), outside_error)


def _sample_equations_for_variances(equations: PickEquations, max_offset: float) -> IndexArray:
    """Return the indices of a limited number of equations, from which variances are estimated.

    Whole pieces of reflector, each `max_offset` m long, are drawn at random. Neighbouring equations
    must stay together, because their differences show how much fine detail and noise there is. The
    seed is fixed, so that a run can be repeated exactly.
    """
    # A track is the chain of picks that follows one reflector.
    track_and_piece = np.c_[equations.track, equations.x // max_offset]
    piece_of_equation = np.unique(track_and_piece, axis=0, return_inverse=True)[1].ravel()
    rank_of_piece = np.random.default_rng(0).permutation(piece_of_equation.max() + 1)
    order = np.argsort(rank_of_piece[piece_of_equation], kind="stable")
    return order[: tuning.VARIANCE_EQUATIONS]
