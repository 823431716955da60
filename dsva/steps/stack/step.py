"""`stack.sgy`: one trace for every bin. Empty bins are zero and marked dead."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dsva.analysis import VelocityField
from dsva.checkpoints import fingerprint
from dsva.cluster import tiling
from dsva.cluster.chunks import touched
from dsva.exports.paper import Paper, Work
from dsva.exports.sheet import Sheet
from dsva.flow.conditioning import conditioned_as
from dsva.flow.demultiple import RemoveMultiples
from dsva.formats.provenance import Provenance
from dsva.formats.segy_writer import SegyWriter
from dsva.processing.conditioning import Conditioning, decimation
from dsva.processing.moveout_kernel import Floats
from dsva.processing.stack import stacked
from dsva.step import Run
from dsva.steps.stack.settings import StackSettings
from dsva.survey.axes import Box
from dsva.survey.gathers import Gathers, Reader
from dsva.survey.units import Length
from dsva.velocity.nodes import NodeGrid, Stacking, near
from dsva.velocity.rms_kernel import Doubles


def write_stack(
    run: Run,
    path: Path,
    field: VelocityField,
    settings: StackSettings,
    units: Length,
    provenance: Provenance,
) -> None:
    """Stack the gathers after the field's flow, with its stacking velocity."""
    text = (
        "Stack, filtered and gained" if settings.conditioned else "Stack, with recorded amplitudes"
    )
    if field.flow.find(RemoveMultiples):
        text += ", less multiples"
    paper = Paper(run.cube, units, field.statics.datum, run.progress, provenance=provenance)
    if not (settings.conditioned and _is_resident(field)):
        paper.write(run.executor, {path: (text, False)}, stacking_work(run, field, settings))
        return
    run.progress.begin("Stacking")
    chunks = replace(field.gathers.chunks, checkpoints=run.checkpoints.none())
    with paper.file(path, text, 1, shared=lambda: run.executor.scratch) as writer:
        page = _Page(paper.sheet, field.model.stacking)
        chunks.collect(stack_resident, page, field.gathers.conditioning, writer)


def stacking_work(run: Run, field: VelocityField, settings: StackSettings) -> Work:
    """The tasks that read the gathers afresh and stack them. Each task's arguments are those of
    `stack_gathers`."""
    survey = field.gathers.survey
    stacking = field.model.stacking
    flow = conditioned_as(field.flow, gain=settings.conditioned, decimate=False)
    source = flow.applied_to(field.gathers.source)
    removal = flow.find(RemoveMultiples)
    size = removal.demultiple.whole if removal else (1, 1)

    def arguments(box: Box) -> tuple:
        nearby = stacking.part(touched(stacking, survey, box))
        return source.reader(box), nearby, field.gathers.conditioning

    parts = tiling.chunks(survey, run.executor.quick_bytes, size)
    key = run.checkpoints.name_for((field, settings))
    return Work("Stacking", stack_part, parts, arguments, key)


def _is_resident(field: VelocityField) -> bool:
    """Whether the gathers that the workers hold will do. Decimated ones lose a little of the
    highest frequencies, which is worth it only to save a second demultiple."""
    gathers = field.gathers
    conditioning = gathers.conditioning
    same_flow = fingerprint(field.flow.without(RemoveMultiples)) == fingerprint(gathers.flow)
    if not same_flow or conditioning.supergather != (1, 1):
        return False
    if field.flow.find(RemoveMultiples):
        return gathers.filter is not None
    return decimation(gathers.survey.time, conditioning.band[1]) == 1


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


def stack_part(sheet: Sheet, writers: list[SegyWriter], *given: Any) -> None:
    sheet.write_section(writers[0], *stack_gathers(*given))


def stack_gathers(
    reader: Reader, model: Stacking, conditioning: Conditioning
) -> tuple[Doubles, Floats]:
    """The location of each gather, and the mean of its corrected, live traces."""
    gathers = reader()
    return gathers.location, stacked(gathers, model, conditioning)
