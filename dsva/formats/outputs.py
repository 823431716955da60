"""Outputs appear whole or not at all, and replace only what dsva wrote."""

import json
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dsva import places
from dsva.checkpoints import fingerprint
from dsva.errors import InputError, writing
from dsva.formats.provenance import Provenance
from dsva.scratch import scratch_folder
from dsva.storage import opened, opened_text, read_bytes, retried

SIGNATURE = "written by dsva"
"""Stands in the first 4 kB of each file that a later run may replace."""
UNFINISHED = "dsva_unfinished"
"""An attribute of a store at a URL while it is being written."""
SHARDED = "dsva_sharded"

_UNLISTED = ("zarr.json", ".DS_Store")
_STORE_FILE = re.compile(r"zarr\.json|\w+/(zarr\.json|c(\.\d+)+)")


def check_replaceable(path: Path, thorough: bool = False) -> None:
    """Raise `InputError` if `path` exists and holds anything that dsva did not write. A store's
    large arrays are listed only by the `thorough` check, which comes before it is deleted."""
    if retried(path, lambda: path.is_symlink() or (path.exists() and not is_ours(path, thorough))):
        raise InputError(
            f"{path} exists, and is not purely dsva's own output. Move it, or choose another place "
            "for the output."
        )


def is_ours(path: Path, thorough: bool = False) -> bool:
    """Whether `path` is a file with dsva's signature, or a store with only the files that dsva
    wrote."""
    if retried(path, path.is_file):
        with retried(path, path.open, "rb") if places.is_url(path) else opened(path) as file:
            head = file.read(4096)
        return any(SIGNATURE.encode(code) in head for code in ("ascii", "cp037"))
    attributes = attributes_of(path)
    if attributes.get(UNFINISHED):
        return all(_STORE_FILE.fullmatch(name) for name in places.listing(path))
    if not isinstance(listed := attributes.get("dsva_files"), dict):
        return False
    found = inventory(path, {} if thorough else sharded_in(attributes))
    return all(name in listed and count <= listed[name] for name, count in found.items())


def attributes_of(path: Path) -> dict[str, Any]:
    """A store's attributes, unchecked. Anything else has none."""
    try:
        return dict(json.loads(read_bytes(path / "zarr.json"))["attributes"])
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def sharded_in(attributes: Mapping[Any, Any]) -> dict[str, int]:
    """The number of files in each sharded array of a store with these `attributes`. They have a
    file for every shard, so a missing one shows when it is read, and they need no listing."""
    return dict(attributes.get(SHARDED, {}))


def stamp(path: Path) -> str:
    """A fingerprint that changes when a file, or any file in a store, is written to. Of a sharded
    array, it sees only that files were made, replaced or removed, and nothing at a URL."""
    if not (sharded := sharded_in(attributes_of(path))):
        return fingerprint(list(places.listing(path).items()))
    marks = {
        name: places.last_change if name in sharded else places.listing
        for name in places.entries(path)
    }
    return fingerprint([(name, mark(path / name)) for name, mark in marks.items()])


def inventory(store: Path, known: Mapping[str, int]) -> dict[str, int]:
    """The number of files in each of a store's entries. Those that are `known` are not listed."""
    names = (name for name in places.entries(store) if name not in _UNLISTED)
    counts = {name: known.get(name) or len(places.listing(store / name)) for name in names}
    return {name: count for name, count in counts.items() if count or not places.is_url(store)}


@contextmanager
def scratch_beside(path: Path, purpose: str = "", key: str = "") -> Iterator[Path]:
    """A temporary folder beside `path`, which workers can use too. It is removed afterwards. A
    local one with a `key` outlasts a failure, for the next attempt with that key."""
    prefix = f".dsva-partial-{path.name[:100]}-{purpose}"
    with writing(path):
        if places.is_url(path):
            folder = path.with_name(prefix)
            places.remove(folder)
            places.make_folder(folder)
            try:
                yield folder
            finally:
                places.remove(folder)
        else:
            with scratch_folder(path.parent, prefix, key) as folder:
                yield folder


@contextmanager
def replacing(
    path: Path, force: bool = False, key: str = "", shared: Callable[[], Path] | None = None
) -> Iterator[Path]:
    """A local scratch path that takes the place of `path` if the block ends well. Its folder is
    the block's own, and with a `key` may hold what an earlier attempt left.

    With `force` the user has asked to replace a file, whoever wrote it. At a URL the scratch path
    must become a file, and lies in any folder that is `shared` with the workers.
    """
    places.require_access(path)
    if not (force and retried(path, path.is_file)):
        check_replaceable(path)
    if places.is_url(path):
        parent = shared() if shared else Path(tempfile.gettempdir())
        with writing(path), scratch_folder(parent, "dsva-upload-") as scratch:
            yield scratch / "new"
            places.upload(scratch / "new", path)
        return
    with scratch_beside(path, key=key) as scratch:
        new, old = scratch / "new", scratch / "old"
        try:
            yield new
            if retried(path, path.is_dir):
                check_replaceable(path, thorough=True)
                places.remove(old)
                retried(path, path.rename, old)
            retried(path, new.replace, path)
        finally:
            if retried(path, lambda: old.exists() and not path.exists()):
                retried(path, old.rename, path)


@contextmanager
def new_text(path: Path, force: bool = False) -> Iterator[IO[str]]:
    """A text file that takes the place of `path` if the block ends well."""
    with replacing(path, force) as scratch, opened_text(scratch) as file:
        yield file


def require_space(path: Path, needed: float) -> None:
    """Raise `InputError` if the disk of `path` has fewer than `needed` bytes free. URLs pass."""
    if places.is_url(path):
        return
    existing = next(own for own in path.absolute().parents if retried(own, own.is_dir))
    free = retried(path, shutil.disk_usage, existing).free
    if needed > free:
        raise InputError(
            f"{path} needs about {needed / 1e9:.2f} GB, and its disk has {free / 1e9:.2f} GB free. "
            "Free some space or choose another place for the output."
        )


def write_table(
    path: Path, columns: dict[str, NDArray[np.float64]], provenance: Provenance
) -> None:
    """Write the columns, in s, m and m/s, as a CSV file that a later run may replace."""
    header = f"# {SIGNATURE}; in s, m and m/s. {provenance}\n{','.join(columns)}"
    with new_text(path) as file:
        rows = np.transpose([*columns.values()])
        np.savetxt(file, rows, "%.7g", ",", header=header, comments="")


def write_page(path: Path, html: str) -> None:
    """Write an HTML file that a later run may replace."""
    with new_text(path) as file:
        file.write(f"<!-- {SIGNATURE} -->\n{html}")
