"""Find the regular spacing that acquisition leaves in midpoints.

Points are complex, x + iy. A wave k, in cycles per metre, has the strength
|mean of exp(2πi k·p)|, which is one where every point p lies on one of its crests.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, optimize

Points = NDArray[np.complex128]

# Above the side lobes of a few even rows (1/3), and still met with scatter of a third of a bin.
_STRONG = 0.38
_CELLS = 512
_MOST_PEAKS = 2000
_SAMPLE = 20_000


def sample(points: Points) -> Points:
    """A subset that does not depend on the order of the points."""
    ordered = np.sort(points)
    if len(points) <= _SAMPLE:
        return ordered
    return ordered[np.random.default_rng(0).choice(len(points), _SAMPLE, replace=False)]


def phase(points: Points, wave: complex) -> complex:
    return complex(np.exp(2j * np.pi * (points * np.conj(wave)).real).mean())


def is_strong(points: Points, wave: complex) -> bool:
    return abs(phase(points, wave)) > _STRONG


def find_waves(points: Points, count: int) -> list[complex] | None:
    """The longest strong wave along real `points` (count 1), or it and the longest at right
    angles to it (count 2). None where the points show no such order."""
    points = points - np.sort(points)[len(points) // 2]
    reach = float(np.abs(points).max())
    for radius in reach / 4.0 ** np.arange(4) if reach else []:
        patch = sample(points[np.abs(points) <= radius])
        waves = _strong_waves(patch, radius, count) if len(patch) >= 8 else []
        square = [w for w in waves if abs((w / waves[0]).real) < 0.1 * abs(w / waves[0])]
        found = (waves[:1] + square)[:count]
        if len(found) == count:
            return [_refine(points, wave, radius, count) for wave in found]
    return None


def _strong_waves(patch: Points, radius: float, count: int) -> list[complex]:
    """Longest first. Of each pair ±k only one is listed."""
    cells = _CELLS if count == 2 else 64 * _CELLS
    axes = np.stack([patch.real, patch.imag][:count], axis=1)
    density = np.histogramdd(axes, cells, [(-1.001 * radius, 1.001 * radius)] * count)[0]
    strength = np.abs(fft.fftn(density, [3 * cells] * count)) / len(patch)
    peak = strength == ndimage.maximum_filter(strength, 5, mode="wrap")
    peak &= strength > max(_STRONG, 4 / np.sqrt(len(patch)))
    index = fft.fftfreq(3 * cells, 2.002 * radius / cells)[np.argwhere(peak)]
    waves = index @ np.array([1, 1j][:count]) + 0j
    waves = waves[(waves.real > 0) | ((waves.real == 0) & (waves.imag > 0))]
    # Sharp lattices alias in the cells, into waves that the points themselves do not have.
    few = patch[:: 1 + len(patch) // 1000]
    longest = waves[np.argsort(np.abs(waves))][:_MOST_PEAKS]
    return [complex(wave) for wave in longest if abs(phase(few, wave)) > 0.7 * _STRONG]


def _refine(points: Points, wave: complex, radius: float, count: int) -> complex:
    """Sharpen a wave over ever wider circles, so that it slips no cycle on the way out."""
    directions = np.array([1, 1j][:count])
    while True:
        patch, step = sample(points[np.abs(points) <= radius]), 0.05 / radius
        best = optimize.minimize(
            lambda x, near, at, by: -abs(phase(near, at + by * (x @ directions))),
            np.zeros(count),
            args=(patch, wave, step),
            method="Nelder-Mead",
            options={"initial_simplex": np.eye(count + 1, count), "xatol": 1e-4, "fatol": 1e-10},
        )
        wave += step * complex(best.x @ directions)
        if radius >= np.abs(points).max():
            return wave
        radius *= 4
