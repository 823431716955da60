"""Whole runs against the number of traces and the workers' memory.

python benchmarks/scaling.py [traces] [memory]

The last needs 10 GB in the temporary folder.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import measure, write_flat_survey


def run(survey, *settings):
    out = survey.with_suffix("")
    options = [f"--set={setting}" for setting in (*settings, "resume=false")]
    figures = measure([sys.executable, "-m", "dsva", "run", survey, "--out", out, *options])
    summary = json.loads((out / "summary.json").read_text())
    passes = sum(stage["evaluations"] for stage in summary["methods"][-1]["stages"])
    return *figures, summary, passes


def traces(folder):
    """Time surveys of two sizes, with the same number of model nodes."""
    print("\n| Traces | Nodes | Evaluations | Seconds | Driver, MB |\n|---|---|---|---|---|")
    for shape in ((40, 60), (120, 200)):
        count = write_flat_survey(folder / "b.sgy", *shape)
        (across, along) = np.divide(shape, 10)
        model = f"model={{inline_spacing: {across}, crossline_spacing: {along}}}"
        cluster = "cluster={kind: local, workers: 2}"
        seconds, driver, _, summary, passes = run(folder / "b.sgy", cluster, model)
        nodes = np.prod(summary["derived"]["nodes"])
        print(f"| {count:,} | {nodes} | {passes} | {seconds:.1f} | {driver:.0f} |")


def memory(folder):
    """A few iterations of two stages: every pass reads and filters the survey again."""
    count = write_flat_survey(folder / "c.sgy", 150, 160)
    short = "dsva={stages: [{low_pass: 25}, {}], max_iterations: 2}"
    small = "cluster={workers: 2, memory: 500MB}"
    seconds, driver, peaks, summary, passes = run(folder / "c.sgy", small, short)
    print(f"\n{count * 876 * 4 / 1e9:.2f} GB of traces on two workers of 500 MB")
    print(f"{seconds:.0f} s; analysis {summary['seconds']['analysis']:.0f} s, {passes} evaluations")
    print(f"Workers started: {len(peaks)}; largest {max(peaks):.0f} MB; driver {driver:.0f} MB")


if __name__ == "__main__":
    for part in (traces, memory):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
