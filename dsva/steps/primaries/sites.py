"""Choose the sites at which the primaries are picked, and run the network at each site.

A site is a group of a few neighbouring gathers. The sites lie on a rectangular grid, whose
positions are counted in supergathers from the survey's first inline and first crossline.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dsva.array_types import FloatArray, IndexArray, IntArray
from dsva.cluster.executor import Executor
from dsva.inversion.primaries import NetworkOutput
from dsva.processing.conditioning import mute_by_offset
from dsva.processing.settings import ConditioningSettings
from dsva.steps.primaries import channels, events, evidence, frequency, network, tuning
from dsva.steps.primaries.scan import LOG_VELOCITIES, LOG_VELOCITY_EDGES
from dsva.survey import sampling
from dsva.survey.axes import Survey
from dsva.survey.gathers import GatherReader, Gathers, GatherSource, concatenate_gathers
from dsva.velocity.nodes import grid_locations, interpolation_matrix

SiteResult = dict[str, Any]
"""The picks at one site. :func:`analyse_site` lists the keys."""
Position = tuple[float, ...]
"""The (inline, crossline) position of a site, counted in supergathers."""

_BAND_MARGIN = 1.6
"""The working frequency stays this factor inside each end of the user's pass band. The network's
inputs use bands that are centred up to about this factor below and above it."""


@dataclass(frozen=True)
class Site:
    """A few neighbouring gathers in which the primaries are picked. A worker can load them."""

    readers: list[GatherReader]
    """One function for each gather, which reads that gather."""
    settings: ConditioningSettings
    velocity_scale: float
    """The divisor of the offsets, and so of all velocities. It is 1 unless the survey's velocities
    lie outside the range that the network knows."""
    use_network: bool
    """Whether the network picks the primaries. Otherwise the most coherent events are picked."""

    def load(self) -> Gathers:
        """Read the gathers, apply the user's mutes, and divide the offsets by `velocity_scale`."""
        gathers = concatenate_gathers([read() for read in self.readers])
        gathers = mute_by_offset(gathers, self.settings)
        gathers.offset[:] /= np.float32(self.velocity_scale)
        return gathers


def score_site(site: Site) -> tuple[FloatArray, float]:
    """Measure which frequencies show the moveout best in the few gathers of one `site`.

    Returns the score and the mean frequency of each octave, on (2, octave), and the highest
    frequency in Hz at which these gathers should be analysed.
    """
    gathers = site.load()
    return frequency.score_octaves(gathers), frequency.highest_working_frequency(gathers)


def analyse_site(site: Site, frequencies: list[float]) -> SiteResult | None:
    """Pick the primaries in the few neighbouring gathers of one `site`.

    The velocity spectra are picked in a band about each of the `frequencies` in Hz, and the results
    are averaged. Isolated, coherent events in the gathers may then correct that average.

    Returns None if no gather has two live traces, and otherwise a dictionary with these keys:

    - `time`: the centres of the time gates at the first frequency, in s.
    - `probability`: the probability that the primaries lie in a bin, on (gate, velocity bin).
    - `flags`: the probabilities of `GATE_FLAGS`, on (gate, flag).
    - `water`: the period of the water-layer multiples in s, and its correlation.
    - `is_sparse`: whether the gathers hold only a few clear events and random noise.
    """
    gathers = site.load()
    # The channels are the velocity spectra and other inputs of the neural network that picks.
    measured = (channels.measure_channels(gathers, centre) for centre in frequencies)
    inputs = [network_input for network_input in measured if network_input is not None]
    if not inputs:
        return None
    first_input = inputs[0]
    predictions = []
    for network_input in inputs:
        if site.use_network:
            prediction = network.predict_primaries(network_input.values)
        else:
            prediction = evidence.pick_strongest_events(network_input)
        # A gate is a short time window whose length depends on the frequency, so resample in time.
        to_common_gates = interpolation_matrix(network_input.time, first_input.time)
        predictions.append([to_common_gates @ array for array in prediction])
    probability, flags = (np.mean(arrays, axis=0) for arrays in zip(*predictions, strict=True))
    clear_events = events.find_clear_events(gathers, frequencies[0])
    probability, flags = evidence.apply_clear_events(
        (probability, flags), first_input, clear_events
    )
    return {
        "time": first_input.time,
        "probability": probability,
        "flags": flags,
        "water": np.array([first_input.water_period, first_input.water_correlation]),
        "is_sparse": clear_events.is_sparse,
    }


def analyse_sites(
    executor: Executor,
    source: GatherSource,
    settings: ConditioningSettings,
    velocity_scale: float,
    use_network: bool,
) -> NetworkOutput | None:
    """Pick the primaries on a grid of sites all over the survey.

    A site is a group of a few neighbouring gathers. The sites start one or two largest offsets
    apart, and more are added between neighbours whose picks disagree. Returns None if no gather at
    any site has two live traces.

    Parameters
    ----------
    velocity_scale
        The network sees velocities divided by this number. The result is in true velocities.
    use_network
        If false, the most coherent events of the velocity spectra are taken for the primaries.
    """
    survey = source.survey
    supergather = sampling.supergather_for_fold(survey, channels.TARGET_FOLD)
    supergather = tuple(np.maximum(supergather, settings.supergather or 1).tolist())
    full_positions, fold = sampling.find_full_supergathers(survey, supergather)
    max_gathers = min(tuning.MAX_GATHERS_IN_SITE, len(full_positions))
    gathers_in_site = int(np.clip(round(tuning.TRACES_IN_SITE / fold), 1, max_gathers))
    supergather_metres = np.multiply(supergather, survey.bin_size)
    tree = KDTree(full_positions * supergather_metres, balanced_tree=False)

    def make_site(position: FloatArray) -> Site:
        """Return the site made of the well-filled supergathers nearest to a grid `position`."""
        nearest = _find_nearest(tree, position * supergather_metres, gathers_in_site)
        boxes = sampling.supergather_boxes(full_positions[nearest], supergather)
        readers = [source.reader(box, supergather) for box in boxes]
        return Site(readers, settings, velocity_scale, use_network)

    # `axes` holds the positions of the sites along the inline axis and along the crossline axis.
    axes, min_gaps = _lay_out_sites(survey, supergather, full_positions, gathers_in_site)
    # The working frequency, at which moveout shows best, is measured at only some of the sites.
    first_positions = grid_locations(*axes).round(6)
    stride = 1 + (len(first_positions) - 1) // tuning.FREQUENCY_SITES
    scored_sites = [make_site(position) for position in first_positions[::stride]]
    working_frequency = _find_working_frequency(executor, scored_sites, settings, survey)
    # A survey with a single site is picked at several frequencies, and any other at only one.
    factors = tuning.FREQUENCY_FACTORS
    frequencies = [
        _limit_frequency(factor * working_frequency, settings, survey)
        for factor in (factors if len(first_positions) == 1 else factors[:1])
    ]

    # Analyse the new sites and refine the grid, until the grid stops changing.
    max_sites = np.clip(survey.fold.sum() / tuning.SURVEY_TRACES_PER_SITE, *tuning.MAX_SITES_RANGE)
    results: dict[Position, SiteResult | None] = {}
    while True:
        positions = [tuple(position) for position in grid_locations(*axes).round(6)]
        new_positions = [position for position in positions if position not in results]
        calls = ((make_site(np.array(position)), frequencies) for position in new_positions)
        new_results = executor.progress.track(
            "Picking the primaries at sites",
            executor.stream(analyse_site, calls),
            len(new_positions),
        )
        results |= dict(zip(new_positions, new_results, strict=True))
        live_results = {position: result for position, result in results.items() if result}
        if not live_results:
            return None
        grid_results = [_nearest_result(live_results, position) for position in positions]
        grid_shape = [len(axis) for axis in axes]
        probability = _collect_on_grid(grid_results, "probability", grid_shape)
        finer_axes = _add_sites(axes, _measure_disagreement(probability), min_gaps, max_sites)
        if [len(axis) for axis in finer_axes] == grid_shape:
            break
        axes = finer_axes

    is_sparse = [result["is_sparse"] for result in grid_results]
    return NetworkOutput(
        inline=_to_line_numbers(axes[0], supergather[0], survey.inline),
        crossline=_to_line_numbers(axes[1], supergather[1], survey.crossline),
        time=grid_results[0]["time"],
        log_velocity_edges=LOG_VELOCITY_EDGES + np.log(velocity_scale),
        frequency=working_frequency,
        probability=probability.astype("f4"),
        flags=_collect_on_grid(grid_results, "flags", grid_shape).astype("f4"),
        water_period_and_correlation=_collect_on_grid(grid_results, "water", grid_shape),
        has_sparse_events=bool(np.mean(is_sparse) > 0.5),
    )


def _find_nearest(tree: KDTree, point: FloatArray, count: int) -> IndexArray:
    """Return the indices of the `count` points of the `tree` that are nearest to a `point`.

    All positions are in m. Of points that are equally far to a millimetre, the first are taken.
    """
    (radius,), _ = tree.query(point, [min(count, tree.n)])
    candidates = np.sort(tree.query_ball_point(point, radius + 1e-3))
    distance = np.linalg.norm(tree.data[candidates] - point, axis=1).round(3)
    return np.sort(candidates[np.argsort(distance, kind="stable")[:count]])


def _lay_out_sites(
    survey: Survey, supergather: tuple[int, int], full_positions: IndexArray, gathers_in_site: int
) -> tuple[list[FloatArray], FloatArray]:
    """Lay out the first grid of sites, which are the groups of gathers that will be picked.

    The sites are one or two largest offsets apart. Positions are counted in supergathers, each of
    which has `supergather` (inlines, crosslines). `full_positions` lists the well-filled
    supergathers, on (supergather, 2), and each site uses `gathers_in_site` of them.

    Returns
    -------
    axes
        The positions of the sites along the inline axis, and along the crossline axis.
    min_gaps
        For each axis, the narrowest gap between sites that may be halved later. A site in a
        narrower gap would share gathers with its neighbours.
    """
    extent = np.array([full_positions.min(axis=0), full_positions.max(axis=0)], float).T
    span = np.diff(extent)[:, 0]
    # A site is a row of gathers on a 2-D line, and a square of gathers in a 3-D survey.
    site_width = gathers_in_site ** (1 / max(int(np.count_nonzero(span)), 1))
    # Move the outer sites in by half their width, so that all their gathers lie in the survey.
    inset = np.minimum((site_width - 1) / 2, span / 2)
    outer_sites = extent + np.outer(inset, [1, -1])  # on (axis, first or last)
    max_separate_sites = np.maximum((span + 1) // site_width, 1).astype(int)

    # Start with three or more sites on an axis, but leave room to add one in each gap.
    span_in_spreads = span * supergather * survey.bin_size / survey.max_offset
    counts = np.maximum(np.ceil(span_in_spreads) + 1, 3)
    # Along a long axis, the first sites lie up to twice as far apart. Tracking follows the rest.
    counts = np.minimum(counts, np.maximum(np.ceil(span_in_spreads / 2) + 1, tuning.DENSE_SITES))
    counts = np.minimum(counts, (max_separate_sites + 1) // 2)
    # If that makes too many sites, thin both axes by the same factor.
    dimensions = max(int((counts > 1).sum()), 1)
    excess = max(counts.prod() / tuning.MAX_SITES_RANGE[1], 1)
    counts = np.ceil(counts / excess ** (1 / dimensions)).astype(int)

    axes = [
        np.linspace(outer[0], outer[1], count) if count > 1 else outer.mean(keepdims=True)
        for outer, count in zip(outer_sites, counts, strict=True)
    ]
    # Twice the spacing of sites that just touch. The small terms guard against rounding and zero.
    min_gaps = 2 * np.diff(outer_sites)[:, 0] / np.maximum(max_separate_sites - 1, 1e-9) - 1e-6
    return axes, min_gaps


def _find_working_frequency(
    executor: Executor, sites: list[Site], settings: ConditioningSettings, survey: Survey
) -> float:
    """Return the frequency in Hz at which the gathers of the `sites` show their moveout best.

    The result is limited by the end of the data's spectrum, by the user's pass band, and by the
    length and the sampling of the record.
    """
    # Each site (a few neighbouring gathers) gives a score for every octave, and a frequency limit.
    calls = [(site,) for site in sites]
    octave_scores, upper_limits = zip(*executor.stream(score_site, calls), strict=True)
    best_frequency = frequency.working_frequency(np.mean(octave_scores, axis=0))
    return _limit_frequency(min(best_frequency, max(upper_limits)), settings, survey)


def _limit_frequency(
    working_frequency: float, settings: ConditioningSettings, survey: Survey
) -> float:
    """Move a frequency of analysis, in Hz, into the range that the settings and the record allow.

    If the user has set a pass band, the frequency must lie well inside it, or at the centre of a
    narrow band. The record must hold four periods, and a period must hold four samples.
    """
    if settings.band:
        low, high = settings.band
        centre = np.sqrt(max(low, 1e-3) * high)
        lowest = min(_BAND_MARGIN * low, centre)
        highest = max(high / _BAND_MARGIN, centre)
        working_frequency = np.clip(working_frequency, lowest, highest)
    return float(np.clip(working_frequency, 4 / survey.time.end, 0.25 / survey.time.step))


def _nearest_result(live_results: dict[Position, SiteResult], position: Position) -> SiteResult:
    """Return the picks of the site at `position`, or of the nearest site that has picks.

    A site has no entry in `live_results` if all its traces are dead or muted.
    """
    if position in live_results:
        return live_results[position]
    nearest = min(live_results, key=lambda other: np.hypot(*np.subtract(other, position)))
    return live_results[nearest]


def _collect_on_grid(results: list[SiteResult], key: str, grid_shape: list[int]) -> FloatArray:
    """Join the array under `key` of every site's result into one on (inline, crossline, ...)."""
    arrays = [result[key] for result in results]
    return np.reshape(arrays, (*grid_shape, *arrays[0].shape))


def _to_line_numbers(
    positions: FloatArray, bins_per_supergather: int, lines: IntArray
) -> FloatArray:
    """Convert `positions` along one axis, counted in supergathers, to fractional line numbers.

    `lines` holds the survey's inline numbers or its crossline numbers. A whole position is the
    centre of a supergather.
    """
    # The halves move the origin from the centre of the first supergather to its edge, and then from
    # that edge to the centre of the first bin.
    bin_indices = (positions + 0.5) * bins_per_supergather - 0.5
    return np.interp(bin_indices, np.arange(len(lines)), lines)


def _measure_disagreement(probability: FloatArray) -> list[FloatArray]:
    """Measure how much the picked velocities differ between neighbouring analysis sites.

    `probability` is the probability that the primaries lie in each velocity bin, on (inline,
    crossline, time gate, bin). Two sites disagree in a gate if their mean log velocities differ by
    more than their two standard deviations plus a tolerance.

    Returns one array for the inline axis and one for the crossline axis. For each gap between rows
    of sites, the array holds the fraction of the gates at which the worst pair of sites disagrees.
    """
    mean = probability @ LOG_VELOCITIES
    std = np.sqrt(np.maximum(probability @ LOG_VELOCITIES**2 - mean**2, 0))
    disagreement = []
    for axis in (0, 1):
        row_mean = mean.swapaxes(0, axis)
        row_std = std.swapaxes(0, axis)
        tolerance = tuning.SITE_DIFFERENCE + row_std[1:] + row_std[:-1]
        disagrees = np.abs(row_mean[1:] - row_mean[:-1]) > tolerance
        disagreement.append(disagrees.mean(axis=-1).max(axis=1))
    return disagreement


def _add_sites(
    axes: list[FloatArray], disagreement: list[FloatArray], min_gaps: FloatArray, max_sites: float
) -> list[FloatArray]:
    """Add a row of analysis sites in the middle of each gap across which the picks disagree.

    Gaps are ranked by their disagreement times their width, and the worst is filled first. Returns
    the new `axes`.

    Parameters
    ----------
    axes
        The positions of the sites along the inline axis, and along the crossline axis.
    disagreement
        For each gap of each axis, the fraction of the times at which the picks disagree.
    min_gaps
        For each axis, the width that a gap must exceed to be halved.
    max_sites
        No row is added that would make the grid larger than this number of sites.
    """
    # A site is a small group of gathers at which the primaries are picked.
    gaps = []
    for axis, positions in enumerate(axes):
        widths = np.diff(positions)
        middles = (positions[1:] + positions[:-1]) / 2
        for fraction, width, middle in zip(disagreement[axis], widths, middles, strict=True):
            if fraction > tuning.DISAGREEING_FRACTION and width > min_gaps[axis]:
                gaps.append((fraction * width, axis, middle))
    finer_axes = list(axes)
    for _, axis, middle in sorted(gaps, reverse=True):
        site_count = (len(finer_axes[axis]) + 1) * len(finer_axes[1 - axis])
        if site_count <= max_sites:
            finer_axes[axis] = np.sort(np.r_[finer_axes[axis], middle])
    return finer_axes
