"""Where tasks run: on a local Dask cluster, or in this process for a survey of one chunk."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import islice
from types import ModuleType
from typing import Any
from uuid import uuid4

import dask
from dask.system import CPU_COUNT

from dsva.cluster.settings import ClusterSettings
from dsva.progress import Progress

# Below the first, a task is too short to repay its round trip; above the second, its copies
# crowd a worker's memory.
_CHUNK_BYTES = (32e6, 256e6)
# With Dask's own setting, glibc hands every array over 128 kB back to the system, and faulting
# its pages in again takes as long as the arithmetic.
_SPAWN_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 2**27, "MALLOC_MMAP_THRESHOLD_": 2**25}


class Executor:
    """Runs tasks. `submit` returns a handle, which later tasks take in place of the value."""

    def __init__(self, settings: ClusterSettings, survey_bytes: float, progress: Progress) -> None:
        workers = settings.workers or CPU_COUNT
        share = min(max(survey_bytes / workers, _CHUNK_BYTES[0]), _CHUNK_BYTES[1])
        self.chunk_bytes = 1e6 * settings.chunk_megabytes if settings.chunk_megabytes else share
        chunks = -int(-survey_bytes // self.chunk_bytes)
        self.workers = settings.workers or (min(workers, chunks) if chunks > 1 else 0)
        self._port, self._progress = settings.dashboard_port, progress
        self._client: Any = None
        self._exit = ExitStack()

    def __enter__(self) -> "Executor":
        with ExitStack() as stack:
            if self.workers:
                self._client = self._start(stack)
                self._progress.note(
                    f"Dask workers: {self.workers}. Dashboard: {self._client.dashboard_link}"
                )
            self._exit = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    def _start(self, stack: ExitStack) -> Any:
        from distributed import Client, LocalCluster

        # A spawned worker would run the caller's script again. No task needs it, so it is hidden.
        stack.callback(sys.modules.__setitem__, "__main__", sys.modules["__main__"])
        sys.modules["__main__"] = ModuleType("__main__")
        environment = dask.config.get(_SPAWN_ENVIRONMENT) | _ALLOCATOR
        stack.enter_context(dask.config.set({_SPAWN_ENVIRONMENT: environment}))
        # Whoever reaches a scheduler can run code as its owner, and each of these addresses
        # defaults to every interface.
        cluster = LocalCluster(
            n_workers=self.workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=f"127.0.0.1:{self._port}",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        return stack.enter_context(Client(cluster, set_as_default=False))

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._client is None:
            return function(*arguments)
        key = f"{function.__name__.strip('_')}-{uuid4().hex}"
        return self._client.submit(function, *arguments, key=key)

    def gather(self, handles: list[Any]) -> list[Any]:
        return handles if self._client is None else self._client.gather(handles)

    def stream(self, function: Callable[..., Any], calls: Iterable[tuple]) -> Iterator[Any]:
        """Results in order, with few enough tasks ahead that results do not pile up."""
        handles = (self.submit(function, *arguments) for arguments in calls)
        ahead = list(islice(handles, 2 * self.workers + 1))
        try:
            while ahead:
                yield self.gather([ahead.pop(0)])[0]
                ahead.extend(islice(handles, 1))
        except Exception:
            # The caller will now remove its scratch files, so no task may still be writing them.
            for handle in ahead if self._client else []:
                handle.exception()
            raise
