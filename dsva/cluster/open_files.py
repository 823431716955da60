"""Each worker holds sockets of the scheduler, which lives in the driver's process."""

from dsva.cluster.sizing import Sizing
from dsva.errors import InputError

_EACH, _EACH_LOCAL = 3, 16
"""The driver's open files for each worker, and for one that it starts and watches itself."""
_SPARE = 256
"""Those that it needs for all else."""


def allow_open_files(size: Sizing) -> None:
    """Lift this process's soft limit, or raise `InputError` if the hard one is too low."""
    try:
        import resource
    except ImportError:  # Windows
        return
    each = _EACH_LOCAL if size.kind == "local" else _EACH
    needed, (soft, hard) = _SPARE + each * size.workers, resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY and hard < needed:
        raise InputError(
            f"{size.workers} worker processes need about {needed} open files, and the hard limit "
            f"here is {hard}. Raise it with ulimit -Hn, or lower cluster.workers to "
            f"{max((hard - _SPARE) // each, 1) * size.threads}."
        )
    if soft != resource.RLIM_INFINITY and soft < 2 * needed:
        wanted = 2 * needed if hard == resource.RLIM_INFINITY else min(2 * needed, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
