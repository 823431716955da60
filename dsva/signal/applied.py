"""Gathers that arrive with a moveout correction already applied."""

from dataclasses import dataclass, replace

import numpy as np

from dsva.signal import remap_kernel
from dsva.signal.moveout_kernel import Floats
from dsva.survey.axes import Box, Survey
from dsva.survey.gathers import Gathers, Reader, Source, recorded_times
from dsva.velocity.bend import Bend
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import Surface


def recorrect(gathers: Gathers, old: Doubles, new: Doubles, bend: Bend | None = None) -> Floats:
    """Traces that were corrected with the sloth `old`, as if with `new`. Nothing is scaled."""
    time = gathers.time
    return remap_kernel.remap(
        gathers.traces,
        time.start / time.step,
        gathers.offset,
        gathers.starts,
        gathers.recorded / np.float32(time.step),
        np.ascontiguousarray(old / time.step**2),
        np.ascontiguousarray(new / time.step**2),
        np.array([bend.eta, bend.denominator], order="C") if bend else np.zeros((0, 0, 0)),
        remap_kernel.sinc_table(),
    )


def restore(gathers: Gathers, applied: Doubles) -> Gathers:
    traces = recorrect(gathers, applied, np.zeros_like(applied))
    return replace(gathers, traces=traces, recorded=recorded_times(traces, gathers.time))


@dataclass(frozen=True)
class Restored:
    """A source of gathers with their moveout put back."""

    flat: Source
    applied: Surface

    @property
    def survey(self) -> Survey:
        return self.flat.survey

    def reader(
        self, box: Box, supergather: tuple[int, int] = (1, 1), azimuth: bool = False
    ) -> Reader:
        lines = self.survey.inline[box[0]], self.survey.crossline[box[1]]
        part = self.applied.part(self.applied.grid.touched_by(*lines))
        return _Reader(self.flat.reader(box, supergather, azimuth), part)


@dataclass(frozen=True)
class _Reader:
    flat: Reader
    applied: Surface

    def __call__(self) -> Gathers:
        gathers = self.flat()
        return restore(gathers, self.applied.sloth(gathers.location, gathers.time.values))
