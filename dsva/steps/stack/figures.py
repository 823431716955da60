"""The report's stack before and after the analysis, on a line through the worst location."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from dsva.exports.traces import with_azimuth
from dsva.flow.deconvolution import Deconvolve
from dsva.processing.moveout import NmoOperator
from dsva.processing.stack import stack_gathers_with_nmo
from dsva.processing.statics import Statics, describe_datum, shift_traces
from dsva.report.page import ReportPage
from dsva.report.plots import BLUE, GREY, ORANGE, Axis, Curve, Figure, Image, Plot
from dsva.report.results import RunResults
from dsva.report.sections import SectionLine, horizon_curves, section_lines_through

_MAX_FIGURE_BINS = 600
"""Largest number of bins in the report's stack. The plot has about one pixel for each."""
_MAX_FIGURE_TRACES = 12_000
"""Approximate limit on the number of traces that are read for the report's stack. More traces give
a longer section, but take more time and memory."""
_MAX_FIGURE_TRACES_WITH_DEMULTIPLE = 2400
"""Approximate limit on the number of traces for the report's stack if multiples are removed. It is
lower because the Radon filter is slow."""
_SPECTRUM_SMOOTHING = 3
"""The standard deviation of the smoothing of a stack's spectrum, in frequency samples. It removes
the notches that interfering reflections make."""
_LOWEST_DECIBELS = -40
"""The bottom of the plot of the spectra. Weaker frequencies cannot be seen in a section."""


def add_stack_section(page: ReportPage, results: RunResults) -> None:
    """Add the stack before and after the analysis to the report, on a line through the worst bin.

    The stack is left out after time migration (`pstm`), whose section shows it beside the image.
    """
    if not results.before_migration:
        datum = results.statics.datum
        before = "velocity of the input" if "v_applied" in results.fields else "starting velocity"
        text = f'"Before" is stacked with the {before}, and "after" with the result.'
        if datum:
            text += f" {describe_datum(datum, 'metres')}."
        page.add_section("Stack", text)
        page.add_figure("stack", _plot_stacks(results, results.worst_bins[0]))


def add_report_section(page: ReportPage, results: RunResults) -> None:
    """Add the spectra of the stack with and without deconvolution, if the run applied it."""
    unmigrated = results.before_migration or results
    deconvolution = unmigrated.flow.find(Deconvolve)
    if deconvolution:
        gap = f"a gap of {1000 * deconvolution.gap:.0f} ms" if deconvolution.gap else "no gap"
        page.add_section(
            "Deconvolution",
            f"The operator is {1000 * deconvolution.length:.0f} ms long, and has {gap}. Each "
            "spectrum is in dB below its peak.",
        )
        page.add_figure("deconvolution", _plot_spectra(unmigrated, results.worst_bins[0]))


def _choose_line(results: RunResults, bin_index: NDArray) -> SectionLine:
    """Return as much of the line through the bin at (row, column) as can be stacked quickly."""
    max_traces = _MAX_FIGURE_TRACES
    if results.multiple_filter:
        max_traces = _MAX_FIGURE_TRACES_WITH_DEMULTIPLE
    max_bins = min(int(max_traces / results.cube.survey.typical_fold) + 1, _MAX_FIGURE_BINS)
    return section_lines_through(results.fields, bin_index, max_bins)[0]


def _plot_spectra(results: RunResults, bin_index: NDArray) -> Figure:
    """Plot the amplitude spectrum of the stack with and without deconvolution.

    The stacks are those of a line through the bin at (row, column), with the final velocity.
    """
    source = results.flow.attach_headers(with_azimuth(results.cube, results.fields))
    recorded = source.reader(_choose_line(results, bin_index).box)()
    curves = []
    for label, colour, flow in (
        ("Without deconvolution", GREY, results.flow.without(Deconvolve)),
        ("With deconvolution", BLUE, results.flow),
    ):
        gathers = flow.apply(recorded)
        stack = stack_gathers_with_nmo(gathers, results.stored_fields, results.conditioning)
        power = (np.abs(fft.rfft(stack)) ** 2).sum(axis=0, dtype=float) + 1e-30
        power = gaussian_filter1d(power, _SPECTRUM_SMOOTHING)
        decibels = np.maximum(10 * np.log10(power / power.max()), _LOWEST_DECIBELS)
        frequency = fft.rfftfreq(gathers.time.size, gathers.time.step)
        curves.append(Curve(frequency, decibels, colour, label))

    highest_frequency = min(frequency[-1], 1.5 * results.conditioning.band[1])
    axes = Axis("Frequency (Hz)", 0, highest_frequency), Axis("dB", 0, _LOWEST_DECIBELS)
    return [Plot("Amplitude spectrum of the stack", *axes, curves=curves, size=(620, 300))]


def _plot_stacks(results: RunResults, bin_index: NDArray) -> Figure:
    """Plot the stack before and after the analysis, on a line through the bin at (row, column).

    The first stack uses the starting velocity (or the velocity that the input had applied), without
    residual statics or demultiple. The second uses the final velocity, with both if the run applied
    them. The two plots share one amplitude scale. A long line is cut to a part around the bin.
    If the user set a final datum, the plots are on that datum, as `stack.sgy` is.
    """
    survey = results.cube.survey
    conditioning = results.conditioning
    line = _choose_line(results, bin_index)

    gathers_before = gathers = results.read_gathers(line.box, with_residual_statics=False)
    statics = results.statics
    if statics.residual_statics is not None:
        residual_only = Statics(
            stations=statics.stations, residual_statics=statics.residual_statics
        )
        gathers = residual_only.apply(gathers_before)
    time = gathers_before.time
    sloth_before = results.reference_sloth(gathers_before.location, time.values)  # 1 / v_rms²
    nmo_before = NmoOperator.from_conditioning(gathers_before, time, conditioning, sloth_before)
    stack_before = nmo_before.stack(sloth_before)
    stack_after = stack_gathers_with_nmo(
        results.remove_multiples(gathers), results.stored_fields, conditioning
    )

    # Put each stacked trace at its bin along the line. Empty bins stay zero.
    line_numbers = survey.inline, survey.crossline
    bin_numbers = line_numbers[line.along_axis][line.box[line.along_axis]]
    gather_positions = np.searchsorted(bin_numbers, gathers.location[:, line.along_axis])
    sections = np.zeros((2, len(bin_numbers), gathers.time.size), "f4")
    sections[0, gather_positions] = stack_before
    sections[1, gather_positions] = stack_after

    time_axis = results.vertical_axis(time.values)
    horizons = horizon_curves(results.fields, line, ORANGE)
    datum = results.statics.datum
    if datum and datum.is_final:
        shifts = datum.floating_shift[line.box].ravel()
        final_time = datum.final_time_axis(time)
        sections = np.array([shift_traces(traces, shifts, time, final_time) for traces in sections])
        horizons = [replace(horizon, y=horizon.y + shifts) for horizon in horizons]
        time_axis = Axis("Two-way time from the flat datum (s)", final_time.start, final_time.end)

    axes = line.horizontal_axis(line_numbers), time_axis
    plots = []
    for stage, section in zip(("before", "after"), sections, strict=True):
        image = Image.symmetric(section, scale_from=sections[1])
        plots.append(Plot(line.caption(f"Stack {stage}"), *axes, image, horizons, size=(540, 360)))
    return plots
