"""Building blocks that all the Bokeh plots of the review page share."""

from typing import Any

import numpy as np
from bokeh.models import BasicTicker, ColorBar, ColumnDataSource, Legend, LinearColorMapper, Range1d
from bokeh.palettes import Greys256
from bokeh.plotting import figure
from numpy.typing import NDArray

from dsva.array_types import IndexArray

# These colours are from Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072b2"
"""The colour of the moveout curve on a gather, and of the second curve in a side panel."""
VERMILION = "#d55e00"
"""The colour of the curve through the user's picks, and of the bins that are left to check."""
GREEN = "#009e73"
"""The colour of the bins that the user has accepted."""
ORANGE = "#e69f00"
"""The colour of limits: the velocity bounds and the mute."""
PURPLE = "#cc79a7"
"""The colour of the result of the run to compare with."""
SKY = "#56b4e9"
"""The colour of the bins that the user has picked."""
MAGENTA = "#ff00aa"
"""The colour that marks the current bin. It occurs in none of the colour scales."""

CONTROL_STYLE: dict[str, Any] = {
    "height": 26,
    "margin": 2,
    "stylesheets": [".bk-btn, .bk-input { padding: 2px 7px; min-height: 0; font-size: 12px; }"],
}
"""The arguments that make Bokeh's buttons and text fields small, to leave room for the plots."""
_MIN_ZOOM_LINES = 6
"""Zooming in on a map or a section stops at this many lines, which is enough to click on one."""
MIN_ZOOM_SAMPLES = 20
"""Zooming in stops at this many samples, as fewer would show little more than a wavelet."""
_AXIS_MARGIN = 0.08
"""The fraction of the range of some values by which their axis reaches beyond them at each end. It
keeps a curve or a marker clear of the frame."""
Readout = tuple[Any, Any, Any]
"""A plot whose values are shown under the pointer, with any coloured image and its colour bar."""

TIME_LABEL = "Two-way time (s)"
"""The label of every time axis."""
TAB_HEIGHT = 24
"""Height in pixels of a row of tabs, which holds one line of text. Plots beside the tabs leave the
same space above them, so that all the time axes line up."""
TABS_STYLESHEET = f"""
.bk-header {{ height: {TAB_HEIGHT}px; box-sizing: border-box; }}
.bk-tab {{ padding: 1px 5px; font-size: 12px; font-weight: bold; }}
"""
"""The CSS that gives Bokeh's tabs that fixed height, and the font of the plots' titles."""


def new_plot(title: str | None, labels: tuple[str, str], y_range: Any, **options: Any) -> Any:
    """Create an empty Bokeh plot in the compact style of the page, without Bokeh's tools.

    Parameters
    ----------
    title
        The text above the plot, if any.
    labels
        The labels of the horizontal and the vertical axis. An empty label hides the vertical axis.
    y_range
        The Bokeh range of the vertical axis. Plots that share a range zoom together.
    options
        More arguments for Bokeh's `figure`.
    """
    x_label, y_label = labels
    plot: Any = figure(
        title=title,
        x_axis_label=x_label,
        y_axis_label=y_label,
        x_range=Range1d(0, 1),
        y_range=y_range,
        sizing_mode="stretch_both",
        tools="",
        toolbar_location=None,
        min_border=4,
        min_border_right=16,
        **options,
    )
    if title:
        plot.title.text_font_size = "12px"
        plot.title.standoff = 2
    plot.axis.axis_label_text_font_style = "normal"
    plot.axis.axis_label_standoff = 2
    plot.axis.axis_label_text_font_size = "11px"
    plot.axis.major_label_text_font_size = "11px"
    plot.axis.minor_tick_line_color = None
    plot.center = []  # This removes the grids, which take time to draw even without lines.
    plot.yaxis.visible = bool(y_label)
    plot.xaxis.ticker.desired_num_ticks = 4
    plot.context_menu = None  # the right button deletes a pick
    return plot


class ImageLayer:
    """An image on a Bokeh plot, whose contents can be replaced.

    Each cell is sent to the browser as one byte, which keeps the page quick over a slow link.
    """

    def __init__(
        self, plot: Any, palette: Any = Greys256[::-1], alpha: float = 1, name: str | None = None
    ) -> None:
        """Add an empty image to a `plot`, with an opacity `alpha` from 0 to 1, and a Bokeh `name`.

        `palette` lists the colours from low to high values. By default they go from white to black.
        """
        self.source = ColumnDataSource({key: [] for key in ("image", "x", "y", "dw", "dh")})
        # The bytes 1 to 255 span the palette, and the byte 0 is transparent.
        mapper = LinearColorMapper(palette=palette, low=1, high=255, low_color="#00000000")
        self.renderer = plot.image(
            source=self.source, color_mapper=mapper, global_alpha=alpha, name=name
        )

    def clear(self) -> None:
        """Remove the contents of the image."""
        self.source.data = {key: [] for key in self.source.data}

    def show(self, values: NDArray, x: Any, y: Any) -> None:
        """Show `values` on (vertical, horizontal), where 0 to 1 spans the palette and NaN is clear.

        `x` and `y` are the coordinates of the centres of the cells. Only the first and the last of
        each are used, as the cells are evenly spaced.
        """
        # The extra 0.5 rounds to the nearest byte from 1 to 255. NaN becomes 0.
        cells = np.nan_to_num(1.5 + 254 * values.clip(0, 1)).astype(np.uint8)
        row_count, column_count = cells.shape
        left, right = outer_edges(x, column_count)
        top, bottom = outer_edges(y, row_count)
        self.source.data = {
            "x": [left],
            "y": [top],
            "dw": [right - left],
            "dh": [bottom - top],
            "image": [np.ascontiguousarray(cells)],
        }

    def show_traces(self, traces: NDArray, clip: float, x: Any, y: Any) -> None:
        """Show seismic `traces` on (trace, sample), white at minus `clip` and black at plus `clip`.

        `x` holds the positions of the first and the last trace, and `y` the times or depths of the
        first and the last sample. Any values between the first and the last are ignored.
        """
        # The tiny term avoids a division by zero when all the traces are dead.
        self.show(0.5 + traces.T / (2 * clip + 1e-30), x, y)


def outer_edges(centres: Any, count: int) -> tuple[float, float]:
    """Return the two outer edges of a row of `count` equal cells.

    The first and the last of the `centres` are the centres of the two end cells. A single cell is
    taken to be one unit wide.
    """
    first = float(centres[0])
    last = float(centres[-1])
    half_width = (last - first) / (2 * count - 2) if last != first and count > 1 else 0.5
    return first - half_width, last + half_width


def set_range(axis_range: Any, start: float, end: float) -> None:
    """Set the limits of a Bokeh range. `start` is at the left or at the bottom of the plot."""
    axis_range.update(start=float(start), end=float(end))


def fit_range(axis_range: Any, values: NDArray) -> None:
    """Make a Bokeh range span the finite `values`, with a margin at each end."""
    low, high = value_limits(values)
    # The second and third terms give constant values an axis too, even if they are zero.
    margin = max(_AXIS_MARGIN * (high - low), 0.01 * max(abs(low), abs(high)), 0.005)
    set_range(axis_range, low - margin, high + margin)


def value_limits(values: NDArray) -> tuple[float, float]:
    """Return the ends of a scale for the finite `values`.

    Constant values, and no values at all, also get a scale of some width.
    """
    finite_values = values[np.isfinite(values)]
    if not finite_values.size:
        return 0.0, 1.0
    low = float(finite_values.min())
    high = float(finite_values.max())
    extra = max(1e-4 * abs(high), 1e-6)
    return low - extra, high + extra


def zoom_range(
    axis_range: Any, limits: tuple[float, float], centre: float, factor: float, min_extent: float
) -> None:
    """Multiply the extent of a Bokeh range by a `factor`, about the value `centre`.

    The range keeps its direction, stays within the ascending `limits`, and does not become shorter
    than `min_extent`. An infinite factor makes it span the limits.
    """
    low, high = sorted((axis_range.start, axis_range.end))
    extent = min(max((high - low) * factor, min_extent), limits[1] - limits[0])
    new_low = centre - (centre - low) * extent / (high - low)
    new_low = min(max(new_low, limits[0]), limits[1] - extent)
    is_reversed = axis_range.start > axis_range.end
    set_range(axis_range, *sorted((new_low, new_low + extent), reverse=is_reversed))


def zoom_lines(axis_range: Any, numbers: NDArray, centre: float, factor: float) -> None:
    """Zoom a Bokeh range of the line `numbers` by a `factor`, about the number `centre`."""
    first, last = outer_edges(numbers, len(numbers))
    min_extent = _MIN_ZOOM_LINES * (last - first) / len(numbers)
    zoom_range(axis_range, (first, last), centre, factor, min_extent)


def scroll_to(axis_range: Any, numbers: NDArray, number: float) -> bool:
    """Centre a Bokeh range of the line `numbers` on one `number`, if that is out of sight.

    Return whether the range was moved.
    """
    if axis_range.start <= number <= axis_range.end:
        return False
    first, last = outer_edges(numbers, len(numbers))
    extent = axis_range.end - axis_range.start
    start = min(max(number - extent / 2, first), last - extent)
    set_range(axis_range, start, start + extent)
    return True


def visible_lines(axis_range: Any, numbers: NDArray, max_count: int) -> IndexArray:
    """Return evenly spaced indices of up to `max_count` line `numbers` that cover a Bokeh range."""
    first = max(int(np.searchsorted(numbers, axis_range.start)) - 1, 0)
    stop = min(int(np.searchsorted(numbers, axis_range.end)) + 1, len(numbers))
    return np.arange(first, stop, 1 + (stop - first - 1) // max_count)


def hatch_background(plot: Any) -> None:
    """Hatch the background of a Bokeh `plot`, so that a gap in an image looks like no value."""
    # Bokeh cannot draw a hatch on the background, so the page shows through a clear background.
    plot.background_fill_color = None
    hatch = "repeating-linear-gradient(135deg, #aaa 0 1px, #fff 1px 5px)"
    # The hatch stops short of the plot's edges, which the canvas may miss by part of a pixel.
    plot.styles = {"background": f"{hatch} center / calc(100% - 6px) calc(100% - 6px) no-repeat"}


def add_line(
    plot: Any,
    colour: str,
    dash: Any = "solid",
    width: float = 1.5,
    *,
    name: str | None = None,
    has_halo: bool = False,
) -> Any:
    """Add an empty line to a Bokeh `plot`, and return its renderer for `set_points` to fill.

    A line that `has_halo` has a white edge, which keeps it visible over a dark image.
    """
    source = ColumnDataSource({"x": [], "y": []})
    if has_halo:
        plot.line(source=source, color="white", line_width=width + 2, line_alpha=0.8)
    return plot.line(source=source, color=colour, line_dash=dash, line_width=width, name=name)


def set_points(renderer: Any, x: Any, y: Any, step: int = 1) -> None:
    """Replace the points of a Bokeh line, patch or set of markers by every `step`-th (x, y).

    If `x` is None, all the points are removed.
    """
    if x is None:
        x = []
        y = []
    set_columns(renderer.data_source, x=np.asarray(x[::step], "f4"), y=np.asarray(y[::step], "f4"))


def set_columns(source: Any, **columns: Any) -> None:
    """Replace the `columns` of a Bokeh data `source`, unless they are unchanged.

    Every replacement is a message to the browser, and makes it draw the plot again.
    """
    if any(
        np.asarray(source.data[name]).tobytes() != np.asarray(values).tobytes()
        for name, values in columns.items()
    ):
        source.data = columns


def join_curves(curves: list[tuple[Any, Any]]) -> tuple[NDArray, NDArray]:
    """Join several curves (x, y) into one, with a point of NaN that breaks the line after each."""
    points = [np.c_[np.r_[x, np.nan], np.r_[y, np.nan]] for x, y in curves]
    joined = np.concatenate([np.zeros((0, 2)), *points])
    return joined[:, 0], joined[:, 1]


def add_legend(plot: Any, renderers: dict[str, Any]) -> Any:
    """Add a compact legend of the named `renderers` to the top right of a `plot`, and return it."""
    items = [(name, [renderer]) for name, renderer in renderers.items()]
    legend = Legend(items=items, location="top_right")
    legend.update(spacing=0, padding=4, margin=2, glyph_height=13, label_height=13)
    legend.update(label_text_font_size="10px", background_fill_alpha=0.85)
    plot.add_layout(legend)
    return legend


def add_colour_bar(plot: Any, palette: Any) -> Any:
    """Add a narrow colour bar to the right of a Bokeh `plot`, and return the bar.

    The bar runs from 0 to 1 until the caller sets `low` and `high` on its `color_mapper`.
    """
    mapper = LinearColorMapper(palette=palette, low=0, high=1)
    bar = ColorBar(color_mapper=mapper, width=8, padding=2)
    bar.update(title_text_font_style="normal", title_text_font_size="11px")
    bar.update(major_label_text_font_size="10px", ticker=BasicTicker(desired_num_ticks=4))
    plot.add_layout(bar, "right")
    return bar
