"""Before the methods: look for conflicting moveout and, if there is some, filter it away."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dsva.checkpoints import Saved
from dsva.cluster.chunks import Chunks
from dsva.config.settings import Settings
from dsva.methods.multiples import solve as multiples
from dsva.methods.problem import Filter, Problem
from dsva.methods.surface import solve as surface_method
from dsva.pipeline.model import raised_bounds
from dsva.progress import Progress
from dsva.signal.demultiple import Demultiple
from dsva.velocity.nodes import NodeModel, OnGrid

# Share of the model in conflict from which the user is warned.
_DOUBTFUL = 0.15


@dataclass(frozen=True)
class Primaries:
    problem: Problem
    """What the methods are to solve."""
    demultiple: Demultiple
    record: dict[str, Any]
    events: Chunks | None = None
    """Of a sample of the unfiltered gathers, if the filter is in use."""

    @property
    def filtered(self) -> bool:
        return self.events is not None

    @classmethod
    def find(cls, problem: Problem, settings: Settings, progress: Progress) -> "Primaries":
        wanted, picking, survey = settings.multiples, settings.surface, problem.chunks.survey
        share, grid = problem.sample()
        corridor = surface_method.corridor_of(problem, picking, grid.finer())
        speeds = float(problem.bounds[0].min()), float(problem.bounds[1].max())
        demultiple = Demultiple.of(survey, problem.conditioning, speeds, wanted.separation)
        # Dip makes primaries fast, and the filter would then take the flat ones for multiples.
        if not wanted.remove or (wanted.remove == "auto" and settings.in_depth):
            return cls(problem, demultiple, {})
        progress.begin("look for multiples")
        conflict = multiples.conflict(problem, demultiple, corridor)
        record: dict[str, Any] = {"conflict": round(conflict, 3)}
        if wanted.remove == "auto" and conflict < multiples.CONFLICT:
            return cls(problem, demultiple, record)
        bent = "vti" in settings.methods
        events = multiples.events(
            problem, multiples.near(demultiple) if bent else demultiple, share
        )

        def analyse(filtered: Problem) -> NodeModel:
            return surface_method.quick(filtered, picking, progress).model

        def compute() -> Saved:
            progress.begin("find the fast edge")
            edge = multiples.fast_edge(events, problem, corridor)
            wider = replace(problem, bounds=raised_bounds(problem.bounds, edge, settings))
            guides = {"start": problem.start, "fast edge": edge}
            guide, tried = multiples.cycle(wider, events, guides, analyse, wanted.rounds)
            return {
                "v_interval": guide.v_interval,
                "bounds": np.array(wider.bounds),
                "tried": tried,
            }

        bearing = (
            picking.model_dump(mode="json", exclude={"store"}),
            wanted,
            not settings.bounds.max,
        )
        inputs = events.token, problem.bounds, problem.smoothing, bearing
        saved = events.checkpoints.remember(inputs, compute, "multiples")
        guide = NodeModel(problem.start.grid, saved["v_interval"])
        problem = replace(problem, bounds=tuple(saved["bounds"]))
        record["tried"] = saved["tried"]
        # The picker needs no start but the one that its corridor lies around.
        start = problem.start if settings.methods[0] == "surface" else guide
        chunks = multiples.cleaned(problem, demultiple, guide)
        anew = partial(multiples.less_slower, problem, demultiple)
        used = Filter(problem.chunks, anew, demultiple.separation / demultiple.frequency)
        filtered = replace(problem, chunks=chunks, start=start, filter=used)
        return cls(filtered, demultiple, record, events)

    def summary(self, model: NodeModel, progress: Progress) -> tuple[dict[str, Any], OnGrid | None]:
        """What was done, and where conflict remains for the finished `model`."""
        record = {"filtered": self.filtered} | self.record
        if self.events is None:
            return record, None
        grid, fastest = self.problem.sample()[1], float(self.problem.bounds[1].max())
        rivals, places = multiples.remaining(self.events, model, grid, fastest)
        progress.note(f"multiples: found in {record['conflict']:.0%} of the data, and filtered.")
        if (share := rivals.values.mean()) > _DOUBTFUL:
            first, last = places[0]["time"]
            progress.warn(
                f"Conflicting moveout remains in {share:.0%} of the model, above all "
                f"{places[0]['what']} from {first:g} to {last:g} s. See multiples.remaining in the "
                "summary, and bound the velocity there."
            )
        return record | {"remaining": places}, rivals
