"""Give the Zarr library access to a store, with retries and a check for missing files."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from pathlib import Path
from typing import Any

from tenacity import AsyncRetrying
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from dsva import filesystem, storage


class _RetryingStore(WrapperStore):
    """A wrapper for a Zarr store that repeats calls which fail for a passing reason.

    It also raises an error when a file of a sharded array is missing. Zarr alone would silently
    return the fill value. In Zarr's terms, a key is the path of a file within the store.
    """

    _supports_sync_io = False
    """With this flag, a store tells Zarr 3.4 and later to use only its asynchronous methods. Zarr's
    optional synchronous pipeline would otherwise call the wrapped store directly."""

    def __init__(self, store: Any, path: Path, sharded_names: frozenset[str]) -> None:
        """Wrap the `store` at `path`. No file may be missing from the arrays in `sharded_names`."""
        super().__init__(store)
        self._path = path
        self._sharded_names = sharded_names

    def _with_store(self, store: Any) -> "_RetryingStore":
        """Return a wrapper with the same settings around another Zarr store."""
        return _RetryingStore(store, self._path, self._sharded_names)

    def with_read_only(self, read_only: bool = False) -> "_RetryingStore":
        """Return a copy of this store that is read-only, or writable."""
        return self._with_store(self._store.with_read_only(read_only))

    async def _call_with_retries(self, key: str, call: Callable[[], Awaitable[Any]]) -> Any:
        """Await `call()` and return its result, trying again after a passing failure of storage.

        `key` is the path, within the store, of the file that the call concerns.
        """
        async for attempt in AsyncRetrying(**storage.retry_policy(self._path / key)):
            with attempt:
                result = await call()
        return result

    async def _open(self) -> None:
        """Open the wrapped store, with retries."""
        await self._call_with_retries("", self._store._open)

    async def _ensure_open(self) -> None:
        """Open the wrapped store, with retries, unless it is open already."""
        await self._call_with_retries("", self._store._ensure_open)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        """Return the content of the store's file `key`, or None if there is no such file.

        dsva writes every data file of a sharded array, so a missing one means that the store is
        damaged. That raises `FileNotFoundError`. The other arguments are passed on to Zarr.
        """
        content = await self._call_with_retries(
            key, lambda: self._store.get(key, prototype, byte_range)
        )
        array_name, _, file_name = key.partition("/")
        is_shard = array_name in self._sharded_names and file_name.startswith("c.")
        if content is None and is_shard:
            raise FileNotFoundError(f"{key} is missing")
        return content

    async def get_ranges(self, key: str, byte_ranges: Any, **options: Any) -> AsyncIterator[Any]:
        """Yield several ranges of bytes of the store's file `key`, in the batches that Zarr makes.

        Zarr 3.4 and later read a part of a shard in this way. All the ranges are fetched first, so
        that a retry cannot yield a range twice. The arguments are passed on to Zarr.
        """

        async def read_batches() -> list[Any]:
            """Fetch all the ranges in one attempt."""
            batches = self._store.get_ranges(key, byte_ranges, **options)
            try:
                return [batch async for batch in batches]
            except ExceptionGroup as errors:
                # A group would not be retried, and Zarr would ignore a missing file within it.
                raise errors.exceptions[0] from None

        for batch in await self._call_with_retries(key, read_batches):
            yield batch

    async def set(self, key: str, value: Any) -> None:
        """Write the buffer `value` as the store's file `key`.

        A local file is written by dsva and not by Zarr. Zarr gives its temporary file a new name on
        each attempt, so a failed attempt could leave a stray file in the store.
        """
        if filesystem.is_url(self._path):
            await self._call_with_retries(key, lambda: self._store.set(key, value))
        else:
            # Metadata files are many and small. They are flushed together, which is quicker.
            is_data = not key.endswith("zarr.json")
            await asyncio.to_thread(
                filesystem.write_atomically,
                self._store.root / key,
                value.to_bytes(),
                durable=is_data,
            )

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        """Write the buffer `value` as the store's file `key`, unless that file exists."""
        if not await self.exists(key):
            await self.set(key, value)

    async def exists(self, key: str) -> bool:
        """Return whether the store has the file `key`."""
        return await self._call_with_retries(key, lambda: self._store.exists(key))

    async def delete(self, key: str) -> None:
        """Remove the store's file `key`."""
        await self._call_with_retries(key, lambda: self._store.delete(key))

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Yield the names in the store's folder `prefix`.

        The whole list is fetched first, so that a retry cannot yield a name twice.
        """

        async def list_names() -> list[str]:
            """Fetch all the names in one attempt."""
            return [name async for name in self._store.list_dir(prefix)]

        for name in await self._call_with_retries(prefix, list_names):
            yield name


def retrying_store(path: Path, sharded: Iterable[str] = ()) -> Any:
    """Return a store object for Zarr or xarray that repeats failed calls to storage.

    `path` is a local folder or a URL. `sharded` names the arrays for which a missing data file is
    an error, and is not to be read as the fill value.
    """
    zarr_store: Any
    if filesystem.is_url(path):
        # Other processes write to the store, so a cached listing could be out of date.
        zarr_store = FsspecStore.from_url(str(path), {"use_listings_cache": False})
    else:
        zarr_store = LocalStore(path.absolute())
    return _RetryingStore(zarr_store, path, frozenset(sharded))
