"""Any velocity file, as functions of time in m/s at the survey's line numbers."""

import numpy as np
from numpy.typing import NDArray

from dsva import limits
from dsva.errors import InputError
from dsva.formats import packing, store
from dsva.formats.columns import Malformed
from dsva.formats.picks import cards, grids, keywords, table
from dsva.formats.picks.convert import convert
from dsva.formats.picks.locate import locate
from dsva.formats.picks.raw import Curve, RawFile, listed
from dsva.formats.settings import VelocityFile
from dsva.formats.text import decoded, read_text
from dsva.places import is_url
from dsva.progress import Progress
from dsva.storage import opened
from dsva.survey.axes import Survey
from dsva.velocity.functions import Functions, Kind, relevant_locations
from dsva.velocity.rms_kernel import Doubles

_HUGE = 1e12
"""No location, time or velocity is this large."""


def read_functions(
    given: VelocityFile,
    key: str,
    usual: Kind,
    survey: Survey | None,
    wanted: Doubles | None,
    progress: Progress,
) -> Functions:
    """The functions in a file, in m/s against two-way time in s.

    `key` is where `given` stands in the settings, and `usual` the quantity expected there. Of a
    dense field, only what lies nearest to the `wanted` locations is loaded. Without a `survey`,
    locations stay the numbers that they are.
    """
    name = f"{given.file} ({key})"
    try:
        raw = _parse(given, progress)
        if not raw.count:
            raise Malformed("it holds no velocities")
        if not all((np.abs(own) < _HUGE).all() for own in raw.places.values()):
            raise Malformed("it has a location that is not finite")
        where = _located(raw, given, survey, progress) if survey else _as_numbered(raw)
        chosen = np.flatnonzero(np.isfinite(where).all(axis=1))
        if wanted is not None:
            bins = where[chosen] @ [1, 1j]
            chosen = chosen[np.isin(bins, bins[relevant_locations(where[chosen], wanted)])]
        curves = _checked(raw, chosen)
        functions = convert(raw, curves, where, given, key, usual, progress)
    except Malformed as fault:
        raise InputError(f"{name}: {fault}. Correct the file or the setting.") from None
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}. Check the name.") from None
    if survey and "datum" in raw.stated:
        progress.warn(
            f"{given.file} is on a flat datum of {raw.stated['datum']}, and is used as it is. For "
            "gathers on a floating datum, export it with --datum floating."
        )
    if raw.unused:
        progress.warn(
            f"{given.file}: not used, as empty or not understood: {'; '.join(raw.unused)}."
        )
    for lines in listed("line", raw.notes):
        progress.note(f"{given.file}: taken as notes: {lines}.")
    return functions


def _parse(given: VelocityFile, progress: Progress) -> RawFile:
    path = given.file
    assert path is not None
    if path.is_dir():
        inner = path if store.is_store(path) else path / "velocity.zarr"
        return grids.read_store(inner, given.quantity)
    if is_url(path):
        raise Malformed("of the velocity formats, only a velocity.zarr is read from a URL")
    if given.grid:
        return grids.read_raw(path, given.grid)
    if program := packing.packer(path):
        packing.refuse(program, path)
    with opened(path) as file:
        head = file.read(1 << 20)
    if grids.is_rsf(head.partition(grids.RSF_DATA_FOLLOWS)[0]):
        return grids.read_rsf(path, head)
    if decoded(head[:8192]) is None:
        try:
            return grids.read_segy(path, given, progress)
        except InputError as error:
            reason = str(error).partition(". ")[0]
            raise Malformed(f"{reason}; if it holds raw floats, describe them in `grid`") from None
    text = read_text(path, limits.TEXT_BYTES)
    if cards.is_su(text):
        return cards.read_su(text)
    if tag := cards.card_tag(text):
        return cards.read_cards(text, tag)
    if keywords.is_keyed(text):
        return keywords.read_keywords(text, given)
    return table.read_table(text, given)


def _located(raw: RawFile, given: VelocityFile, survey: Survey, progress: Progress) -> Doubles:
    """The inline and crossline of each function, with a word on how many lie in the survey."""
    found, doubts = locate(raw.places, raw.count, survey, raw.stated.get("xy_units"))
    for doubt in (*raw.guesses, *doubts):
        progress.warn(f"{given.file}: {doubt}. Name its columns in `columns` to override.")
    outside, lost = found.distance(survey) > 0, np.isnan(found.where).any(axis=1)
    read = f"{given.file}: {raw.count} function{'s' * (raw.count > 1)} read"
    inside = f", located by {found.by}; {raw.count - outside.sum()} inside the survey."
    progress.note(read + (inside if found.by else ", for the whole survey."))
    if outside.any() and raw.count > 1:
        spans = (f"{lines[0]} to {lines[-1]}" for lines in (survey.inline, survey.crossline))
        progress.warn(
            f"{given.file}: {outside.sum()} of {raw.count} locations lie outside the survey "
            "(inlines {}, crosslines {}). ".format(*spans)
            + f"{lost.sum()} have no place on its lines, and are not used. " * bool(lost.any())
            + "Beyond the outermost, the nearest function is extrapolated."
        )
    return found.where


def _as_numbered(raw: RawFile) -> Doubles:
    """The functions' own inline and crossline or CDP numbers."""
    numbers = [own for name, own in raw.places.items() if name not in ("x", "y")][:2]
    if raw.count > 1 and not numbers:
        raise Malformed("it is located by X and Y, which need the gathers' coordinates")
    if len(numbers) == 2 and "inline" not in raw.places and "cdp" in raw.places:
        numbers = [raw.places["cdp"]]
    if {"inline", "crossline"} <= raw.places.keys():
        numbers = [raw.places["inline"], raw.places["crossline"]]
    return np.stack([np.ones(raw.count)] * (2 - len(numbers)) + numbers, axis=1)


def _checked(raw: RawFile, chosen: NDArray[np.intp]) -> dict[int, Curve]:
    """The `chosen` functions that hold any velocity, by their indices."""
    curves = dict(zip(chosen.tolist(), raw.load(chosen), strict=True))
    for index, (axis, values) in curves.items():
        name = "the function" + f" at {raw.place_name(index)}" * bool(raw.places)
        if len(axis) != len(values):
            raise Malformed(f"{name} has {len(axis)} times and {len(values)} velocities")
        if not (np.abs(axis) < _HUGE).all() or not ((values > 0) & (values < _HUGE)).all():
            raise Malformed(f"{name} has a value that is not finite, or a velocity <= 0")
    empty = [index for index, (axis, _) in curves.items() if not len(axis)]
    if len(empty) == len(curves):
        raise Malformed("it holds no velocities")
    raw.unused += listed("location", [raw.place_name(index) for index in empty])
    return {index: curve for index, curve in curves.items() if len(curve[0])}
