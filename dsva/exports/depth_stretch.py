"""Stretch a stack or a time image to depth along vertical rays, and write it as SEG-Y."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dsva.array_types import FloatArray
from dsva.errors import InputError
from dsva.exports.segy_export import SegyExport
from dsva.exports.text_header import describe_depth_axis
from dsva.exports.velocity_field import FieldResampler
from dsva.formats.layout import FileLayout
from dsva.formats.segy_writer import DEPTH_UNITS_PER_SECOND
from dsva.processing.statics import describe_datum
from dsva.survey.axes import TimeAxis
from dsva.survey.units import LENGTH_SYMBOL
from dsva.velocity.nodes import grid_locations

_OVERSAMPLING = 8
"""Traces are resampled this many times more finely before they are interpolated linearly. At half
the Nyquist frequency, the linear interpolation then loses less than 0.5% of the amplitude."""


def stretch_traces(
    traces: NDArray, time: TimeAxis, output_times: FloatArray
) -> NDArray[np.float32]:
    """Resample `traces`, on (trace, `time`), at the `output_times` in s, on (trace, sample).

    The result is zero where an output time is NaN or lies outside the traces.
    """
    from scipy.signal import resample_poly  # Its import is slow, and most runs do not need it.

    fine_traces = resample_poly(traces, _OVERSAMPLING, 1, axis=1, window=("kaiser", 8.0))
    fine_times = time.start + time.step / _OVERSAMPLING * np.arange(fine_traces.shape[1])
    stretched = [
        np.interp(times, fine_times, trace, left=0, right=0)
        for times, trace in zip(output_times, fine_traces, strict=True)
    ]
    return np.nan_to_num(np.array(stretched, np.float32))


def write_stretched_section(
    path: Path,
    title: str,
    section: FileLayout,
    run_export: SegyExport,
    depths: FieldResampler,
    step: float | None,
) -> None:
    """Stretch a section from two-way time to depth, and write it to `path` as SEG-Y.

    Parameters
    ----------
    title
        The first line of the text header.
    section
        The SEG-Y file in time, with one trace for every bin.
    run_export
        Describes the bins, units and notes of the output. Its datum is the datum of `section`.
    depths
        Gives the depth of each time sample, below the datum of the output and in its unit.
    step
        The depth interval, in the output's unit. By default, it is the largest round interval that
        keeps all the frequencies of the section in the slowest layer.
    """
    survey = run_export.cube.survey
    symbol = LENGTH_SYMBOL[run_export.units]
    deepest = -np.inf
    finest = np.inf
    for box in depths.boxes:
        sample_depths = depths.part(box).positions()
        deepest = max(deepest, sample_depths.max())
        finest = min(finest, np.diff(sample_depths).min())
    if deepest <= 0:
        raise InputError(f"The datum lies below all of {depths.source}. Raise --datum.")
    if step is None:
        power_of_ten = 10 ** np.floor(np.log10(finest))
        step = float(np.floor(finest / power_of_ten) * power_of_ten)
    elif step > finest:
        frequency = finest / step / (2 * survey.time.step)
        run_export.progress.warn(
            f"With --step {step:g} {symbol}, frequencies above {frequency:.0f} Hz are aliased in "
            "the slowest layer. If the section has such frequencies, leave out --step."
        )

    depth_count = int(deepest / step) + 1
    file_axis = TimeAxis(0.0, step / DEPTH_UNITS_PER_SECOND, depth_count)
    datum_text = describe_datum(depths.datum, run_export.units)
    notes = [describe_depth_axis(run_export.units), *run_export.notes]
    export = replace(
        run_export, datum=None, time_axis_and_datum=(file_axis, datum_text), notes=notes
    )
    # The section's times count from the run's flat datum, if it has one.
    datum = run_export.datum
    shift = datum.floating_shift if datum and datum.is_final else np.zeros(survey.fold.shape)
    trace_numbers = np.arange(survey.fold.size).reshape(survey.fold.shape)
    times = survey.time.values

    with export.open_section(path, title) as fill_traces:
        output_depths = step * np.arange(depth_count)
        for box in depths.boxes:
            sample_depths = depths.part(box).positions().reshape(-1, len(times))
            output_times = np.array(
                [
                    np.interp(output_depths, column, times, left=np.nan, right=np.nan)
                    for column in sample_depths
                ]
            )
            output_times += shift[box].reshape(-1, 1)
            traces = section.decode_samples(section.read_traces(trace_numbers[box].ravel()))
            stretched = stretch_traces(traces, run_export.time, output_times)
            fill_traces(grid_locations(*survey.lines_in(box)), stretched)
