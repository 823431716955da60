"""The driver's side of the one map-and-reduce over rectangles of midpoints."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from uuid import uuid4

import numpy as np

from dsva.checkpoints import Checkpoints, Saved, fingerprint
from dsva.cluster import tiling
from dsva.cluster.executor import Executor
from dsva.cluster.partition import (
    Operation,
    add_rows,
    add_sums,
    hold_partition,
    list_partition,
    sum_partition,
    tally_partition,
)
from dsva.survey.axes import Box, Survey
from dsva.survey.gathers import Source
from dsva.velocity.nodes import OnNodes
from dsva.velocity.rms_kernel import Doubles

_BRANCHES = 16
"""How many sums one task adds. A task costs more than adding them does, so the tree is flat."""


class _Placement:
    """Which worker holds which partition. One moves only when its worker goes, or to even out the
    load."""

    def __init__(self, executor: Executor, source: Source, supergather: tuple[int, int]) -> None:
        self.executor, self.source, self._supergather = executor, source, supergather
        self._family = uuid4().hex
        self._held: dict[int, tuple[str, Any]] = {}

    @cached_property
    def boxes(self) -> list[Box]:
        """The rectangle of bins that each partition covers."""
        return tiling.partitions(self.source.survey, self.executor.partitions, self._supergather)

    def partitions(self) -> list[tuple[str, Any]]:
        """The worker and the handle of each partition, after placing those that have none."""
        workers = self.executor.live_workers()
        fair, odd = divmod(len(self.boxes), len(workers))
        load = dict.fromkeys(workers, 0)
        for index, (worker, _) in list(self._held.items()):
            if load.get(worker, fair + 1) < fair + (odd > 0):
                load[worker] += 1
                odd -= load[worker] > fair
            else:
                del self._held[index]
        for index, box in enumerate(self.boxes):
            if index not in self._held:
                worker = min(load, key=load.__getitem__)
                load[worker] += 1
                self._held[index] = worker, self._hold(box, worker)
        return [self._held[index] for index in range(len(self.boxes))]

    def _hold(self, box: Box, worker: str) -> Any:
        survey, size = self.source.survey, self._supergather
        chunks = tiling.chunks(survey, self.executor.chunk_bytes, size, box)
        self.executor.chunks[self._family, str(box)] = len(chunks)
        readers = [self.source.reader(chunk, size) for chunk in chunks]
        lines = [_ends(survey, chunk) for chunk in chunks]
        return self.executor.submit(hold_partition, self._family, readers, lines, worker=worker)


@dataclass(frozen=True)
class Chunks:
    """One value per rectangle, as a recipe. Workers follow it when a sum needs the value.

    Functions are called as `function(value, nodes, *arguments)`, where `nodes` is the part of
    the model that the rectangle touches. They must leave `value` as it is.
    """

    _placement: _Placement
    _operations: tuple[Operation, ...]
    checkpoints: Checkpoints

    @classmethod
    def load(
        cls,
        executor: Executor,
        checkpoints: Checkpoints,
        source: Source,
        supergather: tuple[int, int],
        function: Callable[..., Any],
        *arguments: Any,
    ) -> "Chunks":
        """The chunks `function(reader, *arguments)`, one for each rectangle that holds traces."""
        token = fingerprint(function, supergather, arguments)
        operation = Operation(token, function, None, arguments)
        return cls(_Placement(executor, source, supergather), (operation,), checkpoints)

    @property
    def survey(self) -> Survey:
        return self._placement.source.survey

    @property
    def token(self) -> str:
        """A fingerprint of the recipe."""
        return self._operations[-1].token

    def map(
        self, function: Callable[..., Any], model: OnNodes, *arguments: Any, costly: bool = False
    ) -> "Chunks":
        """New chunks, with `function` applied to each when it is needed. `costly` values that do
        not fit in memory wait on the worker's disk."""
        operation = replace(self._operation(function, model, arguments), costly=costly)
        return replace(self, _operations=(*self._operations, operation))

    def reduce(
        self, function: Callable[..., Any], model: OnNodes, *arguments: Any
    ) -> tuple[Doubles, Doubles]:
        """The totals and the gradient on the model's nodes, summed over all chunks.

        `function` gives a chunk's totals, and its gradient by the nodes that it touches. Each sum
        is a checkpoint. A resumed descent asks for the same sums in the same order, and so rebuilds
        its state without the workers.
        """
        last = self._operation(function, model, arguments)
        saved = self.checkpoints.remember(last.token, lambda: self._sum(last, model))
        return saved["totals"], saved["gradient"]

    def collect(self, function: Callable[..., Doubles], model: OnNodes, *arguments: Any) -> Doubles:
        """The rows that all chunks give, sorted. They are a checkpoint too."""
        last, executor = self._operation(function, model, arguments), self._placement.executor

        def compute() -> Saved:
            while not (parts := executor.gather(*self._submit(list_partition, last, lambda _: ()))):
                pass
            rows = np.concatenate(parts)
            return {"rows": rows[np.lexsort(rows.T[::-1])]}

        return self.checkpoints.remember(last.token, compute)["rows"]

    def tally(
        self, function: Callable[..., Any], model: OnNodes, size: int, *arguments: Any
    ) -> Doubles:
        """A table of `size` rows, such as one for each station, summed over all chunks. It is a
        checkpoint too.

        `function` gives the indices of the rows that a chunk adds to, and what it adds. Only those
        rows travel.
        """
        last = self._operation(function, model, arguments)

        def compute() -> Doubles:
            while not (parts := self._tree(tally_partition, last, lambda _: (), add_rows)):
                pass
            index, rows = add_rows(*parts)
            table = np.zeros((size, rows.shape[1]))
            table[index] = rows
            return table

        return self.checkpoints.remember(last.token, compute)

    def _operation(
        self, function: Callable[..., Any], model: OnNodes, arguments: tuple
    ) -> Operation:
        token = fingerprint(self.token, function, model, arguments)
        return Operation(token, function, model, arguments)

    def _sum(self, last: Operation, model: OnNodes) -> Saved:
        def nodes(box: Box) -> list[Box]:
            return [touched(model, self.survey, box)]

        while not (sums := self._tree(sum_partition, last, nodes, add_sums)):
            pass
        whole = add_sums(*sums)
        gradient = np.zeros(model.grid.shape[:2] + whole.gradient.shape[2:])
        gradient[whole.nodes] = whole.gradient
        return {"totals": np.asarray(whole.totals), "gradient": gradient}

    def _tree(
        self,
        task: Callable[..., Any],
        last: Operation,
        more: Callable[[Box], Iterable[Any]],
        add: Callable[..., Any],
    ) -> list[Any]:
        """The top branches of the tree of sums, in float64, or none if workers were lost. The
        tree's shape does not depend on where or when tasks run."""
        executor = self._placement.executor
        sums, workers = self._submit(task, last, more)
        while len(sums) > _BRANCHES:
            groups = (sums[first : first + _BRANCHES] for first in range(0, len(sums), _BRANCHES))
            sums = [executor.submit(add, *group) for group in groups]
        return executor.gather(sums, workers)

    def _submit(
        self, task: Callable[..., Any], last: Operation, more: Callable[[Box], Iterable[Any]]
    ) -> tuple[list[Any], list[str]]:
        """The handles of one `task` for each partition, and the workers that they ask for."""
        executor, survey = self._placement.executor, self.survey
        partitions = self._placement.partitions()

        def cut(operation: Operation, box: Box) -> Operation:
            part = operation.model and operation.model.part(touched(operation.model, survey, box))
            return replace(operation, model=part)

        handles, name = [], last.function.__name__
        for (worker, partition), box in zip(partitions, self._placement.boxes, strict=True):
            operations = [cut(operation, box) for operation in self._operations]
            arguments = partition, operations, cut(last, box), *more(box), executor.room
            handles.append(executor.submit(task, *arguments, name=name, worker=worker))
        return handles, [worker for worker, _ in partitions]


def touched(model: OnNodes, survey: Survey, box: Box) -> Box:
    """The rows and columns of the model's nodes that the bins in `box` depend on."""
    return model.grid.touched_by(*_ends(survey, box))


def _ends(survey: Survey, box: Box) -> tuple[Doubles, Doubles]:
    inline, crossline = survey.inline[box[0]], survey.crossline[box[1]]
    return inline[[0, -1]].astype(float), crossline[[0, -1]].astype(float)
