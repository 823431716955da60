"""Run calls in the threads of one process. The compiled kernels and NumPy release Python's lock."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import Any

CALLS_AHEAD_PER_THREAD = 2
"""The number of calls per thread that are started or queued in advance. With two, a thread has its
next call waiting when it finishes one. With more, unread results would take more memory."""


@cache
def thread_pool(threads: int) -> ThreadPoolExecutor:
    """Return a pool with this number of threads. It is created once, and reused by later calls."""
    return ThreadPoolExecutor(max_workers=threads, thread_name_prefix="dsva")


def stream_in_threads(
    function: Callable[..., Any], calls: Iterable[tuple], threads: int
) -> Iterator[Any]:
    """Yield `function(*arguments)` for each tuple in `calls`, in order, computed by `threads`.

    If a call fails or the caller stops reading, the queued calls are dropped and the running calls
    are awaited. No call can then still write a file that the caller is about to remove.
    """
    if threads == 1:
        yield from (function(*arguments) for arguments in calls)
        return
    pending: deque[Future] = deque()
    try:
        for arguments in calls:
            pending.append(thread_pool(threads).submit(function, *arguments))
            if len(pending) > CALLS_AHEAD_PER_THREAD * threads:
                yield _take_first_result(pending)
        while pending:
            yield _take_first_result(pending)
    finally:
        wait([future for future in pending if not future.cancel()])


def _take_first_result(pending: deque[Future]) -> Any:
    """Wait for the first of the `pending` calls, remove it, and return its result."""
    wait([pending[0]])  # The call stays in the queue if this wait is interrupted.
    return pending.popleft().result()


def run_in_threads(function: Callable[..., Any], calls: list[tuple], threads: int) -> list[Any]:
    """Return `function(*arguments)` for each tuple in `calls`, computed by `threads` at once."""
    return list(stream_in_threads(function, calls, threads))
