"""New SEG-Y files on a survey's bins, in one unit and on one datum."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dsva.exports.datum import named
from dsva.formats import words
from dsva.formats.cube import Cube
from dsva.formats.segy_writer import SegyWriter, new_segy
from dsva.formats.trace_headers import new_headers, put_datum
from dsva.processing.statics import Datum, shifted
from dsva.progress import Progress
from dsva.survey.axes import TimeAxis
from dsva.survey.units import Length
from dsva.velocity.nodes import lattice
from dsva.velocity.rms_kernel import Doubles


@dataclass(frozen=True)
class Paper:
    """What all the SEG-Y of a survey has in common. With `force`, any file is replaced."""

    cube: Cube
    units: Length
    datum: Datum | None
    progress: Progress
    force: bool = False
    heading: tuple[TimeAxis, str] | None = None
    """The time axis and the datum's name, for traces that are on their datum already."""

    @property
    def time(self) -> TimeAxis:
        """The files' time axis."""
        if self.heading:
            return self.heading[0]
        return self.datum.axis(self.cube.survey.time) if self.datum else self.cube.survey.time

    def bins(self, location: Doubles) -> tuple[NDArray[np.intp], ...]:
        survey = self.cube.survey
        return tuple(map(np.searchsorted, (survey.inline, survey.crossline), location.T))

    def shift(self, location: Doubles) -> Doubles:
        """The seconds from the floating datum to that of the files."""
        return self.datum.at(location) if self.datum and self.datum.final else 0 * location[:, 0]

    def elevation(self, location: Doubles) -> Doubles:
        """That of the files' datum, in m."""
        assert self.datum
        below = self.datum.at(location) - self.shift(location)
        return self.datum.elevation - below * self.datum.velocity / 2

    def on_datum(self, traces: NDArray, shift: Doubles) -> NDArray:
        """Traces from the floating datum, each moved by its `shift`."""
        final = self.datum and self.datum.final
        return shifted(traces, shift, self.cube.survey.time, self.time) if final else traces

    def prestack(self, path: Path, text: str) -> AbstractContextManager[SegyWriter]:
        """A file for every trace of the survey."""
        return self._file(path, text, int(self.cube.survey.fold.max()))

    @contextmanager
    def section(
        self, path: Path, text: str, fold: NDArray | None = None
    ) -> Iterator[Callable[[Doubles, NDArray], None]]:
        """Create a file with one trace for every bin, and yield a function that fills traces by
        location. Bins that are empty, in the survey or by this `fold`, are zero and marked dead."""
        fold = self.cube.survey.fold if fold is None else fold
        survey, count = self.cube.survey, len(self.cube.survey.crossline)
        with self._file(path, text, 1) as writer:
            for row, inline in enumerate(survey.inline):
                numbers = {"inline": inline, "crossline": survey.crossline, "cdp": survey.cdp[row]}
                numbers["trace_code"] = np.where(fold[row], 1, words.DEAD)
                numbers["stacked"] = fold[row]
                headers = new_headers(count, {"cdp": self.cube.centre[row]}, self.units, **numbers)
                if self.datum:
                    level = self.elevation(lattice(inline[None], survey.crossline))
                    put_datum(headers, level, self.datum.velocity, self.units)
                writer.write(row * count, headers, np.zeros((count, self.time.size)))

            def fill(location: Doubles, traces: NDArray) -> None:
                index = np.ravel_multi_index(self.bins(location), survey.fold.shape)
                writer.fill(index, self.on_datum(traces, self.shift(location)))

            yield fill

    def _file(self, path: Path, text: str, fold: int) -> AbstractContextManager[SegyWriter]:
        inline, binary = (
            self.cube.survey.inline,
            {**self.cube.dataset.attrs.get("binary_words", {})},
        )
        if len(inline) == 1 and (inline[0] != 1 or not binary.get("3205")):
            binary["3205"] = int(inline[0])
        lines = [text, self.heading[1] if self.heading else named(self.datum, self.units)]
        where = self.units, self.force
        return new_segy(
            path, self.time, lines, *where, fold=fold, binary=binary, progress=self.progress
        )
