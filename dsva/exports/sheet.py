"""One rectangle of bins in a SEG-Y file. Each trace has its own place, so workers write at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsva.formats import words
from dsva.formats.segy_writer import SegyWriter
from dsva.formats.trace_headers import new_headers, put_bins, put_datum, put_statics, standardised
from dsva.processing.statics import Datum, Statics, shifted
from dsva.survey.axes import Box, TimeAxis
from dsva.survey.gathers import Gathers
from dsva.survey.units import Length
from dsva.velocity.nodes import lattice
from dsva.velocity.rms_kernel import Doubles


@dataclass(frozen=True)
class Sheet:
    """Its maps are on (inline, crossline)."""

    lines: tuple[NDArray[np.int64], NDArray[np.int64]]
    fold: NDArray[np.int32]
    cdp: NDArray[np.int64]
    centre: NDArray[np.complex128]
    firsts: NDArray[np.int64]
    """The index of each bin's first trace: in a section, and in a file of gathers."""
    recorded: TimeAxis
    time: TimeAxis
    """That of the file."""
    units: Length
    datum: Datum | None

    def part(self, box: Box) -> "Sheet":
        lines, datum = (self.lines[0][box[0]], self.lines[1][box[1]]), self.datum
        maps = self.fold[box], self.cdp[box], self.centre[box], self.firsts[:, *box]
        near = datum and datum.part(datum.grid.touched_by(*lines))
        return Sheet(lines, *maps, self.recorded, self.time, self.units, near)

    def bins(self, location: Doubles) -> tuple[NDArray[np.intp], ...]:
        return tuple(map(np.searchsorted, self.lines, location.T))

    def on_datum(self, location: Doubles, traces: NDArray, fold: Any = 1) -> NDArray:
        """Traces from the floating datum on that of the file. Each location has `fold` of them."""
        if not (self.datum and self.datum.final):
            return traces
        return shifted(traces, np.repeat(self._shift(location), fold), self.recorded, self.time)

    def write_section(self, writer: SegyWriter, location: Doubles, traces: NDArray) -> None:
        """Write a trace for every bin. Those without one of the `traces` are zero, and those
        without fold are marked dead."""
        (rows, columns), crossline = self.bins(location), self.lines[1]
        traces = self.on_datum(location, traces) if len(location) else traces
        for row, inline in enumerate(self.lines[0]):
            numbers = {"inline": inline, "crossline": crossline, "cdp": self.cdp[row]}
            numbers["trace_code"] = np.where(self.fold[row], 1, words.DEAD)
            numbers["stacked"] = self.fold[row]
            headers = new_headers(len(crossline), {"cdp": self.centre[row]}, self.units, **numbers)
            self._put_datum(headers, lattice(inline[None], crossline), 1)
            samples = np.zeros((len(crossline), self.time.size), np.float32)
            samples[columns[rows == row]] = traces[rows == row]
            writer.write(int(self.firsts[0, row, 0]), headers, samples)

    def headers(
        self, gathers: Gathers, stored: words.Bytes, recorded: Mapping[Any, Any], statics: Statics
    ) -> words.Bytes:
        """The gathers' headers for the file. `recorded` are the attributes of their store."""
        location, fold, at = gathers.location, gathers.fold, self.bins(gathers.location)
        numbers: Any = {"inline": location[:, 0], "crossline": location[:, 1], "cdp": self.cdp[at]}
        headers = standardised(stored, recorded, self.units)
        put_bins(headers, fold, numbers, self.centre[at], gathers.offset, self.units)
        shift = np.repeat(self._shift(location), fold)
        if statics.shifts or shift.any():
            put_statics(headers, statics.ends(gathers) + shift / 2)
        self._put_datum(headers, location, fold)
        return headers

    def write_gathers(
        self, writer: SegyWriter, gathers: Gathers, headers: words.Bytes, traces: NDArray
    ) -> None:
        """Write these `traces` in place of the gathers' own, which are in the order of the bins."""
        samples = self.on_datum(gathers.location, traces, gathers.fold)
        counts = self.fold.sum(axis=1)
        for first, end, count in zip(self.firsts[1, :, 0], counts.cumsum(), counts, strict=True):
            if count:
                writer.write(int(first), headers[end - count : end], samples[end - count : end])

    def _shift(self, location: Doubles) -> Doubles:
        """The seconds from the floating datum to that of the file."""
        return self.datum.at(location) if self.datum and self.datum.final else 0 * location[:, 0]

    def _put_datum(self, headers: words.Bytes, location: Doubles, fold: Any) -> None:
        if datum := self.datum:
            below = datum.at(location) - self._shift(location)
            level = np.repeat(datum.elevation - below * datum.velocity / 2, fold)
            put_datum(headers, level, datum.velocity, self.units)
