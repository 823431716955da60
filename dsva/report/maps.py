"""Plots of one value for each bin: a map of a 3-D survey, or a profile along a 2-D line."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dsva.report.plots import BLUE, GREY, Axis, Curve, Figure, Image, Plot

Lines = tuple[NDArray, NDArray]
"""The inline numbers and the crossline numbers of a survey."""

_MAX_CELLS = 400
"""Largest number of cells along each side of a map. Finer cells would be well under a pixel."""
_MAX_STEPPED_CELLS = 100
"""A profile with fewer cells than this is drawn as a staircase. Each step takes two points, and the
SVG writer keeps at most 200 points of a curve."""
_MAP_WIDTH = 330
"""Width of a map in pixels, and also its greatest height. Three maps fit across the page."""
_MIN_MAP_HEIGHT = 170
"""Smallest height of a map in pixels. A lower map has no space for its labels and colour bar."""
_PROFILE_SIZE = (560, 170)
"""Width and height of a profile along a line, in pixels. Two profiles fit across the page."""


def line_axis_label(line_numbers: Lines, along_axis: int) -> str:
    """Return the label of a plot axis that counts inlines (`along_axis` 0) or crosslines (1).

    `line_numbers` holds the survey's inline and crossline numbers. A survey with one inline is a
    2-D line, and its crosslines are called CDPs.
    """
    if along_axis == 0:
        return "Inline"
    return "CDP" if len(line_numbers[0]) == 1 else "Crossline"


def decimate_map(values: NDArray, keep: np.ufunc = np.fmax) -> NDArray:
    """Shrink a map on (inline, crossline) to at most `_MAX_CELLS` cells along each side.

    Each cell takes the extreme value of the bins that it covers, so that a single bad bin still
    shows. `keep` is `np.fmax` where high values are bad, and `np.fmin` where low values are bad.
    """
    for axis, size in enumerate(values.shape):
        first_bins = np.unique(np.arange(_MAX_CELLS) * size // _MAX_CELLS)
        values = keep.reduceat(values, first_bins, axis)
    return values


def map_plots(
    line_numbers: Lines, label: str, maps: dict[str, NDArray], keep: np.ufunc = np.fmax
) -> Figure:
    """Plot values at the bins, as maps of a 3-D survey or as profiles along a single line.

    Parameters
    ----------
    line_numbers
        The inline numbers and the crossline numbers of the bins.
    label
        The quantity or its unit, for the colour bar or the vertical axis.
    maps
        One or two arrays on (inline, crossline), by title. They are drawn on the same scale.
    keep
        Which value survives when several bins share a cell: `np.fmax` or `np.fmin`.
    """
    decimated = {title: decimate_map(values.astype(float), keep) for title, values in maps.items()}
    if min(map(len, line_numbers)) > 1:
        pooled_image = Image.sequential(np.array(list(decimated.values())), label)
        return [
            map_plot(line_numbers, title, replace(pooled_image, values=values))
            for title, values in decimated.items()
        ]
    return [_profile_plot(line_numbers, label, decimated)]


def _profile_plot(line_numbers: Lines, label: str, profiles: dict[str, NDArray]) -> Plot:
    """Plot one or two `profiles` as curves along a survey that is a single inline or crossline.

    `profiles` maps a title to values that are evenly spread along the line. The last profile is
    blue, and any profile before it is grey. `label` names the vertical axis.
    """
    along_axis = 1 if len(line_numbers[0]) == 1 else 0
    x_label = line_axis_label(line_numbers, along_axis)
    x_axis = Axis.from_cell_centres(x_label, line_numbers[along_axis])
    has_legend = len(profiles) > 1
    colours = (GREY, BLUE) if has_legend else (BLUE,)
    curves = []
    for (title, values), colour in zip(profiles.items(), colours, strict=True):
        # This lists the left edge and then the right edge of every cell.
        cell_edges = np.linspace(x_axis.first, x_axis.last, values.size + 1).repeat(2)[1:-1]
        legend_label = title if has_legend else None
        if values.size < _MAX_STEPPED_CELLS:
            curves.append(Curve(cell_edges, values.repeat(2), colour, legend_label))
        else:
            curves.append(Curve(cell_edges[::2], values.ravel(), colour, legend_label))
    y_axis = Axis.from_values(label, np.zeros(1), *profiles.values(), increases_upwards=True)
    plot_title = label if has_legend else next(iter(profiles))
    return Plot(plot_title, x_axis, y_axis, curves=curves, size=_PROFILE_SIZE)


def map_plot(line_numbers: Lines, title: str, image: Image) -> Plot:
    """Plot an `image` whose values are on (inline, crossline) as a map.

    `line_numbers` holds the inline and the crossline numbers. Crosslines increase to the right, and
    inlines increase upwards.
    """
    inlines, crosslines = line_numbers
    x_axis = Axis.from_cell_centres(line_axis_label(line_numbers, along_axis=1), crosslines)
    y_axis = Axis.from_cell_centres("Inline", inlines[::-1])
    height = int(np.clip(_MAP_WIDTH * len(inlines) / len(crosslines), _MIN_MAP_HEIGHT, _MAP_WIDTH))
    # A plot needs its image on (x, y), with y running from the top down.
    oriented_image = replace(image, values=image.values[::-1].T)
    return Plot(title, x_axis, y_axis, oriented_image, size=(_MAP_WIDTH, height))
