"""Access to the summary, gathers and velocities of a finished run, for drawing its figures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

from dsva.array_types import FloatArray, IndexArray
from dsva.cluster.threads import run_in_threads
from dsva.exports.traces import with_azimuth
from dsva.flow.conditioning import get_conditioning
from dsva.flow.demultiple import RemoveMultiples
from dsva.flow.serialization import load_flow
from dsva.flow.statics import ApplyStatics, load_statics
from dsva.flow.trace_flow import TraceFlow
from dsva.formats.cube import GatherCube
from dsva.formats.velocity_store import StoredVelocity
from dsva.processing.conditioning import Conditioning
from dsva.processing.statics import Statics
from dsva.report.plots import Axis
from dsva.survey.axes import Box
from dsva.survey.gathers import Gathers
from dsva.velocity.nodes import NodeGrid, NodeModel, TimeNodes

_MAX_THREADS = 4
"""The most threads that prepare figures. Much of this work holds Python's lock."""


@dataclass(frozen=True)
class RunResults:
    """The summary, the gathers and the stores in the folder of a finished run."""

    folder: Path
    summary: dict[str, Any]
    """The contents of `summary.json`."""
    cube: GatherCube
    """The gathers that were analysed. After time migration, these are the image gathers."""
    fields: xr.Dataset
    """The velocities and the quality measures at every bin."""
    nodes: xr.Dataset | None
    """The initial model, the bounds and the result at the nodes of the model. It is None if the run
    measured only residual moveout."""
    depth: xr.Dataset | None
    """The model and the images in depth, if the run made them."""
    before_migration: "RunResults | None" = None
    """The recorded gathers with their stacking velocity, if `cube` holds image gathers."""
    requested_bins: Sequence[IndexArray] = ()
    """The (row, column) of each extra bin that the user asked to see in the report."""

    @cached_property
    def stored_fields(self) -> StoredVelocity:
        """A reader that samples the stored fields at any locations and times."""
        return StoredVelocity(self.fields)

    def compute_in_threads(self, function: Callable[..., Any], calls: list[tuple]) -> list[Any]:
        """Return `function(*arguments)` for each tuple in `calls`, on the run's cores."""
        run_cores = self.summary.get("derived", {}).get("workers") or 1
        return run_in_threads(function, calls, min(run_cores, CPU_COUNT, _MAX_THREADS))

    @cached_property
    def statics(self) -> Statics:
        """The static corrections and the datum that the run used."""
        return load_statics(self.fields)

    @cached_property
    def flow(self) -> TraceFlow:
        """The operations that the run applied to the traces, in order."""
        return load_flow(self.fields, self.cube)

    @property
    def conditioning(self) -> Conditioning:
        """The mute, band-pass filter and gain that the run applied before the analysis."""
        return get_conditioning(self.flow)

    @property
    def multiple_filter(self) -> RemoveMultiples | None:
        """The multiple filter that the run applied, or None if it removed no multiples."""
        return self.flow.find(RemoveMultiples)

    @property
    def is_in_depth(self) -> bool:
        """Whether the gathers are in depth. Their "time" axis then holds km in place of seconds."""
        return "depth" in self.fields.dims

    @property
    def vertical_scale(self) -> float:
        """The factor that converts the gathers' time axis to the vertical axis of a plot.

        Gathers in depth hold km in place of seconds, and are plotted in m, so their factor is 1000.
        The factor of gathers in time is 1.
        """
        return 1000.0 if self.is_in_depth else 1.0

    def vertical_axis(self, time: FloatArray) -> Axis:
        """Make the vertical axis of a plot that spans the samples `time` of the gathers.

        The axis is two-way time in s, or depth in m if the gathers are in depth.
        """
        label = "Depth (m)" if self.is_in_depth else "Two-way time (s)"
        datum = self.statics.datum
        if datum and datum.is_final and not self.is_in_depth:  # The exports have other times.
            label = "Two-way time from the floating datum (s)"
        return Axis(label, self.vertical_scale * time[0], self.vertical_scale * time[-1])

    @cached_property
    def node_models(self) -> dict[str, NodeModel]:
        """The initial velocity model and its bounds, under the keys `start`, `lower` and `upper`.

        The mapping is empty if the run measured only residual moveout, and so has no model.
        """
        if self.nodes is None:
            return {}
        inline, crossline, time = (self.nodes[name].values for name in self.nodes.start.dims)
        # The node times are regular and begin at zero, so the second time is their spacing.
        grid = NodeGrid(inline, crossline, TimeNodes(float(time[1]), len(time)))
        return {
            name: NodeModel(grid, self.nodes[name].values.astype(float))
            for name in ("start", "lower", "upper")
        }

    def reference_sloth(self, location: FloatArray, time: FloatArray) -> FloatArray:
        """Return the sloth (1 / v_rms²) that the figures show as "before" the analysis.

        It comes from the NMO velocity that had been applied to the input, if there is one, and
        otherwise from the initial model. With neither it is zero, which means no moveout.

        `location` holds inline and crossline numbers on (location, 2), and `time` is two-way time
        in s. The result is in (s/m)², on (location, time).
        """
        if "v_applied" in self.fields:
            return self.stored_fields.sample("v_applied", location, time) ** -2
        if self.node_models:
            return self.node_models["start"].sloth(location, time)
        return np.zeros((len(location), len(time)))

    def read_gathers(
        self,
        box: Box,
        supergather: tuple[int, int] = (1, 1),
        with_residual_statics: bool = True,
        with_water_statics: bool = True,
    ) -> Gathers:
        """Read gathers and process them as the run did, except that multiples are not removed.

        Parameters
        ----------
        box
            The rectangle of bins to read, as slices of inline and crossline indices.
        supergather
            The numbers of inlines and of crosslines that are merged into each gather.
        with_residual_statics
            Whether to apply the residual statics.
        with_water_statics
            Whether to apply the water-column statics. Any other statics are always applied.
        """
        flow = self.flow.without(RemoveMultiples)
        statics = self.statics
        if not with_residual_statics:
            statics = replace(statics, residual_statics=None)
        if not with_water_statics:
            statics = replace(statics, water=None)
        if not (with_residual_statics and with_water_statics):
            flow = flow.with_replaced(ApplyStatics, ApplyStatics(statics))
        source = self.flow.attach_headers(with_azimuth(self.cube, self.fields))
        read = source.reader(box, supergather)
        return flow.apply(read())

    def remove_multiples(self, gathers: Gathers) -> Gathers:
        """Apply the run's multiple filter to the `gathers`. If it had none, they are unchanged."""
        return self.multiple_filter.apply(gathers) if self.multiple_filter else gathers

    @cached_property
    def worst_bins(self) -> list[IndexArray]:
        """The (row, column) of each bin that the quality control lists for checking.

        The worst bin comes first. A row is an index of an inline, and a column of a crossline.
        """
        survey = self.cube.survey
        bins = []
        for location in self.summary["quality"]["worst"]:
            row = np.searchsorted(survey.inline, location["inline"])
            column = np.searchsorted(survey.crossline, location["crossline"])
            bins.append(np.array([row, column]))
        return bins
