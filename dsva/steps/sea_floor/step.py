"""Decide whether the survey is at sea and, if it is, find its layer of water."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import morphological_gradient

from dsva.cluster import tiling
from dsva.cluster.placement import lines_of
from dsva.formats.cube_reader import CubeReader
from dsva.inversion.choice import Choice
from dsva.state import State
from dsva.step import Context, Step
from dsva.steps.sea_floor import moveout, pick, tuning
from dsva.steps.sea_floor.settings import WaterSettings
from dsva.survey import sampling
from dsva.survey.axes import Box, Survey
from dsva.velocity.layers import Horizon, Water
from dsva.velocity.nodes import lattice, near
from dsva.velocity.water import WATER_VELOCITIES, WATER_VELOCITY

_DEPTH_WORDS = "source_water_depth", "receiver_water_depth"


class SeaFloor(Step):
    """Picks the sea floor at every bin, and measures the velocity of the water."""

    name, title = "sea_floor", "Sea floor"
    prepares, needs, gives = True, frozenset({"choice"}), frozenset({"maps"})

    water: WaterSettings = WaterSettings()

    def run(self, state: State, context: Context) -> tuple[Water, str] | None:
        """The water, and the evidence for its floor; or None on land, or if no floor is found."""
        if not self.water.layer:
            return None
        choice = state.choice
        expected = Horizon(*choice.grid.lines, choice.first_reflection) if choice.at_sea else None
        survey = state.gathers.survey
        size = state.conditioning.supergather
        boxes = sampling.spread_out(survey, size, tuning.SAMPLED_GATHERS)
        rough = _measure_velocity(state, context, boxes, expected)
        floor = _pick_everywhere(state, context, rough, expected) if rough else None
        if floor and _lies_under_reflections(floor, choice):
            floor = None
        period = choice.water_period(tuning.PERIOD_CORRELATION)
        multiples = None if period is None else Horizon(*choice.grid.lines, period)
        if floor and not (multiples and _disagree(floor, multiples, state.conditioning.taper)):
            # A dip raises the velocity of the floor's reflection.
            boxes = _flattest(floor, survey, size)
            delay = _wavelet_delay(floor, choice, state.conditioning.taper)
            level = _measure_velocity(state, context, boxes, floor, delay)
            velocity = self.water.velocity or level or rough or WATER_VELOCITY
            found = Water(floor, velocity), "reflection"
        elif multiples:
            found = Water(multiples, self.water.velocity or WATER_VELOCITY), "multiples"
        else:
            return None
        _compare_with_headers(found[0], context)
        return found

    def apply(self, state: State, result: tuple[Water, str] | None, context: Context) -> State:
        if result is None:
            if self.water.layer and state.choice.at_sea:
                context.progress.note("No sea floor is clear, so the model has no layer of water.")
            return state
        water, evidence = result
        survey = state.gathers.survey
        floor = water.floor.at(lattice(survey.inline, survey.crossline)).reshape(survey.fold.shape)
        times = [round(float(floor.min()), 3), round(float(floor.max()), 3)]
        context.progress.note(
            f"The water's velocity is {water.velocity:.0f} m/s. From its {evidence}, the sea floor "
            f"lies at {times[0]:g} to {times[1]:g} s."
        )
        record = {"velocity": round(water.velocity, 1), "sea_floor": times, "found_from": evidence}
        state = replace(state, water=water, maps=state.maps | {"sea_floor": floor})
        return state.noting(water=record)


def _measure_velocity(
    state: State,
    context: Context,
    boxes: list[Box],
    expected: Horizon | None,
    delay: float | None = None,
) -> float | None:
    """The NMO velocity in m/s of the first reflection in the gathers at these `boxes`, or None if
    that reflection is not a sea floor. `delay` is that of the wavelet in periods, if known."""
    size = state.conditioning.supergather
    calls = ((state.gathers.reader(box, size), state.conditioning, expected) for box in boxes)
    found = context.executor.stream(moveout.scan_floor, calls)
    scans = [scan for scan in found if scan is not None]
    if len(scans) < tuning.LEAST_PICKED * len(boxes):
        return None
    velocity, coherence = moveout.best_velocity(np.mean(scans, axis=0), delay)
    slowest, fastest = WATER_VELOCITIES
    is_coherent = coherence > tuning.LEAST_COHERENCE[expected is not None]
    return velocity if is_coherent and slowest < velocity < fastest else None


def _wavelet_delay(floor: Horizon, choice: Choice, period: float) -> float | None:
    """The dominant periods by which the wavelet peaks after its arrival, or None if unknown.

    The picked `floor` is late by this delay, but the interval between its multiples is not.
    `period` is the dominant one, in s.
    """
    interval = choice.water_period(tuning.DELAY_CORRELATION)
    if interval is None:
        return None
    delay = float(np.median(floor.at(choice.grid.locations) - interval.ravel())) / period
    return delay if tuning.DELAYS[0] < delay < tuning.DELAYS[1] else None


def _pick_everywhere(
    state: State, context: Context, velocity: float, expected: Horizon | None
) -> Horizon | None:
    """The sea floor at every bin, or None if the picks do not follow one reflection."""
    survey = state.gathers.survey
    boxes = tiling.chunks(survey, context.executor.quick_bytes)
    calls = (
        (
            state.gathers.reader(box),
            state.conditioning,
            velocity,
            expected and near(expected, *lines_of(survey, box)),
        )
        for box in boxes
    )
    picks, earliest = np.full((2, *survey.fold.shape), np.nan)
    picked = context.executor.stream(pick.pick_bins, calls)
    for location, *times in context.progress.track("Picking the sea floor", picked, len(boxes)):
        rows = np.searchsorted(survey.inline, location[:, 0])
        columns = np.searchsorted(survey.crossline, location[:, 1])
        picks[rows, columns], earliest[rows, columns] = times
    seeing = pick.bins_that_see_the_floor(picks, earliest, state.conditioning.taper)
    picks[~seeing] = np.nan
    if np.average(np.isfinite(picks), weights=survey.fold * seeing) < tuning.LEAST_PICKED:
        return None
    floor = pick.without_strays(picks, state.conditioning.taper)
    if floor is None:
        return None
    return Horizon(survey.inline.astype(float), survey.crossline.astype(float), floor)


def _lies_under_reflections(floor: Horizon, choice: Choice) -> bool:
    """Whether the sites show reflections well above the picked `floor`. It is then a strong
    multiple, or some other event with the velocity of water."""
    factor, periods = tuning.LATEST_FLOOR
    latest = factor * choice.first_reflection.ravel() + periods / choice.readings.frequency
    return bool(np.median(floor.at(choice.grid.locations) - latest) > 0)


def _disagree(floor: Horizon, multiples: Horizon, period: float) -> bool:
    """Whether the picked `floor` is far from the period of the `multiples`, as when the direct wave
    hides the real floor. `period` is the dominant one, in s."""
    apart = floor.at(multiples.grid.locations) - multiples.time.ravel()
    return bool(np.median(np.abs(apart)) > tuning.STRAY_PERIODS * period)


def _flattest(floor: Horizon, survey: Survey, size: tuple[int, int]) -> list[Box]:
    """The well-filled gathers of this `size` under which the `floor` has the least dip."""
    boxes = sampling.spread_out(survey, size, tuning.GATHERS_TO_CHOOSE_FROM)
    relief = morphological_gradient(floor.time, tuning.MEDIAN_BINS, mode="mirror")
    return sorted(boxes, key=lambda box: relief[box].mean())[: tuning.SAMPLED_GATHERS]


def _compare_with_headers(water: Water, context: Context) -> None:
    """Warn if the trace headers hold water depths that are far from those of the `water`."""
    survey = context.cube.survey
    boxes = sampling.spread_out(survey, (1, 1), tuning.SAMPLED_GATHERS)
    calls = ((context.cube.header_reader(box),) for box in boxes)
    given = np.array(list(context.executor.stream(_water_depth, calls)))
    where = np.array(
        [[survey.inline[box[0].start], survey.crossline[box[1].start]] for box in boxes]
    )
    found = water.floor.at(where) * water.velocity / 2
    known = given > 0
    if known.any() and np.median(np.abs(found[known] / given[known] - 1)) > tuning.HEADER_TOLERANCE:
        context.progress.warn(
            f"The trace headers give water depths of about {np.median(given[known]):.0f} m, but "
            f"the data put the sea floor near {np.median(found[known]):.0f} m, and the data are "
            "used. If the headers are right, check the recording delay or set water.layer=false."
        )


def _water_depth(reader: CubeReader) -> float:
    """The median water depth in the headers of one bin, in m. It is zero or NaN without any."""
    columns = reader.columns(_DEPTH_WORDS)[1]
    return float(np.median([columns[name] for name in _DEPTH_WORDS], axis=1).max())
