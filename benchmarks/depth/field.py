"""The depth methods on two short land lines: flatness at left-out offsets, and stability.

python -m benchmarks.depth.field FOLDER [METHOD ...]

Each line is analysed in time first. The depth method then runs from that result, and again from the
same result made 0.1% faster and 0.1% slower.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import xarray as xr

import dsva
from benchmarks.depth.earths import MODELS
from dsva.workflow import methods

LINES = ["records/loma-blanca-line.sgy", "field/east-texas-line.sgy"]


def run_from_scaled_start(file, folder, method, factor):
    """The method's entry in the summary, and its model."""
    prepare_depth_start = methods.prepare_depth_start

    def scaled(*arguments, **keywords):
        depth = prepare_depth_start(*arguments, **keywords)
        return replace(depth, start=depth.start.with_values(factor * depth.start.values))

    with patch.object(methods, "prepare_depth_start", scaled):
        dsva.run(file, folder, {"methods": ["dsva", method]})
    summary = json.loads((folder / "summary.json").read_text())
    return summary, xr.open_zarr(folder / "depth.zarr").v_interval.values


def row(folder, line, method):
    file = MODELS.parent / line
    (_, slower), (_, faster), (summary, model) = (
        run_from_scaled_start(file, folder / f"{file.stem}-{method}", method, factor)
        for factor in (0.999, 1.001, 1)
    )
    moves = 100 * np.abs(np.array([slower, faster]) / model - 1)
    left_out = summary["methods"][-1]["left_out"]
    cells = (
        "{:.3f}, {:.3f}".format(*left_out["flatness"]),
        f"{left_out['kept_fraction']:.0%}",
        f"{moves.mean(axis=(1, 2, 3)).max():.2f}, {moves.max():.2f}",
        f"{summary['depth_quality']['deviation']:.1f}",
        summary["verdict"]["level"],
    )
    return "| " + " | ".join([file.stem, method, *cells]) + " |"


if __name__ == "__main__":
    print("| Line | Method | Flatness: start, result | Kept | Moved by, %: mean, most ", end="")
    print("| Deviation, % | Verdict |")
    print("|---" * 7 + "|")
    for method in sys.argv[2:] or ["crp"]:
        for line in LINES:
            print(row(Path(sys.argv[1]), line, method), flush=True)
