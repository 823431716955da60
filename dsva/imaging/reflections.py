"""Gathers as migration takes them: conditioned, and without direct waves."""

from dataclasses import dataclass, replace

import numpy as np

from dsva.processing.conditioning import Conditioning, condition
from dsva.survey.gathers import Gathers, Reader
from dsva.velocity.nodes import NodeModel

# Periods that the direct wave lasts.
_DIRECT = 1.5


def dominant(conditioning: Conditioning) -> float:
    """Low frequencies stack whatever the moveout, and so can seem to dominate."""
    top = conditioning.band[1]
    return min(max(conditioning.frequency, top / 2), top)


@dataclass(frozen=True)
class Reflections:
    conditioning: Conditioning
    guide: NodeModel
    """One column that roughly flattens the gathers."""

    def load(self, reader: Reader, band: tuple[float, float] | None = None) -> Gathers:
        conditioning = replace(self.conditioning, band=band or self.conditioning.band)
        return condition(self._muted(reader()), conditioning)

    def _muted(self, gathers: Gathers) -> Gathers:
        """Of direct and turning waves, before the gain, which they would otherwise set."""
        time, stretch = np.maximum(gathers.time.values, 0), self.conditioning.settings.stretch
        speed, lasting = (
            self.guide.v_rms(np.zeros((1, 2)), time)[0],
            _DIRECT * self.conditioning.taper,
        )
        reach = np.maximum.accumulate(time * speed * np.sqrt(stretch**2 - 1))
        stretched = stretch * np.interp(gathers.offset, reach, time)
        direct = np.minimum(gathers.offset / speed[0], stretched) + lasting
        first = np.maximum(gathers.recorded[:, 0], np.maximum(stretched, direct))
        return replace(gathers, recorded=np.c_[first, gathers.recorded[:, 1]].astype("f4"))
