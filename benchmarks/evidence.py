"""How often the truth lies within two deviations, and what the report of a large survey costs.

python benchmarks/evidence.py [coverage] [report]
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import measure, write_flat_survey

import dsva


def coverage(folder):
    """None of these surveys was among those on which the deviation's constants were fitted."""
    for noise in (2, 0.3):
        shares = []
        for seed in range(100, 112):
            random, cube = np.random.default_rng(seed), seed % 3 == 0
            survey = {
                "inlines": 12 if cube else 1,
                "crosslines": 16 if cube else int(random.choice([20, 60, 120])),
                "irregular": cube,
                "fold": int(random.choice([24, 36, 48])),
                "frequency": random.uniform(18, 32),
                "max_offset": random.uniform(2000, 3500),
                "duration": random.uniform(2.4, 3.5),
                "bin_size": 50,
                "lens": random.choice([0, -0.06]),
            }
            truth = dsva.synthesize(
                folder / "a.sgy", survey | {"signal_to_noise": noise, "seed": seed}
            )
            found = dsva.estimate_velocity(dsva.ingest(folder / "a.sgy", folder / "a.zarr"))
            shares.append(float((abs(found.v_rms - truth.v_rms) < 2 * found.v_rms_std).mean()))
        print(f"S/N {noise}: {np.mean(shares):.1%} in all; by survey", *np.sort(shares).round(3))


def report(folder):
    write_flat_survey(folder / "a.sgy", 250, 400, fold=12)
    whole = measure([sys.executable, "-m", "dsva", "run", folder / "a.sgy", "--out", folder])[0]
    own = json.loads((folder / "summary.json").read_text())["seconds"]["report"]
    size = (folder / "report.html").stat().st_size / 1e6
    print(
        f"100,000 bins: {size:.1f} MB; {own:.1f} s of {whole:.0f}, adding {own / (whole - own):.1%}"
    )


if __name__ == "__main__":
    for part in (coverage, report):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
