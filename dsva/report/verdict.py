"""A run's evidence in plain words."""

from typing import Any

# Flatness under which the gathers hold next to nothing that stacks.
_NOISE = 0.012
# In per cent: the median deviation of RMS velocity that is worth a look, and that is too much.
_DEVIATION = (1.0, 3.0)
# The same, for the share of the field that has a flag.
_FLAGGED = (0.1, 0.4)
# The result may lose this much flatness against what came before it.
_SLACK = 0.9


def verdict(quality: dict[str, Any], warnings: list[str], in_depth: bool) -> dict[str, str]:
    """Its `level` is `good`, `check` or `poor`."""
    before, after, deviation = (
        quality.get(k, 0) for k in ("flatness_before", "flatness", "deviation")
    )
    faults = [
        (2 * (after < _NOISE), "The gathers are hardly more coherent than noise."),
        (int(after < _SLACK * before), "The gathers are less flat than they were at the start."),
        (sum(deviation > limit for limit in _DEVIATION), "The data hold the velocity loosely."),
    ]
    conflict, held, doubtful = (quality.get(k, 0) for k in ("conflict", "on_bound", "doubtful"))
    if in_depth:  # over dips and anomalies, the right model flattens nothing in time
        faults = [(1, "Judge the depth model by its image gathers; the figures here are in time.")]
        conflict = doubtful = 0
    faults += [
        (int(conflict > _FLAGGED[0]), f"{conflict:.0%} of the field meets conflicting moveout."),
        (sum(held > limit for limit in _FLAGGED), f"{held:.0%} of the field sits on a bound."),
        (int(0 < doubtful < 1), f"{100 * doubtful:.3g}% of the gathers are doubtful."),
        (int(bool(warnings)), f"Read the warning{'s' * (len(warnings) > 1)}."),
    ]
    gravest = max(gravity for gravity, _ in faults)
    opening = ("Nothing stands out.", "Check before use.", "Do not use this result as it is.")[
        gravest
    ]
    figures = f"Flatness went from {before:.2f} to {after:.2f}"
    if deviation:
        figures += f", and RMS velocity has a typical standard deviation of {deviation:.2g}%"
    text = " ".join([opening, *(words for gravity, words in faults if gravity), f"{figures}."])
    return {"level": ("good", "check", "poor")[gravest], "text": text}
