"""Rejects picks that do not continue from CMP to CMP.

Picks on neighbouring CMPs are linked into tracks, each of which follows one reflector. Noise gives
only short tracks, so those are dropped. This test is called the gate, and the picks that pass it
are called the skeleton.

Reference: Jones, Baud, Ibbotson and Audebert (2000), "Continuous 3-D preSDM velocity analysis".
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dsva.methods.crp import tuning
from dsva.methods.crp.picker import PickTable
from dsva.methods.crp.settings import CrpSettings
from dsva.velocity.nodes import nearest_index


def select_picks(picks: PickTable, rows: NDArray) -> PickTable:
    """Return a table of picks with only these `rows`, which are indices or a boolean mask."""
    return {name: values[rows] for name, values in picks.items()}


def keep_continuous_picks(
    picks: PickTable, cmp_spacing: float, dominant_frequency: float, settings: CrpSettings
) -> PickTable:
    """Keep the picks of reflections that continue over at least `settings.gate` CMPs.

    Picks on neighbouring CMPs are linked into tracks, each of which follows one reflector, and the
    short tracks are dropped. `cmp_spacing` is in m, and `dominant_frequency` is in Hz.

    The result is sorted by track and then by CMP, and has three new arrays. `track` is the number
    of the pick's track. `dip` and `cross_dip` are the reflector's slopes along and across the line,
    in m per m. They are positive where depth grows with the CMP index and with the line index.
    """
    picks = select_picks(picks, np.lexsort((picks["time"], picks["column"], picks["line"])))
    picks["track"] = _link_into_tracks(picks, cmp_spacing, dominant_frequency, settings)
    track_order = np.lexsort((picks["column"], picks["track"]))
    is_long_enough = track_lengths(picks)[track_order] >= settings.gate
    picks = select_picks(picks, track_order[is_long_enough])

    dip = _fit_track_dips(picks["track"], cmp_spacing * picks["column"], picks["depth"])
    # `cross_sine` is the component, across the line, of the reflector's unit normal.
    cross_sine = picks.pop("cross_sine", 0 * dip)
    cross_dip = cross_sine * np.sqrt((1 + dip**2) / (1 - cross_sine**2))
    return picks | {"dip": dip, "cross_dip": cross_dip}


def _link_into_tracks(
    picks: PickTable, cmp_spacing: float, dominant_frequency: float, settings: CrpSettings
) -> NDArray:
    """Link the picks that follow one reflector along a line, and return each pick's track number.

    Two picks on nearby CMPs are linked if each is the other's nearest in depth, and their depths
    and velocities agree within `settings.gate_dip` and `settings.gate_velocity`. Adjacent CMPs are
    tried first, and then gaps of up to `tuning.MAX_TRACK_GAP` CMPs.

    The `picks` must be sorted by line, CMP and time. `cmp_spacing` is in m, and
    `dominant_frequency` is in Hz.
    """
    depth = picks["model_depth"].astype(float)
    scale = picks["scale"]
    pick_count = len(depth)
    # Number the CMPs of all lines in one sequence, with a gap between lines that no link can cross.
    numbers_per_line = picks["column"].max(initial=0) + tuning.MAX_TRACK_GAP + 2
    cmp_number = picks["line"] * numbers_per_line + picks["column"]
    # This key lays the CMPs end to end in depth, far apart, so that one search serves all of them.
    key_per_cmp = 4 * depth.max(initial=0) + 1
    search_key = cmp_number * key_per_cmp + depth

    # A time error in periods becomes a depth error. The 2 is for two-way time.
    depth_error = tuning.PICK_TIME_ERROR * picks["v_rms"] / (2 * dominant_frequency)
    depth_tolerance = np.tan(np.radians(settings.gate_dip)) * cmp_spacing + depth_error
    # The index of the next pick on each pick's track, or -1 if there is none.
    next_pick = np.full(pick_count, -1)
    has_previous = np.zeros(pick_count, bool)
    # A step of 1 is the adjacent CMP, and a step of n + 1 jumps a gap of n CMPs.
    cmp_steps = range(1, tuning.MAX_TRACK_GAP + 2) if pick_count else ()
    for cmp_step in cmp_steps:
        candidate = nearest_index(search_key, search_key + cmp_step * key_per_cmp)
        nearest_backwards = nearest_index(
            search_key, search_key[candidate] - cmp_step * key_per_cmp
        )
        # Where the offsets are short, the picked velocities scatter although the event is the same.
        scale_error = np.maximum(picks["scale_error"], picks["scale_error"][candidate])
        scale_tolerance = np.maximum(settings.gate_velocity / 100, scale_error)
        is_linked = (
            (next_pick < 0)
            & ~has_previous[candidate]
            & (cmp_number[candidate] == cmp_number + cmp_step)
            & (nearest_backwards == np.arange(pick_count))
            & (np.abs(depth[candidate] - depth) < depth_tolerance)
            & (np.abs(scale[candidate] - scale) <= scale_tolerance)
        )
        next_pick[is_linked] = candidate[is_linked]
        has_previous[candidate[is_linked]] = True

    link_starts = np.flatnonzero(next_pick >= 0)
    links = sparse.coo_array(
        (np.ones(len(link_starts)), (link_starts, next_pick[link_starts])),
        shape=(pick_count, pick_count),
    )
    _, track_numbers = connected_components(links, directed=False)
    return track_numbers


def track_lengths(picks: PickTable, is_counted: NDArray | bool = True) -> NDArray:
    """For each pick, return the length of its track, which is the chain of picks on its reflector.

    The length is a weighted count of the picks for which `is_counted` is true. A faint pick counts
    as one, and a very coherent pick counts as up to two.
    """
    weight = np.clip(picks["coherence"] / tuning.FAINT_COHERENCE, 1, 2)
    length_by_track = np.bincount(picks["track"], weight * is_counted)
    return length_by_track[picks["track"]]


def _fit_track_dips(track: NDArray, x: NDArray, depth: NDArray) -> NDArray:
    """Return the slope dz/dx at each pick, from a straight line fitted through its neighbours.

    `track` numbers the reflector that each pick belongs to, and only neighbours on the same track
    are used. The picks must be sorted by track and then by `x`, the distance along the line. `x`
    and `depth` are in m. A pick without neighbours gets zero slope.
    """
    lags = np.arange(-tuning.DIP_NEIGHBOURS, tuning.DIP_NEIGHBOURS + 1)
    neighbours = np.clip(np.arange(len(track))[:, None] + lags, 0, len(track) - 1)
    on_same_track = track[neighbours] == track[:, None]
    neighbour_count = on_same_track.sum(axis=1, keepdims=True)
    mean_x = (on_same_track * x[neighbours]).sum(axis=1, keepdims=True) / neighbour_count
    centred_x = on_same_track * (x[neighbours] - mean_x)
    sum_of_products = (centred_x * depth[neighbours]).sum(axis=1)
    return sum_of_products / np.maximum((centred_x**2).sum(axis=1), 1e-9)
