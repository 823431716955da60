"""How frequencies are shared out, and the memory that a task then needs."""

from dataclasses import dataclass
from math import ceil, prod, sqrt

import numpy as np
from numpy.typing import NDArray

from dsva.cluster import sizing
from dsva.errors import InputError
from dsva.methods.wemva.grid import Grid

BRANCHES = 3
"""Images that one task adds."""
# Frequencies go down together up to this many values, to spread Python's cost within the cache.
_BATCH = 60_000
# A step has this many wavefields in use beside those that are saved.
_WORKING = 8
# More saved wavefields than this, in bytes, are not worth their memory.
_MOST_SAVED = 2e9


@dataclass(frozen=True)
class Plan:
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
        count, threads = len(grid.harmonics), max(size.workers, 1) * size.threads
        together = min(max(_BATCH // prod(grid.shape), 1), ceil(count / threads))
        tasks = min(threads, count)
        batches = np.array_split(
            np.arange(count), min(tasks * ceil(count / together / tasks), count)
        )
        # Higher frequencies cost more, so they are dealt out there and back.
        turn = np.arange(len(batches)) % (2 * tasks)
        owner = np.minimum(turn, 2 * tasks - 1 - turn)
        groups = [[batches[k] for k in np.flatnonzero(owner == task)] for task in range(tasks)]

        field, image = 8 * len(batches[0]) * prod(grid.shape), 8 * prod(grid.image_shape)
        data = 8 * count * grid.lines * grid.offsets * grid.midpoints
        model = 4 * prod(map(len, grid.model_axes))
        fixed = 2 * data / tasks + 2 * model + _WORKING * field
        room = sizing.room(size.memory, 0) / size.threads
        spare, fewest = min(room - fixed - 2 * image, _MOST_SAVED), ceil(sqrt(grid.depths))

        def saved(kept: int) -> int:
            return (kept + ceil(grid.depths / kept)) * field * gradients

        kept = next((k for k in range(grid.depths, fewest, -1) if saved(k) <= spare), fewest)
        images = (min(tasks, BRANCHES) + 1) * image
        return cls(groups, kept, data, fixed + max(saved(kept) + 2 * image, images))

    def check(self, size: sizing.Sizing) -> None:
        if self.memory > (room := sizing.room(size.memory, 0) / size.threads):
            enough = ceil(sizing.limit(self.memory * size.threads) / 1e8) / 10
            raise InputError(
                f"A wemva task needs {self.memory / 1e9:.2f} GB, and a worker has room for "
                f"{room / 1e9:.2f}. Raise cluster.memory to {enough:g}GB, or lower "
                "wemva.max_frequency, wemva.half_offset or depth.max."
            )
