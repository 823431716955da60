"""A first look at a few gathers, from which the run's defaults are drawn."""

from dataclasses import dataclass

import numpy as np

from dsva.checkpoints import Checkpoints, Saved
from dsva.cluster.executor import Executor
from dsva.errors import InputError
from dsva.progress import Progress
from dsva.signal.conditioning import Conditioning, condition
from dsva.signal.moveout import Moveout
from dsva.signal.settings import ConditioningSettings
from dsva.signal.spectrum import Band, coherent_band, recorded_band
from dsva.signal.trend import Pick, scan_and_pick
from dsva.survey.axes import Box, Survey
from dsva.survey.gathers import Gathers, Reader, Source, concatenate

# Enough traces to pick through noise twice as strong as the signal, and a second's work.
_TRACES, _MOST_GATHERS = 1500, 48
# Pairs of traces grow with the square of fold; under the first, too few are left after the mute.
_LOW_FOLD, _SUPERGATHER_FOLD = 8, 12
# Long enough that the gain does not follow single reflections.
_AGC_PERIODS = 12


@dataclass(frozen=True)
class Pilot:
    conditioning: Conditioning
    pick: Pick


def look(
    executor: Executor,
    checkpoints: Checkpoints,
    source: Source,
    settings: ConditioningSettings,
    limits: tuple[float, float] | None,
    progress: Progress,
) -> Pilot:
    """Find the signal's band and one RMS function within `limits` for the whole survey.

    Without `limits`, the gathers are taken as flat.
    """

    def compute() -> Saved:
        progress.begin("first look")
        pilot = _look(executor, source, settings, limits)
        return vars(pilot.pick) | {"found": pilot.conditioning.saved()}

    saved = checkpoints.remember((settings, limits), compute, "first look")
    return Pilot(Conditioning.loaded(saved.pop("found")), Pick(**saved))


def load_gathers(reader: Reader) -> Gathers:
    return reader()


def _look(
    executor: Executor,
    source: Source,
    settings: ConditioningSettings,
    limits: tuple[float, float] | None,
) -> Pilot:
    survey = source.survey
    nyquist = 0.5 / survey.time.step
    if settings.band and settings.band[0] >= nyquist:
        raise InputError(
            f"conditioning.band starts at {settings.band[0]:g} Hz, but these traces hold nothing "
            f"above {nyquist:g} Hz. Lower it."
        )
    supergather = settings.supergather or _supergather(survey)
    readers = [(source.reader(box, supergather),) for box in spread_out(survey, supergather)]
    raw = concatenate(list(executor.stream(load_gathers, readers)))

    def using(found: Band) -> Conditioning:
        band, frequency = found
        agc = _AGC_PERIODS / frequency if settings.agc is None else settings.agc
        band = settings.band or (band[0], min(band[1], nyquist))
        return Conditioning(settings, band, frequency, agc, supergather)

    # Gain first, over an eighth of the record, or the loudest arrivals alone would set the band.
    gained = condition(raw, using(((0.0, nyquist), 8 * _AGC_PERIODS / survey.time.end)))
    if not gained.traces.any():
        raise InputError(
            "The mutes leave no samples. Check conditioning.top_mute and "
            "conditioning.inner_mute, which are in m and s."
        )
    first = using(recorded_band(gained))
    gathers = condition(raw, first)
    pick = scan_and_pick(gathers, first, limits)
    conditioning = using(_coherent(gathers, first, pick))
    return Pilot(conditioning, scan_and_pick(condition(raw, conditioning), conditioning, limits))


def _coherent(gathers: Gathers, conditioning: Conditioning, pick: Pick) -> Band:
    time = gathers.time
    sloth = np.interp(time.values, pick.time, pick.v_rms)[None] ** -2
    moveout = Moveout.muted(gathers, time, sloth, conditioning.settings.stretch, conditioning.taper)
    return coherent_band(moveout, sloth)


def _supergather(survey: Survey) -> tuple[int, int]:
    fold = survey.typical_fold
    bins = 1.0 if fold >= _LOW_FOLD else _SUPERGATHER_FOLD / fold
    inlines, crosslines = survey.fold.shape
    across = min(inlines, int(np.ceil(max(np.sqrt(bins), bins / crosslines))))
    return across, min(crosslines, int(np.ceil(bins / across)))


def spread_out(survey: Survey, size: tuple[int, int]) -> list[Box]:
    """Well-filled gathers from all over the survey. The choice does not depend on chunking."""
    fold = survey.fold
    for axis in (0, 1):
        fold = np.add.reduceat(fold, np.arange(0, fold.shape[axis], size[axis]), axis)
    full = np.flatnonzero(fold.ravel() >= max(1, 0.7 * np.quantile(fold[fold > 0], 0.75)))
    count = int(np.clip(_TRACES / fold.ravel()[full].mean(), 1, _MOST_GATHERS))
    if count < len(full):  # steps of the golden ratio never line up with the rows of a grid
        full = full[np.unique(((0.5 + 0.618034 * np.arange(count)) % 1 * len(full)).astype(int))]
    rows, columns = np.unravel_index(full, fold.shape)
    return [
        (slice(i * size[0], (i + 1) * size[0]), slice(j * size[1], (j + 1) * size[1]))
        for i, j in zip(rows.tolist(), columns.tolist(), strict=True)
    ]
