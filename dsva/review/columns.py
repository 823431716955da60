"""A store's variables at single bins and along lines, from a cache of its chunks."""

from functools import lru_cache

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dsva.formats import store

_CHUNKS = 40
"""So many are kept, of about 2 MB each."""


class Columns:
    """Reads variables on (inline, crossline, ...)."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = dataset
        self._chunk = lru_cache(_CHUNKS)(self._read)

    def __contains__(self, name: str) -> bool:
        return name in self.dataset.variables

    def at(self, name: str, row: int, column: int) -> NDArray:
        rows, columns = self.dataset.variables[name].encoding["chunks"][:2]
        return self._chunk(name, row // rows, column // columns)[row % rows, column % columns]

    def along(self, name: str, bins: NDArray[np.intp]) -> NDArray:
        """The values at each (row, column) of the `bins`."""
        return np.array([self.at(name, *own) for own in bins.tolist()])

    def _read(self, name: str, *index: int) -> NDArray:
        variable = self.dataset.variables[name]
        sizes = variable.encoding["chunks"]
        box = tuple(slice(k * n, (k + 1) * n) for k, n in zip(index, sizes, strict=False))
        with store.reading(self.dataset.encoding.get("source")):
            return variable[box].values
