"""A stored velocity or eta field on an even axis, in any unit and on any datum."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dsva.cluster.executor import Executor
from dsva.cluster.receipts import Receipts
from dsva.formats import store
from dsva.formats.cube import time_axis
from dsva.formats.picks.write import Field, Grid, open_grid
from dsva.processing.statics import Datum
from dsva.progress import Progress
from dsva.survey.axes import Box, TimeAxis, boxes
from dsva.velocity.depth import depth_of
from dsva.velocity.rms_kernel import Doubles

_TASK_CHUNKS = 4
"""A task takes so many stored chunks along a row."""


@dataclass(frozen=True)
class Resampler:
    """Reads a `quantity` at the `kept` bins, each stored chunk once."""

    kept: xr.Dataset
    source: Path
    quantity: str
    domain: str
    metres: float
    """In the unit of length."""
    datum: Datum | None
    """Its maps are not used."""
    drop: Doubles
    """From the datum that is wanted down to the floating one, in m at each bin."""

    @property
    def boxes(self) -> list[Box]:
        """Rectangles of whole stored chunks, if no bins are skipped."""
        rows, columns = self.kept[self.quantity].encoding.get("chunks", (1, 256))[:2]
        return boxes(self.drop.shape, (rows, _TASK_CHUNKS * columns))

    @property
    def shift(self) -> Doubles:
        """The `drop` in s."""
        return 2 * self.drop / self.datum.velocity if self.datum else self.drop

    def part(self, box: Box) -> "Resampler":
        kept = self.kept.isel(inline=box[0], crossline=box[1])
        return replace(self, kept=kept, drop=self.drop[box])

    def positions(self) -> Doubles:
        """The time or the depth of each stored sample."""
        kept, drop = self.kept, self.drop[..., None]
        if self.domain == "time":
            return self._time + self.shift[..., None]
        if "depth" in kept.dims:
            return (kept.depth.values + drop) / self.metres
        if "depth_at_time" in kept:
            return (self._load("depth_at_time") + drop) / self.metres
        speeds = (self._load(name).reshape(drop.size, -1) for name in ("v_interval", "v_rms"))
        return (depth_of(self._time, *speeds).reshape(*self.drop.shape, -1) + drop) / self.metres

    def on(self, axis: TimeAxis) -> NDArray[np.float64]:
        """The values on (inline, crossline, axis), by linear interpolation."""
        values, above, final = self._load(self.quantity), None, self.datum and self.datum.final
        unit = self.metres if self.quantity.startswith("v_") else 1
        if self.datum and final and self.quantity.startswith("v_"):
            above = self.datum.velocity / unit
            if self.quantity == "v_rms":
                values = self.datum.rms(values, self._time, self.shift[..., None])
        columns = (own.reshape(self.drop.size, -1) for own in (self.positions(), values / unit))
        wanted = axis.values
        found = [np.interp(wanted, at, own, above) for at, own in zip(*columns, strict=True)]
        return np.reshape(found, (*self.drop.shape, -1))

    def rows(self, axis: TimeAxis) -> Iterator[Doubles]:
        """Yield one inline after another."""
        band: list[Doubles] = []
        for box in self.boxes:
            band.append(self.part(box).on(axis))
            if box[1].stop == self.drop.shape[1]:
                yield from np.concatenate(band, axis=1)
                band = []

    @property
    def _time(self) -> Doubles:
        return time_axis(self.kept.time.values).values

    def _load(self, name: str) -> Doubles:
        with store.reading(self.source):
            return self.kept[name].values.astype(float)


def deepest(resampler: Resampler) -> float:
    return float(resampler.positions().max())


def write_grid(
    executor: Executor,
    resampler: Resampler,
    field: Field,
    target: tuple[Path, str, bool],
    key: str,
    progress: Progress,
) -> None:
    """Have the workers write the `field` as SEG-Y or RSF. The `target` is the file, its format and
    whether any file is replaced. It resumes by the fingerprint `key`."""
    with open_grid(*target, field, progress, key[:8]) as grid:

        def arguments(box: Box) -> tuple:
            return resampler.part(box), field.axis, grid.part(box)

        receipts, title = Receipts(grid.path.parent, grid.resumed), f"Writing {target[0].name}"
        receipts.run(executor, write_part, resampler.boxes, arguments, title, progress)


def write_part(resampler: Resampler, axis: TimeAxis, grid: Grid) -> None:
    grid.write(resampler.on(axis))
