"""Adjust the memory allocator of this process, and its limit on the number of open files."""

import ctypes
from contextlib import suppress
from functools import cache

from dsva.cluster.sizing import ClusterSize
from dsva.errors import InputError

_M_TRIM_THRESHOLD = -1
"""The code in glibc's malloc.h for the amount of free memory that a process may keep for reuse."""

_M_MMAP_THRESHOLD = -3
"""The code in glibc's malloc.h for the size from which a block is taken directly from the operating
system, and is given back as soon as it is freed."""

_M_ARENA_MAX = -8
"""The code in glibc's malloc.h for the number of separate pools of memory that threads may have."""

_MAX_RETAINED_BYTES = 2**28
"""The most freed memory that a process keeps for reuse, in bytes (256 MiB). With more, other
processes would be denied memory that this process may not use again."""

_MAX_RETAINED_FRACTION = 1 / 16
"""The largest fraction of a process's memory limit that is kept for reuse after it is freed. Dask
counts this memory as in use, so a larger fraction would bring a worker closer to its limit."""

_MAX_REUSED_BLOCK_BYTES = 2**25
"""The largest value that glibc documents for its mmap threshold, in bytes (32 MiB)."""

_FILES_PER_REMOTE_WORKER = 3
"""The open files (network sockets) that the scheduler needs for each worker on another node."""

_FILES_PER_LOCAL_WORKER = 16
"""The open files that the main process needs for each worker on this machine. The number is larger
than for a remote worker, because the main process also starts and watches the local worker."""

_OTHER_OPEN_FILES = 256
"""An allowance for the open files that have nothing to do with workers, such as input, output and
logs. A larger allowance would refuse clusters that fit within the system's limit."""


@cache
def keep_freed_memory(memory_limit: float, *, has_few_threads: bool = False) -> None:
    """Make this process keep some freed memory for reuse, and not return it to the system.

    With Dask's default, the C library returns every freed array above 128 kB to the system. Getting
    that memory back for the next array takes as long as the arithmetic. `memory_limit` is the limit
    of the process, in bytes. Nothing is changed on a system without the GNU C library (glibc).

    With `has_few_threads`, all threads share one pool, so that each can reuse what another has
    freed. Many threads would wait for each other there.
    """
    with suppress(OSError, AttributeError, TypeError):
        libc = ctypes.CDLL(None)
        retained_bytes = int(min(_MAX_RETAINED_BYTES, memory_limit * _MAX_RETAINED_FRACTION))
        libc.mallopt(_M_TRIM_THRESHOLD, retained_bytes)
        if has_few_threads:
            libc.mallopt(_M_ARENA_MAX, 1)
        # At least four of the largest reused blocks fit in the retained memory.
        libc.mallopt(_M_MMAP_THRESHOLD, min(retained_bytes // 4, _MAX_REUSED_BLOCK_BYTES))


def return_freed_memory() -> None:
    """Give all freed memory back to the system, also from the gaps between blocks still in use."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def allow_open_files(size: ClusterSize) -> None:
    """Raise this process's limit on open files, so that all the workers can connect to it.

    The Dask scheduler runs in this process, and holds several sockets open for each worker. A
    process may raise its soft limit only up to the system's hard limit. If the hard limit is too
    low for a cluster of this `size`, the function raises `InputError`.
    """
    try:
        import resource
    except ImportError:  # Windows does not have this module.
        return
    files_per_worker = _FILES_PER_LOCAL_WORKER if size.kind == "local" else _FILES_PER_REMOTE_WORKER
    needed_files = _OTHER_OPEN_FILES + files_per_worker * size.processes
    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    has_hard_limit = hard_limit != resource.RLIM_INFINITY
    if has_hard_limit and hard_limit < needed_files:
        max_processes = max((hard_limit - _OTHER_OPEN_FILES) // files_per_worker, 1)
        raise InputError(
            f"{size.processes} worker processes need about {needed_files} open files, and the hard "
            f"limit here is {hard_limit}. Raise it with ulimit -Hn, or lower cluster.workers to "
            f"{max_processes * size.threads}."
        )
    # The number of files needed is only an estimate, so ask for twice as many.
    target_limit = 2 * needed_files
    if soft_limit != resource.RLIM_INFINITY and soft_limit < target_limit:
        if has_hard_limit:
            target_limit = min(target_limit, hard_limit)
        resource.setrlimit(resource.RLIMIT_NOFILE, (target_limit, hard_limit))
