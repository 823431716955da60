"""Horizons as text: x, y and depth on each line."""

import re
from pathlib import Path

import numpy as np

from dsva import limits
from dsva.errors import InputError
from dsva.formats.text import read_text
from dsva.velocity.rms_kernel import Doubles

# Interpretation software marks holes with these, or with numbers larger than any depth.
_NULLS, _DEEPEST = (-999.25, -999.0, -9999.0, -99999.0), 1e6


def read_horizon(path: Path) -> Doubles:
    """Rows of the three. Depths may be given as negative heights. Headings come first."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path, limits.TEXT_BYTES).splitlines(), 1):
        if not (line := re.split("[#!]", line)[0].strip()):
            continue
        try:
            values = [float(word.strip("\"'")) for word in re.split(r"[\s,;]+", line.strip(",;"))]
        except ValueError:
            if not rows and not line.lstrip("\"'+-.")[:1].isdigit():
                continue
            values = []
        if len(values) != 3:
            raise InputError(
                f"{path}, line {number}: {line[:40]!r} is not x, y and depth. Mend it."
            )
        rows.append(values)
    table = np.reshape(rows, (-1, 3))
    known = np.isfinite(table).all(axis=1) & (np.abs(table[:, 2]) < _DEEPEST)
    table = table[known & ~np.isin(table[:, 2], _NULLS)]
    if not len(table):
        raise InputError(f"{path} holds no point. Give x, y and depth on each line.")
    if table[:, 2].min() < 0 < table[:, 2].max():
        raise InputError(f"{path} holds depths of both signs. Count them all from time zero.")
    return np.c_[table[:, :2], np.abs(table[:, 2])]
