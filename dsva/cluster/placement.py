"""Which worker holds which partition, and the passes over them all."""

import time
import weakref
from collections import Counter, defaultdict
from functools import cached_property
from math import ceil, sqrt
from typing import Any
from uuid import uuid4

import numpy as np

from dsva.cluster import tiling
from dsva.cluster.executor import Executor
from dsva.cluster.partition import Contents, Member, Operation, Pass, forget
from dsva.cluster.relay import Lost, Team, relay, repeat
from dsva.cluster.sums import Combine, Lines
from dsva.survey.axes import Box, Survey
from dsva.survey.gathers import Source
from dsva.survey.supergathers import neighbourhood

_ALONE = 16
"""Up to this many partitions are each a team of their own. More form teams of the square root of
their number, so that the driver and each team's first worker have equally few to talk to."""
_BRIEF_SECONDS = 2.0
"""A longer pass loses little to the scheduler, and stays a task that the dashboard shows."""
_PAUSE_SECONDS = 1.0
"""The scheduler's time to notice a worker that did not answer."""


class Placement:
    """A partition moves only when its worker goes, or to even out the load."""

    def __init__(self, executor: Executor, source: Source, supergather: tuple[int, int]) -> None:
        self.executor, self.source, self._supergather = executor, source, supergather
        self._whole = neighbourhood(source.survey, supergather)
        self._family = uuid4().hex
        self._owners: dict[int, str] = {}
        self._shared: dict[Any, Any] = {}
        self._brief: tuple[Any, list[Team]] = None, []
        """The last pass if it was brief, and its teams."""
        executor.families.add(self._family)
        weakref.finalize(self, _release, executor.run, executor.families, self._family)

    @cached_property
    def boxes(self) -> list[Box]:
        """The rectangle of bins that each partition covers."""
        return tiling.partitions(self.source.survey, self.executor.partitions, self._whole)

    @cached_property
    def teams(self) -> list[tuple[range, Lines]]:
        """The partitions of each team, and the lines that span them. A cluster that scales itself
        has no larger teams than one, as it would retire the workers that hold no task."""
        count = len(self.boxes)
        size = 1 if count <= _ALONE or self.executor.scales_itself else ceil(sqrt(count))
        ends = np.array([lines_of(self.source.survey, box) for box in self.boxes])
        teams = (range(first, min(first + size, count)) for first in range(0, count, size))
        spans = ((own, ends[own, :, 0].min(axis=0), ends[own, :, 1].max(axis=0)) for own in teams)
        return [(own, tuple(np.c_[first, last])) for own, first, last in spans]

    def owners(self) -> list[str]:
        """The worker of each partition, after placing those that have none. Neighbours go to the
        same worker, and so a team to few nodes."""
        workers, owners = self.executor.live_workers(), self._owners
        fair, odd = divmod(len(self.boxes), len(workers))
        load = dict.fromkeys(workers, 0)
        for index, worker in list(owners.items()):
            if load.get(worker, fair + 1) < fair + (odd > 0):
                load[worker] += 1
                odd -= load[worker] > fair
            else:
                del owners[index]
        free = [worker for worker in workers for _ in range(fair - load[worker])]
        free += [worker for worker in workers if load[worker] <= fair][:odd]
        homeless = [index for index in range(len(self.boxes)) if index not in owners]
        owners |= zip(homeless, sorted(free), strict=True)
        return [owners[index] for index in range(len(self.boxes))]

    def run(self, operations: tuple[Operation, ...], last: Operation, combine: Combine) -> Any:
        """What `last` gives for every chunk that the `operations` make, combined. It is tried again
        when workers are lost."""
        executor, tokens = self.executor, tuple(own.token for own in operations)
        self._shared = {
            k: own for k, own in self._shared.items() if k in tokens or type(k) is range
        }
        for operation in operations:
            if operation.token not in self._shared:
                self._shared[operation.token] = executor.share(operation)
        names = executor.run, self._family, frozenset(executor.families), tokens
        work, losses = Pass(*names, last, combine, executor.room), Counter[int]()
        while True:
            owners, began, found = self.owners(), time.monotonic(), None
            kind, teams = (tokens, last.function, owners), self._brief[1]
            if kind == self._brief[0]:
                found = executor.directly(owners, repeat, work, teams)
            else:
                teams = self._members(owners)
            found = found or executor.gather(self._submit(work, teams), owners)
            lost = {worker for own in found if isinstance(own, Lost) for worker in own.workers}
            if found and not lost:
                self._brief = (kind if time.monotonic() - began < _BRIEF_SECONDS else None), teams
                return combine(last.model, zip(found, (own[1] for own in self.teams), strict=True))
            time.sleep(_PAUSE_SECONDS * bool(lost))
            lost |= {*owners} - {*executor.live_workers()}
            losses.update(index for index, worker in enumerate(owners) if worker in lost)
            executor.bear(max(losses.values(), default=0), last.function.__name__)

    def _members(self, owners: list[str]) -> list[Team]:
        held = defaultdict[str, tuple[int, ...]](tuple)
        for index, worker in enumerate(owners):
            held[worker] += (index,)
        members = [
            (Member(index, worker, held[worker]), lines_of(self.source.survey, box))
            for index, (worker, box) in enumerate(zip(owners, self.boxes, strict=True))
        ]
        return [(lines, members[team.start : team.stop]) for team, lines in self.teams]

    def _submit(self, work: Pass, teams: list[Team]) -> list[Any]:
        shared, name = [self._shared[token] for token in work.tokens], work.last.function.__name__
        handles = []
        for (team, _), (lines, pairs) in zip(self.teams, teams, strict=True):
            if team not in self._shared:
                self._shared[team] = self.executor.share([*map(self._contents, team)])
            members = [member for member, _ in pairs]
            given = work.within(lines), members, self._shared[team], *shared
            where: dict[str, Any] = {"worker": members[0].worker, "strictly": True}
            handles.append(self.executor.submit(relay, *given, name=name, **where))
        return handles

    def _contents(self, index: int) -> Contents:
        survey, size, box = self.source.survey, self._supergather, self.boxes[index]
        chunks = tiling.chunks(survey, self.executor.quick_bytes, self._whole, box)
        self.executor.chunks[self._family, index] = len(chunks)
        each = [(self.source.reader(own, size), lines_of(survey, own)) for own in chunks]
        return Contents(lines_of(survey, box), each)


def _release(run: str, families: set[str], family: str) -> None:
    """Workers in other processes drop the family in their next pass."""
    families.discard(family)
    forget(run, family)


def lines_of(survey: Survey, box: Box) -> Lines:
    inline, crossline = survey.inline[box[0]], survey.crossline[box[1]]
    return inline[[0, -1]].astype(float), crossline[[0, -1]].astype(float)
