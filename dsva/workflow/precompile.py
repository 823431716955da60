"""Compile the kernels of the later steps of a run in other processes, while the first steps run.

Numba compiles a kernel when it is first called, and saves the machine code for other processes. So
this module, which is run as a program, simply calls those kernels on a tiny gather. It starts with
the last step and works backwards, so that it seldom compiles the same kernel as the run does.
"""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np
from dask.system import CPU_COUNT

from dsva.coherence import radon
from dsva.coherence.semblance import VelocitySpectrum
from dsva.inversion.compare_traces import compare_traces
from dsva.inversion.differential import misfit_and_gradient, prepare_stage
from dsva.processing.conditioning import Conditioning
from dsva.processing.moveout import NmoOperator, analysis_time_axis
from dsva.processing.settings import ConditioningSettings, Stage
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers
from dsva.velocity.nodes import NodeGrid, NodeModel, TimeNodes

_MAX_HELPERS = 4
"""The most processes that compile. Each takes some seconds and 300 MB to start."""


@contextmanager
def compile_in_background() -> Iterator[None]:
    """Compile kernels during the `with` block, on the cores beyond the first."""
    helper_count = min(CPU_COUNT - 1, _MAX_HELPERS)
    with ExitStack() as helpers:
        for index in range(helper_count):
            command = [sys.executable, "-m", __name__, str(index), str(helper_count)]
            process = helpers.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            helpers.callback(process.kill)
        yield


def later_kernel_calls() -> list[Callable[[], object]]:
    """Return calls of the kernels that follow the picking of the primaries, with the last first."""
    time = TimeAxis(0.0, 0.004, 256)
    offset = np.linspace(100, 800, 8, dtype="f4")
    traces = np.random.default_rng(0).standard_normal((len(offset), time.size), np.float32)
    live_times = np.full((len(offset), 2), [0, time.end], np.float32)
    gathers = Gathers(traces, time, offset, live_times, np.array([0, len(offset)]), np.ones((1, 2)))
    conditioning = Conditioning(ConditioningSettings(), (5, 50), 25, agc=0.4, supergather=(1, 1))
    grid = NodeGrid(np.ones(1), np.ones(1), TimeNodes(time.end, 2))
    model = NodeModel(grid, np.full(grid.shape, 2000.0))
    trial_sloths = np.array([2500.0, 2000.0]) ** -2

    output_time = analysis_time_axis(time, conditioning.band[1])
    sloth = model.sloth(gathers.location, output_time.values)
    nmo = partial(NmoOperator, gathers, output_time, live_times / np.float32(time.step), 0.04)
    with_ellipse = nmo(ellipse=np.zeros((2, *sloth.shape)))
    spectrum = VelocitySpectrum.design(time, conditioning, "crosscorrelation", 1)
    stage = Stage(avo=True)
    return [
        partial(spectrum, gathers, trial_sloths, significant=True),
        partial(compare_traces, with_ellipse, sloth, quartic=None, has_ellipse_gradient=True),
        lambda: misfit_and_gradient(
            prepare_stage(gathers, model, conditioning, stage, output_time), model
        ),
        lambda: radon.decompose(traces, time, offset, live_times, trial_sloths, 25).energy,
    ]


if __name__ == "__main__":
    first, stride = map(int, sys.argv[1:])
    for call in later_kernel_calls()[first::stride]:
        call()
