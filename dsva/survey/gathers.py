"""CMP gathers in memory, packed so that missing traces and empty bins take no space."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from dsva.array_types import BoolArray, Float32Array, FloatArray, IntArray
from dsva.survey.axes import Box, Survey, TimeAxis

OPTIONAL_HEADERS = frozenset(
    {"azimuth", "source", "receiver", "source_elevation", "receiver_elevation", "source_depth"}
)
"""The header values that a trace can carry in addition to its offset.

The azimuth is from source to receiver, in degrees clockwise from north. The source and receiver
positions are x + iy in m. Elevations and depth are in m. Each value is NaN if the gathers have no
trace headers.
"""


@dataclass(frozen=True)
class Gathers:
    """Several CMP gathers, with all their traces in one array, one gather after another.

    Gather g is the rows `starts[g]:starts[g + 1]`. Its traces are in ascending order of offset, and
    it has at least one trace.
    """

    traces: Float32Array
    """Amplitudes, with shape (trace, time)."""
    time: TimeAxis
    offset: Float32Array
    """Offset of each trace, in m."""
    live_times: Float32Array
    """First and last usable time of each trace in s, with shape (trace, 2)."""
    starts: IntArray
    """Row of the first trace of each gather, followed by the total number of traces."""
    location: FloatArray
    """Inline and crossline number of each gather, with shape (gather, 2)."""
    headers: dict[str, NDArray] = field(default_factory=dict)
    """The `OPTIONAL_HEADERS` that a step asked for, by name, with one value for each trace."""

    def __len__(self) -> int:
        """Return the number of gathers."""
        return len(self.location)

    @property
    def fold(self) -> IntArray:
        """The number of traces in each gather."""
        return np.diff(self.starts)

    @property
    def index_in_gather(self) -> IntArray:
        """The position of each trace within its gather, from 0 at the smallest offset."""
        return np.arange(len(self.offset)) - np.repeat(self.starts[:-1], self.fold)

    def select_gathers(self, selected: BoolArray) -> "Gathers":
        """Return the gathers for which `selected`, a mask with one value per gather, is true."""
        if selected.all():
            return self
        trace_is_selected = np.repeat(selected, self.fold)
        return self._take_rows(trace_is_selected, self.fold[selected], self.location[selected])

    def select_traces(self, selected: BoolArray) -> "Gathers":
        """Return the gathers with only the traces for which the mask `selected` is true.

        A gather that loses all its traces is left out.
        """
        fold = np.add.reduceat(selected, self.starts[:-1], dtype=np.int64)
        has_traces = fold > 0
        return self._take_rows(selected, fold[has_traces], self.location[has_traces])

    def merge_groups(self, group: IntArray) -> "Gathers":
        """Merge the gathers that have the same `group` number into supergathers.

        `group` has one number for each gather, and the supergathers come in ascending order of this
        number. The traces of a supergather are sorted by offset, and are not summed. Its location
        is the mean location of its gathers, weighted by their fold.
        """
        group_of_gather = np.unique(group, return_inverse=True)[1]
        group_of_trace = np.repeat(group_of_gather, self.fold)
        trace_order = np.lexsort((self.offset, group_of_trace))
        merged_fold = np.bincount(group_of_trace)
        mean_line_numbers = [
            np.bincount(group_of_gather, weights=line_numbers * self.fold) / merged_fold
            for line_numbers in self.location.T
        ]
        return self._take_rows(trace_order, merged_fold, np.stack(mean_line_numbers, axis=1))

    def _take_rows(self, rows: NDArray, fold: IntArray, location: NDArray) -> "Gathers":
        """Build new gathers from the traces that `rows`, a mask or a list of indices, selects.

        `fold` gives the number of these traces in each new gather, and `location` gives the inline
        and crossline number of each new gather.
        """
        return Gathers(
            traces=self.traces[rows],
            time=self.time,
            offset=self.offset[rows],
            live_times=self.live_times[rows],
            starts=starts_from_fold(fold),
            location=location,
            headers={name: values[rows] for name, values in self.headers.items()},
        )


def starts_from_fold(fold: NDArray[np.integer]) -> IntArray:
    """Return the row of each gather's first trace, followed by the total number of traces.

    For example, gathers with a `fold` of 3 and 2 give [0, 3, 5].
    """
    return np.concatenate([[0], np.cumsum(fold)]).astype(np.int64)


def concatenate_gathers(parts: list[Gathers]) -> Gathers:
    """Join several sets of gathers into one, in the order of the list.

    The sets must have the same time axis and carry the same headers.
    """
    return Gathers(
        traces=np.concatenate([part.traces for part in parts]),
        time=parts[0].time,
        offset=np.concatenate([part.offset for part in parts]),
        live_times=np.concatenate([part.live_times for part in parts]),
        starts=starts_from_fold(np.concatenate([part.fold for part in parts])),
        location=np.concatenate([part.location for part in parts]),
        headers={
            name: np.concatenate([part.headers[name] for part in parts])
            for name in parts[0].headers
        },
    )


def find_live_times(traces: Float32Array, time: TimeAxis) -> Float32Array:
    """Return the times in s of each trace's first and last nonzero sample, with shape (trace, 2).

    Outside these times the trace is muted or padded. For a trace of only zeros, both times are the
    time of the first sample. `traces` has shape (trace, time).
    """
    live_samples = np.tile([0, time.size - 1], (len(traces), 1))

    # Only the traces that begin or end with a zero need to be searched.
    has_zero_end = (traces[:, 0] == 0) | (traces[:, -1] == 0)
    is_nonzero = traces[has_zero_end] != 0
    first_sample = is_nonzero.argmax(axis=1)
    last_sample = time.size - 1 - is_nonzero[:, ::-1].argmax(axis=1)
    is_live = is_nonzero.any(axis=1, keepdims=True)
    live_samples[has_zero_end] = np.where(is_live, np.c_[first_sample, last_sample], 0)
    return (time.start + time.step * live_samples).astype(np.float32)


GatherReader = Callable[[], Gathers]
"""A function that loads one rectangle of bins. It is sent to a worker process and called there."""


class GatherSource(Protocol):
    """Anything that can supply the CMP gathers of a survey, such as a store on disk."""

    @property
    def survey(self) -> Survey:
        """The line numbers, fold and time axis of the gathers."""

    def reader(self, box: Box, supergather: tuple[int, int] = (1, 1)) -> GatherReader:
        """Return a function that loads the gathers in the rectangle of bins `box`.

        `supergather` gives the numbers of inlines and crosslines to merge into each gather.
        """
