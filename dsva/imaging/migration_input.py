"""Prepare gathers for migration: mute their direct waves, and then filter and gain them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dsva.processing.conditioning import Conditioning, condition_gathers
from dsva.survey.axes import Box
from dsva.survey.gathers import GatherReader, Gathers
from dsva.velocity.nodes import NodeModel, nearest_index
from dsva.velocity.volume import BinGrid, DepthVolume

_DIRECT_WAVE_PERIODS = 1.5
"""The mute continues for this many dominant periods after the direct wave arrives. A shorter mute
leaves the tail of the wavelet, and a longer one removes shallow reflections."""
_WIDE_ANGLE_STRETCH = (1.5, 1.65)
"""The ratios of recorded time to zero-offset time between which the mute of the sea-floor
reflection sets in. They are angles of 48 and 53 degrees, beyond the usual stretch mute."""
_SEA_FLOOR_PERIODS = (1.2, 2.0)
"""The two half-widths of the mute about the wide-angle sea-floor reflection, in dominant periods.
Samples nearer to the arrival than the first are zeroed, and the taper ends at the second."""


def dominant_frequency(conditioning: Conditioning) -> float:
    """Return the dominant frequency in Hz, kept between half the top of the pass band and the top.

    Low frequencies stack well with any moveout, so the measured dominant frequency can be too low.
    """
    band_top = conditioning.band[1]
    return min(max(conditioning.frequency, band_top / 2), band_top)


def bins_within(bin_grid: BinGrid, spans: Sequence[tuple[float, float]]) -> Box:
    """Return the slices of inline and crossline indices of the bins that lie in a rectangle.

    `spans` holds the rectangle's (start, end) across the inlines, and then along them. Positions
    are in m from the first bin. A bin exactly at the end is left out.
    """
    inline_range = np.searchsorted(bin_grid.bin_positions(0), spans[0]).tolist()
    crossline_range = np.searchsorted(bin_grid.bin_positions(1), spans[1]).tolist()
    return slice(*inline_range), slice(*crossline_range)


@dataclass(frozen=True)
class SeaFloorReflection:
    """The arrival times of the reflection from the sea floor."""

    depth: DepthVolume
    """The depth of the water in m, as a volume with a single level."""
    water_velocity: float
    """The velocity of the water, in m/s."""

    def mute_wide_angles(self, gathers: Gathers, period: float) -> Gathers:
        """Return the gathers without the wide-angle part of the sea-floor reflection.

        Beyond the critical angle this is the strongest event of a gather. Migration would move it
        far below the sea floor, where it covers the far offsets of the deeper reflections. Only a
        narrow band is muted, so reflections that arrive before it are kept. `period` is the
        dominant period in s.
        """
        rows, columns = (
            nearest_index(self.depth.axes[axis], gathers.location[:, axis]) for axis in (0, 1)
        )
        water_depth = np.repeat(self.depth.values[rows, columns], gathers.fold, axis=0)
        path_length = np.hypot(2 * water_depth, gathers.offset[:, None])
        is_wide = np.interp(path_length / (2 * water_depth + 1e-9), _WIDE_ANGLE_STRETCH, [0, 1])
        periods_away = np.abs(gathers.time.values - path_length / self.water_velocity) / period
        is_near = np.sin(np.pi / 2 * np.interp(periods_away, _SEA_FLOOR_PERIODS, [1, 0])) ** 2
        return replace(gathers, traces=gathers.traces * (1 - is_wide * is_near).astype("f4"))


@dataclass(frozen=True)
class MigrationInput:
    """The mute, filter and gain that are applied to gathers as a migration reads them."""

    conditioning: Conditioning
    """The pass band, the gain and the stretch limit."""
    mute_velocity: NodeModel
    """One velocity function that roughly flattens the gathers. It positions the mute."""
    sea_floor: SeaFloorReflection | None
    """The reflection from the sea floor, or None on land."""
    left_out_offsets: tuple[float, ...] = ()
    """The ranges of offset whose traces are not migrated, in m and in ascending order: the start
    and the end of the first range, then of the second range, and so on."""

    def load(self, reader: GatherReader, band: tuple[float, float] | None = None) -> Gathers:
        """Read gathers from `reader`, mute their direct waves, and filter and gain them.

        If a `band` in Hz is passed, it replaces the pass band of the conditioning.
        """
        conditioning = replace(self.conditioning, band=band or self.conditioning.band)
        gathers = self._mute_direct_waves(reader())
        if self.sea_floor:
            gathers = self.sea_floor.mute_wide_angles(gathers, conditioning.taper_length)
        gathers = condition_gathers(gathers, conditioning)
        if not self.left_out_offsets:
            return gathers
        # An offset lies outside every range if an even number of the limits is below it.
        limits_below = np.searchsorted(self.left_out_offsets, gathers.offset)
        return gathers.select_traces(limits_below % 2 == 0)

    def _mute_direct_waves(self, gathers: Gathers) -> Gathers:
        """Return the gathers with each trace's first live time moved past the direct wave.

        Direct and turning waves are strong, and would otherwise control the gain. The mute also
        covers the times at which NMO would stretch a reflection too much. Only `live_times`
        changes: the samples are zeroed later, by the conditioning.
        """
        t0 = np.maximum(gathers.time.values, 0)
        stretch = self.conditioning.settings.stretch
        # The model has one velocity function, so any location will do.
        v_rms = self.mute_velocity.v_rms(np.zeros((1, 2)), t0)[0]

        # Find the offset at which each reflection reaches the stretch limit. Inverting this curve
        # gives the recorded time of the stretch mute on each trace.
        stretch_limit_offset = np.maximum.accumulate(t0 * v_rms * np.sqrt(stretch**2 - 1))
        stretch_mute_time = stretch * np.interp(gathers.offset, stretch_limit_offset, t0)

        # The direct wave travels at the surface velocity. At far offsets, turning waves overtake
        # it, and the stretch mute stands in for their arrival time.
        first_arrival = np.minimum(gathers.offset / v_rms[0], stretch_mute_time)
        # `taper_length` is one dominant period, in s.
        wavelet_length = _DIRECT_WAVE_PERIODS * self.conditioning.taper_length
        mute_time = np.maximum(stretch_mute_time, first_arrival + wavelet_length)

        first_live = np.maximum(gathers.live_times[:, 0], mute_time)
        last_live = gathers.live_times[:, 1]
        return replace(gathers, live_times=np.c_[first_live, last_live].astype("f4"))
