"""Big-endian IEEE SEG-Y, revision 1, written a block of traces at a time."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dsva.errors import InputError
from dsva.formats import words
from dsva.formats.layout import REEL
from dsva.formats.outputs import SIGNATURE, replacing
from dsva.formats.settings import Word
from dsva.survey.axes import TimeAxis
from dsva.survey.units import METRES, Length

_SEQUENCE = Word(byte=1)


class SegyWriter:
    """Writes traces, in any order, into a file that `new_segy` has opened."""

    def __init__(self, file: IO[bytes], axis: TimeAxis) -> None:
        self._file, self._axis = file, axis

    def write(self, first: int, headers: words.Bytes, samples: NDArray[np.floating]) -> None:
        """Write traces from index `first` on. Count, interval and delay are set here."""
        rows = np.empty((len(headers), words.HEADER + 4 * self._axis.size), np.uint8)
        rows[:, : words.HEADER] = headers
        rows[:, words.HEADER :].view(">f4")[:] = samples
        words.put(rows, words.SAMPLE_COUNT, self._axis.size)
        words.put(rows, words.SAMPLE_INTERVAL, 1e6 * self._axis.step)
        delay, scalar = _scaled_delay(1000 * self._axis.start)
        words.put(rows, words.STANDARD["delay"], delay)
        words.put(rows, words.STANDARD["time_scalar"], scalar)
        blank = words.get(rows, _SEQUENCE) == 0
        running = first + 1 + np.arange(len(rows))
        words.put(rows, _SEQUENCE, np.where(blank, running % 2**31, words.get(rows, _SEQUENCE)))
        self._file.seek(REEL + first * rows.shape[1])
        self._file.write(rows.tobytes())

    def fill(self, indices: NDArray[np.int64], samples: NDArray[np.floating]) -> None:
        """Replace the samples of traces that have been written."""
        for index, row in zip(indices.tolist(), samples.astype(">f4"), strict=True):
            self._file.seek(REEL + index * (words.HEADER + row.nbytes) + words.HEADER)
            self._file.write(row.tobytes())


@contextmanager
def new_segy(
    path: Path, axis: TimeAxis, text: list[str], units: Length = "metres", force: bool = False
) -> Iterator[SegyWriter]:
    """A writer for a file with these lines of `text`, which appears at `path` if the block ends
    well.

    `axis` is in s, or in thousands of the unit of depth, as SEG-Y has it.
    """
    interval = round(1e6 * axis.step)
    if not 1 <= interval <= 65535 or axis.size > 65535:
        raise InputError(
            f"{path}: SEG-Y cannot hold {axis.size} samples with an interval word of {interval}; "
            "both must be within 1 to 65535. Choose another step."
        )
    lines = [*text, "Inline at byte 189, crossline 193, CDP 21, CDP X and Y 181 and 185", SIGNATURE]
    lines += [""] * (38 - len(lines)) + ["SEG Y REV1", "END TEXTUAL HEADER"]
    printable = ("".join(c if " " <= c <= "~" else "?" for c in line) for line in lines)
    cards = "".join(f"C{n:2d} {line}"[:80].ljust(80) for n, line in enumerate(printable, 1))
    reel = bytearray(cards.encode("cp037").ljust(REEL, b"\0"))
    fields = {3217: interval, 3221: axis.size, 3225: 5, 3255: 1 + (units == "feet")}
    for byte, value in (fields | {3501: 0x0100, 3503: 1}).items():
        struct.pack_into(">H", reel, byte - 1, value)
    with replacing(path, force) as scratch, scratch.open("wb") as file:
        file.write(reel)
        yield SegyWriter(file, axis)


def _scaled_delay(milliseconds: float) -> tuple[float, int]:
    """The delay word and the time scalar that hold this delay as exactly as 16 bits allow."""
    if abs(milliseconds) > 32767:
        return milliseconds / 10, 10
    for divisor in (1, 10, 100, 1000):
        scaled = milliseconds * divisor
        if abs(scaled - round(scaled)) < 1e-6 or abs(scaled) > 3276:
            break
    return scaled, -divisor if divisor > 1 else 0


def new_headers(
    count: int, points: dict[str, NDArray[np.complex128]], units: Length = "metres", **values: Any
) -> words.Bytes:
    """Big-endian trace headers with the words in `values`, on (trace, byte). `points` maps `cdp`,
    `source` or `receiver` to x + iy in m."""
    headers = np.zeros((count, words.HEADER), np.uint8)
    named: dict[str, Any] = {"trace_code": 1, "coordinate_units": 1}
    scaled = {name: np.nan_to_num(point) / METRES[units] for name, point in points.items()}
    largest = max(np.abs(point.view(float)).max(initial=0) for point in scaled.values())
    power = int(np.clip(np.floor(np.log10(2e9 / max(largest, 1))), -4, 2))
    named["coordinate_scalar"] = -(10**power) if power > 0 else 10**-power
    for name, point in scaled.items():
        named |= {f"{name}_x": point.real * 10.0**power, f"{name}_y": point.imag * 10.0**power}
    for word_name, word in words.STANDARD.items():
        words.put(headers, word, (named | values).get(word_name, 0))
    return headers
