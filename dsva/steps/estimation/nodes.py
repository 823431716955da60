"""The nodes of the model, from the band, the fold and the offsets."""

import numpy as np

from dsva import limits
from dsva.processing.conditioning import Conditioning
from dsva.steps.estimation import tuning
from dsva.steps.estimation.settings import ModelSettings
from dsva.survey.axes import Survey
from dsva.velocity.nodes import NodeGrid, TimeNodes, even_nodes


def node_grid(survey: Survey, conditioning: Conditioning, settings: ModelSettings) -> NodeGrid:
    """Evenly spaced nodes that cover the survey, at the user's spacings where those are set."""
    end = survey.time.end
    intervals = end * conditioning.band[1] / tuning.PERIODS_PER_NODE
    spacing = settings.time_spacing or end / np.clip(intervals, *tuning.TIME_INTERVALS)
    limits.check("Time nodes", end / spacing, limits.NODES_PER_AXIS, "Raise model.time_spacing.")
    time = TimeNodes.covering(end, spacing)

    dimensions = max(1, sum(size > 1 for size in survey.fold.shape))
    filled = (tuning.TRACES_PER_CELL / survey.fold.mean()) ** (1 / dimensions)
    axes = []
    for axis, name in enumerate(("inline", "crossline")):
        lines = getattr(survey, name)
        span, key = len(lines) - 1, f"{name}_spacing"
        smooth = survey.max_offset / tuning.CELLS_PER_SPREAD / survey.bin_size[axis]
        smooth = min(smooth, span / tuning.LEAST_CELLS)
        usual = max(filled, smooth, conditioning.supergather[axis], span / tuning.MOST_CELLS)
        cells = min(round(span / max(getattr(settings, key) or usual, 1)), span)
        limits.check(f"Nodes across {name}s", cells, limits.NODES_PER_AXIS, f"Raise model.{key}.")
        axes.append(even_nodes(lines, cells))
    grid = NodeGrid(axes[0], axes[1], time)
    count = float(np.prod(grid.shape))
    limits.check("Nodes", count, limits.NODES, "Raise the spacings under `model`.")
    return grid
