"""Quality control of a result, from one pass over every gather."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsva.cluster.chunks import Chunks
from dsva.inversion.guide import Doubt
from dsva.processing.conditioning import Conditioning
from dsva.steps.quality import ranking, tasks, tuning
from dsva.steps.quality.places import doubtful_places
from dsva.steps.quality.uncertainty import deviation_and_conflict, nonhyperbolic_bias
from dsva.survey.supergathers import Supergathers
from dsva.velocity.nodes import Flag, NodeModel, OnGrid, Relative, Rival, Stacking, hats, lattice
from dsva.velocity.rms_kernel import Doubles

MAPS = "max_offset", "flatness_before", "stack_power_before", "flatness", "stack_power"
"""The columns of `tasks.Measured.rows` that follow the location."""


@dataclass(frozen=True)
class QualityControl:
    """The fields, maps and summary that describe a result's quality."""

    fields: dict[str, OnGrid]
    """For the model: the standard deviation, the rivals and the flags."""
    maps: dict[str, Doubles]
    """Values at every bin; NaN in empty ones."""
    summary: dict[str, Any]


def assess(
    chunks: Chunks,
    conditioning: Conditioning,
    fields: tuple[Stacking, Stacking],
    layers: tuple[NodeModel, tuple[Doubles, Doubles], Doubt] | None,
    dip_bias: OnGrid | None = None,
) -> QualityControl:
    """The quality of a result.

    `fields` are the result and what came before it. `layers` holds its interval velocity, the
    bounds on that and the doubt about the primaries; it is None for residual moveout. The
    `dip_bias` adds to the deviation.
    """
    survey, coarse = chunks.survey, (layers[0] if layers else fields[0]).grid
    compared = tasks.Fields(*fields, grid := coarse.finer(tuning.FINER))
    near = tuning.NEIGHBOUR_FRACTION * survey.typical_fold * np.prod(conditioning.supergather)
    neighbours = max(int(near), 1)
    measured = chunks.map(tasks.measure, compared, conditioning, neighbours)
    rows, found = measured.collect(tasks.list_gathers, compared), dict[str, OnGrid]()
    summary: dict[str, Any] = {}
    if layers:
        sums = measured.reduce(tasks.sum_on_nodes, compared)[1]
        deviation, conflict = deviation_and_conflict(sums, grid, layers[0], conditioning.frequency)
        where, doubt = (grid.locations, grid.time.values), layers[2]
        of_choice, slower, faster, primaries = (
            own.sample(*where).reshape(grid.shape) for own in vars(doubt).values()
        )
        deviation = np.hypot(deviation, tuning.CHOICE_FACTOR * of_choice)
        expected = np.average(deviation, weights=primaries**2 + 1e-3)
        deviation = np.hypot(deviation, nonhyperbolic_bias(grid, layers[0], survey.max_offset))
        v_rms = fields[0].sloth(*where).reshape(grid.shape) ** -0.5
        rivals = v_rms, v_rms * np.exp(slower), v_rms * np.exp(faster)
        held = np.isclose(layers[0].v_interval, layers[1], rtol=1e-3).any(axis=0)
        places = doubtful_places(
            grid, deviation * (grid.time.values >= survey.time.start), primaries, rivals
        )
        if dip_bias:
            deviation = np.hypot(deviation, dip_bias.sample(*where).reshape(grid.shape))
        by_node = np.average(deviation, axis=2, weights=primaries**2 + 1e-3)
        found = {
            "v_rms_std": Relative(grid, deviation),
            "v_rms_low": Rival(doubt.slower.grid, doubt.slower.values),
            "v_rms_high": Rival(doubt.faster.grid, doubt.faster.values),
            "conflict": Flag(grid, conflict.astype(float)),
            "on_bound": Flag(coarse, held.astype(float)),
        }
        seen = sums[..., tasks.TERMS.index("free")] > sums[..., tasks.TERMS.index("gathers")]
        seen |= not seen.any()
        summary = {
            "deviation": round(100 * float(np.median(deviation[seen])), 3),
            "expected_error": round(100 * float(expected), 3),
            "primaries": round(float(primaries.mean()), 3),
            "places": places,
            "conflict": round(float(conflict[seen].mean()), 3),
            "on_bound": round(float((held * primaries[..., :: tuning.FINER]).mean()), 3),
        }

    groups = Supergathers.of(survey, conditioning.supergather)
    table = np.full((rows.shape[1], *map(len, groups.firsts)), np.nan)
    table[:, *groups.index(rows[:, :2]).T] = rows.T
    windows = np.nan_to_num(table[2 + len(MAPS) :]).reshape(3, tuning.WINDOWS, *table.shape[1:])
    span = max(survey.time.start, 0.0), survey.time.end
    flags = [_fractions(found.get(name), groups, span) for name in ("conflict", "on_bound")]
    parts = ranking.doubts(np.moveaxis(windows, 1, 3), np.array(flags))
    filled = np.isfinite(table[0])
    maps = dict(zip(MAPS, table[2:], strict=False))
    maps["doubt"] = np.where(filled, parts.sum(axis=(0, 3)), np.nan)

    worst = ranking.worst(parts, filled, span)
    for place in worst:
        at = place.pop("at")
        place |= _bin(survey.fold, at, groups, (survey.inline, survey.crossline))
        place["flatness"] = round(float(np.nan_to_num(maps["flatness"][at])), 3)
    summary |= {name: _mean(maps[name]) for name in MAPS[1:]}
    summary["doubtful"] = round(float((maps["doubt"][filled] > tuning.DOUBTFUL_GATHER).mean()), 4)
    rows_of, columns_of = map(np.arange, survey.fold.shape)
    index = np.ix_(rows_of // groups.size[0], columns_of // groups.size[1])
    maps = {name: np.where(survey.fold, own[index], np.nan) for name, own in maps.items()}
    if layers:
        across = hats(grid.inline, survey.inline.astype(float))
        along = hats(grid.crossline, survey.crossline.astype(float))
        maps["mean_deviation"] = np.where(survey.fold, across @ by_node @ along.T, np.nan)
    return QualityControl(found, maps, summary | {"worst": worst})


def _mean(values: Doubles) -> float:
    return round(float(np.nansum(values) / max(np.isfinite(values).sum(), 1)), 4)


def _fractions(flag: OnGrid | None, groups: Supergathers, span: tuple[float, float]) -> Doubles:
    """The fraction of each time window that is flagged, on (row, column, window) of the
    supergathers."""
    shape = *map(len, groups.firsts), tuning.WINDOWS
    if flag is None:
        return np.zeros(shape)
    grid = flag.grid
    time = np.linspace(*span, 8 * tuning.WINDOWS)
    columns = flag.sample(grid.locations, time).reshape(-1, tuning.WINDOWS, 8).mean(axis=2)
    return (grid.weights(lattice(*groups.firsts)) @ columns).reshape(shape)


def _bin(
    fold: NDArray[np.int32], at: tuple[int, int], groups: Supergathers, lines: tuple[Any, Any]
) -> dict[str, int]:
    """The inline and crossline of the fullest bin in the supergather `at`."""
    corner = np.multiply(at, groups.size)
    own = fold[corner[0] :, corner[1] :][: groups.size[0], : groups.size[1]]
    row, column = corner + np.unravel_index(own.argmax(), own.shape)
    return {"inline": int(lines[0][row]), "crossline": int(lines[1][column])}
