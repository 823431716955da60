"""Convert one velocity function between RMS, interval and average velocity, and between datums.

With two-way time t, the three quantities are related by

    t v_rms² = ∫ v_interval² dt        and        t v_average = ∫ v_interval dt = 2 z

where z is depth. Differentiating the first equation gives the formula of Dix (1955).

A function is linear between its samples. Interval velocity may have two samples at one time, which
mark a step.
"""

from dataclasses import replace

import numpy as np

from dsva import limits
from dsva.array_types import FloatArray
from dsva.velocity.dix import constrained_dix
from dsva.velocity.functions import PICK_ERROR, VelocityFunction, VelocityKind
from dsva.velocity.nodes import TimeNodes

FINE_TIME_STEP = 0.004
"""The interval in s at which picks are sampled when a calculation needs close samples. It is the
usual sample interval of seismic data."""

MAX_DENSE_STEP = 0.025
"""A function whose samples are all closer than this many s is a sampled curve, and not a list of
picks. Reflections that are so close together cannot be picked separately."""

_POWER = {"v_rms": 2, "v_average": 1}
"""The power of interval velocity whose mean, from time zero down, defines each quantity."""

_MIN_INTERVAL_FRACTION = 0.25
"""Dix's formula has failed if it gives less than this fraction of the function's lowest velocity.
No buried layer is four times slower than the slowest mean velocity above it."""

_MAX_RELATIVE_STEP = 0.01
"""A gradient of interval velocity is cut into parts over which it changes by at most this fraction.
Straight lines between the parts then follow the converted function to about 0.01%."""

_FIT_NODE_SPACING = 0.1
"""The time in s between the values of a smooth interval velocity that is fitted to picks."""

MAX_DATUM_CHANGE = 0.1
"""Removing a layer that a function does not contain changes a velocity by at most this fraction.
Just below the new datum, the calculation divides by a time near zero and could give any value."""

_SAME_VELOCITY_TOLERANCE = 0.01
"""The top of a function is a replacement layer if its velocity is within this fraction of the
replacement velocity. This allows for rounding and for interpolation between samples."""


def is_densely_sampled(function: VelocityFunction) -> bool:
    """Return whether a function is a closely sampled curve, as opposed to a list of picks."""
    return len(function.time) > 2 and bool(np.diff(function.time).max() < MAX_DENSE_STEP)


def values_around(
    axis: FloatArray, values: FloatArray, positions: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Interpolate a function just above and just below each position on its `axis`.

    The two results differ only where a position lies exactly on a step.
    """
    below = np.interp(positions, axis, values)
    above = np.interp(-positions, -axis[::-1], values[::-1])
    first_at_position = np.searchsorted(axis, positions).clip(max=len(axis) - 1)
    is_on_sample = axis[first_at_position] == positions
    return np.where(is_on_sample, above, below), below


def join_around(
    positions: FloatArray, above: FloatArray, below: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the axis and the values of a function, given its values around each position.

    A position is listed twice where the values `above` and `below` it differ, to mark a step.
    """
    is_listed = np.c_[above != below, np.ones(len(positions), bool)]
    return np.c_[positions, positions][is_listed], np.c_[above, below][is_listed]


def with_samples_at(function: VelocityFunction, time: FloatArray) -> VelocityFunction:
    """Return the same function with more samples, at these two-way times in s.

    If the function was given in depth, it is linear in depth, and the new samples keep to that.
    """
    old_time = function.time
    if function.depth is None:
        all_times = np.union1d(old_time, time)
        around = values_around(old_time, function.values, all_times)
        new_time, values = join_around(all_times, *around)
        return replace(function, time=new_time, values=values)

    # A velocity that is linear in depth is exponential in time.
    added_time = np.setdiff1d(time, old_time)
    added_values = np.exp(np.interp(added_time, old_time, np.log(function.values)))
    previous = (np.searchsorted(old_time, added_time) - 1).clip(min=0)
    top_values = function.values[previous]
    growth = np.log(added_values / top_values)
    mean_factor = np.divide(np.expm1(growth), growth, out=np.ones_like(growth), where=growth != 0)
    thickness = top_values * mean_factor * (added_time - old_time[previous]) / 2
    order = np.argsort(np.r_[old_time, added_time], kind="stable")
    return replace(
        function,
        time=np.r_[old_time, added_time][order],
        values=np.r_[function.values, added_values][order],
        depth=np.r_[function.depth, function.depth[previous] + thickness][order],
    )


def subdivide_gradients(v_interval: VelocityFunction) -> VelocityFunction:
    """Add samples to a function of interval velocity wherever it changes much between two picks."""
    if is_densely_sampled(v_interval):
        return v_interval
    time = v_interval.time
    part_counts = np.ceil(np.abs(np.diff(np.log(v_interval.values))) / _MAX_RELATIVE_STEP)
    part_counts = np.minimum(part_counts, np.diff(time) // FINE_TIME_STEP)
    added_times = [
        np.linspace(time[index], time[index + 1], int(part_counts[index]) + 1)[1:-1]
        for index in np.flatnonzero(part_counts > 1)
    ]
    return with_samples_at(v_interval, np.concatenate([[], *added_times]))


def _integrate(v_interval: VelocityFunction, power: int) -> FloatArray:
    """Integrate interval velocity to the `power` 1 or 2, from time zero to each sample."""
    time = v_interval.time
    top = v_interval.values[:-1]
    base = v_interval.values[1:]
    means = (top + base) / 2 if power == 1 else (top**2 + top * base + base**2) / 3
    above_first_sample = time[0] * v_interval.values[0] ** power
    return np.cumsum(np.r_[above_first_sample, means * np.diff(time)])


def mean_from_interval(v_interval: VelocityFunction, kind: VelocityKind) -> VelocityFunction:
    """Convert interval velocity to RMS or average velocity, at the times of its samples."""
    power = _POWER[kind]
    time, first = np.unique(v_interval.time, return_index=True)
    integral = _integrate(v_interval, power)[first]
    at_time_zero = np.interp(time, v_interval.time, v_interval.values) ** power
    mean = np.divide(integral, time, out=at_time_zero, where=time > 0)
    depth = None if v_interval.depth is None else v_interval.depth[first]
    return replace(v_interval, time=time, values=mean ** (1 / power), depth=depth)


def interval_from_mean(
    function: VelocityFunction, kind: VelocityKind
) -> tuple[VelocityFunction, bool]:
    """Convert RMS or average velocity to interval velocity.

    Picks give a layer of constant velocity between each pair, and a closely sampled curve gives a
    curve. If the picks are such that no real layers could produce them, a smooth interval velocity
    is fitted to them instead. Return the interval velocity, and whether it had to be fitted.
    """
    power = _POWER[kind]
    time = np.unique(function.time.clip(min=0))
    mean = np.interp(time, function.time, function.values)
    if len(time) == 1:
        return replace(function, time=time, values=mean, depth=None), False

    integral = time * mean**power
    if is_densely_sampled(function):
        layer_time = time
        powers = np.gradient(integral, time)
        if time[0] == 0:
            powers[0] = mean[0] ** power
        else:  # The first value is the mean of all that lies above the first sample.
            layer_time = np.r_[time[0], time]
            powers = np.r_[mean[0] ** power, powers]
    else:
        boundaries = np.union1d([0], time)
        integral = integral if time[0] == 0 else np.r_[0, integral]
        layer_time = np.repeat(boundaries, 2)[1:-1]
        powers = np.repeat(np.diff(integral) / np.diff(boundaries), 2)

    lowest = max(_MIN_INTERVAL_FRACTION * mean.min(), limits.MIN_VELOCITY)
    if lowest**power <= powers.min() and powers.max() <= limits.MAX_VELOCITY**power:
        return replace(function, time=layer_time, values=powers ** (1 / power), depth=None), False

    # Average velocity is the square of the RMS value of the root of interval velocity.
    exponent = power / 2
    nodes = TimeNodes.covering(time[-1], _FIT_NODE_SPACING)
    fit_time = nodes.values.clip(min=time[0])
    fit_time = np.unique(fit_time if is_densely_sampled(function) else np.r_[fit_time, time])
    bounds = (mean.min() / 2) ** exponent, limits.MAX_VELOCITY**exponent
    picks = np.interp(fit_time, time, mean) ** exponent
    fitted = constrained_dix(fit_time, picks, PICK_ERROR, nodes.column_nodes, bounds)
    return replace(function, time=nodes.values, values=fitted ** (1 / exponent), depth=None), True


def depths_of_samples(function: VelocityFunction, kind: VelocityKind) -> FloatArray:
    """Return the depth in m of each sample of a function, along a vertical ray."""
    if function.depth is not None:
        return function.depth
    if kind == "v_average":
        return function.values * function.time / 2
    if kind == "v_interval":
        return _integrate(function, power=1) / 2
    v_interval = with_samples_at(interval_from_mean(function, kind)[0], function.time)
    return np.interp(function.time, v_interval.time, _integrate(v_interval, power=1) / 2)


def move_datum(
    function: VelocityFunction, kind: VelocityKind, height: float, replacement_velocity: float
) -> VelocityFunction:
    """Refer a function to a datum that lies `height` m above its present datum.

    The layer between the datums has the `replacement_velocity` in m/s. It is added to the function,
    or taken off if `height` is negative. Samples above the new datum are left out, so the result
    has no samples if the whole function lies above the new datum.
    """
    if height == 0:
        return function
    shift = 2 * height / replacement_velocity
    if kind == "v_interval":
        depth = function.depth
        time = function.time
        values = function.values
        if height < 0 and -shift < time[-1]:
            cut = with_samples_at(function, np.array([-shift]))
            first = np.searchsorted(cut.time, -shift, side="right") - 1
            time = cut.time[first:]
            values = cut.values[first:]
            depth = None if cut.depth is None else cut.depth[first:]
        elif height < 0:
            return replace(function, time=time[:0], values=values[:0], depth=None)
        else:
            top = with_samples_at(function, np.zeros(1))
            is_kept = top.time >= 0
            time = np.r_[-shift, 0, top.time[is_kept]]
            values = np.r_[replacement_velocity, replacement_velocity, top.values[is_kept]]
            depth = None if top.depth is None else np.r_[-height, 0, top.depth[is_kept]]
        depth = None if depth is None else depth + height
        return replace(function, time=time + shift, values=values, depth=depth)

    power = _POWER[kind]
    is_kept = function.time > max(0, -shift) + FINE_TIME_STEP / 1000  # Allow for rounding.
    time = function.time[is_kept]
    old_values = function.values[is_kept]
    depth = None if function.depth is None else function.depth[is_kept] + height
    integral = old_values**power * time + replacement_velocity**power * shift
    values = (integral.clip(min=0) / (time + shift)) ** (1 / power)
    if height > 0:
        time = np.r_[-shift, 0, time]
        values = np.r_[replacement_velocity, replacement_velocity, values]
        depth = None if depth is None else np.r_[0, height, depth]
    else:
        top_velocity = np.interp(-shift, function.time, function.values)
        if abs(top_velocity / replacement_velocity - 1) > _SAME_VELOCITY_TOLERANCE:
            largest_change = MAX_DATUM_CHANGE * old_values
            values = values.clip(old_values - largest_change, old_values + largest_change)
    return replace(function, time=time + shift, values=values, depth=depth)
