"""Lines over dipping beds in a tilted velocity gradient, whose reflection times are exact."""

from dataclasses import dataclass

import numpy as np

from benchmarks.depth.earths import Earth
from benchmarks.depth.shots import INTERVAL, SAMPLE
from dsva.formats.segy_writer import new_segy
from dsva.formats.trace_headers import new_headers
from dsva.survey.axes import TimeAxis


@dataclass
class Gradient(Earth):
    """An earth whose velocity is linear in x and in depth, with plane reflectors."""

    plane: tuple[float, float, float] = (0, 0, 0)
    """The velocity in m/s at x = 0 on the surface, and its gradients along x and downwards."""
    reflectors: tuple = ()
    """For each reflector: its depth in m at the middle of the line, its slope and its strength."""


def tilted(seed):
    """Beds that dip by up to 15 degrees, with a start that is 14% slow."""
    random = np.random.default_rng(seed)
    x, z = 12.5 * np.mgrid[:321, :129]
    along = random.choice([-1, 1]) * random.uniform(0.05, 0.14)
    plane = random.uniform(1900, 2300) - 2000 * along, along, random.uniform(0.4, 0.8)
    depths = np.cumsum(random.uniform(170, 300, 8)) + 100
    depths = depths[depths < 1600]
    slopes = np.tan(
        np.radians(np.sort(random.uniform(-5, 15, len(depths))) * random.choice([-1, 1]))
    )
    strengths = random.choice([-1, 1], len(depths)) * random.uniform(0.6, 1, len(depths))
    return Gradient(
        plane[0] + plane[1] * x + plane[2] * z,
        12.5,
        max_offset=50 * random.integers(28, 42),
        duration=2,
        frequency=random.uniform(13, 18),
        edges=(600, 600),
        smoothing=1,
        start_factor=0.86,
        plane=plane,
        reflectors=tuple(zip(depths, slopes, strengths, strict=True)),
    )


def write(earth, path):
    """Write CMP gathers with every offset, 25 m apart, with Ricker wavelets at the exact times."""
    random = np.random.default_rng(0)
    axis = TimeAxis(0.0, SAMPLE, round(earth.duration / SAMPLE) + 1)
    offset = np.arange(INTERVAL, earth.max_offset + 1, INTERVAL)
    with new_segy(path, axis, ["Exact times in a tilted gradient"]) as writer:
        for index, midpoint in enumerate(np.arange(25, earth.axes[0][-1], 25)):
            traces = 0.05 * random.standard_normal((len(offset), axis.size))
            for depth, slope, strength in earth.reflectors:
                times = _reflection_times(earth, midpoint, offset, depth, slope)
                phase = (np.pi * earth.frequency * (axis.values - times[:, None])) ** 2
                traces += strength * (1 - 2 * phase) * np.exp(-phase)
            middle = midpoint + 0j * offset
            points = {"source": middle - offset / 2, "receiver": middle + offset / 2, "cdp": middle}
            headers = new_headers(len(offset), points, offset=offset, cdp=index + 1)
            writer.write(index * len(offset), headers, traces)


def _reflection_times(earth, midpoint, offset, depth, slope):
    """The least time from source to receiver by way of any point on a plane reflector.

    In a constant gradient g, two points that are a distance d apart and have the velocities v1 and
    v2 are joined by a circular ray, which takes arccosh(1 + g² d² / (2 v1 v2)) / g.
    """
    top, along, down = earth.plane
    gradient = np.hypot(along, down)
    x = midpoint + np.arange(-1500, 1500, 4.0)
    z = np.maximum(depth + slope * (x - earth.axes[0][-1] / 2), 50)

    def leg(end):
        speeds = (top + along * end[:, None]) * (top + along * x + down * z)
        squared_distance = (x - end[:, None]) ** 2 + z**2
        return np.arccosh(1 + gradient**2 * squared_distance / (2 * speeds)) / gradient

    return (leg(midpoint - offset / 2) + leg(midpoint + offset / 2)).min(axis=1)
