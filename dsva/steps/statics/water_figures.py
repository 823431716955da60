"""The report's section on water-column statics: a map, a table and the stacked sea floor."""

import numpy as np

from dsva.processing.stack import stack_gathers_with_nmo
from dsva.processing.water_statics import WaterStatics
from dsva.report.page import ReportPage
from dsva.report.plots import Figure, Image, Plot
from dsva.report.results import RunResults
from dsva.report.sections import section_lines_through
from dsva.steps.statics.figures import plot_point_map
from dsva.survey.binning import main_direction
from dsva.survey.shots import find_sail_axis

_CAUSES = {
    1: "shrink with the angle in the water, as for a tide",
    0: "do not change with the angle in the water",
    -1: "grow with the angle in the water, as for a change of its velocity",
}
"""How the statics behave, for each power of the cosine of the angle in the water."""
_MAX_FIGURE_TRACES = 12_000
"""Approximate limit on the number of traces that are read for the picture of the sea floor."""
_TIME_MARGIN = 0.04
"""The time in s that is drawn above and below the sea floor. It holds the whole wavelet, and is
short enough for a step of 1 ms to show."""


def add_report_section(page: ReportPage, results: RunResults) -> None:
    """Add the section on water-column statics to the report, if the run looked for them."""
    summary = results.summary.get("water_statics")
    if not summary:
        return
    title = "Water-column statics"
    if "reason" in summary:
        page.add_section(title, f"These statics were not solved, because {summary['reason']}.")
        return
    text = (
        f"The survey has {summary['sail_lines']} sail lines. Where they meet, their sea-floor "
        f"times differ by {1000 * summary['mistie_before']:.1f} ms on average. With statics, "
        f"{1000 * summary['mistie_after']:.1f} ms remain on data that were left out of the fit."
    )
    statics = results.statics.water
    if not statics:
        page.add_section(title, f"{text} The statics did not help, and are not applied.")
        return
    page.add_section(title, f"{text} The statics {_CAUSES[statics.cosine_power]}.")

    milliseconds = 1000 * statics.seconds
    image = Image.sequential(milliseconds, "Static (ms)")
    shot_map = plot_point_map(statics.shots.position, "Water-column static of each shot", image)
    page.add_figure("water statics", [shot_map])
    rows = []
    for line in np.unique(statics.sail_line):
        values = milliseconds[statics.sail_line == line]
        figures = (f"{value:.1f}" for value in (values.mean(), values.min(), values.max()))
        rows.append([line, len(values), *figures])
    page.add_table(["Sail line", "Shots", "Mean (ms)", "Least (ms)", "Greatest (ms)"], rows)
    unmigrated = results.before_migration or results
    page.add_figure("sea floor across the sail lines", _plot_sea_floor(unmigrated, statics))


def _plot_sea_floor(results: RunResults, statics: WaterStatics) -> Figure:
    """Plot the stacked sea floor without and with the `statics`, across the sail lines.

    The section is the line of bins that holds the most traces. Both stacks use the final velocity.
    """
    survey = results.cube.survey
    is_on_longest_line = statics.sail_line == np.bincount(statics.sail_line).argmax()
    sail_direction = main_direction(statics.shots.position[is_on_longest_line])
    across_axis = 1 - find_sail_axis(results.cube.bin_centres, sail_direction)
    middle_bin = np.array(survey.fold.shape) // 2
    middle_bin[1 - across_axis] = survey.fold.sum(axis=across_axis).argmax()
    max_bins = int(_MAX_FIGURE_TRACES / survey.typical_fold) + 1
    lines = section_lines_through(results.fields, middle_bin, max_bins)
    line = next(line for line in lines if line.along_axis == across_axis)
    if not survey.fold[line.box].any():
        return []

    sea_floor = statics.subset_for_lines(*survey.lines_in(line.box)).sea_floor
    line_numbers = survey.inline, survey.crossline
    bin_numbers = line_numbers[across_axis][line.box[across_axis]]
    plots = []
    for word, is_corrected in (("without", False), ("with", True)):
        gathers = results.read_gathers(line.box, with_water_statics=is_corrected)
        stack = stack_gathers_with_nmo(gathers, results.stored_fields, results.conditioning)
        times = gathers.time.values
        is_drawn = np.abs(times - times.clip(sea_floor.min(), sea_floor.max())) < _TIME_MARGIN
        section = np.zeros((len(bin_numbers), is_drawn.sum()), "f4")
        section[np.searchsorted(bin_numbers, gathers.location[:, across_axis])] = stack[:, is_drawn]
        axes = line.horizontal_axis(line_numbers), results.vertical_axis(times[is_drawn])
        title = line.caption(f"Sea floor {word} the statics")
        plots.append(Plot(title, *axes, Image.symmetric(section), size=(420, 240)))
    return plots
