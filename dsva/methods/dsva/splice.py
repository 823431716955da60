"""Take from each of two models the parts where it flattens the gathers better."""

import numpy as np

from dsva.cluster.chunks import Chunks
from dsva.methods.dsva.objective import StageChunk
from dsva.velocity.dix import WANDER
from dsva.velocity.nodes import NodeModel, hats
from dsva.velocity.rms_kernel import Doubles

# A model that is this much slower than the other may have followed multiples there. It must then
# stack this much more power to be believed.
_MULTIPLE, _DECISIVE = 0.97, 4.0
# The spliced RMS velocity is followed to this share, which is within the last stage's basin.
_TOLERANCE = 0.003
_STEPS = 4


def stacked_power(chunk: StageChunk, model: NodeModel) -> tuple[float, Doubles]:
    """The power that different traces share, in all and around each node."""
    moveout, nodes = chunk.moveout, model.grid.time
    time = moveout.output.values
    fold, total, _, power = moveout.sums(model.sloth(moveout.gathers.location, time))
    shared = (total**2 - power) / np.maximum(fold, 1)
    around = chunk.weights.T @ (shared @ hats(nodes.values, time))
    return float(around.sum()), around.reshape(model.grid.shape)


def splice(chunks: Chunks, trusted: NodeModel, other: NodeModel) -> NodeModel:
    """`chunks` are prepared for a stage. Interval velocity follows the spliced RMS velocity."""
    nodes = trusted.grid.time
    kept, gained = (
        chunks.reduce(stacked_power, m)[1].reshape(-1, nodes.size) for m in (trusted, other)
    )
    first, second = (m.v_interval.reshape(-1, nodes.size) for m in (trusted, other))
    old, new = nodes.v_rms(first, nodes.values), nodes.v_rms(second, nodes.values)
    better = gained > np.maximum(kept, 0) * np.where(new < _MULTIPLE * old, _DECISIVE, 1)
    target = np.log(np.where(better, new, old))

    # Gauss-Newton, with one matrix for all columns: the least rough change that meets the target.
    start = np.log(np.where(better, second, first))
    sensitivity = nodes.sensitivity(np.exp(start.mean(axis=0)), nodes.values) / _TOLERANCE
    roughness = nodes.roughness(WANDER, nodes.values[-1])
    inverse = np.linalg.inv(sensitivity.T @ sensitivity + roughness)
    logs = start
    for _ in range(_STEPS):
        residual = (target - np.log(nodes.v_rms(np.exp(logs), nodes.values))) / _TOLERANCE
        step = (residual @ sensitivity - (logs - start) @ roughness) @ inverse
        logs = logs + step.clip(-0.2, 0.2)
    return NodeModel(trusted.grid, np.exp(logs).reshape(trusted.grid.shape))
