"""Write a synthetic survey beside its true velocity, and compare a result with that truth."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dsva import limits
from dsva.formats import store
from dsva.formats.outputs import check_replaceable, require_space
from dsva.formats.segy_writer import new_headers, new_segy
from dsva.progress import Progress
from dsva.survey.axes import running_cdp
from dsva.synthetic import recording
from dsva.synthetic.settings import SyntheticSettings

DEMO = SyntheticSettings(
    inlines=16, crosslines=24, bin_size=100, fold=40, irregular=True, lens=-0.08, signal_to_noise=1
)
# The truth is held in memory while the traces are written.
_MOST_TRUTH_SAMPLES = 500_000_000


def truth_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}.truth.zarr")


def synthesize(path: Path, settings: SyntheticSettings, progress: Progress) -> None:
    axis, shape = recording.time_axis(settings), (settings.inlines, settings.crosslines)
    samples = shape[0] * shape[1] * axis.size
    limits.check("Bins times samples", samples, _MOST_TRUTH_SAMPLES, "Make a smaller survey.")
    require_space(path, 4 * samples * settings.fold)
    check_replaceable(truth_path(path))
    centre, cdp = recording.centres(settings), running_cdp(shape)
    truth: dict[str, Any] = defaultdict(lambda: np.empty((*shape, axis.size), np.float32))
    fold, first = np.zeros(shape, int), 0
    with new_segy(path, axis, ["Synthetic prestack survey; lengths in m"]) as writer:
        for bin_ in progress.track("synthesize", recording.record(settings), fold.size):
            at, spread = (bin_.row, bin_.column), bin_.spread
            fold[at] = len(spread)
            for name, values in bin_.truth.items():
                truth[name][at] = values
            middle = np.full(len(spread), centre[at])
            points = {"cdp": middle, "source": middle - spread / 2, "receiver": middle + spread / 2}
            numbers = {"inline": at[0] + 1, "crossline": at[1] + 1, "cdp": cdp[at]}
            headers = new_headers(len(spread), points, offset=np.abs(spread), **numbers)
            writer.write(first, headers, bin_.traces)
            first += len(spread)
    with store.new_store(truth_path(path), "velocity") as (scratch, _):
        store.write_small(
            scratch,
            inline=1 + np.arange(shape[0]),
            crossline=1 + np.arange(shape[1]),
            time=axis.values,
            fold=fold,
            cdp=cdp,
            cdp_x=centre.real,
            cdp_y=centre.imag,
            **truth,
        )


def mean_errors(
    result: xr.Dataset, truth: xr.Dataset, first: float, last: float
) -> dict[str, float]:
    """Mean absolute error of each velocity over all bins and these times, in per cent."""
    window = {"time": slice(first, last)}
    return {
        name: 100 * float(abs(result[name] / truth[name] - 1).sel(window).mean())
        for name in ("v_rms", "v_interval")
    }
