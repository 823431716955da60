"""The measurements that quality control makes on each chunk of gathers.

They say how well a velocity flattens each gather, and how precisely the gathers determine that
velocity. Flatness is the mean correlation between the NMO-corrected traces of a gather: 1 for
identical traces, and about 0 for noise. Sloth is 1 / v_rms², in (s/m)².
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from dsva.array_types import Float32Array, FloatArray
from dsva.cluster.packing import TracePacker
from dsva.inversion.compare_traces import compare_traces
from dsva.processing.conditioning import Conditioning
from dsva.processing.moveout import NmoOperator, analysis_time_axis
from dsva.steps.quality import tuning
from dsva.survey.axes import Box
from dsva.survey.gathers import Gathers
from dsva.velocity.nodes import (
    MoveoutOnNodes,
    NodeGrid,
    interpolation_matrix,
    moveout_terms,
    subset_for_lines,
)

NODE_TERMS = (
    "live_fold",
    "degrees_of_freedom",
    "flat_power",
    "residual_power",
    "incoherent_power",
    "moveout_spread",
    "gradient",
    "gather_count",
)
"""Names of the quantities that are averaged over time and summed over the gathers at each node.

live_fold           The number of live traces.
degrees_of_freedom  The live fold minus one.
flat_power          The power that all traces have in common, times the degrees of freedom.
residual_power      The power of the traces about their stack, times the degrees of freedom.
incoherent_power    The residual power as estimated from differences between neighbouring offsets.
                    It includes noise, but leaves out coherent events with a little moveout.
moveout_spread      The sum of squared deviations from the gather's mean, in s², of the delays
                    that a unit change of log RMS velocity gives the traces.
gradient            The derivative of the residual power with respect to log RMS velocity.
gather_count        One for each gather.
"""


@dataclass(frozen=True)
class ComparedVelocities:
    """The two velocity fields that quality control compares, and the nodes on which it sums."""

    after: MoveoutOnNodes
    """The field that is assessed."""
    before: MoveoutOnNodes
    """The field that it is compared with, such as the starting velocity."""
    grid: NodeGrid
    """The nodes at which the `NODE_TERMS` are summed."""

    def part(self, box: Box) -> Self:
        """Return both fields and the grid, cut down to a rectangle (`box`) of the lateral nodes.

        A worker is sent only this part, which covers the gathers that it holds.
        """
        grid = self.grid.part(box)
        after = subset_for_lines(self.after, grid.inline, grid.crossline)
        before = subset_for_lines(self.before, grid.inline, grid.crossline)
        return type(self)(after, before, grid)


@dataclass(frozen=True)
class ChunkMeasurements:
    """What quality control has measured on one chunk of gathers."""

    rows: FloatArray
    """One row for each gather, with these columns in order:

    - inline, crossline, and the largest offset in m;
    - flatness and stack power with the earlier velocity, and then with the assessed velocity;
    - for each time window, the sum of the products of different traces;
    - for each time window, the value that this sum would have if all traces were identical;
    - for each time window, the number of those products.
    """
    on_nodes: FloatArray
    """The sums of the `NODE_TERMS`, on (inline node, crossline node, time node, term)."""


def measure_flatness(
    gathers: Gathers,
    velocities: ComparedVelocities,
    conditioning: Conditioning,
    neighbour_count: int,
) -> ChunkMeasurements:
    """Measure how flat a chunk of gathers is after NMO, and how well it determines the velocity.

    Each gather gets its flatness (the mean correlation between its traces) and its stack power,
    with both of the `velocities`. The `NODE_TERMS`, from which the uncertainty is estimated later,
    are measured with the assessed velocity only. Power counts as incoherent if it differs between
    a trace and the next `neighbour_count` traces in offset.
    """
    output_time = analysis_time_axis(gathers.time, conditioning.band[1])
    time = output_time.values
    # Sloth is 1 / v_rms². The other terms are for nonhyperbolic and azimuthal moveout, if any.
    sloth, quartic, ellipse = moveout_terms(velocities.after, gathers.location, time)
    nmo = NmoOperator.from_conditioning(gathers, output_time, conditioning, sloth, quartic, ellipse)

    # Measure each gather as a whole, and then in a few time windows.
    largest_offset = gathers.offset[gathers.starts[1:] - 1]
    columns = [*gathers.location.T, largest_offset]
    sloth_before = velocities.before.sloth(gathers.location, time)
    columns += _flatness_and_stack_power(*replace(nmo, ellipse=None).flatness_terms(sloth_before))
    pair_power, ideal_pair_power, stack_sums = nmo.flatness_terms(sloth, quartic)
    columns += _flatness_and_stack_power(pair_power, ideal_pair_power, stack_sums)
    live_fold, _, mute_squares, _ = stack_sums
    pair_count = np.maximum(live_fold**2 - mute_squares, 0)
    window_of_sample = np.arange(output_time.size) * tuning.TIME_WINDOWS // output_time.size
    is_in_window = window_of_sample == np.arange(tuning.TIME_WINDOWS)[:, None]
    for term in (pair_power, ideal_pair_power, pair_count):
        columns.extend(is_in_window.astype("f4") @ term.T)

    # The misfit between all pairs of traces gives the power about the stack. The misfit between
    # neighbouring offsets alone gives the part of that power which is not a coherent event.
    packed_nmo = TracePacker().pack(nmo)
    all_pairs = compare_traces(packed_nmo, sloth, quartic)
    residual_power = all_pairs.by_time[:, : len(time)]
    sloth_gradient = all_pairs.gradient[0, :, : len(time)]
    neighbours = compare_traces(packed_nmo, sloth, quartic=None, pairs=neighbour_count)
    neighbour_misfit = neighbours.by_time[:, : len(time)]

    # Scale the powers alike, so that each is a power for one trace times the degrees of freedom.
    degrees_of_freedom = np.maximum(live_fold - 1, 0)
    live_neighbours = np.minimum(degrees_of_freedom, neighbour_count)
    # The number of pairs of live traces that are at most `neighbour_count` apart in the gather.
    neighbour_pairs = np.maximum(
        live_neighbours * (degrees_of_freedom - (live_neighbours - 1) / 2), 0.5
    )
    incoherent_power = neighbour_misfit * neighbour_count * degrees_of_freedom / neighbour_pairs
    flat_power = pair_power
    flat_power *= degrees_of_freedom / np.maximum(pair_count, 1e-3)  # in place, to save memory
    # The kernel's sloth is in samples, and the derivative of sloth by log velocity is -2 sloth.
    gradient = sloth_gradient * (-2 / gathers.time.step**2 * sloth).astype("f4")

    # Average over the times near each time node, and then sum the gathers at the lateral nodes.
    grid = velocities.grid
    time_weights = interpolation_matrix(grid.time.values, time)
    time_weights = (time_weights * (1 / np.maximum(time_weights.sum(axis=0), 1e-9))).astype("f4")
    terms = {
        "live_fold": live_fold @ time_weights,
        "degrees_of_freedom": degrees_of_freedom @ time_weights,
        "flat_power": flat_power @ time_weights,
        "residual_power": residual_power @ time_weights,
        "incoherent_power": incoherent_power @ time_weights,
        "moveout_spread": _moveout_spread(nmo, velocities.after, grid.time.values),
        "gradient": gradient @ time_weights,
    }
    terms["gather_count"] = np.ones_like(terms["live_fold"])
    node_weights: sparse.csr_array = grid.lateral_weights(gathers.location).T
    on_nodes = np.stack([node_weights @ terms[name] for name in NODE_TERMS], axis=-1)
    return ChunkMeasurements(np.transpose(columns), on_nodes.reshape(*grid.shape, -1))


def _flatness_and_stack_power(
    pair_power: Float32Array, ideal_pair_power: Float32Array, stack_sums: Float32Array
) -> list[Float32Array]:
    """Return each gather's flatness and the mean power of its stack, over the whole record.

    `pair_power` is the sum of the products of different NMO-corrected traces, on (gather, time).
    `ideal_pair_power` is the value that it would have if all the traces were identical. Flatness is
    the ratio of their sums over time, and is NaN for a gather without two live traces. The first
    two rows of `stack_sums` are the live fold and the sum of the traces.
    """
    live_fold, trace_sum = stack_sums[:2]
    ideal_total = np.where(ideal_pair_power.any(axis=1), ideal_pair_power.sum(axis=1), np.nan)
    stack_power = (trace_sum / np.maximum(live_fold, 1)) ** 2
    return [pair_power.sum(axis=1) / ideal_total, stack_power.mean(axis=1)]


def _moveout_spread(nmo: NmoOperator, model: MoveoutOnNodes, time: FloatArray) -> FloatArray:
    """Return how strongly a velocity error would misalign each gather, in s² on (gather, time).

    A unit fall in log RMS velocity v delays the arrival at offset x and recorded time t by
    d = x² / (v² t). The result is Σ (d - mean d)² over the traces that are not muted. The gathers
    and their mute come from `nmo`, v comes from `model`, and `time` is zero-offset time in s.
    """
    gathers = nmo.gathers
    first_live, last_live = nmo.live_window.T[..., None] * np.float32(gathers.time.step)
    sloth = np.abs(model.sloth(gathers.location, time)).astype("f4")  # 1 / v²
    time = time.astype("f4")
    is_live = (time > first_live) & (time < last_live)
    offset_term = np.repeat(sloth, gathers.fold, axis=0)
    offset_term *= gathers.offset[:, None] ** 2
    delay = is_live * offset_term / np.sqrt(offset_term + time**2 + np.float32(1e-9))

    trace_count = len(delay)
    # Multiplying by this matrix of ones sums the traces of each gather.
    sum_by_gather = sparse.csr_array(
        (np.ones(trace_count, "f4"), np.arange(trace_count), gathers.starts)
    )
    live_fold = sum_by_gather @ is_live
    delay_sum = sum_by_gather @ delay
    sum_of_squares = sum_by_gather @ delay**2
    return np.maximum(sum_of_squares - delay_sum**2 / np.maximum(live_fold, 1), 0)


def sum_on_nodes(
    measurements: ChunkMeasurements, _velocities: ComparedVelocities
) -> tuple[float, FloatArray]:
    """Return a chunk's sums at the nodes, in the form that `Chunks.reduce` adds over all chunks.

    That method expects a total and an array on the nodes. No total is needed here, so it is zero.
    """
    return 0.0, measurements.on_nodes


def gather_rows(measurements: ChunkMeasurements, _velocities: ComparedVelocities) -> FloatArray:
    """Return a chunk's table with one row for each gather, for `Chunks.collect_rows` to join."""
    return measurements.rows
