"""Writing `gathers.zarr`: each task reads its tiles' traces from wherever they lie in the files."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dsva.formats import samples as sampling
from dsva.formats import store, trace_headers, trace_index, words
from dsva.formats.catalogue import Some, split
from dsva.formats.geometry import Geometry
from dsva.formats.layout import Layout
from dsva.formats.settings import InputSettings, Word, WordName
from dsva.survey.axes import Box, TimeAxis, box_size, boxes

_TILE_BYTES = 16e6
"""The size of a stored chunk. Parallel file systems are slow with much smaller files, and small
surveys still get a few."""
_BLOCKS_PER_TILE = 20
"""A task reads from every block of the index, so it takes one more tile for each so many blocks."""

MENDED, UNMUTED = "mended", "unmuted"
Findings = dict[str, Some]
"""The traces that are `MENDED`, those `UNMUTED`, and those rejected for each reason."""


@dataclass(frozen=True)
class Tile:
    """The bins of one stored chunk: their indices in the cube, and their line numbers."""

    box: Box
    inline: NDArray[np.int64]
    crossline: NDArray[np.int64]


@dataclass(frozen=True)
class Batch:
    """The tiles that one task writes, and where their traces are listed."""

    tiles: list[Tile]
    segments: list[trace_index.Segment]


@dataclass(frozen=True)
class Copying:
    """The paths and layouts that every writing task needs."""

    store: Path
    index: Path
    layouts: list[Layout]
    settings: InputSettings
    time: TimeAxis


def tile_shape(geometry: Geometry) -> tuple[int, int, int]:
    """The inlines, crosslines and slots of a stored chunk. The few fullest bins take several
    chunks."""
    slots = int(np.quantile(geometry.fold[geometry.fold > 0], 0.99, method="higher"))
    traces = _TILE_BYTES / (4 * geometry.time.size)
    slots = int(min(slots, traces))
    return *box_size(geometry.fold.shape, traces / slots, (1, 1)), slots


def create_arrays(path: Path, geometry: Geometry) -> None:
    """Create the store's empty arrays for the traces, and write its axes and maps."""
    shape, chunks = (*geometry.fold.shape, int(geometry.fold.max())), tile_shape(geometry)
    for name, size in (("amplitude", geometry.time.size), ("header", words.HEADER)):
        store.create_array(path, name, (*shape, size), (*chunks, size))
    for name in ("offset", "azimuth"):
        store.create_array(path, name, shape, chunks, np.nan)
    store.write_small(
        path,
        inline=geometry.inline,
        crossline=geometry.crossline,
        time=geometry.time.values,
        cdp=geometry.cdp,
        cdp_x=geometry.centre.real,
        cdp_y=geometry.centre.imag,
    )
    if geometry.shot_point is not None:
        store.write_small(path, shot_point=geometry.shot_point)


def tiles(geometry: Geometry) -> list[Tile]:
    """The tiles that hold any traces, row by row."""
    every = boxes(geometry.fold.shape, tile_shape(geometry)[:2])
    return [
        Tile(box, geometry.inline[box[0]], geometry.crossline[box[1]])
        for box in every
        if geometry.fold[box].any()
    ]


def batches(tiles: list[Tile], blocks: list[trace_index.Block]) -> Iterator[Batch]:
    """The tasks' work: runs of tiles from one row, with the parts of the index that list their
    traces."""
    size = 1 + len(blocks) // _BLOCKS_PER_TILE
    for _, grouped in groupby(tiles, lambda tile: tile.inline[0]):
        row = list(grouped)
        for first in range(0, len(row), size):
            own = row[first : first + size]
            start = complex(own[0].inline[0], own[0].crossline[0])
            end = complex(own[-1].inline[-1], own[-1].crossline[-1])
            found = (block.segment(start, end) for block in blocks)
            yield Batch(own, [segment for segment in found if segment[2]])


def write_tiles(copying: Copying, batch: Batch) -> list[tuple[Box, NDArray[np.int64], Findings]]:
    """Store the valid traces. Returns each tile's box, its fold and its findings."""

    def within(traces: NDArray[np.void], first: Tile, last: Tile) -> NDArray[np.void]:
        inline, crossline = traces["bin"].real, traces["bin"].imag
        rows = (inline >= first.inline[0]) & (inline <= last.inline[-1])
        return traces[rows & (crossline >= first.crossline[0]) & (crossline <= last.crossline[-1])]

    parts = (trace_index.read_segment(copying.index, segment) for segment in batch.segments)
    listed = np.concatenate([within(part, batch.tiles[0], batch.tiles[-1]) for part in parts])
    listed = listed[np.argsort(listed["number"])]
    return [_write_tile(copying, tile, within(listed, tile, tile)) for tile in batch.tiles]


def _write_tile(
    copying: Copying, tile: Tile, traces: NDArray[np.void]
) -> tuple[Box, NDArray[np.int64], Findings]:
    names = "amplitude", "header", "offset", "azimuth"
    arrays = {name: store.open_array(copying.store, name) for name in names}
    *_, slots, size = arrays["amplitude"].chunks
    samples, headers = _read(copying, traces)
    mended, faults = sampling.mend(samples)
    unmuted = sampling.mute(samples, traces["mute"], copying.settings.mutes)
    found = faults | {MENDED: mended, UNMUTED: unmuted}
    findings = {what: Some.of(traces["number"][flags]) for what, flags in found.items()}

    (rows, columns), shape = tile.box, (len(tile.inline), len(tile.crossline))
    row = np.searchsorted(tile.inline, traces["bin"].real)
    cell = row * shape[1] + np.searchsorted(tile.crossline, traces["bin"].imag)
    # Azimuth and content break ties, so that the order of the files leaves no mark.
    ties = samples[:, samples.shape[1] // 2], np.nan_to_num(traces["azimuth"])
    order = np.lexsort((*ties, traces["offset"], cell))
    order = order[~np.any(list(faults.values()), axis=0)[order]]
    fold = np.bincount(cell[order], minlength=shape[0] * shape[1])
    slot = np.arange(len(order)) - np.repeat(np.cumsum(fold) - fold, fold)

    columns_of = {"header": headers, "offset": traces["offset"], "azimuth": traces["azimuth"]}
    shift = (traces["begins"] - copying.time.start) / copying.time.step
    columns_of["amplitude"] = sampling.shifted(samples, shift.astype(np.float32), size)
    for first in range(0, fold.max(), slots):
        here = (slot >= first) & (slot < first + slots)
        count = min(slots, arrays["offset"].shape[2] - first)
        for name, values in columns_of.items():
            array = arrays[name].with_config({"write_empty_chunks": True})
            block = np.full((len(fold), count, *values.shape[1:]), array.fill_value, array.dtype)
            block[cell[order[here]], slot[here] - first] = values[order[here]]
            array[rows, columns, first : first + count] = block.reshape(*shape, *block.shape[1:])
    return tile.box, fold.reshape(shape), findings


def _read(copying: Copying, traces: NDArray[np.void]) -> tuple[NDArray[np.float32], words.Bytes]:
    """The samples of these traces, scaled and padded with zeros to one length, and their headers:
    big-endian, and in the first file's unit."""
    files, moved = split(copying.layouts, traces["number"]), copying.settings.headers
    longest, units = max(own.sample_count for own, _ in files), copying.layouts[0].units or "metres"
    samples, headers = [], []
    for layout, numbers in files:
        raw, missing = layout.read(numbers), longest - layout.sample_count
        values = layout.samples(raw)
        samples.append(np.pad(values, ((0, 0), (0, missing))) if missing else values)
        own = raw[:, : words.HEADER].copy()
        if layout.spread:
            layout.spread.apply(own, layout, copying.settings, numbers)
        if layout.format == "su":
            own[:, words.SU_OWN_BYTES - 1 :] *= _in_use(moved)[words.SU_OWN_BYTES - 1 :]
        if layout.byte_order == "little":
            own = words.to_big_endian(own, [word for word in moved.values() if word])
        trace_headers.convert(own, layout.words(copying.settings), layout.units or "metres", units)
        headers.append(own)
    joined = samples[0] if len(samples) == 1 else np.concatenate(samples)
    header, weighted = np.concatenate(headers), np.abs(traces["gain"]) != 1
    if (traces["gain"] != 1).any():
        with np.errstate(over="ignore", invalid="ignore"):
            joined *= traces["gain"][:, None]
    if word := words.places(moved).get("weighting"):  # lest it be applied again
        header[weighted, word.byte - 1 : word.byte - 1 + word.size] = 0
    return joined, header


def _in_use(moved: Mapping[WordName, Word | None]) -> NDArray[np.bool_]:
    """Which bytes of a header hold the user's own words."""
    used = np.zeros(words.HEADER, bool)
    for word in filter(None, moved.values()):
        used[word.byte - 1 : word.byte - 1 + word.size] = True
    return used
