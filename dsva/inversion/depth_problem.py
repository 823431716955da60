"""The input of a velocity method that works in depth."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter1d

from dsva.array_types import FloatArray
from dsva.cluster.executor import Executor
from dsva.imaging.migration_input import MigrationInput, SeaFloorReflection, dominant_frequency
from dsva.processing.conditioning import Conditioning
from dsva.survey.gathers import GatherSource
from dsva.velocity.layered import LayeredModel, refit_on_nodes
from dsva.velocity.nodes import NodeGrid, NodeModel, grid_locations
from dsva.velocity.volume import Anisotropy, BinGrid, DepthVolume, fraction_below
from dsva.velocity.wells import VerticalCorrection

_SAMPLES_PER_LAYER_NODE = 4
"""The number of time samples for each node, when a depth model is converted to time and fitted to a
model with horizons. Fewer samples would blur the jumps of velocity at the horizons."""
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
    gradient_std: float = 0.0
    """The standard deviation of the starting model's vertical gradient, as a change of log velocity
    from the top of the rock to the bottom of the model. Tomography adds it to its usual prior."""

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
