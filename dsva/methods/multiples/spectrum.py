"""One gather's events as a velocity spectrum, and what speaks for and against each moveout."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, uniform_filter1d

from dsva.signal.demultiple import Demultiple
from dsva.signal.radon import Events
from dsva.signal.trend import best_path
from dsva.survey.axes import TimeAxis
from dsva.velocity.rms_kernel import Doubles

# Periods between gates. Rivals count over this many gates, as primaries need not fill each, along
# a trend that is smooth over this many.
_GATE, _RIVALS, _TREND = 2.0, 2.0, 6.0
# Too faint to count is this share of the power, plus this many times what the noise stacks to.
_FAINT, _CHANCE = 0.01, 2.0
# In periods at the farthest offset: an event's width, and what is so broad as to be background.
_NARROW, _BROAD = 0.3, 1.0
# An event's merit levels off here, so that a strong multiple has little more than a weak primary.
# A faster event counts this many times against it, down to the last figure.
_MOST, _VETO, _LEAST = 1.8, 2.0, -0.5
# Values in a temporary array.
_BLOCK = 200_000


@dataclass(frozen=True)
class Spectrum:
    """Energy over what is too faint to count, on (gate, trial)."""

    time: Doubles
    on: Doubles
    faster: Doubles
    """Of the strongest event that the filter could tell from this trial, on the fast side."""
    slower: Doubles

    @classmethod
    def of(cls, events: Events, axis: TimeAxis, demultiple: Demultiple) -> "Spectrum":
        hop = max(1, min(round(_GATE / demultiple.frequency / axis.step), axis.size // 8))
        gates, trials = slice(hop // 2, axis.size, hop), demultiple.trials
        energy = uniform_filter1d(uniform_filter1d(events.energy.toarray(), hop), hop)[:, gates].T
        offset, time = events.offset, axis.values[gates]
        noise = uniform_filter1d(events.left, 5 * hop)[gates, None] / len(offset)
        energy = np.maximum(energy, 0) / (_FAINT + _CHANCE * noise)

        def lag(part: slice) -> Doubles:
            """On (gate, own trial, other trial)."""
            return demultiple.lag(time[part, None], trials, float(offset[-1])).astype("f4")

        count = 1 + _BLOCK // len(trials) ** 2
        parts = [slice(first, first + count) for first in range(0, len(time), count)]
        on, faster, slower = np.empty((3, *energy.shape))
        for part in parts:
            near = np.exp(-0.5 * np.minimum(np.abs(lag(part)) / _NARROW, 8) ** 2)
            on[part] = np.einsum("gab,gb->ga", near, energy[part])
        ridges = _ridges(on, demultiple.logs)
        for part in parts:
            behind = lag(part)
            peaks = _peaks(ridges[part], np.abs(behind) < _BROAD)[:, None]
            faster[part] = (peaks * demultiple.beyond(-behind)).max(axis=2)
            slower[part] = (peaks * demultiple.beyond(behind)).max(axis=2)
        return cls(time, on, faster, slower)

    @property
    def score(self) -> Doubles:
        """High on an event that has no faster one beside it, however strong the slower ones."""
        merit = _MOST * np.tanh(np.log1p(self.on) / _MOST)
        return np.maximum(merit - _VETO * np.log1p(self.faster), _LEAST)


def _ridges(energy: Doubles, logs: Doubles) -> Doubles:
    """Smoothed in time along the trend of the strongest events, which the others run beside."""
    path, gates = best_path(np.log1p(energy), logs), range(len(energy))
    trend = gaussian_filter1d(np.gradient(logs[path]), _TREND, mode="nearest").clip(0).cumsum()
    level = np.arange(logs[-1] - trend[-1], logs[0], logs[-2] - logs[-1])
    sheared = [np.interp(level + trend[g], logs[::-1], energy[g, ::-1], 0, 0) for g in gates]
    smooth = gaussian_filter1d(sheared, _RIVALS, axis=0, mode="constant")
    return np.array([np.interp(logs - trend[g], level, smooth[g]) for g in gates], np.float32)


def _peaks(energy: Doubles, around: NDArray[np.bool_]) -> Doubles:
    """The height of each peak over the background `around` it, and zero elsewhere."""
    floor = np.where(around, energy[:, None], np.inf).min(axis=2)
    background = (around * floor[:, None]).max(axis=2)
    return np.maximum(energy - background, 0) * (energy >= maximum_filter1d(energy, 3))
