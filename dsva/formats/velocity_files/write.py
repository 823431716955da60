"""Write a velocity field as SEG-Y, RSF, Seismic Unix lists, CSV, or HANDVEL, VFUNC or VELF."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dsva.array_types import ComplexArray, FloatArray, IntArray
from dsva.errors import InputError
from dsva.formats.outputs import new_text_file, replace_on_success
from dsva.formats.segy_writer import DEPTH_UNITS_PER_SECOND, SegyWriter, new_segy
from dsva.formats.text_table import MalformedFileError
from dsva.formats.trace_headers import new_headers
from dsva.formats.velocity_files import cards
from dsva.formats.velocity_files.raw import format_label
from dsva.progress import Progress
from dsva.storage import write_at_offsets, write_file_header
from dsva.survey.axes import Box, TimeAxis
from dsva.survey.units import LENGTH_SYMBOL, METRES_PER_UNIT, LengthName

_MAX_OBVIOUS_METRIC_VELOCITY = 2300
"""A file with any velocity below this value is obviously in m/s, and needs no label to say so.

In ft/s the value would be less than half the velocity of water.
"""

_MIN_OBVIOUS_END_TIME = 0.1
"""The shortest time axis, in s, that is obviously in ms when it is written in ms.

A shorter axis ends below 100, which a reader could take for seconds.
"""

_LINE_NUMBER_BYTE = 3205
"""The first byte of the line number in the SEG-Y binary header, as the standard defines it."""

GRID_FORMATS = ("segy", "rsf")
"""The formats in which each sample has a fixed position, so that workers can write in parallel."""


BinFunction = tuple[int, int, FloatArray, FloatArray]
"""The inline index and the crossline index of a bin, and its times or depths and its values."""


@dataclass(frozen=True)
class ExportBins:
    """The bins at which a velocity field is exported, and how the file locates them."""

    inline: IntArray
    """The inline numbers that are exported."""
    crossline: IntArray
    """The crossline numbers that are exported."""
    cdp: IntArray
    """CDP number of each bin, with shape (inline, crossline)."""
    centre: ComplexArray
    """Centre of each bin as x + iy in m, with shape (inline, crossline). It is NaN if unknown."""
    locate_by_xy: bool
    """Whether text formats give each function's coordinates instead of its line or CDP numbers."""
    running_cdp: IntArray | None
    """A unique number for each bin, counted one inline after another. It is None unless the survey
    repeats its CDP numbers on different inlines."""
    locate_by_lines: bool = False
    """Whether HANDVEL cards give the inline and the crossline, even where the CDP would do."""


@dataclass(frozen=True)
class ExportField:
    """A field of velocity or eta that is ready to be written, in the units of the output file."""

    quantity: str
    """What the values are, such as "v_rms", "v_interval" or "eta"."""
    domain: str
    """The vertical axis: "time" or "depth"."""
    length_unit: LengthName
    """The unit of length for the file's velocities, depths and coordinates."""
    axis: TimeAxis
    """The samples of the vertical axis: times in s, or depths in `length_unit`."""
    bins: ExportBins
    iter_inlines: Callable[[], Iterator[FloatArray]]
    """Computes the values one inline at a time, each with shape (crossline, sample)."""
    datum_text: str = "Datum: the same as in the input"
    """The line that describes the datum in the file's header."""
    elevation: FloatArray | None = None
    """Elevation of the datum in m, with shape (inline, crossline), if the run set a datum."""
    notes: Sequence[str] = ()
    """More lines for a SEG-Y text header, such as the corners of the grid."""
    picks: Sequence[BinFunction] | None = None
    """Functions that each have a different axis. A text format writes them in place of the grid."""

    @property
    def units(self) -> str:
        """The unit of the values: "m/s" or "ft/s" for a velocity, and "1" for eta."""
        return f"{LENGTH_SYMBOL[self.length_unit]}/s" if self.quantity.startswith("v_") else "1"

    def axis_units(self, time_unit: str = "s") -> str:
        """Return the unit of the vertical axis: `time_unit` in time, and "m" or "ft" in depth."""
        return time_unit if self.domain == "time" else LENGTH_SYMBOL[self.length_unit]

    def label(self, time_unit: str = "s") -> str:
        """Return the line that says what the file holds, such as "v_rms in m/s against time in s".

        `time_unit` is the unit in which the file gives its times.
        """
        xy_units = LENGTH_SYMBOL[self.length_unit] if self.bins.locate_by_xy else ""
        return format_label(
            self.quantity, self.units, self.domain, self.axis_units(time_unit), xy_units
        )

    def format_coordinates(self, row: int, column: int, decimals: int = 2) -> list[str]:
        """Return X and Y of a bin's centre as text, in the file's unit of length.

        `row` and `column` are the indices of the bin among the exported inlines and crosslines.
        """
        centre = self.bins.centre[row, column] / METRES_PER_UNIT[self.length_unit]
        return [f"{coordinate:.{decimals}f}" for coordinate in (centre.real, centre.imag)]

    def iter_functions(self) -> Iterator[BinFunction]:
        """Yield the inline index, the crossline index, the axis and the values of each function."""
        if self.picks is not None:
            yield from self.picks
            return
        axis = self.axis.values
        for row, inline_values in enumerate(self.iter_inlines()):
            for column, values in enumerate(inline_values):
                yield row, column, axis, values


def write_field(path: Path, form: str, field: ExportField, force: bool, progress: Progress) -> None:
    """Write a velocity field to a file, one inline after another.

    `form` is the file format: "segy", "rsf", "su", "csv", "handvel", "vfunc" or "velf". If `force`
    is true, any existing file is replaced.
    """
    if form in GRID_FORMATS:
        with open_grid(path, form, force, field, progress) as grid:
            for row, inline_values in enumerate(field.iter_inlines()):
                inline_box = slice(row, row + 1), slice(0, len(inline_values))
                grid.part(inline_box).write(inline_values[None])
        return

    if form == "su":
        if field.bins.running_cdp is not None:
            progress.warn(
                f"{path}: the inlines share their CDP numbers, so its cdp list counts the bins row "
                "by row. To use it in sunmo, export each line on its own."
            )
        lines = _format_su(field)
    elif form == "csv":
        lines = _format_csv(field)
    else:
        lines = _format_card_file(field, tag=form.upper())
    try:
        with new_text_file(path, force) as file:
            file.writelines(line + "\n" for line in lines)
    except MalformedFileError as error:
        raise InputError(f"{path}: {error}. Choose another format.") from None


@dataclass(frozen=True)
class GridWriter:
    """Writes a rectangle of bins to its position in a SEG-Y or RSF file that is being filled."""

    path: Path
    """The scratch file that receives the samples."""
    resumed: bool
    """Whether the file continues an earlier attempt that was stopped."""
    writer: SegyWriter | None
    """The writer of SEG-Y traces, or None if the format is RSF."""
    bins: ExportBins
    """The bins in the rectangle."""
    length_unit: LengthName
    """The unit of the coordinates in SEG-Y trace headers."""
    first_traces: IntArray
    """For each inline of the rectangle, the index in the file of its first trace."""

    def part(self, box: Box) -> "GridWriter":
        """Return a writer for only the bins in `box`, which is counted from this writer's start."""
        rows, columns = box
        bins = ExportBins(
            inline=self.bins.inline[rows],
            crossline=self.bins.crossline[columns],
            cdp=self.bins.cdp[box],
            centre=self.bins.centre[box],
            locate_by_xy=False,
            running_cdp=None,
        )
        return replace(self, bins=bins, first_traces=self.first_traces[rows] + columns.start)

    def write(self, values: FloatArray) -> None:
        """Write the values of this writer's bins, which have shape (inline, crossline, sample)."""
        first_traces = self.first_traces.tolist()
        for row, traces in enumerate(values):
            if self.writer:
                headers = new_headers(
                    len(traces),
                    {"cdp": self.bins.centre[row]},
                    self.length_unit,
                    inline=self.bins.inline[row],
                    crossline=self.bins.crossline,
                    cdp=self.bins.cdp[row],
                )
                self.writer.write(first_traces[row], headers, traces)
            else:
                # RSF data are 4-byte floats in this machine's byte order, with no trace headers.
                byte_offset = 4 * traces.shape[1] * first_traces[row]
                write_at_offsets(self.path, [(byte_offset, traces.astype("=f4").data)])


@contextmanager
def open_grid(
    path: Path, form: str, force: bool, field: ExportField, progress: Progress, key: str = ""
) -> Iterator[GridWriter]:
    """Create a SEG-Y or RSF file for a velocity field, and yield a writer for all its bins.

    The file's header is written here, and the caller writes the values. The file appears at `path`
    only if the `with` block ends without an error.

    Parameters
    ----------
    form
        The file format: "segy" or "rsf".
    force
        Whether to replace any existing file.
    key
        A text that identifies this export. A stopped export with the same key can be resumed.
    """
    bins = field.bins
    first_traces = len(bins.crossline) * np.arange(len(bins.inline))
    if form == "rsf":
        data_path, header_lines = _format_rsf_header(path, field)
        with (
            new_text_file(path, force) as header_file,
            replace_on_success(data_path, force, key) as scratch_path,
        ):
            header_file.write("\n".join(header_lines) + "\n")
            resumed = write_file_header(scratch_path)
            yield GridWriter(scratch_path, resumed, None, bins, field.length_unit, first_traces)
        return

    axis = field.axis
    if field.domain == "depth":
        axis = TimeAxis(
            axis.start / DEPTH_UNITS_PER_SECOND, axis.step / DEPTH_UNITS_PER_SECOND, axis.size
        )
    binary_header = {_LINE_NUMBER_BYTE: int(bins.inline[0])} if len(bins.inline) == 1 else {}
    text_lines = [field.label(), field.datum_text, *field.notes]
    with new_segy(
        path,
        axis,
        text_lines,
        field.length_unit,
        force,
        binary=binary_header,
        progress=progress,
        key=key,
    ) as writer:
        yield GridWriter(
            writer.path, writer.is_resumed, writer, bins, field.length_unit, first_traces
        )


def files_to_write(path: Path, file_format: str) -> list[Path]:
    """Return the files of a field that is written to `path`. RSF has a second file, of samples."""
    return [path, path.with_name(path.name + "@")] if file_format == "rsf" else [path]


def _format_rsf_header(path: Path, field: ExportField) -> tuple[Path, list[str]]:
    """Return the path of the data file, and the header's lines, for an RSF file at `path`.

    The data file has the name of the header with "@" added. Axes 1, 2 and 3 are time or depth,
    crossline and inline. An error is raised if any of them is not evenly spaced.
    """
    _, data_path = files_to_write(path.absolute(), "rsf")
    if '"' in str(data_path) or "\n" in str(data_path):
        raise InputError(f"{path}: an RSF header cannot name a path with quotes or line breaks.")
    axes = {
        field.domain: field.axis.values,
        "crossline": field.bins.crossline,
        "inline": field.bins.inline,
    }
    lines = [field.label(), field.datum_text]
    for number, (name, values) in enumerate(axes.items(), start=1):
        steps = np.diff(values) if len(values) > 1 else np.ones(1)
        if np.ptp(steps) > 1e-6:
            raise InputError(f"{path}: RSF needs evenly spaced {name}s. Choose another format.")
        sampling = f"n{number}={len(values)} o{number}={values[0]:.10g} d{number}={steps[0]:.8g}"
        lines.append(f'{sampling} label{number}="{name}"')
    lines.append(f'unit1="{field.axis_units()}" unit="{field.units}"')
    lines.append(f'esize=4 data_format="native_float" in="{data_path}"')
    return data_path, lines


def _format_su(field: ExportField) -> Iterator[str]:
    """Yield the lines of a parameter file for the Seismic Unix program `sunmo`.

    A `cdp=` list is followed by a `tnmo=` list and a `vnmo=` list for each bin. If the survey
    repeats its CDP numbers on different inlines, the `cdp=` list counts the bins instead, and any
    coordinates are added as `x=` and `y=` lists.
    """
    bins = field.bins
    indices = [each[:2] for each in field.picks] if field.picks else [*np.ndindex(bins.cdp.shape)]
    if bins.running_cdp is not None and all(np.isfinite(bins.centre[index]) for index in indices):
        field = replace(field, bins=replace(bins, locate_by_xy=True))
    yield f"# {field.label()}. {field.datum_text}"
    cdp = bins.cdp if bins.running_cdp is None else bins.running_cdp
    yield "cdp=" + ",".join(str(cdp[index]) for index in indices)
    if field.bins.locate_by_xy:
        points = [field.format_coordinates(row, column) for row, column in indices]
        yield "x=" + ",".join(x for x, _ in points)
        yield "y=" + ",".join(y for _, y in points)
    for _, _, axis, values in field.iter_functions():
        yield "tnmo=" + ",".join(f"{time:.7g}" for time in axis.tolist())
        yield "vnmo=" + ",".join(f"{value:.2f}" for value in values)


def _format_card_file(field: ExportField, tag: str) -> Iterator[str]:
    """Yield the lines of a velocity file in the card format `tag`: "HANDVEL", "VFUNC" or "VELF".

    Times are written in ms. VFUNC locates a function by inline and crossline. HANDVEL uses the CDP
    number, unless several inlines share it or the user asked for line numbers. VELF has both, on
    separate cards. Any format gives coordinates instead if the user asked for them.
    """
    bins = field.bins
    if _cards_need_label(field):
        yield f"* {field.label(time_unit='ms')}"
        if field.elevation is not None:
            yield f"* {field.datum_text}"

    axis_factor = 1000 if field.domain == "time" else 1
    for row, column, axis, values in field.iter_functions():
        cdp = f"{bins.cdp[row, column]}"
        if tag == "VELF":
            yield from _format_velf_location(field, row, column)
            location = [] if bins.locate_by_xy else [cdp]
        elif bins.locate_by_xy:
            location = field.format_coordinates(row, column)
        elif tag == "VFUNC" or bins.locate_by_lines or bins.running_cdp is not None:
            location = [f"{bins.inline[row]}", f"{bins.crossline[column]}"]
        else:
            location = [cdp]
        yield from cards.format_cards(tag, location, axis_factor * axis, values)


def _cards_need_label(field: ExportField) -> bool:
    """Return whether a file of velocity cards needs a comment that says what it holds.

    Some programs cannot read comments. So the comment is left out for the usual content: RMS
    velocity in m/s against time in ms, located by numbers and on the datum of the input, with
    values that make these units obvious.
    """
    content = field.quantity, field.domain, field.length_unit
    has_usual_content = content == ("v_rms", "time", "metres")
    first_inline = field.picks[0][3] if field.picks else next(field.iter_inlines())
    has_obvious_units = (
        first_inline.min() < _MAX_OBVIOUS_METRIC_VELOCITY
        and field.axis.end >= _MIN_OBVIOUS_END_TIME
    )
    if not (has_usual_content and has_obvious_units):
        return True
    return field.bins.locate_by_xy or field.elevation is not None


def _format_velf_location(field: ExportField, row: int, column: int) -> Iterator[str]:
    """Yield the LINE and SPNT cards that come before one velocity function in a VELF file.

    `row` and `column` are the indices of the bin among the exported inlines and crosslines. The
    LINE card has the inline. The SPNT card has the crossline, and any coordinates as whole numbers.
    If the file is located by coordinates, there is only a SPNT card, with X and Y to two decimals.
    """
    bins = field.bins
    if bins.locate_by_xy:
        crossline = ""
        decimals = 2
    else:
        crossline = f"{bins.crossline[column]}"
        decimals = 0
        yield f"LINE {bins.inline[row]!s:>10}"
    card = f"SPNT {crossline:>10}{'':10}"
    if np.isfinite(bins.centre[row, column]):
        for coordinate in field.format_coordinates(row, column, decimals):
            card += f" {coordinate:>9}"
    yield card.rstrip()


def _format_csv(field: ExportField) -> Iterator[str]:
    """Yield the text of a CSV file of a field: first the header, then the rows of each bin.

    Each row has the location, the time or depth, and the value. The elevation of the datum follows,
    if the run set one. The location is the inline and crossline, or X and Y.
    """
    bins = field.bins
    yield _format_csv_header(field)
    decimals = 5 if field.units == "1" else 2  # Eta has no unit, and is a small number.
    for row, column, axis, values in field.iter_functions():
        if bins.locate_by_xy:
            location = ",".join(field.format_coordinates(row, column))
        else:
            location = f"{bins.inline[row]},{bins.crossline[column]}"
        datum_cell = ""
        if field.elevation is not None:
            elevation = field.elevation[row, column] / METRES_PER_UNIT[field.length_unit]
            datum_cell = f",{elevation:.2f}"
        yield "\n".join(
            f"{location},{position:.9g},{value:.{decimals}f}{datum_cell}"
            for position, value in zip(axis.tolist(), values.tolist(), strict=True)
        )


def _format_csv_header(field: ExportField) -> str:
    """Return the header line of a CSV file of a field, such as "inline,crossline,time,v_rms".

    Coordinates and the datum always state their unit. Depth and velocity do so only in feet.
    """
    length_symbol = LENGTH_SYMBOL[field.length_unit]
    if field.bins.locate_by_xy:
        names = [f"x ({length_symbol})", f"y ({length_symbol})"]
    else:
        names = ["inline", "crossline"]
    is_depth_in_feet = field.domain == "depth" and field.length_unit == "feet"
    names.append(f"{field.domain} (ft)" if is_depth_in_feet else field.domain)
    names.append(f"{field.quantity} (ft/s)" if field.units == "ft/s" else field.quantity)
    if field.elevation is not None:
        names.append(f"datum ({length_symbol})")
    return ",".join(names)
