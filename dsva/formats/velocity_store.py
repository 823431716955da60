"""Velocity at every bin, as a Dataset and as `velocity.zarr`."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dsva.formats import store
from dsva.formats.cube import Cube
from dsva.survey.axes import Box, TimeAxis, box_size, boxes
from dsva.velocity.nodes import NodeModel, lattice

_CHUNK_BYTES = 16e6
_NAMES = ("v_rms", "v_interval")


def sample(
    model: NodeModel, inline: NDArray[np.int64], crossline: NDArray[np.int64], time: TimeAxis
) -> dict[str, NDArray[np.float32]]:
    columns, nodes = model.columns(lattice(inline, crossline)), model.grid.time
    fields = nodes.v_rms(columns, time.values), nodes.v_interval(columns, time.values)
    shape = len(inline), len(crossline), time.size
    return {n: f.reshape(shape).astype(np.float32) for n, f in zip(_NAMES, fields, strict=True)}


def maps(cube: Cube) -> dict[str, NDArray]:
    """The axes and per-bin values that go with any field on the cube's bins."""
    survey = cube.survey
    return {
        "inline": survey.inline,
        "crossline": survey.crossline,
        "time": survey.time.values,
        "fold": survey.fold,
        "cdp": survey.cdp,
        "cdp_x": cube.centre.real,
        "cdp_y": cube.centre.imag,
    }


def create_arrays(path: Path, cube: Cube) -> list[Box]:
    """Lay the store out, and return the rectangles that one task each must fill."""
    survey = cube.survey
    size = box_size(survey.fold.shape, _CHUNK_BYTES / (4 * survey.time.size), (1, 1))
    for name in _NAMES:
        shape = (*survey.fold.shape, survey.time.size)
        store.create_array(path, name, shape, (*size, survey.time.size), np.nan)
    store.write_small(path, **maps(cube))
    return boxes(survey.fold.shape, size)


def write_velocity(
    path: Path,
    box: Box,
    model: NodeModel,
    inline: NDArray[np.int64],
    crossline: NDArray[np.int64],
    time: TimeAxis,
) -> None:
    for name, values in sample(model, inline, crossline, time).items():
        store.open_array(path, name)[box] = values
