"""How frequencies are divided among tasks, and the memory that a task then needs."""

from dataclasses import dataclass
from math import ceil, prod, sqrt

import numpy as np
from numpy.typing import NDArray

from dsva.cluster import sizing
from dsva.errors import InputError
from dsva.methods.wemva import tuning
from dsva.methods.wemva.grid import Grid


@dataclass(frozen=True)
class Plan:
    """The division of one grid's work among the threads of a cluster."""

    groups: list[list[NDArray[np.intp]]]
    """For each task, its batches of indices into the grid's frequencies."""
    kept: int
    """Depth steps whose wavefields are held at once."""
    data: float
    """Bytes of all the regularised data."""
    memory: float
    """The most that a task needs, in bytes."""

    @classmethod
    def of(cls, grid: Grid, size: sizing.Sizing, gradients: bool = True) -> "Plan":
        """The plan that keeps as many wavefields as memory allows, or none without `gradients`."""
        count, threads = len(grid.harmonics), max(size.workers, 1) * size.threads
        together = min(max(tuning.BATCH_VALUES // prod(grid.shape), 1), ceil(count / threads))
        tasks = min(threads, count)
        parts = min(tasks * ceil(count / together / tasks), count)
        batches = np.array_split(np.arange(count), parts)
        # Higher frequencies cost more, so tasks take them in a back-and-forth order.
        turn = np.arange(len(batches)) % (2 * tasks)
        owner = np.minimum(turn, 2 * tasks - 1 - turn)
        groups = [[batches[k] for k in np.flatnonzero(owner == task)] for task in range(tasks)]

        field, image = 8 * len(batches[0]) * prod(grid.shape), 8 * prod(grid.image_shape)
        data = 8 * count * grid.lines * grid.offsets * grid.midpoints
        model = 4 * prod(map(len, grid.model_axes))
        fixed = 2 * data / tasks + 2 * model + tuning.WORKING_WAVEFIELDS * field
        room = sizing.room(size.memory, 0) / size.threads
        spare, fewest = min(room - fixed - 2 * image, tuning.SAVED_BYTES), ceil(sqrt(grid.depths))

        def saved(kept: int) -> int:
            return (kept + ceil(grid.depths / kept)) * field * gradients

        kept = next((k for k in range(grid.depths, fewest, -1) if saved(k) <= spare), fewest)
        images = (min(tasks, tuning.SUM_BRANCHES) + 1) * image
        return cls(groups, kept, data, fixed + max(saved(kept) + 2 * image, images))

    def check(self, size: sizing.Sizing) -> None:
        """Raise `InputError` if a task does not fit in a worker's memory."""
        if self.memory > (room := sizing.room(size.memory, 0) / size.threads):
            enough = ceil(sizing.limit(self.memory * size.threads) / 1e8) / 10
            raise InputError(
                f"A wemva task needs {self.memory / 1e9:.2f} GB, and a worker has room for "
                f"{room / 1e9:.2f}. Raise cluster.memory to {enough:g}GB, or lower "
                "wemva.max_frequency, wemva.half_offset or depth.max."
            )
