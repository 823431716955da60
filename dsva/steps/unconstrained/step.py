"""Where the mutes leave too few offsets to measure a velocity."""

from dataclasses import replace

import numpy as np

from dsva.processing.conditioning import Conditioning
from dsva.processing.moveout import Moveout
from dsva.state import State
from dsva.step import Context, Step
from dsva.steps.unconstrained import tuning
from dsva.steps.unconstrained.zone import Zone, follow, hold
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers
from dsva.velocity.layers import values_at_nodes
from dsva.velocity.nodes import NodeModel, OnGrid, TimeNodes
from dsva.velocity.rms_kernel import Doubles


class Unconstrained(Step):
    """Flags those times and, if the user gave a start, holds the result to it there."""

    name, title, nanoseconds = "unconstrained", "Coverage of the offsets", 2
    needs, gives = frozenset({"v_interval", "initial"}), frozenset({"unconstrained"})

    def run(self, state: State, context: Context) -> Zone:
        fine = state.model.layers.even_grid.finer(tuning.FINER)
        sums = state.chunks.reduce(count_live, state.model.layers, fine.time, state.conditioning)[1]
        return Zone(fine, sums[..., :-1] / np.maximum(sums[..., -1:], 1e-9))

    def apply(self, state: State, result: Zone, context: Context) -> State:
        model = state.model.with_fields(unconstrained=result)
        if state.initial.given and "v_depth" not in model:
            layers, surface = model.layers, model.get("v_stack")
            start = OnGrid(state.initial.start.grid, state.initial.start.v_interval)
            held = hold(layers, values_at_nodes(start, layers), result, state.bounds_for(layers))
            surface = surface and follow(surface, held, result)
            model = model.with_layers(held).with_fields(v_stack=surface)
        return replace(state, model=model).noting(unconstrained=result.summary())


def count_live(
    gathers: Gathers, model: NodeModel, nodes: TimeNodes, conditioning: Conditioning
) -> tuple[float, Doubles]:
    """Sums about each lateral node, for `Chunks.reduce`. Along the last axis are the live traces at
    each of these times, and then the number that is enough."""
    time = TimeAxis(0.0, nodes.spacing, nodes.size)
    sloth, stretch = model.sloth(gathers.location, time.values), conditioning.settings.stretch
    moveout = Moveout.muted(gathers, time, sloth, stretch, conditioning.taper)
    live = np.add.reduceat(moveout.live(), gathers.starts[:-1], 0, int)
    enough = np.maximum(tuning.FEWEST_TRACES, tuning.LEAST_LIVE_FRACTION * gathers.fold)
    enough = np.minimum(enough, gathers.fold / 2 + 1)
    around = model.grid.weights(gathers.location).T @ np.c_[live, enough]
    return 0.0, around.reshape(*model.grid.shape[:2], -1)
