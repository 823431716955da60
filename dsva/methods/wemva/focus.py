"""How well an image is focused at zero subsurface offset."""

from dataclasses import dataclass

import numpy as np

from dsva.methods.wemva.propagator import Waves
from dsva.velocity.rms_kernel import Doubles

# The image fades over this share of its depth, so that events leave it gently.
_BASE = 0.25


@dataclass(frozen=True)
class Objective:
    """(‖h I‖² - alpha ‖I(h = 0)‖²) / ‖I‖², with h as a share of the largest. With a fixed
    `power` in place of ‖I‖², it is that of Fei, Williamson and Houry."""

    alpha: float
    power: float | None = None

    def __call__(self, powers: Doubles) -> float:
        """From the power at each offset."""
        return float(self._weights(len(powers)) @ powers / self._divisor(powers))

    def slopes(self, powers: Doubles) -> Doubles:
        return (self._weights(len(powers)) - (0 if self.power else self(powers))) / self._divisor(
            powers
        )

    def _weights(self, count: int) -> Doubles:
        h = np.linspace(-1, 1, count)
        return h**2 - self.alpha * (abs(h) < 1e-9)

    def _divisor(self, powers: Doubles) -> float:
        return self.power or float(powers.sum()) or 1.0


def whole(level: Waves) -> Waves:
    """With the negative recorded offsets."""
    return level + level[..., ::-1, :]


def _gains(depths: int) -> Doubles:
    return np.sin(np.pi / 2 * np.minimum((depths - np.arange(depths)) / (_BASE * depths), 1)) ** 2


def measure_powers(image: Waves) -> Doubles:
    """At each offset."""
    powers = np.zeros(image.shape[2])
    for gain, level in zip(_gains(len(image)), image, strict=True):
        powers += gain * (whole(level).view("f4") ** 2).sum(axis=(0, 2), dtype=float)
    return powers


def pull_on(image: Waves, powers: Doubles, objective: Objective) -> Waves:
    by_power, pull = objective.slopes(powers)[:, None], np.empty_like(image)
    for depth, gain in enumerate(_gains(len(image))):
        pull[depth] = whole(image[depth]).conj() * (4 * gain * by_power).astype("f4")
    return pull
