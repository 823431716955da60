"""Interval velocity in depth."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid

from dsva.survey.axes import Survey
from dsva.velocity.depth import time_from_interval
from dsva.velocity.functions import Function, Functions
from dsva.velocity.nodes import NodeGrid, NodeModel, hats
from dsva.velocity.rms_kernel import Doubles

Axes = tuple[Doubles, Doubles, Doubles]


def along_axes(matrices: list, values: NDArray) -> NDArray:
    """Apply one matrix along each of the three axes."""
    for matrix in matrices:
        values = (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
        values = np.moveaxis(values, 0, 2)
    return values


def fraction_below(levels: Doubles, top: Doubles) -> Doubles:
    """Of the cell around each level, under a map of depths."""
    return np.clip((levels - top[..., None]) / levels[1] + 0.5, 0, 1)


@dataclass(frozen=True)
class Volume:
    """Linear between its samples, and constant outside them."""

    axes: Axes
    """Inline numbers, crossline numbers, and depths in m from time zero."""
    values: Doubles

    @classmethod
    def from_time(cls, model: NodeModel, axes: Axes, shown: Doubles | None = None) -> "Volume":
        """By vertical rays. It holds the model's velocity, or what is `shown` on the same nodes."""
        nodes, where = model.grid.time.finer(8), model.grid.locations
        own, values = (
            model.grid.resampled(field, nodes).reshape(len(where), -1)
            for field in (model.v_interval, model.v_interval if shown is None else shown)
        )
        pairs = zip(nodes.depth(own, nodes.values), values, strict=True)
        columns = np.array([np.interp(axes[2], *pair) for pair in pairs])
        coarse = model.grid.inline, model.grid.crossline, axes[2]
        return cls(coarse, columns.reshape(*model.grid.shape[:2], -1)).on(axes)

    def on(self, axes: Axes) -> "Volume":
        return Volume(axes, along_axes(list(map(hats, self.axes, axes)), self.values))

    def in_time(self, grid: NodeGrid) -> NodeModel:
        """By vertical rays, fitted to the nodes."""
        where, depth = grid.locations, self.axes[2]
        columns = self.on((grid.inline, grid.crossline, depth)).values.reshape(len(where), -1)
        members = [
            Function(time_from_interval(depth, column), column, *place)
            for column, place in zip(columns, where, strict=True)
        ]
        return NodeModel(grid, Functions("v_interval", members).on_nodes(grid, (0, np.inf)))

    def times(self) -> Doubles:
        """Vertical two-way time to each sample."""
        return cumulative_trapezoid(2 / self.values, self.axes[2], initial=0)

    def times_at(self, depths: Doubles) -> Doubles:
        """For a map of them."""
        pairs = zip(depths.ravel(), self.times().reshape(depths.size, -1), strict=True)
        return np.reshape([np.interp(z, self.axes[2], own) for z, own in pairs], depths.shape)

    def with_values(self, values: Doubles) -> "Volume":
        return replace(self, values=values)


@dataclass(frozen=True)
class Frame:
    """Between line numbers, and m from the first bin."""

    lines: tuple[Doubles, Doubles]
    bin_size: tuple[float, float]
    headings: tuple[float, float] | None = None
    """Of the two axes on the map, in degrees clockwise from north."""

    @classmethod
    def of(
        cls, survey: Survey, bin_size: tuple[float, float], headings: tuple[float, float] | None
    ) -> "Frame":
        return cls(
            (survey.inline.astype(float), survey.crossline.astype(float)), bin_size, headings
        )

    def directions(self, azimuth: NDArray[np.float32] | None, count: int) -> Doubles:
        """Unit vectors on (trace, axis). Along the inlines, on a 2-D line or where not known."""
        if azimuth is None or not self.headings:
            return np.tile([0.0, 1.0], (count, 1))
        found = np.cos(np.radians(azimuth[:, None] - np.array(self.headings)))
        return np.where(np.isfinite(found), found, [0.0, 1.0])

    def positions(self, axis: int) -> Doubles:
        return self.bin_size[axis] * np.arange(len(self.lines[axis]), dtype=float)

    def length(self, axis: int) -> float:
        return self.bin_size[axis] * (len(self.lines[axis]) - 1)

    def metres(self, axis: int, numbers: Doubles) -> Doubles:
        return np.interp(numbers, self.lines[axis], self.positions(axis))

    def numbers(self, axis: int, metres: Doubles) -> Doubles:
        """Outside the survey, those of its edge."""
        return np.interp(metres, self.positions(axis), self.lines[axis])
