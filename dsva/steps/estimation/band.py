"""The frequency band of the data, and of the part of it that stacks."""

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from dsva.processing.moveout import Moveout
from dsva.steps.estimation import tuning
from dsva.survey.gathers import Gathers
from dsva.velocity.rms_kernel import Doubles

Band = tuple[tuple[float, float], float]
"""The band's ends and its dominant frequency, in Hz."""


def recorded_band(gathers: Gathers) -> Band:
    """The band of the traces' summed power spectrum."""
    power = (np.abs(fft.rfft(gathers.traces)) ** 2).sum(axis=0, dtype=float)
    return _band(fft.rfftfreq(gathers.time.size, gathers.time.step), power)


def coherent_band(moveout: Moveout, sloth: Doubles) -> Band:
    """The band of the power that corrected traces share, weighted by its fraction of the total.
    What they also share without the correction has no moveout, and is left out."""
    shared, total = _shared(moveout, sloth)
    if sloth.any():
        shared = shared - _shared(moveout, 0 * sloth)[0].clip(0)
    power = np.maximum(shared, 1e-6 * total) ** 2 / (total + 1e-4 * total.max() + 1e-30)
    # An octave tells more about moveout the higher it lies.
    frequency = fft.rfftfreq(moveout.output.size, moveout.output.step)
    return _band(frequency, power * frequency)


def _shared(moveout: Moveout, sloth: Doubles) -> Doubles:
    """The spectra of the power that traces share, and of all their power."""
    gathers = moveout.gathers
    parts = int(np.clip(gathers.fold.mean() / tuning.TRACES_PER_RANGE, 1, tuning.OFFSET_RANGES))
    flat, weight = moveout.correct(sloth)
    spectra = fft.rfft(flat * weight)
    within = gathers.fold[:, None] * np.arange(parts) // parts
    firsts = np.unique(gathers.starts[:-1, None] + within)
    own = np.add.reduceat(np.abs(spectra) ** 2, firsts).astype(float)
    stacked, fold = np.abs(np.add.reduceat(spectra, firsts)) ** 2, np.diff(firsts, append=len(flat))
    shared = ((stacked - own) / np.maximum(fold - 1, 1)[:, None]).sum(axis=0)
    # Single reflectors comb the spectrum; a few bins of smoothing leave the wavelet's.
    return gaussian_filter1d(np.stack([shared, own.sum(axis=0)]), 4)


def _band(frequency: Doubles, power: Doubles) -> Band:
    """The quantiles of a `power` spectrum. The ends are at most half, and at least 1.5 times, the
    median frequency."""
    frequency, power = frequency[1:], power[1:] + 1e-30
    levels = [tuning.BAND_TAIL, 0.5, 1 - tuning.BAND_TAIL]
    low, middle, high = np.interp(levels, power.cumsum() / power.sum(), frequency)
    return (float(min(low, middle / 2)), float(max(high, 1.5 * middle))), float(middle)
