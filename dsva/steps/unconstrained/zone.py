"""The zone in which the data say nothing, and how a model is held to a start there."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsva.steps.unconstrained import tuning
from dsva.velocity.anisotropy import VtiModel
from dsva.velocity.dix import constrained_eta
from dsva.velocity.layers import values_at_nodes
from dsva.velocity.nodes import NodeModel, OnGrid
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import StackingVelocity


@dataclass(frozen=True)
class Zone(OnGrid):
    """The times with too few offsets. Its values are the live traces over the number that is
    enough."""

    def holds(self, locations: Doubles, time: Doubles) -> NDArray[np.bool_]:
        """Whether each (location, time) lies in the zone."""
        return self.sample(locations, time) < 1 - 1e-9

    def stored(self, locations: Doubles, time: Doubles, v_rms: Doubles) -> NDArray[np.bool_]:
        return self.holds(locations, time)

    def summary(self) -> dict[str, Any]:
        """The fraction of the nodes in the zone, and the median times in s between which there are
        data."""
        seen, time = self.values.reshape(-1, self.grid.time.size) >= 1, self.grid.time.values
        some = seen[seen.any(axis=1)]
        ends = time[some.argmax(axis=1)], time[::-1][some[:, ::-1].argmax(axis=1)]
        times = np.median(ends, axis=1).round(3).tolist() if len(some) else None
        return {"share": round(1 - float(seen.mean()), 3), "data_between": times}


def follow(surface: StackingVelocity, model: NodeModel, zone: Zone) -> StackingVelocity:
    """The `model` in the `zone`, and the `surface` elsewhere."""
    where, time = surface.grid.locations, surface.grid.time.values
    held, logs = zone.holds(where, time), np.log(model.v_rms(where, time))
    values = np.where(held, logs, surface.values.reshape(logs.shape))
    return replace(surface, values=values.reshape(surface.grid.shape))


def hold(
    model: NodeModel, start: Doubles, zone: Zone, bounds: tuple[Doubles, Doubles]
) -> NodeModel:
    """The model moved to the interval velocities `start` above and below the data, with its RMS
    velocity unchanged wherever there are data."""
    nodes = model.nodes_at(model.grid.locations)
    found, wanted, lower, upper = (
        values.reshape(-1, nodes.size) for values in (model.v_interval, start, *bounds)
    )
    seen = values_at_nodes(zone, model).reshape(found.shape) >= 1 - 1e-9
    index = np.arange(nodes.size)
    # Data between two nodes depend on both.
    top = seen.argmax(axis=1)[:, None] - 1
    base = nodes.size - seen[:, ::-1].argmax(axis=1)[:, None]
    result = found = np.where(index > base, wanted, found)
    above, time = index < top, nodes.times[0, -1:]
    bump = above * np.maximum(2 * (index + 1) / np.maximum(top, 1) - 1, 0)

    def power(columns: Doubles) -> Doubles:
        return 1 / nodes.sloth(columns, time)

    for fraction in reversed(tuning.HOLD_FRACTIONS):
        held = found + fraction * above * (wanted - found)
        # The integral of squared velocity is a parabola in the size of the bump.
        less, same, more = (power(held * (1 + size * bump)) for size in (-0.5, 0, 0.5))
        slope, concavity, gap = more - less, 2 * (more + less - 2 * same), power(found) - same
        root = np.sqrt(np.maximum(slope**2 + 4 * concavity * gap, 0))
        size = 2 * gap / np.maximum(slope + root, 1e-9)
        held = held * (1 + size * bump)
        inside = (held >= lower * (1 - 1e-9)) & (held <= upper * (1 + 1e-9))
        allowed = inside.all(axis=1)[:, None] & (abs(size) < tuning.MOST_COMPENSATION)
        result = np.where(allowed, held, result)
    moved = replace(model, v_interval=result.reshape(model.grid.shape))
    return _keeping_eta(model, moved, seen) if isinstance(model, VtiModel) else moved


def _keeping_eta(model: VtiModel, moved: NodeModel, seen: NDArray[np.bool_]) -> VtiModel:
    """With the `moved` velocities, and effective eta as it was wherever that is `seen`."""
    nodes, where = model.grid.time, model.grid.locations
    v, eta, held = model.columns_of(where, moved.v_interval, model.eta_interval, model.held)
    wanted = model.nonhyperbolic(where, nodes.values).eta
    error = np.where(seen, tuning.ETA_TOLERANCE, 1e3)
    limits = np.where(held, eta, eta.min()), np.where(held, eta, eta.max())
    eta = constrained_eta(nodes.values, wanted, error, nodes, v, limits, eta)
    return replace(model, v_interval=moved.v_interval, eta_interval=eta.reshape(model.grid.shape))
