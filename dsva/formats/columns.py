"""Numbers in columns of text, as editors and spreadsheets save them."""

import csv
import re

import numpy as np

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_DIGITS = re.compile(rf"{NUMBER}|[-+]?\d[\d., ']*(?:[eE][-+]?\d+)?")


class Malformed(ValueError):
    """What is wrong with a file. The caller adds the file's name."""


def number(word: str, line: int) -> float:
    """The value of a word, which may have a decimal comma or a Fortran exponent. `line` is for the
    error message."""
    plain = word.replace(",", ".")
    if not re.fullmatch(NUMBER, plain):
        raise Malformed(f"line {line}: {word[:20]!r} is not a number")
    return float(plain.lower().replace("d", "e"))


def split(text: str) -> tuple[list[list[str]], list[tuple[int, list[str]]]]:
    """The cells of the rows above the numbers, and of the others with their line numbers."""
    lines = [(at, line.strip()) for at, line in enumerate(text.split("\n"), 1)]
    lines = [(at, line) for at, line in lines if line.strip(',;|\t" ')]
    numeric = [line for _, line in lines if re.match(r"[\"' ]*[-+.\d]", line)]
    if not numeric:
        raise Malformed("it holds no rows of numbers")
    delimiter = _delimiter(max(numeric[len(numeric) // 3 :][:50], key=len))
    rows = [(at, _cells(line, delimiter)) for at, line in lines if line[0] not in "#*!%"]
    first = next((k for k, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise Malformed("it holds no rows of two or more numbers")
    titles = [_cells(line.lstrip("#*!% "), delimiter) for at, line in lines if at < rows[first][0]]
    body = [(at, cells) for at, cells in rows[first:] if cells != rows[first - 1][1] or not first]
    for at, cells in body:
        if len(cells) != (width := len(body[0][1])):
            raise Malformed(f"line {at} has {len(cells)} values, and the first row has {width}")
    return titles, body


def _delimiter(row: str) -> str | None:
    """The mark between a row's cells, or None for blanks. A comma between digits is a decimal mark
    where blanks part the cells."""
    for mark in ";\t|":
        if mark in row:
            return mark
    return "," if "," in row and not re.search(r"\d +[-+.]?\d", row.split('"')[0]) else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return re.sub(r"\s+(?=[(\[])", "", line).split()
    try:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except (csv.Error, StopIteration):
        return [line]
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    if delimiter == "\t":  # runs of tabs line columns up
        return [cell for cell in cells if cell]
    return cells


def _is_data(cells: list[str]) -> bool:
    return sum(_DIGITS.fullmatch(cell) is not None for cell in cells) >= max(2, len(cells) - 1)


def plain_name(name: str) -> str:
    """A column's name in lower case, with an underscore for each run of blanks or punctuation."""
    return re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")


def numbers(cells: list[tuple[int, str]], large: bool, holes: bool = False) -> np.ndarray:
    """The values of one column, from pairs of line number and text.

    Marks between thousands are taken out where the column cannot be read otherwise. In a column of
    `large` values, 1,500 is taken for thousands. With `holes`, NaN is a number.
    """
    words = [re.sub(r"(?<=\d)[ '](?=\d{3})", "", word) for _, word in cells]
    for mark, decimal in (",.", ".,"):
        grouped = re.compile(rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{decimal}\d*)?")
        marked = [word for word in words if mark in word]
        if marked and all(grouped.fullmatch(word) for word in marked):
            plain = [word for word in words if re.fullmatch(rf"[1-9]\d\d(\{decimal}\d*)?", word)]
            if any(decimal in word for word in words) or plain or (large and mark == ","):
                words = [word.replace(mark, "") for word in words]
                break
    pairs = zip(cells, words, strict=True)
    return np.array(
        [np.nan if holes and w.lower() == "nan" else number(w, at) for (at, _), w in pairs]
    )
