"""What `wemva` puts in `depth.zarr`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dsva.exports.depth_store import CHUNK_BYTES, create
from dsva.formats import store
from dsva.inversion.depth import Depth
from dsva.methods.wemva.graph import Handles, Imager
from dsva.methods.wemva.sample import at_positions, crop, window
from dsva.methods.wemva.solve import migrate
from dsva.processing.moveout_kernel import Floats
from dsva.progress import Progress
from dsva.survey.axes import Box, box_size, boxes
from dsva.velocity.volume import Volume


@dataclass(frozen=True)
class WaveImage:
    """The image and the subsurface-offset gathers, for the final model."""

    depth: Depth
    imager: Imager
    model: Volume

    @property
    def token(self) -> Any:
        return self.depth, self.imager.grid, self.imager.recording, self.model

    def fill(self, path: Path, progress: Progress) -> None:
        grid, count = self.imager.grid, len(self.model.axes[2])
        half_offset = grid.spacing / 2 * np.arange(-grid.lags, grid.lags + 1)
        shape = self.depth.source.survey.fold.shape
        size = box_size(shape, CHUNK_BYTES / (4 * count * len(half_offset)), (1, 1))
        store.write_small(path, half_offset=half_offset)
        create(path, "image", shape, size, count)
        create(path, "offset_image", shape, size, len(half_offset), count)
        image, parts = migrate(self.depth, self.imager, self.model), boxes(shape, size)
        calls = ((path, box, *self._sampling(image, box)) for box in parts)
        written = self.depth.executor.stream(write_image, calls)
        list(progress.track("Migrating", written, len(parts)))

    @property
    def shown(self) -> tuple[int, int]:
        return self.depth.along, len(self.depth.frame.lines[1 - self.depth.along]) // 2

    def at_start(self) -> tuple[Floats, Floats]:
        depth, (along, index) = self.depth, self.shown
        box = self.imager.recording.ordered(slice(index, index + 1), slice(None))
        image = migrate(depth, self.imager, depth.start)
        part = depth.executor.submit(at_positions, *self._sampling(image, box))
        gathers = depth.executor.gather([part])[0].squeeze(1 - along)
        return gathers[:, gathers.shape[1] // 2], gathers

    def _sampling(self, image: Handles, box: Box) -> tuple:
        """The arguments of `at_positions` for a `box` of bins, with the blocks cropped."""
        rows, columns = (self.depth.frame.positions(k)[box[k]] for k in (0, 1))
        where = self.imager.grid, self.depth.along, (rows, columns)
        (lines, midpoints), parts = window(*where), []
        for row in image:
            for block, strip in zip(row, self.imager.plan.strips, strict=True):
                first, end = strip.lines.start, strip.lines.stop
                own = slice(max(lines.start, first) - first, min(lines.stop, end) - first)
                if own.start < own.stop:
                    parts.append(self.depth.executor.submit(crop, block, own, midpoints))
        return *where, len(image), *parts


def write_image(path: Path, box: Box, *sampling: Any) -> None:
    """Write the gathers `at_positions(*sampling)`, and their zero offset, to `box` in the store."""
    gathers = at_positions(*sampling)
    store.open_array(path, "image")[box] = gathers[:, :, gathers.shape[2] // 2]
    store.open_array(path, "offset_image")[box] = gathers
