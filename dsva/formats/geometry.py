"""From the header summary to the plan of the cube: its axes and what each bin holds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dsva import limits
from dsva.errors import InputError
from dsva.formats.catalogue import NOT_CHOSEN, Catalogue
from dsva.formats.header_summary import HeaderSummary
from dsva.formats.settings import InputSettings
from dsva.progress import Progress
from dsva.survey.axes import TimeAxis, running_cdp
from dsva.survey.outliers import Span
from dsva.velocity.water import WATER_VELOCITY

_SPARSEST = 20
"""An axis of line numbers is filled in to a regular step, unless that makes it this many times
longer."""


@dataclass(frozen=True)
class Geometry:
    """The cube's axes, its maps on (inline, crossline), and the range of its offsets in m."""

    inline: NDArray[np.int64]
    crossline: NDArray[np.int64]
    time: TimeAxis
    fold: NDArray[np.int32]
    centre: NDArray[np.complex128]
    """x + iy of each bin in m, or NaN."""
    cdp: NDArray[np.int64]
    offsets: Span


def work_out(
    catalogue: Catalogue,
    summary: HeaderSummary,
    located: bool,
    settings: InputSettings,
    progress: Progress,
) -> Geometry:
    """The geometry that holds every kept trace. `located` says that the coordinates are usable."""
    _check_intervals(catalogue, summary, settings)
    for reason, traces in summary.rejects.items():
        if reason == NOT_CHOSEN and not len(summary.bins):
            _refuse_choice(catalogue, summary, settings)
        catalogue.reject(traces, reason)

    bins = summary.bins
    numbers = bins["bin"].real.astype(np.int64), bins["bin"].imag.astype(np.int64)
    inline, crossline = map(_axis, numbers)
    remedy = "Check the bin numbers with dsva inspect, or choose fewer with input.inlines."
    limits.check(f"{catalogue.name}: bins", len(inline) * len(crossline), limits.BINS, remedy)
    time = _times(catalogue, summary, settings, progress)

    shape = len(inline), len(crossline)
    cells = np.searchsorted(inline, numbers[0]), np.searchsorted(crossline, numbers[1])
    fold, centre = np.zeros(shape, np.int32), np.full(shape, np.nan + 1j * np.nan)
    fold[cells] = bins["fold"]
    if located:
        centre[cells] = bins["midpoints"] / bins["fold"]
        _place_empty_bins(centre, inline, crossline)
    cdp = _cdp_numbers(bins, *cells, shape) if len(inline) > 1 else crossline[None]
    return Geometry(inline, crossline, time, fold, centre, cdp, summary.spans["offset"])


def require_moveout(catalogue: Catalogue, geometry: Geometry) -> None:
    """Refuse, before any heavy work, what cannot be analysed or stored."""
    (nearest, farthest), name = geometry.offsets, catalogue.name
    # Even a direct wave through water must cross two samples.
    if (farthest - nearest) / WATER_VELOCITY < 2 * geometry.time.step:
        raise InputError(
            f"{name}: there is no moveout to measure, as offsets run from {nearest:g} to "
            f"{farthest:g} m. Stacked data cannot be analysed. If these are prestack, set "
            "input.headers.offset to where the offset is, or give projected coordinates."
        )
    if geometry.time.size < 16 or geometry.time.end < 16 * geometry.time.step:
        raise InputError(
            f"{name}: there is no moveout to measure, as the traces have fewer than 16 samples "
            "after time zero. Check the delay and sample count with dsva inspect."
        )
    remedy = "Check the bin numbers with dsva inspect, or set input.binning."
    limits.check(f"{name}: traces in one bin", geometry.fold.max(), limits.FOLD, remedy)


def _check_intervals(catalogue: Catalogue, summary: HeaderSummary, settings: InputSettings) -> None:
    if summary.mismatches.count and not settings.sample_interval:
        others = " to ".join(f"{value / 1000:g}" for value in sorted({*summary.spans["interval"]}))
        raise InputError(
            f"{catalogue.name}: the sample interval is "
            f"{1000 * catalogue.layouts[0].sample_interval:g} ms, but {others} ms in "
            f"{catalogue.describe(summary.mismatches)}. Set input.sample_interval, in s, if all "
            "are in fact the same."
        )


def _refuse_choice(catalogue: Catalogue, summary: HeaderSummary, settings: InputSettings) -> None:
    key = "crosslines" if np.isfinite(summary.spans["crosslines"][0]) else "inlines"
    least, greatest = summary.spans[key]
    raise InputError(
        f"input.{key} is {list(getattr(settings, key))}, but {catalogue.name} has {key} "
        f"{least:.0f} to {greatest:.0f}. Choose among those."
    )


def _axis(numbers: NDArray[np.int64]) -> NDArray[np.int64]:
    """Ascending line numbers that include these, at a regular step unless they are too sparse."""
    present = np.unique(numbers)
    step = int(np.gcd.reduce(np.diff(present))) or 1
    if np.ptp(present) // step > _SPARSEST * len(present):
        return present
    return np.arange(present[0], present[-1] + 1, step)


def _times(
    catalogue: Catalogue, summary: HeaderSummary, settings: InputSettings, progress: Progress
) -> TimeAxis:
    """A time axis that holds every trace."""
    start, step = summary.spans["delay"][0], catalogue.layouts[0].sample_interval
    size = np.ceil((summary.spans["end"][1] - start) / step - 1e-6)
    remedy = "Check the delays with dsva inspect; input.headers.delay=null ignores them."
    limits.check(f"{catalogue.name}: samples from first to last time", size, limits.SAMPLES, remedy)
    static = max(map(abs, summary.spans["static"]))
    if static and settings.statics == "ignore":
        progress.warn(
            f"{catalogue.name}: the headers hold statics of up to {1000 * static:.0f} ms that are "
            "not marked as applied. Set input.statics to apply them."
        )
    return TimeAxis(round(start, 9), step, int(size))


def _cdp_numbers(
    bins: NDArray[np.void], row: NDArray[np.intp], column: NDArray[np.intp], shape: tuple[int, int]
) -> NDArray[np.int64]:
    """The CDP number of each 3-D bin: the headers' own if they count the bins in rows, and
    otherwise 1, 2, 3, ..."""
    few = slice(None, None, 1 + len(bins) // 10_000)
    design = np.stack([np.ones(len(row[few])), row[few], column[few]], axis=1)
    first, down, along = np.linalg.lstsq(design, bins["cdp"][few])[0].round()
    own = (first + down * np.arange(shape[0])[:, None] + along * np.arange(shape[1])).astype(int)
    agree = (own[row, column] == bins["cdp"]) & (bins["cdp"] == bins["last_cdp"])
    return own if agree.all() and len(np.unique(own)) == own.size else running_cdp(shape)


def _place_empty_bins(
    centre: NDArray[np.complex128], inline: NDArray[np.int64], crossline: NDArray[np.int64]
) -> None:
    """Fill in the missing centres: between neighbours on a 2-D line, and in 3-D on the plane that
    fits the rest."""
    known = ~np.isnan(centre)
    if len(inline) == 1:
        centre[0] = np.interp(crossline, crossline[known[0]], centre[known])
    elif not known.all():
        rows, columns = np.meshgrid(inline - inline[0], crossline - crossline[0], indexing="ij")
        design = np.stack([np.ones(centre.shape), rows, columns], axis=-1)
        centre[~known] = design[~known] @ np.linalg.lstsq(design[known], centre[known])[0]
