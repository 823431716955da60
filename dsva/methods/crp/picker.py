"""From the migrated gathers of a scan to picks, one CMP at a time."""

from dataclasses import dataclass
from math import ceil

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from dsva.jit import lanes
from dsva.methods.crp import kernel
from dsva.processing.moveout_kernel import Floats
from dsva.velocity.nodes import nearest
from dsva.velocity.rms_kernel import Doubles

Picks = dict[str, NDArray]
"""Columns of a table."""

# Samples in the dominant period, and the width in periods of the Gaussian that averages power.
_PER_PERIOD, _WINDOW = 10, 0.3
# An event stacks this many times the power that noise would, or this share of all there is.
_SIGNIFICANT, _PLAIN = 3.0, 0.7
_FEWEST_CLASSES = 3.0
# Under this share of a column's mean power, a gather counts as silent and not as coherent.
_QUIET = 0.02
# The mute's ramp, as a share of the largest offset.
FADE = 0.1
# A peg-leg is this close to its predicted velocity, and a first pick to the water's.
_PEG_LEG, _WATER = 0.02, 0.02


@dataclass(frozen=True)
class Columns:
    """What is known at the CMPs of a scan."""

    speed: Doubles
    """On (column, the scan's depths)."""
    top: Doubles
    """The depth from which the members differ."""
    water_period: Doubles
    """Zero where it is not known."""
    horizons: Doubles
    """Vertical times on (horizon, column)."""


@dataclass(frozen=True)
class Picker:
    scales: Doubles
    """Ascending, and one of them is 1."""
    offsets: Doubles
    offset_depth: float
    frequency: float
    end: float
    """Of the record."""
    water_velocity: float | None
    """None keeps the peg-legs."""
    along_horizons: bool = False

    def __call__(self, gathers: Floats, step: float, farthest: Doubles, columns: Columns) -> Picks:
        """`gathers` is on (member, class, column, depth `step`), and holds offsets out to each
        column's `farthest`. `edge` is -1 or 1 for picks at the slowest or fastest member."""
        own = int(np.abs(self.scales - 1).argmin())
        latest = min(2 * step * (1 / columns.speed).sum(axis=1).max(), self.end)
        tick = 1 / (_PER_PERIOD * self.frequency)
        time = tick * np.arange(lanes.padded(ceil(latest / tick) + 1), dtype=float)
        depth, v_rms = found = np.empty((2, len(self.scales), len(columns.top), len(time)), "f4")
        kernel.vertical_rays(columns.speed, columns.top, self.scales, step, time, found)

        fade = FADE * self.offsets[-1] + 1
        recorded = v_rms[own] * np.sqrt(np.maximum(self.end**2 - time**2, 0))
        reach = (
            np.minimum(self.offset_depth * depth[own], recorded)
            .clip(0, farthest[:, None] + fade / 2)
            .astype("f4")
        )
        sums = np.zeros((3, *depth.shape), "f4")
        position = (depth / step).astype("f4", copy=False)
        kernel.stack_members(gathers, position, self.offsets.astype("f4"), reach, fade, sums)

        inside = position < columns.speed.shape[1] - 2
        live = np.maximum(sums[0], 1)
        sums[1] = (sums[1] / live) ** 2
        sums[2] /= live
        power, whole = gaussian_filter1d(sums[1:], _WINDOW * _PER_PERIOD, truncate=2.5)
        whole += _QUIET * whole[own].mean(axis=1, keepdims=True) + np.float32(1e-30)
        power *= inside
        if self.along_horizons:
            column, at, score = _follow(power, columns.horizons / tick)
        else:
            best = power.max(axis=0)
            column, at = np.nonzero((best == maximum_filter1d(best, _PER_PERIOD + 1)) & (best > 0))
        classes = live[own, column, at]
        coherence = (power[:, column, at] / whole[:, column, at]).T
        events = _Events(
            column,
            time[at],
            score if self.along_horizons else coherence,
            (coherence > np.minimum(_SIGNIFICANT / classes, _PLAIN)[:, None])
            & (classes > _FEWEST_CLASSES)[:, None],
            inside[:, column, at].T,
            v_rms[:, column, at].T,
        )
        position = events.best(events.allowed)
        if self.water_velocity:
            position = self._less_peg_legs(events, position, columns.water_period)
        deep = depth[own, column, at] > columns.top[column] + (
            v_rms[own, column, at] / self.frequency * (columns.top[column] > 0)
        )
        kept = np.isfinite(position) & deep
        column, at, position = column[kept], at[kept], position[kept]
        return {
            "column": column,
            "time": time[at],
            "depth": _between(depth[:, column, at].T, position),
            "model_depth": depth[own, column, at],
            "scale": np.interp(position, np.arange(len(self.scales)), self.scales),
            "v_rms": (picked := _between(v_rms[:, column, at].T, position)),
            "ratio": picked / v_rms[own, column, at],
            "coherence": _between(coherence[kept], position),
            "flatness": coherence[kept, own],
            "offset": np.minimum(reach[column, at] - fade / 2, self.offsets[-1]),
            "edge": (position == len(self.scales) - 1).astype(int) - (position == 0),
        }

    def _less_peg_legs(self, events: "_Events", position: Doubles, period: Doubles) -> Doubles:
        assert self.water_velocity
        seen = np.flatnonzero(np.isfinite(position))
        if not len(seen):
            return position
        column, time = events.column[seen], events.time[seen]
        v_rms, period = _between(events.v_rms[seen], position[seen]), period.copy()
        first = np.unique(column, return_index=True)[1]
        floor = first[np.abs(v_rms[first] / self.water_velocity - 1) < _WATER]
        floor = floor[period[column[floor]] == 0]
        period[column[floor]] = time[floor]

        key, lag = column * 4 * self.end + time, period[column]
        before = nearest(key, key - lag)
        linked = (np.abs(key[before] - key + lag) < 0.5 / self.frequency) & (key[before] < key)
        squares = v_rms[before] ** 2 * time[before] + self.water_velocity**2 * lag
        over = events.v_rms[seen] / np.sqrt(squares / (time[before] + lag))[:, None] - 1
        allowed = events.allowed.copy()
        # What is slower than a peg-leg is no primary either.
        allowed[seen] &= (over > _PEG_LEG) | ~linked[:, None]
        return events.best(allowed)


@dataclass(frozen=True)
class _Events:
    """Ordered by column, then time. The last four are on (event, member)."""

    column: NDArray[np.intp]
    time: Doubles
    score: Floats
    allowed: NDArray[np.bool_]
    inside: NDArray[np.bool_]
    v_rms: Floats

    def best(self, allowed: NDArray[np.bool_]) -> Doubles:
        """The fractional member at the highest allowed crest, or NaN."""
        padded = np.pad(self.score, ((0, 0), (1, 1)), constant_values=-1)
        known = np.pad(self.inside, ((0, 0), (0, 1)), constant_values=True)[:, 1:]
        crest = (self.score >= padded[:, :-2]) & (self.score > padded[:, 2:]) & allowed & known
        member, rows = (self.score * crest).argmax(axis=1), np.arange(len(padded))
        before, here, after = (padded[rows, member + k] for k in range(3))
        shift = 0.5 * (after - before) / np.maximum(2 * here - before - after, 1e-20)
        inner = (member > 0) & (member < self.score.shape[1] - 1)
        return np.where(crest.any(axis=1), member + shift * inner, np.nan)


def _between(values: Floats, position: Doubles) -> Doubles:
    """Each row of `values` at its own fractional `position`."""
    first, rows = np.minimum(position.astype(int), values.shape[1] - 2), np.arange(len(values))
    return values[rows, first] + (position - first) * (
        values[rows, first + 1] - values[rows, first]
    )


def _follow(power: Floats, horizons: Doubles) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats]:
    """For each column and horizon: where the strongest image of it lies, and its power in each."""
    near = np.sort(horizons, axis=0).T.round().astype(int)[..., None]
    near = np.clip(near + np.arange(-_PER_PERIOD, _PER_PERIOD + 1), 0, power.shape[2] - 1)
    column, near = np.repeat(np.arange(len(near)), len(horizons)), near.reshape(-1, near.shape[2])
    window = power[:, column[:, None], near]
    return (
        column,
        near[np.arange(len(near)), window.max(axis=0).argmax(axis=1)],
        window.max(axis=2).T,
    )
