"""Whether a survey has multiples, and its gathers without them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dsva.cluster.chunks import Chunks
from dsva.methods.problem import Problem
from dsva.signal.conditioning import gain_of
from dsva.signal.demultiple import Demultiple
from dsva.survey.axes import Box
from dsva.survey.gathers import Gathers
from dsva.survey.supergathers import Subset
from dsva.velocity.nodes import NodeGrid, Stacking
from dsva.velocity.rms_kernel import Doubles

# Multiples are looked for in this many traces, or this share of them if that is more.
_LOOK_TRACES, _LOOK_SHARE = 500, 0.002
# And up to this stretch: beyond it, layering and anisotropy split a primary into rival hyperbolae.
_HYPERBOLIC = 1.25
# Events with this share of the traces' power are too faint to matter.
_FAINT = 0.01
CONFLICT = 0.15
"""The filter is used where multiples have this share of the power of all events."""


@dataclass(frozen=True)
class Kept:
    """Where the primaries are expected, and how much slower or faster they could be."""

    trend: Stacking
    slowest: Stacking
    fastest: Stacking | None

    @property
    def grid(self) -> NodeGrid:
        return self.trend.grid

    def part(self, box: Box) -> Self:
        return type(self)(*(field and field.part(box) for field in vars(self).values()))


def conflict(problem: Problem, demultiple: Demultiple, kept: Kept) -> float:
    """On a sample: the share of the events' power that is slower than any primary."""
    share = max(_LOOK_TRACES / problem.chunks.survey.fold.sum(), _LOOK_SHARE)
    near = replace(demultiple, stretch=_HYPERBOLIC)
    (slower, whole), _ = problem.chunks.reduce(weigh_events, kept, near, _subset(problem, share))
    return float(slower / (whole + 1e-9))


def cleaned(problem: Problem, demultiple: Demultiple, kept: Kept, share: float = 1) -> Chunks:
    """This `share` of the gathers, without what lies outside the `kept` velocities."""
    subset = _subset(problem, share) if share < 1 else None
    agc = problem.conditioning.agc
    return problem.chunks.map(clean, kept, demultiple, agc, subset, costly=True)


def less_slower(problem: Problem, demultiple: Demultiple, model: Stacking, share: float) -> Chunks:
    """With all that is faster than the `model` left in."""
    return cleaned(problem, demultiple, Kept(model, model, None), share)


def _subset(problem: Problem, share: float) -> Subset:
    return Subset.drawn(problem.chunks.survey, problem.conditioning.supergather, share)


def weigh_events(
    gathers: Gathers, kept: Kept, demultiple: Demultiple, subset: Subset
) -> tuple[Doubles, Doubles]:
    gathers, totals = subset.of(gathers), np.zeros(2)
    time = gathers.time.values
    for gather, sloth in enumerate(kept.slowest.sloth(gathers.location, time)):
        events = demultiple.decompose(gathers, slice(*gathers.starts[gather : gather + 2]))
        energy = events.energy.toarray()[:, : len(time)]
        behind = demultiple.beyond(demultiple.lag(time, sloth, float(events.offset[-1])).T)
        totals += (behind * energy).sum(), energy.sum() + _FAINT * len(time)
    return totals, np.zeros(kept.grid.shape[:2])


def clean(
    gathers: Gathers, kept: Kept, demultiple: Demultiple, agc: float, subset: Subset | None
) -> Gathers:
    """And gained again."""
    gathers = subset.of(gathers) if subset else gathers
    if not len(gathers):
        return gathers
    where = gathers.location, gathers.time.values
    sloths = (field and field.sloth(*where) for field in vars(kept).values())
    gathers = replace(gathers, traces=gathers.traces - demultiple.of_gained(gathers, *sloths))
    return replace(gathers, traces=gathers.traces * gain_of(gathers, agc))
