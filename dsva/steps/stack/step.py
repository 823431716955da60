"""`stack.sgy`: one trace for every bin. Empty bins are zero and marked dead."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dsva.cluster import tiling
from dsva.cluster.chunks import touched
from dsva.coherence.demultiple import less_multiples
from dsva.exports.paper import Paper, Work
from dsva.exports.sheet import Sheet
from dsva.formats.names import STACK
from dsva.formats.segy_writer import SegyWriter
from dsva.formats.settings import OutputSettings
from dsva.processing.conditioning import Conditioning, condition, decimation, mute_by_offset
from dsva.processing.moveout_kernel import Floats
from dsva.processing.stack import stacked
from dsva.processing.wrapped import Wrapped
from dsva.report.page import Page
from dsva.report.results import Results
from dsva.schema import Section
from dsva.state import State
from dsva.step import Context, Fields, Product, Step
from dsva.steps.stack.figures import stacks
from dsva.survey.axes import Box
from dsva.survey.gathers import Gathers, Reader
from dsva.velocity.nodes import NodeGrid, Stacking, near
from dsva.velocity.rms_kernel import Doubles


class StackSettings(Section):
    """Which amplitudes are stacked."""

    conditioned: bool = True
    """Stack the filtered and gained traces; `false` stacks recorded amplitudes."""


class Stack(Step):
    """Stacks the gathers with the final stacking velocities."""

    name, title, nanoseconds = "stack", "Stack", 15

    stack: StackSettings = StackSettings()
    output: OutputSettings = OutputSettings()

    def outputs(self, known: Fields) -> list[Product]:
        return [Product(self.name, [STACK], self._write)]

    @classmethod
    def report(cls, page: Page, results: Results) -> None:
        if not results.unmigrated:  # or else it stands beside the image
            page.section("Stack")
            page.figure("stack", stacks(results, results.worst[0]))

    def stacked(self, state: State, context: Context) -> Iterator[tuple[Doubles, Floats]]:
        """The locations and the stacks of one chunk after another."""
        work = self._work(state, context)
        traces = context.executor.stream(stack_gathers, map(work.arguments, work.boxes))
        return context.progress.track(work.title, traces, len(work.boxes))

    def _work(self, state: State, context: Context) -> Work:
        survey, conditioning, model = state.gathers.survey, state.conditioning, state.model.stacking
        if self.stack.conditioned:
            source = Wrapped(state.gathers, condition, (conditioning, False))
        else:
            source = Wrapped(state.gathers, mute_by_offset, (conditioning.settings,))
        if state.filtered:
            arguments = state.demultiple, model, state.model.get("v_rms_low")
            source = Wrapped(source, less_multiples, arguments)
        size = state.demultiple.whole if state.filtered and state.demultiple else (1, 1)

        def of(box: Box) -> tuple:
            return source.reader(box), model.part(touched(model, survey, box)), conditioning

        parts = tiling.chunks(survey, context.executor.quick_bytes, size)
        key = context.checkpoints.name_for((state, self))
        return Work("Stacking", write_stack, parts, of, key)

    def _write(self, state: State, context: Context, path: Path) -> None:
        state = state.unmigrated or state
        amplitudes = "filtered and gained" if self.stack.conditioned else "with recorded amplitudes"
        text = f"Stack, {amplitudes}" + ", less multiples" * state.filtered
        paper = Paper(context.cube, self.output.units, state.statics.datum, context.progress)
        if not self._is_resident(state):
            return paper.write(context.executor, {path: (text, False)}, self._work(state, context))
        context.progress.begin("Stacking")
        chunks = replace(state.chunks, checkpoints=context.checkpoints.none())
        with paper.file(path, text, 1, shared=lambda: context.executor.scratch) as writer:
            page = _Page(paper.sheet, state.model.stacking)
            chunks.collect(stack_resident, page, state.conditioning, writer)
        return None

    def _is_resident(self, state: State) -> bool:
        """Whether the gathers that the workers hold will do. Decimated ones lose a little of the
        highest frequencies, which is worth it only to save the demultiple."""
        conditioning, time = state.conditioning, state.gathers.survey.time
        alike = self.stack.conditioned and conditioning.supergather == (1, 1)
        if state.filtered:
            return alike and state.filter is not None
        return alike and decimation(time, conditioning.band[1]) == 1


@dataclass(frozen=True)
class _Page:
    """A sheet with its velocity. Its nodes are the bins, so each chunk is sent its own."""

    sheet: Sheet
    model: Stacking

    @property
    def grid(self) -> NodeGrid:
        inline, crossline = (own.astype(float) for own in self.sheet.lines)
        return NodeGrid(inline, crossline, self.model.grid.time)

    def part(self, box: Box) -> "_Page":
        sheet = self.sheet.part(box)
        return _Page(sheet, near(self.model, *sheet.lines))


def stack_resident(
    gathers: Gathers, page: _Page, conditioning: Conditioning, writer: SegyWriter
) -> Doubles:
    """Write a chunk's stack. It has no rows for `Chunks.collect`."""
    traces = stacked(gathers, page.model, conditioning, page.sheet.recorded)
    page.sheet.write_section(writer, gathers.location, traces)
    return np.zeros((0, 1))


def write_stack(sheet: Sheet, writers: list[SegyWriter], *given: Any) -> None:
    sheet.write_section(writers[0], *stack_gathers(*given))


def stack_gathers(
    reader: Reader, model: Stacking, conditioning: Conditioning
) -> tuple[Doubles, Floats]:
    """The location of each gather, and the mean of its corrected, live traces."""
    gathers = reader()
    return gathers.location, stacked(gathers, model, conditioning)
