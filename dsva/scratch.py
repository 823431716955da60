"""Locks and scratch folders that a killed process cannot leave in the way."""

import json
import os
import re
import shutil
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

import psutil

from dsva.storage import retried

_BEAT = 60.0
"""Where there are no locks, a folder's owner touches its lock file after so many seconds."""
_STALE = 1800.0
"""One on another host is taken for dead after so many seconds without that."""


@contextmanager
def holding(path: Path) -> Iterator[bool | None]:
    """Lock the file `path`. Yields True, or False if another process has the lock, or None where
    there are no locks."""
    with retried(path, path.open, "a") as file:
        held: bool | None = True
        try:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            held = False
        except (ImportError, OSError):  # Windows, or Lustre without its flock option
            held = None
        yield held


def this_process() -> dict[str, object]:
    """What `is_alive` knows it by."""
    born = psutil.Process().create_time()
    return {"host": socket.gethostname(), "process": os.getpid(), "process_born": born}


def is_alive(record: dict) -> bool | None:
    """Whether the process of this record lives. None if it is on another host."""
    if record["host"] != socket.gethostname():
        return None
    with suppress(psutil.Error):
        process = psutil.Process(record["process"])
        same = abs(process.create_time() - record["process_born"]) < 2
        return same and process.status() != psutil.STATUS_ZOMBIE
    return False


@contextmanager
def scratch_folder(parent: Path, prefix: str, key: str = "") -> Iterator[Path]:
    """Yield a temporary folder that only its owner can read. Folders of the same `prefix` that dead
    processes left behind are removed first.

    One with a `key`, of eight letters and digits, stays if the block fails, and the next with that
    key takes it over.
    """
    retried(parent, parent.mkdir, parents=True, exist_ok=True)
    folder = parent / f"{prefix}{key}"
    for entry in retried(parent, lambda: list(parent.iterdir())):
        if re.fullmatch(re.escape(prefix) + r"\w{8}", entry.name):
            with suppress(OSError):
                if entry.is_symlink() or not _abandoned(entry / ".lock"):
                    key = "" if entry == folder else key
                elif entry != folder:
                    _remove(entry)
    if key:
        retried(folder, folder.mkdir, 0o700, exist_ok=True)
    else:
        folder = Path(retried(parent, tempfile.mkdtemp, prefix=prefix, dir=parent))
    stays = bool(key)
    try:
        with _owning(folder / ".lock"):
            yield folder.absolute()
        stays = False
    finally:
        if not stays:
            with suppress(OSError):
                _remove(folder)


def _remove(folder: Path) -> None:
    """It is renamed first, or a job that ends meanwhile could put a new file in it."""
    doomed = folder.with_name(folder.name[:-8] + uuid4().hex[:8])
    retried(folder, folder.rename, doomed)
    retried(doomed, shutil.rmtree, doomed)


def _abandoned(lock: Path) -> bool:
    with holding(lock) as held:
        if held is not None:
            return held
    alive = None
    with suppress(ValueError, KeyError, TypeError):
        if not (record := json.loads(retried(lock, lock.read_bytes))):
            return True
        alive = is_alive(record)
    return time.time() - lock.stat().st_mtime > _STALE if alive is None else not alive


@contextmanager
def _owning(lock: Path) -> Iterator[None]:
    """Hold the `lock`. Where there are none, its file says who has it, and stays fresh."""
    with holding(lock) as held:
        if held is not None:
            yield
            return
    stop = threading.Event()

    def beat() -> None:
        while not stop.wait(_BEAT):
            with suppress(OSError):
                os.utime(lock)

    retried(lock, lock.write_text, json.dumps(this_process()))
    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        stop.set()
        with suppress(OSError):
            lock.write_text("{}")
