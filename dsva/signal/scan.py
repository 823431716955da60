"""One RMS velocity function for a set of gathers, picked from a constant-velocity scan."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from dsva.signal.conditioning import Conditioning
from dsva.signal.moveout import Moveout, analysis_axis
from dsva.survey.gathers import Gathers
from dsva.velocity.rms_kernel import Doubles

WATER = 1400.0
"""In m/s. Only loose, dry ground is slower, so slower moveout is more often noise than signal."""

# Moves the far offset by under a quarter period down to about 50 periods of two-way time.
_LOG_STEP = 0.008
# Coherence is summed over gates of this many periods.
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
    gathers: Gathers, conditioning: Conditioning, limits: tuple[float, float]
) -> Pick:
    """The most coherent smooth path through the scans of all `gathers`, summed."""
    output = analysis_axis(gathers.time, conditioning.band[1])
    gate = max(1, min(round(_GATE / conditioning.frequency / output.step), output.size // 4))
    lowest, highest = np.log(limits)
    trials = np.exp(np.linspace(lowest, highest, int((highest - lowest) / _LOG_STEP) + 2))

    def coherence(v_rms: float) -> Doubles:
        sloth = np.full((1, output.size), v_rms**-2)
        moveout = Moveout.muted(
            gathers, output, sloth, conditioning.settings.stretch, conditioning.taper
        )
        fold, total, weights, power = moveout.sums(sloth).astype(float)
        # Each gather counts by its fold. Three traces more in the divisor keep the chance
        # agreement of a few from passing for signal.
        cross = ((total**2 - power) / (fold + 3)).sum(axis=0)
        energy = power.sum(axis=0) + 0.05 * weights.sum(axis=0)
        smooth = uniform_filter1d(np.stack([cross, energy]), 2 * (gate // 2) + 1)
        return (smooth[0] / np.maximum(smooth[1], 1e-3))[gate // 2 :: gate]

    panel = np.maximum([coherence(v_rms) for v_rms in trials], 0).T
    score = panel * np.minimum(trials / WATER, 1) ** 4
    path = _best_path(score / max(score.max(axis=1).mean(), 1e-9), np.log(trials))
    time = output.values[gate // 2 :: gate]
    picked = panel[np.arange(len(path)), path]
    return Pick(time, trials[path], picked, coherence(np.inf), len(gathers.traces))


def _best_path(score: Doubles, logs: Doubles) -> list[int]:
    """Dynamic programming over (gate, trial velocity)."""
    change = (logs[:, None] - logs) / 0.1
    cost = np.where(change > 0, _RISE, _FALL) * (change**2 + 0.1 * np.abs(change))
    total, origins = score[0], []
    for row in score[1:]:
        reach = total - cost
        origins.append(reach.argmax(axis=1))
        total = row + reach.max(axis=1)
    path = [int(total.argmax())]
    for origin in reversed(origins):
        path.append(int(origin[path[-1]]))
    return path[::-1]
