"""Numba's cache, made safe to share among the nodes of a cluster.

Numba numbers a function's files without a lock. Two processes that compile at once can take the
same number, and a later run then loads code for another processor or for other arguments. Here
each kind of processor has a folder, and each signature an index of its own.
"""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


class SharedCache(FunctionCache):
    """Raises `RuntimeError` where no folder is writable."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file: Any = _Files(Path(self._cache_path), self._impl.filename_base, stamp)


class _Files:
    """A file that cannot be read or written only costs a compilation."""

    def __init__(self, folder: Path, name: str, stamp: Any) -> None:
        self._folder, self._name, self._stamp = folder, name, stamp

    def load(self, key: tuple) -> Any:
        with suppress(OSError):
            return self._index(key)[1].load(key)

    def save(self, key: tuple, data: Any) -> None:
        with suppress(OSError):
            folder, index = self._index(key)
            folder.mkdir(exist_ok=True)
            index.save(key, data)

    def _index(self, key: tuple) -> tuple[Path, IndexDataCacheFile]:
        signature, processor, _ = (hashlib.sha256(str(k).encode()).hexdigest()[:12] for k in key)
        folder = self._folder / f"cpu-{processor}"
        return folder, IndexDataCacheFile(str(folder), f"{self._name}-{signature}", self._stamp)
