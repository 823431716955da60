"""With Dask's own setting, glibc hands every array over 128 kB back to the system, and faulting its
pages in again takes as long as the arithmetic."""

import ctypes
from contextlib import suppress
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


@cache
def keep_freed_memory(limit: float) -> None:
    """Keep a little of what is freed, in a process with this `limit` in bytes."""
    with suppress(OSError, AttributeError, TypeError):
        libc, spare = ctypes.CDLL(None), int(min(2**28, limit / 16))
        libc.mallopt(_M_TRIM_THRESHOLD, spare)
        libc.mallopt(_M_MMAP_THRESHOLD, min(spare // 4, 2**25))
