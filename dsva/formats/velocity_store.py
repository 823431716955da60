"""Write velocity fields at every bin to `velocity.zarr` or `moveout.zarr`, and read them back."""

from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dsva.array_types import Float32Array, FloatArray, IndexArray, IntArray
from dsva.errors import InputError
from dsva.formats import store
from dsva.formats.cube import GatherCube
from dsva.formats.shards import ShardedArray, shard_size
from dsva.formats.velocity_edits import compute_checksums, read_current, variables_to_read
from dsva.survey.axes import Box, TimeAxis, box_size, split_into_boxes
from dsva.velocity.ellipse import ellipse_from_axes
from dsva.velocity.model import VelocityModel
from dsva.velocity.nodes import grid_locations, interpolation_matrix, nearest_index
from dsva.velocity.nonhyperbolic import QuarticTerm

_CHUNK_BYTES = 2e6
"""The size in bytes of a stored chunk of one variable. Larger chunks make it slow to read the
velocity of one bin, and smaller chunks make it slow to read a whole line."""

_MIN_CHUNKS_PER_SHARD = 4
"""A shard (one file of an array) holds about this many chunks or more, if the survey is large
enough. With fewer, a store would have many small files, and a task for each."""

_BYTES_PER_VALUE = 4
"""Velocity fields are stored as 32-bit floats."""


def sample_model(
    model: VelocityModel, inline: IntArray, crossline: IntArray, time: TimeAxis
) -> dict[str, Float32Array]:
    """Evaluate a velocity model at every combination of these inline and crossline numbers.

    Returns each variable that the model stores, such as `v_rms`, on (inline, crossline, time).
    """
    variables = model.store_variables(grid_locations(inline, crossline), time.values)
    return {
        name: values.reshape(len(inline), len(crossline), -1).astype(np.float32)
        for name, values in variables
    }


class StoredVelocity:
    """Velocity fields in a Dataset, which can be sampled at any locations and times.

    A location is a pair of an inline and a crossline number. It takes the values of the nearest
    stored bin, and those are interpolated linearly in time.
    """

    def __init__(self, dataset: xr.Dataset, name: str = "v_rms") -> None:
        """Wrap a Dataset of velocity fields. `name` is the variable to use as the NMO velocity."""
        self.dataset = dataset
        self._nmo_velocity_name = name

    def sloth(self, locations: FloatArray, time: FloatArray) -> FloatArray:
        """Return the sloth, 1 / v² of the NMO velocity v, in (s/m)² on (location, time).

        `locations` holds inline and crossline numbers on (location, 2), and `time` is in s. If the
        Dataset holds residual moveout, which has the same unit, that is returned instead.
        """
        if "residual_moveout" in self.dataset:
            return self.sample("residual_moveout", locations, time)
        return self.sample(self._nmo_velocity_name, locations, time) ** -2

    def subset_for_lines(
        self, inline: NDArray[np.number], crossline: NDArray[np.number]
    ) -> "StoredVelocity":
        """Return the fields cut down to the rectangle that these inlines and crosslines need.

        The rectangle holds the nearest stored line to each of the line numbers.
        """
        slices = {}
        for dimension, line_numbers in (("inline", inline), ("crossline", crossline)):
            indices = self._nearest_lines(dimension, line_numbers)
            slices[dimension] = slice(indices.min(), indices.max() + 1)
        return StoredVelocity(self.dataset.isel(slices), self._nmo_velocity_name)

    def load_near(self, locations: FloatArray) -> "StoredVelocity":
        """Read into memory the fields that a few `locations`, on (location, 2), need."""
        lines = {
            dimension: np.unique(self._nearest_lines(dimension, line_numbers))
            for dimension, line_numbers in zip(("inline", "crossline"), locations.T, strict=True)
        }
        with store.report_damage(self.dataset.encoding.get("source", "The velocity field")):
            loaded = self.dataset.isel(lines).compute(scheduler="synchronous")
        return StoredVelocity(loaded, self._nmo_velocity_name)

    def _nearest_lines(self, dimension: str, line_numbers: NDArray[np.number]) -> IndexArray:
        """Return the index of the stored line that is nearest to each of the `line_numbers`.

        `dimension` is "inline" or "crossline". The stored lines may be in any order.
        """
        stored_numbers = self.dataset[dimension].values
        order = np.argsort(stored_numbers)
        return order[nearest_index(stored_numbers[order], line_numbers.astype(float))]

    def quartic_term(self, locations: FloatArray, time: FloatArray) -> QuarticTerm | None:
        """Return the term of nonhyperbolic moveout on (location, time), or None if there is no eta.

        `locations` holds inline and crossline numbers on (location, 2), and `time` is in s. If the
        Dataset does not hold the denominator of the moveout law, it is derived from eta.
        """
        if "eta" not in self.dataset:
            return None
        eta = self.sample("eta", locations, time)
        if "eta_denominator" not in self.dataset:
            return QuarticTerm.from_eta(eta)
        return QuarticTerm(eta, self.sample("eta_denominator", locations, time))

    def nmo_ellipse(self, locations: FloatArray, time: FloatArray) -> FloatArray | None:
        """Return the NMO ellipse, or None if the velocity does not depend on azimuth.

        `locations` holds inline and crossline numbers on (location, 2), and `time` is in s. The
        result is on (2, location, time). Its two terms are e cos(2a) and e sin(2a), where a is the
        fast azimuth and e = (v_fast² - v_slow²) / (v_fast² + v_slow²).
        """
        if "v_fast" not in self.dataset:
            return None
        # An azimuth wraps round and cannot be interpolated. So convert to the two terms at the
        # stored times, and interpolate the terms.
        stored_times = self.dataset.time.values
        v_fast = self.sample("v_fast", locations, stored_times)
        v_slow = self.sample("v_slow", locations, stored_times)
        fast_azimuth = self.sample("fast_azimuth", locations, stored_times)
        terms = ellipse_from_axes(v_fast, v_slow, fast_azimuth)
        del v_fast, v_slow, fast_azimuth  # Free their memory before the interpolation.
        interpolation = interpolation_matrix(stored_times, time).T
        return np.array([term @ interpolation for term in terms])

    def sample(self, name: str, locations: FloatArray, time: FloatArray) -> FloatArray:
        """Return the variable `name` on (location, time), from the nearest stored bins.

        `locations` holds inline and crossline numbers on (location, 2). The values are interpolated
        linearly to `time`, which is in s, or in km if the Dataset is in depth. Raises `InputError`
        if a velocity at those bins is not positive, or if any other variable is not finite.
        """
        dataset = self.dataset
        is_depth = "depth" in dataset.dims
        variable = store.describe_variable(name, depth=is_depth)
        vertical_axis = store.describe_variable("time", depth=is_depth)

        # Read each needed line only once, and then pick out the bin of each location.
        nearest_inlines = self._nearest_lines("inline", locations[:, 0])
        nearest_crosslines = self._nearest_lines("crossline", locations[:, 1])
        inlines, row = np.unique(nearest_inlines, return_inverse=True)
        crosslines, column = np.unique(nearest_crosslines, return_inverse=True)
        needed = dataset[[*variables_to_read(dataset, name), "inline", "crossline"]]
        values = read_current(needed.isel(inline=inlines, crossline=crosslines), name)
        values = values[row, column] / variable.factor

        is_velocity = name.startswith("v_")
        is_valid = values > 0 if is_velocity else np.isfinite(values)
        if not is_valid.all():
            requirement = "positive" if is_velocity else "finite"
            raise InputError(
                f"{name} must be {requirement} wherever there are traces. Fill its gaps."
            )
        stored_times = dataset[vertical_axis.name].values / vertical_axis.factor
        return np.ascontiguousarray(values @ interpolation_matrix(stored_times, time).T)


def axes_and_maps(cube: GatherCube) -> dict[str, NDArray]:
    """Return the arrays that describe the grid of the gathers, by their names in a store.

    They are the three axes, and maps on (inline, crossline) of the fold, the CDP number and the
    coordinates in m. They are saved with every field that is sampled on this grid.
    """
    survey = cube.survey
    return {
        "inline": survey.inline,
        "crossline": survey.crossline,
        "time": survey.time.values,
        "fold": survey.fold,
        "cdp": survey.cdp,
        "cdp_x": cube.bin_centres.real,
        "cdp_y": cube.bin_centres.imag,
    }


def create_arrays(
    path: Path, cube: GatherCube, model: VelocityModel, depth: bool
) -> dict[str, ShardedArray]:
    """Create, in the store at `path`, an empty array for each variable of the velocity `model`.

    The arrays lie on the bins and times of the gathers in `cube`, whose axes and maps are written
    at once. With `depth`, the vertical axis is stored as depth. All arrays are split into the same
    shards (files), so that one task can fill the same rectangle of bins in all of them.
    """
    survey = cube.survey
    map_shape = survey.fold.shape
    sample_count = survey.time.size
    chunk_bins = box_size(map_shape, _CHUNK_BYTES / (_BYTES_PER_VALUE * sample_count), (1, 1))
    shard_bins = shard_size(map_shape, chunk_bins, min_tiles=_MIN_CHUNKS_PER_SHARD)
    shapes = ((*map_shape, sample_count), (*chunk_bins, sample_count), shard_bins)

    # Evaluating the model at one bin shows which variables it has.
    variable_names = sample_model(model, survey.inline[:1], survey.crossline[:1], survey.time)
    arrays = {}
    for name in variable_names:
        fill = np.nan if store.describe_variable(name).dtype == "float32" else 0
        arrays[name] = store.create_sharded(path, name, shapes, fill=fill, depth=depth)
    store.write_small_arrays(path, depth=depth, **axes_and_maps(cube))
    return arrays


def write_velocity_shard(
    arrays: dict[str, ShardedArray],
    box: Box,
    model: VelocityModel,
    lines: tuple[IntArray, IntArray],
    time: TimeAxis,
    depth: bool,
) -> dict[str, FloatArray]:
    """Evaluate a velocity model on one shard of bins, chunk by chunk, and store its variables.

    Returns the maps of checksums on the shard's bins, by name.

    Parameters
    ----------
    arrays
        The array of each variable, by name.
    box
        The inline and crossline indices of the shard, a rectangle with one file in each array.
    model
        The velocity model.
    lines
        The inline numbers and the crossline numbers of the shard.
    time
        The vertical axis of the arrays.
    depth
        Whether the vertical axis is depth, which changes the unit of residual moveout.
    """
    inline, crossline = lines
    chunk_bins = next(iter(arrays.values())).chunk[:2]  # All the arrays have the same chunks.
    checksums: dict[str, FloatArray] = defaultdict(lambda: np.zeros((len(inline), len(crossline))))
    with ExitStack() as open_files:
        writers = {
            name: open_files.enter_context(array.shard_writer(box))
            for name, array in arrays.items()
        }
        for rows, columns in split_into_boxes((len(inline), len(crossline)), chunk_bins):
            corner = (box[0].start + rows.start, box[1].start + columns.start)
            volumes = sample_model(model, inline[rows], crossline[columns], time)
            for name, checksum in compute_checksums(time.values, volumes).items():
                checksums[name][rows, columns] = checksum
            for name, values in volumes.items():
                to_stored_unit = store.describe_variable(name, depth=depth).factor
                writers[name](corner, values * to_stored_unit)
    return dict(checksums)
