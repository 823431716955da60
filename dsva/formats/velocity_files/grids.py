"""Read velocities that are sampled on a regular axis: SEG-Y, RSF, raw floats and dsva's stores.

These files can be large. Each reader therefore reads only the locations at first, and supplies a
function that loads the velocities at selected locations.
"""

import re
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dsva import limits
from dsva.array_types import FloatArray, IndexArray
from dsva.errors import InputError
from dsva.formats import header_words, store
from dsva.formats.header_scan import scan_headers
from dsva.formats.header_words import DEAD_TRACE_CODE
from dsva.formats.outputs import is_from_other_program
from dsva.formats.probe import probe_layout
from dsva.formats.segy_writer import DEPTH_UNITS_PER_SECOND
from dsva.formats.settings import InputSettings, RawGrid, VelocityFile
from dsva.formats.text_table import MalformedFileError, parse_number
from dsva.formats.velocity_edits import distrust_without_checksums, read_current
from dsva.formats.velocity_files.column_roles import LOCATION_ROLES, parse_name
from dsva.formats.velocity_files.raw import RawFunction, RawVelocityFile, read_label
from dsva.progress import Progress
from dsva.storage import open_file
from dsva.survey.units import LENGTH_SYMBOL, unit_symbol
from dsva.velocity.functions import VelocityKind
from dsva.velocity.nodes import grid_locations

HEADER_BYTES = 1 << 20
"""The bytes read from the start of a file to recognise it. A whole RSF header must fit in them."""

RSF_DATA_FOLLOWS = b"\x0c\x0c\x04"
"""The bytes with which Madagascar ends an RSF header when the samples follow in the same file."""


def _rows_to_functions(axis: FloatArray, velocities: NDArray[np.floating]) -> list[RawFunction]:
    """Turn each row of `velocities`, of shape (location, sample), into an axis and its velocities.

    `axis` holds the times or depths, either once for all rows or for each row. Samples that are
    zero or NaN mean that there is no velocity, and are left out.
    """
    with np.errstate(invalid="ignore"):  # A damaged file may hold signalling NaNs.
        velocities = velocities.astype(float)
    functions = []
    for row_axis, row in zip(np.broadcast_to(axis, velocities.shape), velocities, strict=True):
        has_velocity = (row != 0) & ~np.isnan(row)
        functions.append((row_axis[has_velocity], row[has_velocity]))
    return functions


def read_store(path: Path, quantity: str | None) -> RawVelocityFile:
    """Open a velocity.zarr or depth.zarr, or a user's copy of one, with one function for each bin.

    `quantity` is "v_rms" or "v_interval". The default is interval velocity, which is the only kind
    that a store in depth holds.
    """
    kind = "depth" if store.store_kind(path) == "depth" else "velocity"
    if kind == "depth" and quantity == "v_rms":
        raise MalformedFileError("it holds only interval velocity")
    dataset = store.open_store(path, kind)
    if is_from_other_program(path):
        dataset = distrust_without_checksums(dataset)
    raw = read_dataset(dataset, quantity or ("v_interval" if "v_interval" in dataset else None))
    if "floating_datum" in dataset:
        with store.report_damage(path):
            raw.datum_elevation = dataset.floating_datum.values.ravel()
    return raw


def with_line_dimensions(dataset: xr.Dataset) -> xr.Dataset:
    """Give a Dataset the dimensions inline and crossline, if a selection has removed them."""
    for name in ("inline", "crossline"):
        if name not in dataset.dims:
            dataset = dataset.expand_dims(name if name in dataset.coords else {name: [1]})
    return dataset


def read_dataset(dataset: xr.Dataset, quantity: str | None) -> RawVelocityFile:
    """Open the velocity in a Dataset, with one function for each bin.

    `quantity` names the variable. The default is the first of `v_rms`, `v_interval` and `v_average`
    that the Dataset holds. It is in m/s against s or m, unless its attributes give other units.
    """
    accepted = [quantity] if quantity else list(get_args(VelocityKind))
    name = next((name for name in accepted if name in dataset), None)
    if name is None:
        raise MalformedFileError(f"it has no variable {' or '.join(accepted)}")
    dataset = with_line_dimensions(dataset)
    field = dataset[name]
    domain = "depth" if "depth" in field.dims else "time"
    if set(field.dims) != {"inline", "crossline", domain} or domain not in field.coords:
        raise MalformedFileError(
            f"its {name} is not on the coordinates inline, crossline, and time or depth"
        )
    field = field.transpose("inline", "crossline", domain)

    metadata = {"quantity": name, "domain": domain}
    axis_units = "m" if domain == "depth" else "s"
    for key, variable, default in (
        ("units", field, "m/s"),
        ("axis_units", field[domain], axis_units),
    ):
        spelling = str(variable.attrs.get("units", default))
        metadata[key] = unit_symbol(spelling) or ""
        if not metadata[key] or ("/" in metadata[key]) != ("/" in default):
            raise MalformedFileError(f"its {variable.name} is in {spelling[:20]}, not in {default}")
    run_datum = dataset.attrs.get("datum")
    datum_attributes = run_datum if isinstance(run_datum, dict) else dataset.attrs
    if "replacement_velocity" in datum_attributes:
        metadata["replacement_velocity"] = f"{datum_attributes['replacement_velocity']} m/s"

    def load_functions(indices: IndexArray) -> list[RawFunction]:
        """Load the bins with these ascending indices, reading one inline at a time."""
        rows, columns = np.divmod(indices, field.shape[1])
        inlines = [
            read_current(dataset.isel(inline=[row], crossline=columns[rows == row]), name)[0]
            for row in np.unique(rows)
        ]
        return _rows_to_functions(field[domain].values.astype(float), np.concatenate(inlines))

    inline, crossline = grid_locations(field.inline.values, field.crossline.values).T
    return RawVelocityFile(
        count=len(inline),
        locations={"inline": inline, "crossline": crossline},
        load_functions=load_functions,
        metadata=metadata,
    )


def read_segy(path: Path, settings: VelocityFile, progress: Progress) -> RawVelocityFile:
    """Open a SEG-Y file in which each trace is a velocity function.

    The locations are all the line numbers, CDP numbers, shot points and coordinates that the trace
    headers hold. If none of these vary, the traces are taken as CDP 1, 2, 3 and so on. Dead traces
    hold no velocity.
    """
    layout = probe_layout(path, InputSettings(), progress)
    if layout is None:
        raise InputError("its traces differ in length")
    # Some programs write IEEE floats but label them IBM. Read as IBM, such velocities are huge.
    magnitudes = np.abs(np.nan_to_num(layout.decode_samples(layout.read_probe_traces())))
    if layout.sample_format == "ibm" and np.quantile(magnitudes, 0.9) > limits.MAX_VELOCITY:
        progress.warn(
            f"{path}: the samples are labelled IBM, but are velocities only as IEEE floats, so "
            "they are read as IEEE."
        )
        layout = replace(layout, sample_format="ieee")

    headers = scan_headers(layout, 0, InputSettings(), range(layout.trace_count))[0]
    metadata = read_label(layout.text_header())
    in_depth = (settings.domain or metadata.get("domain")) == "depth"
    sample_times = layout.sample_interval * np.arange(layout.sample_count)
    axis_factor = DEPTH_UNITS_PER_SECOND if in_depth else 1

    def load_functions(indices: IndexArray) -> list[RawFunction]:
        """Load the traces with these indices, each on an axis that starts at its delay."""
        velocities = layout.decode_samples(layout.read_traces(indices))
        velocities[headers.trace_code[indices] == DEAD_TRACE_CODE] = 0
        axis = (headers.delay[indices, None] + sample_times) * axis_factor
        return _rows_to_functions(axis, velocities)

    locations = {}
    for name in ("inline", "crossline", "cdp", "shot_point"):
        numbers = getattr(headers, name).astype(float)
        if numbers.any():
            locations[name] = numbers
    points = headers.cdp_position if headers.cdp_position.any() else headers.midpoint
    if np.ptp(points) != 0 and not headers.has_angular_coordinates.any():
        locations |= {"x": points.real, "y": points.imag}
        if layout.units:  # The file states its unit, so the header scan has converted to metres.
            metadata["xy_units"] = "m"
    if layout.trace_count > 1 and not any(np.ptp(numbers) for numbers in locations.values()):
        progress.warn(f"{path}: its traces have no locations, so they are taken as CDP 1, 2, 3...")
        locations = {"cdp": 1.0 + np.arange(layout.trace_count)}

    length_symbol = LENGTH_SYMBOL[layout.units or "metres"]
    return RawVelocityFile(
        count=layout.trace_count,
        locations=locations,
        load_functions=load_functions,
        metadata={"axis_units": length_symbol if in_depth else "s"} | metadata,
        default_units=f"{length_symbol}/s" if layout.units else None,
    )


def is_rsf(first_bytes: bytes) -> bool:
    """Return whether the start of a file is a Madagascar RSF header, with `n1=` and `in=` keys."""
    return re.search(rb"\sn1=", b" " + first_bytes) is not None and b"in=" in first_bytes


def read_rsf(path: Path, first_bytes: bytes) -> RawVelocityFile:
    """Open a velocity model in Madagascar's RSF format.

    `first_bytes` is the start of the file at `path`, and includes the whole text header. The
    samples either follow the header, or are in the file that its `in=` key names. Axis 1 is time or
    depth. Axes 2 and 3 are crossline and inline, unless their labels or units say otherwise.
    """
    header, end_marker, _ = first_bytes.partition(RSF_DATA_FOLLOWS)
    text = header.decode(errors="replace")
    keys = _parse_rsf_keys(text)
    data_format = keys.get("data_format", "native_float")
    if data_format not in ("native_float", "xdr_float"):
        raise MalformedFileError(
            f"its data_format is {data_format[:20]}; convert it to native_float"
        )

    if end_marker:
        data_path = path
        header_bytes = len(header + end_marker)
    else:
        data_path = _rsf_data_path(path, keys)
        header_bytes = 0

    byte_order: Literal["big", "little"] = "big" if data_format == "xdr_float" else "little"
    raw = read_raw_floats(data_path, _parse_rsf_grid(keys, byte_order), header_bytes)

    axis_units = unit_symbol(keys.get("unit1", ""))
    if axis_units and "/" not in axis_units:
        domain = "time" if "s" in axis_units else "depth"
        raw.metadata |= {"axis_units": axis_units, "domain": domain}
    velocity_units = unit_symbol(keys.get("unit", ""))
    if velocity_units and "/" in velocity_units:
        raw.metadata["units"] = velocity_units
    _rename_rsf_locations(raw, keys)
    raw.metadata |= read_label(text)
    return raw


def _parse_rsf_keys(text: str) -> dict[str, str]:
    """Return the keys of an RSF header, with their values."""
    # Each Madagascar program appends to the header, so the last value of a key is the valid one.
    return {key: value.strip('"') for key, value in re.findall(r'(\w+)=("[^"\n]*"|\S*)', text)}


def _rsf_data_path(path: Path, keys: dict[str, str]) -> Path:
    """Return the file of samples that the `keys` of the RSF header at `path` name."""
    data_path = path.parent / keys.get("in", "").replace("\0", "")
    # The header and its data may have been moved together.
    return data_path if data_path.is_file() else path.parent / data_path.name


def find_rsf_samples(path: Path) -> Path | None:
    """Return the file that holds the samples, if the file at `path` is an RSF header."""
    with open_file(path) as file:
        header = file.read(HEADER_BYTES).partition(RSF_DATA_FOLLOWS)[0]
    if not is_rsf(header):
        return None
    data_path = _rsf_data_path(path, _parse_rsf_keys(header.decode(errors="replace")))
    return data_path if data_path.is_file() else None


def _parse_rsf_grid(keys: dict[str, str], byte_order: Literal["big", "little"]) -> RawGrid:
    """Return the sampling of the three axes that the `keys` of an RSF header describe.

    For axis 1, the keys n1, d1 and o1 give the number of samples, the step and the first value.
    Axes 2 and 3 have keys of the same form. A missing axis has one sample.
    """
    sizes, steps, first_values = (
        [parse_number(keys.get(f"{letter}{axis}", default), 1) for axis in (1, 2, 3)]
        for letter, default in (("n", "1"), ("d", "1"), ("o", "0"))
    )
    if not all(1 <= size < 2**31 for size in sizes):
        raise MalformedFileError("n1, n2 and n3 must be counts")
    # The checks for settings are skipped, because an RSF axis may have a negative step.
    return RawGrid.model_construct(
        shape=[int(size) for size in sizes], step=steps, first=first_values, byte_order=byte_order
    )


def _rename_rsf_locations(raw: RawVelocityFile, keys: dict[str, str]) -> None:
    """Rename the locations in `raw` to what the RSF header `keys` say that axes 2 and 3 are.

    These axes were first read as crossline and inline. A label such as "CDP" changes that. An axis
    with a unit of length is an x or y coordinate, and its unit is recorded in the metadata.
    """
    new_roles: dict[str, str] = {}
    for axis, default_role, default_coordinate in ((2, "crossline", "x"), (3, "inline", "y")):
        role = parse_name(keys.get(f"label{axis}", "")).role
        unit = unit_symbol(keys.get(f"unit{axis}", ""))
        if unit in ("m", "km", "ft") and default_role in raw.locations:
            raw.metadata["xy_units"] = unit
            if role not in ("x", "y"):
                role = default_coordinate
        if role not in LOCATION_ROLES or role in new_roles.values():
            role = default_role
        new_roles[default_role] = role
    raw.locations = {new_roles.get(role, role): numbers for role, numbers in raw.locations.items()}


def read_raw_floats(path: Path, grid: RawGrid, header_bytes: int = 0) -> RawVelocityFile:
    """Open a file of velocities that are stored as plain 32-bit floats.

    `grid` describes up to three axes: time or depth, which varies fastest, then crossline, then
    inline. The floats begin after the first `header_bytes` bytes, and must fill the rest of the
    file exactly.
    """
    if not path.is_file():
        raise MalformedFileError(f"its data file {path} is missing")
    shape = [*grid.shape, 1, 1][:3]
    sample_count, crossline_count, inline_count = shape
    data_bytes = path.stat().st_size - header_bytes
    expected_bytes = 4 * prod(shape)
    if data_bytes != expected_bytes:
        raise MalformedFileError(
            f"it has {data_bytes} bytes of data, but {' x '.join(map(str, shape))} "
            f"floats take {expected_bytes}"
        )
    location_count = crossline_count * inline_count
    limits.check_size(f"{path}: locations", location_count, limits.MAX_BINS, "Resample it.")

    # By default the vertical axis starts at 0, and the lines count from 1 in steps of 1.
    first_values = [*grid.first, *[0, 1, 1][len(grid.first) :]]
    steps = [*grid.step, 1, 1]
    axis, crosslines, inlines = (
        first + step * np.arange(size)
        for first, step, size in zip(first_values, steps, shape, strict=False)
    )
    inline, crossline = grid_locations(inlines, crosslines).T
    locations = {"crossline": crossline}
    if inline_count > 1:
        locations = {"inline": inline, "crossline": crossline}

    sample_type = header_words.stored_type("ieee", grid.byte_order)
    rows = np.memmap(path, sample_type, mode="r", offset=header_bytes).reshape(-1, sample_count)
    return RawVelocityFile(
        count=len(rows),
        locations=locations,
        load_functions=lambda indices: _rows_to_functions(axis, rows[indices]),
    )
