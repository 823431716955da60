"""The nodes of the model, from the band, the fold and the offsets."""

import numpy as np

from dsva import limits
from dsva.processing.conditioning import Conditioning
from dsva.steps.estimation.settings import ModelSettings
from dsva.survey.axes import Survey
from dsva.velocity.nodes import NodeGrid, TimeNodes

# In periods of the highest frequency. Closer nodes bend the velocity within a wavelet to undo
# its stretch, which triples the error of interval velocity.
_PERIODS_PER_NODE = 10
_TIME_NODES = (8, 150)
# Fewer traces than this between nodes add unknowns that the smoothing only removes again.
_TRACES_PER_CELL = 150
# Moveout averages the earth over a spread, so little changes within a twelfth of one. Small
# surveys still get this many cells.
_CELLS_PER_SPREAD, _LEAST_CELLS, _MOST_CELLS = 12, 10, 500


def node_grid(survey: Survey, conditioning: Conditioning, settings: ModelSettings) -> NodeGrid:
    end = survey.time.end
    intervals = np.clip(end * conditioning.band[1] / _PERIODS_PER_NODE, *_TIME_NODES)
    spacing = settings.time_spacing or end / intervals
    limits.check("Time nodes", end / spacing, limits.NODES_PER_AXIS, "Raise model.time_spacing.")
    time = TimeNodes.covering(end, spacing)

    dimensions = max(1, sum(size > 1 for size in survey.fold.shape))
    filled = (_TRACES_PER_CELL / survey.fold.mean()) ** (1 / dimensions)
    axes = []
    for axis, name in enumerate(("inline", "crossline")):
        lines = getattr(survey, name)
        span = len(lines) - 1
        smooth = min(
            survey.max_offset / _CELLS_PER_SPREAD / survey.bin_size[axis], span / _LEAST_CELLS
        )
        usual = max(filled, smooth, conditioning.supergather[axis], span / _MOST_CELLS)
        cells = min(round(span / max(getattr(settings, f"{name}_spacing") or usual, 1)), span)
        limits.check(
            f"Nodes across {name}s", cells, limits.NODES_PER_AXIS, f"Raise model.{name}_spacing."
        )
        axes.append(
            np.linspace(lines[0], lines[-1], cells + 1) if cells else lines.mean(keepdims=True)
        )
    grid = NodeGrid(axes[0], axes[1], time)
    limits.check(
        "Nodes", float(np.prod(grid.shape)), limits.NODES, "Raise the spacings under `model`."
    )
    return grid
