"""Divide the frequencies and the lines of a migration among tasks, and estimate their memory."""

from dataclasses import dataclass
from math import ceil, prod, sqrt

import numpy as np

from dsva.array_types import IndexArray
from dsva.cluster import sizing
from dsva.errors import InputError
from dsva.methods.wemva import tuning
from dsva.methods.wemva.grid import WavefieldGrid
from dsva.methods.wemva.strips import Strip

_COMPLEX_BYTES = 8
"""The size in bytes of one complex64 value of a wavefield, of the data or of the image."""

_FLOAT_BYTES = 4
"""The size in bytes of one float32 value of the velocity model."""


@dataclass(frozen=True)
class WorkPlan:
    """The division of one migration among the threads of a cluster.

    One task continues one group of frequencies on one strip of lines through one slab of depths.
    """

    frequency_groups: list[list[IndexArray]]
    """The groups of frequencies. A group is a list of batches that are each continued together, and
    a batch holds indices into the grid's frequencies."""
    strips: list[Strip]
    slabs: list[slice]
    """The ranges of depth steps, after each of which the strips exchange their edges."""
    stored_depth_steps: int
    """The number of depth steps whose wavefields a gradient holds in memory at once."""
    data_bytes: float
    """The size of all the regularised data, in bytes."""
    task_bytes: float
    """The peak memory that one thread needs, in bytes."""
    tasks_per_thread: int
    """The largest number of (group, strip) pairs that one thread works on."""

    @classmethod
    def for_grid(
        cls,
        grid: WavefieldGrid,
        cluster: sizing.ClusterSize,
        needs_gradients: bool = True,
        strips: int | None = None,
    ) -> "WorkPlan":
        """Return the quickest plan that fits in memory, or the smallest plan if none fits.

        The candidates differ in the number of strips into which the lines are cut. If `strips` is
        given, that number is used, or as many as the lines allow. If `needs_gradients` is false, no
        memory is set aside for saved wavefields.
        """
        # No strip may be narrower than the least number of lines that it lends to a neighbour.
        max_strips = max(grid.shape[0] // tuning.MIN_HALO_LINES, 1)
        if strips:
            strip_counts = [min(strips, max_strips)]
        else:
            strip_counts = list(range(1, max(max_strips // 2, 1) + 1))
        plans = [
            cls._for_strips(Strip.split_grid(grid, count), cluster, needs_gradients=needs_gradients)
            for count in strip_counts
        ]
        # All the plans that fit have the same first key, so the duration decides among them.
        available_bytes = _bytes_per_thread(cluster)
        return min(
            plans, key=lambda plan: (max(plan.task_bytes, available_bytes), plan.relative_duration)
        )

    @classmethod
    def _for_strips(
        cls, strips: list[Strip], cluster: sizing.ClusterSize, *, needs_gradients: bool
    ) -> "WorkPlan":
        """Return the plan of work for these strips of lines, with an estimate of its peak memory.

        The frequencies are divided among the threads of each strip. The memory that a thread has to
        spare is used to store wavefields for the gradient, so that fewer are recomputed.

        A slab is a range of depth steps. After each slab, a strip renews its halos, which are
        copies of its neighbours' nearest lines.
        """
        widest = max(strips, key=lambda strip: strip.end - strip.first)
        grid = widest.grid
        slabs = widest.slabs
        thread_count = cluster.total_cores
        groups = _group_frequencies(
            frequency_count=len(grid.harmonics),
            max_groups=max(thread_count // len(strips), 1),
            wavefield_size=prod(widest.shape),
        )
        tasks_per_thread = ceil(len(groups) * len(strips) / thread_count)
        frequencies_per_thread = tasks_per_thread * _largest_group_size(groups)
        # A block is one strip within one slab of depths.
        blocks_per_thread = ceil(len(strips) * len(slabs) / thread_count)
        slab_steps = ceil(grid.depth_count / len(slabs))

        # The sizes of one wavefield, one batch of wavefields, one block of the image, one line of
        # data at one frequency, and one block of the velocity model.
        wavefield_bytes = _COMPLEX_BYTES * prod(widest.shape)
        batch_bytes = len(groups[0][0]) * wavefield_bytes
        image_lines = min(widest.end - widest.first, grid.line_count)
        image_bytes = _COMPLEX_BYTES * slab_steps * image_lines * prod(grid.image_shape[2:])
        line_bytes = _COMPLEX_BYTES * grid.offset_count * grid.midpoint_count
        model_bytes = _FLOAT_BYTES * slab_steps * widest.shape[0] * sum(widest.shape[1:])

        # Some memory is needed all the time, and some only on the way down or on the way up.
        model_copies = tuning.MODEL_COPIES * blocks_per_thread + 2 * tasks_per_thread * len(slabs)
        fixed_bytes = (
            2 * frequencies_per_thread * len(widest.recorded_lines[0]) * line_bytes
            + tuning.WORKING_WAVEFIELDS * batch_bytes
            + model_copies * model_bytes
        )
        downward_bytes = (min(len(groups), tuning.IMAGES_PER_SUM) + 1) * image_bytes
        upward_bytes = 2 * image_bytes
        if widest.halo:
            # With several strips, a thread also holds finished blocks of the image, the wavefields
            # at the tops of the slabs, and the images of a second slab that is in progress.
            slab_tops = len(slabs) + 1 if needs_gradients else 3
            fixed_bytes += blocks_per_thread * image_bytes
            fixed_bytes += slab_tops * frequencies_per_thread * wavefield_bytes
            downward_bytes += 2 * tasks_per_thread * image_bytes

        spare_bytes = _bytes_per_thread(cluster) - fixed_bytes - upward_bytes
        stored_depth_steps, stored_bytes = _choose_stored_depth_steps(
            slab_steps,
            batch_bytes=batch_bytes if needs_gradients else 0,
            available_bytes=min(spare_bytes, tuning.MAX_SAVED_WAVEFIELD_BYTES),
        )
        return cls(
            frequency_groups=groups,
            strips=strips,
            slabs=slabs,
            stored_depth_steps=stored_depth_steps,
            data_bytes=len(grid.harmonics) * grid.line_count * line_bytes,
            task_bytes=fixed_bytes + max(downward_bytes, upward_bytes + stored_bytes),
            tasks_per_thread=tasks_per_thread,
        )

    @property
    def halo_overhead(self) -> float:
        """The factor by which the overlap (the halos) of the strips increases the work."""
        lines_with_halos = sum(strip.shape[0] for strip in self.strips)
        return lines_with_halos / self.strips[0].grid.shape[0]

    @property
    def relative_duration(self) -> float:
        """A number that is proportional to the time of a migration, for comparing plans.

        It is the busiest thread's frequencies times its lines, with an allowance for the exchanges
        between strips.
        """
        frequencies = self.tasks_per_thread * _largest_group_size(self.frequency_groups)
        lines = max(strip.shape[0] for strip in self.strips)
        exchange_factor = tuning.EXCHANGE_COST if len(self.strips) > 1 else 1
        return frequencies * lines * exchange_factor

    def check_memory(self, cluster: sizing.ClusterSize) -> None:
        """Raise `InputError`, with advice, if a task does not fit in the memory of one thread."""
        available_bytes = _bytes_per_thread(cluster)
        if self.task_bytes > available_bytes:
            worker_limit = sizing.memory_limit_for(self.task_bytes * cluster.threads)
            # The advice is for one thread, rounded up to a tenth of a GB.
            advised_gigabytes = ceil(worker_limit / cluster.threads / 1e8) / 10
            raise InputError(
                f"A wemva task needs {self.task_bytes / 1e9:.2f} GB, and a worker has room for "
                f"{available_bytes / 1e9:.2f} GB. Raise cluster.memory to {advised_gigabytes:g}GB, "
                "add workers, or lower wemva.max_frequency, wemva.half_offset or depth.max."
            )


def _bytes_per_thread(cluster: sizing.ClusterSize) -> float:
    """Return the memory that one thread of a worker may fill with arrays, in bytes."""
    return sizing.cache_bytes(cluster.process_memory, 0) / cluster.threads


def _largest_group_size(groups: list[list[IndexArray]]) -> int:
    """Return the most frequencies in any group, where a group is a list of batches of them."""
    return max(sum(len(batch) for batch in group) for group in groups)


def _choose_stored_depth_steps(
    depth_count: int, batch_bytes: int, available_bytes: float
) -> tuple[int, int]:
    """Return how many depth steps of wavefields a gradient stores at once, and their bytes.

    The `depth_count` steps are divided into segments. The gradient stores the wavefields at every
    step of one segment and at the top of every segment, and each of these takes `batch_bytes`. The
    longest segment that fits in `available_bytes` is chosen, because it needs the least
    recomputation. If none fits, the length is √depth_count, which needs the least memory.
    """

    def bytes_needed(segment_length: int) -> int:
        return (segment_length + ceil(depth_count / segment_length)) * batch_bytes

    shortest = ceil(sqrt(depth_count))
    for segment_length in range(depth_count, shortest, -1):
        if bytes_needed(segment_length) <= available_bytes:
            return segment_length, bytes_needed(segment_length)
    return shortest, bytes_needed(shortest)


def _group_frequencies(
    frequency_count: int, max_groups: int, wavefield_size: int
) -> list[list[IndexArray]]:
    """Divide the frequency indices into at most `max_groups` groups of about equal cost.

    A group is the work of one thread. It is a list of batches, and a batch holds neighbouring
    frequencies that are continued together. `wavefield_size` is the number of complex values at one
    frequency, which limits how many frequencies of a batch fit in the processor's cache.
    """
    frequencies_in_cache = max(tuning.BATCH_VALUES // wavefield_size, 1)
    batch_size = min(frequencies_in_cache, ceil(frequency_count / max_groups))
    group_count = min(max_groups, frequency_count)
    batches_per_group = ceil(frequency_count / batch_size / group_count)
    batch_count = min(group_count * batches_per_group, frequency_count)
    batches = np.array_split(np.arange(frequency_count), batch_count)

    # Higher frequencies cost more, so the batches are dealt back and forth: 0, 1, 2, 2, 1, 0, ...
    position_in_cycle = np.arange(len(batches)) % (2 * group_count)
    group_of_batch = np.minimum(position_in_cycle, 2 * group_count - 1 - position_in_cycle)
    return [
        [batches[index] for index in np.flatnonzero(group_of_batch == group)]
        for group in range(group_count)
    ]
