"""Scan all trace headers, and summarise them by bin.

Each task reads a block of traces, rejects the invalid ones and counts the others into bins. The
main process adds up the summaries. It therefore holds one record for each bin, and nothing for
each trace, however large the survey is.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dsva.array_types import BoolArray, ComplexArray, IntArray
from dsva.formats import trace_index
from dsva.formats.bin_numbering import Binner, binned_traces
from dsva.formats.catalogue import OUTSIDE_CORNERS, TraceTally
from dsva.formats.header_scan import HeaderValues, scan_headers
from dsva.formats.layout import FileLayout
from dsva.formats.selection import Selection
from dsva.formats.settings import InputSettings
from dsva.formats.trace_flags import weighting_factors
from dsva.formats.trace_rules import AUXILIARY, TraceRules, any_outside
from dsva.survey.corner_grid import CornerGrid
from dsva.survey.outliers import Span
from dsva.survey.units import LengthName

BIN_OFFSETS_DTYPE = np.dtype(
    [
        ("kept_fold", "i4"),  # the number of traces within `input.offsets`
        ("min_kept_offset", "f4"),  # their smallest offset in m, or inf if there are none
        ("max_kept_offset", "f4"),  # their largest offset in m, or -inf if there are none
        ("min_offset", "f4"),  # the smallest offset of all the traces, in m
        ("max_offset", "f4"),  # the largest offset of all the traces, in m
    ]
)
"""The record that summarises the offsets in one bin, before and after the user's selection."""

BIN_DTYPE = np.dtype(
    [
        ("bin", "c16"),  # inline + 1j * crossline
        ("fold", "i8"),  # the number of traces
        ("located_count", "i8"),  # the number of traces that have trustworthy coordinates
        ("midpoint_sum", "c16"),  # the sum of the midpoints of the located traces, as x + iy in m
        ("cdp_position_sum", "c16"),  # the sum of the CDP positions of the located traces
        ("min_cdp", "i8"),  # the smallest CDP number in the trace headers
        ("max_cdp", "i8"),  # the largest CDP number in the trace headers
        ("offsets", BIN_OFFSETS_DTYPE),
    ]
)
"""The record that summarises the traces of one bin."""

_STATIC_SIGNS = {"ignore": 0, "add": 1, "subtract": -1}
"""The sign with which header statics are added to time, for each value of `input.statics`."""


@dataclass(frozen=True)
class SortingRules:
    """The rules by which every trace is accepted or rejected, and is assigned to a bin.

    They are decided once, from a random sample of the trace headers.
    """

    rules: TraceRules
    binner: Binner
    numbers: list[Span]
    """The valid range of inline numbers, and the valid range of crossline numbers."""
    units: LengthName = "metres"
    """The input's unit of length, in which `input.offsets` is given."""


@dataclass(frozen=True)
class HeaderSummary:
    """A summary of some trace headers: the contents of each bin, the rejections and the ranges."""

    bins: NDArray[np.void]
    """One `BIN_DTYPE` record for each occupied bin, sorted by inline and then by crossline.
    The bins outside a test area are included, so that the area keeps the survey's numbering."""
    rejected: dict[str, TraceTally]
    """The rejected traces, by reason."""
    interval_mismatches: TraceTally
    """The traces whose header states a different sample interval from their file."""
    offset_conflicts: TraceTally
    """The accepted traces whose offset word disagrees with their coordinates."""
    word_ranges: dict[str, Span]
    """The smallest and largest stored value of each header word."""
    value_ranges: dict[str, Span]
    """The smallest and largest value of these quantities:

    - `offset`: the offsets of the accepted traces, in m.
    - `delay` and `end`: the time of their first sample, and the time after their last, in s.
    - `static`: their header statics that are not marked as applied, in s.
    - `interval`: the sample intervals of the `interval_mismatches`, in microseconds.
    """
    index_blocks: list[trace_index.IndexBlock]
    """The scratch files that list the accepted traces by bin."""


def summarise_headers(
    layout: FileLayout,
    first_trace_number: int,
    traces: range,
    settings: InputSettings,
    sorting: SortingRules,
    index_folder: Path | None,
) -> HeaderSummary:
    """Read a block of trace headers, reject the invalid traces, and count the others into bins.

    Parameters
    ----------
    layout
        The layout of the file that holds the block.
    first_trace_number
        The number of the file's first trace, counted from 0 through all input files.
    traces
        The traces of the block, counted from 0 within the file.
    settings
        The input settings, which include any selection of a test area.
    sorting
        The rules that reject traces and assign them to bins.
    index_folder
        If it is not None, the accepted traces within the chosen lines and offsets are listed by bin
        in a new file in this folder.
    """
    headers, word_ranges = scan_headers(layout, first_trace_number, settings, traces)
    rules = sorting.rules
    inline, crossline = sorting.binner(headers)
    rejections = rules.rejections(headers) | _find_unbinnable(headers, inline, crossline, sorting)

    # Look for other sample intervals. Auxiliary traces may differ, and zero means "not stated".
    interval_error_us = np.abs(headers.sample_interval_us - 1e6 * layout.sample_interval)
    has_other_interval = (headers.sample_interval_us > 0) & (interval_error_us >= 1)
    has_other_interval &= ~rejections[AUXILIARY]
    interval_mismatches = TraceTally.from_numbers(headers.trace_number[has_other_interval])
    value_ranges = {"interval": _value_range(headers.sample_interval_us[has_other_interval])}

    # Each rejected trace is counted under the first reason that applies to it.
    rejected = {}
    is_accepted = np.ones(len(headers), bool)
    for reason, applies in rejections.items():
        rejected[reason] = TraceTally.from_numbers(headers.trace_number[is_accepted & applies])
        is_accepted[applies] = False

    headers = headers[is_accepted]
    bin_keys = (inline + 1j * crossline)[is_accepted]
    has_offset_conflict = rules.has_offset_conflict(headers)
    is_located = rules.has_coordinates(headers) & ~has_offset_conflict
    index_records = _build_index_records(headers, bin_keys, is_located, layout, settings, rules)

    end_time = headers.delay + layout.sample_interval * layout.sample_count
    value_ranges["offset"] = _value_range(index_records["offset"])
    value_ranges["delay"] = _value_range(headers.delay)
    value_ranges["end"] = _value_range(end_time)
    value_ranges["static"] = _value_range(headers.static)

    selection = Selection(settings, sorting.units, str(layout.path))
    offset = index_records["offset"]
    is_chosen_offset = selection.is_chosen_offset(offset)
    bins = _count_into_bins(headers, bin_keys, is_located, offset, is_chosen_offset)
    if settings.selects_part:
        is_on_lines = selection.is_on_lines(bin_keys.real, bin_keys.imag)
        index_records = index_records[is_on_lines & is_chosen_offset]

    index_blocks = []
    if index_folder and len(index_records):
        block_path = index_folder / str(first_trace_number + traces.start)
        index_blocks.append(trace_index.write_block(block_path, index_records))
    return HeaderSummary(
        bins=bins,
        rejected=rejected,
        interval_mismatches=interval_mismatches,
        offset_conflicts=TraceTally.from_numbers(headers.trace_number[has_offset_conflict]),
        word_ranges=dict(word_ranges.items()),
        value_ranges=value_ranges,
        index_blocks=index_blocks,
    )


def _find_unbinnable(
    headers: HeaderValues, inline: IntArray, crossline: IntArray, sorting: SortingRules
) -> dict[str, BoolArray]:
    """Find the traces whose bin cannot be trusted, given the `inline` and `crossline` of each.

    The result maps each reason for rejection to an array that is True where the reason applies.
    """
    rules = sorting.rules
    binner = sorting.binner
    has_coordinates = rules.has_coordinates(headers)
    rejections = {
        "with no coordinates to bin them by": ~(has_coordinates | binner.uses_header_numbers),
    }
    if isinstance(binner.grid, CornerGrid):
        rejections[OUTSIDE_CORNERS] = ~binner.grid.contains(inline, crossline)
    else:
        rejections["with a wild bin number"] = any_outside((inline, crossline), sorting.numbers)
    if binner.bin_positions:
        traces = binned_traces((inline, crossline), headers, rules)
        is_far_from_bin = binner.bin_positions.find_strays(traces)
        # A midpoint is evidence only if the trace's coordinates agree with its offset word.
        is_located = has_coordinates & ~rules.has_offset_conflict(headers)
        rejections["with a midpoint far from its bin"] = is_far_from_bin & is_located
    return rejections


def _build_index_records(
    headers: HeaderValues,
    bin_keys: ComplexArray,
    is_located: BoolArray,
    layout: FileLayout,
    settings: InputSettings,
    rules: TraceRules,
) -> NDArray[np.void]:
    """Return one `TRACE_DTYPE` record for each trace, with all that is needed to store the trace.

    `bin_keys` holds each trace's bin as inline + 1j * crossline. `is_located` is True where the
    trace has trustworthy coordinates. The other traces get an azimuth of NaN, and so do traces
    whose source and receiver coincide.
    """
    records = np.empty(len(headers), trace_index.TRACE_DTYPE)
    records["bin"] = bin_keys
    records["number"] = headers.trace_number
    records["offset"] = rules.offset(headers)
    # A static is applied by changing the time of the first sample.
    records["begins"] = headers.delay + _STATIC_SIGNS[settings.statics] * headers.static

    # Convert the angle anticlockwise from east to an azimuth clockwise from north.
    azimuth = (90 - np.angle(headers.offset_vector, deg=True)) % 360
    records["azimuth"] = np.where(is_located & (headers.offset_vector != 0), azimuth, np.nan)

    polarity = -1 if layout.polarity_reversed else 1
    weighting = weighting_factors(headers) if rules.applies_weighting else 1
    records["gain"] = polarity * weighting
    # Convert the mute from times to samples.
    records["mute"] = (headers.mute - headers.delay[:, None]) / layout.sample_interval
    return records


def _count_into_bins(
    headers: HeaderValues,
    bin_keys: ComplexArray,
    is_located: BoolArray,
    offset: NDArray[np.float32],
    is_chosen_offset: BoolArray,
) -> NDArray[np.void]:
    """Return one `BIN_DTYPE` record for each bin that holds any of these traces.

    `bin_keys` holds each trace's bin as inline + 1j * crossline. Every trace adds to the fold, but
    it adds to the sums of positions only where `is_located` says that its coordinates are good.
    `offset` is in m, and `is_chosen_offset` says whether it is within `input.offsets`.
    """
    one_record_per_trace = np.empty(len(headers), BIN_DTYPE)
    one_record_per_trace["bin"] = bin_keys
    one_record_per_trace["fold"] = 1
    one_record_per_trace["located_count"] = is_located
    one_record_per_trace["midpoint_sum"] = is_located * headers.midpoint
    one_record_per_trace["cdp_position_sum"] = is_located * headers.cdp_position
    one_record_per_trace["min_cdp"] = headers.cdp
    one_record_per_trace["max_cdp"] = headers.cdp
    offsets = one_record_per_trace["offsets"]
    offsets["kept_fold"] = is_chosen_offset
    offsets["min_kept_offset"] = np.where(is_chosen_offset, offset, np.inf)
    offsets["max_kept_offset"] = np.where(is_chosen_offset, offset, -np.inf)
    offsets["min_offset"] = offset
    offsets["max_offset"] = offset
    return _merge_bin_records(one_record_per_trace)


def merge_summaries(parts: list[HeaderSummary]) -> HeaderSummary:
    """Combine the header summaries of several blocks of traces into one summary of them all."""
    rejected = {
        reason: sum((part.rejected[reason] for part in parts), TraceTally())
        for reason in parts[0].rejected
    }
    return HeaderSummary(
        bins=_merge_bin_records(np.concatenate([part.bins for part in parts])),
        rejected=rejected,
        interval_mismatches=sum((part.interval_mismatches for part in parts), TraceTally()),
        offset_conflicts=sum((part.offset_conflicts for part in parts), TraceTally()),
        word_ranges=_merge_ranges([part.word_ranges for part in parts]),
        value_ranges=_merge_ranges([part.value_ranges for part in parts]),
        index_blocks=[block for part in parts for block in part.index_blocks],
    )


def _merge_ranges(range_tables: list[dict[str, Span]]) -> dict[str, Span]:
    """Merge tables of named (smallest, largest) ranges, so that each range covers all tables."""
    merged: dict[str, Span] = {}
    for table in range_tables:
        for name, (smallest, largest) in table.items():
            smallest_so_far, largest_so_far = merged.get(name, (smallest, largest))
            merged[name] = (min(smallest, smallest_so_far), max(largest, largest_so_far))
    return merged


def _value_range(values: NDArray[np.number]) -> Span:
    """Return the smallest and the largest of the values.

    An empty array gives (inf, -inf), which has no effect when it is merged with another range.
    """
    if not len(values):
        return np.inf, -np.inf
    return float(values.min()), float(values.max())


def _merge_bin_records(records: NDArray[np.void]) -> NDArray[np.void]:
    """Combine the `BIN_DTYPE` records that describe the same bin into one record.

    Counts and sums are added, and the extreme CDP numbers and offsets are kept. The result is
    sorted by inline and then by crossline.
    """
    records = records.take(np.argsort(records["bin"], kind="stable"))
    first_of_each_bin = np.flatnonzero(np.diff(records["bin"], prepend=np.nan) != 0)
    merged = records.take(first_of_each_bin)
    for name in ("fold", "located_count", "midpoint_sum", "cdp_position_sum"):
        merged[name] = np.add.reduceat(records[name], first_of_each_bin)
    merged["min_cdp"] = np.minimum.reduceat(records["min_cdp"], first_of_each_bin)
    merged["max_cdp"] = np.maximum.reduceat(records["max_cdp"], first_of_each_bin)
    for name, combine in (
        ("kept_fold", np.add),
        ("min_kept_offset", np.minimum),
        ("max_kept_offset", np.maximum),
        ("min_offset", np.minimum),
        ("max_offset", np.maximum),
    ):
        merged["offsets"][name] = combine.reduceat(records["offsets"][name], first_of_each_bin)
    return merged
