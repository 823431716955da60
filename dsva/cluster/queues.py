"""Talking to the batch system."""

import os
import re
import subprocess
from contextlib import suppress
from pathlib import Path

from dsva.errors import InputError

SUBMIT = {"slurm": "sbatch", "allocation": "sbatch", "pbs": "qsub", "sge": "qsub", "lsf": "bsub"}


def submit(kind: str, script: Path) -> str:
    """Submit the `script`, and return the job's id. Its logs will lie beside the script."""
    command = [SUBMIT[kind]]
    if command == ["sbatch"]:
        command += [f"--output={_slurm_log(script)}", "--open-mode=append"]
    command += [script.name] * (kind != "lsf")  # bsub reads directives only from standard input
    with script.open("rb") as text:
        done = subprocess.run(
            command, stdin=text, cwd=script.parent, capture_output=True, text=True
        )
    found = re.findall(r"\d+", done.stdout.strip().rpartition("\n")[2])
    if done.returncode or not found:
        reason = " ".join((done.stderr or done.stdout).split())[:300].rstrip(".")
        raise InputError(
            f"{command[0]} refused {script}: {reason}. Correct the settings under cluster."
        )
    return found[0]


def _slurm_log(script: Path) -> str:
    """Slurm expands % in the folder's name too, and nothing at all after a backslash."""
    stem = str(script.absolute().with_suffix(""))
    if "\\" in stem:
        return stem.replace("\\", "\\\\") + ".out"
    return stem.replace("%", "%%") + "-%j.out"


def unfinished(kind: str) -> set[str] | None:
    """The ids of the user's waiting and running jobs; None where the system cannot be asked."""
    if SUBMIT.get(kind) == "sbatch":
        command = ["squeue", "--noheader", "--all", "--format=%i", f"--user={os.getuid()}"]
        with suppress(OSError, subprocess.SubprocessError):
            ids = subprocess.check_output(command, stderr=subprocess.DEVNULL, timeout=20, text=True)
            return set(ids.split())
    return None
