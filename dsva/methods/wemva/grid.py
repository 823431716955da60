"""Where wavefields and images are sampled. Positions are in m from the first bin: x along the
recording direction, and y across it."""

from dataclasses import dataclass
from math import ceil

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len

from dsva.methods.wemva import tuning
from dsva.processing.moveout_kernel import Floats
from dsva.velocity.rms_kernel import Doubles

_VECTOR = 8
"""A SIMD vector holds up to this many complex values."""


@dataclass(frozen=True)
class Grid:
    """Sources, geophones and so offsets are `spacing` apart. Midpoints are too, but those of odd
    offsets lie half a spacing on. Only positive offsets are recorded: by reciprocity, the others
    would give the mirror image."""

    spacing: float
    midpoints: int
    offsets: int
    """The number of recorded offsets, from zero."""
    lags: int
    """The image's offsets go this many spacings to either side."""
    line_spacing: float
    lines: int
    depth_step: float
    depths: int
    """The number of depth steps. The image has a level after each."""
    period: float
    """The length of the Fourier transform, in s."""
    band: tuple[float, float]

    @property
    def harmonics(self) -> range:
        """The frequencies within the band, as multiples of 1 / `period`. There is at least one."""
        first, last = (self.period * end for end in self.band)
        return range(int(first) + 1, max(ceil(last), int(first) + 2))

    @property
    def omega(self) -> Doubles:
        """The angular frequencies, in rad/s."""
        return 2 * np.pi / self.period * np.array(self.harmonics)

    @property
    def first_offset(self) -> int:
        """The offset of a wavefield's first row, in spacings. It is negative."""
        return -self.lags - tuning.ABSORBING_CELLS

    @property
    def first_line(self) -> int:
        """The wavefield's index of the image's first line."""
        return (self.shape[0] - self.lines) // 2

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of lines, offsets and sources in a wavefield, with its absorbing borders."""
        lines = next_fast_len(self.lines + 2 * tuning.ABSORBING_LINES, True)
        sources = self.column(0) + self.midpoints + self.lags // 2 + tuning.ABSORBING_CELLS
        rows = next_fast_len(self.offsets - self.first_offset + tuning.ABSORBING_CELLS, True)
        sources = _VECTOR * next_fast_len(ceil(sources / _VECTOR), True)
        return lines if self.lines > 1 else 1, rows, sources

    @property
    def image_shape(self) -> tuple[int, int, int, int]:
        """The numbers of depths, lines, subsurface offsets and midpoints."""
        return self.depths, self.lines, 2 * self.lags + 1, self.midpoints

    def column(self, offset: int) -> int:
        """The wavefield's source index for the first midpoint, at this `offset` in spacings."""
        return tuning.ABSORBING_CELLS + max(self.offsets, self.lags) // 2 - offset // 2

    @property
    def model_axes(self) -> tuple[Doubles, Doubles, Doubles]:
        """Where the propagator takes velocity: y, x, and the middle of each step."""
        lines, rows, sources = self.shape
        x = np.arange(rows + sources, dtype=float) + self.first_offset - self.column(0)
        y, z = np.arange(lines, dtype=float) - self.first_line, np.arange(self.depths) + 0.5
        return self.line_spacing * y, self.spacing * x, self.depth_step * z

    def absorber(self, rows: NDArray[np.intp]) -> Floats:
        """The factor by which one depth step damps each real and imaginary part of these `rows` of
        a wavefield. Its logarithm falls quadratically from zero across the borders."""
        rate = tuning.ABSORPTION * self.depth_step / self.spacing

        def edges(size: int, width: int) -> Doubles:
            inside = np.minimum(np.arange(size), np.arange(size)[::-1])
            return np.exp(-rate * np.maximum(1 - inside / max(width, 1), 0) ** 2 * (size > 1))

        widths = self.first_line, tuning.ABSORBING_CELLS, tuning.ABSORBING_CELLS
        y, offset, x = map(edges, self.shape, widths)
        return (y[rows, None, None] * offset[:, None] * np.repeat(x, 2)).astype("f4")
