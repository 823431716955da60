"""The command `dsva export`, which writes one product of a finished run for other software.

A product is a field (a velocity or eta), traces that are corrected with the run's velocity, a
migrated image, or a section or horizon that is converted to depth. This module checks the request
and finds the data. `dsva.exports` writes the file.
"""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field

from dsva import filesystem, limits
from dsva.checkpoints import fingerprint, source_hash
from dsva.cluster.executor import Executor
from dsva.cluster.settings import ClusterSettings
from dsva.commands.export_depth import MAP_PRODUCTS, SECTION_PRODUCTS, export_maps, export_section
from dsva.errors import InputError
from dsva.exports.bin_selection import select_bins, warn_of_made_up_cdps
from dsva.exports.depth_image import DEPTH_IMAGE_PRODUCTS, write_depth_image
from dsva.exports.segy_export import write_time_image
from dsva.exports.text_header import describe_grid, describe_processing
from dsva.exports.traces import TraceExportOptions, TraceProduct, write_traces
from dsva.exports.user_field import prepare_user_field
from dsva.exports.velocity_field import FieldResampler, deepest_position, write_grid
from dsva.flow.statics import load_statics
from dsva.formats import store
from dsva.formats.cube import regular_time_axis
from dsva.formats.file_names import DEPTH_STORE, MIGRATED_STORE, MOVEOUT_STORE, VELOCITY_STORE
from dsva.formats.outputs import change_stamp, is_from_other_program
from dsva.formats.settings import MAX_USER_TEXT_LINES, HeaderText, LengthUnit
from dsva.formats.velocity_edits import is_edited, variables_to_read
from dsva.formats.velocity_files.write import (
    GRID_FORMATS,
    ExportBins,
    ExportField,
    files_to_write,
    write_field,
)
from dsva.processing.settings import AngleRange, AvoSettings
from dsva.processing.statics import Datum, describe_datum
from dsva.progress import Progress
from dsva.schema import Count, Number, OneOrMany, Positive, SettingsSection
from dsva.survey.axes import TimeAxis, running_cdp
from dsva.survey.units import METRES_PER_UNIT, LengthName
from dsva.workflow.protect_inputs import check_output_file
from dsva.workflow.rerun_record import describe_stale_rerun
from dsva.workflow.results_folder import open_gathers_of_store
from dsva.workflow.staleness import describe_run_mismatch, describe_stale_gathers, raise_if_stale

_FORMAT_BY_SUFFIX = {
    ".sgy": "segy",
    ".segy": "segy",
    ".par": "su",
    ".velf": "velf",
    ".handvel": "handvel",
    ".vfunc": "vfunc",
    ".csv": "csv",
    ".rsf": "rsf",
}
"""The file format that each ending of a file name selects, unless the user gives `--format`."""
_VARIABLE_BY_FIELD = {
    "rms": "v_rms",
    "interval": "v_interval",
    "vertical": "v_vertical",
    "average": "v_average",
    "eta": "eta",
    "eta-interval": "eta_interval",
}
"""The variable of the velocity store for each value of `--what` that names a field.
`v_average` is computed from the other variables."""
_PICK_FORMATS = ("su", "velf", "handvel", "vfunc")
"""The formats that hold lists of velocity picks. By default they are sampled more coarsely."""
_PICK_STEP = {"time": 0.04, "metres": 50.0, "feet": 150.0}
"""The default interval between picks, in s, m or ft. Straight lines between picks that are this
close are within 0.02% of the RMS velocity."""
_DEPTH_STEP = {"metres": 5.0, "feet": 15.0}
"""The default depth interval in m or ft of the other formats. It is about the depth that one sample
of 4 ms spans at 2500 m/s."""
_ROUNDING_TOLERANCE = 1e-6
"""A number within this distance of a whole number counts as whole. It allows for rounding errors
in steps such as 0.004 s, which a float cannot hold exactly."""

_FieldName = Literal["rms", "interval", "vertical", "average", "eta", "eta-interval"]
_TraceProductName = Literal[
    "gathers", "primaries", "multiples", "intercept", "gradient", "angle-stack"
]
_ImageName = Literal["image", "offset-gathers", "angle-gathers", "scan-images", "skeleton"]
_DepthConversionName = Literal["stack", "time-image", "horizon", "layers"]


class ExportSettings(SettingsSection):
    """The options of `dsva export`. The command's help text explains each of them."""

    what: Literal[_FieldName, _TraceProductName, _ImageName, _DepthConversionName] = "rms"
    format: Literal["segy", "su", "velf", "handvel", "vfunc", "csv", "rsf"] | None = None
    domain: Literal["time", "depth"] = "time"
    units: LengthUnit | None = None
    datum: Literal["floating"] | Number | None = None
    locate: Literal["bins", "lines", "xy"] = "bins"
    every: Annotated[list[Count], OneOrMany, Field(min_length=1, max_length=2)] = [1]
    increment: Annotated[list[Count], OneOrMany, Field(min_length=1, max_length=2)] | None = None
    text: HeaderText = []
    step: Positive | None = None
    stretch: Annotated[Number, Field(gt=1, le=100)] = 1.5
    angles: AngleRange = AvoSettings().angles
    rays: Literal["curved", "straight"] = "curved"
    horizon: Annotated[list[Annotated[str, BeforeValidator(str)]], OneOrMany] = []
    overwrite: bool = False
    workers: Annotated[Count, Field(le=100_000)] | None = None


@dataclass(frozen=True)
class _Output:
    """The file that an export writes."""

    path: Path
    file_format: str
    units: LengthName
    """The unit of length in the file."""
    run_attributes: dict[str, Any]
    """The attributes of the run's velocity store, with all the user's lines for a text header."""


def export(
    results: Path | xr.Dataset, path: Path, settings: ExportSettings, progress: Progress
) -> None:
    """Write one product of a finished run to the file `path`.

    `results` is the folder of the run, one of its stores, or a velocity field as a Dataset.
    `settings.what` names the product. If the run does not have this product, or the options do not
    suit it, `InputError` is raised.
    """
    file_format = choose_format(path, settings.format)
    _check_options(path, file_format, settings)
    for file in files_to_write(path, file_format):
        check_output_file(file, _list_inputs(results, settings), overwrite=settings.overwrite)
    if isinstance(results, xr.Dataset):
        _export_user_field(results, path, file_format, settings, progress)
        return
    store_path = results if store.is_store(results) else _find_result_store(results)
    if is_from_other_program(store_path):
        dataset = store.open_store(store_path, "velocity")
        _export_user_field(dataset, path, file_format, settings, progress)
        return
    if stale_message := describe_stale_rerun(results):
        if results != store_path:
            raise InputError(f"{stale_message} To export the old result, give {store_path}.")
        progress.warn(stale_message)
    run_attributes = _read_run_attributes(store_path, settings)
    units = settings.units or run_attributes.get("output_units", "metres")
    output = _Output(path, file_format, units, run_attributes)

    if store.store_kind(store_path) == "depth":
        _warn_if_outdated(store_path, progress)
        _export_from_depth_store(store_path, output, settings, progress)
        return

    velocity_store = _open_velocity_store(store_path, settings, progress)
    has_depth_results = "depth" in velocity_store.attrs
    is_depth_model = has_depth_results and _asks_for_depth_model(settings)
    if is_depth_model and is_edited(velocity_store):
        progress.warn(f"{store_path} was edited, so it is converted to depth along vertical rays.")
        is_depth_model = False
    line_folders = velocity_store.attrs.get("lines")
    if line_folders and (is_depth_model or not _can_export_all_lines(velocity_store, settings)):
        raise InputError(
            f"{results} holds several 2-D lines. Export this product from each line's own folder, "
            f"such as {store_path.parent / line_folders[0]}."
        )

    is_time_migrated = velocity_store.attrs.get("gathers") == MIGRATED_STORE
    is_time_image = settings.what == "image" and is_time_migrated and not has_depth_results
    if is_time_image and settings.domain == "depth":
        settings = settings.model_copy(update={"what": "time-image"})
    elif settings.what == "image" and settings.step:
        raise InputError(f"{path}: this image is written without resampling. Leave out --step.")

    if settings.what in (*SECTION_PRODUCTS, *MAP_PRODUCTS):
        _export_depth_conversion(velocity_store, store_path, output, settings, progress)
    elif is_time_image:
        datum = _choose_datum(velocity_store, settings)
        cube = open_gathers_of_store(velocity_store, store_path)
        write_time_image(
            path,
            cube,
            output.units,
            datum,
            progress,
            settings.overwrite,
            run_attributes=run_attributes,
        )
    elif is_depth_model or settings.what in DEPTH_IMAGE_PRODUCTS:
        depth_path = _find_depth_store(velocity_store, store_path)
        _export_from_depth_store(depth_path, output, settings, progress)
    elif settings.what in _VARIABLE_BY_FIELD:
        _check_field_can_be_written(velocity_store, output, settings)
        _export_field(velocity_store, output, settings, progress)
    else:
        _export_traces(velocity_store, store_path, output, settings, progress)


def _list_inputs(results: Path | xr.Dataset, settings: ExportSettings) -> list[Path]:
    """Return the results folder or store, the sections and the horizons that an export may read."""
    inputs = [filesystem.to_path(name) for name in settings.horizon]
    source = results.encoding.get("source") if isinstance(results, xr.Dataset) else results
    if source:
        path = filesystem.to_path(source)
        folder = path.parent if store.is_store(path) else path
        inputs += [path, *(folder / name for name, _ in SECTION_PRODUCTS.values())]
    return inputs


def _export_user_field(
    dataset: xr.Dataset, path: Path, file_format: str, settings: ExportSettings, progress: Progress
) -> None:
    """Write a product of a velocity field that is a Dataset, or that xarray has saved.

    Corrected traces can be written only if the field still knows the store that it came from,
    because the gathers are found from there.
    """
    field = prepare_user_field(dataset)
    # The field may differ from that store, so an interrupted export must not be resumed.
    source = field.encoding.pop("source", None)
    attributes = _add_user_text(field.attrs, settings)
    units = settings.units or attributes.get("output_units", "metres")
    output = _Output(path, file_format, units, attributes)
    if "depth" in field.dims and not _asks_for_depth_model(settings):
        raise InputError("The velocity field is in depth. Give --what interval --domain depth.")

    if settings.what in _VARIABLE_BY_FIELD:
        _check_field_can_be_written(field, output, settings)
        _export_field(field, output, settings, progress)
    elif settings.what in DEPTH_IMAGE_PRODUCTS:
        raise InputError(f"--what {settings.what}: give the folder of the run that made the image.")
    elif settings.what in (*SECTION_PRODUCTS, *MAP_PRODUCTS):
        if not source:
            raise InputError(f"--what {settings.what}: give the Dataset that dsva.run returned.")
        _export_depth_conversion(field, filesystem.to_path(source), output, settings, progress)
    elif source and "gathers" in field.attrs and "lines" not in field.attrs:
        _export_traces(field, filesystem.to_path(source), output, settings, progress)
    else:
        raise InputError(
            f"--what {settings.what}: this velocity field does not say where its gathers are. "
            "Give the Dataset that dsva.run returned for one line or survey, or use dsva.nmo."
        )


def choose_format(path: Path, requested_format: str | None) -> str:
    """Return the file format of an export, from `--format` or else from the ending of `path`."""
    file_format = requested_format or _FORMAT_BY_SUFFIX.get(path.suffix.lower())
    if file_format is None:
        endings = ", ".join(_FORMAT_BY_SUFFIX)
        raise InputError(f"{path}: give --format, or end the name in one of {endings}.")
    return file_format


def _check_options(path: Path, file_format: str, settings: ExportSettings) -> None:
    """Raise `InputError` if an option of an export does not apply to its product or its format."""
    changed_options = settings.model_dump(exclude_defaults=True).keys()
    asks_for_resampling = bool(changed_options & {"domain", "every", "increment", "step"})
    is_field = settings.what in _VARIABLE_BY_FIELD
    if settings.horizon and settings.what not in MAP_PRODUCTS:
        raise InputError(f"{path}: --horizon is for --what horizon and --what layers.")
    if settings.what in SECTION_PRODUCTS and settings.domain != "depth":
        raise InputError(
            f"{path}: the results folder holds this section in time. Give --domain depth."
        )
    is_stretched = settings.what in (*SECTION_PRODUCTS, "image") and settings.domain == "depth"
    if settings.what in MAP_PRODUCTS:
        if file_format != "csv" or changed_options & {"every", "increment", "step", "locate"}:
            raise InputError(
                f"{path}: maps are written as CSV, with the line numbers and coordinates of every "
                "bin. End the name in .csv. Leave out --every, --increment, --step and --locate."
            )
    elif is_stretched:
        if file_format != "segy" or changed_options & {"every", "increment"}:
            raise InputError(
                f"{path}: a section is written as SEG-Y, at every bin. End the name in .sgy, and "
                "leave out --every and --increment."
            )
    elif not is_field and (file_format != "segy" or asks_for_resampling):
        raise InputError(
            f"{path}: traces are written as SEG-Y, at every bin and without resampling. Leave out "
            "--format, --domain, --every, --increment and --step."
        )
    if settings.locate == "xy" and file_format in ("segy", "rsf"):
        raise InputError(f"{path}: --locate is for the text formats. SEG-Y always holds X and Y.")
    if settings.locate == "lines" and file_format == "su":
        raise InputError(f"{path}: Seismic Unix lists hold only CDP numbers. Leave out --locate.")
    if {"every", "increment"} <= changed_options:
        raise InputError(f"{path}: give --every or --increment, but not both.")
    if settings.text and file_format != "segy":
        raise InputError(f"{path}: --text is for the text header of SEG-Y. Leave it out.")


def _asks_for_depth_model(settings: ExportSettings) -> bool:
    """Return whether the user asks for interval velocity against depth."""
    return settings.what == "interval" and settings.domain == "depth"


def _can_export_all_lines(velocity_store: xr.Dataset, settings: ExportSettings) -> bool:
    """Return whether a product can be made from the joined store of several separate 2-D lines.

    The joined store can give the fields, and the corrected gathers if they were not migrated. It
    can give nothing if each line has different statics.
    """
    if velocity_store.attrs.get("own_statics"):
        return False
    if settings.what == "gathers":
        return not velocity_store.attrs.get("migrated")
    return settings.what in _VARIABLE_BY_FIELD


def _find_result_store(folder: Path) -> Path:
    """Return the path of the velocity store or the residual-moveout store in a results folder.

    If the folder has both, `InputError` is raised. If it has neither, the path of the missing
    velocity store is returned, so that the attempt to open it gives the usual message.
    """
    paths = [folder / name for name in (VELOCITY_STORE, MOVEOUT_STORE) if (folder / name).exists()]
    if len(paths) > 1:
        raise InputError(f"{folder} holds the results of two runs. Give {paths[0]} or {paths[1]}.")
    return paths[0] if paths else folder / VELOCITY_STORE


def _find_depth_store(velocity_store: xr.Dataset, store_path: Path) -> Path:
    """Return the path of the depth store beside the velocity store at `store_path`.

    `InputError` is raised if there is no depth store, or if it comes from a different run.
    """
    depth_path = store_path.parent / DEPTH_STORE
    if not depth_path.exists():
        raise InputError(f"There is no {DEPTH_STORE} beside {store_path}. Run wemva or crp first.")
    depth_attributes = store.read_attributes(depth_path)
    raise_if_stale(describe_run_mismatch(depth_path, depth_attributes, velocity_store, store_path))
    return depth_path


def _open_velocity_store(
    store_path: Path, settings: ExportSettings, progress: Progress
) -> xr.Dataset:
    """Open the velocity store or the residual-moveout store of a run, for an export.

    The gathers may have changed since the run. A velocity or eta field does not need the gathers,
    so it then gets only a warning. For any other product, `InputError` is raised.
    """
    is_residual_moveout = store_path.name == MOVEOUT_STORE
    dataset = store.open_store(store_path, "moveout" if is_residual_moveout else "velocity")
    if is_residual_moveout and settings.what != "gathers":
        raise InputError(
            f"{store_path} holds residual moveout and no velocities. Use --what gathers."
        )
    if stale_message := describe_stale_gathers(dataset, store_path):
        if settings.what not in _VARIABLE_BY_FIELD:
            raise InputError(stale_message)
        progress.warn(stale_message)
    return dataset


def _choose_datum(dataset: xr.Dataset, settings: ExportSettings) -> Datum | None:
    """Return the datum of an export, or None if the run that wrote `dataset` had no datum.

    The result is the run's datum, unless `--datum` asks for the floating datum or for a flat datum
    at a given elevation. A flat datum can be requested only if the run had a datum.
    """
    run_datum = load_statics(dataset).datum
    if settings.datum is None:
        return run_datum
    if settings.datum == "floating":
        return replace(run_datum, is_final=False) if run_datum else None
    if not run_datum:
        raise InputError("--datum: this run has no datum. Run it again with datum.elevation.")
    return run_datum.with_final_datum(settings.datum)


def _warn_if_outdated(depth_path: Path, progress: Progress) -> None:
    """Warn if a depth store does not belong with the velocity store or the gathers beside it.

    This happens if a later run in the same folder has replaced those, but not the depth store.
    """
    velocity_path = depth_path.with_name(VELOCITY_STORE)
    if store.store_kind(velocity_path) != "velocity":
        return
    velocity_store = store.open_store(velocity_path, "velocity")
    depth_attributes = store.read_attributes(depth_path)
    mismatch = describe_run_mismatch(depth_path, depth_attributes, velocity_store, velocity_path)
    message = mismatch or describe_stale_gathers(velocity_store, velocity_path)
    if message:
        progress.warn(message)


def _read_run_attributes(store_path: Path, settings: ExportSettings) -> dict[str, Any]:
    """Return the attributes of the velocity store of the run that wrote the store at `store_path`.

    The lines of `--text` are added to the lines that the run's `output.text` gave.
    """
    if store.store_kind(store_path) == "depth":  # A depth store does not record the settings.
        store_path = store_path.with_name(VELOCITY_STORE)
    return _add_user_text(store.read_attributes(store_path), settings)


def _add_user_text(attributes: dict[str, Any], settings: ExportSettings) -> dict[str, Any]:
    """Return a run's `attributes` with the lines of `--text` after those of its `output.text`."""
    text = [*attributes.get("output_text", []), *settings.text]
    if len(text) > MAX_USER_TEXT_LINES:
        raise InputError(
            f"--text and the run's output.text make {len(text)} lines, and a SEG-Y text header has "
            f"room for {MAX_USER_TEXT_LINES}. Shorten --text."
        )
    return {**attributes, "output_text": text}


def _export_from_depth_store(
    depth_path: Path, output: _Output, settings: ExportSettings, progress: Progress
) -> None:
    """Write the depth image, its gathers or the interval velocity in depth from a depth store."""
    depth_store = store.open_store(depth_path, "depth")
    if settings.what in DEPTH_IMAGE_PRODUCTS:
        write_depth_image(
            output.path,
            depth_store,
            output.units,
            _choose_datum(depth_store, settings),
            progress,
            settings.what,
            settings.angles,
            settings.overwrite,
            run_attributes=output.run_attributes,
        )
    elif _asks_for_depth_model(settings):
        _export_field(depth_store, output, settings, progress)
    else:
        raise InputError(
            f"{depth_path} holds an image and interval velocity in depth. Give --what interval "
            "--domain depth, or the folder of the run."
        )


def _export_depth_conversion(
    velocity_store: xr.Dataset,
    store_path: Path,
    output: _Output,
    settings: ExportSettings,
    progress: Progress,
) -> None:
    """Convert a section or horizons from time to depth with the run's velocity, and write them."""
    datum = _choose_datum(velocity_store, settings)
    datum_height = np.zeros(velocity_store.cdp.shape)
    if datum and datum.is_final:
        datum_height = datum.elevation - datum.floating_elevation
    depths = FieldResampler(
        velocity_store,
        store_path,
        quantity="v_interval",
        domain="depth",
        metres_per_unit=METRES_PER_UNIT[output.units],
        datum=datum,
        datum_height=datum_height,
    )
    arguments = output.path, settings.what, depths, output.units, progress
    if settings.what in MAP_PRODUCTS:
        export_maps(*arguments, horizon_names=settings.horizon, overwrite=settings.overwrite)
    else:
        export_section(
            *arguments,
            step=settings.step,
            overwrite=settings.overwrite,
            run_attributes=output.run_attributes,
        )


def _export_traces(
    velocity_store: xr.Dataset,
    store_path: Path,
    output: _Output,
    settings: ExportSettings,
    progress: Progress,
) -> None:
    """Correct a run's gathers with its velocity, and write them or an AVO section as SEG-Y.

    If the gathers are image gathers from a time migration, the user is warned when they cover only
    some lines, or no longer have their recorded amplitudes.
    """
    cube = open_gathers_of_store(velocity_store, store_path)
    if cube.is_migrated:
        migration = cube.dataset.attrs["migrated"]
        if not migration["every_gather"]:
            progress.warn(
                f"{cube.name} holds the image gathers of the velocity lines only. For all of them, "
                "run again with pstm.gathers=true."
            )
        if migration["conditioned"]:
            progress.warn(
                "These image gathers were filtered and gained. For recorded amplitudes, as AVO "
                "needs, run again with pstm.gathers=true."
            )
    velocity_store.attrs["output_text"] = output.run_attributes["output_text"]
    products = {output.path: TraceProduct(settings.what, settings.angles)}
    options = TraceExportOptions(
        stretch=settings.stretch,
        straight_rays=settings.rays == "straight",
        units=output.units,
        datum=_choose_datum(velocity_store, settings),
    )
    with Executor(
        ClusterSettings(workers=settings.workers), cube.survey.nbytes, progress
    ) as executor:
        write_traces(
            executor, cube, velocity_store, products, options, progress, settings.overwrite
        )


def _check_field_can_be_written(
    velocity_store: xr.Dataset, output: _Output, settings: ExportSettings
) -> None:
    """Raise `InputError` if the store lacks the requested field, or the format cannot hold it."""
    variable = _VARIABLE_BY_FIELD[settings.what]
    source = velocity_store.encoding.get("source", "The velocity field")
    # Each of these velocities can be computed from RMS velocity or from interval velocity.
    if variable not in velocity_store and variable not in ("v_rms", "v_interval", "v_average"):
        needed_settings = "methods: [vti]"
        if variable == "v_vertical":
            needed_settings = f"wells.files, or with {needed_settings} and vti.delta"
        raise InputError(f"{source} holds no {variable}. Run with {needed_settings}.")
    if variable.startswith("eta") and output.file_format in _PICK_FORMATS:
        raise InputError(
            f"{output.path}: {output.file_format.upper()} holds velocities. Choose segy, csv or "
            "rsf."
        )


def _export_field(
    dataset: xr.Dataset,
    output: _Output,
    settings: ExportSettings,
    progress: Progress,
) -> None:
    """Resample a velocity or eta field to the requested bins, datum and axis, and write it.

    `dataset` is a velocity store, a depth store or a user's field. `settings.what` names the field
    in it.
    """
    source = dataset.encoding.get("source")
    name = source or "The velocity field"
    rows, columns = select_bins(dataset, settings.every, settings.increment, progress)
    selected = dataset.isel(inline=rows, crossline=columns)
    datum = _choose_datum(dataset, settings)
    variable = _VARIABLE_BY_FIELD[settings.what]
    with store.report_damage(name):
        floating_elevation = (
            selected.floating_datum.values if datum else np.zeros(selected.cdp.shape)
        )
        cdp = selected.cdp.values
        bin_centres = selected.cdp_x.values + 1j * selected.cdp_y.values
    if datum and datum.is_final:
        datum_elevation = np.full(floating_elevation.shape, datum.elevation)
    else:
        datum_elevation = floating_elevation

    locate_by_xy = settings.locate == "xy"
    if locate_by_xy and not np.isfinite(bin_centres).all():
        raise InputError(f"{name} has no coordinates, as its input had none. Leave out --locate.")
    # If different inlines share CDP numbers, the file needs another number to identify each bin.
    has_repeated_cdps = len(np.unique(dataset.cdp)) < dataset.cdp.size
    bins = ExportBins(
        selected.inline.values,
        selected.crossline.values,
        cdp,
        bin_centres,
        locate_by_xy=locate_by_xy,
        running_cdp=running_cdp(dataset.cdp.shape)[np.ix_(rows, columns)]
        if has_repeated_cdps
        else None,
        locate_by_lines=settings.locate == "lines",
    )
    if not has_repeated_cdps and settings.locate == "bins":
        warn_of_made_up_cdps(
            output.path, output.file_format, dataset, output.run_attributes, progress
        )
    notes = describe_grid(
        bins.inline,
        bins.crossline,
        bin_centres,
        output.units,
        has_separate_lines="lines" in dataset.attrs,
    )
    notes += describe_processing(output.run_attributes, ["velocity analysis"])

    # The resampler is sent to the workers, so it gets only what it needs: the field, the variables
    # that convert between time and depth, and the datum cut down to one bin.
    stored_name = "v_vertical" if variable == "v_average" else variable
    needed_variables = variables_to_read(selected, stored_name, "depth_at_time")
    resampler = FieldResampler(
        selected[needed_variables],
        filesystem.to_path(name),
        quantity=variable,
        domain=settings.domain,
        metres_per_unit=METRES_PER_UNIT[output.units],
        datum=datum.part((slice(1), slice(1))) if datum else None,
        datum_height=datum_elevation - floating_elevation,
    )
    with Executor(
        ClusterSettings(workers=settings.workers), resampler.main_variable.nbytes, progress
    ) as executor:
        axis = _choose_vertical_axis(executor, resampler, output, settings)
        field = ExportField(
            variable,
            settings.domain,
            output.units,
            axis,
            bins,
            iter_inlines=partial(resampler.iter_inlines, axis),
            datum_text=describe_datum(datum, output.units),
            elevation=datum_elevation if datum else None,
            notes=notes,
        )
        if output.file_format in GRID_FORMATS:
            # An interrupted export is resumed only if the code, store and options are the same.
            options = settings.model_dump(exclude={"overwrite", "workers"})
            resume_key = ""
            if source:
                stamp = change_stamp(filesystem.to_path(source))
                resume_key = fingerprint(source_hash(), stamp, options, output.file_format)
            target = (output.path, output.file_format, settings.overwrite)
            write_grid(executor, resampler, field, target, resume_key, progress)
        else:
            write_field(output.path, output.file_format, field, settings.overwrite, progress)


def _choose_vertical_axis(
    executor: Executor, resampler: FieldResampler, output: _Output, settings: ExportSettings
) -> TimeAxis:
    """Return the evenly spaced times or depths at which a velocity or eta field is exported.

    The axis reaches the bottom of the field at every bin. Times are in s, and depths are in the
    output's unit of length. Both are measured from the datum of the export. The interval is
    `settings.step`, or else a default that suits the file format.
    """
    is_pick_format = output.file_format in _PICK_FORMATS
    if settings.domain == "time":
        stored_time = regular_time_axis(resampler.dataset.time.values)
        # A flat datum below the floating datum moves a delayed record to earlier times.
        earliest = max(stored_time.start + min(resampler.datum_shift.min(), 0), 0)
        samples_before = np.ceil(
            (stored_time.start - earliest) / stored_time.step - _ROUNDING_TOLERANCE
        )
        first = round(stored_time.start - max(samples_before, 0) * stored_time.step, 9)
        if is_pick_format:
            first = 0.0
        last = stored_time.end + resampler.datum_shift.max()
        default_step = _PICK_STEP["time"] if is_pick_format else stored_time.step
    else:
        task_arguments = ((resampler.part(box),) for box in resampler.boxes)
        first = 0.0
        last = max(executor.stream(deepest_position, task_arguments))
        default_step = _PICK_STEP[output.units] if is_pick_format else _DEPTH_STEP[output.units]
    step = settings.step or default_step

    datum = resampler.datum
    if datum and datum.is_final and last <= first + step:
        raise InputError(
            f"A datum of {datum.elevation:g} m lies below all of {resampler.source}. Raise it."
        )
    # The pick formats other than SU hold times as whole ms, and depths as whole m or ft.
    step_in_file = 1000 * step if settings.domain == "time" else step
    is_whole_step = abs(step_in_file - round(step_in_file)) <= _ROUNDING_TOLERANCE
    if is_pick_format and output.file_format != "su" and not is_whole_step:
        raise InputError(
            f"--step {step:g}: {output.file_format.upper()} holds whole ms, metres or feet. Choose "
            "a step that is a whole number of these."
        )
    sample_count = np.ceil((last - first) / step - _ROUNDING_TOLERANCE) + 1
    limits.check_size("Samples in a function", sample_count, limits.MAX_SAMPLES, "Raise --step.")
    return TimeAxis(first, step, int(sample_count))
