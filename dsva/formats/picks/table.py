"""Velocities in columns, with or without a header, as editors and spreadsheets save them."""

import csv
import re

import numpy as np

from dsva.formats.picks.raw import NUMBER, Malformed, RawFile, number, read_label

_ROLES = {
    "inline": r"in_?line.*|iline|il|line",
    "crossline": r"cross_?line.*|x_?line.*|xl",
    "skip": r"(cdp|cmp)_?[xy]|[xy]|.*_std|skip",
    "cdp": r"(cdp|cmp).*",
    "time": r"t|t0|t_.*|time.*|twt.*|tnmo|two_way.*",
    "depth": r"z|depth.*|tvd.*",
    "v_interval": r"v(el(ocity)?)?_?int.*|int(erval)?_?v.*|vp|v_vert.*",
    "v_rms": r"v(el(ocity)?)?_?(rms|nmo|stk|stack).*|(rms|nmo|stack(ing)?)_?v.*",
    "velocity": r"v|v_.*|vel.*",
}
_UNITS = {
    "units": {"m_s": "m/s", "mps": "m/s", "km_s": "km/s", "ft_s": "ft/s", "fps": "ft/s"},
    "axis_units": {
        "s": "s",
        "sec": "s",
        "ms": "ms",
        "msec": "ms",
        "m": "m",
        "km": "km",
        "ft": "ft",
    },
}
_UNNAMED = {2: [], 3: ["cdp"], 4: ["inline", "crossline"]}
_DIGITS = re.compile(rf"{NUMBER}|[-+]?\d[\d., ']*(?:[eE][-+]?\d+)?")


def read_table(text: str, columns: list[str] | None) -> RawFile:
    lines = [(at, line.strip()) for at, line in enumerate(text.split("\n"), 1)]
    lines = [(at, line) for at, line in lines if line.strip(',;|\t" ')]
    numeric = [line for _, line in lines if re.match(r"[\"' ]*[-+.\d]", line)]
    if not numeric:
        raise Malformed("it holds no rows of numbers")
    delimiter = _delimiter(max(numeric[len(numeric) // 3 :][:50], key=len))
    rows = [(at, _cells(line, delimiter)) for at, line in lines if line[0] not in "#*!%"]
    first = next((k for k, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise Malformed("it holds no rows with a time and a velocity")
    width = len(rows[first][1])
    titles = [_cells(line.lstrip("#*!% "), delimiter) for at, line in lines if at < rows[first][0]]
    names = columns or _header(titles, width)
    roles = [_role(name) for name in names]
    if len(roles) != width:
        raise Malformed(f"it has {width} columns, but {len(roles)} are named in `columns`")

    axis = _first_of(roles, "time", "depth")
    speed = _first_of(roles, "v_rms", "v_interval", "velocity")
    both = "inline" in roles and "crossline" in roles
    place = [
        roles.index(r)
        for r in (("inline", "crossline") if both else ("cdp", "crossline"))
        if r in roles
    ]
    used = [*place[: 1 + both], axis, speed]
    body = [(at, cells) for at, cells in rows[first:] if cells != rows[first - 1][1] or not first]
    for at, cells in body:
        if len(cells) != width:
            raise Malformed(f"line {at} has {len(cells)} values, and the first row has {width}")
    data = np.stack([_column([(at, cells[k]) for at, cells in body], k == speed) for k in used], 1)

    stated = {"domain": roles[axis]} | (
        {"quantity": roles[speed]} if roles[speed] != "velocity" else {}
    )
    for key, name in (("axis_units", names[axis]), ("units", names[speed])):
        ends = [unit for end, unit in _UNITS[key].items() if _plain(name).endswith(f"_{end}")]
        stated |= {key: ends[0]} if ends else {}
    places, member = np.unique(data[:, :-2], axis=0, return_inverse=True)
    parts = np.split(data[np.argsort(member, kind="stable")], np.cumsum(np.bincount(member))[:-1])
    functions = [
        (tuple(p), part[:, -2], part[:, -1]) for p, part in zip(places, parts, strict=True)
    ]
    own_names = _plain(names[speed]) in ("v_rms", "v_interval")
    return RawFile(functions, stated | read_label(text), "m/s" if own_names else None)


def _delimiter(row: str) -> str | None:
    """None for blanks. A comma between digits is a decimal mark where blanks part the cells."""
    for mark in ";\t|":
        if mark in row:
            return mark
    return "," if "," in row and not re.search(r"\d +[-+.]?\d", row.split('"')[0]) else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return re.sub(r"\s+(?=[(\[])", "", line).split()
    try:
        cells = [
            c.strip() for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except (csv.Error, StopIteration):
        return [line]
    while cells and not cells[-1]:
        cells.pop()
    if delimiter == "\t":  # runs of tabs line columns up
        return [cell for cell in cells if cell]
    return cells


def _is_data(cells: list[str]) -> bool:
    return sum(_DIGITS.fullmatch(cell) is not None for cell in cells) >= max(2, len(cells) - 1)


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")


def _role(name: str) -> str:
    return next((role for role, form in _ROLES.items() if re.fullmatch(form, _plain(name))), "skip")


def _header(titles: list[list[str]], width: int) -> list[str]:
    """The last row above the numbers that names them, joined with any row of units below it."""
    below = [""] * width
    for cells in reversed([cells for cells in titles if len(cells) == width]):
        roles = {_role(cell) for cell in cells}
        if roles & {"time", "depth"} and roles & {"v_rms", "v_interval", "velocity"}:
            return [f"{name} {unit}" for name, unit in zip(cells, below, strict=True)]
        below = cells
    # Words such as these say that the usual order, time and then velocity, would be wrong.
    last = [_role(cell) for cell in titles[-1]] if titles else []
    if last and _plain(titles[-1][-1]).startswith("eta"):
        raise Malformed("it holds eta, which is no velocity")
    if "depth" in last or (len(last) > width and "skip" not in last):
        raise Malformed(
            f"its header has {len(last)} names and its rows {width} values; name them in `columns`"
        )
    if width not in _UNNAMED:
        raise Malformed(
            f"its {width} columns have no names that dsva knows; list them in `columns`"
        )
    return [*_UNNAMED[width], "time", "velocity"]


def _first_of(roles: list[str], *wanted: str) -> int:
    found = [roles.index(role) for role in wanted if role in roles]
    if not found:
        raise Malformed(f"no column is named {' or '.join(wanted)}")
    return found[0]


def _column(cells: list[tuple[int, str]], speeds: bool) -> np.ndarray:
    """Marks between thousands are taken out where the column cannot be read otherwise. A
    velocity of 1,500 or 1.500 is the same either way, as m/s or as km/s."""
    words = [re.sub(r"(?<=\d)[ '](?=\d{3})", "", word) for _, word in cells]
    for mark, decimal in (",.", ".,"):
        grouped = re.compile(rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{decimal}\d*)?")
        marked = [word for word in words if mark in word]
        if marked and all(grouped.fullmatch(word) for word in marked):
            plain = [word for word in words if re.fullmatch(rf"[1-9]\d\d(\{decimal}\d*)?", word)]
            if any(decimal in word for word in words) or plain or (speeds and mark == ","):
                words = [word.replace(mark, "") for word in words]
                break
    return np.array([number(word, at) for (at, _), word in zip(cells, words, strict=True)])
