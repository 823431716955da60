"""Runs a migration scan on the workers.

A scan migrates some lines several times, each time with the velocity model multiplied by another
scale. The image is cut into rectangular tiles. Each task migrates one tile with all the scales,
from the traces that lie within the migration aperture of that tile.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dsva.array_types import Float32Array, FloatArray, IndexArray
from dsva.cluster import tiling
from dsva.errors import InputError
from dsva.imaging.kirchhoff import ScaledModels
from dsva.imaging.migration_input import bins_within
from dsva.imaging.traveltimes import SlownessGrid
from dsva.inversion.depth_problem import DepthProblem
from dsva.methods.crp import tuning
from dsva.methods.crp.layout import ScanLayout
from dsva.methods.crp.picker import CmpProfiles, PickTable, ScanPicker
from dsva.methods.crp.vertical_time import RecordedOffsets
from dsva.survey.axes import Box, box_size, split_into_boxes
from dsva.survey.gathers import GatherReader, Gathers
from dsva.velocity.nodes import grid_locations
from dsva.velocity.volume import Anisotropy, DepthVolume, fraction_below

_BYTES_PER_SAMPLE = 4
"""The size in bytes of one sample of a migrated gather, which is a 32-bit float."""


@dataclass(frozen=True)
class ImageTile:
    """A rectangle of CMPs that one task migrates, with the readers of the traces that it needs."""

    layout: ScanLayout
    y: FloatArray
    """The distance in m of each of the tile's lines from the survey's first inline."""
    x: FloatArray
    """The distance in m of each of the tile's CMPs from the start of its line."""
    readers: list[GatherReader]
    """Functions that together read all the gathers within the migration aperture of the tile."""

    def migrate(
        self, scaled_models: ScaledModels, cross_dip_sines: Float32Array | None = None
    ) -> tuple[Float32Array, RecordedOffsets]:
        """Read the traces around this tile, and migrate them with each of the scaled models.

        If `cross_dip_sines` is given, on (line, CMP, depth), it is filled with the sine of the
        image's dip across the lines, as straight rays would see it.

        Returns
        -------
        gathers
            The migrated gathers on (scaled model, offset class, line, CMP, depth). The depth axis
            is padded with zeros.
        recorded_offsets
            The largest offsets that were recorded around each CMP, line after line.
        """
        migration = self.layout.migration
        # Each table has a row for each input bin: its y, its x and its largest offset, in m.
        bin_tables = [np.zeros((0, 3))]

        def load_and_list_bins(reader: GatherReader) -> Gathers:
            """Read and condition some gathers, and add their bins to `bin_tables`."""
            gathers = self.layout.migration_input.load(reader)
            bin_y = migration.bin_grid.to_metres(0, gathers.location[:, 0])
            bin_x = migration.bin_grid.to_metres(1, gathers.location[:, 1])
            # A gather is sorted by offset, so its last trace has its largest offset.
            bin_tables.append(np.c_[bin_y, bin_x, gathers.offset[gathers.starts[1:] - 1]])
            return gathers

        migrated_gathers = migration.migrate(
            scaled_models, self.y, self.x, map(load_and_list_bins, self.readers), cross_dip_sines
        )
        return migrated_gathers, self._find_recorded_offsets(np.concatenate(bin_tables))

    def _find_recorded_offsets(self, input_bins: FloatArray) -> RecordedOffsets:
        """Look up the largest recorded offset at several distances on each side of the tile's CMPs.

        `input_bins` has a row for each bin that was read: its y, its x and its largest offset in m.
        """
        distances = np.linspace(0, self.layout.migration.aperture / 2, tuning.FRESNEL_DISTANCES)
        # The points are on (CMP, distance, side, y or x).
        shifts = distances[:, None, None] * [[0, -1], [0, 1]]
        points = grid_locations(self.y, self.x)[:, None, None] + shifts
        _, nearest_bins = KDTree(input_bins[:, :2]).query(points, k=tuning.OFFSET_NEIGHBOURS)
        # The tree marks a missing neighbour by an index one past the end, which reads this zero.
        bin_max_offsets = np.append(input_bins[:, 2], 0)
        on_both_sides = bin_max_offsets[nearest_bins].max(axis=3).min(axis=2)
        return RecordedOffsets(distances[1], np.minimum.accumulate(on_both_sides, axis=1))


@dataclass(frozen=True)
class MigrationScan:
    """The depth migrations of some inlines, with one velocity model times each of several scales.

    Nothing is migrated until `map_tiles` or `pick_reflections` is called.
    """

    depth_problem: DepthProblem
    layout: ScanLayout
    model: DepthVolume
    """The interval velocity in m/s that is scaled."""
    scales: FloatArray
    """The factors on the velocity, in ascending order."""
    line_indices: IndexArray
    """The indices of the inlines to migrate."""

    @property
    def shape(self) -> tuple[int, int]:
        """The number of lines that are migrated, and the number of CMPs on each line."""
        return len(self.line_indices), len(self.depth_problem.bin_grid.lines[1])

    @property
    def tile_size(self) -> tuple[int, int]:
        """The number of lines, and of CMPs along them, that one task migrates.

        A tile is as large as a thread's memory allows, but small enough that the work is shared
        among the threads. An `InputError` is raised if even one CMP does not fit in memory.

        A tile is the rectangle of CMPs that one task migrates.
        """
        executor = self.depth_problem.executor
        traces_per_scale = len(self.layout.class_offsets) + tuning.WORKING_TRACES_PER_MEMBER
        depth_count = self.layout.migration.depths.size
        bytes_per_cmp = _BYTES_PER_SAMPLE * len(self.scales) * traces_per_scale * depth_count
        available_bytes = min(tuning.TILE_BYTES, executor.cache_bytes / executor.size.threads)
        if bytes_per_cmp > available_bytes:
            raise InputError(
                f"One CMP of a crp scan needs {bytes_per_cmp / 1e6:.0f} MB, and a worker has room "
                f"for {available_bytes / 1e6:.0f} MB. Raise cluster.memory or crp.step, or lower "
                "depth.max."
            )

        line_count, cmps_per_line = self.shape
        thread_count = executor.size.total_cores
        cmps_per_thread: float = ceil(line_count * cmps_per_line / thread_count)
        if thread_count > 1:
            cmps_per_thread *= tuning.TILE_SIZE_MARGIN
        cmps_per_tile = min(available_bytes / bytes_per_cmp, cmps_per_thread)

        # The tile's shape is chosen in survey bins, which include the lines that are skipped.
        line_stride = int(np.diff(self.line_indices).min()) if line_count > 1 else 1
        tile_inlines, tile_cmps = box_size(
            (line_count * line_stride, cmps_per_line), cmps_per_tile * line_stride, (line_stride, 1)
        )
        return tile_inlines // line_stride, tile_cmps

    def map_tiles(
        self, task: Callable[..., Any], extra_arguments: Callable[[Box], tuple]
    ) -> Iterator[Any]:
        """Run `task` on the workers for each tile of the image, and iterate over the results.

        The call is `task(tile, scaled_models, *extra_arguments(box))`, where `box` holds the
        tile's slices of the lines and of the CMPs. The results are in the order of `tile_boxes`.
        """
        executor = self.depth_problem.executor
        scaled_models = executor.submit(
            build_scaled_models,
            self.model,
            self.layout,
            self.scales,
            self.depth_problem.update_top,
            self.depth_problem.anisotropy,
        )
        task_arguments = (
            (self._build_tile(box), scaled_models, *extra_arguments(box)) for box in self.tile_boxes
        )
        return executor.stream(task, task_arguments)

    @property
    def tile_boxes(self) -> list[Box]:
        """The tiles of the image, each as a slice of `line_indices` and a slice of the CMPs."""
        return split_into_boxes(self.shape, self.tile_size)

    def _build_tile(self, box: Box) -> ImageTile:
        """Describe the tile of the image in `box`, with readers for the traces in its aperture.

        `box` holds a slice of the scanned lines and a slice of the CMPs. No trace is read yet.

        A tile is the rectangle of CMPs that one task migrates.
        """
        bin_grid = self.depth_problem.bin_grid
        source = self.depth_problem.source
        aperture = self.layout.migration.aperture
        y = bin_grid.bin_positions(0)[self.line_indices[box[0]]]
        x = bin_grid.bin_positions(1)[box[1]]
        input_ranges = [(y[0] - aperture, y[-1] + aperture), (x[0] - aperture, x[-1] + aperture)]
        rows, columns = bins_within(bin_grid, input_ranges)
        chunk_bytes = min(self.depth_problem.executor.chunk_bytes, tuning.READ_BYTES)
        # A chunk is a rectangle of bins whose traces are read at once.
        chunks = []
        if source.survey.fold[rows, columns].any():
            chunks = tiling.split_into_chunks(source.survey, chunk_bytes, (1, 1), (rows, columns))
        return ImageTile(self.layout, y, x, [source.reader(chunk) for chunk in chunks])

    def line_numbers(self, box: Box) -> tuple[FloatArray, FloatArray]:
        """Return the inline and crossline numbers in a `box` of the scanned lines and the CMPs."""
        inlines, crosslines = self.depth_problem.bin_grid.lines
        return inlines[self.line_indices[box[0]]], crosslines[box[1]]

    def sample_columns(self, volume: DepthVolume, box: Box) -> FloatArray:
        """Interpolate a `volume` to the image's samples in one tile's `box`, on (CMP, depth)."""
        depths = self.layout.migration.depths.values
        values = volume.on_axes((*self.line_numbers(box), depths)).values
        return np.ascontiguousarray(values.reshape(-1, len(depths)))

    def pick_reflections(
        self, picker: ScanPicker, water_period: FloatArray, horizon_times: FloatArray
    ) -> PickTable:
        """Migrate the scan on the workers, and return the picks at every CMP of its lines.

        `water_period` is a map of the two-way time through the water, and `horizon_times` holds a
        map of two-way vertical time for each horizon. Both are in s, on the model's lateral axes.
        In the result, `line` and `column` are the inline and crossline indices in the survey.
        """
        v_vertical = self.depth_problem.vertical_velocity(self.model)
        scan_top = self.depth_problem.update_top
        if scan_top is None:
            scan_top = 0 * water_period
        # The maps are stacked as the layers of one volume, so that one call interpolates them all.
        stacked_maps = np.dstack([scan_top, water_period, *horizon_times])
        map_indices = np.arange(stacked_maps.shape[2], dtype=float)
        map_volume = DepthVolume((*self.model.axes[:2], map_indices), stacked_maps)

        def picking_arguments(box: Box) -> tuple[ScanPicker, CmpProfiles]:
            """Return the picker, and the velocity and the maps at the CMPs of one tile."""
            inlines, crosslines = self.line_numbers(box)
            tile_maps = map_volume.on_axes((inlines, crosslines, map_indices)).values
            tile_top, tile_period, *tile_horizons = tile_maps.reshape(-1, len(map_indices)).T.copy()
            return picker, CmpProfiles(
                v_vertical=self.sample_columns(v_vertical, box),
                scan_top=tile_top,
                water_period=tile_period,
                horizon_times=np.array(tile_horizons),
            )

        picks_by_tile = list(self.map_tiles(migrate_and_pick_tile, picking_arguments))
        # Each tile numbers its CMPs from zero, line after line. Convert to indices in the survey.
        for (line_slice, cmp_slice), picks in zip(self.tile_boxes, picks_by_tile, strict=True):
            line_in_tile, cmp_in_tile = np.divmod(picks["column"], cmp_slice.stop - cmp_slice.start)
            picks["line"] = self.line_indices[line_slice][line_in_tile]
            picks["column"] = cmp_slice.start + cmp_in_tile
        return {
            name: np.concatenate([picks[name] for picks in picks_by_tile])
            for name in picks_by_tile[0]
        }


def build_slowness_grid(
    model: DepthVolume, layout: ScanLayout, anisotropy: Anisotropy | None
) -> SlownessGrid:
    """Resample a velocity model as slowness on the cubic cells in which traveltimes are computed.

    The cell size is a fixed fraction of the largest live offset, and is coarser in 3-D. The grid
    extends beyond the bins by just over half the largest offset, to hold the sources and receivers.
    """
    cells_in_2d, cells_in_3d = tuning.TRAVELTIME_CELLS_PER_SPREAD
    is_3d = layout.migration.dimensions > 1
    cell_size = layout.max_live_offset / (cells_in_3d if is_3d else cells_in_2d)
    margin = layout.class_offsets[-1] * tuning.GRID_MARGIN_OVER_OFFSET
    return SlownessGrid.from_model(model, layout.migration.bin_grid, cell_size, margin, anisotropy)


def build_scaled_models(
    model: DepthVolume,
    layout: ScanLayout,
    scales: FloatArray,
    scan_top: FloatArray | None,
    anisotropy: Anisotropy | None,
) -> ScaledModels:
    """Prepare the velocity `model` times each of the `scales`, in the form that migration needs.

    The result lists slowness grids, each with the scales that the migration must still apply to it.
    Scaling a whole model only scales its traveltimes, so one grid then serves for all the scales.
    If `scan_top` gives a map of depths in m, only the velocity below it is scaled. The rays then
    change too, and each scale needs a separate grid.
    """
    if scan_top is None:
        return [(build_slowness_grid(model, layout, anisotropy), scales)]
    scaled_fraction = fraction_below(model.axes[2], scan_top)
    scaled_volumes = (
        model.with_values(model.values * (1 + (scale - 1) * scaled_fraction)) for scale in scales
    )
    return [
        (build_slowness_grid(volume, layout, anisotropy), np.ones(1)) for volume in scaled_volumes
    ]


def migrate_and_pick_tile(
    tile: ImageTile, scaled_models: ScaledModels, picker: ScanPicker, profiles: CmpProfiles
) -> PickTable:
    """Migrate one tile of the image with every scaled model, and return the picks in that tile.

    In the result, `column` counts the CMPs of the tile from zero, line after line. `cross_sine` is
    the sine of the reflector's dip across the lines. It is positive where depth grows with the line
    number, and zero on a 2-D line.
    """
    migration = tile.layout.migration
    depth_axis = migration.depths
    is_3d = migration.dimensions > 1
    straight_ray_sines = np.zeros((len(tile.y), len(tile.x), depth_axis.size), np.float32)
    gathers, recorded_offsets = tile.migrate(scaled_models, straight_ray_sines if is_3d else None)
    # The picker treats each CMP alone, so the axes of line and CMP are merged.
    gathers = gathers.reshape(*gathers.shape[:2], -1, gathers.shape[4])
    picks = picker(gathers, depth_axis.step, recorded_offsets, profiles)

    depth_index = np.round(picks["model_depth"] / depth_axis.step).astype(int)
    at_picks = picks["column"], depth_index.clip(0, depth_axis.size - 1)
    # The migration measures dip with straight rays. By Snell's law, the true sine is larger by the
    # ratio of the local velocity to the average velocity above, which is 2 depth / time.
    local_over_average = (
        profiles.v_vertical[at_picks] * picks["time"] / (2 * picks["model_depth"] + 1e-6)
    )
    sine = straight_ray_sines.reshape(-1, depth_axis.size)[at_picks] * local_over_average
    return picks | {"cross_sine": sine.clip(-tuning.MAX_CROSS_DIP_SINE, tuning.MAX_CROSS_DIP_SINE)}


def make_scan_scales(
    slow_range: float, fast_range: float, fine_range: float, step: float
) -> FloatArray:
    """Return the ascending factors by which a migration scan multiplies the velocity.

    The factors include 1, and lie between 1 - `slow_range` and 1 + `fast_range`. They are `step`
    apart within `fine_range` of 1, and twice as far apart beyond that. All arguments are fractions
    of the velocity, so 0.04 means 4%.
    """

    def departures_from_one(max_departure: float) -> FloatArray:
        """Return the positive distances from 1 of the factors on one side of the scan."""
        # The small additions keep rounding errors from dropping the last factor.
        fine = step * np.arange(1, int(fine_range / step + 1e-6) + 1)
        coarse = np.arange(fine.max(initial=0) + 2 * step, max_departure + 1e-6, 2 * step)
        return np.r_[fine, coarse]

    departures = np.r_[-departures_from_one(slow_range)[::-1], 0, departures_from_one(fast_range)]
    return (1 + departures).round(6)
