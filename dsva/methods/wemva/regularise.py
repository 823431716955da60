"""From binned gathers to common-azimuth data on (frequency, line, offset, midpoint).

Traces are moved to the grid's offsets along the moveout of one rough velocity function, so that
averaging them loses little. Holes take a wider average, and stay empty if that finds nothing.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter

from dsva.imaging.reflections import Reflections
from dsva.methods.wemva.grid import Grid
from dsva.methods.wemva.propagator import Waves
from dsva.processing.conditioning import Conditioning
from dsva.processing.moveout import Moveout
from dsva.survey.axes import Box
from dsva.survey.gathers import Gathers, Reader
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Frame

# The wider averages: their width in cells, and what they count for beside the nearest traces.
_FILLS = ((1.0, 0.03), (2.0, 0.001))
HALO = 7
"""Cells around a tile that bear on it."""
# A node fades where its weight is under this share of a trace.
_EMPTY = 2e-5
# The data fade over this share of the offsets, and this many midpoints at each end.
_FAR, _ENDS = 0.25, 4


@dataclass(frozen=True)
class Recording:
    """How to read the survey."""

    frame: Frame
    along: int
    """The survey's axis in which its sources and receivers line up."""
    reflections: Reflections

    def ordered(self, across: object, along: object) -> tuple:
        """Between the grid's order of the axes and the survey's, either way."""
        return (across, along) if self.along else (along, across)


def regularise(reader: Reader, recording: Recording, grid: Grid, tile: Box) -> Waves:
    """These lines and midpoints. The `reader` gives their traces and those of the halo."""
    low, high = grid.band
    conditioning = recording.reflections.conditioning
    gathers = recording.reflections.load(reader, (2 * low, high / 1.3))
    time = gathers.time
    sloth = recording.reflections.guide.sloth(np.zeros((1, 2)), time.values)
    flat, live = Moveout.muted(
        gathers, time, sloth, 2 * conditioning.settings.stretch, conditioning.taper
    ).correct(sloth)

    wide = [
        slice(max(t.start - HALO, 0), min(t.stop + HALO, n))
        for t, n in zip(tile, (grid.lines, grid.midpoints), strict=True)
    ]
    spread, shape = _spread(gathers, recording, grid, wide)
    sums = (spread @ np.c_[flat * live, np.ones(len(flat), "f4")]).reshape(*shape, -1)
    sums += sum(
        fraction * gaussian_filter(sums, (w, w, w, 0), truncate=3) for w, fraction in _FILLS
    )
    inner = [slice(t.start - w.start, t.stop - w.start) for t, w in zip(tile, wide, strict=True)]
    sums = sums[inner[0], :, inner[1]]

    omega = 2 * np.pi / grid.period * np.array(grid.harmonics)
    data = np.empty((len(omega), *sums.shape[:3]), np.complex64)
    for offset in range(grid.offsets):
        mean = sums[:, offset, :, :-1] / (sums[:, offset, :, -1:] + np.float32(_EMPTY))
        basis = _unflatten(
            time.values, sloth[0] * (offset * grid.spacing) ** 2, omega, grid.period, conditioning
        )
        data[:, :, offset] = np.moveaxis((mean @ basis.view("f4")).view(np.complex64), 2, 0)
    return data * _fading(grid)[:, tile[1]]


def _spread(
    gathers: Gathers, recording: Recording, grid: Grid, part: list[slice]
) -> tuple[sparse.csr_array, tuple[int, ...]]:
    """Each trace to the eight nodes around it, in this `part` of the lines and midpoints."""
    metres = (recording.frame.metres(axis, gathers.location[:, axis]) for axis in (0, 1))
    y, x = (np.repeat(position, gathers.fold) for position in recording.ordered(*metres))
    y, offset = y / grid.line_spacing - part[0].start, gathers.offset / grid.spacing
    shape = part[0].stop - part[0].start, grid.offsets, part[1].stop - part[1].start
    rows, columns, weights = [], [], []
    for i, j, k in product((0, 1), repeat=3):
        midpoint = x / grid.spacing - part[1].start - (np.floor(offset) + j) % 2 / 2
        position = np.array([y, offset, midpoint])
        node = np.floor(position).astype(int) + np.array([[i], [j], [k]])
        inside = np.flatnonzero(((node >= 0) & (node < np.c_[[*shape]])).all(axis=0))
        rows.append(np.ravel_multi_index(tuple(node[:, inside]), shape))
        columns.append(inside)
        weights.append((1 - np.abs(position - node)).prod(axis=0)[inside].astype("f4"))
    entries = np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, (np.prod(shape), len(y))), shape


def _unflatten(
    time: Doubles, moveout: Doubles, omega: Doubles, period: float, conditioning: Conditioning
) -> Waves:
    """The mute, the inverse moveout and the Fourier transform in one, on (time, frequency)."""
    recorded = np.sqrt(time**2 + moveout)
    room = np.minimum(
        conditioning.settings.stretch * time - recorded, min(period, time[-1]) - recorded
    )
    weight = np.sin(np.pi / 2 * np.clip(room / conditioning.taper, 0, 1)) ** 2
    weight *= np.maximum(np.gradient(recorded), 0) * 2 / period
    return (weight[:, None] * np.exp(-1j * recorded[:, None] * omega)).astype(np.complex64)


def _fading(grid: Grid) -> np.ndarray:
    """On (offset, midpoint). Zero offset is its own mirror image, and counts half."""
    offset, x = np.arange(grid.offsets), np.arange(grid.midpoints)
    far = np.clip((grid.offsets - offset) / (_FAR * grid.offsets), 0, 1)
    ends = np.clip((np.minimum(x, x[::-1]) + 1) / _ENDS, 0, 1)
    far, ends = np.sin(np.pi / 2 * far) ** 2, np.sin(np.pi / 2 * ends) ** 2
    return np.outer(np.where(offset, far, 0.5), ends).astype("f4")
