"""The lateral coherence gate: picks are linked from CMP to CMP, and short tracks are dropped."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dsva.methods.crp.picker import Picks
from dsva.methods.crp.settings import CrpSettings
from dsva.velocity.nodes import nearest

# A track goes on across this many CMPs without a pick.
_GAPS = 2
# A pick's time is good to this share of a period.
_JITTER = 0.25
# Picks on each side from which dip is fitted.
_DIP_SPAN = 5


def chosen(picks: Picks, rows: NDArray) -> Picks:
    return {name: column[rows] for name, column in picks.items()}


def gate(picks: Picks, spacing: float, frequency: float, settings: CrpSettings) -> Picks:
    """With the `track` of each and its `dip`, in m per m. CMPs are `spacing` m apart."""
    picks = chosen(picks, np.lexsort((picks["time"], picks["column"], picks["line"])))
    line, column, depth = picks["line"], picks["column"], picks["model_depth"].astype(float)
    count, span = len(line), 4 * depth.max(initial=0) + 1
    cmp = line * (column.max(initial=0) + _GAPS + 2) + column
    key, index = cmp * span + depth, np.arange(count)
    slack = _JITTER * picks["v_rms"] / (2 * frequency)
    after, taken = np.full(count, -1), np.zeros(count, bool)
    for gap in range(1, _GAPS + 2) if count else ():
        other = nearest(key, key + gap * span)
        linked = (
            (after < 0)
            & ~taken[other]
            & (cmp[other] == cmp + gap)
            & (nearest(key, key[other] - gap * span) == index)
            & (
                np.abs(depth[other] - depth)
                < np.tan(np.radians(settings.gate_dip)) * spacing + slack
            )
            & (np.abs(picks["scale"][other] - picks["scale"]) <= settings.gate_velocity / 100)
        )
        after[linked], taken[other[linked]] = other[linked], True
    first = np.flatnonzero(after >= 0)
    links = sparse.coo_array((np.ones(len(first)), (first, after[first])), (count, count))
    picks["track"] = track = connected_components(links, directed=False)[1]
    order = np.lexsort((column, track))
    picks = chosen(picks, order[np.bincount(track)[track[order]] >= settings.gate])
    return picks | {"dip": _dip(picks["track"], spacing * picks["column"], picks["depth"])}


def thinned(picks: Picks, every: int) -> Picks:
    return chosen(picks, picks["column"] % every == every // 2)


def _dip(track: NDArray, x: NDArray, z: NDArray) -> NDArray:
    """By least squares over the neighbours in each track."""
    index = np.arange(len(track))
    near = np.clip(index[:, None] + np.arange(-_DIP_SPAN, _DIP_SPAN + 1), 0, len(track) - 1)
    same = track[near] == track[:, None]
    run = same * (x[near] - (same * x[near]).sum(axis=1, keepdims=True) / same.sum(axis=1)[:, None])
    return (run * z[near]).sum(axis=1) / np.maximum((run**2).sum(axis=1), 1e-9)
