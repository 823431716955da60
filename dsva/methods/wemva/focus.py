"""How well an image is focused at zero subsurface offset."""

from dataclasses import dataclass

import numpy as np

from dsva.methods.wemva.propagator import Waves
from dsva.velocity.rms_kernel import Doubles

# The image fades over this share of its depth, so that events leave it gently.
_BASE = 0.15


@dataclass(frozen=True)
class Objective:
    """(‖h I‖² - alpha ‖I(h = 0)‖²) / ‖I‖², with h as a share of the largest. With a fixed
    `power` in place of ‖I‖², it is that of Fei, Williamson and Houry."""

    alpha: float
    power: float | None = None

    def __call__(self, powers: Doubles) -> tuple[float, Doubles]:
        """From the power at each offset: the value, and its derivative by each."""
        h = np.linspace(-1, 1, len(powers))
        weights, total = h**2 - self.alpha * (abs(h) < 1e-9), self.power or powers.sum() or 1.0
        value = float(weights @ powers / total)
        return value, (weights - (0 if self.power else value)) / total


def whole(level: Waves) -> Waves:
    """With the negative recorded offsets."""
    return level + level[..., ::-1, :]


def _gains(depths: int) -> Doubles:
    return np.sin(np.pi / 2 * np.minimum((depths - np.arange(depths)) / (_BASE * depths), 1)) ** 2


def measure_powers(image: Waves) -> Doubles:
    powers = np.zeros(image.shape[2])
    for gain, level in zip(_gains(len(image)), image, strict=True):
        powers += gain * (whole(level).view("f4") ** 2).sum(axis=(0, 2), dtype=float)
    return powers


def pull_on(image: Waves, objective: Objective) -> Waves:
    by_power, pull = objective(measure_powers(image))[1][:, None], np.empty_like(image)
    for depth, gain in enumerate(_gains(len(image))):
        pull[depth] = whole(image[depth]).conj() * (4 * gain * by_power).astype("f4")
    return pull
