"""Before the methods: start from the chosen primaries and, if there are multiples, filter them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsva.config.settings import Settings
from dsva.methods.dsva import solve as dsva_method
from dsva.methods.multiples import solve as multiples
from dsva.methods.multiples.cycle import cycle
from dsva.methods.primaries.choice import Choice
from dsva.methods.problem import Filter, Problem
from dsva.pipeline import chain
from dsva.progress import Progress
from dsva.signal.demultiple import Demultiple
from dsva.velocity.corrections import Corrections
from dsva.velocity.dix import constrained_dix
from dsva.velocity.nodes import NodeModel
from dsva.velocity.surface import Surface

# The start follows the chosen trend to this share of its deviation, which its times have in common.
# Where that is large, rivals take turns from one time to the next, and it is followed less.
_FOLLOWED, _LOOSE = 0.3, 3.0


def guided(
    problem: Problem, choice: Choice, given: bool, corrections: Corrections | None
) -> Problem:
    """Starting on the chosen trend. A start that was `given` lends it the detail between sites, and
    the user's picks overrule it."""
    nodes = problem.start.grid
    trend = Surface.of(choice.trend, grid := nodes.finer())
    if given:
        coarse = Surface.of(problem.start, replace(choice.grid, time=grid.time))
        detail = Surface.of(problem.start, grid).values - Surface.of(coarse, grid).values
        trend = Surface(grid, trend.values + detail)
    guide = choice.guide(corrections.on_surface(trend) if corrections else trend)
    v_rms, error = (
        own.reshape(-1, grid.time.size) for own in (np.exp(guide.trend.values), guide.spread)
    )
    lower, upper = (side.reshape(-1, nodes.time.size) for side in problem.bounds)
    columns = constrained_dix(
        grid.time.values, v_rms, _FOLLOWED * error + _LOOSE * error**2, nodes.time, (lower, upper)
    )
    return replace(problem, start=NodeModel(nodes, columns.reshape(nodes.shape)), guide=guide)


@dataclass(frozen=True)
class Primaries:
    problem: Problem
    """What the methods are to solve."""
    demultiple: Demultiple
    record: dict[str, Any]

    @property
    def filtered(self) -> bool:
        return bool(self.record["filtered"])

    @classmethod
    def find(
        cls, problem: Problem, choice: Choice, settings: Settings, progress: Progress
    ) -> "Primaries":
        guide = problem.guide
        assert guide
        wanted, survey = settings.multiples, problem.chunks.survey
        speeds = choice.extent[0], float(problem.bounds[1].max())
        demultiple = Demultiple.of(survey, problem.conditioning, speeds, wanted.separation)
        progress.begin("look for multiples")
        kept = multiples.Kept(guide.trend, *guide.sides)
        conflict = multiples.conflict(problem, demultiple, kept)
        problem = replace(problem, guide=replace(guide, conflict=conflict))
        # Dip makes primaries fast, and the filter would then take the flat ones for multiples.
        if not wanted.remove or (wanted.remove == "auto" and settings.in_depth):
            return cls(problem, demultiple, {"filtered": False})
        filtered = wanted.remove is True or conflict > multiples.CONFLICT
        demultiple = replace(demultiple, water=choice.water_periods if filtered else None)
        record = {"filtered": filtered, "conflict": round(conflict, 3), "tried": choice.odds()}
        if demultiple.water:
            record["water_period"] = np.round(demultiple.water, 3).tolist()
        if wanted.cycle:

            def analyse(posed: Problem) -> NodeModel:
                return chain.solve("dsva", dsva_method.solve, posed, settings.dsva, progress).model

            free = replace(problem, guide=None)
            problem, changes = cycle(free, analyse, wanted.separation, wanted.rounds)
            record["cycle"] = np.round(changes, 4).tolist()
        elif filtered:
            anew = partial(multiples.less_slower, problem, demultiple)
            used = Filter(problem.chunks, anew, demultiple.separation / demultiple.frequency)
            chunks = multiples.cleaned(problem, demultiple, kept)
            problem = replace(problem, chunks=chunks, filter=used)
        if filtered:
            progress.note(f"multiples: {conflict:.0%} of the events' power, and filtered.")
        return cls(problem, demultiple, record)
