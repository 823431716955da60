"""A first look at some gathers: which events are primaries, and how to condition the traces."""

from dataclasses import dataclass

import numpy as np

from dsva.checkpoints import Checkpoints, Saved
from dsva.cluster.executor import Executor
from dsva.errors import InputError
from dsva.methods.primaries import sites
from dsva.methods.primaries.choice import Choice
from dsva.methods.primaries.scan import EDGES
from dsva.methods.primaries.sites import Readings
from dsva.progress import Progress
from dsva.signal.conditioning import Conditioning
from dsva.signal.estimation import Sample, no_moveout
from dsva.signal.noise import Cleaning
from dsva.signal.settings import ConditioningSettings
from dsva.survey import sampling
from dsva.survey.gathers import Gathers, Reader, Source, concatenate
from dsva.velocity.surface import Corridor

Limits = tuple[float, float]
"""On RMS velocity, in m/s."""

# Flat gathers are told from others by comparison with this velocity, in m/s.
_FASTEST = 7000.0


@dataclass(frozen=True)
class FirstLook:
    conditioning: Conditioning
    readings: Readings | None = None
    """None where the gathers are taken as flat, or have no two live traces."""
    flatness: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """Along the chosen trend, along a very fast one, and with no moveout."""
    traces: int = 0


def look(
    executor: Executor,
    checkpoints: Checkpoints,
    source: Source,
    settings: ConditioningSettings,
    limits: Limits | None,
    progress: Progress,
) -> FirstLook:
    """Without `limits`, the gathers are taken as flat."""

    def compute() -> Saved:
        progress.begin("first look")
        found = _look(executor, source, settings, limits)
        own = found.conditioning.saved(), found.flatness, found.traces
        return {"found": own} | (found.readings.saved() if found.readings else {})

    saved = checkpoints.remember((settings, limits), compute, "first look")
    conditioning, flatness, traces = saved.pop("found")
    readings = Readings(**saved) if saved else None
    return FirstLook(Conditioning.loaded(conditioning), readings, tuple(flatness), traces)


def load_gathers(reader: Reader) -> Gathers:
    return reader()


def _look(
    executor: Executor, source: Source, settings: ConditioningSettings, limits: Limits | None
) -> FirstLook:
    survey = source.survey
    nyquist = 0.5 / survey.time.step
    if settings.band and settings.band[0] >= nyquist:
        raise InputError(
            f"conditioning.band starts at {settings.band[0]:g} Hz, but these traces hold nothing "
            f"above {nyquist:g} Hz. Lower it."
        )
    size = settings.supergather or sampling.usual_supergather(survey)
    readers = [(source.reader(box, size),) for box in sampling.spread_out(survey, size)]
    sample = Sample(concatenate(list(executor.stream(load_gathers, readers))), settings, size)
    if not (limits and (readings := sites.read(executor, source, settings, _scale(limits)))):
        return FirstLook(sample.of_flat_gathers())

    choice = Choice.of(readings, Corridor.between(*limits))
    top = float(np.exp(choice.trend.values[..., 0].mean())), float(choice.first_reflection.max())
    possible = Cleaning(drift=True, top=top, at_sea=choice.at_sea)
    conditioning = sample.of_records(readings.frequency, choice.trend.sloth, possible)
    fast = Corridor.between(limits[0], _FASTEST * _scale(limits)).fast
    chosen, quick, flat = (
        sample.flatness(conditioning, sloth)
        for sloth in (choice.trend.sloth, fast.sloth, no_moveout)
    )
    return FirstLook(conditioning, readings, (chosen, quick, flat), len(sample.raw.traces))


def _scale(limits: Limits) -> float:
    """One, unless the user's bounds lie beyond the velocities that the network knows."""
    slowest, fastest = np.exp(EDGES[[0, -1]])
    if limits[0] > fastest / 2 and limits[1] > fastest:
        return limits[0] / 1400
    return limits[1] / 3000 if limits[1] < 2 * slowest else 1.0
