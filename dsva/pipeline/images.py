"""`depth.zarr`: the depth model, and the image that it gives at every bin."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dsva.formats import store, velocity_store
from dsva.formats.cube import Cube
from dsva.methods.problem import Depth
from dsva.methods.wemva.graph import Imager
from dsva.methods.wemva.sample import at_positions
from dsva.methods.wemva.solve import migrate
from dsva.progress import Progress
from dsva.survey.axes import Box, box_size, boxes
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Volume

_CHUNK_BYTES = 32e6


@dataclass(frozen=True)
class Imaged:
    """The result of a method that works in depth."""

    depth: Depth
    imager: Imager
    model: Volume

    @property
    def inputs(self) -> Any:
        """All that the image depends on, beside the gathers."""
        return self.imager.grid, self.imager.recording, self.model

    def positions(self, box: Box) -> tuple[Doubles, Doubles]:
        return self.depth.frame.positions(0)[box[0]], self.depth.frame.positions(1)[box[1]]

    def gathers(self, model: Volume, box: Box) -> NDArray[np.float32]:
        """Migrated with any `model`, on (inline, crossline, half-offset, depth)."""
        executor, image = self.depth.executor, migrate(self.depth, self.imager, model)
        part = executor.submit(
            at_positions, image, self.imager.grid, self.depth.along, self.positions(box)
        )
        return executor.gather([part])[0]


def write_depth(path: Path, cube: Cube, imaged: Imaged, progress: Progress) -> None:
    survey, grid, levels = cube.survey, imaged.imager.grid, imaged.model.axes[2]
    half_offset = grid.spacing / 2 * np.arange(-grid.lags, grid.lags + 1)
    size = box_size(survey.fold.shape, _CHUNK_BYTES / (4 * len(levels) * len(half_offset)), (1, 1))
    parts, maps = boxes(survey.fold.shape, size), velocity_store.maps(cube)
    with store.new_store(path, "depth") as (scratch, _):
        store.write_small(scratch, True, **maps | {"time": levels / 1000}, half_offset=half_offset)
        for name, inner in {
            "v_interval": (),
            "image": (),
            "offset_image": half_offset.shape,
        }.items():
            shape, chunk = ((*bins, *inner, len(levels)) for bins in (survey.fold.shape, size))
            store.create_array(scratch, name, shape, chunk, np.nan, depth=True)

        def calls() -> Iterator[tuple]:
            image = migrate(imaged.depth, imaged.imager, imaged.model)
            for box in parts:
                lines = imaged.depth.frame.lines
                velocity = imaged.model.on((lines[0][box[0]], lines[1][box[1]], levels)).values
                yield scratch, box, velocity, image, grid, imaged.depth.along, imaged.positions(box)

        written = imaged.depth.executor.stream(write_image, calls())
        list(progress.track("migrate", written, len(parts)))


def write_image(path: Path, box: Box, velocity: Doubles, *sampling: Any) -> None:
    gathers = at_positions(*sampling)
    store.open_array(path, "v_interval")[box] = velocity
    store.open_array(path, "image")[box] = gathers[:, :, gathers.shape[2] // 2]
    store.open_array(path, "offset_image")[box] = gathers


def write_picture(path: Path, imaged: Imaged, stored: xr.Dataset) -> None:
    """Of the middle line in the recording direction."""
    from dsva.report.depth_picture import draw_depth  # matplotlib takes long to import

    depth, lines = imaged.depth, imaged.depth.frame.lines
    middle = len(lines[1 - depth.along]) // 2
    box: Box = imaged.imager.recording.ordered(slice(middle, middle + 1), slice(None))
    axes = lines[0][box[0]], lines[1][box[1]], imaged.model.axes[2]
    rows = {"Result": (imaged.model, stored.offset_image[box].values)}
    if not np.array_equal(depth.start.values, imaged.model.values):
        rows = {"Start": (depth.start, imaged.gathers(depth.start, box))} | rows
    sections = {
        name: (model.on(axes).values.squeeze(1 - depth.along), image.squeeze(1 - depth.along))
        for name, (model, image) in rows.items()
    }
    title = f"{('Crossline', 'Inline')[depth.along]} {lines[1 - depth.along][middle]:.0f}"
    draw_depth(
        path,
        title,
        (depth.frame.positions(depth.along), stored.half_offset.values, axes[2]),
        sections,
    )
