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
    """Corrected traces with their amplitudes as recorded, and zero where they are muted."""
    moveout = Moveout.muted(gathers, gathers.time, sloth, stretch, gathers.time.step, quartic)
    flat, weight = moveout.correct(sloth, quartic)
    return np.where(weight > 0, flat, np.float32(0))
