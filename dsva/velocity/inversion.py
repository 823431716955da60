"""The penalty on velocity inversions."""

import numpy as np

from dsva.velocity.nodes import NodeModel
from dsva.velocity.rms_kernel import Doubles

# Rock is seldom slower than this share of the RMS velocity above it, while a step from primaries
# to multiples needs just that. The second is the standard deviation allowed beyond it.
_INVERSION = (0.85, 0.04)


def inversion_penalty(model: NodeModel) -> tuple[float, Doubles]:
    """The mean cost of a column's deep velocity inversions, and its gradient by the nodes."""
    nodes, (share, spread) = model.grid.time, _INVERSION
    columns = model.v_interval.reshape(-1, nodes.size)
    sloth = nodes.sloth(columns, nodes.values)
    excess = np.minimum(np.log(columns * np.sqrt(sloth) / share), 0) / spread
    by_log = excess / (spread * len(columns))
    gradient = by_log / columns + nodes.sloth_adjoint(
        columns, nodes.values, sloth, by_log / (2 * sloth)
    )
    return 0.5 * float((excess**2).sum()) / len(columns), gradient.reshape(model.grid.shape)
