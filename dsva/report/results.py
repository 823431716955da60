"""A finished run, as its report reads it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dsva.exports.traces import with_azimuth
from dsva.flow.conditioning import conditioning_in
from dsva.flow.demultiple import RemoveMultiples
from dsva.flow.saved import loaded_flow
from dsva.flow.statics import ApplyStatics, loaded_statics
from dsva.flow.trace_flow import TraceFlow
from dsva.formats.cube import Cube
from dsva.formats.velocity_store import Stored
from dsva.processing.conditioning import Conditioning
from dsva.processing.statics import Statics
from dsva.report.plots import Axis
from dsva.survey.axes import Box
from dsva.survey.gathers import Gathers
from dsva.velocity.nodes import NodeGrid, NodeModel, TimeNodes
from dsva.velocity.rms_kernel import Doubles


@dataclass(frozen=True)
class Results:
    """The summary, the gathers and the stores in a run's folder."""

    folder: Path
    summary: dict[str, Any]
    cube: Cube
    fields: xr.Dataset
    nodes: xr.Dataset | None
    """None for residual moveout."""
    depth: xr.Dataset | None
    unmigrated: "Results | None" = None
    """Where the `cube` holds image gathers: the recorded ones, with their stacking velocity."""
    named: Sequence[NDArray[np.intp]] = ()
    """The (row, column) of more bins to show."""

    @cached_property
    def stored(self) -> Stored:
        return Stored(self.fields)

    @cached_property
    def statics(self) -> Statics:
        return loaded_statics(self.fields)

    @cached_property
    def flow(self) -> TraceFlow:
        """The operations that the run applied to the traces."""
        return loaded_flow(self.fields, self.cube)

    @property
    def conditioning(self) -> Conditioning:
        return conditioning_in(self.flow)

    @property
    def removal(self) -> RemoveMultiples | None:
        """The multiple filter that the run applied, if any."""
        return self.flow.find(RemoveMultiples)

    @property
    def factor(self) -> float:
        """The vertical axis over the gathers' time: 1000 for gathers in depth, and else 1."""
        return 1000.0 if "depth" in self.fields.dims else 1.0

    def down(self, time: Doubles) -> Axis:
        """The vertical axis that spans these times."""
        label = "Depth (m)" if self.factor > 1 else "Two-way time (s)"
        return Axis(label, self.factor * time[0], self.factor * time[-1])

    @cached_property
    def models(self) -> dict[str, NodeModel]:
        """The `start`, and the `lower` and `upper` bounds."""
        if self.nodes is None:
            return {}
        inline, crossline, time = (self.nodes[name].values for name in self.nodes.start.dims)
        grid = NodeGrid(inline, crossline, TimeNodes(float(time[1]), len(time)))
        names = "start", "lower", "upper"
        return {name: NodeModel(grid, self.nodes[name].values.astype(float)) for name in names}

    def before(self, location: Doubles, time: Doubles) -> Doubles:
        """The sloth in (s/m)² that the result is compared with, on (location, time). It is that of
        the applied velocity, or of the start, or else zero."""
        if "v_applied" in self.fields:
            return self.stored.sample("v_applied", location, time) ** -2
        if self.models:
            return self.models["start"].sloth(location, time)
        return np.zeros((len(location), len(time)))

    def gathers(
        self, box: Box, supergather: tuple[int, int] = (1, 1), residual: bool = True
    ) -> Gathers:
        """The gathers in `box` as they were analysed, but with their multiples; and unless
        `residual`, without their residual statics."""
        flow = self.flow.without(RemoveMultiples)
        if not residual:
            statics = replace(self.statics, residual=None)
            flow = flow.replacing(ApplyStatics, ApplyStatics(statics))
        source = flow.with_headers(with_azimuth(self.cube, self.fields))
        return flow.apply(source.reader(box, supergather)())

    def primaries(self, gathers: Gathers) -> Gathers:
        """The `gathers` less their multiples, if the run removed those."""
        return self.removal.apply(gathers) if self.removal else gathers

    @cached_property
    def worst(self) -> list[NDArray[np.intp]]:
        """The (row, column) of the bins that most need checking."""
        lines = self.cube.survey.inline, self.cube.survey.crossline
        places = ((own["inline"], own["crossline"]) for own in self.summary["quality"]["worst"])
        return [np.array([*map(np.searchsorted, lines, place)]) for place in places]
