"""Verm and Symes's cycle of filtering and analysing, from the fast edge and with a rule to stop."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import find_objects, gaussian_filter, label

from dsva.cluster.chunks import Chunks
from dsva.methods.multiples import tasks
from dsva.methods.problem import Problem
from dsva.signal.demultiple import Demultiple
from dsva.survey.supergathers import Subset
from dsva.velocity.dix import constrained_dix
from dsva.velocity.nodes import NodeGrid, NodeModel, OnGrid
from dsva.velocity.surface import Corridor

# Conflict is looked for in this many traces, or this share of them if that is more.
_LOOK_TRACES, _LOOK_SHARE = 500, 0.002
# And up to this stretch: beyond it, layering and anisotropy split a primary into rival hyperbolae.
_HYPERBOLIC = 1.25
# The filter is used from this share of the gates in conflict.
CONFLICT = 0.1
# A round must raise the score by this much.
_GAIN = 0.01
# The fast edge is good to this share where its events are strong.
_EDGE_ERROR = 0.01
# Interval velocity under this share of RMS velocity marks a step from primaries to multiples.
_INVERSION = 0.85
# And over this share of the bound, a step to noise that is faster than they are.
_NEAR_BOUND = 0.9
_LISTED = 20


def events(problem: Problem, demultiple: Demultiple, share: float) -> Chunks:
    """Of this `share` of the gathers."""
    subset = Subset.drawn(problem.chunks.survey, problem.conditioning.supergather, share)
    return problem.chunks.map(tasks.decompose, problem.start, demultiple, subset, costly=True)


def near(demultiple: Demultiple) -> Demultiple:
    return replace(demultiple, stretch=_HYPERBOLIC)


def cleaned(problem: Problem, demultiple: Demultiple, guide: NodeModel) -> Chunks:
    """All the gathers, filtered about the `guide`."""
    arguments = guide, demultiple, problem.conditioning.agc
    return problem.chunks.map(tasks.decompose_and_clean, *arguments, costly=True)


def less_slower(problem: Problem, demultiple: Demultiple, model: NodeModel, share: float) -> Chunks:
    """This `share` of the gathers, with all that is faster than the `model` left in."""
    agc = problem.conditioning.agc
    if share < 1:
        return events(problem, demultiple, share).map(tasks.clean, model, agc, False)
    arguments = model, demultiple, agc, False
    return problem.chunks.map(tasks.decompose_and_clean, *arguments, costly=True)


def conflict(problem: Problem, demultiple: Demultiple, corridor: Corridor) -> float:
    """The share of the gates in which a distinct event lies behind the fast edge."""
    share = max(_LOOK_TRACES / problem.chunks.survey.fold.sum(), _LOOK_SHARE)
    found = events(problem, near(demultiple), share)
    (rivals, gates), _ = found.reduce(tasks.fast_edge, corridor)
    return float(rivals / gates)


def fast_edge(found: Chunks, problem: Problem, corridor: Corridor) -> NodeModel:
    grid, nodes = corridor.grid, problem.start.grid
    sums = found.reduce(tasks.fast_edge, corridor)[1]
    # Nodes without gathers take their neighbours' paths, or the mean.
    sums += 0.1 * gaussian_filter(sums, (1, 1, 0, 0)) + 1e-3 * sums.mean(axis=(0, 1))
    logs = (sums[..., 0] / sums[..., 1]).reshape(-1, grid.time.size)
    weight = sums[..., 1].mean(axis=(0, 1))
    error = _EDGE_ERROR / np.clip(weight / np.quantile(weight, 0.75), 0.01, 1.5)
    v_rms = np.exp(grid.weights(nodes.locations) @ logs)
    lower, upper = (side.reshape(len(v_rms), -1) for side in problem.bounds)
    columns = constrained_dix(
        grid.time.values[1:], v_rms[:, 1:], error[1:], nodes.time, (lower, upper)
    )
    return NodeModel(nodes, columns.reshape(nodes.shape))


def remaining(
    found: Chunks, model: NodeModel, grid: NodeGrid, fastest: float
) -> tuple[OnGrid, list[dict[str, Any]]]:
    """Where on the `grid` the events do not bear the `model` out, and the largest such places."""
    columns = model.columns(grid.locations).reshape(grid.shape)
    sums = found.reduce(tasks.weigh, NodeModel(grid, columns))[1]
    on, faster, slower = np.moveaxis(sums[..., :3] / np.maximum(sums[..., 3:], 1e-9), -1, 0)
    v_rms = model.v_rms(grid.locations, grid.time.values)
    kinds = {
        "faster events": tasks.rivalled(on, faster),
        "multiples and no primaries": (on < 1) & tasks.rivalled(on, slower),
        "a velocity inversion": columns < _INVERSION * v_rms.reshape(grid.shape),
        "velocity near its upper bound": columns > _NEAR_BOUND * fastest,
    }
    places, time, half = [], grid.time.values, grid.time.spacing / 2
    for what, doubtful in kinds.items():
        labels, _ = label(doubtful)
        sizes = np.bincount(labels.ravel())[1:]
        for size, (rows, lines, times) in zip(sizes, find_objects(labels), strict=True):
            span = np.clip(time[times][[0, -1]] + [-half, half], 0, time[-1])
            place = {
                "what": what,
                "time": span.round(2).tolist(),
                "inline": grid.inline[rows][[0, -1]].round().astype(int).tolist(),
                "crossline": grid.crossline[lines][[0, -1]].round().astype(int).tolist(),
            }
            places.append((size, place))
    places.sort(key=lambda pair: -pair[0])
    doubtful = OnGrid(grid, np.any([*kinds.values()], axis=0).astype(float))
    return doubtful, [place for _, place in places[:_LISTED]]


def _score(found: Chunks, model: NodeModel) -> float:
    total, count = found.reduce(tasks.weigh, model)[0]
    return float(total / count)


def cycle(
    problem: Problem,
    found: Chunks,
    guides: dict[str, NodeModel],
    analyse: Callable[[Problem], NodeModel],
    rounds: int,
) -> tuple[NodeModel, list[dict[str, Any]]]:
    """From the best of the `guides`, while the score rises. The score is of unfiltered events, so
    that a round cannot raise it by removing what disagrees."""
    scores = {name: _score(found, guide) for name, guide in guides.items()}
    models, best = dict(guides), max(scores, key=scores.__getitem__)
    for count in range(1, rounds + 1):
        chunks, name = (
            found.map(tasks.clean, models[best], problem.conditioning.agc),
            f"round {count}",
        )
        models[name] = analyse(replace(problem, chunks=chunks))
        scores[name] = _score(found, models[name])
        gain = scores[name] - scores[best]
        best = name if gain > 0 else best
        if gain < _GAIN:
            break
    return models[best], [
        {"model": name, "score": round(score, 4), "kept": name == best}
        for name, score in scores.items()
    ]
