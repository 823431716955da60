"""The command `dsva submit`, which submits a whole run as a batch job.

The submitted job is called the driver. It calls `dsva run`, which then starts the workers.
"""

import shutil
from dataclasses import dataclass
from pathlib import Path

from dsva.cluster import queues, scripts, sizing
from dsva.errors import InputError
from dsva.formats.kept_copies import start_records
from dsva.formats.outputs import replace_on_success
from dsva.progress import Progress
from dsva.workflow import status
from dsva.workflow.run import jobs_folder, open_input, workload_bytes
from dsva.workflow.settings import Settings


@dataclass(frozen=True)
class Submission:
    """The job scripts of a run that is ready to be submitted."""

    kind: str
    """The batch system, such as "slurm"."""
    out: Path
    """The results folder."""
    driver_script: str
    """The text of the script that is submitted. It calls `dsva run`."""
    worker_script: str
    """The text of the script that starts workers, for display only. It has placeholders for what is
    known only when the driver runs, such as the address of the scheduler."""
    size: sizing.ClusterSize
    """The number and the size of the workers' jobs."""


def prepare_submission(
    settings: Settings, out: Path, arguments: list[str], progress: Progress
) -> Submission:
    """Choose the size of the cluster for a run, and return the run's job scripts.

    `out` is the results folder, and `arguments` are the command-line arguments that the job passes
    to `dsva run`. The input is opened here, so that a fault in it is reported at once, and not
    after a wait in the queue.
    """
    cluster = settings.cluster
    kind = cluster.resolved_kind
    if kind not in scripts.JOB_CLASSES:
        raise InputError(
            f"cluster.kind is {kind}, which has no queue. Set it to slurm, pbs, lsf, sge or "
            "allocation, or use dsva run."
        )
    workload = workload_bytes(open_input(settings, out, progress), settings)
    size = sizing.plan_cluster_size(cluster, kind, workload)
    placeholder_contact = scripts.SchedulerContact(
        "tls://SCHEDULER:PORT", jobs_folder(out).absolute() / ".dsva-keys"
    )
    driver_script = scripts.driver_script(cluster, size, ["run", *arguments])
    worker_script = scripts.worker_script(cluster, size, placeholder_contact, "NAME")
    return Submission(kind, out, driver_script, worker_script, size)


def submit_job(job: Submission) -> str:
    """Submit a run's script to the batch system, mark the run as queued, and return the job's id.

    `InputError` is raised if this machine cannot submit jobs, or if another run is still using the
    results folder.
    """
    submit_command = queues.SUBMIT_COMMANDS[job.kind]
    if not shutil.which(submit_command):
        raise InputError(
            f"{submit_command} is not on PATH. Submit from a login node, use dsva run here, or see "
            "the scripts with --dry-run."
        )
    status.refuse_if_running(job.out)
    status_before = status.read_status(job.out)
    script_path = jobs_folder(job.out) / f"{scripts.DRIVER_JOB_NAME}.sh"
    start_records(script_path.parent)  # Users edit this script, to submit it by hand.
    with replace_on_success(script_path) as scratch:
        scripts.save_script(scratch, job.driver_script)
    job_id, cluster_name = queues.submit(job.kind, script_path)

    # The job may have started already and written a newer status, which must not be overwritten.
    if status.read_status(job.out) == status_before:
        log_folder = str(script_path.parent.absolute())
        status.write_status(
            job.out,
            state="queued",
            kind=job.kind,
            job=job_id,
            cluster=cluster_name,
            logs=log_folder,
        )
    return job_id
