"""The narrow tabs beside the spectrum: interval velocity, and any anisotropy or depth model."""

from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, Range1d, TabPanel, Tabs

from dsva.review import plots
from dsva.review.finished_run import FinishedRun
from dsva.review.location import ReviewLocation
from dsva.review.picking import dix_layers
from dsva.review.picks import Picks
from dsva.review.plots import ImageLayer, add_line, new_plot, set_points

_CURVE_TABS: dict[str, tuple[str, dict[str, str]]] = {
    "Interval": ("Interval velocity ({velocity})", {"v_interval": "Result"}),
    "Eta": ("Eta", {"eta": "Effective", "eta_interval": "Interval"}),
    "Ellipse": ("NMO velocity ({velocity})", {"v_fast": "Fast", "v_slow": "Slow"}),
    "Azimuth": ("Fast azimuth (degrees)", {"fast_azimuth": ""}),
}
"""The tabs that show curves against time, by title. Each has the label of its horizontal axis, and
its stored variables with their names in the legend. A tab appears if the run has its first
variable."""
_LINE_STYLES = ("black", "solid"), (plots.BLUE, "dashed")
"""The colour and the dashes of the first and of the second curve in a tab."""
_CURVE_STEP = 3
"""Curves are drawn through every this many time samples, which is a point every pixel or two."""
_DEPTH_GATHER_LABELS = {"crp_gathers": "Offset", "offset_image": "Subsurface half-offset"}
"""The stored variables that hold image gathers in depth, from `crp` and from `wemva`, with the
label of their horizontal axis. The first one that the run has is shown."""


class SidePanels:
    """Tabs with the curves of one bin against time, and with its model and gather in depth.

    A tab is created only if the run has the results that it shows.
    """

    def __init__(self, run: FinishedRun, time_range: Any) -> None:
        """Create the empty tabs. `time_range` is the Bokeh range of the page's time axes."""
        self._run = run
        # This holds each plot of curves, with its Bokeh lines by the name of their variable.
        self._curve_plots: list[tuple[Any, dict[str, Any]]] = []
        plots_by_title = {}
        for title, (x_label, legend_names) in _CURVE_TABS.items():
            if next(iter(legend_names)) in run.fields:
                stored = {name: text for name, text in legend_names.items() if name in run.fields}
                label = x_label.format(velocity=run.units.velocity)
                plots_by_title[title] = self._add_curve_plot(label, stored, time_range)
        self._add_dix_layers(plots_by_title["Interval"])

        depth_label = f"Depth ({run.units.length})"
        depth_range = Range1d(1, 0)
        if run.depth:
            labels = f"Interval velocity ({run.units.velocity})", depth_label
            self._model_plot = new_plot(None, labels, depth_range)
            self._model_plot.xaxis.ticker.desired_num_ticks = 3
            self._model_band = self._model_plot.patch(
                [], [], color="black", alpha=0.13, name="depth band"
            )
            self._model_line = add_line(self._model_plot, "black", name="depth model")
            plots.add_legend(self._model_plot, {"±2 deviations": self._model_band})
            plots_by_title["Depth model"] = self._model_plot

        # The name of the variable with the depth gathers is empty if the run has none.
        self._depth_variable = next(
            (name for name in _DEPTH_GATHER_LABELS if run.depth and name in run.depth), ""
        )
        if self._depth_variable:
            x_label = f"{_DEPTH_GATHER_LABELS[self._depth_variable]} ({run.units.length})"
            self._depth_plot = new_plot(None, (x_label, depth_label), depth_range)
            self._depth_plot.xaxis.ticker.desired_num_ticks = 3
            self._image = ImageLayer(self._depth_plot)
            plots_by_title["Image gather"] = self._depth_plot

        self.readouts = [(plot, None, None) for plot in plots_by_title.values()]
        tabs = [TabPanel(child=plot, title=title) for title, plot in plots_by_title.items()]
        # In pixels, the depth plot needs extra width for its axis, and each title needs about 60.
        plot_width = 280 if run.depth else 180
        width = plot_width + 60 * max(len(tabs) - 3, 0)
        self.tabs = Tabs(tabs=tabs, width=width, sizing_mode="stretch_height")
        self.tabs.update(name="extras", stylesheets=[plots.TABS_STYLESHEET])

    def _add_curve_plot(self, x_label: str, legend_names: dict[str, str], time_range: Any) -> Any:
        """Create and return a plot against time, with an empty line for each of its variables.

        `legend_names` maps one or two stored variables to their names in the legend. The plot is
        recorded, so that `show` fills its lines.
        """
        plot = new_plot(None, (x_label, ""), time_range)
        plot.xaxis.ticker.desired_num_ticks = 3
        plot.min_border_left = 20
        lines = {
            variable: add_line(plot, colour, dash, name=variable)
            for variable, (colour, dash) in zip(legend_names, _LINE_STYLES, strict=False)
        }
        if len(lines) > 1:
            plots.add_legend(plot, {legend_names[name]: line for name, line in lines.items()})
        self._curve_plots.append((plot, lines))
        return plot

    def _add_dix_layers(self, plot: Any) -> None:
        """Add the empty interval velocity of the picks, and its warnings, to the Interval tab."""
        self._interval_plot = plot
        self._dix_line = add_line(plot, plots.VERMILION, width=2.5, name="dix")
        self._dix_problems = ColumnDataSource({"y0": [], "y1": [], "text": []}, name="dix problems")
        plot.hstrip(
            source=self._dix_problems,
            color=plots.VERMILION,
            alpha=0.2,
            hatch_pattern="x",
            hatch_color=plots.VERMILION,
            hatch_alpha=0.3,
        )
        self._dix_labels = plot.text(
            x=0,
            y="y0",
            source=self._dix_problems,
            x_offset=3,
            text_baseline="top",
            text_font_size="11px",
            text_font_style="bold",
            text_color="black",
            background_fill_color="white",
        )

    def show(self, location: ReviewLocation) -> None:
        """Fill every tab with the values at a `location`, and fit its horizontal axis to them."""
        for plot, lines in self._curve_plots:
            curves = np.array([location.read_curve(variable) for variable in lines])
            if next(iter(lines)).startswith("v_"):
                curves = self._run.units.from_metres(curves)
            if plot is self._interval_plot:  # `show_picks` fits this axis.
                self._v_interval = curves[0]
            else:
                plots.fit_range(plot.x_range, curves)
            for line, curve in zip(lines.values(), curves, strict=True):
                set_points(line, curve, location.time.values, _CURVE_STEP)
        if self._run.depth:
            self._show_depth_model(location)
        if self._depth_variable:
            self._show_depth_gather(location)

    def show_picks(self, location: ReviewLocation, picks: Picks) -> None:
        """Draw the interval velocity between the `picks`, and mark the layers that cannot be."""
        layers = dix_layers(picks, location.time.values, location.v_rms_bounds)
        v_dix = self._run.units.from_metres(np.array([layer.v_interval for layer in layers]))
        edges = np.ravel([(layer.top, layer.base) for layer in layers])
        set_points(self._dix_line, v_dix.repeat(2), edges)
        bad_layers = [layer for layer in layers if layer.problem]
        plots.set_columns(
            self._dix_problems,
            y0=[layer.top for layer in bad_layers],
            y1=[layer.base for layer in bad_layers],
            text=[layer.problem for layer in bad_layers],
        )
        # A wild layer may run off the plot, because it would otherwise squeeze the other curves.
        v_shown = v_dix[np.isfinite(v_dix)].clip(max=2 * self._v_interval.max())
        plots.fit_range(self._interval_plot.x_range, np.r_[self._v_interval, v_shown])
        if bad_layers:
            self._dix_labels.glyph.x = self._interval_plot.x_range.start

    def _shown_depths(self, location: ReviewLocation) -> Any:
        """Return the stored depths at a `location`, from the image's datum, in the page's unit."""
        run = self._run
        assert run.depth
        depths = run.depth.dataset.depth.values + run.depth_shifts[location.bin_index]
        return run.units.from_metres(depths)

    def _show_depth_model(self, location: ReviewLocation) -> None:
        """Draw the interval velocity in depth at a `location`, with two standard deviations."""
        depth_store = self._run.depth
        assert depth_store
        units = self._run.units
        depths = self._shown_depths(location)
        v_interval = units.from_metres(depth_store.read_bin("v_interval", *location.bin_index))
        half_width = 0
        if "v_interval_std" in depth_store:
            v_interval_std = depth_store.read_bin("v_interval_std", *location.bin_index)
            half_width = 2 * units.from_metres(np.nan_to_num(v_interval_std))
        # The outline of the band runs down its slow side, and back up its fast side.
        outline = np.r_[v_interval - half_width, (v_interval + half_width)[::-1]]
        set_points(self._model_band, outline, np.r_[depths, depths[::-1]])
        set_points(self._model_line, v_interval, depths)
        plots.fit_range(self._model_plot.x_range, outline)
        plots.set_range(self._model_plot.y_range, depths[-1], depths[0])

    def _show_depth_gather(self, location: ReviewLocation) -> None:
        """Draw the depth-migrated image gather at a `location`.

        The method `crp` stores gathers only along a few velocity lines. For that method, the gather
        is taken from the nearest of those lines.
        """
        depth_store = self._run.depth
        assert depth_store
        gathers = depth_store.dataset[self._depth_variable]
        gather_index = location.bin_index
        if gathers.dims[0] == "line":
            # The gathers are on (line, position along the line, offset, depth).
            along_axis = 1 if gathers.dims[1] == "crossline" else 0
            line_number = self._run.bin_numbers(location.bin_index)[1 - along_axis]
            nearest_line = int(np.abs(gathers.line.values - line_number).argmin())
            gather_index = nearest_line, location.bin_index[along_axis]
        traces = np.nan_to_num(depth_store.read_bin(self._depth_variable, *gather_index))
        offsets = self._run.units.from_metres(gathers[gathers.dims[2]].values)
        depths = self._shown_depths(location)
        clip = float(np.quantile(np.abs(traces), 0.99))
        self._image.show_traces(traces, clip, offsets, depths)
        plots.set_range(self._depth_plot.x_range, *plots.outer_edges(offsets, len(offsets)))
