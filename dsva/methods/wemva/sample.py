"""From the propagator's staggered, complex image to real gathers at the survey's bins."""

import numpy as np

from dsva.methods.wemva import tuning
from dsva.methods.wemva.focus import whole
from dsva.methods.wemva.grid import Grid
from dsva.methods.wemva.propagator import Waves
from dsva.processing.moveout_kernel import Floats
from dsva.velocity.rms_kernel import Doubles


def at_positions(
    image: Waves, grid: Grid, along: int, positions: tuple[Doubles, Doubles]
) -> Floats:
    """Real gathers on (inline, crossline, half-offset, depth), from depth zero. `positions` are
    those of the inlines and of the crosslines, in m."""
    lines, across = _lanczos(positions[1 - along] / grid.line_spacing, grid.lines)
    gathers = np.zeros((len(across), len(positions[along]), image.shape[2], len(image) + 1), "f4")
    for odd in (0, 1):
        midpoints, weights = _lanczos(positions[along] / grid.spacing - odd / 2, grid.midpoints)
        lags = slice((grid.lags + odd) % 2, None, 2)
        part = whole(image[:, lines, :, midpoints]).real[:, :, lags]
        part = np.einsum("zyhx,iy,jx->ijhz", part, across, weights, optimize=True)
        gathers[:, :, lags, 1:] = part
    return gathers if along else gathers.swapaxes(0, 1)


def _lanczos(wanted: Doubles, size: int) -> tuple[slice, Floats]:
    """The slice of samples near the fractional samples `wanted`, and weights on (wanted,
    sample)."""
    lobes = tuning.LANCZOS_LOBES
    first, end = max(int(wanted.min()) - lobes, 0), min(int(wanted.max()) + lobes + 1, size)
    distance = np.clip(wanted, 0, size - 1)[:, None] - np.arange(first, end)
    weights = np.sinc(distance) * np.sinc(distance / lobes) * (np.abs(distance) < lobes)
    return slice(first, end), (weights / weights.sum(axis=1, keepdims=True)).astype("f4")
