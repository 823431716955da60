"""The semblance hypercube as `semblance.zarr`: one panel for each gather or supergather."""

from functools import partial
from pathlib import Path

import numpy as np

from dsva.coherence.semblance import VelocityAxis, VelocitySpectrum
from dsva.formats import store
from dsva.methods.surface import tuning
from dsva.methods.surface.settings import SurfaceSettings
from dsva.methods.surface.solve import plan_scan, residual_corridor
from dsva.processing.conditioning import Conditioning, condition
from dsva.state import State
from dsva.step import Context, Fields, Product, Step
from dsva.survey.axes import Box, box_size, boxes
from dsva.survey.gathers import Reader
from dsva.velocity.rms_kernel import Doubles


class SemblanceStore(Step):
    """Writes the velocity spectra of all gathers, if `surface.store` is set."""

    name, title, nanoseconds = "semblance", "Velocity spectra", 200

    surface: SurfaceSettings = SurfaceSettings()

    def wanted(self, known: Fields, needed: Fields) -> bool:
        return self.surface.store

    def outputs(self, known: Fields) -> list[Product]:
        return [Product(self.name, ["semblance.zarr"], partial(_write, self.surface))]


def _write(settings: SurfaceSettings, state: State, context: Context, path: Path) -> None:
    source, conditioning, depth = state.gathers, state.conditioning, state.flat == "depth"
    if state.flat:
        corridor = residual_corridor(state.grid, settings)
    else:
        corridor = state.limits.corridor(state.initial.regional, state.initial.bounds, state.grid)
    survey, size = source.survey, conditioning.supergather
    scan, trials = plan = plan_scan(survey, conditioning, corridor, settings)
    lines = survey.inline, survey.crossline
    firsts = [np.arange(0, len(axis), step) for axis, step in zip(lines, size, strict=True)]
    fold = np.add.reduceat(np.add.reduceat(survey.fold, firsts[0], 0), firsts[1], 1)
    panel = scan.gates.size, trials.size
    load = 4 * max(panel[0] * panel[1], survey.time.size * int(fold.max()))
    tile = box_size(fold.shape, tuning.STORE_CHUNK_BYTES / load, (1, 1))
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
        written = context.executor.stream(write_panels, (call(scratch, box) for box in filled))
        list(context.progress.track("Writing the velocity spectra", written, len(filled)))


def write_panels(
    path: Path,
    box: Box,
    reader: Reader,
    edges: list[Doubles],
    conditioning: Conditioning,
    plan: tuple[VelocitySpectrum, VelocityAxis],
) -> None:
    """Write the velocity spectra of `box` to the store at `path`. `edges` are the first inline and
    the first crossline of each supergather in it."""
    gathers, (scan, trials) = condition(reader(), conditioning), plan
    block = np.zeros((*map(len, edges), scan.gates.size, trials.size), np.float32)
    row, column = (np.searchsorted(edges[k], gathers.location[:, k] + 1e-6) - 1 for k in (0, 1))
    block[row, column] = scan(gathers, trials.values)
    store.open_array(path, "semblance")[box] = block
