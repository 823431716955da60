"""A velocity field in the formats of other software."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dsva.errors import InputError
from dsva.formats.columns import Malformed
from dsva.formats.outputs import replacing
from dsva.formats.picks import cards
from dsva.formats.picks.raw import label
from dsva.formats.segy_writer import new_headers, new_segy
from dsva.survey.axes import TimeAxis
from dsva.survey.units import Length
from dsva.velocity.rms_kernel import Doubles


@dataclass(frozen=True)
class Field:
    """What is to be written, already in its units. It is made one inline at a time."""

    quantity: str
    domain: str
    length: Length
    axis: TimeAxis
    inline: NDArray[np.int64]
    crossline: NDArray[np.int64]
    cdp: NDArray[np.int64]
    centre: NDArray[np.complex128]
    rows: Callable[[], Iterator[Doubles]]

    @property
    def units(self) -> str:
        return f"{self._length}/s" if self.quantity.startswith("v_") else "1"

    @property
    def _length(self) -> str:
        return "ft" if self.length == "feet" else "m"

    def axis_units(self, time: str = "s") -> str:
        """The unit of the vertical axis: `time` in time, and m or ft in depth."""
        return time if self.domain == "time" else self._length

    def label(self, time: str = "s") -> str:
        """The line that says what the file holds, with `time` as the unit of time."""
        return label(self.quantity, self.units, self.domain, self.axis_units(time))

    def functions(self) -> Iterator[tuple[int, int, Doubles]]:
        """The inline index, crossline index and values of each bin, row by row."""
        return ((i, j, values) for i, row in enumerate(self.rows()) for j, values in enumerate(row))


def write_field(path: Path, form: str, field: Field, force: bool) -> None:
    """Write the field as `segy`, `rsf`, `su`, `csv` or cards. With `force`, any file is
    replaced."""
    if form == "segy":
        return _write_segy(path, field, force)
    if form == "rsf":
        return _write_rsf(path, field, force)
    lines = {"su": _su, "csv": _csv}.get(form, lambda field: _cards(field, form.upper()))(field)
    try:
        with replacing(path, force) as scratch, scratch.open("w", newline="\n") as file:
            file.writelines(line + "\n" for line in lines)
    except Malformed as fault:
        raise InputError(f"{path}: {fault}. Choose another format.") from None
    return None


def _write_segy(path: Path, field: Field, force: bool) -> None:
    axis, count = field.axis, len(field.crossline)
    if field.domain == "depth":
        axis = TimeAxis(axis.start / 1000, axis.step / 1000, axis.size)
    with new_segy(path, axis, [field.label()], field.length, force) as writer:
        for i, row in enumerate(field.rows()):
            numbers = {"inline": field.inline[i], "crossline": field.crossline, "cdp": field.cdp[i]}
            headers = new_headers(count, {"cdp": field.centre[i]}, field.length, **numbers)
            writer.write(i * count, headers, row)


def _write_rsf(path: Path, field: Field, force: bool) -> None:
    data = path.absolute().with_name(path.name + "@")
    if '"' in str(data) or "\n" in str(data):
        raise InputError(f"{path}: an RSF header cannot name a path with quotes or line breaks.")
    axes = {field.domain: field.axis.values, "crossline": field.crossline, "inline": field.inline}
    lines = [field.label()]
    for n, (name, values) in enumerate(axes.items(), 1):
        steps = np.diff(values) if len(values) > 1 else np.ones(1)
        if np.ptp(steps) > 1e-6:
            raise InputError(f"{path}: RSF needs evenly spaced {name}s. Choose another format.")
        sampling = f"n{n}={len(values)} o{n}={values[0]:.10g} d{n}={steps[0]:.8g}"
        lines.append(f'{sampling} label{n}="{name}"')
    lines.append(f'unit1="{field.axis_units()}" unit="{field.units}"')
    lines.append(f'esize=4 data_format="native_float" in="{data}"')
    with replacing(path, force) as header, replacing(data, force) as samples:
        header.write_text("\n".join(lines) + "\n")
        with samples.open("wb") as file:
            file.writelines(row.astype("=f4").tobytes() for row in field.rows())


def _su(field: Field) -> Iterator[str]:
    yield f"# {field.label()}"
    values = (function for _, _, function in field.functions())
    yield from cards.su_lines(field.cdp.ravel().tolist(), field.axis.values, values)


def _cards(field: Field, tag: str) -> Iterator[str]:
    # Not every reader of cards takes comments, so the usual content goes without one.
    if (field.quantity, field.domain, field.length) != ("v_rms", "time", "metres"):
        yield f"* {field.label('ms')}"
    axis = field.axis.values * (1000 if field.domain == "time" else 1)
    for i, j, values in field.functions():
        place = (field.inline[i], field.crossline[j]) if tag == "VFUNC" else (field.cdp[i, j],)
        yield from cards.card_lines(tag, place, axis, values)


def _csv(field: Field) -> Iterator[str]:
    axis_name = field.domain + " (ft)" * (field.length == "feet" and field.domain == "depth")
    yield f"inline,crossline,{axis_name},{field.quantity}" + " (ft/s)" * (field.units == "ft/s")
    digits = 5 if field.units == "1" else 2
    axis = [f"{value:.9g}" for value in field.axis.values]
    for i, j, values in field.functions():
        place = f"{field.inline[i]},{field.crossline[j]}"
        pairs = zip(axis, values.tolist(), strict=True)
        yield "\n".join(f"{place},{at},{value:.{digits}f}" for at, value in pairs)
