"""Whole runs on one core and on two, step by step, on the large surveys of peers.py.

python benchmarks/cores.py

Each time is the better of two runs, and the first run also compiles the kernels.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
from common import measure
from peers import LAND, MARINE, SURVEY

import dsva

STEPS = {
    "Ingest": ["ingest"],
    "Picking the primaries": ["estimation"],
    "Residual statics": ["statics"],
    "Conditioning and tracking": ["tracking"],
    "Multiple filter and `dsva`": ["demultiple", "dsva"],
    "Quality control": ["unconstrained", "dip", "azimuth_trial", "quality"],
    "Velocity store and stack": ["velocity", "stack"],
    "Report": ["report"],
}
"""The entries of the summary's `seconds` that make up each row."""


def timed_run(folder, core_count):
    """Return the seconds of the whole run, its peak MB, and the seconds of each row of `STEPS`."""
    command = [sys.executable, "-m", "dsva", "run", "a.sgy", "--set=resume=false"]
    if (folder / "a.xps").exists():
        command.append("--set=input.sps=[a.sps, a.rps, a.xps]")
    process = psutil.Process()
    cores = process.cpu_affinity()
    process.cpu_affinity(cores[:core_count])
    seconds, driver, others = measure(command, cwd=folder, stderr=subprocess.DEVNULL)
    process.cpu_affinity(cores)
    by_step = json.loads((folder / "results" / "summary.json").read_text())["seconds"]
    rows = [sum(by_step.get(name, 0) for name in names) for names in STEPS.values()]
    return seconds, driver + sum(others), rows


def column(folder):
    """Return the cells of one survey's column."""
    one, two = (min(timed_run(folder, count) for _ in range(2)) for count in (1, 2))
    seconds = [[*rows, whole - sum(rows), whole] for whole, _, rows in (one, two)]
    cells = [f"{first:.1f} / {second:.1f}" for first, second in zip(*seconds, strict=True)]
    return [*cells, f"{one[0] / two[0]:.2f}", f"{one[1]:,.0f} / {two[1]:,.0f}"]


def main(folders):
    names = [*STEPS, "Imports and all other steps", "The whole run", "Speed-up", "Peak, MB"]
    print("| Seconds on one core / on two | Clean | Multiples | Raw land |\n|---|---|---|---|")
    for row in zip(names, *map(column, folders), strict=True):
        print("|", " | ".join(row), "|")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, name) for name in ("clean", "marine", "land")]
        for folder, survey in zip(folders, (SURVEY, MARINE, LAND), strict=True):
            folder.mkdir()
            dsva.synthesize(folder / "a.sgy", survey)
        main(folders)
