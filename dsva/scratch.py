"""Locks and scratch folders that a killed process cannot leave in the way."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def holding(path: Path) -> Iterator[bool | None]:
    """Lock the file `path`. Yields True, or False if another process has the lock, or None where
    there are no locks."""
    with path.open("a") as file:
        held: bool | None = True
        try:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            held = False
        except (ImportError, OSError):  # Windows, or Lustre without its flock option
            held = None
        yield held


@contextmanager
def scratch_folder(parent: Path, prefix: str) -> Iterator[Path]:
    """Yield a temporary folder that only its owner can read. Folders of the same `prefix` that dead
    processes left behind are removed first."""
    parent.mkdir(parents=True, exist_ok=True)
    for entry in parent.iterdir():
        if re.fullmatch(re.escape(prefix) + r"\w{8}", entry.name) and not entry.is_symlink():
            with suppress(OSError), holding(entry / ".lock") as abandoned:
                if abandoned:
                    shutil.rmtree(entry)
    folder = Path(tempfile.mkdtemp(prefix=prefix, dir=parent)).absolute()
    try:
        with holding(folder / ".lock"):
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
