"""Which supergather a bin belongs to, and subsets that do not depend on how a survey is cut up."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dsva.survey.axes import Survey
from dsva.survey.gathers import Gathers

# Steps from one gather to the next along each axis that spread a subset evenly: the R2 sequence.
_SCATTER = np.array([0.7548776662, 0.5698402910])


@dataclass(frozen=True)
class Supergathers:
    size: tuple[int, int]
    firsts: tuple[NDArray[np.integer], NDArray[np.integer]]
    """The inline and crossline numbers at which they begin."""

    @classmethod
    def of(cls, survey: Survey, size: Sequence[int]) -> "Supergathers":
        return cls((size[0], size[1]), (survey.inline[:: size[0]], survey.crossline[:: size[1]]))

    def index(self, location: NDArray[np.float64]) -> NDArray[np.int64]:
        pairs = zip(self.firsts, location.T + 1e-6, strict=True)
        return np.stack([np.searchsorted(*pair) - 1 for pair in pairs], axis=1)

    def group(self, location: NDArray[np.float64]) -> NDArray[np.int64]:
        return self.index(location) @ np.array([len(self.firsts[1]), 1])


@dataclass(frozen=True)
class Subset:
    """Gathers are counted, as their line numbers could alias. A larger subset holds a smaller."""

    supergathers: Supergathers
    limit: float

    @classmethod
    def drawn(cls, survey: Survey, size: tuple[int, int], fraction: float) -> "Subset":
        """About this `fraction` of the gathers, and at least one."""
        lots = (np.argwhere(survey.fold) // size @ _SCATTER + 0.5) % 1
        return cls(Supergathers.of(survey, size), float(np.quantile(lots, min(fraction, 1))) + 1e-9)

    def of(self, gathers: Gathers) -> Gathers:
        wanted = (self.supergathers.index(gathers.location) @ _SCATTER + 0.5) % 1 < self.limit
        return gathers if wanted.all() else gathers.chosen(wanted)
