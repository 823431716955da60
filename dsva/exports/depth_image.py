"""Export a depth image, or its gathers, from a depth store to SEG-Y."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dsva.errors import InputError
from dsva.exports.text_header import describe_depth_axis, describe_grid, describe_processing
from dsva.flow.conditioning import ConditionTraces
from dsva.formats import store
from dsva.formats.provenance import Provenance
from dsva.formats.segy_writer import DEPTH_UNITS_PER_SECOND, new_segy
from dsva.formats.trace_headers import new_headers
from dsva.processing.angles import angle_gathers
from dsva.processing.statics import Datum, describe_datum, shift_traces
from dsva.progress import Progress
from dsva.survey.axes import TimeAxis
from dsva.survey.units import METRES_PER_UNIT, LengthName

DEPTH_IMAGE_PRODUCTS = {
    "image": [("image", "Depth image")],
    "offset-gathers": [
        ("offset_image", "Subsurface-offset gathers; half-offset at byte 37"),
        ("crp_gathers", "Migrated offset gathers; offset at byte 37"),
    ],
    "angle-gathers": [("offset_image", "Angle gathers; angle of incidence in degrees at byte 37")],
    "scan-images": [("scan_image", "Images of a scan; per mille of the velocity at byte 37")],
    "skeleton": [("skeleton", "Picked velocity in per cent of the model's; zero without a pick")],
}
"""The products that can be exported. Each lists the variables of a depth store from which it can be
made, with a title for the SEG-Y text header. The first variable that the store holds is used."""

_ANGLE_STEP = 2
"""The spacing of the traces in an angle gather, in degrees. It is a whole number because the offset
word of a trace header, which holds the angle, is an integer."""

_MAX_ANGLE = 80
"""The largest angle of an angle gather, in degrees. The slope of the slant stack is the tangent of
the angle, so the padding that it needs grows without limit towards 90 degrees."""

_BINS_PER_BLOCK = 256
"""The number of bins that are read and written together. More bins need more memory, and fewer bins
need more reads."""


def write_depth_image(
    path: Path,
    depth_store: xr.Dataset,
    units: LengthName,
    datum: Datum | None,
    progress: Progress,
    product: str = "image",
    angles: tuple[float, float] = (0, 0),
    force: bool = False,
    *,
    run_attributes: Mapping[str, Any],
) -> None:
    """Write a depth image or its gathers as SEG-Y, sorted by bin and then by offset or angle.

    Parameters
    ----------
    path
        The SEG-Y file to write.
    depth_store
        The contents of `depth.zarr`.
    units
        The unit of length in the file. One unit of depth is written as 1 ms.
    datum
        The datum of the survey, if any. If it is final, the traces are moved to the flat datum.
    progress
        Receives any warnings.
    product
        What to write, as a key of `DEPTH_IMAGE_PRODUCTS`.
    angles
        The range of angles of incidence in degrees. Only angle gathers use it.
    force
        Whether to replace an existing file even if dsva did not write it.
    run_attributes
        The attributes of the run's velocity store, for the text header.
    """
    depth_step = float(depth_store.depth[1])
    store_name = depth_store.encoding.get("source", "The image")
    variable, title = _find_variable(depth_store, product, store_name)

    with store.report_damage(store_name):
        all_centres = depth_store.cdp_x.values + 1j * depth_store.cdp_y.values
    grid_lines = describe_grid(
        depth_store.inline.values, depth_store.crossline.values, all_centres, units
    )

    # The variable is on (line, position along the line, depth). Gathers have one more dimension
    # before depth. Each trace of a gather has a label, which goes into the header's offset word.
    line_dimension, along, *gather_dimensions, _ = map(str, depth_store[variable].dims)
    across = "inline" if along == "crossline" else "crossline"
    labels = _trace_labels(depth_store, gather_dimensions, product, angles, units)
    if line_dimension == "line":  # the variable exists only on selected lines
        depth_store = depth_store.sel({across: depth_store.line}).drop_vars("line")

    # Depths in m take the place of times in s, so that the code for statics can change the datum.
    stored_depths = TimeAxis(0.0, depth_step, len(depth_store.depth))
    output_depths = stored_depths
    datum_in_metres = None
    if datum and datum.is_final:
        datum_in_metres = replace(datum, floating_shift=datum.elevation - datum.floating_elevation)
        output_depths = datum_in_metres.final_time_axis(stored_depths)
    metres_per_second = DEPTH_UNITS_PER_SECOND * METRES_PER_UNIT[units]
    file_axis = TimeAxis(
        output_depths.start / metres_per_second, depth_step / metres_per_second, output_depths.size
    )

    text = [title, describe_depth_axis(units), describe_datum(datum, units)]
    if provenance := Provenance.from_attributes(depth_store.attrs):
        text.append(str(provenance))
    text += grid_lines
    text += describe_processing(
        run_attributes,
        ["band-pass", "gain", "prestack depth migration"],
        without=[ConditionTraces.name],
    )

    traces_written = 0
    with new_segy(
        path, file_axis, text, units, force, fold=len(labels), progress=progress
    ) as writer:
        for line_index in range(depth_store.sizes[line_dimension]):
            for first_bin in range(0, depth_store.sizes[along], _BINS_PER_BLOCK):
                bins = slice(first_bin, first_bin + _BINS_PER_BLOCK)
                block = depth_store.isel({line_dimension: line_index, along: bins})
                with store.report_damage(store_name):
                    traces = np.nan_to_num(block[variable].values)
                    bin_centres = block.cdp_x.values + 1j * block.cdp_y.values
                    words = _header_words(block, along, across, labels)
                if product == "angle-gathers":
                    half_offset = depth_store[gather_dimensions[0]].values
                    traces = angle_gathers(traces, half_offset, depth_step, labels)
                trace_count = len(bin_centres) * len(labels)
                traces = traces.reshape(trace_count, -1)

                if datum_in_metres:
                    shift = datum_in_metres.shift_at(np.c_[words["inline"], words["crossline"]])
                    if product == "skeleton":  # picks must not be interpolated between samples
                        shift = depth_step * np.round(shift / depth_step)
                    traces = shift_traces(traces, shift, stored_depths, output_depths)

                points = {"cdp": np.repeat(bin_centres, len(labels))}
                headers = new_headers(trace_count, points, units, **words)
                writer.write(traces_written, headers, traces)
                traces_written += trace_count


def _find_variable(depth_store: xr.Dataset, product: str, store_name: str) -> tuple[str, str]:
    """Return the name of the stored variable from which a `product` is made, and a title for it.

    Raises `InputError` if the depth store has no suitable variable. The error names the method
    that would make one.
    """
    for variable, title in DEPTH_IMAGE_PRODUCTS[product]:
        if variable in depth_store:
            return variable, title
    method = "wemva" if product == "angle-gathers" else "crp"
    raise InputError(f"{store_name} holds no {product}. End the run with the method {method}.")


def _trace_labels(
    depth_store: xr.Dataset,
    gather_dimensions: list[str],
    product: str,
    angles: tuple[float, float],
    units: LengthName,
) -> NDArray:
    """Return the value of the SEG-Y offset word for each of the traces that one bin has.

    For angle gathers, these are the angles in degrees within the range `angles`. For offset gathers
    they are offsets in `units`, and for a velocity scan they are per mille of the model's velocity.
    `gather_dimensions` names the stored dimension that runs over the traces of a bin. It is empty
    for an image, whose one trace in each bin is labelled zero.
    """
    if product == "angle-gathers":
        return np.arange(np.ceil(angles[0]), min(angles[1], _MAX_ANGLE) + 1e-9, _ANGLE_STEP)
    if not gather_dimensions:
        return np.zeros(1)
    coordinate = depth_store[gather_dimensions[0]].values
    if gather_dimensions == ["scale"]:
        return coordinate * 10  # from per cent to per mille
    if product == "offset-gathers":
        return coordinate / METRES_PER_UNIT[units]
    return coordinate


def _header_words(block: xr.Dataset, along: str, across: str, labels: NDArray) -> dict[str, Any]:
    """Return the inline, crossline, CDP and offset words of the traces in some bins of one line.

    `block` holds those bins. `along` is "inline" or "crossline", whichever number varies along the
    line, and `across` is the other name. Each bin has one trace for each of the `labels`, which go
    into the offset word.
    """
    cdp = np.repeat(block.cdp.values, len(labels))
    return {
        across: np.full(len(cdp), int(block[across])),
        along: np.repeat(block[along].values, len(labels)),
        "offset": np.resize(labels, len(cdp)),
        "cdp": cdp,
    }
