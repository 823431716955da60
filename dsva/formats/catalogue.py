"""The traces of several files as one numbered list, and the account of those left out."""

import glob
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dsva.errors import InputError
from dsva.formats.layout import Layout, probe
from dsva.formats.settings import InputSettings
from dsva.places import is_url
from dsva.progress import Progress

_NAMED = 5
"""How many traces of a kind a message lists by number."""
NOT_CHOSEN = "outside the chosen lines"


@dataclass(frozen=True)
class Some:
    """How many traces there are of a kind, and the numbers of the first few."""

    count: int = 0
    first: tuple[int, ...] = ()

    @classmethod
    def of(cls, numbers: NDArray[np.int64]) -> "Some":
        """The count of these trace numbers, and the lowest few."""
        return cls(len(numbers), tuple(np.sort(numbers)[:_NAMED].tolist()))

    def __add__(self, other: "Some") -> "Some":
        return Some(self.count + other.count, tuple(sorted(self.first + other.first)[:_NAMED]))


def expand(patterns: list[Path]) -> list[Path]:
    """The files that the names and patterns mean, each once."""
    if not patterns:
        raise InputError("No input. Name SEG-Y or SU files, or set input.files.")
    files: dict[Path, Path] = {}
    for pattern in patterns:
        if is_url(pattern):
            raise InputError(
                f"{pattern}: no such store. SEG-Y and SU files are read from a file system; copy "
                "them to one."
            )
        # Brackets in the name of a folder that exists are not a pattern.
        root = next((folder for folder in pattern.parents if folder.is_dir()), Path())
        matches = sorted(glob.glob(str(pattern.relative_to(root)), root_dir=root))  # noqa: PTH207
        found = [pattern] if pattern.exists() else [root / name for name in matches]
        if not found:
            raise InputError(f"{pattern}: no such file. Check the name.")
        files |= {path.resolve(): path for path in found}
    return list(files.values())


class Catalogue:
    """The input files' layouts, with their traces numbered from 0 through all the files."""

    def __init__(self, settings: InputSettings, progress: Progress) -> None:
        self.layouts = [probe(path, settings, progress) for path in expand(settings.files)]
        self.firsts = np.cumsum([0] + [layout.traces for layout in self.layouts])
        self.traces = int(self.firsts[-1])
        self.rejected: Counter[str] = Counter()
        self._progress = progress

        first = self.layouts[0]
        self.name = f"{first.path}" + " and the other files" * (len(self.layouts) > 1)
        for layout in self.layouts:
            if layout.sample_interval != first.sample_interval:
                raise InputError(
                    f"{layout.path} is sampled at {1000 * layout.sample_interval:g} ms, but "
                    f"{first.path} at {1000 * first.sample_interval:g} ms. Resample it or leave "
                    "it out."
                )
        unstated = [layout.path for layout in self.layouts if layout.units is None]
        if unstated:
            progress.warn(
                f"{unstated[0]} does not state its unit of length, so metres are assumed. Set "
                "input.units to override."
            )

    @property
    def nbytes(self) -> int:
        """Size of all the samples as float32."""
        return sum(4 * layout.traces * layout.sample_count for layout in self.layouts)

    def describe(self, traces: Some) -> str:
        """The traces for a message, by file name and number in the file, counted from 1."""
        named = "; ".join(
            f"{layout.path.name} trace {', '.join(map(str, own + 1))}"
            for layout, own in split(self.layouts, np.array(traces.first, np.int64))
        )
        return named + f" and {traces.count - _NAMED} more" * (traces.count > _NAMED)

    def reject(self, traces: Some, reason: str) -> None:
        """Count and report these traces as left out. Raise `InputError` if no trace remains."""
        if traces.count:
            self.rejected[reason] += traces.count
            if reason != NOT_CHOSEN:
                self._progress.warn(f"Rejected, {reason}: {self.describe(traces)}.")
        if self.rejected.total() == self.traces:
            raise InputError(
                f"{self.name}: no trace is left; the last were rejected as {reason}. Run dsva "
                "inspect on it, and check the input settings."
            )


def split(
    layouts: list[Layout], traces: NDArray[np.int64]
) -> list[tuple[Layout, NDArray[np.int64]]]:
    """Each file that holds some of these ascending catalogue numbers, with its own numbers for
    them."""
    firsts = np.cumsum([0] + [layout.traces for layout in layouts])
    parts = np.split(traces, np.searchsorted(traces, firsts[1:-1]))
    return [
        (layout, part - first)
        for layout, part, first in zip(layouts, parts, firsts, strict=False)
        if len(part)
    ]
