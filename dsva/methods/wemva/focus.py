"""How well an image is focused at zero subsurface offset, and what a measure of an image is."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dsva.methods.wemva import tuning
from dsva.methods.wemva.grid import Grid
from dsva.methods.wemva.strips import Waves
from dsva.velocity.rms_kernel import Doubles

Part = tuple[slice, slice]
"""The depths and the lines of one block of the image."""


class Gauge(Protocol):
    """A small array of sums over the image, to which each block adds on its worker."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def box(self, part: Part) -> Any:
        """The index of the sums that a block adds to."""

    def sums(self, image: Waves, part: Part) -> Doubles:
        """What it adds."""

    def image_gradient(self, image: Waves, slopes: Doubles, part: Part) -> Waves:
        """The derivative G of an objective by the block, such that dJ = Re Σ G dI, from its
        `slopes` by the sums in the `box`."""


def whole(level: Waves) -> Waves:
    """I(h) + I(-h), which adds the image of the negative recorded offsets by reciprocity."""
    return level + level[..., ::-1, :]


@dataclass(frozen=True)
class Powers:
    """The `Gauge` of |I(h) + I(-h)|² at each subsurface offset h. It is tapered at the bottom."""

    grid: Grid

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.grid.image_shape[2],)

    def box(self, part: Part) -> Any:
        return slice(None)

    def sums(self, image: Waves, part: Part) -> Doubles:
        powers = np.zeros(self.shape)
        for weight, level in zip(self._weights(part), image, strict=True):
            powers += weight * (whole(level).view("f4") ** 2).sum(axis=(0, 2), dtype=float)
        return powers

    def image_gradient(self, image: Waves, slopes: Doubles, part: Part) -> Waves:
        by_image = np.empty_like(image)
        for depth, weight in enumerate(self._weights(part)):
            factor = (4 * weight * slopes[:, None]).astype("f4")
            by_image[depth] = whole(image[depth]).conj() * factor
        return by_image

    def _weights(self, part: Part) -> Doubles:
        depths = self.grid.depths
        ramp = np.minimum((depths - np.arange(depths)) / (tuning.BOTTOM_TAPER * depths), 1)
        return np.sin(np.pi / 2 * ramp[part[0]]) ** 2


@dataclass(frozen=True)
class Focus:
    """J = (‖h I‖² - alpha ‖I(h = 0)‖²) / ‖I‖², for an image I and offset h as a fraction of the
    largest. With a fixed `power` in place of ‖I‖², it is that of Fei, Williamson and Houry."""

    alpha: float
    power: float | None = None

    def __call__(self, powers: Doubles) -> float:
        """J, from the image's `Powers`."""
        return float(self._weights(len(powers)) @ powers / self._divisor(powers))

    def slopes(self, powers: Doubles) -> Doubles:
        """The derivative of J by the power at each offset."""
        value = 0 if self.power else self(powers)
        return (self._weights(len(powers)) - value) / self._divisor(powers)

    def _weights(self, count: int) -> Doubles:
        h = np.linspace(-1, 1, count)
        return h**2 - self.alpha * (abs(h) < 1e-9)

    def _divisor(self, powers: Doubles) -> float:
        return self.power or float(powers.sum()) or 1.0
