"""Water-layer multiples in a velocity spectrum.

A bounce adds the water's two-way time L to an event's time t, and L w² to v² t, for water velocity
w. So a primary and all its peg-legs share q = (v² - w²) t, and repeat along it with changing sign.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import maximum_filter1d

from dsva.processing.moveout_kernel import Floats
from dsva.steps.estimation.scan import Scanner, gated
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.water import WATER_VELOCITY

_FASTEST = 4000.0
"""The lines of constant q go up to this RMS velocity at the record's end, in m/s."""
_LINES = 160
"""The number of those lines."""
_SHORTEST_LAG = 8
"""Lags under this many samples lie within the wavelet."""


def along(speed: Doubles, q: Doubles, time: Doubles) -> NDArray[np.intp]:
    """The index of the nearest of the ascending `speed` on the lines of constant `q`, at each
    `time`."""
    wanted = WATER_VELOCITY**2 + q / np.maximum(time, 1e-6)
    return np.searchsorted(speed[1:] * speed[:-1], wanted)


def q_of(speed: Doubles, time: Doubles) -> Doubles:
    """q = (v² - w²) t in m²/s, on (speed, time)."""
    return (speed[:, None] ** 2 - WATER_VELOCITY**2) * time


def lines(end: float) -> Doubles:
    """A column of values of q for a record of `end` s, closest together near the water's zero."""
    return q_of(np.array([_FASTEST]), np.array(end)) * np.linspace(-0.12, 1, _LINES)[:, None] ** 3


def water_period(scanner: Scanner, stacks: list[Floats]) -> tuple[int, float]:
    """The lag in samples at which the `stacks` best repeat with reversed sign, and that
    correlation. They are on (trial, time)."""
    time, size = scanner.axis.values, scanner.axis.size
    at = along(scanner.speed, lines(time[-1]), time), np.arange(size)
    power = sum((np.abs(fft.rfft(own[at], 2 * size)) ** 2).sum(axis=0) for own in stacks)
    correlation = fft.irfft(power)[: max(int(0.6 * size), _SHORTEST_LAG + 1)]
    correlation /= np.sqrt(1 - np.arange(len(correlation)) / size) * (correlation[0] + 1e-20)
    # The wavelet and its bubble have troughs too, beside greater peaks.
    troughs = correlation + 0.7 * maximum_filter1d(correlation, _SHORTEST_LAG + 1).clip(0)
    lag = _SHORTEST_LAG + int(troughs[_SHORTEST_LAG:].argmin())
    return lag, float(-correlation[lag])


def predict(scanner: Scanner, stack: Floats, lag: int) -> tuple[Floats, Floats]:
    """What is left of the `stack` without its peg-legs; and in gates, its correlation with what
    lies one `lag` earlier."""
    first = int(np.searchsorted(scanner.speed, 0.9 * WATER_VELOCITY))
    own, size = stack[first:], stack.shape[1]
    q, parents = q_of(scanner.speed[first:], scanner.gates), []
    for bounces in (1, 2):
        earlier = scanner.gates - bounces * lag * scanner.axis.step
        trial = np.repeat(along(scanner.speed, q, earlier), size // len(earlier), axis=1)
        when = np.arange(size) - bounces * lag
        parent = stack.ravel()[trial * size + when.clip(0)] * (when >= 0)
        parents += [parent, np.gradient(parent, axis=1)]
    terms = np.reshape(parents, (len(parents), -1))
    normal = (terms @ terms.T).astype(float)
    normal += (1e-3 * normal[0, 0] + 1e-20) * np.eye(len(terms))
    taps = np.linalg.solve(normal, terms @ own.ravel()).astype("f4")
    left, likeness = stack.copy(), np.zeros((len(stack), len(scanner.gates)), np.float32)
    left[first:] -= (taps @ terms).reshape(own.shape)
    likeness[first:] = gated(own * parents[0]) / (gated(own**2 + parents[0] ** 2) / 2 + 2)
    return left, likeness
