"""The rule by which both depth methods keep or reject their update of the velocity.

A method fits only a part of the offsets. Its update is kept only if it makes the image gathers
flatter at the other offsets, which were left out of the fit. Otherwise the starting model is kept.

The rule has no sharp threshold. An update with weak evidence is kept in part, so that a small
change in the data cannot switch the result from one model to a very different one.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.ndimage import gaussian_filter

from dsva.array_types import FloatArray
from dsva.inversion.depth_problem import DepthProblem
from dsva.progress import Progress
from dsva.velocity.volume import DepthVolume

SIGNIFICANCE_RANGE = (0.5, 2.0)
"""The gains of flatness, in standard errors, between which the kept fraction of an update rises
from 0 to 1. Chance gives the first gain three times in ten, and the second once in forty."""
MOVEOUT_BIAS = 0.006
"""The RMS difference, in log velocity, between the model that flattens the gathers and the true
model. Thin beds, stretch and the edges of the aperture cause it, and it is the same at fitted and
at left-out offsets. A change that is no larger is as likely to harm a model as to improve it."""
_CHANGE_SMOOTHING = 0.5
"""The size of a change is averaged laterally by a Gaussian with this standard deviation, as a
fraction of the largest offset. The bias of moveout is shared over about this distance."""


class Flatness(NamedTuple):
    """How flat the image gathers of one model are at the left-out offsets, zone by zone."""

    explained_power: FloatArray
    """For each zone, the fraction of the power at the left-out offsets that the stack of the other
    offsets explains. It is 1 for flat gathers without noise."""
    weight: FloatArray
    """The weight of each zone, which is the same for every model."""

    @property
    def mean(self) -> float:
        """The flatness of the whole image, from 0 to 1."""
        return float((self.weight * self.explained_power).sum() / (self.weight.sum() or 1))

    def significance_over(self, other: "Flatness") -> float:
        """Return by how many standard errors these gathers are flatter than the `other` gathers.

        The standard error comes from the scatter of the gain among the zones.
        """
        gain = self.mean - other.mean
        scatter = self.weight * (self.explained_power - other.explained_power - gain)
        return float(gain * self.weight.sum() / (np.linalg.norm(scatter) + 1e-30))


class FlatnessCheck(Protocol):
    """Chooses the offsets that a depth method must leave out, and measures flatness at them."""

    @property
    def offset_ranges(self) -> tuple[float, ...]:
        """The lowest and the highest offset of each left-out range in turn, in m."""

    @property
    def start_flatness(self) -> Flatness:
        """The flatness of the gathers of the method's starting model."""

    def measure(self, model: DepthVolume) -> Flatness:
        """Migrate with `model`, and return the flatness of its gathers at the left-out offsets."""


@dataclass(frozen=True)
class Acceptance:
    """What is kept of the update of a depth method, and why."""

    model: DepthVolume
    """The model that the method returns, as interval velocity in m/s."""
    kept_fraction: float
    """The fraction of the update that the left-out offsets support. At 0, `model` is the start."""
    flatness: tuple[float, float]
    """The flatness at the left-out offsets with the starting model, and with `model`."""
    significance: float
    """The number of standard errors by which the whole update made the gathers flatter."""

    @property
    def summary(self) -> dict[str, Any]:
        """The entry `left_out` in the method's part of `summary.json`."""
        return {
            "flatness": [round(value, 4) for value in self.flatness],
            "significance": round(self.significance, 1),
            "kept_fraction": round(self.kept_fraction, 3),
        }

    def report(self, method: str, progress: Progress) -> None:
        """Tell the user whether the update of the `method` was kept."""
        before, after = self.flatness
        if not self.kept_fraction:
            progress.warn(
                f"{method} could not make the image gathers flatter at the offsets that were left "
                f"out of its fit, so its start is kept. Their flatness is {before:.3f}."
            )
            return
        note = (
            f"{method}: at the offsets that were left out of the fit, the flatness of the image "
            f"gathers rose from {before:.3f} to {after:.3f}."
        )
        if self.kept_fraction < 1:
            note += f" The gain is uncertain, so {self.kept_fraction:.0%} of the update is kept."
        progress.note(note)


def accept_update(check: FlatnessCheck, depth: DepthProblem, updated: DepthVolume) -> Acceptance:
    """Keep as much of the change from `depth.start` to `updated` as left-out offsets support."""
    start = depth.start
    log_change = shrink_small_changes(depth, np.log(updated.values / start.values))
    model = start.with_values(start.values * np.exp(log_change))
    before = check.start_flatness
    after = check.measure(model) if log_change.any() else before
    significance = after.significance_over(before)

    kept_fraction = float(np.interp(significance, SIGNIFICANCE_RANGE, [0, 1]))
    if 0 < kept_fraction < 1:
        model = start.with_values(start.values * np.exp(kept_fraction * log_change))
        after = check.measure(model)
    if not kept_fraction or after.mean <= before.mean:
        return Acceptance(start, 0.0, (before.mean, before.mean), significance)
    return Acceptance(model, kept_fraction, (before.mean, after.mean), significance)


def shrink_small_changes(depth: DepthProblem, log_change: FloatArray) -> FloatArray:
    """Reduce a change of log velocity wherever it is not clearly larger than the bias of moveout.

    If a change with the mean square s² is the true error of the start plus an unrelated bias b,
    the best estimate of the true error is the change times 1 - b² / s² (James and Stein, 1961). The
    mean square is taken over all depths and over the nearby bins, so that an anomaly in one part of
    a large survey is kept whole. `log_change` and the result are on the axes of `depth.start`.
    """
    start = depth.start
    coverage = depth.offset_coverage.on_axes((*start.axes[:2], np.zeros(1))).values
    # The ends of the lines count little, because the change there is mostly extrapolated.
    weight = depth.update_mask * (coverage + 1e-3)
    length = _CHANGE_SMOOTHING * depth.source.survey.max_offset
    std_in_columns = np.minimum(depth.lateral_columns(length), start.values.shape[:2])
    sum_of_squares, total_weight = (
        gaussian_filter(values.sum(axis=2), std_in_columns)
        for values in (weight * log_change**2, weight)
    )
    factor = 1 - MOVEOUT_BIAS**2 * total_weight / (sum_of_squares + 1e-30)
    return log_change * np.maximum(factor, 0)[..., None]
