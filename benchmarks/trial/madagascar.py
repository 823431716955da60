"""The picks of Madagascar's sfvscan and sfpick, where they are on PATH."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import signal

from benchmarks.trial.noise import envelope
from benchmarks.trial.records import Record

_TRIALS = 150


def present() -> bool:
    return all(map(shutil.which, ("sfvscan", "sfpick")))


def pick(made: Record) -> np.ndarray:
    """RMS velocity on (CMP, time). It is helped as a processor would help it: with a band-pass
    about the source's frequency, gain, the velocity at the surface, and a range that holds the
    truth."""
    gathers, earth = made.gathers.isel(inline=0), made.earth
    band = signal.butter(
        4, np.array([0.5, 2]) * earth.frequency, "band", fs=1 / earth.step, output="sos"
    )
    traces = signal.sosfiltfilt(band, gathers.amplitude.values)
    level = envelope(traces, round(12 / earth.frequency / earth.step))
    count, fold, size = traces.shape
    top = made.v_rms[0, made.holds.argmax()]
    low, high = 0.85 * min(top, made.v_rms[:, made.holds].min()), 1.3 * made.v_rms.max()
    scan = f"semblance=y half=n offset=x.rsf v0={low} dv={(high - low) / _TRIALS} nv={_TRIALS}"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stem, values, axes in (
            (
                "a",
                traces / (level + 1e-9 * level.max()),
                f"n1={size} d1={earth.step} o1=0 n2={fold} n3={count}",
            ),
            ("x", gathers.offset.values, f"n1={fold} n2={count}"),
        ):
            values.astype("f4").tofile(folder / stem)
            (folder / f"{stem}.rsf").write_text(f"{axes} data_format=native_float in={stem}\n")
        for command in (
            f"sfvscan {scan} weight=n str=0.7 datapath=./ <a.rsf >scan.rsf",
            f"sfpick rect1=25 rect2=10 vel0={top} datapath=./ <scan.rsf >pick.rsf",
        ):
            subprocess.run(command, shell=True, cwd=folder, check=True, capture_output=True)
        return np.fromfile(folder / "pick.rsf@", "f4").reshape(count, size)
