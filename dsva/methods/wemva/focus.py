"""How well an image is focused at zero subsurface offset."""

from dataclasses import dataclass

import numpy as np

from dsva.methods.wemva import tuning
from dsva.methods.wemva.strips import Waves
from dsva.velocity.rms_kernel import Doubles


@dataclass(frozen=True)
class Objective:
    """J = (‖h I‖² - alpha ‖I(h = 0)‖²) / ‖I‖², for an image I and offset h as a fraction of the
    largest. With a fixed `power` in place of ‖I‖², it is that of Fei, Williamson and Houry."""

    alpha: float
    power: float | None = None

    def __call__(self, powers: Doubles) -> float:
        """J, from the image's power at each offset."""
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


def whole(level: Waves) -> Waves:
    """I(h) + I(-h), which adds the image of the negative recorded offsets by reciprocity."""
    return level + level[..., ::-1, :]


def gains(depths: int) -> Doubles:
    """The weight of each depth's power: 1, falling as a squared sine at the bottom."""
    ramp = np.minimum((depths - np.arange(depths)) / (tuning.BOTTOM_TAPER * depths), 1)
    return np.sin(np.pi / 2 * ramp) ** 2


def measure_powers(image: Waves, weights: Doubles) -> Doubles:
    """The sum of |I(h) + I(-h)|² over midpoints and over depths with these `weights`, at each
    subsurface offset h."""
    powers = np.zeros(image.shape[2])
    for weight, level in zip(weights, image, strict=True):
        powers += weight * (whole(level).view("f4") ** 2).sum(axis=(0, 2), dtype=float)
    return powers


def image_gradient(image: Waves, slopes: Doubles, weights: Doubles) -> Waves:
    """The derivative G of the objective by the image, such that dJ = Re Σ G dI, from its `slopes`
    by those powers."""
    by_image = np.empty_like(image)
    for depth, weight in enumerate(weights):
        by_image[depth] = whole(image[depth]).conj() * (4 * weight * slopes[:, None]).astype("f4")
    return by_image
