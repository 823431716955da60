"""The names in a run's folder, and reading them back."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from dsva import places
from dsva.errors import InputError
from dsva.formats import store
from dsva.formats.cube import Cube
from dsva.report.results import Results

GATHERS, VELOCITY, MOVEOUT, NODES = "gathers.zarr", "velocity.zarr", "moveout.zarr", "nodes.zarr"
SEMBLANCE, DEPTH, STACK, IMAGE = "semblance.zarr", "depth.zarr", "stack.sgy", "image.sgy"
REPORT, SUMMARY, PERFORMANCE = "report.html", "summary.json", "performance.html"
PICKS = {"vti": "vti-picks.csv", "crp": "skeleton.csv"}


def gathers_of(fields: xr.Dataset, path: Path) -> Path:
    """Where the store at `path` says that its gathers are."""
    named = fields.attrs.get("gathers", GATHERS)
    gathers = places.place(named)
    return gathers if gathers.is_absolute() else path.parent / named


def read_results(folder: Path, summary: dict[str, Any] | None = None) -> Results:
    try:
        summary = summary or json.loads((folder / SUMMARY).read_bytes())
        assert summary
        residual, methods = (
            summary["settings"]["surface"]["residual"],
            summary["settings"]["methods"],
        )
        summary["verdict"]["text"], summary["quality"]["worst"][0]
    except (OSError, ValueError, LookupError, TypeError, AssertionError):
        raise InputError(
            f"{folder} holds no {SUMMARY} of a finished run with quality measures. Give the --out "
            "folder of one, or run it again."
        ) from None
    path = folder / (MOVEOUT if residual else VELOCITY)
    fields = store.open_store(path, path.stem)
    if "doubt" not in fields:
        raise InputError(f"{path} is not from the run that {SUMMARY} describes. Run it again.")
    nodes = None if residual else store.open_store(folder / NODES, "nodes")
    depth = store.open_store(folder / DEPTH, "depth") if {"wemva", "crp"} & {*methods} else None
    return Results(summary, Cube.open(gathers_of(fields, path)), fields, nodes, depth)
