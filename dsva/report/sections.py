"""Lines through a survey, and fields along them."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dsva.formats import store
from dsva.report.plots import Axis
from dsva.survey.axes import Box

SIZE = (330, 340)
# A section shows up to this many bins and samples.
_BINS, _SAMPLES = 600, 300


@dataclass(frozen=True)
class Line:
    """A stretch of an inline, which runs `along` axis 1, or of a crossline."""

    along: int
    box: Box
    title: str

    @classmethod
    def through(cls, lines: tuple[NDArray, NDArray], at: NDArray, along: int, most: int) -> "Line":
        first = int(np.clip(at[along] - most // 2, 0, max(len(lines[along]) - most, 0)))
        fixed = int(at[1 - along])
        parts = slice(fixed, fixed + 1), slice(first, first + most)
        title = f"{('crossline', 'inline')[along]} {lines[1 - along][fixed]}"
        return cls(along, parts if along else parts[::-1], title)

    def axis(self, lines: tuple[NDArray, NDArray]) -> Axis:
        return Axis.cells(
            ("Inline", "Crossline")[self.along], lines[self.along][self.box[self.along]]
        )


def lines_through(fields: xr.Dataset, at: NDArray, most: int = 5 * _BINS) -> list[Line]:
    """The longer direction first."""
    lines = fields.inline.values, fields.crossline.values
    order = sorted((1, 0), key=lambda along: -len(lines[along]))
    return [Line.through(lines, at, k, most) for k in order if len(lines[k]) > 1 or k == order[0]]


def read_line(fields: xr.Dataset, name: str, line: Line) -> NDArray:
    with store.reading(fields.encoding.get("source")):
        values = fields[name][line.box].values.squeeze(1 - line.along)
    return values[:: 1 + len(values) // _BINS, :: 1 + values.shape[1] // _SAMPLES].astype("f4")
