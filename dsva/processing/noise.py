"""The noise of raw records, and its removal from one gather at a time.

All but the drift is removed from band-passed traces before gain, so that it cannot set the gain.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from dsva.processing.moveout_kernel import Floats
from dsva.survey.axes import TimeAxis
from dsva.velocity.rms_kernel import Doubles

# A spectral line has this many times the power of this many frequencies around it.
_LINE, _AROUND = 4.0, 25
# An onset has this many times the power of all that comes before it: 15 dB.
_ONSET = 30.0
# In periods: how long a first break lasts, and how far an onset may trail what is expected.
_FIRST_BREAK, _LATE = 1.5, 3.0
# A burst has this many times the power of the median of this many traces around it.
_BURST, _NEIGHBOURS = 9.0, 5
# The pass band is split into this many. One is noisy where it has this many times its usual share
# of the power, over this many of its periods.
_BANDS, _NOISY, _NOISY_PERIODS = 4, 3.0, 4


@dataclass(frozen=True)
class Cleaning:
    """What a survey needs. With the defaults, its traces pass unchanged."""

    drift: bool = False
    top: tuple[float, float] | None = None
    """Mute above the first arrivals. These are the velocity at the surface, and the latest time of
    the first reflection."""
    at_sea: bool = False
    bursts: bool = False
    bands: tuple[float, ...] | None = None
    """Turn down hum, and bands that hold ground roll, swell or air blast. These are the usual
    powers of the bands."""

    @property
    def names(self) -> list[str]:
        used = {"drift": self.drift, "top mute": self.top, "bursts": self.bursts}
        return [name for name, on in (used | {"noisy bands": self.bands}).items() if on]


def without_drift(traces: Floats, live: NDArray[np.int64]) -> Floats:
    """Less the straight line that best fits each trace's `live` samples. At a mute or at the end of
    the record, a baseline would be a step, and so reach every band."""
    index = np.arange(traces.shape[1], dtype="f4")
    first, end = live.T.astype("f4")[..., None]
    inside, count = (index >= first) & (index < end), np.maximum(end - first, 2)
    ramp = (index - (first + end - 1) / 2) * inside
    slope = (traces * ramp).sum(axis=1, keepdims=True) * 12 / (count * (count**2 - 1))
    return traces - inside * (traces.sum(axis=1, keepdims=True) / count) - slope * ramp


def hum_notches(spectra: NDArray[np.complexfloating]) -> Floats:
    """The gain that brings spectral lines down to their surroundings, and is one elsewhere."""
    power = spectra.real**2 + spectra.imag**2
    power = (power / (power.sum(axis=1, keepdims=True) + 1e-30)).sum(axis=0) + 1e-20
    return np.minimum(_LINE * median_filter(power, _AROUND, mode="mirror") / power, 1).astype("f4")


def top_mute(
    traces: Floats, time: TimeAxis, offset: Floats, first: Floats, period: float, cleaning: Cleaning
) -> Doubles:
    """The time from which each trace is kept, which is never before `first`.

    An onset that comes as early as a direct wave is a first break, and is muted with the noise
    above it. A later one is the first reflection, and is kept. At sea that is also sought behind
    the direct wave. A trace without a clear onset stays as it is.
    """
    assert cleaning.top
    (speed, latest), times = cleaning.top, time.values
    direct, width = offset / speed, max(round(period / time.step), 1)
    sums = np.cumsum(np.square(traces, dtype=float), axis=1)
    ahead = np.diff(sums[:, np.minimum(np.arange(time.size)[:, None] + [0, width], time.size - 1)])
    expected = times < np.hypot(latest, direct)[:, None] + _LATE * period

    def onset(after: Doubles | Floats) -> Doubles:
        begin = np.searchsorted(times, after).clip(0, time.size - 1)[:, None]
        count = np.arange(time.size) - begin
        before = (sums - np.take_along_axis(sums, begin, 1)) / np.maximum(count, 1)
        jumps = (ahead[..., 0] > _ONSET * width * before) & (count > width) & expected
        return np.where(jumps.any(axis=1), times[jumps.argmax(axis=1)] + period, -np.inf)

    found = onset(first)
    broke = found < direct + period
    mute = np.where(broke, found + _FIRST_BREAK * period, found - 1.5 * period)
    if cleaning.at_sea:
        mute = np.maximum(mute, onset(np.maximum(direct + _LATE * period, first)) - 1.5 * period)
    mute = np.maximum(mute, first)
    return np.maximum(np.minimum(mute, median_filter(mute, _NEIGHBOURS, mode="nearest")), first)


def without_bursts(traces: Floats, period: int) -> Floats:
    """Scaled down to their neighbours where they are far louder. `period` is in samples."""
    if len(traces) < _NEIGHBOURS:
        return traces
    power = _blocks(traces**2, period)
    power /= np.median(power[:, power.shape[1] // 2 :], axis=1, keepdims=True) + 1e-6
    usual = median_filter(maximum_filter1d(power, 5), (_NEIGHBOURS, 1), mode="mirror")
    excess = maximum_filter1d(power / (_BURST * usual + 1e-6), 3)
    return traces * _samples(1 / np.maximum(excess, 1), period, traces.shape[1])


def split_bands(
    traces: Floats, step: float, band: tuple[float, float], period: int
) -> tuple[Floats, Floats]:
    """The traces in bands that add up to them less their hum; and the power of those, in blocks of
    `period` samples."""
    size = fft.next_fast_len(traces.shape[1] + 4 * period, real=True)
    spectra, frequency = fft.rfft(traces, size), fft.rfftfreq(size, step)
    spectra *= hum_notches(spectra)
    centres = np.geomspace(max(band[0], band[1] / 8), band[1], 2 * _BANDS + 1)[1::2]
    shapes = [np.interp(frequency, centres, own).astype("f4") for own in np.eye(_BANDS)]
    parts = np.array([fft.irfft(spectra * shape, size)[:, : traces.shape[1]] for shape in shapes])
    widths = np.round(_NOISY_PERIODS / 2 / (centres * step * period)).astype(int) * 2 + 1
    power = [
        uniform_filter1d(*pair) for pair in zip(_blocks(parts**2, period), widths, strict=True)
    ]
    return parts, np.maximum(power, 1e-12)


def without_noisy_bands(
    parts: Floats, power: Floats, usual: tuple[float, ...], period: int
) -> Floats:
    ratio = power / np.array(usual, "f4")[:, None, None]
    gain = np.minimum(_NOISY * np.sort(ratio, axis=0)[1] / ratio, 1)
    return (parts * _samples(gain, period, parts.shape[2])).sum(axis=0)


def _blocks(values: Floats, size: int) -> Floats:
    sums = np.add.reduceat(values, np.arange(0, values.shape[-1], size), axis=-1)
    return (sums / size).astype("f4")


def _samples(blocks: Floats, size: int, count: int) -> Floats:
    return uniform_filter1d(blocks.repeat(size, axis=-1)[..., :count], size | 1)
