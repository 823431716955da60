"""Where the mutes leave too few offsets to measure a velocity."""

from dataclasses import replace

import numpy as np

from dsva.analysis import ConditionedGathers, Result, Start
from dsva.processing.conditioning import Conditioning
from dsva.processing.moveout import Moveout
from dsva.step import Run, step
from dsva.steps.unconstrained import tuning
from dsva.steps.unconstrained.zone import Zone, follow, hold
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers
from dsva.velocity.layers import values_at_nodes
from dsva.velocity.nodes import NodeModel, OnGrid, TimeNodes
from dsva.velocity.rms_kernel import Doubles


@step("unconstrained", "Coverage of the offsets")
def flag_unconstrained(
    run: Run, gathers: ConditionedGathers, start: Start, result: Result
) -> Result:
    """Flag the times at which the mutes leave too few offsets. If the user gave a start, hold the
    result to it there."""
    zone = run.remember(_find_zone, gathers, result.model.layers)
    model = result.model.with_fields(unconstrained=zone)
    if start.given and "v_depth" not in model:
        layers = model.layers
        surface = model.get("v_stack")
        given = values_at_nodes(OnGrid(start.regional.grid, start.regional.v_interval), layers)
        held = hold(layers, given, zone, start.bounds_for(layers))
        model = model.with_layers(held).with_fields(v_stack=surface and follow(surface, held, zone))
    run.summary["unconstrained"] = zone.summary()
    return replace(result, model=model)


def _find_zone(gathers: ConditionedGathers, layers: NodeModel) -> Zone:
    fine = layers.even_grid.finer(tuning.FINER)
    sums = gathers.chunks.reduce(count_live, layers, fine.time, gathers.conditioning)[1]
    return Zone(fine, sums[..., :-1] / np.maximum(sums[..., -1:], 1e-9))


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
