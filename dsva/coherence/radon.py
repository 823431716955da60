"""A gather as a sparse sum of hyperbolic events, found greedily, the strongest first.

Unlike a scan, the result has no smear: a strong event is taken out before weak ones are sought.
Offsets may be irregular, and mutes are honoured.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.ndimage import maximum_filter, maximum_filter1d, uniform_filter1d

from dsva.coherence import radon_kernel
from dsva.jit import lanes
from dsva.processing.moveout_kernel import Floats
from dsva.survey.axes import TimeAxis
from dsva.velocity.rms_kernel import Doubles

_SEARCHES = 6
"""The most times that the residual is searched for new events."""
_REFITS = 2
"""How often the amplitudes of all events are fitted again after each search."""
STRETCH = 1.5
"""Events are sought and measured up to this ratio of recorded to zero-offset time, beyond which
refractions would pass for them."""
_SUBTRACTED_STRETCH = 2.5
"""Events are subtracted up to this ratio, where they cross later reflections."""
_PEAK_FRACTION = 0.3
"""A peak must have this fraction of the power of the strongest one near its time."""
_PEAK_OVER_NOISE = 3.5
"""A peak must have this many times the power that noise would stack to."""
_PEAK_TRIALS = 7
"""A peak must be the highest among this many neighbouring trials."""

_NOISE_ENERGY = 10
"""Noise of unit power gives events whose squared amplitude is up to this over the fold."""


@dataclass(frozen=True)
class RadonPanel:
    """The events of one gather, from which its traces can be modelled."""

    panel: sparse.csr_array
    """Amplitude on (trial, zero-offset time), padded."""
    geometry: radon_kernel.Geometry
    energy: sparse.csr_array
    """Squared amplitude beyond what noise would give, and faded where few traces are live."""

    @property
    def offset(self) -> Floats:
        return self.geometry[1]

    def traces(self, fraction: Doubles) -> Floats:
        """The gather on (trace, time) that holds this `fraction` of each event. The `fraction` is
        on (trial, zero-offset time)."""
        panel, size = self.panel.toarray(), fraction.shape[1]
        panel[:, :size] *= fraction
        panel[:, size:] *= fraction[:, -1:]
        traces = np.zeros((len(self.offset), panel.shape[1]), np.float32)
        radon_kernel.spread(panel, self.geometry, traces)
        return traces[:, :size]


def decompose(
    traces: Floats,
    time: TimeAxis,
    offset: Floats,
    recorded: Floats,
    sloth: Doubles,
    frequency: float,
    stretch: float = STRETCH,
) -> RadonPanel:
    """The events along t² = t0² + sloth x² that add up to one gather.

    The `traces` ascend in `offset` (m), have about unit power, and are usable between their two
    `recorded` times (s). `sloth` holds the trials in (s/m)², and `frequency` is the dominant one in
    Hz.
    """
    size, period = lanes.padded(time.size), int(1 / (frequency * time.step)) | 1
    residual = np.zeros((len(traces), size), np.float32)
    residual[:, : time.size] = traces
    # All moveouts agree on near traces, so these count for less.
    weight = np.sqrt(offset / max(offset[-1], 1) + np.float32(0.1))
    samples = (time.start / time.step + np.arange(size)).astype("f4")
    trials = (sloth / time.step**2).astype("f4")
    scaled = recorded / np.float32(time.step), weight / weight.mean(), trials
    near, geometry = ((samples, offset, *scaled, limit) for limit in (stretch, _SUBTRACTED_STRETCH))

    def stacked(values: Floats, geometry: radon_kernel.Geometry = near) -> Floats:
        sums = np.zeros((2, len(sloth), size), np.float32)
        radon_kernel.stack(values, geometry, sums)
        return sums

    def smooth(values: Floats) -> Floats:
        return uniform_filter1d(uniform_filter1d(values, period), period // 2 | 1)

    fold, whole = (stacked(np.ones_like(residual), zone)[0] for zone in (near, geometry))
    panel, support, inverse = np.zeros_like(fold), np.zeros_like(fold), 1 / (fold + 1)
    for _ in range(_SEARCHES):
        total, own = stacked(residual)
        total = smooth(total * total)
        power = total * inverse * (total > _PEAK_OVER_NOISE * smooth(own) + 1e-3)
        peak = power > _PEAK_FRACTION * maximum_filter1d(power.max(axis=0), 3 * period)
        peak &= power >= maximum_filter(power, (_PEAK_TRIALS, period))
        if not peak.any():
            break
        around = uniform_filter1d(maximum_filter1d(peak.astype("f4"), 2 * period + 1), period)
        np.maximum(support, around * (around > 1e-3), out=support)
        for _ in range(_REFITS):
            radon_kernel.relax(residual, geometry, support / (whole + 1), panel)
    amplitude = panel + support * inverse * stacked(residual)[0]
    excess = (amplitude**2 - _NOISE_ENERGY * inverse).clip(0)
    energy = excess * fold / (fold + np.float32(0.25 * len(traces)))
    return RadonPanel(sparse.csr_array(panel), geometry, sparse.csr_array(energy))
