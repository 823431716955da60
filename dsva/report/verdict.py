"""A run's evidence in plain words."""

from typing import Any

# Flatness under which the gathers hold next to nothing that stacks.
_NOISE = 0.012
# In per cent: the expected error of RMS velocity that is worth a look, and that is too much.
_EXPECTED = (1.8, 5.0)
# The same, for the share of the field that has a flag.
_FLAGGED = (0.1, 0.4)
# The result may lose this much flatness against what came before it.
_SLACK = 0.9


def verdict(quality: dict[str, Any], warnings: list[str], in_depth: bool) -> dict[str, str]:
    """Its `level` is `good`, `check` or `poor`."""
    before, after, deviation, held, doubtful, expected = (
        quality.get(key, 0)
        for key in (
            "flatness_before",
            "flatness",
            "deviation",
            "on_bound",
            "doubtful",
            "expected_error",
        )
    )
    places = [] if in_depth else quality.get("places", [])
    if in_depth:  # over dips and anomalies, the right model flattens nothing in time
        faults = [(1, "Judge the depth model by its image gathers; the figures here are in time.")]
    else:
        faults = [
            (2 * (after < _NOISE), "The gathers are hardly more coherent than noise."),
            (
                int(after < _SLACK * before),
                "The gathers are less flat than they were at the start.",
            ),
            (sum(expected > limit for limit in _EXPECTED), _where(places)),
            (int(0 < doubtful < 1), f"{100 * doubtful:.3g}% of the gathers are doubtful."),
        ]
    faults += [
        (sum(held > limit for limit in _FLAGGED), f"{held:.0%} of the field sits on a bound."),
        (int(bool(warnings)), f"Read the warning{'s' * (len(warnings) > 1)}."),
    ]
    gravest = max(gravity for gravity, _ in faults)
    opening = ("Nothing stands out.", "Check before use.", "Do not use this result as it is.")[
        gravest
    ]
    figures = f"Flatness went from {before:.2f} to {after:.2f}"
    if deviation:
        figures += f", and RMS velocity has a typical standard deviation of {deviation:.2g}%"
    reasons = [words for gravity, words in faults if gravity]
    if places and _where(places) not in reasons:
        opening = opening if gravest else "Most of the result is sound."
        reasons.append(_where(places))
    text = " ".join([opening, *reasons, f"{figures}."])
    return {"level": ("good", "check", "poor")[gravest], "text": text}


def _where(places: list[dict[str, Any]]) -> str:
    """The largest doubtful place, and what would settle it."""
    if not places:
        return "The data hold the velocity loosely."
    place = places[0]
    where = "From {:g} to {:g} s".format(*place["time"])
    if place["crossline"][0] != place["crossline"][1]:
        where += ", at crosslines {} to {}".format(*place["crossline"])
    if place["inline"][0] != place["inline"][1]:
        where += " of inlines {} to {}".format(*place["inline"])
    found, slower, faster = place["v_rms"]
    what = (
        "the primaries are in doubt"
        if place["what"] == "rival trends"
        else "no primaries are clear"
    )
    return (
        f"{where}, {what}: at {place['worst_time']:g} s the result is {found} m/s, and could be "
        f"{slower} to {faster}. Settle it with picks.file, surface.v_rms_min or surface.v_rms_max."
    )
