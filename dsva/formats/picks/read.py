"""Any velocity file, as functions of time in m/s at the survey's line numbers."""

import numpy as np

from dsva import limits
from dsva.errors import InputError
from dsva.formats import store
from dsva.formats.columns import Malformed
from dsva.formats.picks import cards, grids, table
from dsva.formats.picks.raw import RawFile
from dsva.formats.settings import VelocityFile
from dsva.formats.text import looks_binary, read_text
from dsva.places import is_url
from dsva.progress import Progress
from dsva.survey.axes import Survey
from dsva.survey.units import METRES
from dsva.velocity.depth import time_from_interval, time_from_rms
from dsva.velocity.functions import Function, Functions, Kind, relevant_locations
from dsva.velocity.rms_kernel import Doubles

_SI = {"m/s": 1, "km/s": 1e3, "ft/s": METRES["feet"], "s": 1, "ms": 1e-3}
_SI |= {unit: _SI[f"{unit}/s"] for unit in ("m", "km", "ft")}
_FASTEST_IN_METRES = 8500
"""No crust is faster than this in m/s."""
_SLOWEST_IN_FEET = 4600
"""Water is faster than this in ft/s."""


def read_functions(
    given: VelocityFile,
    key: str,
    usual: Kind,
    survey: Survey,
    wanted: Doubles | None,
    progress: Progress,
) -> Functions:
    """The functions in a file, in m/s against two-way time in s.

    `key` is where `given` stands in the settings, and `usual` the quantity expected there. Of a
    dense field, only what lies nearest to the `wanted` locations is loaded.
    """

    def choose(places: Doubles) -> np.ndarray:
        if wanted is None:
            return np.arange(len(places))
        return relevant_locations(_locate(places, survey), wanted)

    name = f"{given.file} ({key})"
    try:
        raw = _parse(given, choose, progress)
        _check(raw)
        functions = _convert(raw, given, key, usual, survey, progress)
    except Malformed as fault:
        raise InputError(f"{name}: {fault}. Correct the file or the setting.") from None
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}. Check the name.") from None
    _warn_outside(functions, given, survey, progress)
    return functions


def _parse(given: VelocityFile, choose: grids.Choose, progress: Progress) -> RawFile:
    path = given.file
    assert path is not None
    if path.is_dir():
        inner = path if store.is_store(path) else path / "velocity.zarr"
        return grids.read_store(inner, given.quantity, choose)
    if is_url(path):
        raise Malformed("of the velocity formats, only a velocity.zarr is read from a URL")
    if given.grid:
        return grids.read_raw(path, given.grid, choose)
    with path.open("rb") as file:
        head = file.read(1 << 20)
    if grids.is_rsf(head.partition(grids.RSF_DATA_FOLLOWS)[0]):
        return grids.read_rsf(path, head, choose)
    if looks_binary(head):
        try:
            return grids.read_segy(path, given, choose, progress)
        except InputError as error:
            reason = str(error).partition(". ")[0]
            raise Malformed(f"{reason}; if it holds raw floats, describe them in `grid`") from None
    text = read_text(path, limits.TEXT_BYTES)
    if cards.is_su(text):
        return cards.read_su(text)
    if tag := cards.card_tag(text):
        return cards.read_cards(text, tag)
    return table.read_table(text, given.columns)


def _check(raw: RawFile) -> None:
    if not raw.functions:
        raise Malformed("it holds no velocities")
    for place, axis, values in raw.functions:
        name = "the function" + f" at {', '.join(f'{n:g}' for n in place)}" * bool(place)
        if len(axis) != len(values) or not len(axis):
            raise Malformed(f"{name} has {len(axis)} times and {len(values)} velocities")
        if not (np.abs([*place, *axis]) < 1e12).all() or not ((values > 0) & (values < 1e12)).all():
            raise Malformed(f"{name} has a value that is not finite, or a velocity <= 0")
    if len({len(place) for place, _, _ in raw.functions}) > 1:
        raise Malformed("some functions have two location numbers and others one")


def _convert(
    raw: RawFile, given: VelocityFile, key: str, usual: Kind, survey: Survey, progress: Progress
) -> Functions:
    """The functions in m/s against s. What neither file nor settings state is inferred."""
    known = raw.stated | given.model_dump(exclude_none=True)
    domain = known.get("domain", "time" if "s" in known.get("axis_units", "s") else "depth")
    in_depth = domain == "depth"
    kind: Kind = known.get("quantity") or ("v_interval" if in_depth else usual)  # type: ignore[assignment]
    speeds = np.concatenate([values for _, _, values in raw.functions])
    units = known.get("units") or _velocity_units(speeds, raw.usual_units, key)
    deepest = max(axis.max() for _, axis, _ in raw.functions)
    axis_units = known.get("axis_units") or _axis_units(deepest, in_depth, units, key)
    if ("s" in axis_units) == in_depth:
        raise Malformed(f"its axis is {domain}, so it cannot be in {axis_units}")
    guesses = {"quantity": kind, "units": units, "axis_units": axis_units}
    guessed = {name: value for name, value in guesses.items() if name not in known}
    unusual = raw.usual_units != units or axis_units not in ("s", "m")
    if guessed and (unusual or "quantity" in guessed):
        progress.warn(
            f"{given.file} is read as {kind} in {units} against {axis_units}. Set "
            f"{' or '.join(f'{key}.{name}' for name in guessed)} to override."
        )
    least, greatest = speeds.min(), speeds.max()
    if not limits.SLOWEST <= least * _SI[units] <= greatest * _SI[units] <= limits.FASTEST:
        raise Malformed(f"velocities of {least:g} to {greatest:g} {units} are not seismic")

    places = _locate(np.array([place for place, _, _ in raw.functions]), survey)
    members: dict[tuple[float, float], Function] = {}
    for (inline, crossline), (_, axis, values) in zip(places, raw.functions, strict=True):
        order = np.argsort(axis, kind="stable")
        axis, values = axis[order] * _SI[axis_units], values[order] * _SI[units]
        if kind == "v_rms" and ((np.diff(axis) == 0) & (np.diff(values) != 0)).any():
            raise Malformed("it gives two RMS velocities for one time and place; check its columns")
        depth = axis if in_depth and kind == "v_interval" else None
        if in_depth:
            axis = (time_from_rms if kind == "v_rms" else time_from_interval)(axis, values)
        members[inline, crossline] = Function(axis, values, inline, crossline, depth)
    return Functions(kind, list(members.values()), bool(raw.functions[0][0]))


def _velocity_units(speeds: Doubles, usual: str | None, key: str) -> str:
    """The unit that these magnitudes imply, or else the `usual` one."""
    if speeds.max() < limits.FASTEST / 1000:
        return "km/s"
    if speeds.max() > _FASTEST_IN_METRES and speeds.min() > _SLOWEST_IN_FEET / 2:
        return "ft/s"
    if speeds.max() <= _FASTEST_IN_METRES and speeds.min() < _SLOWEST_IN_FEET:
        return usual or "m/s"
    if usual:
        return usual
    raise Malformed(f"{speeds.min():g} to {speeds.max():g} could be m/s or ft/s; set {key}.units")


def _axis_units(deepest: float, in_depth: bool, units: str, key: str) -> str:
    """The unit of an axis, from its largest value and the `units` of velocity."""
    if in_depth:
        return "ft" if units == "ft/s" else "km" if deepest < 30 else "m"
    if 30 < deepest < 100:
        raise Malformed(f"times up to {deepest:g} could be s or ms; set {key}.axis_units")
    return "s" if deepest <= 30 else "ms"


def _locate(places: Doubles, survey: Survey) -> Doubles:
    """Rows of inline and crossline, for `places` that are no number, a CDP number or both
    numbers."""
    if places.shape[1] == 2:
        if len(survey.inline) == 1 and not np.ptp(places[:, 0]):
            return np.stack([np.full(len(places), survey.inline[0]), places[:, 1]], axis=1)
        return places
    unplaced = len(places) == 1 and not np.isin(places, survey.cdp).all()
    if places.shape[1] == 0 or (unplaced and len(survey.inline) > 1):
        return np.array([[survey.inline[0], survey.crossline[0]]], float)
    if len(survey.inline) == 1:
        return np.stack([np.full(len(places), survey.inline[0]), places[:, 0]], axis=1)
    order = np.argsort(survey.cdp, axis=None)
    at = np.searchsorted(survey.cdp.ravel()[order], places[:, 0]).clip(max=len(order) - 1)
    unknown = survey.cdp.ravel()[order[at]] != places[:, 0]
    if unknown.any():
        raise Malformed(
            f"CDP {places[unknown, 0][0]:g} is not a bin of this 3-D survey; give inline and "
            "crossline"
        )
    rows, columns = np.unravel_index(order[at], survey.cdp.shape)
    return np.stack([survey.inline[rows], survey.crossline[columns]], axis=1).astype(float)


def _warn_outside(
    functions: Functions, given: VelocityFile, survey: Survey, progress: Progress
) -> None:
    places = functions.locations
    corners = np.array([survey.inline[[0, -1]], survey.crossline[[0, -1]]]).T
    outside = ((places < corners[0]) | (places > corners[1])).any(axis=1)
    if outside.any() and len(places) > 1:
        progress.warn(
            f"{given.file}: {outside.sum()} of {len(places)} locations lie outside the survey "
            f"(inlines {corners[0, 0]} to {corners[1, 0]}, crosslines {corners[0, 1]} to "
            f"{corners[1, 1]}). Beyond the outermost, the nearest function is extrapolated."
        )
