"""Take from each of two models the parts where it flattens the gathers better."""

import numpy as np

from dsva.cluster.chunks import Chunks
from dsva.signal.differential import StageChunk
from dsva.velocity.dix import constrained_dix
from dsva.velocity.nodes import NodeModel, hats
from dsva.velocity.rms_kernel import Doubles

# A model that is this much slower than the other may have followed multiples there. It must then
# stack this much more power to be believed.
_MULTIPLE, _DECISIVE = 0.97, 4.0
# The spliced RMS velocity is followed to this share, which is within the last stage's basin.
_TOLERANCE = 0.003


def stacked_power(chunk: StageChunk, model: NodeModel) -> tuple[float, Doubles]:
    """The power that different traces share, in all and around each node."""
    moveout, nodes = chunk.moveout, model.grid.time
    time = moveout.output.values
    fold, total, _, power = moveout.sums(model.sloth(moveout.gathers.location, time))
    shared = (total**2 - power) / np.maximum(fold, 1)
    around = chunk.weights.T @ (shared @ hats(nodes.values, time))
    return float(around.sum()), around.reshape(model.grid.shape)


def splice(
    chunks: Chunks, trusted: NodeModel, other: NodeModel, bounds: tuple[Doubles, Doubles]
) -> NodeModel:
    """`chunks` are prepared for a stage. Interval velocity follows the spliced RMS velocity."""
    nodes = trusted.grid.time
    kept, gained = (
        chunks.reduce(stacked_power, m)[1].reshape(-1, nodes.size) for m in (trusted, other)
    )
    first, second = (m.v_interval.reshape(-1, nodes.size) for m in (trusted, other))
    old, new = nodes.v_rms(first, nodes.values), nodes.v_rms(second, nodes.values)
    better = gained > np.maximum(kept, 0) * np.where(new < _MULTIPLE * old, _DECISIVE, 1)
    target, guide = np.where(better, new, old), np.where(better, second, first)
    limits = bounds[0].reshape(guide.shape), bounds[1].reshape(guide.shape)
    columns = constrained_dix(nodes.values, target, _TOLERANCE, nodes, limits, guide)
    return NodeModel(trusted.grid, columns.reshape(trusted.grid.shape))
