"""Where wavefields and images are sampled. Positions are in m from the first bin: x along the
recording direction, and y across it."""

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy.fft import next_fast_len

from dsva.processing.moveout_kernel import Floats
from dsva.velocity.rms_kernel import Doubles

# Cells in which waves are absorbed, and the most nepers that they lose in going down one cell.
_PAD, _PAD_ACROSS, _ABSORBED = 8, 3, 1.6
# Vectors hold up to this many complex values.
_ROUND = 8


@dataclass(frozen=True)
class Grid:
    """Sources, geophones and so offsets are `spacing` apart. Midpoints are too, but those of odd
    offsets lie half a spacing on. Only positive offsets are recorded: by reciprocity, the others
    would give the mirror image."""

    spacing: float
    midpoints: int
    offsets: int
    """Recorded, from zero."""
    lags: int
    """The image's offsets go this many spacings to either side."""
    line_spacing: float
    lines: int
    depth_step: float
    depths: int
    """Steps. The image has a level after each."""
    period: float
    """Of the Fourier transform, in s."""
    band: tuple[float, float]

    @property
    def harmonics(self) -> range:
        first, last = (self.period * end for end in self.band)
        return range(int(first) + 1, max(ceil(last), int(first) + 2))

    @property
    def first_offset(self) -> int:
        return -self.lags - _PAD

    @property
    def first_line(self) -> int:
        """The wavefield's index of the image's first line."""
        return (self.shape[0] - self.lines) // 2

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of a wavefield: lines, offsets and sources."""
        lines = next_fast_len(self.lines + 2 * _PAD_ACROSS, True) if self.lines > 1 else 1
        sources = self.column(0) + self.midpoints + self.lags // 2 + _PAD
        rows = next_fast_len(self.offsets - self.first_offset + _PAD, True)
        return lines, rows, _ROUND * next_fast_len(ceil(sources / _ROUND), True)

    @property
    def image_shape(self) -> tuple[int, int, int, int]:
        return self.depths, self.lines, 2 * self.lags + 1, self.midpoints

    def column(self, offset: int) -> int:
        """The source of the first midpoint."""
        return _PAD + max(self.offsets, self.lags) // 2 - offset // 2

    @property
    def model_axes(self) -> tuple[Doubles, Doubles, Doubles]:
        """Where the propagator takes velocity: y, x, and the middle of each step."""
        lines, rows, sources = self.shape
        x = np.arange(rows + sources, dtype=float) + self.first_offset - self.column(0)
        y, z = np.arange(lines, dtype=float) - self.first_line, np.arange(self.depths) + 0.5
        return self.line_spacing * y, self.spacing * x, self.depth_step * z

    def absorber(self) -> Floats:
        """A factor for each real and imaginary part of a wavefield."""

        rate = _ABSORBED * self.depth_step / self.spacing

        def edges(size: int, width: int) -> Doubles:
            inside = np.minimum(np.arange(size), np.arange(size)[::-1])
            return np.exp(-rate * np.maximum(1 - inside / max(width, 1), 0) ** 2 * (size > 1))

        y, offset, x = map(edges, self.shape, (self.first_line, _PAD, _PAD))
        return (y[:, None, None] * offset[:, None] * np.repeat(x, 2)).astype("f4")
