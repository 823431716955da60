"""Tasks that apply a finished model to gathers."""

import numpy as np

from dsva.signal.conditioning import Conditioning, condition, mute_by_offset
from dsva.signal.demultiple import Demultiple
from dsva.signal.moveout import Moveout
from dsva.signal.moveout_kernel import Floats
from dsva.survey.gathers import Gathers, Reader
from dsva.velocity.bend import Bend
from dsva.velocity.nodes import OnGrid, Stacking
from dsva.velocity.rms_kernel import Doubles


def stack_gathers(
    reader: Reader,
    model: Stacking,
    conditioning: Conditioning,
    conditioned: bool,
    removal: Demultiple | None,
    slower: OnGrid | None,
) -> tuple[Doubles, Floats]:
    """The location and the fold-normalised stack of each gather. The `removal` spares a rival
    that is `slower` by this much in log velocity."""
    gathers = reader()
    if conditioned:
        gathers = condition(gathers, conditioning, decimate=False)
    else:
        gathers = mute_by_offset(gathers, conditioning.settings)
    time, stretch = gathers.time, conditioning.settings.stretch
    where = gathers.location, time.values
    sloth, bend = model.sloth(*where), model.bend(*where)
    if removal:
        slowest = sloth * np.exp(-2 * slower.sample(*where)) if slower else None
        gathers = removal.primaries(gathers, sloth, slowest)
    moveout = Moveout.muted(gathers, time, sloth, stretch, conditioning.taper, bend)
    return gathers.location, moveout.stack(sloth, bend)


def flatten(gathers: Gathers, sloth: Doubles, stretch: float, bend: Bend | None = None) -> Floats:
    """Corrected traces with their amplitudes as recorded, and zero where they are muted."""
    moveout = Moveout.muted(gathers, gathers.time, sloth, stretch, gathers.time.step, bend)
    flat, weight = moveout.correct(sloth, bend)
    return np.where(weight > 0, flat, np.float32(0))
