"""Where the result is doubtful, and why."""

from typing import Any

import numpy as np
from scipy.ndimage import find_objects, label

from dsva.steps.quality import tuning
from dsva.velocity.nodes import NodeGrid
from dsva.velocity.rms_kernel import Doubles

NO_PRIMARIES = "no clear primaries"


def doubtful_places(
    grid: NodeGrid, deviation: Doubles, primaries: Doubles, v_rms: tuple[Doubles, Doubles, Doubles]
) -> list[dict[str, Any]]:
    """The largest connected regions of high `deviation`, those with primaries first.

    All arrays are on the `grid`: `primaries` is their probability, and `v_rms` the result with its
    slower and its faster rival, in m/s.
    """
    loose, seen = deviation > tuning.DOUBTFUL_DEVIATION, primaries > 0.5
    kinds = {"rival trends": loose & seen, NO_PRIMARIES: loose & ~seen}
    places, time, half = [], grid.time.values, grid.time.spacing / 2
    for what, doubtful in kinds.items():
        labels, _ = label(doubtful)
        for number, box in enumerate(find_objects(labels), 1):
            inside = labels[box] == number
            worst = np.unravel_index((deviation[box] * inside).argmax(), inside.shape)
            span = np.clip(time[box[2]][[0, -1]] + [-half, half], 0, time[-1])
            place = {
                "what": what,
                "time": span.round(2).tolist(),
                "inline": grid.inline[box[0]][[0, -1]].round().astype(int).tolist(),
                "crossline": grid.crossline[box[1]][[0, -1]].round().astype(int).tolist(),
                "worst_time": round(float(time[box[2]][worst[2]]), 2),
                "v_rms": [round(float(own[box][worst])) for own in v_rms],
            }
            places.append((what == NO_PRIMARIES, -inside.sum(), place))
    return [place for *_, place in sorted(places, key=lambda row: row[:2])[: tuning.LISTED_PLACES]]
