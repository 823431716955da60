"""Check that the files which the settings name exist, and that no output would replace one."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from dsva import filesystem
from dsva.errors import InputError
from dsva.formats import kept_copies, store
from dsva.formats.catalogue import expand_patterns
from dsva.formats.file_names import SUMMARY_FILE, VELOCITY_STORE
from dsva.formats.velocity_files.grids import find_rsf_samples
from dsva.schema import SettingsSection
from dsva.storage import call_with_retries, exists
from dsva.workflow.results_folder import read_summary, resolve_settings_path
from dsva.workflow.settings import Settings


def _files_in_setting(value: Any, key: str) -> Iterator[tuple[str, Path]]:
    """Yield the dotted key and the path of each file that a setting or a section of settings names.

    `key` is the dotted name of `value`, such as `picks` or `picks.file`. The seismic files in
    `input.files` are skipped, because they may be wildcard patterns.
    """
    if isinstance(value, Path) or hasattr(value, "protocol"):  # The second kind is a URL.
        yield key, value
    elif isinstance(value, SettingsSection):
        for name, member in value:
            yield from _files_in_setting(member, f"{key}.{name}")
    elif isinstance(value, list) and key != "input.files":
        for item in value:
            yield from _files_in_setting(item, key)


def _seismic_files(patterns: list[Path]) -> list[Path]:
    """Return the store or the files that `input.files` names, with any wildcards expanded."""
    if not patterns or any(map(store.is_store, patterns)):
        return patterns
    return expand_patterns(patterns)


def _with_parts(path: Path) -> list[Path]:
    """Return an existing input, followed by any other file or store that is read in its name.

    A results folder stands for its velocity store, and an RSF header for its file of samples.
    """
    if call_with_retries(path, path.is_dir):
        return [path, path / VELOCITY_STORE]
    samples = None if filesystem.is_url(path) else find_rsf_samples(path)
    return [path, samples] if samples else [path]


def files_in_settings(settings: Settings) -> Iterator[tuple[str, Path]]:
    """Yield the dotted key and the path of each file that a run reads, except the seismic input."""
    skipped_sections = {"out", "cluster"}
    if "crp" not in settings.methods:
        skipped_sections.add("crp")
    for section_name, section in settings:
        if section_name not in skipped_sections:
            yield from _files_in_setting(section, section_name)


def list_inputs(settings: Settings) -> list[tuple[str, Path]]:
    """Return every file or store that a run reads, each with the setting that names it.

    Raises `InputError` if one of them does not exist.
    """
    inputs = []
    for key, file in files_in_settings(settings):
        filesystem.require_access(file)
        if not exists(file):
            raise InputError(f"{file} ({key}): no such file. Check the name.")
        inputs += [(key, part) for part in _with_parts(file)]
    return inputs + [("input.files", file) for file in _seismic_files(settings.input.files)]


def _identity(path: Path) -> object:
    """Return a value that is equal for all the names of one file or folder, including links."""
    if filesystem.is_url(path):
        return str(path).rstrip("/")
    if not exists(path):
        return path.resolve()
    status = call_with_retries(path, path.stat)
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def is_same_file(first: Path, second: Path) -> bool:
    """Return whether two paths name one file or folder, directly or through a link."""
    return _identity(first) == _identity(second)


def protect_inputs(inputs: list[tuple[str, Path]], outputs: list[Path]) -> None:
    """Raise `InputError` if one of the `outputs` is one of the `inputs`, under any name.

    Each input comes with the setting that names it. A run may start from the result of an earlier
    run in the same folder. Such a start is not refused, but is marked so that a copy is kept.
    """
    output_by_identity = {_identity(path): path for path in outputs if exists(path)}
    if not output_by_identity:
        return
    starts = []
    for key, file in inputs:
        output = output_by_identity.get(_identity(file))
        if output and key == "start.file":
            starts.append(output)
        elif output:
            raise InputError(
                f"{file} ({key}) is both input and output, and would be written anew as {output}. "
                "Copy it, or choose another --out."
            )
    for output in starts:
        kept_copies.write_record(output, [])


def _files_of_run(folder: Path) -> list[Path]:
    """Return the summary and the seismic input of the run in a `folder`, if it holds a run."""
    files = []
    with suppress(InputError):  # A store may have been moved away from its summary.
        summary = read_summary(folder)
        files.append(folder / SUMMARY_FILE)
        for name in summary["settings"]["input"]["files"]:
            with suppress(InputError):  # The seismic input may have been deleted since the run.
                files += _seismic_files([resolve_settings_path(summary, name)])
    return files


def check_output_file(output: Path, inputs: list[Path], *, overwrite: bool) -> None:
    """Raise `InputError` if a command may not write the file `output`, which the user has named.

    An existing file is replaced only with `overwrite`, even if dsva wrote it, as users edit their
    picks. The `inputs` and the files within any store are never replaced. If an input is the folder
    or a store of a run, neither are the summary and the seismic input of that run.
    """
    filesystem.require_access(output)
    folders = output.parents if filesystem.is_url(output) else output.resolve().parents
    for folder in folders[:2]:  # The files of a store lie at most two levels deep.
        if exists(folder / "zarr.json"):
            raise InputError(f"{output} would change the store {folder}. Choose another name.")
    if not exists(output):
        return
    protected = []
    for path in filter(exists, inputs):
        protected += _with_parts(path)
        if call_with_retries(path, path.is_dir):
            protected += _files_of_run(path.parent if store.is_store(path) else path)
    if any(is_same_file(output, path) for path in protected):
        raise InputError(f"{output} would change the input. Choose another name.")
    if not overwrite:
        raise InputError(f"{output} exists. Choose another name, or give --overwrite.")
