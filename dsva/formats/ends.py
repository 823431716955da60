"""What stored trace headers say of each trace's source and receiver."""

from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from dsva.formats import words
from dsva.formats.settings import WordName
from dsva.formats.trace_headers import stored_places
from dsva.survey.units import METRES


def from_headers(
    stored: words.Bytes, recorded: Mapping[Any, Any], names: Iterable[str]
) -> dict[str, NDArray]:
    """The values in m, m/s and s of these `names`: `source` and `receiver` as x + iy, or words of
    the standard. `recorded` are the attributes of the gather store."""
    places, metres = stored_places(recorded), METRES[recorded.get("input_units", "metres")]

    def word(name: str) -> NDArray[np.float64]:
        where = places.get(cast(WordName, name))
        return np.nan_to_num(words.get(stored, where)) if where else np.zeros(len(stored))

    found: dict[str, NDArray] = {}
    for name in names:
        if name in ("source", "receiver"):
            scale = metres * words.scale_factor(word("coordinate_scalar"))
            found[name] = scale * (word(f"{name}_x") + 1j * word(f"{name}_y"))
        elif name.endswith("static"):
            found[name] = words.time_factor(word("time_scalar")) * word(name) / 1000
        elif name.endswith("velocity"):
            found[name] = metres * word(name)
        else:
            found[name] = metres * words.scale_factor(word("elevation_scalar")) * word(name)
    return found
