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
from dsva.survey.outliers import inlier_span, outside
from dsva.survey.units import METRES

Binner = Callable[[Headers], tuple[Numbers, Numbers]]
"""Gives the inline and crossline number of each trace."""

_LEAST_FILL = 0.005
"""The least fraction of its bounding rectangle that a survey fills. Junk in the line number words
fills less."""


def choose_binner(
    catalogue: Catalogue,
    sample: Headers,
    fraction: float,
    located: bool,
    settings: InputSettings,
    progress: Progress,
) -> Binner:
    """The rule that bins these traces: by header words, on a 3-D grid or along a 2-D line.

    `sample` is a random `fraction` of the valid traces, and `located` says that its coordinates are
    usable.
    """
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
        state = "angles, not lengths" if sample.angular.any() else "missing or wrong"
        why = f"the coordinates are {state}"
        if mode == "headers":
            why = "CDP, inline and crossline are zero"
        raise InputError(
            f"{catalogue.name}: the traces cannot be binned, as {why}. Give projected "
            "coordinates, or set input.headers to where the bin numbers are."
        )

    metres = METRES[catalogue.layouts[0].units or "metres"]
    if mode == "line" or (mode == "auto" and binning.is_line(midpoint)):
        return partial(_by_midpoint, _line(sample, fraction, settings.line, metres, progress))
    return partial(_by_midpoint, _grid(midpoint, fraction, settings.grid, metres, progress))


def _by_words(inline: str | int, crossline: str | int, headers: Headers) -> tuple[Numbers, Numbers]:
    """The inline and crossline numbers, each from a named header word or one number for all."""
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
    """An estimate of how many different values all the traces have, from a `fraction` of them.

    A sample misses some, but how often its own values repeat shows how many traces have each.
    """
    counts = np.unique(values, return_counts=True)[1].astype(float)
    repeats = 1 + (counts * (counts - 1)).sum() / (len(values) * fraction)
    return max(len(counts), len(values) / fraction / repeats)


def _from_words(
    sample: Headers, fraction: float, catalogue: Catalogue, progress: Progress
) -> Binner | None:
    """A binner that uses the inline, crossline or CDP words, or None if they form no bins."""
    inline, crossline, cdp = sample.inline, sample.crossline, sample.cdp
    inliers = ~outside(inline, inlier_span(inline, 10))
    inliers &= ~outside(crossline, inlier_span(crossline, 10))
    lines = [np.unique(word[inliers]) for word in (inline, crossline)]
    total = inliers.sum() / fraction
    names = ["cdp", "crossline", "inline"]
    if min(map(len, lines)) > 1:
        filled = _distinct(inline[inliers] + 1j * crossline[inliers], fraction)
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
    names.sort(key=lambda name: np.ptp(getattr(sample, name)[inliers]) == 0)
    return partial(_by_words, number, names[0]) if names else None


def _contradict(numbers: tuple[Numbers, Numbers], headers: Headers) -> bool:
    """Whether what the words call a 2-D line is many gathers under one number, or a 3-D survey
    whose CDP numbers run row by row."""
    if np.ptp(numbers[0]):
        return False
    midpoint, member = headers.midpoint, np.unique(numbers[1], return_inverse=True)[1]
    if not member.any():
        return bool(midpoint.std() > 0.05 * np.median(headers.offset) + 25)
    totals = np.bincount(member, midpoint.real) + 1j * np.bincount(member, midpoint.imag)
    steps = np.diff(totals / np.bincount(member))
    usual = complex(np.median(steps.real), np.median(steps.imag))
    returns = (steps * np.conj(usual)).real < -2.5 * abs(usual) ** 2
    in_rows = returns.any() and abs(steps.sum()) < 0.6 * len(steps) * abs(usual)
    return bool(in_rows) and not binning.is_line(midpoint)


def _line(
    sample: Headers, fraction: float, given: LineSettings, metres: float, progress: Progress
) -> binning.Line:
    """The bins along a 2-D line, in m. What is not `given` is fitted, with a warning."""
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
    """The bins of a 3-D grid, in m. What is not `given` is fitted, with a warning."""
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
