"""The largest live offsets, which decide where eta can be told from velocity."""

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
    """The moveout of `model` at `time`, muted by stretch and beyond `ratio` times the depth."""
    where, stretch = (gathers.location, time.values), conditioning.settings.stretch
    sloth, quartic = model.sloth(*where), model.nonhyperbolic(*where)
    moveout = Moveout.muted(gathers, time, sloth, stretch, conditioning.taper, quartic)
    return moveout.within(ratio * model.depth(*where))


def sum_farthest(
    gathers: Gathers, model: NodeModel, conditioning: Conditioning, ratio: float
) -> tuple[float, Doubles]:
    """Zero, as `Chunks.reduce` expects a total, then weighted sums over the gathers around each
    lateral node. The last axis has the farthest live offset in m at each time node, then the sum of
    the weights."""
    time = TimeAxis(0.0, model.grid.time.spacing, model.grid.time.size)
    live = muted(gathers, model, time, conditioning, ratio).live()
    farthest = np.maximum.reduceat(live * gathers.offset[:, None], gathers.starts[:-1])
    around = model.grid.weights(gathers.location).T @ np.c_[farthest, np.ones(len(gathers))]
    return 0.0, around.reshape(*model.grid.shape[:2], -1)


def measure(problem: Problem, ratio: float, least: float) -> tuple[Doubles, NDArray[np.bool_]]:
    """On the nodes: the farthest live offset in m, and whether eta is held at its prior.

    Offsets are muted beyond `ratio` times the depth. A layer's eta affects every reflection below
    it, so only the nodes under the last with offsets over `least` times the depth are held.
    """
    model, grid = problem.start, problem.start.grid
    chunks = problem.filter.unfiltered if problem.filter else problem.chunks
    sums = chunks.reduce(sum_farthest, model, problem.conditioning, ratio)[1]
    sums += 1e-3 * sums.mean(axis=(0, 1))  # for nodes without gathers
    farthest = sums[..., :-1] / sums[..., -1:]
    enough = farthest > least * model.depth(grid.locations, grid.time.values).reshape(grid.shape)
    enough[..., 0] = False
    return farthest, ~np.logical_or.accumulate(enough[..., ::-1], axis=2)[..., ::-1]
