"""The trend of the primaries, as a prior that keeps a descent on them."""

from dataclasses import dataclass, replace

import numpy as np

from dsva.velocity.nodes import NodeModel, OnGrid
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import Corridor, StackingVelocity

_ROOM_CONFLICTS = (0.04, 0.15)
"""A column's room beyond the corridor shrinks as `Guide.conflict` goes between these."""
_ROOM_WIDTHS = (0.08, 0.015)
"""The room at those two conflicts, in log velocity."""
_CLOSING_CONFLICTS = (0.25, 0.5)
"""Multiples draw a descent to the corridor's slow side, which closes in between these conflicts."""
_CLOSED = 0.4
"""The fraction of its width that the slow side then keeps."""
_CLEAR_CONFLICTS = (0.005, 0.03)
"""`Guide.clear` falls from 1 to 0 as the conflict goes between these."""
_CLEAR_DEVIATIONS = (0.012, 0.02)
"""It also falls as the trend's median deviation, in log velocity, goes between these."""


@dataclass(frozen=True)
class Doubt:
    """The uncertainty that the choice of primaries leaves in a result. The first three fields are
    in log RMS velocity."""

    deviation: OnGrid
    """The RMS distance to all the trends that could be the primaries'."""
    slower: OnGrid
    """From the result to its slower rival; never positive."""
    faster: OnGrid
    """From the result to its faster rival; never negative."""
    primaries: OnGrid
    """The probability that a time holds any primaries."""


@dataclass(frozen=True)
class Guide:
    """The primaries' trend and a corridor about it, in log RMS velocity on the model's lateral
    nodes."""

    trend: StackingVelocity
    spread: Doubles
    """The trend's standard deviation."""
    below: Doubles
    above: Doubles
    """The corridor's width on each side of the trend; both are positive."""
    conflict: float = 1.0
    """The fraction of the events' power that is in multiples. The corridor only has to keep those
    out."""

    def among(self, conflict: float) -> "Guide":
        """This guide, where multiples have the fraction `conflict` of the events' power."""
        kept = np.interp(conflict, _CLOSING_CONFLICTS, [1, _CLOSED])
        return replace(self, below=kept * self.below, conflict=conflict)

    @property
    def room(self) -> float:
        """How far beyond the corridor a single column may go, in log velocity."""
        return float(np.interp(self.conflict, _ROOM_CONFLICTS, _ROOM_WIDTHS))

    @property
    def tight(self) -> bool:
        """Whether multiples are strong enough to leave the least room."""
        return self.conflict >= _ROOM_CONFLICTS[1]

    @property
    def clear(self) -> float:
        """One where the gathers hold nothing but primaries, so that the data need no guide. It
        falls to zero with multiples, or with an uncertain trend."""
        sure = np.interp(np.median(self.spread), _CLEAR_DEVIATIONS, [1, 0])
        return float(sure * np.interp(self.conflict, _CLEAR_CONFLICTS, [1, 0]))

    @property
    def sides(self) -> tuple[StackingVelocity, StackingVelocity]:
        """The corridor's slow side and its fast side."""
        grid, logs = self.trend.grid, self.trend.values
        return StackingVelocity(grid, logs - self.below), StackingVelocity(grid, logs + self.above)

    def narrowed(self, corridor: Corridor) -> Corridor:
        """The part of the `corridor` that lies in this one's, or its nearest edge."""
        grid, limits = corridor.grid, (corridor.slow.values, corridor.fast.values)
        slow, fast = (StackingVelocity.of(side, grid).values for side in self.sides)
        sides = (side.clip(*limits) for side in (slow - self.room, fast + self.room))
        return Corridor(*(StackingVelocity(grid, side) for side in sides))

    def penalty(self, model: NodeModel, weight: float, sides: Doubles) -> tuple[float, Doubles]:
        """The penalty for leaving the trend, and its gradient by the nodes' interval velocities.

            mean over columns of Σ weight (d / spread)² / 2 + sides (e² + E²) / 2

        The sum is over time, as is the array `sides`. In log RMS velocity, d is the distance from
        the trend, e that beyond the corridor widened by `room`, and E that of the columns' mean
        beyond the corridor widened by `clear * room`.
        """
        nodes, time = model.grid.time, self.trend.grid.time.values
        columns = model.v_interval.reshape(-1, nodes.size)
        sloth = nodes.sloth(columns, time)
        distance = -0.5 * np.log(sloth).reshape(self.spread.shape) - self.trend.values
        own = distance - np.clip(distance, -self.below - self.room, self.above + self.room)
        mean, below, above = (x.mean(axis=(0, 1)) for x in (distance, self.below, self.above))
        extra = self.clear * self.room
        common = mean - np.clip(mean, -below - extra, above + extra)
        near = weight * distance / self.spread**2
        by_distance = (near + sides * (own + common)).reshape(sloth.shape)
        by_sloth = by_distance / (-2 * sloth * len(columns))
        gradient = nodes.sloth_adjoint(columns, time, sloth, by_sloth).reshape(model.grid.shape)
        value = (near * distance + sides * (own**2 + common**2)).sum() / (2 * len(columns))
        return float(value), gradient
