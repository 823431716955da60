"""Signs that the gathers or the settings are not what the user takes them for."""

import numpy as np

from dsva.config.settings import Settings
from dsva.errors import InputError
from dsva.formats.cube import Cube
from dsva.methods.primaries.choice import Choice
from dsva.methods.problem import PILED
from dsva.pipeline.first_look import FirstLook
from dsva.progress import Progress
from dsva.velocity.nodes import NodeModel
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import Surface

# Gathers are already flat where they are this much more coherent as they are than when corrected.
_FLAT = 1.15
# Along a chosen trend, noise alone reaches up to this flatness over the root of the traces scanned.
_CHANCE = 0.2
# So do primaries under strong multiples, but the network then finds them at this fraction of times.
_SOME = 0.3
# Sediments this fast from the top down, in m/s, are rarer than offsets in feet.
_SUSPECT = 4400.0
# Flattened gathers are seldom this far from the velocity that flattened them.
_FAR = 0.15


def check_look(look: FirstLook, cube: Cube, settings: Settings, progress: Progress) -> None:
    chosen, fast, flat = look.flatness
    if not (look.readings and any(look.flatness)):
        raise InputError(
            f"{cube.name}: there is no moveout to measure, as no gather has traces that agree. "
            "Check the fold and offsets with dsva inspect, and the mutes."
        )
    chance = _CHANCE / np.sqrt(look.traces)
    if flat > max(_FLAT * max(chosen, fast), chance):
        raise InputError(
            f"{cube.name}: there is no moveout to measure, as the gathers are flatter as they are "
            "than at any velocity tried. If they have had NMO or time migration, give its velocity "
            "as input.moveout_applied, or set surface.residual for what moveout is left. If their "
            "offsets are in feet, set input.units=feet."
        )
    choice = Choice.of(look.readings)
    if chosen < chance and choice.flags["primaries"].mean() < _SOME:
        progress.warn(
            "The gathers are hardly more coherent than noise, so the velocities are doubtful. "
            "Check the geometry, statics and conditioning.band."
        )
    typical = np.average(np.exp(choice.trend.values), weights=choice.flags["primaries"] + 1e-6)
    if (
        typical > _SUSPECT
        and not settings.input.units
        and cube.dataset.attrs.get("input_units") != "feet"
    ):
        progress.warn(
            f"RMS velocities near {typical:.0f} m/s look like ft/s. If the offsets are in feet, "
            "set input.units=feet."
        )


def check_bounds(model: NodeModel, bounds: tuple[Doubles, Doubles], progress: Progress) -> None:
    causes = {
        "bounds.min": "it may have followed multiples or ground roll",
        "bounds.max": "offsets in feet that are read as metres do this (see input.units)",
    }
    for (key, cause), bound in zip(causes.items(), bounds, strict=True):
        share = np.mean(np.isclose(model.v_interval, bound, rtol=1e-3))
        if share > PILED:
            progress.warn(f"{share:.0%} of the model sits on {key}. Check the bound; {cause}.")


def check_applied(model: NodeModel, applied: Surface, progress: Progress) -> None:
    where, time = model.grid.locations, model.grid.time.values[1:]
    change = np.median(np.sqrt(applied.sloth(where, time) / model.sloth(where, time))) - 1
    if abs(change) > _FAR:
        progress.warn(
            f"The result differs from input.moveout_applied by {change:+.0%}. Check that the "
            "gathers were flattened with that velocity, and the units of both."
        )
