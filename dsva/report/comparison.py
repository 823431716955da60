"""The page of `dsva compare`, which shows two RMS velocity fields, A and B, side by side.

The functions here take a `comparison`, which is a dataset with these variables:

- `v_rms_a` and `v_rms_b` in m/s, on (inline, crossline, time).
- `difference`, which is 100 (B / A - 1) in per cent, on the same axes. All three are NaN wherever
  one of the fields has no value.
- If gathers were supplied, the flatness of a sample of them after NMO with each field, both by
  gather (`flatness_a`) and by time (`flatness_a_by_time`). Flatness is the mean correlation between
  the corrected traces of a gather.
"""

import numpy as np
import xarray as xr

from dsva.array_types import FloatArray
from dsva.report.maps import map_plot, map_plots
from dsva.report.page import ReportPage
from dsva.report.plots import BLUE, ORANGE, Axis, Curve, Figure, Image, Plot
from dsva.report.sections import SECTION_PLOT_SIZE, SectionLine, read_section, section_lines_through

_TIME_WINDOWS = 6
"""Number of time windows in the table of differences. Six windows separate shallow from deep, and
the table is still short enough to print in a terminal."""
_TIE_FRACTION = 0.01
"""A gather is equally flat with both fields if the two flatnesses differ by less than this fraction
of the larger one. So small a difference cannot be seen in the gather."""
_MIN_DIFFERENCE_SCALE = 0.2
"""The colours of a difference reach at least this many per cent. On a narrower scale, the rounding
of the numbers in a file would look like a strong difference."""
_GRADED_PERCENTILE = 95
"""The comparison is graded by this percentile of the size of the differences. Unlike the mean, it
shows a large difference in a small part of the survey."""
_GRADES = (
    (2.0, "good", "The two fields agree."),
    (5.0, "check", "The two fields differ."),
    (np.inf, "poor", "The two fields differ strongly."),
)
"""The difference in per cent up to which each grade applies, its level and its words. Two careful
processors agree within about 2%, and more than 5% means that they have picked different events."""


def comparison_table(comparison: xr.Dataset) -> list[list[str]]:
    """Tabulate the difference between two RMS velocity fields, A and B, by time window.

    `comparison` is the dataset that `dsva compare` makes. The table is returned as rows of text:
    first the headings, then one row for each time window, and last one row for all times.
    """
    headings = ["Time (s)", "B over A (%)", "Mean size (%)", "Largest (%)"]
    if "flatness_a" in comparison:
        headings += ["Flatness A", "Flatness B"]
    compared_samples = np.flatnonzero(comparison.difference.notnull().values.any(axis=(0, 1)))
    windows = np.array_split(compared_samples, min(_TIME_WINDOWS, len(compared_samples)))
    window_rows = [_table_row(comparison.isel(time=samples)) for samples in windows]
    return [headings, *window_rows, _table_row(comparison)]


def _compared_differences(comparison: xr.Dataset) -> FloatArray:
    """Return the differences in per cent wherever both fields have values, in one dimension."""
    difference = comparison.difference.values
    return difference[np.isfinite(difference)]


def _table_row(window: xr.Dataset) -> list[str]:
    """Summarise one time window of the comparison of velocity fields A and B, as cells of text.

    The cells are the time range in s, and then the mean, the mean absolute and the largest absolute
    difference in per cent. If gathers were measured, their flatness with A and with B follows.
    """
    difference = _compared_differences(window)
    cells = [
        f"{window.time[0]:.2f} to {window.time[-1]:.2f}",
        f"{difference.mean():+z.2f}",
        f"{np.abs(difference).mean():.2f}",
        f"{np.abs(difference).max():.2f}",
    ]
    if "flatness_a" in window:
        # Each time counts in proportion to the pairs of traces that were correlated there.
        for side in ("a", "b"):
            pairs = window[f"pairs_{side}"]
            weight = pairs / max(float(pairs.sum()), 1e-9)
            mean_flatness = (window[f"flatness_{side}_by_time"] * weight).sum()
            cells.append(f"{mean_flatness:.3f}")
    return cells


def _grade_difference(comparison: xr.Dataset) -> tuple[str, str]:
    """Return the level (good, check or poor) of the agreement of A and B, and a description."""
    difference = _compared_differences(comparison)
    large_difference = np.percentile(np.abs(difference), _GRADED_PERCENTILE)
    level, words = next(grade[1:] for grade in _GRADES if large_difference < grade[0])
    text = (
        f"{words} B differs from A by {np.abs(difference).mean():.2f}% on average, and by "
        f"{difference.mean():+z.2f}% as a whole. {_GRADED_PERCENTILE}% of the differences are "
        f"within {large_difference:.2f}%."
    )
    compared_fraction = comparison.attrs["compared_fraction"]
    if compared_fraction < 1:
        time = comparison.time.values
        text += (
            f" Only the {int(100 * compared_fraction)}% of the bins and times at which both fields "
            f"have values are compared, from {time[0]:.2f} to {time[-1]:.2f} s."
        )
    return level, text


def _describe_flatness(comparison: xr.Dataset) -> str:
    """Say which of velocity fields A and B makes the gathers flatter."""
    if "flatness_a" not in comparison:
        return "Give the gathers to see which flattens them better."
    is_measured = np.isfinite(comparison.flatness_a.values)
    flatness_a = comparison.flatness_a.values[is_measured]
    flatness_b = comparison.flatness_b.values[is_measured]
    margin = _TIE_FRACTION * np.maximum(np.abs(flatness_a), np.abs(flatness_b))
    wins_a = (flatness_a > flatness_b + margin).sum()
    wins_b = (flatness_b > flatness_a + margin).sum()
    return (
        f"Flatness is {flatness_a.mean():.3f} with A and {flatness_b.mean():.3f} with B. Of "
        f"{len(flatness_a)} gathers, A is flatter on {wins_a} and B on {wins_b}, and "
        f"{len(flatness_a) - wins_a - wins_b} are equally flat."
    )


def comparison_page(comparison: xr.Dataset, gather_figure: Figure) -> ReportPage:
    """Build the page that compares two RMS velocity fields, A and B.

    `comparison` is the dataset that `dsva compare` makes. `gather_figure` shows one gather after
    NMO with each field. It is used only if the comparison includes the flatness of gathers.
    """
    page = ReportPage(f"A: {comparison.attrs['a']}; B: {comparison.attrs['b']}")
    level, difference_text = _grade_difference(comparison)
    page.add_verdict(level, f"{difference_text} {_describe_flatness(comparison)}")
    page.add_section("Differences", "The differences are in RMS velocity, as a percentage of A.")
    headings, *rows = comparison_table(comparison)
    page.add_table(headings, rows)

    time = comparison.time.values
    time_axis = Axis("Two-way time (s)", time[0], time[-1])
    # The sections pass through the bin at which the two fields differ most.
    mismatch = abs(comparison.difference).mean("time").values
    worst_bin = np.array(np.unravel_index(np.nanargmax(mismatch), mismatch.shape))
    for line in section_lines_through(comparison, worst_bin):
        page.add_figure(line.title, _section_plots(comparison, line, time_axis))

    if min(mismatch.shape) > 1:
        line_numbers = comparison.inline.values, comparison.crossline.values
        image = _difference_image(comparison.difference.mean("time").values)
        page.add_figure("map", [map_plot(line_numbers, "B over A, mean over time", image)])

    if "flatness_a" in comparison:
        page.add_section(
            "Flatness",
            "Flatness is the mean correlation between the traces of a gather after NMO. It was "
            "measured on a sample of the gathers.",
        )
        page.add_figure("flatness", _flatness_plots(comparison, time_axis))
        page.add_section("Gather", "This is the sampled gather on which A and B differ most.")
        page.add_figure("gather", gather_figure)
    return page


def _section_plots(comparison: xr.Dataset, line: SectionLine, time_axis: Axis) -> Figure:
    """Plot RMS velocity fields A and B along a `line` on one scale, and then their difference."""
    v_rms_a = read_section(comparison, "v_rms_a", line)
    v_rms_b = read_section(comparison, "v_rms_b", line)
    images = {
        "A": Image.sequential(v_rms_a, "m/s", v_rms_b),
        "B": Image.sequential(v_rms_b, "m/s", v_rms_a),
        "B over A": _difference_image(read_section(comparison, "difference", line)),
    }
    line_axis = line.horizontal_axis((comparison.inline.values, comparison.crossline.values))
    return [
        Plot(line.caption(name), line_axis, time_axis, image, size=SECTION_PLOT_SIZE)
        for name, image in images.items()
    ]


def _difference_image(difference: FloatArray) -> Image:
    """Make a blue and red image of a `difference` in per cent, which is pale where it is tiny."""
    clip = max(Image.symmetric(difference).high, _MIN_DIFFERENCE_SCALE)
    return Image(difference, "diverging", -clip, clip, "%")


def _flatness_plots(comparison: xr.Dataset, time_axis: Axis) -> Figure:
    """Plot how flat the sampled gathers are with velocity fields A and B, by bin and by time."""
    sampled_lines = comparison.gather_inline.values, comparison.gather_crossline.values
    flatness_maps = {"With A": comparison.flatness_a.values, "With B": comparison.flatness_b.values}
    time = comparison.time.values
    curves = [
        Curve(comparison.flatness_a_by_time.values, time, ORANGE, "A"),
        Curve(comparison.flatness_b_by_time.values, time, BLUE, "B"),
    ]
    flatness_axis = Axis.from_values("Flatness", *(curve.x for curve in curves))
    time_plot = Plot("By time", flatness_axis, time_axis, curves=curves, size=(220, 330))
    return [*map_plots(sampled_lines, "Flatness", flatness_maps), time_plot]
