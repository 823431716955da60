"""Horizons as text: x, y and depth on each line."""

import re
from pathlib import Path

import numpy as np

from dsva import limits
from dsva.errors import InputError
from dsva.formats.columns import Malformed, numbers, plain_name, split
from dsva.formats.text import read_text
from dsva.velocity.rms_kernel import Doubles

# Interpretation software marks holes with these, or with numbers larger than any depth.
_NULLS, _DEEPEST = (-999.25, -999.0, -9999.0, -99999.0), 1e6
_NAMES = r"(cdp_|cmp_)?x(_.*)?|east.*", r"(cdp_|cmp_)?y(_.*)?|north.*", r"z(_.*)?|depth.*|tvd.*"


def read_horizon(path: Path) -> Doubles:
    """Rows of the three. Depths may be given as negative heights."""
    text = read_text(path, limits.TEXT_BYTES)
    try:
        titles, body = split(re.sub(r"[ \t]+[#!].*", "", text))
        used = _order(titles, len(body[0][1]))
        table = np.stack(
            [numbers([(at, row[k]) for at, row in body], False, holes=True) for k in used], 1
        )
    except Malformed as fault:
        raise InputError(f"{path}: {fault}. Give x, y and depth on each line.") from None
    table = table[
        np.isfinite(table).all(axis=1)
        & (np.abs(table[:, 2]) < _DEEPEST)
        & ~np.isin(table[:, 2], _NULLS)
        & (table != _NULLS[0]).all(axis=1)
    ]
    if not len(table):
        raise InputError(f"{path} holds no point. Give x, y and depth on each line.")
    if table[:, 2].min() < 0 < table[:, 2].max():
        raise InputError(f"{path} holds depths of both signs. Count them all from time zero.")
    return np.c_[table[:, :2], np.abs(table[:, 2])]


def _order(titles: list[list[str]], width: int) -> list[int]:
    for cells in reversed([cells for cells in titles if len(cells) == width]):
        found = [[re.fullmatch(form, plain_name(cell)) for cell in cells] for form in _NAMES]
        if all(map(any, found)):
            return [list(map(bool, matches)).index(True) for matches in found]
    if width != len(_NAMES):
        raise Malformed(f"it has {width} columns, and no header that names those three")
    return [0, 1, 2]
