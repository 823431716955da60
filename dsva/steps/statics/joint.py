"""Solve for residual statics and velocity together, by least squares on the traces' lags.

A lag is measured for each NMO-corrected trace in each gate (a time window of several periods). In
gate g, the trace from source i to receiver j is early, compared with the rest of its gather, by

    a (s_i + r_j) + c δ(g) - (the mean of this expression over the gather)

Here s_i and r_j are the statics that are still needed, a is the NMO stretch, δ is the change of log
RMS velocity that is still needed, and c is the moveout that a unit δ causes. The mean is subtracted
because a shift of a whole gather cannot be told apart from structure.

Statics that are smooth over a spread look much like a change of velocity, so each has a prior:
statics are independent from station to station, and velocity changes slowly along the surface.

The vector of unknowns holds the static of each station in s, followed by δ at the nodes of a grid,
flattened from (inline, crossline, gate).
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator, cg

from dsva.array_types import Float32Array, FloatArray, IndexArray, IntArray
from dsva.cluster.chunks import Chunks
from dsva.processing.conditioning import Conditioning
from dsva.processing.moveout import NmoOperator, analysis_time_axis
from dsva.processing.statics import delay_gathers, delay_live_times
from dsva.progress import Progress
from dsva.steps.statics import gates, tuning
from dsva.steps.statics.joint_kernel import apply_hessian, compare
from dsva.survey.axes import Survey
from dsva.survey.gathers import Gathers
from dsva.survey.stations import Stations, values_at_stations
from dsva.velocity.nodes import MoveoutOnNodes, NodeGrid, even_nodes
from dsva.velocity.stacking import StackingVelocity

IndexedRows = tuple[IndexArray, FloatArray]
"""What one chunk adds to a table in `Chunks.sum_by_row`: the row indices, and the rows to add."""

_VELOCITY_NODES_PER_GATE = 4
"""Number of time nodes for each gate in the RMS velocity that corrects the traces. Its change needs
only one node for each gate, but the velocity itself must keep the detail of the starting model."""
_BAND_MARGIN = 1.3
"""The corrected traces are sampled for this multiple of the top of the frequency band. The margin
makes the time derivatives, which are differences of samples, more accurate."""
_MIN_NOISE_TO_SIGNAL = 0.1
"""Least noise power that is assumed in a gate, as a fraction of the signal power. Without a limit,
a few very clean gates would dominate the fit."""
_MIN_NOISE_POWER = 1e-3
"""Noise power that is added to that lower limit, so that an empty gate causes no division by zero.
It is small beside the power of gained traces, which is about 1."""


@dataclass(frozen=True)
class TraceLags:
    """The measured lags of a chunk of NMO-corrected traces, and how they depend on the unknowns.

    The unknowns are the stations' statics in s, followed by the changes of log RMS velocity at the
    nodes. The first four arrays are on (trace, gate), where a gate is a time window.
    """

    lag_gradient: Float32Array
    """The derivative of the log likelihood with respect to a delay of the corrected trace."""
    weight: Float32Array
    """Minus the second derivative of the log likelihood: the inverse variance of the lag."""
    by_static: Float32Array
    """The delay of the corrected trace for a unit static. It equals the NMO stretch."""
    by_velocity: Float32Array
    """The delay in s of the corrected trace for a unit increase of log RMS velocity."""
    unknown_indices: IndexArray
    """The indices of the unknowns that affect this chunk: first stations, and then nodes."""
    station_matrix: sparse.csr_array
    """The matrix on (trace, station of this chunk), with 1 at each trace's source and receiver."""
    node_matrix: sparse.csr_array
    """The weights that interpolate a change of velocity from the lateral nodes of the model to the
    position of each gather, on (gather, node). Only the nodes near these gathers are included."""
    starts: IntArray
    """The index of the first trace of each gather, followed by the number of traces."""
    held_out_power: FloatArray
    """The coherent power in the gates that are left out of the fit, for each group of gathers."""

    def adjoint(self, delays: FloatArray | Float32Array) -> FloatArray:
        """Project `delays` on (trace, gate) back onto the stations and the velocity nodes.

        The result has one value for each of `unknown_indices`, and not for the whole survey.
        """
        at_stations = self.station_matrix.T @ (self.by_static * delays).sum(axis=1)
        at_nodes = self.node_matrix.T @ np.add.reduceat(self.by_velocity * delays, self.starts[:-1])
        return np.concatenate([at_stations, at_nodes.ravel()])

    def remove_gather_means(self, weighted_delays: NDArray) -> NDArray:
        """Subtract from each delay the weighted mean delay of its gather in the same gate.

        The input and the result are delays multiplied by `weight`, on (trace, gate). A delay that a
        whole gather shares may be structure, so it must not affect the statics or the velocity.
        """
        delay_sums = np.add.reduceat(weighted_delays, self.starts[:-1])
        weight_sums = np.add.reduceat(self.weight, self.starts[:-1])
        mean_delay = delay_sums / (weight_sums + 1e-30)
        fold = np.diff(self.starts)
        return weighted_delays - self.weight * np.repeat(mean_delay, fold, axis=0)


def apply_station_statics(
    gathers: Gathers, _model: MoveoutOnNodes, stations: Stations, statics: FloatArray
) -> Gathers:
    """Return the gathers with each trace delayed by its source static plus its receiver static.

    `statics` has one value in s for each station. `_model` is not used, but `Chunks.map` passes a
    velocity model to every function.
    """
    station_indices = stations.trace_indices(gathers.headers)
    trace_statics = values_at_stations(statics, station_indices).sum(axis=0)
    return delay_gathers(gathers, trace_statics)


def measure_lags(
    gathers: Gathers,
    model: StackingVelocity,
    conditioning: Conditioning,
    stations: Stations,
    statics: FloatArray,
    grid: NodeGrid,
) -> TraceLags:
    """Apply statics and NMO, and measure each trace's lag from its gather in each time gate.

    Parameters
    ----------
    gathers
        A chunk of filtered and gained CMP gathers, before NMO.
    model
        The current RMS velocity.
    conditioning
        Gives the frequency band, the dominant frequency and the mute.
    stations, statics
        The stations, and the current residual static of each in s.
    grid
        The nodes at which the change of velocity is solved. Its times are the gates' centres.
    """
    station_indices = stations.trace_indices(gathers.headers)
    trace_statics = values_at_stations(statics, station_indices).sum(axis=0)
    lag_gradient, weight, power_by_group = _compare_with_gathers(
        gathers, trace_statics, model, conditioning, grid
    )

    # NMO stretches a static by t / t0. A unit increase of log velocity delays the corrected trace
    # by x² / (v² t0), which is t0 (stretch² - 1). Sloth is 1 / v².
    gate_times = np.maximum(grid.time.values, grid.time.spacing / 2)
    gate_sloth = model.sloth(gathers.location, gate_times)
    offset_term = gathers.offset[:, None] ** 2 * np.repeat(gate_sloth, gathers.fold, axis=0)
    stretch = np.minimum(np.sqrt(1 + offset_term / gate_times**2), conditioning.settings.stretch)
    delay_by_velocity = gate_times * (stretch**2 - 1)

    # The matrices have columns only for the stations and the nodes that this chunk uses.
    is_at_station = station_indices >= 0
    used_stations, station_column = np.unique(station_indices[is_at_station], return_inverse=True)
    trace_row = np.nonzero(is_at_station)[1]
    station_matrix = sparse.csr_array(
        (np.ones(len(station_column)), (trace_row, station_column)),
        shape=(len(weight), len(used_stations)),
    )
    node_weights = grid.lateral_weights(gathers.location)
    used_nodes = np.unique(node_weights.indices)
    node_unknowns = (used_nodes[:, None] * grid.time.size + np.arange(grid.time.size)).ravel()
    return TraceLags(
        lag_gradient=lag_gradient,
        weight=weight,
        by_static=stretch.astype("f4"),
        by_velocity=delay_by_velocity.astype("f4"),
        unknown_indices=np.r_[used_stations, len(stations) + node_unknowns],
        station_matrix=station_matrix,
        node_matrix=node_weights[:, used_nodes],
        starts=gathers.starts,
        held_out_power=power_by_group,
    )


def _compare_with_gathers(
    gathers: Gathers,
    trace_statics: FloatArray,
    model: StackingVelocity,
    conditioning: Conditioning,
    grid: NodeGrid,
) -> tuple[Float32Array, Float32Array, FloatArray]:
    """Apply statics and NMO, and compare each trace with the stack of its gather in each gate.

    `trace_statics` are delays in s, and `model` is the velocity for the NMO.
    The gates are time windows that are centred on the times of `grid`.

    Returns
    -------
    lag_gradient
        On (trace, gate): `weight` times the delay in s that would align the trace with the stack.
    weight
        On (trace, gate): the inverse variance of that delay. It is large where the signal is
        strong and the noise is weak.
    power_by_group
        The coherent power in the gates that are left out of the fit, for each group of gathers.
    """
    output_time = analysis_time_axis(gathers.time, _BAND_MARGIN * conditioning.band[1])
    time = output_time.values
    sloth = model.sloth(gathers.location, time)  # 1 / v_rms²
    gathers = replace(gathers, live_times=delay_live_times(gathers, trace_statics))
    nmo = NmoOperator.from_conditioning(gathers, output_time, conditioning, sloth)
    traces, mute = nmo.correct(sloth, delays=trace_statics)
    fit_weight, test_weight = gates.fit_and_test_weights(grid.time, time)
    tapers = gates.GateTapers.triangular(grid.time, time, fit_weight)

    traces = np.ascontiguousarray(traces)
    mute = np.ascontiguousarray(mute)
    live_fold, trace_sum, slope_sum, mute_squares, trace_squares, slope_squares = compare(
        traces, mute, gathers.starts, output_time.step
    )
    # The kernel has overwritten both arrays with its comparison of each trace and its gather.
    slope_correlation = tapers.sum(traces)
    overlap = tapers.sum(mute)

    # Signal is what different traces have in common, so its power is their mean product.
    pair_count = tapers.sum(np.maximum(live_fold**2 - mute_squares, 0)) + 1
    signal_power = (tapers.sum(trace_sum**2 - trace_squares) / pair_count).clip(0)
    signal_slope_power = (tapers.sum(slope_sum**2 - slope_squares) / pair_count).clip(0)
    live_samples = tapers.sum(live_fold)
    total_power = tapers.sum(trace_squares) / (live_samples + 1)
    least_noise_power = _MIN_NOISE_TO_SIGNAL * signal_power + _MIN_NOISE_POWER
    noise_power = np.maximum(total_power - signal_power, least_noise_power)

    # A stack that is mostly noise says less about a lag than its correlation suggests.
    stack_signal = signal_power * live_samples
    stack_noise = noise_power * tapers.sum(np.ones(len(time), "f4"))
    stack_quality = stack_signal / (stack_signal + stack_noise + 1e-30)
    periods_per_sample = conditioning.frequency * output_time.step
    scale = np.repeat(periods_per_sample * stack_quality / noise_power, gathers.fold, axis=0)

    # Differences of samples understate a slope. That factor appears once in the correlation and
    # twice in the slope's power, so dividing the weight by it once leaves the lag unbiased.
    phase_per_sample = 2 * np.pi * conditioning.frequency * output_time.step
    slope_factor = np.sinc(phase_per_sample / np.pi)
    weight = scale * overlap * np.repeat(signal_slope_power, gathers.fold, axis=0) / slope_factor
    lag_gradient = scale * slope_correlation / 2

    power_by_gather = (trace_sum**2 - trace_squares) @ test_weight
    power_by_group = gates.sum_by_group(power_by_gather, gathers.location)
    return lag_gradient.astype("f4"), weight.astype("f4"), power_by_group


def gradient(lags: TraceLags, _model: MoveoutOnNodes) -> IndexedRows:
    """Return one chunk's contribution to the gradient of the log likelihood of the lags.

    The result is the indices of the unknowns (statics and velocity nodes) that affect the chunk,
    and two columns for those unknowns. The first column is the gradient. The second approximates
    the diagonal of the negative Hessian, for use as a preconditioner. `_model` is not used.
    """
    station_diagonal = lags.station_matrix.T @ (lags.weight * lags.by_static**2).sum(axis=1)
    centred_moveout = lags.remove_gather_means(lags.weight * lags.by_velocity)
    gather_diagonal = np.add.reduceat(centred_moveout * lags.by_velocity, lags.starts[:-1])
    node_diagonal = (lags.node_matrix.T @ gather_diagonal).ravel().clip(0)
    likelihood_gradient = lags.adjoint(lags.remove_gather_means(lags.lag_gradient))
    return lags.unknown_indices, np.c_[likelihood_gradient, np.r_[station_diagonal, node_diagonal]]


def hessian_product(lags: TraceLags, _model: MoveoutOnNodes, unknowns: FloatArray) -> IndexedRows:
    """Multiply one chunk's negative Hessian of the log likelihood by the vector `unknowns`.

    `unknowns` holds statics and velocity changes for the whole survey. The result is the indices
    of the unknowns that affect the chunk, and the product at those indices as one column. `_model`
    is not used.
    """
    statics, at_nodes = np.split(unknowns[lags.unknown_indices], [lags.station_matrix.shape[1]])
    at_traces = lags.station_matrix @ statics
    at_gathers = lags.node_matrix @ at_nodes.reshape(lags.node_matrix.shape[1], -1)
    terms = lags.weight, lags.by_static, lags.by_velocity
    apply_hessian(terms, lags.starts, at_traces, at_gathers)
    products = at_traces @ lags.station_matrix, (lags.node_matrix.T @ at_gathers).ravel()
    return lags.unknown_indices, np.concatenate(products)[:, None]


def held_out_power(lags: TraceLags, _model: MoveoutOnNodes) -> IndexedRows:
    """Return the index of each group of gathers, and one chunk's coherent power in each group.

    The power is from the time gates that are left out of the fit. It is returned as one column, for
    `Chunks.sum_by_row` to add up. `_model` is not used.
    """
    return np.arange(gates.GROUP_COUNT), lags.held_out_power[:, None]


def velocity_grid(survey: Survey, dominant_frequency: float) -> NodeGrid:
    """Return the nodes at which a change of RMS velocity is solved together with the statics.

    The lateral nodes are a fixed fraction of the largest offset apart. The time nodes are the
    centres of the gates in which lags are measured. `dominant_frequency` is in Hz.
    """
    node_spacing = tuning.NODE_SPACING * survey.max_offset
    lateral_nodes = []
    for lines, bin_size in zip((survey.inline, survey.crossline), survey.bin_size, strict=True):
        survey_length = bin_size * (len(lines) - 1)
        lateral_nodes.append(even_nodes(lines, round(survey_length / node_spacing)))
    gate_centres = gates.gate_nodes(survey.time.end, dominant_frequency)
    return NodeGrid(lateral_nodes[0], lateral_nodes[1], gate_centres)


def _build_prior_precision(
    station_count: int, static_std: float, grid: NodeGrid
) -> sparse.csr_array:
    """Return the inverse covariance of the prior on the statics and the change of log velocity.

    The first block is for the statics, which are independent and have a standard deviation of
    `static_std` in s. The second block is for the nodes of `grid`. It penalises the size of the
    velocity change, and its differences between neighbouring nodes along all three axes.

    The data's weights assume one independent measurement in each period. The real number is
    smaller, and the prior is strengthened to make up for that.
    """
    shape = grid.shape
    # The terms for size and for change with time are means over the lateral nodes, and not sums.
    node_precision = (
        sparse.eye_array(np.prod(shape)) / tuning.VELOCITY_ERROR**2 / (shape[0] * shape[1])
    )
    lateral_variance = tuning.LATERAL_CHANGE**2 * tuning.NODE_SPACING
    vertical_variance = tuning.GATE_CHANGE**2 * shape[0] * shape[1]
    for axis, variance in enumerate((lateral_variance, lateral_variance, vertical_variance)):
        # The Kronecker product applies the differences along this axis only.
        factors = [sparse.eye_array(size) for size in shape]
        identity = sparse.eye_array(shape[axis], format="csr")
        differences = identity[1:] - identity[:-1]
        factors[axis] = differences.T @ differences / variance
        node_precision = node_precision + sparse.kron(sparse.kron(*factors[:2]), factors[2])
    static_precision = sparse.eye_array(station_count) / static_std**2
    precision = sparse.block_diag([static_precision, node_precision], format="csr")
    return precision / tuning.MEASUREMENTS_PER_PERIOD


def solve_statics_and_velocity(
    chunks: Chunks,
    model: MoveoutOnNodes,
    conditioning: Conditioning,
    stations: Stations,
    static_std: float,
    progress: Progress,
) -> tuple[FloatArray, list[FloatArray]]:
    """Solve for surface-consistent residual statics together with a smooth change of RMS velocity.

    Each round measures the traces' lags and takes one Gauss-Newton step. The velocity is solved
    only so that its errors do not leak into the statics, and it is not returned.

    Parameters
    ----------
    chunks
        Filtered and gained gathers. Their remaining statics must be under a quarter of a period.
    model
        The starting velocity.
    static_std
        The expected RMS size of the statics in s. A tiny value lets only the velocity change.

    Returns
    -------
    statics
        The time in s to add to each station's static.
    power_by_round
        For each round, the coherent power in the held-out gates before that round's step. Each
        array has one value for each group of gathers.
    """
    station_count = len(stations)
    period = conditioning.taper_length  # the mute's taper is one dominant period long
    grid = velocity_grid(chunks.survey, conditioning.frequency)
    fine_grid = grid.finer_in_time(_VELOCITY_NODES_PER_GATE)

    # The lateral changes of the starting velocity were partly caused by the statics. The prior is
    # therefore centred on a regional velocity, and the unknowns start at the difference from it.
    start_log_v_rms = StackingVelocity.from_field(model, fine_grid).values
    regional_log_v_rms = _smooth_regionally(start_log_v_rms)
    start_change = (start_log_v_rms - regional_log_v_rms)[..., ::_VELOCITY_NODES_PER_GATE]
    unknowns = np.r_[np.zeros(station_count), start_change.ravel()]
    prior_precision = _build_prior_precision(station_count, static_std, grid)
    is_static = np.arange(len(unknowns)) < station_count
    largest_step = np.where(
        is_static, tuning.MAX_STATIC_STEP_PERIODS * period, tuning.MAX_VELOCITY_STEP
    )

    power_by_round = []
    for _ in progress.track("Statics with velocity", range(tuning.MAX_ROUNDS), tuning.MAX_ROUNDS):
        statics = unknowns[:station_count].copy()
        change_at_gates = unknowns[station_count:].reshape(grid.shape)
        log_v_rms_change = grid.resample_in_time(change_at_gates, fine_grid.time)
        v_rms = StackingVelocity(fine_grid, regional_log_v_rms + log_v_rms_change)
        lags = chunks.map(measure_lags, v_rms, conditioning, stations, statics, grid, costly=True)
        power_by_round.append(lags.sum_by_row(held_out_power, v_rms, gates.GROUP_COUNT)[:, 0])

        step = chunks.checkpoints.load_or_compute(
            lags, partial(_solve_gauss_newton_step, lags, v_rms, prior_precision, unknowns)
        )
        unknowns = unknowns + step.clip(-largest_step, largest_step)
        has_converged = step[:station_count].std() < tuning.CONVERGED_PERIODS * period
        # At least two rounds are needed, to measure the power both before and after a step.
        if len(power_by_round) > 1 and has_converged:
            break
    return unknowns[:station_count], power_by_round


def _smooth_regionally(log_v_rms: FloatArray) -> FloatArray:
    """Smooth log RMS velocity, on (inline node, crossline node, time), over several spreads.

    The smoothing is lateral only. Dividing by the smoothed ones corrects for the part of the
    Gaussian that lies outside the survey.
    """
    radius_in_nodes = tuning.REGIONAL_SMOOTHING_RADIUS / tuning.NODE_SPACING
    sigma = radius_in_nodes, radius_in_nodes, 0
    weighted_sum = gaussian_filter(log_v_rms, sigma, mode="constant")
    total_weight = gaussian_filter(np.ones_like(log_v_rms), sigma, mode="constant")
    return weighted_sum / total_weight


def _solve_gauss_newton_step(
    lags: Chunks, model: MoveoutOnNodes, prior_precision: sparse.csr_array, unknowns: FloatArray
) -> FloatArray:
    """Return the Gauss-Newton change to the `unknowns`, which are statics and log RMS velocity.

    It solves (H + P) step = g - P unknowns by preconditioned conjugate gradients. Here g and H are
    the gradient and the negative Hessian of the log likelihood of the `lags`, and P is
    `prior_precision`. Each iteration reads only the measured lags, and not the traces.
    """
    size = len(unknowns)
    # The caller saves the finished step, so the single iterations need no checkpoints.
    lags = replace(lags, checkpoints=lags.checkpoints.disabled())
    likelihood_gradient, hessian_diagonal = lags.sum_by_row(gradient, model, size).T

    def multiply_by_hessian(vector: FloatArray) -> FloatArray:
        """Return (H + P) times the vector, with H summed over all chunks."""
        data_term = lags.sum_by_row(hessian_product, model, size, vector)[:, 0]
        return data_term + prior_precision @ vector

    step, _ = cg(
        LinearOperator((size, size), multiply_by_hessian, dtype=float),
        likelihood_gradient - prior_precision @ unknowns,
        M=sparse.diags_array(1 / (hessian_diagonal + prior_precision.diagonal())),
        rtol=tuning.CG_TOLERANCE,
        maxiter=tuning.MAX_CG_ITERATIONS,
    )
    return step
