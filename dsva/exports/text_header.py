"""The lines of a SEG-Y text header that a client needs in order to load a delivered file.

They give the corners of the grid, the polarity and the processing, and then any lines of the user.
`dsva.formats.segy_writer` adds the byte positions and the unit of length.
"""

from collections.abc import Collection, Mapping
from textwrap import wrap
from typing import Any

import numpy as np

from dsva.array_types import ComplexArray, IntArray
from dsva.flow.conditioning import ConditionTraces
from dsva.flow.statics import ApplyStatics
from dsva.formats.settings import TEXT_LINE_LENGTH, OutputSettings
from dsva.survey.units import METRES_PER_UNIT, LengthName

_POLARITY_BY_CODE = {
    1: "an increase of pressure or upward motion is negative",
    2: "an increase of pressure or upward motion is positive",
}
"""The meaning of each code for impulse polarity, at byte 3257 of the SEG-Y binary header."""

_POLARITY_BYTE = "3257"
"""The key of the polarity code in a store's attribute `binary_words`."""

_INHERITED_ATTRIBUTES = ("binary_words", "made_up_cdps")
"""The attributes of a store of gathers that a velocity store repeats, for its exports."""

DELIVERY_ATTRIBUTES = ("output_units", "output_text", *_INHERITED_ATTRIBUTES)
"""The names of all the attributes that `delivery_attributes` may return."""


def delivery_attributes(gathers: Mapping[str, Any], output: OutputSettings) -> dict[str, Any]:
    """Return the attributes that a velocity store needs so that exports can describe their files.

    `gathers` holds the attributes of the store of gathers.
    """
    inherited = {name: gathers[name] for name in _INHERITED_ATTRIBUTES if name in gathers}
    return inherited | {"output_units": output.units, "output_text": output.text}


def describe_depth_axis(units: LengthName) -> str:
    """Return the line of a text header that says how a section in depth is sampled."""
    return f"Depth in {units}, at 1 ms to each"


def describe_grid(
    inline: IntArray,
    crossline: IntArray,
    bin_centres: ComplexArray,
    units: LengthName,
    *,
    has_separate_lines: bool = False,
) -> list[str]:
    """Return lines with the corners of a 3-D grid, or with the two ends of a 2-D line.

    `bin_centres` holds x + iy in m on (inline, crossline), and is NaN where it is unknown. The
    coordinates are written in `units`. Separate 2-D lines have no grid, so they get only ranges.
    """
    if has_separate_lines:
        return [f"2-D lines {inline[0]} to {inline[-1]}, CDPs {crossline[0]} to {crossline[-1]}"]
    if len(inline) == 1:
        lines = ["Ends of the line: inline, crossline or CDP, X and Y of the bin centre"]
        corners = [(0, 0), (0, -1)]
    else:
        lines = ["Corners of the grid: inline, crossline, X and Y of the bin centre"]
        corners = [(0, 0), (0, -1), (-1, -1), (-1, 0)]
    for row, column in corners:
        centre = bin_centres[row, column] / METRES_PER_UNIT[units]
        position = "  no coordinates"
        if np.isfinite(centre):
            position = f" {centre.real:14.2f} {centre.imag:14.2f}"
        lines.append(f"{inline[row]:11} {crossline[column]:11}{position}")
    return lines


def describe_processing(
    attributes: Mapping[str, Any], last_steps: list[str], without: Collection[str] = ()
) -> list[str]:
    """Return lines with the polarity and the processing of a product, and the user's lines.

    Parameters
    ----------
    attributes
        The attributes of the velocity store of the run that made the product.
    last_steps
        What was done after the operations of the saved trace flow, such as ["NMO", "stack"].
    without
        The names of the operations of the flow that were not applied to this product.
    """
    steps = ["CMP sort"]
    is_before_migration = False
    for entry in attributes.get("flow", []):
        if is_before_migration and not entry.get("before_migration"):
            steps.append("prestack time migration")
        is_before_migration = bool(entry.get("before_migration"))
        if entry["operation"] in without:
            continue
        if entry["operation"] == ApplyStatics.name and not attributes.get("applies_statics", True):
            continue  # The flow holds the stations, but their statics are all zero.
        if entry["operation"] == ConditionTraces.name:
            steps += _describe_conditioning(attributes["conditioning"])
        else:
            steps.append(entry["operation"].replace("_", " "))

    code = attributes.get("binary_words", {}).get(_POLARITY_BYTE)
    polarity = _POLARITY_BY_CODE.get(code, "the input does not state its convention")
    return [
        f"Polarity as input: {polarity}",
        *wrap("Processing: " + " > ".join([*steps, *last_steps]), TEXT_LINE_LENGTH),
        *attributes.get("output_text", []),
    ]


def _describe_conditioning(conditioning: Mapping[str, Any]) -> list[str]:
    """Return short names for the filter and the gain in a store's attribute `conditioning`."""
    steps = []
    if conditioning.get("band"):
        steps.append("band-pass {:.3g}-{:.3g} Hz".format(*conditioning["band"]))
    if conditioning.get("agc"):
        steps.append(f"AGC {conditioning['agc']:.2g} s")
    return steps or ["conditioning"]
