"""Compile the kernels of the later steps of a run in a second process, while the first steps run.

Numba compiles a kernel when it is first called, and saves the machine code for other processes. So
this module, which is run as a program, simply calls those kernels on a tiny gather.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from dask.system import CPU_COUNT

from dsva.coherence import radon
from dsva.coherence.semblance import VelocitySpectrum
from dsva.inversion.compare_traces import compare_traces
from dsva.inversion.differential import misfit_and_gradient, prepare_stage
from dsva.processing.conditioning import Conditioning
from dsva.processing.moveout import analysis_time_axis
from dsva.processing.settings import ConditioningSettings, Stage
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers
from dsva.velocity.nodes import NodeGrid, NodeModel, TimeNodes


@contextmanager
def compile_in_background() -> Iterator[None]:
    """Compile kernels in a second process during the `with` block, if there is a second core."""
    if CPU_COUNT == 1:
        yield
        return
    command = [sys.executable, "-m", __name__]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


def call_later_kernels() -> None:
    """Call the kernels that follow the picking of the primaries, in the order of a default run."""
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
    chunk = prepare_stage(gathers, model, conditioning, Stage(), output_time)
    radon.decompose(traces, time, offset, live_times, trial_sloths, conditioning.frequency)
    misfit_and_gradient(chunk, model)
    sloth = model.sloth(gathers.location, output_time.values)
    with_ellipse = replace(chunk.moveout, ellipse=np.zeros((2, *sloth.shape)))
    compare_traces(with_ellipse, sloth, quartic=None, has_ellipse_gradient=True)
    spectrum = VelocitySpectrum.design(time, conditioning, "crosscorrelation", 1)
    spectrum(gathers, trial_sloths, significant=True)


if __name__ == "__main__":
    call_later_kernels()
