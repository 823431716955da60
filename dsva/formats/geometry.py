"""From scanned headers to the plan of the cube: offsets, times, bins, and what is left out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dsva import limits
from dsva.errors import InputError
from dsva.formats.bins import assign_bins
from dsva.formats.catalogue import Catalogue
from dsva.formats.headers import Headers
from dsva.formats.settings import InputSettings
from dsva.progress import Progress
from dsva.survey.axes import TimeAxis, running_cdp
from dsva.survey.outliers import wild

# Offsets agree with coordinates within the rounding of both, or within these few per cent.
_ROUNDING, _AGREEMENT = 3.0, 0.05
# A line number axis is filled in to a regular step unless that leaves it this much longer.
_SPARSEST = 20
_OUT_OF_RANGE = "outside the chosen lines"

TRACE = np.dtype(
    [
        ("number", "i8"), ("row", "i4"), ("column", "i4"), ("offset", "f4"), ("azimuth", "f4"),
        ("shift", "f4"),
    ]
)  # fmt: skip
"""A kept trace: its number in the catalogue, its bin's indices, and its first sample's place on
the time axis."""


@dataclass(frozen=True)
class Geometry:
    inline: NDArray[np.int64]
    crossline: NDArray[np.int64]
    time: TimeAxis
    traces: NDArray[np.void]
    fold: NDArray[np.int32]
    centre: NDArray[np.complex128]
    """x + iy of each bin in m, or NaN."""
    cdp: NDArray[np.int64]
    datum: float | None


def work_out(
    catalogue: Catalogue, headers: Headers, settings: InputSettings, progress: Progress
) -> Geometry:
    kept = catalogue.kept
    if headers.auxiliary.all():
        progress.warn(
            f"{catalogue.name}: every trace is coded dead or auxiliary; codes are ignored."
        )
    else:
        catalogue.reject_where(headers.auxiliary, "dead or auxiliary by their trace code")
    _check_intervals(catalogue, headers, settings)
    offset, located = _offsets(catalogue, headers, progress)
    if located:
        midpoint = headers.midpoint[kept]
        astray = wild(midpoint.real, 300) | wild(midpoint.imag, 300)
        catalogue.reject_where(astray, "with a wild coordinate")
    catalogue.reject_where(wild(offset[kept], 300), "with a wild offset")
    catalogue.reject_where(wild(headers.delay[kept], 1), "with a wild recording delay")

    numbers = np.zeros((2, len(kept)), np.int64)
    numbers[:, kept] = assign_bins(catalogue, headers, located, settings, progress)
    catalogue.reject_where(
        wild(numbers[0, kept], 10) | wild(numbers[1, kept], 10), "with a wild bin number"
    )
    _select(catalogue, numbers, settings)

    inline, crossline = (_axis(values[kept]) for values in numbers)
    remedy = "Check the bin numbers with dsva inspect, or choose fewer with input.inlines."
    limits.check(f"{catalogue.name}: bins", len(inline) * len(crossline), limits.BINS, remedy)
    time, shift = _times(catalogue, headers, settings, progress)
    traces = np.empty(kept.sum(), TRACE)
    traces["number"] = np.flatnonzero(kept)
    traces["row"] = np.searchsorted(inline, numbers[0, kept])
    traces["column"] = np.searchsorted(crossline, numbers[1, kept])
    traces["offset"], traces["shift"] = offset[kept], shift
    spread = headers.spread[kept]
    bearing = (90 - np.angle(spread, deg=True)) % 360
    traces["azimuth"] = np.where(located & (spread != 0), bearing, np.nan)

    shape = len(inline), len(crossline)
    cell = np.ravel_multi_index((traces["row"], traces["column"]), shape)
    fold = np.bincount(cell, minlength=shape[0] * shape[1]).reshape(shape).astype(np.int32)
    centre = np.full(shape, np.nan + 1j * np.nan)
    if located:
        x, y = (
            np.bincount(cell, w[kept], fold.size)
            for w in (headers.midpoint.real, headers.midpoint.imag)
        )
        np.divide((x + 1j * y).reshape(shape), fold, out=centre, where=fold > 0)
        _place_empty_bins(centre, inline, crossline)
    datum = float(np.median(headers.datum[kept])) if settings.statics != "ignore" else None
    cdp = _cdp_numbers(headers.cdp[kept], traces, shape) if len(inline) > 1 else crossline[None]
    return Geometry(inline, crossline, time, traces, fold, centre, cdp, datum)


def require_moveout(catalogue: Catalogue, geometry: Geometry) -> None:
    """Refuse, before any heavy work, what cannot be analysed or stored."""
    offset, name = geometry.traces["offset"], catalogue.name
    # Even a direct wave through water must cross two samples.
    if np.ptp(offset) / 1500 < 2 * geometry.time.step:
        raise InputError(
            f"{name}: there is no moveout to measure, as offsets run from {offset.min():g} to "
            f"{offset.max():g} m. Stacked data cannot be analysed. If these are prestack, set "
            "input.headers.offset to where the offset is, or give projected coordinates."
        )
    if geometry.time.size < 16 or geometry.time.end < 16 * geometry.time.step:
        raise InputError(
            f"{name}: there is no moveout to measure, as the traces have fewer than 16 samples "
            "after time zero. Check the delay and sample count with dsva inspect."
        )
    remedy = "Check the bin numbers with dsva inspect, or set input.binning."
    limits.check(f"{name}: traces in one bin", geometry.fold.max(), limits.FOLD, remedy)


def _check_intervals(catalogue: Catalogue, headers: Headers, settings: InputSettings) -> None:
    expected = 1e6 * catalogue.layouts[0].sample_interval
    other = catalogue.kept & (headers.interval > 0) & (np.abs(headers.interval - expected) >= 1)
    if other.any() and not settings.sample_interval:
        named = catalogue.describe(np.flatnonzero(other))
        raise InputError(
            f"{catalogue.name}: the sample interval is {expected / 1000:g} ms, but "
            f"{headers.interval[other][0] / 1000:g} ms in {named}. Set input.sample_interval, in "
            "s, if all are in fact the same."
        )


def _offsets(
    catalogue: Catalogue, headers: Headers, progress: Progress
) -> tuple[NDArray[np.float32], bool]:
    """Each trace's offset, and whether the coordinates can be used as lengths."""
    kept, name, distance = catalogue.kept, catalogue.name, np.abs(headers.spread)
    if not headers.midpoint[kept].any() and not distance[kept].any():
        return headers.offset, False
    word = headers.offset[kept]
    agree = np.median(np.abs(distance[kept] - word) - _AGREEMENT * word) < _ROUNDING
    if np.mean(headers.angular[kept]) > 0.5:
        progress.warn(
            f"{name}: the coordinates are marked as angles, so only the offset and bin words are "
            "used. If they are lengths, set input.headers.coordinate_units=null."
        )
        return headers.offset, False
    if not distance[kept].any() or agree:
        return headers.offset, True
    if not word.any():
        progress.warn(
            f"{name}: the offset word is zero, so offsets come from the coordinates. Set "
            "input.headers.offset if it is at another byte."
        )
        return distance, True
    progress.warn(
        f"{name}: the median offset is {np.median(word):.4g} m by the offset word and "
        f"{np.median(distance[kept]):.4g} m by the coordinates. The word is used and the "
        "coordinates are not. Set input.headers.offset=null to use them instead."
    )
    return headers.offset, False


def _select(catalogue: Catalogue, numbers: NDArray[np.int64], settings: InputSettings) -> None:
    for key, values in zip(("inlines", "crosslines"), numbers, strict=True):
        if chosen := getattr(settings, key):
            outside = catalogue.kept & ((values < min(chosen)) | (values > max(chosen)))
            if outside.sum() == catalogue.kept.sum():
                raise InputError(
                    f"input.{key} is {list(chosen)}, but {catalogue.name} has {key} "
                    f"{values[outside].min()} to {values[outside].max()}. Choose among those."
                )
            catalogue.kept[outside] = False
            catalogue.rejected.update({_OUT_OF_RANGE: int(outside.sum())} if outside.any() else {})


def _axis(numbers: NDArray[np.int64]) -> NDArray[np.int64]:
    present = np.unique(numbers)
    step = int(np.gcd.reduce(np.diff(present))) or 1
    if np.ptp(present) // step > _SPARSEST * len(present):
        return present
    return np.arange(present[0], present[-1] + 1, step)


def _times(
    catalogue: Catalogue, headers: Headers, settings: InputSettings, progress: Progress
) -> tuple[TimeAxis, NDArray[np.float64]]:
    """An axis that holds every trace, and where on it each begins, in samples."""
    kept, step = catalogue.kept, catalogue.layouts[0].sample_interval
    delay, static = headers.delay[kept], headers.static[kept]
    counts = np.repeat(
        [layout.sample_count for layout in catalogue.layouts], np.diff(catalogue.firsts)
    )
    shift = (delay - delay.min()) / step
    size = np.ceil((shift + counts[kept]).max() - 1e-6)
    remedy = "Check the delays with dsva inspect; input.headers.delay=null ignores them."
    limits.check(f"{catalogue.name}: samples from first to last time", size, limits.SAMPLES, remedy)
    if static.any() and settings.statics == "ignore":
        progress.warn(
            f"{catalogue.name}: the headers hold statics of up to "
            f"{1000 * np.abs(static).max():.0f} ms that are not marked as applied. Set "
            "input.statics to apply them."
        )
    sign = {"ignore": 0, "add": 1, "subtract": -1}[settings.statics]
    return TimeAxis(round(float(delay.min()), 9), step, int(size)), shift + sign * static / step


def _cdp_numbers(
    word: NDArray[np.int64], traces: NDArray[np.void], shape: tuple[int, int]
) -> NDArray[np.int64]:
    """In 3-D, the headers' own CDP numbers if they count the bins in rows; else 1, 2, 3, ..."""
    few = traces[:: 1 + len(traces) // 10_000]
    design = np.stack([np.ones(len(few)), few["row"], few["column"]], axis=1)
    first, down, along = np.linalg.lstsq(design, word[:: 1 + len(traces) // 10_000])[0].round()
    own = (first + down * np.arange(shape[0])[:, None] + along * np.arange(shape[1])).astype(int)
    if (own[traces["row"], traces["column"]] == word).all() and len(np.unique(own)) == own.size:
        return own
    return running_cdp(shape)


def _place_empty_bins(
    centre: NDArray[np.complex128], inline: NDArray[np.int64], crossline: NDArray[np.int64]
) -> None:
    """Along a 2-D line between its neighbours; in 3-D on the plane that fits the rest."""
    known = ~np.isnan(centre)
    if len(inline) == 1:
        centre[0] = np.interp(crossline, crossline[known[0]], centre[known])
    elif not known.all():
        rows, columns = np.meshgrid(inline - inline[0], crossline - crossline[0], indexing="ij")
        design = np.stack([np.ones(centre.shape), rows, columns], axis=-1)
        centre[~known] = design[~known] @ np.linalg.lstsq(design[known], centre[known])[0]
