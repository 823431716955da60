"""Convert velocity functions, read without any seismic data, to a Dataset or a velocity file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from dsva import limits
from dsva.array_types import FloatArray, IndexArray
from dsva.errors import InputError
from dsva.exports.text_header import describe_grid
from dsva.formats import store
from dsva.formats.velocity_files.write import GRID_FORMATS, ExportBins, ExportField, write_field
from dsva.processing.statics import describe_datum_elevation
from dsva.progress import Progress
from dsva.survey.axes import TimeAxis, running_cdp
from dsva.survey.units import METRES_PER_UNIT, LengthName
from dsva.velocity.located_field import LocatedField, even_axis
from dsva.velocity.nodes import grid_locations

_LONG_NAMES = {
    "v_rms": "RMS velocity",
    "v_interval": "interval velocity",
    "v_average": "average velocity",
}
"""What each kind of velocity is called in a Dataset."""

_CARD_FORMATS = ("velf", "handvel", "vfunc")
"""The formats that hold only whole ms, metres or feet."""

_MAX_GRID_VALUES = 2_000_000_000
"""The most velocities on the grid of a result. This many take 16 GB of memory."""


def _grid_of(field: LocatedField) -> tuple[FloatArray, FloatArray, IndexArray, IndexArray]:
    """Return the inlines and crosslines that have functions, and each function's index in them."""
    inlines, rows = np.unique(field.places.lines[:, 0], return_inverse=True)
    crosslines, columns = np.unique(field.places.lines[:, 1], return_inverse=True)
    return inlines, crosslines, rows, columns


def check_grid_size(field: LocatedField, bin_count: float, sample_count: float) -> None:
    """Raise `InputError` if a field would be too large on a grid of this many bins and samples."""
    limits.check_size("Samples in a function", sample_count, limits.MAX_SAMPLES, "Raise --step.")
    remedy = "Raise --step, or use fewer locations."
    limits.check_size(f"{field.name}: values", bin_count * sample_count, _MAX_GRID_VALUES, remedy)


def _axis_with_step(field: LocatedField, step: float) -> FloatArray:
    """Return an axis from zero to the bottom of a field, with this `step` in s or m."""
    check_grid_size(field, len(field.functions), field.end / step)
    return even_axis(0, field.end, step)


def _fill_grid(field: LocatedField, sample_count: int) -> LocatedField:
    """Return the field at every crossing of its inlines and crosslines, inline by inline."""
    inlines, crosslines, _, _ = _grid_of(field)
    check_grid_size(field, len(inlines) * len(crosslines), sample_count)
    return field.at(field.places.at(grid_locations(inlines, crosslines)))


def to_dataset(field: LocatedField, step: float | None) -> xr.Dataset:
    """Return a field on (inline, crossline, time or depth), in m/s.

    `step` is the sample interval in s or m. If it is None, a closely sampled field keeps its
    samples, and picks are sampled closely. A bin without a function is interpolated.
    """
    axis = _axis_with_step(field, step) if step else field.fine_axis()
    inlines, crosslines, _, _ = _grid_of(field)
    shape = len(inlines), len(crosslines)
    field = _fill_grid(field, len(axis))
    places = field.places

    maps = {
        "cdp": places.cdp,
        "cdp_x": places.centre.real,
        "cdp_y": places.centre.imag,
        "sea_floor": places.sea_floor,
    }
    maps = {name: values.reshape(shape) for name, values in maps.items()}
    if not np.isfinite(places.centre).all():
        del maps["cdp_y"]
    known_maps = {name: values for name, values in maps.items() if np.isfinite(values).all()}
    dataset = store.make_dataset(depth=False, inline=inlines, crossline=crosslines, **known_maps)

    axis_attributes = store.describe_variable("time", depth=field.domain == "depth").attributes
    dataset.coords[field.domain] = (field.domain, axis, axis_attributes)
    dataset[field.kind] = (
        ("inline", "crossline", field.domain),
        field.sample(axis).reshape(*shape, -1).astype(np.float32),
        {"units": "m/s", "long_name": _LONG_NAMES[field.kind]},
    )
    if np.isfinite(places.datum).all():
        attributes = {"units": "m", "long_name": "elevation of time zero"}
        dataset["datum"] = (("inline", "crossline"), places.datum.reshape(shape), attributes)
    dataset.attrs["located_by"] = places.located_by
    if field.replacement_velocity:
        dataset.attrs["replacement_velocity"] = field.replacement_velocity
    if field.has_separate_lines:
        dataset.attrs["lines"] = "separate"
    return dataset


def write_located_field(
    path: Path,
    field: LocatedField,
    *,
    file_format: str,
    units: LengthName,
    locate: str,
    step: float | None,
    default_step: float,
    text: list[str],
    overwrite: bool,
    progress: Progress,
) -> None:
    """Write a field to a velocity file.

    Parameters
    ----------
    file_format, units, locate, text, overwrite
        As the options of `dsva export` with the same names.
    step
        The sample interval that the user asked for, in s, m or ft. If it is None, the functions
        keep their samples wherever the format allows.
    default_step
        The sample interval for functions that cannot keep their samples.
    """
    metres_per_unit = METRES_PER_UNIT[units]
    axis_unit = metres_per_unit if field.domain == "depth" else 1.0
    is_grid = file_format in GRID_FORMATS
    axis = None
    if not step and not field.has_working_samples and field.is_densely_sampled:
        axis = field.regular_axis()
        if axis is not None and is_grid and not _fits_segy(axis / axis_unit, field.domain):
            axis = None
    if axis is None and (step or field.has_working_samples or is_grid):
        axis = _axis_with_step(field, (step or default_step) * axis_unit)

    if is_grid:
        assert axis is not None
        given_count = len(field.functions)
        field = _fill_grid(field, len(axis))
        if len(field.functions) > given_count:
            progress.note(
                f"{path}: {len(field.functions) - given_count} functions are interpolated, to fill "
                "the grid of inlines and crosslines."
            )
    _, crosslines, rows, columns = _grid_of(field)
    bins = _export_bins(field, path, file_format, locate, progress)

    picks = []
    for index in np.lexsort((columns, rows)):
        function = field.functions[index]
        given_axis = field.axis_of(function)
        positions = given_axis if axis is None else axis
        if file_format in _CARD_FORMATS:
            resolution = axis_unit if field.domain == "depth" else 0.001
            positions = (positions / resolution).round() * resolution
        if axis is None and field.kind == "v_interval":
            values = function.values  # Interpolation would lose the steps.
        else:
            positions = np.unique(positions)
            values = np.interp(positions, given_axis, function.values)
        picks.append((rows[index], columns[index], positions / axis_unit, values / metres_per_unit))

    first_axis = picks[0][2]
    mean_step = np.ptp(first_axis) / max(len(first_axis) - 1, 1)
    elevation = None
    if np.isfinite(field.places.datum).all():
        elevation = np.zeros(bins.cdp.shape)
        elevation[rows, columns] = field.places.datum
    grid_notes = describe_grid(
        bins.inline, bins.crossline, bins.centre, units, has_separate_lines=field.has_separate_lines
    )

    def iter_inlines() -> Iterator[FloatArray]:
        """Yield the values of each inline of a full grid, on (crossline, sample)."""
        for start in range(0, len(picks), len(crosslines)):
            yield np.array([values for *_, values in picks[start : start + len(crosslines)]])

    export_field = ExportField(
        field.kind,
        field.domain,
        units,
        TimeAxis(round(first_axis[0], 6), round(mean_step, 6), len(first_axis)),
        bins,
        iter_inlines,
        datum_text=_describe_datum(field, units),
        elevation=elevation,
        notes=[*grid_notes, *text],
        picks=None if is_grid else picks,
    )
    write_field(path, file_format, export_field, overwrite, progress)


def _fits_segy(axis: FloatArray, domain: str) -> bool:
    """Return whether SEG-Y's headers can hold an evenly spaced axis, which is in s, m or ft."""
    in_header = axis[:2] * (1e6 if domain == "time" else 1e3)
    return bool(np.allclose(in_header, in_header.round(), rtol=0, atol=1e-3))


def _export_bins(
    field: LocatedField, path: Path, file_format: str, locate: str, progress: Progress
) -> ExportBins:
    """Return the grid of bins that holds a field's functions, and how a file will locate them."""
    places = field.places
    inlines, crosslines, rows, columns = _grid_of(field)
    shape = len(inlines), len(crosslines)
    centre = np.full(shape, np.nan, complex)
    centre[rows, columns] = places.centre

    locate_by_xy = locate == "xy" or (places.located_by == "xy" and file_format not in GRID_FORMATS)
    if locate_by_xy and not np.isfinite(places.centre).all():
        raise InputError(f"{field.name} has no coordinates. Leave out --locate.")
    if places.located_by == "xy" and file_format in (*GRID_FORMATS, "su"):
        progress.warn(
            f"{field.name} has no CDP or line numbers, so {path} counts its functions from 1."
        )

    cdp = np.tile(crosslines.astype(int), (shape[0], 1))
    if np.isfinite(places.cdp).all():
        cdp[rows, columns] = places.cdp
    has_repeated_cdps = len(np.unique(cdp[rows, columns])) < len(rows)
    lacks_cdps = shape[0] > 1 and not np.isfinite(places.cdp).all()
    return ExportBins(
        inlines.astype(int),
        crosslines.astype(int),
        cdp,
        centre,
        locate_by_xy=locate_by_xy,
        running_cdp=running_cdp(shape) if has_repeated_cdps or lacks_cdps else None,
        locate_by_lines=locate == "lines",
    )


def _describe_datum(field: LocatedField, units: LengthName) -> str:
    """Return the line that describes a field's datum in the header of a file."""
    elevations = field.places.datum
    if not np.isfinite(elevations).all():
        return ExportField.datum_text
    elevation = elevations if np.ptp(elevations) else float(elevations[0])
    return describe_datum_elevation(elevation, field.replacement_velocity, units)
