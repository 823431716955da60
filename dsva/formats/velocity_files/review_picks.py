"""Read and write the CSV file in which the review page keeps the user's picks.

The user may edit this file in a spreadsheet, and the page then writes all of it again. So its
reader is stricter than the reader of other tables: it guesses no units, and it skips no line. Every
command reads the file with this reader, and so they all see the same picks.

Times are in s. Velocities are in m/s, unless the first line or the heading of `v_rms` says ft/s.
A file in feet says so in both places, because a spreadsheet may drop one of the two lines.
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
from dsva.survey.units import LENGTH_SYMBOL, METRES_PER_UNIT, LengthName

BinNumbers = tuple[int, int]
"""The inline number and the crossline number of a bin."""
Picks = tuple[tuple[float, float], ...]
"""The picks of one bin, as pairs of two-way time in s and RMS velocity in m/s, in order of time."""

_COLUMNS = ["inline", "crossline", "time", "v_rms"]
"""The headings of the columns, in the order in which they are written."""
_FIRST_LINE = f"# {SIGNATURE}; in s and"
"""The comment with which the file begins, up to the unit of velocity that ends it."""
_VELOCITY_UNIT = re.compile(r"[ _(\[]*(?<![a-z])(m|ft)/s\b[)\]]?", re.IGNORECASE)
"""Matches the unit of velocity in the first line or in a heading, with any brackets around it."""
_VELOCITY_DECIMALS = 5
"""Decimals to which a velocity is rounded when it changes its unit. With these, a pick that is made
to a tenth of a unit is the same number after it has been converted and converted back."""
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
        rows, units = _read_rows(read_text(path, limits.MAX_TEXT_BYTES))
        for line, cells in rows:
            bin_numbers, time, v_rms = _parse_pick(cells, line, units)
            v_rms_by_time = v_rms_by_bin.setdefault(bin_numbers, {})
            if v_rms_by_time.setdefault(time, v_rms) != v_rms:
                raise MalformedFileError(f"line {line}: its bin has another pick at {time:g} s")
    except MalformedFileError as error:
        raise InputError(f"{path}, {error}. Correct the line or remove it.") from None
    return {
        bin_numbers: tuple(sorted(v_rms_by_bin[bin_numbers].items()))
        for bin_numbers in sorted(v_rms_by_bin)
    }


def write_review_picks(
    path: Path, picks_by_bin: dict[BinNumbers, Picks], units: LengthName = "metres"
) -> None:
    """Write picks in s and m/s to a CSV file, one on each line, with velocity in `units` per s.

    An existing file is replaced if it holds nothing but picks. Its first line cannot decide this,
    because a spreadsheet may have moved or dropped that line.
    """
    if path.is_symlink():
        check_replaceable(path)
    if path.exists():
        read_review_picks(path)
    with new_text_file(path, force=True) as file:
        file.write(format_review_picks(picks_by_bin, units))


def format_review_picks(picks_by_bin: dict[BinNumbers, Picks], units: LengthName = "metres") -> str:
    """Return the text of a picks file of the review page, with velocity in `units` per s."""
    velocity_unit = f"{LENGTH_SYMBOL[units]}/s"
    headings = ",".join(_COLUMNS)
    if units != "metres":
        headings += f" ({velocity_unit})"
    lines = [f"{_FIRST_LINE} {velocity_unit}", headings]
    for (inline, crossline), picks in sorted(picks_by_bin.items()):
        for time, v_rms in picks:
            v_rms_in_units = round(v_rms / METRES_PER_UNIT[units], _VELOCITY_DECIMALS)
            lines.append(f"{inline},{crossline},{time:.10g},{v_rms_in_units:.10g}")
    return "\n".join([*lines, ""])


def open_review_picks(path: Path) -> RawVelocityFile:
    """Open a picks file of the review page as a velocity file, with one function for each bin."""
    functions = []
    for (inline, crossline), picks in read_review_picks(path).items():
        time, v_rms = np.transpose(picks)
        functions.append(({"inline": float(inline), "crossline": float(crossline)}, time, v_rms))
    return RawVelocityFile.from_functions(functions, format_label("v_rms", "m/s", "time", "s"))


def _read_rows(text: str) -> tuple[list[NumberedRow], LengthName]:
    """Return the line number and the cells of each pick, and the unit of length of the file.

    The cells are in the usual order, whatever the order of the columns.
    """
    headings = _COLUMNS
    stated_symbol = None
    rows = []
    for line_number, line in enumerate(text.split("\n"), start=1):
        words = _words(_VELOCITY_UNIT.sub("", line))
        is_headings = sorted(words) == sorted(_COLUMNS)
        if is_headings:
            headings = words
        if is_headings or words == _words(_FIRST_LINE):
            for symbol in _VELOCITY_UNIT.findall(line.lower()):
                if stated_symbol not in (None, symbol):
                    raise MalformedFileError(
                        f"line {line_number}: it says {symbol}/s, but the file also says "
                        f"{stated_symbol}/s"
                    )
                stated_symbol = symbol
        elif _words(line):
            cells = _split_cells(line)
            if len(cells) != len(_COLUMNS):
                raise MalformedFileError(
                    f"line {line_number}: this is not a pick in the form {','.join(_COLUMNS)}"
                )
            rows.append((line_number, cells))
    order = [headings.index(name) for name in _COLUMNS]
    rows = [(line_number, [cells[index] for index in order]) for line_number, cells in rows]
    return rows, "feet" if stated_symbol == "ft" else "metres"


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


def _parse_pick(cells: list[str], line: int, units: LengthName) -> tuple[BinNumbers, float, float]:
    """Convert the four cells of a line to a bin, a time in s and an RMS velocity in m/s.

    The velocity in the last cell is in `units` per s.
    """
    inline, crossline = parse_column([(line, cell) for cell in cells[:2]], large=True).tolist()
    time = parse_number(cells[2], line)
    v_rms = parse_column([(line, cells[3])], large=True).item()
    v_rms = round(v_rms * METRES_PER_UNIT[units], _VELOCITY_DECIMALS) if units == "feet" else v_rms
    if not (inline.is_integer() and crossline.is_integer()):
        raise MalformedFileError(f"line {line}: its inline and crossline must be whole numbers")
    if not 0 <= time <= _MAX_TIME:
        raise MalformedFileError(
            f"line {line}: its time is {time:g}, but times must be in s, from 0 to {_MAX_TIME}"
        )
    if not limits.MIN_VELOCITY <= v_rms <= limits.MAX_VELOCITY:
        raise MalformedFileError(
            f"line {line}: {cells[3]} is not a seismic velocity in {LENGTH_SYMBOL[units]}/s"
        )
    return (int(inline), int(crossline)), time, v_rms
