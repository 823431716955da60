"""Fields at every bin, as Datasets and as `velocity.zarr` or `moveout.zarr`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dsva.formats import store
from dsva.formats.cube import Cube
from dsva.survey.axes import Box, Survey, TimeAxis, box_size, boxes
from dsva.velocity.anisotropy import VtiModel, vertical_share
from dsva.velocity.depth import depth_of
from dsva.velocity.nodes import NodeModel, Stacking, lattice
from dsva.velocity.rms_kernel import Doubles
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
    delta: list[tuple[float, float]] | None = None
    """Thomsen's, by time. It applies to a `VtiModel`."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.sample(np.zeros(1, int), np.zeros(1, int), TimeAxis(0.0, 1.0, 2)))

    def part(self, survey: Survey, box: Box) -> Self:
        """All that bears on these bins."""
        lines = survey.inline[box[0]], survey.crossline[box[1]]
        gridded = {name: field for name, field in vars(self).items() if hasattr(field, "grid")}
        return replace(self, **{n: f.part(f.grid.touched_by(*lines)) for n, f in gridded.items()})

    def sample(
        self, inline: NDArray[np.int64], crossline: NDArray[np.int64], time: TimeAxis
    ) -> dict[str, NDArray[np.float32]]:
        where, shape = (lattice(inline, crossline), time.values), (len(inline), len(crossline), -1)
        return {name: f.reshape(shape).astype("f4") for name, f in self._sampled(*where)}

    def _sampled(self, where: Doubles, time: Doubles) -> Iterator[tuple[str, NDArray]]:
        if (model := self.model) is None:
            yield "residual_moveout", self.stacking.sloth(where, time)
            return
        yield "v_rms", self.stacking.sloth(where, time) ** -0.5
        yield "v_interval", (v_interval := model.grid.time.v_interval(model.columns(where), time))
        if isinstance(model, VtiModel):
            bend = model.bend(where, time)
            yield from {"eta": bend.eta, "eta_denominator": bend.denominator}.items()
            yield "eta_interval", model.sample(model.eta_interval, where, time)
            yield "eta_held", model.sample(model.held, where, time) > 0.5
            if self.delta:
                yield "v_vertical", (vertical := v_interval * vertical_share(self.delta, time))
                early = np.linspace(0, time[0], 50)  # within a recording delay
                above = model.sample(model.v_interval, where, early) * vertical_share(
                    self.delta, early
                )
                yield "depth_at_time", depth_of(time, vertical, above.mean(axis=1, keepdims=True))
        if self.zone:
            yield "unconstrained", self.zone.holds(where, time)
        if self.applied:
            yield "v_applied", self.applied.sloth(where, time) ** -0.5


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
