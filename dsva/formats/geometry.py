"""Plan the cube of gathers from the trace headers: its axes, and each bin's fold and position.

The cube is the regular (inline, crossline) grid of CMP gathers that is written to `gathers.zarr`.
A 2-D line is a cube with one inline, whose crossline numbers are its CDP numbers.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dsva import limits
from dsva.array_types import BoolArray, ComplexArray, FloatArray, IndexArray, IntArray
from dsva.errors import InputError
from dsva.formats import ragged
from dsva.formats.bin_numbering import Binner, HeaderSample
from dsva.formats.catalogue import (
    OUTSIDE_SELECTED_LINES,
    OUTSIDE_SELECTED_PART,
    TraceCatalogue,
    TraceTally,
    split_by_file,
)
from dsva.formats.header_summary import BIN_OFFSETS_DTYPE, HeaderSummary
from dsva.formats.selection import MIN_SAMPLES, Selection
from dsva.formats.settings import InputSettings
from dsva.progress import Progress
from dsva.survey.axes import TimeAxis, line_axis, running_cdp
from dsva.survey.outliers import Span
from dsva.velocity.water import WATER_VELOCITY

_CDP_POSITION_TOLERANCE = 50.0
"""The distance in m by which the CDP coordinates of a bin may always differ from its mean midpoint.
It is a few typical bin widths, and matters most for a very small survey."""

_RELATIVE_CDP_POSITION_TOLERANCE = 0.1
"""The fraction of the survey's radius that is added to `_CDP_POSITION_TOLERANCE`. It is generous,
because midpoints scatter on a crooked line, while coordinates in a wrong unit are much farther."""

_SAMPLE_COUNT_TOLERANCE = 1e-6
"""The fraction of a sample that is ignored when the length of the time axis is rounded up. It
stops a rounding error from adding a sample."""

_MAX_BINS_IN_CDP_FIT = 10_000
"""The largest number of bins from which the rule for CDP numbers is fitted. The rule has three
unknowns and is then checked on all bins, so more would only cost time."""

_MIN_TRACES_IN_SHOT_POINT_FIT = 4
"""The smallest number of traces from which the shot points of a line are fitted. The fit has three
unknowns, so it would match any three traces."""

_MAX_SHOT_POINT_MISFIT = 0.02
"""The largest mean error of a linear fit to shot point numbers, as a fraction of their range. A
larger value accepts uneven numbering, which would put velocities at the wrong CDPs."""

_SORTING_CODE_BYTE = 3229
"""The position of the trace sorting code in the SEG-Y binary header, counted from 1."""

_AS_RECORDED = 1
"""The SEG-Y trace sorting code for traces in the order of their recording."""

BinIndices = tuple[IndexArray, IndexArray]
"""The inline index and the crossline index of some bins in the cube."""


@dataclass(frozen=True)
class CubeGeometry:
    """The axes of the cube of gathers, and maps of its bins with shape (inline, crossline)."""

    inline: IntArray
    """The inline numbers, in ascending order."""
    crossline: IntArray
    """The crossline numbers in ascending order, which are CDP numbers on a 2-D line."""
    time: TimeAxis
    fold: NDArray[np.int32]
    """The number of traces in each bin."""
    bin_centres: ComplexArray
    """The position of each bin as x + iy in m, or NaN if it is unknown."""
    cdp: IntArray
    """The CDP number of each bin."""
    has_made_up_cdps: bool
    """Whether dsva chose the CDP numbers, because the trace headers do not number the bins."""
    offset_range: Span
    """The smallest and largest offset, in m."""
    has_separate_lines: bool
    """Whether there are several inlines, and each is an independent 2-D line."""
    shot_point: FloatArray | None
    """The shot point at each bin of 2-D lines, or None if the headers do not give it."""
    shots_without_geometry: int
    """The number of shot records in the header sample if they have no offsets, and otherwise 0."""


def plan_geometry(
    sample: HeaderSample,
    summary: HeaderSummary,
    binner: Binner,
    settings: InputSettings,
    progress: Progress,
) -> CubeGeometry:
    """Plan a cube of gathers that holds every accepted trace, and report the rejected traces.

    A test area is cut from the plan of the whole survey, so that its bins have the same CDP numbers
    and positions as in a store of the whole survey.

    Parameters
    ----------
    sample
        A random sample of the valid trace headers.
    summary
        The summary of all trace headers, with one record for each occupied bin.
    binner
        The rule that assigned the traces to bins.
    settings
        The input settings.
    progress
        Receives the warnings for the user.

    Raises
    ------
    InputError
        If the sample intervals differ, no trace is left, or the cube would be too large.
    """
    catalogue = sample.catalogue
    _require_one_sample_interval(catalogue, summary, settings)
    _report_header_faults(catalogue, summary, progress)

    selection = Selection(settings, catalogue.units, catalogue.name)
    bins = summary.bins
    selection.require_lines(bins["bin"].real, bins["bin"].imag)
    is_on_lines = selection.is_on_lines(bins["bin"].real, bins["bin"].imag)
    inline, crossline = _plan_line_axes(bins, binner)
    if len(inline) * len(crossline) > limits.MAX_BINS:
        # No store can hold the whole survey, so the chosen lines are numbered by themselves.
        bins = bins[is_on_lines]
        inline, crossline = _plan_line_axes(bins, binner)
    has_separate_lines = binner.has_separate_lines and len(inline) > 1
    is_2d = has_separate_lines or len(inline) == 1

    remedy = "Check the bin numbers with dsva inspect, or choose fewer with input.inlines."
    limits.check_size(
        f"{catalogue.name}: bins", len(inline) * len(crossline), limits.MAX_BINS, remedy
    )
    time = _plan_time_axis(catalogue, summary, settings, progress)

    shape = (len(inline), len(crossline))
    occupied = (
        np.searchsorted(inline, bins["bin"].real),
        np.searchsorted(crossline, bins["bin"].imag),
    )
    fold = np.zeros(shape, np.int32)
    fold[occupied] = bins["fold"]

    if binner.grid:
        bin_centres = binner.grid.centres(inline, crossline)
    else:
        bin_centres = _compute_bin_centres(bins, occupied, inline, crossline, is_2d=is_2d)
    cdp = _assign_cdp_numbers(bins, occupied, inline, crossline, binner, is_2d=is_2d)
    whole = CubeGeometry(
        inline=inline,
        crossline=crossline,
        time=time,
        fold=fold,
        bin_centres=bin_centres,
        cdp=cdp,
        has_made_up_cdps=not np.array_equal(cdp[occupied], bins["min_cdp"]),
        offset_range=summary.value_ranges["offset"],
        has_separate_lines=has_separate_lines,
        shot_point=_fit_shot_points(sample, binner, inline, crossline) if is_2d else None,
        shots_without_geometry=_count_shots_without_geometry(sample),
    )
    if not settings.selects_part:
        return whole

    offsets = empty_bin_offsets(shape)
    offsets[occupied] = bins["offsets"]
    is_chosen = selection.choose_bins(inline, crossline, fold, bin_centres)
    part = crop_geometry(whole, selection, is_chosen, offsets)
    for reason, count in count_unselected(summary.bins["fold"], is_on_lines, part).items():
        catalogue.reject(TraceTally(count), reason)
    return part


def _plan_line_axes(bins: NDArray[np.void], binner: Binner) -> tuple[IntArray, IntArray]:
    """Return the inline numbers and crossline numbers of a cube that holds these `bins`."""
    inline_of_bin = bins["bin"].real.astype(np.int64)
    # Gaps in the numbers become empty lines, except between the numbers of separate 2-D lines.
    inline = np.unique(inline_of_bin) if binner.has_separate_lines else line_axis(inline_of_bin)
    return inline, line_axis(bins["bin"].imag.astype(np.int64))


def empty_bin_offsets(shape: tuple[int, ...]) -> NDArray[np.void]:
    """Return an array of `BIN_OFFSETS_DTYPE` records for bins that hold no traces."""
    return np.full(shape, np.array((0, np.inf, -np.inf, np.inf, -np.inf), BIN_OFFSETS_DTYPE))


def crop_geometry(
    whole: CubeGeometry, selection: Selection, is_chosen: BoolArray, offsets: NDArray[np.void]
) -> CubeGeometry:
    """Return the smallest cube that holds a test area. Its other bins are empty.

    `is_chosen` is True at the bins of the area, and `offsets` has a `BIN_OFFSETS_DTYPE` record for
    each bin. Both are maps of the `whole` survey. Raise `InputError` if the chosen offsets or times
    leave too little to analyse.
    """
    samples = selection.choose_samples(whole.time)
    first_time = float(whole.time.values[samples.start])
    time = TimeAxis(first_time, whole.time.step, samples.stop - samples.start)

    chosen = offsets[is_chosen]
    offset_range = (float(chosen["min_kept_offset"].min()), float(chosen["max_kept_offset"].max()))
    if selection.settings.offsets and not _shows_moveout(offset_range, time):
        raise selection.offsets_error((chosen["min_offset"].min(), chosen["max_offset"].max()))

    fold = offsets["kept_fold"] * is_chosen
    live_inlines = whole.inline[fold.any(axis=1)]
    inlines = live_inlines if whole.has_separate_lines else line_axis(live_inlines)
    is_kept_row = np.isin(whole.inline, inlines)
    is_kept_column = np.isin(whole.crossline, line_axis(whole.crossline[fold.any(axis=0)]))
    kept_bins = np.ix_(is_kept_row, is_kept_column)
    return replace(
        whole,
        inline=whole.inline[is_kept_row],
        crossline=whole.crossline[is_kept_column],
        time=time,
        fold=fold[kept_bins],
        bin_centres=whole.bin_centres[kept_bins],
        cdp=whole.cdp[kept_bins],
        offset_range=offset_range,
        has_separate_lines=whole.has_separate_lines and len(live_inlines) > 1,
        shot_point=None if whole.shot_point is None else whole.shot_point[kept_bins],
    )


def count_unselected(fold: NDArray, is_on_lines: BoolArray, part: CubeGeometry) -> dict[str, int]:
    """Return the numbers of traces that a test area leaves out, by the reason for their rejection.

    `fold` holds the number of traces in each bin of the whole survey, and `is_on_lines` says which
    of these bins are within the chosen lines. `part` is the cube of the test area.
    """
    return {
        OUTSIDE_SELECTED_LINES: int(fold[~is_on_lines].sum()),
        OUTSIDE_SELECTED_PART: int(fold[is_on_lines].sum() - part.fold.sum()),
    }


def _shows_moveout(offset_range: Span, time: TimeAxis) -> bool:
    """Return whether even a slow event, the direct wave through water, moves by two samples.

    `offset_range` holds the smallest and the largest offset, in m.
    """
    return (offset_range[1] - offset_range[0]) / WATER_VELOCITY >= 2 * time.step


def require_moveout(catalogue: TraceCatalogue, geometry: CubeGeometry) -> None:
    """Raise `InputError` if the planned gathers cannot be analysed, before any heavy work starts.

    The input is refused if its range of offsets is too small to show moveout, if its traces are
    too short, or if one bin holds more traces than can be stored.
    """
    input_name = catalogue.name
    min_offset, max_offset = geometry.offset_range
    if not _shows_moveout(geometry.offset_range, geometry.time):
        if geometry.shots_without_geometry:
            raise InputError(
                f"{input_name} holds shots with no geometry ({geometry.shots_without_geometry} "
                "found): its offsets are zero, so there is no moveout to measure. Give its SPS "
                "files as input.sps, or set input.headers to where the geometry is."
            )
        raise InputError(
            f"{input_name}: there is no moveout to measure, as offsets run from {min_offset:g} to "
            f"{max_offset:g} m. Stacked data cannot be analysed. If these are prestack, set "
            "input.headers.offset to where the offset is, or give projected coordinates."
        )
    if geometry.time.size < MIN_SAMPLES or geometry.time.end < MIN_SAMPLES * geometry.time.step:
        raise InputError(
            f"{input_name}: there is no moveout to measure, as the traces have fewer than "
            f"{MIN_SAMPLES} samples after time zero. Check the delay and sample count with dsva "
            "inspect."
        )
    remedy = "Check the bin numbers with dsva inspect, or set input.binning."
    limits.check_size(
        f"{input_name}: traces in one bin", geometry.fold.max(), limits.MAX_FOLD, remedy
    )


def _require_one_sample_interval(
    catalogue: TraceCatalogue, summary: HeaderSummary, settings: InputSettings
) -> None:
    """Raise `InputError` if some trace headers state a different sample interval from their file.

    There is no error if the user has set `input.sample_interval`, which overrides all headers.
    """
    mismatches = summary.interval_mismatches
    if not mismatches.count or settings.sample_interval:
        return
    # The cause may be two SEG-Y files that were joined end to end. Walking through the traces
    # raises a more helpful error in that case.
    for layout, _ in split_by_file(catalogue.layouts, np.array(mismatches.first_numbers)):
        for _trace in ragged.walk_traces(layout):
            pass

    file_interval_ms = 1000 * catalogue.layouts[0].sample_interval
    extreme_intervals_us = sorted(set(summary.value_ranges["interval"]))
    other_intervals_ms = " to ".join(f"{interval / 1000:g}" for interval in extreme_intervals_us)
    raise InputError(
        f"{catalogue.name}: the sample interval is {file_interval_ms:g} ms, but "
        f"{other_intervals_ms} ms in {catalogue.describe_traces(mismatches)}. Set "
        "input.sample_interval, in s, if all are in fact the same."
    )


def _report_header_faults(
    catalogue: TraceCatalogue, summary: HeaderSummary, progress: Progress
) -> None:
    """Record in the catalogue the traces that the header scan rejected, and warn the user of them.

    There is also a warning for traces whose offset word disagrees with their coordinates. Raise
    `InputError` if no trace is left.
    """
    for reason, traces in summary.rejected.items():
        catalogue.reject(traces, reason)
    if summary.offset_conflicts.count:
        conflicting_traces = catalogue.describe_traces(summary.offset_conflicts)
        progress.warn(
            f"The offset word and the coordinates disagree in {conflicting_traces}. The word is "
            "used. Set input.headers.offset=null to use the coordinates instead."
        )


def _plan_time_axis(
    catalogue: TraceCatalogue, summary: HeaderSummary, settings: InputSettings, progress: Progress
) -> TimeAxis:
    """Return a time axis that runs from the earliest first sample to the latest last sample.

    Traces may have different recording delays and lengths. Raise `InputError` if the axis would be
    too long. Warn if the headers hold statics that are not applied and that the settings ignore.
    """
    start_time = summary.value_ranges["delay"][0]
    end_time = summary.value_ranges["end"][1]
    sample_interval = catalogue.layouts[0].sample_interval
    sample_count = np.ceil((end_time - start_time) / sample_interval - _SAMPLE_COUNT_TOLERANCE)
    remedy = "Check the delays with dsva inspect; input.headers.delay=null ignores them."
    limits.check_size(
        f"{catalogue.name}: samples from first to last time",
        sample_count,
        limits.MAX_SAMPLES,
        remedy,
    )

    largest_static = max(abs(static) for static in summary.value_ranges["static"])
    if largest_static and settings.statics == "ignore":
        progress.warn(
            f"{catalogue.name}: the headers hold statics of up to {1000 * largest_static:.0f} ms "
            "that are not marked as applied. Set input.statics to apply them."
        )
    # Rounding to nanoseconds removes the floating-point error of the conversion from ms.
    return TimeAxis(round(start_time, 9), sample_interval, int(sample_count))


def _assign_cdp_numbers(
    bins: NDArray[np.void],
    occupied: BinIndices,
    inline: IntArray,
    crossline: IntArray,
    binner: Binner,
    *,
    is_2d: bool,
) -> IntArray:
    """Return the CDP number of every bin of the cube, with shape (inline, crossline).

    The CDP numbers in the trace headers are kept if they identify the bins. Otherwise, a 2-D line
    uses its crossline numbers, and a 3-D survey is numbered from 1 with the crossline fastest.

    `bins` has one `BIN_DTYPE` record for each occupied bin, and `occupied` holds the indices of
    those bins on the axes `inline` and `crossline`. `is_2d` says that each inline is a 2-D line.
    """
    shape = (len(inline), len(crossline))
    default_cdp = np.tile(crossline, (len(inline), 1)) if is_2d else running_cdp(shape)
    if is_2d and not binner.uses_header_numbers:
        return default_cdp
    header_cdp = _map_header_cdp_numbers(
        bins, occupied, shape, inlines_may_share_numbers=binner.uses_header_numbers
    )
    if header_cdp is None:
        return default_cdp
    if is_2d and (header_cdp == default_cdp)[occupied].all():
        # The two agree on the occupied bins, and the default also suits the empty bins.
        return default_cdp
    return header_cdp


def _map_header_cdp_numbers(
    bins: NDArray[np.void],
    occupied: BinIndices,
    shape: tuple[int, int],
    *,
    inlines_may_share_numbers: bool,
) -> IntArray | None:
    """Return a map of the CDP numbers in the trace headers, or None if they do not identify bins.

    The numbers identify the bins if all traces of a bin have the same number, and no other bin has
    it. If they are a linear function of the inline and crossline, empty bins follow that function.
    Otherwise, empty bins get new numbers above the largest.

    Parameters
    ----------
    bins
        One `BIN_DTYPE` record for each occupied bin.
    occupied
        The inline index and crossline index of each occupied bin.
    shape
        The number of inlines and crosslines in the map.
    inlines_may_share_numbers
        If True, a CDP number needs to be unique only within its inline.
    """
    header_cdp = bins["min_cdp"]
    inline_index, crossline_index = occupied
    bin_labels = header_cdp + 1j * inline_index if inlines_may_share_numbers else header_cdp
    numbers_are_unique = len(np.unique(bin_labels)) == len(header_cdp)
    one_number_per_bin = (bins["min_cdp"] == bins["max_cdp"]).all()
    if not (numbers_are_unique and one_number_per_bin and header_cdp.any()):
        return None

    # Fit cdp = first_cdp + inline_step * inline_index + crossline_step * crossline_index.
    subset = slice(None, None, 1 + len(bins) // _MAX_BINS_IN_CDP_FIT)
    design_matrix = np.stack(
        [np.ones(len(inline_index[subset])), inline_index[subset], crossline_index[subset]], axis=1
    )
    coefficients = np.linalg.lstsq(design_matrix, header_cdp[subset])[0]
    first_cdp, inline_step, crossline_step = coefficients.round()
    rows, columns = np.indices(shape, sparse=True)
    cdp_map = (first_cdp + inline_step * rows + crossline_step * columns).astype(int)

    fit_is_exact = crossline_step != 0 and (cdp_map[occupied] == header_cdp).all()
    if not fit_is_exact:
        is_empty = np.ones(shape, bool)
        is_empty[occupied] = False
        cdp_map[is_empty] = header_cdp.max() + 1 + np.arange(is_empty.sum())
        cdp_map[occupied] = header_cdp
    return cdp_map


def _compute_bin_centres(
    bins: NDArray[np.void],
    occupied: BinIndices,
    inline: IntArray,
    crossline: IntArray,
    *,
    is_2d: bool,
) -> ComplexArray:
    """Return the position of every bin as x + iy in m, with shape (inline, crossline).

    The CDP coordinates in the headers are used if they differ between all bins and lie near the
    mean midpoints. Otherwise the mean midpoints are used. A bin without coordinates is interpolated
    along a 2-D line, or is placed on the regular grid that fits a 3-D survey. Its position is NaN
    if that is not possible.

    `bins` has one `BIN_DTYPE` record for each occupied bin, and `occupied` holds the indices of
    those bins on the axes `inline` and `crossline`. `is_2d` says that each inline is a 2-D line.
    """
    centres = np.full((len(inline), len(crossline)), np.nan + 1j * np.nan)
    is_located = bins["located_count"] > 0
    if not is_located.any():
        return centres

    located_count = bins["located_count"][is_located]
    mean_midpoints = bins["midpoint_sum"][is_located] / located_count
    cdp_positions = bins["cdp_position_sum"][is_located] / located_count
    survey_radius = np.abs(mean_midpoints - mean_midpoints.mean()).max()
    tolerance = _RELATIVE_CDP_POSITION_TOLERANCE * survey_radius + _CDP_POSITION_TOLERANCE
    positions_agree = np.abs(cdp_positions - mean_midpoints).max() <= tolerance
    positions_are_unique = np.diff(np.sort(cdp_positions)).all()
    located_bins = (occupied[0][is_located], occupied[1][is_located])
    if positions_agree and positions_are_unique:
        centres[located_bins] = cdp_positions
    else:
        centres[located_bins] = mean_midpoints

    is_known = ~np.isnan(centres)
    if is_2d:
        for line_centres, is_known_on_line in zip(centres, is_known, strict=True):
            if is_known_on_line.any():
                line_centres[:] = np.interp(
                    crossline, crossline[is_known_on_line], line_centres[is_known_on_line]
                )
    elif not is_known.all():
        # Fit the position as a linear function of the inline and crossline numbers.
        relative_inline, relative_crossline = np.meshgrid(
            inline - inline[0], crossline - crossline[0], indexing="ij"
        )
        design_matrix = np.stack(
            [np.ones(centres.shape), relative_inline, relative_crossline], axis=-1
        )
        coefficients = np.linalg.lstsq(design_matrix[is_known], centres[is_known])[0]
        centres[~is_known] = design_matrix[~is_known] @ coefficients
    return centres


def _fit_shot_points(
    sample: HeaderSample, binner: Binner, inline: IntArray, crossline: IntArray
) -> FloatArray | None:
    """Return the shot point number at each bin of 2-D lines, with shape (inline, crossline).

    For each line, the shot points in the sampled headers are fitted as a linear function of CDP
    number and signed offset. The shot point of a bin is the fitted value at zero offset. The result
    is None if any line has too few traces, or shot points that do not change evenly along it.

    `inline` holds the numbers of the lines, and `crossline` holds the CDP numbers along them.
    """
    line_of_trace, cdp_of_trace = binner(sample.headers)
    shot_points_by_line = []
    for line_number in inline:
        is_on_line = line_of_trace == line_number
        headers = sample.headers[is_on_line]
        if len(headers) < _MIN_TRACES_IN_SHOT_POINT_FIT or not np.ptp(headers.shot_point):
            return None

        signed_offset = headers.signed_offset
        if headers.offset_vector.any():
            # Project the offset vectors on the direction of the line. Squaring a complex vector
            # doubles its angle, so the two sides of a split spread add up and do not cancel.
            doubled_line_angle = np.angle((headers.offset_vector**2).sum())
            signed_offset = (headers.offset_vector * np.exp(-0.5j * doubled_line_angle)).real

        design_matrix = np.stack(
            [np.ones(len(headers)), cdp_of_trace[is_on_line], signed_offset], axis=1
        )
        coefficients = np.linalg.lstsq(design_matrix, headers.shot_point)[0]
        mean_misfit = np.abs(design_matrix @ coefficients - headers.shot_point).mean()
        if mean_misfit > _MAX_SHOT_POINT_MISFIT * np.ptp(headers.shot_point):
            return None
        intercept, shot_points_per_cdp, _ = coefficients
        shot_points_by_line.append(intercept + shot_points_per_cdp * crossline)
    return np.array(shot_points_by_line)


def _count_shots_without_geometry(sample: HeaderSample) -> int:
    """Return the number of sampled shot records if the input is shots whose offsets are all zero.

    The result is zero for any other input. A stack also has no offsets, but it is recognised by a
    different bin number on nearly every trace. The count is used only to word an error message.
    """
    headers = sample.headers
    record_count = len(np.unique(headers.record))
    has_field_numbers = headers.record.any() or headers.channel.any()
    looks_like_shots = record_count <= len(headers) / 2 and has_field_numbers

    # Combine the CDP, crossline and inline numbers into one label for each bin.
    bin_labels = headers.cdp + 1j * (headers.crossline + 0.5 * headers.inline)
    is_as_recorded = sample.catalogue.layouts[0].binary_word(_SORTING_CODE_BYTE) == _AS_RECORDED
    looks_stacked = sample.is_nearly_unique(bin_labels) and not is_as_recorded

    if looks_like_shots and not looks_stacked and not sample.rules.offset(headers).any():
        return record_count
    return 0
