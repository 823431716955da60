"""Some of a survey's gathers, spread evenly, and the same however the survey is cut up."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dsva.survey.axes import Survey
from dsva.survey.gathers import Gathers

# Steps from one gather to the next along each axis: the R2 sequence.
_SCATTER = np.array([0.7548776662, 0.5698402910])


@dataclass(frozen=True)
class Subset:
    firsts: tuple[NDArray[np.integer], NDArray[np.integer]]
    """The line numbers at which gathers begin. They are counted, as numbers could alias."""
    limit: float

    @classmethod
    def drawn(cls, survey: Survey, supergather: tuple[int, int], share: float) -> "Subset":
        """About this `share` of them, and at least one."""
        lots = np.argwhere(survey.fold) // supergather @ _SCATTER % 1
        firsts = survey.inline[:: supergather[0]], survey.crossline[:: supergather[1]]
        return cls(firsts, float(np.quantile(lots, share)) + 1e-9)

    def of(self, gathers: Gathers) -> Gathers:
        pairs = zip(self.firsts, gathers.location.T + 1e-6, strict=True)
        index = np.stack([np.searchsorted(*pair) - 1 for pair in pairs], axis=1)
        return gathers.chosen(index @ _SCATTER % 1 < self.limit)
