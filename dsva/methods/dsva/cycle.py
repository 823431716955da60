"""Verm and Symes's cycle: correct, dip-filter the slow events, undo the correction, repeat."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft

from dsva.inversion.problem import Problem
from dsva.methods.dsva import tuning
from dsva.methods.dsva.settings import DsvaSettings
from dsva.methods.dsva.solve import solve
from dsva.processing.conditioning import Conditioning, gain_of
from dsva.processing.inverse_nmo import recorrect
from dsva.processing.moveout_kernel import Floats
from dsva.processing.settings import MultiplesSettings
from dsva.processing.stack import flatten
from dsva.state import State
from dsva.step import Context, Fields, Step
from dsva.survey.gathers import Gathers
from dsva.velocity.nodes import NodeModel


class Cycle(Step):
    """Alternates differential semblance with a dip filter. It replaces the Radon filter, and the
    corridor about the primaries."""

    name, title = "cycle", "Verm and Symes's cycle"
    needs, gives = frozenset({"demultiple"}), frozenset({"chunks", "v_interval"})
    nanoseconds = 600

    multiples: MultiplesSettings = MultiplesSettings()
    dsva: DsvaSettings = DsvaSettings()

    def wanted(self, known: Fields, needed: Fields) -> bool:
        return self.needs <= known and self.multiples.cycle and bool(self.multiples.remove)

    def run(self, state: State, context: Context) -> tuple[NodeModel, NodeModel, list[float]]:
        """The model that set the last filter, the one found after it, and each round's change."""
        model = solve(self._problem(state), self.dsva, context.progress).model
        where, changes = (model.grid.locations, model.even_grid.time.values), list[float]()
        while (
            len(changes) < self.multiples.rounds
            and min(changes, default=1) > tuning.CYCLE_TOLERANCE
        ):
            before, problem = model, self._problem(state, model)
            model = solve(problem, self.dsva, context.progress).model
            changes.append(float(np.abs(np.log(model.v_rms(*where) / before.v_rms(*where))).mean()))
        return before, model, changes

    def apply(self, state: State, result: Any, context: Context) -> State:
        before, model, changes = result
        state = self._filtered(state, before)
        state = replace(state, model=state.model.with_layers(model), hyperbolic=model)
        return state.noting(multiples={"cycle": np.round(changes, 4).tolist()})

    def _problem(self, state: State, model: NodeModel | None = None) -> Problem:
        """The problem of one round, which starts from any `model` that set its filter. Its nodes
        stay as they are from round to round."""
        problem = self._filtered(state, model).layered_problem
        return replace(problem, start=model or problem.start, refinable=(False, False, False))

    def _filtered(self, state: State, model: NodeModel | None = None) -> State:
        """The state with no filter but the dip filter about this `model`, or with none at all."""
        chunks = state.filter.unfiltered if state.filter else state.chunks
        if model:
            separation = self.multiples.separation
            chunks = chunks.map(reject_dips, model, state.conditioning, separation, costly=True)
        return replace(state, chunks=chunks, filter=None, guide=None)


def reject_dips(
    gathers: Gathers, model: NodeModel, conditioning: Conditioning, separation: float
) -> Gathers:
    """The gathers after NMO with `model`, the dip filter, inverse NMO and a new gain. `separation`
    is the residual moveout of a multiple at the last trace, in dominant periods."""
    sloth = model.sloth(gathers.location, gathers.time.values)
    flat = flatten(gathers, sloth, 1.2 * conditioning.settings.stretch)
    late = separation * conditioning.taper / gathers.time.step
    for rows in map(slice, gathers.starts[:-1], gathers.starts[1:]):
        flat[rows] = dip_filter(flat[rows], late)
    recorded = gathers.recorded * np.array([0, 1], "f4")
    traces = recorrect(replace(gathers, traces=flat, recorded=recorded), sloth, 0 * sloth)
    uncorrected = replace(gathers, traces=traces)
    return replace(uncorrected, traces=traces * gain_of(uncorrected, conditioning.agc))


def dip_filter(flat: Floats, late: float) -> Floats:
    """One NMO-corrected gather on (trace, time), without the events that arrive `late` samples
    later on the last trace than on the first, or far earlier. Traces are taken as evenly spaced."""
    count, size = flat.shape
    shape = 2 * count, fft.next_fast_len(size + size // 4, real=True)
    slope = -fft.fftfreq(shape[0])[:, None] / (fft.rfftfreq(shape[1]) + 1e-9) * count / late
    corners = [-tuning.FAST_REJECTION - 1, -tuning.FAST_REJECTION, 0.5, 1.5]
    kept = np.interp(slope, corners, [0, 1, 1, 0]).astype("f4")
    return fft.irfft2(fft.rfft2(flat, shape) * kept, shape)[:count, :size] * (flat != 0)
