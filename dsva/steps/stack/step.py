"""Write `stack.sgy`, which has one trace for every bin. Empty bins are zero and marked dead."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dsva.analysis import VelocityField
from dsva.array_types import Float32Array, FloatArray
from dsva.checkpoints import fingerprint
from dsva.cluster import tiling
from dsva.cluster.chunks import nodes_touched
from dsva.exports.segy_block import SegyBlock
from dsva.exports.segy_export import SegyExport, WriteJob
from dsva.exports.text_header import describe_processing
from dsva.flow.conditioning import ConditionTraces, with_conditioning_options
from dsva.flow.deconvolution import Deconvolve
from dsva.flow.demultiple import RemoveMultiples
from dsva.formats.provenance import Provenance
from dsva.formats.segy_writer import SegyWriter
from dsva.processing.conditioning import Conditioning, decimation_factor
from dsva.processing.stack import stack_gathers_with_nmo
from dsva.step import Run
from dsva.steps.stack.settings import StackSettings
from dsva.survey.axes import Box
from dsva.survey.gathers import GatherReader, Gathers
from dsva.survey.units import LengthName
from dsva.velocity.nodes import MoveoutOnNodes, NodeGrid, subset_for_lines


def write_stack(
    run: Run,
    path: Path,
    field: VelocityField,
    settings: StackSettings,
    units: LengthName,
    provenance: Provenance,
    run_attributes: Mapping[str, Any],
) -> None:
    """Stack the gathers with the final velocity, and write the stack to `path` as SEG-Y.

    `field` holds that velocity, and the operations that are applied to the traces first, such as
    statics and demultiple. The processed gathers that the workers already hold are stacked if they
    are suitable. Otherwise the gathers are read and processed again. `units` is the unit of length
    in the file's headers. `run_attributes` are the attributes of the velocity store that holds the
    `field`, for the text header.
    """
    if settings.conditioned:
        description = "Stack, filtered and gained"
    else:
        description = "Stack, with recorded amplitudes"
    if field.flow.find(Deconvolve):
        description += ", deconvolved"
    if field.flow.find(RemoveMultiples):
        description += ", multiples removed"
    skipped = () if settings.conditioned else (ConditionTraces.name,)
    notes = describe_processing(run_attributes, ["NMO", "stack"], without=skipped)
    export = SegyExport(
        run.cube, units, field.statics.datum, run.progress, provenance=provenance, notes=notes
    )

    if settings.conditioned and _can_stack_cached_gathers(field):
        run.progress.begin_step("Stacking")
        # The tasks write the file as they run, so a checkpoint must never take their place.
        chunks = replace(field.gathers.chunks, checkpoints=run.checkpoints.disabled())
        with export.open_file(path, description, 1, shared=lambda: run.executor.scratch) as writer:
            target = _BlockWithVelocity(export.survey_block, field.model.moveout_field)
            writer = replace(writer, flushes=run.executor.size.processes > 0)
            chunks.collect_rows(stack_cached_chunk, target, field.gathers.conditioning, writer)
    else:
        is_prestack = False
        files = {path: (description, is_prestack)}
        export.write(run.executor, files, plan_stack_tasks(run, field, settings))


def plan_stack_tasks(run: Run, field: VelocityField, settings: StackSettings) -> WriteJob:
    """Plan the tasks that read the gathers again from their store, stack them and write the stack.

    Each task handles one rectangle of bins that fits in a worker's memory. The traces keep their
    full sample rate, and are gained only if `settings.conditioned` is true. Nothing is run here.
    """
    survey = field.gathers.survey
    moveout = field.model.moveout_field
    flow = with_conditioning_options(field.flow, gain=settings.conditioned, decimate=False)
    source = flow.apply_lazily(field.gathers.source)
    # The demultiple works on blocks of neighbouring bins, which a task must not split.
    multiple_filter = flow.find(RemoveMultiples)
    block_size = multiple_filter.demultiple.block_size if multiple_filter else (1, 1)

    def task_arguments(box: Box) -> tuple:
        """Return the arguments of `stack_gathers` for one rectangle of bins."""
        local_moveout = moveout.part(nodes_touched(moveout, survey, box))
        return source.reader(box), local_moveout, field.gathers.conditioning

    boxes = tiling.split_into_chunks(survey, run.executor.streaming_chunk_bytes, block_size)
    cache_key = run.checkpoints.cache_key((field, settings))
    return WriteJob("Stacking", stack_and_write_block, boxes, task_arguments, cache_key)


def _can_stack_cached_gathers(field: VelocityField) -> bool:
    """Return whether the processed gathers that the workers hold are suitable for the final stack.

    They must be single bins and not supergathers, and must have had the same processing as the
    stack needs. They may have been resampled more coarsely, which loses a little of the highest
    frequencies. That loss is accepted only if it saves running the slow demultiple a second time.
    """
    gathers = field.gathers
    conditioning = gathers.conditioning
    has_same_flow = fingerprint(field.flow.without(RemoveMultiples)) == fingerprint(gathers.flow)
    if not has_same_flow or conditioning.supergather != (1, 1):
        return False
    if field.flow.find(RemoveMultiples):
        return gathers.multiple_filter is not None
    return decimation_factor(gathers.survey.time, conditioning.band[1]) == 1


@dataclass(frozen=True)
class _BlockWithVelocity:
    """A rectangle of bins of the output SEG-Y file, with the velocity for stacking those bins.

    It acts as a model whose lateral nodes are the bins. `Chunks` sends each task only the nodes
    that its gathers touch, so each task gets just its part of the file and of the velocity.
    """

    block: SegyBlock
    model: MoveoutOnNodes

    @property
    def grid(self) -> NodeGrid:
        """A grid with a lateral node at every bin of the block, and the model's time nodes."""
        inline, crossline = (numbers.astype(float) for numbers in self.block.lines)
        return NodeGrid(inline, crossline, self.model.grid.time)

    def part(self, box: Box) -> "_BlockWithVelocity":
        """Return the block and the velocity for a smaller rectangle of bins."""
        block = self.block.part(box)
        return _BlockWithVelocity(block, subset_for_lines(self.model, *block.lines))


def stack_cached_chunk(
    gathers: Gathers, target: _BlockWithVelocity, conditioning: Conditioning, writer: SegyWriter
) -> FloatArray:
    """Apply NMO to gathers that a worker already holds, stack them, and write the traces to SEG-Y.

    `target` holds the velocity, and the place of these bins in the file. The result is an empty
    table, because `Chunks.collect_rows`, which runs this function, expects a table from each chunk.
    """
    traces = stack_gathers_with_nmo(gathers, target.model, conditioning, target.block.input_time)
    target.block.write_section(writer, gathers.location, traces)
    return np.zeros((0, 1))


def stack_and_write_block(
    block: SegyBlock,
    writers: list[SegyWriter],
    reader: GatherReader,
    model: MoveoutOnNodes,
    conditioning: Conditioning,
) -> None:
    """Read the gathers of one rectangle of bins, stack them with NMO, and write the traces.

    `block` describes the place of these bins in the SEG-Y file. `writers` has one item, which is
    the writer of that file.
    """
    location, traces = stack_gathers(reader, model, conditioning)
    block.write_section(writers[0], location, traces)


def stack_gathers(
    reader: GatherReader, model: MoveoutOnNodes, conditioning: Conditioning
) -> tuple[FloatArray, Float32Array]:
    """Read gathers, apply NMO with the velocity `model`, and stack each gather.

    The result is each gather's inline and crossline number on (gather, 2), and the stack on
    (gather, time). The stack is the mean of the traces that are not muted.
    """
    gathers = reader()
    return gathers.location, stack_gathers_with_nmo(gathers, model, conditioning)
