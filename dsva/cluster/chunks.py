"""Apply a function to all the gathers of a survey, chunk by chunk, and combine the results.

A chunk holds the gathers of one rectangle of bins, or a value computed from them. This module runs
in the driver (the main dsva process), and `partition.py` has the code that the workers run.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import call
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsva.array_types import FloatArray
from dsva.checkpoints import Checkpoints, fingerprint
from dsva.cluster.executor import Executor
from dsva.cluster.partition import ChunkOperation
from dsva.cluster.placement import Placement, line_ranges
from dsva.cluster.sums import CombineResults, add_on_nodes, add_rows, join_rows
from dsva.survey.axes import Box, Survey
from dsva.survey.gathers import GatherSource
from dsva.velocity.nodes import NodeField


@dataclass(frozen=True)
class Chunks:
    """A survey divided into rectangles of bins, with one value (a chunk) for each rectangle.

    The object holds no traces. It only lists the operations that compute each chunk, and the
    workers carry these out when a result is asked for.

    The methods call their function as `function(chunk, nodes, *arguments)`, where `nodes` is the
    model cut down to the nodes that the rectangle needs. The function must not modify `chunk`,
    because the worker keeps the chunk for later use.
    """

    _placement: Placement
    """Decides which worker handles each rectangle."""
    _operations: tuple[ChunkOperation, ...]
    """The operations that compute a chunk, in order. The first operation reads the gathers."""
    checkpoints: Checkpoints

    @classmethod
    def load(
        cls,
        executor: Executor,
        checkpoints: Checkpoints,
        source: GatherSource,
        supergather: tuple[int, int],
    ) -> "Chunks":
        """Return the gathers of the `source` as chunks, one for each rectangle of bins with traces.

        `supergather` is the number of inlines and of crosslines that are merged into one gather.
        No trace is read until a result is asked for.
        """
        # Each chunk starts as a reader function, so the first operation simply calls that reader.
        read_gathers = ChunkOperation(
            cache_key=fingerprint(source, supergather), function=call, model=None, arguments=()
        )
        return cls(Placement(executor, source, supergather), (read_gathers,), checkpoints)

    @property
    def survey(self) -> Survey:
        """The bins, fold and time axis of the survey that the chunks cover."""
        return self._placement.source.survey

    @property
    def cache_key(self) -> str:
        """A hash that identifies the source of the gathers and every operation applied to them."""
        return self._operations[-1].cache_key

    def map(
        self, function: Callable[..., Any], model: NodeField, *arguments: Any, costly: bool = False
    ) -> "Chunks":
        """Return new chunks, each of which is `function(chunk, nodes, *arguments)` of an old chunk.

        `nodes` is the `model` cut down to the chunk's rectangle of bins. Nothing is computed until
        a result is asked for. A worker normally computes a chunk again if it had no memory to keep
        it. With `costly`, the worker saves such a chunk on its disk instead.
        """
        cache_key = fingerprint(self.cache_key, function, model, arguments)
        operation = ChunkOperation(cache_key, function, model, arguments, costly=costly)
        return replace(self, _operations=(*self._operations, operation))

    def reduce(
        self, function: Callable[..., Any], model: NodeField, *arguments: Any
    ) -> tuple[FloatArray, FloatArray]:
        """Sum totals, such as a misfit, and their gradient over all the chunks of the survey.

        `function(chunk, nodes, *arguments)` must return the totals of one chunk and the gradient
        on `nodes`, which is the `model` cut down to the chunk's rectangle of bins. This method
        returns the summed totals, and the summed gradient on all the nodes of the `model`.

        Each result is saved as a checkpoint. A resumed optimisation asks for the same sums in the
        same order, and so rebuilds its state without any work by the workers.
        """
        return self._run_pass(function, model, arguments, add_on_nodes)

    def collect_rows(
        self, function: Callable[..., NDArray], model: NodeField, *arguments: Any
    ) -> NDArray:
        """Return one table with the rows that `function` computes from every chunk of the survey.

        `function(chunk, nodes, *arguments)` must return an array on (row, column). `nodes` is the
        `model` cut down to the chunk's rectangle of bins. The rows are saved as a checkpoint, and
        are returned sorted by their first three columns, which must tell the gathers apart.
        """
        rows = self._run_pass(function, model, arguments, join_rows)
        # lexsort sorts by its last key first, so the columns are passed in reverse order.
        return rows[np.lexsort(rows.T[:3][::-1])]

    def sum_by_row(
        self, function: Callable[..., Any], model: NodeField, row_count: int, *arguments: Any
    ) -> FloatArray:
        """Return a table on (row, column) that is summed over all the chunks of the survey.

        The table has `row_count` rows, for example one for each station, and is saved as a
        checkpoint. `function(chunk, nodes, *arguments)` must return the indices of the rows that a
        chunk adds to, without repeats, and the values to add, on (index, column). Workers thus
        send only the rows that they change. `nodes` is the `model` cut down to the chunk's bins.
        """
        row_indices, row_sums = self._run_pass(function, model, arguments, add_rows)
        table = np.zeros((row_count, row_sums.shape[1]))
        table[row_indices] = row_sums
        return table

    def _run_pass(
        self,
        function: Callable[..., Any],
        model: NodeField,
        arguments: tuple,
        combine: CombineResults,
    ) -> Any:
        """Apply `function` to every chunk on the workers, and merge the results with `combine`.

        If a checkpoint holds the result for the same chunks, function, model and arguments, that
        result is returned and nothing is computed.
        """
        # A chunk holds the gathers of one rectangle of bins. `map` adds `function` to the list of
        # operations on it. Workers cache the results of all operations but this last one.
        *chunk_operations, final_operation = self.map(function, model, *arguments)._operations
        return self.checkpoints.load_or_compute(
            final_operation.cache_key,
            lambda: self._placement.run_pass(chunk_operations, final_operation, combine),
        )


def nodes_touched(model: NodeField, survey: Survey, box: Box) -> Box:
    """Return the model nodes that are needed to interpolate the `model` in a rectangle of bins.

    `box` holds slices of the survey's inline and crossline indices. The result holds slices of the
    model's node indices along the same two axes.
    """
    return model.grid.box_for_lines(*line_ranges(survey, box))
