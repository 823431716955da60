"""Fields at every bin, as Datasets and as `velocity.zarr` or `moveout.zarr`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dsva.errors import InputError
from dsva.formats import store
from dsva.formats.cube import Cube
from dsva.survey.axes import Box, Survey, TimeAxis, box_size, boxes
from dsva.velocity.anisotropy import VtiModel, vertical_share
from dsva.velocity.bend import Bend
from dsva.velocity.depth import depth_of
from dsva.velocity.nodes import NodeModel, OnGrid, Stacking, hats, lattice, nearest
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import Surface
from dsva.velocity.zone import Zone

_CHUNK_BYTES = 2e6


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
    v_rms_std: OnGrid | None = None
    """As a share."""
    on_bound: OnGrid | None = None
    conflict: OnGrid | None = None
    v_rms_low: OnGrid | None = None
    v_rms_high: OnGrid | None = None
    """As logs of their ratio to RMS velocity."""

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
        yield "v_rms", (v_rms := 1 / np.sqrt(self.stacking.sloth(where, time)))
        yield "v_interval", (v_interval := model.grid.sample(model.v_interval, where, time))
        if self.v_rms_std and self.on_bound and self.conflict:
            yield "v_rms_std", v_rms * self.v_rms_std.sample(where, time)
            yield "on_bound", self.on_bound.sample(where, time) > 0.5
            yield "conflict", self.conflict.sample(where, time) > 0.5
        for name, rival in (("v_rms_low", self.v_rms_low), ("v_rms_high", self.v_rms_high)):
            if rival:
                yield name, v_rms * np.exp(rival.sample(where, time))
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


class Stored:
    """Fields read back from a Dataset, at the nearest bins."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = dataset

    def sloth(self, locations: Doubles, time: Doubles) -> Doubles:
        if "residual_moveout" in self.dataset:
            return self.sample("residual_moveout", locations, time)
        return self.sample("v_rms", locations, time) ** -2

    def slowest(self, locations: Doubles, time: Doubles) -> Doubles:
        """The sloth of the slowest rival, where the field has rivals."""
        return (
            self.sample("v_rms_low" if "v_rms_low" in self.dataset else "v_rms", locations, time)
            ** -2
        )

    def bend(self, locations: Doubles, time: Doubles) -> Bend | None:
        if "eta" not in self.dataset:
            return None
        eta = self.sample("eta", locations, time)
        if "eta_denominator" not in self.dataset:
            return Bend.of(eta)
        return Bend(eta, self.sample("eta_denominator", locations, time))

    def sample(self, name: str, locations: Doubles, time: Doubles) -> Doubles:
        field, lines, own = self.dataset, {}, []
        quantity, axis = (store.describe(n, "depth" in field.dims) for n in (name, "time"))
        for line, wanted in zip(("inline", "crossline"), locations.T, strict=True):
            order = np.argsort(field[line].values)
            at = order[nearest(field[line].values[order], wanted)]
            lines[line], index = np.unique(at, return_inverse=True)
            own.append(index)
        with store.reading(field.encoding.get("source", "The velocity field")):
            part = field[name].isel(lines).transpose(*quantity.dimensions).values
        part, signed = part[*own].astype(float) / quantity.factor, not name.startswith("v_")
        if not (np.isfinite(part) if signed else part > 0).all():
            wanted = "finite" if signed else "positive"
            raise InputError(f"{name} must be {wanted} wherever there are traces. Fill its gaps.")
        return np.ascontiguousarray(part @ hats(field[axis.name].values / axis.factor, time).T)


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
