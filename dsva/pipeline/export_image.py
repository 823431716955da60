"""A depth image or its gathers as SEG-Y."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dsva.formats import store
from dsva.formats.segy_writer import new_headers, new_segy
from dsva.signal.angles import angle_gathers
from dsva.survey.axes import TimeAxis

IMAGES = {
    "image": "Depth image",
    "offset-gathers": "Subsurface-offset gathers; half-offset in m at byte 37",
    "angle-gathers": "Angle gathers; angle of incidence in degrees at byte 37",
}
_ANGLE_STEP = 2
_BINS_AT_ONCE = 256


def write_image(
    path: Path,
    found: xr.Dataset,
    what: str = "image",
    angles: tuple[float, float] = (0, 0),
    force: bool = False,
) -> None:
    """In the order of the bins, then of offset or angle."""
    step, source = float(found.depth[1]), found.encoding.get("source", "The image")
    half_offset, degrees = (
        found.half_offset.values,
        np.arange(np.ceil(angles[0]), min(angles[1], 80) + 1e-9, _ANGLE_STEP),
    )
    labels = {"image": np.zeros(1), "offset-gathers": half_offset}.get(what, degrees)
    text, first = [IMAGES[what], "Depth in m, at 1 ms to the metre"], 0
    with new_segy(path, TimeAxis(0.0, step / 1000, len(found.depth)), text, force=force) as writer:
        for row in range(len(found.inline)):
            for column in range(0, len(found.crossline), _BINS_AT_ONCE):
                part = found.isel(inline=row, crossline=slice(column, column + _BINS_AT_ONCE))
                with store.reading(source):
                    traces = part["image" if what == "image" else "offset_image"].values
                    maps = (
                        part.cdp_x.values + 1j * part.cdp_y.values,
                        part.crossline.values,
                        part.cdp.values,
                    )
                if what == "angle-gathers":
                    traces = angle_gathers(traces, half_offset, step, degrees)
                centre, crossline, cdp = (np.repeat(values, len(labels)) for values in maps)
                words: dict[str, Any] = {
                    "inline": int(part.inline),
                    "crossline": crossline,
                    "cdp": cdp,
                }
                headers = new_headers(
                    len(cdp), {"cdp": centre}, offset=np.resize(labels, len(cdp)), **words
                )
                writer.write(first, headers, traces.reshape(len(cdp), -1))
                first += len(cdp)
