"""Turn the quality control of a run into a verdict: a level, and a few sentences for the user.

The levels are `good`, `check` and `poor`. Each test of the result gives a level, and the verdict
takes the worst. Flatness is the mean correlation between the traces of a gather after NMO: it is 0
for noise, and 1 for identical traces.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dsva.survey.axes import describe_bin

_LEVEL_NAMES = "good", "check", "poor"
"""The name of each level in the summary, from best to worst. A level is an index of this tuple."""
_GOOD = 0
"""The level of a result in which no problem was found."""
_CHECK = 1
"""The level of a result that the user should inspect before using it."""
_POOR = 2
"""The level of a result that should not be used."""
_OPENINGS = "Nothing stands out", "Check before use", "Do not use this result as it is"
"""The first words of the verdict, for each level."""

_NOISE_FLATNESS = 0.012
"""Flatness below which the gathers hold almost nothing that stacks, so that the result is `poor`.
Pure noise has a flatness near zero. A higher limit would condemn weak but usable reflections."""
_RMS_ERROR_LIMITS = (1.95, 5.0)
"""Errors of RMS velocity, in per cent, above which a result is `check` and `poor`.

The error is the geometric mean of the expected error and the median standard deviation. On the
random earth models of `benchmarks/trial`, this mean separates right results from wrong results
better than either measure does alone."""
_NOT_FLAT_LIMITS = (0.0, 0.3)
"""Fractions of the reflections that are not flat, above which a result is `check` and `poor`. The
first is zero because any reflection that is not flat marks a velocity that is wrong."""
_MIN_DOUBTFUL_GATHERS = 3
"""A result is `check` if at least this many gathers are clearly worse than the rest of the survey.
One or two gathers may be so by chance."""
_DEPTH_DEVIATION_LIMITS = (2.0, 6.0)
"""Median standard deviations of the velocity of a depth model, in per cent, above which it is
`check` and `poor`. A velocity error gives a depth error of about the same percentage."""
_EXTRAPOLATED_LIMITS = (0.5, 0.8)
"""Fractions of a depth model that no ray reaches, above which it is `check` and `poor`. Rays always
miss the edges and the bottom of a model, so much lower limits would flag every run."""
_ON_BOUND_LIMITS = (0.25, 0.5)
"""Fractions of the velocity field that lie on a bound, above which a result is `check` and `poor`.
There the bound sets the velocity, and the data do not. Lower limits would flag harmless contact."""
_MIN_FLATNESS_RATIO = 0.9
"""A result is `check` if its flatness is below this fraction of the flatness with the initial
model. The ratio is below 1 so that a small loss from an already good start is not flagged."""


class _Problem(NamedTuple):
    """The outcome of one test of the result."""

    level: int
    """`_CHECK` or `_POOR`, or `_GOOD` if the test was passed."""
    message: str
    """The sentence that describes the problem. It is not shown if the test was passed."""


@dataclass(frozen=True)
class QualityFindings:
    """What the quality control of a run has measured. Each mapping also goes into the summary."""

    quality: dict[str, Any]
    """The measures in time, such as the flatness and the standard deviation of RMS velocity."""
    dip: dict[str, Any] = field(default_factory=dict)
    """How steep the reflectors are, and whether their dip biases the velocity."""
    azimuth_trial: dict[str, Any] = field(default_factory=dict)
    """Whether an NMO velocity that varies with azimuth would flatten the gathers better."""
    in_depth: bool = False
    """Whether the last method works in depth."""
    depth_quality: dict[str, Any] = field(default_factory=dict)
    """The measures of the depth model. It is empty if they were not made."""
    is_2d: bool = False
    """Whether the survey is a 2-D line, so that the verdict speaks of CDPs."""
    is_held_to_start: bool = False
    """Whether the user's start, and not the data, sets much of the velocity."""
    is_update_rejected: bool = False
    """Whether the last depth method returned its start, as its update made nothing flatter."""


def make_verdict(findings: QualityFindings, faults: list[str], notes: int = 0) -> dict[str, str]:
    """Judge the result of a run.

    Parameters
    ----------
    findings
        What the quality control has measured.
    faults
        The warnings that put the result in doubt. Each makes the level `check` at best.
    notes
        The number of other warnings, such as those about headers. They do not affect the level.

    Returns
    -------
    dict
        `level` is `good`, `check` or `poor`. `text` opens the report: it lists the problems, the
        worst first, and then gives the main measures of quality.
    """
    # Over dips and lateral anomalies, even the right depth model does not flatten gathers in time.
    # So a depth model is judged by its measures in depth.
    if findings.in_depth:
        problems = _problems_in_depth(findings.depth_quality)
    else:
        problems = _problems_in_time(findings)
    on_bound = findings.quality.get("on_bound", 0)
    problems.append(
        _grade(on_bound, _ON_BOUND_LIMITS, f"{on_bound:.0%} of the field sits on a bound.")
    )
    problems += [_Problem(_CHECK, warning) for warning in faults]
    problems = [problem for problem in problems if problem.level != _GOOD]
    problems.sort(key=lambda problem: -problem.level)

    if problems:
        level = problems[0].level
        sentences = [f"{_OPENINGS[level]}:", *(problem.message for problem in problems)]
    else:
        level = _GOOD
        sentences = [f"{_OPENINGS[level]}."]
    if findings.is_update_rejected:
        sentences.append(
            "The last method made the gathers no flatter at the offsets left out of its fit, so "
            "the result is the model that it started from."
        )
    sentences.append(_describe_measures(findings))
    if notes > 1:
        sentences.append(f"The run also gave {notes} warnings, which you should read.")
    elif notes:
        sentences.append("The run also gave a warning, which you should read.")
    return {"level": _LEVEL_NAMES[level], "text": " ".join(sentences)}


def worst_verdict(lines: dict[int, dict[str, str]]) -> dict[str, str]:
    """Combine the verdicts on several 2-D lines into one, which has the level of the worst line.

    `lines` maps each line number to its verdict, which holds a `level` and a `text`. Unless all the
    lines are good, the combined text names the lines that have the worst level.
    """
    levels = {number: _LEVEL_NAMES.index(verdict["level"]) for number, verdict in lines.items()}
    worst_level = max(levels.values())
    text = f"{len(lines)} lines were analysed separately. {_OPENINGS[worst_level]}."
    if worst_level != _GOOD:
        worst_lines = [str(number) for number, level in levels.items() if level == worst_level]
        text += f" See the report of line {', '.join(worst_lines)}."
    return {"level": _LEVEL_NAMES[worst_level], "text": text}


def _grade(value: float, limits: tuple[float, float], message: str) -> _Problem:
    """Grade a measure for which a high `value` is bad, and attach the `message` to the grade.

    The level is `check` above the first of the `limits`, `poor` above the second, and else `good`.
    """
    limits_exceeded = sum(value > limit for limit in limits)
    return _Problem(limits_exceeded, message)


def _problems_in_time(findings: QualityFindings) -> list[_Problem]:
    """Test the velocity that was found by a method in time, and return the outcomes.

    The likelier causes of a bad result come first, and the verdict keeps this order among problems
    of the same level. The list may include tests that were passed, with the level `good`.
    """
    quality = findings.quality
    flatness = quality.get("flatness", 0)
    # The summary lists suspect regions of several kinds. Keep the first region of each kind.
    regions = {region["what"]: region for region in reversed(quality.get("places", []))}
    problems = []

    if flatness < _NOISE_FLATNESS:
        problems.append(_Problem(_POOR, "The gathers are hardly more coherent than noise."))

    if region := regions.get("reflections not flat"):
        message = _describe_unflattened_reflections(region, is_2d=findings.is_2d)
        problems.append(_grade(quality["not_flat"], _NOT_FLAT_LIMITS, message))

    problems += _suggest_missing_method(findings)

    # The run has two estimates of the error of RMS velocity, both in per cent. Either one alone
    # can mislead, so the verdict grades their geometric mean.
    expected_error_percent = quality.get("expected_error", 0)
    median_std_percent = quality.get("deviation", 0)
    error_percent = (expected_error_percent * median_std_percent) ** 0.5
    if findings.is_held_to_start:
        message = (
            "The velocity is held to your start, and the gathers do not confirm it: it may be "
            f"wrong by {error_percent:.0f}% or more."
        )
    elif region := regions.get("rival trends"):
        message = _describe_ambiguous_primaries(region, is_2d=findings.is_2d)
    else:
        message = "The data constrain the velocity only loosely."
    problems.append(_grade(error_percent, _RMS_ERROR_LIMITS, message))

    if flatness < _MIN_FLATNESS_RATIO * quality.get("flatness_before", 0):
        problems.append(_Problem(_CHECK, "The gathers are less flat than they were at the start."))

    # A gather is doubtful if it is clearly worse than the rest of the survey. If all gathers are
    # doubtful, there is no single place to send the user to.
    doubtful_fraction = quality.get("doubtful", 0)
    if quality.get("doubtful_count", 0) >= _MIN_DOUBTFUL_GATHERS and doubtful_fraction < 1:
        worst = quality["worst"][0]
        worst_bin = describe_bin(worst["inline"], worst["crossline"], is_2d=findings.is_2d)
        message = (
            f"{100 * doubtful_fraction:.3g}% of the gathers are doubtful, most of all at "
            f"{worst_bin}: {worst['why']}."
        )
        problems.append(_Problem(_CHECK, message))
    return problems


def _problems_in_depth(depth_quality: dict[str, Any]) -> list[_Problem]:
    """Test a velocity model in depth, and return the outcomes.

    `depth_quality` holds the number of reflection `picks` in the image, the median standard
    `deviation` of the velocity in per cent, and the fraction of the model that is `extrapolated`
    because no ray reaches it. It is empty if the model was not measured in depth.
    """
    if not depth_quality:
        message = "Judge the depth model by its image gathers. The measures here were made in time."
        return [_Problem(_CHECK, message)]
    if not depth_quality["picks"]:
        message = "No reflection could be followed in the image, so the model is unchecked."
        return [_Problem(_POOR, message)]
    extrapolated = depth_quality["extrapolated"]
    return [
        _grade(
            depth_quality["deviation"],
            _DEPTH_DEVIATION_LIMITS,
            "The picks constrain the depth model loosely.",
        ),
        _grade(
            extrapolated,
            _EXTRAPOLATED_LIMITS,
            f"{extrapolated:.0%} of the model is extrapolated, as the report shows.",
        ),
    ]


def _suggest_missing_method(findings: QualityFindings) -> list[_Problem]:
    """Return at most one problem, which advises the user to add a method that did not run.

    Steep dips call for time migration (`pstm`), and an NMO velocity that varies with azimuth calls
    for `azimuth`. Dip also makes the NMO velocity vary with azimuth, so dip is tested first.
    """
    dip = findings.dip
    azimuth_trial = findings.azimuth_trial
    if dip.get("needs_migration"):
        message = (
            f"Dips of up to {dip['steepest']}° raise the velocity by more than 2% in "
            f"{dip['biased']:.0%} of the field. Add pstm to methods."
        )
    elif azimuth_trial.get("helps"):
        message = (
            f"Velocity varies with azimuth by about {azimuth_trial['ellipticity']:.0f}%. "
            "Add azimuth to methods."
        )
    else:
        return []
    return [_Problem(_CHECK, message)]


def _describe_measures(findings: QualityFindings) -> str:
    """Say how flat the gathers are, how much of the result is reliable, and how precise it is.

    A depth model is described by its measures in depth, if reflections could be picked in its
    image. Any other result is described by its measures in time.
    """
    depth = findings.depth_quality
    if findings.in_depth and depth.get("picks"):
        return (
            f"The image gathers are flat to {depth['remaining_moveout']:.2g}% of velocity. Rays "
            f"reach {1 - depth['extrapolated']:.0%} of the model, down to {depth['deepest']:,} m, "
            f"and there it has a typical standard deviation of {depth['deviation']:.2g}%."
        )
    quality = findings.quality
    flatness_sentence = f"The gathers have a flatness of {quality.get('flatness', 0):.2f}."
    if "sound" not in quality:
        return flatness_sentence
    return (
        f"The velocity is reliable in {quality['sound']:.0%} of the zones that hold reflections. "
        f"RMS velocity has a typical standard deviation of {quality['deviation']:.2g}%. "
        f"{flatness_sentence}"
    )


def _describe_extent(region: dict[str, Any], *, is_2d: bool) -> str:
    """Say where a suspect region lies, as in "From 1 to 1.5 s, at CDPs 20 to 80".

    `region` holds the first and last `time` in s, `crossline` and `inline`. A range of lines is
    left out if it is a single line. On a 2-D line, crosslines are called CDPs.
    """
    first_time, last_time = region["time"]
    first_crossline, last_crossline = region["crossline"]
    first_inline, last_inline = region["inline"]
    text = f"From {first_time:g} to {last_time:g} s"
    if first_crossline != last_crossline:
        crossline_name = "CDPs" if is_2d else "crosslines"
        text += f", at {crossline_name} {first_crossline} to {last_crossline}"
    if first_inline != last_inline:
        text += f" of inlines {first_inline} to {last_inline}"
    return text


def _describe_unflattened_reflections(region: dict[str, Any], *, is_2d: bool) -> str:
    """Tell the user where the reflections are not flat, and which velocity would flatten them.

    `region` is an entry of the summary's `places`. Its `v_rms` holds three RMS velocities in m/s at
    its `worst_time`: the result, and a slower and a faster alternative.
    """
    v_rms, v_rms_low, v_rms_high = region["v_rms"]
    v_rms_flat = v_rms_low if v_rms_low < v_rms else v_rms_high
    return (
        f"{_describe_extent(region, is_2d=is_2d)}, the reflections are not flat: at "
        f"{region['worst_time']:g} s the result is {v_rms} m/s, and they would be flat at "
        f"{v_rms_flat} m/s. Correct it with picks.file, or loosen any bounds and node spacings "
        "that you set."
    )


def _describe_ambiguous_primaries(region: dict[str, Any], *, is_2d: bool) -> str:
    """Tell the user where several velocity trends could be the primaries, and how to decide.

    `region` is an entry of the summary's `places`. Its `v_rms` holds three RMS velocities in m/s at
    its `worst_time`: the result, and the slowest and the fastest that are plausible.
    """
    v_rms, v_rms_low, v_rms_high = region["v_rms"]
    return (
        f"{_describe_extent(region, is_2d=is_2d)}, the primaries are in doubt: at "
        f"{region['worst_time']:g} s the result is {v_rms} m/s, and could be {v_rms_low} to "
        f"{v_rms_high} m/s. Settle it with picks.file, surface.v_rms_min or surface.v_rms_max."
    )
