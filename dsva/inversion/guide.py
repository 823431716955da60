"""The trend of the primaries, as a prior that keeps a descent on them."""

from dataclasses import dataclass

import numpy as np

from dsva.velocity.nodes import NodeModel, OnGrid
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import Corridor, StackingVelocity

# At these conflicts, a column has this much room in log velocity.
_ROOM = (0.04, 0.15), (0.08, 0.015)
# Gathers cease to be clear between these conflicts, and between these deviations of the trend.
_CLEAR, _SURE = (0.005, 0.03), (0.012, 0.02)


@dataclass(frozen=True)
class Doubt:
    """What the choice of primaries leaves open about a result. The first three are in log RMS
    velocity."""

    deviation: OnGrid
    """The RMS distance to all the trends that could be the primaries'."""
    slower: OnGrid
    faster: OnGrid
    """From the result to its rivals."""
    primaries: OnGrid
    """The probability that a time holds any."""


@dataclass(frozen=True)
class Guide:
    """All are in log RMS velocity, on the lateral nodes of the model."""

    trend: StackingVelocity
    spread: Doubles
    """Its standard deviation."""
    below: Doubles
    above: Doubles
    """The corridor's width on each side."""
    conflict: float = 1.0
    """The share of the events' power that is in multiples. The corridor only has to keep those
    out."""

    @property
    def room(self) -> float:
        """How far beyond the corridor a single column may go."""
        return float(np.interp(self.conflict, *_ROOM))

    @property
    def tight(self) -> bool:
        """Whether multiples leave the least room."""
        return self.conflict >= _ROOM[0][1]

    @property
    def clear(self) -> float:
        """One where the gathers hold nothing but primaries, so that the data can have their way."""
        sure = np.interp(np.median(self.spread), _SURE, [1, 0])
        return float(sure * np.interp(self.conflict, _CLEAR, [1, 0]))

    @property
    def sides(self) -> tuple[StackingVelocity, StackingVelocity]:
        """The slow one and the fast one."""
        grid, logs = self.trend.grid, self.trend.values
        return StackingVelocity(grid, logs - self.below), StackingVelocity(grid, logs + self.above)

    def narrowed(self, corridor: Corridor) -> Corridor:
        """The part of the `corridor` that lies in this one's, or its nearest edge."""
        grid, limits = corridor.grid, (corridor.slow.values, corridor.fast.values)
        slow, fast = (StackingVelocity.of(side, grid).values for side in self.sides)
        sides = (side.clip(*limits) for side in (slow - self.room, fast + self.room))
        return Corridor(*(StackingVelocity(grid, side) for side in sides))

    def penalty(self, model: NodeModel, pull: float, wall: Doubles) -> tuple[float, Doubles]:
        """The mean over columns of Σ pull (d / spread)² / 2 + wall (e² + E²) / 2, and its gradient
        by the nodes. d is the distance from the trend, e that beyond the corridor and its room, and
        E that of the columns' mean beyond the corridor. `wall` is by time."""
        nodes, time = model.grid.time, self.trend.grid.time.values
        columns = model.v_interval.reshape(-1, nodes.size)
        sloth = nodes.sloth(columns, time)
        distance = -0.5 * np.log(sloth).reshape(self.spread.shape) - self.trend.values
        own = distance - np.clip(distance, -self.below - self.room, self.above + self.room)
        mean, below, above = (x.mean(axis=(0, 1)) for x in (distance, self.below, self.above))
        extra = self.clear * self.room
        shared = mean - np.clip(mean, -below - extra, above + extra)
        near = pull * distance / self.spread**2
        by_sloth = (near + wall * (own + shared)).reshape(sloth.shape) / (-2 * sloth * len(columns))
        gradient = nodes.sloth_adjoint(columns, time, sloth, by_sloth).reshape(model.grid.shape)
        value = (near * distance + wall * (own**2 + shared**2)).sum() / (2 * len(columns))
        return float(value), gradient
