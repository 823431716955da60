"""The node grid, the start and the bounds: the user's where given, else from the data."""

import numpy as np

from dsva import limits
from dsva.config.settings import Bound, ModelSettings, Settings
from dsva.errors import InputError
from dsva.formats.picks.read import read_functions
from dsva.methods.primaries.choice import Choice
from dsva.progress import Progress
from dsva.signal.conditioning import Conditioning
from dsva.survey.axes import Survey
from dsva.velocity.depth import time_from_interval
from dsva.velocity.dix import constrained_dix
from dsva.velocity.functions import Function, Functions
from dsva.velocity.nodes import NodeGrid, NodeModel, TimeNodes
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import Surface

SCANNED = (75.0, 7000.0)
"""From shear waves in soil to basement, in m/s."""
# Only loose ground is slower, in m/s.
_WATER = 1400.0
_ANY = (float(limits.SLOWEST), float(limits.FASTEST))
# In periods of the highest frequency. Closer nodes bend the velocity within a wavelet to undo
# its stretch, which triples the error of interval velocity.
_PERIODS_PER_NODE = 10
_TIME_NODES = (8, 150)
# Fewer traces than this between nodes add unknowns that the smoothing only removes again.
_TRACES_PER_CELL = 150
# Moveout averages the earth over a spread, so little changes within a twelfth of one. Small
# surveys still get this many cells.
_CELLS_PER_SPREAD, _LEAST_CELLS, _MOST_CELLS = 12, 10, 500
# A velocity that was applied is kept at every bin and this many seconds apart, or at fewer bins if
# that is more than this many values.
_APPLIED_STEP, _APPLIED_VALUES = 0.01, 20e6


def scan_range(settings: Settings) -> tuple[float, float]:
    """RMS velocity lies within the bounds on interval velocity."""
    least, greatest = (
        bound and bound.value for bound in (settings.bounds.min, settings.bounds.max)
    )
    low = least or min(SCANNED[0], (greatest or np.inf) / 2)
    return low, greatest or max(SCANNED[1], 2 * low)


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


def start_and_bounds(
    survey: Survey, grid: NodeGrid, choice: Choice, settings: Settings, progress: Progress
) -> tuple[NodeModel, tuple[Doubles, Doubles]]:
    low, high = choice.extent
    slowest = _WATER if low >= _WATER else 0.5 * low
    fastest = max(min(2 * high, SCANNED[1]), 1.1 * high)
    given = given_functions(settings, settings.start.given, survey, grid.locations, progress)
    if given:
        speeds = np.concatenate([member.values for member in given.members])
        slowest, fastest = min(slowest, speeds.min()), max(fastest, speeds.max())

    lower = _bound(settings.bounds.min, "bounds.min", 1, survey, grid, progress)
    upper = _bound(settings.bounds.max, "bounds.max", -1, survey, grid, progress)
    if lower is None:
        lower = np.minimum(slowest, np.full(grid.shape, np.inf) if upper is None else 0.8 * upper)
    if upper is None:
        upper = np.maximum(fastest, 1.25 * lower)
    if (lower > upper).any():
        at = np.unravel_index(np.argmax(lower - upper), grid.shape)
        raise InputError(
            f"bounds.min ({lower[at]:.0f} m/s) is above bounds.max ({upper[at]:.0f} m/s) near "
            f"{grid.time.values[at[2]]:.2f} s. Swap or widen them, or lower model.time_spacing."
        )

    widest = float(lower.min()), float(upper.max()) + 1e-3
    start = given.on_nodes(grid, widest) if given else mean_column(choice, grid.time, widest)
    return NodeModel(grid, np.clip(start, lower, upper)), (lower, upper)


def mean_column(choice: Choice, nodes: TimeNodes, widest: tuple[float, float]) -> Doubles:
    """The chosen trend, averaged over the survey. It is good to about 1%."""
    v_rms = np.exp(choice.trend.values.mean(axis=(0, 1)))
    return constrained_dix(choice.grid.time.values, v_rms, 0.01, nodes, widest)


def applied_velocity(survey: Survey, settings: Settings, progress: Progress) -> Surface | None:
    if not settings.input.moveout_applied:
        return None
    time, lines = (
        TimeNodes.covering(survey.time.end, _APPLIED_STEP),
        (survey.inline, survey.crossline),
    )
    dimensions = max(1, sum(len(axis) > 1 for axis in lines))
    every = int(np.ceil((survey.fold.size * time.size / _APPLIED_VALUES) ** (1 / dimensions)))
    inline, crossline = (np.union1d(axis[::every], axis[-1:]).astype(float) for axis in lines)
    grid = NodeGrid(inline, crossline, time)
    functions = given_functions(settings, False, survey, grid.locations, progress)
    assert functions
    return Surface.through(grid, functions.v_rms(grid) ** -2)


def given_functions(
    settings: Settings, prefer_start: bool, survey: Survey, where: Doubles, progress: Progress
) -> Functions | None:
    """The start and the velocity that was applied each stand in for the other."""
    start, applied = settings.start, settings.input.moveout_applied
    if applied and applied.file and not prefer_start:
        return read_functions(applied, "input.moveout_applied", "v_rms", survey, where, progress)
    if start.file:
        return read_functions(start, "start", "v_rms", survey, where, progress)
    if table := start.v_rms or start.v_interval:
        time, values = np.transpose(table)
        return Functions("v_rms" if start.v_rms else "v_interval", [Function(time, values)])
    if start.v_depth:
        known, values = np.transpose(start.v_depth)
        depth = np.union1d(known, np.linspace(0, known[-1], 200))  # as it is not linear in time
        values = np.interp(depth, known, values)
        return Functions(
            "v_interval", [Function(time_from_interval(depth, values), values, depth=depth)]
        )
    return None


def _bound(
    bound: Bound | None, key: str, side: int, survey: Survey, grid: NodeGrid, progress: Progress
) -> Doubles | None:
    if bound is None:
        return None
    if bound.value:
        return np.full(grid.shape, bound.value)
    functions = read_functions(bound, key, "v_interval", survey, grid.locations, progress)
    return functions.on_nodes(grid, _ANY, side).clip(*_ANY)
