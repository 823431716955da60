"""The tasks that run on one chunk: its events, their fast edge, and gathers without the rest."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from dsva.methods.multiples.spectrum import Spectrum
from dsva.signal.conditioning import gain_of
from dsva.signal.demultiple import Demultiple
from dsva.signal.radon import Events
from dsva.signal.trend import best_path
from dsva.survey.gathers import Gathers
from dsva.survey.supergathers import Subset
from dsva.velocity.nodes import NodeModel, hats
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import Corridor

# A rival has this many times the energy that is too faint to count, and this share of the energy
# of the event beside it.
_DISTINCT, _RIVAL = 3.0, 0.3
# What a fall in velocity costs the fast edge: among multiples, it is nearly always a step to them.
_FALL = 30.0
# Fast events are rejected from this many separations on: the guide errs on the slow side.
_TOO_FAST = 2.0


@dataclass(frozen=True)
class Decomposed:
    gathers: Gathers
    events: list[Events]
    spectra: list[Spectrum]
    demultiple: Demultiple


def decompose(gathers: Gathers, _: NodeModel, demultiple: Demultiple, subset: Subset) -> Decomposed:
    gathers = subset.of(gathers)
    events = _events(gathers, demultiple)
    spectra = [Spectrum.of(found, gathers.time, demultiple) for found in events]
    return Decomposed(gathers, events, spectra, demultiple)


def rivalled(own: Doubles, other: Doubles) -> NDArray[np.bool_]:
    return other > np.maximum(_DISTINCT, _RIVAL * own)


def fast_edge(chunk: Decomposed, corridor: Corridor) -> tuple[Doubles, Doubles]:
    """Each gather's best path. In all: the gates with a slower rival, and all gates. On the
    nodes: weighted log velocities, and their weights."""
    grid, logs = corridor.grid, chunk.demultiple.logs
    found, totals = np.zeros((2, len(chunk.spectra), grid.time.size)), np.zeros(2)
    for index, (where, seen) in enumerate(zip(chunk.gathers.location, chunk.spectra, strict=True)):
        slow, fast = (
            -0.5 * np.log(side.sloth(where[None], seen.time).T)
            for side in (corridor.slow, corridor.fast)
        )
        outside = np.maximum(np.maximum(slow - logs, logs - fast), 0)
        path = best_path(seen.score - 100 * outside, logs, _FALL)
        at = np.arange(len(path)), path
        weight = np.log1p(gaussian_filter1d(seen.on[at], 2)) + 0.01
        found[:, index] = [weight * logs[path], weight] @ hats(seen.time, grid.time.values).T
        totals += rivalled(seen.on[at], seen.slower[at]).sum(), len(path)
    weights = grid.weights(chunk.gathers.location).T
    on_nodes = np.stack([weights @ terms for terms in found], axis=-1)
    return totals, on_nodes.reshape(*grid.shape, 2)


def weigh(chunk: Decomposed, model: NodeModel) -> tuple[Doubles, Doubles]:
    """The sum of the gathers' mean scores along the `model`, and their number. On the nodes: the
    energy on it, that which is faster and slower, and the gathers' weight."""
    grid, slowness = model.grid, np.sqrt(chunk.demultiple.trials)
    found, score = np.ones((4, len(chunk.spectra), grid.time.size)), 0.0
    for index, (where, seen) in enumerate(zip(chunk.gathers.location, chunk.spectra, strict=True)):
        along = hats(slowness, np.sqrt(model.sloth(where[None], seen.time)[0])).toarray()
        score += (along * seen.score).sum() / len(seen.time)
        terms = np.stack([seen.on, seen.faster, seen.slower]) * along
        spread = hats(grid.time.values, seen.time).toarray()
        found[:3, index] = terms.sum(axis=2) @ spread / np.maximum(spread.sum(axis=0), 1e-9)
    weights = grid.weights(chunk.gathers.location).T
    on_nodes = np.stack([weights @ terms for terms in found], axis=-1)
    return np.array([score, len(chunk.spectra)]), on_nodes.reshape(*grid.shape, 4)


def clean(chunk: Decomposed, model: NodeModel, agc: float, fast: bool = True) -> Gathers:
    return _without(chunk.gathers, chunk.events, model, chunk.demultiple, agc, fast)


def decompose_and_clean(
    gathers: Gathers, model: NodeModel, demultiple: Demultiple, agc: float, fast: bool = True
) -> Gathers:
    return _without(gathers, _events(gathers, demultiple), model, demultiple, agc, fast)


def _events(gathers: Gathers, demultiple: Demultiple) -> list[Events]:
    rows = map(slice, gathers.starts[:-1], gathers.starts[1:])
    return [demultiple.decompose(gathers, part) for part in rows]


def _without(
    gathers: Gathers,
    events: list[Events],
    model: NodeModel,
    demultiple: Demultiple,
    agc: float,
    fast: bool,
) -> Gathers:
    """Without what is slower than the `model` or, with `fast`, much faster; and gained again."""
    time, traces = gathers.time.values, gathers.traces.copy()
    sloths = model.sloth(gathers.location, time)
    for first, found, sloth in zip(gathers.starts[:-1], events, sloths, strict=True):
        lag = demultiple.lag(time, sloth, float(found.offset[-1])).T
        rejected = demultiple.beyond(lag) + fast * demultiple.beyond(-lag / _TOO_FAST)
        traces[first : first + len(found.offset)] -= found.traces(rejected)
    cleaned = replace(gathers, traces=traces)
    return replace(cleaned, traces=traces * gain_of(cleaned, agc))
