"""Accuracy with default settings, on synthetics and on the public field gathers.

python benchmarks/accuracy.py [synthetic] [field]

Field gathers are read from `DSVA_TEST_DATA`, and scored by the `tools/coherence.py` beside it.
"""

import os
import runpy
import sys
import tempfile
from pathlib import Path

import numpy as np

import dsva
from dsva.pipeline.synthesize import DEMO, mean_errors

DATA = Path(os.environ.get("DSVA_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
SURVEYS = {
    "line, S/N 4": {},
    "line, S/N 0.5": {"signal_to_noise": 0.5},
    "irregular 3-D with a lens, S/N 1": DEMO.model_dump(),
    "line, ray-traced, S/N 4": {"arrivals": "ray"},
    "line, multiples as strong as primaries": {"multiples": 1},
}
WINDOWS = {
    "land-cdp700.su": (0.7, 1.8),
    "texas-offshore.sgy": (0.5, 2.7),
    "louisiana-offshore.sgy": (0.5, 3.4),
}
SEEDS = range(3)


def synthetic(folder):
    print(f"Mean error in %, RMS / interval, 0.5 to 3.1 s; the worst of {len(SEEDS)} earths\n")
    print("| Survey | Default start | 25% slow | 25% fast |\n|---|---|---|---|")
    for name, survey in SURVEYS.items():
        errors = []
        for seed in SEEDS:
            truth = dsva.synthesize(folder / "survey.sgy", survey | {"seed": seed})
            gathers = dsva.ingest(folder / "survey.sgy", folder / "gathers.zarr")
            mean = truth.v_interval.mean(["inline", "crossline"])[::50]
            starts = [None] + [np.c_[mean.time, f * mean].tolist() for f in (0.75, 1.25)]
            results = [dsva.estimate_velocity(gathers, {"start.v_interval": s}) for s in starts]
            errors.append([list(mean_errors(r, truth, 0.5, 3.1).values()) for r in results])
        cells = (f"{rms:.3f} / {interval:.2f}" for rms, interval in np.max(errors, axis=0))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def field(folder):
    if not (DATA / "field").is_dir():
        print("The field gathers are absent: set DSVA_TEST_DATA.")
        return
    coherence = runpy.run_path(str(DATA.parent / "tools" / "coherence.py"))["coherence"]
    print(
        "\n| Gather | dsva | Madagascar | Ratio | Interval velocity, m/s |\n|---|---|---|---|---|"
    )
    ratios = []
    for name, window in WINDOWS.items():
        gathers = dsva.ingest(DATA / "field" / name, folder / "gathers.zarr")
        result, gather = dsva.estimate_velocity(gathers).squeeze(), gathers.squeeze()
        picks = (DATA / "field" / name).with_suffix(".madagascar.csv")
        time = gather.time.values
        peer = np.interp(time, *np.loadtxt(picks, delimiter=",", skiprows=1).T)
        ours, theirs = (
            coherence(gather.amplitude.values, gather.offset.values, time, v_rms, window)
            for v_rms in (result.v_rms.values, peer)
        )
        ratios.append(ours / theirs)
        span = f"{result.v_interval.min():.0f} to {result.v_interval.max():.0f}"
        print(f"| {name} | {ours:.3f} | {theirs:.3f} | {ratios[-1]:.3f} | {span} |")
    print(f"| mean | | | {np.mean(ratios):.3f} | |")


if __name__ == "__main__":
    for part in (synthetic, field):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
