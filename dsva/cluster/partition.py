"""The code that a worker runs in a pass over the survey, and its cache of gathers.

A chunk holds the gathers of one rectangle of bins, or a value computed from them. A partition is a
rectangle of neighbouring chunks, which one thread handles. A worker keeps as many chunks in memory
as fit, and computes the other chunks again in every pass.
"""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, is_dataclass, replace
from functools import partial
from operator import call
from typing import Any

import numpy as np
from scipy import sparse

from dsva.cluster.packing import TracePacker
from dsva.cluster.pass_progress import ChunkCounter, ChunksDone
from dsva.cluster.spill import SpillFile
from dsva.cluster.sums import CombineResults, LineRanges
from dsva.cluster.threads import thread_pool
from dsva.survey.gathers import GatherReader
from dsva.velocity.nodes import NodeField, subset_for_lines

_OTHER_RUN_IDLE_SECONDS = 120
"""The partitions of another run on the same worker are freed after this many seconds without use,
as that run may have died. A shorter time would make a live run read its gathers again."""

_PARTITIONS: dict[tuple[str, str, tuple[int, int]], "Partition"] = {}
"""The partitions that this process holds. The key is the run's id, the chunk set's id, and the pair
(index of the partition's group, position of the partition in that group)."""

_CACHE_LOCK = threading.RLock()
"""A thread holds this lock while it adds or removes partitions, or changes what they keep."""

_ChunkVersions = dict[str, Any]
"""One chunk as it is after each of several operations, by the cache key of the operation. The most
processed version comes last."""


@dataclass(frozen=True)
class ChunkOperation:
    """One function that is applied to every chunk (the data of one rectangle of bins)."""

    cache_key: str
    """A hash that identifies this operation together with all the operations before it."""
    function: Callable[..., Any]
    model: NodeField | None
    """The model, usually of velocity, whose nodes the function needs. None if it needs no model."""
    arguments: tuple[Any, ...]
    """Further arguments of the function, which are the same for every chunk."""
    costly: bool = False
    """Whether a result that does not fit in memory is saved on disk, and not computed again."""

    def __call__(self, chunk: Any, lines: LineRanges) -> Any:
        """Apply the function to one chunk, which covers the inline and crossline ranges `lines`.

        If the operation has a model, the function also receives the nodes that these lines need.
        """
        if self.model:
            nodes = subset_for_lines(self.model, *lines)
            return self.function(chunk, nodes, *self.arguments)
        return self.function(chunk, *self.arguments)

    def restrict_to(self, lines: LineRanges) -> "ChunkOperation":
        """Return the operation with its model cut down to the nodes that a rectangle of bins needs.

        `lines` holds the rectangle's first and last inline, and its first and last crossline.
        """
        if not self.model:
            return self
        return replace(self, model=subset_for_lines(self.model, *lines))


@dataclass(frozen=True)
class PartitionContents:
    """Describes how to read a partition: the rectangle of bins that one thread handles."""

    lines: LineRanges
    """The first and last inline, and the first and last crossline, of the whole partition."""
    chunks: list[tuple[GatherReader, LineRanges]]
    """For each chunk of the partition, the function that reads its gathers, and its line ranges."""


@dataclass(frozen=True)
class PartitionGroup:
    """Neighbouring partitions that stay on one worker, one partition for each of its threads."""

    index: int
    """The position of this group among all the groups of the survey."""
    partitions: list[PartitionContents]


@dataclass(frozen=True)
class WorkerPass:
    """The instructions for one worker in one pass over a chunk set (the chunks of one source)."""

    run_id: str
    chunk_set_id: str
    """The id of the chunk set that this pass works on."""
    chunk_set_ids: frozenset[str]
    """The ids of all the chunk sets that the run still uses."""
    worker: str
    """The address of the worker that the task is meant for. Dask may run it on another worker."""
    assigned_groups: frozenset[int]
    """The indices of all the groups of partitions of this chunk set that belong on the worker."""
    final_operations: list[ChunkOperation]
    """The operation that computes the result of each chunk. There is one copy for each group in the
    task, which holds only the model nodes that the group needs."""
    combine: CombineResults
    """The function that merges the results of several rectangles of bins into one result."""
    cache_bytes: float
    """The most bytes that all the partitions in one process together may keep in memory."""
    threads: int
    """The number of partitions that the worker processes at the same time."""
    connect_to_driver: Callable[[], Callable[[ChunksDone], None]]
    """Returns the function through which the task reports its progress."""


class Partition:
    """The cache for the chunks (rectangles of gathers) that one thread handles.

    A chunk may be cached in several versions, one after each operation on it. Anything that is not
    in the cache can be computed again from the stored gathers, also by another worker.
    """

    def __init__(self, contents: PartitionContents, worker: str) -> None:
        """Start an empty cache. `worker` is the address of the worker that it is meant for."""
        self.contents = contents
        self.worker = worker
        self.in_use = threading.Lock()
        """A thread holds this lock while it works through the chunks."""
        self.last_used = time.monotonic()
        self.is_released = False
        """Whether the run has ended. A thread that still works on the chunks must then stop."""
        self._versions_by_chunk: dict[int, _ChunkVersions] = {}
        self._bytes_by_chunk: dict[int, int] = {}
        self._spill_file = SpillFile()
        """Holds the costly versions that did not fit in memory, by (chunk index, cache key)."""
        self._costly_keys: set[str] = set()

    @property
    def cached_bytes(self) -> int:
        """The memory that the cached chunks of this partition take, in bytes."""
        return sum(self._bytes_by_chunk.values())

    def iter_chunks(
        self, operations: list[ChunkOperation], cache_bytes: float
    ) -> Iterator[tuple[Any, LineRanges]]:
        """Yield each chunk of gathers after all the `operations`, with its ranges of line numbers.

        The traces are packed in 16 bits. `cache_bytes` is the most memory that all the cached
        chunks in this process may take.
        """
        for chunk_index, (_, lines) in enumerate(self.contents.chunks):
            if self.is_released:
                raise CancelledError
            yield self._compute_chunk(chunk_index, operations, cache_bytes), lines

    def _compute_chunk(
        self, chunk_index: int, operations: list[ChunkOperation], cache_bytes: float
    ) -> Any:
        """Return one chunk of gathers after all the `operations`, reusing cached results.

        The work starts from the most processed version of the chunk that is in memory or on disk.
        If there is none, the first operation reads the gathers. New versions are cached if all the
        chunks in this process then take no more than `cache_bytes`.
        """
        reader, lines = self.contents.chunks[chunk_index]
        cache_keys = [operation.cache_key for operation in operations]
        versions = {
            cache_key: version
            for cache_key, version in self._versions_by_chunk.get(chunk_index, {}).items()
            if cache_key in cache_keys
        }
        # A version is the chunk after one of the operations. Count the operations that are done.
        done_in_memory = max((1 + cache_keys.index(key) for key in versions), default=0)
        chunk = versions[cache_keys[done_in_memory - 1]] if done_in_memory else reader

        # The disk may hold a version that has been through more of the operations.
        operations_done = done_in_memory
        for count, cache_key in enumerate(cache_keys, start=1):
            if count > operations_done and (chunk_index, cache_key) in self._spill_file:
                operations_done = count
                chunk = self._spill_file.get((chunk_index, cache_key))
                versions[cache_key] = chunk

        # Traces are rounded to 16 bits after every operation, whether they are cached or not, so
        # that the result does not depend on the amount of memory.
        packer = TracePacker()
        for operation in operations[operations_done:]:
            if operation.model:  # Only the operation that reads has no model, and no input traces.
                chunk = packer.unpack_for(operation.function, chunk)
            chunk = packer.pack(operation(chunk, lines))
            versions[operation.cache_key] = chunk
            if operation.costly:
                self._costly_keys.add(operation.cache_key)

        if done_in_memory < len(operations):
            self._cache_if_it_fits(chunk_index, versions, cache_bytes)
        return chunk

    def keep_versions(self, select_keys: Callable[[_ChunkVersions], Iterable[str]]) -> None:
        """Remove all but the selected versions of each cached chunk from memory.

        A version is the chunk's data after one of the operations on it. `select_keys` receives the
        versions of one chunk by their cache keys, and returns the keys of the versions to keep.
        """
        for chunk_index, versions in list(self._versions_by_chunk.items()):
            remaining = {key: versions[key] for key in select_keys(versions) if key in versions}
            if len(remaining) < len(versions):
                self._shrink_chunk(chunk_index, remaining)

    def _shrink_chunk(self, chunk_index: int, remaining: _ChunkVersions) -> None:
        """Keep only the `remaining` versions of one chunk in memory.

        A version is the chunk's data after one of the operations on it. A removed version that is
        costly to compute is first saved on disk, unless it is there already.
        """
        versions = self._versions_by_chunk[chunk_index]
        removed_keys = versions.keys() - remaining.keys()
        for cache_key in removed_keys & self._costly_keys:
            if (chunk_index, cache_key) not in self._spill_file:
                self._spill_file.put((chunk_index, cache_key), versions[cache_key])
        self._versions_by_chunk[chunk_index] = remaining
        self._bytes_by_chunk[chunk_index] = _count_array_bytes(remaining)

    def _cache_if_it_fits(
        self, chunk_index: int, versions: _ChunkVersions, cache_bytes: float
    ) -> None:
        """Keep a chunk in memory, provided that the process's cache stays within `cache_bytes`.

        `versions` holds the chunk's data after each operation on it. If the cache is too full, all
        chunks first lose their intermediate versions. If that is not enough, the new chunk is
        removed. An older chunk is never removed instead: every pass visits the chunks in the same
        order, so each chunk would then be removed just before it is needed again.
        """
        with _CACHE_LOCK:
            self._versions_by_chunk[chunk_index] = versions
            self._bytes_by_chunk[chunk_index] = _count_array_bytes(versions)
            if _total_cached_bytes() > cache_bytes:
                for partition in list(_PARTITIONS.values()):
                    partition.keep_versions(_most_processed_key)
            if _total_cached_bytes() > cache_bytes:
                self._shrink_chunk(chunk_index, remaining={})


def _most_processed_key(versions: _ChunkVersions) -> list[str]:
    """Return a list with the cache key of a chunk's last version, or an empty list for none."""
    return list(versions)[-1:]


def run_worker_pass(
    work: WorkerPass, groups: list[PartitionGroup], operations: list[ChunkOperation]
) -> list[Any]:
    """Do one worker's share of a pass over the survey, and return one result for each group.

    Parameters
    ----------
    work
        Says what to compute from each chunk (a rectangle of gathers), and how to combine results.
    groups
        The worker's share of the survey. Each group lists partitions, which are runs of
        neighbouring chunks. The partitions are processed in parallel, each by one thread.
    operations
        The operations that read and prepare each chunk. Their results are cached for later passes.
    """
    _free_unneeded_chunks(work, [operation.cache_key for operation in operations])
    # The counter sends the number of finished chunks to the driver, which is the main process.
    pass_key = work.final_operations[0].cache_key
    counter = ChunkCounter(work.connect_to_driver(), pass_key, task=groups[0].index)

    partition_calls = [
        partial(
            _process_partition,
            work,
            (group.index, position),
            contents,
            operations,
            final_operation,
            counter,
        )
        for group, final_operation in zip(groups, work.final_operations, strict=True)
        for position, contents in enumerate(group.partitions)
    ]
    if work.threads > 1:
        partition_results = thread_pool(work.threads).map(call, partition_calls)
    else:
        partition_results = map(call, partition_calls)

    # The results come in the order of the calls, so each group takes the next few.
    group_results = []
    for group, final_operation in zip(groups, work.final_operations, strict=True):
        results_and_lines = [
            (next(partition_results), contents.lines) for contents in group.partitions
        ]
        group_results.append(work.combine(final_operation.model, results_and_lines))
    return group_results


def _free_unneeded_chunks(work: WorkerPass, cache_keys: list[str]) -> None:
    """Free the cached gathers that this worker no longer needs, before a pass over the survey.

    The cache is organised in partitions, which are rectangles of bins. A partition is freed if it
    belongs to another run that seems to have died, if it has moved to another worker, or if the run
    no longer uses its chunk set. The partitions of this pass keep only the results of the
    operations with these `cache_keys`.
    """
    now = time.monotonic()
    with _CACHE_LOCK:
        for key, partition in list(_PARTITIONS.items()):
            run_id, chunk_set_id, (group_index, _) = key
            # A chunk set holds all the gathers from one source, and a group holds neighbouring
            # partitions that stay on one worker.
            if run_id != work.run_id:
                idle_seconds = now - partition.last_used
                is_needed = partition.in_use.locked() or idle_seconds < _OTHER_RUN_IDLE_SECONDS
            elif chunk_set_id == work.chunk_set_id and partition.worker == work.worker:
                is_needed = group_index in work.assigned_groups
                partition.keep_versions(lambda _: cache_keys)
            else:
                is_needed = chunk_set_id in work.chunk_set_ids
            if not is_needed:
                _PARTITIONS.pop(key, None)


def _process_partition(
    work: WorkerPass,
    group_and_position: tuple[int, int],
    contents: PartitionContents,
    operations: list[ChunkOperation],
    final_operation: ChunkOperation,
    counter: ChunkCounter,
) -> Any:
    """Compute a result from each chunk of one partition, and return the combination of them all.

    A partition is the rectangle of bins that one thread handles, and a chunk is a piece of it that
    fits in memory. The `operations` read and prepare each chunk, unless it is cached already, and
    `final_operation` computes the chunk's result. `group_and_position` identifies the partition in
    this process's cache, and `counter` reports the progress.
    """
    key = (work.run_id, work.chunk_set_id, group_and_position)
    with _CACHE_LOCK:
        partition = _PARTITIONS.get(key)
        if partition is None:
            partition = Partition(contents, work.worker)
            _PARTITIONS[key] = partition
    final_operation = final_operation.restrict_to(contents.lines)

    def chunk_results() -> Iterator[tuple[Any, LineRanges]]:
        """Yield the result of each chunk in turn, with the chunk's ranges of line numbers."""
        for chunk, lines in partition.iter_chunks(operations, work.cache_bytes):
            chunk = TracePacker().unpack_for(final_operation.function, chunk)
            yield final_operation(chunk, lines), lines
            counter.count_chunk()

    with partition.in_use:
        result = work.combine(final_operation.model, chunk_results())
        partition.last_used = time.monotonic()
    return result


def release_partitions(run_id: str, chunk_set_id: str | None = None) -> None:
    """Free the gathers that this process has cached for one run.

    If `chunk_set_id` is given, only that chunk set (the gathers from one source) is freed.
    """
    with _CACHE_LOCK:
        for key in list(_PARTITIONS):
            partition_run_id, partition_chunk_set_id, _ = key
            is_selected = chunk_set_id is None or partition_chunk_set_id == chunk_set_id
            if partition_run_id == run_id and is_selected:
                _PARTITIONS.pop(key).is_released = True


def _total_cached_bytes() -> int:
    """Return the memory that all the cached chunks in this process take, in bytes."""
    return sum(partition.cached_bytes for partition in list(_PARTITIONS.values()))


def _count_array_bytes(versions: _ChunkVersions) -> int:
    """Return the bytes of all the NumPy arrays inside the cached `versions` of one chunk.

    The function searches dataclasses, sparse matrices, lists and tuples to any depth. Memory that
    several arrays share is counted once, and a view counts as the whole array that it looks into.
    """
    bytes_by_array_id = {}
    unsearched = list(versions.values())
    while unsearched:
        value = unsearched.pop()
        if isinstance(value, np.ndarray):
            whole_array = value.base if isinstance(value.base, np.ndarray) else value
            bytes_by_array_id[id(whole_array)] = whole_array.nbytes
        elif is_dataclass(value) or sparse.issparse(value):
            unsearched += vars(value).values()
        elif isinstance(value, list | tuple):
            unsearched += value
    return sum(bytes_by_array_id.values())
