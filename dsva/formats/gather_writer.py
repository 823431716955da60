"""Write `gathers.zarr`: copy the traces from the input files into CMP gathers.

The map of bins is cut into shards, and one task writes each shard. A task works through its shard
in tiles, which are rectangles of bins whose traces fit in memory. It reads the traces of each tile
from wherever they lie in the input files. A slot is the position of a trace within its gather.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dsva.array_types import BoolArray, ComplexArray, Float32Array, IndexArray, IntArray
from dsva.errors import InputError
from dsva.formats import header_words, store, trace_headers, trace_index
from dsva.formats import samples as sampling
from dsva.formats.catalogue import TraceTally, split_by_file
from dsva.formats.geometry import CubeGeometry
from dsva.formats.header_words import TRACE_HEADER_BYTES, ByteArray
from dsva.formats.layout import FileLayout
from dsva.formats.settings import InputSettings
from dsva.formats.shards import ShardedArray, shard_size
from dsva.formats.stored_survey import StoredTraces
from dsva.survey.axes import Box, TimeAxis, absolute_box, box_size, split_into_boxes

_TILE_BYTES = 16e6
"""The size in bytes of the samples of one tile, which a task sorts at one time. Larger tiles need
more memory, and smaller tiles need more separate reads. A tile's headers are one stored chunk."""

_CHUNK_BYTES = 1e6
"""The size in bytes of a stored chunk of samples. A chunk of this size stays in the processor's
cache, and is quick to read when only one gather is needed."""

_TILE_FOLD_QUANTILE = 0.99
"""A tile has enough slots for this fraction of the bins that have traces. Using the highest fold
instead would let a few very full bins leave most slots of every tile empty."""

_BYTES_PER_SAMPLE = 4
"""Samples are stored as 32-bit floats."""

_SEQUENCE_NUMBER_BYTES = 8
"""A trace header starts with two sequence numbers, which may change when a file is copied."""

REPAIRED = "mended"
"""The key in `TraceTallies` of the traces in which spikes or non-finite samples were zeroed."""

UNMUTED = "unmuted"
"""The key in `TraceTallies` of the traces whose header states a mute that has not been applied."""

TraceTallies = dict[str, TraceTally]
"""Counts of traces with problems. Each key is `REPAIRED`, `UNMUTED` or a reason for rejection."""


@dataclass(frozen=True)
class GatherWritePlan:
    """Everything that a task needs in order to write one shard of the gathers."""

    arrays: dict[str, ShardedArray]
    """The arrays to fill, by name: `amplitude`, `header`, `offset` and `azimuth`."""
    lines: tuple[IntArray, IntArray]
    """The inline numbers and the crossline numbers of the whole survey."""
    index: Path
    """The scratch folder of the trace index, which says which traces belong to each bin."""
    blocks: list[trace_index.IndexBlock]
    """The files of the trace index."""
    layouts: list[FileLayout]
    """How each input file stores its traces."""
    settings: InputSettings
    time: TimeAxis
    """The time axis of the stored gathers."""
    chosen_bins: BoolArray | None = None
    """A map that is True at the bins inside `input.polygon`, or None if there is no polygon."""
    stored: StoredTraces | None = None
    """An existing store whose traces are merged with those of the input files."""


@dataclass(frozen=True)
class _TileTraces:
    """The traces of one rectangle of bins, ready to be stored."""

    bins: ComplexArray
    """The bin of each trace, as inline + i crossline."""
    values: dict[str, NDArray]
    """For each output array, the values with one row for each trace."""
    order: IndexArray
    """The rows of `values` that are to be stored, in order of bin and then of offset."""


def tile_shape(geometry: CubeGeometry) -> tuple[int, int, int]:
    """Return the numbers of inlines, crosslines and slots (traces per bin) in a tile.

    A tile is the block of traces that is sorted in memory at one time. It has enough slots for
    nearly all bins. The few fullest bins continue in further blocks along the slot axis.
    """
    live_fold = geometry.fold[geometry.fold > 0]
    high_fold = int(np.quantile(live_fold, _TILE_FOLD_QUANTILE, method="higher"))
    traces_per_tile = _TILE_BYTES / (_BYTES_PER_SAMPLE * geometry.time.size)
    slots = int(min(high_fold, traces_per_tile))
    inlines, crosslines = box_size(geometry.fold.shape, traces_per_tile / slots, (1, 1))
    return inlines, crosslines, slots


def _sample_chunk_bins(tile: tuple[int, int, int], sample_count: int) -> tuple[int, ...]:
    """Return the numbers of inlines and crosslines in a stored chunk of samples.

    `tile` gives the inlines, crosslines and slots that are written at one time, and a whole number
    of chunks must fit in it. Among such shapes, the one whose size is closest to `_CHUNK_BYTES` is
    chosen. A tie goes to the shape with fewer inlines.
    """
    divisors = [
        np.array([n for n in range(1, length + 1) if length % n == 0]) for length in tile[:2]
    ]
    ideal_bin_count = _CHUNK_BYTES / (_BYTES_PER_SAMPLE * sample_count * tile[2])
    return min(
        product(*divisors),
        key=lambda shape: (abs(np.log(prod(shape) / ideal_bin_count)), shape[0]),
    )


def create_arrays(path: Path, geometry: CubeGeometry) -> dict[str, ShardedArray]:
    """Create the arrays of a new store of gathers at `path`.

    The axes, CDP numbers and bin coordinates are written at once. The four arrays with values for
    each trace (`amplitude`, `header`, `offset` and `azimuth`) are returned empty, by name.
    """
    shape = (*geometry.fold.shape, int(geometry.fold.max()))  # (inline, crossline, slot)
    sample_count = geometry.time.size
    tile = tile_shape(geometry)
    shard_bins = shard_size(geometry.fold.shape, tile)
    sample_chunk = (*_sample_chunk_bins(tile, sample_count), tile[2], sample_count)

    # Each of these holds the shape of the array, of one chunk, and of the bins in one shard.
    amplitude_shapes = ((*shape, sample_count), sample_chunk, shard_bins)
    header_shapes = ((*shape, TRACE_HEADER_BYTES), (*tile, TRACE_HEADER_BYTES), shard_bins)
    arrays = {
        "amplitude": store.create_sharded(path, "amplitude", amplitude_shapes),
        "header": store.create_sharded(path, "header", header_shapes),
    }
    for name in ("offset", "azimuth"):
        arrays[name] = store.create_sharded(path, name, (shape, tile, shard_bins), fill=np.nan)

    store.write_small_arrays(
        path,
        inline=geometry.inline,
        crossline=geometry.crossline,
        time=geometry.time.values,
        cdp=geometry.cdp,
        cdp_x=geometry.bin_centres.real,
        cdp_y=geometry.bin_centres.imag,
    )
    if geometry.shot_point is not None:
        store.write_small_arrays(path, shot_point=geometry.shot_point)
    return arrays


def write_shard(plan: GatherWritePlan, box: Box) -> tuple[IntArray, TraceTallies]:
    """Copy the valid traces of one shard from the input files into the store.

    A shard is a rectangle of bins that has one file in each array. `box` holds its inline and
    crossline indices. Returns the fold of its bins on (inline, crossline), and counts of the traces
    that were repaired, were found unmuted, or were rejected.
    """
    shard_entries = _read_index_entries(plan, box)
    inline, crossline = _line_numbers(plan, box)
    fold = np.zeros((len(inline), len(crossline)), np.int64)
    tallies: TraceTallies = {}
    tile_bins = plan.arrays["offset"].chunk[:2]
    dataset = plan.stored.open() if plan.stored else None
    with ExitStack() as open_files:
        writers = {
            name: open_files.enter_context(array.shard_writer(box))
            for name, array in plan.arrays.items()
        }
        for tile_in_shard in split_into_boxes(fold.shape, tile_bins):
            tile = absolute_box(box, tile_in_shard)
            entries = _entries_in_box(plan, shard_entries, tile)
            traces = None
            if len(entries):
                traces, tile_tallies = _read_new_traces(plan, entries)
                tallies = {
                    problem: tallies.get(problem, TraceTally()) + tally
                    for problem, tally in tile_tallies.items()
                }
            if plan.stored and dataset is not None:
                stored_traces = plan.stored.read(dataset, _line_numbers(plan, tile), plan.time)
                if stored_traces:
                    traces = _merge_traces(plan, *stored_traces, traces, entries["number"])
            if traces:
                fold[tile_in_shard] = _store_gathers(plan, writers, tile, traces)
    return fold, tallies


def _line_numbers(plan: GatherWritePlan, box: Box) -> tuple[IntArray, IntArray]:
    """Return the inline numbers and the crossline numbers of a rectangle of bins."""
    return plan.lines[0][box[0]], plan.lines[1][box[1]]


def _read_index_entries(plan: GatherWritePlan, box: Box) -> NDArray[np.void]:
    """Look up the traces of a rectangle of bins in the trace index.

    Returns one `trace_index.TRACE_DTYPE` entry for each trace, in the order of the input files.
    """
    inline, crossline = _line_numbers(plan, box)
    # The index names a bin by the complex number inline + i crossline, and is sorted by it.
    first_bin = complex(inline[0], crossline[0])
    last_bin = complex(inline[-1], crossline[-1])
    entries_by_block = [np.zeros(0, trace_index.TRACE_DTYPE)]
    for block in plan.blocks:
        nearby_entries = block.read(plan.index, first_bin, last_bin)
        if len(nearby_entries):
            entries_by_block.append(_entries_in_box(plan, nearby_entries, box))
    entries = np.concatenate(entries_by_block)
    if plan.chosen_bins is not None:
        chosen_keys = (inline[:, None] + 1j * crossline)[plan.chosen_bins[box]]
        entries = entries[np.isin(entries["bin"], chosen_keys)]
    return entries[np.argsort(entries["number"])]


def _entries_in_box(plan: GatherWritePlan, entries: NDArray[np.void], box: Box) -> NDArray[np.void]:
    """Return the entries of the trace index whose bins lie inside a rectangle of bins.

    The field `bin` of an entry is the complex number inline + i crossline.
    """
    box_inlines, box_crosslines = _line_numbers(plan, box)
    inline = entries["bin"].real
    crossline = entries["bin"].imag
    is_inside = (inline >= box_inlines[0]) & (inline <= box_inlines[-1])
    is_inside &= (crossline >= box_crosslines[0]) & (crossline <= box_crosslines[-1])
    return entries[is_inside]


def _read_new_traces(
    plan: GatherWritePlan, entries: NDArray[np.void]
) -> tuple[_TileTraces, TraceTallies]:
    """Read the traces of one rectangle of bins from the input files, clean them and sort them.

    `entries` holds one entry of the trace index (`trace_index.TRACE_DTYPE`) for each trace. Returns
    the traces, and counts of those that were repaired, were found unmuted, or were rejected.
    """
    samples, headers = _read_samples_and_headers(plan, entries)
    is_repaired, rejections = sampling.zero_bad_samples(samples)
    is_unmuted = sampling.check_or_apply_mutes(samples, entries["mute"], plan.settings.mutes)
    problems = rejections | {REPAIRED: is_repaired, UNMUTED: is_unmuted}
    tallies = {
        problem: TraceTally.from_numbers(entries["number"][has_problem])
        for problem, has_problem in problems.items()
    }

    order = _sort_traces(entries["bin"], entries["offset"], entries["azimuth"], samples)
    is_rejected = np.any(list(rejections.values()), axis=0)
    order = order[~is_rejected[order]]

    # Traces may have different recording delays, so move them all onto the store's time axis.
    shift_in_samples = (entries["begins"] - plan.time.start) / plan.time.step
    sample_count = plan.arrays["amplitude"].chunk[-1]
    amplitude = sampling.shift_traces(samples, shift_in_samples.astype(np.float32), sample_count)
    trace_values = {
        "header": headers,
        "offset": entries["offset"],
        "azimuth": entries["azimuth"],
        "amplitude": amplitude,
    }
    return _TileTraces(entries["bin"], trace_values, order), tallies


def _sort_traces(
    bins: ComplexArray, offset: Float32Array, azimuth: Float32Array, samples: Float32Array
) -> IndexArray:
    """Return the indices that sort traces by their `bins` (inline + i crossline), then by offset.

    Ties are broken by azimuth and then by the middle sample, so that the result does not depend on
    the order of the traces in the files.
    """
    middle_sample = samples[:, samples.shape[1] // 2]
    return np.lexsort((middle_sample, np.nan_to_num(azimuth), offset, bins.imag, bins.real))


def _merge_traces(
    plan: GatherWritePlan,
    stored_bins: ComplexArray,
    stored_values: dict[str, NDArray],
    new: _TileTraces | None,
    trace_numbers: IntArray,
) -> _TileTraces:
    """Sort the traces of an existing store together with the `new` traces of the same bins.

    `trace_numbers` holds the number of each new trace in the input files. Raises `InputError` if a
    new trace is a copy of a stored trace.
    """
    if new is None:
        order = np.argsort(stored_bins, kind="stable")
        return _TileTraces(stored_bins, stored_values, order)

    bins = np.concatenate([stored_bins, new.bins[new.order]])
    values = {
        name: np.concatenate([stored_values[name], new_values[new.order]])
        for name, new_values in new.values.items()
    }
    order = _sort_traces(bins, values["offset"], values["azimuth"], values["amplitude"])

    # The sort puts a copy directly after its original.
    is_new = order >= len(stored_bins)
    pairs = np.flatnonzero(~is_new[:-1] & is_new[1:])
    for compared in (
        bins[:, None],
        values["header"][:, _SEQUENCE_NUMBER_BYTES:],
        values["amplitude"],
    ):
        pairs = pairs[(compared[order[pairs]] == compared[order[pairs + 1]]).all(axis=1)]
    if len(pairs):
        copies = new.order[order[pairs[:1] + 1] - len(stored_bins)]
        [(layout, numbers)] = split_by_file(plan.layouts, trace_numbers[copies])
        raise InputError(
            f"{layout.path}: trace {numbers[0] + 1} is already in the store, with the same header "
            "and samples. Give only files that have not been added before."
        )
    return _TileTraces(bins, values, order)


def _store_gathers(
    plan: GatherWritePlan, writers: dict[str, Callable], tile: Box, tile_traces: _TileTraces
) -> IntArray:
    """Store the traces of a rectangle of bins as gathers, and return the fold of its bins.

    Each trace goes into the next free slot (trace position) of its bin.

    Parameters
    ----------
    plan
        Holds the output arrays.
    writers
        For each output array, a function that stores a block of values at a (row, column, slot).
    tile
        The inline and crossline indices of the rectangle.
    tile_traces
        The traces, and the order in which to store them.
    """
    inline, crossline = _line_numbers(plan, tile)
    row = np.searchsorted(inline, tile_traces.bins.real)
    column = np.searchsorted(crossline, tile_traces.bins.imag)
    bin_index = row * len(crossline) + column
    order = tile_traces.order
    map_shape = (len(inline), len(crossline))
    fold = np.bincount(bin_index[order], minlength=map_shape[0] * map_shape[1])
    gather_starts = np.cumsum(fold) - fold
    slot = np.arange(len(order)) - np.repeat(gather_starts, fold)

    slots_per_chunk = plan.arrays["amplitude"].chunk[-2]
    for first_slot in range(0, fold.max(), slots_per_chunk):
        is_in_block = (slot >= first_slot) & (slot < first_slot + slots_per_chunk)
        traces = order[is_in_block]
        slot_in_block = slot[is_in_block] - first_slot
        corner = (tile[0].start, tile[1].start, first_slot)
        for name, values in tile_traces.values.items():
            array = plan.arrays[name]
            block_shape = (len(fold), slots_per_chunk, *values.shape[1:])
            if len(traces) == len(fold) * slots_per_chunk:  # Every slot is filled, in this order.
                block = values[traces].reshape(block_shape)
            else:
                block = np.full(block_shape, array.fill_value, array.dtype)
                block[bin_index[traces], slot_in_block] = values[traces]
            writers[name](corner, block.reshape(*map_shape, *block.shape[1:]))
    return fold.reshape(map_shape)


def _read_samples_and_headers(
    plan: GatherWritePlan, entries: NDArray[np.void]
) -> tuple[Float32Array, ByteArray]:
    """Read traces from the input files.

    `entries` are entries of the trace index (`trace_index.TRACE_DTYPE`), in the order of the files.

    Returns
    -------
    samples
        On (trace, time). Each trace is multiplied by the gain in its entry, and is padded with
        zeros to the length of the longest trace.
    headers
        On (trace, byte). They are big-endian, with lengths in the unit of the first input file.
    """
    traces_by_file = split_by_file(plan.layouts, entries["number"])
    max_sample_count = max(layout.sample_count for layout, _ in traces_by_file)
    samples_by_file = []
    headers_by_file = []
    for layout, trace_numbers in traces_by_file:
        raw_traces = layout.read_traces(trace_numbers)
        file_samples = layout.decode_samples(raw_traces)
        padding = max_sample_count - layout.sample_count
        if padding:
            file_samples = np.pad(file_samples, ((0, 0), (0, padding)))
        samples_by_file.append(file_samples)
        headers_by_file.append(_headers_for_store(plan, layout, raw_traces, trace_numbers))

    # The samples of a single file are used as they are, which saves a copy.
    samples = samples_by_file[0] if len(samples_by_file) == 1 else np.concatenate(samples_by_file)
    headers = np.concatenate(headers_by_file)

    gain = entries["gain"]
    if (gain != 1).any():
        with np.errstate(over="ignore", invalid="ignore"):
            samples *= gain[:, None]
    # Clear the weighting factor where it was applied, so that no other program applies it again.
    # A gain of -1 only reverses the polarity.
    weighting_word = header_words.locate_words(plan.settings.headers).get("weighting")
    if weighting_word:
        was_weighted = np.abs(gain) != 1
        headers[was_weighted, weighting_word.byte_slice] = 0
    return samples, headers


def _headers_for_store(
    plan: GatherWritePlan, layout: FileLayout, raw_traces: ByteArray, trace_numbers: IntArray
) -> ByteArray:
    """Return the headers of traces from one input file, in the form in which they are stored.

    `raw_traces` holds the bytes of the traces on (trace, byte), and `trace_numbers` their indices
    in the file that `layout` describes. The returned headers are big-endian, have lengths in the
    unit of the first input file, and include any geometry from SPS files.
    """
    headers = raw_traces[:, :TRACE_HEADER_BYTES].copy()
    user_defined_words = [word for word in plan.settings.headers.values() if word]
    if layout.sps_geometry:
        layout.sps_geometry.fill_headers(headers, layout, plan.settings, trace_numbers)
    if layout.has_su_headers:
        # SU uses the end of the header for private words, which would be misread as SEG-Y words.
        # Clear them, except where the user has said that a word lies.
        keep_byte = np.arange(TRACE_HEADER_BYTES) < header_words.SU_FIRST_PRIVATE_BYTE - 1
        for word in user_defined_words:
            keep_byte[word.byte_slice] = True
        headers *= keep_byte
    if layout.byte_order == "little":
        headers = header_words.to_big_endian(headers, user_defined_words)
    trace_headers.convert_length_units(
        headers,
        layout.word_positions(plan.settings),
        from_units=layout.units or "metres",
        to_units=plan.layouts[0].units or "metres",
    )
    return headers
