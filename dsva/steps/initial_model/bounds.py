"""The start and the bounds: the user's where given, else from the data."""

import numpy as np

from dsva import limits
from dsva.errors import InputError
from dsva.formats.picks.read import read_functions
from dsva.formats.settings import Bound, BoundsSettings
from dsva.inversion.choice import Choice
from dsva.progress import Progress
from dsva.survey.axes import Survey
from dsva.velocity.functions import Functions
from dsva.velocity.manual_picks import ManualPicks
from dsva.velocity.nodes import NodeGrid, NodeModel
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.water import SLOWEST_SEDIMENT


def start_and_bounds(
    survey: Survey,
    grid: NodeGrid,
    choice: Choice,
    given: Functions | None,
    picks: ManualPicks | None,
    bounds: BoundsSettings,
    progress: Progress,
) -> tuple[NodeModel, tuple[Doubles, Doubles]]:
    """The start, and the lower and upper bounds: interval velocity on the `grid`, in m/s. Without a
    `given` start, every column is the mean of the chosen trend."""
    low, high = choice.extent
    if picks:  # the chosen trend may lie on other events altogether
        low, high = min(low, picks.v_rms.min()), max(high, picks.v_rms.max())
    slowest = SLOWEST_SEDIMENT if low >= SLOWEST_SEDIMENT else 0.5 * low
    fastest = max(min(2 * high, limits.SCANNED[1]), 1.1 * high)
    if given:
        speeds = np.concatenate([member.values for member in given.members])
        slowest, fastest = min(slowest, speeds.min()), max(fastest, speeds.max())

    lower = _bound(bounds.min, "bounds.min", 1, survey, grid, progress)
    upper = _bound(bounds.max, "bounds.max", -1, survey, grid, progress)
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
    start = given.on_nodes(grid, widest) if given else choice.mean_column(grid.time, widest)
    return NodeModel(grid, np.clip(start, lower, upper)), (lower, upper)


def _bound(
    bound: Bound | None, key: str, side: int, survey: Survey, grid: NodeGrid, progress: Progress
) -> Doubles | None:
    """The user's `bound` on the `grid` in m/s, or None. `side` is 1 for a lower bound and -1 for an
    upper one."""
    if bound is None:
        return None
    if bound.value:
        return np.full(grid.shape, bound.value)
    functions = read_functions(bound, key, "v_interval", survey, grid.locations, progress)
    widest = float(limits.SLOWEST), float(limits.FASTEST)
    return functions.on_nodes(grid, widest, side).clip(*widest)
