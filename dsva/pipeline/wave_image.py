"""What `wemva` puts in `depth.zarr` and its picture."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dsva.config.settings import Settings
from dsva.formats import store
from dsva.methods.problem import Depth, Problem, Solution
from dsva.methods.wemva.graph import Imager
from dsva.methods.wemva.sample import at_positions
from dsva.methods.wemva.solve import imager_of, migrate
from dsva.pipeline.images import CHUNK_BYTES, create
from dsva.progress import Progress
from dsva.signal.angles import angle_gathers
from dsva.survey.axes import Box, box_size, boxes
from dsva.velocity.volume import Volume

_ANGLES = np.arange(0, 46, 2.0)


@dataclass(frozen=True)
class WaveImage:
    depth: Depth
    imager: Imager
    model: Volume

    @classmethod
    def of(cls, posed: Problem, found: Solution, settings: Settings) -> "WaveImage":
        assert posed.depth and found.depth
        imager = imager_of(posed.depth, posed.conditioning, settings.wemva)
        return cls(posed.depth, imager, found.depth)

    @property
    def inputs(self) -> Any:
        return self.imager.grid, self.imager.recording, self.model

    def fill(self, path: Path, progress: Progress) -> None:
        grid, count = self.imager.grid, len(self.model.axes[2])
        half_offset = grid.spacing / 2 * np.arange(-grid.lags, grid.lags + 1)
        shape = self.depth.source.survey.fold.shape
        size = box_size(shape, CHUNK_BYTES / (4 * count * len(half_offset)), (1, 1))
        store.write_small(path, half_offset=half_offset)
        create(path, "image", shape, size, count)
        create(path, "offset_image", shape, size, len(half_offset), count)
        image, parts = migrate(self.depth, self.imager, self.model), boxes(shape, size)
        calls = ((path, box, image, *self._sampling(box)) for box in parts)
        list(progress.track("migrate", self.depth.executor.stream(write_image, calls), len(parts)))

    def draw(self, path: Path, stored: xr.Dataset) -> None:
        """The middle line in the recording direction."""
        from dsva.report.depth_picture import Row, draw_depth  # matplotlib takes long to import

        depth, lines, across = self.depth, self.depth.frame.lines, 1 - self.depth.along
        middle, half_offset = len(lines[across]) // 2, stored.half_offset.values
        box: Box = self.imager.recording.ordered(slice(middle, middle + 1), slice(None))
        axes = lines[0][box[0]], lines[1][box[1]], self.model.axes[2]

        def row(model: Volume, gathers: np.ndarray) -> Row:
            gathers = gathers.squeeze(across)
            kinds = {
                f"Half-offsets to ±{half_offset[-1]:.0f} m": gathers,
                "Angles, 0 to 44°": angle_gathers(gathers, half_offset, axes[2][1], _ANGLES),
            }
            image = gathers[:, len(half_offset) // 2]
            return Row(model.on(axes).values.squeeze(across), image, kinds)

        rows = {"Result": row(self.model, stored.offset_image[box].values)}
        if not np.array_equal(depth.start.values, self.model.values):
            image = migrate(depth, self.imager, depth.start)
            part = depth.executor.submit(at_positions, image, *self._sampling(box))
            rows = {"Start": row(depth.start, depth.executor.gather([part])[0])} | rows
        title = f"{('Crossline', 'Inline')[depth.along]} {lines[across][middle]:.0f}"
        draw_depth(path, title, depth.frame.positions(depth.along), axes[2], rows)

    def _sampling(self, box: Box) -> tuple:
        positions = tuple(self.depth.frame.positions(k)[box[k]] for k in (0, 1))
        return self.imager.grid, self.depth.along, positions


def write_image(path: Path, box: Box, *sampling: Any) -> None:
    gathers = at_positions(*sampling)
    store.open_array(path, "image")[box] = gathers[:, :, gathers.shape[2] // 2]
    store.open_array(path, "offset_image")[box] = gathers
