"""The time axis and the line numbers of a binned survey, and rectangles of its bins."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dsva.array_types import ComplexArray, FloatArray, IndexArray, IntArray
from dsva.checkpoints import fingerprint
from dsva.survey.units import LengthName

Box = tuple[slice, slice]
"""A rectangle of bins: a slice of inline indices and a slice of crossline indices."""

_MAX_AXIS_GROWTH = 20
"""The largest factor by which an axis of line numbers may grow when its gaps are filled.

With a larger factor, a few distant line numbers would make a huge and nearly empty map of bins.
With a smaller one, a survey with ordinary gaps would lose its regular axis.
"""


@dataclass(frozen=True)
class TimeAxis:
    """A regularly sampled axis of two-way time."""

    start: float
    """Time of the first sample, in s. It includes any recording delay."""
    step: float
    """Sample interval, in s."""
    size: int
    """Number of samples."""

    @property
    def values(self) -> FloatArray:
        """The time of each sample in s, rounded to a nanosecond to remove rounding noise."""
        return np.round(self.start + self.step * np.arange(self.size, dtype=np.float64), 9)

    @property
    def end(self) -> float:
        """The time of the last sample, in s."""
        return self.start + self.step * (self.size - 1)


@dataclass(frozen=True)
class BinCoordinates:
    """The map position and shot point of each bin, where the trace headers give them.

    A velocity file may locate its functions by these values instead of by line numbers.
    """

    centre: ComplexArray | None = None
    """Centre of each bin as x + iy in m, with shape (inline, crossline). It is NaN if unknown."""
    shot_point: FloatArray | None = None
    """Shot point number at each bin, with shape (inline, crossline)."""
    units: LengthName = "metres"
    """The unit of the coordinates in the user's files. `centre` is always in metres."""


@dataclass(frozen=True)
class Survey:
    """The line numbers, fold and extent of a set of CMP gathers, without their traces."""

    inline: IntArray
    """Inline numbers, in ascending order. A 2-D line has only one."""
    crossline: IntArray
    """Crossline numbers, in ascending order. On a 2-D line they are the CDP numbers."""
    time: TimeAxis
    fold: NDArray[np.int32]
    """Number of traces in each bin, with shape (inline, crossline)."""
    cdp: IntArray
    """CDP number of each bin, with shape (inline, crossline)."""
    bin_size: tuple[float, float]
    """Distance in m from one inline to the next, and from one crossline to the next."""
    max_offset: float
    """Largest distance from source to receiver, in m."""
    tile_shape: tuple[int, int]
    """The numbers of inlines and crosslines in a rectangle of bins that is stored as one piece."""
    coordinates: BinCoordinates = BinCoordinates()
    all_lines: "SeparateLines | None" = None
    """All the 2-D lines of the run, if this survey is one of several separate lines. It is filled
    in only when a velocity file is to be read."""

    def line_at(self, row: int) -> "Survey":
        """Return the bins that have traces on the inline with the index `row`, as a 2-D line."""
        has_traces = self.fold[row] > 0
        bins = np.ix_(np.array([row]), np.flatnonzero(has_traces))
        centre = self.coordinates.centre
        shot_point = self.coordinates.shot_point
        coordinates = replace(
            self.coordinates,
            centre=None if centre is None else centre[bins],
            shot_point=None if shot_point is None else shot_point[bins],
        )
        return replace(
            self,
            inline=self.inline[[row]],
            crossline=self.crossline[has_traces],
            fold=self.fold[bins],
            cdp=self.cdp[bins],
            coordinates=coordinates,
        )

    @property
    def nbytes(self) -> int:
        """The size in bytes of all the traces, at four bytes per sample."""
        return 4 * self.time.size * int(self.fold.sum())

    @property
    def typical_fold(self) -> float:
        """The mean fold, with each bin weighted by its number of traces.

        Empty and nearly empty bins at the edges of the survey hardly lower this mean.
        """
        fold = self.fold.astype(float)
        return float((fold**2).sum() / fold.sum())

    @property
    def is_2d(self) -> bool:
        """Whether the survey is one 2-D line, whose crossline numbers are its CDP numbers."""
        return self.inline.size == 1

    @property
    def crossline_name(self) -> str:
        """The word that messages and figures use for a position along an inline."""
        return "CDP" if self.is_2d else "crossline"

    def lines_in(self, box: Box) -> tuple[IntArray, IntArray]:
        """Return the inline numbers and the crossline numbers of a rectangle of bins."""
        return self.inline[box[0]], self.crossline[box[1]]

    def locations(self, rows: IndexArray, columns: IndexArray) -> FloatArray:
        """Return the inline and crossline numbers of some bins, with shape (bin, 2).

        `rows` holds each bin's index on the inline axis, and `columns` its index on the crossline
        axis.
        """
        return np.c_[self.inline[rows], self.crossline[columns]].astype(float)


@dataclass(frozen=True)
class SeparateLines:
    """The separate 2-D lines of a run. They share this object, so that its work is done once."""

    whole: Survey
    """The bins of all the lines. Each line is one inline."""

    @cached_property
    def by_number(self) -> dict[int, Survey]:
        """Each line that has traces, by its number."""
        rows = np.flatnonzero(self.whole.fold.any(axis=1)).tolist()
        return {int(self.whole.inline[row]): self.whole.line_at(row) for row in rows}

    @cached_property
    def cache_key(self) -> str:
        """A hash that stands for all the lines in the key of a checkpoint."""
        return fingerprint(self.whole)


def describe_bin(inline: float, crossline: float, *, is_2d: bool) -> str:
    """Name a bin for a message: "CDP 40" on a 2-D line, and "inline 3, crossline 40" in 3-D."""
    return f"CDP {crossline}" if is_2d else f"inline {inline}, crossline {crossline}"


def line_number_step(numbers: IntArray) -> int:
    """Return the increment of a set of line numbers, such as 2 for 10, 12 and 18.

    The increment is the greatest common divisor of the differences. It is 1 for a single line.
    """
    differences = np.diff(np.unique(numbers))
    return int(np.gcd.reduce(differences)) or 1


def line_axis(numbers: IntArray) -> IntArray:
    """Return an ascending axis of line numbers that includes all of `numbers`.

    Missing lines are filled in, so that the axis has a regular increment. If that would make the
    axis very much longer, only the numbers that are present are returned.
    """
    present = np.unique(numbers)
    step = line_number_step(present)
    if np.ptp(present) // step > _MAX_AXIS_GROWTH * len(present):
        return present
    return np.arange(present[0], present[-1] + 1, step)


def running_cdp(shape: tuple[int, ...]) -> IntArray:
    """Number the bins of a map 1, 2, 3 and so on, one inline after another.

    `shape` is the number of inlines and of crosslines. The result has this shape.
    """
    return 1 + np.arange(shape[0] * shape[1]).reshape(shape)


def split_into_boxes(shape: tuple[int, ...], size: tuple[int, ...]) -> list[Box]:
    """Cut a map of bins into rectangles, and return them row by row.

    `shape` is the number of inlines and crosslines in the map, and `size` is the number in one
    rectangle. The rectangles at the far edges of the map may be smaller.
    """
    return [
        (slice(row, min(row + size[0], shape[0])), slice(column, min(column + size[1], shape[1])))
        for row in range(0, shape[0], size[0])
        for column in range(0, shape[1], size[1])
    ]


def box_size(shape: tuple[int, ...], bins: float, unit: tuple[int, int]) -> tuple[int, int]:
    """Choose the size of nearly square rectangles that divide a map of bins evenly.

    Parameters
    ----------
    shape
        The numbers of inlines and crosslines in the map.
    bins
        The largest number of bins that a rectangle should hold.
    unit
        The numbers of inlines and crosslines in a block that must not be split. A rectangle holds
        whole blocks, and at least one, even if one block has more than `bins` bins.

    Returns
    -------
    tuple
        The numbers of inlines and crosslines in one rectangle.
    """
    # -(-a // b) is a divided by b, rounded up.
    map_blocks = [-(-length // step) for length, step in zip(shape, unit, strict=True)]
    box_blocks = list(map_blocks)
    box_counts = [1, 1]
    while box_blocks[0] * unit[0] * box_blocks[1] * unit[1] > bins and box_blocks != [1, 1]:
        # Shorten the longer side, among the sides that still have more than one block.
        axis = max((0, 1), key=lambda side: (box_blocks[side] > 1, box_blocks[side] * unit[side]))
        box_counts[axis] += 1
        box_blocks[axis] = -(-map_blocks[axis] // box_counts[axis])
    return box_blocks[0] * unit[0], box_blocks[1] * unit[1]


def absolute_box(outer: Box, inner: Box) -> Box:
    """Convert a rectangle of bins within another rectangle to indices of the whole map.

    `inner` is counted from the first bin of `outer`. The result is counted from the first bin of
    the map, and is cut off where `outer` ends.
    """
    rows, columns = (
        slice(
            outer_side.start + inner_side.start,
            min(outer_side.start + inner_side.stop, outer_side.stop),
        )
        for outer_side, inner_side in zip(outer, inner, strict=True)
    )
    return rows, columns
