"""The header scan: what each trace's header says, in s and m."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsva.formats import words
from dsva.formats.layout import Layout
from dsva.formats.settings import InputSettings, WordName
from dsva.survey.units import METRES

_NOT_SEISMIC = [*range(2, 11), *range(18, 22)]
"""The trace codes for dead, dummy, time break, uphole, sweep, timing and water break traces, and
for gun and vibrator signatures."""
_ANGLES = (2, 3, 4)
"""The coordinate units for arc seconds, degrees, and degrees with minutes and seconds."""
_TIME_SCALARS = (10, 100, 1000, 10000)
"""The standard's time scalars. Others are ignored, as these bytes were free before revision 1."""
_UNSET_DISTANCE = 1e5
"""Sources or receivers at the origin, this many metres from all their partners, were never set."""


@dataclass(frozen=True)
class Headers:
    """Header values in s and m, one for each trace. A word that the file does not have is zero."""

    number: NDArray[np.int64]
    """The trace's number in the catalogue."""
    auxiliary: NDArray[np.bool_]
    cdp: NDArray[np.int64]
    inline: NDArray[np.int64]
    crossline: NDArray[np.int64]
    offset: NDArray[np.float32]
    midpoint: NDArray[np.complex128]
    """x + iy: halfway from source to receiver, or the CDP's coordinates without those."""
    spread: NDArray[np.complex64]
    """The vector from source to receiver, as x + iy."""
    angular: NDArray[np.bool_]
    """The coordinates are angles."""
    delay: NDArray[np.float64]
    static: NDArray[np.float32]
    """Source plus receiver static, where none has been applied."""
    datum: NDArray[np.float32]
    interval: NDArray[np.uint16]
    """In microseconds."""

    def __len__(self) -> int:
        return len(self.number)

    def __getitem__(self, chosen: NDArray[np.bool_]) -> "Headers":
        return Headers(**{name: column[chosen] for name, column in vars(self).items()})


Ranges = dict[WordName, tuple[float, float]]


def scan_headers(
    layout: Layout, first: int, settings: InputSettings, traces: ArrayLike
) -> tuple[Headers, Ranges]:
    """The headers of a file's own `traces`, and the least and greatest value of each word as
    stored. `first` is the number of the file's first trace in the catalogue."""
    raw = layout.read(traces, words.HEADER)
    word = dict.fromkeys(words.STANDARD, np.zeros(len(raw)))
    ranges: Ranges = {}
    for name, where in layout.words(settings).items():
        # What no header could mean becomes large and finite, and is then rejected as wild.
        values = np.nan_to_num(words.get(raw, where, layout.byte_order), nan=2e9).clip(-4e9, 4e9)
        word[name], ranges[name] = values, (float(values.min()), float(values.max()))

    metres = METRES[layout.units or "metres"]
    scale = metres * words.scale_factor(word["coordinate_scalar"])
    source = scale * (word["source_x"] + 1j * word["source_y"])
    receiver = scale * (word["receiver_x"] + 1j * word["receiver_y"])
    centre = scale * (word["cdp_x"] + 1j * word["cdp_y"])
    if min(np.abs(source).max(), np.abs(receiver).max()) == 0:
        only = source + receiver
        if np.abs(only).min() > _UNSET_DISTANCE:
            source = receiver = only
    scalar = word["time_scalar"] * np.isin(np.abs(word["time_scalar"]), _TIME_SCALARS)
    seconds = words.scale_factor(scalar) / 1000
    static = (word["source_static"] + word["receiver_static"]) * (word["total_static"] == 0)
    headers = Headers(
        number=first + np.asarray(traces, np.int64),
        auxiliary=np.isin(word["trace_code"], _NOT_SEISMIC),
        cdp=word["cdp"].round().astype(np.int64),
        inline=word["inline"].round().astype(np.int64),
        crossline=word["crossline"].round().astype(np.int64),
        offset=(metres * np.abs(word["offset"])).astype(np.float32),
        midpoint=np.where((source == 0) & (receiver == 0), centre, (source + receiver) / 2),
        spread=(receiver - source).astype(np.complex64),
        angular=np.isin(word["coordinate_units"], _ANGLES),
        delay=seconds * word["delay"],
        static=(seconds * static).astype(np.float32),
        datum=(metres * words.scale_factor(word["elevation_scalar"]) * word["datum"]).astype("f4"),
        interval=words.get(raw, words.SAMPLE_INTERVAL, layout.byte_order).astype(np.uint16),
    )
    return headers, ranges


def join(parts: list[Headers]) -> Headers:
    """The headers of all the parts, in order."""
    return Headers(**{n: np.concatenate([getattr(p, n) for p in parts]) for n in vars(parts[0])})
