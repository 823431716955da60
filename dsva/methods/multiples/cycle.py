"""Verm and Symes's cycle: correct, dip-filter the slow events, undo the correction, repeat."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft

from dsva.methods.problem import Problem
from dsva.signal.applied import recorrect
from dsva.signal.conditioning import Conditioning, gain_of
from dsva.signal.moveout_kernel import Floats
from dsva.signal.stack import flatten
from dsva.survey.gathers import Gathers
from dsva.velocity.nodes import NodeModel

# The cycle ends when RMS velocity changes by less than this share, on average.
_SETTLED = 0.002
# Events are also rejected from this many separations too fast, as in the paper: without the slow
# ones to balance them, they would run away with the velocity.
_TOO_FAST = 4.0


def cycle(
    problem: Problem, analyse: Callable[[Problem], NodeModel], separation: float, rounds: int
) -> tuple[Problem, list[float]]:
    """The problem of the last round's gathers and model, and each round's change of velocity."""
    model, changes, filtered = analyse(problem), list[float](), problem
    where = model.grid.locations, model.grid.time.values
    while len(changes) < rounds and min(changes, default=1) > _SETTLED:
        chunks = problem.chunks.map(sanitise, model, problem.conditioning, separation, costly=True)
        filtered = replace(problem, chunks=chunks, start=model)
        before, model = model, analyse(filtered)
        changes.append(float(np.abs(np.log(model.v_rms(*where) / before.v_rms(*where))).mean()))
    return replace(filtered, start=model), changes


def sanitise(
    gathers: Gathers, model: NodeModel, conditioning: Conditioning, separation: float
) -> Gathers:
    sloth = model.sloth(gathers.location, gathers.time.values)
    flat = flatten(gathers, sloth, 1.2 * conditioning.settings.stretch)
    late = separation * conditioning.taper / gathers.time.step
    for rows in map(slice, gathers.starts[:-1], gathers.starts[1:]):
        flat[rows] = dip_filter(flat[rows], late)
    traces = recorrect(
        replace(gathers, traces=flat, recorded=gathers.recorded * np.array([0, 1], "f4")),
        sloth,
        0 * sloth,
    )
    restored = replace(gathers, traces=traces)
    return replace(restored, traces=traces * gain_of(restored, conditioning.agc))


def dip_filter(flat: Floats, late: float) -> Floats:
    """Without the events that arrive `late` samples later on the last trace than on the first, or
    far earlier. Traces are taken as evenly spaced."""
    count, size = flat.shape
    shape = 2 * count, fft.next_fast_len(size + size // 4, real=True)
    slope = -fft.fftfreq(shape[0])[:, None] / (fft.rfftfreq(shape[1]) + 1e-9) * count / late
    kept = np.interp(slope, [-_TOO_FAST - 1, -_TOO_FAST, 0.5, 1.5], [0, 1, 1, 0]).astype("f4")
    return fft.irfft2(fft.rfft2(flat, shape) * kept, shape)[:count, :size] * (flat != 0)
