"""Scratch files that say which traces belong to which bin, from the tasks that read the headers
to the tasks that write the cube."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dsva import places
from dsva.storage import retried

TRACE = np.dtype([
    ("bin", "c16"), ("number", "i8"), ("offset", "f4"), ("azimuth", "f4"), ("begins", "f8"),
    ("gain", "f4"), ("mute", "f4", 2),
])  # fmt: skip
"""A kept trace: inline + i crossline, which sorts row by row; its number in the catalogue; the time
of its first sample in s; what its samples are multiplied by; and its mute, counted in samples."""

_PAGE = 4096
"""The traces in a page, which is the least that is read from a block."""

Segment = tuple[str, int, int]
"""The name of a block's file, and the first and the count of some traces in it."""


@dataclass(frozen=True)
class Block:
    """A file of traces in the order of their bins."""

    name: str
    pages: NDArray[np.complex128]
    """The first bin on each page, and then the last bin of all."""

    def segment(self, first: complex, last: complex) -> Segment:
        """A segment with all the traces of the bins from `first` to `last`, and some on either
        side."""
        start = np.searchsorted(self.pages[1:], first)
        stop = np.searchsorted(self.pages[:-1], last, side="right")
        return self.name, _PAGE * int(start), _PAGE * max(int(stop - start), 0)


def segments(blocks: list[Block], first: complex, last: complex) -> list[Segment]:
    """Those that hold any traces of the bins from `first` to `last`."""
    return [own for block in blocks if (own := block.segment(first, last))[2]]


def write_block(path: Path, traces: NDArray[np.void]) -> Block:
    """Write `TRACE` records in the order of their bins, and return the block that finds them."""
    traces = traces[np.argsort(traces["bin"], kind="stable")]
    retried(path, path.write_bytes, traces.tobytes())
    return Block(path.name, np.append(traces["bin"][::_PAGE], traces["bin"][-1]))


def read_segment(folder: Path, segment: Segment) -> NDArray[np.void]:
    """The `TRACE` records of a segment whose block is in `folder`."""
    name, first, count = segment
    with places.reading(folder / name) as read:
        return np.frombuffer(read(first * TRACE.itemsize, count * TRACE.itemsize), TRACE)
