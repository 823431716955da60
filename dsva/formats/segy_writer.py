"""Write SEG-Y revision 1, with big-endian IEEE samples, one block of traces at a time."""

import struct
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsva.array_types import IntArray
from dsva.errors import InputError
from dsva.formats import header_words
from dsva.formats.header_words import (
    STANDARD_WORDS,
    TRACE_HEADER_BYTES,
    ByteArray,
    read_word,
    write_word,
)
from dsva.formats.layout import FILE_HEADER_BYTES
from dsva.formats.outputs import SIGNATURE, replace_on_success
from dsva.formats.settings import HeaderWord
from dsva.progress import Progress
from dsva.storage import write_at_offsets, write_file_header
from dsva.survey.axes import TimeAxis
from dsva.survey.units import LengthName

DEPTH_UNITS_PER_SECOND = 1000
"""SEG-Y has no depth axis. By convention, one metre or foot is stored as one millisecond."""

INHERITED_BINARY_WORDS = {
    3201: "i",  # job number
    3205: "i",  # line number
    3253: "H",  # amplitude recovery method
    3257: "H",  # impulse signal polarity
    3259: "H",  # vibratory polarity code
}
"""The words of the binary header that are copied from the input to the files made from it. Each key
is the first byte of a word, counted from 1, and each value is its `struct` format."""

_SEQUENCE_IN_LINE_WORD = HeaderWord(byte=1)
"""The trace header word for the trace sequence number within the line."""

_SEQUENCE_IN_FILE_WORD = HeaderWord(byte=5)
"""The trace header word for the trace sequence number within the file."""

_SCALED_TIME_WORDS = [
    HeaderWord(byte=byte, type="int16") for byte in (*range(95, 109, 2), 111, 113)
]
"""The trace header words, other than the delay, to which the time scalar applies. They are the
uphole times, the statics, the lag times and the mute times."""

_MAX_INT16 = 32767
"""The largest value of a signed 16-bit header word."""

_MAX_UINT16 = 65535
"""The largest value of an unsigned 16-bit header word."""

_WHOLE_NUMBER_TOLERANCE = 1e-6
"""A value this close to an integer counts as whole. It allows for floating-point rounding."""

_BYTES_PER_SAMPLE = 4
"""Samples are written as 32-bit floats."""

_TEXT_HEADER_LINES = 40
"""The number of lines in a SEG-Y text header, as the standard fixes it."""

_TEXT_HEADER_COLUMNS = 80
"""The number of characters in each line of a SEG-Y text header, as the standard fixes it."""


@dataclass(frozen=True)
class SegyWriter:
    """Writes traces into a file that `new_segy` has started.

    Every trace has a fixed position in the file, so traces may be written in any order and from
    any process.
    """

    path: Path
    """The scratch file that is being written."""
    _axis: TimeAxis
    """The sample axis, in s or in thousands of the unit of depth."""
    is_resumed: bool = False
    """Whether the file already holds what an earlier, interrupted attempt wrote."""
    flushes: bool = True
    """Whether `write` waits for the disk. That is needless if nothing records the traces as
    written, and if they are written by the process that will flush the finished file."""

    @property
    def _trace_bytes(self) -> int:
        """The size in bytes of one trace with its header."""
        return TRACE_HEADER_BYTES + _BYTES_PER_SAMPLE * self._axis.size

    def write(self, first: int, headers: ByteArray, samples: NDArray[np.floating]) -> None:
        """Write consecutive traces, starting at the trace with index `first` (counted from 0).

        `headers` are big-endian, on (trace, byte), and `samples` are on (trace, sample). The sample
        count, sample interval, delay and trace sequence numbers are filled in here. A sequence
        number within the line is kept if the header already has one.
        """
        traces = np.empty((len(headers), self._trace_bytes), np.uint8)
        traces[:, :TRACE_HEADER_BYTES] = headers
        traces[:, TRACE_HEADER_BYTES:].view(">f4")[:] = samples
        write_word(traces, header_words.SAMPLE_COUNT, self._axis.size)
        write_word(traces, header_words.SAMPLE_INTERVAL, 1e6 * self._axis.step)  # in microseconds
        _put_delay(traces, delay_ms=1000 * self._axis.start)

        # In a very large file, the numbers wrap round so as to fit a signed 32-bit word.
        number_in_file = (first + 1 + np.arange(len(traces))) % 2**31
        number_in_line = read_word(traces, _SEQUENCE_IN_LINE_WORD)
        number_in_line = np.where(number_in_line == 0, number_in_file, number_in_line)
        write_word(traces, _SEQUENCE_IN_LINE_WORD, number_in_line)
        write_word(traces, _SEQUENCE_IN_FILE_WORD, number_in_file)

        first_byte = FILE_HEADER_BYTES + first * self._trace_bytes
        write_at_offsets(self.path, [(first_byte, traces.data)], flush=self.flushes)

    def replace_samples(self, indices: IntArray, samples: NDArray[np.floating]) -> None:
        """Replace the samples of traces that are already written, and keep their headers.

        `indices` counts the traces of the file from 0, and `samples` is on (trace, sample).
        """
        first_bytes = FILE_HEADER_BYTES + indices * self._trace_bytes + TRACE_HEADER_BYTES
        encoded_traces = map(bytes, samples.astype(">f4"))
        write_at_offsets(self.path, zip(first_bytes.tolist(), encoded_traces, strict=True))


@contextmanager
def new_segy(
    path: Path,
    axis: TimeAxis,
    text: list[str],
    units: LengthName = "metres",
    force: bool = False,
    *,
    fold: int = 1,
    binary: Mapping[Any, int] | None = None,
    progress: Progress | None = None,
    key: str = "",
    shared: Callable[[], Path] | None = None,
) -> Iterator[SegyWriter]:
    """Start a SEG-Y file, and yield a writer for its traces.

    The file appears at `path` only if the `with` block raises no error.

    Parameters
    ----------
    path
        Where the file is to appear.
    axis
        The sample axis in s. A depth axis is in thousands of the unit of depth, because SEG-Y
        stores one metre or foot as it stores one millisecond.
    text
        The first lines of the text header.
    units
        The unit of length that the file headers state.
    force
        Replace an existing file even if dsva did not write it.
    fold
        The largest number of traces in a bin. A fold of 1 marks the file as stacked.
    binary
        Further words for the binary header, keyed by their first byte (counted from 1).
    progress
        Receives a warning if other programs may misread the sample count or interval.
    key
        If a key is given, the unfinished file is kept after a failure, and the next attempt with
        the same key continues it.
    shared
        A function that returns a folder which the workers can reach. If `path` is a URL, the file
        is written there before it is uploaded.
    """
    interval_word = round(1e6 * axis.step)  # in microseconds, for a time axis
    if not 1 <= interval_word <= _MAX_UINT16 or axis.size > _MAX_UINT16:
        raise InputError(
            f"{path}: SEG-Y cannot hold {axis.size} samples with an interval word of "
            f"{interval_word}; both must be within 1 to {_MAX_UINT16}. Choose another step."
        )
    if progress and max(interval_word, axis.size) > _MAX_INT16:
        progress.warn(
            f"{path.name} has {axis.size} samples and an interval word of {interval_word}. segyio "
            f"and others read a word over {_MAX_INT16} as negative; for them, choose another step."
        )

    file_header = bytearray(_encode_text_header(text, units).ljust(FILE_HEADER_BYTES, b"\0"))
    binary_words = _standard_binary_words(interval_word, axis.size, units, fold)
    binary_words |= {int(byte): value for byte, value in (binary or {}).items()}
    for byte, value in binary_words.items():
        struct_format = ">" + INHERITED_BINARY_WORDS.get(byte, "H")
        struct.pack_into(struct_format, file_header, byte - 1, value)

    with replace_on_success(path, force=force, resume_key=key, shared=shared) as scratch:
        is_resumed = write_file_header(scratch, file_header)
        yield SegyWriter(scratch, axis, is_resumed=is_resumed)


def _encode_text_header(text: list[str], units: LengthName) -> bytes:
    """Return a SEG-Y text header in EBCDIC that begins with the lines in `text`.

    Lines are added that give the byte positions of the bin numbers, the unit of length and dsva's
    signature. Long lines are cut, and characters that EBCDIC lacks become question marks.
    """
    byte_positions = [
        "Inline at byte 189, crossline 193, CDP 21, CDP X and Y 181 and 185",
        "Offset at byte 37, source X and Y 73 and 77, receiver X and Y 81 and 85",
        "Coordinate scalar at byte 71. The samples are big-endian IEEE floats",
    ]
    dsva_lines = [*byte_positions, f"Lengths in {units}", SIGNATURE]
    closing_lines = ["SEG Y REV1", "END TEXTUAL HEADER"]
    lines = [*text[: _TEXT_HEADER_LINES - len(closing_lines) - len(dsva_lines)], *dsva_lines]
    lines += [""] * (_TEXT_HEADER_LINES - len(closing_lines) - len(lines))
    lines += closing_lines

    cards = []
    for number, line in enumerate(lines, start=1):
        printable = "".join(character if character.isprintable() else "?" for character in line)
        card = f"C{number:2d} {printable}"
        cards.append(card[:_TEXT_HEADER_COLUMNS].ljust(_TEXT_HEADER_COLUMNS))
    return "".join(cards).encode("cp037", errors="replace")


def _standard_binary_words(
    interval_word: int, sample_count: int, units: LengthName, fold: int
) -> dict[int, int]:
    """Return the words that dsva sets in every binary header, keyed by their first byte.

    `interval_word` is the sample interval as SEG-Y stores it (microseconds, for a time axis), and
    `fold` is the largest number of traces in a bin.
    """
    return {
        3217: interval_word,
        3221: sample_count,
        3225: 5,  # sample format: 32-bit IEEE floats
        3255: 2 if units == "feet" else 1,  # measurement system
        3213: min(fold, _MAX_INT16),  # traces per ensemble
        3227: min(fold, _MAX_INT16),  # ensemble fold
        3229: 2 if fold > 1 else 4,  # trace sorting: 2 is CDP gathers, and 4 is stacked
        3501: 0x0100,  # revision 1.0
        3503: 1,  # all traces have the same length
    }


def _put_delay(headers: ByteArray, delay_ms: float) -> None:
    """Write the recording delay, in ms, into trace headers on (trace, byte).

    SEG-Y stores the delay as a 16-bit integer, in a unit that the header's time scalar sets. A
    header keeps its scalar if the delay can be stored exactly in that unit. Otherwise it gets a new
    scalar, and its other times (upholes, statics, lags and mutes) are converted to the new unit.
    """
    scalar_word = STANDARD_WORDS["time_scalar"]
    old_unit_ms = header_words.time_factor(read_word(headers, scalar_word))
    keeps_unit = _is_exact_int16(delay_ms / old_unit_ms)
    new_unit_ms = np.where(keeps_unit, old_unit_ms, _time_unit_for_delay(delay_ms))

    # A negative scalar divides, so a unit of 0.1 ms is stored as -10.
    write_word(headers, scalar_word, np.where(new_unit_ms < 1, -1 / new_unit_ms, new_unit_ms))
    write_word(headers, STANDARD_WORDS["delay"], delay_ms / new_unit_ms, clip=True)
    if (new_unit_ms != old_unit_ms).any():
        for word in _SCALED_TIME_WORDS:
            time_ms = read_word(headers, word) * old_unit_ms
            write_word(headers, word, time_ms / new_unit_ms, clip=True)


def _time_unit_for_delay(delay_ms: float) -> float:
    """Return the unit, in ms, in which to store this recording delay in a 16-bit header word.

    It is the coarsest of 1, 0.1, 0.01 and 0.001 ms that stores the delay exactly. If none does, it
    is the finest in which the delay fits the word. A delay too long for 1 ms gets a unit of 10 ms.
    """
    if abs(delay_ms) > _MAX_INT16:
        return 10
    for unit_ms in (1, 0.1, 0.01):
        stored_delay = delay_ms / unit_ms
        finer_unit_overflows = abs(10 * stored_delay) > _MAX_INT16
        if _is_exact_int16(stored_delay) or finer_unit_overflows:
            return unit_ms
    return 0.001


def _is_exact_int16(value: Any) -> Any:
    """Return whether a number, or each number of an array, is an integer that fits in 16 bits."""
    is_whole = np.abs(value - np.round(value)) < _WHOLE_NUMBER_TOLERANCE
    return is_whole & (np.abs(value) <= _MAX_INT16)
