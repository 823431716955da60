"""Sparse gathers of one to five exact hyperbolae, as a textbook or a first test would have."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from benchmarks.surveys.gathers import as_dataset, hyperbolae
from benchmarks.trial.earths import between

FOLDS = (5, 8, 12, 24, 48, 96)


@dataclass(frozen=True)
class Textbook:
    """Gathers that differ only in their noise, and their events."""

    gathers: xr.Dataset
    t0: np.ndarray
    """The zero-offset time of each event, in s."""
    v_rms: np.ndarray
    """The RMS velocity of each event, in m/s."""
    frequency: float


def make_textbook(seed: int) -> Textbook:
    """The number of events and the fold take turns with the `seed`, and all else is random."""
    random = np.random.default_rng([seed, 31])
    events = 1 + seed % 5
    fold = FOLDS[seed // 5 % len(FOLDS)]
    frequency = between(random, 15, 40)
    step = random.choice([0.002, 0.004])
    thickness = random.uniform(0.25, 0.7, events)
    thickness[0] = random.uniform(0.3, 1.4 if events < 3 else 0.7)
    t0 = np.cumsum(thickness)
    v_interval = between(random, 1500, 3000) * np.cumprod(np.r_[1, random.uniform(0.95, 1.35, 4)])
    v_rms = np.sqrt(np.cumsum(v_interval[:events].clip(1450, 5500) ** 2 * thickness) / t0)
    farthest = between(random, 0.8, 2) * v_rms[-1] * t0[-1] / 2
    # At low fold, the shallowest event keeps two or three traces inside the stretch mute.
    farthest = min(farthest, v_rms[0] * t0[0] * fold / 2.5)
    duration = np.hypot(t0[-1], farthest / v_rms[-1]) + random.uniform(0.15, 0.8)
    time = step * np.arange(round(duration / step))

    count = random.choice([1, 20, 60])
    offset = farthest * (np.arange(fold) + random.choice([0, 1])) / fold + np.zeros((1, count, 1))
    amplitudes = random.choice([-1, 1], events) * random.uniform(0.4, 1, events)
    columns = np.ones((1, count, 1))
    traces = hyperbolae(t0 * columns, v_rms * columns, amplitudes, offset, time, frequency)
    traces += random.choice([0, 0.02, 0.1]) * random.standard_normal(traces.shape, np.float32)
    position = 25.0 * np.arange(count)[None] + 0j
    return Textbook(as_dataset(traces, offset, position, time), t0, v_rms, frequency)
