"""Grids of nodes, and the interval velocity and other fields that are defined on them.

A field has a value at each node of a coarse grid in inline, crossline and two-way time. It is
linear along each axis between the nodes, and constant beyond the outermost nodes.

These terms are used throughout:

- A location is a pair of inline and crossline numbers. `locations` has the shape (location, 2).
- A column is the values at all the time nodes under one location.
- Sloth is squared slowness, 1 / v_rms², in (s/m)². Hyperbolic moveout is t² = t0² + sloth x².
"""

from dataclasses import dataclass, field, replace
from typing import Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.interpolate import BSpline

from dsva import limits
from dsva.array_types import FloatArray, IndexArray, IntArray
from dsva.survey.axes import Box, Survey
from dsva.velocity.columns import ColumnNodes
from dsva.velocity.ellipse import EllipseAverage
from dsva.velocity.nonhyperbolic import QuarticTerm

_ELLIPSE_LAYERS_PER_NODE = 4
"""The number of thin uniform layers between two time nodes, when an NMO ellipse is averaged over
time. More layers follow the linear change between the nodes more closely, but cost more time."""


def bracketing_nodes(nodes: FloatArray, points: FloatArray) -> tuple[IntArray, FloatArray]:
    """Find the two nodes on either side of each point, and their weights for linear interpolation.

    `nodes` and `points` are positions along one axis, and `nodes` must be ascending. The indices
    and the weights both have the shape (point, 2). A point beyond the first or the last node gives
    all its weight to that node.
    """
    fractional_index = np.interp(points, nodes, np.arange(len(nodes)))
    node_before = fractional_index.astype(np.int64)
    node_after = np.minimum(node_before + 1, len(nodes) - 1)
    weight_after = fractional_index - node_before
    indices = np.stack([node_before, node_after], axis=1)
    weights = np.stack([1 - weight_after, weight_after], axis=1)
    return indices, weights


def nearest_index(ascending: NDArray[np.number], targets: FloatArray) -> IndexArray:
    """Return, for each of the `targets`, the index of the nearest value in an `ascending` array."""
    midpoints = (ascending[1:] + ascending[:-1]) / 2
    return np.searchsorted(midpoints, targets)


def _build_weight_matrix(
    indices: IntArray, weights: FloatArray, node_count: int
) -> sparse.csr_array:
    """Build a sparse (point, node) matrix in which every point uses the same number of nodes.

    `indices[k]` lists the nodes that point k uses, and `weights[k]` gives their weights.
    """
    nodes_per_point = int(np.prod(indices.shape[1:]))
    row_starts = np.arange(0, indices.size + 1, nodes_per_point)
    return sparse.csr_array(
        (weights.ravel(), indices.ravel(), row_starts), shape=(len(indices), node_count)
    )


def interpolation_matrix(nodes: FloatArray, points: FloatArray) -> sparse.csr_array:
    """Return the sparse (point, node) matrix that interpolates linearly from `nodes` to `points`.

    Both are positions along one axis, and `nodes` must be ascending. A point beyond the first or
    the last node takes the value at that node.
    """
    indices, weights = bracketing_nodes(nodes, points)
    return _build_weight_matrix(indices, weights, len(nodes))


def spline_matrix(points: FloatArray, length: float, spacing: float) -> sparse.csr_array:
    """Return the sparse (point, coefficient) matrix that evaluates a cubic B-spline at `points`.

    The spline runs from 0 to `length`, with knots about `spacing` apart, and is constant outside
    that range. All three arguments have the same unit. If `spacing` is at least twice `length`,
    there is only one coefficient, and the spline is a constant.
    """
    interval_count = round(length / spacing)
    if interval_count == 0:
        return sparse.csr_array(np.ones((len(points), 1)))
    limits.check_size(
        "Nodes along an axis", interval_count, limits.MAX_NODES_PER_AXIS, "Raise their spacing."
    )
    # Positions are counted in intervals. A cubic spline needs three more knots beyond each end.
    knots = np.arange(-3.0, interval_count + 4)
    positions = np.clip(points / length, 0, 1) * interval_count
    return BSpline.design_matrix(positions, knots, k=3)


@dataclass(frozen=True)
class TimeNodes:
    """Evenly spaced nodes in two-way time, starting at time zero."""

    spacing: float
    """The time from one node to the next, in s."""
    size: int
    """The number of nodes."""

    @classmethod
    def covering(cls, end: float, spacing: float) -> "TimeNodes":
        """Return nodes from time zero to exactly `end` s, which are about `spacing` s apart."""
        interval_count = max(1, round(end / spacing))
        return cls(spacing=end / interval_count, size=interval_count + 1)

    @property
    def values(self) -> FloatArray:
        """The two-way time of each node, in s."""
        return self.spacing * np.arange(self.size, dtype=float)

    @property
    def column_nodes(self) -> ColumnNodes:
        """The node times as `ColumnNodes`, which can convert interval velocity to RMS velocity."""
        return ColumnNodes(self.values[None])

    def finer(self, factor: int) -> "TimeNodes":
        """Return nodes over the same range of time, with the spacing divided by `factor`."""
        return TimeNodes(self.spacing / factor, factor * (self.size - 1) + 1)

    def interpolate(self, columns: FloatArray, time: FloatArray) -> FloatArray:
        """Interpolate values with shape (column, node) linearly to shape (column, time)."""
        return columns @ interpolation_matrix(self.values, time).T

    def depth(self, v_interval: FloatArray, time: FloatArray) -> FloatArray:
        """Return the depth in m at each two-way `time` in s, z = ½ ∫ v_interval dt.

        `v_interval` is in m/s with shape (column, node), and the result has the shape
        (column, time). The depth is exact at the nodes, and linear between them.
        """
        # Thickness is the mean of the two velocities, multiplied by half the two-way time.
        thickness = (v_interval[:, 1:] + v_interval[:, :-1]) * (self.spacing / 4)
        # The first node lies at depth zero, and so is left out of the interpolation.
        deeper_nodes_to_times = interpolation_matrix(self.values, time)[:, 1:]
        return np.cumsum(thickness, axis=1) @ deeper_nodes_to_times.T

    def average_ellipse(
        self, v_interval: FloatArray, ellipse: FloatArray, time: FloatArray
    ) -> EllipseAverage:
        """Average an interval NMO ellipse from time zero to each `time` in s, by Dix's formula.

        `v_interval` is in m/s with shape (column, node), and `ellipse` holds the two terms of the
        interval ellipse with shape (2, column, node). The result gives the effective ellipse and
        can carry gradients back to the nodes.
        """
        layer_boundaries = self.finer(_ELLIPSE_LAYERS_PER_NODE)
        base_times = layer_boundaries.values[1:]
        middle_times = base_times - layer_boundaries.spacing / 2
        nodes_to_layers = interpolation_matrix(self.values, middle_times)
        bases_to_times = interpolation_matrix(base_times, time)
        return EllipseAverage(nodes_to_layers, bases_to_times, v_interval, ellipse)


@dataclass(frozen=True)
class NodeGrid:
    """The positions of the nodes of a field, along inline, crossline and two-way time."""

    inline: FloatArray
    """The inline numbers of the nodes, in ascending order. They need not be whole numbers."""
    crossline: FloatArray
    """The crossline numbers of the nodes, in ascending order. They need not be whole numbers."""
    time: TimeNodes

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of nodes along the inline, the crossline and the time axis."""
        return len(self.inline), len(self.crossline), self.time.size

    @property
    def lines(self) -> tuple[FloatArray, FloatArray]:
        """The inline numbers and the crossline numbers of the nodes."""
        return self.inline, self.crossline

    @property
    def locations(self) -> FloatArray:
        """The (inline, crossline) pair of every lateral node, with crossline varying fastest."""
        return grid_locations(self.inline, self.crossline)

    def part(self, box: Box) -> "NodeGrid":
        """Return the grid of the lateral nodes that `box` selects by inline and crossline index."""
        inline_slice, crossline_slice = box
        return replace(
            self, inline=self.inline[inline_slice], crossline=self.crossline[crossline_slice]
        )

    def finer_in_time(self, factor: int = 2) -> "NodeGrid":
        """Return a copy of the grid with the spacing of its time nodes divided by `factor`."""
        return replace(self, time=self.time.finer(factor))

    def resample_in_time(self, values: FloatArray, time: TimeNodes) -> FloatArray:
        """Interpolate `values` on this grid's nodes linearly to other `time` nodes.

        The result has the shape (inline node, crossline node, new time node).
        """
        columns = self.time.interpolate(values.reshape(-1, self.time.size), time.values)
        return columns.reshape(*self.shape[:2], -1)

    def sample(self, values: FloatArray, locations: FloatArray, time: FloatArray) -> FloatArray:
        """Interpolate `values` on this grid's nodes linearly to other locations and times.

        The result has the shape (location, time), for (inline, crossline) `locations` and two-way
        `time` in s.
        """
        columns = self.lateral_weights(locations) @ values.reshape(-1, self.time.size)
        return np.ascontiguousarray(self.time.interpolate(columns, time))

    def lateral_spacing(self, survey: Survey) -> tuple[float, float]:
        """Return the distances in m between nodes, across the inlines and then along them.

        The nodes are assumed to be spread evenly over the whole `survey`. Along an axis with only
        one node, the result is the length of the survey, and at least one bin.
        """
        spacings = []
        for axis in (0, 1):
            survey_length = survey.bin_size[axis] * max(survey.fold.shape[axis] - 1, 1)
            interval_count = max(self.shape[axis] - 1, 1)
            spacings.append(survey_length / interval_count)
        across_inlines, along_inlines = spacings
        return across_inlines, along_inlines

    def box_for_lines(self, inline: NDArray[np.number], crossline: NDArray[np.number]) -> Box:
        """Find the lateral nodes that are needed to interpolate to these inlines and crosslines.

        The result is a slice of the inline nodes and a slice of the crossline nodes.
        """

        def enclosing_nodes(nodes: FloatArray, line_numbers: NDArray[np.number]) -> slice:
            """Select from the last node at or before the lines to the first at or after them."""
            numbers = line_numbers.ravel().tolist()
            start = int(nodes.searchsorted(min(numbers), side="right")) - 1
            stop = int(nodes.searchsorted(max(numbers))) + 1
            return slice(max(start, 0), min(stop, len(nodes)))

        return enclosing_nodes(self.inline, inline), enclosing_nodes(self.crossline, crossline)

    def lateral_weights(self, locations: FloatArray) -> sparse.csr_array:
        """Return the sparse matrix of bilinear interpolation to (inline, crossline) `locations`.

        The matrix has the shape (location, lateral node), where the lateral nodes are numbered with
        crossline varying fastest. Each row stores four weights, one for each corner of its cell.
        """
        inline_count, crossline_count, _ = self.shape
        inline_index, inline_weight = bracketing_nodes(self.inline, locations[:, 0])
        crossline_index, crossline_weight = bracketing_nodes(self.crossline, locations[:, 1])
        corner_index = inline_index[:, :, None] * crossline_count + crossline_index[:, None]
        corner_weight = inline_weight[:, :, None] * crossline_weight[:, None]
        return _build_weight_matrix(corner_index, corner_weight, inline_count * crossline_count)


class NodeField(Protocol):
    """Any field on a grid of nodes from which a rectangle can be cut.

    This lets a parallel task receive only the nodes that its gathers need.
    """

    @property
    def grid(self) -> NodeGrid:
        """The positions of the field's nodes."""

    def part(self, box: Box) -> Self:
        """Return the field on the lateral nodes that `box` selects by index."""


_Field = TypeVar("_Field", bound=NodeField)


def subset_for_lines(
    field: _Field, inline: NDArray[np.number], crossline: NDArray[np.number]
) -> _Field:
    """Cut `field` down to the nodes needed to interpolate to these inline and crossline numbers."""
    return field.part(field.grid.box_for_lines(inline, crossline))


class HyperbolicMoveout(Protocol):
    """Any field that gives hyperbolic moveout, t² = t0² + sloth x², where sloth is 1 / v_rms²."""

    def sloth(self, locations: FloatArray, time: FloatArray) -> FloatArray:
        """Return 1 / v_rms² in (s/m)², with shape (location, time)."""


class MoveoutField(HyperbolicMoveout, Protocol):
    """Any field that gives all the terms of an NMO correction, including any anisotropy."""

    def quartic_term(self, locations: FloatArray, time: FloatArray) -> QuarticTerm | None:
        """Return the nonhyperbolic term with shape (location, time), or None if there is none."""

    def nmo_ellipse(self, locations: FloatArray, time: FloatArray) -> FloatArray | None:
        """Return the two terms of the effective NMO ellipse, with shape (2, location, time).

        The result is None if moveout does not depend on azimuth.
        """


class MoveoutOnNodes(NodeField, MoveoutField, Protocol):
    """Any field that gives an NMO correction and is defined on a grid of nodes."""


MoveoutTerms = tuple[FloatArray, QuarticTerm | None, FloatArray | None]
"""All the terms of moveout: 1 / v_rms², any nonhyperbolic term, and any NMO ellipse."""


def moveout_terms(model: MoveoutField, locations: FloatArray, time: FloatArray) -> MoveoutTerms:
    """Sample all the terms of an NMO correction at (inline, crossline) `locations` and `time` in s.

    The results are the sloth 1 / v_rms² in (s/m)², the nonhyperbolic term or None, and the NMO
    ellipse or None. The last two axes of their arrays are (location, time).
    """
    return (
        model.sloth(locations, time),
        model.quartic_term(locations, time),
        model.nmo_ellipse(locations, time),
    )


@dataclass(frozen=True)
class _NodeArrays:
    """A base for dataclasses whose arrays all begin with a grid's inline and crossline axes."""

    grid: NodeGrid

    def part(self, box: Box) -> Self:
        """Return a copy with the grid and every array cut down to a rectangle of lateral nodes.

        `box` is a slice of the inline nodes and a slice of the crossline nodes.
        """
        arrays = {
            name: value[box] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, grid=self.grid.part(box), **arrays)


@dataclass(frozen=True)
class GridField(_NodeArrays):
    """Any quantity that is given at the nodes of a grid, and is linear between them."""

    values: FloatArray
    """The quantity, with shape (inline node, crossline node, time node)."""

    def sample(self, locations: FloatArray, time: FloatArray) -> FloatArray:
        """Interpolate the field to (inline, crossline) `locations` and two-way `time` in s.

        The result has the shape (location, time).
        """
        return self.grid.sample(self.values, locations, time)

    def values_on_grid(self, grid: NodeGrid) -> FloatArray:
        """Interpolate the field to the nodes of another `grid`, and return it in that shape."""
        return self.sample(grid.locations, grid.time.values).reshape(grid.shape)

    def stored_values(self, locations: FloatArray, time: FloatArray, v_rms: FloatArray) -> NDArray:
        """Return the values to write to the velocity store, with shape (location, time).

        A plain field is simply interpolated. `v_rms` is the RMS velocity in m/s at the same points.
        It is needed only by the subclasses whose values are relative to RMS velocity.
        """
        return self.sample(locations, time)


class FlagField(GridField):
    """A yes-or-no field, which is 1 at the nodes where a condition is true and 0 elsewhere."""

    def stored_values(self, locations: FloatArray, time: FloatArray, v_rms: FloatArray) -> NDArray:
        """Return the interpolated flag, rounded to True or False, with shape (location, time)."""
        return self.sample(locations, time) > 0.5


class RmsRatioField(GridField):
    """A quantity in m/s, such as a standard deviation, that is kept as a ratio to RMS velocity."""

    def stored_values(self, locations: FloatArray, time: FloatArray, v_rms: FloatArray) -> NDArray:
        """Return the quantity in m/s, given `v_rms` in m/s. Both have shape (location, time)."""
        return v_rms * self.sample(locations, time)


class LogRmsRatioField(GridField):
    """An alternative velocity trend that is kept as the log of its ratio to RMS velocity."""

    def stored_values(self, locations: FloatArray, time: FloatArray, v_rms: FloatArray) -> NDArray:
        """Return the trend in m/s, given `v_rms` in m/s. Both have shape (location, time)."""
        return v_rms * np.exp(self.sample(locations, time))


@dataclass(frozen=True)
class NodeModel(_NodeArrays):
    """Interval velocity on a grid of nodes, which gives RMS velocity, moveout and depth.

    In all the methods, `locations` holds (inline, crossline) numbers with shape (location, 2), and
    `time` holds two-way times in s.
    """

    v_interval: FloatArray
    """Interval velocity in m/s, with shape (inline node, crossline node, time node)."""
    ellipse: FloatArray | None = field(default=None, kw_only=True)
    """The two terms of the interval NMO ellipse, with shape (inline node, crossline node, 2, time
    node). None means that moveout does not depend on azimuth."""

    def on_grid(self, grid: NodeGrid) -> "NodeModel":
        """Interpolate the interval velocity to another `grid`. Any anisotropy is left out."""
        v_interval = self.v_interval_at(grid.locations, grid.time.values)
        return NodeModel(grid, v_interval.reshape(grid.shape))

    @property
    def even_grid(self) -> NodeGrid:
        """The model's lateral nodes, with evenly spaced times from zero to the record's end.

        This differs from `grid` only in a subclass whose nodes follow horizons.
        """
        return self.grid

    def on_even_grid(self) -> "NodeModel":
        """Return the model on time nodes that are evenly spaced and the same at every location.

        This model already has such nodes. A subclass whose nodes follow horizons must be refitted.
        """
        return self

    def on_finer_nodes(self, inline: FloatArray, crossline: FloatArray, factor: int) -> "NodeModel":
        """Interpolate the interval velocity to a finer grid.

        `inline` and `crossline` are the line numbers of the new nodes. The spacing of the time
        nodes is divided by `factor`.
        """
        return self.on_grid(NodeGrid(inline, crossline, self.grid.time.finer(factor)))

    def nodes_at(self, locations: FloatArray) -> ColumnNodes:
        """Return the times of the nodes under `locations`. Here they are the same everywhere."""
        return self.grid.time.column_nodes

    def v_interval_at(self, locations: FloatArray, time: FloatArray) -> FloatArray:
        """Return interval velocity in m/s at (inline, crossline) `locations` and `time` in s.

        The result has the shape (location, time).
        """
        return self.nodes_at(locations).v_interval(self.columns_at(locations), time)

    def columns_at(self, locations: FloatArray) -> FloatArray:
        """Interpolate interval velocity laterally to (inline, crossline) `locations`.

        The result is in m/s, with shape (location, time node).
        """
        node_columns = self.v_interval.reshape(-1, self.grid.time.size)
        return self.grid.lateral_weights(locations) @ node_columns

    def v_rms(self, locations: FloatArray, time: FloatArray) -> FloatArray:
        """Return RMS velocity in m/s at (inline, crossline) `locations` and two-way `time` in s.

        The result has the shape (location, time).
        """
        return self.sloth(locations, time) ** -0.5

    def sloth(self, locations: FloatArray, time: FloatArray) -> FloatArray:
        """Return 1 / v_rms² in (s/m)² at (inline, crossline) `locations` and two-way `time` in s.

        The result has the shape (location, time).
        """
        return self.nodes_at(locations).sloth(self.columns_at(locations), time)

    def quartic_term(self, locations: FloatArray, time: FloatArray) -> QuarticTerm | None:
        """Return None, because a model without eta has no nonhyperbolic term of moveout."""
        return None

    def nmo_ellipse(self, locations: FloatArray, time: FloatArray) -> FloatArray | None:
        """Return the two terms of the effective NMO ellipse, with shape (2, location, time).

        The result is None if the model has no ellipse, so that moveout is equal in all azimuths.
        """
        if self.ellipse is None:
            return None
        return self.average_ellipse(locations, time).effective

    def average_ellipse(self, locations: FloatArray, time: FloatArray) -> EllipseAverage:
        """Average the interval NMO ellipse from time zero to each `time` in s, by Dix's formula.

        The result gives the effective ellipse under the (inline, crossline) `locations`, and can
        carry gradients back to the nodes. The model must have an ellipse.
        """
        assert self.ellipse is not None
        nodes = self.grid.time
        # Interpolate both terms laterally at once. Then arrange them as (term, location, node).
        both_terms = self.grid.lateral_weights(locations) @ self.ellipse.reshape(-1, 2 * nodes.size)
        interval_ellipse = both_terms.reshape(-1, 2, nodes.size).swapaxes(0, 1)
        return nodes.average_ellipse(self.columns_at(locations), interval_ellipse, time)

    def depth(self, locations: FloatArray, time: FloatArray) -> FloatArray:
        """Return the depth in m at (inline, crossline) `locations` and two-way `time` in s.

        The rays are vertical, and the interval velocity is taken as the vertical velocity. The
        result has the shape (location, time).
        """
        return self.grid.time.depth(self.columns_at(locations), time)


def even_nodes(line_numbers: NDArray[np.integer], interval_count: int) -> FloatArray:
    """Return the positions of nodes that divide a range of line numbers into equal intervals.

    The nodes run from the first of the `line_numbers` to the last. If `interval_count` is zero,
    there is one node, at the mean line number.
    """
    if interval_count == 0:
        return line_numbers.mean(keepdims=True)
    return np.linspace(line_numbers[0], line_numbers[-1], interval_count + 1)


def grid_locations(inline: NDArray[np.number], crossline: NDArray[np.number]) -> FloatArray:
    """Return every pair of these inline and crossline numbers, with shape (location, 2).

    The crossline number varies fastest.
    """
    pairs = np.stack(np.meshgrid(inline, crossline, indexing="ij"), axis=-1)
    return pairs.reshape(-1, 2).astype(float)
