"""Gathers that are corrected for others to use."""

import numpy as np

from dsva.processing.moveout import Moveout
from dsva.processing.moveout_kernel import Floats
from dsva.survey.gathers import Gathers
from dsva.velocity.nonhyperbolic import Nonhyperbolic
from dsva.velocity.rms_kernel import Doubles


def flatten(
    gathers: Gathers, sloth: Doubles, stretch: float, quartic: Nonhyperbolic | None = None
) -> Floats:
    """The traces corrected with `sloth` in (s/m)², on (trace, time). Amplitudes are as recorded,
    and zero where t / t0 is beyond `stretch`."""
    moveout = Moveout.muted(gathers, gathers.time, sloth, stretch, gathers.time.step, quartic)
    flat, weight = moveout.correct(sloth, quartic)
    return np.where(weight > 0, flat, np.float32(0))
