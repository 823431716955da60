"""The band, the gain window and the cleaning that a sample of raw gathers calls for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsva.errors import InputError
from dsva.processing import noise
from dsva.processing.conditioning import Conditioning, balanced, condition
from dsva.processing.moveout import Moveout, analysis_axis
from dsva.processing.noise import Cleaning
from dsva.processing.settings import ConditioningSettings
from dsva.steps.estimation.band import Band, coherent_band, recorded_band
from dsva.survey.gathers import Gathers
from dsva.velocity.rms_kernel import Doubles

Sloth = Callable[[Doubles, Doubles], Doubles]
"""Squared slowness, from locations and times."""

# Long enough that the gain does not follow single reflections.
_AGC_PERIODS = 12
# The signal is sought between these multiples of the frequency that has the most moveout.
_SOUGHT = (0.3, 4.0)
# Low frequencies can be the loudest that stack, and yet say little. So the band's low end, its
# dominant frequency and its high end are at least these multiples of it.
_LEAST = (0.25, 0.7, 1.9)
# A kind of noise is removed if that makes the sample this much flatter.
_FLATTER = 1.02


@dataclass(frozen=True)
class Sample:
    raw: Gathers
    settings: ConditioningSettings
    supergather: tuple[int, int]

    def using(self, found: Band, cleaning: Cleaning | None = None) -> Conditioning:
        """What the user set holds."""
        (low, high), frequency = found
        agc = _AGC_PERIODS / frequency if self.settings.agc is None else self.settings.agc
        band = self.settings.band or (low, min(high, 0.5 / self.raw.time.step))
        return Conditioning(self.settings, band, frequency, agc, self.supergather, cleaning)

    def of_flat_gathers(self) -> Conditioning:
        # Gain first, over an eighth of the record, or the loudest arrivals would set the band.
        widest = (0.0, np.inf), 8 * _AGC_PERIODS / self.raw.time.end
        first = self.using(recorded_band(self._live(self.using(widest))))
        return self.using(coherent_band(*self._corrected(self._live(first), first, no_moveout)))

    def of_records(self, frequency: float, sloth: Sloth, possible: Cleaning) -> Conditioning:
        """For primaries with this `sloth`, of about this `frequency`. Of the `possible` cleaning
        and the rest, each part is kept only if it helps."""
        first = self.using((tuple(frequency * np.array(_SOUGHT)), frequency), possible)
        (low, high), dominant = coherent_band(*self._corrected(self._live(first), first, sloth))
        low, dominant, high = np.maximum(
            [low, dominant, high], np.multiply(frequency, _LEAST)
        ).tolist()
        best = self.using(((low, high), dominant))
        if not self.settings.denoise:
            return best
        (flatness,), cleaning = self.flatness(best, sloth), Cleaning()
        for change in self.remedies(best, possible):
            trial = replace(best, cleaning=replace(cleaning, **change))
            if (found := self.flatness(trial, sloth)[0]) > max(_FLATTER * flatness, 0):
                best, flatness, cleaning = trial, found, trial.cleaning or cleaning
        return best

    def remedies(self, conditioning: Conditioning, possible: Cleaning) -> list[dict[str, Any]]:
        return [
            {"drift": True},
            {"top": possible.top, "at_sea": possible.at_sea},
            {"bursts": True},
            {"bands": self._usual_powers(conditioning)},
        ]

    def flatness(self, conditioning: Conditioning, *sloths: Sloth) -> list[float]:
        """The mean correlation between traces that are corrected with each."""
        gathers, found = self._live(conditioning), []
        for moveout, values in (self._corrected(gathers, conditioning, own) for own in sloths):
            shared, whole, _ = moveout.shared(values)
            found.append(float(shared.sum(dtype=float) / (whole.sum(dtype=float) + 1e-9)))
        return found

    def _corrected(
        self, gathers: Gathers, conditioning: Conditioning, sloth: Sloth
    ) -> tuple[Moveout, Doubles]:
        output = analysis_axis(gathers.time, 1.3 * conditioning.band[1])
        values, stretch = sloth(gathers.location, output.values), self.settings.stretch
        return Moveout.muted(gathers, output, values, stretch, conditioning.taper), values

    def _live(self, conditioning: Conditioning) -> Gathers:
        gathers = condition(self.raw, conditioning)
        if not gathers.traces.any():
            raise InputError(
                "The mutes leave no samples. Check conditioning.top_mute and "
                "conditioning.inner_mute, which are in m and s."
            )
        return gathers

    def _usual_powers(self, conditioning: Conditioning) -> tuple[float, ...]:
        gathers = balanced(self.raw, conditioning)
        period = conditioning.period(gathers.time)
        power = noise.split_bands(gathers.traces, gathers.time.step, conditioning.band, period)[1]
        live = power.max(axis=0) > 1e-9
        return tuple(np.median((power / power.sum(axis=0))[:, live], axis=1).tolist())


def no_moveout(locations: Doubles, time: Doubles) -> Doubles:
    return np.zeros((len(locations), len(time)))
