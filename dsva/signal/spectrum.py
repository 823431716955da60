"""The frequency band of the data, and of the part of it that stacks."""

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from dsva.signal.moveout import Moveout
from dsva.survey.gathers import Gathers
from dsva.velocity.rms_kernel import Doubles

Band = tuple[tuple[float, float], float]
"""The band's ends and its dominant frequency, in Hz."""

# Share of the power that a band leaves out at each end.
_TAIL = 0.005


def recorded_band(gathers: Gathers) -> Band:
    power = (np.abs(fft.rfft(gathers.traces)) ** 2).sum(axis=0, dtype=float)
    return _band(fft.rfftfreq(gathers.time.size, gathers.time.step), power)


def coherent_band(moveout: Moveout, sloth: Doubles) -> Band:
    """The band of the power that corrected traces share, weighted by its share of the total."""
    flat, weight = moveout.correct(sloth)
    spectra, gathers = fft.rfft(flat * weight), moveout.gathers
    own = np.add.reduceat(np.abs(spectra) ** 2, gathers.starts[:-1]).astype(float)
    stacked = np.abs(np.add.reduceat(spectra, gathers.starts[:-1])) ** 2
    shared = ((stacked - own) / np.maximum(gathers.fold - 1, 1)[:, None]).sum(axis=0)
    # Single reflectors comb the spectrum; a few bins of smoothing leave the wavelet's.
    shared, total = gaussian_filter1d(np.stack([shared, own.sum(axis=0)]), 4)
    power = np.maximum(shared, 1e-6 * total) ** 2 / (total + 1e-4 * total.max() + 1e-30)
    # An octave tells more about moveout the higher it lies.
    frequency = fft.rfftfreq(moveout.output.size, moveout.output.step)
    return _band(frequency, power * frequency)


def _band(frequency: Doubles, power: Doubles) -> Band:
    frequency, power = frequency[1:], power[1:] + 1e-30
    low, middle, high = np.interp([_TAIL, 0.5, 1 - _TAIL], power.cumsum() / power.sum(), frequency)
    return (float(min(low, middle / 2)), float(max(high, 1.5 * middle))), float(middle)
