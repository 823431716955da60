"""Add new files to an ingested survey, without reading the files that it already holds.

The workers merge the stored traces and the new traces into a second store, which replaces the first
only when it is complete. This module checks the request, and `ingest` does the work.
"""

import shlex
from contextlib import nullcontext
from pathlib import Path

from dsva import filesystem
from dsva.cluster.executor import Executor
from dsva.errors import InputError, explain_write_errors
from dsva.formats import store
from dsva.formats.catalogue import InputFiles
from dsva.formats.cube import GatherCube
from dsva.formats.file_names import GATHERS_STORE, SUMMARY_FILE
from dsva.formats.kept_copies import start_records
from dsva.formats.outputs import check_replaceable, restore_after_interruption
from dsva.formats.settings import SELECTION_SETTINGS, InputSettings
from dsva.formats.store_history import identify_files, match_files
from dsva.formats.store_settings import (
    SETTINGS_ATTRIBUTE,
    check_settings_for_gathers,
    repeats_ingest,
)
from dsva.formats.stored_survey import StoredSurvey
from dsva.progress import Progress
from dsva.storage import exists, read_bytes
from dsva.workflow import status
from dsva.workflow.ingest import ingest
from dsva.workflow.run import jobs_folder
from dsva.workflow.settings import Settings

_BINNING_SETTINGS = ("binning", "grid", "line", "separate_lines", "headers", "statics")
"""The `input` settings that the store has already decided for all of its traces."""

_TRACE_SETTINGS = ("mutes", "component", *SELECTION_SETTINGS)
"""The `input` settings that are taken from the store if it records them. For a store of an earlier
release, the user must give them again."""


def run_append(settings: Settings, path: Path, progress: Progress) -> None:
    """Add the traces of the input files to the store of gathers at `path`.

    If this raises an error or is interrupted, the store stays as it was.
    """
    _require_local_store(path, settings.input)
    files = InputFiles(settings.input, progress)
    request = " ".join(identify_files(files.paths)).encode()
    # This file exists until the command has ended. It tells a command that was stopped at the last
    # moment from a mistaken request to add the same files twice.
    unfinished_request = path.with_name(f".dsva-appending-{path.name}")
    was_interrupted = exists(unfinished_request) and read_bytes(unfinished_request) == request

    is_in_results_folder = path.name == GATHERS_STORE
    with status.hold_folder(path.parent, progress) if is_in_results_folder else nullcontext():
        stored = StoredSurvey(path)
        repeats = {file: name for name, file in match_files(stored.attributes, files.paths) if file}
        if was_interrupted and len(repeats) == len(files.paths):
            progress.note(f"The interrupted command had already added the files to {path}.")
        else:
            _refuse_repeats(repeats, path)
            input_settings = _inherit_settings(settings.input, stored, progress)
            start_records(path.parent)
            with explain_write_errors(path):
                filesystem.write_atomically(unfinished_request, request)
            workload = files.nbytes + stored.survey.nbytes
            try:
                with Executor(
                    settings.cluster, workload, progress, jobs_folder(path.parent)
                ) as executor:
                    ingest(
                        executor,
                        files,
                        input_settings,
                        path,
                        progress,
                        resume=settings.resume,
                        stored=stored,
                    )
            except InputError:
                filesystem.remove(unfinished_request)
                raise
            _describe_growth(stored, progress)
    filesystem.remove(unfinished_request)


def _describe_growth(before: StoredSurvey, progress: Progress) -> None:
    """Say how a store has grown from its state `before`, and whether a run is now out of date."""
    after = GatherCube.open(before.path).survey
    for label, survey in (("Before", before.survey), ("Now", after)):
        progress.note(
            f"{label}: {survey.fold.sum():,} traces in inlines {survey.inline[0]} to "
            f"{survey.inline[-1]} and crosslines {survey.crossline[0]} to {survey.crossline[-1]}, "
            f"with a fold of up to {survey.fold.max()}."
        )
    folder = before.path.parent
    if before.path.name == GATHERS_STORE and exists(folder / SUMMARY_FILE):
        command = shlex.join(["dsva", "run", str(before.path), "--out", str(folder)])
        progress.warn(
            f"The results in {folder} were made without the new traces. To bring them up to date, "
            f"run `{command}` with the settings that you want."
        )


def _require_local_store(path: Path, settings: InputSettings) -> None:
    """Raise `InputError` unless `path` is a store that can safely grow by the input files."""
    if filesystem.is_url(path):
        raise InputError(
            f"{path}: files cannot be added to a store at a URL, because an interruption would "
            "destroy it. Copy the store to a file system, and add them there."
        )
    restore_after_interruption(path)
    if not exists(path):
        raise InputError(
            f"{path}: no such store to add to. Check --out, or leave out --append to start one."
        )
    check_replaceable(path)
    for file in settings.files:
        if store.is_store(file):
            raise InputError(f"{file} is a store. Only SEG-Y or SU files can be added to {path}.")


def _refuse_repeats(repeats: dict[Path, str], path: Path) -> None:
    """Raise `InputError` if there are `repeats`: input files, with their names in the store."""
    if not repeats:
        return
    file, name = next(iter(repeats.items()))
    alias = "" if name == file.name else f", as {name}"
    others = f" So are {len(repeats) - 1} more of the files." if len(repeats) > 1 else ""
    raise InputError(f"{file} is already in {path}{alias}.{others} Give only the new files.")


def _inherit_settings(
    settings: InputSettings, stored: StoredSurvey, progress: Progress
) -> InputSettings:
    """Return the settings with which the new files are read, completed with those of the store.

    Raises `InputError` if one of the user's `settings` contradicts the store.
    """
    attributes = stored.attributes
    given = settings.model_fields_set
    binning = InputSettings(**{key: getattr(settings, key) for key in given & {*_BINNING_SETTINGS}})
    check_settings_for_gathers(binning, attributes, str(stored.path), progress)

    recorded = attributes.get(SETTINGS_ATTRIBUTE, {})
    inherited = {key: recorded[key] for key in _TRACE_SETTINGS if key in recorded}
    for key in sorted(given & inherited.keys()):
        if getattr(settings, key) is not None and not repeats_ingest(settings, key, attributes):
            raise InputError(
                f"input.{key} is {getattr(settings, key)}, but {stored.path} was ingested with "
                f"{inherited[key]}. Leave it out, so that all the traces are treated alike."
            )
    inherited["headers"] = attributes.get("header_words", {})
    inherited["statics"] = attributes.get("statics", "ignore")
    validated = InputSettings(**inherited)
    return settings.model_copy(update={key: getattr(validated, key) for key in inherited})
