"""Outputs appear whole or not at all, and replace only what dsva wrote."""

import json
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dsva import places
from dsva.errors import InputError, writing
from dsva.scratch import scratch_folder

SIGNATURE = "written by dsva"
"""Stands in the first 4 kB of each file that a later run may replace."""
UNFINISHED = "dsva_unfinished"
"""An attribute of a store at a URL while it is being written."""

_UNLISTED = ("zarr.json", ".DS_Store")
_STORE_FILE = re.compile(r"zarr\.json|\w+/(zarr\.json|c(\.\d+)+)")


def check_replaceable(path: Path) -> None:
    """Raise `InputError` if `path` exists and holds anything that dsva did not write."""
    if path.is_symlink() or (path.exists() and not is_ours(path)):
        raise InputError(
            f"{path} exists, and is not purely dsva's own output. Move it, or choose another place "
            "for the output."
        )


def is_ours(path: Path) -> bool:
    """Whether `path` is a file with dsva's signature, or a store with only the files that dsva
    wrote."""
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(4096)
        return any(SIGNATURE.encode(code) in head for code in ("ascii", "cp037"))
    try:
        attributes = json.loads((path / "zarr.json").read_text())["attributes"]
        if attributes.get(UNFINISHED):
            return all(_STORE_FILE.fullmatch(name) for name in places.listing(path))
        listed = attributes["dsva_files"]
        if not all(count <= listed.get(name, 0) for name, count in inventory(path).items()):
            return False
        entries = [] if places.is_url(path) else path.iterdir()
        return all(entry.name in listed or entry.name in _UNLISTED for entry in entries)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return False


def inventory(store: Path) -> dict[str, int]:
    """The number of files in each of a store's entries."""
    entries = (name.partition("/")[0] for name in places.listing(store))
    return dict(Counter(entry for entry in entries if entry not in _UNLISTED))


@contextmanager
def scratch_beside(path: Path, purpose: str = "") -> Iterator[Path]:
    """A temporary folder beside `path`, which workers can use too. It is removed afterwards."""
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
            with scratch_folder(path.parent, prefix) as folder:
                yield folder


@contextmanager
def replacing(path: Path, force: bool = False) -> Iterator[Path]:
    """A local scratch path that takes the place of `path` if the block ends well. At a URL, it
    must become a file.

    With `force` the user has asked to replace a file, whoever wrote it.
    """
    places.require_access(path)
    if not (force and path.is_file()):
        check_replaceable(path)
    if places.is_url(path):
        with writing(path), scratch_folder(Path(tempfile.gettempdir()), "dsva-upload-") as scratch:
            yield scratch / "new"
            places.upload(scratch / "new", path)
        return
    with scratch_beside(path) as scratch:
        try:
            yield scratch / "new"
            if path.is_dir():
                check_replaceable(path)
                path.rename(scratch / "old")
            (scratch / "new").replace(path)
        finally:
            if (scratch / "old").exists() and not path.exists():
                (scratch / "old").rename(path)


def require_space(path: Path, needed: float) -> None:
    """Raise `InputError` if the disk of `path` has fewer than `needed` bytes free. URLs pass."""
    if places.is_url(path):
        return
    existing = next(folder for folder in path.absolute().parents if folder.is_dir())
    free = shutil.disk_usage(existing).free
    if needed > free:
        raise InputError(
            f"{path} needs about {needed / 1e9:.2f} GB, and its disk has {free / 1e9:.2f} GB free. "
            "Free some space or choose another place for the output."
        )


def write_table(path: Path, columns: dict[str, NDArray[np.float64]]) -> None:
    """Write the columns, in s, m and m/s, as a CSV file that a later run may replace."""
    header = f"# {SIGNATURE}; in s, m and m/s\n{','.join(columns)}"
    with replacing(path) as scratch:
        rows = np.transpose([*columns.values()])
        np.savetxt(scratch, rows, "%.7g", ",", header=header, comments="")


def write_page(path: Path, html: str) -> None:
    """Write an HTML file that a later run may replace."""
    with replacing(path) as scratch:
        scratch.write_text(f"<!-- {SIGNATURE} -->\n{html}", encoding="utf-8")
