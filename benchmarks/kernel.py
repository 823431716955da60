"""One objective-and-gradient pass on one core, as a multiple of `np.sum` over the same traces.

The pass is the whole task: nodes to RMS slowness, the kernel, and the adjoint back to the nodes.
It reads the traces in 16 bits, as the workers keep them. Nothing is muted.

A stage that compares all pairs interpolates a table of the misfit. Its first pass fills the table,
and later passes read only the traces at times where the velocity has left its cell. Those passes
are timed here for random steps of the interval velocity.
"""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from dsva.cluster.packing import TracePacker
from dsva.inversion.differential import StageChunk, misfit_and_gradient
from dsva.inversion.misfit_table import MisfitTable
from dsva.jit.lanes import padded_length
from dsva.processing.moveout import NmoOperator
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers
from dsva.velocity.nodes import NodeGrid, NodeModel, TimeNodes, grid_locations

GATHERS = 500
FOLD = 60
SAMPLES = 1500
REPEATS = 40
FREQUENCY = 25
STRETCH = 1.5
RANDOM = np.random.default_rng(0)


def take_step(chunk, model, step):
    factors = RANDOM.normal(1, step / np.sqrt(2), model.v_interval.shape)
    misfit_and_gradient(chunk, replace(model, v_interval=factors * model.v_interval))


def main():
    count = GATHERS * FOLD
    axis = TimeAxis(0.0, 0.004, SAMPLES)
    traces = np.random.default_rng(0).standard_normal((count, SAMPLES), np.float32)
    offset = np.tile(np.linspace(50, 3000, FOLD, dtype="f4"), GATHERS)
    window = np.tile(np.float32([-10, padded_length(SAMPLES) + 10]), (count, 1))
    location = grid_locations(np.ones(1), np.arange(GATHERS))
    gathers = Gathers(traces, axis, offset, window, FOLD * np.arange(GATHERS + 1), location)
    grid = NodeGrid(np.ones(1), np.linspace(0, GATHERS, 26), TimeNodes(0.2, 31))
    model = NodeModel(grid, np.broadcast_to(1600 + 500 * grid.time.values, grid.shape).copy())

    calls = {"np.sum": traces.sum}
    for name, pairs in {"adjacent pairs": 1, "8 neighbours": 8, "all pairs": count}.items():
        moveout = NmoOperator(gathers, axis, window, 0.04)
        no_avo = np.zeros((0, 0), "f4")
        weights = grid.lateral_weights(location)
        nodes = model.nodes_at(location)
        chunk = StageChunk(moveout, weights, pairs, nodes, no_avo)
        calls[name] = partial(misfit_and_gradient, TracePacker().pack(chunk), model)
    sloth = model.sloth(location, axis.values)
    new_table = partial(MisfitTable.about, moveout, sloth, FREQUENCY, STRETCH)
    packed = TracePacker().pack(chunk)
    calls["table: first pass"] = lambda: misfit_and_gradient(
        replace(packed, table=new_table()), model
    )
    for step in (0.03, 0.003):
        tabulated = replace(packed, table=new_table())
        take_step(tabulated, model, step)
        calls[f"table: steps of {step:.1%}"] = partial(take_step, tabulated, model, step)
    best = dict.fromkeys(calls, np.inf)
    for _ in range(REPEATS):
        for name, call in calls.items():
            began = time.perf_counter()
            call()
            best[name] = min(best[name], time.perf_counter() - began)

    print(f"{count:,} traces of {SAMPLES:,} float32 samples; best of {REPEATS}\n")
    print("| Pass | ns per sample | Times np.sum |\n|---|---|---|")
    for name, seconds in best.items():
        print(f"| {name} | {1e9 * seconds / traces.size:.2f} | {seconds / best['np.sum']:.1f} |")


if __name__ == "__main__":
    main()
