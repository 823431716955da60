"""The search for the stiff surface of moveouts that passes through the most coherence.

Gauss-Newton steps find the surface m(x, t) that minimises

    R(m) - weight Σ S(x, t, m(x, t))

where S is coherence, R is a penalty on bending, and the sum is over gathers x and time gates t.

A schedule of stages, due to Toldi, makes the result independent of the start. In the first stage
the spectra are smoothed over half the range of moveout, and the surface has only a few basis
functions. So the surface always lies on a flank of the peak. Each later stage smooths less and
frees more basis functions, until only the penalty restrains the surface.

Reference: Harlan (2001), "Constrained automatic moveout picking from semblances".
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.linalg import LinearOperator, gmres

from dsva.array_types import FloatArray
from dsva.checkpoints import CheckpointData
from dsva.cluster.chunks import Chunks
from dsva.coherence.semblance import VelocityAxis, VelocitySpectrum
from dsva.errors import InputError
from dsva.inversion.smoothing import SmoothingModes, SmoothingPrior
from dsva.methods.surface import tuning
from dsva.methods.surface.objective import integrate_coherence
from dsva.progress import Progress
from dsva.velocity.dix import VELOCITY_RANDOM_WALK_RATE
from dsva.velocity.nodes import TimeNodes, interpolation_matrix
from dsva.velocity.stacking import Corridor, StackingVelocity


@dataclass(frozen=True)
class PickingProblem:
    """The velocity spectra, and everything else that stays fixed while a surface is picked."""

    spectra: Chunks
    """The velocity spectra, in chunks on the workers."""
    spectrum: VelocitySpectrum
    """The coherence measure and its time gates."""
    velocity_axis: VelocityAxis
    """The trial moveouts."""
    corridor: Corridor
    """The slowest and the fastest value allowed at each node of the surface."""
    frequency: float
    """The dominant frequency of the traces, in Hz."""
    gather_count: float
    """The number of gathers or supergathers that have a spectrum."""
    smoothing: tuple[float, float]
    """The user's factors on the stiffness of the surface: in time, and laterally."""
    max_iterations: int
    """The greatest number of iterations in each stage."""


@dataclass(frozen=True)
class _Stage:
    """One stage of the picking: how much the spectra are smoothed, and how free the surface is."""

    smoothing_trials: float
    """The width of the smoothing along moveout, in trial moveouts."""
    tolerance: float
    """The stage ends when a step moves the surface by less than this fraction of that width."""
    time_functions: int | None = None
    """The number of free basis functions in time, or None if all are free."""
    lateral_functions: int | None = None
    """The number of free basis functions along each lateral axis, or None if all are free."""


def run_schedule(
    picking: PickingProblem, start: StackingVelocity, progress: Progress
) -> tuple[StackingVelocity, list[dict[str, Any]]]:
    """Pick a surface through the velocity spectra, in stages from coarse to fine.

    Each stage begins from the result of the stage before, and is saved as a checkpoint. Returns the
    final surface, and a record of each stage for the run's summary.

    The surface is the picked moveout as a smooth function of location and time.
    """
    stages = _plan_stages(picking.velocity_axis.size)
    surface = start
    records: list[dict[str, Any]] = []
    for number, stage in enumerate(stages, 1):
        title = f"surface: pass {number} of {len(stages)}"
        progress.begin_step(title, later_descents=len(stages) - number)
        run_stage = partial(_run_stage, picking, surface, stage, progress)
        result = picking.spectra.checkpoints.load_or_compute((surface, stage), run_stage, "stage")
        surface = replace(surface, values=result["values"])
        records.append(result["record"])
    return surface, records


def _plan_stages(trial_count: int) -> list[_Stage]:
    """List the stages of picking, for velocity spectra with `trial_count` trial moveouts.

    The first stage smooths the spectra over half of the trials. Each later stage smooths less and
    frees more basis functions of the surface. The last two have the least smoothing, and leave all
    the basis functions free.

    The surface is the picked moveout as a smooth function of location and time. It is a sum of
    basis functions, and only the free ones may be used.
    """
    stages: list[_Stage] = []
    smoothing_trials = trial_count / 2
    time_functions = tuning.FIRST_BASIS_FUNCTIONS
    while smoothing_trials > tuning.MIN_SCHEDULED_SMOOTHING:
        lateral_growth = tuning.LATERAL_BASIS_GROWTH ** len(stages)
        stage = _Stage(
            smoothing_trials=smoothing_trials,
            tolerance=tuning.ROUGH_TOLERANCE if stages else tuning.FINE_TOLERANCE,
            time_functions=round(time_functions),
            lateral_functions=round(tuning.FIRST_BASIS_FUNCTIONS * lateral_growth),
        )
        stages.append(stage)
        smoothing_trials /= tuning.SMOOTHING_DECAY
        time_functions *= tuning.BASIS_GROWTH_IN_TIME
    stages.append(_Stage(smoothing_trials=1, tolerance=tuning.ROUGH_TOLERANCE))
    stages.append(_Stage(smoothing_trials=1, tolerance=tuning.FINE_TOLERANCE))
    return stages


def _run_stage(
    picking: PickingProblem, surface: StackingVelocity, stage: _Stage, progress: Progress
) -> CheckpointData:
    """Move a `surface` towards the peaks of the smoothed velocity spectra, for one stage.

    Gauss-Newton steps with a line search minimise a negative log posterior: the penalty on the
    surface's roughness, minus the weighted sum of coherence along it. The surface stays within its
    bounds. Returns the new node `values`, and a `record` of the stage for the run's summary.
    Raises `InputError` if the spectra have no coherence near the surface.
    """
    # The surface is the picked moveout at each node, and the corridor is its allowed range.
    lower_bound = picking.corridor.slow.values
    upper_bound = picking.corridor.fast.values
    # Roughness is measured from zero residual moveout, or from the middle of the velocity bounds.
    if surface.is_residual:
        reference = np.clip(0, lower_bound, upper_bound)
    else:
        reference = (lower_bound.mean() + upper_bound.mean()) / 2

    def sum_coherence(values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the survey's coherence totals, and each node's gradient and curvature."""
        return picking.spectra.reduce(
            integrate_coherence, replace(surface, values=values), float(stage.smoothing_trials)
        )

    values = np.clip(surface.values, lower_bound, upper_bound)
    totals, node_terms = sum_coherence(values)
    if not node_terms.any():
        raise InputError(
            "No two traces of a gather agree within the bounds. Widen them, loosen "
            "conditioning.stretch or the mutes, or raise conditioning.supergather."
        )
    data_weight, prior = _weigh_data_and_prior(
        picking, stage, values - reference, totals, node_terms
    )
    # A mode is a basis function. `time_functions` is None once the stage frees all of them.
    free_modes = _mark_free_modes(stage, values.shape)
    if stage.time_functions:  # remove from the start what the free basis functions cannot express
        amplitudes = free_modes * prior.modes.to_amplitudes(values - reference)
        values = np.clip(reference + prior.modes.to_nodes(amplitudes), lower_bound, upper_bound)
        totals, node_terms = sum_coherence(values)

    def objective(values: FloatArray, totals: FloatArray) -> float:
        """Return the roughness penalty minus the weighted sum of coherence."""
        return prior.penalty(values - reference)[0] - data_weight * float(totals[0])

    history = [objective(values, totals)]
    converged = False
    step_length = 1.0
    while not converged and len(history) <= picking.max_iterations:
        coherence_gradient, curvature = np.moveaxis(data_weight * node_terms, -1, 0)
        downhill = coherence_gradient - prior.penalty(values - reference)[1]
        # Fix the nodes that press against a bound. This waits until all basis functions are free,
        # because before that, fixing one node would fix whole functions.
        if not stage.time_functions:
            is_on_lower = (values <= lower_bound) & (downhill < 0)
            is_on_upper = (values >= upper_bound) & (downhill > 0)
            is_fixed = is_on_lower | is_on_upper
            downhill = downhill * ~is_fixed
            curvature = curvature + tuning.BOUND_STIFFENING * is_fixed * prior.diagonal()
        step = _solve_gauss_newton_step(prior, free_modes, curvature, downhill)

        for _ in range(tuning.LINE_SEARCH_STEPS):
            new_values = np.clip(values + step_length * step, lower_bound, upper_bound)
            new_totals, new_node_terms = sum_coherence(new_values)
            gain = history[-1] - objective(new_values, new_totals)
            predicted_gain = np.vdot(downhill, new_values - values)
            if gain > 0:
                break
            step_length /= tuning.STEP_REDUCTION
        else:
            # No step length helped. That counts as convergence, unless the stage never moved even
            # though a large gain was predicted.
            converged = len(history) > 1 or bool(predicted_gain < tuning.STALLED_GAIN)
            break

        # A shortened step is scaled back up, so that it is not mistaken for convergence.
        movement = _rms_movement(picking, surface, values, new_values) / min(step_length, 1)
        converged = bool(movement < stage.tolerance * stage.smoothing_trials)
        # The curvature is an upper bound, so steps lengthen while they gain as the slope predicts.
        if gain > tuning.GAIN_FRACTION_TO_LENGTHEN * predicted_gain:
            step_length = min(2 * step_length, tuning.MAX_STEP_LENGTH)
        values = new_values
        totals = new_totals
        node_terms = new_node_terms
        history.append(history[-1] - gain)
        progress.advance(history[-1])

    record = {
        "smoothing_trials": round(stage.smoothing_trials, 2),
        "functions": stage.time_functions,
        "objective": history,
        "converged": converged,
        "coherence": round(float(totals[0] / totals[1]), 4),
    }
    return {"values": values, "record": record}


def _mark_free_modes(stage: _Stage, shape: tuple[int, ...]) -> FloatArray:
    """Return 1 for each basis function of the surface that a `stage` may change, and else 0.

    `shape` is (inline, crossline, time). Only the smoothest functions are free in an early stage.
    They come first along the two lateral axes, and last along the time axis.
    """
    free_modes = np.ones(shape)
    if stage.time_functions:
        free_modes[stage.lateral_functions :] = 0
        free_modes[:, stage.lateral_functions :] = 0
        free_modes[..., : -stage.time_functions] = 0
    return free_modes


def _rms_movement(
    picking: PickingProblem,
    surface: StackingVelocity,
    old_values: FloatArray,
    new_values: FloatArray,
) -> float:
    """Return the RMS distance between two sets of node values of a `surface`, in trial moveouts."""
    # Convert the values to sloth (1 / v²), and then to positions on the axis of trials.
    old_sloth = surface.sloth_and_derivative(old_values)[0]
    new_sloth = surface.sloth_and_derivative(new_values)[0]
    old_position = picking.velocity_axis.fractional_index(old_sloth)[0]
    new_position = picking.velocity_axis.fractional_index(new_sloth)[0]
    return float(np.sqrt(np.mean((new_position - old_position) ** 2)))


def _solve_gauss_newton_step(
    prior: SmoothingPrior, free_modes: FloatArray, curvature: FloatArray, downhill: FloatArray
) -> FloatArray:
    """Return the step at the nodes that solves (curvature + stiffness) step = downhill.

    The solution is approximate, and uses GMRES. Conjugate gradients, when stopped early, would
    magnify rounding errors until the surface depended on the order of the sums. GMRES avoids that
    by keeping its search directions orthogonal.

    The stiffness is the Hessian of the roughness penalty.

    Parameters
    ----------
    prior
        The roughness penalty. It supplies the stiffness, and preconditions the equations.
    free_modes
        1 for each basis function that the step may contain, and 0 for the others.
    curvature
        The curvature of the data term at each node, on (inline, crossline, time).
    downhill
        Minus the gradient of the objective at each node.
    """

    def apply_hessian(variables: FloatArray) -> FloatArray:
        """Multiply a flat vector of basis amplitudes by the preconditioned Hessian."""
        step = prior.forward(free_modes * variables.reshape(free_modes.shape))
        # The penalty is quadratic, so its gradient at `step` is its Hessian times `step`.
        return (free_modes * prior.adjoint(curvature * step + prior.penalty(step)[1])).ravel()

    hessian = LinearOperator((free_modes.size, free_modes.size), apply_hessian, dtype=float)
    right_side = (free_modes * prior.adjoint(downhill)).ravel()
    solution, _ = gmres(
        hessian, right_side, rtol=tuning.GMRES_TOLERANCE, restart=tuning.GMRES_ITERATIONS, maxiter=1
    )
    return prior.forward(solution.reshape(free_modes.shape))


def _weigh_data_and_prior(
    picking: PickingProblem,
    stage: _Stage,
    departure: FloatArray,
    totals: FloatArray,
    node_terms: FloatArray,
) -> tuple[float, SmoothingPrior]:
    """Return the weight on the sum of coherence, and the roughness penalty, for one stage.

    Both are estimated from the coherence along the surface at the start of the stage. Noisier data
    get a lower weight.

    The surface is the picked moveout as a smooth function of location and time. A gate is a short
    time window in which coherence is measured.

    Parameters
    ----------
    departure
        The surface's node values, minus the reference from which roughness is measured.
    totals
        The sum of fold times coherence, the sum of fold, and then the curvature at each time gate.
    node_terms
        The gradient and the curvature of the sum of coherence, on (inline, crossline, time, 2).
    """
    signal_fraction = max(totals[0] / totals[1], 0)
    noise_fraction = max(1 - signal_fraction, tuning.MIN_NOISE_FRACTION)
    # About two samples in each period are independent. Smoothing flattens the peaks, so the squared
    # width restores their curvature. Otherwise the roughness penalty would outweigh the data.
    periods_per_gate = picking.frequency * picking.spectrum.gates.step
    data_weight = periods_per_gate / noise_fraction * stage.smoothing_trials**2
    prior = _build_prior(
        picking,
        stage,
        signal_fraction / noise_fraction,
        departure,
        data_weight * totals[2:],
        data_weight * node_terms,
    )
    return data_weight / prior.noise_factor, prior


def _build_prior(
    picking: PickingProblem,
    stage: _Stage,
    signal_to_noise: float,
    departure: FloatArray,
    gate_curvature: FloatArray,
    node_terms: FloatArray,
) -> SmoothingPrior:
    """Build the penalty on the roughness of the surface for one stage of picking.

    The modes of the penalty are also the basis functions of the surface. In a stage that frees all
    of them, the lateral stiffness is estimated from the data.

    A mode's stiffness is the weight of the penalty on it. A gate is a short time window. In the
    early stages, `stage.time_functions` limits the number of modes. Later it is None.

    Parameters
    ----------
    signal_to_noise
        The ratio of coherent power to incoherent power along the surface.
    departure
        The surface's node values, minus the reference from which roughness is measured.
    gate_curvature
        Minus the second derivative of the weighted sum of coherence, at each time gate.
    node_terms
        The gradient and the curvature of the same sum, on (inline, crossline, time, 2).
    """
    grid = picking.corridor.grid
    gates = picking.spectrum.gates
    time_factor, lateral_factor = picking.smoothing
    if stage.time_functions:
        # With the same curvature at every gate, the basis functions do not depend on the start.
        gate_curvature = np.full(gates.size, node_terms[..., 1].sum() / gates.size)
    gate_curvature = np.abs(
        gaussian_filter1d(gate_curvature, tuning.CURVATURE_SMOOTHING_GATES, mode="constant")
    )
    nodes_to_gates = interpolation_matrix(grid.time.values, gates.values)
    data_hessian = (
        nodes_to_gates.T @ sparse.diags_array(gate_curvature) @ nodes_to_gates
    ).toarray()

    # The survey's mean function is smoothed more, the more gathers and signal there are.
    further_gathers = max(picking.gather_count - 1, 0)
    mean_stiffness = 1 + tuning.MEAN_STIFFENING * further_gathers * signal_to_noise
    roughness = _roughness_matrix(
        grid.time, mean_stiffness, is_residual=picking.corridor.slow.is_residual
    )
    node_spacing = grid.lateral_spacing(picking.spectra.survey)
    modes = SmoothingModes(grid.shape, node_spacing, time_factor * roughness, data_hessian)

    if stage.time_functions:
        stiffness = 1 + modes.wavenumber_squared**2
        noise_factor = 1.0
    else:
        stiffness, noise_factor = modes.choose_stiffness(departure, -node_terms[..., 0])
    # The 1 is the smoothing in time. The user's lateral factor scales only the rest.
    stiffness = 1 + (stiffness - 1) * lateral_factor
    stiffness[0, 0] = mean_stiffness  # these modes are the survey's mean function of time
    return SmoothingPrior(modes, stiffness, noise_factor)


def _roughness_matrix(nodes: TimeNodes, mean_stiffness: float, *, is_residual: bool) -> FloatArray:
    """Return the matrix R of the penalty uᵀ R u, where u is log RMS velocity at the time `nodes`.

    A small change u corresponds to a change d(t u)/dt of log interval velocity, which is assumed to
    be a random walk in time t. So the penalty is on the second derivative of t u. The surface may
    then curve at early times, but must be nearly straight at late times.

    Weak penalties on the slope and the size of u settle what the data leave open. They are reduced
    as `mean_stiffness`, the later factor on the penalty of the survey's mean function, grows. If
    `is_residual` is true, u is residual moveout, and is pulled more strongly towards zero.
    """
    end_time = nodes.values[-1]
    identity = np.eye(nodes.size)
    # Without the shift, t u would not depend on the node at time zero.
    shifted_times = nodes.values + tuning.ROUGHNESS_TIME_SHIFT * end_time
    second_derivative = np.diff(np.diag(shifted_times), 2, axis=0) / nodes.spacing**2
    first_derivative = np.diff(identity, axis=0) / nodes.spacing

    walk_rate = tuning.CURVATURE_ALLOWANCE * VELOCITY_RANDOM_WALK_RATE
    bending_penalty = second_derivative.T @ second_derivative / walk_rate**2
    size_weight = tuning.RESIDUAL_DEVIATION**-2 if is_residual else tuning.LEVEL_WEIGHT / end_time
    weak_penalty = first_derivative.T @ first_derivative + size_weight * identity
    return nodes.spacing * (bending_penalty + weak_penalty / np.sqrt(mean_stiffness))
