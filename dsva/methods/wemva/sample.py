"""From the propagator's staggered, complex image to real gathers at the survey's bins."""

import numpy as np

from dsva.methods.wemva import tuning
from dsva.methods.wemva.focus import whole
from dsva.methods.wemva.grid import Grid
from dsva.methods.wemva.strips import Waves
from dsva.processing.moveout_kernel import Floats
from dsva.velocity.rms_kernel import Doubles


def window(grid: Grid, along: int, positions: tuple[Doubles, Doubles]) -> tuple[slice, slice]:
    """The lines and the midpoints of the image that these `positions` need. They are those of the
    inlines and of the crosslines, in m."""
    lines = _near(positions[1 - along] / grid.line_spacing, grid.lines)
    return lines, _near(
        positions[along][:, None] / grid.spacing - np.array([0, 0.5]), grid.midpoints
    )


def crop(image: Waves, lines: slice, midpoints: slice) -> Waves:
    """A copy of part of a block of the image."""
    return image[:, lines, :, midpoints].copy()


def at_positions(
    grid: Grid, along: int, positions: tuple[Doubles, Doubles], slabs: int, *parts: Waves
) -> Floats:
    """Real gathers on (inline, crossline, half-offset, depth), from depth zero. The `parts` of the
    image fill the `window`, by so many `slabs` and then by strip."""
    count, (lines, midpoints) = len(parts) // slabs, window(grid, along, positions)
    rows = (parts[first : first + count] for first in range(0, len(parts), count))
    image = whole(np.concatenate([np.concatenate(row, axis=1) for row in rows])).real
    across = _lanczos(positions[1 - along] / grid.line_spacing, grid.lines, lines)
    gathers = np.zeros((len(across), len(positions[along]), image.shape[2], len(image) + 1), "f4")
    for odd in (0, 1):
        weights = _lanczos(positions[along] / grid.spacing - odd / 2, grid.midpoints, midpoints)
        lags = slice((grid.lags + odd) % 2, None, 2)
        part = np.einsum("zyhx,iy,jx->ijhz", image[:, :, lags], across, weights, optimize=True)
        gathers[:, :, lags, 1:] = part
    return gathers if along else gathers.swapaxes(0, 1)


def _near(wanted: Doubles, size: int) -> slice:
    """Those of `size` samples that are near the fractional ones `wanted`."""
    lobes = tuning.LANCZOS_LOBES
    return slice(max(int(wanted.min()) - lobes, 0), min(int(wanted.max()) + lobes + 1, size))


def _lanczos(wanted: Doubles, size: int, near: slice) -> Floats:
    """The weights on (wanted, sample `near` them)."""
    lobes = tuning.LANCZOS_LOBES
    distance = np.clip(wanted, 0, size - 1)[:, None] - np.arange(near.start, near.stop)
    weights = np.sinc(distance) * np.sinc(distance / lobes) * (np.abs(distance) < lobes)
    return (weights / weights.sum(axis=1, keepdims=True)).astype("f4")
