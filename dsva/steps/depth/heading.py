"""The direction in which a survey was shot."""

import numpy as np

from dsva.formats import store
from dsva.formats.cube import Cube
from dsva.progress import Progress
from dsva.survey.sampling import spread_out

# A trace is askew beyond this many degrees. The user is warned from this share of the offset.
_ASKEW, _TOO_MANY = 15, 0.2


def heading(cube: Cube, method: str, progress: Progress) -> int:
    """The axis of the bins in which sources and receivers line up."""
    survey = cube.survey
    usual = int(survey.fold.shape[1] > 1)
    if "azimuth" not in cube.dataset:
        return usual
    totals = np.zeros(3)
    for box in spread_out(survey, (1, 1)):
        with store.reading(cube.name):
            offset, azimuth = (
                cube.dataset[name][box].values.ravel() for name in ("offset", "azimuth")
            )
        spread = 1j * np.exp(-1j * np.radians(azimuth))
        totals[2] += np.nansum(offset[np.isfinite(azimuth)])
        for axis in (0, 1):
            # On a crooked line the heading is the local one.
            near = [*box]
            near[axis] = slice(max(box[axis].start - 10, 0), box[axis].stop + 10)
            centres = cube.centre[tuple(near)].ravel()
            centres = centres[np.isfinite(centres)]
            if len(centres) > 1 and (local := centres[-1] - centres[0]):
                lined_up = np.abs((spread * abs(local) / local).imag) < np.sin(np.radians(_ASKEW))
                totals[axis] += offset[lined_up].sum()
    if not totals[2]:
        return usual
    along = int(totals[1] >= totals[0]) if min(survey.fold.shape) > 1 else usual
    if (askew := 1 - totals[along] / totals[2]) > _TOO_MANY:
        progress.warn(
            f"{method} takes all traces to share one azimuth, but {askew:.0%} of them, by offset, lie "
            f"more than {_ASKEW} degrees off the {('crosslines', 'inlines')[along]}. Its result "
            "suffers wherever dip or velocity changes sideways."
        )
    return along
