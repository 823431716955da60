"""A run's summary, and its report from what its folder holds."""

import json
import platform
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dsva import places
from dsva.errors import InputError
from dsva.formats import store
from dsva.formats.cube import Cube
from dsva.formats.names import DEPTH, GATHERS, MOVEOUT, NODES, STACKING, SUMMARY, VELOCITY
from dsva.formats.outputs import SIGNATURE, new_text
from dsva.report import contents
from dsva.report.page import Page
from dsva.report.results import Results
from dsva.storage import read_bytes
from dsva.workflow import registry

SUMMARY_VERSION = 1
_PACKAGES = ("dsva", "dask", "distributed", "numba", "numpy", "scipy", "segyio", "xarray", "zarr")


def write_summary(path: Path, content: dict[str, Any]) -> None:
    """Write `summary.json`, with its format version and the versions of the libraries."""
    versions = {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
    summary = (
        {"about": SIGNATURE, "format_version": SUMMARY_VERSION} | content | {"versions": versions}
    )
    with new_text(path) as file:
        file.write(json.dumps(summary, indent=1, allow_nan=False) + "\n")


def gathers_of(fields: xr.Dataset, path: Path) -> Path:
    """Where the store at `path` says that its gathers are."""
    named = fields.attrs.get("gathers", GATHERS)
    gathers = places.place(named)
    if gathers.is_absolute():
        return gathers
    beside = named.startswith("../") and places.is_url(path)  # a URL keeps such dots
    return path.parent.parent / named[3:] if beside else path.parent / named


def cube_of(fields: xr.Dataset, path: Path) -> Cube:
    """The gathers that the store at `path` was found from."""
    cube = Cube.open(gathers_of(fields, path))
    return cube.line(fields.attrs["line"]) if "line" in fields.attrs and not cube.migrated else cube


def report_page(
    folder: Path, summary: dict[str, Any] | None = None, named: Sequence[str] = ()
) -> Page:
    """The report of the run in `folder`. What judges the result comes first, and how it was
    reached after that. A run that has not written its `summary` yet passes it. More locations
    may be `named`, each as INLINE,CROSSLINE or as a CDP."""
    summary = summary or summary_of(folder)
    if "lines" in summary:
        if named:
            raise InputError(
                f"{folder} holds several 2-D lines. Name locations in a line's folder."
            )
        return contents.of_lines(summary)
    results = results_of(folder, summary)
    results = replace(results, named=[_bin_of(results, text) for text in named])
    page = contents.opening(results)
    for kind in (*registry.AFTER, *registry.BEFORE, *registry.METHODS):
        kind.report(page, results)
    contents.close(page, results)
    return page


def summary_of(folder: Path) -> dict[str, Any]:
    """That of a finished run."""
    try:
        summary = json.loads(read_bytes(folder / SUMMARY))
        summary["settings"]["surface"]["residual"], summary["settings"]["methods"]
        summary["verdict"]["text"], summary.get("lines") or summary["quality"]["worst"][0]
    except (OSError, ValueError, LookupError, TypeError):
        raise InputError(
            f"{folder} holds no {SUMMARY} of a finished run with quality measures. Give the --out "
            "folder of one, or run it again."
        ) from None
    return summary


def results_of(folder: Path, summary: dict[str, Any]) -> Results:
    """The stores of the run that has this `summary`."""
    residual, methods = summary["settings"]["surface"]["residual"], summary["settings"]["methods"]
    path = folder / (MOVEOUT if residual else VELOCITY)
    fields = store.open_store(path, path.stem)
    if "doubt" not in fields:
        raise InputError(f"{path} is not from the run that {SUMMARY} describes. Run it again.")
    nodes = None if residual else store.open_store(folder / NODES, "nodes")
    deep = any("depth" in kind.needs for kind in registry.METHODS if kind.name in methods)
    depth = store.open_store(folder / DEPTH, "depth") if deep else None
    cube, before = cube_of(fields, path), None
    if "pstm" in summary:
        stacking = store.open_store(folder / STACKING, "velocity")
        before = Results(folder, summary, cube_of(stacking, path), stacking, None, None)
    return Results(folder, summary, cube, fields, nodes, depth, before)


def _bin_of(results: Results, text: str) -> NDArray[np.intp]:
    survey = results.cube.survey
    match [int(own) if own.strip().lstrip("-").isdecimal() else None for own in text.split(",")]:
        case [int(cdp)]:
            there = survey.cdp == cdp
        case [int(inline), int(crossline)]:
            there = np.outer(survey.inline == inline, survey.crossline == crossline)
        case _:
            raise InputError(f"--at {text}: give INLINE,CROSSLINE or a CDP, in whole numbers.")
    if not len(found := np.argwhere(there & (survey.fold > 0))):
        raise InputError(
            f"--at {text}: no gather is there. The survey has inlines {survey.inline[0]} to "
            f"{survey.inline[-1]} and crosslines {survey.crossline[0]} to {survey.crossline[-1]}."
        )
    return found[0]
