"""Every step of a default run on 800 GB and many cores, projected from what can be measured here.

python -m benchmarks.projection WORKERS,FIRST,LATER,TASK...

Each argument is a row of `benchmarks.overhead`: s for a first and a later pass, and ms for one call
of a stream. The rest is measured in a run on 125,000 traces and a run on a million bins.
docs/internals/cluster-projection.md has the method.
"""

import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

import dsva
from benchmarks import overhead
from benchmarks.common import write_flat_survey
from dsva.cluster import executor
from dsva.cluster.executor import Executor
from dsva.cluster.placement import Placement
from dsva.progress import Progress
from dsva.workflow.results_folder import read_summary

SURVEY = {"inlines": 51, "crosslines": 51, "lens": -0.08, "signal_to_noise": 1}
LIGHT_SURVEY = {"fold": 4, "duration": 0.8, "max_offset": 600}
"""Cheap gathers for the run on a million bins, which measures the driver's work."""
LIGHT_SETTINGS = {
    "model.inline_spacing": 20,
    "model.crossline_spacing": 20,
    "model.time_spacing": 0.018,
    "conditioning.supergather": [1, 1],
    "dsva.max_iterations": 8,
}
"""These give that run about the nodes, the gathers and the passes of the large survey."""
SAMPLES = overhead.BINS**2 * overhead.FOLD * overhead.SAMPLES
CALLS = {"ingest": 5000, "datum": 8, "estimation": 420, "velocity": 1000}
"""The calls that each step streams on the large survey."""
SITES = 400
TRANSFERS = 3
"""The traces are read from SEG-Y, written to the store, and read from the store."""


def measured(folder, settings):
    """Run on a.sgy. For each step, count the passes and the seconds of the driver and the tasks.

    Tasks are timed only if they run in this process.
    """
    found = defaultdict(Counter)
    steps = ["other"]
    real = Progress.timed, Executor.submit, Placement.run_pass, executor.stream_in_threads
    last_switch = [time.thread_time()]

    def charge_driver():
        now = time.thread_time()
        found[steps[-1]]["driver"] += now - last_switch[0]
        last_switch[0] = now

    @contextmanager
    def timed(progress, step):
        charge_driver()
        steps.append("other" if step in ("first look", "analysis") else step)
        with real[0](progress, step):
            yield
        charge_driver()
        steps.pop()

    def work(function, *given, **named):
        began = time.thread_time()
        result = function(*given, **named)
        found[steps[-1]]["work"] += time.thread_time() - began
        return result

    def submit(*given, **named):
        return work(real[1], *given, **named)

    def run_pass(*given):
        found[steps[-1]]["passes"] += 1
        return real[2](*given)

    def stream_in_threads(function, *given):
        return real[3](partial(work, function), *given)

    wrappers = timed, submit, run_pass, stream_in_threads
    with ExitStack() as stack:
        for owner, wrapper in zip((Progress, Executor, Placement, executor), wrappers, strict=True):
            stack.enter_context(patch.object(owner, wrapper.__name__, wrapper))
        fixed = {"resume": False, "statics.residual": False, "cluster.workers": 1}
        dsva.run(folder / "a.sgy", folder, settings | fixed)
    charge_driver()
    return found


def measure_steps():
    """For each step on the large survey: the workers' seconds, the passes, the driver's seconds."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        dsva.synthesize(folder / "a.sgy", SURVEY)
        measured(folder, {})  # loads the kernels
        usual = measured(folder, {})
        sites = np.prod(read_summary(folder)["derived"]["start"]["sites"])
        write_flat_survey(folder / "a.sgy", overhead.BINS, overhead.BINS, **LIGHT_SURVEY)
        light = measured(folder, LIGHT_SETTINGS)
        assert read_summary(folder)["derived"]["workers"] and light["dsva"]["work"] < 1
    factors = defaultdict(
        lambda: SAMPLES / (51 * 51 * 48 * 876),
        estimation=SITES / sites * overhead.SAMPLES / 876,
        sea_floor=1,
        sea_level=1,
        datum=1,
    )
    return {
        step: (usage["work"] * factors[step], usage["passes"], light[step]["driver"])
        for step, usage in usual.items()
    }


def main(overheads):
    rows = measure_steps()
    names = " | ".join(f"Seconds on {row[0]:,.0f}" for row in overheads)
    print(f"| Step | Core-seconds | Passes | Driver, s | {names} |")
    print("|---" * (4 + len(overheads)) + "|")
    walls = {
        step: [seconds(step, *usage, *row) for row in overheads] for step, usage in rows.items()
    }
    rows["All"] = np.sum([*rows.values()], axis=0)
    walls["All"] = np.sum([*walls.values()], axis=0)
    for step, (work, passes, driver) in rows.items():
        cells = (f"{wall:.1f} |" for wall in walls[step])
        print(f"| {step} | {work:,.0f} | {passes:.0f} | {driver:.1f} |", *cells)
    computing = rows["All"][0] / np.array(overheads)[:, 0]
    print("| Efficiency | | | |", *(f"{ratio:.0%} |" for ratio in computing / walls["All"]))
    # The first pass over the stored gathers is part of the step `tracking`.
    bandwidth = TRANSFERS * 4e-9 * SAMPLES / np.add(walls["ingest"], walls["tracking"])
    print("| File system, GB/s | | | |", *(f"{rate:.0f} |" for rate in bandwidth))


def seconds(step, work, passes, driver, cores, first, later, call):
    """Workers wait for the driver between passes, but not while it hands out a stream of calls."""
    waiting = driver + passes * later + (first - later) * (step == "tracking")
    return max(work / cores, CALLS.get(step, 0) * call / 1000) + waiting


if __name__ == "__main__":
    main([[*map(float, row.split(","))] for row in sys.argv[1:]])
