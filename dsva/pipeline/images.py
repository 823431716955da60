"""`depth.zarr`: the depth model, and the image that it gives at every bin."""

from pathlib import Path
from typing import Any, Protocol

import numpy as np
import xarray as xr

from dsva.formats import store, velocity_store
from dsva.formats.cube import Cube
from dsva.methods.problem import Depth
from dsva.progress import Progress
from dsva.survey.axes import box_size, boxes
from dsva.velocity.volume import Volume

CHUNK_BYTES = 32e6


class Imaged(Protocol):
    """The result of a method that works in depth."""

    @property
    def depth(self) -> Depth: ...

    @property
    def model(self) -> Volume: ...

    @property
    def inputs(self) -> Any:
        """All that the image depends on, beside the gathers."""

    def fill(self, path: Path, progress: Progress) -> None:
        """Add `image` and the method's own arrays to the store."""

    def draw(self, path: Path, stored: xr.Dataset) -> None: ...


def write_depth(path: Path, cube: Cube, imaged: Imaged, progress: Progress) -> None:
    shape, levels, lines = cube.survey.fold.shape, imaged.model.axes[2], imaged.depth.frame.lines
    size = box_size(shape, CHUNK_BYTES / (4 * len(levels)), (1, 1))
    with store.new_store(path, "depth") as (scratch, _):
        store.write_small(scratch, True, **velocity_store.maps(cube) | {"time": levels / 1000})
        velocity = create(scratch, "v_interval", shape, size, len(levels))
        for box in boxes(shape, size):
            velocity[box] = imaged.model.on((lines[0][box[0]], lines[1][box[1]], levels)).values
        imaged.fill(scratch, progress)


def create(
    path: Path, name: str, shape: tuple[int, ...], size: tuple[int, int], *inner: int
) -> Any:
    """An array in depth, in chunks of `size` bins."""
    return store.create_array(path, name, (*shape, *inner), (*size, *inner), np.nan, depth=True)
