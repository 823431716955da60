"""The `cluster` section of the settings, which says where the computation runs."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dsva.schema import Count, Integer, OneOrMany, PathOrUrl, Positive, SettingsSection

_SECONDS_PER_UNIT = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
"""The number of seconds in each unit that a duration may be written in."""

_MEMORY_PREFIX_POWERS = {"M": 2, "G": 3, "T": 4}
"""The power of 1000 (or of 1024) for each prefix of a memory size: mega, giga and tera."""

MIN_MEMORY_BYTES = 450e6
"""The smallest memory limit that a process may have, in bytes. Python with Dask, SciPy and Numba
takes most of this before any trace is read."""


def parse_duration(duration: str) -> float:
    """Return the number of seconds in a duration, or raise `ValueError` if it is not one.

    A duration is a number with a unit, such as `90s` or `12h`. It may also be written as
    `hours:minutes:seconds` or `days-hours:minutes:seconds`, such as `1-12:00:00`.
    """
    clock_match = re.fullmatch(r"(?:(\d{1,3})-)?(\d{1,4}):(\d\d):(\d\d)", duration)
    if clock_match:
        days, hours, minutes, seconds = map(int, clock_match.groups(default="0"))
        return 86400 * days + 3600 * hours + 60 * minutes + seconds
    unit_match = re.fullmatch(r"(\d{1,7}\.?\d*) ?(s|m|min|h|d)", duration)
    if unit_match:
        number, unit = unit_match.groups()
        return float(number) * _SECONDS_PER_UNIT[unit]
    raise ValueError("give a time with its unit, such as 90s, 30min, 12h or 12:00:00")


def parse_memory(memory: str) -> int:
    """Return the number of bytes in a size such as `800MB` or `4GiB`, or raise `ValueError`.

    Units with an `i`, such as GiB, are powers of 1024. The other units are powers of 1000.
    """
    match = re.fullmatch(r"(\d{1,7}\.?\d*) ?([MGT])(i?)B?", memory, re.IGNORECASE)
    if not match:
        raise ValueError("give a size with its unit, such as 800MB or 4GiB")
    number, prefix, binary_marker = match.groups()
    base = 1024 if binary_marker else 1000
    return int(float(number) * base ** _MEMORY_PREFIX_POWERS[prefix.upper()])


def _check_duration(value: object) -> str:
    """Return a setting as text, or raise `ValueError` unless it is a duration of at least 1 s."""
    if parse_duration(str(value)) < 1:
        raise ValueError("it should be at least 1s")
    return str(value)


def _check_memory(value: object) -> str:
    """Return a setting as text, or raise `ValueError` unless it is enough memory for a process."""
    if parse_memory(str(value)) < MIN_MEMORY_BYTES:
        raise ValueError(f"a process needs at least {MIN_MEMORY_BYTES / 1e6:.0f}MB")
    return str(value)


def _check_script_name(value: object) -> str:
    """Return a name, such as a queue's, or raise `ValueError` if a job script could not hold it.

    Batch systems have no common way to quote text in their directives. The name may therefore
    contain only characters that need no quotes.
    """
    if not isinstance(value, str):  # Without quotes, YAML reads the account 0123 as the number 123.
        raise ValueError("put it in quotes")
    if not re.fullmatch(r"\w[\w.,:@/+-]*", value, re.ASCII):
        raise ValueError("it may hold only letters, digits and . , : @ / + - _")
    return value


def _check_single_line(text: str) -> str:
    """Return the `text`, or raise `ValueError` if it has a line break or a control character."""
    if not text.isprintable():
        raise ValueError("it should be one line of text")
    return text


Duration = Annotated[str, BeforeValidator(_check_duration)]
"""A length of time with its unit, such as `30min`."""
MemorySize = Annotated[str, BeforeValidator(_check_memory)]
"""An amount of memory with its unit, such as `4GB`."""
ScriptName = Annotated[str, BeforeValidator(_check_script_name)]
"""A name that can be written in a job script without quotes."""
TextLine = Annotated[str, AfterValidator(_check_single_line)]
"""One line of printable text."""
ClusterKind = Literal["local", "existing", "slurm", "pbs", "lsf", "sge", "allocation"]
"""The ways in which dsva can get its workers."""


class JobSettings(SettingsSection):
    """The resources that each batch job of workers asks for, and how the job starts."""

    cores: Annotated[Count, Field(le=4096)] | None = None
    """Number of cores in each worker job, or on each node of an allocation. Default: up to 8."""
    walltime: Duration = "4h"
    """Time limit of each worker job, such as `4h`. A job that ends is replaced by a new job."""
    queue: ScriptName | None = None
    """Queue (in Slurm, the partition) that the worker jobs are submitted to."""
    account: ScriptName | None = None
    """Account or project that the jobs are charged to."""
    directives: Annotated[list[TextLine], OneOrMany] = []
    """Further options for the batch system, which every job gets, such as `--qos=long`."""
    request_memory: bool = True
    """Whether Slurm and LSF jobs reserve their memory. Set it to `false` at a site that forbids
    `--mem` or `rusage`. dsva also leaves them out if `directives` asks for memory."""
    setup: Annotated[list[TextLine], OneOrMany] = []
    """Shell commands that every job runs first, such as `module load python`."""
    python: Annotated[list[TextLine], OneOrMany] = []
    """Command that starts Python in a worker job, as a list of words, such as
    `[apptainer, exec, dsva.sif, python]`. Default: the Python that runs dsva."""


class DriverSettings(SettingsSection):
    """The resources of the driver job, which `dsva submit` starts to run the main dsva process."""

    memory: MemorySize = "8GB"
    """Memory of the driver job, such as `8GB`. The driver job is the one that `dsva submit` starts,
    and it hands out the work to the workers."""
    walltime: Duration = "24h"
    """Time limit of the driver job, or of the whole allocation, such as `24h`. If the run reaches
    the limit, submit it again to resume it."""
    queue: ScriptName | None = None
    """Queue that the driver job is submitted to. Default: the queue of the worker jobs."""


class ClusterSettings(SettingsSection):
    """Where the worker processes run, and how many cores and how much memory they have."""

    kind: ClusterKind | None = None
    """Where the workers run. `local` uses this machine, and `existing` uses a Dask cluster that is
    already running. `slurm`, `pbs`, `lsf` and `sge` submit the workers as batch jobs. `allocation`
    uses one Slurm job of several nodes. Default: `existing` if an address or a scheduler file is
    given, and otherwise `local`."""
    workers: Annotated[Count, Field(le=100_000)] | None = None
    """Total number of cores to compute on. Several cores share one worker process. Default: all the
    cores of this machine, but one for a very small survey. With batch jobs, the default is enough
    cores to hold the survey in their memory, up to 256."""
    min_workers: Count | None = None
    """Smallest number of cores in batch jobs. If it is set, jobs are started and ended as the work
    requires, between this number of cores and `workers`. Default: all jobs run until the end."""
    memory: MemorySize | None = None
    """Memory limit for each core, such as `4GB`. Default: an equal share of this machine's memory,
    or 4GB in a batch job."""
    chunk_megabytes: Positive | None = None
    """Amount of traces that one core loads at a time, in MB. Default: chosen from the memory of a
    core and the number of cores."""
    address: TextLine | None = None
    """Address of a Dask scheduler that is already running, such as `tls://node7:8786`."""
    scheduler_file: PathOrUrl | None = None
    """File in which a running Dask scheduler has written its address."""
    interface: ScriptName | None = None
    """Network interface through which the nodes connect, such as `ib0`. Default: the interface that
    belongs to the host name of the machine where dsva runs."""
    scratch: TextLine | None = None
    """Folder for the workers' temporary files, on the local disk of each node. Variables such as
    `$TMPDIR` are filled in on the node."""
    lifetime: Duration | None = None
    """Time after which each worker is stopped and replaced, such as `3h`. The time is varied a
    little, so that the workers do not all stop at once."""
    wait: Duration | None = None
    """The run stops if it has had no worker for this long. Default: 12h for batch jobs, and
    otherwise 5min."""
    dashboard_port: Annotated[Integer, Field(ge=0, le=65535)] = 0
    """Port of the web dashboard, on the address 127.0.0.1. With 0, any free port is used."""
    performance_report: bool = False
    """Save Dask's profile of the run as `performance.html`."""
    job: JobSettings = JobSettings()
    driver: DriverSettings = DriverSettings()

    @property
    def resolved_kind(self) -> ClusterKind:
        """The kind of cluster that the user set, or else the kind that the other settings imply."""
        if self.kind:
            return self.kind
        return "existing" if self.address or self.scheduler_file else "local"

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        """Raise `ValueError` if two of the cluster settings contradict each other."""
        address_count = sum(source is not None for source in (self.address, self.scheduler_file))
        if self.resolved_kind == "existing" and address_count != 1:
            raise ValueError("for a running cluster, give one of address and scheduler_file")
        if address_count and self.resolved_kind not in ("existing", "local"):
            raise ValueError(f"{self.kind} starts its own scheduler; remove the address or kind")
        if self.workers and self.min_workers and self.min_workers > self.workers:
            raise ValueError(f"min_workers is above workers ({self.workers}); lower it")
        return self
