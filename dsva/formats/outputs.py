"""Outputs appear whole or not at all, and replace only what dsva wrote."""

import errno
import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dsva.errors import InputError

SIGNATURE = "written by dsva"
"""Stands in the first 4 kB of each file that a later run may replace."""


def check_replaceable(path: Path) -> None:
    if path.is_symlink() or (path.exists() and not _is_ours(path)):
        raise InputError(
            f"{path} exists, and is not purely dsva's own output. Move it, or choose another place "
            "for the output."
        )


def _is_ours(path: Path) -> bool:
    if path.is_file():
        with path.open("rb") as file:
            head = file.read(4096)
        return any(SIGNATURE.encode(code) in head for code in ("ascii", "cp037"))
    try:
        listed = json.loads((path / "zarr.json").read_text())["attributes"]["dsva_files"]
        return all(
            name in listed and count <= listed[name] for name, count in inventory(path).items()
        )
    except (OSError, ValueError, KeyError, TypeError):
        return False


def inventory(store: Path) -> dict[str, int]:
    """The number of files in each of a store's entries."""
    return {
        entry.name: sum(path.is_file() for path in entry.rglob("*"))
        for entry in sorted(store.iterdir())
        if entry.name not in ("zarr.json", ".DS_Store")
    }


@contextmanager
def replacing(path: Path, force: bool = False) -> Iterator[Path]:
    """A scratch path that takes the place of `path` if the block ends well.

    With `force` the user has asked to replace a file, whoever wrote it.
    """
    if not (force and path.is_file()):
        check_replaceable(path)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".dsva-partial-", dir=path.parent))
        try:
            yield scratch / "new"
            if path.is_dir():
                check_replaceable(path)
                path.rename(scratch / "old")
            (scratch / "new").replace(path)
        finally:
            if (scratch / "old").exists() and not path.exists():
                (scratch / "old").rename(path)
            shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write into advice."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise InputError(
                f"The disk is full, or a quota is reached, while writing {path}. Free some space "
                "or choose another place for the output."
            ) from None
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Choose another place for the output."
        ) from None


def require_space(path: Path, needed: float) -> None:
    free = shutil.disk_usage(
        next(folder for folder in path.absolute().parents if folder.is_dir())
    ).free
    if needed > free:
        raise InputError(
            f"{path} needs about {needed / 1e9:.2f} GB, and its disk has {free / 1e9:.2f} GB free. "
            "Free some space or choose another place for the output."
        )
