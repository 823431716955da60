"""The scheduler's and the driver's cost of a pass and of a task, on many cores.

python -m benchmarks.overhead [CORES...]

The scheduler is the one that a batch run starts: in this process, with TLS, and here on loopback
with a soft limit of 1,024 open files. The workers are real Dask workers of up to 32 threads, but
all live in one other process, and their chunks are empty.
The survey and its model are of full size. The cost is this
process's processor time. The scheduler's load from heartbeats is measured first, and then they are
slowed, as a pass lasts far longer here than it would on real workers.
"""

import os
import resource
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import numpy as np

from dsva.checkpoints import Checkpoints
from dsva.cluster.chunks import Chunks
from dsva.cluster.executor import Executor
from dsva.progress import Progress
from dsva.survey.axes import Survey, TimeAxis
from dsva.velocity.nodes import NodeGrid, NodeModel, TimeNodes
from tests.light_workers import allocation

BINS = 1000
FOLD = 100
SAMPLES = 2000
NODES = (51, 51, 46)
TASKS = 500


@dataclass
class Empty:
    survey: Survey

    def reader(self, box, supergather):
        return nothing


def nothing(*_):
    return None


def ones(value, model):
    return 1.0, np.ones(model.grid.shape)


def costs(workers):
    """Seconds for the first pass, a later one and a streamed task; and the load while idle."""
    lines = 1 + np.arange(BINS)
    fold = np.full((BINS, BINS), FOLD, np.int32)
    survey = Survey(lines, lines, TimeAxis(0, 0.004, SAMPLES), fold, fold, (25, 25), 6e3, (4, 5))
    nodes = np.linspace(1, BINS, NODES[0])
    progress = Progress()
    grid = NodeGrid(nodes, nodes, TimeNodes(0.18, NODES[2]))
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (1024, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    )
    with tempfile.TemporaryDirectory() as folder:
        settings, environment = allocation(folder, workers)
        with patch.dict(os.environ, environment, PYTHONPATH=str(Path(__file__).parents[1])):
            executor = Executor(settings, survey.nbytes, progress, Path(folder))
            with executor, ExitStack() as slowly:
                while len(executor.live_workers()) < executor.size.processes:
                    time.sleep(1)
                saved = Checkpoints(Path(folder, "saved"), (), progress)
                chunks = Chunks.load(executor, saved, Empty(survey), (1, 1))
                idle = spent(time.sleep, 10)[0] / 10
                slowly.enter_context(
                    patch("distributed.scheduler.heartbeat_interval", lambda _: 200)
                )
                time.sleep(15)
                models = (NodeModel(grid, np.full(NODES, 2e3 + trial)) for trial in range(5))
                passes = [spent(chunks.reduce, ones, model) for model in models]
                tasks = spent(list, executor.stream(nothing, ((k,) for k in range(TASKS))))
    first, *later, tasks = (seconds for seconds, _ in (*passes, tasks))
    assert all(found[0] == sum(executor.chunk_counts.values()) for _, found in passes)
    return first, float(np.median(later)), tasks / TASKS, idle


def spent(call, *arguments):
    """The processor's seconds, and the result."""
    began = time.process_time()
    result = call(*arguments)
    return time.process_time() - began, result


if __name__ == "__main__":
    from benchmarks import overhead  # so that tasks are sent by name, as dsva's tasks are

    print("| Cores | First pass, s | Later passes, s | A streamed call, ms | Idle, % of a core |")
    print("|---" * 5 + "|")
    for count in map(int, sys.argv[1:] or (8, 416, 1024)):
        first, later, task, idle = overhead.costs(count)
        print(f"| {count} | {first:.2f} | {later:.3f} | {1e3 * task:.1f} | {100 * idle:.0f} |")
