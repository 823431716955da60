"""Divide a survey into supergathers, and choose evenly spread subsets of them.

A supergather is a rectangle of neighbouring bins whose traces are analysed as one gather. Nothing
here depends on how the survey is divided among workers.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dsva.array_types import FloatArray, IntArray
from dsva.survey.axes import Survey
from dsva.survey.gathers import Gathers

_R2_STEPS = np.array([0.7548776662, 0.5698402910])
"""The steps per row and per column of the R2 low-discrepancy sequence.

They are 1/g and 1/g², where g³ = g + 1. The cells of a grid at which the sequence is below any
limit are spread evenly, without clusters.
"""

_NEIGHBOURHOOD_METRES = 100.0
"""The side, in m, of a neighbourhood: a group of supergathers that share one search for events.

Events move by less than a period from the middle of such a square to its edge.
"""

_MAX_SUPERGATHERS_PER_SIDE = 8
"""The most supergathers along one side of a neighbourhood.

One worker takes a whole neighbourhood, so larger ones would be harder to share out evenly.
"""

_MAX_NEIGHBOURHOOD_BYTES = 16e6
"""The most bytes of traces in a neighbourhood. They are all in memory at once."""

_NEIGHBOURHOODS_FROM = 30_000
"""The number of traces in a survey from which supergathers are grouped into neighbourhoods.

A smaller survey can afford a separate search in each supergather, which is a little more accurate.
"""


def neighbourhood_size(survey: Survey, size: Sequence[int]) -> tuple[int, int]:
    """Return the numbers of inlines and crosslines in a neighbourhood.

    A neighbourhood is a rectangle of whole supergathers that share one search for events in the
    demultiple, to save time. `size` is the number of inlines and of crosslines in one supergather.
    A neighbourhood must never be split between chunks of work, or the result would depend on the
    number of workers.
    """
    # `sides` counts supergathers, across the inlines and across the crosslines.
    supergather_metres = np.multiply(survey.bin_size, size)
    sides = np.round(_NEIGHBOURHOOD_METRES / supergather_metres).astype(int)
    survey_sides = -(-np.array(survey.fold.shape) // size)  # The division rounds up.
    sides = np.minimum(sides.clip(1, _MAX_SUPERGATHERS_PER_SIDE), survey_sides)

    # A small survey gets one supergather in each neighbourhood. In a large one, memory is the
    # limit.
    max_supergathers = 1.0
    if survey.fold.sum() >= _NEIGHBOURHOODS_FROM:
        supergather_bytes = 4 * survey.time.size * survey.typical_fold * np.prod(size)
        max_supergathers = max(_MAX_NEIGHBOURHOOD_BYTES / supergather_bytes, 1)
    while sides.prod() > max_supergathers:
        sides[sides.argmax()] -= 1
    return int(sides[0] * size[0]), int(sides[1] * size[1])


@dataclass(frozen=True)
class SupergatherGrid:
    """The division of a survey into supergathers, which are rectangles of neighbouring bins."""

    size: tuple[int, int]
    """The numbers of inlines and crosslines in one supergather."""
    first_lines: tuple[NDArray[np.integer], NDArray[np.integer]]
    """The first inline number of each row of supergathers, and the first crossline number of each
    column."""

    @classmethod
    def from_survey(cls, survey: Survey, size: Sequence[int]) -> "SupergatherGrid":
        """Divide a survey into supergathers of `size` (inlines, crosslines), from its first bin."""
        first_inlines = survey.inline[:: size[0]]
        first_crosslines = survey.crossline[:: size[1]]
        return cls((size[0], size[1]), (first_inlines, first_crosslines))

    def row_and_column(self, location: FloatArray) -> IntArray:
        """Return the row and column of the supergather that contains each location.

        `location` holds inline and crossline numbers. It and the result have shape (location, 2).
        """
        # The small addition puts a location on the first line of a supergather inside it.
        indices = [
            np.searchsorted(first_numbers, numbers) - 1
            for first_numbers, numbers in zip(self.first_lines, location.T + 1e-6, strict=True)
        ]
        return np.stack(indices, axis=1)

    def flat_index(self, location: FloatArray) -> IntArray:
        """Return the index of the supergather that contains each location, row by row from 0.

        `location` holds inline and crossline numbers, with shape (location, 2).
        """
        column_count = len(self.first_lines[1])
        return self.row_and_column(location) @ np.array([column_count, 1])


@dataclass(frozen=True)
class GatherSubset:
    """A subset of the supergathers of a survey that is spread evenly over the map.

    Each supergather has a fixed score between 0 and 1, from a low-discrepancy sequence. It is in
    the subset if its score is below `limit`, so a larger subset contains every smaller one. The
    score depends on the row and column, because line numbers with an increment could alias.
    """

    supergathers: SupergatherGrid
    limit: float
    """The score below which a supergather is in the subset."""

    @classmethod
    def from_fraction(
        cls, survey: Survey, size: tuple[int, int], fraction: float
    ) -> "GatherSubset":
        """Choose an evenly spread subset with about this `fraction` of the bins that hold traces.

        `size` is the number of inlines and of crosslines in one supergather. The subset consists of
        whole supergathers, and has at least one.
        """
        # Each bin gets the fixed score of its supergather. Low scores are spread evenly over the
        # map.
        scores = _subset_scores(np.argwhere(survey.fold) // size)
        # The small addition keeps the supergather whose score is exactly the quantile.
        limit = float(np.quantile(scores, min(fraction, 1))) + 1e-9
        return cls(SupergatherGrid.from_survey(survey, size), limit)

    def select(self, gathers: Gathers) -> Gathers:
        """Return only the gathers that belong to this evenly spread subset of the survey."""
        scores = _subset_scores(self.supergathers.row_and_column(gathers.location))
        return gathers.select_gathers(scores < self.limit)


def _subset_scores(rows_and_columns: IntArray) -> FloatArray:
    """Return a fixed score between 0 and 1 for each (row, column) of a grid of supergathers.

    The scores follow the R2 low-discrepancy sequence, so the supergathers with a score below any
    limit are spread evenly over the map.
    """
    return (rows_and_columns @ _R2_STEPS + 0.5) % 1
