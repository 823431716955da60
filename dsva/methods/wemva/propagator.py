"""Common-azimuth migration of some frequencies, and its adjoint state.

The image is the sum of the wavefields at positive frequencies, so it is complex and its real part
is the usual one. Transposes are not conjugated: `by_image` is such that dJ = Re Σ by_image dI.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from dsva.methods.wemva import kernel
from dsva.methods.wemva.grid import Grid
from dsva.processing.moveout_kernel import Floats
from dsva.velocity.rms_kernel import Doubles

Waves = NDArray[np.complex64]


@dataclass(frozen=True)
class Medium:
    """Interval velocity, and the reference velocity of the phase shift, in m/s."""

    velocity: Floats
    """On the grid's `model_axes`, as (depth, y, x)."""
    reference: Doubles
    """At each depth, and no faster than the velocity there."""


@dataclass(frozen=True)
class Propagator:
    """Downward continuation of sources and geophones by Fourier finite differences."""

    grid: Grid
    medium: Medium

    def migrate(self, data: Waves, omega: Doubles, image: Waves) -> None:
        """Add the image of `data`, on (frequency, line, offset, midpoint), to `image`."""
        fields = self.embed(data)
        for level in range(self.grid.depths):
            fields = self.step(fields, omega, level)
            kernel.exchange(fields, image[level], self._window, True)

    def gradient(
        self, data: Waves, omega: Doubles, by_image: Waves, kept: int, gradient: Floats
    ) -> None:
        """Add dJ/dv to `gradient`. Wavefields are saved `kept` steps apart, and those between are
        recomputed on the way up."""
        grid, fields = self.grid, self.embed(data)
        bases = range(grid.depths, 0, -kept)
        spans, saved = [range(max(base - kept, 0), base) for base in bases], []
        for levels in spans[:0:-1]:
            saved.append(fields.copy())
            for level in levels:
                fields = self.step(fields, omega, level)
        saved.append(fields)
        adjoints, shifted = np.zeros_like(fields), np.empty((kept, *fields.shape), fields.dtype)
        for levels in spans:
            fields, top = saved.pop(), levels.start
            for level in levels:
                fields = self.step(fields, omega, level, shifted[level - top])
            for level in reversed(levels):
                kernel.exchange(adjoints, by_image[level], self._window, False)
                field = shifted[level - top]
                adjoints = self.step_back(adjoints, field, omega, level, gradient[level])

    def embed(self, data: Waves) -> Waves:
        """The wavefields at the surface, on (frequency, line, offset, source)."""
        grid = self.grid
        fields = np.zeros((len(data), *grid.shape), np.complex64)
        lines = fields[:, grid.first_line : grid.first_line + grid.lines]
        for offset in range(grid.offsets):
            row = lines[:, :, offset - grid.first_offset, grid.column(offset) :]
            row[..., : grid.midpoints] = data[:, :, offset]
        return fields

    def step(self, fields: Waves, omega: Doubles, level: int, keep: Waves | None = None) -> Waves:
        """The wavefields one depth step down. It overwrites `fields`, and fills `keep` with what
        `step_back` needs."""
        fields = self._shift(fields, omega, level)
        if keep is not None:
            keep[:] = fields
        pairs = fields.view("f4")
        kernel.advance(pairs, omega, *self._layer(level))
        pairs *= self._absorber
        return fields

    def step_back(
        self, adjoints: Waves, kept: Waves, omega: Doubles, level: int, gradient: Floats
    ) -> Waves:
        """The transpose of `step` applied to `adjoints`. It adds this level's dJ/dv to
        `gradient`."""
        pairs = adjoints.view("f4")
        pairs *= self._absorber
        kernel.advance_adjoint(kept.view("f4"), pairs, omega, *self._layer(level), gradient)
        return self._shift(adjoints, omega, level)

    def _layer(self, level: int) -> tuple[Floats, float, kernel.Steps, int]:
        grid, medium = self.grid, self.medium
        steps = float(grid.depth_step), float(grid.spacing), float(grid.line_spacing)
        return medium.velocity[level], float(medium.reference[level]), steps, grid.first_offset

    def _shift(self, fields: Waves, omega: Doubles, level: int) -> Waves:
        """The wavefields after the phase shift, which is its own transpose. Wavenumbers that are
        evanescent at the geophone are left out of the other transforms."""
        source, geophone, across = self._wavenumbers
        wavenumber = (omega / self.medium.reference[level]).astype("f4")
        live, axes = np.flatnonzero(geophone < wavenumber.max() ** 2), (1, 3)[len(across) == 1 :]
        fields = fft.fft(fields, axis=2, overwrite_x=True)
        part = fft.fftn(fields.take(live, axis=2), axes=axes, overwrite_x=True)
        step = float(self.grid.depth_step)
        kernel.shift_phase(part.view("f4"), source[live], geophone[live], across, wavenumber, step)
        fields[:] = 0
        fields[:, :, live] = fft.ifftn(part, axes=axes, overwrite_x=True)
        return fft.ifft(fields, axis=2, overwrite_x=True)

    @cached_property
    def _wavenumbers(self) -> tuple[Floats, Floats, Floats]:
        """The squared source, geophone and crossline wavenumbers, in (rad/m)². At a fixed offset
        the geophone moves with the source, so the source's is that of the last axis less the
        offset's."""
        y, offset, both = map(fft.fftfreq, self.grid.shape)
        source = (both - offset[:, None] + 0.5) % 1 - 0.5
        cycles = source / self.grid.spacing, offset / self.grid.spacing, y / self.grid.line_spacing
        source, geophone, across = (((2 * np.pi * k) ** 2).astype("f4") for k in cycles)
        return source, geophone, across

    @cached_property
    def _absorber(self) -> Floats:
        return self.grid.absorber()

    @cached_property
    def _window(self) -> tuple[int, int, int]:
        grid = self.grid
        return grid.first_line, -grid.first_offset, grid.column(0)
