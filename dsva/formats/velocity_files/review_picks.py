"""Read and write the CSV file in which the review page keeps the user's picks.

The user may edit this file in a spreadsheet, and the page then writes all of it again. So its
reader is stricter than the reader of other tables: it guesses no units, and it skips no line. Every
command reads the file with this reader, and so they all see the same picks.
"""

import csv
import re
from pathlib import Path

import numpy as np

from dsva import limits
from dsva.errors import InputError
from dsva.formats.outputs import SIGNATURE, check_replaceable, new_text_file
from dsva.formats.text import read_text
from dsva.formats.text_table import MalformedFileError, NumberedRow, parse_column, parse_number
from dsva.formats.velocity_files.raw import RawVelocityFile, format_label

BinNumbers = tuple[int, int]
"""The inline number and the crossline number of a bin."""
Picks = tuple[tuple[float, float], ...]
"""The picks of one bin, as pairs of two-way time in s and RMS velocity in m/s, in order of time."""

_COLUMNS = ["inline", "crossline", "time", "v_rms"]
"""The headings of the columns, in the order in which they are written."""
_FIRST_LINE = f"# {SIGNATURE}; in s and m/s"
"""The comment with which the file begins."""
_MAX_TIME = 40
"""Time in s above which a pick is refused. Reflection records are shorter, so such a time is in ms,
or has lost its decimal point."""


def read_review_picks(path: Path) -> dict[BinNumbers, Picks]:
    """Return the picks in a picks file of the review page, by (inline, crossline).

    The rows may be in any order, and the headings may be anywhere among them, as after sorting in a
    spreadsheet. `InputError` is raised for any other line that is not blank or a valid pick.
    """
    v_rms_by_bin: dict[BinNumbers, dict[float, float]] = {}
    try:
        for line, cells in _read_rows(read_text(path, limits.MAX_TEXT_BYTES)):
            bin_numbers, time, v_rms = _parse_pick(cells, line)
            v_rms_by_time = v_rms_by_bin.setdefault(bin_numbers, {})
            if v_rms_by_time.setdefault(time, v_rms) != v_rms:
                raise MalformedFileError(f"line {line}: its bin has another pick at {time:g} s")
    except MalformedFileError as error:
        raise InputError(f"{path}, {error}. Correct the line or remove it.") from None
    return {
        bin_numbers: tuple(sorted(v_rms_by_bin[bin_numbers].items()))
        for bin_numbers in sorted(v_rms_by_bin)
    }


def write_review_picks(path: Path, picks_by_bin: dict[BinNumbers, Picks]) -> None:
    """Write picks to a CSV file, with one pick on each line.

    An existing file is replaced if it holds nothing but picks. Its first line cannot decide this,
    because a spreadsheet may have moved or dropped that line.
    """
    if path.is_symlink():
        check_replaceable(path)
    if path.exists():
        read_review_picks(path)
    with new_text_file(path, force=True) as file:
        file.write(format_review_picks(picks_by_bin))


def format_review_picks(picks_by_bin: dict[BinNumbers, Picks]) -> str:
    """Return the text of a picks file of the review page, with one pick on each line."""
    lines = [_FIRST_LINE, ",".join(_COLUMNS)]
    for (inline, crossline), picks in sorted(picks_by_bin.items()):
        lines += [f"{inline},{crossline},{time:.10g},{v_rms:.10g}" for time, v_rms in picks]
    return "\n".join([*lines, ""])


def open_review_picks(path: Path) -> RawVelocityFile:
    """Open a picks file of the review page as a velocity file, with one function for each bin."""
    functions = []
    for (inline, crossline), picks in read_review_picks(path).items():
        time, v_rms = np.transpose(picks)
        functions.append(({"inline": float(inline), "crossline": float(crossline)}, time, v_rms))
    return RawVelocityFile.from_functions(functions, format_label("v_rms", "m/s", "time", "s"))


def _read_rows(text: str) -> list[NumberedRow]:
    """Return the line number and the cells of each pick, with the cells in the usual order."""
    headings = _COLUMNS
    rows = []
    for line_number, line in enumerate(text.split("\n"), start=1):
        words = _words(line)
        if sorted(words) == sorted(_COLUMNS):
            headings = words
        elif words and words != _words(_FIRST_LINE):
            cells = _split_cells(line)
            if len(cells) != len(_COLUMNS):
                raise MalformedFileError(
                    f"line {line_number}: this is not a pick in the form {','.join(_COLUMNS)}"
                )
            rows.append((line_number, cells))
    order = [headings.index(name) for name in _COLUMNS]
    return [(line_number, [cells[index] for index in order]) for line_number, cells in rows]


def _words(line: str) -> list[str]:
    """Return the words of a line in lower case, whatever delimiters and quotes surround them."""
    return re.findall(r'[^\s,;"]+', line.lower())


def _split_cells(line: str) -> list[str]:
    """Split a line into its cells, and drop the empty cells at both ends.

    A comma separates cells only if the line has no semicolon or tab. Otherwise, and also between
    quotes, a comma is part of a number.
    """
    delimiter = next((mark for mark in ";\t," if mark in line.strip()), " ")
    try:
        return [
            cell.strip()
            for cell in next(
                csv.reader([line.strip(",;\t ")], delimiter=delimiter, skipinitialspace=True)
            )
        ]
    except csv.Error:  # The line is too long to be a pick.
        return []


def _parse_pick(cells: list[str], line: int) -> tuple[BinNumbers, float, float]:
    """Convert the four cells of a line to a bin, a time in s and an RMS velocity in m/s."""
    inline, crossline = parse_column([(line, cell) for cell in cells[:2]], large=True).tolist()
    time = parse_number(cells[2], line)
    v_rms = parse_column([(line, cells[3])], large=True).item()
    if not (inline.is_integer() and crossline.is_integer()):
        raise MalformedFileError(f"line {line}: its inline and crossline must be whole numbers")
    if not 0 <= time <= _MAX_TIME:
        raise MalformedFileError(
            f"line {line}: its time is {time:g}, but times must be in s, from 0 to {_MAX_TIME}"
        )
    if not limits.MIN_VELOCITY <= v_rms <= limits.MAX_VELOCITY:
        raise MalformedFileError(f"line {line}: {v_rms:g} is not a seismic velocity in m/s")
    return (int(inline), int(crossline)), time, v_rms
