"""Calls to the file system that are repeated after a temporary fault.

A large run makes millions of calls to its storage, and over a network a few of them fail for no
lasting reason. Only the failed call is repeated. Repeating the whole task would not be enough, as a
long task would probably meet another fault.
"""

import errno
import io
import os
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, TypeVar

from tenacity import (
    RetryCallState,
    Retrying,
    retry_if_exception,
    stop_after_attempt,
    wait_chain,
    wait_fixed,
)

from dsva.errors import InputError

_Result = TypeVar("_Result")

RETRY_PAUSES = (0.01, 0.05, 0.25, 1.0, 4.0, 10.0)
"""The pause in s before each new attempt at a failed call. The pauses grow, so that a brief fault
costs little time, and an outage of about 15 s is still survived."""
_TEMPORARY_ERROR_NAMES = (
    "EIO", "ESTALE", "EAGAIN", "EBUSY", "EINTR", "ETIMEDOUT", "ECOMM", "EREMOTEIO", "ESHUTDOWN",
    "ENETDOWN", "ENETUNREACH",
)  # fmt: skip
"""The names of the system errors by which a disk or a network reports a fault that may not last."""
_TEMPORARY_ERROR_NUMBERS = {
    getattr(errno, name) for name in _TEMPORARY_ERROR_NAMES if hasattr(errno, name)
}
"""The numbers of the temporary errors that exist on this operating system."""
_CANNOT_FLUSH_ERROR_NUMBERS = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EBADF}
"""The errors by which a file system says that it cannot flush a file or a folder on request."""
_STORAGE_THREADS = 32
"""The number of files that `map_in_threads` works on at once. The threads mostly wait for the
storage, so there can be more of them than cores. Many more could overload a shared file server."""


def _is_temporary(error: BaseException) -> bool:
    """Return whether an exception is a fault of the storage that a new attempt may not meet.

    A wrong request, such as one for a missing file, is not temporary. An `OSError` without an error
    number does count as temporary, as object stores report their faults in that way.
    """
    if type(error) is OSError and not error.errno:
        return True
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    # The network errors of S3 are no `OSError`. Their package is loaded only if S3 is in use.
    s3_errors = sys.modules.get("botocore.exceptions")
    if s3_errors and isinstance(
        error, s3_errors.ConnectionError | s3_errors.HTTPClientError | s3_errors.IncompleteReadError
    ):
        return True
    return isinstance(error, OSError) and error.errno in _TEMPORARY_ERROR_NUMBERS


def retry_policy(path: object, failed: int = 0) -> dict[str, Any]:
    """Return the keyword arguments that make the tenacity library repeat a call to the storage.

    The call is repeated after each temporary fault, with growing pauses. After the last attempt,
    an `InputError` that names `path` is raised. `failed` is the number of attempts that the caller
    has already made without tenacity.
    """

    def give_up(state: RetryCallState) -> None:
        """Raise an `InputError` that quotes the error of the last attempt."""
        assert state.outcome
        error = state.outcome.exception()
        reason = getattr(error, "strerror", None) or error
        attempts = failed + state.attempt_number
        raise InputError(
            f"{path}: {reason}, in {attempts} attempts. "
            "Check the disk or the network; the same command then resumes."
        ) from None

    return {
        "retry": retry_if_exception(_is_temporary),
        "wait": wait_chain(*map(wait_fixed, RETRY_PAUSES[failed:])),
        "stop": stop_after_attempt(len(RETRY_PAUSES) + 1 - failed),
        "retry_error_callback": give_up,
    }


def call_with_retries(
    path: object, call: Callable[..., _Result], *arguments: Any, **keywords: Any
) -> _Result:
    """Return `call(*arguments, **keywords)`, and try again after a temporary fault of the storage.

    It must be harmless to make the call twice. If every attempt fails, `InputError` is raised.
    `path` is used only to name the file in that error.
    """
    # The first attempt does not use tenacity, which takes longer to set up than most calls take.
    try:
        return call(*arguments, **keywords)
    except Exception as error:
        if not _is_temporary(error):
            raise
    time.sleep(RETRY_PAUSES[0])
    return Retrying(**retry_policy(path, failed=1))(call, *arguments, **keywords)


class _ReopeningFile(io.RawIOBase):
    """An unbuffered local file that repeats a read or a write after a temporary fault.

    On a network file system, a fault can leave the file's handle invalid. So the file is opened
    again before each new attempt, and this object remembers the position in it.
    """

    def __init__(self, path: Path, mode: str) -> None:
        self._path = path
        self._mode = mode
        self._position = 0
        self._handle: io.FileIO | None = None
        self._call_on_handle(lambda _: None)  # Open the file now, so that errors appear here.
        # Opening the file again in mode "w" would erase what has been written.
        self._mode = mode.replace("w", "r+")

    def _call_on_handle(self, operation: Callable[[io.FileIO], _Result]) -> _Result:
        """Return the result of `operation` on the open file, at the remembered position.

        After a temporary fault, the file is closed and opened again, and the operation is repeated.
        """

        def attempt() -> _Result:
            try:
                if self._handle is None:
                    self._handle = io.FileIO(self._path, self._mode)
                self._handle.seek(self._position)
                return operation(self._handle)
            except OSError:
                with suppress(OSError):
                    self._close_handle()
                raise

        return call_with_retries(self._path, attempt)

    def _close_handle(self) -> None:
        """Close the system's handle of the file, and forget it even if closing it fails."""
        handle = self._handle
        self._handle = None
        if handle is not None:
            handle.close()

    def readable(self) -> bool:
        return True

    def writable(self) -> bool:
        return "+" in self._mode

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        """Read from the current position into `buffer`, and return the number of bytes read."""
        byte_count = self._call_on_handle(lambda handle: handle.readinto(buffer))
        self._position += byte_count
        return byte_count

    def write(self, buffer: Any) -> int:
        """Write `buffer` at the current position, and return the number of bytes written."""
        byte_count = self._call_on_handle(lambda handle: handle.write(buffer))
        self._position += byte_count
        return byte_count

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move to a position in the file, and return that position in bytes from the start.

        A move that is counted from the start of the file needs no call to the storage.
        """
        if whence == os.SEEK_SET:
            self._position = offset
        else:
            self._position = self._call_on_handle(lambda handle: handle.seek(offset, whence))
        return self._position

    def tell(self) -> int:
        return self._position

    def close(self) -> None:
        """Close the file. A network file system may report only now that a write has failed."""
        super().close()
        self._close_handle()


def open_file(path: Path, mode: str = "r") -> IO[bytes]:
    """Open a local binary file whose reads and writes are repeated after a temporary fault.

    The `mode` is "r" to read the file, "w" to create it, or "r+" to write into an existing file.
    """
    file = _ReopeningFile(path, mode)
    if mode == "r":
        return io.BufferedReader(file)
    return io.BufferedWriter(file)


def create_text_file(path: Path) -> IO[str]:
    """Open a new local text file for writing, in UTF-8 and with Unix line endings."""
    return io.TextIOWrapper(open_file(path, "w"), "utf-8", newline="\n")


def write_file_header(path: Path, head: bytes | bytearray = b"") -> bool:
    """Write the bytes `head` at the start of a local file, and return whether it already existed.

    A missing file is created. An existing file keeps the rest of its content, so that an output
    that was interrupted can be resumed.
    """
    already_exists = exists(path)
    with open_file(path, "r+" if already_exists else "w") as file:
        file.write(head)
    return already_exists


def write_at_offsets(path: Path, parts: Iterable[tuple[int, Any]], *, flush: bool = True) -> None:
    """Write pieces into an existing local file. Each of the `parts` is (byte offset, content).

    With `flush`, they are on the disk when the function returns, and may be recorded as written.
    """
    with open_file(path, "r+") as file:
        for offset, content in parts:
            file.seek(offset)
            file.write(content)
    if flush:
        flush_to_disk(path)


def flush_to_disk(path: Path) -> None:
    """Wait until a local file's content, or a folder's list of names, would survive a power cut.

    Nothing is done if the file system offers no way to do this. A flush that fails is not repeated,
    because the system may have dropped the data, and would report success the second time.
    """
    try:
        descriptor = call_with_retries(path, os.open, path, os.O_RDONLY)
    except PermissionError:  # A folder may allow writing but not reading.
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_FLUSH_ERROR_NUMBERS:
            raise
    finally:
        with suppress(OSError):  # Nothing was written through this descriptor.
            os.close(descriptor)


def read_bytes(path: Path) -> bytes:
    """Return the whole content of a file, and try again after a temporary fault."""
    return call_with_retries(path, path.read_bytes)


def exists(path: Path) -> bool:
    """Return whether a file or folder exists, and try again after a temporary fault."""
    return call_with_retries(path, path.exists)


def file_size(path: Path) -> int:
    """Return the size of a file in bytes, and try again after a temporary fault."""
    return call_with_retries(path, path.stat).st_size


def map_in_threads(call: Callable[[Any], _Result], paths: list[Any]) -> list[_Result]:
    """Return `call(path)` for each of the `paths`, in order.

    The calls run in many threads, so that they wait for a slow storage at the same time.
    """
    with ThreadPoolExecutor(_STORAGE_THREADS) as threads:
        return list(threads.map(call, paths))
