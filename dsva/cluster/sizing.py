"""Choose the number of workers for a survey, and how many traces each loads and keeps in memory.

A chunk is the set of gathers that one thread loads at a time. A partition is a rectangle of
neighbouring chunks that one thread handles. A pass is one computation on all the chunks.
"""

import shutil
from dataclasses import dataclass
from math import ceil, inf

from dask.system import CPU_COUNT

from dsva.cluster.queues import SUBMIT_COMMANDS
from dsva.cluster.settings import MIN_MEMORY_BYTES, ClusterKind, ClusterSettings, parse_memory

BATCH_COMMANDS = SUBMIT_COMMANDS | {"allocation": "srun"}
"""For each kind of batch system, the command that must be installed to start workers on it."""

_MIN_TRACE_BYTES_PER_CORE = 32e6
"""The bytes of traces that justify one more core. With fewer, starting a worker and exchanging
messages with it take more time than the worker saves."""

MIN_BYTES_FOR_WORKERS = 2e9
"""A smaller survey is processed by threads of the main process. Worker processes take some seconds
to start, which is a large part of such a run."""

_MAX_THREADS_WITHOUT_WORKERS = 8
"""More cores than this get worker processes. So many threads of one process would spend much of
their time waiting for Python's lock."""

_CHUNK_BYTES = (8e6, 128e6)
"""The smallest and the largest size of a chunk, in bytes. With larger chunks, a migration reads its
input fewer times, but each thread needs more memory."""

_STREAMING_CHUNK_BYTES = 24e6
"""The size of a chunk, in bytes, for work that processes each gather alone. Temporary copies of
this size reuse the same memory. Larger copies need new memory from the system, which is slow."""

_MAX_STREAMING_CHUNKS = 8000
"""A large survey gets larger chunks where needed to have no more chunks than this, because the main
process spends time on planning each chunk."""

_WORKING_COPIES = 5
"""Loading and filtering a chunk takes this many times the chunk's size in memory."""

_LOADING_MEMORY_FRACTION = 1 / 4
"""The fraction of a thread's free memory that may be used to load and filter one chunk. With a
larger fraction, fewer traces could stay in memory between passes."""

_USABLE_MEMORY_FRACTION = 0.7
"""The fraction of a worker's memory limit that dsva plans to use. Above this fraction, Dask starts
to move data to disk."""

INTERPRETER_BYTES = 300e6
"""The memory that Python and its libraries take in each process, in bytes."""

_WORKER_MEMORY_FRACTION = 0.9
"""The fraction of this machine's memory that local workers share. The main process needs the
rest."""

_PARTITIONS_PER_THREAD = (2, 4)
"""The smallest and the largest number of partitions for each thread, on a cluster whose workers may
be lost. With more than one, the work of a lost worker can be spread over several other workers."""

_TARGET_PARTITION_COUNT = 2048
"""A large cluster gets fewer partitions per thread, to stay within this total if possible, because
the main process spends time on planning each partition."""

_MAX_THREADS_PER_PROCESS = 32
"""The most threads of a worker process in a batch job. A pass is one task for each process, so
1,000 cores need only a few dozen tasks. More threads would wait longer for Python's lock."""

_LOCAL_PROCESS_COUNT = 4
"""A machine with many cores gets about this many worker processes. A few processes are little work
for the scheduler, but still let code that holds Python's lock run in parallel."""

_DEFAULT_CORE_MEMORY_BYTES = 4e9
"""The default memory for each core of a batch job, in bytes. With less, more cores are needed to
hold the survey. With more, fewer nodes are able to run the job."""

_DEFAULT_CORES_PER_JOB = 8
"""The most cores in one batch job, by default. A larger job fits on fewer nodes, and so may wait
longer in the queue."""

_DEFAULT_MAX_CORES = 256
"""The most cores that dsva asks of a batch system, by default. The limit keeps a large survey from
taking much of a shared cluster unless the user asks for that."""


@dataclass(frozen=True)
class ClusterSize:
    """The number of worker processes, with the threads and the memory of each."""

    kind: ClusterKind
    processes: int
    """The number of worker processes. Zero means that tasks run in the main process. For a cluster
    that the user started, the number is a guess until dsva has connected to that cluster."""
    cores_per_job: int
    """The number of cores in one batch job, or on one node of an allocation."""
    process_memory: float
    """The memory limit of each worker process, in bytes."""
    threads: int = 1
    """The number of computing threads in each worker process, or in the main process if there are
    no workers. Each thread uses one core."""

    @classmethod
    def for_batch_jobs(
        cls, kind: ClusterKind, job_count: int, cores_per_job: int, memory_per_core: float
    ) -> "ClusterSize":
        """Return the size of a cluster of equal batch jobs. `memory_per_core` is in bytes.

        The cores of each job are divided equally among as few worker processes as possible.
        """
        threads = _threads_per_process(cores_per_job, _MAX_THREADS_PER_PROCESS)
        return cls(
            kind,
            processes=job_count * cores_per_job // threads,
            cores_per_job=cores_per_job,
            process_memory=memory_per_core * threads,
            threads=threads,
        )

    @property
    def total_cores(self) -> int:
        """The number of processor cores of all the workers, or of the main process if alone."""
        return max(self.processes, 1) * self.threads

    @property
    def jobs(self) -> int:
        """The number of batch jobs, or of nodes in an allocation, that provide all the cores."""
        return ceil(self.total_cores / self.cores_per_job)

    @property
    def processes_per_job(self) -> int:
        """The number of worker processes in one batch job."""
        return self.cores_per_job // self.threads

    @property
    def job_memory(self) -> float:
        """The memory of all the worker processes of one batch job together, in bytes."""
        return self.processes_per_job * self.process_memory


def is_available(kind: ClusterKind) -> bool:
    """Return whether this machine has the command that starts workers for this kind of cluster.

    The kinds "local" and "existing" need no command, and are always available.
    """
    return kind not in BATCH_COMMANDS or bool(shutil.which(BATCH_COMMANDS[kind]))


def plan_cluster_size(
    settings: ClusterSettings, kind: ClusterKind, survey_bytes: float
) -> ClusterSize:
    """Choose the worker processes, threads and memory for a survey with `survey_bytes` of traces.

    `kind` is the kind of cluster that will really be used. It is "local" if the settings ask for a
    batch system that this machine does not have.
    """
    if kind in BATCH_COMMANDS:
        return _plan_batch_jobs(settings, kind, survey_bytes)
    return _plan_without_batch_system(settings, kind, survey_bytes)


def _plan_batch_jobs(
    settings: ClusterSettings, kind: ClusterKind, survey_bytes: float
) -> ClusterSize:
    """Choose the number and size of the batch jobs for a survey with `survey_bytes` of traces.

    Unless the user has set the number of cores, there are enough cores to hold the whole survey in
    their memory, up to a limit. A small survey still gets the cores of one job if it has enough
    traces to keep them busy.
    """
    memory_per_core = int(_DEFAULT_CORE_MEMORY_BYTES)
    if settings.memory:
        memory_per_core = parse_memory(settings.memory)

    if settings.workers:
        total_cores = settings.workers
    else:
        # A core keeps traces in the memory that is left after loading one chunk (batch) of gathers.
        largest_chunk_bytes = chunk_bytes(memory_per_core, inf)
        cache_bytes_per_core = max(cache_bytes(memory_per_core, largest_chunk_bytes), 1)
        cores_to_hold_survey = min(ceil(survey_bytes / cache_bytes_per_core), _DEFAULT_MAX_CORES)
        useful_cores = ceil(survey_bytes / _MIN_TRACE_BYTES_PER_CORE)
        useful_cores_in_one_job = min(useful_cores, settings.job.cores or _DEFAULT_CORES_PER_JOB)
        total_cores = max(cores_to_hold_survey, useful_cores_in_one_job, settings.min_workers or 1)

    if settings.job.cores:
        cores_per_job = min(settings.job.cores, total_cores)
    else:  # Spread the cores evenly over as few jobs as possible.
        fewest_jobs = ceil(total_cores / _DEFAULT_CORES_PER_JOB)
        cores_per_job = ceil(total_cores / fewest_jobs)
    job_count = ceil(total_cores / cores_per_job)
    return ClusterSize.for_batch_jobs(kind, job_count, cores_per_job, memory_per_core)


def _plan_without_batch_system(
    settings: ClusterSettings, kind: ClusterKind, survey_bytes: float
) -> ClusterSize:
    """Choose the workers on this machine, or guess the size of a cluster that is already running.

    Unless the user has set the number of cores, it is limited by the machine's cores, by its memory
    and by the size of the survey, which has `survey_bytes` of traces. A result with zero processes
    means that workers would not save time, and that the tasks run in threads of the main process.
    Any `cluster` setting but the number of cores asks for worker processes.
    """
    requested_cores = settings.workers
    requested_core_memory = parse_memory(settings.memory) if settings.memory else None
    if kind != settings.resolved_kind:
        # The settings are meant for a batch system that is absent, and may not fit this machine.
        requested_core_memory = None
        if requested_cores:
            requested_cores = min(requested_cores, CPU_COUNT)

    trace_bytes_per_core = _MIN_TRACE_BYTES_PER_CORE
    if settings.chunk_megabytes:
        trace_bytes_per_core = 1e6 * settings.chunk_megabytes
    useful_cores = ceil(survey_bytes / trace_bytes_per_core)
    user_asked_for_cores = requested_cores or kind == "existing" or settings.performance_report
    if useful_cores <= 1 and not user_asked_for_cores:
        return ClusterSize(kind, processes=0, cores_per_job=1, process_memory=inf)

    # This is the memory of the machine, container or job. The import is slow, and so is delayed.
    from distributed.system import MEMORY_LIMIT

    available_memory = _WORKER_MEMORY_FRACTION * MEMORY_LIMIT
    # By default, a core is used only if it can have twice the smallest workable memory.
    cores_that_fit = int(available_memory / (requested_core_memory or 2 * MIN_MEMORY_BYTES))
    cores = requested_cores or max(1, min(CPU_COUNT, useful_cores, cores_that_fit))

    is_small = survey_bytes < MIN_BYTES_FOR_WORKERS and cores <= _MAX_THREADS_WITHOUT_WORKERS
    # A single worker is no faster than the main process, and takes time to start and to talk to.
    workers_save_time = not is_small and bool(cores > 1 or requested_cores)
    if not workers_save_time and not settings.model_dump(
        exclude_defaults=True, exclude={"workers"}
    ):
        return ClusterSize(
            kind, processes=0, cores_per_job=cores, process_memory=available_memory, threads=cores
        )
    memory_per_core = requested_core_memory or available_memory / cores
    if kind == "existing":  # The real size is measured later, when dsva connects to the cluster.
        return ClusterSize(kind, processes=cores, cores_per_job=1, process_memory=memory_per_core)
    threads = _threads_per_process(cores, max_threads=max(cores // _LOCAL_PROCESS_COUNT, 2))
    return ClusterSize(
        kind,
        processes=cores // threads,
        cores_per_job=cores,
        process_memory=memory_per_core * threads,
        threads=threads,
    )


def _threads_per_process(cores: int, max_threads: int) -> int:
    """Return the number of threads for each of the worker processes that share these `cores`.

    The result is the largest number up to `max_threads` that divides `cores`, so that all workers
    are the same size and no core is left idle.
    """
    return max(count for count in range(1, max_threads + 1) if cores % count == 0)


def partition_count(kind: ClusterKind, total_threads: int) -> int:
    """Return the number of partitions (rectangles of bins for one thread each) of a survey.

    A local cluster gets one partition for each of its `total_threads`. Other clusters get several
    for each thread, so that the work of a lost worker can be spread over the remaining workers.
    """
    if kind == "local":
        return total_threads
    min_per_thread, max_per_thread = _PARTITIONS_PER_THREAD
    per_thread = _TARGET_PARTITION_COUNT // total_threads
    return total_threads * min(max(per_thread, min_per_thread), max_per_thread)


def chunk_bytes(thread_memory: float, thread_trace_bytes: float) -> float:
    """Return the bytes of traces that one thread should load at a time (the size of a chunk).

    The size is what fits in the thread's memory limit `thread_memory`, but no more than the
    thread's share of the survey, `thread_trace_bytes`. Both are in bytes. The result is then
    clipped to a fixed range.
    """
    free_memory = _USABLE_MEMORY_FRACTION * thread_memory - INTERPRETER_BYTES
    largest_that_fits = _LOADING_MEMORY_FRACTION * free_memory / _WORKING_COPIES
    preferred_bytes = min(largest_that_fits, thread_trace_bytes)
    min_bytes, max_bytes = _CHUNK_BYTES
    return min(max(preferred_bytes, min_bytes), max_bytes)


def streaming_chunk_bytes(survey_bytes: float) -> float:
    """Return the best bytes of traces to load at a time, when each gather is processed alone.

    The size is fixed, except that it grows for a very large survey to limit the number of pieces.
    The caller must check that this size fits in memory.
    """
    return max(_STREAMING_CHUNK_BYTES, survey_bytes / _MAX_STREAMING_CHUNKS)


def memory_limit_for(data_bytes: float) -> float:
    """Return the memory limit, in bytes, that a worker needs in order to hold `data_bytes` of data.

    The limit allows for Python itself, and for the margin that Dask keeps free.
    """
    return (data_bytes + INTERPRETER_BYTES) / _USABLE_MEMORY_FRACTION


def cache_bytes(memory_limit: float, loading_bytes: float) -> float:
    """Return the bytes of traces that a worker can keep in memory between passes over the survey.

    This is what remains of the worker's `memory_limit` after Dask's margin, Python itself, and the
    working copies of the `loading_bytes` of traces that it loads at a time. All are in bytes.
    """
    free_memory = _USABLE_MEMORY_FRACTION * memory_limit - INTERPRETER_BYTES
    return max(free_memory - _WORKING_COPIES * loading_bytes, 0)
