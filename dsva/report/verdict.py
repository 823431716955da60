"""A run's quality control in plain words."""

from typing import Any

_LEVELS = "good", "check", "poor"
_OPENINGS = "Nothing stands out.", "Check before use.", "Do not use this result as it is."
_NOISE_FLATNESS = 0.012
"""Under this flatness, the gathers hold next to nothing that stacks."""
_CHECK_ERROR = 1.6
"""A result is `check` if the mean of its expected error and its median deviation exceeds this many
per cent. On the trial, that parts right from wrong better than either does alone."""
_POOR_ERROR = 5.0
"""A result is `poor` if its expected error exceeds this many per cent."""
_DEPTH_ERROR = (2.0, 6.0)
"""The median deviations of a depth model, in per cent, above which it is `check` and `poor`."""
_EXTRAPOLATED = (0.5, 0.8)
"""The same for the fraction of it that rays do not reach."""
_ON_BOUND = (0.1, 0.4)
"""The fractions of the field on a bound above which a result is `check` and `poor`."""
_KEPT_FLATNESS = 0.9
"""The result should keep at least this fraction of the flatness at the start."""


def verdict(summary: dict[str, Any], warnings: list[str], in_depth: bool) -> dict[str, str]:
    """The `text` that opens the report, and its `level`: `good`, `check` or `poor`."""
    quality = summary["quality"]
    before, after = quality.get("flatness_before", 0), quality.get("flatness", 0)
    held, doubtful = quality.get("on_bound", 0), quality.get("doubtful", 0)
    deviation, expected = quality.get("deviation", 0), quality.get("expected_error", 0)
    places = [] if in_depth else quality.get("places", [])
    if in_depth:  # over dips and anomalies, the right model flattens nothing in time
        faults = _in_depth(summary.get("depth_quality"))
    else:
        less_flat = after < _KEPT_FLATNESS * before
        loose = (expected + deviation) / 2 > _CHECK_ERROR
        faults = [
            *_missing_methods(summary),
            (2 * (after < _NOISE_FLATNESS), "The gathers are hardly more coherent than noise."),
            (int(less_flat), "The gathers are less flat than they were at the start."),
            (2 if expected > _POOR_ERROR else int(loose), _where(places)),
            (int(0 < doubtful < 1), f"{100 * doubtful:.3g}% of the gathers are doubtful."),
        ]
    faults += [
        (sum(held > limit for limit in _ON_BOUND), f"{held:.0%} of the field sits on a bound."),
        (int(bool(warnings)), f"Read the warning{'s' * (len(warnings) > 1)}."),
    ]
    worst = max(severity for severity, _ in faults)
    opening = _OPENINGS[worst]
    figures = f"Flatness went from {before:.2f} to {after:.2f}"
    if deviation:
        figures += f", and RMS velocity has a typical standard deviation of {deviation:.2g}%"
    if in_depth and (own := summary.get("depth_quality", {})).get("picks"):
        figures = (
            f"The image gathers are flat to {own['remaining_moveout']:.2g}% of velocity. Rays "
            f"reach {1 - own['extrapolated']:.0%} of the model, down to {own['deepest']:,} m, and "
            f"there it has a typical standard deviation of {own['deviation']:.2g}%"
        )
    reasons = [words for severity, words in faults if severity]
    if places and _where(places) not in reasons:
        opening = opening if worst else "Most of the result is sound."
        reasons.append(_where(places))
    text = " ".join([opening, *reasons, f"{figures}."])
    return {"level": _LEVELS[worst], "text": text}


def worst_of(lines: dict[int, dict[str, str]]) -> dict[str, str]:
    """The verdict on several 2-D lines, from that on each."""
    levels = [_LEVELS.index(own["level"]) for own in lines.values()]
    named = ", ".join(
        str(n) for n, level in zip(lines, levels, strict=True) if level == max(levels)
    )
    text = f"{len(lines)} lines were analysed, each on its own. {_OPENINGS[max(levels)]}"
    text += f" See the report of line {named}." * bool(max(levels))
    return {"level": _LEVELS[max(levels)], "text": text}


def _in_depth(quality: dict[str, Any] | None) -> list[tuple[int, str]]:
    """The faults of a depth model, from its own quality control."""
    if not quality:
        return [(1, "Judge the depth model by its image gathers; the figures here are in time.")]
    if not quality["picks"]:
        return [(2, "No reflection could be followed in the image, so the model is unchecked.")]
    loose, extrapolated = quality["deviation"], quality["extrapolated"]
    return [
        (sum(loose > limit for limit in _DEPTH_ERROR), "The picks hold the depth model loosely."),
        (
            sum(extrapolated > limit for limit in _EXTRAPOLATED),
            f"{extrapolated:.0%} of the model is extrapolated, as the report shows.",
        ),
    ]


def _missing_methods(summary: dict[str, Any]) -> list[tuple[int, str]]:
    """A fault for what a method that did not run would mend. Dip makes an ellipse too, so it comes
    first."""
    if (dip := summary.get("dip", {})).get("needs_migration"):
        words = (
            f"Dips of up to {dip['steepest']}° raise the velocity by more than 2% in "
            f"{dip['biased']:.0%} of the field. Add pstm to methods."
        )
    elif (trial := summary.get("azimuth_trial", {})).get("helps"):
        words = (
            f"Velocity varies with azimuth by about {trial['ellipticity']:.0f}%. Add azimuth to "
            "methods."
        )
    else:
        return []
    return [(1, words)]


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
    rivals = place["what"] == "rival trends"
    what = "the primaries are in doubt" if rivals else "no primaries are clear"
    return (
        f"{where}, {what}: at {place['worst_time']:g} s the result is {found} m/s, and could be "
        f"{slower} to {faster}. Settle it with picks.file, surface.v_rms_min or surface.v_rms_max."
    )
