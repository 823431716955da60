"""What a run leaves in its folder, from the finished model."""

import json
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from dsva.cluster import partition
from dsva.cluster.chunks import touched
from dsva.cluster.executor import Executor
from dsva.formats import store, velocity_store
from dsva.formats.cube import Cube
from dsva.formats.outputs import SIGNATURE, replacing
from dsva.pipeline.analyse import Analysis
from dsva.pipeline.products import new_section
from dsva.progress import Progress
from dsva.signal.stack import stack_gathers
from dsva.velocity.rms_kernel import Doubles

SUMMARY_VERSION = 1
_PACKAGES = ("dsva", "dask", "distributed", "numba", "numpy", "scipy", "segyio", "xarray", "zarr")


def write_fields(
    executor: Executor,
    path: Path,
    cube: Cube,
    recorded: dict[str, Any],
    analysis: Analysis,
    depth: bool,
    progress: Progress,
) -> None:
    survey, fields = cube.survey, analysis.fields
    with store.new_store(path, path.stem) as (scratch, attributes):
        attributes |= recorded
        parts = velocity_store.create_arrays(scratch, cube, fields.names, depth)
        store.write_small(scratch, False, **analysis.maps)
        calls = (
            (
                scratch,
                box,
                fields.part(survey, box),
                (survey.inline[box[0]], survey.crossline[box[1]]),
                survey.time,
                depth,
            )
            for box in parts
        )
        written = executor.stream(velocity_store.write_velocity, calls)
        list(progress.track(f"write {path.stem}", written, len(parts)))


def write_stack(
    executor: Executor,
    path: Path,
    cube: Cube,
    analysis: Analysis,
    conditioned: bool,
    progress: Progress,
) -> None:
    """One trace for every bin. Empty bins are zero and marked dead."""
    survey, model = cube.survey, analysis.fields.stacking
    removal, size = analysis.removal, analysis.conditioning.supergather
    slower = analysis.fields.v_rms_low
    parts = partition.chunks(survey, executor.chunk_bytes, size if removal else (1, 1))
    calls = (
        (
            analysis.source.reader(box),
            model.part(touched(model, survey, box)),
            analysis.conditioning,
            conditioned,
            removal,
            slower and slower.part(touched(slower, survey, box)),
        )
        for box in parts
    )
    amplitudes = "filtered and gained" if conditioned else "with recorded amplitudes"
    text = f"Stack, {amplitudes}" + ", less multiples" * bool(removal)
    with new_section(path, cube, text) as fill:
        for part in progress.track("stack", executor.stream(stack_gathers, calls), len(parts)):
            fill(*part)


def write_nodes(path: Path, nodes: dict[str, Doubles]) -> None:
    with store.new_store(path, "nodes") as (scratch, _):
        store.write_small(scratch, False, **nodes)


def write_table(path: Path, columns: dict[str, Doubles]) -> None:
    header = f"# {SIGNATURE}; in s, m and m/s\n{','.join(columns)}"
    with replacing(path) as scratch:
        np.savetxt(
            scratch, np.transpose([*columns.values()]), "%.7g", ",", header=header, comments=""
        )


def write_page(path: Path, html: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(f"<!-- {SIGNATURE} -->\n{html}", encoding="utf-8")


def write_summary(path: Path, content: dict[str, Any]) -> None:
    versions = {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
    summary = (
        {"about": SIGNATURE, "format_version": SUMMARY_VERSION} | content | {"versions": versions}
    )
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(summary, indent=1, allow_nan=False) + "\n")
