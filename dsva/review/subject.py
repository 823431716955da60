"""What all open pages share: the run, the user's book, and the run to compare with."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from dsva.errors import InputError
from dsva.formats.names import SUMMARY
from dsva.formats.outputs import stamp
from dsva.review.book import Book
from dsva.review.run import At, Run
from dsva.velocity.rms_kernel import Doubles
from dsva.workflow import rerun


class Subject:
    """A run and its rerun have the same picks, so either folder may be reviewed."""

    def __init__(self, folder: Path) -> None:
        self.run, (self.original, again) = Run(folder), rerun.pair(folder)
        is_new = self.original != folder
        self.other_name = "Old run" if is_new else "New run"
        self._folder = self.original if is_new else again
        self._other: tuple[str, Run | None] = "", None
        self.book = Book(self.original)
        if not (is_new or self.book.path.exists()):
            self.book = Book(self.original, self.run.own_picks())

    def other(self) -> Run | None:
        """The other run, once it has finished. It is the same object until it changes."""
        mark = stamp(self._folder / SUMMARY)
        if mark != self._other[0] or not self._other[1]:
            self._other = mark, None
            with suppress(InputError):
                if all(map(np.array_equal, (found := Run(self._folder)).lines, self.run.lines)):
                    self._other = mark, found
        return self._other[1]

    def left(self) -> list[At]:
        """The least certain places that are not accepted."""
        return [at for at in self.run.worst if not self.book[self.run.numbers(at)].accepted]

    def colouring(self, name: str, time: float, other: Run | None) -> tuple[Doubles, str]:
        """The values of one of the maps, and their label."""
        run = self.run
        if name == "Fold":
            return run.survey.fold.astype(float), "Fold (traces)"
        if name == "Velocity":
            return run.slice_at(time), f"RMS at {time:.2f} s (m/s)"
        if name == "Change" and other:
            old, new = (run, other) if self.original == run.folder else (other, run)
            return 100 * (
                new.slice_at(time) / old.slice_at(time) - 1
            ), f"Change at {time:.2f} s (%)"
        if (deviation := run.map("mean_deviation")) is not None:
            return 100 * deviation, "Deviation (%)"
        return np.nan_to_num(run.results.fields.doubt.values), "Doubt"
