"""One round of the loop: the smoothed velocity, and the lines that are migrated with it."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from dsva.analysis import VelocityAnalysis
from dsva.checkpoints import fingerprint
from dsva.formats.cube import Cube
from dsva.inversion.choice import Choice
from dsva.methods.pstm import tiles, tuning
from dsva.methods.pstm.layout import Layout
from dsva.methods.pstm.migration import Migration
from dsva.processing.conditioning import resampled
from dsva.processing.stack import stacks_of
from dsva.step import Run
from dsva.survey.axes import Box, Survey
from dsva.survey.gathers import Reader
from dsva.velocity.nodes import NodeModel
from dsva.velocity.rms_kernel import Doubles


@dataclass(frozen=True)
class Migrated:
    """The image gathers of the velocity lines, as a `Source`. They are made when first read, so a
    run whose later steps are all kept does not migrate them again."""

    migration: Migration
    run: Run

    @cached_property
    def token(self) -> str:
        return fingerprint(self.migration)

    @cached_property
    def survey(self) -> Survey:
        layout, unit = self.migration.layout, tuning.STORED_BINS
        return replace(
            self.migration.cube.survey,
            fold=(layout.on_lines() * len(layout.classes)).astype(np.int32),
            bin_size=tuple(layout.size.tolist()),
            max_offset=float(layout.classes.offset[-1]),
            tile=(1, unit) if layout.along else (unit, 1),
        )

    def make(self) -> Path:
        """Migrate the lines into a scratch store, unless it holds them already."""
        return tiles.migrate(self.migration, self.run)

    @cached_property
    def cube(self) -> Cube:
        return tiles.opened(self.make(), f"The image gathers of {self.migration.cube.name}")

    def reader(self, box: Box, supergather: tuple[int, int] = (1, 1)) -> Reader:
        return self.cube.reader(box, supergather)


def smoothed(model: NodeModel, survey: Survey, metres: float) -> NodeModel:
    """The `model` after a lateral Gaussian with a standard deviation of so many `metres`."""
    widths = metres / np.array(model.grid.spacing(survey))

    def smooth(values: Doubles) -> Doubles:
        return gaussian_filter(values, widths, mode="nearest", axes=(0, 1))

    names = {"eta_interval", "ellipse"} & {k for k, own in vars(model).items() if own is not None}
    others: dict[str, Any] = {name: smooth(getattr(model, name)) for name in names}
    return replace(model, v_interval=np.exp(smooth(np.log(model.v_interval))), **others)


def change(choice: Choice, old: NodeModel, new: NodeModel) -> float:
    """The mean difference in RMS velocity where there are primaries, in per cent."""
    where = new.grid.locations, new.grid.time.values
    weights = choice.primary_weights(*where)
    ratio = new.v_rms(*where) / old.v_rms(*where)
    return 100 * float(np.average(np.abs(np.log(ratio)), weights=weights))


def shown_line(layout: Layout) -> Box:
    """The part of the middle velocity line that the report shows."""
    line, length = int(layout.lines[len(layout.lines) // 2]), layout.imaged.shape[layout.along]
    first = max(length - tuning.FIGURE_BINS, 0) // 2
    box = slice(line, line + 1), slice(first, min(first + tuning.FIGURE_BINS, length))
    return box if layout.along else (box[1], box[0])


def section(analysis: VelocityAnalysis, layout: Layout) -> Doubles:
    """The stack of the analysed gathers along the `shown_line`, on (bin, time)."""
    gathers = analysis.gathers
    wanted = np.zeros_like(layout.imaged)
    wanted[shown_line(layout)] = True
    traces, time = stacks_of(
        gathers.chunks, analysis.result.model.stacking, gathers.conditioning, np.argwhere(wanted)
    )
    return resampled(traces[:, 0], time, gathers.survey.time).astype(float)
