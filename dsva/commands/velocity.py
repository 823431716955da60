"""The commands `dsva velocity convert`, `smooth`, `scale` and `merge`, which need no gathers.

Each command reads its input as a `LocatedField`, changes it, and delivers it in the form that the
options ask for. The help text of the commands explains each option.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
import xarray as xr
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dsva.array_types import FloatArray
from dsva.commands.export import choose_format
from dsva.errors import InputError
from dsva.exports.located_field import check_grid_size, write_located_field
from dsva.formats.settings import HeaderText, LengthUnit
from dsva.formats.velocity_files.whole_field import FieldSource, read_whole_field
from dsva.formats.velocity_files.write import GRID_FORMATS, files_to_write
from dsva.progress import Progress
from dsva.schema import (
    Count,
    NonNegative,
    Number,
    OneOrMany,
    PathOrUrl,
    Positive,
    SeismicVelocity,
    SettingsSection,
)
from dsva.velocity import editing
from dsva.velocity.functions import VelocityKind
from dsva.velocity.located_field import Domain, LocatedField, Places
from dsva.velocity.nodes import grid_locations
from dsva.velocity.quantities import move_datum
from dsva.workflow.protect_inputs import check_output_file
from dsva.workflow.rerun_record import describe_stale_rerun

_KIND_BY_WHAT: dict[str | None, VelocityKind] = {
    "rms": "v_rms",
    "interval": "v_interval",
    "average": "v_average",
}
"""The kind of velocity for each value of `--what`."""

_DEFAULT_STEPS = {"time": (0.004, 0.04), "metres": (5.0, 50.0), "feet": (15.0, 150.0)}
"""The sample interval in s, m or ft of a field that cannot keep its samples: first for SEG-Y, RSF
and CSV, and then for the formats of picks. `dsva export` uses the same intervals."""

_PERCENT_RANGE = (50, 200)
"""The percentages by which a velocity may be scaled. A smaller number is surely meant as a change,
such as 2 for 102."""

_DATUM_TOLERANCE = 0.5
"""Two fields are on the same datum if its elevations differ by less than this many m, which is
less than 1 ms of two-way time."""

_FILE_OPTIONS = ("format", "units", "locate", "text", "overwrite")
"""The options that mean nothing unless a file is written."""


def _as_percent_table(value: Any) -> Any:
    """Turn a single percentage into a list with one pair of time and percentage."""
    return value if isinstance(value, list | tuple) else [(0, value)]


def _check_percent_table(table: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Refuse times that do not increase, and percentages that must have been meant as changes."""
    if any(earlier[0] >= later[0] for earlier, later in pairwise(table)):
        raise ValueError("the times must increase")
    lowest, highest = _PERCENT_RANGE
    if not all(lowest <= percent <= highest for _, percent in table):
        raise ValueError(f"give {lowest} to {highest}; 102 makes the velocity 2% faster")
    return table


def _check_corners(corners: list[float]) -> list[float]:
    """Refuse a taper that is not two or four numbers, with a width between each pair."""
    slopes_have_width = all(a < b for a, b in zip(corners[::2], corners[1::2], strict=False))
    if len(corners) not in (2, 4) or corners != sorted(corners) or not slopes_have_width:
        raise ValueError("give two or four increasing numbers")
    return corners


_PerAxis = Field(min_length=1, max_length=2)
_Corners = Annotated[list[Number], OneOrMany, AfterValidator(_check_corners)]


class OutputSettings(SettingsSection):
    """The options that all four commands share, which give the form of the result."""

    out: PathOrUrl | None = None
    what: Literal["rms", "interval", "average"] | None = None
    format: Literal["segy", "su", "velf", "handvel", "vfunc", "csv", "rsf"] | None = None
    domain: Domain | None = None
    units: LengthUnit | None = None
    datum: Literal["floating"] | Annotated[Number, Field(ge=-12_000, le=10_000)] | None = None
    replacement_velocity: SeismicVelocity | None = None
    locate: Literal["bins", "lines", "xy"] = "bins"
    every: Annotated[list[Count], OneOrMany, _PerAxis] | None = None
    increment: Annotated[list[Count], OneOrMany, _PerAxis] | None = None
    text: HeaderText = []
    step: Positive | None = None
    overwrite: bool = False


class ConvertSettings(OutputSettings):
    """The options of `dsva velocity convert`."""

    input: FieldSource = FieldSource()


class SmoothSettings(ConvertSettings):
    """The options of `dsva velocity smooth`."""

    lateral: NonNegative = 0
    time: Annotated[NonNegative, Field(le=10)] = 0
    depth: NonNegative = 0
    bin_size: Annotated[list[Positive], OneOrMany, _PerAxis] | None = None
    keep_water: bool = True

    @model_validator(mode="after")
    def _require_length(self) -> Self:
        """Require a smoothing length, and only one vertical length."""
        if not (self.lateral or self.time or self.depth):
            raise ValueError("give a length: --lateral in m, --time in s or --depth in m")
        if self.time and self.depth:
            raise ValueError("give --time or --depth, but not both")
        return self


class ScaleSettings(ConvertSettings):
    """The options of `dsva velocity scale`."""

    percent: Annotated[
        list[tuple[Annotated[NonNegative, Field(le=30)], Number]],
        Field(min_length=1),
        BeforeValidator(_as_percent_table),
        AfterValidator(_check_percent_table),
    ]


class MergeSettings(OutputSettings):
    """The options of `dsva velocity merge`."""

    a: FieldSource = FieldSource()
    b: FieldSource = FieldSource()
    time: _Corners | None = None
    depth: _Corners | None = None
    inlines: _Corners | None = None
    crosslines: _Corners | None = None

    @model_validator(mode="after")
    def _require_taper(self) -> Self:
        """Require a taper, and only one vertical taper."""
        if not (self.time or self.depth or self.inlines or self.crosslines):
            raise ValueError("give a taper: --time, --depth, --inlines or --crosslines")
        if self.time and self.depth:
            raise ValueError("give --time or --depth, but not both")
        return self


def convert(
    settings: ConvertSettings, dataset: xr.Dataset | None, progress: Progress
) -> LocatedField:
    """Convert the `dataset`, or else the input file, and write any output file."""
    _check_output(settings, [settings.input])
    field = _read(settings.input, dataset, "input", settings, progress)
    return _deliver(field, field, settings, progress)


def smooth(
    settings: SmoothSettings, dataset: xr.Dataset | None, progress: Progress
) -> LocatedField:
    """Smooth the `dataset`, or else the input file, and write any output file."""
    _check_output(settings, [settings.input])
    original = _read(settings.input, dataset, "input", settings, progress)
    domain = _working_domain(original, in_time=bool(settings.time), in_depth=bool(settings.depth))
    field, water_base = editing.smooth_slowness(
        _converted(original, "v_interval", domain, progress),
        lateral_width=settings.lateral,
        vertical_width=settings.time or settings.depth,
        bin_size=settings.bin_size,
        keeps_water=settings.keep_water,
    )
    changes = _percent_changes_of_rms(original, field)
    progress.note(
        f"The smoothing changes RMS velocity by {changes.mean():.1f}% on average, and by at most "
        f"{changes.max():.1f}%."
    )
    if len(water_base):
        unit = "s" if domain == "time" else "m"
        progress.note(
            f"The water layer is kept at {len(water_base)} of {len(field.functions)} locations. "
            f"Its base is at {water_base.min():g} to {water_base.max():g} {unit}."
        )
    return _deliver(field, original, settings, progress)


def _percent_changes_of_rms(before: LocatedField, after: LocatedField) -> FloatArray:
    """Return the size in per cent of the change in RMS velocity, at every sample of `before`."""
    old_functions, new_functions = (
        field.converted("v_rms", "time")[0].functions for field in (before, after)
    )
    ratios = [
        np.interp(old.time, new.time, new.values) / old.values
        for old, new in zip(old_functions, new_functions, strict=True)
    ]
    return 100 * np.abs(np.concatenate(ratios) - 1)


def scale(settings: ScaleSettings, dataset: xr.Dataset | None, progress: Progress) -> LocatedField:
    """Scale the `dataset`, or else the input file, and write any output file."""
    _check_output(settings, [settings.input])
    original = _read(settings.input, dataset, "input", settings, progress)
    kind = _KIND_BY_WHAT.get(settings.what, original.kind)
    time, percent = np.transpose(settings.percent)
    field = _converted(original, kind, original.domain, progress)
    return _deliver(editing.scale_field(field, time, percent / 100), original, settings, progress)


def merge(
    settings: MergeSettings, datasets: list[xr.Dataset | None], progress: Progress
) -> LocatedField:
    """Blend fields A and B, and write any output file.

    `datasets` holds the Dataset of A and of B, or None for a field that comes from a file.
    """
    _check_output(settings, [settings.a, settings.b])
    original = _read(settings.a, datasets[0], "a", settings, progress)
    kind = _KIND_BY_WHAT.get(settings.what, original.kind)
    domain = _working_domain(original, in_time=bool(settings.time), in_depth=bool(settings.depth))
    first = _converted(original, kind, domain, progress)
    second = _read(settings.b, datasets[1], "b", settings, progress)
    second = _converted(second, kind, domain, progress)

    first, second = _at_common_places(first, second)
    if first.places.located_by in ("xy", "nothing") and (settings.inlines or settings.crosslines):
        raise InputError(
            f"{first.name} has no line or CDP numbers. Leave out --inlines and --crosslines."
        )
    inline, crossline = first.places.lines.T
    lateral_weight = editing.Taper(settings.inlines or []).weight(inline)
    lateral_weight *= editing.Taper(settings.crosslines or []).weight(crossline)
    vertical = editing.Taper(settings.time or settings.depth or [])
    begins_below_fields = vertical.corners and vertical.corners[0] >= max(first.end, second.end)
    if begins_below_fields or not lateral_weight.any():
        raise InputError(
            f"The taper gives {second.name} no weight anywhere. The fields cover inlines "
            f"{inline.min():g} to {inline.max():g} and crosslines or CDPs {crossline.min():g} to "
            f"{crossline.max():g}, down to {max(first.end, second.end):g} "
            f"{'s' if domain == 'time' else 'm'}. Move the taper."
        )
    field = editing.blend_fields(first, second, lateral_weight, vertical)
    return _deliver(field, original, settings, progress)


def _working_domain(field: LocatedField, *, in_time: bool, in_depth: bool) -> Domain:
    """Return the vertical axis that an option names, or else the axis of the field."""
    if in_time:
        return "time"
    return "depth" if in_depth else field.domain


def _check_output(settings: OutputSettings, sources: list[FieldSource]) -> None:
    """Raise `InputError` if the options contradict each other, or the output may not be written.

    An input is never replaced. Any other file is replaced only with `--overwrite`.
    """
    if settings.every and settings.increment:
        raise InputError("Give --every or --increment, but not both.")
    path = settings.out
    if path is None:
        for option in settings.model_dump(exclude_defaults=True, include={*_FILE_OPTIONS}):
            raise InputError(f"`{option}` is for a file. Name the file in `out`, or leave it out.")
        return

    file_format = choose_format(path, settings.format)
    if settings.locate == "xy" and file_format in GRID_FORMATS:
        raise InputError(f"{path}: --locate is for the text formats. SEG-Y always holds X and Y.")
    if settings.locate == "lines" and file_format == "su":
        raise InputError(f"{path}: Seismic Unix lists hold only CDP numbers. Leave out --locate.")
    if settings.text and file_format != "segy":
        raise InputError(f"{path}: --text is for the text header of SEG-Y. Leave it out.")

    inputs = [source.file for source in sources if source.file]
    for file in files_to_write(path, file_format):
        check_output_file(file, inputs, overwrite=settings.overwrite)


def _read(
    source: FieldSource,
    dataset: xr.Dataset | None,
    key: str,
    settings: OutputSettings,
    progress: Progress,
) -> LocatedField:
    """Read a field from the `dataset` or else from the file `source`, and say what it holds."""
    if source.file and (stale_message := describe_stale_rerun(source.file)):
        progress.warn(stale_message)
    field = read_whole_field(source, dataset, key, _KIND_BY_WHAT.get(settings.what), progress)
    count = len(field.functions)
    noun = "functions" if count > 1 else "function"
    unit = "s" if field.domain == "time" else "m"
    progress.note(f"{field.name}: {count} {noun} of {field.kind}, down to {field.end:g} {unit}.")
    return field


def _converted(
    field: LocatedField, kind: VelocityKind, domain: Domain, progress: Progress
) -> LocatedField:
    """Convert a field to a kind of velocity and a domain, and warn of any impossible picks."""
    converted, fitted_count = field.converted(kind, domain)
    if fitted_count:
        progress.warn(
            f"{field.name}: {fitted_count} of {len(field.functions)} functions change too abruptly "
            "for any real layers. A smooth interval velocity is fitted to each of them. Check "
            "their picks."
        )
    return converted


def _at_common_places(
    first: LocatedField, second: LocatedField
) -> tuple[LocatedField, LocatedField]:
    """Interpolate two fields to the places of both, and check that they are on the same datum.

    If either field is located only by coordinates, the places of the first field are used.
    """
    kinds = {first.places.located_by, second.places.located_by}
    by_xy = "xy" in kinds and "nothing" not in kinds
    have_one_line = not any(np.ptp(field.places.lines[:, 0]) for field in (first, second))
    have_xy = all(np.isfinite(field.places.centre).all() for field in (first, second))
    if (by_xy and not have_xy) or (kinds == {"cdp", "lines"} and not have_one_line):
        raise InputError(
            f"{first.name} and {second.name} locate their functions in different ways. Give both "
            "with CDP numbers, both with inline and crossline, or both with X and Y."
        )
    if kinds == {"cdp", "lines"}:  # A file of CDP numbers lies on the line of the other file.
        lines = second.places.lines.copy()
        lines[:, 0] = first.places.lines[0, 0]
        second = replace(second, places=replace(second.places, lines=lines))

    if first.places.located_by == "nothing":
        places = second.places
    elif by_xy or second.places.located_by == "nothing":
        places = first.places
    else:
        places = _union_of_places(first.places, second.places)
        second_datum = second.places.at(places.lines).datum
        first_datum = first.places.at(places.lines).datum
        is_shared = np.isin(places.lines @ [1, 1j], first.places.lines @ [1, 1j])
        is_shared &= np.isin(places.lines @ [1, 1j], second.places.lines @ [1, 1j])
        _require_same_datum(first_datum[is_shared], second_datum[is_shared], first, second)
    if not np.ptp(first.places.datum) or not np.ptp(second.places.datum):
        _require_same_datum(first.places.datum[:, None], second.places.datum[:1], first, second)
        _require_same_datum(first.places.datum[:1], second.places.datum, first, second)
    return first.at(places, by_xy=by_xy), second.at(places, by_xy=by_xy)


def _union_of_places(first: Places, second: Places) -> Places:
    """Return the places of the first field, followed by those that only the second field has.

    Whatever the second field does not know about a place is interpolated from the first.
    """
    is_new = ~np.isin(second.lines @ [1, 1j], first.lines @ [1, 1j])
    added = second.take(np.flatnonzero(is_new))
    if is_new.any():
        interpolated = first.at(added.lines)
        for name in ("centre", "cdp", "datum"):
            is_unknown = np.isnan(getattr(added, name))
            getattr(added, name)[is_unknown] = getattr(interpolated, name)[is_unknown]
    return first.followed_by(added)


def _require_same_datum(
    elevation: FloatArray, other_elevation: FloatArray, first: LocatedField, second: LocatedField
) -> None:
    """Raise `InputError` if the known elevations in m of two fields' datums differ."""
    if (np.abs(elevation - other_elevation) > _DATUM_TOLERANCE).any():
        raise InputError(
            f"{first.name} and {second.name} are on different datums. Bring them to one datum with "
            "dsva velocity convert --datum."
        )


def _select_places(field: LocatedField, settings: OutputSettings) -> LocatedField:
    """Keep the functions that `--every` asks for, or interpolate to the lines of `--increment`.

    A 2-D line is never left out.
    """
    counts = settings.every or settings.increment
    if not counts:
        return field
    places = field.places
    if settings.increment and places.located_by in ("xy", "nothing"):
        raise InputError(f"{field.name} has no line or CDP numbers. Leave out --increment.")
    inlines, crosslines = (np.unique(numbers) for numbers in places.lines.T)
    is_3d = len(inlines) > 1 and not field.has_separate_lines

    if settings.every:
        is_kept = np.isin(places.lines[:, 0], inlines[:: counts[0] if is_3d else 1])
        is_kept &= np.isin(places.lines[:, 1], crosslines[:: counts[-1]])
        if not is_kept.any():
            raise InputError(f"--every leaves no function of {field.name}. Use --increment.")
        return field.at(places.take(np.flatnonzero(is_kept)))

    def multiples(numbers: FloatArray, count: int) -> FloatArray:
        """Return the multiples of `count` from the first to the last of these line numbers."""
        check_grid_size(field, np.ptp(numbers) / count, len(field.functions[0].time))
        found = np.arange(np.ceil(numbers[0] / count), numbers[-1] // count + 1) * count
        if not len(found):
            raise InputError(
                f"--increment {count}: no number from {numbers[0]:g} to {numbers[-1]:g} is a "
                f"multiple of {count}. Choose another increment, or use --every."
            )
        return found

    inlines = multiples(inlines, counts[0]) if is_3d else inlines
    crosslines = multiples(crosslines, counts[-1])
    check_grid_size(field, len(inlines) * len(crosslines), len(field.fine_axis()))
    return field.at(places.at(grid_locations(inlines, crosslines)))


def _on_datum(field: LocatedField, settings: OutputSettings) -> LocatedField:
    """Refer a field to the datum that `--datum` asks for."""
    elevation = field.places.datum
    if settings.datum is None:
        if settings.replacement_velocity:
            raise InputError("--replacement-velocity is for a change of datum. Give --datum too.")
        return field
    if settings.datum == "floating":
        if np.isfinite(elevation).all() and not np.ptp(elevation):
            raise InputError(
                f"{field.name} is on a flat datum, and does not hold the floating datum. Use dsva "
                "export --datum floating on the results of its run."
            )
        return field
    if not np.isfinite(elevation).all():
        key = "a" if isinstance(settings, MergeSettings) else "input"
        raise InputError(
            f"{field.name} does not state its datum. Give its elevation in m with "
            f"--set {key}.datum=ELEVATION."
        )
    replacement_velocity = settings.replacement_velocity or field.replacement_velocity
    if not replacement_velocity:
        raise InputError(
            f"{field.name} does not state its replacement velocity. Give --replacement-velocity."
        )

    heights = settings.datum - elevation
    functions = [
        move_datum(function, field.kind, height, replacement_velocity)
        for function, height in zip(field.functions, heights, strict=True)
    ]
    if not all(len(function.time) for function in functions):
        raise InputError(
            f"A datum of {settings.datum:g} m lies below the end of a function of {field.name}. "
            "Raise it."
        )
    places = replace(
        field.places,
        datum=np.full(len(functions), float(settings.datum)),
        sea_floor=field.places.sea_floor + 2 * heights / replacement_velocity,
    )
    return replace(
        field,
        functions=functions,
        places=places,
        replacement_velocity=replacement_velocity,
        has_working_samples=field.has_working_samples or field.is_densely_sampled,
    )


def _deliver(
    field: LocatedField, original: LocatedField, settings: OutputSettings, progress: Progress
) -> LocatedField:
    """Bring a field to the form that the options ask for, write any output file, and return it.

    Where the options say nothing, the result has the form of the `original` field that was read.
    """
    kind = _KIND_BY_WHAT.get(settings.what, original.kind)
    domain = settings.domain or original.domain
    field = _converted(field, kind, domain, progress)
    field = _on_datum(_select_places(field, settings), settings)
    if settings.out:
        file_format = choose_format(settings.out, settings.format)
        units = settings.units or original.length_unit
        grid_step, pick_step = _DEFAULT_STEPS["time" if domain == "time" else units]
        write_located_field(
            settings.out,
            field,
            file_format=file_format,
            units=units,
            locate=settings.locate,
            step=settings.step,
            default_step=grid_step if file_format in (*GRID_FORMATS, "csv") else pick_step,
            text=settings.text,
            overwrite=settings.overwrite,
            progress=progress,
        )
    return field
