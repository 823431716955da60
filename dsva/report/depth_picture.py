"""Model, image and gathers along one line, before and after a method that works in depth."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dsva.formats.outputs import SIGNATURE, replacing
from dsva.signal.angles import angle_gathers
from dsva.signal.moveout_kernel import Floats
from dsva.velocity.rms_kernel import Doubles

_GATHERS, _ANGLES = 5, np.arange(0, 46, 2.0)


def draw_depth(
    path: Path,
    title: str,
    axes: tuple[Doubles, Doubles, Doubles],
    rows: dict[str, tuple[Doubles, Floats]],
) -> None:
    """Each row is a velocity on (distance, depth), and an image on these `axes`: distance,
    half-offset and depth."""
    distance, half_offset, depth = axes
    figure = Figure(figsize=(17, 4.2 * len(rows) + 0.4), layout="constrained")
    panels = figure.subplots(len(rows), 4, sharey=True, squeeze=False, width_ratios=[3, 3, 2, 2])
    speeds = np.array([velocity for velocity, _ in rows.values()])
    clip = (
        max(
            np.quantile(np.abs(image[:, len(half_offset) // 2]), 0.995)
            for _, image in rows.values()
        )
        or 1
    )
    chosen = np.linspace(0, len(distance) - 1, _GATHERS + 2)[1:-1].round().astype(int)
    extent, grey = (distance[0], distance[-1], depth[-1], 0), {"cmap": "gray_r", "aspect": "auto"}
    for (name, (velocity, image)), (model, section, offsets, angles) in zip(
        rows.items(), panels, strict=True
    ):
        shown = model.imshow(
            velocity.T, aspect="auto", extent=extent, vmin=speeds.min(), vmax=speeds.max()
        )
        figure.colorbar(shown, label="m/s")
        model.set(title=f"{name}: velocity", xlabel="Distance (m)", ylabel="Depth (m)")
        section.imshow(
            image[:, len(half_offset) // 2].T, extent=extent, vmin=-clip, vmax=clip, **grey
        )
        section.set(title="Image", xlabel="Distance (m)")
        slanted = angle_gathers(image[chosen], half_offset, depth[1], _ANGLES)
        kinds = {
            f"Half-offsets to ±{half_offset[-1]:.0f} m": (offsets, image[chosen], clip),
            f"Angles, 0 to {_ANGLES[-1]:.0f}°": (
                angles,
                slanted,
                np.quantile(np.abs(slanted), 0.995) or 1,
            ),
        }
        for label, (panel, gathers, most) in kinds.items():
            side_by_side = np.pad(gathers, ((0, 0), (1, 1), (0, 0))).reshape(-1, len(depth))
            panel.imshow(
                side_by_side.T,
                extent=(-0.5, _GATHERS - 0.5, depth[-1], 0),
                vmin=-most,
                vmax=most,
                **grey,
            )
            panel.set_xticks(range(_GATHERS), [f"{x:.0f}" for x in distance[chosen]])
            panel.set(title=label, xlabel="Gather at (m)")
    figure.suptitle(title)
    with replacing(path) as scratch:
        figure.savefig(scratch, format="png", dpi=100, metadata={"Software": SIGNATURE})
