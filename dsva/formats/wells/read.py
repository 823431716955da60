"""Read one file of `wells.files`, and return the vertical depth against time in each well."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid

from dsva import limits
from dsva.array_types import FloatArray
from dsva.errors import InputError
from dsva.formats.text import read_text
from dsva.formats.text_table import MalformedFileError
from dsva.formats.wells.columns import DEPTH_ROLES, LOCATION_ROLES, WellColumns
from dsva.formats.wells.las import is_las, parse_las
from dsva.formats.wells.path import complete_path, follow_deviation
from dsva.formats.wells.settings import WellFile
from dsva.formats.wells.table import parse_well_table
from dsva.progress import Progress
from dsva.survey.units import METRES_PER_SYMBOL

_ROW_INTERVAL = 0.008
"""Only one row is kept in each interval of this many seconds of two-way time. A log has thousands
of rows, but the tie needs no detail that is finer than a seismic wavelet."""

_TIME_SCATTER = 0.002
"""The time in s by which a checkshot may come before the one above it. Errors of picking do this to
closely spaced shots. A larger step back is a fault in the table."""

_LONG_GAP = 50.0
"""The user is told if a sonic log has no readings over more than this many metres. The velocity in
a gap is interpolated, which makes little difference over a shorter distance."""

_MAX_JITTER = {"cdp": 2.0, "inline": 2.0, "crossline": 2.0, "x": 50.0, "y": 50.0}
"""How far the position of one hole may step aside and back again, in line numbers or in m. Rounding
to the nearest bin does that. A larger step shows that the rows are from more than one well."""


@dataclass(frozen=True)
class WellRecord:
    """The vertical depth against two-way time that one file gives for one well, from the top."""

    name: str
    file: Path
    depth: FloatArray
    """Vertical depth in m."""
    is_below_sea_level: bool
    """Whether `depth` is counted from sea level. Otherwise it is counted from the seismic datum."""
    time: FloatArray
    """Vertical two-way time in s, from the seismic datum. For a log, it is from the first row."""
    is_log: bool
    """Whether the times come from a sonic log, and so lack the time above the first row."""
    location: dict[str, FloatArray]
    """The position of each row, under `cdp`, `inline` and `crossline`, or `x` and `y` in m. It is
    empty if the file does not say where the well is."""


def read_well_file(entry: WellFile, default_length: str, progress: Progress) -> list[WellRecord]:
    """Read a checkshot table, which may hold several wells, or a LAS file with a sonic log.

    Lengths without a unit are in `default_length`, which is "m" or "ft". Raises `InputError` if the
    file is damaged, or if its times fall with depth.
    """
    deviation = None
    if entry.deviation:
        with _naming_file(entry.deviation):
            deviation = _read_deviation(entry.deviation, default_length)
    with _naming_file(entry.file):
        text = read_text(entry.file, limits.MAX_TEXT_BYTES)
        if is_las(text):
            wells = [parse_las(text, default_length)]
        else:
            wells = parse_well_table(text, default_length)
        if len(wells) > 1 and entry.model_dump(exclude_none=True).keys() != {"file"}:
            raise MalformedFileError(
                "it holds several wells, so settings for one well cannot apply to it. Give only "
                "its name in wells.files, or give each well a file"
            )
        return [_build_record(well, deviation, entry, default_length, progress) for well in wells]


@contextmanager
def _naming_file(path: Path) -> Iterator[None]:
    """Turn a `MalformedFileError` within the `with` block into an `InputError` about `path`."""
    try:
        yield
    except MalformedFileError as error:
        raise InputError(f"{path} (wells.files): {error}.") from None


def _read_deviation(path: Path, default_length: str) -> WellColumns:
    """Read a deviation survey, and return its stations in order, with their vertical depths."""
    survey, *others = parse_well_table(read_text(path, limits.MAX_TEXT_BYTES), default_length)
    columns = complete_path(_rows_in_order(survey, required=list(survey.values)))
    if others or not ({"x", "y"} <= columns.keys() or {"dx", "dy"} <= columns.keys()):
        raise MalformedFileError(
            "it is not the deviation survey of one well. Give the columns md, inclination and "
            "azimuth, or md, tvd, x and y"
        )
    return WellColumns(survey.name, columns, survey.header)


def _rows_in_order(well: WellColumns, required: list[str]) -> dict[str, FloatArray]:
    """Sort the rows of a well by depth, and drop those that lack a depth or a `required` column.

    Of rows at the same depth, the first is kept. Other missing values are interpolated in depth,
    and columns without any value are dropped.
    """
    columns = {role: values for role, values in well.values.items() if np.isfinite(values).any()}
    # Measured depth is preferred, because it also increases where the hole is horizontal.
    depth_roles = [role for role in ("md", *DEPTH_ROLES) if role in columns]
    if not depth_roles:
        raise MalformedFileError("it has no depths. Head their column depth, tvdss, tvd or md")
    depth = columns[depth_roles[0]]
    needed_columns = [depth, *(columns[role] for role in required if role in columns)]
    complete_rows = np.flatnonzero(np.isfinite(needed_columns).all(axis=0))
    rows = complete_rows[np.unique(depth[complete_rows], return_index=True)[1]]
    if len(rows) < 2:
        raise MalformedFileError(
            f"it has fewer than two complete rows for {well.name or 'the well'}. Add more rows"
        )
    sorted_columns = {}
    for role, values in columns.items():
        known = np.flatnonzero(np.isfinite(values) & np.isfinite(depth))
        known = known[np.unique(depth[known], return_index=True)[1]]
        if len(known):
            sorted_columns[role] = np.interp(depth[rows], depth[known], values[known])
        if role in required:
            sorted_columns[role] = values[rows]
    return sorted_columns


def _build_record(
    well: WellColumns,
    deviation: WellColumns | None,
    entry: WellFile,
    default_length: str,
    progress: Progress,
) -> WellRecord:
    """Convert the columns of a `well` to vertical depth, two-way time and position.

    The settings in `entry` overrule the file's header, and that overrules the header of the
    `deviation` survey.
    """
    name = entry.name or well.name or entry.file.stem
    time_roles = [
        role
        for role in ("twt", "owt", "sonic")
        if role in well.values and np.isfinite(well.values[role]).any()
    ]
    if not time_roles:
        raise MalformedFileError("it has no times. Head their column `twt (s)` or `owt (ms)`")
    time_role = time_roles[0]
    columns = _rows_in_order(well, required=[time_role])
    _refuse_mixed_wells(columns)
    header = well.header
    if deviation:
        columns = follow_deviation(columns, deviation.values)
        header = deviation.header | header
    columns = complete_path(columns)

    kelly_bushing = entry.kelly_bushing
    if kelly_bushing is None:
        kelly_bushing = header.get("kelly_bushing")
    depth_role = next(role for role in DEPTH_ROLES if role in columns)
    depth = columns[depth_role]
    is_from_wellhead = depth_role in ("tvd", "md")
    if depth_role == "depth" and entry.kelly_bushing is not None:
        is_from_wellhead = True
    elif depth_role == "depth" and kelly_bushing:
        progress.warn(
            f"{entry.file} states a kelly bushing, but its column `depth` is taken to be below the "
            "seismic datum. If it is below the kelly bushing, head it `tvd` or `md`."
        )
    if is_from_wellhead and kelly_bushing is None:
        progress.warn_of_fault(
            f"{entry.file} does not give the elevation from which its depths are measured, so they "
            "are counted from the seismic datum. Set kelly_bushing for this file in wells.files."
        )
    is_below_sea_level = depth_role == "tvdss"
    if is_from_wellhead and kelly_bushing is not None:
        depth = depth - kelly_bushing
        is_below_sea_level = True
    if depth_role == "md":
        progress.note(f"{entry.file} has only measured depths, so {name} is taken to be vertical.")

    if time_role == "sonic":
        time = 2 * cumulative_trapezoid(columns["sonic"], depth, initial=0)
        if np.diff(depth).max() > _LONG_GAP:
            progress.warn(
                f"{entry.file}: the sonic log has a gap of {np.diff(depth).max():.0f} m, across "
                "which its velocity is interpolated."
            )
    else:
        time = columns[time_role] * (2 if time_role == "owt" else 1)
    rows = _select_descending_rows(depth, time, name)
    location = _locate_rows(columns, header, entry, METRES_PER_SYMBOL[default_length])
    return WellRecord(
        name=name,
        file=entry.file,
        depth=depth[rows],
        is_below_sea_level=is_below_sea_level,
        time=time[rows],
        is_log=time_role == "sonic",
        location={role: values[rows] for role, values in location.items()},
    )


def _refuse_mixed_wells(columns: dict[str, FloatArray]) -> None:
    """Raise `MalformedFileError` if rows in order of depth alternate between distant positions."""
    for role, max_jitter in _MAX_JITTER.items():
        steps = np.diff(columns.get(role, []))
        jumps = steps[np.abs(steps) > max_jitter]
        # A deviated hole may turn back, but it does not retrace its last step exactly.
        retraced = np.flatnonzero(np.isclose(jumps[1:], -jumps[:-1], rtol=0, atol=1e-3))
        if len(retraced):
            raise MalformedFileError(
                f"its column {role} jumps to and fro by {abs(jumps[retraced[0]]):g} as the depth "
                "increases. If it holds several wells, name them in a column `well`. Otherwise "
                "check for a mistyped row"
            )


def _select_descending_rows(depth: FloatArray, time: FloatArray, name: str) -> np.ndarray:
    """Return the indices of rows whose vertical depth in m and time in s both increase.

    The rows are at least about `_ROW_INTERVAL` apart. Raises `MalformedFileError` if the time falls
    where the depth increases. `name` is the name of the well, for that message.
    """
    rows = np.flatnonzero(np.r_[True, depth[1:] > np.maximum.accumulate(depth)[:-1]])
    falls = np.flatnonzero(np.diff(time[rows]) < -_TIME_SCATTER)
    if len(falls):
        upper, lower = rows[falls[0] : falls[0] + 2]
        raise MalformedFileError(
            f"the times of {name} fall with depth, from {time[upper]:.4g} s at "
            f"{depth[upper]:.0f} m to {time[lower]:.4g} s at {depth[lower]:.0f} m. Check for a "
            "mistyped row, for times that are in reverse order, or for two wells in a table "
            "without a column `well`"
        )
    kept = [rows[0]]
    for row in rows[1:]:
        if time[row] - time[kept[-1]] > 0.999 * _ROW_INTERVAL:
            kept.append(row)
    if len(kept) < 2:
        raise MalformedFileError(
            f"the times of {name} span only {np.ptp(time):.2g} s. Check their unit"
        )
    return np.array(kept)


def _locate_rows(
    columns: dict[str, FloatArray], header: dict[str, float], entry: WellFile, metres: float
) -> dict[str, FloatArray]:
    """Return the numbers that locate each row of a well, by role. Coordinates are in m.

    They come from the settings in `entry`, or else from the `columns`, or else from the `header`.
    `metres` is the length in m of the unit of the coordinates in the settings.
    """
    row_count = len(next(iter(columns.values())))
    settings = entry.model_dump(include=set(LOCATION_ROLES), exclude_none=True)
    settings |= {role: settings[role] * metres for role in settings.keys() & {"x", "y"}}
    in_columns = {role: columns[role] for role in LOCATION_ROLES if role in columns}
    in_header = {role: header[role] for role in LOCATION_ROLES if role in header}
    # An inline number alone only says which 2-D line the well lies on.
    is_set = bool(settings.keys() - {"inline"})
    location = settings if is_set else (in_columns or in_header) | settings
    location = {role: np.full(row_count, value, float) for role, value in location.items()}

    if {"x", "y"} <= in_columns.keys() and "x" in settings:
        # The settings move the wellhead, and the hole keeps its shape.
        columns = {f"d{role}": columns[role] - columns[role][0] for role in "xy"} | columns
    has_path = {"dx", "dy"} <= columns.keys() and (is_set or "x" not in in_columns)
    if not has_path or not np.any([columns["dx"], columns["dy"]]):
        return location
    if not {"x", "y"} <= location.keys():
        raise MalformedFileError(
            "the well is deviated, so it needs the coordinates of its wellhead. Set x and y for "
            "this file in wells.files"
        )
    return {role: location[role] + columns[f"d{role}"] for role in "xy"}
