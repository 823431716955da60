"""From the propagator's staggered, complex image to real gathers at the survey's bins."""

import numpy as np

from dsva.methods.wemva.focus import whole
from dsva.methods.wemva.grid import Grid
from dsva.methods.wemva.propagator import Waves
from dsva.processing.moveout_kernel import Floats
from dsva.velocity.rms_kernel import Doubles

_LOBES = 4


def at_positions(
    image: Waves, grid: Grid, along: int, positions: tuple[Doubles, Doubles]
) -> Floats:
    """On (inline, crossline, half-offset, depth), from depth zero. `positions` are in m."""
    lines, across = _lanczos(positions[1 - along] / grid.line_spacing, grid.lines)
    gathers = np.zeros((len(across), len(positions[along]), image.shape[2], len(image) + 1), "f4")
    for odd in (0, 1):
        midpoints, weights = _lanczos(positions[along] / grid.spacing - odd / 2, grid.midpoints)
        lags = slice((grid.lags + odd) % 2, None, 2)
        part = whole(image[:, lines, :, midpoints]).real[:, :, lags]
        gathers[:, :, lags, 1:] = np.einsum(
            "zyhx,iy,jx->ijhz", part, across, weights, optimize=True
        )
    return gathers if along else gathers.swapaxes(0, 1)


def _lanczos(wanted: Doubles, size: int) -> tuple[slice, Floats]:
    """The samples that bear on these fractional ones, and their weights."""
    first, end = max(int(wanted.min()) - _LOBES, 0), min(int(wanted.max()) + _LOBES + 1, size)
    distance = np.clip(wanted, 0, size - 1)[:, None] - np.arange(first, end)
    weights = np.sinc(distance) * np.sinc(distance / _LOBES) * (np.abs(distance) < _LOBES)
    return slice(first, end), (weights / weights.sum(axis=1, keepdims=True)).astype("f4")
