"""The section through the current bin on the review page, and the buttons that choose it."""

import numpy as np
from bokeh.layouts import column, row
from bokeh.models import Button, RadioButtonGroup, Range1d, Span
from bokeh.palettes import Viridis256

from dsva.flow.sea_level import MoveToSeaLevel
from dsva.processing.statics import describe_datum
from dsva.report.maps import line_axis_label
from dsva.review import plots
from dsva.review.finished_run import BinIndex, FinishedRun
from dsva.review.interpretation import InterpretationLayer
from dsva.review.plots import ImageLayer, new_plot
from dsva.review.sections import Section, View, available_views, read_section
from dsva.review.statics_panel import StaticsPanel

_FIRST_BINS = 160
"""Number of bins in the section before any zoom. Each trace is then a few pixels wide."""
_MAX_TRACES = 400
"""Largest number of traces that are drawn. A longer stretch of line is shown with every n-th."""
_MAX_OVERLAY_SAMPLES = 300
"""Largest number of samples down the quantity in colour, which is much smoother than the traces."""
_SECTION_CLIP = 2.5
"""The section is drawn black at this many standard deviations of its amplitudes, so that only the
strongest peaks are clipped."""
_OVERLAY_OPACITIES = 0.4, 0.0, 1.0
"""The opacities of the colour over the traces, which the user steps through: both are seen, then
only the traces, and then only the colour."""


class SectionPanel:
    """The stack or a migrated image around the current bin, with velocity over it in colour.

    Any horizons and nearby wells are drawn on a section in time. If the run applied statics, the
    statics of the nearby stations can take the place of the section.

    Attributes
    ----------
    view
        What the section shows.
    along_axis
        The axis of (inline, crossline) along which the section runs. It is 1 for an inline.
    """

    def __init__(self, run: FinishedRun) -> None:
        self._run = run
        self._views = available_views(run)
        self.view = self._views[0]
        self.along_axis = run.along_axis
        self._bin_index: BinIndex | None = None
        self._vertical = np.zeros(0)
        self._opacity_index = 0

        self.plot = new_plot(" ", (" ", " "), Range1d(1, 0), name="section")
        self.plot.title.text_font_style = "normal"
        plots.hatch_background(self.plot)
        self.plot.xaxis.ticker.update(min_interval=1, desired_num_ticks=8)
        self._traces = ImageLayer(self.plot, name="section traces")
        self._overlay = ImageLayer(self.plot, Viridis256, _OVERLAY_OPACITIES[0], "section overlay")
        self._colour_bar = plots.add_colour_bar(self.plot, Viridis256)
        self._colour_bar.name = "section colours"
        self.readouts = [(self.plot, self._overlay.renderer, self._colour_bar)]
        self._interpretation = InterpretationLayer(self.plot, run)
        self._cursor = Span(dimension="height", line_color=plots.MAGENTA, line_width=2)
        self.plot.add_layout(self._cursor)

        statics = run.results.statics
        self._statics = StaticsPanel(run) if statics.shifts_traces and statics.stations else None
        view_labels = [view.value for view in self._views]
        lower_plots = [self.plot]
        if self._statics:
            view_labels.append("Statics")
            lower_plots.append(self._statics.plot)
        style = plots.CONTROL_STYLE
        self.view_selector = RadioButtonGroup(labels=view_labels, active=0, name="view", **style)
        self.direction_selector = RadioButtonGroup(
            labels=["Inline", "Crossline"], active=0, name="direction", **style
        )
        self.direction_selector.visible = min(run.survey.fold.shape) > 1
        self.buttons = [
            Button(label="Colour (o)", name="overlay", **style),
            Button(label="Enlarge (e)", name="enlarge", **style),
        ]
        header = row(self.view_selector, self.direction_selector, *self.buttons)
        self.layout = column(header, *lower_plots, sizing_mode="stretch_both")

    def apply_selection(self, bin_index: BinIndex) -> None:
        """Draw the view and the direction that the buttons select, through a (row, column)."""
        selected = self.view_selector.active or 0
        shows_statics = selected == len(self._views)
        self.plot.visible = not shows_statics
        if self._statics:
            self._statics.plot.visible = shows_statics
        if not shows_statics:
            self.view = self._views[selected]
        along_axis = 0 if self.direction_selector.active else self._run.along_axis
        if along_axis != self.along_axis:
            self.along_axis = along_axis
            self._bin_index = None
        self.show(bin_index, redraw=True)

    def step_opacity(self) -> None:
        """Step from traces with colour, to the traces alone, to the colour alone, and back."""
        self._opacity_index = (self._opacity_index + 1) % len(_OVERLAY_OPACITIES)
        self._overlay.renderer.glyph.global_alpha = _OVERLAY_OPACITIES[self._opacity_index]

    def show(self, bin_index: BinIndex, *, redraw: bool = False) -> None:
        """Move the section's cursor to the bin at a (row, column), and show any statics near it.

        Unless `redraw` is true, the section is read again only if the bin lies outside the stretch
        of line that is already shown.
        """
        axis = self.along_axis
        numbers = self._run.line_numbers[axis]
        previous_bin = self._bin_index
        self._bin_index = bin_index
        self._cursor.location = int(numbers[bin_index[axis]])
        if self._statics and self._statics.plot.visible:
            self._statics.show(bin_index)
        if previous_bin is None:
            first_numbers = numbers[:_FIRST_BINS]
            edges = plots.outer_edges(first_numbers, len(first_numbers))
            plots.set_range(self.plot.x_range, *edges)
        has_moved = plots.scroll_to(self.plot.x_range, numbers, numbers[bin_index[axis]])
        is_on_other_line = previous_bin is None or previous_bin[1 - axis] != bin_index[1 - axis]
        if redraw or has_moved or is_on_other_line:
            self._draw()

    def zoom(self, x: float, y: float, factor: float) -> None:
        """Multiply the extent of the section by a `factor`, about the point (x, y)."""
        plots.zoom_lines(self.plot.x_range, self._run.line_numbers[self.along_axis], x, factor)
        limits = self._vertical[0], self._vertical[-1]
        min_extent = plots.MIN_ZOOM_SAMPLES * (self._vertical[1] - self._vertical[0])
        plots.zoom_range(self.plot.y_range, limits, y, factor, min_extent)
        self._draw()

    def _draw(self) -> None:
        """Read and draw the stretch of line that the horizontal axis spans."""
        run = self._run
        axis = self.along_axis
        assert self._bin_index
        indices = plots.visible_lines(self.plot.x_range, run.line_numbers[axis], _MAX_TRACES)
        bins = np.tile(self._bin_index, (len(indices), 1))
        bins[:, axis] = indices
        numbers = run.line_numbers[axis][indices]
        section = read_section(run, self.view, bins)
        self._label_axes(section)

        if section.traces is None:
            self._traces.clear()
        else:
            clip = _SECTION_CLIP * float(np.nan_to_num(section.traces).std())
            self._traces.show_traces(section.traces, clip, numbers, section.vertical)
        samples = slice(None, None, 1 + len(section.vertical) // _MAX_OVERLAY_SAMPLES)
        overlay = section.overlay[:, samples]
        low, high = plots.value_limits(overlay)
        self._overlay.show((overlay.T - low) / (high - low), numbers, section.vertical[samples])
        self._colour_bar.color_mapper.update(low=low, high=high)
        if self.view.is_in_depth:
            self._interpretation.clear()
        else:
            self._interpretation.show(bins, axis)

    def _label_axes(self, section: Section) -> None:
        """Name the `section` and its datum, and fit the vertical axis if its samples are new."""
        run = self._run
        assert self._bin_index
        title = self.view.value
        if not run.survey.is_2d:
            across_axis = 1 - self.along_axis
            line_number = run.bin_numbers(self._bin_index)[across_axis]
            title += f" on {('inline', 'crossline')[across_axis]} {line_number}"
        if self.view == View.DEPTH_DEVIATION:
            title += ", without colour where the model is extrapolated"
        if datum := run.results.statics.datum:
            title += f". {describe_datum(datum, run.units.name)}"
        elif (run.results.before_migration or run.results).flow.find(MoveToSeaLevel):
            title += ". Datum: sea level, to which the sources and receivers were moved"
        self.plot.title.text = title
        self.plot.xaxis.axis_label = line_axis_label(run.line_numbers, self.along_axis)
        depth_label = f"Depth ({run.units.length})"
        self.plot.yaxis.axis_label = depth_label if self.view.is_in_depth else plots.TIME_LABEL
        self._colour_bar.title = section.overlay_label
        if not np.array_equal(section.vertical, self._vertical):
            self._vertical = section.vertical
            plots.set_range(self.plot.y_range, section.vertical[-1], section.vertical[0])

    def bin_at(self, x: float, current_bin: BinIndex) -> BinIndex:
        """Return the (row, column) of the live bin that is nearest to a click on the section.

        `x` is the line number on the horizontal axis. The section passes through `current_bin`,
        which supplies the other line number.
        """
        inline, crossline = self._run.bin_numbers(current_bin)
        if self.along_axis == 1:
            return self._run.nearest_bin(inline, x)
        return self._run.nearest_bin(x, crossline)
