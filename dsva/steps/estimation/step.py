"""Which events are primaries, and how to condition the traces, from a sample of the gathers."""

from dataclasses import dataclass, replace
from operator import call
from typing import Any

import numpy as np

from dsva.cluster.chunks import Chunks
from dsva.cluster.executor import Executor
from dsva.errors import InputError
from dsva.formats.settings import BoundsSettings, InputSettings
from dsva.inversion.choice import Choice
from dsva.limits import SCANNED
from dsva.processing.conditioning import Conditioning, load_conditioned
from dsva.processing.settings import ConditioningSettings, PrimariesSettings
from dsva.state import State
from dsva.step import Context, Fields, Step
from dsva.steps.estimation import checks, sites, tuning
from dsva.steps.estimation.nodes import node_grid
from dsva.steps.estimation.sample import Sample, no_moveout
from dsva.steps.estimation.scan import EDGES
from dsva.steps.estimation.settings import ModelSettings
from dsva.survey import sampling
from dsva.survey.gathers import Source, concatenate
from dsva.velocity.surface import Corridor
from dsva.velocity.water import SLOWEST_SEDIMENT


@dataclass(frozen=True)
class Estimate:
    """What parameter estimation found."""

    conditioning: Conditioning
    choice: Choice | None = None
    """None where the gathers are taken as flat, or have no two live traces."""
    flatness: checks.Flatness | None = None


class FlatEstimation(Step):
    """Chooses the conditioning and the nodes, for gathers that are already flat."""

    name, title = "estimation", "Parameter estimation"
    prepares, gives = True, frozenset({"conditioning", "chunks", "grid", "smoothing"})

    conditioning: ConditioningSettings = ConditioningSettings()
    model: ModelSettings = ModelSettings()

    def wanted(self, known: Fields, needed: Fields) -> bool:
        return "flat" in known

    def bearing(self) -> Any:
        return self.conditioning

    def run(self, state: State, context: Context) -> Estimate:
        return Estimate(self._sample(state.gathers, context.executor).of_flat_gathers())

    def apply(self, state: State, result: Estimate, context: Context) -> State:
        survey, found = state.gathers.survey, result.conditioning
        if (size := found.supergather) != (1, 1) and not self.conditioning.supergather:
            context.progress.note(
                f"Fold is about {survey.typical_fold:.0f}, so {size[0]} x {size[1]} bins are "
                "analysed together. Set conditioning.supergather to override."
            )
        grid, where = node_grid(survey, found, self.model), (context.executor, context.checkpoints)
        chunks = Chunks.load(*where, state.gathers, size, load_conditioned, found)
        smoothing = self.model.time_smoothing, self.model.lateral_smoothing
        derived = {
            "band": np.round(found.band, 2).tolist(),
            "dominant_frequency": round(found.frequency, 2),
            "agc": round(found.agc, 3),
            "cleaning": found.cleaning.names if found.cleaning else [],
            "supergather": list(size),
            "nodes": list(grid.shape),
            "time_spacing": round(grid.time.spacing, 4),
        }
        state = replace(state, conditioning=found, chunks=chunks, grid=grid, smoothing=smoothing)
        return replace(state, refinable=self.model.refinable).noting(derived=derived)

    def _sample(self, source: Source, executor: Executor) -> Sample:
        survey, band = source.survey, self.conditioning.band
        if band and band[0] >= (nyquist := 0.5 / survey.time.step):
            raise InputError(
                f"conditioning.band starts at {band[0]:g} Hz, but these traces hold nothing "
                f"above {nyquist:g} Hz. Lower it."
            )
        size = self.conditioning.supergather or sampling.usual_supergather(survey)
        readers = [(source.reader(box, size),) for box in sampling.spread_out(survey, size)]
        return Sample(concatenate(list(executor.stream(call, readers))), self.conditioning, size)


class Estimation(FlatEstimation):
    """Chooses the primaries too, and the conditioning that makes those flattest."""

    gives = FlatEstimation.gives | {"choice"}

    input: InputSettings = InputSettings()
    bounds: BoundsSettings = BoundsSettings()
    primaries: PrimariesSettings = PrimariesSettings()

    def wanted(self, known: Fields, needed: Fields) -> bool:
        return "flat" not in known

    def bearing(self) -> Any:
        return self.conditioning, self.bounds.rms_range, self.primaries

    def run(self, state: State, context: Context) -> Estimate:
        sample, limits = self._sample(state.gathers, context.executor), self.bounds.rms_range
        readings = sites.read(
            context.executor, state.gathers, self.conditioning, _scale(limits), self.primaries.guide
        )
        if not readings:
            return Estimate(sample.of_flat_gathers())
        choice = Choice.of(readings, Corridor.between(*limits))
        conditioning = sample.of_records(readings.frequency, choice.trend.sloth)
        fast = Corridor.between(limits[0], SCANNED[1] * _scale(limits)).fast
        likely = (choice.quantile(level).sloth for level in tuning.LIKELY)
        *chosen, quick, flat = sample.flatness(conditioning, *likely, fast.sloth, no_moveout)
        flatness = checks.Flatness(len(sample.raw.traces), max(chosen), quick, flat)
        return Estimate(conditioning, choice, flatness)

    def apply(self, state: State, result: Estimate, context: Context) -> State:
        choice = checks.require_moveout(result.choice, result.flatness, context)
        if not self.input.units:
            checks.suspect_feet(choice, context)
        return super().apply(replace(state, choice=choice), result, context)


def _scale(limits: tuple[float, float]) -> float:
    """The divisor that brings the user's bounds within the velocities that the network knows. It is
    one if they already are."""
    slowest, fastest = np.exp(EDGES[[0, -1]])
    if limits[0] > fastest / 2 and limits[1] > fastest:
        return limits[0] / SLOWEST_SEDIMENT
    return limits[1] / 3000 if limits[1] < 2 * slowest else 1.0
