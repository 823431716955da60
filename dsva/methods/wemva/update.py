"""A smooth change to a velocity model in depth.

The change of log velocity is a sum of cubic B-splines at several scales, where a scale is one set
of evenly spaced nodes. All the scales stay free, so fine nodes can take over detail that the coarse
nodes only approximated.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dsva.array_types import Float32Array, FloatArray
from dsva.inversion.bed_structure import BED_FOLLOWING_SPACING
from dsva.inversion.depth_problem import DepthProblem
from dsva.methods.wemva import tuning
from dsva.velocity.nodes import bracketing_nodes, spline_matrix
from dsva.velocity.volume import BinGrid, DepthVolume, VolumeAxes, apply_along_axes

SplineMatrices = list[list[sparse.csr_array]]
"""For each scale of nodes, the (point, node) matrix of the splines along each of the three axes."""

_BOUND_MARGIN = 1e-9
"""The relative amount by which the velocity bounds are widened. A cell on a bound has no gradient,
so without this margin an initial model that lies on a bound could never leave it."""


@dataclass(frozen=True)
class UpdateAdjoint:
    """Converts a gradient by interval velocity into a gradient by the spline nodes of an update.

    It is the transpose of the derivative of `SplineUpdate.velocity`, at one model.
    """

    velocity_derivative: Float32Array
    """The change of each cell's velocity, in m/s, for a unit change of the sum of the splines. It
    is zero in the water, and in cells that are clipped to a bound."""
    spline_matrices: SplineMatrices
    scale_factors: list[Float32Array | float]
    """The number or the volume by which the splines of each scale are multiplied."""

    def __call__(self, velocity_gradient: NDArray[np.floating]) -> FloatArray:
        """Return the gradient by all the spline nodes, as one vector with the coarsest first.

        `velocity_gradient` is the gradient by interval velocity, on (inline, crossline, depth).
        """
        log_gradient = (velocity_gradient * self.velocity_derivative).astype(float)
        node_gradients = []
        for matrices, factor in zip(self.spline_matrices, self.scale_factors, strict=True):
            transposes = [matrix.T for matrix in matrices]
            node_gradients.append(apply_along_axes(transposes, factor * log_gradient).ravel())
        return np.concatenate(node_gradients)


@dataclass(frozen=True)
class SplineUpdate:
    """Turns the values of spline nodes into a model of interval velocity in depth.

    The initial model is changed only below the water, and stays within its bounds. The nodes of all
    the scales lie end to end in one vector, in the order of `spacings`.
    """

    bin_grid: BinGrid
    max_depth: float
    """The depth of the bottom of the whole model, in m."""
    volumes: list[DepthVolume]
    """Four volumes that cover `axes`: the initial interval velocity, its lower bound and its upper
    bound in m/s, and the factor on the splines. The factor is 0 in the water. Below the water it is
    1, or else proportional to the standard deviation that an earlier depth method measured."""
    axes: VolumeAxes
    """The inline numbers, crossline numbers and depths at which the model is evaluated."""
    spacings: list[tuple[float, float]]
    """For each scale, the lateral and the vertical distance between its nodes, in m."""
    bed_following_change: DepthVolume | None = None
    """The change of log velocity that would make the model follow the beds. If it is given, the
    splines of the last scale say what fraction of this change is applied."""

    @classmethod
    def from_start(
        cls,
        depth: DepthProblem,
        spacings: list[tuple[float, float]],
        bed_following_change: DepthVolume | None = None,
    ) -> "SplineUpdate":
        """Build an update that covers the whole initial model of `depth`.

        Each item of `spacings` adds a set of spline nodes with that (lateral, vertical) spacing in
        m. `bed_following_change` is the change of log velocity that would make the model follow the
        beds. If it is given, one more coarse set of nodes controls how much of it is applied.
        """
        start = depth.start
        lower_bound, upper_bound = depth.bounds
        freedom = depth.below_water
        if depth.start_std:
            freedom = freedom * depth.start_std.on_axes(start.axes).values / tuning.UPDATE_DEVIATION
        volumes = [
            start.with_values(values)
            for values in (start.values, lower_bound, upper_bound, freedom)
        ]
        all_spacings = list(spacings)
        if bed_following_change is not None:
            bed_spacing = BED_FOLLOWING_SPACING * depth.source.survey.max_offset
            all_spacings.append((bed_spacing, bed_spacing))
        return cls(
            bin_grid=depth.bin_grid,
            max_depth=float(start.axes[2][-1]),
            volumes=volumes,
            axes=start.axes,
            spacings=all_spacings,
            bed_following_change=bed_following_change,
        )

    def nodes_from_coarser(self, coarser: "SplineUpdate", coarser_nodes: FloatArray) -> FloatArray:
        """Return this update's vector of nodes, filled from the nodes of a `coarser` update.

        This update has all the scales of `coarser`, and a finer scale whose nodes start at zero.
        Any nodes that control the bed-following change stay at the end of the vector.

        A scale is one set of evenly spaced spline nodes. The bed-following change is the change of
        velocity that would make the model follow the imaged beds.
        """
        bed_node_count = 0
        if coarser.bed_following_change is not None:
            bed_node_count = coarser.node_counts[-1]
        velocity_node_count = len(coarser_nodes) - bed_node_count

        nodes = np.zeros(sum(self.node_counts))
        nodes[:velocity_node_count] = coarser_nodes[:velocity_node_count]
        nodes[len(nodes) - bed_node_count :] = coarser_nodes[velocity_node_count:]
        return nodes

    def crop_to(self, axes: VolumeAxes) -> "SplineUpdate":
        """Return an update with the same nodes that evaluates the model on other `axes`.

        It holds only the samples of the initial model that are needed to interpolate onto those
        axes, so it is small enough to send to a worker.
        """

        def crop(volume: DepthVolume) -> DepthVolume:
            indices = [
                np.unique(bracketing_nodes(old_axis, new_axis)[0])
                for old_axis, new_axis in zip(volume.axes, axes, strict=True)
            ]
            inlines, crosslines, depths = (
                axis[index] for axis, index in zip(volume.axes, indices, strict=True)
            )
            return DepthVolume((inlines, crosslines, depths), volume.values[np.ix_(*indices)])

        volumes = [crop(volume) for volume in self.volumes]
        bed_change = None
        if self.bed_following_change is not None:
            bed_change = crop(self.bed_following_change)
        return replace(self, volumes=volumes, axes=axes, bed_following_change=bed_change)

    @property
    def node_shapes(self) -> list[tuple[int, ...]]:
        """For each scale of splines, the numbers of nodes along inline, crossline and depth.

        A scale is one set of evenly spaced nodes.
        """
        return [tuple(matrix.shape[1] for matrix in scale) for scale in self._spline_matrices]

    @property
    def node_counts(self) -> list[int]:
        """The total number of nodes in each scale of splines.

        A scale is one set of evenly spaced nodes.
        """
        return [prod(shape) for shape in self.node_shapes]

    def split_by_scale(self, nodes: FloatArray) -> list[FloatArray]:
        """Split the vector of all `nodes` into one (inline, crossline, depth) array per scale.

        A scale is one set of evenly spaced spline nodes. The scales lie end to end in the vector.
        """
        scale_ends = np.cumsum(self.node_counts, dtype=int)
        vectors = np.split(nodes, scale_ends)[:-1]  # the piece after the last end is empty
        return [
            vector.reshape(shape) for vector, shape in zip(vectors, self.node_shapes, strict=True)
        ]

    def node_depths(self) -> FloatArray:
        """Return the depth in m of every spline node, in the order of the vector of nodes.

        Cubic B-splines have one node above the top of the model and one below its bottom. These
        two are given the depths of the top and of the bottom.
        """
        depths_by_scale = []
        for shape in self.node_shapes:
            level_count = shape[-1]
            # Cubic B-splines over n cells have n + 3 nodes.
            cell_count = max(level_count - 3, 0)
            cells_from_top = (np.arange(level_count) - 1).clip(0, cell_count)
            level_depths = self.max_depth * cells_from_top / max(cell_count, 1)
            # Depth is the last axis, so the levels repeat for every lateral position.
            depths_by_scale.append(np.resize(level_depths, prod(shape)))
        return np.concatenate(depths_by_scale)

    def velocity(self, nodes: FloatArray) -> FloatArray:
        """Return the interval velocity in m/s for these `nodes`, on (inline, crossline, depth).

        Below the water it is the initial velocity times exp(sum of the splines of all scales). The
        result is clipped to the velocity bounds.

        A scale is one set of evenly spaced spline nodes.
        """
        v_initial, lower_bound, upper_bound, freedom = self._volumes_on_axes
        scales = zip(
            self._spline_matrices, self.split_by_scale(nodes), self._scale_factors, strict=True
        )
        log_change = sum(
            factor * apply_along_axes(matrices, scale_nodes)
            for matrices, scale_nodes, factor in scales
        )
        return np.clip(v_initial * np.exp(freedom * log_change), lower_bound, upper_bound)

    def adjoint_at(self, v_interval: FloatArray) -> UpdateAdjoint:
        """Return the operator that turns a gradient by velocity into a gradient by the nodes.

        It is valid at the model `v_interval`, in m/s, which `velocity` returned. Cells in the water
        and cells that are clipped to a bound do not depend on the nodes.
        """
        _, lower_bound, upper_bound, freedom = self._volumes_on_axes
        is_within_bounds = (v_interval > lower_bound) & (v_interval < upper_bound)
        derivative = v_interval * freedom * is_within_bounds
        return UpdateAdjoint(
            derivative.astype(np.float32), self._spline_matrices, self._scale_factors
        )

    @cached_property
    def _scale_factors(self) -> list[Float32Array | float]:
        """The factor that turns the splines of each scale into a change of log velocity.

        It is 1 for an ordinary scale. If the model may follow the beds, the factor of the last
        scale is a volume, which is proportional to the bed-following change.

        A scale is one set of evenly spaced spline nodes.
        """
        factors: list[Float32Array | float] = [1.0] * len(self.spacings)
        if self.bed_following_change is not None:
            bed_change = self.bed_following_change.on_axes(self.axes).values
            factors[-1] = (tuning.BED_NODE_SCALE * bed_change).astype(np.float32)
        return factors

    @cached_property
    def _volumes_on_axes(self) -> list[FloatArray]:
        """The initial interval velocity, its lower and upper bounds, and how freely it may change.

        All four arrays are interpolated to the grid on which the model is evaluated.
        """
        v_initial, lower_bound, upper_bound, freedom = (
            volume.on_axes(self.axes).values for volume in self.volumes
        )
        return [
            v_initial,
            lower_bound * (1 - _BOUND_MARGIN),
            upper_bound * (1 + _BOUND_MARGIN),
            freedom,
        ]

    @cached_property
    def _spline_matrices(self) -> SplineMatrices:
        """For each scale, the (point, node) spline matrices along inline, crossline and depth.

        A scale is one set of evenly spaced spline nodes.
        """
        matrices_by_scale = []
        for lateral_spacing, vertical_spacing in self.spacings:
            matrices = []
            for axis in (0, 1):
                metres = self.bin_grid.to_metres(axis, self.axes[axis])
                matrices.append(spline_matrix(metres, self.bin_grid.length(axis), lateral_spacing))
            matrices.append(spline_matrix(self.axes[2], self.max_depth, vertical_spacing))
            matrices_by_scale.append(matrices)
        return matrices_by_scale


def to_survey_axes(bin_grid: BinGrid, shooting_axis: int, positions: VolumeAxes) -> VolumeAxes:
    """Convert positions on the migration's grid to inline numbers, crossline numbers and depths.

    `positions` holds y across the recording direction, x along it, and the depths, all in m.
    `shooting_axis` is the axis of the bins along which x runs: 0 if the inline number changes along
    x, and 1 if the crossline number does.
    """
    y, x, z = positions
    axis_0_metres, axis_1_metres = (y, x) if shooting_axis == 1 else (x, y)
    inlines = bin_grid.to_line_numbers(0, axis_0_metres)
    crosslines = bin_grid.to_line_numbers(1, axis_1_metres)
    return inlines, crosslines, z
