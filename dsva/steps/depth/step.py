"""What the methods that work in depth are given: axes, a start, bounds and the survey's heading."""

from dataclasses import replace
from math import ceil
from pathlib import Path

import numpy as np

from dsva import limits
from dsva.errors import InputError
from dsva.exports.depth_store import write_depth
from dsva.exports.image import write_image
from dsva.formats import store
from dsva.formats.cube import Cube
from dsva.formats.names import DEPTH
from dsva.formats.picks.given import given_functions
from dsva.formats.settings import InputSettings, OutputSettings, StartSettings
from dsva.inversion.depth import Depth
from dsva.progress import Progress
from dsva.report.page import Page
from dsva.report.results import Results
from dsva.state import State
from dsva.step import Context, DepthMethod, Fields, Product, Step
from dsva.steps.depth import tuning
from dsva.steps.depth.figures import depth_figures
from dsva.steps.depth.heading import heading
from dsva.steps.depth.settings import DepthSettings
from dsva.velocity.nodes import NodeGrid, NodeModel, lattice
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Axes, Frame, Volume
from dsva.velocity.water import WATER_VELOCITY


class DepthGrid(Step):
    """Sets up the depth problem, and writes the depth store and the image at the end of the run."""

    name, title = "depth_grid", "Depth grid"
    prepares, needs, gives = True, frozenset({"initial"}), frozenset({"depth"})

    input: InputSettings = InputSettings()
    start: StartSettings = StartSettings()
    depth: DepthSettings = DepthSettings()
    output: OutputSettings = OutputSettings()

    def wanted(self, known: Fields, needed: Fields) -> bool:
        return "depth" in needed

    def apply(self, state: State, result: None, context: Context) -> State:
        cube, progress, wanted = context.cube, context.progress, self.depth
        methods = [step for step in context.plan if isinstance(step, DepthMethod)]
        regional, bounds = state.initial.regional, state.initial.bounds
        frame, along = _frame(cube, wanted, methods, progress)
        highest = max(own.highest(state.conditioning) for own in methods)
        axes = _axes(frame, regional, highest, wanted)
        applied, columns = self.input.moveout_applied, lattice(*axes[:2])
        given = given_functions(self.start, applied, cube.survey, columns, progress)
        if given and all(member.depth is not None for member in given.members):
            start = Volume(axes, given.in_depth(*axes))
        else:
            start = Volume.from_time(regional, axes)
        lower, upper = (
            Volume.from_time(regional, axes, side).values if np.ptp(side) else side.min()
            for side in bounds
        )
        velocity = wanted.water_velocity or (
            state.water.velocity if state.water else WATER_VELOCITY
        )
        floor = None
        if state.water and wanted.water_depth == "auto":
            floor = state.water.floor.at(columns).reshape(*start.values.shape[:2], 1) * velocity / 2
        free = _rock(start, wanted, floor, velocity)
        if floor is not None:
            ends = [round(float(end), 1) for end in (floor.min(), floor.max())]
            progress.note(
                "The water is held down to the sea floor, {:.0f} to {:.0f} m.".format(*ends)
            )
            state = state.noting(derived={"water_depth": ends})
        water = start.values if wanted.water_depth == "start" else velocity
        start = start.with_values(np.where(free, np.clip(start.values, lower, upper), water))
        lower, upper = (np.where(free, side, start.values) for side in (lower, upper))
        widest = bounds[0].min(), bounds[1].max() + 1e-3
        column = state.choice.mean_column(state.grid.time, widest)
        guide = NodeModel(NodeGrid(np.zeros(1), np.zeros(1), state.grid.time), column[None, None])
        model = start, (lower, upper), free, guide, velocity
        depth = Depth(context.executor, state.gathers, frame, along, *model)
        return replace(state, depth=depth, initial=replace(state.initial, start=regional))

    def outputs(self, known: Fields) -> list[Product]:
        def model(state: State, context: Context, path: Path) -> None:
            datum = state.statics.datum
            write_depth(
                path, context.cube, state.imaged, state.depth_fields, datum, context.progress
            )
            if datum:
                context.progress.note("Depths are counted from the floating datum, as times are.")

        def image(state: State, context: Context, path: Path) -> None:
            found = store.open_store(path.with_name(DEPTH), "depth")
            write_image(path, found, self.output.units, state.statics.datum, context.progress)

        return [Product("image", [DEPTH], model), Product("image export", ["image.sgy"], image)]

    @classmethod
    def report(cls, page: Page, results: Results) -> None:
        if results.depth is not None:
            floating = "floating_datum" in results.depth
            page.section("Depth", "Depths are counted from the floating datum." * floating)
            for name, figure in depth_figures(results.depth).items():
                page.figure(name, figure)


def _frame(
    cube: Cube, wanted: DepthSettings, methods: list[DepthMethod], progress: Progress
) -> tuple[Frame, int]:
    """The geometry of the bins, and the axis in which sources and receivers line up."""
    survey, lined_up = cube.survey, [own.name for own in methods if own.one_azimuth]
    if not wanted.bin_size and not np.isfinite(cube.centre).any():
        progress.fault(
            f"There are no coordinates, so bins are taken as {survey.bin_size[1]:g} m apart. Depth "
            "imaging depends on that: set depth.bin_size."
        )
    along = heading(cube, lined_up[0], progress) if lined_up else 1
    bins = min(survey.fold.shape[own.line_axis(along)] for own in methods)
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
    step = wanted.step or tuning.ROUND_STEPS[fine_enough].max(initial=0.01)
    deepest = wanted.max or nodes.depth(mean[None], nodes.values)[0, -1]
    limits.check("Depths", deepest / step, limits.SAMPLES, "Raise depth.step.")
    if deepest < 8 * step:
        raise InputError(
            f"depth.max is under 8 steps of {step:g} m. Raise it, or lower depth.step."
        )
    depth = step * np.arange(ceil(deepest / step - 1e-6) + 1.0)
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
