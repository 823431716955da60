"""Writing `gathers.zarr`: each task reads its tiles' traces from wherever they lie in the files."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from dsva.formats import store, trace_index, words
from dsva.formats.catalogue import Some, split
from dsva.formats.geometry import Geometry
from dsva.formats.layout import Layout
from dsva.formats.settings import Word
from dsva.survey.axes import Box, TimeAxis, box_size, boxes

_TILE_BYTES = 16e6
"""The size of a stored chunk. Parallel file systems are slow with much smaller files, and small
surveys still get a few."""
_SPIKE_RATIO = 1000
"""A spike is this many times larger than the rest of its trace. No band-limited wavelet is."""
_SPIKE_SAMPLES = 3
"""The most samples in a spike. Its trace must have over ten times as many that are not zero."""
_BLOCKS_PER_TILE = 20
"""A task reads from every block of the index, so it takes one more tile for each so many blocks."""

Rejects = dict[str, Some]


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
    """The paths and layouts that every writing task needs. `moved` lists the header words that are
    not where the standard has them."""

    store: Path
    index: Path
    layouts: list[Layout]
    moved: list[Word]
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


def write_tiles(copying: Copying, batch: Batch) -> list[tuple[Box, NDArray[np.int64], Rejects]]:
    """Store the valid traces. Returns each tile's box, its fold, and its rejected traces by
    reason."""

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
) -> tuple[Box, NDArray[np.int64], Rejects]:
    names = "amplitude", "header", "offset", "azimuth"
    arrays = {name: store.open_array(copying.store, name) for name in names}
    *_, slots, size = arrays["amplitude"].chunks
    samples, headers = _read(split(copying.layouts, traces["number"]), copying.moved)
    faults = _faults(samples)
    rejects = {reason: Some.of(traces["number"][bad]) for reason, bad in faults.items()}

    (rows, columns), shape = tile.box, (len(tile.inline), len(tile.crossline))
    row = np.searchsorted(tile.inline, traces["bin"].real)
    cell = row * shape[1] + np.searchsorted(tile.crossline, traces["bin"].imag)
    # Azimuth and content break ties, so that the order of the files leaves no mark.
    ties = np.nan_to_num(samples[:, samples.shape[1] // 2]), np.nan_to_num(traces["azimuth"])
    order = np.lexsort((*ties, traces["offset"], cell))
    order = order[~np.any(list(faults.values()), axis=0)[order]]
    fold = np.bincount(cell[order], minlength=shape[0] * shape[1])
    slot = np.arange(len(order)) - np.repeat(np.cumsum(fold) - fold, fold)

    columns_of = {"header": headers, "offset": traces["offset"], "azimuth": traces["azimuth"]}
    shift = (traces["begins"] - copying.time.start) / copying.time.step
    columns_of["amplitude"] = _shifted(samples, shift.astype(np.float32), size)
    for first in range(0, fold.max(), slots):
        here = (slot >= first) & (slot < first + slots)
        count = min(slots, arrays["offset"].shape[2] - first)
        for name, values in columns_of.items():
            array = arrays[name].with_config({"write_empty_chunks": True})
            block = np.full((len(fold), count, *values.shape[1:]), array.fill_value, array.dtype)
            block[cell[order[here]], slot[here] - first] = values[order[here]]
            array[rows, columns, first : first + count] = block.reshape(*shape, *block.shape[1:])
    return tile.box, fold.reshape(shape), rejects


def _read(
    files: list[tuple[Layout, NDArray[np.int64]]], moved: list[Word]
) -> tuple[NDArray[np.float32], words.Bytes]:
    """The samples of these traces, padded with zeros to one length, and their big-endian
    headers."""
    longest = max(layout.sample_count for layout, _ in files)
    samples, headers = [], []
    for layout, numbers in files:
        raw = layout.read(numbers)
        values = words.decode(layout.sample_bytes(raw), layout.sample_format, layout.byte_order)
        missing = longest - layout.sample_count
        samples.append(np.pad(values, ((0, 0), (0, missing))) if missing else values)
        own = raw[:, : words.HEADER].copy()
        if layout.format == "su":
            own[:, words.SU_OWN_BYTES - 1 :] = 0
        headers.append(own if layout.byte_order == "big" else words.to_big_endian(own, moved))
    return samples[0] if len(samples) == 1 else np.concatenate(samples), np.concatenate(headers)


def _faults(samples: NDArray[np.float32]) -> dict[str, NDArray[np.bool_]]:
    """For each reason for rejection, the traces whose samples give it."""
    size = np.abs(samples)
    peak = size.max(axis=1)
    loud = (size > peak[:, None] / _SPIKE_RATIO).sum(axis=1, dtype=np.int32)
    spiked = (loud <= _SPIKE_SAMPLES) & np.isfinite(peak)
    spiked[spiked] = np.count_nonzero(samples[spiked], axis=1) > 10 * _SPIKE_SAMPLES
    return {
        "all zero": peak == 0,
        "with NaN or infinite samples": ~np.isfinite(peak),
        "with a huge spike": spiked,
    }


def _shifted(
    samples: NDArray[np.float32], shift: NDArray[np.float32], size: int
) -> NDArray[np.float32]:
    """Each trace moved later by `shift` samples, on an axis of `size`. A fraction of a sample is a
    phase shift, and leading and trailing zeros stay zero."""
    count = samples.shape[1]
    if count == size and not shift.any():
        return samples
    whole = np.round(shift).astype(int)
    fraction = shift - whole
    rows = np.flatnonzero((np.abs(fraction) > 1e-3) & np.isfinite(samples).all(axis=1))
    if len(rows):
        length = fft.next_fast_len(count + 32, real=True)
        phase_shift = np.exp(-2j * np.pi * np.outer(fraction[rows], fft.rfftfreq(length)))
        spectrum = fft.rfft(samples[rows].astype(float), length)
        moved = fft.irfft(spectrum * phase_shift, length)[:, :count]
        live = samples[rows] != 0
        inside = np.maximum.accumulate(live, 1) & np.maximum.accumulate(live[:, ::-1], 1)[:, ::-1]
        samples[rows] = np.clip(moved * inside, -3e38, 3e38)
    placed = np.zeros((len(samples), size), np.float32)
    for step in np.unique(whole[(whole > -count) & (whole < size)]):
        first, end = max(step, 0), min(step + count, size)
        placed[whole == step, first:end] = samples[whole == step, first - step : end - step]
    return placed
