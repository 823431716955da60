"""Earths in 2-D, each with its survey, its start and the window in which errors count."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

MODELS = Path(os.environ.get("DSVA_TEST_DATA", "../shared/data")) / "models"
WATER = 1500.0
SIDE = 200
"""In a volume, errors count this many m inside the sides."""


@dataclass
class Earth:
    """Arrays are on (x, depth), `step` m apart."""

    velocity: np.ndarray
    """NMO velocity in m/s. Delta is zero, so it is the vertical one too."""
    step: float
    max_offset: float
    duration: float
    frequency: float = 15
    edges: tuple[float, float] = (1500, 1500)
    """Errors count this far inside the ends, and from the sea floor to 0.8 of the depth."""
    smoothing: float = 250
    """The Gaussian that smooths the truth's slowness, in m."""
    water: float = 0
    eta: np.ndarray | None = None
    free_surface: bool = False
    below_floor: float = 0
    """Errors count from this many m below the sea floor."""
    start_factor: float = 1
    """The start is the gradient that fits the truth best, times this factor."""

    @property
    def axes(self):
        return [self.step * np.arange(size) for size in self.velocity.shape]

    def smoothed(self, values, length):
        """Smooth `values` on the earth's grid by a Gaussian of `length` m."""
        return gaussian_filter(values, length / self.step, mode="nearest")

    def truth(self):
        """The smoothed velocity within the window, and the window's positions along each axis."""
        *across, x, z = self.axes
        rock = np.broadcast_to(z >= self.water, self.velocity.shape).astype(float)
        weight, slowness = (
            self.smoothed(values, self.smoothing) for values in (rock, rock / self.velocity)
        )
        inside = [(y >= SIDE) & (y <= y[-1] - SIDE) for y in across]
        inside.append((x >= self.edges[0]) & (x <= x[-1] - self.edges[1]))
        inside.append((z >= self.water + self.below_floor) & (z <= 0.8 * z[-1]))
        window = np.ix_(*inside)
        positions = [axis[is_in] for axis, is_in in zip(self.axes, inside, strict=True)]
        return weight[window] / slowness[window], *positions

    def start(self):
        """The starting gradient, under any water, as rows of depth and velocity."""
        truth, *_, z = self.truth()
        line = self.start_factor * np.polyfit(z, truth.reshape(-1, len(z)).mean(axis=0), 1)
        ends = [self.water, self.axes[-1][-1]]
        sea = [[0, WATER], [self.water - 1, WATER]] if self.water else []
        return sea + [[float(end), float(np.polyval(line, end))] for end in ends]


def overthrust():
    """14 x 3.5 km of a slice of the SEG/EAGE overthrust model."""
    model = np.fromfile(MODELS / "overthrust.f32", "<f4").reshape(800, 186)[:560, :140]
    return Earth(model.astype(float), 25, 3600, 2.4)


def fold():
    """An anticline 500 m high, with offsets little longer than the depth."""
    x, z = 25.0 * np.mgrid[:200, :64]
    layer = (z + 500 * np.exp(-(((x - 2500) / 900) ** 2))) // 180
    return Earth(2300 + 120 * layer + 250 * (layer % 2), 25, 1800, 1.4)


def random_beds(random, level, thickness, contrast):
    """The relative change of velocity in beds of random `thickness`, at each stratigraphic
    `level`. Signs alternate, so that they reflect much and delay little."""
    tops = level.min() + np.cumsum(random.uniform(*thickness, 200))
    change = contrast * random.uniform(0.4, 1, 201) * (-1) ** np.arange(201)
    return change[np.searchsorted(tops, level)]


def streamer(free_surface=False):
    """A fold, a fault and a lens 15% slow, under 200 m of water."""
    x, z = 10.0 * np.mgrid[:901, :241]
    under = np.clip((z - 200) / 900, 0, 1)
    level = z + 260 * under * np.exp(-(((x - 2300) / 800) ** 2))
    level -= 90 * under * (x > 5800 - 0.5 * z)
    velocity = (1750 + 0.65 * (level - 200)) * (
        1 + random_beds(np.random.default_rng(0), level, (70, 170), 0.04)
    )
    velocity *= 1 - 0.15 * np.exp(-(((x - 3900) / 550) ** 2) - ((z - 850) / 230) ** 2)
    velocity[z < 200] = WATER
    return Earth(velocity, 10, 3000, 2.8, 15, (1200, 3000), 100, 200, free_surface=free_surface)


def multiples():
    """The streamer line with a free surface."""
    return streamer(free_surface=True)


def marmousi():
    """Alkhalifah's anisotropic Marmousi."""
    vertical, eta = (
        np.fromfile(MODELS / f"marmousi-{name}.f32", "<f4").reshape(737, 240).astype(float)
        for name in ("vz", "eta")
    )
    return Earth(vertical, 12.5, 3000, 2.8, 13, (1200, 3000), eta=eta)


def structure(seed):
    """Folds, dips and perhaps a fault and a lens, in a gradient that partly follows the beds."""
    random = np.random.default_rng(seed)
    x, z = 12.5 * np.mgrid[:401, :129]
    relief = np.tan(np.radians(random.uniform(-7, 7))) * (x - 2500)
    for _ in range(random.integers(1, 4)):
        width = random.uniform(600, 1300)
        bell = np.exp(-(((x - random.uniform(1200, 3800)) / width) ** 2))
        relief += random.uniform(-0.35, 0.45) * width * bell
    if random.random() < 0.5:
        plane = random.uniform(1800, 3200) + random.uniform(-0.7, 0.7) * z
        relief += random.uniform(-110, 110) * (x > plane)
    level = z + relief * np.clip(z / random.uniform(100, 1200), 0, 1)
    burial = z + random.uniform(0.1, 1) * (level - z)
    velocity = random.uniform(1900, 2600) + random.uniform(0.35, 0.9) * burial
    velocity *= 1 + random_beds(random, level, (70, 220), random.uniform(0.025, 0.06))
    if random.random() < 0.5:
        away = (x - random.uniform(1800, 3200)) / 500, (z - random.uniform(300, 900)) / 220
        velocity *= 1 + random.uniform(-0.12, 0.08) * np.exp(-(np.hypot(*away) ** 2))
    return Earth(
        velocity, 12.5, 50 * random.integers(32, 45), 1.6, edges=(1300, 1300), smoothing=200
    )


def thrust(seed):
    """Thick beds of strong contrast, which keep most of their velocity in large folds and across
    one or two faults."""
    random = np.random.default_rng(seed)
    x, z = 25.0 * np.mgrid[:401, :121]
    relief = np.tan(np.radians(random.uniform(-5, 5))) * (x - 5000)
    for _ in range(random.integers(2, 4)):
        width = random.uniform(1000, 2500)
        bell = np.exp(-(((x - random.uniform(2000, 8000)) / width) ** 2))
        relief += random.uniform(-0.25, 0.4) * width * bell
    for _ in range(random.integers(1, 3)):
        plane = random.uniform(3000, 7000) + random.uniform(-1.5, 1.5) * (z - 1000)
        relief += random.uniform(-400, 400) * ((x > plane) - 0.5)
    level = z + relief * np.clip(z / random.uniform(100, 1000), 0, 1)
    burial = (z + random.uniform(0.4, 1) * (level - z)).clip(-300)
    velocity = random.uniform(2500, 3200) + random.uniform(0.35, 0.7) * burial
    velocity *= 1 + random_beds(random, level, (80, 450), random.uniform(0.07, 0.15))
    return Earth(velocity, 25, 50 * random.integers(56, 68), 2.4, edges=(1500, 1500))
