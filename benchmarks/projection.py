"""Every step of a default run on 800 GB and many cores, projected from what can be measured here.

python -m benchmarks.projection WORKERS,FIRST,LATER,TASK...

Each argument is a row of `benchmarks.overhead`: s for a first and a later pass, and ms for one call
of a stream. The rest is measured in three runs in this process.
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
from dsva.cluster import executor
from dsva.cluster.executor import Executor
from dsva.cluster.placement import Placement
from dsva.progress import Progress
from dsva.workflow.results_folder import read_summary

SURVEY = {"inlines": 51, "crosslines": 51, "lens": -0.08, "signal_to_noise": 1}
LIGHT_SURVEY = {"fold": 12, "duration": 1.0, "max_offset": 1000}
"""Cheap gathers for the two runs that measure the driver's work."""
LIGHT_SIDES = (51, 151)
"""The bins along each side in those two runs. Both have the large survey's 51 x 51 nodes."""
SAMPLES = overhead.BINS**2 * overhead.FOLD * overhead.SAMPLES
CALLS = {"ingest": 5000, "datum": 8, "estimation": 420, "velocity": 1000}
"""The calls that each step streams on the large survey."""
SITES = 400
TRANSFERS = 3
"""The traces are read from SEG-Y, written to the store, and read from the store."""


def measured(folder, survey, settings):
    """For each step: the seconds in all, the seconds in tasks, and its passes."""
    found = defaultdict(Counter)
    steps = ["other"]
    real = Progress.timed, Executor.submit, Placement.run_pass, executor.stream_in_threads

    @contextmanager
    def timed(progress, step):
        began = time.process_time()
        steps.append(step)
        with real[0](progress, step):
            yield
        found[steps.pop()]["all"] += time.process_time() - began

    def work(function, *given, **named):
        began = time.process_time()
        result = function(*given, **named)
        found[steps[-1]]["work"] += time.process_time() - began
        return result

    def submit(*given, **named):
        return work(real[1], *given, **named)

    def run_pass(*given):
        found[steps[-1]]["passes"] += 1
        return real[2](*given)

    def stream_in_threads(function, *given):
        return real[3](partial(work, function), *given)

    dsva.synthesize(folder / "a.sgy", survey)
    wrappers = timed, submit, run_pass, stream_in_threads
    with ExitStack() as stack:
        for owner, wrapper in zip((Progress, Executor, Placement, executor), wrappers, strict=True):
            stack.enter_context(patch.object(owner, wrapper.__name__, wrapper))
        fixed = {"resume": False, "statics.residual": False, "cluster.workers": 1}
        dsva.run(folder / "a.sgy", folder, settings | fixed)
    for nested in ("first look", "analysis"):
        del found[nested]
    return found


def measure_light_survey(folder, side):
    spacing = (side - 1) / 50
    survey = LIGHT_SURVEY | {"inlines": side, "crosslines": side}
    settings = {"model.inline_spacing": spacing, "model.crossline_spacing": spacing}
    return measured(folder, survey, settings | {"conditioning.supergather": [1, 1]})


def measure_steps():
    """For each step on the large survey: the workers' seconds, the passes, the driver's seconds."""
    with tempfile.TemporaryDirectory() as scratch:
        usual = measured(Path(scratch), SURVEY, {})
        sites = np.prod(read_summary(Path(scratch))["derived"]["start"]["sites"])
        few, many = (measure_light_survey(Path(scratch), side) for side in LIGHT_SIDES)
    few_bins, many_bins = np.square(LIGHT_SIDES)
    factors = defaultdict(
        lambda: SAMPLES / (51 * 51 * 48 * 876),
        estimation=SITES / sites * overhead.SAMPLES / 876,
        datum=1,
    )
    rows = {}
    for step, usage in usual.items():
        first, second = (max(run[step]["all"] - run[step]["work"], 0) for run in (few, many))
        for_each_bin = max(second - first, 0) / (many_bins - few_bins)
        driver = second + for_each_bin * (overhead.BINS**2 - many_bins)
        rows[step] = usage["work"] * factors[step], usage["passes"], driver
    return rows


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
