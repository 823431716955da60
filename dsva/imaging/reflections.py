"""Gathers as migration takes them: conditioned, and without direct waves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dsva.processing.conditioning import Conditioning, condition
from dsva.survey.axes import Box
from dsva.survey.gathers import Gathers, Reader
from dsva.velocity.nodes import NodeModel
from dsva.velocity.volume import Frame

_DIRECT_WAVE_PERIODS = 1.5
"""The direct wave is muted for this many dominant periods after it arrives."""


def dominant(conditioning: Conditioning) -> float:
    """The dominant frequency in Hz, kept within the upper half of the band. Low frequencies stack
    whatever the moveout, and so can seem to dominate."""
    top = conditioning.band[1]
    return min(max(conditioning.frequency, top / 2), top)


def bins_within(frame: Frame, spans: Sequence[tuple[float, float]]) -> Box:
    """The bins within a (first, last) span along each axis, in the frame's m."""
    rows, columns = (np.searchsorted(frame.positions(k), spans[k]).tolist() for k in (0, 1))
    return slice(*rows), slice(*columns)


@dataclass(frozen=True)
class Reflections:
    """The recipe by which a migration reads its gathers."""

    conditioning: Conditioning
    guide: NodeModel
    """One column that roughly flattens the gathers."""

    def load(self, reader: Reader, band: tuple[float, float] | None = None) -> Gathers:
        """The reader's gathers, muted and conditioned, in another `band` in Hz if one is given."""
        conditioning = replace(self.conditioning, band=band or self.conditioning.band)
        return condition(self._muted(reader()), conditioning)

    def _muted(self, gathers: Gathers) -> Gathers:
        """The gathers without direct and turning waves, which would otherwise set the gain."""
        time, stretch = np.maximum(gathers.time.values, 0), self.conditioning.settings.stretch
        speed = self.guide.v_rms(np.zeros((1, 2)), time)[0]
        lasting = _DIRECT_WAVE_PERIODS * self.conditioning.taper
        farthest = np.maximum.accumulate(time * speed * np.sqrt(stretch**2 - 1))
        stretched = stretch * np.interp(gathers.offset, farthest, time)
        direct = np.minimum(gathers.offset / speed[0], stretched) + lasting
        first = np.maximum(gathers.recorded[:, 0], np.maximum(stretched, direct))
        return replace(gathers, recorded=np.c_[first, gathers.recorded[:, 1]].astype("f4"))
