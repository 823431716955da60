"""The stations, the floating datum, and the statics that bring the traces to it."""

from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter

from dsva.errors import InputError
from dsva.formats.settings import InputSettings
from dsva.formats.statics_file import read_statics
from dsva.processing.statics import Datum, Statics
from dsva.state import State
from dsva.step import Context, Fields, Step
from dsva.steps.statics import surface, tuning
from dsva.steps.statics.relief import Breaks, is_relief, replacement_velocity
from dsva.steps.statics.settings import DatumSettings, StaticsSettings
from dsva.storage import read_bytes
from dsva.survey.axes import Survey
from dsva.survey.stations import Stations
from dsva.velocity.nodes import NodeGrid, TimeNodes
from dsva.velocity.rms_kernel import Doubles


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
        return self.statics, self.datum, [read_bytes(path).hex() for path in files]

    def run(self, state: State, context: Context) -> Statics:
        cube, settings, final = context.cube, self.statics, self.datum.elevation
        if cube.migrated:  # their sources and receivers are nominal, and their statics applied
            return Statics()
        seen, stations = surface.glimpse(context.executor, cube), None
        needed = bool(settings.file) or settings.residual is True
        if seen.fixed and (needed or not seen.in_water):
            stations = surface.find_stations(context.executor, cube)
        if needed and not stations:
            key = "statics.file" if settings.file else "statics.residual"
            raise InputError(
                f"{cube.name} has no sources and receivers that stay in place, so {key} has no "
                "stations. Check the coordinates with dsva inspect, or leave it out."
            )
        # Shots at one depth under flat ground matter only if times are to be from a datum.
        buried = seen.depth * (final is not None or settings.elevation is True)
        relief = max(seen.relief, buried) * bool(settings.elevation)
        if not (relief or settings.file or final is not None):
            return Statics(stations=stations)
        breaks = Breaks() if seen.in_water else Breaks.of(context)
        lifts = bool(relief) and (settings.elevation is True or is_relief(seen, breaks, context))
        if not (lifts or settings.file or final is not None):
            return Statics(stations=stations)
        velocity = self.datum.replacement_velocity or replacement_velocity(seen, breaks, context)
        lifts &= relief / velocity > tuning.LEAST_STATIC * cube.survey.time.step
        if not (lifts or settings.file or final is not None):
            return Statics(stations=stations)
        if lifts and seen.missing:
            context.progress.warn(
                f"{seen.missing:.2%} of the sampled elevations are zero, far from the others. They "
                "are taken as missing, and as on the floating datum."
            )
        if stations and settings.file:
            return self._from_file(seen, stations, lifts, velocity, context)
        ground, stated, _ = _smoothed_means(seen, None, None, context)
        if seen.applied and not lifts:
            ground = stated
            if not stated.any():
                context.progress.warn(
                    "The headers' statics are applied, and name no datum at byte 53. It is taken "
                    "as 0 m. Set input.headers.datum to where it is."
                )
        elif not lifts and (seen.in_water or seen.below_sea or not seen.one_surface):
            ground = 0 * ground
        level = float(np.round(ground.mean())) if final is None else final
        origin = "elevations" if lifts else "nothing"
        return Statics(
            self._datum(2 * (level - ground) / velocity, level, velocity, origin, context), stations
        )

    def _from_file(
        self,
        seen: surface.Glimpse,
        stations: Stations,
        lifts: bool,
        velocity: float,
        context: Context,
    ) -> Statics:
        """The user's statics, with elevation statics wherever those do not allow for the relief."""
        settings, progress = self.statics, context.progress
        assert settings.file
        where = stations, context.cube, self.input.sps, progress
        given, its_datum = read_statics(settings.file, settings.units, *where)
        if seen.applied:
            progress.warn(
                "The headers' statics are already applied, and statics.file is added to them. "
                "Leave out one of the two if they are the same."
            )
        top = stations.elevation - stations.depth
        lacks = np.zeros(len(given), bool)
        for kind in stations.kinds:
            plain = settings.elevation is True or _ignores(given[kind], top[kind], velocity)
            lacks[kind] = lifts and (plain or not given[kind].any())
        level = self.datum.elevation if self.datum.elevation is not None else its_datum
        if level is None:  # the datum that the statics imply
            implied = (top + given * velocity)[~lacks] if not lacks.all() else stations.elevation
            level = float(np.round(implied.mean(), 1))
        if its_datum is not None:
            given = given + ~lacks * (level - its_datum) / velocity
        if not lacks.all():
            given = given + lacks * (level - top) / velocity
        ground, _, shift = _smoothed_means(seen, stations, given, context)
        shift += lacks.all() * 2 * (level - ground) / velocity
        origin = "both" if lacks.all() else "file"
        return Statics(self._datum(shift, level, velocity, origin, context), stations, given)

    def _datum(
        self, shift: Doubles, level: float, velocity: float, origin: str, context: Context
    ) -> Datum:
        lines = context.cube.survey.inline, context.cube.survey.crossline
        grid = NodeGrid(lines[0].astype(float), lines[1].astype(float), TimeNodes(1, 2))
        return Datum(grid, shift, level, velocity, self.datum.elevation is not None, origin)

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


def _ignores(given: Doubles, elevation: Doubles, velocity: float) -> bool:
    """Whether the `given` statics plainly do not allow for these elevations. Most do, so the lack
    must be beyond chance."""
    lift = (elevation.mean() - elevation) / velocity
    if not (size := float(lift @ lift)):
        return False
    fraction = lift @ given / size
    error = (given - fraction * lift).std() / np.sqrt(size)
    return bool(fraction < tuning.INCLUDES_ELEVATION and fraction + 3 * error < 1)


def _smoothed_means(
    seen: surface.Glimpse, stations: Stations | None, given: Doubles | None, context: Context
) -> list[Doubles]:
    """The `surface.bin_means`, smoothed."""
    means = np.zeros((3, *context.cube.survey.fold.shape))
    if "header" in context.cube.dataset:
        means = surface.bin_means(context.executor, context.cube, stations, given, seen.usual)
    return [_smoothed(own, context.cube.survey) for own in means]


def _smoothed(values: Doubles, survey: Survey) -> Doubles:
    """The `values` of the filled bins, smoothed over about a spread, at every bin."""
    radius, fold = tuning.DATUM_RADIUS * survey.max_offset, survey.fold.astype(float)
    sigma = [min(radius / size, 3 * n) for size, n in zip(survey.bin_size, fold.shape, strict=True)]
    top, bottom = (gaussian_filter(own, sigma, mode="constant") for own in (values * fold, fold))
    nearest = distance_transform_edt(bottom <= 0, return_distances=False, return_indices=True)
    return top[*nearest] / bottom[*nearest]
