"""Write and read the summary of a run, and build its report from the files in its folder."""

import json
import platform
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dsva import filesystem
from dsva.array_types import IndexArray
from dsva.errors import InputError
from dsva.formats import store
from dsva.formats.cube import GatherCube
from dsva.formats.file_names import (
    DEPTH_STORE,
    MOVEOUT_STORE,
    NODES_STORE,
    STACKING_VELOCITY_STORE,
    SUMMARY_FILE,
    VELOCITY_STORE,
)
from dsva.formats.outputs import SIGNATURE, new_text_file
from dsva.methods.azimuth import figures as azimuth
from dsva.methods.pstm import figures as migration
from dsva.report import contents
from dsva.report.page import ReportPage
from dsva.report.results import RunResults
from dsva.steps import demultiple, dip
from dsva.steps.depth import figures as depth_model
from dsva.steps.given_velocity import figures as given_velocity
from dsva.steps.manual_picks import step as manual_picks
from dsva.steps.quality import figures as quality
from dsva.steps.stack import figures as stack
from dsva.steps.statics import figures as statics
from dsva.steps.statics import water_figures as water_statics
from dsva.steps.velocity_field import figures as velocity
from dsva.steps.wells import figures as wells
from dsva.storage import read_bytes
from dsva.workflow.rerun_record import describe_stale_rerun
from dsva.workflow.settings import DEPTH_METHODS
from dsva.workflow.staleness import (
    describe_run_mismatch,
    describe_stale_gathers,
    locate_gathers,
    made_image_gathers,
    raise_if_stale,
)

_REPORT_SECTION_MODULES = (
    migration,
    velocity,
    depth_model,
    manual_picks,
    given_velocity,
    dip,
    quality,
    wells,
    statics,
    water_statics,
    stack,
    demultiple,
    azimuth,
)
"""The modules whose function `add_report_section` adds a section to the report, in page order.
They follow the verdict and the stack."""
_SMALL_STORE_BYTES = 50e6
"""A velocity store of fewer bytes than this is read into memory at once for the report, which is
quicker than many small reads. A larger store is read piece by piece to save memory."""
SUMMARY_VERSION = 1
"""The version of the format of `summary.json`. It is written into the file for other programs."""
_RECORDED_PACKAGES = (
    "dsva",
    "dask",
    "distributed",
    "numba",
    "numpy",
    "scipy",
    "segyio",
    "xarray",
    "zarr",
)
"""The packages whose versions are written into the summary, so that a run can be reproduced."""


def write_summary(path: Path, content: dict[str, Any]) -> None:
    """Write the `content` of a run's summary as JSON, with format and software versions added."""
    versions = {"python": platform.python_version()}
    versions |= {package: version(package) for package in _RECORDED_PACKAGES}
    heading = {"about": SIGNATURE, "format_version": SUMMARY_VERSION}
    summary = heading | content | {"versions": versions}
    with new_text_file(path) as file:
        file.write(json.dumps(summary, indent=1, allow_nan=False) + "\n")


def open_gathers_of_store(fields: xr.Dataset, path: Path) -> GatherCube:
    """Open the gathers from which a velocity store was estimated.

    `fields` is the open velocity store, and `path` is its location. If the velocity belongs to one
    of several 2-D lines, only the gathers on this line are returned.

    Raises `InputError` if the gathers have been replaced since the velocity was estimated.
    """
    gathers_path = locate_gathers(fields.attrs, path)
    cube = GatherCube.open(gathers_path)
    if made_image_gathers(fields.attrs, path):
        raise_if_stale(describe_run_mismatch(gathers_path, cube.dataset.attrs, fields, path))
    else:
        raise_if_stale(describe_stale_gathers(fields, path))
    # All lines share one store of ingested gathers, but each line has a separate migrated store.
    if "line" in fields.attrs and not cube.is_migrated:
        return cube.select_line(fields.attrs["line"])
    return cube


def build_report(
    folder: Path, summary: dict[str, Any] | None = None, extra_locations: Sequence[str] = ()
) -> ReportPage:
    """Build the report page of a run from the files in its results folder.

    The page opens with the verdict, the stack and the velocity. The quality control and the details
    of the processing follow. For a folder with several 2-D lines, the page is an overview of the
    lines.

    Parameters
    ----------
    folder
        The results folder of the run.
    summary
        The run's summary, if it has not been written yet. By default it is read from the folder.
    extra_locations
        Further gathers to show, each as the text "INLINE,CROSSLINE" or as a CDP number.
    """
    stale_message = None if summary else describe_stale_rerun(folder)
    summary = summary or read_summary(folder)
    if stale_message:
        verdict = summary["verdict"]
        level = "poor" if verdict["level"] == "poor" else "check"
        summary["verdict"] = {"level": level, "text": f"{stale_message} {verdict['text']}"}
    if "lines" in summary:
        if extra_locations:
            raise InputError(
                f"{folder} holds several 2-D lines. Name locations in a line's folder."
            )
        return contents.multi_line_report(summary)

    results = open_results(folder, summary)
    if results.fields.nbytes < _SMALL_STORE_BYTES:
        with store.report_damage(folder):
            results.fields.load()
    requested_bins = [_find_bin(results, location) for location in extra_locations]
    results = replace(results, requested_bins=requested_bins)

    page = contents.start_report(results)
    stack.add_stack_section(page, results)
    for module in _REPORT_SECTION_MODULES:
        module.add_report_section(page, results)
    contents.finish_report(page, results)
    return page


def resolve_settings_path(summary: dict[str, Any], name: str) -> Path:
    """Return the path of a file that is named in the settings of a finished run.

    A relative `name` is taken from the directory in which the run was started, which the run's
    `summary` records.
    """
    if filesystem.is_url(name):
        return filesystem.to_path(name)
    return starting_directory(summary) / name


def starting_directory(summary: dict[str, Any]) -> Path:
    """Return the directory in which a run was started, or the current one if it has gone."""
    directory = Path(summary.get("started_in", ""))
    return directory if directory.is_dir() else Path()


def read_summary(folder: Path) -> dict[str, Any]:
    """Read `summary.json` from the results `folder` of a finished run.

    Raises `InputError` if the file is missing or unreadable, or lacks an essential entry.
    """
    try:
        summary = json.loads(read_bytes(folder / SUMMARY_FILE))
        # These entries are looked up only to make sure that they exist.
        _ = summary["settings"]["surface"]["residual"]
        _ = summary["settings"]["methods"]
        _ = summary["verdict"]["text"]
        if not summary.get("lines"):
            _ = summary["quality"]["worst"][0]
    except (OSError, ValueError, LookupError, TypeError):
        raise InputError(
            f"{folder} holds no {SUMMARY_FILE} of a finished run with quality measures. Give the "
            "--out folder of one, or run it again."
        ) from None
    return summary


def open_results(folder: Path, summary: dict[str, Any]) -> RunResults:
    """Open the stores in a run's results `folder`, together with the gathers that it analysed.

    The settings in the run's `summary` say which stores to expect. Raises `InputError` if the
    summary, the stores and the gathers do not all belong to the same run.
    """
    is_residual_moveout = summary["settings"]["surface"]["residual"]
    path = folder / (MOVEOUT_STORE if is_residual_moveout else VELOCITY_STORE)
    fields = store.open_store(path, path.stem)
    raise_if_stale(describe_stale_gathers(fields, path))
    raise_if_stale(describe_run_mismatch(folder / SUMMARY_FILE, summary, fields, path))
    if "doubt" not in fields:  # The quality control of a run always writes this variable.
        raise InputError(f"{path} is not from the run that {SUMMARY_FILE} describes. Run it again.")

    def open_store_of_same_run(name: str, kind: str) -> xr.Dataset:
        """Open another store in the folder, and check that it matches the main store."""
        dataset = store.open_store(folder / name, kind)
        raise_if_stale(describe_run_mismatch(folder / name, dataset.attrs, fields, path))
        return dataset

    methods = set(summary["settings"]["methods"])
    nodes = None
    if not is_residual_moveout:
        nodes = open_store_of_same_run(NODES_STORE, "nodes")
    depth = None
    if methods.intersection(DEPTH_METHODS):
        depth = open_store_of_same_run(DEPTH_STORE, "depth")
    unmigrated = None
    if "pstm" in methods:
        stacking_fields = open_store_of_same_run(STACKING_VELOCITY_STORE, "velocity")
        unmigrated_cube = open_gathers_of_store(stacking_fields, path)
        unmigrated = RunResults(
            folder, summary, unmigrated_cube, stacking_fields, nodes=None, depth=None
        )
    cube = open_gathers_of_store(fields, path)
    return RunResults(folder, summary, cube, fields, nodes, depth, unmigrated)


def _find_bin(results: RunResults, location: str) -> IndexArray:
    """Return the row and column index of the bin that the user names with the option `--at`.

    `location` is a CDP number, or the text "INLINE,CROSSLINE". Raises `InputError` if it has
    another form, or if the survey has no traces there.
    """
    survey = results.cube.survey
    numbers = [
        int(word) if word.strip().lstrip("-").isdecimal() else None for word in location.split(",")
    ]
    match numbers:
        case [int(cdp)]:
            is_named_bin = survey.cdp == cdp
        case [int(inline), int(crossline)]:
            is_named_bin = np.outer(survey.inline == inline, survey.crossline == crossline)
        case _:
            raise InputError(f"--at {location}: give INLINE,CROSSLINE or a CDP, in whole numbers.")

    matching_bins = np.argwhere(is_named_bin & (survey.fold > 0))
    if not len(matching_bins):
        extent = f"{survey.crossline_name}s {survey.crossline[0]} to {survey.crossline[-1]}"
        if not survey.is_2d:
            extent = f"inlines {survey.inline[0]} to {survey.inline[-1]} and {extent}"
        raise InputError(f"--at {location}: no gather is there. The survey has {extent}.")
    return matching_bins[0]
