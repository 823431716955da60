"""Run tasks on a Dask cluster, or in threads of this process if the survey is small."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import islice
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

from threadpoolctl import threadpool_limits

from dsva.cluster import queues, sizing
from dsva.cluster.partition import release_partitions
from dsva.cluster.pass_progress import ChunksDone, EventSender
from dsva.cluster.process_limits import keep_freed_memory, return_freed_memory
from dsva.cluster.settings import ClusterKind, ClusterSettings
from dsva.cluster.threads import CALLS_AHEAD_PER_THREAD, run_in_threads, stream_in_threads
from dsva.errors import InputError
from dsva.progress import Progress
from dsva.scratch import scratch_folder

if TYPE_CHECKING:
    from dsva.cluster.session import ClusterSession

_TASKS_TO_FILL_A_WORKER = 4
"""The calls of a stream are bundled, so that about this many tasks give each thread of a worker one
call. Larger bundles would spare the scheduler more, but would be shared out less evenly."""


class Executor:
    """Runs tasks on the workers of a Dask cluster, or in this process if there are no workers.

    The cluster starts when it is first needed, and stops at the end of the `with` block. `submit`
    returns a handle, which later tasks accept in place of the value. With a cluster, a handle is a
    Dask future. Without a cluster, a handle is the value itself.
    """

    def __init__(
        self,
        settings: ClusterSettings,
        survey_bytes: float,
        progress: Progress,
        jobs_folder: Path | None = None,
    ) -> None:
        """Plan a cluster for a survey with `survey_bytes` of traces, but do not start it yet.

        `jobs_folder` is the folder for batch scripts and logs. The workers' nodes must be able to
        read and write it.
        """
        kind = _usable_cluster_kind(settings, progress)
        self._planned_size = sizing.plan_cluster_size(settings, kind, survey_bytes)
        self._settings = settings
        self._survey_bytes = survey_bytes
        self.progress = progress
        self._jobs_folder = jobs_folder or Path("dsva-jobs", uuid4().hex[:8])
        self._started_session: ClusterSession | None = None
        self.chunk_counts: dict[Any, int] = {}
        """The number of chunks in each partition, by (chunk set id, partition index)."""
        self.run_id = uuid4().hex
        """The name by which workers tell this run's data from the data of other runs."""
        self.chunk_set_ids: set[str] = set()
        """The ids of the chunk sets that are still in use. Workers free any other chunk set."""
        self._pass_listeners: dict[str, Callable[[int, int], None]] = {}
        self._cleanup = ExitStack()
        self._cleanup.callback(self.free_cached_gathers)

    def __enter__(self) -> "Executor":
        if self._planned_size.total_cores > 1:
            # Idle threads of the linear algebra library stay busy, and take a core from a task.
            self._cleanup.enter_context(threadpool_limits(limits=1))
        return self

    def __exit__(self, *_: object) -> None:
        """Stop or leave the cluster, remove the scratch folder, and free the cached gathers."""
        self._cleanup.close()

    def free_cached_gathers(self) -> None:
        """Free the gathers that this process has cached. A later pass would read them again."""
        release_partitions(self.run_id)
        if self._planned_size.process_memory < inf:
            return_freed_memory()

    @property
    def _session(self) -> "ClusterSession | None":
        """The connection to the Dask cluster, or None if tasks run in this process.

        The first use starts the cluster, and waits until a worker has connected.
        """
        if self._started_session is None and self._planned_size.processes:
            # This import is delayed, because importing Dask is slow.
            from dsva.cluster.session import start_session

            self._started_session = self._cleanup.enter_context(
                start_session(
                    self._settings,
                    self._planned_size,
                    self._jobs_folder,
                    self.progress,
                    self.run_id,
                )
            )
            # Dask delivers each progress report of a worker as an event (time, report).
            self._started_session.client.subscribe_topic(
                f"dsva-{self.run_id}", lambda event: self._receive_progress(event[1])
            )
        return self._started_session

    @cached_property
    def size(self) -> sizing.ClusterSize:
        """The actual number of workers, with their threads and memory. This starts the cluster."""
        return self._session.size if self._session else self._planned_size

    @property
    def is_adaptive(self) -> bool:
        """Whether Dask changes the number of batch jobs according to the amount of waiting work."""
        # A minimum number of workers is how the user asks for this automatic scaling.
        uses_batch_system = self._planned_size.kind not in ("local", "existing")
        return uses_batch_system and bool(self._settings.min_workers)

    @property
    def cores_used(self) -> int:
        """The number of cores of the workers, or of this process if it was given several.

        It is zero if all the work was done in the main thread.
        """
        if self._started_session:
            return self._started_session.size.total_cores
        size = self._planned_size
        uses_threads = not size.processes and (size.threads > 1 or self._settings.workers)
        return size.threads if uses_threads else 0

    @cached_property
    def scratch(self) -> Path:
        """A temporary folder that the workers can use too. It is removed when the executor ends."""
        if self._planned_size.kind == "local":
            parent = Path(tempfile.gettempdir())
        else:  # Other nodes cannot see this machine's temporary folder.
            parent = self._jobs_folder
        return self._cleanup.enter_context(scratch_folder(parent, "dsva-scratch-"))

    def require_shared_scratch(self) -> None:
        """Raise `InputError` if a worker of a cluster that the user started cannot see `scratch`.

        Batch workers need no check, as they cannot connect without the keys in the same folder.
        """
        if self._planned_size.kind != "existing" or self._session is None:
            return
        try:
            is_visible = self._session.client.run(os.path.isdir, str(self.scratch.absolute()))
        except OSError:  # A worker that is lost at this moment must not stop the run.
            return
        for address in sorted(is_visible):
            if not is_visible[address]:
                raise InputError(
                    f"The worker at {address} cannot see {self._jobs_folder.absolute()}, where "
                    "SEG-Y files are written before they are uploaded. Start dsva in a folder "
                    "that all the workers can reach under the same path."
                )

    @property
    def chunk_bytes(self) -> float:
        """The largest amount of traces that one thread may load at a time, in bytes."""
        return self.chunk_bytes_for(self.size)

    @property
    def streaming_chunk_bytes(self) -> float:
        """The bytes of traces that one thread loads at a time, when each gather is processed alone.

        Such work is fastest in small pieces, so the size may be below what the memory allows. A
        size that the user has set in `cluster.chunk_megabytes` is used unchanged.
        """
        if self._settings.chunk_megabytes:
            return self.chunk_bytes
        return min(self.chunk_bytes, sizing.streaming_chunk_bytes(self._survey_bytes))

    def chunk_bytes_for(self, size: sizing.ClusterSize) -> float:
        """Return the most bytes of traces that a thread may load at a time, for a cluster `size`.

        The setting `cluster.chunk_megabytes` is used if the user gave it. Otherwise the result
        follows from the memory of one thread and from that thread's share of the survey.
        """
        if self._settings.chunk_megabytes:
            return 1e6 * self._settings.chunk_megabytes
        memory_per_thread = size.process_memory / size.threads
        trace_bytes_per_thread = self._survey_bytes / size.total_cores
        return sizing.chunk_bytes(memory_per_thread, trace_bytes_per_thread)

    @property
    def cache_bytes(self) -> float:
        """The bytes of traces that a worker may keep in memory between passes over the survey.

        Enough memory is left for all the worker's threads to load new traces at the same time.
        """
        bytes_in_all_threads = self.streaming_chunk_bytes * self.size.threads
        trace_bytes_per_worker = self._survey_bytes / max(self.size.processes, 1)
        # A worker never loads more than its share of the survey.
        loading_bytes = min(bytes_in_all_threads, trace_bytes_per_worker)
        return sizing.cache_bytes(self.size.process_memory, loading_bytes)

    @property
    def partition_count(self) -> int:
        """The number of partitions of the survey. Each is a rectangle of bins for one thread."""
        return sizing.partition_count(self.size.kind, self.size.total_cores)

    @property
    def planned_size(self) -> sizing.ClusterSize:
        """The size of the cluster, as far as it is known without starting any workers.

        If the user's cluster is already running, this connects to it and asks for its size.
        """
        return self.size if self._planned_size.kind == "existing" else self._planned_size

    def live_workers(self, resource: str | None = None) -> list[str]:
        """Wait until at least one worker is connected, and return the addresses of the workers.

        If `resource` names a Dask resource, only the workers that have it are listed. Without a
        cluster, the list holds one empty string, which stands for this process.
        """
        return self._session.live_workers(resource) if self._session else [""]

    def submit(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        name: str = "",
        worker: str = "",
        resource: str | None = None,
    ) -> Any:
        """Start the task `function(*arguments)`, and return a handle to its result.

        Pass the handle to `gather` to get the result, or to another task as an argument. Without a
        cluster, the function runs at once in this process, and the handle is the result itself.

        Parameters
        ----------
        name
            The task's name on the dashboard. The default is the name of the function.
        worker
            The address of the worker that should run the task. If that worker is lost, another
            worker runs it. This argument is ignored if a `resource` is given.
        resource
            The name of a Dask resource, such as a GPU. The task needs one unit of it.
        """
        if self._session is None:
            self._tune_this_process()
            return function(*arguments)

        task_name = (name or function.__name__).strip("_")
        task_key = f"{task_name}-{self._session.task_tag}{uuid4().hex[:24]}"
        restrictions: dict[str, Any] = {}
        if resource:
            # No worker is named here, as `allow_other_workers` would make the resource optional.
            restrictions = {"resources": {resource: 1}}
        elif worker:
            restrictions = {"workers": [worker], "allow_other_workers": True}
        return self._session.client.submit(function, *arguments, key=task_key, **restrictions)

    def _tune_this_process(self) -> None:
        """Prepare this process's memory for the work of a whole worker, if the survey is large."""
        if self.size.process_memory < inf:
            keep_freed_memory(self.size.process_memory, has_few_threads=True)

    def share(self, value: Any) -> Any:
        """Send a `value` that many tasks need to the cluster, and return a handle to pass to them.

        The value is sent only once, and the workers then copy it from each other.
        """
        return self.submit(_shared_value, value)

    def gather(self, handles: list[Any], pinned: Iterable[str] = ()) -> list[Any]:
        """Wait for the tasks with these `handles` to finish, and return their results in order.

        `pinned` holds the addresses of the workers that the tasks were submitted to, if any. When
        such workers are lost and Dask does not move their tasks, the result is an empty list. The
        caller must then submit the tasks again.
        """
        return self._session.gather(handles, set(pinned)) if self._session else handles

    @contextmanager
    def track_pass(self, pass_key: str, chunk_count: int) -> Iterator[None]:
        """Show the user the progress of one pass over the survey, while the `with` block lasts.

        Each task of the pass reports how many chunks (rectangles of gathers) it has finished, and
        labels its reports with `pass_key`. The sum over the tasks is shown out of `chunk_count`.
        """
        chunks_by_task: dict[int, int] = {}
        with self.progress.track_pass(chunk_count) as show_progress:

            def listen(task: int, chunks_done: int) -> None:
                """Record the latest count of one task, and show the sum over all tasks."""
                chunks_by_task[task] = chunks_done
                show_progress(min(sum(chunks_by_task.values()), chunk_count))

            self._pass_listeners[pass_key] = listen
            try:
                yield
            finally:
                del self._pass_listeners[pass_key]

    @property
    def connect_to_driver(self) -> Callable[[], Callable[[ChunksDone], None]]:
        """A function that a task calls once, to get the function that sends its progress reports.

        On a cluster, the reports reach this executor as Dask events. Without a cluster, they are
        passed to it directly.
        """
        if self._session:
            return EventSender(f"dsva-{self.run_id}")
        return lambda: self._receive_progress

    def _receive_progress(self, report: ChunksDone) -> None:
        """Pass a task's count of finished chunks to the progress display of its pass.

        A report that arrives after its pass over the survey has ended is ignored.
        """
        pass_key, task, chunks_done = report
        listener = self._pass_listeners.get(pass_key)
        if listener:
            listener(task, chunks_done)

    def stream(
        self,
        function: Callable[..., Any],
        calls: Iterable[tuple],
        name: str = "",
        *,
        writes_files: bool = False,
    ) -> Iterator[Any]:
        """Run `function(*arguments)` for each tuple in `calls`, and yield the results in order.

        The calls run in parallel, but only a few per core are submitted in advance, so that unread
        results do not fill the memory. `name` labels the tasks on the dashboard. If a call fails,
        no other call is still running when the error is raised. With `writes_files`, a run without
        workers uses one more thread, so that its cores stay busy while a call waits for the disk.
        """
        size = self.size
        if self._session is None:
            self._tune_this_process()
            is_large = size.process_memory < inf
            threads = size.threads + 1 if writes_files and is_large else size.threads
            yield from stream_in_threads(function, calls, threads)
            return

        name = name or function.__name__
        calls = iter(calls)
        bundle_size = max(size.threads // _TASKS_TO_FILL_A_WORKER, 1)
        bundles = iter(lambda: list(islice(calls, bundle_size)), [])
        threads = size.threads if bundle_size > 1 else 1
        # This generator submits one more task each time that a handle is taken from it.
        handles = (
            self.submit(run_in_threads, function, bundle, threads, name=name) for bundle in bundles
        )
        tasks_ahead = CALLS_AHEAD_PER_THREAD * size.total_cores // bundle_size + 1
        pending = list(islice(handles, tasks_ahead))
        try:
            while pending:
                yield from self.gather([pending.pop(0)])[0]
                pending.extend(islice(handles, 1))
        except BaseException as error:
            # After a failure the caller removes its scratch files, so no task may still write them.
            # GeneratorExit is not a failure: it only means that the caller has stopped reading.
            if not isinstance(error, GeneratorExit):
                self._cleanup.close()
            raise

    def performance_report(self) -> str | None:
        """Return Dask's HTML profile of all tasks so far, or None if no cluster was started."""
        if self._started_session is None:
            return None
        return self._started_session.performance_report(self.scratch)


def _usable_cluster_kind(settings: ClusterSettings, progress: Progress) -> ClusterKind:
    """Return the kind of cluster in the settings, or "local" if that batch system is not installed.

    The change to "local" lets the same settings run on a laptop, and the user is warned of it.
    Inside a job of that batch system, `InputError` is raised instead, because the whole survey
    would then be processed on the few cores of that job.
    """
    kind = settings.resolved_kind
    if sizing.is_available(kind):
        return kind
    command = sizing.BATCH_COMMANDS[kind]
    problem = f"cluster.kind is {kind}, but {command} is not on PATH"
    if queues.current_job_id(kind):
        raise InputError(
            f"{problem} within this batch job, so dsva cannot start its workers. Make {command} "
            "available in cluster.job.setup, use dsva run on a login node, or set cluster.kind to "
            "allocation or local."
        )
    progress.warn_about_machine(
        f"{problem}, so the workers run on this machine. If you intend this, set "
        "cluster.kind=local."
    )
    return "local"


def _shared_value(value: Any) -> Any:
    """Return the `value` unchanged. Running this as a task stores the value on a worker."""
    return value
