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
from dsva.steps.estimation import tuning
from dsva.steps.estimation.band import Band, coherent_band, recorded_band
from dsva.survey.gathers import Gathers
from dsva.velocity.rms_kernel import Doubles

Sloth = Callable[[Doubles, Doubles], Doubles]
"""Squared slowness in s²/m² on (location, time), from locations and times."""


@dataclass(frozen=True)
class Sample:
    """Raw gathers from all over the survey, on which kinds of conditioning are tried."""

    raw: Gathers
    settings: ConditioningSettings
    supergather: tuple[int, int]

    def using(self, found: Band, cleaning: Cleaning | None = None) -> Conditioning:
        """The conditioning for a band that was `found`. The user's own band and gain window win."""
        (low, high), frequency = found
        agc = tuning.AGC_PERIODS / frequency if self.settings.agc is None else self.settings.agc
        band = self.settings.band or (low, min(high, 0.5 / self.raw.time.step))
        return Conditioning(self.settings, band, frequency, agc, self.supergather, cleaning)

    def of_flat_gathers(self) -> Conditioning:
        """The conditioning for gathers that need no moveout correction."""
        # Gain first, over an eighth of the record, or the loudest arrivals would set the band.
        widest = (0.0, np.inf), 8 * tuning.AGC_PERIODS / self.raw.time.end
        first = self.using(recorded_band(self._live(self.using(widest))))
        return self.using(coherent_band(*self._corrected(self._live(first), first, no_moveout)))

    def of_records(self, frequency: float, sloth: Sloth) -> Conditioning:
        """The conditioning for primaries with this `sloth` and a working `frequency` in Hz. Each of
        the `remedies` is kept only if it makes the gathers flatter."""
        search_band = tuple(frequency * np.array(tuning.SEARCH_BAND))
        first = self.using((search_band, frequency), Cleaning(drift=True))
        (low, high), dominant = coherent_band(*self._corrected(self._live(first), first, sloth))
        least = np.multiply(frequency, tuning.LEAST_BAND)
        low, dominant, high = np.maximum([low, dominant, high], least).tolist()
        best = self.using(((low, high), dominant))
        if not self.settings.denoise:
            return best
        (flatness,), cleaning = self.flatness(best, sloth), Cleaning()
        for change in self.remedies(best):
            trial = replace(best, cleaning=replace(cleaning, **change))
            if (found := self.flatness(trial, sloth)[0]) > max(tuning.CLEANING_GAIN * flatness, 0):
                best, flatness, cleaning = trial, found, trial.cleaning or cleaning
        return best

    def remedies(self, conditioning: Conditioning) -> list[dict[str, Any]]:
        """The changes to a `Cleaning` that are tried, in order."""
        return [
            {"drift": True},
            {"bursts": True},
            {"bands": self._usual_powers(conditioning)},
        ]

    def flatness(self, conditioning: Conditioning, *sloths: Sloth) -> list[float]:
        """The mean correlation between corrected traces, for each of the `sloths`.

        All have the stretch mute of the first. Without moveout there would be no mute, and the
        noise ahead of the first arrivals would count too.
        """
        gathers = self._live(conditioning)
        moveout, _ = self._corrected(gathers, conditioning, sloths[0])
        found = []
        for sloth in sloths:
            shared, whole, _ = moveout.shared(sloth(gathers.location, moveout.output.values))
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
        """The median fraction of the power that lies in each band of `noise.split_bands`."""
        gathers = balanced(self.raw, conditioning)
        period = conditioning.period(gathers.time)
        power = noise.split_bands(gathers.traces, gathers.time.step, conditioning.band, period)[1]
        live = power.max(axis=0) > 1e-9
        return tuple(np.median((power / power.sum(axis=0))[:, live], axis=1).tolist())


def no_moveout(locations: Doubles, time: Doubles) -> Doubles:
    """The `Sloth` of flat events, which is zero."""
    return np.zeros((len(locations), len(time)))
