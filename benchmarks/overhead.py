"""The scheduler's and the driver's cost of one evaluation over 10,000 chunks, and what it implies.

python benchmarks/overhead.py

The chunks are empty and the model is of full size. They are grouped as on clusters of several
sizes, while two workers run the tasks. The cost is the processor time of this process, which holds
both the driver and the scheduler.
"""

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dsva.checkpoints import Checkpoints
from dsva.cluster import sizing
from dsva.cluster.chunks import Chunks
from dsva.cluster.executor import Executor
from dsva.cluster.settings import ClusterSettings
from dsva.progress import Progress
from dsva.survey.axes import Survey, TimeAxis
from dsva.velocity.nodes import NodeGrid, NodeModel, TimeNodes

BINS, FOLD, SAMPLES = 1600, 80, 1500


@dataclass
class Empty:
    survey: Survey

    def reader(self, box, supergather):
        return None


def nothing(reader):
    return reader


def no_gradient(value, model):
    return 0.0, np.zeros(model.grid.shape)


class Pretending(Executor):
    shares = 0


def main(folder):
    lines, fold = 1 + np.arange(BINS), np.full((BINS, BINS), FOLD, np.int32)
    survey = Survey(lines, lines, TimeAxis(0, 0.004, SAMPLES), fold, fold, (25, 25), 6e3, (4, 4))
    nodes, progress = np.linspace(1, BINS, BINS // 10), Progress()
    grid = NodeGrid(nodes, nodes, TimeNodes(0.15, 41))
    print(f"{survey.nbytes / 1e12:.1f} TB, {np.prod(grid.shape):,} nodes\n")
    print("| As on cores | Chunks | Shares | Driver and scheduler, s |\n|---|---|---|---|")
    settings = ClusterSettings(workers=2, chunk_megabytes=survey.nbytes / 1e6 / 8000)
    with Pretending(settings, survey.nbytes, progress) as executor:
        for cores in (8, 64, 256, 1000):
            executor.partitions, executor.chunks = sizing.partitions("slurm", cores), {}
            checkpoints = Checkpoints(folder, cores, progress)
            chunks = Chunks.load(executor, checkpoints, Empty(survey), (1, 1), nothing)
            costs = []
            for trial in range(4):
                began = time.process_time()
                chunks.reduce(no_gradient, NodeModel(grid, np.full(grid.shape, 2e3 + trial)))
                costs.append(time.process_time() - began)
            cost = np.median(costs[1:])
            count = sum(executor.chunks.values())
            print(f"| {cores} | {count:,} | {executor.partitions} | {cost:.2f} |")


if __name__ == "__main__":
    import overhead  # so that tasks are sent by name, as dsva's own are

    with tempfile.TemporaryDirectory() as scratch:
        overhead.main(Path(scratch))
