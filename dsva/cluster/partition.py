"""The workers' side of map-and-reduce. As many of a partition's chunks stay in memory as fit, and
the others are read from the store on every pass."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, is_dataclass
from typing import Any
from weakref import WeakSet

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dsva.cluster.spill import SpillFile
from dsva.survey.axes import Box
from dsva.survey.gathers import Reader
from dsva.velocity.nodes import OnNodes, near
from dsva.velocity.rms_kernel import Doubles

_PARTITIONS: "WeakSet[Partition]" = WeakSet()
_LOCK = threading.Lock()

Rows = tuple[NDArray[np.intp], Doubles]
"""Some rows of a table: their indices, and their values."""


@dataclass(frozen=True)
class Operation:
    """`function(value, nodes, *arguments)`, or without nodes where there is no `model`."""

    token: str
    function: Callable[..., Any]
    model: OnNodes | None
    arguments: tuple[Any, ...]
    costly: bool = False

    def __call__(self, value: Any, lines: tuple[Doubles, Doubles]) -> Any:
        nodes = [near(self.model, *lines)] if self.model else []
        return self.function(value, *nodes, *self.arguments)


@dataclass(frozen=True)
class Sum:
    """The totals and the gradient of some chunks, added up."""

    totals: Doubles
    nodes: Box
    gradient: Doubles
    """It is on the rectangle `nodes` of the whole model's nodes."""


class Partition:
    """The chunks that one worker handles. Dask holds it as a task's result, and so frees its
    memory, or makes it anew after a loss. A copy on another worker starts empty."""

    def __init__(
        self, family: str, readers: list[Reader], lines: list[tuple[Doubles, Doubles]]
    ) -> None:
        """Partitions of one `family` go through the same operations. `lines` are the first and last
        inline and crossline of each reader's chunk."""
        self.family, self.readers, self.lines = family, readers, lines
        self._kept: dict[int, dict[str, Any]] = {}
        self._sizes: dict[int, int] = {}
        self._spill = SpillFile()
        with _LOCK:
            _PARTITIONS.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Partition, (self.family, self.readers, self.lines)

    def values(self, operations: list[Operation], room: float) -> Iterator[Any]:
        """Yield each chunk after the `operations`. All the partitions in this process together keep
        at most `room` bytes."""
        tokens = [operation.token for operation in operations]
        with _LOCK:
            for partition in _PARTITIONS:
                if partition.family == self.family:
                    partition._narrow(lambda _: tokens)
        for index, (value, lines) in enumerate(zip(self.readers, self.lines, strict=True)):
            levels = dict(self._kept.get(index, {}))
            reached = max((1 + tokens.index(token) for token in levels), default=0)
            value = levels[tokens[reached - 1]] if reached else value
            first = reached
            for count, token in enumerate(tokens, 1):
                if count > first and (index, token) in self._spill:
                    first, value = count, self._spill.get((index, token))
                    levels[token] = value
            for operation in operations[first:]:
                value = levels[operation.token] = operation(value, lines)
                if operation.costly:
                    self._spill.put((index, operation.token), value)
            if reached < len(operations):
                self._admit(index, levels, room)
            del levels
            yield value

    def _admit(self, index: int, levels: dict[str, Any], room: float) -> None:
        """Keep a chunk's values if they fit, dropping intermediate values first. No other chunk is
        evicted: as passes are cyclic, that would leave none in memory when its turn comes."""
        with _LOCK:
            self._kept[index], self._sizes[index] = levels, _nbytes(levels)
            if _resident() > room:
                for partition in _PARTITIONS:
                    partition._narrow(lambda kept: list(kept)[-1:])
            if _resident() > room:
                del self._kept[index], self._sizes[index]

    def _narrow(self, wanted: Callable[[dict[str, Any]], list[str]]) -> None:
        for index, levels in list(self._kept.items()):
            left = {token: levels[token] for token in wanted(levels) if token in levels}
            if len(left) < len(levels):
                self._kept[index], self._sizes[index] = left, _nbytes(left)


def hold_partition(*contents: Any) -> Partition:
    """A new `Partition`. The dashboard shows the task under this name."""
    return Partition(*contents)


def sum_partition(
    partition: Partition, operations: list[Operation], last: Operation, nodes: Box, room: float
) -> Sum:
    """The sum over the chunks of the totals and the gradient that `last` gives. Its model is the
    rectangle `nodes` of the whole one."""
    assert last.model
    totals, gradient = np.float64(0), np.zeros(0)
    for value, lines in zip(partition.values(operations, room), partition.lines, strict=True):
        own, part = last(value, lines)
        totals = totals + np.asarray(own, float)
        if not gradient.size:
            gradient = np.zeros(last.model.grid.shape[:2] + part.shape[2:])
        gradient[last.model.grid.touched_by(*lines)] += part
    return Sum(np.asarray(totals), nodes, gradient)


def list_partition(
    partition: Partition, operations: list[Operation], last: Operation, room: float
) -> Doubles:
    """The rows that `last` gives for each chunk, joined."""
    pairs = zip(partition.values(operations, room), partition.lines, strict=True)
    return np.concatenate([last(value, lines) for value, lines in pairs])


def tally_partition(
    partition: Partition, operations: list[Operation], last: Operation, room: float
) -> Rows:
    """The rows that `last` gives for each chunk, added up by their indices."""
    total: list[Rows] = []
    for value, lines in zip(partition.values(operations, room), partition.lines, strict=True):
        total = [add_rows(*total, last(value, lines))]
    return total[0]


def add_rows(*parts: Rows) -> Rows:
    """The sum of the rows that have the same index. No index may repeat within a part."""
    index = np.unique(np.concatenate([own for own, _ in parts]))
    total = np.zeros((len(index), parts[0][1].shape[1]))
    for own, rows in parts:
        total[np.searchsorted(index, own)] += rows
    return index, total


def add_sums(*sums: Sum) -> Sum:
    """Their sum, on the smallest rectangle of nodes that holds them all."""
    top, left = (min(part.nodes[axis].start for part in sums) for axis in (0, 1))
    bottom, right = (max(part.nodes[axis].stop for part in sums) for axis in (0, 1))
    gradient = np.zeros((bottom - top, right - left, *sums[0].gradient.shape[2:]))
    for part in sums:
        (height, width), (rows, columns) = part.gradient.shape[:2], part.nodes
        gradient[rows.start - top :, columns.start - left :][:height, :width] += part.gradient
    totals = np.sum([part.totals for part in sums], axis=0)
    return Sum(totals, (slice(top, bottom), slice(left, right)), gradient)


def _resident() -> int:
    return sum(sum(partition._sizes.values()) for partition in _PARTITIONS)


def _nbytes(levels: dict[str, Any]) -> int:
    """The bytes of the arrays in these values, each counted once."""
    sizes, pending = {}, list(levels.values())
    while pending:
        value = pending.pop()
        if isinstance(value, np.ndarray):
            owner = value.base if isinstance(value.base, np.ndarray) else value
            sizes[id(owner)] = owner.nbytes
        elif is_dataclass(value) or sparse.issparse(value):
            pending += vars(value).values()
        elif isinstance(value, list | tuple):
            pending += value
    return sum(sizes.values())
