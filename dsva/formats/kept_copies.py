"""Keep the user's copy of an output that they have changed, when dsva writes that output again.

dsva records a fingerprint of each output in a hidden folder beside it. An output that no longer
has its fingerprint is renamed, for example from `vti-picks.csv` to `vti-picks.kept-1.csv`, before
the new output takes its place.
"""

import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import count
from pathlib import Path

from dsva import filesystem
from dsva.errors import explain_write_errors
from dsva.formats.file_names import STATE_FOLDER
from dsva.storage import call_with_retries, exists, read_bytes

_MAX_HASHED_BYTES = 100e6
"""The content of an output is hashed up to this size in bytes, which takes less than a second. A
larger output is judged by its change stamp, so copying it can make it look changed."""

_warn: ContextVar[Callable[[str], None]] = ContextVar(
    "warn", default=logging.getLogger("dsva").warning
)
"""The function that tells the user about a kept copy."""


@contextmanager
def report_kept_copies(warn: Callable[[str], None]) -> Iterator[None]:
    """Pass the message about each copy that is kept within the `with` block to `warn`."""
    token = _warn.set(warn)
    try:
        yield
    finally:
        _warn.reset(token)


def start_records(folder: Path) -> None:
    """Record the fingerprint of every output that dsva writes into the `folder` from now on.

    A run does this for its results folder. A command that never replaces a file without
    `--overwrite` needs no records.
    """
    with explain_write_errors(folder):
        filesystem.make_folder(folder / STATE_FOLDER)


@contextmanager
def recording(folder: Path) -> Iterator[None]:
    """Start the records of a `folder`, but leave no empty folder for them if nothing is written."""
    start_records(folder)
    try:
        yield
    finally:
        if not filesystem.is_url(folder):
            with suppress(OSError):  # The folder is removed only if it is empty.
                (folder / STATE_FOLDER).rmdir()


def _record_path(path: Path) -> Path:
    """Return the file that lists the fingerprints with which dsva wrote the output at `path`."""
    return (
        path.parent / STATE_FOLDER / "written" / hashlib.sha256(bytes(Path(path.name))).hexdigest()
    )


def content_hash(path: Path) -> str | None:
    """Return a hash of the content of a local file or store, or None if it is too large."""
    files = filesystem.list_files(path)
    if sum(size for size, _ in files.values()) > _MAX_HASHED_BYTES:
        return None
    digest = hashlib.sha256()
    for name in files:
        digest.update(name.encode(errors="replace") + read_bytes(path / name))
    return digest.hexdigest()


def has_records(path: Path) -> bool:
    """Return whether dsva records the fingerprints of the outputs in the folder of `path`."""
    return exists(path.parent / STATE_FOLDER)


def read_record(path: Path) -> list[str] | None:
    """Return the fingerprints with which dsva wrote the output at `path`, or None if unknown."""
    record = _record_path(path)
    return read_bytes(record).decode(errors="replace").split() if exists(record) else None


def write_record(path: Path, fingerprints: list[str]) -> None:
    """Record that the output at `path` may be replaced while it has one of these fingerprints.

    With an empty list, a copy of the output will be kept, whatever it holds.
    """
    with explain_write_errors(path):
        filesystem.write_atomically(_record_path(path), " ".join(fingerprints).encode())


def keep_copy(path: Path) -> None:
    """Keep the file or store at `path` under a new name beside it, and tell the user.

    A local output is renamed. Object storage cannot rename, so an output at a URL is copied.
    """
    names = (path.with_name(f"{path.stem}.kept-{number}{path.suffix}") for number in count(1))
    copy = next(name for name in names if not (exists(name) or name.is_symlink()))
    if filesystem.is_url(path):
        for name in filesystem.list_files(path):
            filesystem.link_or_copy(path / name if name else path, copy / name if name else copy)
    else:
        call_with_retries(path, path.rename, copy)
    _warn.get()(
        f"{path} is written anew. The earlier one may hold your changes, or is an input of this "
        f"run, so it is kept as {copy.name}. Delete that copy if you do not need it."
    )
