"""The task graph: tiles of traces become groups of frequencies, whose images and gradients are
summed as trees on the workers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsva.cluster.executor import Executor
from dsva.imaging.reflections import bins_within
from dsva.methods.wemva import focus, tuning
from dsva.methods.wemva.cost import Plan
from dsva.methods.wemva.grid import Grid
from dsva.methods.wemva.propagator import Medium, Propagator, Waves
from dsva.methods.wemva.regularise import Recording, regularise
from dsva.processing.moveout_kernel import Floats
from dsva.survey.axes import Box, box_size, boxes
from dsva.survey.gathers import Reader, Source
from dsva.velocity.rms_kernel import Doubles

Batch = tuple[Doubles, Waves]
"""Angular frequencies that go down together, and their data."""
Tiles = list[tuple[Box, Waves]]


@dataclass(frozen=True)
class Imager:
    """Migrates a survey on the cluster. Nothing runs until an image is asked for, and the
    regularised data then stay on the workers."""

    executor: Executor
    source: Source
    recording: Recording
    grid: Grid
    resource: str | None = None

    def image(self, medium: Medium) -> Any:
        """A handle on the complex image."""
        return self._sum(migrate, self.executor.share(medium))

    def evaluate(self, medium: Medium, objective: focus.Objective | None) -> list[NDArray]:
        """The image's power at each offset and, for an `objective`, its gradient by velocity."""
        submit = partial(self.executor.submit, resource=self.resource)
        found: list[NDArray] = []
        while not found:
            workers, sent = self.executor.live_workers(self.resource), self.executor.share(medium)
            image = self._sum(migrate, sent)
            wanted = [submit(focus.measure_powers, image)]
            if objective:
                by_image = submit(focus.image_gradient, image, wanted[0], objective)
                wanted.append(self._sum(migrate_gradient, sent, by_image, self._plan.kept))
            found = self.executor.gather(wanted, workers)
        return found

    def _sum(self, task: Callable[..., NDArray], *arguments: Any) -> Any:
        """A handle on the sum of `task` over the groups of frequencies."""
        arguments, stride, branches = (self.grid, *arguments), 1, tuning.SUM_BRANCHES
        parts = [self._on(k, task, group, *arguments) for k, group in enumerate(self._groups)]
        while len(parts) > 1:
            firsts = range(0, len(parts), branches)
            parts = [self._on(k * stride, add_arrays, *parts[k : k + branches]) for k in firsts]
            stride *= branches
        return parts[0]

    def _on(self, index: int, task: Callable[..., Any], *arguments: Any) -> Any:
        workers = self.executor.live_workers(self.resource)
        worker = workers[index % len(workers)]
        return self.executor.submit(task, *arguments, worker=worker, resource=self.resource)

    @cached_property
    def _plan(self) -> Plan:
        return Plan.of(self.grid, self.executor.size)

    @cached_property
    def _groups(self) -> list[Any]:
        """A handle on the regularised data of each group of frequencies."""
        tiles = self._tiles()
        count = min(len(tiles), tuning.MOST_READERS, self.executor.partitions)
        given = self.recording, self.grid
        strips = [self._on(k, regularise_tiles, tiles[k::count], *given) for k in range(count)]
        groups = []
        for index, batches in enumerate(self._plan.groups):
            chosen = np.concatenate(batches)
            pieces = [self._on(k, select, strip, chosen) for k, strip in enumerate(strips)]
            groups.append(self._on(index, assemble, self.grid, batches, *pieces))
        return groups

    def _tiles(self) -> list[tuple[Reader, Box]]:
        """Each tile of lines and midpoints that has traces, with a reader that covers its halo."""
        grid, survey, recording = self.grid, self.source.survey, self.recording
        shape, spacing = (grid.lines, grid.midpoints), (grid.line_spacing, grid.spacing)
        load = max(survey.nbytes, 4 * self._plan.data) / np.prod(shape)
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


def regularise_tiles(tiles: list[tuple[Reader, Box]], recording: Recording, grid: Grid) -> Tiles:
    """Each tile with its data, on (frequency, line, offset, midpoint)."""
    return [(tile, regularise(reader, recording, grid, tile)) for reader, tile in tiles]


def select(tiles: Tiles, chosen: NDArray[np.intp]) -> Tiles:
    """The tiles with only the `chosen` frequencies."""
    return [(tile, data[chosen]) for tile, data in tiles]


def assemble(grid: Grid, batches: list[NDArray[np.intp]], *pieces: Tiles) -> list[Batch]:
    """The batches of one group of frequencies, with all tiles in place and zeros elsewhere."""
    counts = [len(batch) for batch in batches]
    data = np.zeros((sum(counts), grid.lines, grid.offsets, grid.midpoints), np.complex64)
    for (lines, midpoints), values in (tile for piece in pieces for tile in piece):
        data[:, lines, :, midpoints] = values
    parts = np.split(data, np.cumsum(counts)[:-1])
    return [(grid.omega[batch], part) for batch, part in zip(batches, parts, strict=True)]


def migrate(group: list[Batch], grid: Grid, medium: Medium) -> Waves:
    """One group's part of the complex image, on (depth, line, subsurface offset, midpoint)."""
    propagator, image = Propagator(grid, medium), np.zeros(grid.image_shape, np.complex64)
    for omega, data in group:
        propagator.migrate(data, omega, image)
    return image


def migrate_gradient(
    group: list[Batch], grid: Grid, medium: Medium, by_image: Waves, kept: int
) -> Floats:
    """One group's part of the gradient by velocity, on (depth, y, x)."""
    propagator, gradient = Propagator(grid, medium), np.zeros_like(medium.velocity)
    for omega, data in group:
        propagator.gradient(data, omega, by_image, kept, gradient)
    return gradient


def add_arrays(first: NDArray, *others: NDArray) -> NDArray:
    """The sum, as a new array. It makes only one copy, to save memory."""
    total = first.copy()
    for other in others:
        total += other
    return total
