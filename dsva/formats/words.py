"""Trace header words and sample encodings."""

from typing import Any

import numpy as np
import segyio
import segyio._segyio  # `segyio.tools.native` needs this, and does not import it
from numpy.typing import NDArray

from dsva.formats.settings import SampleFormat, Word, WordName

HEADER = 240
Bytes = NDArray[np.uint8]

_Field = segyio.TraceField
SAMPLE_COUNT = Word(byte=_Field.TRACE_SAMPLE_COUNT, type="uint16")
SAMPLE_INTERVAL = Word(byte=_Field.TRACE_SAMPLE_INTERVAL, type="uint16")
STANDARD: dict[WordName, Word] = {
    "cdp": Word(byte=_Field.CDP),
    "inline": Word(byte=_Field.INLINE_3D),
    "crossline": Word(byte=_Field.CROSSLINE_3D),
    "offset": Word(byte=_Field.offset),
    "source_x": Word(byte=_Field.SourceX),
    "source_y": Word(byte=_Field.SourceY),
    "receiver_x": Word(byte=_Field.GroupX),
    "receiver_y": Word(byte=_Field.GroupY),
    "cdp_x": Word(byte=_Field.CDP_X),
    "cdp_y": Word(byte=_Field.CDP_Y),
    "coordinate_scalar": Word(byte=_Field.SourceGroupScalar, type="int16"),
    "coordinate_units": Word(byte=_Field.CoordinateUnits, type="int16"),
    "delay": Word(byte=_Field.DelayRecordingTime, type="int16"),
    "time_scalar": Word(byte=_Field.ScalarTraceHeader, type="int16"),
    "trace_code": Word(byte=_Field.TraceIdentificationCode, type="int16"),
    "source_static": Word(byte=_Field.SourceStaticCorrection, type="int16"),
    "receiver_static": Word(byte=_Field.GroupStaticCorrection, type="int16"),
    "total_static": Word(byte=_Field.TotalStaticApplied, type="int16"),
    "datum": Word(byte=_Field.ReceiverDatumElevation),
    "elevation_scalar": Word(byte=_Field.ElevationScalar, type="int16"),
}
SU_OWN_BYTES = 181
"""From this byte on, SU keeps words of its own."""

FORMAT_CODES: dict[int, SampleFormat] = {
    1: "ibm", 2: "int32", 3: "int16", 5: "ieee", 6: "double", 8: "int8", 9: "int64",
    10: "uint32", 11: "uint16", 16: "uint8",
}  # fmt: skip


def stored_type(encoding: str, order: str) -> np.dtype:
    """The NumPy type of samples or words as a file holds them. IBM floats are unsigned integers."""
    name = {"ibm": "uint32", "ieee": "float32"}.get(encoding, encoding)
    return np.dtype(name).newbyteorder(">" if order == "big" else "<")


def decode(raw: Bytes, encoding: str, order: str, result: type = np.float32) -> NDArray[Any]:
    """The numbers in each row of `raw`. Those too large for `result` become infinite."""
    stored = raw.view(stored_type(encoding, order))
    if encoding == "ibm":
        stored = segyio.tools.native(stored.astype(">u4").view(np.float32), copy=False)
    with np.errstate(over="ignore", invalid="ignore"):
        return stored.astype(result, copy=False)


def get(headers: Bytes, word: Word, order: str = "big") -> NDArray[np.float64]:
    """The value of one word in each row of `headers`, before any scalar is applied."""
    raw = np.ascontiguousarray(headers[:, word.byte - 1 : word.byte - 1 + word.size])
    return decode(raw, word.type, order, np.float64)[:, 0]


def put(headers: Bytes, word: Word, values: Any) -> None:
    """Write a big-endian integer word. A value that does not fit is an error, not a wrap."""
    kind, whole = stored_type(word.type, "big"), np.round(np.broadcast_to(values, len(headers)))
    if len(whole) and not np.iinfo(kind).min <= whole.min() <= whole.max() <= np.iinfo(kind).max:
        raise OverflowError(f"{whole.min()} to {whole.max()} does not fit at byte {word.byte}")
    headers[:, word.byte - 1 : word.byte - 1 + word.size] = whole.astype(kind)[:, None].view("u1")


def scale_factor(scalar: NDArray[np.float64]) -> NDArray[np.float64]:
    """What a SEG-Y scalar multiplies by: negative divides, and zero means one."""
    return np.where(scalar == 0, 1.0, np.abs(scalar)) ** np.sign(scalar)


def to_big_endian(headers: Bytes, moved: list[Word]) -> Bytes:
    """Little-endian headers with each word reversed: the standard ones, then the user's `moved`
    ones."""
    firsts = sorted({int(field) for field in _Field.enums()})
    spans = [(a - 1, b - 1) for a, b in zip(firsts, [*firsts[1:], HEADER + 1], strict=True)]
    order = np.arange(HEADER)
    for first, end in spans + [(word.byte - 1, word.byte - 1 + word.size) for word in moved]:
        order[first:end] = np.arange(first, end)[::-1]
    return headers[:, order]
