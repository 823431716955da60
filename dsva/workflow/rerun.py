"""Repeat a finished run with the picks that the user made on the review page.

The new results go into a subfolder, so that the original results remain for comparison.
"""

import json
from pathlib import Path
from typing import Any

from dsva import filesystem
from dsva.checkpoints import fingerprint
from dsva.config.load import load_settings, with_absolute_paths, with_base_folder
from dsva.errors import InputError
from dsva.formats import store
from dsva.formats.file_names import (
    REVIEW_PICKS_FILE,
    STACKING_VELOCITY_STORE,
    USED_PICKS_FILE,
    VELOCITY_STORE,
)
from dsva.formats.kept_copies import report_kept_copies, start_records
from dsva.formats.outputs import new_text_file
from dsva.formats.velocity_files.review_picks import BinNumbers, Picks, format_review_picks
from dsva.progress import Progress
from dsva.storage import exists
from dsva.workflow import run, status
from dsva.workflow.protect_inputs import files_in_settings, is_same_file
from dsva.workflow.rerun_record import (
    RerunRecord,
    identify_run,
    original_and_rerun_folders,
    read_saved_picks,
)
from dsva.workflow.results_folder import read_summary, resolve_settings_path, starting_directory
from dsva.workflow.review_state import ReviewState, v_rms_as_picks
from dsva.workflow.settings import Settings
from dsva.workflow.staleness import describe_stale_gathers, locate_gathers, raise_if_stale

_KEYS_FOR_ONE_RERUN = ("out", "resume", "input.files", "picks.file")
"""Settings that later reruns do not remember. They would make every rerun start from nothing, or
ignore the gathers or the picks of the review."""
_INHERITED_INPUT_KEYS = ("moveout_applied", "sps", "units")
"""The `input` settings that still act on the analysis after the gathers have been ingested."""


def read_finished_summary(folder: Path) -> dict[str, Any]:
    """Read `summary.json` from the results `folder` of a finished velocity analysis.

    Raises `InputError` if the run has not finished, if the folder holds several 2-D lines, or if
    the run picked only residual moveout.
    """
    filesystem.require_access(folder)
    # A folder without a progress file counts as finished, provided that it has a summary.
    state = status.read_status(folder).get("state", "finished")
    if state != "finished":
        raise InputError(
            f"The run in {folder} is not finished: its state is {state}. See dsva status, and wait "
            "for it or run it again."
        )
    summary = read_summary(folder)
    if "lines" in summary:
        raise InputError(
            f"{folder} holds several 2-D lines. Give each line's own folder, such as "
            f"{folder / summary['lines'][0]['folder']}."
        )
    if summary["settings"]["surface"]["residual"]:
        raise InputError(f"{folder} holds residual moveout, and no velocities. See its report.")
    return summary


def rerun(
    folder: Path, overrides: list[tuple[str, Any]], progress: Progress, *, reset: bool = False
) -> Path:
    """Repeat a finished run with the picks from its review, and return the new results folder.

    The rerun uses the ingested gathers and the settings of the original run, and keeps the velocity
    at the bins that the user has accepted. `folder` is the results folder of the original run or of
    an earlier rerun. `overrides` are further changes to the settings, as pairs of a dotted key and
    a value. The overrides of earlier reruns apply too, unless `reset` is true.

    Raises `InputError` if there are no picks, if the gathers have been replaced since the original
    run, or if that run is one of several 2-D lines.
    """
    original_folder, rerun_folder = (
        path if filesystem.is_url(path) else path.absolute()
        for path in original_and_rerun_folders(folder)
    )
    summary = read_finished_summary(original_folder)
    picks_file = original_folder / REVIEW_PICKS_FILE
    picks = read_saved_picks(original_folder)
    if not picks:
        raise InputError(f"There are no new picks in {picks_file}. Make some with dsva review.")

    # After a time migration, it is the stacking velocity that refers to the ingested gathers.
    was_migrated = "pstm" in summary["settings"]["methods"]
    store_path = original_folder / (STACKING_VELOCITY_STORE if was_migrated else VELOCITY_STORE)
    fields = store.open_store(store_path, "velocity")
    raise_if_stale(describe_stale_gathers(fields, store_path))
    if "line" in fields.attrs:
        raise InputError(
            f"{original_folder} is one of several lines. Run that line's own files, with --set "
            f"picks.file={picks_file}."
        )

    remembered = {} if reset else _recall_overrides(rerun_folder, overrides, progress)
    used_picks_file = rerun_folder / USED_PICKS_FILE
    new_inputs = {
        "input.files": [locate_gathers(fields.attrs, store_path)],
        "picks.file": used_picks_file,
    }
    inherited = _inherited_settings(summary)
    settings = load_settings(
        Settings, None, [*inherited.items(), *new_inputs.items(), *remembered.items(), *overrides]
    )

    original_identity = identify_run(original_folder)
    held = _accepted_functions(original_folder, picks, progress)
    _protect_used_picks(used_picks_file, settings, overrides)
    status.refuse_if_running(rerun_folder)
    start_records(rerun_folder)
    with report_kept_copies(progress.warn_about_machine), new_text_file(used_picks_file) as file:
        file.write(format_review_picks(held | picks))
    run.run(settings, rerun_folder, progress)
    RerunRecord(
        picks=fingerprint(picks),
        original=original_identity,
        result=identify_run(rerun_folder),
        overrides=remembered | _overrides_to_remember(overrides, settings),
    ).write(rerun_folder)
    return original_and_rerun_folders(folder)[1]


def _protect_used_picks(path: Path, settings: Settings, overrides: list[tuple[str, Any]]) -> None:
    """Raise `InputError` if the user gives, as an input, the picks file that a rerun writes.

    That file is at `path`. The `settings` name it in `picks.file`, unless the `overrides` set that.
    """
    for key, file in files_in_settings(settings):
        is_from_user = key != "picks.file" or key in _flatten(overrides)
        if is_from_user and is_same_file(file, path):
            raise InputError(
                f"{file} ({key}) is both input and output, because every rerun writes it anew. "
                "Copy it, and give the copy."
            )


def _accepted_functions(
    original_folder: Path, picks: dict[BinNumbers, Picks], progress: Progress
) -> dict[BinNumbers, Picks]:
    """Return the RMS velocity that the user accepted at each accepted bin that has no `picks`.

    A rerun treats these functions as picks, so that picks nearby do not move an accepted bin.
    """
    fields = store.open_store(original_folder / VELOCITY_STORE, "velocity")
    functions = {
        bin_numbers: function or v_rms_as_picks(fields, bin_numbers)
        for bin_numbers, function in ReviewState.read(original_folder).accepted.items()
        if bin_numbers not in picks
    }
    if functions:
        progress.note(f"Accepted locations at which the velocity is held: {len(functions)}.")
    return functions


def _recall_overrides(
    rerun_folder: Path, overrides: list[tuple[str, Any]], progress: Progress
) -> dict[str, Any]:
    """Return the settings of earlier reruns that the new `overrides` do not replace, and name them.

    The result maps dotted keys to values, in the order in which the user gave them.
    """
    record = RerunRecord.read(rerun_folder)
    new_keys = _flatten(overrides)
    remembered = {
        key: value
        for key, value in (record.overrides if record else {}).items()
        if not any(f"{key}.".startswith(f"{new_key}.") for new_key in new_keys)
    }
    if remembered:
        listed = ", ".join(f"{key}={json.dumps(value)}" for key, value in remembered.items())
        progress.note(f"Settings kept from earlier reruns: {listed}. Give --reset to drop them.")
    return remembered


def _overrides_to_remember(overrides: list[tuple[str, Any]], settings: Settings) -> dict[str, Any]:
    """Return the `overrides` that later reruns keep, by dotted key, with absolute paths.

    `settings` holds the same overrides after their check, which shows which of them are paths.
    """
    return {
        key: with_absolute_paths(key, value, settings)
        for key, value in _flatten(overrides).items()
        if key not in _KEYS_FOR_ONE_RERUN
    }


def _flatten(overrides: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return `overrides` by dotted key. A whole section is split into its single settings."""
    flat: dict[str, Any] = {}
    for key, value in overrides:
        if isinstance(value, dict) and value:
            flat |= _flatten([(f"{key}.{name}", member) for name, member in value.items()])
        else:
            flat[key] = value
    return flat


def _inherited_settings(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that a rerun takes from the `summary` of the original run, by section.

    Settings that have their default value are left out. So are the output folder and the settings
    for reading SEG-Y and picks, because a rerun has a new folder, ingested gathers and new picks.
    """
    original = summary["settings"]
    input_settings = {
        key: value for key, value in original["input"].items() if key in _INHERITED_INPUT_KEYS
    }
    # The gathers hold the geometry. Only a statics file still needs the SPS files, for its station
    # numbers, so a rerun without one can do without SPS files that have since been moved.
    sps_paths = [resolve_settings_path(summary, name) for name in input_settings.get("sps", [])]
    if not all(map(exists, sps_paths)) and not original["statics"]["file"]:
        del input_settings["sps"]
    reusable = original | {
        "out": None,
        "input": input_settings,
        "picks": {key: original["picks"][key] for key in ("weight", "radius")},
    }
    defaults = load_settings(Settings, None, []).model_dump(mode="json")
    inherited = _without_defaults(reusable, defaults)
    return with_base_folder(inherited, starting_directory(summary))


def _without_defaults(settings: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """Return the nested dictionary of `settings` without the values that equal the `defaults`.

    Some checks treat a value that the user has set differently from a default. A rerun must
    therefore not pass the defaults on as if the user had set them.
    """
    changed = {}
    for key, value in settings.items():
        default = defaults.get(key)
        if value == default:
            continue
        if isinstance(value, dict) and isinstance(default, dict):
            changed[key] = _without_defaults(value, default)
        else:
            changed[key] = value
    return changed
