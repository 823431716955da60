"""One open review page: its layout, and what each key, button and pointer gesture does."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from bokeh.events import DocumentReady
from bokeh.layouts import column, row
from bokeh.model import DataModel
from bokeh.models import Button, CustomJS, Div, Pane, Range1d, TextInput
from bokeh.models.dom import HTML

from dsva.errors import InputError
from dsva.review import messages, plots
from dsva.review.finished_run import BinIndex
from dsva.review.go_to import find_named_bin
from dsva.review.location import ReviewLocation
from dsva.review.main_panels import MainPanels
from dsva.review.map_panel import MapPanel
from dsva.review.maps import MAP_NAMES, MapLevel, map_values
from dsva.review.picks import BinNumbers, BinReview, Picks
from dsva.review.section_panel import SectionPanel
from dsva.review.session import ReviewSession
from dsva.review.side_panels import SidePanels
from dsva.survey.gathers import Gathers

_GRAB_RADIUS = 8
"""A click within this many pixels of a pick selects the pick. It is about the size of a marker."""
_POLL_INTERVAL_MS = 2000
"""Time in ms between checks for a new run, and for picks that were made elsewhere. Each check reads
files, so much more frequent checks would load a shared disk."""
_GAIN_STEP = 1.4
"""Factor by which one key press changes the gain of the traces. It is about 3 dB."""
_ZOOM_STEP = 1.25
"""Factor by which one notch of the mouse wheel changes a range. Three notches halve it."""
_BUTTON_LABELS = {
    "worst": "Next worst (w)",
    "accept": "Accept (a)",
    "slower": "Take slower",
    "faster": "Take faster",
    "clear": "Clear picks",
    "snap": "Snap: off (s)",
    "undo": "Undo (u)",
    "redo": "Redo (r)",
    "rerun": "Rerun",
}
"""The label of each button, by its action. A click calls the page's method `on_<action>`."""
_UPPER_ROW_STYLESHEET = ":host { flex: 9 1 0 !important; min-height: 0; }"
"""The CSS that gives the plots of the current bin nine of fourteen parts of the free height."""
_LOWER_ROW_STYLESHEET = ":host { flex: 5 1 0 !important; min-height: 0; }"
"""The CSS that gives the section and the map the other five parts."""
_STATUS_STYLES = {"flex": "1 1 0", "margin": "2px 6px"}
"""The CSS that gives the status lines the width that the buttons leave free."""


class Mailbox(DataModel):
    """A Bokeh model whose `tags` carry messages between the browser and the server.

    It is not a widget, because each change of a widget makes the browser lay out all the plots.
    """


class _Drag(NamedTuple):
    """The picks of the current bin while the user drags one of them. They are not yet saved."""

    fixed_picks: Picks
    """The picks that are not being dragged."""
    all_picks: Picks
    """The picks as they are now, with the dragged pick at its latest position."""
    pixel_size: tuple[float, float]
    """The width of a screen pixel on the spectrum in m/s, and its height in s."""


class ReviewPage:
    """The review page in one browser tab.

    The script `gestures.js` sends each key press and pointer gesture as a message, which holds the
    name of an action and its arguments. The page calls its method `on_<action>`, and then answers,
    so that the browser can send the next message. The `on_` methods are found by name.
    """

    def __init__(self, session: ReviewSession, document: Any, requested_bin: list[float]) -> None:
        """Build the page in a Bokeh `document`, and show the first bin.

        `requested_bin` holds the inline and crossline numbers to open at. If it is empty, the page
        opens at the middle of the survey.
        """
        run = session.run
        self._session = session
        self._run = run
        self._comparison_run = session.comparison_run()
        self._book = session.pick_store
        with suppress(InputError):  # the first check for changes shows this error to the user
            self._book.load()

        self._gain = 1.0
        self._is_spectrum_wide = False
        self._removes_multiples = False
        self._corrects_with_comparison = False
        self._snaps_to_peaks = False
        self._is_rerun_requested = False
        self._drag: _Drag | None = None
        self._last_serial = 0
        self._reviews_on_map: dict[BinNumbers, BinReview] = {}

        first_bin = run.nearest_bin(*(requested_bin or map(np.median, run.line_numbers)))
        self.location = self._make_location(first_bin)
        # This is how far the user has come through the list of worst bins. -1 is before its start.
        self._worst_rank = -1
        if requested_bin and first_bin in run.worst_bins:
            self._worst_rank = run.worst_bins.index(first_bin)
        self._map_time = (self.location.time.start + self.location.time.end) / 2
        self._map_depth = float(run.depth.dataset.depth.mean()) if run.depth else None

        self._create_widgets()
        self._lay_out(document)
        self._connect_browser(document)
        self._title.text = messages.title_html(session)
        self._draw_rerun()
        self._draw_map()
        self._draw_location()

    def _create_widgets(self) -> None:
        """Create the page's empty plots, its lines of text, and its controls."""
        # A Bokeh range starts at the bottom of the plot, so time increases downwards.
        self._time_range = Range1d(self.location.time.end, self.location.time.start)
        self._main_panels = MainPanels(self._run, self._time_range, self._session.comparison_name)
        self._extras = SidePanels(self._run, self._time_range)
        self._map = MapPanel(self._run)
        self._section = SectionPanel(self._run)

        new_text = partial(Div, disable_math=True, sizing_mode="stretch_width", margin=(2, 6))
        self._title = new_text(name="title")
        # The status changes with every move. Unlike a `Div`, it leaves the plots' layout alone.
        self._status = HTML(html="", name="status")
        self._footer = new_text(name="foot")

        self._rerun_text = new_text(name="rerun progress")
        self._warnings = new_text(name="warnings", text=messages.warnings_html(self._run))
        self._warnings.visible = bool(self._warnings.text)

        self._buttons = {
            action: Button(label=label, name=action, **plots.CONTROL_STYLE)
            for action, label in _BUTTON_LABELS.items()
        }
        for button in (*self._buttons.values(), *self._section.buttons):
            button.on_click(lambda event: self._perform_action(event.model.name))
        place = "CDP" if self._run.survey.is_2d else "inline, crossline"
        self._go_to_field = TextInput(
            placeholder=f"Go to {place} (g)", width=170, **plots.CONTROL_STYLE
        )
        for selector, draw in (
            (self._map.selector, self._draw_map),
            (self._section.view_selector, self._draw_selected_section),
            (self._section.direction_selector, self._draw_selected_section),
        ):
            selector.on_change("active", self._as_bokeh_callback(draw))
        self._inbox = Mailbox(name="inbox")
        self._outbox = Mailbox(name="outbox")

    def _as_bokeh_callback(self, function: Callable[[], None]) -> Callable[[str, Any, Any], None]:
        """Wrap a `function` so that Bokeh can call it when a property changes."""
        return lambda attr, old, new: self._call_and_show_errors(function)

    def _lay_out(self, document: Any) -> None:
        """Arrange the controls and the plots in the Bokeh `document`.

        From the top, the rows are the title, any warnings, the buttons and the status, any progress
        of a rerun, the plots of the current bin, the section and the map, and the help text.
        """
        status = Pane(elements=[self._status], styles=_STATUS_STYLES)
        button_row = row(
            *self._buttons.values(), self._go_to_field, status, sizing_mode="stretch_width"
        )
        self._upper_row = row(
            self._main_panels.spectrum,
            self._extras.tabs,
            self._main_panels.before_nmo,
            self._main_panels.after_nmo,
            self._main_panels.stacks,
            sizing_mode="stretch_both",
            stylesheets=[_UPPER_ROW_STYLESHEET],
        )
        lower_row = row(
            self._section.layout,
            self._map.layout,
            sizing_mode="stretch_both",
            stylesheets=[_LOWER_ROW_STYLESHEET],
        )
        top_rows = self._title, self._warnings, button_row, self._rerun_text
        visible_rows = *top_rows, self._upper_row, lower_row, self._footer
        document.add_root(column(*visible_rows, sizing_mode="stretch_both"))
        document.title = f"dsva review: {self._run.folder.absolute().name}"

    def _connect_browser(self, document: Any) -> None:
        """Make the browser run the scripts, listen for its messages, and start watching files."""
        document.add_root(self._inbox)
        document.add_root(self._outbox)
        self._inbox.on_change("tags", lambda attr, old, new: self._receive_message(*new))
        script_files = (Path(__file__).with_name(name) for name in ("gestures.js", "readout.js"))
        script = "\n".join(file.read_text() for file in script_files)
        panels = self._main_panels, self._extras, self._section, self._map
        script_variables = {
            "inbox": self._inbox,
            "outbox": self._outbox,
            "spectrum": self._main_panels.spectrum,
            "map": self._map.plot,
            "section": self._section.plot,
            "goToField": self._go_to_field,
            "readouts": [readout for panel in panels for readout in panel.readouts],
        }
        document.js_on_event(DocumentReady, CustomJS(args=script_variables, code=script))
        if document.session_context:  # only a document on a server can run timers
            document.add_periodic_callback(
                lambda: self._call_and_show_errors(self._check_for_changes), _POLL_INTERVAL_MS
            )

    def _receive_message(self, serial: int, attempt: int, *message: Any) -> None:
        """Act on a `message` from the browser, and answer with the bin that is then shown.

        The message is the name of an action, followed by its arguments. If the browser gets no
        answer, it sends the message again with the same `serial` number and a higher `attempt`.
        Such a repeat is answered, but its action is not performed a second time.
        """
        try:
            if serial != self._last_serial:
                self._last_serial = serial
                self._perform_action(*message)
        finally:
            self._outbox.tags = [serial, attempt, *self._bin_numbers]

    def _perform_action(self, action: str, *arguments: Any) -> None:
        """Call the method `on_<action>` with the `arguments`. An unknown action is ignored."""
        if handler := getattr(self, f"on_{action}", None):
            self._call_and_show_errors(partial(handler, *arguments))

    def _call_and_show_errors(self, function: Callable[[], None]) -> None:
        """Call a `function`, and show any `InputError` that it raises in the page's status line.

        After such an error, as from a damaged picks file, any drag is cancelled, and the page shows
        the saved picks again.
        """
        try:
            function()
        except InputError as error:
            self._drag = None
            self._draw_correction()
            self._status.html = messages.error_html(str(error))

    def on_step(self, axis: int, steps: int) -> None:
        """Move by a signed number of live bins, to another inline (`axis` 0) or crossline (1)."""
        self._go_to(self._run.neighbouring_bin(self.location.bin_index, axis, steps))

    def on_worst(self) -> None:
        """Go to the next of the least certain bins that the user has not accepted.

        After the last of those bins, start again from the worst.
        """
        worst_bins = self._run.worst_bins
        unaccepted = self._session.unaccepted_bins()
        if not unaccepted:
            return
        further_down = [
            bin_index for bin_index in unaccepted if worst_bins.index(bin_index) > self._worst_rank
        ]
        self._go_to(further_down[0] if further_down else unaccepted[0])
        self._worst_rank = worst_bins.index(self.location.bin_index)

    def on_map(self, x: float, y: float) -> None:
        """Go to the bin that the user clicked on the map, at (x, y) in the units of its axes."""
        self._go_to(self._map.bin_at(x, y))

    def on_section(self, x: float, y: float) -> None:
        """Go to the bin that the user clicked on the section, at the line number `x`.

        `y` is the time or the depth of the click, at which the map then shows velocity.
        """
        bin_index = self._section.bin_at(x, self.location.bin_index)
        if self._section.view.is_in_depth:
            self._map_depth = self._run.units.to_metres(y)
        else:
            time_axis = self.location.time
            time_from_floating_datum = y - self._run.time_shifts[bin_index]
            self._map_time = float(np.clip(time_from_floating_datum, 0, time_axis.end))
        self._draw_map()
        self._go_to(bin_index)

    def on_go_to(self, text: str) -> None:
        """Go to the CDP, or the inline and crossline, that the user has typed as `text`."""
        named_bin = find_named_bin(self._run, text)
        self._go_to(self._run.nearest_bin(*self._run.bin_numbers(named_bin)))
        if self.location.bin_index != named_bin:
            notice = messages.error_html(f'"{text}" has no gather, so the nearest is shown.')
            self._status.html = f"{self._status.html}{notice}"

    def on_accept(self) -> None:
        """Mark the current bin as accepted, or remove the mark if it is accepted already."""
        self._save_review(accepted=not self._book[self._bin_numbers].accepted)

    def on_slower(self) -> None:
        """Replace this bin's picks by the slowest plausible trend of the primaries, if stored."""
        self._save_review(picks=self.location.trend_as_picks("v_rms_low") or self._picks)

    def on_faster(self) -> None:
        """Replace this bin's picks by the fastest plausible trend of the primaries, if stored."""
        self._save_review(picks=self.location.trend_as_picks("v_rms_high") or self._picks)

    def on_clear(self) -> None:
        """Delete all the picks of the current bin."""
        self._save_review(picks=())

    def on_undo(self) -> None:
        """Undo the latest edit, and go to the bin at which it was made."""
        if edited_bin := self._session.undo():
            self._go_to(self._run.nearest_bin(*edited_bin))

    def on_redo(self) -> None:
        """Repeat the edit that was last undone, and go to the bin at which it was made."""
        if edited_bin := self._session.redo():
            self._go_to(self._run.nearest_bin(*edited_bin))

    def on_snap(self) -> None:
        """Switch on or off the snapping of picks to the nearest peak of the spectrum."""
        self._snaps_to_peaks = not self._snaps_to_peaks
        self._buttons["snap"].update(
            label=f"Snap: {'on' if self._snaps_to_peaks else 'off'} (s)",
            button_type="primary" if self._snaps_to_peaks else "default",
        )

    def on_rerun(self) -> None:
        """Start a rerun with the picks, or give its command if the run is too large for that."""
        self._is_rerun_requested = True
        if not self._session.rerun_job.obstacle:
            self._session.rerun_job.start()
        self._draw_rerun()

    def on_press(self, x: float, time: float, pixel_width: float, pixel_height: float) -> None:
        """Start to drag the pick under the pointer, or a new pick if there is none.

        The pointer is on the spectrum, at the velocity `x` in the page's unit and `time` in s. The
        width and the height of a screen pixel are in the same units.
        """
        self._book.load()
        to_metres = self._run.units.to_metres
        pixel_size = to_metres(pixel_width), pixel_height
        fixed_picks = self._picks_except_clicked(to_metres(x), time, pixel_size)
        self._drag = _Drag(fixed_picks, self._picks, pixel_size)
        no_pick_was_clicked = fixed_picks == self._picks
        if no_pick_was_clicked:
            self.on_point(x, time)

    def on_point(self, x: float, time: float) -> None:
        """Follow the pointer to the velocity `x`, in the page's unit, and `time` in s.

        The moveout of that point of the spectrum is drawn on the gather. During a drag, the dragged
        pick moves to the point or to the nearest peak, and the gather is corrected again.
        """
        trial_velocities = self.location.trial_velocities
        time_axis = self.location.time
        v_rms = self._run.units.to_metres(x)
        if self._drag and self._snaps_to_peaks:
            time, v_rms = self._main_panels.nearest_peak(time, v_rms, self._drag.pixel_size)
        v_rms = float(np.clip(v_rms, trial_velocities[0], trial_velocities[-1]))
        v_rms = self._run.units.round_on_screen(v_rms, decimals=1)
        time = round(float(np.clip(time, time_axis.start, time_axis.end)), 4)
        self._main_panels.show_hyperbola(self.location, time, v_rms)
        if self._drag:
            # One time cannot have two velocities, so the dragged pick replaces a pick at its time.
            other_picks = [
                (pick_time, pick_v_rms)
                for pick_time, pick_v_rms in self._drag.fixed_picks
                if abs(pick_time - time) > time_axis.step / 2
            ]
            all_picks = tuple(sorted([*other_picks, (time, v_rms)]))
            self._drag = self._drag._replace(all_picks=all_picks)
            self._draw_correction()

    def on_release(self) -> None:
        """Finish dragging a pick, if one is being dragged, and save the picks."""
        if drag := self._drag:
            self._drag = None
            self._save_review(picks=drag.all_picks)

    def on_leave(self) -> None:
        """Remove the hyperbola from the gather, as the pointer has left the spectrum."""
        self._main_panels.hide_hyperbola()

    def on_delete(self, x: float, time: float, pixel_width: float, pixel_height: float) -> None:
        """Delete the pick under the pointer, if there is one. The arguments are as for a press."""
        self._book.load()
        to_metres = self._run.units.to_metres
        pixel_size = to_metres(pixel_width), pixel_height
        self._save_review(picks=self._picks_except_clicked(to_metres(x), time, pixel_size))

    def on_zoom(self, time: float, direction: float) -> None:
        """Zoom the time axes about a `time` in s: out if `direction` is 1, and in if it is -1."""
        time_axis = self.location.time
        limits = time_axis.start, time_axis.end
        min_extent = plots.MIN_ZOOM_SAMPLES * time_axis.step
        plots.zoom_range(self._time_range, limits, time, _ZOOM_STEP**direction, min_extent)

    def on_zoom_map(self, x: float, y: float, direction: float) -> None:
        """Zoom the map about (x, y): out if `direction` is 1, and in if it is -1."""
        self._map.zoom(x, y, _ZOOM_STEP**direction)
        self._draw_markers_and_status()

    def on_zoom_section(self, x: float, y: float, direction: float) -> None:
        """Zoom the section about (x, y): out if `direction` is 1, and in if it is -1."""
        self._section.zoom(x, y, _ZOOM_STEP**direction)

    def on_reset_zoom(self) -> None:
        """Zoom every plot out as far as it goes."""
        self.on_zoom(0, direction=np.inf)
        self.on_zoom_map(0, 0, direction=np.inf)
        self.on_zoom_section(0, 0, direction=np.inf)

    def on_enlarge(self) -> None:
        """Give the whole page to the section and the map, or bring the other plots back."""
        self._upper_row.visible = not self._upper_row.visible
        self._section.buttons[-1].label = "Enlarge (e)" if self._upper_row.visible else "Shrink (e)"

    def on_overlay(self) -> None:
        """Step between the section's traces with colour, the traces alone, and the colour alone."""
        self._section.step_opacity()

    def on_gain(self, direction: int) -> None:
        """Raise the display gain of the traces if `direction` is 1, and lower it if it is -1."""
        self._gain *= _GAIN_STEP**direction
        self._draw_location()

    def on_widen(self) -> None:
        """Switch the spectrum between all usual velocities and the velocities near the result."""
        self._is_spectrum_wide = not self._is_spectrum_wide
        self._go_to(self.location.bin_index)

    def on_multiples(self) -> None:
        """Switch between the gather with and without multiples, if the run filtered multiples."""
        has_filter = bool(self._run.results.multiple_filter)
        self._removes_multiples = has_filter and not self._removes_multiples
        self._draw_location()

    def on_compare(self) -> None:
        """Switch NMO with the velocity of the comparison run on or off, if there is such a run."""
        has_comparison = bool(self._comparison_run)
        self._corrects_with_comparison = has_comparison and not self._corrects_with_comparison
        self._draw_correction()

    @property
    def _bin_numbers(self) -> BinNumbers:
        """The inline number and the crossline number of the current bin."""
        return self._run.bin_numbers(self.location.bin_index)

    @property
    def _picks(self) -> Picks:
        """The picks of the current bin. During a drag, they include the unsaved move."""
        return self._drag.all_picks if self._drag else self._book[self._bin_numbers].picks

    @property
    def _displayed_gather(self) -> Gathers:
        """The gather of the current bin, without its multiples if the user has asked for that."""
        return self.location.demultipled_gather if self._removes_multiples else self.location.gather

    def _picks_except_clicked(
        self, v_rms: float, time: float, pixel_size: tuple[float, float]
    ) -> Picks:
        """Return the picks of the current bin, without the pick that a click has hit.

        The click is on the spectrum, at `v_rms` in m/s and `time` in s. It hits the nearest pick
        within `_GRAB_RADIUS` pixels, if there is one. `pixel_size` is the width of a screen pixel
        in m/s and its height in s.
        """
        picks = self._picks
        pixel_width, pixel_height = pixel_size
        pick_times, pick_v_rms = np.reshape(picks, (-1, 2)).T
        distance = np.hypot((pick_times - time) / pixel_height, (pick_v_rms - v_rms) / pixel_width)
        clicked_index = distance.argmin() if (distance < _GRAB_RADIUS).any() else None
        return tuple(pick for index, pick in enumerate(picks) if index != clicked_index)

    def _save_review(self, **changes: Any) -> None:
        """Save new `picks` or a new `accepted` flag for the current bin, and update the page."""
        self._session.edit(self._bin_numbers, **changes)
        self._draw_correction()
        self._draw_markers_and_status()

    def _go_to(self, bin_index: BinIndex) -> None:
        """Finish any drag, and then show the bin at a (row, column)."""
        self.on_release()
        self._book.load()
        location = self._make_location(bin_index)
        # Read the data before moving, so that the page stays where it is if a store is damaged.
        _ = location.gather, location.v_rms
        self.location = location
        self._draw_location()

    def _make_location(self, bin_index: BinIndex) -> ReviewLocation:
        """Prepare the bin at a (row, column) for display.

        Its velocity spectrum is widened if the user has asked for that, or if one of the bin's
        picks would otherwise lie outside it.
        """
        location = ReviewLocation(self._run, bin_index, is_wide=self._is_spectrum_wide)
        picks = self._book[self._run.bin_numbers(bin_index)].picks
        all_picks_fit = all(
            location.trial_velocities[0] <= v_rms <= location.trial_velocities[-1]
            for _, v_rms in picks
        )
        return location if all_picks_fit else ReviewLocation(self._run, bin_index, is_wide=True)

    def _check_for_changes(self) -> None:
        """Update the page with what has changed on the disk. A timer calls this method.

        Another tab or a text editor may have changed the picks, and a rerun may have finished.
        """
        self._title.text = messages.title_html(self._session)
        self._draw_rerun()
        self._book.load()
        if self._book.reviews != self._reviews_on_map and not self._drag:
            self._draw_correction()
            self._draw_markers_and_status()
        with suppress(InputError):
            comparison_run = self._session.comparison_run()
            if comparison_run is not self._comparison_run:
                self._comparison_run = comparison_run
                self._draw_map()
                self._draw_location()

    def _draw_location(self) -> None:
        """Draw every plot of the current bin again, and update the map's markers and the status."""
        location = self.location
        self._main_panels.show(location, self._displayed_gather, self._comparison_run, self._gain)
        self._extras.show(location)
        self._section.show(location.bin_index)
        self._map.follow(location.bin_index)
        self._main_panels.hide_hyperbola()
        self._draw_correction()
        self._draw_markers_and_status()

    def _draw_correction(self) -> None:
        """Draw the picks with their interval velocity, the gather after NMO and the trial stacks.

        NMO uses the velocity of the comparison run if the user has switched to it. Otherwise it
        uses the picks, or the run's result if there are no picks. The plot's title says which.
        """
        location = self.location
        picks = self._picks
        v_rms = None
        if self._corrects_with_comparison and self._comparison_run:
            v_rms = location.read_curve("v_rms", self._comparison_run)
        if v_rms is None:
            v_rms = location.v_rms_through_picks(picks)
            title = "After NMO: picks" if picks else "After NMO: result"
        else:
            title = f"After NMO: {self._session.comparison_name.lower()}"
        if self._removes_multiples:
            title += ", multiples removed"
        gather = self._displayed_gather
        self._main_panels.show_correction(location, gather, picks, v_rms, self._gain)
        self._main_panels.after_nmo.title.text = title
        self._extras.show_picks(location, picks)

    def _draw_markers_and_status(self) -> None:
        """Show the progress of the review: the map's markers, nearby picks, status and help."""
        run = self._run
        reviews = self._book.reviews
        self._reviews_on_map = reviews
        accepted_bins = [numbers for numbers, review in reviews.items() if review.accepted]
        picked_bins = [numbers for numbers, review in reviews.items() if review.picks]
        self._map.mark_bins(
            unaccepted=self._session.unaccepted_bins(),
            accepted=[run.nearest_bin(*numbers) for numbers in accepted_bins],
            picked=[run.nearest_bin(*numbers) for numbers in picked_bins],
            current=[self.location.bin_index],
        )
        self._main_panels.show_nearby_picks(self._session.nearby_picks(self.location.bin_index))
        self._status.html = messages.status_html(
            self._session, self.location.bin_index, self._comparison_run
        )
        self._footer.text = messages.footer_html(
            self._session, has_comparison_run=bool(self._comparison_run)
        )

    def _draw_map(self) -> None:
        """Draw the quantity that the user has selected on the map, and then the map's markers.

        The map of the change in velocity is offered only if there is a run to compare with. The map
        shows the depth model while the section is in depth.
        """
        map_names = MAP_NAMES if self._comparison_run else MAP_NAMES[:-1]
        self._map.selector.labels = list(map_names)
        map_name = map_names[min(self._map.selector.active or 0, len(map_names) - 1)]
        depth = self._map_depth if self._section.view.is_in_depth else None
        runs = self._session.old_and_new_run(self._comparison_run) if self._comparison_run else None
        values, label = map_values(self._run, map_name, MapLevel(self._map_time, depth), runs)
        self._map.show_values(values, label)
        self._draw_markers_and_status()

    def _draw_selected_section(self) -> None:
        """Draw the section that the user has selected, and the map that goes with it."""
        self._section.apply_selection(self.location.bin_index)
        self._draw_map()

    def _draw_rerun(self) -> None:
        """Show the progress of any rerun, and allow a new one only when none is at work."""
        job = self._session.rerun_job
        self._rerun_text.text = messages.rerun_html(job, is_requested=self._is_rerun_requested)
        self._rerun_text.visible = bool(self._rerun_text.text)
        self._buttons["rerun"].disabled = job.is_running
