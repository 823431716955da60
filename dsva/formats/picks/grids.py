"""Velocity on a regular axis: SEG-Y, RSF, raw floats and dsva's own store.

Each reader is given `choose`, which says which of its locations are worth loading.
"""

import re
from collections.abc import Callable
from math import prod
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from dsva import limits
from dsva.formats import store, words
from dsva.formats.columns import Malformed, number
from dsva.formats.headers import scan_headers
from dsva.formats.layout import TEXT, probe
from dsva.formats.picks.raw import RawFile, read_label
from dsva.formats.settings import InputSettings, RawGrid, VelocityFile
from dsva.progress import Progress
from dsva.velocity.nodes import lattice
from dsva.velocity.rms_kernel import Doubles

Choose = Callable[[Doubles], NDArray[np.int64]]

RSF_DATA_FOLLOWS = b"\x0c\x0c\x04"


def _functions(places: Doubles, axis: Doubles, values: NDArray[np.floating]) -> list:
    with np.errstate(invalid="ignore"):
        return [(tuple(p), axis, row.astype(float)) for p, row in zip(places, values, strict=True)]


def read_store(path: Path, quantity: str | None, choose: Choose) -> RawFile:
    """The chosen functions of a velocity or depth store. The default is interval velocity."""
    axis, unit = ("depth", "m") if store.kind_of(path) == "depth" else ("time", "s")
    if axis == "depth" and quantity == "v_rms":
        raise Malformed("it holds only interval velocity")
    field = store.open_store(path, "velocity" if axis == "time" else axis)[quantity or "v_interval"]
    places = lattice(field.inline.values, field.crossline.values)
    chosen = choose(places)
    rows, columns = np.divmod(chosen, field.shape[1])
    with store.reading(path):
        values = [field[row].values[columns[rows == row]] for row in np.unique(rows)]
    stated = {"quantity": str(field.name), "units": "m/s", "domain": axis, "axis_units": unit}
    return RawFile(_functions(places[chosen], field[axis].values, np.concatenate(values)), stated)


def read_segy(path: Path, given: VelocityFile, choose: Choose, progress: Progress) -> RawFile:
    """The chosen traces as functions, located by line numbers, by CDP or by their order."""
    layout = probe(path, InputSettings(), progress)
    headers = scan_headers(layout, 0, InputSettings(), range(layout.traces))[0]
    places = np.stack([headers.inline, headers.crossline], axis=1).astype(float)
    if not np.ptp(places, axis=0).all() and not (places.all() and not headers.cdp.any()):
        unique = len(np.unique(headers.cdp)) == layout.traces
        places = (headers.cdp if unique else 1 + np.arange(layout.traces))[:, None].astype(float)
    chosen = choose(places)
    raw = layout.sample_bytes(layout.read(chosen))
    values = words.decode(raw, layout.sample_format, layout.byte_order)
    with path.open("rb") as file:
        text = file.read(TEXT)
    stated = read_label(text.decode("cp037") + text.decode("latin-1"))
    axis = headers.delay[0] + layout.sample_interval * np.arange(layout.sample_count)
    if (given.domain or stated.get("domain")) == "depth":
        axis, unit = 1000 * axis, "ft" if layout.units == "feet" else "m"
    else:
        unit = "s"
    usual = {None: None, "metres": "m/s", "feet": "ft/s"}[layout.units]
    return RawFile(_functions(places[chosen], axis, values), {"axis_units": unit} | stated, usual)


def is_rsf(head: bytes) -> bool:
    """Whether the start of a file is a Madagascar RSF header."""
    return re.search(rb"\sn1=", b" " + head) is not None and b"in=" in head


def read_rsf(path: Path, head: bytes, choose: Choose) -> RawFile:
    """The chosen functions of an RSF file that starts with `head`. Its data may follow the
    header."""
    header, follows, _ = head.partition(RSF_DATA_FOLLOWS)
    text = header.decode(errors="replace")
    keys = {k: v.strip('"') for k, v in re.findall(r'(\w+)=("[^"\n]*"|\S*)', text)}
    encoding = keys.get("data_format", "native_float")
    if encoding not in ("native_float", "xdr_float"):
        raise Malformed(f"its data_format is {encoding[:20]}; convert it to native_float")
    data = path if follows else path.parent / keys.get("in", "").replace("\0", "")
    if not follows and not data.is_file():  # the pair was moved together
        data = path.parent / data.name
    shape, step, first = (
        [number(keys.get(f"{key}{axis}", default), 1) for axis in (1, 2, 3)]
        for key, default in (("n", "1"), ("d", "1"), ("o", "0"))
    )
    if not all(1 <= size < 2**31 for size in shape):
        raise Malformed("n1, n2 and n3 must be counts")
    order: Literal["big", "little"] = "big" if encoding == "xdr_float" else "little"
    counts = [int(size) for size in shape]
    grid = RawGrid.model_construct(shape=counts, step=step, first=first, byte_order=order)
    found = read_raw(data, grid, choose, len(header + follows) if follows else 0)
    unit = keys.get("unit1", "").lower()
    if unit in ("s", "ms", "m", "km", "ft"):
        found.stated |= {"axis_units": unit, "domain": "time" if "s" in unit else "depth"}
    if keys.get("unit") in ("m/s", "km/s", "ft/s"):
        found.stated["units"] = keys["unit"]
    found.stated |= read_label(text)
    return found


def read_raw(path: Path, grid: RawGrid, choose: Choose, skip: int = 0) -> RawFile:
    """The chosen functions of a file of 32-bit floats that start after `skip` bytes."""
    if not path.is_file():
        raise Malformed(f"its data file {path} is missing")
    shape = [*grid.shape, 1, 1][:3]
    if path.stat().st_size - skip != 4 * prod(shape):
        raise Malformed(
            f"it has {path.stat().st_size - skip} bytes of data, but {' x '.join(map(str, shape))} "
            f"floats take {4 * prod(shape)}"
        )
    limits.check(f"{path}: locations", shape[1] * shape[2], limits.BINS, "Resample it.")
    firsts = [*grid.first, *[0, 1, 1][len(grid.first) :]]
    axis, crossline, inline = (
        first + step * np.arange(size)
        for first, step, size in zip(firsts, [*grid.step, 1, 1], shape, strict=False)
    )
    places = lattice(inline, crossline)[:, 0 if shape[2] > 1 else 1 :]
    chosen = choose(places)
    data = np.memmap(path, words.stored_type("ieee", grid.byte_order), "r", skip)
    return RawFile(_functions(places[chosen], axis, data.reshape(-1, shape[0])[chosen]))
