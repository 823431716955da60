"""Conditioning: the mutes, band-pass filter, noise removal and gain that precede the analysis.

The analysis compares the traces of a gather with each other, so they must have a similar
bandwidth and similar amplitudes.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from dsva.array_types import Float32Array, IntArray
from dsva.processing import gain_kernel, noise
from dsva.processing.noise import Denoising
from dsva.processing.settings import ConditioningSettings
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers

_LOW_CUT_RATIO = 0.5
"""The band-pass filter reaches zero at this multiple of the low end of the pass band. A steeper
slope than this one octave would make the wavelet ring for longer."""

_HIGH_CUT_RATIO = 1.3
"""The band-pass filter reaches zero at this multiple of the high end of the pass band. A smaller
ratio rings more. A ratio above 2 would pass the Nyquist frequency of the decimated traces."""

_MIN_SAMPLES_PER_PERIOD = 4
"""Decimation keeps at least this many samples in a period of the highest frequency. With fewer
samples, the cubic interpolation of the NMO correction is not accurate."""

_MIN_DECIMATED_SAMPLES = 16
"""Decimation keeps at least this many samples in a trace. The cubic interpolation cannot use the
samples at either end, so a much shorter trace would have almost nothing left to read."""

_UPSAMPLING_PADDING = 16
"""The number of zero samples added to a trace before Fourier interpolation. With fewer zeros, more
of the end of the trace leaks into its start."""

_BLOCK_SAMPLES = 60_000
"""The number of samples that are filtered at a time. Temporary arrays of this size (240 kB) stay
in the processor's cache."""

_FILTER_PADDING = 32
"""The least number of zeros that are appended to a trace before it is split into two frequency
bands. They keep the tail of the filter from wrapping around to the other end of the trace."""


@dataclass(frozen=True)
class Conditioning:
    """The parameters for muting, filtering, denoising and gaining the traces of one survey.

    They are the user's settings, with a value estimated from the data for each setting that the
    user left open.
    """

    settings: ConditioningSettings
    """The settings as the user gave them, which include the mutes."""
    band: tuple[float, float]
    """The low and the high end of the pass band, in Hz."""
    frequency: float
    """The dominant frequency of the data, in Hz."""
    agc: float
    """The length of the AGC window in s. Zero means one gain factor for each whole trace."""
    supergather: tuple[int, int]
    """The numbers of inlines and of crosslines whose bins are merged into one gather."""
    cleaning: Denoising | None = None
    """The kinds of noise that are removed, or None if no noise is removed."""

    def to_attributes(self) -> dict[str, Any]:
        """Return the parameters as plain values that can be saved in the attributes of a store."""
        cleaning = vars(self.cleaning) if self.cleaning else None
        settings = self.settings.model_dump(mode="json")
        return vars(self) | {"settings": settings, "cleaning": cleaning}

    @classmethod
    def from_attributes(cls, saved: dict[str, Any]) -> "Conditioning":
        """Rebuild the conditioning from the values that `to_attributes` saved in a store."""
        cleaning = None
        if saved_cleaning := saved.get("cleaning"):
            # Read the keys by name, because stores of earlier releases also list a top mute here.
            cleaning = Denoising(
                drift=saved_cleaning["drift"],
                bursts=saved_cleaning["bursts"],
                bands=saved_cleaning["bands"],
            )
        return cls(
            settings=ConditioningSettings(**saved["settings"]),
            band=tuple(saved["band"]),
            frequency=saved["frequency"],
            agc=saved["agc"],
            supergather=tuple(saved["supergather"]),
            cleaning=cleaning,
        )

    @property
    def taper_length(self) -> float:
        """The length in s of the taper at each edge of a mute, which is one dominant period."""
        return 1 / self.frequency

    def period_samples(self, time: TimeAxis) -> int:
        """Return the dominant period in samples of `time`, from 1 to a quarter of the trace."""
        return int(np.clip(round(self.taper_length / time.step), 1, time.size // 4))


def condition_gathers(
    gathers: Gathers, conditioning: Conditioning, decimate: bool = True
) -> Gathers:
    """Return the gathers muted, band-pass filtered, denoised and gained to unit power.

    With `decimate`, the result has a larger sample interval if the pass band allows it. The input
    gathers are not changed.
    """
    denoising = conditioning.cleaning
    if not (denoising and (denoising.bursts or denoising.bands)):
        return _mute_filter_and_gain(gathers, conditioning, decimate=decimate)

    # Bursts and noisy bands are removed before the AGC, so that they cannot set the gain.
    gathers = filter_and_balance(gathers, conditioning, decimate=decimate)
    time = gathers.time
    period = conditioning.period_samples(time)
    half_window = _half_window_samples(conditioning.agc, time)
    for rows in map(slice, gathers.starts[:-1], gathers.starts[1:]):
        traces = gathers.traces[rows]
        if denoising.bursts:
            traces = noise.suppress_bursts(traces, period)
        if denoising.bands:
            band_traces, power = noise.split_bands(traces, time.step, conditioning.band, period)
            traces = noise.suppress_noisy_bands(band_traces, power, denoising.bands, period)
        live = live_samples(gathers.live_times[rows], time)
        gain_kernel.fill_agc(
            traces.copy(), live, half_window, applied=True, result=gathers.traces[rows]
        )
    return gathers


def filter_and_balance(
    gathers: Gathers, conditioning: Conditioning, decimate: bool = True
) -> Gathers:
    """Return the gathers muted and band-pass filtered, with each trace scaled to unit power.

    There is no AGC: each trace has a single scale factor. With `decimate`, the result has a larger
    sample interval if the pass band allows it.
    """
    return _mute_filter_and_gain(gathers, replace(conditioning, agc=0.0), decimate=decimate)


def _mute_filter_and_gain(
    gathers: Gathers, conditioning: Conditioning, *, decimate: bool
) -> Gathers:
    """Return the gathers after the mutes, any drift removal, the band-pass filter and the AGC.

    With `decimate`, the sample interval grows by the largest factor that the pass band allows.
    This is done by dropping the high frequencies before the inverse Fourier transform.
    """
    gathers = mute_by_offset(gathers, conditioning.settings)
    input_time = gathers.time
    low, high = conditioning.band
    factor = decimation_factor(input_time, high) if decimate else 1
    output_size = -(-input_time.size // factor)  # rounded up
    output_time = TimeAxis(input_time.start, input_time.step * factor, output_size)

    # Pad each trace by an eighth, so that the filter does not wrap its end onto its start.
    fft_size = fft.next_fast_len(output_size + output_size // 8, real=True)
    response = band_response(fft.rfftfreq(fft_size, output_time.step), low, high).astype("c8")
    input_live = live_samples(gathers.live_times, input_time)
    output_live = live_samples(gathers.live_times, output_time)
    half_window = _half_window_samples(conditioning.agc, output_time)

    result = np.empty((len(gathers.traces), output_size), np.float32)
    for rows in _split_into_blocks(gathers):
        block = np.empty((len(result[rows]), fft_size * factor), np.float32)
        gain_kernel.normalise_peaks(
            np.ascontiguousarray(gathers.traces[rows]), input_live[rows], block
        )
        if conditioning.cleaning and conditioning.cleaning.drift:
            block = noise.remove_drift(block, input_live[rows])
        spectra = fft.rfft(block)[:, : len(response)]
        spectra *= response
        block = fft.irfft(spectra, fft_size, overwrite_x=True)
        gain_kernel.fill_agc(
            block, output_live[rows], half_window, applied=True, result=result[rows]
        )
    return replace(gathers, traces=result, time=output_time)


def agc_gain(gathers: Gathers, window: float, apply_gain: bool = False) -> Float32Array:
    """Return the AGC factor of every sample, on (trace, time).

    The factor gives the traces unit power in a sliding `window`, whose length is in s. A window of
    zero means the whole trace. The factor is zero where the traces are muted. With `apply_gain`,
    the result is the gained traces and not the factor.
    """
    live = live_samples(gathers.live_times, gathers.time)
    result = np.empty_like(gathers.traces)
    traces = np.ascontiguousarray(gathers.traces)
    half_window = _half_window_samples(window, gathers.time)
    gain_kernel.fill_agc(traces, live, half_window, applied=apply_gain, result=result)
    return result


def gain_two_bands(gathers: Gathers, cutoff: float, window: float) -> Gathers:
    """Split the traces into a low and a high frequency band, apply AGC to each, and add them again.

    The bands meet at `cutoff` in Hz, and `window` is the length of the AGC in s. The low band is
    added at half its amplitude.
    """
    time = gathers.time
    fft_size = fft.next_fast_len(time.size + _FILTER_PADDING, real=True)
    low_pass = np.exp(-((fft.rfftfreq(fft_size, time.step) / cutoff) ** 4)).astype("c8")
    live = live_samples(gathers.live_times, time)
    half_window = _half_window_samples(window, time)
    result = np.empty(gathers.traces.shape, np.float32)
    for rows in _split_into_blocks(gathers):
        traces = gathers.traces[rows]
        low_band = fft.irfft(fft.rfft(traces, fft_size) * low_pass, fft_size)
        high_band = traces - low_band[:, : time.size]
        gain_kernel.fill_agc(high_band, live[rows], half_window, applied=True, result=result[rows])
        gained_low_band = np.empty_like(high_band)
        gain_kernel.fill_agc(
            low_band, live[rows], half_window, applied=True, result=gained_low_band
        )
        result[rows] += gained_low_band / 2
    return replace(gathers, traces=result)


def _split_into_blocks(gathers: Gathers) -> list[slice]:
    """Return the rows of blocks of traces that are small enough for the processor's cache."""
    block_size = max(1, _BLOCK_SAMPLES // gathers.time.size)
    return [slice(row, row + block_size) for row in range(0, len(gathers.traces), block_size)]


def decimation_factor(time: TimeAxis, highest_frequency: float) -> int:
    """Return the largest whole factor by which the sample interval of `time` may grow.

    The decimated traces still allow accurate interpolation up to `highest_frequency`, in Hz. A
    factor of 1 means no decimation.
    """
    limit_by_frequency = int(1 / (_MIN_SAMPLES_PER_PERIOD * highest_frequency * time.step))
    limit_by_length = time.size // _MIN_DECIMATED_SAMPLES
    return max(1, min(limit_by_frequency, limit_by_length))


def upsample(traces: Float32Array, time: TimeAxis, output_time: TimeAxis) -> Float32Array:
    """Resample decimated traces from the axis `time` to the finer axis `output_time`.

    The interpolation is by Fourier transform. The axes must start at the same time, and one sample
    interval must be a whole multiple of the other. `traces` is on (trace, time).
    """
    factor = round(time.step / output_time.step)
    if factor == 1:
        return traces
    fft_size = fft.next_fast_len(time.size + _UPSAMPLING_PADDING, real=True)
    # The longer inverse transform divides the amplitudes by `factor`, so multiply them back.
    return factor * fft.irfft(fft.rfft(traces, fft_size), factor * fft_size)[:, : output_time.size]


def mute_by_offset(gathers: Gathers, settings: ConditioningSettings) -> Gathers:
    """Return the gathers with the user's top mute and inner mute applied to their `live_times`.

    Only the first and last usable time of each trace change. The samples are not set to zero here.
    """
    first_time, last_time = gathers.live_times.T
    if settings.top_mute:
        mute_offsets, mute_times = np.transpose(settings.top_mute)
        first_time = np.maximum(first_time, np.interp(gathers.offset, mute_offsets, mute_times))
    if settings.inner_mute:
        # The inner mute does not affect traces beyond its last offset.
        mute_offsets, mute_times = np.transpose(settings.inner_mute)
        inner_mute_time = np.interp(gathers.offset, mute_offsets, mute_times, right=np.inf)
        last_time = np.minimum(last_time, inner_mute_time)
    live_times = np.stack([first_time, last_time], axis=1).astype(np.float32)
    return replace(gathers, live_times=live_times)


def band_response(frequency: NDArray[np.floating], low: float, high: float) -> Float32Array:
    """Return the amplitude response of the zero-phase band-pass filter at each `frequency`.

    The response is 1 from `low` to `high`, and falls to zero on each side along a squared sine.
    All frequencies are in Hz.
    """
    corners = [_LOW_CUT_RATIO * low, max(low, 1e-9), high, _HIGH_CUT_RATIO * high]
    taper_angle = np.interp(frequency, corners, [0, np.pi / 2, np.pi / 2, 0])
    return (np.sin(taper_angle) ** 2).astype("f4")


def live_samples(live_times: Float32Array, time: TimeAxis) -> IntArray:
    """Convert the first and last usable time of each trace to a range of sample indices.

    `live_times` is in s, on (trace, 2). The result is on (trace, 2) too. It holds the index of the
    first live sample on the axis `time`, and the index after the last live sample.
    """
    # Round to the nearest sample, and add 1 to the end. A time halfway between two samples is
    # rounded towards the inside of the range.
    limits = np.floor((live_times - time.start) / time.step + np.array([0.501, 1.499]))
    # A trace that is muted completely gets an empty range, and never an end before its start.
    return np.maximum.accumulate(limits.clip(0, time.size), axis=1).astype(np.int64)


def _half_window_samples(window: float, time: TimeAxis) -> int:
    """Convert the length of an AGC `window`, in s, to half its length in samples of `time`.

    A window of zero stands for the whole trace, and gives the number of samples in the trace.
    """
    if not window:
        return time.size
    return round(min(window / time.step / 2, time.size))
