"""What the methods that work in depth are given: axes, a start, bounds and the survey's heading."""

from dataclasses import replace
from math import ceil

import numpy as np
from scipy.ndimage import gaussian_filter

from dsva import limits
from dsva.cluster.executor import Executor
from dsva.config.settings import DepthSettings, Settings
from dsva.errors import InputError
from dsva.formats import store
from dsva.formats.cube import Cube
from dsva.methods.crp import layout as crp_layout
from dsva.methods.primaries.choice import Choice
from dsva.methods.problem import Depth, Problem
from dsva.methods.wemva import layout as wemva_layout
from dsva.pipeline.horizons import horizon_map
from dsva.pipeline.model import given_functions, mean_column
from dsva.progress import Progress
from dsva.survey.gathers import Source
from dsva.survey.sampling import spread_out
from dsva.velocity.nodes import NodeGrid, NodeModel, lattice
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Axes, Frame, Volume

# Samples in the shortest wavelength: of the image in depth, and of the model sideways.
_IN_DEPTH, _SIDEWAYS = 5, 2.5
_ROUND_STEPS = np.outer(10.0 ** np.arange(-2, 3), [1, 2, 2.5, 4, 5, 8]).ravel()
# A trace is askew beyond this many degrees. The user is warned from this share of the offset.
_ASKEW, _TOO_MANY = 15, 0.2
# A start this much faster than water is rock.
_WATER = 1.02
_FEWEST_BINS = 8
# A share of the largest offset.
_SMOOTHED = 0.125


def prepare(
    executor: Executor,
    cube: Cube,
    source: Source,
    problem: Problem,
    choice: Choice,
    settings: Settings,
    progress: Progress,
) -> Depth:
    """With the `problem`'s start, unless the user gave one in depth."""
    survey, wanted = cube.survey, settings.depth
    if not wanted.bin_size and not np.isfinite(cube.centre).any():
        progress.warn(
            f"There are no coordinates, so bins are taken as {survey.bin_size[1]:g} m apart. Depth "
            "imaging depends on that: set depth.bin_size."
        )
    frame = Frame.of(survey, wanted.bin_size or survey.bin_size, cube.headings)
    along = _heading(cube, progress) if "wemva" in settings.methods else 1
    axes_used = {along, 1} if "crp" in settings.methods else {along}
    if (bins := min(survey.fold.shape[k] for k in axes_used)) < _FEWEST_BINS:
        raise InputError(
            f"Depth imaging needs at least {_FEWEST_BINS} bins along the line, and {cube.name} has "
            f"{bins}. Use a method that works in time."
        )
    axes = _axes(frame, problem, settings)
    given = given_functions(settings, settings.start.given, survey, lattice(*axes[:2]), progress)
    if given and all(member.depth is not None for member in given.members):
        start = Volume(axes, given.in_depth(*axes))
    else:
        start = Volume.from_time(problem.start, axes)
    lower, upper = (
        side.min() + np.zeros((1, 1, 1))
        if not np.ptp(side)
        else Volume.from_time(problem.start, axes, side).values
        for side in problem.bounds
    )
    free = _rock(start, wanted)
    water = start.values if wanted.water_depth == "start" else wanted.water_velocity
    start = start.with_values(np.where(free, np.clip(start.values, lower, upper), water))
    lower, upper = (np.where(free, side, start.values) for side in (lower, upper))
    nodes = problem.start.grid.time
    column = mean_column(choice, nodes, (problem.bounds[0].min(), problem.bounds[1].max() + 1e-3))
    guide = NodeModel(NodeGrid(np.zeros(1), np.zeros(1), nodes), column[None, None])
    crp, maps = settings.crp, []
    if "crp" in settings.methods:
        maps = [horizon_map(file, crp.horizon_units, cube, frame, axes) for file in crp.files]
        if isinstance(crp.below, float):
            if crp.below >= axes[2][-1]:
                raise InputError(f"crp.below ({crp.below:g} m) is under depth.max. Raise that.")
            maps.append(np.full(free.shape[:2], crp.below))
    below = maps.pop() if len(maps) > len(crp.horizons) else None
    model = start, (lower, upper), free, guide, wanted.water_velocity
    return Depth(executor, source, frame, along, *model, maps, below)


def restarted(depth: Depth, model: NodeModel | Volume) -> Depth:
    """From another method's result. One found in time is smoothed sideways, as its detail is mostly
    what lateral change does to moveout."""
    if isinstance(model, Volume):
        values = model.values
    else:
        width = _SMOOTHED * depth.source.survey.max_offset
        cells = [
            width * (len(depth.start.axes[k]) - 1) / (depth.frame.length(k) or 1) for k in (0, 1)
        ]
        values = gaussian_filter(Volume.from_time(model, depth.start.axes).values, (*cells, 0))
    return replace(depth, start=depth.start.with_values(np.clip(values, *depth.bounds)))


def _rock(start: Volume, wanted: DepthSettings) -> Doubles:
    if wanted.water_depth == "start":
        rock = np.logical_or.accumulate(start.values > _WATER * wanted.water_velocity, axis=2)
    else:
        rock = np.broadcast_to(start.axes[2] >= wanted.water_depth, start.values.shape)
    if not rock.any():
        raise InputError(
            "The water reaches below depth.max. Check depth.water_depth and the start."
        )
    return rock.astype(float)


def _axes(frame: Frame, problem: Problem, settings: Settings) -> Axes:
    nodes, mean = problem.start.grid.time, problem.start.v_interval.mean(axis=(0, 1))
    tops = {
        "wemva": wemva_layout.highest(problem.conditioning, settings.wemva),
        "crp": crp_layout.highest(problem.conditioning, settings.crp),
    }
    wavelength = np.quantile(mean, 0.1) / max(tops.get(name, 0) for name in settings.methods)
    step = settings.depth.step or _ROUND_STEPS[wavelength / _IN_DEPTH >= _ROUND_STEPS].max(
        initial=0.01
    )
    deepest = settings.depth.max or nodes.depth(mean[None], nodes.values)[0, -1]
    limits.check("Depths", deepest / step, limits.SAMPLES, "Raise depth.step.")
    if deepest < 8 * step:
        raise InputError(
            f"depth.max is under 8 steps of {step:g} m. Raise it, or lower depth.step."
        )
    inline, crossline = (
        lines[
            np.unique(
                np.r_[: len(lines) : max(int(wavelength / _SIDEWAYS / size), 1), len(lines) - 1]
            )
        ]
        for lines, size in zip(frame.lines, frame.bin_size, strict=True)
    )
    depth = step * np.arange(ceil(deepest / step - 1e-6) + 1.0)
    count = len(inline) * len(crossline) * len(depth)
    limits.check(
        "Depth model values", count, limits.NODES, "Raise depth.step, or keep fewer input.inlines."
    )
    return inline, crossline, depth


def _heading(cube: Cube, progress: Progress) -> int:
    """The axis of the bins in which sources and receivers line up."""
    survey = cube.survey
    usual = int(survey.fold.shape[1] > 1)
    if "azimuth" not in cube.dataset:
        return usual
    totals = np.zeros(3)
    for box in spread_out(survey, (1, 1)):
        with store.reading(cube.name):
            offset, azimuth = (
                cube.dataset[name][box].values.ravel() for name in ("offset", "azimuth")
            )
        spread = 1j * np.exp(-1j * np.radians(azimuth))
        totals[2] += np.nansum(offset[np.isfinite(azimuth)])
        for axis in (0, 1):
            # On a crooked line the heading is the local one.
            near = [*box]
            near[axis] = slice(max(box[axis].start - 10, 0), box[axis].stop + 10)
            centres = cube.centre[tuple(near)].ravel()
            centres = centres[np.isfinite(centres)]
            if len(centres) > 1 and (heading := centres[-1] - centres[0]):
                lined_up = np.abs((spread * abs(heading) / heading).imag) < np.sin(
                    np.radians(_ASKEW)
                )
                totals[axis] += offset[lined_up].sum()
    if not totals[2]:
        return usual
    along = int(totals[1] >= totals[0]) if min(survey.fold.shape) > 1 else usual
    if (askew := 1 - totals[along] / totals[2]) > _TOO_MANY:
        progress.warn(
            f"wemva takes all traces to share one azimuth, but {askew:.0%} of them, by offset, lie "
            f"more than {_ASKEW} degrees off the {('crosslines', 'inlines')[along]}. Its result "
            "suffers wherever dip or velocity changes sideways."
        )
    return along
