"""The report's sections on quality: doubtful times, the worst locations, their panels, and maps."""

from dataclasses import replace
from typing import Any

import numpy as np

from dsva.report.maps import map_plots
from dsva.report.page import ReportPage
from dsva.report.plots import Axis
from dsva.report.results import RunResults
from dsva.steps.quality import panels

_MIN_DOUBT_SCALE = 0.5
"""The scale of the map of `doubt` reaches at least this value, which is half the value for pure
noise. A scale that fitted a good survey tightly would make small differences look alarming."""


def add_report_section(page: ReportPage, results: RunResults) -> None:
    """Add the report's sections on quality.

    They are the doubtful times (if there are any), the table of the worst locations, the panels of
    single locations, and the maps of coverage, flatness and stack power.
    """
    summary = results.summary
    regions = summary["quality"].get("places") or summary.get("multiples", {}).get("remaining", [])
    if regions:
        _add_doubtful_regions(page, regions, is_2d=results.cube.survey.is_2d)
    _add_worst_locations(page, results)
    _add_location_panels(page, results)
    _add_maps(page, results)


def _add_doubtful_regions(page: ReportPage, regions: list[dict[str, Any]], *, is_2d: bool) -> None:
    """Add a table of the regions in which the velocity is doubtful, with advice on what to do.

    Each of the `regions` is an entry of `places` in the summary. It has a description, its ranges
    of time and line numbers, and usually the result with a slower and a faster RMS velocity.
    """
    page.add_section(
        "Doubtful times",
        "In these regions the reflections are not flat, or the standard deviation of RMS velocity "
        "is over 3%. To correct a region, give picks in picks.file, or limit the velocity with "
        "surface.v_rms_min or surface.v_rms_max. Regions with no clear primaries do not affect "
        "the stack.",
    )
    if is_2d:
        range_headings = {"time": "Time (s)", "crossline": "CDPs"}
    else:
        range_headings = {"time": "Time (s)", "inline": "Inlines", "crossline": "Crosslines"}
    rows = []
    for region in regions:
        ranges = ["{:g} to {:g}".format(*region[key]) for key in range_headings]
        v_rms = "{} ({} to {})".format(*region["v_rms"]) if "v_rms" in region else ""
        rows.append([region["what"], *ranges, v_rms])
    velocity_heading = "RMS velocity at the worst point, and alternatives (m/s)"
    page.add_table(["What", *range_headings.values(), velocity_heading], rows)


def _add_worst_locations(page: ReportPage, results: RunResults) -> None:
    """Add a table of the gathers that most need checking, with the reason and the times for each.

    For gathers in depth, the table gives depths. A click on a row shows the gather's panel.
    """
    page.add_section(
        "Worst locations", "Doubt is 0 for a typical gather of this survey, and about 1 for noise."
    )
    if results.cube.survey.is_2d:
        headings = {"crossline": "CDP"}
    else:
        headings = {"inline": "Inline", "crossline": "Crossline"}
    headings |= {"doubt": "Doubt", "flatness": "Flatness", "why": "Why"}
    rows = []
    for rank, gather in enumerate(results.summary["quality"]["worst"], start=1):
        # For gathers in depth, "time" holds km, which are shown as m.
        top, bottom = (results.vertical_scale * time for time in gather["time"])
        rows.append([rank, *(gather[key] for key in headings), f"{top:g} and {bottom:g}"])
    unit = "m" if results.is_in_depth else "s"
    page.add_table(["Rank", *headings.values(), f"Between ({unit})"], rows, selects_panels=True)


def _add_location_panels(page: ReportPage, results: RunResults) -> None:
    """Add a map of the gathers' `doubt` scores with markers, and a panel of plots for each marker.

    The markers are at the worst gathers, at any bins that the user asked for, and at bins spread
    over the survey. Only the worst gathers are numbered. On a line, the map is a profile.
    """
    page.add_section(
        "Locations",
        "Choose a marker to see its gather. The numbered markers are the worst locations. The "
        "gather labelled Before is corrected with the starting velocity, or with the velocity that "
        "was applied to the input. Traces are filtered and gained.",
    )
    survey = results.cube.survey
    scores = results.fields.doubt
    worst_bins = results.worst_bins
    # The dictionary drops repeated bins, and keeps the order.
    required_bins = {tuple(index): index for index in (*worst_bins, *results.requested_bins)}
    panel_bins = panels.choose_panel_bins(survey, list(required_bins.values()))
    (overview,) = map_plots((survey.inline, survey.crossline), "Doubt", {"Doubt": scores.values})

    markers = []
    panel_figures = {}
    headings = []
    figures = panels.plot_locations(results, panel_bins)
    for rank, ((row, column), figure) in enumerate(zip(panel_bins, figures, strict=True), start=1):
        inline = survey.inline[row]
        crossline = survey.crossline[column]
        label = str(rank) if rank <= len(worst_bins) else ""
        # The overview has an image if it is a map. Otherwise it is a profile of score along the
        # line.
        if overview.image:
            markers.append((float(crossline), float(inline), label))
        else:
            position = crossline if survey.is_2d else inline
            markers.append((float(position), float(scores[row, column]), label))
        # This name is a key of `dsva.figures`, so it has the same form for a 2-D line.
        name = f"Inline {inline}, crossline {crossline}"
        panel_figures[name] = figure
        headings.append(f"CDP {crossline}" if survey.is_2d else name)

    scale_top = max(results.summary["quality"]["worst"][0]["doubt"], _MIN_DOUBT_SCALE)
    if overview.image:
        image = replace(overview.image, low=0, high=scale_top)
        overview = replace(overview, image=image, size=(520, int(overview.size[1] * 1.2)))
    else:
        score_axis = Axis("Doubt", 1.15 * scale_top, -0.1 * scale_top)
        overview = replace(overview, y=score_axis, size=(900, 130))
    page.add_figure("locations", [replace(overview, markers=markers)])
    page.add_panels(panel_figures, headings)


def _add_maps(page: ReportPage, results: RunResults) -> None:
    """Add maps of fold and largest offset, and of flatness and stack power before and after.

    Where a map has fewer cells than bins, each cell shows its lowest value, so flaws stay visible.
    """
    page.add_section(
        "Maps", "Flatness is the mean correlation between a gather's corrected traces."
    )
    fields = results.fields
    lines = results.cube.survey.inline, results.cube.survey.crossline
    # If the run migrated the gathers, show the fold from before the migration.
    recorded_fold = (results.before_migration or results).cube.survey.fold
    coverage = map_plots(lines, "Traces", {"Fold": recorded_fold}, np.fmin)
    coverage += map_plots(lines, "m", {"Largest offset": fields.max_offset.values}, np.fmin)
    page.add_figure("coverage", coverage)
    for name, title in {"flatness": "Flatness", "stack_power": "Stack power"}.items():
        before_and_after = {
            f"{title} before": fields[f"{name}_before"].values,
            f"{title} after": fields[name].values,
        }
        page.add_figure(title.lower(), map_plots(lines, title, before_and_after, np.fmin))
