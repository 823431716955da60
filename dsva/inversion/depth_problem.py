"""The input of a velocity method that works in depth, and the making of its starting model."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter1d

from dsva.array_types import FloatArray
from dsva.cluster.executor import Executor
from dsva.imaging.migration_input import MigrationInput, SeaFloorReflection, dominant_frequency
from dsva.processing.conditioning import Conditioning
from dsva.survey.gathers import GatherSource
from dsva.velocity.anisotropy import EtaField, vertical_to_nmo_ratio
from dsva.velocity.columns import ColumnNodes
from dsva.velocity.dix import fit_to_rms
from dsva.velocity.layered import LayeredModel, has_horizons, refit_on_nodes
from dsva.velocity.nodes import GridField, NodeGrid, NodeModel, grid_locations
from dsva.velocity.volume import Anisotropy, BinGrid, DepthVolume, fraction_below
from dsva.velocity.wells import VerticalCorrection

_START_SMOOTHING = (0.75, 0.03)
"""The lateral and the vertical standard deviation of the Gaussian that smooths a model from a time
method, as fractions of the largest offset. The lateral smoothing is strong, because detail that is
shorter than a spread is mostly the effect of dip and lateral change on moveout."""
_MIGRATION_SMOOTHING = (0.125, 0.0)
"""The lateral and the vertical standard deviation of the Gaussian that smooths a model that is only
used for migration, as fractions of the largest offset. It is weak, because no later update can put
lost detail back."""
_SAMPLES_PER_LAYER_NODE = 4
"""The number of time samples for each node, when a depth model is converted to time and fitted to a
model with horizons. Fewer samples would blur the jumps of velocity at the horizons."""
_DIP_BIAS = 0.03
"""The fraction by which dip typically raises stacking velocity. A dip of 14 degrees gives 3%."""
_ETA_SCATTER = 0.03
"""The typical error of interval eta on flat beds. An eta much further below zero is taken as an
effect of dip, and not of anisotropy."""
_UNKNOWN_ETA_WEIGHT = 0.05
"""The weight of an unknown eta in the smoothing, relative to a measured eta. It is small so that
measured neighbours dominate, and above zero so that every node gets a value."""
_ANALYSIS_AGC_PERIODS = 4
"""The length in dominant periods of the AGC window for velocity analysis in depth. The wide-angle
reflection from the sea floor can be a hundred times as strong as the events behind it. In a longer
window it would set the gain, and the far offsets would drop out of the image gathers."""
_FOLD_SMOOTHING = 0.1
"""The standard deviation of the Gaussian that smooths the fold map, as a fraction of the largest
offset. It evens out the fold from bin to bin, but preserves the taper at the ends of the lines."""
_FULL_FOLD_RATIOS = (0.6, 0.95)
"""The ratios of the fold to the highest fold nearby, between which the offset coverage rises from 0
to 1. Lower ratios would let the distorted images at the ends of the lines affect the velocity."""


@dataclass(frozen=True)
class DepthGridRequirements:
    """What one depth method needs from the depth grid and from the survey's layout."""

    method: str
    """The name of the method, for messages."""
    max_frequency: float
    """The highest frequency that the method migrates, in Hz."""
    line_axis: int | None
    """The axis of the bin grid (0 across the inlines, 1 along them) on which the method needs a
    minimum number of bins. None means that the method needs all sources and receivers to line up
    along one axis, and needs the bins on that axis."""


@dataclass(frozen=True)
class DepthProblem:
    """The gathers, the starting model and the constraints of a method that works in depth.

    Each depth method reads and conditions the traces itself, so the problem holds a source of
    gathers and not chunks that are already loaded.
    """

    executor: Executor
    """Runs tasks on the workers."""
    source: GatherSource
    """The gathers, without conditioning."""
    bin_grid: BinGrid
    """Converts between line numbers and distances in m."""
    line_axis: int
    """The axis of the bin grid along which the sources and receivers line up."""
    start: DepthVolume
    """The starting model of interval velocity in depth."""
    bounds: tuple[FloatArray, FloatArray]
    """The lower and upper bounds on interval velocity, in m/s on the starting model's axes."""
    below_water: FloatArray
    """A mask on the starting model's axes. It is zero in the water, and one below the sea floor."""
    flattening_model: NodeModel
    """One velocity function in time that roughly flattens the gathers, even if the starting model
    does not."""
    water_velocity: float
    """The velocity of the water, in m/s."""
    horizons: list[FloatArray] = field(default_factory=list)
    """Maps of the depth of each horizon, in m on the starting model's lateral axes."""
    update_top: FloatArray | None = None
    """A map of the depth in m above which the model must not be changed."""
    anisotropy: Anisotropy | None = None
    """Any VTI anisotropy. If there is some, the depth models hold interval NMO velocity."""
    start_std: DepthVolume | None = None
    """The standard deviation of the starting model in log velocity, if an earlier depth method has
    measured it. The update is then held within about this deviation."""

    def vertical_velocity(self, model: DepthVolume) -> DepthVolume:
        """Convert a `model` of interval NMO velocity to vertical velocity, at the same depths.

        Without anisotropy the two are equal, and the `model` itself is returned.
        """
        if not self.anisotropy:
            return model
        return model.with_values(model.values * self.anisotropy.vertical_to_nmo_ratio)

    def to_nmo_depths(self, model: DepthVolume) -> DepthVolume:
        """Stretch a `model` of interval NMO velocity from true depths to isotropic depths.

        With Thomsen's delta, true depth follows from vertical velocity. In the result, each value
        lies at the depth that the NMO velocity itself would give for the same vertical time. If
        there is no delta, the `model` itself is returned.
        """
        if not self.anisotropy:
            return model
        vertical_to_nmo = self.anisotropy.vertical_to_nmo_ratio
        if vertical_to_nmo.min() == vertical_to_nmo.max() == 1:
            return model
        # The output depth axis is lengthened by the largest stretch, so that nothing is cut off.
        return model.stretch_depths(1 / vertical_to_nmo, model.axes[2] / vertical_to_nmo.min())

    def to_time(self, model: DepthVolume, grid: NodeGrid) -> NodeModel:
        """Convert a depth `model` to vertical two-way time on `grid`, allowing for any delta."""
        return self.to_nmo_depths(model).to_time(grid)

    def with_correction(
        self, correction: VerticalCorrection, model: DepthVolume
    ) -> tuple["DepthProblem", DepthVolume]:
        """Change the ratio of vertical to NMO velocity to the ratio that ties `model` to wells.

        `model` is interval NMO velocity, at the depths that the present ratio gives. Returns the
        problem with the new ratio, and the `model` at the new depths. Each layer keeps its vertical
        time, so its thickness scales with its vertical velocity.
        """
        shape = model.values.shape
        old = self.anisotropy or Anisotropy(np.zeros(shape), np.ones(shape))
        times = self.vertical_velocity(model).two_way_times().reshape(-1, shape[2])
        ratio = correction.vertical_to_nmo_ratio(grid_locations(*model.axes[:2]), times)
        ratio = 1 + self.below_water * (ratio.reshape(shape) - 1)
        stretch = ratio / old.vertical_to_nmo_ratio
        v_nmo, eta, ratio = (
            model.with_values(values).stretch_depths(stretch, model.axes[2]).values
            for values in (model.values, old.eta, ratio)
        )
        problem = replace(self, anisotropy=Anisotropy(eta, ratio))
        return problem, model.with_values(np.clip(v_nmo, *self.bounds))

    def to_layers(self, model: DepthVolume, template: LayeredModel) -> NodeModel:
        """Convert a depth `model` to time, on the nodes of a `template` that follow horizons."""
        in_time = self.to_time(model, template.even_grid.finer_in_time(_SAMPLES_PER_LAYER_NODE))
        return refit_on_nodes(in_time, template, (model.values.min(), model.values.max()))

    @cached_property
    def update_mask(self) -> FloatArray:
        """The fraction of each cell of the depth model that may be changed, from 0 to 1.

        A cell may be changed as far as it lies below both the water and the map `update_top`.
        """
        depths = self.start.axes[2]
        below_top = 1 if self.update_top is None else fraction_below(depths, self.update_top)
        return self.below_water * below_top

    @cached_property
    def offset_coverage(self) -> DepthVolume:
        """A map of how complete the range of offsets is in each bin, from 0 to 1.

        It compares the smoothed fold with the highest fold within one largest offset along the
        shooting direction. It falls to zero at the ends of the lines, where offsets are missing and
        images are distorted. The volume has a single depth.
        """
        survey = self.source.survey
        bin_size = self.bin_grid.bin_size
        std_in_bins = [_FOLD_SMOOTHING * survey.max_offset / size for size in bin_size]
        # The fold is zero beyond the ends of the lines, but continues beyond the survey's sides.
        edge_modes = ["constant" if axis == self.line_axis else "nearest" for axis in (0, 1)]
        fold = gaussian_filter(survey.fold.astype(float), std_in_bins, mode=edge_modes)
        max_offset_in_bins = int(survey.max_offset / bin_size[self.line_axis])
        highest_fold = maximum_filter1d(fold, 2 * max_offset_in_bins + 1, axis=self.line_axis)
        coverage = np.interp(fold / (highest_fold + 1e-9), _FULL_FOLD_RATIOS, [0, 1])
        return DepthVolume((*self.bin_grid.lines, np.zeros(1)), coverage[..., None])

    @property
    def water_depth(self) -> FloatArray:
        """The depth of the water in m, on the starting model's lateral axes. It is zero on land."""
        # The depths start at zero, so the second depth equals the step.
        depth_step = self.start.axes[2][1]
        water_samples = (self.below_water == 0).sum(axis=2)
        # The sea floor is taken to lie half a step below the last sample that is in the water.
        return np.maximum(water_samples - 0.5, 0) * depth_step

    def lateral_columns(self, length: float) -> FloatArray:
        """Convert a `length` in m to a number of the model's columns, along each lateral axis.

        The number is zero along an axis that has a single line.
        """
        column_steps = np.array(self.start.values.shape[:2]) - 1
        return length * column_steps / [self.bin_grid.length(axis) or 1 for axis in (0, 1)]

    def migration_conditioning(
        self, conditioning: Conditioning, stretch: float, *, is_final: bool
    ) -> MigrationInput:
        """Adapt the `conditioning` of the traces for depth migration.

        The stretch mute is set to `stretch`, the largest ratio of recorded to zero-offset time. The
        dominant frequency becomes the one that is migrated. Unless the user set the AGC window, the
        window is rescaled so that it holds the same number of dominant periods as before. The
        window is shortened for velocity analysis, which is any migration that is not `is_final`.
        """
        settings = conditioning.settings.model_copy(update={"stretch": stretch})
        migrated_frequency = dominant_frequency(conditioning)
        agc_window = conditioning.agc
        if settings.agc is None:
            agc_window = agc_window * (conditioning.frequency / migrated_frequency)
            if not is_final:
                agc_window = min(agc_window, _ANALYSIS_AGC_PERIODS / migrated_frequency)
        conditioning = replace(
            conditioning, settings=settings, frequency=migrated_frequency, agc=agc_window
        )
        sea_floor = None
        if self.water_depth.any():
            water_depth = DepthVolume(
                (*self.start.axes[:2], np.zeros(1)), self.water_depth[..., None].astype("f4")
            )
            sea_floor = SeaFloorReflection(water_depth, self.water_velocity)
        return MigrationInput(conditioning, self.flattening_model, sea_floor)

    @property
    def cache_key(self) -> Any:
        """The values that identify this problem in a checkpoint: all fields but the executor."""
        return [getattr(self, entry.name) for entry in fields(self) if entry.name != "executor"]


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
    if not isinstance(model, DepthVolume):
        v_interval = _convert_to_depth_and_smooth(depth, model, model.v_interval, final=final)
    elif np.array_equal(model.axes[2], axes[2]):
        v_interval = model.values
    else:
        v_interval = model.on_axes(axes).values
    return replace(depth, start=depth.start.with_values(np.clip(v_interval, *depth.bounds)))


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
