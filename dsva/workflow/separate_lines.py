"""Join the results of separate 2-D lines into one velocity store and one SEG-Y stack.

In the joined files, each line is one inline, and the crossline numbers are CDP numbers.
"""

from pathlib import Path

import numpy as np
import xarray as xr

from dsva.exports.segy_export import SegyExport
from dsva.exports.text_header import DELIVERY_ATTRIBUTES, describe_processing
from dsva.flow.sea_level import MoveToSeaLevel
from dsva.flow.statics import load_statics
from dsva.formats import store, velocity_store
from dsva.formats.cube import GatherCube
from dsva.formats.file_names import MIGRATED_STORE, STACK_FILE
from dsva.formats.probe import probe_layout
from dsva.formats.provenance import Provenance
from dsva.formats.settings import InputSettings
from dsva.formats.velocity_edits import CHECKSUM_NAMES
from dsva.processing.statics import describe_datum
from dsva.progress import Progress, SilentProgress
from dsva.survey.axes import TimeAxis
from dsva.survey.units import LengthName
from dsva.velocity.nodes import grid_locations, nearest_index

_BINS_PER_BLOCK = 256
"""The number of bins that are copied together. Larger blocks need more memory, and smaller blocks
need more reads and writes."""


def line_folder_name(number: int) -> str:
    """Return the name of the subfolder for the results of the 2-D line with this `number`."""
    return f"line-{number}"


def pad_to_survey(line: xr.Dataset, cube: GatherCube, columns: slice = slice(None)) -> xr.Dataset:
    """Extend the results of one 2-D line to the CDP range of all the lines.

    Beyond the ends of the line, a variable with a time or depth axis repeats the function at the
    nearest end. A map, which has one value for each bin, is NaN there. Maps of the geometry, such
    as the fold, are copied from the `cube`. Variables by station or by well are dropped.

    Parameters
    ----------
    line
        The velocity store of the line.
    cube
        The gathers of all the lines. Each line is one inline, and the crosslines are CDPs.
    columns
        The indices along the cube's crossline axis to return. The default is all of them.
    """
    cdps = cube.survey.crossline[columns]
    is_line_row = np.isin(cube.survey.inline, line.inline)
    line = line.drop_dims(["station", "well"], errors="ignore")
    nearest_columns = nearest_index(line.crossline.values, cdps.astype(float))
    padded = line.isel(crossline=nearest_columns).load()
    is_beyond_line = padded.crossline.values != cdps
    padded = padded.assign_coords(crossline=store.make_variable("crossline", cdps))

    geometry_maps = velocity_store.axes_and_maps(cube)
    map_names = [
        str(name) for name in padded if padded[name].ndim == 2 and name not in CHECKSUM_NAMES
    ]
    for name in map_names:
        if name in geometry_maps:
            values = geometry_maps[name][is_line_row, columns]
        else:
            values = np.where(is_beyond_line, np.nan, padded[name])
        padded[name] = store.make_variable(name, values)
    return padded


def join_lines(
    cube: GatherCube,
    store_by_line: dict[int, Path],
    path: Path,
    gathers_reference: str,
    units: LengthName,
    progress: Progress,
) -> None:
    """Join the velocity stores of separate 2-D lines into one, and their stacks into one file.

    Only the variables that every line has are joined. Variables by station or well are left out.

    Parameters
    ----------
    cube
        The gathers of all the lines, which give the axes of the joined store.
    store_by_line
        The path of each line's velocity store, by line number. The line's stack is beside it.
    path
        The joined store to write. The joined stack is written beside it.
    gathers_reference
        The path of the ingested gathers, as seen from the folder of the joined store.
    units
        The unit of length for the output.
    """
    survey = cube.survey
    lines = [store.open_store(line_path, path.stem) for line_path in store_by_line.values()]
    first_line = lines[0]
    shared_names = [
        str(name)
        for name in first_line
        if all(name in line for line in lines) and "crossline" in first_line[name].dims
    ]
    has_depth_axis = "depth" in first_line.dims
    rows = np.searchsorted(survey.inline, list(store_by_line))
    flows = [line.attrs["provenance"]["flow"] for line in lines]
    models = [line.attrs["provenance"]["model"] for line in lines]
    provenance = Provenance.from_inputs(cube.dataset.attrs, flows, models)

    with store.new_store(path, path.stem) as (scratch_store, attributes):
        attributes |= provenance.to_attributes()
        attributes |= {
            "gathers": gathers_reference,
            "lines": [line_folder_name(number) for number in store_by_line],
        }
        attributes |= {
            name: first_line.attrs[name] for name in DELIVERY_ATTRIBUTES if name in first_line.attrs
        }
        attributes |= _attributes_from_lines(lines)

        axes_and_maps = velocity_store.axes_and_maps(cube)
        store.write_small_arrays(scratch_store, depth=has_depth_axis, **axes_and_maps)
        if "horizon_time" in shared_names:
            horizon_names = np.array(first_line.horizon.values.tolist())
            store.write_small_arrays(scratch_store, horizon=horizon_names)
            # Horizons that meet along the whole of one line may be in another order there.
            lines = [line.sel(horizon=first_line.horizon) for line in lines]
        arrays = {}
        for name in shared_names:
            if name in axes_and_maps:
                continue
            shape_at_one_bin = first_line[name].shape[2:]
            shape = (*survey.fold.shape, *shape_at_one_bin)
            chunks = (1, _BINS_PER_BLOCK, *shape_at_one_bin)
            fill_value = np.nan if first_line[name].dtype.kind == "f" else 0
            arrays[name] = store.create_array(
                scratch_store, name, shape, chunks, fill_value, depth=has_depth_axis
            )

        rows_and_lines = zip(rows, lines, strict=True)
        for row, line in progress.track("Joining the lines", rows_and_lines, len(rows)):
            for first_column in range(0, len(survey.crossline), _BINS_PER_BLOCK):
                columns = slice(first_column, first_column + _BINS_PER_BLOCK)
                padded = pad_to_survey(line, cube, columns)
                for name, array in arrays.items():
                    array[row, columns] = padded[name].values[0]

    stack_paths = [line_path.with_name(STACK_FILE) for line_path in store_by_line.values()]
    _join_stacks(cube, stack_paths, lines, path.with_name(STACK_FILE), units, provenance, progress)


def _attributes_from_lines(lines: list[xr.Dataset]) -> dict[str, object]:
    """Return the attributes that a joined store takes from the velocity stores of its `lines`.

    They say whether the run worked in depth, whether the velocity is from time-migrated gathers,
    and whether statics or a datum must be read from the store of each line.
    """
    first_line = lines[0]
    attributes: dict[str, object] = {}
    if "depth" in first_line.attrs:
        attributes["depth"] = first_line.attrs["depth"]
    if first_line.attrs.get("gathers") == MIGRATED_STORE:
        attributes["migrated"] = True
    if any(map(has_statics, lines)):
        attributes["own_statics"] = True
    return attributes


def has_statics(line: xr.Dataset) -> bool:
    """Return whether the velocity store of a `line` holds time shifts that are for that line only.

    Such shifts are a datum, the statics of stations, and the move to sea level.
    """
    operations = {entry["operation"] for entry in line.attrs.get("flow", [])}
    return "datum" in line.attrs or "station" in line.dims or MoveToSeaLevel.name in operations


def _join_stacks(
    cube: GatherCube,
    stack_paths: list[Path],
    lines: list[xr.Dataset],
    path: Path,
    units: LengthName,
    provenance: Provenance,
    progress: Progress,
) -> None:
    """Copy the stacks of separate 2-D lines into one SEG-Y file at `path`, each as one inline.

    `stack_paths` and `lines` hold the SEG-Y stack and the open velocity store of each line, in the
    same order. No trace is shifted: each line stays on its floating datum, or all lines are already
    on one final datum. The traces are padded with zeros to a time axis that covers every line.
    """
    input_time = cube.survey.time
    datums = [load_statics(line).datum for line in lines]
    line_times = [datum.final_time_axis(input_time) if datum else input_time for datum in datums]
    start_time = min(time.start for time in line_times)
    end_time = max(time.end for time in line_times)
    sample_count = round((end_time - start_time) / input_time.step) + 1
    joined_time = TimeAxis(start_time, input_time.step, sample_count)

    final_datum = next((datum for datum in datums if datum and datum.is_final), None)
    # Only the first clause of the description is valid for all the lines.
    datum_description = describe_datum(final_datum, units).split(";")[0]
    if any(datums) and not final_datum:
        datum_description = "Datum: each line's own; see its folder"
    export = SegyExport(
        cube,
        units,
        None,
        progress,
        time_axis_and_datum=(joined_time, datum_description),
        provenance=provenance,
        notes=describe_processing(lines[0].attrs | {"flow": []}, ["as in the stack of each line"]),
    )

    title = "Stacks of separate 2-D lines, each as one inline"
    with export.open_section(path, title) as write_traces:
        for stack_path, line, line_time in zip(stack_paths, lines, line_times, strict=True):
            layout = probe_layout(stack_path, InputSettings(sample_format="ieee"), SilentProgress())
            assert layout
            locations = grid_locations(line.inline.values, line.crossline.values)
            samples_before = round((line_time.start - start_time) / input_time.step)
            samples_after = joined_time.size - line_time.size - samples_before
            padding = ((0, 0), (samples_before, samples_after))
            block_count = 1 + len(locations) // _BINS_PER_BLOCK
            for block in np.array_split(np.arange(len(locations)), block_count):
                traces = layout.decode_samples(layout.read_traces(block))
                write_traces(locations[block], np.pad(traces, padding))
