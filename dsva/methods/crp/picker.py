"""Picks the flattest migration of a scan, at every CMP and every reflection.

A member of a scan is the depth migration with the velocity model multiplied by one scale. The
members are compared at equal two-way vertical time. The flatness of a member's gather is its
semblance,

    semblance = <(Σ m a / Σ m)²> / <Σ m a² / Σ m>

where a is the migrated amplitude, m is the mute, Σ sums over offset, and <> averages over a short
window of time. The pick is the scale at which semblance peaks.

Reference: Jones, Baud, Ibbotson and Audebert (2000), "Continuous 3-D preSDM velocity analysis".
They pick the greatest stack power. Semblance is used here, because the members also differ in
power for other reasons than flatness.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from dsva.array_types import BoolArray, Float32Array, FloatArray, IndexArray
from dsva.methods.crp import tuning
from dsva.methods.crp.residual_shifts import extract_pick_windows, measure_residual_shifts
from dsva.methods.crp.vertical_time import (
    GatherMute,
    RecordedOffsets,
    TimeDepthTable,
    sample_vertical_times,
)
from dsva.velocity.nodes import nearest_index

PickTable = dict[str, NDArray]
"""A table of picks, as named arrays that have one row for each pick.

`ScanPicker` makes these arrays:

- `column`: the index of the pick's CMP along its line.
- `time`: the two-way vertical time in s.
- `time_in_rock`: the part of `time` that lies below any water.
- `scale`: the picked factor on the model's velocity, interpolated between the members.
- `scale_error`: the change of `scale` that the pick's offsets can just detect.
- `member_scale`: the scale of the member that is nearest to the pick.
- `depth` and `model_depth`: the depth in m at the picked scale, and in the unscaled model.
- `v_rms`: the RMS velocity in m/s at the picked scale.
- `v_rms_ratio`: `v_rms` divided by the RMS velocity of the unscaled model.
- `coherence` and `flatness`: the semblance at the picked scale, and in the unscaled model.
- `max_offset`: the largest offset in m that is not muted at the pick.
- `edge`: -1 if the pick asks for a scale below the slowest member, 1 if it asks for a scale above
  the fastest member, and otherwise 0.
- `seen_weight`, `seen_offset` and `seen_delay`: the moveout that remains in the nearest member,
  as `measure_residual_shifts` returns it.

`MigrationScan.pick_reflections` adds `line`, the index of the inline, and `cross_sine`.
`keep_continuous_picks` adds `track`, `dip` and `cross_dip`.
"""


def unscaled_member_index(scales: FloatArray) -> int:
    """Return the index of the scale nearest to 1, which is the scan's unscaled velocity model."""
    return int(np.abs(scales - 1).argmin())


@dataclass(frozen=True)
class CmpProfiles:
    """What the picker needs to know of the model at each CMP. A column is one CMP."""

    v_vertical: FloatArray
    """The vertical interval velocity in m/s, on (column, depth sample of the migration)."""
    scan_top: FloatArray
    """For each column, the depth in m below which the scan scales the velocity."""
    water_period: FloatArray
    """For each column, the two-way time through the water in s, or zero if it is not known."""
    horizon_times: FloatArray
    """The two-way vertical times of the user's horizons in s, on (horizon, column)."""


@dataclass(frozen=True)
class _Events:
    """Candidate reflections in a scan of migrations, ordered by CMP and then by time."""

    column: IndexArray
    """The index of each event's CMP."""
    time: FloatArray
    """The two-way vertical time of each event, in s."""
    score: Float32Array
    """The semblance or stack power that a pick should maximise, on (event, member)."""
    is_inside_image: BoolArray
    """Whether the event lies above the bottom of the image, on (event, member)."""
    v_rms: Float32Array
    """The RMS velocity down to the event in m/s, on (event, member)."""

    def find_best_members(self, is_allowed: BoolArray) -> FloatArray:
        """For each event, find the member of the scan at which the event's score peaks.

        A member is the migration with one scaled model. Of the local maxima of the score, the
        highest one for which `is_allowed` is true, on (event, member), is taken. The result is a
        fractional member index, refined by a parabola, or NaN if no maximum is allowed.
        """
        # Scores are never negative, so this padding lets the first or last member be a maximum.
        padded_score = np.pad(self.score, ((0, 0), (1, 1)), constant_values=-1)
        is_maximum = (self.score >= padded_score[:, :-2]) & (self.score > padded_score[:, 2:])
        # A maximum is false if the next faster member has moved the event out of the image.
        next_is_inside = np.pad(self.is_inside_image, ((0, 0), (0, 1)), constant_values=True)[:, 1:]
        is_peak = is_maximum & is_allowed & next_is_inside
        member = (self.score * is_peak).argmax(axis=1)

        events = np.arange(len(padded_score))
        slower_score = padded_score[events, member]
        peak_score = padded_score[events, member + 1]
        faster_score = padded_score[events, member + 2]
        curvature = np.maximum(2 * peak_score - slower_score - faster_score, 1e-20)
        vertex_shift = 0.5 * (faster_score - slower_score) / curvature
        has_two_neighbours = (member > 0) & (member < self.score.shape[1] - 1)
        return np.where(is_peak.any(axis=1), member + vertex_shift * has_two_neighbours, np.nan)


@dataclass(frozen=True)
class ScanPicker:
    """Picks, for each reflection, the scale of the velocity that gives the flattest gather."""

    scales: FloatArray
    """The factor on velocity for each member of the scan. They ascend, and one of them is 1."""
    mute: GatherMute
    """The offsets of the traces of a migrated gather, and their mute."""
    water_velocity: float | None
    """The velocity of the water in m/s, for rejecting peg-leg multiples. None keeps them."""
    along_horizons: bool = False
    """Whether to pick only the user's horizons, by stack power, instead of every reflection."""

    def __call__(
        self,
        gathers: Float32Array,
        depth_step: float,
        recorded_offsets: RecordedOffsets,
        profiles: CmpProfiles,
    ) -> PickTable:
        """Find the reflections at each CMP, and pick the velocity scale that flattens each one.

        Parameters
        ----------
        gathers
            Migrated gathers on (member, offset class, column, depth). A member is the migration
            with one of the scales, and a column is one CMP.
        depth_step
            The distance between the depth samples, in m.
        recorded_offsets
            The offsets that were recorded around each column.
        profiles
            The velocity, water period and horizons at each column.

        Returns
        -------
        PickTable
            One row for each pick. The documentation of `PickTable` lists the arrays.
        """
        unscaled = unscaled_member_index(self.scales)
        table = self._build_time_depth_table(profiles, depth_step)
        depth_samples = (table.depth / depth_step).astype("f4", copy=False)
        # The last two depth samples count as outside, to leave room for interpolation.
        is_inside_image = depth_samples < profiles.v_vertical.shape[1] - 2
        mute_offset = self.mute.find_offsets(table, unscaled, recorded_offsets)
        stack_power, trace_power, live_classes = self._measure_power(
            gathers, depth_samples, mute_offset
        )
        stack_power *= is_inside_image

        # Find the candidate reflections. Each one has a column and a time sample.
        horizon_power = None
        if self.along_horizons:
            horizon_samples = profiles.horizon_times / table.time_step
            column, sample, horizon_power = _find_horizon_events(stack_power, horizon_samples)
        else:
            column, sample = _find_power_peaks(stack_power)
        semblance = (stack_power[:, column, sample] / trace_power[:, column, sample]).T
        events = _Events(
            column=column,
            time=table.times[sample],
            score=semblance if horizon_power is None else horizon_power,
            is_inside_image=is_inside_image[:, column, sample].T,
            v_rms=table.v_rms[:, column, sample].T,
        )

        # Pick each reflection's best member, and pick again without any peg-leg multiples.
        is_allowed = _is_above_noise(semblance, live_classes[unscaled, column, sample])
        best_member = events.find_best_members(is_allowed)
        if self.water_velocity:
            is_allowed &= self._is_faster_than_peg_leg(events, best_member, profiles.water_period)
            best_member = events.find_best_members(is_allowed)

        # If only the model below some depth is scaled, the members hardly differ in the first
        # wavelength under that depth, so picks there are dropped.
        scan_top = profiles.scan_top[column]
        wavelength = table.v_rms[unscaled, column, sample] / self.mute.dominant_frequency
        min_depth = scan_top + wavelength * (scan_top > 0)
        is_picked = np.isfinite(best_member) & (table.depth[unscaled, column, sample] > min_depth)
        column = column[is_picked]
        sample = sample[is_picked]
        best_member = best_member[is_picked]

        # Measure the moveout that remains in the member nearest to each pick.
        nearest_member = best_member.round().astype(int)
        pick_mute_offset = mute_offset[column, sample]
        windows = extract_pick_windows(gathers, depth_samples, (nearest_member, column, sample))
        residual_moveout = measure_residual_shifts(
            windows, self.mute.class_offsets, self.mute.weights(pick_mute_offset), table.time_step
        )

        picked_v_rms = _interpolate_rows(table.v_rms[:, column, sample].T, best_member)
        max_offset = np.minimum(
            pick_mute_offset - self.mute.ramp_length / 2, self.mute.class_offsets[-1]
        )
        # A unit change of log velocity shifts the image at the offset x by x² / (v² t) in time.
        shift_in_periods = self.mute.dominant_frequency * (max_offset / picked_v_rms) ** 2
        scale_error = tuning.PICK_MOVEOUT_ERROR * table.times[sample] / (shift_in_periods + 1e-9)
        scale = np.interp(best_member, np.arange(len(self.scales)), self.scales)
        # A wider scan is of no use where the offsets cannot tell the members apart. Nor is it of
        # use for the sea floor, as the velocity of the water is fixed.
        sea_floor_end = profiles.water_period[column] + 1 / self.mute.dominant_frequency
        is_resolved = scale_error < np.maximum(np.abs(scale - 1), tuning.MAX_PICK_REFINEMENT)
        is_resolved &= table.times[sample] > sea_floor_end
        is_on_fastest = is_resolved & (best_member == len(self.scales) - 1)
        is_on_slowest = is_resolved & (best_member == 0)
        return residual_moveout | {
            "member_scale": self.scales[nearest_member],
            "column": column,
            "time": table.times[sample],
            "time_in_rock": table.times[sample] - profiles.water_period[column],
            "depth": _interpolate_rows(table.depth[:, column, sample].T, best_member),
            "model_depth": table.depth[unscaled, column, sample],
            "scale": scale,
            "scale_error": scale_error,
            "v_rms": picked_v_rms,
            "v_rms_ratio": picked_v_rms / table.v_rms[unscaled, column, sample],
            "coherence": _interpolate_rows(semblance[is_picked], best_member),
            "flatness": semblance[is_picked, unscaled],
            "max_offset": max_offset,
            "edge": is_on_fastest.astype(int) - is_on_slowest,
        }

    def _build_time_depth_table(self, profiles: CmpProfiles, depth_step: float) -> TimeDepthTable:
        """Compute depth and RMS velocity against vertical time, for each scale at each CMP.

        The times run to the bottom of the model or to the end of the record, whichever is earlier.
        `depth_step` is the distance in m between the samples of `profiles.v_vertical`.
        """
        time_to_bottom = 2 * depth_step * (1 / profiles.v_vertical).sum(axis=1).max()
        last_time = min(time_to_bottom, self.mute.record_end)
        times = sample_vertical_times(last_time, self.mute.dominant_frequency)
        return TimeDepthTable.from_velocity(
            profiles.v_vertical, depth_step, times, self.scales, profiles.scan_top
        )

    def _measure_power(
        self, gathers: Float32Array, depth_samples: Float32Array, mute_offset: Float32Array
    ) -> tuple[Float32Array, Float32Array, Float32Array]:
        """Measure the numerator and denominator of semblance in every migration of the scan.

        `gathers` is on (member, offset class, CMP, depth). `depth_samples` is the fractional depth
        sample for each (member, CMP, vertical time). `mute_offset` is in m, on (CMP, time).

        Returns three arrays on (member, CMP, time): the power of the stack, the mean power of the
        traces, and the number of live offset classes. Both powers are smoothed in time.

        A member is the migration with one scale of the velocity.
        """
        sums = self.mute.stack(gathers, depth_samples, mute_offset)
        # The planes hold the sums of the mute, of the amplitudes and of the squared amplitudes.
        # The last two are turned into powers in place, to save memory.
        live_classes = np.maximum(sums[0], 1)
        sums[1] = (sums[1] / live_classes) ** 2
        sums[2] /= live_classes
        window_std = tuning.POWER_WINDOW * tuning.SAMPLES_PER_PERIOD
        stack_power, trace_power = gaussian_filter1d(sums[1:], window_std, truncate=2.5)
        # The floor keeps an almost silent part of a gather from counting as coherent.
        mean_power = trace_power[unscaled_member_index(self.scales)].mean(axis=1, keepdims=True)
        trace_power += tuning.POWER_FLOOR * mean_power + np.float32(1e-30)
        return stack_power, trace_power, live_classes

    def _is_faster_than_peg_leg(
        self, events: _Events, best_member: FloatArray, water_period: FloatArray
    ) -> BoolArray:
        """Test which velocities of each event are too fast for it to be a peg-leg multiple.

        A primary at time t with RMS velocity V has a peg-leg at time t + T, where T is the two-way
        time through the water. The RMS velocity V' of that peg-leg is given by

            V'² = (V² t + V_water² T) / (t + T)

        Parameters
        ----------
        events
            The candidate reflections.
        best_member
            The fractional index of the scale that was picked for each event, or NaN for no pick.
        water_period
            T in s at each CMP, or zero where it is not known.

        Returns
        -------
        BoolArray
            On (event, member of the scan). It is false where there is a pick one water period
            earlier at the same CMP, and the member's RMS velocity is not clearly above V'.
        """
        assert self.water_velocity
        is_allowed = np.ones(events.score.shape, bool)
        picked = np.flatnonzero(np.isfinite(best_member))
        if not len(picked):
            return is_allowed
        column = events.column[picked]
        time = events.time[picked]
        v_rms = _interpolate_rows(events.v_rms[picked], best_member[picked])

        # Where the water period is unknown, a first pick at water velocity is the sea floor.
        water_period = water_period.copy()
        _, first_picks = np.unique(column, return_index=True)
        difference_from_water = np.abs(v_rms[first_picks] / self.water_velocity - 1)
        sea_floor_picks = first_picks[difference_from_water < tuning.WATER_TOLERANCE]
        sea_floor_picks = sea_floor_picks[water_period[column[sea_floor_picks]] == 0]
        water_period[column[sea_floor_picks]] = time[sea_floor_picks]

        # This key lays the columns end to end in time, far apart, so that one search serves all.
        search_key = column * 4 * self.mute.record_end + time
        period = water_period[column]
        primary = nearest_index(search_key, search_key - period)
        time_mismatch = np.abs(search_key[primary] - search_key + period)
        is_earlier = search_key[primary] < search_key
        has_primary = (time_mismatch < 0.5 / self.mute.dominant_frequency) & is_earlier

        v_squared_integral = v_rms[primary] ** 2 * time[primary] + self.water_velocity**2 * period
        peg_leg_v_rms = np.sqrt(v_squared_integral / (time[primary] + period))
        excess_over_peg_leg = events.v_rms[picked] / peg_leg_v_rms[:, None] - 1
        is_faster = excess_over_peg_leg > tuning.PEG_LEG_TOLERANCE
        is_allowed[picked] = is_faster | ~has_primary[:, None]
        return is_allowed


def _is_above_noise(semblance: Float32Array, live_classes: Float32Array) -> BoolArray:
    """Test whether each event's semblance is higher than random noise would give.

    `semblance` and the result are on (event, member of the scan). `live_classes` is the number of
    unmuted offset classes N at each event. Random noise has a semblance of about 1 / N. An event
    with very few live classes always fails.
    """
    min_semblance = np.minimum(tuning.SIGNIFICANT_POWER / live_classes, tuning.SUFFICIENT_SEMBLANCE)
    has_enough_classes = live_classes > tuning.MIN_LIVE_CLASSES
    return (semblance > min_semblance[:, None]) & has_enough_classes[:, None]


def _interpolate_rows(values: Float32Array, fractional_index: FloatArray) -> FloatArray:
    """Interpolate each row of the 2-D `values` linearly, at that row's `fractional_index`."""
    rows = np.arange(len(values))
    # The left index stops one short of the last column, so that a right one exists.
    left_index = np.minimum(fractional_index.astype(int), values.shape[1] - 2)
    left = values[rows, left_index]
    right = values[rows, left_index + 1]
    return left + (fractional_index - left_index) * (right - left)


def _find_power_peaks(stack_power: Float32Array) -> tuple[IndexArray, IndexArray]:
    """Find the reflections in a scan, and return the CMP index and the time sample of each one.

    `stack_power` is on (member of the scan, CMP, time). A reflection is a time at which the power
    of the strongest member is the greatest within half a dominant period on either side.
    """
    strongest_power = stack_power.max(axis=0)
    local_maximum = maximum_filter1d(strongest_power, tuning.SAMPLES_PER_PERIOD + 1)
    column, sample = np.nonzero((strongest_power == local_maximum) & (strongest_power > 0))
    return column, sample


def _find_horizon_events(
    stack_power: Float32Array, horizon_samples: FloatArray
) -> tuple[IndexArray, IndexArray, Float32Array]:
    """Find the strongest reflection within one dominant period of each horizon, at each CMP.

    `stack_power` is on (member of the scan, CMP, time), and `horizon_samples` holds the horizons'
    times in samples, on (horizon, CMP). There is one event for each CMP and horizon.

    Returns each event's CMP index, its time sample, and the greatest power that each member has
    near the horizon, on (event, member).
    """
    centre_samples = np.sort(horizon_samples, axis=0).T.round().astype(int)
    lags = np.arange(-tuning.SAMPLES_PER_PERIOD, tuning.SAMPLES_PER_PERIOD + 1)
    window_samples = np.clip(centre_samples[..., None] + lags, 0, stack_power.shape[2] - 1)
    window_samples = window_samples.reshape(-1, len(lags))
    column = np.repeat(np.arange(len(centre_samples)), len(horizon_samples))
    # The power is now on (member, event, lag).
    window_power = stack_power[:, column[:, None], window_samples]
    strongest_lag = window_power.max(axis=0).argmax(axis=1)
    strongest_sample = window_samples[np.arange(len(window_samples)), strongest_lag]
    return column, strongest_sample, window_power.max(axis=2).T
