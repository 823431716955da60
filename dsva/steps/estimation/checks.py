"""Signs that the gathers or the settings are not what the user takes them for."""

from dataclasses import dataclass

import numpy as np

from dsva.errors import InputError
from dsva.inversion.choice import Choice
from dsva.step import Run
from dsva.steps.estimation import tuning


@dataclass(frozen=True)
class Flatness:
    """The flatness of a sample of this many traces: along the best of the likely trends, along a
    very fast one, and with no moveout."""

    traces: int
    chosen: float
    fast: float
    flat: float


def require_moveout(choice: Choice | None, found: Flatness | None, run: Run) -> Choice:
    """The `choice`, if the gathers have moveout to measure. Raise `InputError` if they have none,
    and warn if they are hardly more coherent than noise."""
    cube = run.cube
    if not (choice and found and (found.chosen or found.fast or found.flat)):
        raise InputError(
            f"{cube.name}: there is no moveout to measure, as no gather has traces that agree. "
            "Check the fold and offsets with dsva inspect, and the mutes."
        )
    chance = tuning.NOISE_FLATNESS / np.sqrt(found.traces)
    if found.flat > max(tuning.ALREADY_FLAT * max(found.chosen, found.fast), chance):
        raise InputError(
            f"{cube.name}: there is no moveout to measure, as the gathers are flatter as they are "
            "than at any velocity tried. If they have had NMO or time migration, give its velocity "
            "as input.moveout_applied, or set surface.residual for what moveout is left. If their "
            "offsets are in feet, set input.units=feet."
        )
    if found.chosen < chance and choice.flags["primaries"].mean() < tuning.LEAST_PRIMARIES:
        run.progress.fault(
            "The gathers are hardly more coherent than noise, so the velocities are doubtful. "
            "Check the geometry, statics and conditioning.band."
        )
    return choice


def suspect_feet(choice: Choice, run: Run) -> None:
    """Warn if the velocities are so high that the offsets may be in feet."""
    typical = np.average(np.exp(choice.trend.values), weights=choice.flags["primaries"] + 1e-6)
    if typical > tuning.SUSPECT_VELOCITY and run.cube.dataset.attrs.get("input_units") != "feet":
        say = run.progress.fault if typical > tuning.IMPROBABLE_VELOCITY else run.progress.warn
        say(
            f"RMS velocities near {typical:.0f} m/s look like ft/s. If the offsets are in feet, "
            "set input.units=feet."
        )
