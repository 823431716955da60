"""What the methods that work in depth are given: axes, a start, bounds and the survey's heading."""

from math import ceil

import numpy as np

from dsva import limits
from dsva.analysis import ConditionedGathers, Start
from dsva.errors import InputError
from dsva.formats.cube import Cube
from dsva.formats.picks.given import given_functions
from dsva.formats.settings import StartSettings, VelocityFile
from dsva.inversion.depth import Depth, DepthNeeds
from dsva.progress import Progress
from dsva.step import Run, step
from dsva.steps.depth import tuning
from dsva.steps.depth.heading import heading
from dsva.steps.depth.settings import DepthSettings
from dsva.velocity.nodes import NodeGrid, NodeModel, lattice
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Axes, Frame, Volume
from dsva.velocity.water import WATER_VELOCITY


@step("depth_grid", "Depth grid")
def set_up_depth(
    run: Run,
    gathers: ConditionedGathers,
    in_time: Start,
    needs: list[DepthNeeds],
    settings: DepthSettings,
    start_settings: StartSettings,
    applied: VelocityFile | None,
) -> Depth:
    """The axes, the start and the bounds in depth, for methods with these `needs`. `applied` is any
    velocity with which the input was flattened."""
    regional = in_time.regional
    frame, along = _frame(run.cube, settings, needs, run.progress)
    axes = _axes(frame, regional, max(need.highest for need in needs), settings)
    columns = lattice(*axes[:2])
    given = given_functions(start_settings, applied, gathers.survey, columns, run.progress)
    if given and all(member.depth is not None for member in given.members):
        start = Volume(axes, given.in_depth(*axes))
    else:
        start = Volume.from_time(regional, axes)
    lower, upper = (
        Volume.from_time(regional, axes, side).values if np.ptp(side) else side.min()
        for side in in_time.bounds
    )

    water = in_time.water
    v_water = settings.water_velocity or (water.velocity if water else WATER_VELOCITY)
    floor = None
    if water and settings.water_depth == "auto":
        floor = water.floor.at(columns).reshape(*start.values.shape[:2], 1) * v_water / 2
        ends = [round(float(end), 1) for end in (floor.min(), floor.max())]
        run.progress.note(
            f"The water is held down to the sea floor, {ends[0]:.0f} to {ends[1]:.0f} m."
        )
        run.summary["derived"]["water_depth"] = ends
    free = _rock(start, settings, floor, v_water)
    in_water = start.values if settings.water_depth == "start" else v_water
    start = start.with_values(np.where(free, np.clip(start.values, lower, upper), in_water))
    lower, upper = (np.where(free, side, start.values) for side in (lower, upper))

    nodes = in_time.grid.time
    widest = in_time.bounds[0].min(), in_time.bounds[1].max() + 1e-3
    column = in_time.choice.mean_column(nodes, widest)
    return Depth(
        executor=run.executor,
        source=gathers.unconditioned,
        frame=frame,
        along=along,
        start=start,
        bounds=(lower, upper),
        free=free,
        guide=NodeModel(NodeGrid(np.zeros(1), np.zeros(1), nodes), column[None, None]),
        water_velocity=v_water,
    )


def _frame(
    cube: Cube, wanted: DepthSettings, needs: list[DepthNeeds], progress: Progress
) -> tuple[Frame, int]:
    """The geometry of the bins, and the axis in which sources and receivers line up."""
    survey = cube.survey
    lined_up = [need.method for need in needs if need.line_axis is None]
    if not wanted.bin_size and not np.isfinite(cube.centre).any():
        progress.fault(
            f"There are no coordinates, so bins are taken as {survey.bin_size[1]:g} m apart. Depth "
            "imaging depends on that: set depth.bin_size."
        )
    along = heading(cube, lined_up[0], progress) if lined_up else 1
    axes = {along if need.line_axis is None else need.line_axis for need in needs}
    bins = min(survey.fold.shape[axis] for axis in axes)
    if bins < tuning.FEWEST_BINS:
        raise InputError(
            f"Depth imaging needs at least {tuning.FEWEST_BINS} bins along the line, and "
            f"{cube.name} has {bins}. Use a method that works in time."
        )
    return Frame.of(survey, wanted.bin_size or survey.bin_size, cube.headings), along


def _rock(start: Volume, wanted: DepthSettings, floor: Doubles | None, velocity: float) -> Doubles:
    """Zero in the water and one below it, on the axes of the `start`. `floor` is the depth in m of
    any picked sea floor, and `velocity` that of the water in m/s."""
    if wanted.water_depth == "start":
        faster = start.values > tuning.ROCK_OVER_WATER * velocity
        rock = np.logical_or.accumulate(faster, axis=2)
    else:
        given = 0.0 if wanted.water_depth == "auto" else wanted.water_depth
        water = given if floor is None else floor
        rock = np.broadcast_to(start.axes[2] >= water, start.values.shape)
    if not rock.any():
        raise InputError(
            "The water reaches below depth.max. Check depth.water_depth and the start."
        )
    return rock.astype(float)


def _axes(frame: Frame, start: NodeModel, highest: float, wanted: DepthSettings) -> Axes:
    """The model's inlines, crosslines and depths in m, fine enough for `highest` Hz."""
    nodes, mean = start.grid.time, start.v_interval.mean(axis=(0, 1))
    wavelength = np.quantile(mean, 0.1) / highest
    fine_enough = wavelength / tuning.SAMPLES_IN_DEPTH >= tuning.ROUND_STEPS
    spacing = wanted.step or tuning.ROUND_STEPS[fine_enough].max(initial=0.01)
    deepest = wanted.max or nodes.depth(mean[None], nodes.values)[0, -1]
    limits.check("Depths", deepest / spacing, limits.SAMPLES, "Raise depth.step.")
    if deepest < 8 * spacing:
        raise InputError(
            f"depth.max is under 8 steps of {spacing:g} m. Raise it, or lower depth.step."
        )
    depth = spacing * np.arange(ceil(deepest / spacing - 1e-6) + 1.0)
    # The driver holds the model, so that of a large survey has fewer columns.
    extents = [frame.length(k) for k in (0, 1) if frame.length(k)]
    sparse = (np.prod(extents) * len(depth) / tuning.MODEL_VALUES) ** (1 / len(extents))
    strides = (
        max(int(wavelength / tuning.SAMPLES_SIDEWAYS / size), ceil(sparse / size), 1)
        for size in frame.bin_size
    )
    inline, crossline = (
        lines[np.unique(np.r_[: len(lines) : stride, len(lines) - 1])]
        for lines, stride in zip(frame.lines, strides, strict=True)
    )
    count = len(inline) * len(crossline) * len(depth)
    remedy = "Raise depth.step, or keep fewer input.inlines."
    limits.check("Depth model values", count, limits.NODES, remedy)
    return inline, crossline, depth
