"""Where the mutes leave too few offsets to measure a velocity."""

import numpy as np

from dsva.cluster.chunks import Chunks
from dsva.signal.conditioning import Conditioning
from dsva.signal.moveout import Moveout
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers
from dsva.velocity.nodes import NodeModel, TimeNodes
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.zone import Zone

# Enough is this many live traces, or this share of the gather if that is more.
_FEWEST, _SHARE = 2.5, 0.1
_FINER = 4


def blind_zone(chunks: Chunks, model: NodeModel, conditioning: Conditioning) -> Zone:
    fine = model.grid.finer(_FINER)
    sums = chunks.reduce(count_live, model, fine.time, conditioning)[1]
    live, enough = sums[..., :-1], sums[..., -1:]
    return Zone(fine, live / np.maximum(enough, 1e-9))


def count_live(
    gathers: Gathers, model: NodeModel, nodes: TimeNodes, conditioning: Conditioning
) -> tuple[float, Doubles]:
    """Around each lateral node: the live traces at each of these times, and how many are enough."""
    time = TimeAxis(0.0, nodes.spacing, nodes.size)
    sloth, stretch = model.sloth(gathers.location, time.values), conditioning.settings.stretch
    moveout = Moveout.muted(gathers, time, sloth, stretch, conditioning.taper)
    live = np.add.reduceat(moveout.live(), gathers.starts[:-1], 0, int)
    enough = np.minimum(np.maximum(_FEWEST, _SHARE * gathers.fold), gathers.fold / 2 + 1)
    around = model.grid.weights(gathers.location).T @ np.c_[live, enough]
    return 0.0, around.reshape(*model.grid.shape[:2], -1)
