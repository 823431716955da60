"""One gather before and after moveout, beside its velocity."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dsva.formats.outputs import SIGNATURE, replacing
from dsva.signal.stack import flatten
from dsva.survey.gathers import Gathers
from dsva.velocity.nodes import NodeModel


def draw_gather(
    path: Path, gather: Gathers, start: NodeModel, model: NodeModel, stretch: float
) -> None:
    time, where = gather.time.values, gather.location
    v_rms = model.v_rms(where, time)
    figure = Figure(figsize=(11, 7), layout="constrained")
    before, after, curves = figure.subplots(1, 3, sharey=True)
    clip, count = np.quantile(np.abs(gather.traces), 0.99) or 1.0, len(gather.offset)
    ticks = np.unique(np.linspace(0, count - 1, 5).round().astype(int))
    panels = {"As recorded": gather.traces, "Corrected": flatten(gather, v_rms, stretch)}
    for axes, (title, traces) in zip((before, after), panels.items(), strict=True):
        extent = (-0.5, count - 0.5, time[-1], time[0])
        axes.imshow(traces.T, "gray_r", aspect="auto", vmin=-clip, vmax=clip, extent=extent)
        axes.set_xticks(ticks, [f"{offset:.0f}" for offset in gather.offset[ticks]])
        axes.set(title=title, xlabel="Offset (m)")
    before.set_ylabel("Two-way time (s)")
    curves.plot(start.v_rms(where, time)[0], time, ":", color="0.4", label="RMS, start")
    curves.plot(v_rms[0], time, color="C0", label="RMS")
    curves.plot(
        model.grid.time.v_interval(model.columns(where), time)[0], time, "C1", label="Interval"
    )
    curves.set(title="Velocity", xlabel="m/s")
    curves.grid(alpha=0.3)
    curves.legend(loc="upper right")
    figure.suptitle(f"Inline {where[0, 0]:.0f}, crossline {where[0, 1]:.0f}, filtered and gained")
    with replacing(path) as scratch:
        figure.savefig(scratch, format="png", dpi=100, metadata={"Software": SIGNATURE})
