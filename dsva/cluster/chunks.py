"""Rectangles of midpoints that stay on the workers, and the one map-and-reduce over them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import lcm
from typing import Any

import numpy as np

from dsva.cluster.executor import Executor
from dsva.survey.axes import Box, Survey, box_size, boxes
from dsva.survey.gathers import Gathers, Reader, Source
from dsva.velocity.nodes import NodeModel
from dsva.velocity.rms_kernel import Doubles


def load_gathers(reader: Reader) -> Gathers:
    return reader()


@dataclass(frozen=True)
class Chunks:
    """One value per rectangle. Tasks make each, so Dask can rebuild what a lost worker held.

    Functions are called as `function(value, nodes, *arguments)`, where `nodes` is the part of
    the model that the rectangle touches.
    """

    executor: Executor
    survey: Survey
    boxes: list[Box]
    handles: list[Any]

    @classmethod
    def load(
        cls,
        executor: Executor,
        source: Source,
        supergather: tuple[int, int],
        function: Callable[..., Any],
        *arguments: Any,
    ) -> "Chunks":
        """`function(reader, *arguments)` for each rectangle that holds traces."""
        kept = plan(source.survey, executor.chunk_bytes, supergather)
        handles = [
            executor.submit(function, source.reader(box, supergather), *arguments) for box in kept
        ]
        return cls(executor, source.survey, kept, handles)

    def map(self, function: Callable[..., Any], model: NodeModel, *arguments: Any) -> "Chunks":
        handles = [
            self.executor.submit(function, handle, model.part(nodes), *arguments)
            for handle, nodes in zip(self.handles, self._touched(model), strict=True)
        ]
        return replace(self, handles=handles)

    def reduce(self, function: Callable[..., Any], model: NodeModel) -> tuple[Doubles, Doubles]:
        """Sum the (totals, gradient by the touched nodes) of all chunks, in a fixed order."""
        results = self.executor.gather(self.map(function, model).handles)
        gradient = np.zeros(model.grid.shape)
        for nodes, (_, part) in zip(self._touched(model), results, strict=True):
            gradient[nodes] += part
        return np.sum([totals for totals, _ in results], axis=0, dtype=float), gradient

    def _touched(self, model: NodeModel) -> Iterator[Box]:
        return (touched(model, self.survey, box) for box in self.boxes)


def touched(model: NodeModel, survey: Survey, box: Box) -> Box:
    return model.grid.touched_by(survey.inline[box[0]], survey.crossline[box[1]])


def plan(survey: Survey, chunk_bytes: float, supergather: tuple[int, int] = (1, 1)) -> list[Box]:
    """Rectangles of about `chunk_bytes` of traces. None is empty, or splits a supergather."""
    fold = survey.fold
    bins = 1.1 * chunk_bytes / (4 * survey.time.size * fold[fold > 0].mean())
    # Whole tiles, where a chunk holds many: a tile that two chunks share is decoded twice.
    tiled = lcm(survey.tile[0], supergather[0]), lcm(survey.tile[1], supergather[1])
    unit = tiled if 16 * tiled[0] * tiled[1] <= bins else supergather
    return [box for box in boxes(fold.shape, box_size(fold.shape, bins, unit)) if fold[box].any()]
