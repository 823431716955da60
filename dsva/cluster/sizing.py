"""How many workers a survey gets, how much they load at a time, and how much they keep."""

import shutil
from dataclasses import dataclass
from math import ceil, inf

from dask.system import CPU_COUNT

from dsva.cluster.queues import SUBMIT
from dsva.cluster.settings import LEAST_MEMORY, ClusterSettings, Kind, size

COMMANDS = SUBMIT | {"allocation": "srun"}
"""What shows that this machine belongs to such a cluster."""

# With fewer bytes of traces than this, a worker does not repay its start and its round trips.
_LEAST_LOAD = 32e6
# Larger chunks gain nothing, and smaller ones decode the stored tiles more than once.
_CHUNK_BYTES = (8e6, 128e6)
# Loading and filtering a chunk takes this many times its size.
_COPIES = 5
# Dask spills above 70% of the limit. The interpreter and its libraries take the second, in bytes.
_USABLE, _INTERPRETER = 0.7, 300e6
# Where workers come and go, each has a few shares, so that a lost one's work spreads over several.
# The scheduler's cost limits their number.
_SHARES_EACH, _MANY_SHARES = (2, 4), 2048
_JOB_MEMORY, _JOB_CORES, _MOST_WORKERS = 4e9, 8, 256


@dataclass(frozen=True)
class Sizing:
    kind: Kind
    workers: int
    """None at all means that tasks run in the driver. A running cluster has its own number."""
    cores: int
    """Workers in a job."""
    memory: float
    """Of each, in bytes."""
    threads: int = 1

    @property
    def jobs(self) -> int:
        return ceil(self.workers / self.cores)


def is_here(kind: Kind) -> bool:
    return kind not in COMMANDS or bool(shutil.which(COMMANDS[kind]))


def size_up(settings: ClusterSettings, kind: Kind, survey_bytes: float) -> Sizing:
    """`kind` is `local` also where the settings are for a batch system that is not here."""
    memory = size(settings.memory) if settings.memory else None
    if kind in COMMANDS:
        memory = memory or int(_JOB_MEMORY)
        needed = ceil(2 * survey_bytes / max(room(memory, chunk_bytes(memory, 1e12)), 1))
        busy = min(ceil(survey_bytes / _LEAST_LOAD), settings.job.cores or _JOB_CORES)
        workers = settings.workers or max(
            min(needed, _MOST_WORKERS), busy, settings.min_workers or 1
        )
        cores = min(settings.job.cores or ceil(workers / ceil(workers / _JOB_CORES)), workers)
        return Sizing(kind, cores * ceil(workers / cores), cores, memory)

    given = settings.workers
    if kind != settings.chosen_kind:  # the numbers were meant for the cluster
        given, memory = given and min(given, CPU_COUNT), None
    loads = ceil(survey_bytes / (1e6 * (settings.chunk_megabytes or 0) or _LEAST_LOAD))
    if not (given or loads > 1 or kind == "existing" or settings.performance_report):
        return Sizing(kind, 0, 1, inf)
    from distributed.system import MEMORY_LIMIT  # of this container or job; slow to import

    machine = 0.9 * MEMORY_LIMIT  # the rest is the driver's
    workers = given or max(1, min(CPU_COUNT, loads, int(machine / (memory or 2 * LEAST_MEMORY))))
    # A lone worker would only add its start and its round trips to what the driver can do itself.
    if workers == 1 and not settings.model_dump(exclude_defaults=True) and kind == "local":
        return Sizing(kind, 0, 1, machine)
    return Sizing(kind, workers, 1, memory or machine / workers)


def partitions(kind: Kind, threads: int) -> int:
    fewest, most = (1, 1) if kind == "local" else _SHARES_EACH
    return threads * min(max(_MANY_SHARES // threads, fewest), most)


def chunk_bytes(memory: float, load: float) -> float:
    """For a compute thread with this much `memory`, and this `load` of traces in all."""
    spare = _USABLE * memory - _INTERPRETER
    return min(max(min(spare / (4 * _COPIES), load), _CHUNK_BYTES[0]), _CHUNK_BYTES[1])


def limit(needed: float) -> float:
    """The memory of a worker that has this much room."""
    return (needed + _INTERPRETER) / _USABLE


def room(memory: float, chunk: float) -> float:
    """Bytes of traces that a worker keeps between passes."""
    return max(_USABLE * memory - _INTERPRETER - _COPIES * chunk, 0)
