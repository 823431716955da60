"""From the network's probabilities to one trend, with the rivals on each side of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dsva.inversion.guide import Doubt, Guide
from dsva.processing.moveout_kernel import Floats
from dsva.velocity.dix import constrained_dix
from dsva.velocity.nodes import NodeGrid, OnGrid, Stacking, TimeNodes, hats
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import Corridor, StackingVelocity

# A start that the user gives is expected to be right to the first share, or with the odds of the
# last figure to the second. Clear data overrule it.
_START = (0.03, 0.3, 0.3)
# It ceases to count as its mean distance from all likely trends goes between these.
_CONTRADICTED = (0.045, 0.07)
# Only times count at which those trends lie this close, and in full only from this share of them.
_FIRM, _FEW = 0.15, 0.2
# A trend this far from the chosen one is a rival.
RIVAL = 0.03
# A descent is held between the trends with these probabilities; closer on the slow side, to which
# multiples pull. That is widened by what the velocity bins cannot resolve, and narrowed by this
# power of the probability of primaries: where there are none, it could only follow noise.
_CORRIDOR, _RESOLUTION, _SEEN = (0.25, 0.85), 0.005, 4
# Rivals are followed out to these probabilities.
_RIVALS = (0.1, 0.9)
# Probabilities at which the trend is kept: the middle one is the choice.
_LEVELS = (np.arange(25) + 0.5) / 25
# Peg-legs are predicted where the water period has this correlation and agrees with the sea floor's
# time, up to this many periods. Later ones have moveout enough for the Radon filter.
_REPEATS, _SHALLOW = 0.22, 13
FLAGS = ("at sea", "above the first reflection", "primaries")


@dataclass(frozen=True)
class Readings:
    """The arrays start with the axes (inline, crossline) of the sites."""

    inline: Doubles
    crossline: Doubles
    time: Doubles
    """Of the gates, in s."""
    edges: Doubles
    """Of the velocity bins, in log m/s."""
    frequency: float
    probability: Floats
    """That the primaries' stacking velocity lies in a bin, on (gate, bin)."""
    flags: Floats
    """The probabilities of `FLAGS`, on (gate, flag)."""
    water: Doubles
    """The period of the water layer in s, and its correlation."""


@dataclass(frozen=True)
class Choice:
    grid: NodeGrid
    """The sites, and times a gate apart."""
    quantiles: Doubles
    """Of log stacking velocity, on the grid and then the `_LEVELS`."""
    flags: dict[str, Doubles]
    """The probabilities of `FLAGS` on the grid."""
    readings: Readings

    @classmethod
    def of(
        cls, readings: Readings, corridor: Corridor | None = None, start: Stacking | None = None
    ) -> "Choice":
        """Within the user's `corridor`, and leaning to the user's `start`."""
        time, edges = readings.time, readings.edges
        nodes = TimeNodes.covering(1.5 * time[-1] - 0.5 * time[-2], time[1] - time[0])
        grid, logs = (
            NodeGrid(readings.inline, readings.crossline, nodes),
            edges[1:] - np.diff(edges) / 2,
        )
        weight = readings.probability.reshape(-1, len(logs)).astype(float) + 1e-9

        def column(field: Stacking) -> Doubles:
            return -0.5 * np.log(field.sloth(grid.locations, time)).reshape(-1, 1)

        if start:
            seen = readings.flags[..., FLAGS.index("primaries")].reshape(-1, 1)
            weight = _leaning(weight, edges, column(start), seen)
        if corridor:
            slow, fast = column(corridor.slow), column(corridor.fast)
            weight *= ((edges[1:] > slow) & (edges[:-1] < fast)) + 1e-30
        onto = hats(time, nodes.values).toarray()

        sums = np.pad(np.cumsum(weight, axis=1), [(0, 0), (1, 0)])
        found = np.array([np.interp(_LEVELS * own[-1], own, edges) for own in sums])
        found = np.clip(found, slow, fast) if corridor else found
        flags = dict(zip(FLAGS, np.moveaxis(onto @ readings.flags, -1, 0), strict=True))
        return cls(grid, onto @ found.reshape(*grid.shape[:2], len(time), -1), flags, readings)

    @property
    def trend(self) -> StackingVelocity:
        return StackingVelocity(self.grid, _at(self.quantiles, 0.5))

    @property
    def extent(self) -> tuple[float, float]:
        """The trend's least and greatest velocity, below any weathering."""
        speeds = np.exp(self.trend.values[..., min(3, self.grid.time.size // 3) :])
        return float(speeds.min()), float(speeds.max())

    @property
    def at_sea(self) -> bool:
        return bool(self.flags["at sea"].mean() > 0.5)

    @property
    def first_reflection(self) -> Doubles:
        """At each site, in s."""
        above = self.flags["above the first reflection"]
        return (above.sum(axis=-1) - above[..., 0] / 2) * self.grid.time.spacing

    @property
    def water_periods(self) -> tuple[float, float] | None:
        """The range in which to seek them, in s, if there are peg-legs to predict."""
        period, correlation = np.moveaxis(self.readings.water, -1, 0)
        own, floor = (time * self.readings.frequency for time in (period, self.first_reflection))
        seen = (correlation > _REPEATS) & (own < _SHALLOW) & (np.abs(own - floor) < 2 + 0.2 * own)
        if not self.at_sea or seen.mean() < 0.5:
            return None
        return 0.85 * float(period[seen].min()), 1.15 * float(period[seen].max())

    def mean_column(self, nodes: TimeNodes, widest: tuple[float, float]) -> Doubles:
        """Interval velocity of the trend, averaged over the survey. It is good to about 1%."""
        v_rms = np.exp(self.trend.values.mean(axis=(0, 1)))
        return constrained_dix(self.grid.time.values, v_rms, 0.01, nodes, widest)

    def guide(self, trend: StackingVelocity) -> Guide:
        """The chosen trend's doubt, about this one, which may have more detail."""
        logs = self.trend.values
        spread = np.sqrt(((self.quantiles - logs[..., None]) ** 2).mean(axis=-1))
        # Between sites, the trend may be off by part of their difference.
        between = np.zeros_like(logs)
        for axis in (0, 1):
            steps = np.moveaxis(np.abs(np.diff(logs, axis=axis)), axis, 0)
            for side in (slice(1, None), slice(None, -1)):
                part = np.moveaxis(between, axis, 0)[side]
                np.maximum(part, steps / 2, out=part)
        slow, fast = (_at(self.quantiles, level) - logs for level in _CORRIDOR)
        seen = self.flags["primaries"] ** _SEEN
        below, above = np.hypot([(-slow).clip(0) * seen, fast.clip(0) * seen], _RESOLUTION)
        where = trend.grid.locations, trend.grid.time.values
        # No model of these nodes can follow a thin slow layer at the surface.
        thin = np.abs(np.diff(trend.values[..., :2])) * (where[1] == 0)
        parts = (
            self.grid.sample(own + between, *where).reshape(trend.grid.shape) + thin
            for own in (spread, below, above)
        )
        return Guide(trend, *parts)

    def doubt(self, trend: StackingVelocity, result: Stacking) -> Doubt:
        """Of a `result` that was found from the `trend` of a `guide`."""
        logs, moved = self.trend.values, StackingVelocity.of(result, trend.grid).values
        moved = StackingVelocity.of(
            StackingVelocity(trend.grid, moved - trend.values), self.grid
        ).values
        deviation = np.sqrt(((self.quantiles - (logs + moved)[..., None]) ** 2).mean(axis=-1))
        slow, fast = (_at(self.quantiles, level) - logs - moved for level in _RIVALS)
        fields = deviation, np.minimum(slow, 0), np.maximum(fast, 0), self.flags["primaries"]
        return Doubt(*(OnGrid(self.grid, own) for own in fields))

    def summary(self) -> dict[str, Any]:
        first, middle = self.first_reflection, self.trend.values
        ends = np.moveaxis(self.quantiles[..., [0, -1]], -1, 0)  # a bound gathers them together
        return {
            "trials": len(self.readings.edges) - 1,
            "gates": len(self.readings.time),
            "nodes": list(self.grid.shape),
            "on_bounds": round(float(np.isclose(middle, ends).any(axis=0).mean()), 3),
            "stages": [],  # the choice takes no descent
            "sites": list(self.grid.shape[:2]),
            "frequency": round(self.readings.frequency, 1),
            "at_sea": self.at_sea,
            "first_reflection": [round(float(end), 3) for end in (first.min(), first.max())],
        }

    def odds(self) -> list[dict[str, Any]]:
        """The mean probability of the chosen trend and of its rivals, where there are primaries."""
        apart, weight = (
            self.quantiles - self.trend.values[..., None],
            self.flags["primaries"] + 1e-6,
        )
        kinds = {
            "chosen": np.abs(apart) <= RIVAL,
            "slower": apart < -RIVAL,
            "faster": apart > RIVAL,
        }
        return [
            {
                "model": name,
                "score": round(float(np.average(own.mean(axis=-1), weights=weight)), 4),
                "kept": name == "chosen",
            }
            for name, own in kinds.items()
        ]


def _leaning(weight: Doubles, edges: Doubles, start: Doubles, seen: Floats) -> Doubles:
    """The `weight` on (gate, bin) with the user's `start`, unless the primaries contradict it.
    Where none are `seen` the network gives only its expectation, and the user's is better."""
    width = np.diff(edges)
    logs, sums = edges[1:] - width / 2, np.cumsum(weight, axis=1)
    slow, fast = (logs[(sums > level).argmax(axis=1)][:, None] for level in (0.05, 0.95))
    firm = seen * (fast - slow < _FIRM)
    distance = (firm * np.abs(start - start.clip(slow, fast))).sum()
    outside = distance / max(firm.sum(), _FEW * len(firm))
    trust = np.interp(outside, _CONTRADICTED, [1, 0])
    near, far = (np.exp(-0.5 * ((logs - start) / s) ** 2) / s for s in _START[:2])
    tempered = width * (weight / width) ** (1 - trust * (1 - seen))
    return tempered * (near + _START[2] * far + 1e-9) ** trust


def _at(quantiles: Doubles, probability: float) -> Doubles:
    return quantiles @ hats(_LEVELS, np.array([probability])).toarray()[0]
