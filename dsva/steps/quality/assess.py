"""Assess the quality of a velocity field, from one pass over all the gathers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dsva.array_types import BoolArray, FloatArray
from dsva.cluster.chunks import Chunks
from dsva.inversion.guide import TrendUncertainty
from dsva.processing.conditioning import Conditioning
from dsva.steps.quality import flatness, ranking, tuning
from dsva.steps.quality.uncertainty import estimate_deviation_and_conflict, nonhyperbolic_bias
from dsva.steps.quality.zones import ReflectionZones
from dsva.survey.axes import Survey
from dsva.survey.supergathers import SupergatherGrid
from dsva.velocity.nodes import (
    FlagField,
    GridField,
    LogRmsRatioField,
    MoveoutOnNodes,
    NodeGrid,
    NodeModel,
    RmsRatioField,
    interpolation_matrix,
)

MAP_NAMES = "max_offset", "flatness_before", "stack_power_before", "flatness", "stack_power"
"""Names of the stored maps, in the order of their columns in `flatness.ChunkMeasurements.rows`.
They follow the two columns of the location."""
_SAMPLES_PER_WINDOW = 8
"""Number of times at which a flag is sampled in each time window. The flagged fraction is needed
only for ranking, so it can be this coarse."""


@dataclass(frozen=True)
class QualityControl:
    """The fields, maps and summary that describe the quality of a velocity field."""

    fields: dict[str, GridField]
    """Fields to store with the velocity, by name: the standard deviation of RMS velocity, the
    slower and the faster alternative trend, and the flags. It is empty for residual moveout."""
    maps: dict[str, FloatArray]
    """Maps on (inline, crossline), by name. Empty bins hold NaN."""
    summary: dict[str, Any]
    """Plain values for the section `quality` of `summary.json`."""


@dataclass(frozen=True)
class VelocityEvidence:
    """What is needed, besides the gathers, to estimate the uncertainty of a velocity field."""

    model: NodeModel
    """The interval velocity, on the evenly spaced nodes at which it is assessed."""
    on_bound: BoolArray
    """Whether the interval velocity equals its lower or upper bound, at each node of `model`."""
    trend_uncertainty: TrendUncertainty
    """The uncertainty about which events are the primaries."""
    zones: ReflectionZones
    """Where the survey has reflections, and where the velocity does not flatten them."""
    dip_bias: GridField | None
    """The relative error of RMS velocity that dip causes, if it was estimated."""
    allows_for_ray_bending: bool = False
    """Whether the moveout follows rays through layers, although `model` itself is hyperbolic."""


def measure_quality(
    chunks: Chunks,
    conditioning: Conditioning,
    moveouts: tuple[MoveoutOnNodes, MoveoutOnNodes],
    evidence: VelocityEvidence | None,
) -> QualityControl:
    """Measure how well a velocity flattens the gathers, rank the gathers, and estimate uncertainty.

    Parameters
    ----------
    chunks
        The filtered and gained gathers, before NMO.
    conditioning
        Gives the frequency band, the mute and the size of the supergathers.
    moveouts
        The field that is assessed, and then the earlier field that it is compared with.
    evidence
        What the estimate of uncertainty needs. It is None for residual moveout, which gets only
        the maps and the ranking.
    """
    survey = chunks.survey
    after, before = moveouts
    node_grid = evidence.model.grid if evidence else after.grid
    grid = node_grid.finer_in_time(tuning.TIME_REFINEMENT)
    compared = flatness.ComparedVelocities(after, before, grid)
    # Each trace is compared with this many neighbours in offset, to measure the incoherent noise.
    neighbours = tuning.NEIGHBOUR_FRACTION * survey.typical_fold * np.prod(conditioning.supergather)
    neighbour_count = max(int(neighbours), 1)
    measurements = chunks.map(flatness.measure_flatness, compared, conditioning, neighbour_count)
    gather_rows = measurements.collect_rows(flatness.gather_rows, compared)

    fields: dict[str, GridField] = {}
    velocity_summary: dict[str, Any] = {}
    if evidence:
        _, node_sums = measurements.reduce(flatness.sum_on_nodes, compared)
        fields, velocity_summary = _estimate_uncertainty(
            node_sums, grid, evidence, conditioning.frequency, survey.max_offset
        )
    supergathers = SupergatherGrid.from_survey(survey, conditioning.supergather)
    maps, gather_summary = _map_and_rank_gathers(gather_rows, fields, survey, supergathers)
    if evidence:
        maps["mean_deviation"] = _map_mean_deviation(fields["v_rms_std"], evidence, survey)
    return QualityControl(fields, maps, velocity_summary | gather_summary)


def _map_and_rank_gathers(
    gather_rows: FloatArray,
    fields: dict[str, GridField],
    survey: Survey,
    supergathers: SupergatherGrid,
) -> tuple[dict[str, FloatArray], dict[str, Any]]:
    """Turn the measurements of each gather into maps, and find the gathers that look worst.

    `gather_rows` has one row for each supergather, as in `flatness.ChunkMeasurements.rows`. If
    `fields` holds the flags `conflict` and `on_bound`, they add to a gather's score, which is
    called `doubt` in the results.

    Returns
    -------
    maps
        Maps on (inline, crossline) by name. Each bin has the value of its supergather, and an empty
        bin has NaN.
    summary
        The means of the maps, the fraction and number of doubtful gathers, and the worst gathers.
    """
    # Make each column of the rows into a map on (supergather row, supergather column).
    map_shape = tuple(len(lines) for lines in supergathers.first_lines)
    columns = np.full((gather_rows.shape[1], *map_shape), np.nan)
    columns[:, *supergathers.row_and_column(gather_rows[:, :2]).T] = gather_rows.T
    is_filled = np.isfinite(columns[0])
    # The first two columns are the location, and the maps follow. The rest are three sums for each
    # time window, from which the flatness (mean correlation between traces) is computed.
    maps = dict(zip(MAP_NAMES, columns[2:], strict=False))
    window_sums = np.nan_to_num(columns[2 + len(MAP_NAMES) :])
    window_sums = window_sums.reshape(3, tuning.TIME_WINDOWS, *map_shape)

    time_range = max(survey.time.start, 0.0), survey.time.end
    flagged_fractions = [
        _flagged_fractions(fields.get(name), supergathers, time_range)
        for name in ("conflict", "on_bound")
    ]
    scores = ranking.score_gathers(np.moveaxis(window_sums, 1, 3), np.array(flagged_fractions))
    maps["doubt"] = np.where(is_filled, scores.sum(axis=(0, 3)), np.nan)

    worst_gathers = ranking.list_worst_gathers(scores, is_filled, time_range)
    for entry in worst_gathers:
        index = entry.pop("index")
        entry |= _find_fullest_bin(survey, supergathers, index)
        entry["flatness"] = round(float(np.nan_to_num(maps["flatness"][index])), 3)
    is_doubtful = maps["doubt"][is_filled] > tuning.SUSPECT_GATHER_SCORE
    summary: dict[str, Any] = {name: _mean_of_map(maps[name]) for name in MAP_NAMES[1:]}
    summary["doubtful"] = round(float(is_doubtful.mean()), 4)
    summary["doubtful_count"] = int(is_doubtful.sum())
    summary["worst"] = worst_gathers

    bin_rows, bin_columns = map(np.arange, survey.fold.shape)
    supergather_of_bin = np.ix_(
        bin_rows // supergathers.size[0], bin_columns // supergathers.size[1]
    )
    bin_maps = {
        name: np.where(survey.fold, values[supergather_of_bin], np.nan)
        for name, values in maps.items()
    }
    return bin_maps, summary


def _map_mean_deviation(
    relative_std: GridField, evidence: VelocityEvidence, survey: Survey
) -> FloatArray:
    """Average the relative standard deviation of RMS velocity over time, at every bin.

    Times that probably hold primaries get the most weight. The result is on (inline, crossline),
    with NaN in empty bins.
    """
    grid = relative_std.grid
    primary_probability = evidence.trend_uncertainty.primary_probability.values_on_grid(grid)
    at_nodes = np.average(relative_std.values, axis=2, weights=primary_probability**2 + 1e-3)
    inline_weights = interpolation_matrix(grid.inline, survey.inline.astype(float))
    crossline_weights = interpolation_matrix(grid.crossline, survey.crossline.astype(float))
    return np.where(survey.fold, inline_weights @ at_nodes @ crossline_weights.T, np.nan)


def _estimate_uncertainty(
    node_sums: FloatArray,
    grid: NodeGrid,
    evidence: VelocityEvidence,
    dominant_frequency: float,
    max_offset: float,
) -> tuple[dict[str, GridField], dict[str, Any]]:
    """Return the fields that describe the uncertainty of RMS velocity, and a summary of them.

    The fields are the standard deviation, the slower and faster alternative trends, and the flags
    `conflict` and `on_bound`. The standard deviation adds five relative errors in quadrature. They
    come from the fit to the gathers, the picking of the primaries, nonhyperbolic moveout,
    reflections that are not flat, and dip. The percentages in the summary use only the first three.

    `node_sums` holds the sums of `flatness.NODE_TERMS` at the nodes of `grid`. The frequency is in
    Hz, and the offset in m.
    """
    trend_uncertainty = evidence.trend_uncertainty
    zones = evidence.zones
    fit_error, has_conflict = estimate_deviation_and_conflict(
        node_sums, grid, evidence.model, dominant_frequency
    )
    # The trend is the picked velocity of the primaries. The zones are small pieces of the survey,
    # each of which is marked if it has reflections, and if they are not flat.
    trend_error = tuning.TREND_DEVIATION_FACTOR * trend_uncertainty.log_std.values_on_grid(grid)
    nonhyperbolic_error = nonhyperbolic_bias(grid, evidence.model, max_offset)
    if evidence.allows_for_ray_bending:
        nonhyperbolic_error = np.zeros(grid.shape)
    not_flat_field = GridField(zones.grid, zones.is_not_flat * zones.log_ratio_to_flattest)
    not_flat_error = not_flat_field.values_on_grid(grid)
    dip_error = evidence.dip_bias.values_on_grid(grid) if evidence.dip_bias else 0 * fit_error

    basic_std = np.linalg.norm([fit_error, trend_error, nonhyperbolic_error], axis=0)
    total_std = np.linalg.norm([basic_std, not_flat_error, dip_error], axis=0)
    to_slower = trend_uncertainty.to_slower_trend
    to_faster = trend_uncertainty.to_faster_trend
    fields: dict[str, GridField] = {
        "v_rms_std": RmsRatioField(grid, total_std),
        "v_rms_low": LogRmsRatioField(to_slower.grid, to_slower.values),
        "v_rms_high": LogRmsRatioField(to_faster.grid, to_faster.values),
        "conflict": FlagField(grid, has_conflict.astype(float)),
        "on_bound": FlagField(evidence.model.grid, evidence.on_bound.astype(float)),
    }

    basic_std_field = GridField(grid, basic_std)
    std_in_zones = basic_std_field.values_on_grid(zones.grid)
    if zones.has_reflections.any():
        std_in_zones = std_in_zones[zones.has_reflections]
    primary_probability = trend_uncertainty.primary_probability.values_on_grid(grid)
    expected_error = np.average(basic_std, weights=primary_probability**2 + 1e-3)
    summary = {
        "deviation": round(100 * float(np.median(std_in_zones)), 3),
        "expected_error": round(100 * float(expected_error), 3),
        "primaries": round(float(primary_probability.mean()), 3),
        "conflict": round(zones.mean_over_reflections(fields["conflict"]), 3),
        "on_bound": round(zones.mean_over_reflections(fields["on_bound"]), 3),
    }
    return fields, summary | zones.summary(basic_std_field, trend_uncertainty)


def _mean_of_map(values: FloatArray) -> float:
    """Return the mean of the values that are not NaN, to four decimals, or 0 if all are NaN."""
    return round(float(np.nansum(values) / max(np.isfinite(values).sum(), 1)), 4)


def _flagged_fractions(
    flag: GridField | None, supergathers: SupergatherGrid, time_range: tuple[float, float]
) -> FloatArray:
    """Return the fraction of each time window in which a `flag` is set, at each supergather.

    The windows divide `time_range`, in s, into equal parts. The result is on (supergather row,
    supergather column, window). It is zero everywhere if `flag` is None.
    """
    shape = *map(len, supergathers.first_lines), tuning.TIME_WINDOWS
    if flag is None:
        return np.zeros(shape)
    time = np.linspace(*time_range, _SAMPLES_PER_WINDOW * tuning.TIME_WINDOWS)
    samples = flag.sample(flag.grid.locations, time)
    at_nodes = samples.reshape(-1, tuning.TIME_WINDOWS, _SAMPLES_PER_WINDOW).mean(axis=2)
    inlines, crosslines = supergathers.first_lines
    by_inline = interpolation_matrix(flag.grid.inline, inlines.astype(float))
    by_crossline = interpolation_matrix(flag.grid.crossline, crosslines.astype(float))
    on_inlines = by_inline @ at_nodes.reshape(len(flag.grid.inline), -1)
    return by_crossline.toarray() @ on_inlines.reshape(shape[0], -1, tuning.TIME_WINDOWS)


def _find_fullest_bin(
    survey: Survey, supergathers: SupergatherGrid, index: tuple[int, int]
) -> dict[str, int]:
    """Return the inline and crossline number of the bin with the highest fold in one supergather.

    `index` is the row and the column of that supergather in the grid of supergathers.
    """
    first_bin = np.multiply(index, supergathers.size)
    end_bin = first_bin + supergathers.size
    fold = survey.fold[first_bin[0] : end_bin[0], first_bin[1] : end_bin[1]]
    row, column = first_bin + np.unravel_index(fold.argmax(), fold.shape)
    return {"inline": int(survey.inline[row]), "crossline": int(survey.crossline[column])}
