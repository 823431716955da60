"""One RMS velocity function for a set of gathers, picked from a constant-velocity scan."""

from dataclasses import dataclass

import numpy as np

from dsva.signal.conditioning import Conditioning
from dsva.signal.semblance import Scan
from dsva.survey.gathers import Gathers
from dsva.velocity.rms_kernel import Doubles

WATER = 1400.0
"""In m/s. Only loose, dry ground is slower, so slower moveout is more often noise than signal."""

# Moves the far offset by under a quarter period down to about 50 periods of two-way time.
_LOG_STEP = 0.008
# Periods from one gate to the next.
_GATE = 2.0
# The path gives up this much coherence, in units of the typical peak, for each step of 10% up
# or down from one gate to the next. RMS velocity seldom falls.
_RISE, _FALL = 1.0, 6.0


@dataclass(frozen=True)
class Pick:
    time: Doubles
    v_rms: Doubles
    coherence: Doubles
    """Mean correlation between the traces at each pick."""
    uncorrected: Doubles
    """The same with no moveout."""
    traces: int


def scan_and_pick(
    gathers: Gathers, conditioning: Conditioning, limits: tuple[float, float] | None
) -> Pick:
    """The most coherent smooth path through the scans of all `gathers`, summed. Without `limits`
    on RMS velocity, the gathers are taken as flat."""
    scan = Scan.of(gathers.time, conditioning, "crosscorrelation", _GATE)
    lowest, highest = np.log(limits or (1, 1))
    count = int((highest - lowest) / _LOG_STEP) + 2 if limits else 0
    trials = np.exp(np.linspace(lowest, highest, count))
    cube = scan(gathers, np.append(trials**-2, 0), significant=True)
    coherence = np.average(cube, axis=0, weights=gathers.fold).astype(float)
    panel, flat, time = np.maximum(coherence[:, :-1], 0), coherence[:, -1], scan.gates.values
    if not limits:
        return Pick(
            time, np.full(len(time), np.inf), np.maximum(flat, 0), flat, len(gathers.traces)
        )
    score = panel * np.minimum(trials / WATER, 1) ** 4
    path = best_path(score / max(score.max(axis=1).mean(), 1e-9), np.log(trials))
    return Pick(time, trials[path], panel[np.arange(len(path)), path], flat, len(gathers.traces))


def best_path(score: Doubles, logs: Doubles, fall: float = _FALL) -> list[int]:
    """Dynamic programming over (gate, trial velocity)."""
    change = (logs[:, None] - logs) / 0.1
    cost = np.where(change > 0, _RISE, fall) * (change**2 + 0.1 * np.abs(change))
    total, origins = score[0], []
    for row in score[1:]:
        reach = total - cost
        origins.append(reach.argmax(axis=1))
        total = row + reach.max(axis=1)
    path = [int(total.argmax())]
    for origin in reversed(origins):
        path.append(int(origin[path[-1]]))
    return path[::-1]
