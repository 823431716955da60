"""All the evidence about a result, from one look at every gather."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsva.cluster.chunks import Chunks
from dsva.inversion.guide import Doubt
from dsva.processing.conditioning import Conditioning
from dsva.steps.quality import ranking, tasks
from dsva.steps.quality.places import doubtful_places
from dsva.steps.quality.uncertainty import judge, nonhyperbolic_bias, with_choice
from dsva.survey.supergathers import Supergathers
from dsva.velocity.nodes import (
    Flag,
    NodeGrid,
    NodeModel,
    OnGrid,
    Relative,
    Rival,
    Stacking,
    lattice,
)
from dsva.velocity.rms_kernel import Doubles

MAPS = "max_offset", "flatness_before", "stack_power_before", "flatness", "stack_power"
_FINER = 2
# A conflicting event is alike over this share of the traces. Steep noise is not.
_NEAR = 0.1
# A gather is doubtful from here on.
DOUBTFUL = 0.2


@dataclass(frozen=True)
class QualityControl:
    fields: dict[str, OnGrid]
    """For the model: the standard deviation, the rivals and the flags."""
    maps: dict[str, Doubles]
    """At every bin; NaN in empty ones."""
    summary: dict[str, Any]


def assess(
    chunks: Chunks,
    conditioning: Conditioning,
    fields: tuple[Stacking, Stacking],
    layers: tuple[NodeModel, tuple[Doubles, Doubles], Doubt] | None,
) -> QualityControl:
    """`fields` are the result and what came before it. `layers` is its interval velocity, the
    bounds on that and the doubt about the primaries, unless it is residual moveout."""
    survey, coarse = chunks.survey, (layers[0] if layers else fields[0]).grid
    judged = tasks.Fields(*fields, grid := coarse.finer(_FINER))
    neighbours = max(int(_NEAR * survey.typical_fold * np.prod(conditioning.supergather)), 1)
    measured = chunks.map(tasks.measure, judged, conditioning, neighbours)
    rows, found = measured.collect(tasks.list_gathers, judged), dict[str, OnGrid]()
    summary: dict[str, Any] = {}
    if layers:
        sums = measured.reduce(tasks.sum_on_nodes, judged)[1]
        deviation, conflict = judge(sums, grid, layers[0], conditioning.frequency)
        where, doubt = (grid.locations, grid.time.values), layers[2]
        open_, slower, faster, primaries = (
            own.sample(*where).reshape(grid.shape) for own in vars(doubt).values()
        )
        deviation = with_choice(deviation, open_)
        expected = np.average(deviation, weights=primaries**2 + 1e-3)
        deviation = np.hypot(deviation, nonhyperbolic_bias(grid, layers[0], survey.max_offset))
        v_rms = fields[0].sloth(*where).reshape(grid.shape) ** -0.5
        rivals = v_rms, v_rms * np.exp(slower), v_rms * np.exp(faster)
        held = np.isclose(layers[0].v_interval, layers[1], rtol=1e-3).any(axis=0)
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
            "places": doubtful_places(grid, deviation, primaries, rivals),
            "conflict": round(float(conflict[seen].mean()), 3),
            "on_bound": round(float((held * primaries[..., ::_FINER]).mean()), 3),
        }

    groups = Supergathers.of(survey, conditioning.supergather)
    table = np.full((rows.shape[1], *map(len, groups.firsts)), np.nan)
    table[:, *groups.index(rows[:, :2]).T] = rows.T
    windows = np.nan_to_num(table[2 + len(MAPS) :]).reshape(3, tasks.WINDOWS, *table.shape[1:])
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
    summary |= {"doubtful": round(float((maps["doubt"][filled] > DOUBTFUL).mean()), 4)}
    index = np.ix_(
        *(np.arange(n) // size for n, size in zip(survey.fold.shape, groups.size, strict=True))
    )
    maps = {name: np.where(survey.fold, own[index], np.nan) for name, own in maps.items()}
    return QualityControl(found, maps, summary | {"worst": worst})


def _mean(values: Doubles) -> float:
    return round(float(np.nansum(values) / max(np.isfinite(values).sum(), 1)), 4)


def _fractions(flag: OnGrid | None, groups: Supergathers, span: tuple[float, float]) -> Doubles:
    """Of each window, at each gather."""
    shape = *map(len, groups.firsts), tasks.WINDOWS
    if flag is None:
        return np.zeros(shape)
    grid: NodeGrid = flag.grid
    time = np.linspace(*span, 8 * tasks.WINDOWS)
    columns = flag.sample(grid.locations, time).reshape(-1, tasks.WINDOWS, 8).mean(axis=2)
    return (grid.weights(lattice(*groups.firsts)) @ columns).reshape(shape)


def _bin(
    fold: NDArray[np.int32], at: tuple[int, int], groups: Supergathers, lines: tuple[Any, Any]
) -> dict[str, int]:
    """The fullest one of a supergather."""
    corner = np.multiply(at, groups.size)
    own = fold[corner[0] :, corner[1] :][: groups.size[0], : groups.size[1]]
    row, column = corner + np.unravel_index(own.argmax(), own.shape)
    return {"inline": int(lines[0][row]), "crossline": int(lines[1][column])}
