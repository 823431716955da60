"""One gather before and after moveout, beside what was found there."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from dsva.formats.outputs import SIGNATURE, replacing
from dsva.formats.store import describe
from dsva.formats.velocity_store import Fields
from dsva.signal.demultiple import Demultiple
from dsva.signal.stack import flatten
from dsva.survey.gathers import Gathers
from dsva.velocity.anisotropy import VtiModel
from dsva.velocity.nodes import NodeModel
from dsva.velocity.rms_kernel import Doubles


def draw_gather(
    path: Path,
    gather: Gathers,
    start: NodeModel | None,
    found: Fields,
    removal: Demultiple | None,
    stretch: float,
    depth: bool,
) -> None:
    where, time = gather.location, gather.time.values
    sloth, down = found.stacking.sloth(where, time), time * describe("time", depth).factor
    bend = found.stacking.bend(where, time)
    panels = {"As recorded": gather.traces, "Corrected": flatten(gather, sloth, stretch, bend)}
    if applied := found.applied:
        del panels["As recorded"]
        panels = {"As given": flatten(gather, applied.sloth(where, time), stretch)} | panels
    if removal:
        panels["Less multiples"] = flatten(removal.primaries(gather, sloth), sloth, stretch, bend)
    columns = len(panels) + 1 + bool(bend)
    figure = Figure(figsize=(3.7 * columns, 7), layout="constrained")
    row = figure.subplots(1, columns, sharey=True)
    images, curves = row[: len(panels)], row[len(panels)]
    if isinstance(found.model, VtiModel):
        _draw_eta(row[-1], found.model, where, time)
    clip, count = np.quantile(np.abs(gather.traces), 0.99) or 1, len(gather.traces)
    ticks = np.unique(np.linspace(0, count - 1, 5).round().astype(int))
    for axes, (title, traces) in zip(images, panels.items(), strict=True):
        extent = (-0.5, count - 0.5, down[-1], down[0])
        axes.imshow(traces.T, "gray_r", aspect="auto", vmin=-clip, vmax=clip, extent=extent)
        axes.set_xticks(ticks, [f"{offset:.0f}" for offset in gather.offset[ticks]])
        axes.set(title=title, xlabel="Offset (m)")
    images[0].set_ylabel("Depth (m)" if depth else "Two-way time (s)")
    if start and (model := found.model):
        v_interval = model.grid.time.v_interval(model.columns(where), time)[0]
        curves.plot(start.v_rms(where, time)[0], down, ":", color="0.4", label="RMS, start")
        curves.plot(sloth[0] ** -0.5, down, color="C0", label="RMS")
        curves.plot(v_interval, down, "C1", label="Interval")
        if found.zone:
            _shade(curves, down, found.zone.holds(where, time)[0], "Too few offsets")
        curves.set(title="Velocity", xlabel="m/s")
        curves.legend(loc="upper right")
    else:
        curves.axvline(0, color="0.4", linestyle=":")
        curves.plot(1e6 * sloth[0], down, color="C0")
        curves.set(title="Residual moveout", xlabel="(m/m)²" if depth else "(s/km)²")
    curves.grid(alpha=0.3)
    figure.suptitle(f"Inline {where[0, 0]:.0f}, crossline {where[0, 1]:.0f}, filtered and gained")
    with replacing(path) as scratch:
        figure.savefig(scratch, format="png", dpi=100, metadata={"Software": SIGNATURE})


def _draw_eta(axes: Axes, model: VtiModel, where: Doubles, time: Doubles) -> None:
    axes.plot(model.bend(where, time).eta[0], time, "C0", label="Effective")
    axes.plot(model.sample(model.eta_interval, where, time)[0], time, "C1", label="Interval")
    _shade(axes, time, model.sample(model.held, where, time)[0] > 0.5, "Held at the prior")
    axes.set(title="Eta")
    axes.legend(loc="upper right")
    axes.grid(alpha=0.3)


def _shade(axes: Axes, down: Doubles, zone: NDArray, label: str) -> None:
    transform = axes.get_yaxis_transform()
    axes.fill_betweenx(down, 0, 1, zone.tolist(), label=label, color="0.88", transform=transform)
