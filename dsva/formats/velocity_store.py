"""Fields at every bin, as Datasets and as `velocity.zarr` or `moveout.zarr`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dsva.formats import store
from dsva.formats.cube import Cube
from dsva.survey.axes import Box, Survey, TimeAxis, box_size, boxes
from dsva.velocity.nodes import NodeModel, Stacking, lattice
from dsva.velocity.surface import Surface
from dsva.velocity.zone import Zone

_CHUNK_BYTES = 16e6


@dataclass(frozen=True)
class Fields:
    """What a run has found."""

    stacking: Stacking
    model: NodeModel | None
    """None where `stacking` is residual moveout."""
    zone: Zone | None = None
    applied: Surface | None = None

    @property
    def names(self) -> tuple[str, ...]:
        found = ("v_rms", "v_interval") if self.model else ("residual_moveout",)
        return found + ("unconstrained",) * bool(self.zone) + ("v_applied",) * bool(self.applied)

    def part(self, survey: Survey, box: Box) -> Self:
        """All that bears on these bins."""
        lines = survey.inline[box[0]], survey.crossline[box[1]]
        return type(self)(*(f and f.part(f.grid.touched_by(*lines)) for f in vars(self).values()))

    def sample(
        self, inline: NDArray[np.int64], crossline: NDArray[np.int64], time: TimeAxis
    ) -> dict[str, NDArray[np.float32]]:
        where = lattice(inline, crossline)
        fields: list[NDArray] = [self.stacking.sloth(where, time.values)]
        if model := self.model:
            fields = [
                fields[0] ** -0.5,
                model.grid.time.v_interval(model.columns(where), time.values),
            ]
        if self.zone:
            fields.append(self.zone.holds(where, time.values))
        if self.applied:
            fields.append(self.applied.sloth(where, time.values) ** -0.5)
        shape = len(inline), len(crossline), time.size
        return {n: f.reshape(shape).astype("f4") for n, f in zip(self.names, fields, strict=True)}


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


def create_arrays(path: Path, cube: Cube, names: tuple[str, ...], depth: bool) -> list[Box]:
    """Lay the store out, and return the rectangles that one task each must fill."""
    survey = cube.survey
    size = box_size(survey.fold.shape, _CHUNK_BYTES / (4 * survey.time.size), (1, 1))
    for name in names:
        shape = (*survey.fold.shape, survey.time.size)
        fill = np.nan if store.describe(name).kind == "float32" else 0
        store.create_array(path, name, shape, (*size, survey.time.size), fill, depth)
    store.write_small(path, depth, **maps(cube))
    return boxes(survey.fold.shape, size)


def write_velocity(
    path: Path,
    box: Box,
    fields: Fields,
    lines: tuple[NDArray[np.int64], NDArray[np.int64]],
    time: TimeAxis,
    depth: bool,
) -> None:
    for name, values in fields.sample(*lines, time).items():
        store.open_array(path, name)[box] = values * store.describe(name, depth).factor
