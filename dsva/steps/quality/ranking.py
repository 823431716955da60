"""Which gathers most need a look."""

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from dsva.steps.quality.tasks import WINDOWS
from dsva.velocity.rms_kernel import Doubles

# A window's flatness is doubtful from this many standard deviations under the survey's.
_CHANCE = 2.0
# A flag over the whole record weighs this much beside a gather of pure noise.
_FLAGGED = 0.5
_LISTED, _APART, _USUAL = 10, 12, 0.03
REASONS = ("less flat than the rest", "conflicting moveout", "velocity on a bound")


def doubts(windows: Doubles, flags: Doubles) -> Doubles:
    """For each of the `REASONS`, on (reason, row, column, window). Their sum over both ends is zero
    for a typical gather, and about one for noise.

    `windows` holds the power that pairs share, their whole power, and the pairs. `flags` holds
    shares of each window.
    """
    own = windows[2]
    shared, whole = gaussian_filter(windows[:2], (0, 0.7, 0.7, 0), mode="constant")
    flatness, loss = shared / np.maximum(whole, 1e-9), np.zeros(own.shape)
    weights = np.zeros(WINDOWS)
    for window in range(WINDOWS):
        seen = own[..., window] > 0
        if seen.any():
            values = flatness[..., window][seen]
            typical = max(float(np.quantile(values, 0.6)), 1e-3)
            scatter = max(float(np.quantile(values, 0.9)) - typical, 0)
            short = typical - values
            # What is within the scatter still orders the gathers that nothing else is wrong with.
            loss[..., window][seen] = (
                0.9 * np.maximum(short - _CHANCE * scatter, 0) + 0.1 * short.clip(0)
            ) / typical
            weights[window] = np.sqrt(typical)
    weights /= max(weights.sum(), 1e-9)
    return np.array([loss, *(_FLAGGED * flags)]) * weights * (own > 0)


def worst(parts: Doubles, filled: Doubles, end: tuple[float, float]) -> list[dict[str, Any]]:
    """The greatest of the `doubts`, some way apart. `end` is the first and the last time."""
    total, found = np.where(filled, parts.sum(axis=(0, 3)), -1), list[dict[str, Any]]()
    radius = [max(size // _APART, 2) for size in total.shape]
    edges = np.linspace(*end, WINDOWS + 1)
    while len(found) < _LISTED and total.max() >= 0:
        at = np.unravel_index(total.argmax(), total.shape)
        own = parts[:, at[0], at[1]]
        reason = int(own.sum(axis=1).argmax())
        first, last = np.flatnonzero(own[reason] >= 0.4 * own[reason].max())[[0, -1]]
        found.append(
            {
                "at": at,
                "doubt": round(float(total[at]), 3),
                "why": REASONS[reason] if total[at] > _USUAL else "nothing unusual",
                "time": edges[[first, last + 1]].round(2).tolist(),
            }
        )
        total[tuple(slice(max(k - r, 0), k + r + 1) for k, r in zip(at, radius, strict=True))] = -1
    return found
