"""Converts migrated gathers from depth to vertical time, and mutes and stacks them there.

A reflection moves in depth when the velocity changes, but its two-way vertical time hardly changes.
Migrations with different velocities are therefore compared at equal vertical times.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

from dsva.array_types import Float32Array, FloatArray
from dsva.jit import lanes
from dsva.methods.crp import kernel, tuning


@dataclass(frozen=True)
class TimeDepthTable:
    """Depth and RMS velocity against vertical time, for each scaled model at each CMP."""

    times: FloatArray
    """Evenly spaced two-way vertical times in s, from zero."""
    depth: Float32Array
    """The depth in m that each vertical time reaches, on (scale of the velocity, CMP, time)."""
    v_rms: Float32Array
    """The RMS velocity in m/s down to each vertical time, on (scale of the velocity, CMP, time)."""

    @property
    def time_step(self) -> float:
        """The interval between the `times`, in s."""
        return float(self.times[1])

    @classmethod
    def from_velocity(
        cls,
        v_vertical: FloatArray,
        depth_step: float,
        times: FloatArray,
        scales: FloatArray,
        scan_top: FloatArray,
    ) -> "TimeDepthTable":
        """Follow vertical rays down through a model that is multiplied by each of the `scales`.

        `v_vertical` is the vertical interval velocity in m/s on (CMP, depth), with samples
        `depth_step` m apart. It is scaled only below `scan_top`, a depth in m for each CMP.
        """
        depth_and_v_rms = np.empty((2, len(scales), len(scan_top), len(times)), "f4")
        kernel.vertical_rays(v_vertical, scan_top, scales, depth_step, times, depth_and_v_rms)
        return cls(times, depth=depth_and_v_rms[0], v_rms=depth_and_v_rms[1])


def sample_vertical_times(last_time: float, dominant_frequency: float) -> FloatArray:
    """Return the two-way vertical times in s at which gathers are compared, up to `last_time`."""
    time_step = 1 / (tuning.SAMPLES_PER_PERIOD * dominant_frequency)
    # The stacking kernel needs a whole number of SIMD vectors along the time axis.
    time_count = lanes.padded_length(ceil(last_time / time_step) + 1)
    return time_step * np.arange(time_count, dtype=float)


@dataclass(frozen=True)
class RecordedOffsets:
    """The largest offsets that were recorded around each CMP. They fall at the ends of a line."""

    distance_step: float
    """The step in m between the distances of `max_offset`, which start at zero."""
    max_offset: FloatArray
    """The largest offset in m that was recorded everywhere within each distance along the line, on
    (CMP, distance)."""

    def within(self, distance: NDArray) -> FloatArray:
        """Return the largest offset that was recorded everywhere within `distance` m of each CMP.

        `distance` and the result are on (CMP, sample).
        """
        cmp_index = np.broadcast_to(np.arange(len(distance))[:, None], distance.shape)
        indices = [cmp_index, distance / self.distance_step]
        return map_coordinates(self.max_offset, indices, order=1, mode="nearest")


@dataclass(frozen=True)
class GatherMute:
    """The mute on the far offsets of migrated gathers."""

    class_offsets: FloatArray
    """The mean offset in m of each trace of a migrated gather, in ascending order."""
    max_offset_over_depth: float
    """The ratio of offset to depth beyond which the wavelet is too stretched."""
    record_end: float
    """The time of the last recorded sample, in s."""
    dominant_frequency: float
    """The dominant frequency of the data, in Hz."""

    @property
    def ramp_length(self) -> float:
        """The width, in m of offset, of the taper at the edge of the far-offset mute."""
        return tuning.MUTE_RAMP * self.class_offsets[-1] + 1

    def weights(self, mute_offset: NDArray) -> Float32Array:
        """Return the weight of each offset class, from 0 (muted) to 1 (live), on (point, class).

        `mute_offset` holds, for each image point, the offset in m at which the mute reaches zero.
        """
        ramp = (mute_offset[:, None] - self.class_offsets) / self.ramp_length
        return ramp.clip(0, 1).astype("f4")

    def find_offsets(
        self, table: TimeDepthTable, member: int, recorded_offsets: RecordedOffsets
    ) -> Float32Array:
        """Return the offset in m at which the mute reaches zero, on (CMP, vertical time).

        Three things limit the offset: the stretch of the wavelet, the end of the record, and the
        largest offset that was recorded across the Fresnel zone. The mute comes from the one model
        of the `table` that has the index `member`, so that all models are compared over the same
        offsets.
        """
        # At this offset, the reflection's hyperbola reaches the end of the record.
        record_limit = table.v_rms[member] * np.sqrt(
            np.maximum(self.record_end**2 - table.times**2, 0)
        )
        stretch_limit = self.max_offset_over_depth * table.depth[member]
        fresnel_radius = table.v_rms[member] / 2 * np.sqrt(table.times / self.dominant_frequency)
        max_recorded_offset = recorded_offsets.within(tuning.FRESNEL_FRACTION * fresnel_radius)
        # Half a ramp is added, so that the largest recorded offset keeps half its weight.
        acquisition_limit = max_recorded_offset + self.ramp_length / 2
        return np.minimum(stretch_limit, record_limit).clip(0, acquisition_limit).astype("f4")

    def stack(
        self,
        gathers: Float32Array,
        depth_samples: Float32Array,
        mute_offset: Float32Array,
        classes: NDArray | slice = slice(None),
    ) -> Float32Array:
        """Convert migrated gathers to vertical time, mute them, and sum over some offset `classes`.

        `gathers` is on (scaled model, offset class, CMP, depth). `depth_samples` is the fractional
        depth sample for each (scaled model, CMP, time), and `mute_offset` is in m, on (CMP, time).

        For the mute m and the amplitude a, the result holds the sums of m, of m a and of m a². It
        is on (3, scaled model, CMP, time).
        """
        sums = np.zeros((3, *depth_samples.shape), "f4")
        kernel.stack_members(
            np.ascontiguousarray(gathers[:, classes]),
            depth_samples,
            self.class_offsets[classes].astype("f4"),
            mute_offset,
            self.ramp_length,
            sums,
        )
        return sums
