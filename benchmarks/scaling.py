"""Whole runs against the number of workers, the number of traces and the workers' memory.

python benchmarks/scaling.py [workers] [traces] [memory]

The last needs 10 GB in the temporary folder.
"""

import json
import sys
import tempfile
from pathlib import Path

from common import measure, write_flat_survey


def run(survey, *settings):
    out = survey.with_suffix("")
    options = [f"--set={setting}" for setting in (*settings, "resume=false")]
    figures = measure([sys.executable, "-m", "dsva", "run", survey, "--out", out, *options])
    summary = json.loads((out / "summary.json").read_text())
    passes = sum(stage["evaluations"] for stage in summary["methods"][-1]["stages"])
    return *figures, summary, passes


def workers(folder):
    traces = write_flat_survey(folder / "a.sgy", 60, 100)
    one, two = (run(folder / "a.sgy", f"cluster.workers={count}") for count in (1, 2))
    print(f"\n{traces:,} traces\n\n| Seconds | 1 worker | 2 workers | Ratio |\n|---|---|---|---|")
    rows = {"whole process": (one[0], two[0])}
    rows |= {step: (one[3]["seconds"][step], two[3]["seconds"][step]) for step in one[3]["seconds"]}
    for step, (slow, fast) in rows.items():
        print(f"| {step} | {slow:.1f} | {fast:.1f} | {slow / fast:.2f} |")


def traces(folder):
    print("\n| Traces | Nodes | Evaluations | Seconds | Driver, MB |\n|---|---|---|---|---|")
    fixed = "model={inline_spacing: %s, crossline_spacing: %s}"
    for shape, spacing in (((25, 50), (2.5, 5)), ((100, 125), (10, 12.5))):
        count = write_flat_survey(folder / "b.sgy", *shape)
        seconds, driver, _, summary, passes = run(
            folder / "b.sgy", "cluster.workers=2", fixed % spacing
        )
        print(
            f"| {count:,} | {summary['derived']['nodes']} | {passes} | {seconds:.1f} | {driver:.0f} |"
        )


def memory(folder):
    """A few iterations of two stages: every pass reads and filters the survey again."""
    count = write_flat_survey(folder / "c.sgy", 150, 160)
    short = "dsva={stages: [{low_pass: 25}, {}], max_iterations: 3}"
    seconds, driver, peaks, summary, passes = run(
        folder / "c.sgy", "cluster={workers: 2, memory: 500MB}", short
    )
    print(
        f"\n{count * 876 * 4 / 1e9:.2f} GB of traces on two workers of 500 MB, {passes} evaluations: "
        f"{seconds:.0f} s, of which analysis {summary['seconds']['analysis']:.0f} s. Worker "
        f"processes started: {len(peaks)}; largest {max(peaks):.0f} MB; driver {driver:.0f} MB."
    )


if __name__ == "__main__":
    for part in (workers, traces, memory):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
