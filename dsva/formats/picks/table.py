"""Velocities in columns, with or without a header, as editors and spreadsheets save them."""

import re

import numpy as np

from dsva.formats.columns import Malformed, numbers, plain_name, split
from dsva.formats.picks.raw import RawFile, read_label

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
    "axis_units": {"sec": "s", "msec": "ms"} | {u: u for u in ("s", "ms", "m", "km", "ft")},
}
_UNNAMED = {2: [], 3: ["cdp"], 4: ["inline", "crossline"]}


def read_table(text: str, columns: list[str] | None) -> RawFile:
    """The functions in a table. Its columns are named by `columns`, by its header, or else taken as
    [[inline,] crossline,] time, velocity."""
    titles, body = split(text)
    width = len(body[0][1])
    names = columns or _header(titles, width)
    roles = [_role(name) for name in names]
    if len(roles) != width:
        raise Malformed(f"it has {width} columns, but {len(roles)} are named in `columns`")

    axis = _first_of(roles, "time", "depth")
    speed = _first_of(roles, "v_rms", "v_interval", "velocity")
    both = "inline" in roles and "crossline" in roles
    place_roles = ("inline", "crossline") if both else ("cdp", "crossline")
    place = [roles.index(role) for role in place_roles if role in roles]
    used = [*place[: 1 + both], axis, speed]
    # A velocity of 1,500 or 1.500 is the same either way, as m/s or as km/s.
    data = np.stack([numbers([(at, cells[k]) for at, cells in body], k == speed) for k in used], 1)

    stated = {"domain": roles[axis]}
    if roles[speed] != "velocity":
        stated["quantity"] = roles[speed]
    for key, name in (("axis_units", names[axis]), ("units", names[speed])):
        ends = [unit for end, unit in _UNITS[key].items() if plain_name(name).endswith(f"_{end}")]
        stated |= {key: ends[0]} if ends else {}
    places, member = np.unique(data[:, :-2], axis=0, return_inverse=True)
    parts = np.split(data[np.argsort(member, kind="stable")], np.cumsum(np.bincount(member))[:-1])
    functions = [(tuple(p), own[:, -2], own[:, -1]) for p, own in zip(places, parts, strict=True)]
    own_names = plain_name(names[speed]) in ("v_rms", "v_interval")
    return RawFile(functions, stated | read_label(text), "m/s" if own_names else None)


def _role(name: str) -> str:
    plain = plain_name(name)
    return next((role for role, form in _ROLES.items() if re.fullmatch(form, plain)), "skip")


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
    if last and plain_name(titles[-1][-1]).startswith("eta"):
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
