"""The semblance hypercube as `semblance.zarr`: one panel for each gather or supergather."""

from pathlib import Path

import numpy as np

from dsva.cluster.executor import Executor
from dsva.formats import store
from dsva.progress import Progress
from dsva.signal.conditioning import Conditioning, condition
from dsva.signal.semblance import Scan, Trials
from dsva.survey.axes import Box, box_size, boxes
from dsva.survey.gathers import Reader, Source
from dsva.velocity.rms_kernel import Doubles

_CHUNK_BYTES = 16e6


def write_semblance(
    executor: Executor,
    path: Path,
    source: Source,
    conditioning: Conditioning,
    plan: tuple[Scan, Trials],
    depth: bool,
    progress: Progress,
) -> None:
    survey, size, (scan, trials) = source.survey, conditioning.supergather, plan
    lines = survey.inline, survey.crossline
    firsts = [np.arange(0, len(axis), step) for axis, step in zip(lines, size, strict=True)]
    fold = np.add.reduceat(np.add.reduceat(survey.fold, firsts[0], 0), firsts[1], 1)
    panel = scan.gates.size, trials.size
    load = 4 * max(panel[0] * panel[1], survey.time.size * int(fold.max()))
    tile = box_size(fold.shape, _CHUNK_BYTES / load, (1, 1))
    filled = [box for box in boxes(fold.shape, tile) if fold[box].any()]

    def call(scratch: Path, box: Box) -> tuple:
        rows, columns = (slice(s.start * n, s.stop * n) for s, n in zip(box, size, strict=True))
        edges = [axis[first[part]] for axis, first, part in zip(lines, firsts, box, strict=True)]
        return scratch, box, source.reader((rows, columns), size), edges, conditioning, plan

    with store.new_store(path, "semblance") as (scratch, attributes):
        attributes |= {"measure": scan.measure, "supergather": list(size)}
        store.create_array(scratch, "semblance", (*fold.shape, *panel), (*tile, *panel), 0, depth)
        inline, crossline = (
            axis[(first + np.minimum(first + step, len(axis)) - 1) // 2]
            for axis, first, step in zip(lines, firsts, size, strict=True)
        )
        axes = {"time": scan.gates.values, "moveout": trials.values}
        store.write_small(scratch, depth, inline=inline, crossline=crossline, fold=fold, **axes)
        written = executor.stream(write_panels, (call(scratch, box) for box in filled))
        list(progress.track("write semblance", written, len(filled)))


def write_panels(
    path: Path,
    box: Box,
    reader: Reader,
    edges: list[Doubles],
    conditioning: Conditioning,
    plan: tuple[Scan, Trials],
) -> None:
    """`edges` are the first inline and the first crossline of each supergather in `box`."""
    gathers, (scan, trials) = condition(reader(), conditioning), plan
    block = np.zeros((*map(len, edges), scan.gates.size, trials.size), np.float32)
    row, column = (
        np.searchsorted(edge, lines + 1e-6) - 1
        for edge, lines in zip(edges, gathers.location.T, strict=True)
    )
    block[row, column] = scan(gathers, trials.values)
    store.open_array(path, "semblance")[box] = block
