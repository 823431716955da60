"""The workers' side of the map-and-reduce. As many of a partition's chunks stay in memory as fit,
and the others are read from the store on every pass."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, is_dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from dsva.cluster.packing import Packer
from dsva.cluster.spill import SpillFile
from dsva.cluster.sums import Combine, Lines
from dsva.survey.gathers import Reader
from dsva.velocity.nodes import OnNodes, near

_FOREIGN_SECONDS = 120
"""Another run's partitions are dropped when they have lain idle this long, as it may be dead."""

_PARTITIONS: dict[tuple[str, str, int], "Partition"] = {}
"""Those in this process, by their run, their family and their index."""
_LOCK = threading.RLock()


@dataclass(frozen=True)
class Operation:
    """`function(value, nodes, *arguments)`, or without nodes where there is no `model`."""

    token: str
    function: Callable[..., Any]
    model: OnNodes | None
    arguments: tuple[Any, ...]
    costly: bool = False

    def __call__(self, value: Any, lines: Lines) -> Any:
        nodes = [near(self.model, *lines)] if self.model else []
        return self.function(value, *nodes, *self.arguments)

    def within(self, lines: Lines) -> "Operation":
        """The operation with only the nodes that these `lines` need."""
        return replace(self, model=self.model and near(self.model, *lines))


@dataclass(frozen=True)
class Contents:
    """A partition's lines, and the reader and the lines of each of its chunks."""

    lines: Lines
    chunks: list[tuple[Reader, Lines]]


Recipe = tuple[Contents, list[Operation]]


@dataclass(frozen=True)
class Pass:
    """What is asked of every partition of one `family`, whose chunks are all made alike."""

    run: str
    family: str
    families: frozenset[str]
    """All that the run still uses."""
    tokens: tuple[str, ...]
    """Those of the operations that make each chunk."""
    last: Operation
    combine: Combine
    room: float
    """The most bytes that all the partitions in one process keep."""

    def within(self, lines: Lines) -> "Pass":
        return replace(self, last=self.last.within(lines))


@dataclass(frozen=True)
class Member:
    """Where a partition is."""

    index: int
    worker: str
    held: tuple[int, ...]
    """All of its family that belong on that worker."""


class Partition:
    """The chunks that one worker handles. After a loss, another makes them anew."""

    def __init__(self, contents: Contents, worker: str) -> None:
        self.contents, self.worker, self.operations = contents, worker, list[Operation]()
        self.busy, self.used = threading.Lock(), time.monotonic()
        self._kept: dict[int, dict[str, Any]] = {}
        self._sizes: dict[int, int] = {}
        self._spill, self._costly = SpillFile(), set[str]()

    def values(self, room: float) -> Iterator[tuple[Any, Lines]]:
        """Yield each chunk after the operations, with its lines."""
        operations, tokens = self.operations, [operation.token for operation in self.operations]
        for index, (value, lines) in enumerate(self.contents.chunks):
            levels = {k: own for k, own in self._kept.get(index, {}).items() if k in tokens}
            reached = max((1 + tokens.index(token) for token in levels), default=0)
            value = levels[tokens[reached - 1]] if reached else value
            first = reached
            for count, token in enumerate(tokens, 1):
                if count > first and (index, token) in self._spill:
                    first, value = count, self._spill.get((index, token))
                    levels[token] = value
            packer = Packer()
            for operation in operations[first:]:
                made = operation(packer.unpacked(value) if operation.model else value, lines)
                value = levels[operation.token] = packer.packed(made)
                del made
                if operation.costly:
                    self._costly.add(operation.token)
            if reached < len(operations):
                self._admit(index, levels, room)
            del levels
            yield packer.unpacked(value), lines

    def narrow(self, wanted: Callable[[dict[str, Any]], Iterable[str]]) -> None:
        """Drop all but the `wanted` values of each chunk."""
        for index, levels in list(self._kept.items()):
            left = {token: levels[token] for token in wanted(levels) if token in levels}
            if len(left) < len(levels):
                self._keep(index, left)

    def _keep(self, index: int, left: dict[str, Any]) -> None:
        """Keep only these of a chunk's values. Costly others go to the disk."""
        for token in (self._kept[index].keys() - left.keys()) & self._costly:
            if (index, token) not in self._spill:
                self._spill.put((index, token), self._kept[index][token])
        self._kept[index], self._sizes[index] = left, _nbytes(left)

    def _admit(self, index: int, levels: dict[str, Any], room: float) -> None:
        """Keep a chunk's values if they fit, dropping intermediate values first. No other chunk is
        evicted: as passes are cyclic, that would leave none in memory when its turn comes."""
        with _LOCK:
            self._kept[index], self._sizes[index] = levels, _nbytes(levels)
            if _resident() > room:
                for partition in list(_PARTITIONS.values()):
                    partition.narrow(lambda kept: list(kept)[-1:])
            if _resident() > room:
                self._keep(index, {})


def visit(work: Pass, member: Member, recipe: Recipe | None) -> Any:
    """The result of the pass over one partition, or None if that needs its `recipe` first."""
    key, now = (work.run, work.family, member.index), time.monotonic()
    with _LOCK:
        for (run, family, at), other in list(_PARTITIONS.items()):
            if run != work.run:
                stays = other.busy.locked() or now - other.used < _FOREIGN_SECONDS
            elif family == work.family and other.worker == member.worker:
                stays = at in member.held
                other.narrow(lambda _: work.tokens)
            else:
                stays = family in work.families
            if not stays:
                _PARTITIONS.pop((run, family, at), None)
        if recipe and key not in _PARTITIONS:
            _PARTITIONS[key] = Partition(recipe[0], member.worker)
        partition = _PARTITIONS.get(key)
    if partition is None:
        return None
    with partition.busy:
        partition.operations = recipe[1] if recipe else partition.operations
        if tuple(own.token for own in partition.operations) != work.tokens:
            return None
        parts = ((work.last(*pair), pair[1]) for pair in partition.values(work.room))
        result = work.combine(work.last.model, parts)
        partition.used = time.monotonic()
    return result


def forget(run: str, family: str | None = None) -> None:
    """Free the memory of a run's partitions in this process, or of one `family` of them."""
    with _LOCK:
        for key in list(_PARTITIONS):
            if key[0] == run and family in (None, key[1]):
                _PARTITIONS.pop(key, None)


def _resident() -> int:
    return sum(sum(partition._sizes.values()) for partition in list(_PARTITIONS.values()))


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
