"""Find the times at which the mutes leave too few offsets to measure a velocity.

These times form the unconstrained zone, which usually lies at the top of the section and at the end
of the record. If the user gave a starting velocity, the result is moved back to it in this zone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsva.analysis import ConditionedGathers, StartingModel, VelocityResult
from dsva.array_types import BoolArray, FloatArray
from dsva.cluster.packing import takes_packed_traces
from dsva.processing.conditioning import Conditioning
from dsva.processing.moveout import NmoOperator
from dsva.step import Run, step
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers
from dsva.velocity.anisotropy import VtiModel
from dsva.velocity.dix import fit_interval_eta
from dsva.velocity.given import GivenVelocity
from dsva.velocity.layered import has_horizons, values_at_nodes
from dsva.velocity.nodes import GridField, NodeModel, TimeNodes
from dsva.velocity.stacking import StackingVelocity

_MIN_LIVE_TRACES = 2.5
"""A velocity needs at least this many unmuted traces, on average over nearby gathers. Two traces
alone can be aligned by chance, so the limit lies between two and three."""
_MIN_LIVE_FRACTION = 0.1
"""A velocity also needs this fraction of the gather to be unmuted. In a gather of high fold, a few
near traces span too little offset to show moveout."""
_TIME_REFINEMENT = 4
"""Unmuted traces are counted on a time grid that is this many times as fine as the model's nodes,
so that the edge of the zone is located between the nodes."""
_MAX_COMPENSATION = 0.25
"""When the shallow velocity is moved to the user's start, the velocity just above the data is
changed to preserve the RMS velocity below. The change must stay under this fraction, because a
larger one would create an implausible layer."""
_TRIAL_FRACTIONS = (0.25, 0.5, 1)
"""The fractions of the way to the user's start that are tried for the shallow velocity, in
increasing order. The largest fraction that can be compensated is used."""
_ETA_TOLERANCE = 0.0005
"""The accuracy with which effective eta is preserved at times with data. It is far smaller than the
error with which eta can be measured."""
_UNCONSTRAINED_ETA_TOLERANCE = 1e3
"""The tolerance on effective eta at times without data. It is so large that it has no effect."""
_ROUNDING_TOLERANCE = 1e-9
"""The relative allowance for rounding errors when a value is compared with a limit."""


@dataclass(frozen=True)
class Zone(GridField):
    """The unconstrained zone, in which the mutes leave too few offsets to measure a velocity.

    Each value is the number of unmuted traces divided by the number that is required. The zone is
    where this ratio is below 1.
    """

    def contains(self, locations: FloatArray, time: FloatArray) -> BoolArray:
        """Return whether there are too few unmuted traces to measure a velocity.

        `locations` holds inline and crossline numbers on (location, 2), and `time` is in s. The
        result is on (location, time).
        """
        return self.sample(locations, time) < 1 - _ROUNDING_TOLERANCE

    def stored_values(
        self, locations: FloatArray, time: FloatArray, v_rms: FloatArray
    ) -> BoolArray:
        """Return the flags for the velocity store, on (location, time).

        A flag is true where there are too few offsets to measure a velocity. `v_rms` is not used,
        but the writer of the store passes it to every field.
        """
        return self.contains(locations, time)

    def summary(self) -> dict[str, Any]:
        """Return the extent of the unconstrained zone, for `summary.json`.

        `share` is the fraction of the nodes that have too few offsets. `data_between` holds the
        first and the last time in s with enough offsets, each as a median over the locations. It is
        None if no location has enough offsets at any time.
        """
        time = self.grid.time.values
        has_data = self.values.reshape(-1, self.grid.time.size) >= 1
        columns_with_data = has_data[has_data.any(axis=1)]
        data_between = None
        if len(columns_with_data):
            first_times = time[columns_with_data.argmax(axis=1)]
            last_times = time[::-1][columns_with_data[:, ::-1].argmax(axis=1)]
            data_between = np.median((first_times, last_times), axis=1).round(3).tolist()
        return {"share": round(1 - float(has_data.mean()), 3), "data_between": data_between}


@step("unconstrained", "Coverage of the offsets")
def flag_unconstrained(
    run: Run, gathers: ConditionedGathers, start: StartingModel, result: VelocityResult
) -> VelocityResult:
    """Return the `result` with a flag at the times where the mutes leave too few offsets.

    The data cannot decide the velocity at these times. If the user gave a starting velocity, the
    result is therefore moved back towards it there. A model from a depth method is not moved.
    """
    zone = run.checkpointed(_find_unconstrained_zone, gathers, result.model.interval_model)
    model = result.model.with_fields(unconstrained=zone)
    # The regional model holds the user's start. Only a depth method sets `v_depth`.
    is_start_unchanged = isinstance(model.v_stack, GivenVelocity)
    if start.is_user_supplied and not model.v_depth and not is_start_unchanged:
        interval_model = model.interval_model
        user_start = GridField(start.regional_model.grid, start.regional_model.v_interval)
        v_start = values_at_nodes(user_start, interval_model)
        interval_model = _move_to_start_in_zone(
            interval_model, v_start, zone, start.bounds_at_nodes(interval_model)
        )
        v_stack = model.v_stack
        if v_stack:
            v_stack = _replace_stacking_velocity_in_zone(v_stack, interval_model, zone)
        model = replace(model.with_interval_model(interval_model), v_stack=v_stack)
    run.summary["unconstrained"] = zone.summary()
    return replace(result, model=model)


def _find_unconstrained_zone(gathers: ConditionedGathers, interval_model: NodeModel) -> Zone:
    """Find the times at which too few traces remain unmuted after NMO with the `interval_model`.

    The result holds the ratio of the unmuted traces to the required traces. It is on the model's
    lateral nodes, with a finer time axis.
    """
    fine_grid = interval_model.even_grid.finer_in_time(_TIME_REFINEMENT)
    _, counts = gathers.chunks.reduce(
        count_live, interval_model, fine_grid.time, gathers.conditioning
    )
    live_counts = counts[..., :-1]
    required_counts = np.maximum(counts[..., -1:], 1e-9)  # A node without gathers has zero here.
    return Zone(fine_grid, live_counts / required_counts)


@takes_packed_traces
def count_live(
    gathers: Gathers, model: NodeModel, time_nodes: TimeNodes, conditioning: Conditioning
) -> tuple[float, FloatArray]:
    """Count the traces that remain unmuted after NMO with the `model`, around each lateral node.

    Each gather adds its count to the nearby nodes, with the weights of lateral interpolation. The
    mutes are defined by the `conditioning`.

    Returns
    -------
    total
        Always zero. `Chunks.reduce`, which calls this function on the workers, expects a total.
    counts
        An array on (inline node, crossline node, number of `time_nodes` + 1). The last axis holds
        the unmuted traces at each time, and then the number required to measure a velocity.
    """
    time = TimeAxis(0.0, time_nodes.spacing, time_nodes.size)
    sloth = model.sloth(gathers.location, time.values)  # Sloth is 1 / v².
    nmo = NmoOperator.from_conditioning(gathers, time, conditioning, sloth)
    live_counts = np.add.reduceat(nmo.live_mask(), gathers.starts[:-1], axis=0, dtype=int)
    required_counts = np.maximum(_MIN_LIVE_TRACES, _MIN_LIVE_FRACTION * gathers.fold)
    # In a gather of very low fold, a little more than half of the traces is enough.
    required_counts = np.minimum(required_counts, gathers.fold / 2 + 1)
    node_weights = model.grid.lateral_weights(gathers.location)
    counts_at_nodes = node_weights.T @ np.c_[live_counts, required_counts]
    return 0.0, counts_at_nodes.reshape(*model.grid.shape[:2], -1)


def _replace_stacking_velocity_in_zone(
    v_stack: StackingVelocity, interval_model: NodeModel, zone: Zone
) -> StackingVelocity:
    """Replace the picked stacking velocity by the model's RMS velocity where offsets are too few.

    Outside this unconstrained `zone`, the returned velocity equals `v_stack`.
    """
    locations = v_stack.grid.locations
    time = v_stack.grid.time.values
    # A StackingVelocity holds the logarithm of the velocity.
    log_v_rms = np.log(interval_model.v_rms(locations, time))
    log_v_stack = v_stack.values.reshape(log_v_rms.shape)
    values = np.where(zone.contains(locations, time), log_v_rms, log_v_stack)
    return replace(v_stack, values=values.reshape(v_stack.grid.shape))


def _move_to_start_in_zone(
    model: NodeModel, v_start: FloatArray, zone: Zone, bounds: tuple[FloatArray, FloatArray]
) -> NodeModel:
    """Move interval velocity to the user's start above and below the times that have data.

    The RMS velocity, and any effective eta, are preserved at the times with data. Below those times
    the start is simply copied. Above them, a change would alter the RMS velocity at all later
    times, so it is compensated by an opposite change just above the data. If the compensation is
    too large or breaks the bounds, the shallow velocity moves only part of the way, or not at all.

    Parameters
    ----------
    model
        The estimated interval velocity.
    v_start
        The user's starting interval velocity at the model's nodes, in m/s.
    zone
        The times at which the mutes leave too few offsets.
    bounds
        The lower and the upper bound on interval velocity at the model's nodes, in m/s.
    """
    time_nodes = model.nodes_at(model.grid.locations)
    # From here on, the arrays are on (location, time node).
    v_estimated, v_start, lower, upper = (
        values.reshape(-1, time_nodes.size) for values in (model.v_interval, v_start, *bounds)
    )
    has_data = values_at_nodes(zone, model).reshape(v_estimated.shape) >= 1 - _ROUNDING_TOLERANCE
    node_index = np.arange(time_nodes.size)
    # Data between two nodes depend on both, so one more node is left unchanged at each end.
    first_fixed_node = has_data.argmax(axis=1)[:, None] - 1
    last_fixed_node = time_nodes.size - has_data[:, ::-1].argmax(axis=1)[:, None]
    v_estimated = np.where(node_index > last_fixed_node, v_start, v_estimated)
    if has_horizons(model):  # A shallow change would also alter how the rays bend in the layers.
        return replace(model, v_interval=v_estimated.reshape(model.grid.shape))

    # The compensation follows a ramp, from 0 halfway down the shallow zone to 1 at its base.
    is_shallow = node_index < first_fixed_node
    ramp = is_shallow * np.maximum(2 * (node_index + 1) / np.maximum(first_fixed_node, 1) - 1, 0)
    last_time = time_nodes.times[0, -1:]

    def squared_v_rms(v_interval: FloatArray) -> FloatArray:
        """Return the squared RMS velocity at the bottom of the model, on (location, 1)."""
        return 1 / time_nodes.sloth(v_interval, last_time)

    v_result = v_estimated
    for fraction in _TRIAL_FRACTIONS:
        v_trial = v_estimated + fraction * is_shallow * (v_start - v_estimated)
        compensation = _solve_compensation(v_trial, ramp, squared_v_rms(v_estimated), squared_v_rms)
        v_trial = v_trial * (1 + compensation * ramp)
        is_above_lower = v_trial >= lower * (1 - _ROUNDING_TOLERANCE)
        is_below_upper = v_trial <= upper * (1 + _ROUNDING_TOLERANCE)
        is_within_bounds = (is_above_lower & is_below_upper).all(axis=1)[:, None]
        is_acceptable = is_within_bounds & (abs(compensation) < _MAX_COMPENSATION)
        v_result = np.where(is_acceptable, v_trial, v_result)

    moved_model = replace(model, v_interval=v_result.reshape(model.grid.shape))
    if isinstance(model, VtiModel):
        return _refit_interval_eta(model, moved_model.v_interval, has_data)
    return moved_model


def _solve_compensation(
    v_interval: FloatArray,
    ramp: FloatArray,
    target: FloatArray,
    squared_v_rms: Callable[[FloatArray], FloatArray],
) -> FloatArray:
    """Find the factor c for which `v_interval * (1 + c * ramp)` has the required RMS velocity.

    `v_interval` (m/s) and the dimensionless `ramp` are on (location, time node). `squared_v_rms`
    computes the squared RMS velocity at one time from such interval velocities, and `target` is the
    value that it must give. `target` and the result are on (location, 1).
    """
    # The squared RMS velocity is a parabola in c, so three values define it exactly.
    at_minus_half, at_zero, at_plus_half = (
        squared_v_rms(v_interval * (1 + factor * ramp)) for factor in (-0.5, 0, 0.5)
    )
    linear = at_plus_half - at_minus_half
    quadratic = 2 * (at_plus_half + at_minus_half - 2 * at_zero)
    shortfall = target - at_zero
    # Solve quadratic c² + linear c = shortfall, in a form that stays finite if the ramp is zero.
    root = np.sqrt(np.maximum(linear**2 + 4 * quadratic * shortfall, 0))
    return 2 * shortfall / np.maximum(linear + root, 1e-9)


def _refit_interval_eta(
    model: VtiModel, new_v_interval: FloatArray, has_data: BoolArray
) -> VtiModel:
    """Give a VTI `model` new interval velocities, without changing the effective eta of the data.

    Effective eta depends on both interval velocity and interval eta, so interval eta is fitted
    again. It stays within its present range, and is unchanged where the offsets cannot resolve it.

    `new_v_interval` is in m/s at the model's nodes. `has_data` is on (location, time node), and is
    true where effective eta must be preserved.
    """
    time_nodes = model.grid.time
    locations = model.grid.locations
    v_interval, eta_interval, is_unresolved = model.interpolate_columns(
        locations, new_v_interval, model.eta_interval, model.unresolved
    )
    eta_effective = model.quartic_term(locations, time_nodes.values).eta
    tolerance = np.where(has_data, _ETA_TOLERANCE, _UNCONSTRAINED_ETA_TOLERANCE)
    eta_limits = (
        np.where(is_unresolved, eta_interval, eta_interval.min()),
        np.where(is_unresolved, eta_interval, eta_interval.max()),
    )
    fitted_eta = fit_interval_eta(
        time_nodes.values,
        eta_effective,
        tolerance,
        time_nodes,
        v_interval,
        eta_limits,
        eta_interval,
    )
    return replace(
        model, v_interval=new_v_interval, eta_interval=fitted_eta.reshape(model.grid.shape)
    )
