"""The slopes of the events in a few neighbouring stacked traces.

A reflection is flat in the gathers, and so is in the stack of the near offsets as in that of the
far ones. Ground roll and multiples that leak into a stack dip too, as the offsets change from bin
to bin, but not alike in both. So the two are slant-stacked, and correlated.
"""

import numpy as np
from scipy import fft

from dsva.processing.moveout_kernel import Floats
from dsva.processing.peaks import vertex_offset
from dsva.steps.dip import tuning
from dsva.survey.axes import TimeAxis
from dsva.velocity.rms_kernel import Doubles


def slopes(
    patches: Floats, time: TimeAxis, spacing: float, steepest: float, frequency: float, at: Doubles
) -> tuple[Doubles, Doubles]:
    """The slope in s/m of the most coherent event, and a weight from 0 to 1 for how clear it is.

    `patches` are on (site, trace, near or far, time), with traces `spacing` m apart. Slopes are
    tried up to `steepest`. The results are on (site, the times `at`).
    """
    count, size = patches.shape[1], fft.next_fast_len(time.size + time.size // 4, real=True)
    x = spacing * (np.arange(count) - (count - 1) / 2)
    half = int(np.clip(np.ceil(6 * frequency * steepest * x[-1]), 2, 60))
    trials = np.linspace(-steepest, steepest, 2 * half + 1)
    shifts = np.exp(2j * np.pi * fft.rfftfreq(size, time.step)[:, None, None] * np.outer(x, trials))
    gates = np.exp(-0.5 * ((time.values[:, None] - at) * frequency / tuning.GATE_PERIODS) ** 2)
    gates = np.where(gates > 1e-4, gates, 0).astype(np.float32)

    spectra = fft.rfft(patches, size).transpose(2, 3, 0, 1) @ shifts.astype(np.complex64)
    near, far = fft.irfft(spectra.transpose(0, 2, 3, 1), size)[..., : time.size]
    own = np.sqrt(((patches**2).sum(axis=1) @ gates).prod(axis=1))
    gain = ((near * far) @ gates / (own + 1e-3 * own.mean() + 1e-30)[:, None]).swapaxes(1, 2)

    crest = (gain[..., 1:-1] >= gain[..., :-2]) & (gain[..., 1:-1] >= gain[..., 2:])
    crest &= gain[..., 1:-1] >= tuning.RIVAL_FRACTION * gain.max(axis=2, keepdims=True)
    best = 1 + np.where(crest, np.abs(trials[1:-1]), np.inf).argmin(axis=2)
    around = np.take_along_axis(gain, best[..., None] + np.arange(-1, 2), axis=2)
    before, peak, after = np.moveaxis(around, 2, 0)
    vertex = vertex_offset(before, peak, after, least_curvature=1e-9)
    weight = crest.any(axis=2) * np.interp(peak, tuning.SIGNIFICANT, [0, 1])
    return trials[best] + vertex * (trials[1] - trials[0]), weight
