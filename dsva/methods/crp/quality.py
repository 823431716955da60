"""The evidence for a depth model, from any method: the picks of one scan, and their rays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from dsva.inversion.depth import Depth
from dsva.methods.crp import tuning
from dsva.methods.crp.image import ScanImage
from dsva.methods.crp.layout import Layout, core_hours, layout_of
from dsva.methods.crp.picker import Picks
from dsva.methods.crp.settings import CrpSettings
from dsva.methods.crp.solve import scanned
from dsva.methods.crp.step import Crp
from dsva.methods.crp.tomography import Tomography
from dsva.methods.crp.turned import turned, turned_volume
from dsva.state import State
from dsva.step import Context, Cost, DepthMethod, Step
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Volume


@dataclass(frozen=True)
class Evidence:
    """Volumes for the depth store, and figures for the summary."""

    fields: dict[str, Volume]
    summary: dict[str, Any]


class DepthQuality(Step):
    """Measures the illumination, the remaining moveout and the deviation of the depth model."""

    name, title = "depth_quality", "Quality control in depth"
    needs = frozenset({"imaged", "azimuth", "source", "receiver"})
    gives = frozenset({"depth_quality"})

    def check(self, state: State, context: Context) -> list[Cost]:
        """The cost of its own scan, unless it can use the last one of `crp`."""
        if isinstance(last := _last(context), Crp) or not last.analyses:
            return []
        depth = state.depth if state.depth.along else turned(state.depth)
        return [Cost("depth check", core_hours(depth, CrpSettings())[1])]

    def run(self, state: State, context: Context) -> Evidence:
        if not _last(context).analyses:
            return Evidence({}, {})
        imaged, picks = state.imaged, None
        depth, model = imaged.depth, imaged.model
        if isinstance(imaged, ScanImage):
            settings, picks = imaged.settings, imaged.scanned
        else:
            settings = CrpSettings(direction=("crosslines", "inlines")[depth.along], step=2)
        if not settings.along:
            depth, model = turned(depth), turned_volume(model)
        layout = layout_of(depth, state.conditioning, settings)
        if picks is None:
            picks = dict(scanned(depth, layout, model, settings))
        found = assess(depth, layout, model, picks) if len(picks["time"]) else _unchecked(model)
        if settings.along:
            return found
        return replace(found, fields={k: turned_volume(own) for k, own in found.fields.items()})

    def apply(self, state: State, result: Evidence, context: Context) -> State:
        return replace(state, depth_fields=result.fields).noting(depth_quality=result.summary)


def _last(context: Context) -> DepthMethod:
    return [own for own in context.plan if isinstance(own, DepthMethod)][-1]


def assess(depth: Depth, layout: Layout, model: Volume, picks: Picks) -> Evidence:
    """What these `picks`, from a scan about the `model`, say of it.

    The deviation joins what the rays leave open, the change that the picks still ask for, and
    allowances for rough earths and for places without rays.
    """
    found, random = Tomography.of(depth, layout, model, picks), np.random.default_rng(0)
    groups, volume = found.groups, found.present.with_values
    rock = model.with_values(depth.free).on(found.present.axes).values > 0.5

    def mapped(values: Doubles) -> Doubles:
        own = np.bincount(groups["node"], groups["count"] * values, rock.size).reshape(rock.shape)
        return gaussian_filter(own, tuning.MAP_NODES)

    rays = gaussian_filter(found.lengths, tuning.RAY_NODES, mode="nearest")
    rays /= np.average(rays, weights=rays + 1e-30) + 1e-30
    lit, near = rays >= tuning.LEAST_ILLUMINATION, mapped(np.ones(1))
    picked = near > tuning.LEAST_ILLUMINATION * np.average(near, weights=near)
    moveout = np.where(picked, 100 * mapped(groups["scale"]) / (near + 1e-30), np.nan)
    draws = [found.field(found.posterior.error(random)) for _ in range(tuning.DRAWS)]
    variance = gaussian_filter(np.mean(np.square(draws), axis=0), 1) + found.change.values**2
    speed = model.on(found.present.axes).values
    rough = np.hypot(tuning.LEAST_DEVIATION, tuning.ROUGH_ERROR * _roughness(np.log(speed), lit))
    unlit = np.interp(rays, [0, 2 * tuning.LEAST_ILLUMINATION], [tuning.UNLIT_ERROR, 0])
    deviation = np.sqrt(variance + rough**2 + unlit**2)
    fields = {
        "illumination": rays,
        "remaining_moveout": moveout,
        "v_interval_std": deviation * speed * rock,
        "extrapolated": 1.0 * (rock & ~lit),
    }
    levels, seen = found.nodes[2], (lit & rock) if (lit & rock).any() else rock
    summary = {
        "picks": len(picks["time"]),
        "flatness": round(float(picks["flatness"].mean()), 3),
        "remaining_moveout": round(100 * float(np.median(np.abs(groups["scale"]))), 2),
        "deviation": round(100 * float(np.median(deviation[seen])), 2),
        "extrapolated": round(float(1 - lit[rock].mean()), 3),
        "deepest": round(float(levels[seen.any(axis=(0, 1))][-1])),
    }
    return Evidence({name: volume(own) for name, own in fields.items()}, summary)


def _roughness(values: Doubles, where: NDArray[np.bool_]) -> float:
    """The RMS of the `values` about the plane that fits each depth, `where` they count."""
    rows = values.reshape(-1, values.shape[2])
    plane = np.c_[np.ones(len(rows)), np.argwhere(np.ones(values.shape[:2]))]
    rest = rows - plane @ np.linalg.lstsq(plane, rows, rcond=None)[0]
    return float(np.sqrt(np.average(rest.ravel() ** 2, weights=where.ravel() + 1e-9)))


def _unchecked(model: Volume) -> Evidence:
    """The evidence where nothing could be picked."""
    values = {"illumination": 0, "remaining_moveout": np.nan, "v_interval_std": np.nan}
    y, x, z = (own[:1] for own in model.axes)
    fields = {
        name: Volume((y, x, z), np.full((1, 1, 1), value, float))
        for name, value in (values | {"extrapolated": 1}).items()
    }
    return Evidence(fields, {"picks": 0, "extrapolated": 1.0})
