"""Sets up the problem for the methods that work in depth: grid, initial model, bounds and water."""

from math import ceil

import numpy as np

from dsva import limits
from dsva.analysis import ConditionedGathers, StartingModel
from dsva.array_types import FloatArray
from dsva.errors import InputError
from dsva.formats.cube import GatherCube
from dsva.formats.settings import StartSettings, VelocityFile
from dsva.formats.velocity_files.from_settings import read_start_functions
from dsva.inversion.depth_problem import DepthGridRequirements, DepthProblem
from dsva.progress import Progress
from dsva.step import Run, step
from dsva.steps.depth import tuning
from dsva.steps.depth.heading import find_shooting_axis
from dsva.steps.depth.settings import DepthSettings
from dsva.velocity.nodes import NodeGrid, NodeModel, grid_locations
from dsva.velocity.volume import BinGrid, DepthVolume, VolumeAxes
from dsva.velocity.water import WATER_VELOCITY


@step("depth_grid", "Depth grid")
def set_up_depth(
    run: Run,
    gathers: ConditionedGathers,
    time_start: StartingModel,
    requirements: list[DepthGridRequirements],
    settings: DepthSettings,
    start_settings: StartSettings,
    applied_velocity: VelocityFile | None,
) -> DepthProblem:
    """Build the depth grid, and put the initial model, its bounds and the water layer on it.

    Parameters
    ----------
    gathers
        The survey's gathers. The depth methods read them without their conditioning.
    time_start
        The initial model and the bounds in time, with any sea floor that was picked.
    requirements
        What each depth method of the run needs of the grid.
    settings
        The user's `depth` settings.
    start_settings
        The user's `start` settings. A starting velocity that is given in depth is used directly.
        Otherwise the initial model in time is converted to depth along vertical rays.
    applied_velocity
        The velocity with which the input gathers were already NMO-corrected, if they were.
    """
    time_model = time_start.regional_model
    bin_grid, shooting_axis = _build_bin_grid(run.cube, settings, requirements, run.progress)
    max_frequency = max(requirement.max_frequency for requirement in requirements)
    axes = _build_model_axes(bin_grid, time_model, max_frequency, settings)
    column_locations = grid_locations(*axes[:2])

    survey = run.cube.with_other_lines(gathers.survey)
    user_start = read_start_functions(
        start_settings, applied_velocity, survey, column_locations, run.progress
    )
    is_start_in_depth = False
    if user_start and all(function.depth is not None for function in user_start.functions):
        is_start_in_depth = True
        start = DepthVolume(axes, user_start.interval_in_depth(*axes))
    else:
        start = DepthVolume.from_time(time_model, axes)
    # A bound that is the same everywhere needs no conversion to depth.
    lower_bound, upper_bound = (
        DepthVolume.from_time(time_model, axes, bound).values if np.ptp(bound) else bound.min()
        for bound in time_start.interval_bounds
    )

    water = time_start.water
    water_velocity = water.velocity if water else WATER_VELOCITY
    if water and is_start_in_depth:
        floor_time = water.floor.time_at(column_locations).min()
        water_velocity = _find_water_in_start(start, floor_time) or water_velocity
    water_velocity = settings.water_velocity or water_velocity
    sea_floor_depth = None
    if water and settings.water_depth == "auto":
        sea_floor_time = water.floor.time_at(column_locations).reshape(*start.values.shape[:2], 1)
        sea_floor_depth = sea_floor_time * water_velocity / 2
        _report_sea_floor(run, sea_floor_depth)
    below_water = _build_below_water_mask(start, settings, sea_floor_depth, water_velocity)
    velocity_in_water = start.values if settings.water_depth == "start" else water_velocity
    start = start.with_values(
        np.where(below_water, np.clip(start.values, lower_bound, upper_bound), velocity_in_water)
    )
    # In the water both bounds equal the initial model, so that no method can change it there.
    lower_bound = np.where(below_water, lower_bound, start.values)
    upper_bound = np.where(below_water, upper_bound, start.values)

    return DepthProblem(
        executor=run.executor,
        source=gathers.unconditioned_source,
        bin_grid=bin_grid,
        line_axis=shooting_axis,
        start=start,
        bounds=(lower_bound, upper_bound),
        below_water=below_water,
        flattening_model=_build_flattening_model(time_start),
        water_velocity=water_velocity,
    )


def _find_water_in_start(start: DepthVolume, floor_time: float) -> float | None:
    """Return the velocity of the water in the user's `start`, or None if it has no water layer.

    A water layer has one plausible velocity over most of the way down to the sea floor, whose
    earliest two-way time is `floor_time` in s. The user's value is preferred, because the velocity
    that is measured from the sea-floor reflection can be 1 to 2% too high.
    """
    values = start.values[start.two_way_times() <= tuning.WATER_TIME_FRACTION * floor_time]
    is_constant = len(values) > start.values[..., 0].size and np.ptp(values) < 1
    is_water = abs(values[0] / WATER_VELOCITY - 1) < tuning.WATER_VELOCITY_RANGE
    return float(values[0]) if is_constant and is_water else None


def _report_sea_floor(run: Run, sea_floor_depth: FloatArray) -> None:
    """Tell the user the range of the sea floor's depth in m, and record it in the run's summary."""
    shallowest = round(float(sea_floor_depth.min()), 1)
    deepest = round(float(sea_floor_depth.max()), 1)
    depth_range = f"{shallowest:.0f}"
    if round(deepest) != round(shallowest):
        depth_range += f" to {deepest:.0f}"
    run.progress.note(
        f"The model is fixed at the water velocity down to the sea floor, at {depth_range} m."
    )
    run.summary["derived"]["water_depth"] = [shallowest, deepest]


def _build_flattening_model(time_start: StartingModel) -> NodeModel:
    """Return one function of interval velocity in time that roughly flattens all the gathers.

    It is the survey's mean trend of the primaries, so it suits the data even if the user's starting
    model does not. The depth methods use it when they condition the traces for migration.
    """
    time_nodes = time_start.grid.time
    lower_bound, upper_bound = time_start.interval_bounds
    # The small addition keeps the two limits apart if the bounds are equal.
    velocity_limits = lower_bound.min(), upper_bound.max() + 1e-3
    v_interval = time_start.primaries.mean_interval_velocity(time_nodes, velocity_limits)
    single_column = NodeGrid(np.zeros(1), np.zeros(1), time_nodes)
    return NodeModel(single_column, v_interval[None, None])


def _build_bin_grid(
    cube: GatherCube,
    settings: DepthSettings,
    requirements: list[DepthGridRequirements],
    progress: Progress,
) -> tuple[BinGrid, int]:
    """Return the geometry of the bins in m, and the axis along which the survey was shot.

    The axis is 1 for inlines and 0 for crosslines. It is measured only if one of the methods in
    `requirements` assumes a single azimuth, and is otherwise 1. The user is warned if the bin size
    had to be assumed. An `InputError` is raised if the lines are too short to migrate.
    """
    survey = cube.survey
    if not settings.bin_size and not np.isfinite(cube.bin_centres).any():
        progress.warn_of_fault(
            f"There are no coordinates, so bins are taken as {survey.bin_size[1]:g} m apart. Depth "
            "imaging depends on that distance: set depth.bin_size."
        )
    single_azimuth_methods = [
        requirement.method for requirement in requirements if requirement.line_axis is None
    ]
    shooting_axis = 1
    if single_azimuth_methods:
        shooting_axis = find_shooting_axis(cube, single_azimuth_methods[0], progress)

    line_axes = {
        shooting_axis if requirement.line_axis is None else requirement.line_axis
        for requirement in requirements
    }
    bins_per_line = min(survey.fold.shape[axis] for axis in line_axes)
    if bins_per_line < tuning.MIN_LINE_BINS:
        raise InputError(
            f"Depth imaging needs at least {tuning.MIN_LINE_BINS} bins along the line, and "
            f"{cube.name} has {bins_per_line}. Use a method that works in time."
        )
    bin_size = settings.bin_size or survey.bin_size
    return BinGrid.from_survey(survey, bin_size, cube.axis_azimuths), shooting_axis


def _build_below_water_mask(
    start: DepthVolume,
    settings: DepthSettings,
    sea_floor_depth: FloatArray | None,
    water_velocity: float,
) -> FloatArray:
    """Return an array that is 0 in the water and 1 below it, on the axes of the model `start`.

    If `settings.water_depth` is `start`, the water ends where that model first becomes clearly
    faster than `water_velocity`, in m/s. Otherwise it ends at the picked `sea_floor_depth`, in m on
    (inline, crossline, 1), or at the depth that the user set. With neither, there is no water.
    An `InputError` is raised if the whole model is water.
    """
    if settings.water_depth == "start":
        is_faster_than_water = start.values > tuning.ROCK_OVER_WATER * water_velocity
        # Everything below the first fast sample is rock, even if it is slow again.
        is_rock = np.logical_or.accumulate(is_faster_than_water, axis=2)
    else:
        constant_depth = 0.0 if settings.water_depth == "auto" else settings.water_depth
        water_depth = constant_depth if sea_floor_depth is None else sea_floor_depth
        is_rock = np.broadcast_to(start.axes[2] >= water_depth, start.values.shape)
    if not is_rock.any():
        raise InputError(
            "The water reaches below depth.max. Check depth.water_depth and the starting model."
        )
    return is_rock.astype(float)


def _build_model_axes(
    bin_grid: BinGrid, time_model: NodeModel, max_frequency: float, settings: DepthSettings
) -> VolumeAxes:
    """Return the inline numbers, the crossline numbers and the depths in m of the depth model.

    The sampling follows the shortest wavelength, which is a low velocity of `time_model` divided
    by `max_frequency` in Hz. By default the model reaches the depth of the end of the record. The
    settings `depth.step` and `depth.max` override those defaults. An `InputError` is raised if the
    model would have too few depths or too many values.
    """
    time_nodes = time_model.grid.time
    mean_v_interval = time_model.v_interval.mean(axis=(0, 1))
    wavelength = np.quantile(mean_v_interval, tuning.LOW_VELOCITY_QUANTILE) / max_frequency
    is_fine_enough = wavelength / tuning.LEVELS_PER_WAVELENGTH >= tuning.ROUND_DEPTH_STEPS
    default_step = tuning.ROUND_DEPTH_STEPS[is_fine_enough].max(initial=tuning.ROUND_DEPTH_STEPS[0])
    depth_step = settings.step or default_step
    max_depth = settings.max or time_nodes.depth(mean_v_interval[None], time_nodes.values)[0, -1]
    limits.check_size("Depths", max_depth / depth_step, limits.MAX_SAMPLES, "Raise depth.step.")
    if max_depth < tuning.MIN_DEPTH_STEPS * depth_step:
        raise InputError(
            f"depth.max is under {tuning.MIN_DEPTH_STEPS} steps of {depth_step:g} m. Raise "
            "depth.max, or lower depth.step."
        )
    # The small subtraction keeps a rounding error from adding one more depth.
    depths = depth_step * np.arange(ceil(max_depth / depth_step - 1e-6) + 1.0)

    inlines, crosslines = _choose_model_lines(bin_grid, wavelength, len(depths))
    value_count = len(inlines) * len(crosslines) * len(depths)
    remedy = "Raise depth.step, or keep fewer input.inlines."
    limits.check_size("Depth model values", value_count, limits.MAX_NODES, remedy)
    return inlines, crosslines, depths


def _choose_model_lines(
    bin_grid: BinGrid, wavelength: float, depth_count: int
) -> tuple[FloatArray, FloatArray]:
    """Return the inline numbers and crossline numbers at which the depth model has a column.

    The model takes every n-th line of the survey, and always the first and the last. The spacing is
    a fraction of the shortest `wavelength` in m. It is wider for a large survey, so that the model,
    with `depth_count` values in each column, fits in the memory of the main process.
    """
    # A 2-D line has one lateral extent, and a 3-D survey has two.
    extents = [bin_grid.length(axis) for axis in (0, 1) if bin_grid.length(axis)]
    # The area (on a 2-D line, the length) that each column must cover to fit in memory.
    extent_per_column = np.prod(extents) * depth_count / tuning.MAX_MODEL_VALUES
    spacing_for_memory = extent_per_column ** (1 / len(extents))
    spacing_for_wavelength = wavelength / tuning.COLUMNS_PER_WAVELENGTH
    model_lines = []
    for line_numbers, bin_size in zip(bin_grid.lines, bin_grid.bin_size, strict=True):
        stride = max(int(spacing_for_wavelength / bin_size), ceil(spacing_for_memory / bin_size), 1)
        line_count = len(line_numbers)
        indices = np.unique(np.r_[:line_count:stride, line_count - 1])
        model_lines.append(line_numbers[indices])
    return model_lines[0], model_lines[1]
