"""dask-jobqueue's classes. Importing it would turn Ctrl-C into a silent exit with status 0."""

from unittest.mock import patch

with patch("signal.signal"):
    from dask_jobqueue.core import JobQueueCluster
    from dask_jobqueue.lsf import LSFJob
    from dask_jobqueue.pbs import PBSJob
    from dask_jobqueue.sge import SGEJob
    from dask_jobqueue.slurm import SLURMJob

Queue = JobQueueCluster
JOBS = {"slurm": SLURMJob, "allocation": SLURMJob, "pbs": PBSJob, "lsf": LSFJob, "sge": SGEJob}
