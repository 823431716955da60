"""Migrates with the final model, and writes the images, gathers and picks to `depth.zarr`."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dsva.array_types import Float32Array, FloatArray
from dsva.exports.depth_store import create_depth_array
from dsva.formats import store
from dsva.imaging.kirchhoff import ScaledModels
from dsva.inversion.depth_problem import DepthProblem
from dsva.methods.crp.layout import build_scan_layout
from dsva.methods.crp.picker import PickTable, unscaled_member_index
from dsva.methods.crp.scan import ImageTile, MigrationScan
from dsva.methods.crp.settings import CrpSettings
from dsva.methods.crp.skeleton import select_picks
from dsva.methods.crp.swap_axes import orient_problem, orient_volume
from dsva.processing.conditioning import Conditioning
from dsva.progress import Progress
from dsva.survey.axes import Box
from dsva.velocity.nodes import nearest_index
from dsva.velocity.volume import DepthVolume
from dsva.velocity.wells import VerticalCorrection

_WHOLE_SCAN: Box = (slice(None), slice(None))
"""The box that selects every scanned line, and every CMP on each line."""


@dataclass(frozen=True)
class ScanImage:
    """The result of the method `crp`: the final model, and the means to migrate with it.

    It implements the `DepthImage` protocol. Nothing is migrated until the depth store is written.
    """

    depth: DepthProblem
    """The depth problem, on the survey's inline and crossline axes."""
    conditioning: Conditioning
    settings: CrpSettings
    model: DepthVolume
    """The final interval velocity in m/s, on the survey's inline and crossline axes."""
    scales: FloatArray
    """The factors by which the last scan multiplied the model, in ascending order."""
    last_picks: PickTable
    """The picks of the last scan. The table is empty if the run only migrated."""

    @cached_property
    def pick_table(self) -> dict[str, FloatArray]:
        """The picks of the last scan as users see them, sorted by line, CMP and time.

        The table has the columns of `skeleton.csv`, and also `cross_dip`, the dip across the
        scanned lines. Depths are in m, two-way times in s, velocities in m/s and dips in degrees.
        `percent` is the picked velocity as a percentage of the model.
        """
        picks = self.last_picks
        if not picks:
            return {}
        picks = select_picks(picks, np.lexsort((picks["time"], picks["column"], picks["line"])))
        if self.settings.direction == "inlines":
            inline_index = picks["line"]
            crossline_index = picks["column"]
        else:
            inline_index = picks["column"]
            crossline_index = picks["line"]
        return {
            "inline": self.depth.bin_grid.lines[0][inline_index],
            "crossline": self.depth.bin_grid.lines[1][crossline_index],
            "depth": picks["model_depth"],
            "time": picks["time"],
            "percent": 100 * picks["scale"],
            "v_rms": picks["v_rms"],
            "coherence": picks["coherence"],
            "dip": np.degrees(np.arctan(picks["dip"])),
            "cross_dip": np.degrees(np.arctan(picks["cross_dip"])),
        }

    @property
    def skeleton_table(self) -> dict[str, FloatArray]:
        """The columns of `skeleton.csv`, which lists the picks that continue from CMP to CMP."""
        return {name: values for name, values in self.pick_table.items() if name != "cross_dip"}

    def with_correction(self, correction: VerticalCorrection) -> "ScanImage":
        """Move the model and the picks to the depths that a new vertical velocity gives them.

        The `correction` converts NMO velocity to vertical velocity. Each point keeps its vertical
        time and its NMO velocity, so the gathers stay flat.
        """
        depth, model = self.depth.with_correction(correction, self.model)
        picks = self.last_picks
        if picks:
            indices = picks["line"], picks["column"]
            if self.settings.direction == "crosslines":
                indices = indices[::-1]
            inlines, crosslines = depth.bin_grid.lines
            rows = nearest_index(model.axes[0], inlines[indices[0]])
            columns = nearest_index(model.axes[1], crosslines[indices[1]])
            old_times = self.depth.vertical_velocity(self.model).two_way_times()
            new_times = depth.vertical_velocity(model).two_way_times()
            levels = model.axes[2]

            def move(pick_depth: float, row: int, column: int) -> float:
                """Return the new depth in m of a pick in one column of the model."""
                time = np.interp(pick_depth, levels, old_times[row, column])
                return np.interp(time, new_times[row, column], levels)

            picks = picks | {
                name: np.array(list(map(move, picks[name], rows, columns)))
                for name in picks.keys() & {"depth", "model_depth"}
            }
        return replace(self, depth=depth, model=model, last_picks=picks)

    @property
    def cache_key(self) -> Any:
        """Everything that the images depend on, apart from the gathers."""
        return self.depth, self.settings, self.model, self.scales

    def write_arrays(self, path: Path, progress: Progress) -> None:
        """Migrate with the final model, and add the results to the depth store at `path`.

        `image` is the migrated stack at every bin. The other arrays cover only the scanned lines:
        `crp_gathers` holds the migrated offset gathers, `scan_image` the stack for each scale of
        the velocity, `skeleton` the picks in per cent, and `cross_dip` their dip across the lines.

        A tile is the rectangle of bins that one task migrates. A member is the migration with one
        scale of the velocity.
        """
        scan = self._final_scan
        line_count = len(scan.depth_problem.bin_grid.lines[0])
        full_migration = replace(scan, scales=np.ones(1), line_indices=np.arange(line_count))
        scan_covers_survey = full_migration.shape == scan.shape

        self._create_scan_arrays(path)
        image_shape = full_migration.shape
        # Each task writes one tile, so the chunks must match the tiles of whichever pass writes.
        image_chunk = scan.tile_size if scan_covers_survey else full_migration.tile_size
        if self.settings.direction == "crosslines":
            image_shape = image_shape[::-1]
            image_chunk = image_chunk[::-1]
        create_depth_array(path, "image", image_shape, image_chunk, len(self.model.axes[2]))

        def migrate_and_write(title: str, migration: MigrationScan, array_names: list[str]) -> None:
            """Have the workers migrate every tile and write it to the named arrays."""
            member = unscaled_member_index(migration.scales)
            line_axis = self.settings.line_axis
            finished_tiles = migration.map_tiles(
                write_tile, lambda box: (path, box, member, array_names, line_axis)
            )
            list(progress.track(title, finished_tiles, len(migration.tile_boxes)))

        if scan_covers_survey:
            migrate_and_write("Migrating the scan", scan, ["crp_gathers", "scan_image", "image"])
        else:
            migrate_and_write("Migrating the scan", scan, ["crp_gathers", "scan_image"])
            migrate_and_write("Migrating", full_migration, ["image"])
        if self.pick_table:
            self._write_picks(path, array_name="skeleton", table_column="percent")
            if line_count > 1:
                self._write_picks(path, array_name="cross_dip", table_column="cross_dip")

    def _create_scan_arrays(self, path: Path) -> None:
        """Create the empty arrays `crp_gathers` and `scan_image` in the depth store at `path`.

        Their coordinates are written too: the numbers of the scanned lines, the scales of the
        velocity in per cent, and the mean offset of each offset class in m.
        """
        scan = self._final_scan
        line_numbers, _ = scan.line_numbers(_WHOLE_SCAN)
        class_offsets = scan.layout.class_offsets
        tile_size = scan.tile_size
        store.write_small_arrays(
            path, line=line_numbers, scale=100 * self.scales, offset_class=class_offsets
        )
        lateral_axes = "line", "crossline" if self.settings.direction == "inlines" else "inline"
        depth_count = len(self.model.axes[2])
        traces_per_cmp = {"crp_gathers": len(class_offsets), "scan_image": len(self.scales)}
        for name, trace_count in traces_per_cmp.items():
            create_depth_array(
                path, name, scan.shape, tile_size, trace_count, depth_count, lateral=lateral_axes
            )

    def _write_picks(self, path: Path, array_name: str, table_column: str) -> None:
        """Write one column of the pick table to the depth store at `path`, as sparse sections.

        The new array is on (scanned line, CMP, depth). Each pick's value is put at the depth sample
        nearest to the pick, and every other sample is NaN.
        """
        scan = self._final_scan
        depths = self.model.axes[2]
        table = self.pick_table
        # An inline is named by its inline number, and its CMPs by their crossline numbers.
        scans_inlines = self.settings.direction == "inlines"
        line_key = "inline" if scans_inlines else "crossline"
        cmp_key = "crossline" if scans_inlines else "inline"
        line_numbers, cmp_numbers = scan.line_numbers(_WHOLE_SCAN)
        chunk = (1, len(cmp_numbers))
        array = create_depth_array(
            path, array_name, scan.shape, chunk, len(depths), lateral=("line", cmp_key)
        )
        cmp_index = np.searchsorted(cmp_numbers, table[cmp_key])
        # The depths start at zero, so the second depth equals the step.
        depth_step = depths[1]
        depth_index = (table["depth"] / depth_step).round().astype(int).clip(0, len(depths) - 1)
        for row, line_number in enumerate(line_numbers):
            on_line = table[line_key] == line_number
            section = np.full(array.shape[1:], np.nan)
            section[cmp_index[on_line], depth_index[on_line]] = table[table_column][on_line]
            array[row] = section

    @property
    def report_line(self) -> tuple[int, int]:
        """The line that the report shows, which is the middle one of the scanned lines.

        The first value is the axis of the bins along which the line runs: 1 for an inline, and 0
        for a crossline. The second value is the index of the line in the survey.
        """
        line_indices = self._final_scan.line_indices
        return self.settings.line_axis, int(line_indices[len(line_indices) // 2])

    def start_image_and_gathers(self) -> tuple[Float32Array, Float32Array]:
        """Migrate the report's line with the starting model, for comparison with the result.

        Returns the stack on (CMP, depth), and the gathers on (CMP, offset class, depth).

        A member is the migration with one scale of the velocity. Here the only scale is 1.
        """
        scan = self._final_scan
        _, line_index = self.report_line
        start_migration = replace(
            scan,
            model=scan.depth_problem.start,
            scales=np.ones(1),
            line_indices=np.array([line_index]),
        )
        only_member = 0
        tiles = start_migration.map_tiles(migrate_gathers_and_stacks, lambda _: (only_member,))
        gather_tiles, stack_tiles = zip(*tiles, strict=True)
        # Join the tiles (pieces of the line) along the CMPs. Index 0 takes the only line.
        gathers = np.concatenate(gather_tiles, axis=1)[0]
        stacks = np.concatenate(stack_tiles, axis=1)[0]
        return stacks[:, only_member], gathers

    @cached_property
    def _final_scan(self) -> MigrationScan:
        """The migrations of the scanned lines with the final model times each of the scales.

        Its images have the same depth samples as the model. If the user scans crosslines, its
        lateral axes are swapped, because a `MigrationScan` always runs along inlines.
        """
        depth_problem = orient_problem(self.depth, self.settings.line_axis)
        model = orient_volume(self.model, self.settings.line_axis)
        layout = build_scan_layout(depth_problem, self.conditioning, self.settings, is_final=True)
        layout = layout.with_depth_levels(model.axes[2])
        return MigrationScan(depth_problem, layout, model, self.scales, layout.scanned_lines)


def migrate_gathers_and_stacks(
    tile: ImageTile, scaled_models: ScaledModels, gather_member: int
) -> tuple[Float32Array, Float32Array]:
    """Migrate one tile of the image with each scaled model, then mute and stack the gathers.

    The migration with one scaled model is called a member of the scan.

    Returns
    -------
    gathers
        The muted gathers of the member with index `gather_member`, on (line, CMP, offset class,
        depth).
    stacks
        The stack of every member, on (line, CMP, member, depth).
    """
    layout = tile.layout
    depths = layout.migration.depths.values
    padded_gathers, _ = tile.migrate(scaled_models)
    gathers = padded_gathers[..., : len(depths)]

    # The mute is on (offset class, depth). It removes the stretched far offsets at shallow depths.
    mute = np.ascontiguousarray(layout.mute.weights(layout.max_offset_over_depth * depths).T)
    gathers *= mute[:, None, None]
    live_classes = np.maximum(mute.sum(axis=0), 1)
    stacks = gathers.sum(axis=1) / live_classes
    return np.moveaxis(gathers[gather_member], 0, 2), np.moveaxis(stacks, 0, 2)


def write_tile(
    tile: ImageTile,
    scaled_models: ScaledModels,
    path: Path,
    box: Box,
    unscaled_member: int,
    array_names: list[str],
    line_axis: int,
) -> None:
    """Migrate one tile of the image on a worker, and write it to the depth store at `path`.

    Parameters
    ----------
    box
        The position of the tile in the arrays, as slices of the lines and of the CMPs along them.
    unscaled_member
        The index, among the `scaled_models`, of the model at 100%. The gathers and the final image
        come from this model.
    array_names
        The arrays to write, out of `crp_gathers`, `scan_image` and `image`.
    line_axis
        1 if the lines of the tile are the survey's inlines, and 0 if they are its crosslines.
    """
    gathers, stacks = migrate_gathers_and_stacks(tile, scaled_models, unscaled_member)
    values_by_name = {
        "crp_gathers": gathers,
        "scan_image": stacks,
        "image": stacks[:, :, unscaled_member],
    }
    for name in array_names:
        if name == "image" and line_axis == 0:
            # `image` is always stored on (inline, crossline), whichever way the scan runs.
            store.open_array(path, name)[box[::-1]] = values_by_name[name].swapaxes(0, 1)
        else:
            store.open_array(path, name)[box] = values_by_name[name]
