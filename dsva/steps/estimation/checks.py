"""Signs that the gathers or the settings are not what the user takes them for."""

from dataclasses import dataclass

import numpy as np

from dsva.errors import InputError
from dsva.inversion.choice import Choice
from dsva.step import Context

# Gathers are already flat where they are this much more coherent as they are than when corrected.
_FLAT = 1.15
# Along a chosen trend, noise alone reaches up to this flatness over the root of the traces scanned.
_CHANCE = 0.2
# So do primaries under strong multiples, but the network then finds them at this fraction of times.
_SOME = 0.3
# Sediments this fast from the top down, in m/s, are rarer than offsets in feet.
_SUSPECT = 4400.0


@dataclass(frozen=True)
class Flatness:
    """Of a sample of this many traces: along the chosen trend, along a very fast one, and with no
    moveout."""

    traces: int
    chosen: float
    fast: float
    flat: float


def require_moveout(choice: Choice | None, found: Flatness | None, context: Context) -> Choice:
    cube = context.cube
    if not (choice and found and (found.chosen or found.fast or found.flat)):
        raise InputError(
            f"{cube.name}: there is no moveout to measure, as no gather has traces that agree. "
            "Check the fold and offsets with dsva inspect, and the mutes."
        )
    chance = _CHANCE / np.sqrt(found.traces)
    if found.flat > max(_FLAT * max(found.chosen, found.fast), chance):
        raise InputError(
            f"{cube.name}: there is no moveout to measure, as the gathers are flatter as they are "
            "than at any velocity tried. If they have had NMO or time migration, give its velocity "
            "as input.moveout_applied, or set surface.residual for what moveout is left. If their "
            "offsets are in feet, set input.units=feet."
        )
    if found.chosen < chance and choice.flags["primaries"].mean() < _SOME:
        context.progress.warn(
            "The gathers are hardly more coherent than noise, so the velocities are doubtful. "
            "Check the geometry, statics and conditioning.band."
        )
    return choice


def suspect_feet(choice: Choice, context: Context) -> None:
    typical = np.average(np.exp(choice.trend.values), weights=choice.flags["primaries"] + 1e-6)
    if typical > _SUSPECT and context.cube.dataset.attrs.get("input_units") != "feet":
        context.progress.warn(
            f"RMS velocities near {typical:.0f} m/s look like ft/s. If the offsets are in feet, "
            "set input.units=feet."
        )
