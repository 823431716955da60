"""Pick first breaks, and use them to estimate the refractor velocity and to check the geometry."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from dsva.array_types import FloatArray
from dsva.processing.noise import hum_notches

_ONSET_POWER_RATIO = 8.0
"""A first break has at least this many times the mean power of all the earlier samples. A lower
ratio triggers on noise, and a higher ratio misses weak arrivals."""

_WINDOW_FRACTION = 1 / 80
"""The length of the window in which the power of an onset is measured, as a fraction of the
record. A shorter window triggers on spikes, and a longer window blurs the time of the onset."""

_WINDOW_SAMPLE_LIMITS = (4, 16)
"""The fewest and the most samples in the window that measures the power of an onset. These limits
keep the window useful for very short and very long records."""

_QUIET_QUANTILE = 0.1
"""The quantile of the windowed power of a trace that estimates its background noise. It is low so
that the estimate comes from a quiet stretch, and not from reflections."""

_NEAR_OFFSET_QUANTILE = 0.6
"""Only this nearest fraction of the traces is used in a fit. At far offsets the first breaks are
weaker, and may come from a deeper refractor."""

_MIN_LINE_PICKS = 20
"""The fewest picks to which a line is fitted. Fewer picks could line up by chance."""

_MAX_LINE_PICKS = 600
"""The picks are thinned to at most this many before a line is fitted, because the cost of the
robust fit grows with the square of their number."""

_MAX_RELATIVE_SCATTER = 0.1
"""Picks count as first breaks if their median distance from a line is below this fraction of the
range of times along the line. A larger value accepts noise, and a smaller one rejects good picks
that have large statics."""

_MIN_SHOT_PICKS = 8
"""The fewest picks from which a source position is estimated. The fit has three unknowns, and
needs some more picks than that to recognise outliers."""

_MAX_ONE_SIDEDNESS = 0.75
"""The limit for the length of the mean unit vector from a source to its receivers. The length is 0
for a symmetric split spread and 1 for an end-on spread, where a position error looks the same as a
constant delay."""

_OUTLIER_ROUNDS = 3
"""The number of times that a source position is fitted, each time without the outliers of the fit
before. With fewer rounds, bad picks pull the result further."""

_OUTLIER_RATIO = 4
"""A pick is an outlier if its misfit exceeds this many times the median misfit. For Gaussian errors
this is 2.7 standard deviations."""

_SINGULAR_VALUE_CUTOFF = 0.2
"""The fit of a source position ignores directions whose singular value is below this fraction of
the largest. This removes the direction across a 2-D line, which the picks cannot determine."""

_SIGNIFICANCE_RATIO = 5
"""A position error is reported if its delay exceeds this many times the median misfit divided by
the square root of the number of picks. A lower ratio reports more errors that are only chance."""


def pick_first_breaks(
    traces: NDArray[np.floating], start_time: FloatArray | float, sample_interval: float
) -> FloatArray:
    """Return the time in s of the first break of each trace, or NaN if it has no clear onset.

    The first break is where the power in a short window first becomes much larger than the mean
    power of all the earlier samples.

    Parameters
    ----------
    traces
        Raw traces on (trace, time).
    start_time
        The time of the first sample in s, as one value or as one value for each trace.
    sample_interval
        The time between samples in s.
    """
    sample_count = traces.shape[1]
    window = int(np.clip(_WINDOW_FRACTION * sample_count, *_WINDOW_SAMPLE_LIMITS))

    # Scale each trace to a peak of 1, and remove its bias and any power-line hum.
    peak = np.abs(traces).max(axis=1, keepdims=True, initial=1e-30)
    scaled = np.nan_to_num(traces / peak)
    spectra = fft.rfft(scaled - np.median(scaled, axis=1, keepdims=True))
    power = fft.irfft(spectra * hum_notches(spectra), sample_count).astype(float) ** 2

    # Compare the mean power in the window after each sample with the mean power up to that sample.
    # The first few samples alone give a poor estimate of the noise. So one window of the trace's
    # quiet power is counted as if it came before them.
    energy = np.cumsum(power, axis=1)
    power_after = (energy[:, window:] - energy[:, :-window]) / window
    quiet_power = np.quantile(power_after, _QUIET_QUANTILE, axis=1, keepdims=True)
    quiet_power = quiet_power.clip(max=power_after[:, :1]) + 1e-6
    samples_before = 1 + np.arange(sample_count - window)
    ratio = power_after / ((energy[:, :-window] + window * quiet_power) / (samples_before + window))

    # Pick the largest ratio within two windows after the ratio first passes the threshold.
    is_onset = ratio > _ONSET_POWER_RATIO
    first_onset = is_onset.argmax(axis=1)[:, None]
    candidates = (first_onset + np.arange(2 * window)).clip(max=sample_count - window - 1)
    best_candidate = np.take_along_axis(ratio, candidates, axis=1).argmax(axis=1)[:, None]
    last_quiet_sample = np.take_along_axis(candidates, best_candidate, axis=1)[:, 0]
    pick_time = start_time + sample_interval * (last_quiet_sample + 1)
    return np.where(is_onset.any(axis=1), pick_time, np.nan)


@dataclass(frozen=True)
class Refractor:
    """A straight line through first breaks: time = intercept + offset / velocity."""

    velocity: float
    """The velocity of the refracted or direct arrival, in m/s."""
    intercept: float
    """The time of the line at zero offset, in s."""
    scatter: float
    """The median distance of the picks from the line, in s."""

    @classmethod
    def fit(
        cls, offset: NDArray[np.floating], time: FloatArray, scatter: float = _MAX_RELATIVE_SCATTER
    ) -> "Refractor | None":
        """Fit a line to the first breaks at the nearer offsets, by a method that resists outliers.

        Returns None if there are too few picks, or if they do not follow a plausible line.

        Parameters
        ----------
        offset
            The offset of each trace in m.
        time
            The first-break time of each trace in s, or NaN where there is no pick.
        scatter
            The largest accepted median distance of the picks from the line, as a fraction of the
            range of times that the line covers.
        """
        is_near = offset <= np.quantile(offset, _NEAR_OFFSET_QUANTILE)
        picked = np.flatnonzero(is_near & np.isfinite(time))
        # At least half of the near traces must have a pick, and their offsets must differ.
        if len(picked) < max(_MIN_LINE_PICKS, is_near.sum() / 2) or not np.ptp(offset[picked]):
            return None
        picked = picked[:: 1 + len(picked) // _MAX_LINE_PICKS]

        slope, intercept = _fit_repeated_medians(offset[picked].astype(float), time[picked])
        time_range = slope * np.ptp(offset[picked])
        median_misfit = np.median(np.abs(time[picked] - intercept - slope * offset[picked]))
        # This also rejects a slope that is not positive, and an intercept too large for first
        # breaks.
        if not (median_misfit < scatter * time_range and abs(intercept) < time_range):
            return None
        return cls(float(1 / slope), float(intercept), float(median_misfit))


def _fit_repeated_medians(x: FloatArray, y: FloatArray) -> tuple[float, float]:
    """Return the slope and the intercept of a line that ignores up to half of the points.

    This is the method of Siegel (1982). SciPy has it too, in a module that is slow to import.
    """
    x_steps = x[:, None] - x
    slopes = (y[:, None] - y) / np.where(x_steps == 0, np.nan, x_steps)
    slope = np.median(np.nanmedian(slopes, axis=1))
    return float(slope), float(np.median(y - slope * x))


def source_position_error(
    offset_vector: NDArray[np.complexfloating], time: FloatArray, refractor: Refractor
) -> complex:
    """Estimate from the first breaks of one shot how far its source is from the stated position.

    If the source really lies further along some direction, the first breaks are early on that side
    and late on the other side, by the distance divided by the refractor velocity.

    Parameters
    ----------
    offset_vector
        The vector from the stated source position to each receiver, as x + iy in m.
    time
        The first-break time at each receiver in s, or NaN where there is no pick.
    refractor
        The line through the first breaks of the survey.

    Returns
    -------
    complex
        The estimated position minus the stated position, as x + iy in m. It is zero if the
        difference could be chance. It is NaN if there are too few picks, or if nearly all the
        receivers are on one side of the source.
    """
    offset = np.abs(offset_vector)
    is_near = offset <= np.quantile(offset, _NEAR_OFFSET_QUANTILE)
    is_usable = np.isfinite(time) & (offset > 0) & is_near
    direction = offset_vector[is_usable] / offset[is_usable]
    if is_usable.sum() < _MIN_SHOT_PICKS or abs(direction.mean()) > _MAX_ONE_SIDEDNESS:
        return complex(np.nan)

    # Fit the reduced times with a constant plus a term that depends on the receiver's direction.
    reduced_time = time[is_usable] - offset[is_usable] / refractor.velocity
    design = np.c_[np.ones(len(reduced_time)), direction.real, direction.imag]
    is_inlier = np.ones(len(reduced_time), bool)
    for _ in range(_OUTLIER_ROUNDS):
        coefficients = np.linalg.lstsq(
            design[is_inlier], reduced_time[is_inlier], rcond=_SINGULAR_VALUE_CUTOFF
        )[0]
        misfit = np.abs(reduced_time - design @ coefficients)
        is_inlier = misfit <= _OUTLIER_RATIO * np.median(misfit)

    directional_delay = complex(*coefficients[1:])
    chance_delay = _SIGNIFICANCE_RATIO * np.median(misfit) / np.sqrt(len(reduced_time))
    if abs(directional_delay) > chance_delay:
        # The source lies towards the side on which the picks are early, hence the minus sign.
        return -refractor.velocity * directional_delay
    return 0j
