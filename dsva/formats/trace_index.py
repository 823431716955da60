"""Scratch files that say which traces belong to which bin, from the tasks that read the headers
to the tasks that write the cube."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

TRACE = np.dtype(
    [("bin", "c16"), ("number", "i8"), ("offset", "f4"), ("azimuth", "f4"), ("begins", "f8")]
)
"""A kept trace: inline + i crossline, which sorts row by row; its number in the catalogue; and the
time of its first sample in s."""

_PAGE = 4096

Stretch = tuple[str, int, int]
"""The name of a block's file, and the first and the count of some traces in it."""


@dataclass(frozen=True)
class Block:
    """A file of traces in the order of their bins."""

    name: str
    pages: NDArray[np.complex128]
    """The first bin on each page, and then the last bin of all."""

    def stretch(self, first: complex, last: complex) -> Stretch:
        """Holds all the traces of the bins from `first` to `last`, and some on either side."""
        start = np.searchsorted(self.pages[1:], first)
        stop = np.searchsorted(self.pages[:-1], last, side="right")
        return self.name, _PAGE * int(start), _PAGE * max(int(stop - start), 0)


def write_block(path: Path, traces: NDArray[np.void]) -> Block:
    traces = traces[np.argsort(traces["bin"], kind="stable")]
    path.write_bytes(traces.tobytes())
    return Block(path.name, np.append(traces["bin"][::_PAGE], traces["bin"][-1]))


def read_stretch(folder: Path, stretch: Stretch) -> NDArray[np.void]:
    name, first, count = stretch
    with (folder / name).open("rb") as file:
        file.seek(first * TRACE.itemsize)
        return np.frombuffer(file.read(count * TRACE.itemsize), TRACE)
