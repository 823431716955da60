"""The map of the survey on the review page, with its markers and the buttons that choose it."""

from functools import partial

import numpy as np
from bokeh.layouts import column, row
from bokeh.models import Div, RadioButtonGroup, Range1d
from bokeh.palettes import Cividis256

from dsva.array_types import FloatArray
from dsva.review import plots
from dsva.review.finished_run import BinIndex, FinishedRun
from dsva.review.maps import MAP_NAMES
from dsva.review.plots import ImageLayer, new_plot, set_points

_MAX_CELLS = 300
"""Largest number of cells along each side of the map. The map is only a few hundred pixels in size,
so more cells would not show."""
_MAX_PROFILE_POINTS = 4 * _MAX_CELLS
"""Largest number of points in the curve that replaces the map of a 2-D line. A curve is cheap to
send, so it keeps more detail than a map."""
_WIDTH = 450
"""Width of the map in pixels, which holds the buttons and the key to the markers in one row."""
_KEY_HTML = (
    '<div style="font-size: 10px; line-height: 12px; white-space: nowrap">'
    f'<span style="color: {plots.VERMILION}">▲</span> to check '
    f'<span style="color: {plots.GREEN}">■</span> accepted<br>'
    f'<span style="color: {plots.SKY}">●</span> picked, ▨ empty bin</div>'
)
"""The key to the markers of the map."""


class MapPanel:
    """A map of one value for each bin, with markers at the bins of interest.

    A survey that is a single line has no map, so its values are drawn as a curve along the line.
    Empty bins are hatched.
    """

    def __init__(self, run: FinishedRun) -> None:
        self._run = run
        self._is_single_line = min(run.survey.fold.shape) == 1
        self._values = np.zeros(run.survey.fold.shape)

        self.plot = new_plot(None, (run.along_axis_label, "Inline"), Range1d(0, 1), name="map")
        plots.hatch_background(self.plot)
        self.plot.xaxis.ticker.min_interval = 1
        # This holds each Bokeh range that can be zoomed, with the line numbers along it.
        self._axes = [(self.plot.x_range, run.line_numbers[run.along_axis])]
        if self._is_single_line:
            self._image = ImageLayer(self.plot, ["#ffffff"])  # It covers the hatching at live bins.
            self._profile = plots.add_line(self.plot, "#444444", name="profile")
            self.readouts: list[plots.Readout] = [(self.plot, None, None)]
        else:
            self.plot.yaxis.ticker.min_interval = 1
            self._axes.append((self.plot.y_range, run.survey.inline))
            self._image = ImageLayer(self.plot, Cividis256, name="map values")
            self._colour_bar = plots.add_colour_bar(self.plot, Cividis256)
            self.readouts = [(self.plot, self._image.renderer, self._colour_bar)]
        for axis_range, numbers in self._axes:
            plots.set_range(axis_range, *plots.outer_edges(numbers, len(numbers)))

        add_markers = partial(self.plot.scatter, [], [], size=9, line_color="black")
        self._markers = {
            "unaccepted": add_markers(marker="triangle", color=plots.VERMILION),
            "accepted": add_markers(marker="square", color=plots.GREEN, size=12, name="accepted"),
            "picked": add_markers(marker="circle", color=plots.SKY, size=7),
            "current": add_markers(size=15, fill_alpha=0, line_color=plots.MAGENTA, line_width=3),
        }
        self.selector = RadioButtonGroup(
            labels=list(MAP_NAMES), active=1, name="colouring", **plots.CONTROL_STYLE
        )
        header = row(self.selector, Div(text=_KEY_HTML, margin=(2, 6)))
        self.layout = column(header, self.plot, width=_WIDTH, sizing_mode="stretch_height")

    def show_values(self, values: FloatArray, label: str) -> None:
        """Draw `values` on (inline, crossline) as the map, or as a curve along a single line.

        Empty bins are left out. `label` names the quantity, on the colour bar or the vertical axis.
        """
        self._values = np.where(self._run.recorded_fold, values, np.nan)
        if self._is_single_line:
            self.plot.yaxis.axis_label = label
        else:
            self._colour_bar.title = label
        self._draw()

    def zoom(self, x: float, y: float, factor: float) -> None:
        """Multiply the extent of the map by a `factor`, about the point (x, y)."""
        for (axis_range, numbers), centre in zip(self._axes, (x, y), strict=False):
            plots.zoom_lines(axis_range, numbers, centre, factor)
        self._draw()

    def follow(self, bin_index: BinIndex) -> None:
        """Move a zoomed map so that it shows the bin at a (row, column)."""
        run = self._run
        bin_numbers = run.bin_numbers(bin_index)
        position = bin_numbers[run.along_axis], bin_numbers[0]
        has_moved = [
            plots.scroll_to(axis_range, numbers, number)
            for (axis_range, numbers), number in zip(self._axes, position, strict=False)
        ]
        if any(has_moved):
            self._draw()

    def _draw(self) -> None:
        """Draw the values within the present ranges of the axes, on a scale that fits them."""
        if self._is_single_line:
            self._draw_profile()
            return
        columns, rows = (plots.visible_lines(*axis, _MAX_CELLS) for axis in self._axes)
        values = self._values[np.ix_(rows, columns)]
        low, high = plots.value_limits(values)
        survey = self._run.survey
        self._image.show(
            (values - low) / (high - low), survey.crossline[columns], survey.inline[rows]
        )
        self._colour_bar.color_mapper.update(low=low, high=high)

    def _draw_profile(self) -> None:
        """Draw the values of a single line as a curve."""
        axis_range, all_numbers = self._axes[0]
        indices = plots.visible_lines(axis_range, all_numbers, _MAX_PROFILE_POINTS)
        numbers = all_numbers[indices]
        values = self._values.ravel()[indices]
        plots.fit_range(self.plot.y_range, values)
        has_value = np.isfinite(values)
        set_points(self._profile, numbers[has_value], values[has_value])
        is_live = self._run.recorded_fold.ravel()[indices] > 0
        y_limits = self.plot.y_range.start, self.plot.y_range.end
        self._image.show(np.tile(np.where(is_live, 1.0, np.nan), (2, 1)), numbers, y_limits)

    def mark_bins(self, **bins_by_marker: list[BinIndex]) -> None:
        """Move the map's markers to new bins.

        Each keyword is a kind of marker: `unaccepted`, `accepted`, `picked` or `current`. Its value
        lists the (row, column) of the bins to mark. On a single line, markers sit on the curve.
        """
        run = self._run
        for kind, bins in bins_by_marker.items():
            rows, columns = np.reshape(bins, (-1, 2)).astype(int).T
            x = run.survey.crossline[columns] if run.along_axis == 1 else run.survey.inline[rows]
            y = run.survey.inline[rows]
            if self._is_single_line:  # A marker at a bin without a value sits at the bottom.
                y = np.nan_to_num(self._values[rows, columns], nan=self.plot.y_range.start)
            set_points(self._markers[kind], x, y)

    def bin_at(self, x: float, y: float) -> BinIndex:
        """Return the (row, column) of the live bin that is nearest to the point (x, y) of the map.

        On a single line only `x` matters, as there is only one line to choose on the other axis.
        """
        inline = y if self._run.along_axis == 1 else x
        return self._run.nearest_bin(inline, crossline=x)
