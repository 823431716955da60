"""The main plots of the review page: the spectrum, the gather without and with NMO, and stacks."""

from functools import partial
from typing import Any

import numpy as np
from bokeh.models import FixedTicker
from bokeh.palettes import interp_palette

from dsva.array_types import FloatArray
from dsva.review import plots
from dsva.review.finished_run import FinishedRun
from dsva.review.location import STACK_PERCENTAGES, ReviewLocation
from dsva.review.picking import nearest_peak
from dsva.review.picks import Picks
from dsva.review.plots import ImageLayer, add_line, new_plot, set_points
from dsva.survey.gathers import Gathers

_CURVE_STEP = 4
"""Curves are drawn through every this many time samples. Velocity is smooth, so more points would
only add to what is sent to the browser."""
_GATHER_CLIP = 2.5
"""Amplitude at which a gather is drawn black, before the user changes the gain. Conditioned traces
have amplitudes of about 1, so only the strongest peaks are clipped."""
_STACK_CLIP = 3
"""The trial stacks are drawn black at this multiple of the RMS amplitude of the strongest stack. A
lower clip would hide the differences between the stacks."""
_SPECTRUM_PALETTE = interp_palette(
    ("#ffffff", "#f7fcc0", "#a1dab4", "#41b6c4", "#2c7fb8", "#253494"), 256
)
"""The colours of the spectrum, from no coherence to the peaks. They grow steadily darker, so their
order is the same for a colour-blind user."""
_SPECTRUM_STYLESHEET = ":host { flex: 1.5 1 0 !important; }"
"""The CSS that makes the spectrum half as wide again as a gather, because the user picks on it."""


class MainPanels:
    """The four main plots of one bin, which share a time axis.

    They are the velocity `spectrum`, the gather `before_nmo` and `after_nmo`, and trial `stacks`.
    """

    def __init__(self, run: FinishedRun, time_range: Any, comparison_name: str) -> None:
        """Create the empty plots.

        `time_range` is the Bokeh range of the shared vertical axis. `comparison_name` is the name
        in the legend of the run to compare with, such as "New run".
        """
        new_panel = partial(new_plot, y_range=time_range, min_border_top=plots.TAB_HEIGHT + 4)

        self._units = run.units
        offset_labels = f"Offset ({run.units.length})", ""
        velocity_name = "Migration velocity" if run.is_time_migrated else "RMS velocity"
        time_label = plots.TIME_LABEL
        if run.results.statics.datum:
            time_label = "Two-way time from the floating datum (s)"
        title = "Velocity spectrum"
        terms = {"eta": "eta", "v_fast": "NMO ellipse"}
        if found_terms := [term for name, term in terms.items() if name in run.fields]:
            title += f", with the run's {' and '.join(found_terms)}"

        spectrum = new_panel(title, (f"{velocity_name} ({run.units.velocity})", time_label))
        spectrum.name = "spectrum"
        spectrum.update(min_width=400, stylesheets=[_SPECTRUM_STYLESHEET])
        spectrum.xaxis.ticker.desired_num_ticks = 6
        self.spectrum = spectrum
        self._coherence_image = ImageLayer(spectrum, _SPECTRUM_PALETTE, name="coherence")
        self._error_band = spectrum.patch([], [], color="black", alpha=0.13, line_width=0)
        self._comparison_name = comparison_name
        # Each curve has different dashes or markers, so that none is known by its colour alone.
        add_curve = partial(add_line, spectrum)
        self._curves = {
            "Bounds": add_curve(plots.ORANGE, [8, 3, 2, 3], width=2),
            "Alternatives": add_curve("black", [4, 4], width=1),
            "Multiples": add_curve("#444444", [2, 4], width=2),
            "Result": add_curve("black", width=1.5, name="result", has_halo=True),
            comparison_name: add_curve(plots.PURPLE, [12, 4], width=2.5, has_halo=True),
            "Nearby picks": add_curve("#777777", width=1, name="nearby picks"),
            "Picks": add_curve(plots.VERMILION, width=2.5),
        }
        nearby_source = self._curves["Nearby picks"].data_source
        nearby_markers = spectrum.scatter(
            source=nearby_source, marker="diamond", size=9, color="white", line_color="black"
        )
        self._pick_markers = spectrum.scatter(
            [], [], size=9, color=plots.VERMILION, line_color="white", name="picks"
        )
        legend_entries = {"±2 deviations": self._error_band} | self._curves
        legend = plots.add_legend(spectrum, legend_entries)
        self._legend_items = dict(zip(legend_entries, legend.items, strict=True))
        self._legend_items["Nearby picks"].renderers.append(nearby_markers)
        self._legend_items["Picks"].renderers.append(self._pick_markers)

        gather_name = "Image gather without NMO" if run.is_time_migrated else "Without NMO"
        self.before_nmo = new_panel(gather_name, offset_labels, name="uncorrected")
        self.before_nmo.xaxis.ticker = FixedTicker()
        self._uncorrected_image = ImageLayer(self.before_nmo)
        self._hyperbola = add_line(self.before_nmo, plots.BLUE, name="moveout", has_halo=True)

        self.after_nmo = new_panel("After NMO", offset_labels, name="after")
        self.after_nmo.xaxis.ticker = FixedTicker()
        self._corrected_image = ImageLayer(self.after_nmo)
        self._mute_line = add_line(self.after_nmo, plots.ORANGE)

        self.stacks = new_panel("Trial stacks", ("Change of velocity (%)", ""))
        self.stacks.xaxis.ticker = FixedTicker(ticks=list(STACK_PERCENTAGES))
        self._stacks_image = ImageLayer(self.stacks)
        left, right = plots.outer_edges(STACK_PERCENTAGES, len(STACK_PERCENTAGES))
        plots.set_range(self.stacks.x_range, left, right)
        all_plots = spectrum, self.before_nmo, self.after_nmo, self.stacks
        self.readouts = [(plot, None, None) for plot in all_plots]

    def show(
        self,
        location: ReviewLocation,
        gather: Gathers,
        comparison_run: FinishedRun | None,
        gain: float,
    ) -> None:
        """Draw all that does not depend on the picks: the spectrum, its curves and the raw gather.

        `gather` is the gather at the `location`, with or without its multiples. The velocity of any
        `comparison_run` is drawn on the spectrum too. `gain` multiplies the displayed amplitudes.
        """
        coherence, gates = location.spectrum(gather)
        self._coherence = coherence
        self._spectrum_axes = gates.values, location.trial_velocities
        trial_velocities = self._units.from_metres(location.trial_velocities)
        # The floor stops a gather of noise from being scaled up until it looks like signal.
        peak = max(float(np.quantile(coherence, 0.999)), 0.01)
        # The square root makes weak events visible beside strong ones.
        self._coherence_image.show(np.sqrt(coherence / peak), trial_velocities, gates.values)
        plots.set_range(self.spectrum.x_range, trial_velocities[0], trial_velocities[-1])
        self._show_velocity_curves(location, comparison_run)
        self._show_uncorrected_gather(gather, gain)

    def nearest_peak(
        self, time: float, v_rms: float, pixel_size: tuple[float, float]
    ) -> tuple[float, float]:
        """Return the `time` in s and the `v_rms` in m/s of the spectrum's peak nearest to a point.

        `pixel_size` is the width of a screen pixel in m/s and its height in s.
        """
        return nearest_peak(self._coherence, self._spectrum_axes, (time, v_rms), pixel_size[::-1])

    def show_nearby_picks(self, picks_of_bins: list[Picks]) -> None:
        """Draw the picks of some other bins on the spectrum, for reference."""
        time, v_rms = plots.join_curves([tuple(np.transpose(picks)) for picks in picks_of_bins])
        self._set_velocities(self._curves["Nearby picks"], v_rms, time)
        self._legend_items["Nearby picks"].visible = bool(picks_of_bins)

    def _set_velocities(self, renderer: Any, v_rms: Any, time: Any, step: int = 1) -> None:
        """Draw every `step`-th point of `v_rms` in m/s against `time` in s, in the page's unit."""
        set_points(renderer, self._units.from_metres(v_rms), time, step)

    def _show_velocity_curves(
        self, location: ReviewLocation, comparison_run: FinishedRun | None
    ) -> None:
        """Draw the run's RMS velocity at a `location` on the spectrum, with its related curves.

        These are a band of two standard deviations, the expected trend of the multiples, the result
        of any `comparison_run`, the bounds, and the alternative trends of the primaries.
        """
        time = location.time.values
        v_rms = location.v_rms
        v_rms_std = location.read_curve("v_rms_std")
        half_width = 0 if v_rms_std is None else 2 * v_rms_std
        # The outline of the band runs down its slow side, and back up its fast side.
        outline = np.r_[v_rms - half_width, (v_rms + half_width)[::-1]]
        self._set_velocities(self._error_band, outline, np.r_[time, time[::-1]], _CURVE_STEP)
        self._set_velocities(self._curves["Result"], v_rms, time, _CURVE_STEP)
        self._set_velocities(self._curves["Multiples"], location.multiple_trend, time, _CURVE_STEP)

        other_v_rms = location.read_curve("v_rms", comparison_run) if comparison_run else None
        self._set_velocities(self._curves[self._comparison_name], other_v_rms, time, _CURVE_STEP)
        self._legend_items[self._comparison_name].visible = bool(comparison_run)

        curve_pairs = {"Bounds": location.v_rms_bounds, "Alternatives": location.alternative_trends}
        for name, pair in curve_pairs.items():
            curves = [(curve[::_CURVE_STEP], time[::_CURVE_STEP]) for curve in pair]
            self._set_velocities(self._curves[name], *plots.join_curves(curves))

    def _show_uncorrected_gather(self, gather: Gathers, gain: float) -> None:
        """Draw a `gather` before NMO, and label the offsets of the plots before and after NMO.

        The traces are drawn evenly spaced, whatever their offsets. `gain` scales the amplitudes.
        """
        trace_count = len(gather.offset)
        self._uncorrected_image.show_traces(
            gather.traces, _GATHER_CLIP / gain, (0, trace_count - 1), gather.time.values
        )
        tick_traces = np.unique((trace_count * np.array([0.15, 0.5, 0.85])).astype(int)).tolist()
        offsets = self._units.from_metres(gather.offset)
        for plot in (self.before_nmo, self.after_nmo):
            plots.set_range(plot.x_range, -0.5, trace_count - 0.5)
            plot.tags = np.round(offsets).tolist()  # for the readout under the pointer
            plot.xaxis[0].ticker.ticks = tick_traces
            plot.xaxis.major_label_overrides = {
                trace: f"{offsets[trace]:.0f}" for trace in tick_traces
            }

    def show_correction(
        self,
        location: ReviewLocation,
        gather: Gathers,
        picks: Picks,
        v_rms: FloatArray,
        gain: float,
    ) -> None:
        """Draw all that changes during picking: the picks, the gather after NMO, and the stacks.

        Parameters
        ----------
        location, gather
            The bin, and its gather before NMO.
        picks
            The user's picks, as pairs of time in s and RMS velocity in m/s.
        v_rms
            The RMS velocity in m/s to correct with, on the time axis of the `location`.
        gain
            A factor on the displayed amplitudes.
        """
        time = location.time.values
        pick_times, pick_v_rms = np.reshape(picks, (-1, 2)).T
        self._set_velocities(self._pick_markers, pick_v_rms, pick_times)
        self._legend_items["Picks"].visible = bool(picks)
        curve_through_picks = location.v_rms_through_picks(picks) if picks else None
        self._set_velocities(self._curves["Picks"], curve_through_picks, time, _CURVE_STEP)

        corrected, mute_times = location.apply_nmo(gather, v_rms)
        trace_count = len(corrected)
        self._corrected_image.show_traces(
            corrected, _GATHER_CLIP / gain, (0, trace_count - 1), time
        )
        set_points(self._mute_line, np.arange(trace_count), mute_times)

        self._show_trial_stacks(location.trial_stacks(v_rms), time, gain)

    def _show_trial_stacks(self, stacks: FloatArray, time: FloatArray, gain: float) -> None:
        """Draw short stacked sections side by side, each centred on its change of velocity.

        `stacks` is on (percentage, gather, time), and `time` is in s. All the stacks share one grey
        scale, so that their strengths can be compared. `gain` multiplies the amplitudes.
        """
        largest_rms = float(np.sqrt(np.square(stacks).mean(axis=(1, 2)).max()))
        clip = _STACK_CLIP * largest_rms / gain
        # A blank trace on each side of a stack separates it from the next.
        padded_stacks = np.pad(stacks, [(0, 0), (1, 1), (0, 0)], constant_values=np.nan)
        traces = np.concatenate(padded_stacks)
        left, right = plots.outer_edges(STACK_PERCENTAGES, len(STACK_PERCENTAGES))
        half_trace = (right - left) / len(traces) / 2
        self._stacks_image.show_traces(traces, clip, (left + half_trace, right - half_trace), time)

    def show_hyperbola(self, location: ReviewLocation, time: float, v_rms: float) -> None:
        """Draw on the raw gather the moveout of a zero-offset `time` (s) and `v_rms` (m/s)."""
        offset = location.gather.offset
        arrival_times = location.arrival_times(offset, time, v_rms)
        set_points(self._hyperbola, np.arange(len(offset)), arrival_times)

    def hide_hyperbola(self) -> None:
        """Remove the moveout hyperbola from the plot of the gather before NMO."""
        set_points(self._hyperbola, None, None)
