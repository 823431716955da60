"""The report's section on a start that was applied unchanged, or whose change was limited."""

import numpy as np

from dsva.report.maps import map_plots
from dsva.report.page import ReportPage
from dsva.report.plots import Image, Plot
from dsva.report.results import RunResults
from dsva.report.sections import SECTION_PLOT_SIZE, read_section, section_lines_through


def add_report_section(page: ReportPage, results: RunResults) -> None:
    """Say if the start was applied unchanged, and show where any limit on its change binds."""
    if not results.summary["methods"] and "picks" not in results.summary:
        page.add_section(
            "Your velocity",
            "The starting velocity was applied as it is. The sections below show how well it "
            "flattens the gathers.",
        )
    summary = results.summary.get("change_limit")
    if not summary:
        return
    limit = summary["limit"]
    page.add_section(
        "Change from the start",
        f"RMS velocity may change by {limit:g}%, and has changed by {summary['mean_change']:+.1f}% "
        f"on average. It is at the limit at {summary['at_limit']:.0%} of the times that hold "
        "reflections. There the limit sets the velocity, and the gathers may not be flat.",
    )
    survey = results.cube.survey
    lines = survey.inline, survey.crossline
    time_at_limit = results.fields.time_at_limit.values
    most_limited_bin = np.array(np.unravel_index(np.nanargmax(time_at_limit), survey.fold.shape))
    for line in section_lines_through(results.fields, most_limited_bin):
        axes = line.horizontal_axis(lines), results.vertical_axis(survey.time.values)
        percent = 100 * read_section(results.fields, "change_from_start", line)
        # On the diverging colour scale, 0.5 is neutral and 0.9 is red.
        flags = np.where(read_section(results.fields, "at_limit", line), 0.9, 0.5)
        images = {
            "Change of RMS velocity": Image(percent, "diverging", -limit, limit, "%"),
            "At the limit (red)": Image(flags, "diverging", 0, 1),
        }
        plots = [
            Plot(line.caption(title), *axes, image, size=SECTION_PLOT_SIZE)
            for title, image in images.items()
        ]
        page.add_figure(f"change from the start, {line.title}", plots)
    maps = {"Reflection times at the limit": 100 * time_at_limit}
    page.add_figure("time at the limit", map_plots(lines, "%", maps))
