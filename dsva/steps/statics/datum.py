"""The stations, the floating datum, and the statics that bring the traces to it."""

from dataclasses import replace
from operator import call
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter

from dsva.errors import InputError
from dsva.formats.settings import InputSettings
from dsva.formats.statics_file import read_statics
from dsva.processing import first_breaks
from dsva.processing.statics import Datum, Statics
from dsva.state import State
from dsva.step import Context, Fields, Step
from dsva.steps.statics import surface, tuning
from dsva.steps.statics.settings import DatumSettings, StaticsSettings
from dsva.survey import sampling
from dsva.survey.axes import Survey
from dsva.survey.gathers import concatenate
from dsva.survey.stations import Stations
from dsva.velocity.nodes import NodeGrid, TimeNodes
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.water import WATER_VELOCITY

_ELEVATIONS = frozenset({"source_elevation", "receiver_elevation"})
_WATER_SPREAD = 0.04
"""First breaks within this fraction of the velocity of water may have come through it."""


class FloatingDatum(Step):
    """Brings the traces to a smooth surface, by their elevations or by the user's statics."""

    name, title = "datum", "Stations and datum"
    prepares, gives = True, frozenset({"statics"})

    input: InputSettings = InputSettings()
    statics: StaticsSettings = StaticsSettings()
    datum: DatumSettings = DatumSettings()

    def wanted(self, known: Fields, needed: Fields) -> bool:
        asked = self.statics.file or True in (self.statics.residual, self.statics.elevation)
        return bool(asked or self.datum.elevation is not None or not self._is_flat(known))

    def _is_flat(self, known: Fields) -> bool:
        return "flat" in known or bool(self.input.moveout_applied)

    def refuse(self, settings: Any, known: Fields) -> None:
        if self._is_flat(known):
            raise ValueError("gathers that are already flat take no statics and no new datum")

    def bearing(self) -> Any:
        files = [*(self.statics.file or []), *self.input.sps] if self.statics.file else []
        own = self.statics.model_copy(update={"residual": bool(self.statics.residual)})
        return own, self.datum, [path.read_bytes().hex() for path in files]

    def run(self, state: State, context: Context) -> Statics:
        cube, settings, stations = context.cube, self.statics, None
        if "header" not in cube.dataset:
            seen = surface.Glimpse(False, 0.0, False, False, False, 0.0)
        else:
            seen = surface.glimpse(context.executor, cube)
        at_sea = seen.at_sea and True not in (settings.residual, settings.elevation)
        if seen.fixed and (settings.file or not at_sea):
            stations = surface.find_stations(context.executor, cube)
        if not stations and (settings.file or settings.residual is True):
            key = "statics.file" if settings.file else "statics.residual"
            raise InputError(
                f"{cube.name} has no sources and receivers that stay in place, so {key} has no "
                "stations. Check the coordinates with dsva inspect, or leave it out."
            )
        given, its_datum = None, None
        if stations and settings.file:
            given, its_datum = read_statics(
                settings.file, settings.units, stations, cube, self.input.sps, context.progress
            )
        seen = replace(
            seen, applied=seen.applied or cube.dataset.attrs.get("statics") in ("add", "subtract")
        )
        datum = self._datum(seen, stations, given, its_datum, context)
        if datum and given is not None and its_datum is not None:
            given = given + (datum.elevation - its_datum) / datum.velocity * (
                datum.origin == "file"
            )
        return Statics(datum, stations, given)

    def _datum(
        self,
        seen: surface.Glimpse,
        stations: Stations | None,
        given: Doubles | None,
        its_datum: float | None,
        context: Context,
    ) -> Datum | None:
        """The datum, or None where the traces stay on the surface that they were recorded on."""
        survey, final = context.cube.survey, self.datum.elevation
        lifts = self._has_relief(seen, context)
        if not (lifts or given is not None or final is not None):
            return None
        velocity, in_water = self._velocity(seen, lifts, context)
        lifts &= (
            not in_water and 2 * seen.relief / velocity > tuning.LEAST_STATIC * survey.time.step
        )
        if lifts and stations and given is not None and self.statics.elevation == "auto":
            lifts = not _follows(given, stations, velocity)
        if not (lifts or given is not None or final is not None):
            return None
        means = np.zeros((3, *survey.fold.shape))
        if "header" in context.cube.dataset:
            means = surface.bin_means(context.executor, context.cube, stations, given)
        ground, stated, static = (_smoothed(own, survey) for own in means)
        if not lifts and given is None:
            ground = stated if seen.applied else ground * (not (seen.at_sea or in_water))
        level = float(np.round(ground.mean())) if final is None else final
        shift = 2 * (level - ground) / velocity
        if given is not None and lifts:
            shift += static
        elif given is not None:
            shift = static
            if its_datum is not None:
                shift = static + 2 * (level - its_datum) / velocity
            elif final is None:
                level = round(float(ground.mean() + static.mean() * velocity / 2), 1)
        origin = ("nothing", "elevations", "file", "both")[lifts + 2 * (given is not None)]
        grid = NodeGrid(
            survey.inline.astype(float), survey.crossline.astype(float), TimeNodes(1, 2)
        )
        return Datum(grid, shift, level, velocity, final is not None, origin)

    def _has_relief(self, seen: surface.Glimpse, context: Context) -> bool:
        """Whether the elevation words are a surface that the traces are not yet corrected for."""
        if self.statics.elevation != "auto" or not seen.relief:
            return bool(self.statics.elevation and seen.relief)
        force = "so no elevation statics are applied. Set statics.elevation=true to apply them."
        if seen.applied:
            context.progress.note(f"The headers' statics are applied, {force}")
        elif seen.at_sea:
            context.progress.note(f"The elevations look like depths at sea, {force}")
        elif not seen.one_surface:
            context.progress.warn(f"Source and receiver elevations are not on one surface, {force}")
        return seen.one_surface and not (seen.applied or seen.at_sea)

    def _velocity(self, seen: surface.Glimpse, lifts: bool, context: Context) -> tuple[float, bool]:
        """The replacement velocity in m/s, and whether the first breaks say that the elevations
        are depths under water."""
        stated = self.datum.replacement_velocity or (seen.velocity if seen.velocity > 50 else None)
        if seen.at_sea and not lifts:
            return stated or WATER_VELOCITY, False
        source, survey = context.cube.carrying(_ELEVATIONS), context.cube.survey
        calls = [(source.reader(box),) for box in sampling.spread_out(survey, (1, 1))]
        gathers = concatenate(list(context.executor.stream(call, calls)))
        time = first_breaks.pick(gathers.traces, gathers.time.start, gathers.time.step)
        line = first_breaks.Refractor.of(gathers.offset, time)
        if line and lifts:
            height = np.sum([gathers.headers[name] for name in _ELEVATIONS], axis=0)
            level = time - (height - height.mean()) / line.velocity
            better = first_breaks.Refractor.of(gathers.offset, level)
            wet = abs(line.velocity / WATER_VELOCITY - 1) < _WATER_SPREAD
            worse = not (better and better.scatter < 1.2 * line.scatter + gathers.time.step / 4)
            if wet and worse and self.statics.elevation == "auto":
                context.progress.warn(
                    "The first breaks come through water and do not follow the elevations, so "
                    "those are taken for depths. Set statics.elevation=true to apply them."
                )
                return stated or WATER_VELOCITY, True
            line = better or line
        if stated:
            return stated, False
        override = "Set datum.replacement_velocity to override."
        if line:
            velocity = float(f"{line.velocity:.3g}")
            context.progress.note(f"The first breaks travel at {velocity:g} m/s. {override}")
            return velocity, False
        context.progress.warn(
            "Neither the headers nor the first breaks give a replacement velocity, so "
            f"{tuning.USUAL_VELOCITY:g} m/s is assumed. {override}"
        )
        return tuning.USUAL_VELOCITY, False

    def apply(self, state: State, result: Statics, context: Context) -> State:
        if not result.datum:
            return state.with_statics(result, context.cube)
        datum, floating = result.datum, result.datum.floating
        by = {"both": "elevations and statics.file", "file": "statics.file"}.get(datum.origin)
        where = f"a floating datum of {floating.min():.1f} to {floating.max():.1f} m"
        if result.shifts:
            context.progress.note(f"Traces are brought to {where}, by {by or 'their elevations'}.")
        record = {
            "floating_datum": np.round([floating.min(), floating.max()], 2).tolist(),
            "final_datum": datum.elevation if datum.final else None,
            "replacement_velocity": datum.velocity,
            "applied_by": datum.origin,
        }
        return state.with_statics(result, context.cube).noting(statics=record)


def _follows(given: Doubles, stations: Stations, velocity: float) -> bool:
    """Whether the `given` statics already allow for the stations' elevations."""
    lift = (stations.elevation.mean() - stations.elevation) / velocity
    return bool(lift @ given > tuning.INCLUDES_ELEVATION * lift @ lift)


def _smoothed(values: Doubles, survey: Survey) -> Doubles:
    """The `values` of the filled bins, smoothed over about a spread, at every bin."""
    radius, fold = tuning.DATUM_RADIUS * survey.max_offset, survey.fold.astype(float)
    sigma = [min(radius / size, 3 * n) for size, n in zip(survey.bin_size, fold.shape, strict=True)]
    top, bottom = (gaussian_filter(own, sigma, mode="constant") for own in (values * fold, fold))
    nearest = distance_transform_edt(bottom <= 0, return_distances=False, return_indices=True)
    return top[*nearest] / bottom[*nearest]
