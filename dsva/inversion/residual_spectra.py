"""Velocity spectra about a reference velocity, summed onto nodes all over a survey.

The trial velocities are spaced evenly in moveout. From one trial to the next, the farthest live
trace moves by a fixed fraction of the dominant period. A reflection's peak in the spectrum then has
the same width, counted in trials, at every time.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsva.array_types import Float32Array, FloatArray
from dsva.cluster.chunks import Chunks
from dsva.cluster.packing import takes_packed_traces, unpacked
from dsva.processing.conditioning import Conditioning
from dsva.processing.moveout import NmoOperator, analysis_time_axis
from dsva.survey.axes import Box
from dsva.survey.gathers import Gathers
from dsva.survey.supergathers import GatherSubset
from dsva.velocity.nodes import MoveoutOnNodes, NodeGrid, interpolation_matrix, subset_for_lines
from dsva.velocity.stacking import StackingVelocity

_MAX_LOG_CHANGE_PER_PERIOD = 0.06
"""The largest change of log velocity that may stand for one dominant period of moveout. Without
this limit, the trials would span impossible velocities where there is hardly any moveout, as at the
top of the record."""
_QUIET_POWER = 0.1
"""A power that is added to the denominator of flatness. Gained traces have a power of one. Times
with much less power than this value count as silent, however coherent they are."""


@dataclass(frozen=True)
class ResidualSpectra:
    """The flatness of the gathers near each node, for trial velocities about a reference velocity.

    Flatness is the mean correlation between NMO-corrected traces. It is 0 for noise, and 1 for
    identical traces.
    """

    reference: StackingVelocity
    """The velocity of the middle trial, on the nodes."""
    log_velocity_step: FloatArray
    """The change of log velocity from one trial to the next, at each time node."""
    flatness: Float32Array
    """The flatness on (inline, crossline, time, trial). The trials go from slow to fast."""
    noise_std: Float32Array
    """The standard deviation of the flatness of random noise, on (inline, crossline, time)."""

    @classmethod
    def compute(
        cls,
        chunks: Chunks,
        conditioning: Conditioning,
        reference: MoveoutOnNodes,
        grid: NodeGrid,
        *,
        step_periods: float,
        trials_per_side: int,
        traces_per_cell: float,
    ) -> "ResidualSpectra":
        """Scan the gathers with trial velocities, and measure how flat each trial makes them.

        Parameters
        ----------
        chunks, conditioning
            The conditioned gathers on the workers, and the conditioning that they have had.
        reference
            The stacking velocity of the middle trial.
        grid
            The nodes onto which the spectra of nearby gathers and times are summed.
        step_periods
            The moveout of the farthest live trace from one trial to the next, in dominant periods.
        trials_per_side
            The number of trials that are slower than the reference. As many are faster.
        traces_per_cell
            Only enough gathers are scanned to give each lateral node about this many traces.
        """
        survey = chunks.survey
        reference_on_grid = StackingVelocity.from_field(reference, grid)
        sensitivity = _far_moveout_sensitivity(reference_on_grid, conditioning, survey.max_offset)
        # The floor on the sensitivity limits the step at times with hardly any moveout.
        log_velocity_step = step_periods / np.maximum(sensitivity, 1 / _MAX_LOG_CHANGE_PER_PERIOD)
        log_changes = np.outer(np.arange(-trials_per_side, trials_per_side + 1), log_velocity_step)

        fraction = traces_per_cell * len(grid.locations) / survey.fold.sum()
        subset = GatherSubset.from_fraction(survey, conditioning.supergather, fraction)
        scan = _ScanReference(reference, grid)
        _, sums = chunks.reduce(scan_gathers, scan, conditioning, log_changes, subset)
        # Cross power is the sum of the products of all pairs of traces, for each trial. Flatness
        # divides it by the value for identical traces, plus a floor that suppresses quiet times.
        cross_power = sums[..., :-2]
        ideal_cross_power = sums[..., -2]
        pair_count = sums[..., -1]
        denominator = ideal_cross_power + _QUIET_POWER * pair_count + 1e-9
        flatness = cross_power / denominator[..., None]

        # About two samples in each dominant period are independent.
        output_axis = analysis_time_axis(survey.time, conditioning.band[1])
        independent_fraction = 2 * conditioning.frequency * output_axis.step
        noise_std = np.minimum((independent_fraction * pair_count + 1e-9) ** -0.5, 1)
        return cls(
            reference_on_grid, log_velocity_step, flatness.astype("f4"), noise_std.astype("f4")
        )

    @property
    def grid(self) -> NodeGrid:
        """The nodes at which there are spectra."""
        return self.reference.grid

    @property
    def reference_index(self) -> int:
        """The index, along the last axis of `flatness`, of the trial at the reference velocity."""
        return self.flatness.shape[-1] // 2

    def trial_index(self, field: MoveoutOnNodes) -> FloatArray:
        """Return where the stacking velocity of a `field` lies among the trial velocities.

        The result is a fractional index into the last axis of `flatness`, on (inline, crossline,
        time). It may lie outside the range of the trials.
        """
        log_change = StackingVelocity.from_field(field, self.grid).values - self.reference.values
        return self.reference_index + log_change / self.log_velocity_step


def _far_moveout_sensitivity(
    v_stack: StackingVelocity, conditioning: Conditioning, max_offset: float
) -> FloatArray:
    """Return how far the farthest live trace moves for a unit change of log stacking velocity.

    The result is in dominant periods, at each time node of `v_stack`, which is first averaged over
    the survey. The farthest live trace is at `max_offset` in m, or at the stretch mute if that is
    nearer. For t² = t0² + x² / v², the size of dt/d(log v) is (x² / v²) / t.
    """
    t0 = v_stack.grid.time.values
    # The values are log velocity, so this is the sloth 1 / v².
    mean_sloth = np.exp(-2 * v_stack.values.mean(axis=(0, 1)))
    # The moveout term is x² / v², which equals t² - t0².
    term_at_stretch_mute = (conditioning.settings.stretch**2 - 1) * t0**2
    moveout_term = np.minimum(max_offset**2 * mean_sloth, term_at_stretch_mute)
    arrival = np.sqrt(moveout_term + t0**2 + 1e-12)
    return conditioning.frequency * moveout_term / arrival


@dataclass(frozen=True)
class _ScanReference:
    """The velocity about which gathers are scanned, and the nodes onto which the scan is summed."""

    reference: MoveoutOnNodes
    grid: NodeGrid

    def part(self, box: Box) -> Self:
        """Crop the grid to a `box` of lateral nodes, and the velocity to match, for a worker."""
        grid = self.grid.part(box)
        return type(self)(subset_for_lines(self.reference, *grid.lines), grid)


@takes_packed_traces
def scan_gathers(
    gathers: Gathers,
    scan: _ScanReference,
    conditioning: Conditioning,
    log_changes: FloatArray,
    subset: GatherSubset,
) -> tuple[float, FloatArray]:
    """Correct a `subset` of the `gathers` with trial velocities, and sum their coherence on nodes.

    Each trial is the velocity `scan.reference`, changed by one row of `log_changes`. That array
    holds changes of log velocity on (trial, time node).

    The first result is always zero, and is there only because `Chunks.reduce` expects a total. The
    second is on the nodes of `scan.grid` (inline, crossline, time), with one more axis that holds:

    - for each trial, the cross power, which is the sum of the products of all pairs of traces;
    - the cross power that the traces would have if they were identical;
    - the number of pairs of live samples.
    """
    gathers = unpacked(subset.select(gathers))
    grid = scan.grid
    if not len(gathers):
        return 0.0, np.zeros((*grid.shape, len(log_changes) + 2))
    output_axis = analysis_time_axis(gathers.time, conditioning.band[1])
    sloth = scan.reference.sloth(gathers.location, output_axis.values)
    moveout = NmoOperator.from_conditioning(gathers, output_axis, conditioning, sloth)
    # These triangular weights are on (output time, time node). They interpolate from the nodes to
    # the output times, and also sum from the output times onto the nodes.
    time_weights = interpolation_matrix(grid.time.values, output_axis.values).astype("f4")

    sums = []
    # Sloth is 1 / v², so a change c of log velocity multiplies it by exp(-2 c).
    for sloth_factor in np.exp(-2 * log_changes @ time_weights.T):
        _, trace_sum, _, trace_power_sum = moveout.stack_sums(sloth_factor * sloth)
        # (Σ a)² - Σ a² is the sum of the products of all pairs of different traces.
        sums.append((trace_sum**2 - trace_power_sum) @ time_weights)
    _, ideal_cross_power, (live_fold, _, squared_mute_sum, _) = moveout.flatness_terms(sloth)
    sums.append(ideal_cross_power @ time_weights)
    # The same identity, applied to the mute weights, counts the pairs of live samples.
    sums.append(np.maximum(live_fold**2 - squared_mute_sum, 0) @ time_weights)

    sums_by_gather = np.stack(sums, axis=-1).reshape(len(gathers), -1)
    sums_by_node = grid.lateral_weights(gathers.location).T @ sums_by_gather
    return 0.0, sums_by_node.reshape(*grid.shape, -1)
