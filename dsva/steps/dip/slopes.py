"""The slopes of the events in a few neighbouring stacked traces, by semblance."""

import numpy as np
from scipy import fft

from dsva.processing.moveout_kernel import Floats
from dsva.steps.dip import tuning
from dsva.survey.axes import TimeAxis
from dsva.velocity.rms_kernel import Doubles


def slopes(
    patches: Floats, time: TimeAxis, spacing: float, steepest: float, frequency: float, at: Doubles
) -> tuple[Doubles, Doubles]:
    """The slope in s/m of the most coherent event, and a weight from 0 to 1 for how clear it is.

    `patches` are on (site, trace, time), with traces `spacing` m apart. Slopes are tried up to
    `steepest`. The results are on (site, the times `at`).
    """
    count, size = patches.shape[1], fft.next_fast_len(time.size + time.size // 4, real=True)
    x = spacing * (np.arange(count) - (count - 1) / 2)
    half = int(np.clip(np.ceil(6 * frequency * steepest * x[-1]), 2, 60))
    trials = np.linspace(-steepest, steepest, 2 * half + 1)
    shifts = np.exp(2j * np.pi * fft.rfftfreq(size, time.step)[:, None, None] * np.outer(x, trials))
    gates = np.exp(-0.5 * ((time.values[:, None] - at) * frequency / tuning.GATE_PERIODS) ** 2)
    gates = np.where(gates > 1e-4, gates, 0).astype(np.float32)

    spectra = fft.rfft(patches, size).transpose(2, 0, 1) @ shifts.astype(np.complex64)
    beams = fft.irfft(spectra.transpose(1, 2, 0), size)[..., : time.size]
    own = (patches**2).sum(axis=1) @ gates
    gain = (beams**2 @ gates / (own + 1e-3 * own.mean() + 1e-30)[:, None]).swapaxes(1, 2)

    best = gain.argmax(axis=2, keepdims=True).clip(1, len(trials) - 2)
    before, peak, after = np.moveaxis(
        np.take_along_axis(gain, best + np.arange(-1, 2), axis=2), 2, 0
    )
    vertex = ((after - before) / 2 / np.maximum(2 * peak - before - after, 1e-9)).clip(-1, 1)
    slope = trials[best[..., 0]] + vertex * (trials[1] - trials[0])
    aliased = (gain[..., half] > tuning.FLAT_ENOUGH * peak) & (np.abs(best[..., 0] - half) > 2)
    return slope * ~aliased, np.asarray(np.interp(peak, tuning.SIGNIFICANT, [0, 1]))
