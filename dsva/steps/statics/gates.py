"""The time gates in which residual statics are measured, and the test of whether the statics help.

A gate is a time window of several dominant periods. Statics always improve the data that they were
fitted to, even if those data are noise. Some gates are therefore held out of the fit, and the
statics are tested on the held-out gates only.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dsva.array_types import Float32Array, FloatArray
from dsva.steps.statics import tuning
from dsva.velocity.nodes import TimeNodes, interpolation_matrix

GROUP_COUNT = 31
"""Number of groups into which the gathers are divided. The scatter between the groups gives the
standard error of the test. The number is prime, so that line numbers in steps fill every group."""


def gate_nodes(end_time: float, dominant_frequency: float) -> TimeNodes:
    """Return the evenly spaced centres of the time gates in which lags are measured.

    The record ends at `end_time` in s, and `dominant_frequency` is in Hz. A short record gets
    closer gates, so that at least one gate can be held out of the fit.
    """
    usual_spacing = tuning.GATE_PERIODS / dominant_frequency
    largest_spacing = end_time / (tuning.HELD_OUT_GATE_INTERVAL + 1)
    return TimeNodes.covering(end_time, min(usual_spacing, largest_spacing))


def fit_and_test_weights(
    gate_centres: TimeNodes, time: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the weight of each `time` (in s) in the fit of the statics, and in their test.

    Gates at a regular interval are held out of the fit, and only they are used in the test. Both
    weights run from 0 to 1, and taper to 0 halfway between a fitted and a held-out gate. No time
    has a weight in both, so the test is independent of the fit.
    """
    interval = tuning.HELD_OUT_GATE_INTERVAL
    is_held_out = np.arange(gate_centres.size) % interval == interval // 2 + 1
    held_out_fraction = interpolation_matrix(gate_centres.values, time) @ is_held_out
    # This is -1 in a fitted gate and +1 in a held-out gate, with a ramp half a gate long between.
    signed_weight = np.clip(4 * (held_out_fraction - 0.5), -1, 1)
    return np.maximum(-signed_weight, 0), np.maximum(signed_weight, 0)


@dataclass(frozen=True)
class GateTapers:
    """The weight of each time sample in each gate. Only the samples within a gate are held."""

    windows: list[slice]
    """The time samples that lie within each gate."""
    weights: list[Float32Array]
    """The weights of the samples in each window."""

    @classmethod
    def triangular(
        cls, gate_centres: TimeNodes, time: FloatArray, time_weight: FloatArray
    ) -> "GateTapers":
        """Return tapers that fall from each gate's centre to the next, times the `time_weight`.

        `time` holds the times of the samples in s, in ascending order.
        """
        triangles = interpolation_matrix(gate_centres.values, time).tocsc()
        windows = []
        weights = []
        for first, end in pairwise(triangles.indptr):
            samples = triangles.indices[first:end]
            window = slice(samples.min(), samples.max() + 1) if len(samples) else slice(0, 0)
            triangle = np.bincount(samples - window.start, triangles.data[first:end])
            windows.append(window)
            weights.append((triangle * time_weight[window]).astype("f4"))
        return cls(windows, weights)

    def sum(self, values: NDArray) -> NDArray:
        """Return the weighted sum in each gate of `values`, whose last axis is time."""
        sums = [
            values[..., window] @ weights
            for window, weights in zip(self.windows, self.weights, strict=True)
        ]
        return np.stack(sums, axis=-1)


def sum_by_group(values: FloatArray, location: FloatArray) -> FloatArray:
    """Sum one value for each gather into `GROUP_COUNT` groups, and return the groups' sums.

    `location` holds each gather's inline and crossline number, on (gather, 2). The group depends
    only on those numbers. Neighbouring gathers fall into different groups, so every group samples
    the whole survey.
    """
    group = np.round(location @ [7, 1]).astype(int) % GROUP_COUNT
    return np.bincount(group, values, GROUP_COUNT).astype(np.float64)


@dataclass(frozen=True)
class HeldOutPower:
    """The coherent power in the time gates that were left out of the fit of the residual statics.

    Coherent power is the sum of the products of different traces of a gather after NMO. It grows
    when the traces are better aligned.
    """

    before: float
    """The coherent power without the statics."""
    after: float
    """The coherent power with the statics."""
    standard_error: float
    """The standard error of `after - before`."""

    @classmethod
    def from_groups(cls, before: FloatArray, after: FloatArray) -> "HeldOutPower":
        """Total the coherent power of the groups of gathers, without statics and with them.

        The standard error comes from the scatter of the change from group to group. Empty groups
        are ignored. With fewer than three groups left, the standard error is infinite.
        """
        has_data = (before != 0) | (after != 0)
        change = (after - before)[has_data]
        standard_error = float(change.std() * np.sqrt(len(change))) if len(change) > 2 else np.inf
        return cls(float(before.sum()), float(after.sum()), standard_error)

    @property
    def gain(self) -> float:
        """The factor by which the statics multiply the coherent power.

        Large statics can leave a power near zero or below it, so the divisor is at least one
        standard error.
        """
        return self.after / max(self.before, self.standard_error, 1e-30)

    @property
    def is_improved(self) -> bool:
        """Whether the statics raise the coherent power beyond chance and by a useful factor."""
        is_significant = self.after - self.before > tuning.MIN_STANDARD_ERRORS * self.standard_error
        return is_significant and self.gain > tuning.MIN_POWER_GAIN
