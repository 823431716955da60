"""Makes the starting model of a method in depth from the result of an earlier method."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter

from dsva.array_types import FloatArray
from dsva.inversion.depth_problem import DepthProblem
from dsva.velocity.anisotropy import EtaField, vertical_to_nmo_ratio
from dsva.velocity.columns import ColumnNodes
from dsva.velocity.dix import fit_to_rms
from dsva.velocity.layered import LayeredModel, has_horizons
from dsva.velocity.nodes import GridField, NodeModel, grid_locations
from dsva.velocity.volume import Anisotropy, DepthVolume

_START_SMOOTHING = (0.75, 0.03)
"""The lateral and the vertical standard deviation of the Gaussian that smooths a model from a time
method, as fractions of the largest offset. The lateral smoothing is strong, because detail that is
shorter than a spread is mostly the effect of dip and lateral change on moveout."""
_MIGRATION_SMOOTHING = (0.125, 0.0)
"""The lateral and the vertical standard deviation of the Gaussian that smooths a model that is only
used for migration, as fractions of the largest offset. It is weak, because no later update can put
lost detail back."""
_DETAIL_LENGTH = 0.2
"""The vertical standard deviation of the Gaussian that separates the trend of a model from its
detail, as a fraction of the largest offset. Moveout resolves interval velocity only weakly over
shorter distances."""
_FALSE_DETAIL = 0.04
"""The RMS size, in log velocity, of the vertical detail that errors of moveout give to a model
from a time method. Detail that is much stronger, such as a fast layer, is real."""
_GRADIENT_ERROR = 0.1
"""The standard deviation, in log velocity, by which the error of a model from a time method changes
from the top of the rock to the bottom of the model. Dip makes the deep part too fast, and the
shallow part has few offsets."""
_DIP_BIAS = 0.03
"""The fraction by which dip typically raises stacking velocity. A dip of 14 degrees gives 3%."""
_ETA_SCATTER = 0.03
"""The typical error of interval eta on flat beds. An eta much further below zero is taken as an
effect of dip, and not of anisotropy."""
_UNKNOWN_ETA_WEIGHT = 0.05
"""The weight of an unknown eta in the smoothing, relative to a measured eta. It is small so that
measured neighbours dominate, and above zero so that every node gets a value."""


def with_start_model(
    depth: DepthProblem, model: NodeModel | DepthVolume, final: bool = False
) -> DepthProblem:
    """Return the `depth` problem with `model` as its starting model, clipped to the bounds.

    A model in depth is only resampled. A model in time is converted to depth and smoothed, because
    its detail is mostly the effect of dip and lateral change on moveout. The depth methods stay
    close to their starting model, so they could not remove that false detail.

    `final` means that the model will be used for migration without being updated. A model in time
    is then smoothed less.
    """
    axes = depth.start.axes
    gradient_std = 0.0
    if not isinstance(model, DepthVolume):
        v_interval = _convert_to_depth_and_smooth(depth, model, model.v_interval, final=final)
        if not (final or has_horizons(model)):
            v_interval = remove_weak_detail(depth, v_interval)
            gradient_std = _GRADIENT_ERROR
    elif np.array_equal(model.axes[2], axes[2]):
        v_interval = model.values
    else:
        v_interval = model.on_axes(axes).values
    start = depth.start.with_values(np.clip(v_interval, *depth.bounds))
    return replace(depth, start=start, gradient_std=gradient_std)


def remove_weak_detail(depth: DepthProblem, v_interval: FloatArray) -> FloatArray:
    """Remove the vertical detail of a model wherever errors of moveout could have caused it.

    The detail is the departure from a trend, which is a straight line fitted about each depth. A
    constant gradient is therefore kept, up to the sea floor. Where the detail has the mean square
    s², it is multiplied by 1 - b² / s², with b the usual size of false detail (James and Stein,
    1961). `v_interval` and the result are in m/s, on the axes of the starting model of `depth`.
    """
    depths = depth.start.axes[2]
    lag = (depths[:, None] - depths) / (_DETAIL_LENGTH * depth.source.survey.max_offset)
    window = np.exp(-0.5 * lag**2)
    weight = depth.below_water + 1e-6

    # Solve the two normal equations of a weighted straight line about every depth.
    weight_sum, lag_sum, squared_lag_sum = (weight @ (window * lag**power) for power in range(3))
    value_sum, product_sum = ((weight * v_interval) @ (window * lag**power) for power in range(2))
    determinant = weight_sum * squared_lag_sum - lag_sum**2
    trend = (squared_lag_sum * value_sum - lag_sum * product_sum) / determinant

    detail = v_interval - trend
    mean_square = (weight * (detail / v_interval) ** 2) @ window / weight_sum
    return trend + detail * np.maximum(1 - _FALSE_DETAIL**2 / (mean_square + 1e-30), 0)


def blend_migration_velocity(
    migration_model: NodeModel, migration_std: GridField, stacking_model: NodeModel
) -> NodeModel:
    """Blend the velocities from after and before time migration, by how reliable each is.

    `migration_model` comes from migrated gathers, and `migration_std` is its standard deviation in
    log RMS velocity. `stacking_model` comes from unmigrated gathers, and so is biased by dip. The
    blend follows the migration model where its standard deviation is small compared with a typical
    dip bias, and the stacking model elsewhere.

    The RMS velocities are blended. The result is the interval velocity that fits the blend, on the
    nodes of the migration model.
    """
    locations = migration_model.grid.locations
    time = migration_model.even_grid.time.finer(2).values
    migration_weight = 1 / (1 + (migration_std.sample(locations, time) / _DIP_BIAS) ** 2)
    v_rms_migration = migration_model.v_rms(locations, time)
    v_rms_stacking = stacking_model.v_rms(locations, time)
    v_rms = v_rms_stacking * (v_rms_migration / v_rms_stacking) ** migration_weight

    lowest = min(migration_model.v_interval.min(), stacking_model.v_interval.min())
    highest = max(migration_model.v_interval.max(), stacking_model.v_interval.max())
    # Fit much more closely than the dip bias, so that the fit does not undo the blend.
    relative_error = _DIP_BIAS / 10
    return fit_to_rms(migration_model, time, v_rms, relative_error, (lowest, highest))


def with_anisotropy(
    depth: DepthProblem, time_model: NodeModel, eta: EtaField, with_delta: bool
) -> DepthProblem:
    """Return the `depth` problem with VTI anisotropy, from an `eta` that was found in time.

    Interval eta is converted to depth with the velocity of `time_model`, and smoothed. Eta counts
    as unknown where the offsets were too short to measure it, and where dip has made it negative.
    There it is filled in from its neighbours. The water stays isotropic.

    If `with_delta` is true and `eta` carries a Thomsen's delta, the starting model and eta are also
    moved to the depths that vertical velocity gives.
    """
    negative_eta_penalty = 1 + (np.minimum(eta.values, 0) / _ETA_SCATTER) ** 2
    weight = ~eta.unresolved / negative_eta_penalty + _UNKNOWN_ETA_WEIGHT
    eta_in_depth = _convert_to_depth_and_smooth(depth, time_model, weight * eta.values.clip(0))
    eta_in_depth = eta_in_depth / _convert_to_depth_and_smooth(depth, time_model, weight)

    start = depth.start
    vertical_to_nmo = np.ones(start.values.shape)
    if with_delta and eta.delta:
        vertical_to_nmo += depth.below_water * (
            vertical_to_nmo_ratio(eta.delta, start.two_way_times()) - 1
        )
        # Each layer keeps its vertical time, so its thickness scales with its vertical velocity.
        v_nmo, eta_in_depth, vertical_to_nmo = (
            start.with_values(values).stretch_depths(vertical_to_nmo, start.axes[2]).values
            for values in (start.values, eta_in_depth, vertical_to_nmo)
        )
        start = start.with_values(np.clip(v_nmo, *depth.bounds))
    anisotropy = Anisotropy(depth.below_water * eta_in_depth, vertical_to_nmo)
    return replace(depth, start=start, anisotropy=anisotropy)


def _convert_to_depth_and_smooth(
    depth: DepthProblem, time_model: NodeModel, values: FloatArray, final: bool = False
) -> FloatArray:
    """Convert `values` at the nodes of a `time_model` to depth, and smooth them below the water.

    The conversion uses vertical rays and the velocity of `time_model`. The result is on the axes of
    the `depth` problem's starting model. The water has almost no weight in the smoothing, so that
    its values do not leak into the rock. If `final` is true, the smoothing is the weaker one for a
    model that is only used for migration. A model with horizons is smoothed only along its layers.
    """
    axes = depth.start.axes
    offset_fractions = _MIGRATION_SMOOTHING if final else _START_SMOOTHING
    lateral_std, vertical_std = depth.source.survey.max_offset * np.array(offset_fractions)
    if has_horizons(time_model):
        return _smooth_along_layers(depth, time_model, values, lateral_std)
    # The depths start at zero, so the second depth equals the step.
    depth_step = axes[2][1]
    std_in_samples = [*depth.lateral_columns(lateral_std), vertical_std / depth_step]
    std_in_samples = np.minimum(std_in_samples, depth.below_water.shape).tolist()

    values_in_depth = DepthVolume.from_time(time_model, axes, values).values
    weight = depth.below_water + 1e-6
    weighted_sum = gaussian_filter(values_in_depth * weight, std_in_samples)
    return weighted_sum / gaussian_filter(weight, std_in_samples)


def _smooth_along_layers(
    depth: DepthProblem, time_model: LayeredModel, values: FloatArray, lateral_std: float
) -> FloatArray:
    """Smooth `values` at the nodes of a `time_model` along its layers, and convert them to depth.

    The jumps at the horizons stay sharp. The velocity that gives the depths is smoothed in the same
    way, by a Gaussian with the standard deviation `lateral_std` in m. The result is on the axes of
    the `depth` problem's starting model. In the water, it repeats the value below the sea floor.
    """
    grid = time_model.grid
    node_spacing = [
        (depth.bin_grid.length(axis) or np.inf) / max(grid.shape[axis] - 1, 1) for axis in (0, 1)
    ]
    std_in_nodes = np.minimum(lateral_std / np.array(node_spacing), grid.shape[:2])
    smooth = partial(gaussian_filter, sigma=(*std_in_nodes, 0))
    smooth_model = replace(time_model, v_interval=smooth(time_model.v_interval))

    inlines, crosslines, depths = depth.start.axes
    locations = grid_locations(inlines, crosslines)
    columns = grid.lateral_weights(locations) @ smooth(values).reshape(-1, grid.time.size)
    # Interpolation between nodes works in depth just as it does in time.
    nodes_in_depth = ColumnNodes(smooth_model.node_depths(locations))
    return nodes_in_depth.v_interval(columns, depths).reshape(depth.start.values.shape)
