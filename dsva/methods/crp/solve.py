"""Scan, pick, update and smooth, until the model settles."""

from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from dsva.checkpoints import Saved
from dsva.inversion.depth import Depth
from dsva.inversion.problem import Problem, Solution
from dsva.methods.crp import skeleton
from dsva.methods.crp.dix import dix
from dsva.methods.crp.layout import Layout, layout_of
from dsva.methods.crp.picker import Picker, Picks
from dsva.methods.crp.scan import WIDEST, Scanner, scales_of
from dsva.methods.crp.settings import CrpSettings
from dsva.methods.crp.tomography import tomography
from dsva.progress import Progress
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Volume

# The share of the picks at one edge from which the scan is widened.
_AT_EDGE = 0.1
# The model has settled when its log velocity changes by less, in the root mean square.
_SETTLED, _STALLED = 0.002, 0.85
# The low-pass, sideways and in depth, as shares of a spread.
_SMOOTHING = {"tomography": (1 / 60, 1 / 120), "dix": (1 / 5, 1 / 25)}


def solve(problem: Problem, depth: Depth, settings: CrpSettings, progress: Progress) -> Solution:
    remember = problem.chunks.checkpoints.remember
    model, records, picks = depth.start, list[dict[str, Any]](), dict[str, Any]()
    if not settings.range:
        return Solution(model.in_time(problem.start.grid), {"scales": [1]}, depth=model)
    layout, stopped = layout_of(depth, problem.conditioning, settings), ""
    if settings.update == "none":
        stopped = "was not to update"
    progress.begin("crp: migrating, picking and updating")
    while True:
        picks = dict(remember(model, partial(_scan, depth, layout, model, settings), "scan"))
        scales = picks.pop("scales")
        records.append(_record(picks, scales))
        progress.advance(records[-1]["residual"])
        if not len(picks["scale"]):
            stopped = "found nothing to pick"
        elif settings.update == "dix" and len(records) > 1 and not stopped:
            # Nothing holds a vertical update from drifting once the picks are at their noise.
            stopped = "converged" * (records[-1]["residual"] > _STALLED * records[-2]["residual"])
        if stopped:
            break
        update = partial(_update, depth, layout, model, picks, settings)
        before, model = model, model.with_values(remember(model, update)["values"])
        change = np.log(model.values / before.values)[..., model.axes[2] <= picks["depth"].max()]
        records[-1]["change"] = round(100 * float(np.sqrt((change**2).mean())), 3)
        if records[-1]["change"] < 100 * _SETTLED:
            stopped = "converged"
        elif len(records) == settings.max_iterations:
            stopped = f"stopped after {len(records)} updates"
    _report(records, stopped, progress)
    diagnostics = {
        "scales": scales.tolist(),
        "lines": depth.frame.lines[0][layout.lines].astype(int).tolist(),
        "iterations": records,
        "stopped": stopped,
    }
    table = _table(picks, depth)
    return Solution(model.in_time(problem.start.grid), diagnostics, picks=table, depth=model)


def _scan(depth: Depth, layout: Layout, model: Volume, settings: CrpSettings) -> Saved:
    """The skeleton, and the `scales` of the scan that gave it."""
    usual, spacing = settings.range / 100, depth.frame.bin_size[1]
    sides, water = np.array([usual, usual]), depth.start.times_at(depth.sea_floor)
    period = water * 0 + settings.water_period if settings.water_period else water
    while True:
        scales = scales_of(sides[0], sides[1], usual, settings.step / 100)
        picker = Picker(
            scales,
            layout.offsets,
            layout.offset_depth,
            layout.frequency,
            depth.source.survey.time.end,
            depth.water_velocity if settings.peg_legs == "reject" else None,
            settings.picker == "horizons",
        )
        scanner = Scanner(depth, layout, model, scales, layout.lines)
        picks = scanner.picks(picker, period, _horizon_times(depth))
        gate = min(settings.gate, max(scanner.shape[1] // 2, 1))
        picks = skeleton.gate(
            picks, spacing, layout.frequency, settings.model_copy(update={"gate": gate})
        )
        edge, weight = picks.pop("edge"), picks["coherence"]
        crowded = [weight[edge == side].sum() >= _AT_EDGE * weight.sum() for side in (-1, 1)]
        wider = np.where(crowded, np.minimum(2.5 * sides, WIDEST), sides)
        if not settings.widen or (wider == sides).all():
            break
        sides = wider
    inside = np.bincount(picks["track"], edge == 0)[picks["track"]]
    picks = skeleton.chosen(picks, (edge == 0) & (inside >= gate))
    every = max(round((settings.pick_spacing or 0) / spacing), 1)
    return skeleton.thinned(picks, every) | {"scales": scales}


def _horizon_times(depth: Depth) -> Doubles:
    """Horizons keep their vertical times as the model changes."""
    return np.array([depth.start.times_at(horizon) for horizon in depth.horizons])


def _update(
    depth: Depth, layout: Layout, model: Volume, picks: Picks, settings: CrpSettings
) -> Saved:
    if settings.update == "dix":
        change = dix(depth, layout, model, picks, _horizon_times(depth))
    else:
        change = tomography(depth, layout, model, picks)
    lateral, vertical = settings.smoothing or layout.reach * np.array(_SMOOTHING[settings.update])
    cells = [lateral * (len(model.axes[k]) - 1) / (depth.frame.length(k) or 1) for k in (0, 1)]
    widths = np.minimum([*cells, vertical / model.axes[2][1]], change.shape)
    free = depth.changeable
    change, fraction = (gaussian_filter(f, widths, mode="nearest") for f in (change * free, free))
    values = model.values * np.exp(free * change / np.maximum(fraction, 1e-6))
    return {"values": np.clip(values, *depth.bounds)}


def _record(picks: Picks, scales: Doubles) -> dict[str, Any]:
    count = max(len(picks["scale"]), 1)
    return {
        "range": [round(100 * float(scale), 2) for scale in scales[[0, -1]]],
        "picks": len(picks["scale"]),
        "residual": round(100 * float(np.sqrt(((picks["scale"] - 1) ** 2).sum() / count)), 3),
        "flatness": round(float(picks["flatness"].sum()) / count, 4),
    }


def _report(records: list[dict[str, Any]], stopped: str, progress: Progress) -> None:
    first, last = records[0], records[-1]
    progress.note(
        f"crp: {stopped}. {last['picks']:,} picks lie {last['residual']:.2f}% from the model, and "
        f"lay {first['residual']:.2f}% from the start."
    )
    if not last["picks"]:
        progress.warn(
            "crp found no reflection that persists from CMP to CMP within its scan, so the model "
            "is unchecked. Look at the image, and check the start, crp.gate and crp.range."
        )
    elif last["residual"] > 1.1 * first["residual"]:
        progress.warn(
            "crp's picks lie further from its result than from its start. Check the skeleton for "
            "multiples, and raise crp.smoothing."
        )


def _table(picks: Picks, depth: Depth) -> dict[str, Doubles]:
    picks = skeleton.chosen(picks, np.lexsort((picks["time"], picks["column"], picks["line"])))
    lines = depth.frame.lines
    return {
        "inline": lines[0][picks["line"]],
        "crossline": lines[1][picks["column"]],
        "depth": picks["model_depth"],
        "time": picks["time"],
        "percent": 100 * picks["scale"],
        "v_rms": picks["v_rms"],
        "coherence": picks["coherence"],
        "dip": np.degrees(np.arctan(picks["dip"])),
    }
