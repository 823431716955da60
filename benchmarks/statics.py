"""Statics on raw land shots with known answers, and on the field lines.

python -m benchmarks.statics [synthetic] [field] [peer] [cost] [--first SEED] [--seeds COUNT]

Constants were chosen on seeds under 100.
"""

import argparse
import json
import logging
import tempfile
from pathlib import Path

import numpy as np
import segyio
import xarray as xr
from scipy.ndimage import uniform_filter

import dsva

QUIET = {"hills": 0, "first_breaks": 0, "ground_roll": 0, "bursts": 0, "hum": 0}
LINE = {"crosslines": 240, "fold": 30, "max_offset": 1500, "duration": 2.4, "frequency": 30}
LINE |= {"signal_to_noise": 1}
PATCH = LINE | {"inlines": 56, "crosslines": 56, "bin_size": 50, "max_offset": 1500, "duration": 2}
SURVEYS = {
    "Line, no statics": LINE | {"land": QUIET | {"statics": 0}},
    "Line, 8 ms": LINE | {"land": QUIET | {"statics": 0.008}},
    "Line, 12 ms, hills and noise": LINE | {"land": True},
    "3-D patch, the same": PATCH | {"land": True},
}
WINDOW = slice(0.4, 1.8)


def make(folder, survey, seed):
    truth = dsva.synthesize(folder / "a.sgy", survey | {"seed": seed})
    return truth, {"input.sps": [folder / f"a.{letter}ps" for letter in "srx"]}


def stack_correlation(stack, truth, full):
    """The mean correlation of the `full` bins with the noise-free stack, after the best shift that
    varies slowly: over 41 bins along each axis."""
    inside = (truth.time >= WINDOW.start) & (truth.time <= WINDOW.stop)
    true, step = truth["stack"].values * inside.values, float(truth.time[1])
    spectra, lags = np.fft.rfft(stack), np.arange(-0.04, 0.04, 0.0005)
    phases = np.exp(-2j * np.pi * np.outer(np.fft.rfftfreq(stack.shape[2], step), lags))
    cross = (spectra * np.fft.rfft(true).conj()) @ phases
    best = uniform_filter(cross.real * full[..., None], (41, 41, 1), mode="constant").argmax(axis=2)
    moved = np.fft.irfft(spectra * phases.T[best], stack.shape[2]) * inside.values
    sums = [(a * b).sum(axis=2)[full] for a, b in ((moved, true), (moved, moved), (true, true))]
    return float(np.mean(sums[0] / np.sqrt(sums[1] * sums[2])))


def statics_error(found, true):
    """The RMS error in ms of station statics, less a constant and a tilt in each kind. Tables have
    the columns of statics.csv."""
    errors = []
    for kind in ("source", "receiver"):
        a, b = (np.sort(own[own["kind"] == kind], order=["x", "y"]) for own in (found, true))
        design = np.c_[np.ones(len(a)), a["x"] - a["x"].mean(), a["y"] - a["y"].mean()]
        error = a["static_ms"] - b["static_ms"]
        errors.append(error - design @ np.linalg.lstsq(design, error, rcond=1e-3)[0])
    return float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))


def table(path):
    return np.genfromtxt(path, None, delimiter=",", names=True, skip_header=1, encoding="utf-8")


def scores(folder, truth, settings):
    """RMS velocity's mean error in %, the stack's correlation and the statics' error in ms. The
    first two are over the bins of at least half the greatest fold."""
    found = dsva.run(folder / "a.sgy", folder / "out", settings)
    centres = found.cdp_x + 1j * found.cdp_y, truth.cdp_x + 1j * truth.cdp_y
    at = np.unravel_index(int(abs(centres[1] - centres[0][0, 0].item()).values.argmin()), centres[1].shape)
    truth = truth.isel({n: slice(k, k + found.sizes[n]) for n, k in zip(("inline", "crossline"), at, strict=True)})
    full = found.fold.values >= found.fold.values.max() / 2
    error = np.abs(found.v_rms.sel(time=WINDOW).values / truth.v_rms.sel(time=WINDOW).values - 1)
    stack = segyio.tools.cube(folder / "out" / "stack.sgy")
    tables = table(folder / "out" / "statics.csv"), table(folder / "a.statics.csv")
    return 100 * error[full].mean(), stack_correlation(stack, truth, full), statics_error(*tables)
