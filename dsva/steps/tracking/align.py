"""Measure how far the primaries in each cell of the survey lie from the picked velocity trend.

The strongest event of a velocity spectrum may be a multiple, so it is not simply picked. Instead,
each cell's spectrum is matched with the mean spectrum of the survey, in which the primaries lie on
the trend and the multiples lie on its slow side. Gas or a fault shifts this whole pattern, and the
match finds the shift. An event that lies beside the trend all over the survey attracts no picks,
however strong it is.

The matches are made continuous by dynamic programming along time and along each lateral axis, as in
the semi-global matching of stereo images (Hirschmüller, 2008). Along one axis, the best score of a
path that reaches trial velocity k at node n is

    L(n, k) = score(n, k) + max over j of [L(n - 1, j) - min(step_cost |k - j|, jump_cost)]

Scores and costs share one unit: a cell whose spectrum matches the survey's mean spectrum scores 1
at each time node.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from dsva.array_types import Float32Array, FloatArray, IndexArray
from dsva.inversion.residual_spectra import ResidualSpectra
from dsva.steps.tracking import path_kernel

PEAK_HALF_WIDTH = 2
"""The half-width of a reflection's peak in a spectrum, in trial velocities. Two trials are half a
period of moveout at the farthest offset."""
_NOISE_DEVIATIONS = 2.0
"""Coherence counts only above this many standard deviations of the coherence of random noise. Noise
seldom exceeds two."""
_PRIMARY_QUANTILE = 0.6
"""The usual amplitude of the primaries is this quantile over all cells. It is a little above the
median, because in some cells the primaries lie off the trend."""
_OFF_TREND_WEIGHT = 0.4
"""The weight of the mean spectrum's events off the trend, where the primaries have a weight of 1.
Multiples shift with their primaries under gas, but not when the water depth changes."""
_FASTER_EVENT_COST = 0.5
"""The cost of an event that is faster than the trial, where most cells have no such event. The
primaries are usually the fastest events, so such a trial is probably on a multiple."""
_DEPARTURE_COST = 0.04
"""The cost of leaving the picked trend by a peak's width or more. It is small, and only keeps the
path on the trend where the spectra are empty."""
_TIME_STEP_COST = 0.1
"""The cost of a change by one trial from one time node to the next. With a lower cost, the path
could jump between primaries and multiples."""
_LATERAL_STEP_COST = 0.15
"""The cost of a change by one trial from one cell to the next. With a lower cost the path would
follow noise, and with a higher cost it would miss small anomalies."""
_JUMP_COST = 1.2
"""The most that any change from one cell to the next costs, so that faults can be followed."""
_MAX_PEAK_AMPLITUDE = 1.3
"""In the search for the exact peak, amplitude is clipped at this multiple of the primaries' usual
amplitude, so that a strong multiple close by has no advantage."""
_PEAK_DISTANCE_COST = 0.07
"""The cost of a peak for each squared trial of distance from the best match. A peak of the usual
amplitude can then move the pick by up to about four trials."""


def find_trend_departures(spectra: ResidualSpectra) -> FloatArray:
    """Measure the local departure of the primaries from the reference velocity of the `spectra`.

    Returns log(velocity of the primaries / reference velocity) on (inline, crossline, time), so a
    positive value means faster primaries. The median over the survey is removed at each time.
    """
    amplitude = _normalise_spectra(spectra)
    trials = np.arange(amplitude.shape[-1])
    distance_from_trend = np.abs(trials - spectra.reference_index)
    departure_cost = _DEPARTURE_COST * np.minimum(distance_from_trend / (2 * PEAK_HALF_WIDTH), 1)
    # Match each cell's spectrum with the survey's mean spectrum. Amplitudes are clipped at 1, the
    # usual level of the primaries, so that strong multiples do not decide the match.
    matched_trial = _find_best_path(_match_mean_spectrum(np.minimum(amplitude, 1)) - departure_cost)

    # The match is broad, so now find the exact peak. No other event competes so close to the match.
    distance_from_match = np.abs(trials - matched_trial[..., None])
    peak_score = (
        np.minimum(amplitude, _MAX_PEAK_AMPLITUDE) ** 2
        - _PEAK_DISTANCE_COST * distance_from_match**2
    )
    peak_trial = _find_best_path(peak_score)

    # A shift of the whole survey is left to the picks at the sites, and to the later inversion.
    local_shift = peak_trial - np.median(peak_trial, axis=(0, 1))
    # A light smoothing in time rounds off the steps between trials.
    return gaussian_filter1d(local_shift * spectra.log_velocity_step, 0.5, mode="nearest")


def _find_best_path(score: NDArray[np.floating]) -> IndexArray:
    """Pick a trial velocity at each node, so that scores are high and neighbouring picks are close.

    `score` is on (inline, crossline, time, trial). The result is the index of the picked trial, on
    (inline, crossline, time). The picks may jump laterally, as at a fault, but not in time.
    """
    score = _add_path_scores(
        score.astype("f4"), axis=2, step_cost=_TIME_STEP_COST, jump_cost=np.inf
    )
    for axis in (0, 1):
        score = _add_path_scores(score, axis, step_cost=_LATERAL_STEP_COST, jump_cost=_JUMP_COST)
    return score.argmax(axis=-1)


def _normalise_spectra(spectra: ResidualSpectra) -> Float32Array:
    """Convert velocity spectra to relative amplitudes, on (inline, crossline, time, trial).

    Noise gives 0, and an event as strong as the usual primaries at the same time gives 1. Stronger
    events give more than 1.
    """
    # Flatness is the mean correlation between traces, so its square root is like an amplitude.
    noise_level = _NOISE_DEVIATIONS * spectra.noise_std[..., None]
    amplitude = np.sqrt(np.maximum(spectra.flatness - noise_level, 0))
    on_trend = slice(
        spectra.reference_index - PEAK_HALF_WIDTH, spectra.reference_index + PEAK_HALF_WIDTH + 1
    )
    primary_amplitude = amplitude[..., on_trend].max(axis=-1)
    usual_amplitude = np.quantile(primary_amplitude, _PRIMARY_QUANTILE, axis=(0, 1))
    usual_amplitude = gaussian_filter(usual_amplitude, 1.5, mode="nearest")[:, None]  # in time
    # The lower limit keeps noise from being scaled up at times that have no primaries.
    return amplitude / np.maximum(usual_amplitude, np.sqrt(2 * noise_level))


def _match_mean_spectrum(amplitude: Float32Array) -> Float32Array:
    """Score each trial velocity of each cell as the position of the primaries.

    The survey's mean spectrum, whose primaries lie on the middle trial, is cross-correlated with
    each cell's spectrum along the trial axis. A trial loses score if the cell has an unusual event
    at a faster velocity, because that trial is then probably on a multiple.

    `amplitude` holds the spectra, from 0 to 1. It and the result are on (inline, crossline, time,
    trial), with the trials ascending in velocity.
    """
    trial_count = amplitude.shape[-1]
    middle_trial = trial_count // 2
    mean_spectrum = gaussian_filter1d(amplitude.mean(axis=(0, 1)), 1.0, axis=0, mode="nearest")
    # The pattern is the part of the mean spectrum above its background. Events away from the middle
    # trial, such as multiples, get less weight.
    pattern = (mean_spectrum - np.median(mean_spectrum, axis=1, keepdims=True)).clip(0)
    is_on_trend = np.abs(np.arange(trial_count) - middle_trial) <= PEAK_HALF_WIDTH
    pattern *= np.where(is_on_trend, 1, _OFF_TREND_WEIGHT)
    # A peak of unit height and the usual width scores 1, and a weaker pattern scores less.
    pattern /= np.maximum(pattern.sum(axis=1, keepdims=True) / 2, PEAK_HALF_WIDTH)
    other_axes = [(0, 0)] * 3
    padded = np.pad(amplitude, [*other_axes, (middle_trial, middle_trial)])
    shifted_spectra = sliding_window_view(padded, trial_count, axis=-1)
    # The letters are inline (i), crossline (j), time (t), shift (s) and trial of the pattern (k).
    correlation = np.einsum("ijtsk,tk->ijts", shifted_spectra, pattern)

    # For each trial, find the strongest event that is faster by at least the width of a peak.
    peak_width = 2 * PEAK_HALF_WIDTH
    strongest_faster = np.maximum.accumulate(amplitude[..., ::-1], axis=-1)[..., ::-1]
    strongest_faster = np.pad(strongest_faster[..., peak_width:], [*other_axes, (0, peak_width)])
    usual_faster = np.median(strongest_faster[..., middle_trial], axis=(0, 1))[:, None]
    return correlation - _FASTER_EVENT_COST * np.maximum(strongest_faster - usual_faster, 0)


def _add_path_scores(
    score: Float32Array, axis: int, step_cost: float, jump_cost: float
) -> Float32Array:
    """Add to each score the best scores of paths that reach it from both directions along `axis`.

    This is dynamic programming. `score` and the result are on (inline, crossline, time, trial
    velocity). A path takes one trial at each node along the axis, and collects that trial's score.
    Between two nodes it pays `step_cost` for each trial by which it moves, but never more than
    `jump_cost`. Only the differences between the trials of one node have meaning in the result.
    """
    score = np.ascontiguousarray(np.moveaxis(score, axis, 2))
    total = score.copy()
    rows = (-1, *score.shape[2:])
    path_kernel.add_path_scores(score.reshape(rows), step_cost, jump_cost, total.reshape(rows))
    return np.moveaxis(total, 2, axis)
