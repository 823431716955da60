"""Measures how flat the image gathers of a depth model are, at offsets that no method has fitted.

The scanned lines are migrated once, with all offsets. In each gather, the left-out offset classes
are correlated with the stack of the other classes. A model that only fits the noise of the other
classes does not raise this correlation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from dsva.array_types import Float32Array, FloatArray
from dsva.imaging.kirchhoff import ScaledModels
from dsva.inversion.acceptance import Flatness
from dsva.inversion.depth_problem import DepthProblem
from dsva.methods.crp import tuning
from dsva.methods.crp.layout import ScanLayout
from dsva.methods.crp.scan import ImageTile, MigrationScan
from dsva.methods.crp.swap_axes import orient_volume
from dsva.methods.crp.vertical_time import TimeDepthTable, sample_vertical_times
from dsva.survey.axes import Box
from dsva.velocity.nodes import bracketing_nodes
from dsva.velocity.volume import DepthVolume, VolumeAxes


@dataclass(frozen=True)
class LeftOutOffsets:
    """The `FlatnessCheck` that migrates by the Kirchhoff method, and leaves out offset classes."""

    depth_problem: DepthProblem
    """The gathers and the starting model, oriented so that the migrated lines are the inlines."""
    layout: ScanLayout
    """The parameters of the migration, with all its offset classes."""
    line_axis: int
    """1 if the models to be measured are oriented like `depth_problem`, and 0 if their lateral axes
    must be swapped first."""

    @property
    def offset_ranges(self) -> tuple[float, ...]:
        """The lowest and the highest offset of each left-out range in turn, in m."""
        return self.layout.left_out_offsets

    @cached_property
    def start_flatness(self) -> Flatness:
        """How well the left-out offsets match the stack after migration with the starting model."""
        # `measure` swaps the axes of the models that it is given, so they are swapped back first.
        return self.measure(orient_volume(self.depth_problem.start, self.line_axis))

    def measure(self, model: DepthVolume) -> Flatness:
        """Migrate with `model`, and return the flatness of the gathers in each zone and gate."""
        sums = self._sum_by_cmp(model)
        problem = self.depth_problem
        layout = self.layout
        # The ends of the lines count less, because missing offsets distort the image there.
        sums *= problem.offset_coverage.values[layout.scanned_lines]
        zone_width = tuning.CHECK_ZONE_WIDTH * layout.max_live_offset
        y = problem.bin_grid.bin_positions(0)[layout.scanned_lines]
        x = problem.bin_grid.bin_positions(1)
        for axis, positions in ((1, y), (2, x)):
            _, zone_starts = np.unique(positions // zone_width, return_index=True)
            sums = np.add.reduceat(sums, zone_starts, axis=axis)
        product, _, left_out_power, stack_power, live_samples = sums
        correlation = product / np.sqrt(left_out_power * stack_power + 1e-60)
        return Flatness(np.maximum(correlation, 0) ** 2, live_samples)

    def map_misalignment(self, model: DepthVolume, axes: VolumeAxes) -> FloatArray:
        """Migrate with `model`, and map the fraction of the signal that does not stack.

        A left-out trace matches its neighbours in offset whatever the moveout is, but it matches
        the stack only if the gather is flat. Random noise adds to neither product. So one minus
        their ratio is 0 for flat gathers, and near 1 where much moveout remains. Unlike the picks,
        it also measures events that no velocity of a scan flattens. The result is on `axes`.
        """
        problem = self.depth_problem
        layout = self.layout
        zone_width = tuning.CHECK_ZONE_WIDTH * layout.max_live_offset
        y = problem.bin_grid.bin_positions(0)[layout.scanned_lines]
        spacings = np.array([np.diff(y).min(initial=np.inf), problem.bin_grid.bin_size[1]])
        with_stack, with_neighbours, power = gaussian_filter(
            self._sum_by_cmp(model)[:3], (0, *zone_width / spacings, 0.5)
        )
        # Where there is only noise, both products are near zero and their ratio means nothing.
        signal_power = np.maximum(with_neighbours, tuning.MIN_SIGNAL_FRACTION * power)
        misalignment = (with_neighbours - with_stack) / (signal_power + 1e-30)

        gate_length = tuning.CHECK_GATE_PERIODS / layout.dominant_frequency
        gate_times = gate_length * (np.arange(misalignment.shape[2]) + 0.5)
        inlines, crosslines = problem.bin_grid.lines
        # A `DepthVolume` interpolates laterally just as well if its last axis is time.
        by_gate = DepthVolume((inlines[layout.scanned_lines], crosslines, gate_times), misalignment)
        columns = by_gate.on_axes((*axes[:2], gate_times)).values.clip(0, 1)
        times = problem.vertical_velocity(model).on_axes(axes).two_way_times()
        gates, weights = bracketing_nodes(gate_times, times.ravel())
        values = np.take_along_axis(columns, gates.reshape(*times.shape[:2], -1), axis=2)
        return (values.reshape(-1, 2) * weights).sum(axis=1).reshape(times.shape)

    def _sum_by_cmp(self, model: DepthVolume) -> FloatArray:
        """Migrate with `model`, and return the sums of `correlate_tile` on (5, line, CMP, gate)."""
        problem = self.depth_problem
        layout = self.layout
        model = orient_volume(model, self.line_axis)
        migration = MigrationScan(problem, layout, model, np.ones(1), layout.scanned_lines)
        v_start, v_model = map(problem.vertical_velocity, (problem.start, model))
        bottom_time = tuning.CHECK_TIME_FRACTION * v_start.two_way_times()[..., -1].min()
        last_time = min(bottom_time, layout.record_end)

        def tile_arguments(box: Box) -> tuple[float, FloatArray, FloatArray]:
            """Return the arguments of `correlate_tile` that follow the tile and the models."""
            return (
                last_time,
                migration.sample_columns(v_start, box),
                migration.sample_columns(v_model, box),
            )

        tile_sums = list(migration.map_tiles(correlate_tile, tile_arguments))
        sums = np.empty((5, *migration.shape, tile_sums[0].shape[-1]))
        for box, sums_of_tile in zip(migration.tile_boxes, tile_sums, strict=True):
            sums[:, *box] = sums_of_tile
        return sums


def correlate_tile(
    tile: ImageTile,
    scaled_models: ScaledModels,
    last_time: float,
    v_start: FloatArray,
    v_model: FloatArray,
) -> FloatArray:
    """Migrate one tile, and correlate its left-out offset classes with the stack of the others.

    `v_start` and `v_model` are the vertical velocities in m/s of the starting model and of the
    migrated model, on (CMP, depth). The mute comes from the starting model, because a mute that
    moved with the model would reward muting. Vertical times after `last_time` s are ignored.

    Returns five sums over the live samples of the left-out classes, on (5, line, CMP, time gate):
    their product with the stack, their product with the two neighbouring classes, their power, the
    power of the stack, and their number.
    """
    layout = tile.layout
    mute = layout.mute
    depth_step = layout.migration.depths.step
    gathers, recorded_offsets = tile.migrate(scaled_models)
    gathers = gathers.reshape(*gathers.shape[:2], -1, gathers.shape[4])

    times = sample_vertical_times(last_time, layout.dominant_frequency)
    start_table, model_table = (
        TimeDepthTable.from_velocity(v, depth_step, times, np.ones(1), scan_top=np.zeros(len(v)))
        for v in (v_start, v_model)
    )
    mute_offset = mute.find_offsets(start_table, 0, recorded_offsets) * (times <= last_time)
    depth_samples = (model_table.depth / depth_step).astype("f4", copy=False)

    def stack_classes(classes: NDArray) -> Float32Array:
        """Return the mean of the live traces of some offset `classes`, on (CMP, time)."""
        live, amplitude, _ = mute.stack(gathers, depth_samples, mute_offset, classes)[:, 0]
        return amplitude / np.maximum(live, 1)

    stack = stack_classes(~layout.is_left_out)
    terms = np.zeros((5, *stack.shape))
    for index in np.flatnonzero(layout.is_left_out).tolist():
        one_class = slice(index, index + 1)
        live, amplitude, power = mute.stack(gathers, depth_samples, mute_offset, one_class)[:, 0]
        neighbours = stack_classes(np.array([index - 1, index + 1]))
        terms += [amplitude * stack, amplitude * neighbours, power, live * stack**2, live]
    gate_starts = np.arange(0, len(times), tuning.CHECK_GATE_PERIODS * tuning.SAMPLES_PER_PERIOD)
    return np.add.reduceat(terms, gate_starts, axis=2).reshape(5, len(tile.y), len(tile.x), -1)
