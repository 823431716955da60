"""One run on one earth, and its error."""

import json
from dataclasses import dataclass

import numpy as np
import xarray as xr

import dsva


@dataclass
class Score:
    """Errors are mean absolute, in %."""

    start: float
    result: float
    covered: float
    """The % of the window that lies within two deviations of the truth."""
    deviation: float
    """The median of the stated standard deviation in the window, in %."""
    verdict: str
    quality: dict


def run(earth, file, folder, methods, **more):
    """Run dsva and score it. Only runs that begin in depth, or find eta, get a starting model."""
    settings = {"methods": methods} | more
    if methods[0] != "dsva" or "vti" in methods:
        settings["start.v_depth"] = earth.start()
    if "start.v_depth" in settings or earth.velocity.ndim == 3:
        settings["depth.max"] = 0.95 * earth.axes[-1][-1]
    dsva.run(file, folder, settings)
    return score(earth, folder)


def on_window(earth, folder):
    """The depth store's velocity and its deviation where errors count, on the axes of the truth."""
    _, *lateral, z = earth.truth()
    store = xr.open_zarr(folder / "depth.zarr")
    found = store[["v_interval", "v_interval_std"]].reset_coords(drop=True).load().astype(float)
    found = found.assign_coords(
        inline=store.cdp_y.mean("crossline").values, crossline=store.cdp_x.mean("inline").values
    )
    if len(lateral) == 1:
        found = found.squeeze("inline")
    positions = dict(zip(("inline", "crossline")[-len(lateral) :], lateral, strict=True))
    return found.interp(positions | {"depth": z.clip(0, float(found.depth[-1]))})


def score(earth, folder):
    truth, *_, z = earth.truth()
    found = on_window(earth, folder)
    models = np.interp(z, *np.transpose(earth.start())), found.v_interval.values
    before, after = (100 * np.nanmean(np.abs(model / truth - 1)) for model in models)
    within = np.abs(models[1] - truth) < 2 * found.v_interval_std.values
    covered = 100 * within[np.isfinite(models[1])].mean()
    deviation = 100 * np.nanmedian(found.v_interval_std / found.v_interval)
    summary = json.loads((folder / "summary.json").read_text())
    verdict = summary["verdict"]["level"]
    return Score(before, after, covered, deviation, verdict, summary["depth_quality"])
