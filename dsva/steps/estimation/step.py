"""Which events are primaries, and how to condition the traces, from a sample of the gathers."""

from dataclasses import dataclass
from operator import call

import numpy as np

from dsva.analysis import ConditionedGathers, Nodes
from dsva.cluster.chunks import Chunks
from dsva.errors import InputError
from dsva.flow.conditioning import Condition
from dsva.flow.trace_flow import TraceFlow
from dsva.formats.settings import BoundsSettings
from dsva.inversion.choice import Choice
from dsva.limits import SCANNED
from dsva.processing.conditioning import Conditioning
from dsva.processing.settings import ConditioningSettings, PrimariesSettings
from dsva.step import Run, step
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
    """None where no gather has two live traces."""
    flatness: checks.Flatness | None = None


@step("estimation", "Parameter estimation")
def find_primaries(
    run: Run,
    source: Source,
    flow: TraceFlow,
    conditioning: ConditioningSettings,
    bounds: BoundsSettings,
    primaries: PrimariesSettings,
    *,
    units_given: bool,
) -> tuple[ConditionedGathers, Choice]:
    """Choose the primaries in the gathers that the `flow` gives, and the conditioning that makes
    the primaries flattest. Unless the user has given the units, warn of velocities in ft/s."""
    processed = flow.applied_to(source)
    found = run.remember(estimate, run, processed, conditioning, bounds.rms_range, primaries)
    choice = checks.require_moveout(found.choice, found.flatness, run)
    if not units_given:
        checks.suspect_feet(choice, run)
    return _conditioned(run, source, flow, found.conditioning), choice


@step("estimation", "Parameter estimation")
def condition_flat_gathers(
    run: Run, flow: TraceFlow, settings: ConditioningSettings
) -> ConditionedGathers:
    """Choose the conditioning for gathers that are already flat."""
    conditioning = run.remember(_estimate_flat, run, flow.applied_to(run.cube), settings)
    return _conditioned(run, run.cube, flow, conditioning)


def lay_out_nodes(run: Run, gathers: ConditionedGathers, settings: ModelSettings) -> Nodes:
    """The nodes of the velocity model, from the band, the fold and the offsets."""
    grid = node_grid(gathers.survey, gathers.conditioning, settings)
    run.summary["derived"] |= {
        "nodes": list(grid.shape),
        "time_spacing": round(grid.time.spacing, 4),
    }
    return Nodes(grid, (settings.time_smoothing, settings.lateral_smoothing), settings.refinable)


def estimate(
    run: Run,
    source: Source,
    settings: ConditioningSettings,
    limits: tuple[float, float],
    primaries: PrimariesSettings,
) -> Estimate:
    """The primaries and the conditioning. `limits` are those of RMS velocity, in m/s."""
    sample = _sample(run, source, settings)
    readings = sites.read(run.executor, source, settings, _scale(limits), primaries.guide)
    if not readings:
        return Estimate(sample.of_flat_gathers())
    choice = Choice.of(readings, Corridor.between(*limits))
    conditioning = sample.of_records(readings.frequency, choice.trend.sloth)
    fast = Corridor.between(limits[0], SCANNED[1] * _scale(limits)).fast
    likely = (choice.quantile(level).sloth for level in tuning.LIKELY)
    *chosen, quick, flat = sample.flatness(conditioning, *likely, fast.sloth, no_moveout)
    flatness = checks.Flatness(len(sample.raw.traces), max(chosen), quick, flat)
    return Estimate(conditioning, choice, flatness)


def _estimate_flat(run: Run, source: Source, settings: ConditioningSettings) -> Conditioning:
    return _sample(run, source, settings).of_flat_gathers()


def _sample(run: Run, source: Source, settings: ConditioningSettings) -> Sample:
    """Gathers from all over the survey."""
    survey = source.survey
    nyquist = 0.5 / survey.time.step
    if settings.band and settings.band[0] >= nyquist:
        raise InputError(
            f"conditioning.band starts at {settings.band[0]:g} Hz, but these traces hold nothing "
            f"above {nyquist:g} Hz. Lower it."
        )
    size = settings.supergather or sampling.usual_supergather(survey)
    readers = [(source.reader(box, size),) for box in sampling.spread_out(survey, size)]
    return Sample(concatenate(list(run.executor.stream(call, readers))), settings, size)


def _conditioned(
    run: Run, source: Source, flow: TraceFlow, conditioning: Conditioning
) -> ConditionedGathers:
    """The gathers with the `conditioning` at the end of their flow."""
    size = conditioning.supergather
    if size != (1, 1) and not conditioning.settings.supergather:
        run.progress.note(
            f"Fold is about {source.survey.typical_fold:.0f}, so {size[0]} x {size[1]} bins are "
            "analysed together. Set conditioning.supergather to override."
        )
    run.summary["derived"] |= {
        "band": np.round(conditioning.band, 2).tolist(),
        "dominant_frequency": round(conditioning.frequency, 2),
        "agc": round(conditioning.agc, 3),
        "cleaning": conditioning.cleaning.names if conditioning.cleaning else [],
        "supergather": list(size),
    }
    flow = flow.then(Condition(conditioning))
    chunks = Chunks.load(run.executor, run.checkpoints, flow.applied_to(source), size)
    return ConditionedGathers(source, flow, chunks)


def _scale(limits: tuple[float, float]) -> float:
    """The divisor that brings the user's bounds within the velocities that the network knows. It is
    one if they already are."""
    slowest, fastest = np.exp(EDGES[[0, -1]])
    if limits[0] > fastest / 2 and limits[1] > fastest:
        return limits[0] / SLOWEST_SEDIMENT
    return limits[1] / 3000 if limits[1] < 2 * slowest else 1.0
