"""CMP gathers in an xarray Dataset, stored or in memory, that are read in rectangles of bins."""

from copy import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dsva.array_types import BoolArray, FloatArray
from dsva.errors import InputError
from dsva.formats import store
from dsva.formats.cube_reader import CubeReader, LazyChunks
from dsva.formats.outputs import is_from_other_program
from dsva.formats.saved_datasets import stored_chunks
from dsva.formats.shards import ShardedArray
from dsva.survey.axes import (
    BinCoordinates,
    Box,
    SeparateLines,
    Survey,
    TimeAxis,
    line_axis,
    running_cdp,
    split_into_boxes,
)

_DEFAULT_BIN_SIZE = 25.0
"""The bin size in m that is assumed for gathers without coordinates. It is a common bin size, and
only the spacing of the model's nodes depends on it."""

_DEFAULT_TILE_SHAPE = {"inline": 64, "crossline": 64}
"""The numbers of inlines and crosslines that are read together from a Dataset that has no stored
chunks. Smaller tiles need more calls to xarray, and larger tiles need more memory."""

_TILES_PER_SCAN_SIDE = 8
"""To count the fold, the offsets are read in squares with this many tiles along each side. Offsets
are far smaller than samples, so many tiles fit in memory at once."""

_MIN_TIME_SAMPLES = 16
"""The fewest samples in a trace that dsva accepts. A shorter trace holds hardly one wavelet."""

_TIME_STEP_TOLERANCE = 1e-3
"""The steps of a regular time axis may differ by this fraction of their mean. The tolerance allows
for times that were rounded, or stored in single precision."""


class GatherCube:
    """CMP gathers on (inline, crossline, slot, time), ready to be read in rectangles of bins.

    A slot is the position of a trace within its gather. An empty slot has an offset of NaN.

    Attributes
    ----------
    name
        What messages call these gathers.
    dataset
        The gathers, with their dimensions in the order above.
    bin_centres
        x + iy of each bin in m, on (inline, crossline). It is NaN where it is not known.
    survey
        The axes, fold and extent of the gathers, without their traces.
    """

    header_names: frozenset[str] = frozenset()
    """The header values, out of `OPTIONAL_HEADERS`, that readers attach to each trace."""

    _sharded_arrays: dict[str, ShardedArray] = {}
    """The arrays that can be read straight from their files, which is faster than through Zarr."""

    cache_key = "cube"
    """What stands for the cube in the key of a checkpoint. It is a constant, because the
    fingerprint of the whole results folder already covers the gathers."""

    @classmethod
    def open(cls, path: Path, name: str | None = None) -> "GatherCube":
        """Open the `gathers.zarr` store at `path`.

        Messages call the gathers `name`. If no name is given, they use the path.
        """
        dataset = store.open_store(path, "gathers")
        if is_from_other_program(path):
            return cls(dataset, name)
        cube = cls(dataset, name, trust_stored_fold="max_offset" in dataset.attrs)
        cube._sharded_arrays = store.open_sharded_arrays(path, dataset)
        return cube

    def __init__(
        self, dataset: xr.Dataset, name: str | None = None, trust_stored_fold: bool = False
    ) -> None:
        """Check a Dataset of gathers and work out its geometry. No samples are read.

        Parameters
        ----------
        dataset
            Gathers as `dsva.ingest` returns them, or a selection from them.
        name
            What messages call the gathers. The default is the path of their store.
        trust_stored_fold
            Take the fold and the largest offset as the dataset states them. This is safe only for
            an unchanged store. Otherwise both are measured from the offsets of the traces.
        """
        self.name = name or dataset.encoding.get("source", "The gathers")
        require_gather_variables(dataset, self.name)
        dataset = dataset.transpose("inline", "crossline", "slot", ...)
        self.dataset = dataset
        inline = dataset.inline.values
        crossline = dataset.crossline.values
        if not all(len(axis) and (np.diff(axis) > 0).all() for axis in (inline, crossline)):
            raise InputError("Inline and crossline numbers must ascend. Use sortby on the gathers.")

        tile_rows, tile_columns = stored_chunks(dataset.variables["offset"], _DEFAULT_TILE_SHAPE)
        tile_shape = (tile_rows, tile_columns)
        with store.report_damage(self.name):
            if trust_stored_fold:
                fold = dataset.fold.values
                max_offset = dataset.attrs["max_offset"]
            else:
                fold, max_offset = self._measure_fold_and_max_offset(tile_shape)

            if "cdp_x" in dataset and "cdp_y" in dataset:
                self.bin_centres = dataset.cdp_x.values + 1j * dataset.cdp_y.values
            else:
                self.bin_centres = np.full(fold.shape, complex(np.nan, np.nan))

            if "cdp" in dataset:
                cdp = dataset.cdp.values
            elif len(inline) > 1:
                cdp = running_cdp(fold.shape)
            else:
                cdp = crossline[None]  # On a 2-D line, the crossline numbers are the CDP numbers.
        if not max_offset:
            raise InputError(
                f"{self.name}: there is no moveout to measure, as no offset is above 0."
            )

        time = regular_time_axis(dataset.time.values)
        bin_size = (self._median_bin_spacing(axis=0), self._median_bin_spacing(axis=1))
        shot_points = dataset.shot_point.values if "shot_point" in dataset else None
        input_units = dataset.attrs.get("input_units", "metres")
        coordinates = BinCoordinates(self.bin_centres, shot_points, input_units)
        self.survey = Survey(
            inline, crossline, time, fold, cdp, bin_size, float(max_offset), tile_shape, coordinates
        )
        self._lines = SeparateLines(self.survey)
        self._lines_of_parent: SeparateLines | None = None

    @property
    def is_migrated(self) -> bool:
        """Whether these are image gathers from time migration, with their moveout put back."""
        return "migrated" in self.dataset.attrs

    @property
    def separate_lines(self) -> list[int]:
        """The inline numbers of the 2-D lines that are to be analysed one by one.

        The list is empty for a 3-D survey and for a single 2-D line. Lines without traces are left
        out.
        """
        if not self.dataset.attrs.get("separate_lines") or len(self.survey.inline) <= 1:
            return []
        has_traces = self.survey.fold.any(axis=1)
        return self.survey.inline[has_traces].tolist()

    def select_line(self, number: int) -> "GatherCube":
        """Return the inline with this `number` as a 2-D line.

        The line runs from the first bin that has traces to the last. It keeps only the crosslines
        that lie on its regular step of numbers, which may be coarser than the step of the cube.
        """
        row = int(np.searchsorted(self.survey.inline, number))
        live_crosslines = self.survey.crossline[self.survey.fold[row] > 0]
        columns = np.flatnonzero(np.isin(self.survey.crossline, line_axis(live_crosslines)))
        span = slice(columns[0], columns[-1] + 1)
        is_contiguous = len(columns) == span.stop - span.start
        line = self.dataset.isel(inline=[row], crossline=span if is_contiguous else columns)
        cube = GatherCube(line, f"{self.name}, line {number}")
        cube._lines_of_parent = self._lines
        return cube

    def with_other_lines(self, survey: Survey) -> Survey:
        """Tell `survey` of the other 2-D lines, if these gathers came from `select_line`.

        `survey` describes these gathers, or gathers that were made from them. A velocity file needs
        the result, so that each function is used only on the line that it belongs to.
        """
        return replace(survey, all_lines=self._lines_of_parent)

    def reader(self, box: Box, supergather: tuple[int, int] = (1, 1)) -> CubeReader:
        """Return a reader that loads the gathers of a rectangle of bins when it is called.

        `box` holds slices of the inline and crossline indices. `supergather` gives the numbers of
        inlines and crosslines that are merged into one gather.
        """
        variable_names = {"amplitude"}
        for header_name in self.header_names:
            # Azimuth is a stored variable. All other values are decoded from the trace headers.
            variable_names.add("azimuth" if header_name == "azimuth" else "header")
        return self._make_reader(box, variable_names, supergather)

    def header_reader(self, box: Box) -> CubeReader:
        """Return a reader for the offsets and trace headers of a rectangle of bins.

        This reader cannot load samples.
        """
        return self._make_reader(box, {"header"}, supergather=(1, 1))

    def stored_trace_reader(self, box: Box, is_chosen: BoolArray) -> CubeReader:
        """Return a reader for all that is stored of the traces in some bins of a rectangle.

        `is_chosen` is a map of the rectangle, and is True at the bins to read.
        """
        reader = self._make_reader(box, {"amplitude", "header", "azimuth"}, supergather=(1, 1))
        return replace(reader, is_chosen=is_chosen)

    def _make_reader(
        self, box: Box, variable_names: set[str], supergather: tuple[int, int]
    ) -> CubeReader:
        """Build a reader of the offsets and the named variables in a rectangle of bins.

        The reader refers only to what it needs, so it is cheap to send to a worker. Variables that
        the dataset does not have are left out. `supergather` gives the numbers of inlines and
        crosslines that the reader merges into one gather.
        """
        survey = self.survey
        dataset = self.dataset
        # Give both slices a definite start and stop inside the survey.
        rows = slice(*box[0].indices(survey.fold.shape[0])[:2])
        columns = slice(*box[1].indices(survey.fold.shape[1])[:2])
        box = (rows, columns)

        arrays: dict[str, ShardedArray | LazyChunks] = {}
        for name in (variable_names | {"offset"}) & dataset.variables.keys():
            if name in self._sharded_arrays:
                arrays[name] = self._sharded_arrays[name]
            else:
                arrays[name] = _as_lazy_chunks(dataset.variables[name], box, survey.tile_shape)

        if self._sharded_arrays:
            # In an unchanged store, every gather fills its slots from the first, without gaps.
            slot_count = int(survey.fold[box].max(initial=0))
        else:
            slot_count = dataset.sizes["slot"]

        header_attributes = {
            key: dataset.attrs[key]
            for key in ("input_units", "header_words")
            if key in dataset.attrs
        }
        return CubeReader(
            arrays=arrays,
            box=box,
            lines=(survey.inline[rows], survey.crossline[columns]),
            slot_count=slot_count,
            time=survey.time,
            name=self.name,
            attributes=header_attributes,
            header_names=self.header_names,
            supergather=supergather,
        )

    def with_headers(self, headers: frozenset[str]) -> "GatherCube":
        """Return a copy whose readers also attach these header values to each trace.

        `headers` holds names from `OPTIONAL_HEADERS`, such as `azimuth` or `source`.
        """
        cube = copy(self)
        cube.header_names = self.header_names | headers
        return cube

    @property
    def axis_azimuths(self) -> tuple[float, float] | None:
        """The azimuths in which the inline numbers and the crossline numbers increase.

        They are in degrees clockwise from north. The result is None unless both are known, so it
        is None for a 2-D line and for gathers without coordinates.
        """
        # Each direction is the sum of the steps, as x + iy, from one bin to the next.
        directions = [np.nansum(np.diff(self.bin_centres, axis=axis)) for axis in (0, 1)]
        if not all(directions):
            return None
        # The angle of a complex number is counted anticlockwise from east.
        inline_azimuth, crossline_azimuth = (
            90 - float(np.angle(direction, deg=True)) for direction in directions
        )
        return inline_azimuth, crossline_azimuth

    def _measure_fold_and_max_offset(
        self, tile_shape: tuple[int, int]
    ) -> tuple[NDArray[np.int32], float]:
        """Return the fold on (inline, crossline), and the largest absolute offset in m.

        A slot holds a trace if its offset is finite. To limit memory, the offsets are read a few
        tiles at a time. `tile_shape` gives the inlines and crosslines that are stored together.
        """
        fold = np.zeros(self.dataset.offset.shape[:2], np.int32)
        max_offset = 0.0
        scan_shape = (_TILES_PER_SCAN_SIDE * tile_shape[0], _TILES_PER_SCAN_SIDE * tile_shape[1])
        for box in split_into_boxes(fold.shape, scan_shape):
            offset = np.abs(self.dataset.offset[box].values)
            has_trace = np.isfinite(offset)
            fold[box] = has_trace.sum(axis=2)
            max_offset = max(max_offset, np.max(offset, where=has_trace, initial=0))
        return fold, max_offset

    def _median_bin_spacing(self, axis: int) -> float:
        """Return the median distance in m between neighbouring bins.

        `axis` is 0 for the distance between inlines, and 1 for the distance between crosslines.
        If the coordinates give no distance, a default bin size is returned.
        """
        distances = np.abs(np.diff(self.bin_centres, axis=axis))
        distances = distances[distances > 0]  # This also drops NaN.
        return float(np.median(distances)) if len(distances) else _DEFAULT_BIN_SIZE


def require_gather_variables(dataset: xr.Dataset, gathers_name: str) -> None:
    """Raise `InputError` if a variable that gathers need is missing or has the wrong dimensions."""
    for name in ("inline", "crossline", "time", "amplitude", "offset"):
        dimensions = store.VARIABLES[name][0]
        if name not in dataset.variables or set(dataset[name].dims) != set(dimensions):
            raise InputError(
                f"{gathers_name}: the variable {name}({', '.join(dimensions)}) is needed. Pass "
                "what dsva.ingest returns, and select with lists or slices to keep the dimensions."
            )


def _as_lazy_chunks(variable: xr.Variable, box: Box, tile_shape: tuple[int, int]) -> LazyChunks:
    """Wrap a rectangle of bins of a variable, so that it can be read one chunk at a time.

    `variable` is on (inline, crossline, slot, ...). A chunk covers `tile_shape` inlines and
    crosslines, as many slots as are stored together, and the whole of any further axis.
    """
    (slots_per_chunk,) = stored_chunks(variable, {"slot": variable.shape[2]})
    return LazyChunks(variable[box], box, (*tile_shape, slots_per_chunk, *variable.shape[3:]))


def regular_time_axis(values: FloatArray) -> TimeAxis:
    """Convert sample times in s to a `TimeAxis` of start, step and size.

    Raises `InputError` if the times are too few, end at or before time zero, do not ascend, or are
    not evenly spaced.
    """
    steps = np.diff(values)
    is_too_short = len(values) < _MIN_TIME_SAMPLES or values[-1] <= 0
    if is_too_short or steps.min() <= 0 or np.ptp(steps) > _TIME_STEP_TOLERANCE * steps.mean():
        raise InputError(
            f"time must hold at least {_MIN_TIME_SAMPLES} evenly spaced, ascending values in s."
        )
    # Rounding removes floating-point noise, so that a step of 4 ms is exactly 0.004.
    step = round(float(steps.mean()), 10)
    return TimeAxis(float(values[0]), step, len(values))
