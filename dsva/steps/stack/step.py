"""`stack.sgy`: one trace for every bin. Empty bins are zero and marked dead."""

from collections.abc import Iterator
from pathlib import Path

from dsva.cluster import tiling
from dsva.cluster.chunks import touched
from dsva.coherence.demultiple import less_multiples
from dsva.exports.paper import Paper
from dsva.formats.names import STACK
from dsva.formats.settings import OutputSettings
from dsva.processing.conditioning import Conditioning, condition, mute_by_offset
from dsva.processing.moveout_kernel import Floats
from dsva.processing.stack import stacked
from dsva.processing.wrapped import Wrapped
from dsva.report.page import Page
from dsva.report.results import Results
from dsva.schema import Section
from dsva.state import State
from dsva.step import Context, Fields, Product, Step
from dsva.steps.stack.figures import stacks
from dsva.survey.gathers import Reader
from dsva.velocity.nodes import Stacking
from dsva.velocity.rms_kernel import Doubles


class StackSettings(Section):
    """Which amplitudes are stacked."""

    conditioned: bool = True
    """Stack the filtered and gained traces; `false` stacks recorded amplitudes."""


class Stack(Step):
    """Stacks the gathers at their full sample rate with the final stacking velocities."""

    name, title, nanoseconds = "stack", "Stack", 30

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
        survey, conditioning, model = state.gathers.survey, state.conditioning, state.model.stacking
        if self.stack.conditioned:
            source = Wrapped(state.gathers, condition, (conditioning, False))
        else:
            source = Wrapped(state.gathers, mute_by_offset, (conditioning.settings,))
        if state.filtered:
            arguments = state.demultiple, model, state.model.get("v_rms_low")
            source = Wrapped(source, less_multiples, arguments)
        size = conditioning.supergather if state.filtered else (1, 1)
        parts = tiling.chunks(survey, context.executor.chunk_bytes, size)
        calls = (
            (source.reader(box), model.part(touched(model, survey, box)), conditioning)
            for box in parts
        )
        traces = context.executor.stream(stack_gathers, calls)
        return context.progress.track("Stacking", traces, len(parts))

    def _write(self, state: State, context: Context, path: Path) -> None:
        state = state.unmigrated or state
        amplitudes = "filtered and gained" if self.stack.conditioned else "with recorded amplitudes"
        text = f"Stack, {amplitudes}" + ", less multiples" * state.filtered
        paper = Paper(context.cube, self.output.units, state.statics.datum, context.progress)
        with paper.section(path, text) as fill:
            for part in self.stacked(state, context):
                fill(*part)


def stack_gathers(
    reader: Reader, model: Stacking, conditioning: Conditioning
) -> tuple[Doubles, Floats]:
    """The location of each gather, and the mean of its corrected, live traces."""
    gathers = reader()
    return gathers.location, stacked(gathers, model, conditioning)
