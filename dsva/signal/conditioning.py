"""Mutes by offset, band-pass and gain: what makes traces comparable before they are analysed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import uniform_filter1d

from dsva.signal.moveout_kernel import Floats
from dsva.signal.settings import ConditioningSettings
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers, Reader

# The filter reaches zero at these multiples of the pass band's ends.
_SKIRTS = (0.5, 1.3)
# Cubic interpolation is accurate up to a quarter of the sampling frequency.
_SAMPLES_PER_PERIOD = 4
# Gain stops 60 dB below a trace's mean power, so that silence is not raised to signal.
_QUIETEST = 1e-6
# Samples filtered at a time: temporaries then stay in the processor's cache.
_BLOCK = 200_000


@dataclass(frozen=True)
class Conditioning:
    """The user's settings, with what they left open drawn from the data."""

    settings: ConditioningSettings
    band: tuple[float, float]
    frequency: float
    """Dominant frequency in Hz."""
    agc: float
    supergather: tuple[int, int]

    def saved(self) -> dict[str, Any]:
        return vars(self) | {"settings": self.settings.model_dump(mode="json")}

    @classmethod
    def loaded(cls, saved: dict[str, Any]) -> "Conditioning":
        settings, band = ConditioningSettings(**saved["settings"]), tuple(saved["band"])
        return cls(settings, band, saved["frequency"], saved["agc"], tuple(saved["supergather"]))

    @property
    def taper(self) -> float:
        """Length of the mute's ramps in s."""
        return 1 / self.frequency


def load_conditioned(reader: Reader, conditioning: Conditioning) -> Gathers:
    return condition(reader(), conditioning)


def condition(gathers: Gathers, conditioning: Conditioning, decimate: bool = True) -> Gathers:
    """Muted by offset, filtered and of unit power; with fewer samples where the band allows."""
    gathers = mute_by_offset(gathers, conditioning.settings)
    time, (low, high) = gathers.time, conditioning.band
    factor = decimation(time, high) if decimate else 1
    kept = TimeAxis(time.start, time.step * factor, -(-time.size // factor))
    size = fft.next_fast_len(kept.size + kept.size // 8, real=True)
    response = band_response(fft.rfftfreq(size, kept.step), low, high)

    traces = np.empty((len(gathers.traces), kept.size), np.float32)
    count = max(1, _BLOCK // time.size)
    for first in range(0, len(traces), count):
        rows = slice(first, first + count)
        block = gathers.traces[rows] * _live(gathers.recorded[rows], time)
        # Squares of raw amplitudes can leave the range of float32.
        block /= np.maximum(np.abs(block).max(axis=1, keepdims=True), np.finfo(np.float32).tiny)
        spectrum = fft.rfft(block, size * factor)[:, : len(response)] * response
        block = fft.irfft(spectrum, size)[:, : kept.size]
        live = _live(gathers.recorded[rows], kept)
        traces[rows] = block * _gain(block, live, conditioning.agc / kept.step)
    return replace(gathers, traces=traces, time=kept)


def gain_of(gathers: Gathers, window: float) -> Floats:
    """What brings the traces to unit power over `window` s. It is zero where they are muted."""
    peak = np.abs(gathers.traces).max(axis=1, keepdims=True, initial=1e-30)
    live = _live(gathers.recorded, gathers.time) & (peak > 1e-30)
    return (_gain(gathers.traces / peak, live, window / gathers.time.step) / peak).astype("f4")


def decimation(time: TimeAxis, highest: float) -> int:
    return max(1, min(int(1 / (_SAMPLES_PER_PERIOD * highest * time.step)), time.size // 16))


def mute_by_offset(gathers: Gathers, settings: ConditioningSettings) -> Gathers:
    """Narrow each trace's usable times to those between the top and inner mutes."""
    first, last = gathers.recorded.T
    if settings.top_mute:
        first = np.maximum(first, np.interp(gathers.offset, *np.transpose(settings.top_mute)))
    if settings.inner_mute:
        offset, time = np.transpose(settings.inner_mute)
        last = np.minimum(last, np.interp(gathers.offset, offset, time, right=np.inf))
    return replace(gathers, recorded=np.stack([first, last], axis=1).astype(np.float32))


def band_response(frequency: NDArray[np.floating], low: float, high: float) -> Floats:
    """Zero-phase gain: one from `low` to `high`, with squared-sine skirts."""
    corners = [_SKIRTS[0] * low, max(low, 1e-9), high, _SKIRTS[1] * high]
    return (np.sin(np.interp(frequency, corners, [0, np.pi / 2, np.pi / 2, 0])) ** 2).astype("f4")


def _live(recorded: Floats, time: TimeAxis) -> NDArray[np.bool_]:
    values, slack = time.values.astype(np.float32), np.float32(time.step / 2)
    return (values > recorded[:, :1] - slack) & (values < recorded[:, 1:] + slack)


def _gain(traces: Floats, live: NDArray[np.bool_], window: float) -> Floats:
    """One over the RMS of the live samples within `window` samples, or of the whole trace."""
    power = traces**2 * live
    mean = power.sum(axis=1, keepdims=True) / np.maximum(live.sum(axis=1, keepdims=True), 1)
    if window:
        size = 2 * round(min(window, 2 * traces.shape[1]) / 2) + 1
        share = uniform_filter1d(live.astype(np.float32), size, mode="constant")
        local = np.abs(uniform_filter1d(power, size, mode="constant")) / np.maximum(share, 1 / size)
        mean = local + _QUIETEST * mean
    return live / np.sqrt(mean + 1e-30)
