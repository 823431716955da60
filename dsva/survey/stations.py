"""Sources and receivers that stay in one place. Positions are x + iy in m."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter, map_coordinates

Points = NDArray[np.complex128]
Doubles = NDArray[np.float64]

_CELLS = 3
"""Scattered values are smoothed on a grid with this many cells to a standard deviation."""


def place(points: Points) -> Points:
    """The positions to a decimetre, by which a station is known."""
    return np.round(points, 1)


@dataclass(frozen=True)
class Stations:
    """The sources and then the receivers, each in ascending order of position."""

    position: Points
    sources: int
    elevation: Doubles
    depth: Doubles
    """How far a source is buried, in m."""
    fold: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.position)

    @property
    def kinds(self) -> tuple[slice, slice]:
        return slice(0, self.sources), slice(self.sources, len(self))

    def of(self, headers: dict[str, NDArray]) -> NDArray[np.intp]:
        """The index of each trace's source and receiver, on (2, trace). It is -1 for a position
        that is no station's."""
        found = []
        for name, kind in zip(("source", "receiver"), self.kinds, strict=True):
            known, own = self.position[kind], place(headers[name])
            at = np.searchsorted(known, own).clip(max=len(known) - 1)
            found.append(np.where(known[at] == own, kind.start + at, -1))
        return np.array(found)

    def smoothed(self, values: Doubles, radius: float) -> Doubles:
        """The mean of the `values` about each station, among those of its own kind, by a Gaussian
        with a standard deviation of `radius` m."""
        return np.concatenate([_smoothed(self.position[k], values[k], radius) for k in self.kinds])


def _smoothed(points: Points, values: Doubles, radius: float) -> Doubles:
    at = np.array([axis - axis.min() for axis in (points.real, points.imag)])
    cell = max(radius / _CELLS, at.max() / 2000)
    index = np.round(at / cell).astype(int)
    sums = np.zeros((2, *(index.max(axis=1) + 2)))
    for total, weight in zip(sums, (values, np.ones(len(values))), strict=True):
        np.add.at(total, tuple(index), weight)
    top, bottom = (
        map_coordinates(gaussian_filter(own, radius / cell, mode="constant"), at / cell, order=1)
        for own in sums
    )
    return top / bottom


def at_ends(values: Doubles, station: NDArray[np.intp]) -> Doubles:
    """The `values` at each `station` that `Stations.of` gave, and zero where it found none."""
    return values[station] * (station >= 0)
