"""Swaps the inline and crossline axes of a depth problem.

The code that scans migrations always works along inlines. To scan along crosslines, it is given a
problem in which the two lateral axes are exchanged, and its results are exchanged back.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dsva.array_types import FloatArray
from dsva.inversion.depth_problem import DepthProblem
from dsva.survey.axes import BinCoordinates, Box, Survey
from dsva.survey.gathers import GatherReader, Gathers, GatherSource
from dsva.velocity.volume import Anisotropy, DepthVolume


@dataclass(frozen=True)
class SwappedAxesSource:
    """A source of gathers that presents the crosslines of another source as its inlines."""

    original: GatherSource

    @cached_property
    def survey(self) -> Survey:
        """The original survey with inlines and crosslines exchanged, and without coordinates."""
        survey = self.original.survey
        return Survey(
            inline=survey.crossline,
            crossline=survey.inline,
            time=survey.time,
            fold=survey.fold.T,
            cdp=survey.cdp.T,
            bin_size=survey.bin_size[::-1],
            max_offset=survey.max_offset,
            tile_shape=survey.tile_shape[::-1],
            coordinates=BinCoordinates(),
        )

    def reader(self, box: Box, supergather: tuple[int, int] = (1, 1)) -> GatherReader:
        """Return a function that reads the gathers in a rectangle of bins.

        The rectangle `box`, the `supergather` size in bins, and the locations of the gathers that
        are read all refer to the swapped axes.
        """
        original_reader = self.original.reader(box[::-1], supergather[::-1])
        return partial(_read_with_swapped_locations, original_reader)


def _read_with_swapped_locations(reader: GatherReader) -> Gathers:
    """Read gathers, and exchange the inline number and the crossline number of each one."""
    gathers = reader()
    return replace(gathers, location=gathers.location[:, ::-1])


def orient_volume(volume: DepthVolume, line_axis: int) -> DepthVolume:
    """Return the volume with its axes ordered so that the scanned lines are its inlines.

    If `line_axis` is 1, the scanned lines are already inlines, and the volume is unchanged. If it
    is 0, the inline and crossline axes are swapped. A second call swaps them back.
    """
    if line_axis == 1:
        return volume
    inlines, crosslines, depths = volume.axes
    return DepthVolume((crosslines, inlines, depths), _swap_lateral_axes(volume.values))


def orient_problem(depth_problem: DepthProblem, line_axis: int) -> DepthProblem:
    """Return the depth problem with its axes ordered so that the scanned lines are its inlines.

    If `line_axis` is 1, the scanned lines are already inlines, and the problem is unchanged. If it
    is 0, the inline and crossline axes are swapped in the gathers, the bin grid, the starting
    model, the bounds, the water mask, the anisotropy and the horizons.
    """
    if line_axis == 1:
        return depth_problem
    bin_grid = depth_problem.bin_grid
    swapped_grid = replace(
        bin_grid,
        lines=bin_grid.lines[::-1],
        bin_size=bin_grid.bin_size[::-1],
        axis_azimuths=bin_grid.axis_azimuths[::-1] if bin_grid.axis_azimuths else None,
    )
    anisotropy = depth_problem.anisotropy
    if anisotropy is not None:
        anisotropy = Anisotropy(*map(_swap_lateral_axes, anisotropy))
    update_top = depth_problem.update_top
    if update_top is not None:
        update_top = _swap_lateral_axes(update_top)
    start_std = depth_problem.start_std
    if start_std is not None:
        start_std = orient_volume(start_std, line_axis)
    lower_bound, upper_bound = depth_problem.bounds
    return replace(
        depth_problem,
        source=SwappedAxesSource(depth_problem.source),
        bin_grid=swapped_grid,
        line_axis=1 - depth_problem.line_axis,
        start=orient_volume(depth_problem.start, line_axis),
        bounds=(_swap_lateral_axes(lower_bound), _swap_lateral_axes(upper_bound)),
        below_water=_swap_lateral_axes(depth_problem.below_water),
        anisotropy=anisotropy,
        horizons=[_swap_lateral_axes(horizon) for horizon in depth_problem.horizons],
        update_top=update_top,
        start_std=start_std,
    )


def _swap_lateral_axes(values: FloatArray) -> FloatArray:
    """Return a contiguous array with the first two axes, inline and crossline, exchanged."""
    return np.ascontiguousarray(values.swapaxes(0, 1))
