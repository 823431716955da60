"""The workers' side of map-and-reduce: a share of the chunks, of which as many stay in memory as
fit. The others stream from the store on every pass."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, is_dataclass
from typing import Any
from weakref import WeakSet

import numpy as np
from scipy import sparse

from dsva.cluster.shelf import Shelf
from dsva.survey.axes import Box
from dsva.survey.gathers import Reader
from dsva.velocity.nodes import OnNodes
from dsva.velocity.rms_kernel import Doubles

_SHARES: "WeakSet[Share]" = WeakSet()
_LOCK = threading.Lock()


@dataclass(frozen=True)
class Step:
    """`function(value, nodes, *arguments)`, or without nodes where there is no `model`."""

    token: str
    function: Callable[..., Any]
    model: OnNodes | None
    arguments: tuple[Any, ...]
    costly: bool = False

    def __call__(self, value: Any, lines: tuple[Doubles, Doubles]) -> Any:
        nodes = [self.model.part(self.model.grid.touched_by(*lines))] if self.model else []
        return self.function(value, *nodes, *self.arguments)


@dataclass(frozen=True)
class Sum:
    totals: Doubles
    nodes: Box
    gradient: Doubles
    """By those nodes of the whole model."""


class Share:
    """Dask holds it as a task's result, and so frees what it keeps, or makes it anew after a loss.
    A copy on another worker starts empty."""

    def __init__(
        self, family: str, readers: list[Reader], lines: list[tuple[Doubles, Doubles]]
    ) -> None:
        """Shares of one `family` take the same steps. `lines` are the first and last inline and
        crossline of each reader's chunk."""
        self.family, self.readers, self.lines = family, readers, lines
        self._kept: dict[int, dict[str, Any]] = {}
        self._sizes: dict[int, int] = {}
        self._shelf = Shelf()
        with _LOCK:
            _SHARES.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Share, (self.family, self.readers, self.lines)

    def values(self, steps: list[Step], room: float) -> Iterator[Any]:
        """Each chunk after `steps`. All the shares in this process keep at most `room` bytes."""
        tokens = [step.token for step in steps]
        with _LOCK:
            for share in _SHARES:
                if share.family == self.family:
                    share._narrow(lambda _: tokens)
        for index, (value, lines) in enumerate(zip(self.readers, self.lines, strict=True)):
            levels = dict(self._kept.get(index, {}))
            reached = max((1 + tokens.index(token) for token in levels), default=0)
            value = levels[tokens[reached - 1]] if reached else value
            first = reached
            for count, token in enumerate(tokens, 1):
                if count > first and (index, token) in self._shelf:
                    first, value = count, self._shelf.get((index, token))
                    levels[token] = value
            for step in steps[first:]:
                value = levels[step.token] = step(value, lines)
                if step.costly:
                    self._shelf.put((index, step.token), value)
            if reached < len(steps):
                self._admit(index, levels, room)
            del levels
            yield value

    def _admit(self, index: int, levels: dict[str, Any], room: float) -> None:
        """What a pass uses comes before what it was made from. Nothing in use is ever evicted: as
        passes go round, that would leave no chunk in memory when its turn comes."""
        with _LOCK:
            self._kept[index], self._sizes[index] = levels, _nbytes(levels)
            if _resident() > room:
                for share in _SHARES:
                    share._narrow(lambda kept: list(kept)[-1:])
            if _resident() > room:
                del self._kept[index], self._sizes[index]

    def _narrow(self, wanted: Callable[[dict[str, Any]], list[str]]) -> None:
        for index, levels in list(self._kept.items()):
            left = {token: levels[token] for token in wanted(levels) if token in levels}
            if len(left) < len(levels):
                self._kept[index], self._sizes[index] = left, _nbytes(left)


def hold_share(*contents: Any) -> Share:
    return Share(*contents)


def sum_share(share: Share, steps: list[Step], last: Step, nodes: Box, room: float) -> Sum:
    """`last` gives (totals, gradient by the touched nodes). Its model holds these `nodes`."""
    assert last.model
    totals, gradient = np.float64(0), np.zeros(0)
    for value, lines in zip(share.values(steps, room), share.lines, strict=True):
        own, part = last(value, lines)
        totals = totals + np.asarray(own, float)
        if not gradient.size:
            gradient = np.zeros(last.model.grid.shape[:2] + part.shape[2:])
        gradient[last.model.grid.touched_by(*lines)] += part
    return Sum(np.asarray(totals), nodes, gradient)


def list_share(share: Share, steps: list[Step], last: Step, room: float) -> Doubles:
    pairs = zip(share.values(steps, room), share.lines, strict=True)
    return np.concatenate([last(value, lines) for value, lines in pairs])


def add_sums(*sums: Sum) -> Sum:
    top, left = (min(part.nodes[axis].start for part in sums) for axis in (0, 1))
    bottom, right = (max(part.nodes[axis].stop for part in sums) for axis in (0, 1))
    gradient = np.zeros((bottom - top, right - left, *sums[0].gradient.shape[2:]))
    for part in sums:
        (height, width), (rows, columns) = part.gradient.shape[:2], part.nodes
        gradient[rows.start - top :, columns.start - left :][:height, :width] += part.gradient
    totals = np.sum([part.totals for part in sums], axis=0)
    return Sum(totals, (slice(top, bottom), slice(left, right)), gradient)


def _resident() -> int:
    return sum(sum(share._sizes.values()) for share in _SHARES)


def _nbytes(levels: dict[str, Any]) -> int:
    """Of the arrays in these values, each counted once."""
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
