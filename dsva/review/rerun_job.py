"""Run `dsva rerun` in a separate process for the review page, and follow its progress."""

import shlex
import subprocess
import sys
import tempfile
from typing import IO, Any

import psutil

from dsva import filesystem
from dsva.review.finished_run import FinishedRun
from dsva.workflow import status
from dsva.workflow.rerun_record import RerunRecord, original_and_rerun_folders
from dsva.workflow.results_folder import read_summary

_MAX_SECONDS = 600
"""A run that took longer than this many seconds is not repeated from the page. The page is often
served from a shared login node, where long jobs are not welcome."""
_MAX_MEMORY_FRACTION = 0.1
"""The largest fraction of this machine's memory that the traces of a small run may fill. The time
of a run does not show its size if it was resumed, or was made on a larger machine."""


class RerunJob:
    """The rerun of one run, which all the open pages share."""

    def __init__(self, run: FinishedRun) -> None:
        self._run = run
        self._original_folder, self._rerun_folder = original_and_rerun_folders(run.folder)
        self._process: subprocess.Popen | None = None
        self._output: IO[bytes] | None = None
        """A file without a name, which receives all that the process prints."""

    @property
    def command(self) -> str:
        """The command with which the user can start the rerun in a terminal."""
        return shlex.join(["dsva", "rerun", str(self._original_folder)])

    @property
    def obstacle(self) -> str:
        """Why the run should not be repeated on this machine, or "" if it is small enough."""
        cluster = self._read_cluster_settings()
        is_local = cluster.get("kind") in (None, "local")
        if not is_local or cluster.get("address") or cluster.get("scheduler_file"):
            return "The rerun would use a cluster."
        if filesystem.is_url(self._original_folder):
            return "The results of this run are at a URL."
        # The last rerun counts too, because the next one keeps any costly settings that it had.
        records = map(status.read_status, (self._original_folder, self._rerun_folder))
        seconds = max(record.get("updated", 0) - record.get("started", 0) for record in records)
        results = self._run.results
        trace_bytes = (results.before_migration or results).cube.survey.nbytes
        max_bytes = _MAX_MEMORY_FRACTION * psutil.virtual_memory().total
        if seconds > _MAX_SECONDS or trace_bytes > max_bytes:
            return "This run is too large to repeat from the page."
        return ""

    def _read_cluster_settings(self) -> dict[str, Any]:
        """Return the `cluster` settings that the next rerun would have.

        They are the settings of the original run, changed by any `--set` of earlier reruns.
        """
        cluster = read_summary(self._original_folder)["settings"].get("cluster", {})
        record = RerunRecord.read(self._rerun_folder)
        for key, value in (record.overrides if record else {}).items():
            if key.startswith("cluster."):
                cluster[key.removeprefix("cluster.")] = value
        return cluster

    @property
    def is_running(self) -> bool:
        """Whether a rerun that the page started is still at work."""
        return self._process is not None and self._process.poll() is None

    def start(self) -> None:
        """Start the rerun, unless it is running already."""
        if self.is_running:
            return
        self.close()
        self._output = tempfile.TemporaryFile()  # noqa: SIM115 - It is open until `close`.
        self._process = subprocess.Popen(
            [sys.executable, "-m", "dsva", "rerun", "--", str(self._original_folder)],
            stdin=subprocess.DEVNULL,
            stdout=self._output,
            stderr=subprocess.STDOUT,
        )

    def close(self) -> None:
        """End a rerun that is still at work, and forget how the latest rerun ended."""
        if self._process and self._output:
            self._process.terminate()
            self._process.wait()
            self._output.close()
        self._process = None

    def describe_progress(self) -> str:
        """Say how far the rerun has come. The text is empty unless a rerun is at work."""
        if not self._process or not self.is_running:
            return ""
        record = status.read_status(self._rerun_folder)
        if record.get("process") != self._process.pid:  # the record is from an earlier rerun
            return "The rerun is starting."
        parts = [part for part in (record.get("stage"), record["step"]) if part]
        if record["total"]:
            parts.append(f"{record['done']} of {record['total']}")
        return f"The rerun is at work. {', '.join(parts)}"

    def describe_failure(self) -> str:
        """Say why the latest rerun failed. The text is empty unless it has failed."""
        if not self._process or not self._process.poll() or not self._output:
            return ""
        self._output.seek(0)
        last_lines = self._output.read().decode(errors="replace").strip().splitlines()[-1:]
        return f"The rerun failed. {''.join(last_lines).removeprefix('dsva: ')}"
