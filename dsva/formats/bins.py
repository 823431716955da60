"""Which bin each trace belongs to: from the headers' numbers, or from its midpoint."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dsva.errors import InputError
from dsva.formats.catalogue import Catalogue
from dsva.formats.headers import Headers
from dsva.formats.settings import GridSettings, InputSettings, LineSettings
from dsva.progress import Progress
from dsva.survey import binning
from dsva.survey.binning import Numbers
from dsva.survey.lattice import Points
from dsva.survey.outliers import outside, tame_span
from dsva.survey.units import METRES

Binner = Callable[[Headers], tuple[Numbers, Numbers]]
"""Gives the inline and crossline number of each trace."""

# Real outlines fill more of their bounding rectangle; junk in the line number words does not.
_LEAST_FILL = 0.005


def choose_binner(
    catalogue: Catalogue,
    sample: Headers,
    fraction: float,
    located: bool,
    settings: InputSettings,
    progress: Progress,
) -> Binner:
    """`sample` is a random `fraction` of the sound traces. `located`: its coordinates are usable."""
    mode, midpoint = settings.binning, sample.midpoint
    if mode == "auto" and settings.grid != GridSettings():
        mode = "grid"
    elif mode == "auto" and settings.line != LineSettings():
        mode = "line"
    if mode in ("auto", "headers"):
        binner = _from_words(sample, fraction, catalogue, progress)
        if binner and not (located and mode == "auto" and _contradict(binner(sample), sample)):
            return binner
    if mode == "headers" or not located:
        if not np.ptp(sample.offset):
            return _each_a_bin
        if mode == "auto" and _distinct(sample.offset, fraction) > len(sample) / fraction / 3:
            progress.warn(
                f"{catalogue.name} has no bin numbers or usable coordinates, so it is taken as one "
                "gather. Set input.headers if they are at other bytes."
            )
            return partial(_by_words, 1, 1)
        why = "are angles, not lengths" if sample.angular.any() else "are missing or wrong"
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
        return partial(_by_midpoint, _line(sample, fraction, settings.line, metres, progress))
    return partial(_by_midpoint, _grid(midpoint, fraction, settings.grid, metres, progress))


def _by_words(inline: str | int, crossline: str | int, headers: Headers) -> tuple[Numbers, Numbers]:
    """Each is the name of a word, or one number for all."""
    first, second = (
        getattr(headers, word) if isinstance(word, str) else np.full(len(headers), word)
        for word in (inline, crossline)
    )
    return first, second


def _by_midpoint(bins: binning.Grid | binning.Line, headers: Headers) -> tuple[Numbers, Numbers]:
    return bins.numbers(headers.midpoint)


def _each_a_bin(stacked: Headers) -> tuple[Numbers, Numbers]:
    return np.ones(len(stacked), np.int64), 1 + stacked.number


def _distinct(values: NDArray[np.number], fraction: float) -> float:
    """How many different values there are among all the traces. A sample misses some, but how
    often its own values repeat shows how many traces have each."""
    counts = np.unique(values, return_counts=True)[1].astype(float)
    crowd = 1 + (counts * (counts - 1)).sum() / (len(values) * fraction)
    return max(len(counts), len(values) / fraction / crowd)


def _from_words(
    sample: Headers, fraction: float, catalogue: Catalogue, progress: Progress
) -> Binner | None:
    inline, crossline, cdp = sample.inline, sample.crossline, sample.cdp
    tame = ~(outside(inline, tame_span(inline, 10)) | outside(crossline, tame_span(crossline, 10)))
    lines, total = [np.unique(word[tame]) for word in (inline, crossline)], tame.sum() / fraction
    names = ["cdp", "crossline", "inline"]
    if min(map(len, lines)) > 1:
        filled = _distinct(inline[tame] + 1j * crossline[tame], fraction)
        cells = np.prod([np.ptp(axis) / np.gcd.reduce(np.diff(axis)) + 1 for axis in lines])
        # Shot and channel numbers in these words make a full grid of one trace each.
        single = filled > 0.9 * total and 1 < _distinct(cdp, fraction) < filled / 2
        single &= not any(np.array_equal(cdp, word) for word in (inline, crossline))
        if not single and (filled >= _LEAST_FILL * cells or filled < total / 4):
            return partial(_by_words, "inline", "crossline")
        progress.warn(
            f"{catalogue.name}: the inline and crossline words do not form bins, and are ignored. "
            "Set input.headers if they are at other bytes."
        )
        names = ["cdp"]
    number = int(lines[0][0]) if len(lines[0]) == 1 and lines[0][0] else 1
    names = [name for name in names if getattr(sample, name).any()]
    names.sort(key=lambda name: np.ptp(getattr(sample, name)[tame]) == 0)
    return partial(_by_words, number, names[0]) if names else None


def _contradict(numbers: tuple[Numbers, Numbers], headers: Headers) -> bool:
    """Whether what the words call a 2-D line is many gathers under one number, or a 3-D survey
    whose CDP numbers run row by row."""
    if np.ptp(numbers[0]):
        return False
    midpoint, member = headers.midpoint, np.unique(numbers[1], return_inverse=True)[1]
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


def _line(
    sample: Headers, fraction: float, given: LineSettings, metres: float, progress: Progress
) -> binning.Line:
    curve = metres * (np.array(given.points) @ [1, 1j]) if given.points else None
    if curve is not None and not np.diff(curve).any():
        raise InputError("input.line.points are all the same point. Give the line's ends.")
    size = given.bin_size and metres * given.bin_size
    receivers = sample.midpoint + sample.spread / 2
    line = binning.fit_line(sample.midpoint, receivers, curve, size, fraction)
    if not (given.points and given.bin_size):
        progress.warn(
            f"Midpoints are binned along a 2-D line, every {line.bin_size / metres:.4g}. Set "
            "input.line or input.binning to override."
        )
    return line


def _grid(
    midpoint: Points, fraction: float, given: GridSettings, metres: float, progress: Progress
) -> binning.Grid:
    origin = metres * complex(*given.origin) if given.origin else None
    size = (metres * given.bin_size[0], metres * given.bin_size[1]) if given.bin_size else None
    grid = binning.fit_grid(midpoint, origin, given.azimuth, size, fraction)
    if None in (given.origin, given.azimuth, given.bin_size):
        corner, (across, along) = grid.origin / metres, np.divide(grid.bin_size, metres)
        progress.warn(
            f"Midpoints are binned on a fitted grid: origin [{corner.real:.2f}, "
            f"{corner.imag:.2f}], azimuth {grid.azimuth:.3f}, bin_size [{across:.5g}, "
            f"{along:.5g}]. Set input.grid or input.binning to override."
        )
    return grid
