"""Remove drift, hum, bursts and noisy frequency bands from raw records, one gather at a time.

Drift is removed before the band-pass filter. The other kinds of noise are removed after that
filter and before the AGC, so that they cannot set the gain.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from dsva.array_types import Complex64Array, Float32Array, FloatArray, IntArray
from dsva.processing.noise_kernel import block_power, sum_gained_bands

_HUM_POWER_RATIO = 4.0
"""A frequency counts as hum above this many times the median power of the frequencies around it.
A lower ratio also notches the ordinary peaks of the signal's spectrum."""

_HUM_MEDIAN_FREQUENCIES = 25
"""The number of frequency samples in the running median that hum is compared with. The median must
be much wider than a spectral line, but narrow enough to follow the spectrum of the signal."""

_BURST_POWER_RATIO = 9.0
"""A burst has more than this many times the median power of the traces around it, which is three
times their amplitude. A lower ratio also weakens strong reflections."""

_BURST_MEDIAN_TRACES = 5
"""The number of traces in the running median that a burst is compared with. A median of five is
not raised by bursts on two traces. More traces would differ more in their moveout."""

_BURST_SEARCH_PERIODS = 5
"""A burst is compared with the highest power of each nearby trace within this many dominant
periods. With a shorter window, a steep event would look like a burst."""

_BURST_WIDENING_PERIODS = 3
"""The gain against a burst is held over this many dominant periods: the period of the burst and one
on each side. Otherwise the interpolated gain would let the edges of the burst through."""

_BAND_COUNT = 4
"""The number of bands into which the pass band is split. Fewer bands remove more signal with the
noise, and narrower bands locate the noise less well in time."""

_MAX_BAND_RATIO = 8
"""The bands are spread over at most this ratio of frequencies (three octaves) below the high end of
the pass band. The limit is needed because the pass band may start at zero."""

_NOISY_BAND_RATIO = 3.0
"""A band is noisy where it has more than this many times its usual fraction of the power. A lower
ratio also changes the spectrum of the reflections, and a higher ratio leaves more noise."""

_BAND_WINDOW_PERIODS = 4
"""The power of a band is averaged over about this many periods of its centre frequency. A shorter
window makes the gain erratic, and a longer window also weakens the signal beside the noise."""


@dataclass(frozen=True)
class Denoising:
    """The kinds of noise that are removed from a survey. By default, no noise is removed."""

    drift: bool = False
    """Whether to subtract a constant bias and a linear trend from each trace."""
    bursts: bool = False
    """Whether to weaken the parts of a trace that are far stronger than on the traces beside it."""
    bands: tuple[float, ...] | None = None
    """The usual fraction of the power in each frequency band. If it is given, hum is removed, and a
    band is weakened where ground roll, swell or air blast raises it far above this fraction."""

    @property
    def enabled_names(self) -> list[str]:
        """The names of the kinds of noise that are removed, for messages to the user."""
        switches = {"drift": self.drift, "bursts": self.bursts, "noisy bands": self.bands}
        return [name for name, is_enabled in switches.items() if is_enabled]


def remove_drift(traces: Float32Array, live: IntArray) -> Float32Array:
    """Subtract from each trace the straight line that best fits its live samples.

    Such a baseline would be a step at a mute or at the end of the record, and a step has energy at
    all frequencies. `live`, on (trace, 2), holds the index of each trace's first live sample and
    the index after its last. The other samples of `traces` must be zero, and they stay zero.
    """
    index = np.arange(traces.shape[1], dtype="f4")
    first, end = live.T.astype("f4")[..., None]
    is_live = (index >= first) & (index < end)
    count = np.maximum(end - first, 2)

    # The ramp is centred on the live samples, so its sum of squares is count (count² - 1) / 12.
    ramp = (index - (first + end - 1) / 2) * is_live
    slope = (traces * ramp).sum(axis=1, keepdims=True) * 12 / (count * (count**2 - 1))
    mean = traces.sum(axis=1, keepdims=True) / count
    return traces - is_live * mean - slope * ramp


def hum_notches(spectra: NDArray[np.complexfloating]) -> Float32Array:
    """Return a gain for each frequency that weakens narrow spectral lines, such as power-line hum.

    `spectra` is on (trace, frequency). The gain is the same for all traces. It is 1 except where
    their average power is far above the power at the surrounding frequencies.
    """
    power = np.abs(spectra) ** 2
    # Give every trace the same total power, so that one strong trace cannot decide the notches.
    power = 1 / (power.sum(axis=1) + 1e-30) @ power + 1e-20
    background_power = median_filter(power, _HUM_MEDIAN_FREQUENCIES, mode="mirror")
    return np.minimum(_HUM_POWER_RATIO * background_power / power, 1).astype("f4")


def suppress_bursts(traces: Float32Array, period: int) -> Float32Array:
    """Scale down the parts of each trace that are far stronger than on the traces beside it.

    `traces` is one gather on (trace, time). `period` is the dominant period in samples, and power
    is measured in blocks of that length. A gather with very few traces is returned unchanged.
    """
    if len(traces) < _BURST_MEDIAN_TRACES:
        return traces
    single_band = np.ascontiguousarray(traces)[None]  # the kernels take (band, trace, time)
    power = block_power(single_band, period)[0]

    # Measure each trace against its later half, so that a trace that is strong throughout is not
    # taken for a burst.
    power /= np.median(power[:, power.shape[1] // 2 :], axis=1, keepdims=True) + 1e-6
    # Compare with the highest power of nearby traces at nearby times, so that a dipping event is
    # not taken for a burst. The gain is then held for a little longer than the burst lasts.
    peak_power = maximum_filter1d(power, _BURST_SEARCH_PERIODS)
    neighbour_power = median_filter(peak_power, (_BURST_MEDIAN_TRACES, 1), mode="mirror")

    excess = power / (_BURST_POWER_RATIO * neighbour_power + 1e-6)
    excess = maximum_filter1d(excess, _BURST_WIDENING_PERIODS)
    gain = 1 / np.maximum(excess, 1)
    return sum_gained_bands(single_band, gain[None], period)


def split_bands(
    traces: Float32Array, sample_interval: float, band: tuple[float, float], period: int
) -> tuple[Float32Array, Float32Array]:
    """Remove hum from the traces, split them into frequency bands, and measure each band's power.

    Parameters
    ----------
    traces
        The traces on (trace, time).
    sample_interval
        The time between samples in s.
    band
        The low and the high end of the pass band, in Hz.
    period
        The dominant period in samples. Power is measured in blocks of this length.

    Returns
    -------
    band_traces
        The bands on (band, trace, time). They add up to the traces without their hum.
    power
        The smoothed mean power on (band, trace, block).
    """
    sample_count = traces.shape[1]
    fft_size = fft.next_fast_len(sample_count + 4 * period, real=True)  # padded against wraparound
    spectra = fft.rfft(traces, fft_size)
    spectra *= hum_notches(spectra).astype("c8")

    centres, responses = _design_bands(fft_size, sample_interval, *band)
    band_traces = np.empty((_BAND_COUNT, *traces.shape), np.float32)
    for one_band, response in zip(band_traces, responses, strict=True):
        one_band[:] = fft.irfft(spectra * response, fft_size, overwrite_x=True)[:, :sample_count]

    # Smooth the power over an odd number of blocks, which is larger for the lower bands.
    cycles_per_block = centres * sample_interval * period
    window_blocks = np.round(_BAND_WINDOW_PERIODS / 2 / cycles_per_block).astype(int) * 2 + 1
    power = list(map(uniform_filter1d, block_power(band_traces, period), window_blocks))
    return band_traces, np.maximum(power, 1e-12)


@lru_cache
def _design_bands(
    fft_size: int, sample_interval: float, low: float, high: float
) -> tuple[FloatArray, list[Complex64Array]]:
    """Return the centres in Hz and the responses of the bands that divide a pass band.

    The bands are evenly spaced in octaves. Their triangular responses add up to 1 everywhere.
    """
    frequency = fft.rfftfreq(fft_size, sample_interval)
    edges_and_centres = np.geomspace(max(low, high / _MAX_BAND_RATIO), high, 2 * _BAND_COUNT + 1)
    centres = edges_and_centres[1::2]
    return centres, [np.interp(frequency, centres, row).astype("c8") for row in np.eye(_BAND_COUNT)]


def suppress_noisy_bands(
    band_traces: Float32Array, power: Float32Array, usual_power: tuple[float, ...], period: int
) -> Float32Array:
    """Scale down each frequency band where it is noisy, and return the sum of the bands.

    A reflection raises the power of all the bands together. Ground roll or swell raises only one
    or two bands. So a band is noisy where its power, relative to its usual power, is far above the
    relative power of the second quietest band.

    Parameters
    ----------
    band_traces
        The traces split into frequency bands, on (band, trace, time).
    power
        The power of the bands on (band, trace, block).
    usual_power
        The fraction of the power that each band usually has in this survey.
    period
        The length of a block in samples.
    """
    relative_power = power / np.array(usual_power, "f4")[:, None, None]
    # Keeping the two lowest powers is quicker than sorting the bands.
    quietest = second_quietest = np.full_like(relative_power[0], np.inf)
    for one_band in relative_power:
        second_quietest = np.minimum(second_quietest, np.maximum(quietest, one_band))
        quietest = np.minimum(quietest, one_band)
    gain = np.minimum(_NOISY_BAND_RATIO * second_quietest / relative_power, 1)
    return sum_gained_bands(band_traces, gain, period)
