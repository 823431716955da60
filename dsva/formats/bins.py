"""Which bin each trace belongs to: from the headers' numbers, or from its midpoint."""

import numpy as np

from dsva.errors import InputError
from dsva.formats.catalogue import Catalogue
from dsva.formats.headers import Headers
from dsva.formats.settings import GridSettings, InputSettings, LineSettings
from dsva.progress import Progress
from dsva.survey import binning
from dsva.survey.binning import Numbers
from dsva.survey.lattice import Points
from dsva.survey.outliers import wild
from dsva.survey.units import METRES

# Real outlines fill more of their bounding rectangle; junk in the line number words does not.
_LEAST_FILL = 0.005


def assign_bins(
    catalogue: Catalogue,
    headers: Headers,
    located: bool,
    settings: InputSettings,
    progress: Progress,
) -> tuple[Numbers, Numbers]:
    """Inline and crossline number of each kept trace. `located`: the coordinates are usable."""
    kept, mode = catalogue.kept, settings.binning
    if mode == "auto" and settings.grid != GridSettings():
        mode = "grid"
    elif mode == "auto" and settings.line != LineSettings():
        mode = "line"
    midpoint = headers.midpoint[kept]
    if mode in ("auto", "headers"):
        numbers = _from_words(headers, catalogue, progress)
        doubt = located and mode == "auto" and numbers and _contradict(numbers, midpoint, headers)
        if numbers and not doubt:
            return numbers
    if mode == "headers" or not located:
        offset = headers.offset[kept]
        if not np.ptp(offset):  # stacked traces, each a bin
            return np.ones(len(offset), np.int64), 1 + np.arange(len(offset))
        if mode == "auto" and len(np.unique(offset)) > len(offset) / 3:
            progress.warn(
                f"{catalogue.name} has no bin numbers or usable coordinates, so it is taken as one "
                "gather. Set input.headers if they are at other bytes."
            )
            return np.ones(len(offset), np.int64), np.ones(len(offset), np.int64)
        why = "are angles, not lengths" if headers.angular[kept].any() else "are missing or wrong"
        raise InputError(
            f"{catalogue.name}: the traces cannot be binned, as "
            + (
                "CDP, inline and crossline are zero"
                if mode == "headers"
                else f"the coordinates {why}"
            )
            + ". Give projected coordinates, or set input.headers to where the bin numbers are."
        )

    metres = METRES[catalogue.layouts[0].units or "metres"]
    if mode == "line" or (mode == "auto" and binning.is_line(midpoint)):
        receivers = midpoint + headers.spread[kept] / 2
        return _on_line(midpoint, receivers, settings.line, metres, progress)
    return _on_grid(midpoint, settings.grid, metres, progress)


def _from_words(
    headers: Headers, catalogue: Catalogue, progress: Progress
) -> tuple[Numbers, Numbers] | None:
    inline, crossline, cdp = (
        w[catalogue.kept] for w in (headers.inline, headers.crossline, headers.cdp)
    )
    tame = ~(wild(inline, 10) | wild(crossline, 10))
    lines = [np.unique(word[tame]) for word in (inline, crossline)]
    if min(map(len, lines)) > 1:
        filled = len(np.unique(inline[tame] + 1j * crossline[tame]))
        cells = np.prod([np.ptp(axis) / np.gcd.reduce(np.diff(axis)) + 1 for axis in lines])
        # Shot and channel numbers in these words make a full grid of one trace each.
        single = filled > 0.9 * tame.sum() and 1 < len(np.unique(cdp)) < filled / 2
        single &= not any(np.array_equal(cdp, word) for word in (inline, crossline))
        if not single and (filled >= _LEAST_FILL * cells or filled < tame.sum() / 4):
            return inline, crossline
        progress.warn(
            f"{catalogue.name}: the inline and crossline words do not form bins, and are ignored. "
            "Set input.headers if they are at other bytes."
        )
        inline = crossline = np.zeros_like(cdp)
    number = int(lines[0][0]) if len(lines[0]) == 1 and lines[0][0] else 1
    choices = [word for word in (cdp, crossline, inline) if word.any()]
    choices.sort(key=lambda word: np.ptp(word[tame]) == 0)
    return (np.full(len(cdp), number), choices[0]) if choices else None


def _contradict(numbers: tuple[Numbers, Numbers], midpoint: Points, headers: Headers) -> bool:
    """Whether what the words call a 2-D line is many gathers under one number, or a 3-D survey
    whose CDP numbers run row by row."""
    if np.ptp(numbers[0]):
        return False
    member = np.unique(numbers[1], return_inverse=True)[1]
    if not member.any():
        return bool(midpoint.std() > 0.05 * np.median(headers.offset) + 25)
    fold = np.bincount(member)
    steps = np.diff(
        (np.bincount(member, midpoint.real) + 1j * np.bincount(member, midpoint.imag)) / fold
    )
    usual = complex(np.median(steps.real), np.median(steps.imag))
    returns = (steps * np.conj(usual)).real < -2.5 * abs(usual) ** 2
    return bool(returns.any() and abs(steps.sum()) < 0.6 * len(steps) * abs(usual)) and not (
        binning.is_line(midpoint)
    )


def _on_line(
    midpoint: Points, receivers: Points, given: LineSettings, metres: float, progress: Progress
) -> tuple[Numbers, Numbers]:
    curve = metres * (np.array(given.points) @ [1, 1j]) if given.points else None
    if curve is not None and not np.diff(curve).any():
        raise InputError("input.line.points are all the same point. Give the line's ends.")
    size = given.bin_size and metres * given.bin_size
    cdp, size = binning.bin_along_line(midpoint, receivers, curve, size)
    if not (given.points and given.bin_size):
        progress.warn(
            f"Midpoints are binned along a 2-D line, every {size / metres:.4g}. Set input.line or "
            "input.binning to override."
        )
    return np.ones_like(cdp), cdp


def _on_grid(
    midpoint: Points, given: GridSettings, metres: float, progress: Progress
) -> tuple[Numbers, Numbers]:
    origin = metres * complex(*given.origin) if given.origin else None
    size = (metres * given.bin_size[0], metres * given.bin_size[1]) if given.bin_size else None
    grid = binning.fit_grid(midpoint, origin, given.azimuth, size)
    if None in (given.origin, given.azimuth, given.bin_size):
        corner, (across, along) = grid.origin / metres, np.divide(grid.bin_size, metres)
        progress.warn(
            f"Midpoints are binned on a fitted grid: origin [{corner.real:.2f}, "
            f"{corner.imag:.2f}], azimuth {grid.azimuth:.3f}, bin_size [{across:.5g}, "
            f"{along:.5g}]. Set input.grid or input.binning to override."
        )
    return grid.numbers(midpoint)
