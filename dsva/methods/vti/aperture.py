"""How far the live offsets reach, and so where eta can be told from velocity."""

import numpy as np
from numpy.typing import NDArray

from dsva.inversion.problem import Problem
from dsva.processing.conditioning import Conditioning
from dsva.processing.moveout import Moveout
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers
from dsva.velocity.nodes import NodeModel
from dsva.velocity.rms_kernel import Doubles


def muted(
    gathers: Gathers, model: NodeModel, time: TimeAxis, conditioning: Conditioning, ratio: float
) -> Moveout:
    where, stretch = (gathers.location, time.values), conditioning.settings.stretch
    sloth, quartic = model.sloth(*where), model.nonhyperbolic(*where)
    moveout = Moveout.muted(gathers, time, sloth, stretch, conditioning.taper, quartic)
    return moveout.within(ratio * model.depth(*where))


def sum_farthest(
    gathers: Gathers, model: NodeModel, conditioning: Conditioning, ratio: float
) -> tuple[float, Doubles]:
    """Around each lateral node: the farthest live offset at each time node, and the gathers."""
    time = TimeAxis(0.0, model.grid.time.spacing, model.grid.time.size)
    live = muted(gathers, model, time, conditioning, ratio).live()
    farthest = np.maximum.reduceat(live * gathers.offset[:, None], gathers.starts[:-1])
    around = model.grid.weights(gathers.location).T @ np.c_[farthest, np.ones(len(gathers))]
    return 0.0, around.reshape(*model.grid.shape[:2], -1)


def measure(problem: Problem, ratio: float, least: float) -> tuple[Doubles, NDArray[np.bool_]]:
    """On the nodes: the farthest live offset, and whether eta is to be held. A layer's eta shows
    in every reflection from below it, so only the nodes under the last long spread are held."""
    model, grid = problem.start, problem.start.grid
    chunks = problem.filter.unfiltered if problem.filter else problem.chunks
    sums = chunks.reduce(sum_farthest, model, problem.conditioning, ratio)[1]
    sums += 1e-3 * sums.mean(axis=(0, 1))  # for nodes without gathers
    reach = sums[..., :-1] / sums[..., -1:]
    enough = reach > least * model.depth(grid.locations, grid.time.values).reshape(grid.shape)
    enough[..., 0] = False
    return reach, ~np.logical_or.accumulate(enough[..., ::-1], axis=2)[..., ::-1]
