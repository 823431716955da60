"""Model, image and gathers along one line, before and after a method that works in depth."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from dsva.formats.outputs import SIGNATURE, replacing
from dsva.signal.moveout_kernel import Floats
from dsva.velocity.rms_kernel import Doubles

_GATHERS = 5


class Row(NamedTuple):
    """On (distance, depth), with the gathers' traces between the two."""

    velocity: Doubles
    image: Floats
    gathers: dict[str, Floats]
    skeleton: Floats | None = None


def draw_depth(
    path: Path, title: str, distance: Doubles, depth: Doubles, rows: dict[str, Row]
) -> None:
    figure = Figure(figsize=(17, 4.2 * len(rows) + 0.4), layout="constrained")
    widths = [3, 3] + [2] * len(rows["Result"].gathers)
    grid = figure.subplots(len(rows), len(widths), sharey=True, squeeze=False, width_ratios=widths)
    speeds = np.array([row.velocity for row in rows.values()])
    chosen = np.linspace(0, len(distance) - 1, _GATHERS + 2)[1:-1].round().astype(int)
    extent = distance[0], distance[-1], depth[-1], 0

    def grey(*traces: Floats) -> dict[str, Any]:
        most = max(np.quantile(np.abs(own), 0.995) for own in traces) or 1
        return {"cmap": "gray_r", "aspect": "auto", "vmin": -most, "vmax": most}

    for (name, row), (model, section, *panels) in zip(rows.items(), grid, strict=True):
        shown = model.imshow(
            row.velocity.T, aspect="auto", extent=extent, vmin=speeds.min(), vmax=speeds.max()
        )
        figure.colorbar(shown, label="m/s")
        model.set(title=f"{name}: velocity", xlabel="Distance (m)", ylabel="Depth (m)")
        section.imshow(row.image.T, extent=extent, **grey(*(own.image for own in rows.values())))
        section.set(title="Image", xlabel="Distance (m)")
        if row.skeleton is not None:
            at = np.nonzero(np.isfinite(row.skeleton))
            most = np.quantile(np.r_[np.abs(row.skeleton[at] - 100), 0], 0.99) + 1
            colours = {"cmap": "coolwarm", "vmin": 100 - most, "vmax": 100 + most}
            dots = section.scatter(distance[at[0]], depth[at[1]], 4, row.skeleton[at], **colours)
            figure.colorbar(dots, label="Pick, % of the model")
            section.set(title="Image and skeleton")
        for panel, (label, gathers) in zip(panels, row.gathers.items(), strict=True):
            side_by_side = np.pad(gathers[chosen], ((0, 0), (1, 1), (0, 0))).reshape(-1, len(depth))
            scale = grey(*(own.gathers[label][chosen] for own in rows.values()))
            panel.imshow(side_by_side.T, extent=(-0.5, _GATHERS - 0.5, depth[-1], 0), **scale)
            panel.set_xticks(range(_GATHERS), [f"{x:.0f}" for x in distance[chosen]])
            panel.set(title=label, xlabel="Gather at (m)")
    figure.suptitle(title)
    with replacing(path) as scratch:
        figure.savefig(scratch, format="png", dpi=100, metadata={"Software": SIGNATURE})
