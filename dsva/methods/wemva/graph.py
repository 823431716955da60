"""The task graph. Tiles of traces become groups of frequencies on strips of lines. Each goes down a
slab at a time on one worker, and the images are summed over the groups as trees. The driver sees
a gauge's sums, and the gradient by the nodes."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from operator import getitem
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsva.cluster.executor import Executor
from dsva.imaging.reflections import bins_within
from dsva.methods.wemva import blocks, tuning
from dsva.methods.wemva.cost import Plan
from dsva.methods.wemva.focus import Gauge, Powers
from dsva.methods.wemva.grid import Grid
from dsva.methods.wemva.regularise import Recording, regularise
from dsva.methods.wemva.update import Update, survey_axes
from dsva.survey.axes import Box, box_size, boxes
from dsva.survey.gathers import Reader, Source
from dsva.velocity.rms_kernel import Doubles

Handles = list[list[Any]]
"""One for each block, by slab and then strip."""


class _StrandedError(Exception):
    """Workers were lost, and the tasks for them must be submitted again."""


@dataclass(frozen=True)
class Imager:
    """Migrates a survey on the cluster. Nothing runs until an image is asked for, and the
    regularised data then stay on the workers."""

    executor: Executor
    source: Source
    recording: Recording
    grid: Grid
    resource: str | None = None
    strips: int | None = None
    """Their number, if the user chose it."""
    gradients: bool = True

    @cached_property
    def plan(self) -> Plan:
        return Plan.of(self.grid, self.executor.size, self.gradients, self.strips)

    def place(self, update: Update) -> Handles:
        """The part of the `update` that each block needs, on the workers."""
        recording, (y, x, z) = self.recording, self.grid.model_axes
        return [
            [
                self.executor.share(
                    update.on(
                        survey_axes(recording.frame, recording.along, (y[own.rows], x, z[slab]))
                    )
                )
                for own in self.plan.strips
            ]
            for slab in self.plan.slabs
        ]

    def slowest(self, updates: Handles, nodes: Doubles) -> Doubles:
        """The least velocity at each depth step, in m/s."""
        submit, found = self.executor.submit, []
        for row in updates:
            found.append(self.executor.gather([submit(blocks.slowest, own, nodes) for own in row]))
        return np.concatenate([np.min(own, axis=0) for own in found])

    def image(self, updates: Handles, nodes: Doubles, reference: Doubles) -> Handles:
        """The blocks of the complex image."""
        gauge = Powers(self.grid)
        return self._retried(lambda: self._down(self._models(updates, nodes, reference), gauge)[1])

    def evaluate(
        self,
        updates: Handles,
        nodes: Doubles,
        reference: Doubles,
        gauge: Gauge,
        slopes: Callable[[Doubles], Doubles] | None = None,
    ) -> list[NDArray]:
        """The `gauge`'s sums over the image. If `slopes` gives an objective's derivative by those,
        its gradient by the `nodes` follows. `reference` is the phase shift's velocity at each depth
        step."""

        def attempt() -> list[NDArray]:
            models = self._models(updates, nodes, reference)
            sums, images, tops = self._down(models, gauge, keep=bool(slopes))
            if not slopes:
                return [sums]
            gradient = np.zeros(len(nodes))
            self._up(models, images, tops, gauge, slopes(sums), gradient)
            return [sums, gradient]

        return self._retried(attempt)

    def _models(self, updates: Handles, nodes: Doubles, reference: Doubles) -> Handles:
        plan, along = self.plan, self.recording.along
        return [
            [
                self._on(s, k, blocks.model_block, own, nodes, reference[slab], strip, along)
                for k, (own, strip) in enumerate(zip(row, plan.strips, strict=True))
            ]
            for s, (row, slab) in enumerate(zip(updates, plan.slabs, strict=True))
        ]

    def _down(
        self, models: Handles, gauge: Gauge, keep: bool = False
    ) -> tuple[Doubles, Handles, list[dict]]:
        """The sums, the image and, to `keep` them, the wavefields at the top of each slab."""
        plan, images, tops, waiting = self.plan, [], [], list[dict]()
        above: dict[tuple[int, int], tuple] = {}
        sums = np.zeros(gauge.shape)
        for s, slab in enumerate(plan.slabs):
            last, parts, kept, edges = slab is plan.slabs[-1], {}, {}, {}
            tops.append(above if keep else {})
            for (g, k), group in self._groups.items():
                given = group, models[s][k], last, *above.get((g, k), ())
                parts[g, k] = done = self._on(g, k, blocks.migrate, *given)
                if not last:
                    parts[g, k], kept[g, k] = (self._on(g, k, getitem, done, n) for n in (0, 1))
                    edges[g, k] = self._on(g, k, blocks.edges_of, kept[g, k], plan.strips[k])
            above = self._exchanged(kept, edges)
            images.append([self._sum(parts, s, k) for k in range(len(plan.strips))])
            where = [(slab, strip.lines) for strip in plan.strips]
            found = (self._on(s, k, gauge.sums, images[s][k], own) for k, own in enumerate(where))
            waiting.append({"boxes": [*map(gauge.box, where)], "handles": [*found]})
            del parts, done
            self._collect(waiting, last, sums)
        return sums, images, tops

    def _up(
        self,
        models: Handles,
        images: Handles,
        tops: list[dict],
        gauge: Gauge,
        slopes: Doubles,
        gradient: Doubles,
    ) -> None:
        """Add to the `gradient` by the nodes, for these `slopes` of the objective by the sums."""
        plan, waiting = self.plan, list[dict]()
        below: dict[tuple[int, int], tuple] = {}
        for s in reversed(range(len(plan.slabs))):
            where, above = [(plan.slabs[s], strip.lines) for strip in plan.strips], tops.pop()
            pulls = [
                self._on(s, k, gauge.image_gradient, own, slopes[gauge.box(where[k])], where[k])
                for k, own in enumerate(images.pop())
            ]
            parts, kept, edges = {}, {}, {}
            for (g, k), group in self._groups.items():
                given = pulls[k], plan.kept, s == 0, *above.get((g, k), ()), *below.get((g, k), ())
                parts[g, k] = done = self._on(
                    g, k, blocks.migrate_gradient, group, models[s][k], *given
                )
                if s:
                    parts[g, k], kept[g, k], edges[g, k] = (
                        self._on(g, k, getitem, done, n) for n in range(3)
                    )
            below = self._exchanged(kept, edges)
            found = [self._sum(parts, s, k, tuning.NODE_BRANCHES) for k in range(len(pulls))]
            waiting.append({"boxes": [slice(None)] * len(found), "handles": found})
            del pulls, given, done, found
            self._collect(waiting, s == 0, gradient)

    def _exchanged(self, kept: dict, edges: dict) -> dict[tuple[int, int], tuple]:
        """For each group and strip: what it kept, and the edges from before it and after it."""
        count = len(self.plan.strips)
        return {
            (g, k): (own, edges[g, (k - 1) % count], edges[g, (k + 1) % count])
            for (g, k), own in kept.items()
        }

    def _collect(self, waiting: list[dict], all_of_them: bool, total: Doubles) -> None:
        """Add the `waiting` slabs' results to their boxes of the `total`, but for the latest unless
        `all_of_them`. Waiting for them keeps quick frequencies from running ahead, and their images
        from piling up."""
        while len(waiting) > (not all_of_them):
            slab, workers = waiting.pop(0), self.executor.live_workers(self.resource)
            if not (found := self.executor.gather(slab["handles"], workers)):
                raise _StrandedError
            for box, own in zip(slab["boxes"], found, strict=True):
                total[box] += own

    def _retried(self, attempt: Callable[[], Any]) -> Any:
        while True:
            with suppress(_StrandedError):
                return attempt()

    def _sum(self, parts: dict, slab: int, strip: int, branches: int = tuning.SUM_BRANCHES) -> Any:
        """A handle on the sum of a strip's `parts` over the groups. Each slab's ends on the worker
        of another group."""
        count = len(self.plan.groups)
        level = [(g % count, parts[g % count, strip]) for g in range(slab, slab + count)]
        while len(level) > 1:
            teams = (level[first : first + branches] for first in range(0, len(level), branches))
            level = [
                (
                    team[0][0],
                    self._on(team[0][0], strip, blocks.add_arrays, *(own for _, own in team)),
                )
                for team in teams
            ]
        return level[0][1]

    def _on(self, group: int, strip: int, task: Callable[..., Any], *arguments: Any) -> Any:
        """A handle on a task for the worker of this `group` and `strip`."""
        index = group % len(self.plan.groups) * len(self.plan.strips) + strip
        return self._at(index, task, *arguments)

    def _at(self, index: int, task: Callable[..., Any], *arguments: Any) -> Any:
        workers = [""] if self.resource else self.executor.live_workers()
        worker = workers[index % len(workers)]
        return self.executor.submit(task, *arguments, worker=worker, resource=self.resource)

    @cached_property
    def _groups(self) -> dict[tuple[int, int], Any]:
        """A handle on the regularised data of each group of frequencies and strip."""
        self.executor.live_workers(self.resource)  # which refuses a resource that none has
        tiles, groups = self._tiles(), {}
        count = min(
            len(tiles), tuning.MOST_READERS * len(self.plan.strips), self.executor.partitions
        )
        shares = [
            tiles[k * len(tiles) // count : (k + 1) * len(tiles) // count] for k in range(count)
        ]
        given = self.recording, self.grid
        read = [self._at(n, regularise_tiles, share, *given) for n, share in enumerate(shares)]
        for k, strip in enumerate(self.plan.strips):
            lines = strip.recorded[1]
            near = [
                n for n in range(count) if any(blocks.holds(t, lines).any() for _, t in shares[n])
            ]
            for g, batches in enumerate(self.plan.groups):
                chosen = np.concatenate(batches)
                pieces = [self._at(n, blocks.select, read[n], chosen, lines) for n in near]
                groups[g, k] = self._on(g, k, blocks.assemble, strip, batches, *pieces)
        return groups

    def _tiles(self) -> list[tuple[Reader, Box]]:
        """Each tile of lines and midpoints that has traces, with a reader that covers its halo."""
        grid, survey, recording = self.grid, self.source.survey, self.recording
        shape, spacing = (grid.lines, grid.midpoints), (grid.line_spacing, grid.spacing)
        load = max(survey.nbytes, 4 * self.plan.data) / np.prod(shape)
        cells = min(self.executor.chunk_bytes / load, np.prod(shape) / self.executor.partitions + 1)
        tiles = []
        for tile in boxes(shape, box_size(shape, cells, (1, 1))):
            spans = [
                (step * (part.start - tuning.HALO - 1), step * (part.stop + tuning.HALO + 1))
                for part, step in zip(tile, spacing, strict=True)
            ]
            rows, columns = bins_within(recording.frame, recording.ordered(*spans))
            if survey.fold[rows, columns].any():
                tiles.append((self.source.reader((rows, columns)), tile))
        return tiles


def regularise_tiles(
    tiles: list[tuple[Reader, Box]], recording: Recording, grid: Grid
) -> blocks.Tiles:
    """Each tile with its data, on (frequency, line, offset, midpoint)."""
    return [(tile, regularise(reader, recording, grid, tile)) for reader, tile in tiles]
