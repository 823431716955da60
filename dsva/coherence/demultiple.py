"""Telling multiples from primaries by their moveout and, in shallow water, by their period."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsva.coherence import radon
from dsva.coherence.peglegs import peg_legs
from dsva.processing.conditioning import Conditioning, gain_of
from dsva.processing.moveout_kernel import Floats
from dsva.survey.axes import Survey
from dsva.survey.gathers import Gathers
from dsva.survey.supergathers import Supergathers
from dsva.velocity.nodes import Hyperbolic, OnGrid
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.water import SLOWEST_SEDIMENT

# Dominant periods from one trial to the next, at the farthest offset.
_SHIFT, _TRIALS = 0.3, (24, 400)
# The gain under which events are sought spans this many periods, and is undone afterwards.
_GAIN_PERIODS = 12
# Multiples may be as slow as water; or in slower ground, as this share of the primaries.
_SLOWER = 0.8
# Fast events are rejected from this many separations on.
_TOO_FAST = 2.0


@dataclass(frozen=True)
class Demultiple:
    slowness: tuple[float, float, int]
    """The first and the last trial in s/m, and their number."""
    frequency: float
    separation: float
    supergathers: Supergathers
    water: tuple[float, float] | None = None
    """The least and the greatest water period in s, where peg-legs are to be predicted."""
    stretch: float = radon.STRETCH

    @classmethod
    def of(
        cls,
        survey: Survey,
        conditioning: Conditioning,
        speeds: tuple[float, float],
        separation: float,
    ) -> "Demultiple":
        """For primaries within these RMS `speeds`."""
        first, last = (
            1 / speeds[1],
            1 / (SLOWEST_SEDIMENT if speeds[0] > SLOWEST_SEDIMENT else _SLOWER * speeds[0]),
        )
        reach = survey.max_offset * np.sqrt(1 - radon.STRETCH**-2)
        # Low frequencies stack whatever the moveout, and so can seem to dominate.
        frequency = max(conditioning.frequency, conditioning.band[1] / 1.9)
        count = int(np.clip((last - first) * reach * frequency / _SHIFT, *_TRIALS))
        bins = Supergathers.of(survey, conditioning.supergather)
        return cls((first, last, count), frequency, separation, bins)

    def saved(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("slowness", "frequency", "separation")}
        return plain | {"bins": self.supergathers.size, "water": self.water}

    @classmethod
    def loaded(cls, saved: dict[str, Any], survey: Survey) -> "Demultiple":
        bins = Supergathers.of(survey, saved["bins"])
        plain = saved["slowness"], saved["frequency"], saved["separation"]
        return cls(*plain, bins, saved.get("water"))

    @property
    def trials(self) -> Doubles:
        return np.linspace(*self.slowness) ** 2

    def decompose(self, gathers: Gathers, rows: Any) -> radon.RadonPanel:
        """These `rows` of gained `gathers`, as one gather."""
        recording = gathers.traces[rows], gathers.time, gathers.offset[rows], gathers.recorded[rows]
        return radon.decompose(*recording, self.trials, self.frequency, self.stretch)

    def lag(self, time: Doubles, sloth: Doubles, farthest: float) -> Doubles:
        """Periods by which each trial, on a new last axis, is behind `sloth` at the farthest
        offset."""
        time, sloth = time[..., None], sloth[..., None]
        square = np.minimum(farthest**2, (self.stretch**2 - 1) * time**2 / sloth)
        behind = np.sqrt(time**2 + square * self.trials)
        return self.frequency * (behind - np.sqrt(time**2 + square * sloth))

    def beyond(self, lag: Doubles) -> Doubles:
        """The share of an event with this `lag` that is rejected."""
        return np.clip(2 * lag / self.separation - 1.5, 0, 1)

    def of_gained(
        self, gathers: Gathers, sloth: Doubles, slowest: Doubles, fastest: Doubles | None = None
    ) -> Floats:
        """The peg-legs of primaries with this `sloth`, and what is slower than the `slowest` or
        much faster than the `fastest`."""
        found, time = np.zeros_like(gathers.traces), gathers.time.values
        if self.water:
            found = peg_legs(gathers, sloth, self.water, self.frequency)
            gathers = replace(gathers, traces=gathers.traces - found)
        group = self.supergathers.group(gathers.location)
        owner = np.repeat(group, gathers.fold)
        order = np.lexsort((gathers.offset, owner))
        for rows in np.split(order, np.flatnonzero(np.diff(owner[order])) + 1):
            members, farthest = group == owner[rows[0]], float(gathers.offset[rows[-1]])
            rejected = self.beyond(self.lag(time, slowest[members].mean(axis=0), farthest))
            if fastest is not None:
                ahead = -self.lag(time, fastest[members].mean(axis=0), farthest)
                rejected += self.beyond(ahead / _TOO_FAST)
            found[rows] += self.decompose(gathers, rows).traces(rejected.T)
        return found

    def multiples(self, gathers: Gathers, sloth: Doubles, slowest: Doubles | None = None) -> Floats:
        """With the amplitudes that `gathers` have. Nothing up to the `slowest` rival is taken."""
        gain = gain_of(gathers, _GAIN_PERIODS / self.frequency)
        gained = replace(gathers, traces=gathers.traces * gain)
        found = self.of_gained(gained, sloth, sloth if slowest is None else slowest)
        return np.divide(found, gain, out=np.zeros_like(found), where=gain > 0)

    def primaries(
        self, gathers: Gathers, sloth: Doubles, slowest: Doubles | None = None
    ) -> Gathers:
        return replace(gathers, traces=gathers.traces - self.multiples(gathers, sloth, slowest))


def less_multiples(
    gathers: Gathers, demultiple: Demultiple, primaries: Hyperbolic, slower: OnGrid | None = None
) -> Gathers:
    """It spares a rival trend that is `slower` than the `primaries` by this much in log velocity."""
    where = gathers.location, gathers.time.values
    sloth = primaries.sloth(*where)
    slowest = sloth * np.exp(-2 * slower.sample(*where)) if slower else None
    return demultiple.primaries(gathers, sloth, slowest)
