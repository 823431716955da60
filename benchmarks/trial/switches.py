"""Ways to run the trial with one part of dsva switched off, or with another in its place."""

from contextlib import AbstractContextManager, nullcontext
from unittest.mock import patch

import numpy as np

from dsva.inversion import choice, guide
from dsva.inversion.choice import Choice
from dsva.inversion.guide import Guide
from dsva.steps.estimation.sample import Sample

SETTINGS = {
    "No multiple filter": {"multiples.remove": False},
    "`surface`": {"methods": "surface"},
    "`surface`, `favour_fast: true`": {"methods": "surface", "surface.favour_fast": True},
    "`objective: adjacent`": {"dsva.objective": "adjacent"},
    "Verm and Symes's cycle": {"multiples.cycle": True},
    "Their cycle with `adjacent`": {"multiples.cycle": True, "dsva.objective": "adjacent"},
}


def _unguided(_, model, *__):
    return 0.0, np.zeros(model.grid.shape)


def _without(kind: str):
    whole = Sample.remedies
    return lambda *given: [own for own in whole(*given) if kind not in own]


PATCHES = {
    "No corridor": (Guide, "penalty", _unguided),
    "No closing of the corridor where no primaries are seen": (choice, "_SEEN", 0),
    "No closing of its slow side among multiples": (guide, "_CLOSED", 1.0),
    "Wide-basin passes among multiples too": (Guide, "tight", False),
    "No more room where multiples are few": (Guide, "room", 0.015),
    "No freedom for clear gathers": (Guide, "clear", 0.0),
    "No peg-leg prediction": (Choice, "water_periods", None),
    "No top mute": (Sample, "remedies", _without("top")),
    "No drift removal": (Sample, "remedies", _without("drift")),
    "No burst removal": (Sample, "remedies", _without("bursts")),
    "No turning down of noisy bands": (Sample, "remedies", _without("bands")),
}
NAMES = [*PATCHES, *SETTINGS]


def switched(name: str) -> AbstractContextManager:
    return patch.object(*PATCHES[name]) if name in PATCHES else nullcontext()
