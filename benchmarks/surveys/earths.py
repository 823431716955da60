"""Random marine earths whose velocity changes sideways within the length of a spread."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

TIME_STEP = 0.004
"""The sample interval of the earths and of their gathers, in s."""
DURATION = 3.0
"""The length of the record, in s."""
TIME = TIME_STEP * np.arange(round(DURATION / TIME_STEP) + 1)
WATER_DEPTH = 300.0
"""The depth of the water outside any canyon, in m."""
REFLECTORS = 45
"""The number of reflectors below the sea floor."""
LEAST_ANOMALY = 0.01
"""A sample lies in the anomaly if the anomaly changes its RMS velocity by this fraction."""


@dataclass(frozen=True)
class Earth:
    """Interval velocity and reflectors under a set of midpoints. Times are two-way, in s."""

    position: np.ndarray
    """x + iy of each midpoint in m, on (inline, crossline)."""
    water_velocity: float
    sea_floor: np.ndarray
    """On (inline, crossline, 1)."""
    v_sediment: np.ndarray
    """Interval velocity in m/s on (inline, crossline, time). It is not used in the water."""
    reflectors: np.ndarray
    """The time of each reflector, on (inline, crossline, reflector). The first is the sea floor."""
    amplitudes: np.ndarray
    """The strength of each reflector."""

    @property
    def v_interval(self) -> np.ndarray:
        return np.where(self.sea_floor > TIME, self.water_velocity, self.v_sediment)

    @property
    def v_rms(self) -> np.ndarray:
        """RMS velocity in m/s on (inline, crossline, time)."""
        water = np.clip((self.sea_floor - TIME[:-1]) / TIME_STEP, 0, 1)
        sediment = (self.v_sediment[..., 1:] ** 2 + self.v_sediment[..., :-1] ** 2) / 2
        squares = water * self.water_velocity**2 + (1 - water) * sediment
        means = np.cumsum(squares, axis=2) / np.arange(1, len(TIME))
        return np.sqrt(np.concatenate([means[..., :1], means], axis=2))


def smooth_earth(random: Generator, position: np.ndarray) -> Earth:
    """Flat reflectors in compacting sediments, whose velocity changes by a few per cent in all."""
    water_velocity = random.uniform(1475, 1525)
    sea_floor = np.full((*position.shape, 1), 2 * WATER_DEPTH / water_velocity)
    burial = np.maximum(TIME - sea_floor, 0)
    compaction = random.uniform(1620, 1850) + random.uniform(550, 900) * burial
    undulation = 0.03 * np.sin(2 * np.pi * burial / 1.4 + random.uniform(0, 2 * np.pi))
    tilt = random.uniform(-0.02, 0.02) * np.minimum(burial, 1) * _along(position)
    below = np.sort(random.uniform(0.05, DURATION - 0.5, REFLECTORS))
    strengths = random.choice([-1, 1], REFLECTORS) * random.uniform(0.3, 1, REFLECTORS)
    return Earth(
        position=position,
        water_velocity=water_velocity,
        sea_floor=sea_floor,
        v_sediment=compaction * (1 + undulation + tilt),
        reflectors=sea_floor + np.r_[0, below],
        amplitudes=np.r_[random.uniform(0.8, 1.5), strengths],
    )


def with_gas_pockets(random: Generator, earth: Earth) -> Earth:
    """Two pockets that are 25% slow at their centres, and 500 m wide and 0.3 s thick at half of
    that."""
    factor = np.ones(earth.v_sediment.shape)
    for fraction in (random.uniform(0.2, 0.4), random.uniform(0.6, 0.8)):
        distance = np.abs(earth.position - _point(earth.position, fraction))[..., None]
        delay = TIME - random.uniform(0.8, 1.6)
        factor *= 1 - 0.25 * _bell(distance / 500) * _bell(delay / 0.3)
    return replace(earth, v_sediment=factor * earth.v_sediment)


def with_channel(random: Generator, earth: Earth) -> Earth:
    """A buried channel 700 m wide and 0.25 s thick, with sharp edges. Its fill is 15% slow or 15%
    fast."""
    across = _across(random, earth.position) / 350
    top = random.uniform(0.65, 1.1)
    base = top + 0.25 * (1 - across**2)
    contrast = random.choice([-0.15, 0.15])
    inside = (top < TIME) & (base > TIME)
    return replace(earth, v_sediment=earth.v_sediment * (1 + contrast * inside))


def with_canyon(random: Generator, earth: Earth) -> Earth:
    """A canyon 450 m deep and about 1 km wide. Compaction follows the new sea floor in full or in
    part, and the reflectors drape over the canyon less and less with depth."""
    width = random.uniform(800, 1200)
    deepening = 2 * 450 / earth.water_velocity * _bell(_across(random, earth.position) / width)
    compaction_shift = random.uniform(0.5, 1) * deepening
    fading = 1 - (earth.reflectors - earth.sea_floor) / DURATION
    return replace(
        earth,
        sea_floor=earth.sea_floor + deepening,
        v_sediment=sampled(earth.v_sediment, TIME - compaction_shift),
        reflectors=earth.reflectors + fading * deepening,
    )


def with_faulted_layer(random: Generator, earth: Earth) -> Earth:
    """A layer that is 40% fast and 0.35 s thick. A vertical fault throws it by 0.25 s."""
    throw = 0.25 * (_across(random, earth.position) > 0)
    return _with_fast_layer(earth, random.uniform(1.0, 1.5), throw)


def with_dipping_layer(random: Generator, earth: Earth) -> Earth:
    """A layer that is 40% fast and 0.35 s thick, and sinks by 0.7 s along the survey."""
    sinking = 0.35 * (1 + random.choice([-1, 1]) * _along(earth.position))
    return _with_fast_layer(earth, random.uniform(0.9, 1.2), sinking)


KINDS: dict[str, Callable[[Generator, Earth], Earth]] = {
    "smooth": lambda _, earth: earth,
    "gas pockets": with_gas_pockets,
    "channel": with_channel,
    "canyon": with_canyon,
    "faulted fast layer": with_faulted_layer,
    "dipping fast layer": with_dipping_layer,
}


def draw_earth(kind: str, seed: int, position: np.ndarray) -> tuple[Earth, np.ndarray]:
    """An earth of one of the `KINDS`, and whether each of its samples lies in the anomaly."""
    random = np.random.default_rng([seed, 29])
    background = smooth_earth(random, position)
    earth = KINDS[kind](random, background)
    return earth, np.abs(earth.v_rms / background.v_rms - 1) > LEAST_ANOMALY


def sampled(field: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A `field` on (inline, crossline, time), interpolated to other `times` at each midpoint."""
    index = np.clip(times / TIME_STEP, 0, len(TIME) - 1.001)
    before = np.take_along_axis(field, index.astype(int), axis=2)
    after = np.take_along_axis(field, index.astype(int) + 1, axis=2)
    return before + (after - before) * (index % 1)


def _with_fast_layer(earth: Earth, top: float, sinking: np.ndarray) -> Earth:
    """The reflectors above the layer sink in proportion to their depth, and the rest with it."""
    inside = (top + sinking < TIME) & (top + sinking + 0.35 > TIME)
    fraction = np.clip((earth.reflectors - earth.sea_floor) / (top - earth.sea_floor), 0, 1)
    reflectors = earth.reflectors.copy()
    for edge in (top, top + 0.35):  # the layer's top and base are reflectors
        reflectors[..., np.abs(reflectors[0, 0] - edge).argmin()] = edge
    return replace(
        earth,
        v_sediment=earth.v_sediment * (1 + 0.4 * inside),
        reflectors=reflectors + fraction * sinking,
    )


def _bell(distance: np.ndarray) -> np.ndarray:
    """A Gaussian whose full width at half height is one."""
    return 0.5 ** (4 * distance**2)


def _along(position: np.ndarray) -> np.ndarray:
    """From -1 at the first crossline to 1 at the last, on (inline, crossline, 1)."""
    return 2 * position.real[..., None] / position.real.max() - 1


def _point(position: np.ndarray, fraction: float) -> complex:
    """The point at this `fraction` of the survey's diagonal."""
    return fraction * position[-1, -1]


def _across(random: Generator, position: np.ndarray) -> np.ndarray:
    """The signed distance in m from a random straight line near the middle of the survey."""
    normal = np.exp(1j * random.uniform(-0.6, 0.6) * (len(position) > 1))
    return ((position - _point(position, random.uniform(0.35, 0.65))) / normal).real[..., None]
