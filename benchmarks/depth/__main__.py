"""Errors, coverage and verdicts of the depth methods, on lines and volumes that Devito shoots.

python -m benchmarks.depth FOLDER [EARTH[:METHOD,...] ...]

Install Devito first; it is no dependency of dsva. Shots and runs are kept in FOLDER, and reused.
An EARTH is overthrust, fold, streamer, multiples, marmousi, structure-SEED, thrust-SEED,
tilted-SEED, volume-SEED, surface-SEED, or `structures` for twenty seeds that nothing was fitted on.
The METHOD `focusing` is `wemva` with the published objective in every stage.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks.depth import earths, gradients, scores, shots, volumes

RUNS = [
    *(
        f"{earth}:{methods}"
        for earth in ("structures", "overthrust")
        for methods in ("crp", "wemva", "crp,wemva")
    ),
    "marmousi:crp",
    "marmousi:dsva,vti,crp",
    *(f"tilted-{seed}:{method}" for seed in (100, 101, 102) for method in ("wemva", "focusing")),
    "overthrust:focusing",
    *(f"volume-102:{methods}" for methods in ("crp", "wemva", "dsva,crp", "dsva,crp,wemva")),
    *(f"surface-103:{methods}" for methods in ("crp", "dsva,crp", "dsva,pstm,crp,wemva")),
    *(f"structure-{seed}:dsva,pstm,crp,wemva" for seed in (100, 101, 102)),
]
SEEDS = range(100, 120)
WRITERS = {earths: shots, gradients: gradients, volumes: volumes}
"""For each module of earths, the module that models their data."""


def scored(folder, name, methods):
    kind, *seed = name.split("-")
    module = next(module for module in WRITERS if hasattr(module, kind))
    earth = getattr(module, kind)(*map(int, seed))
    file = folder / f"{name}.sgy"
    if not file.exists():
        if module is not gradients and not find_spec("devito"):
            sys.exit("Devito is not installed, so there are no shots. Run: pip install devito")
        WRITERS[module].write(earth, file)

    settings = {}
    if module is volumes:  # The records hold nothing higher, and a wider band costs much more.
        settings["wemva.max_frequency"] = volumes.BAND[-1]
    if "focusing" in methods:
        settings["wemva.objective"] = "plain"
    out = folder / f"{name}-{'-'.join(methods)}"
    methods = [method.replace("focusing", "wemva") for method in methods]
    return scores.run(earth, file, out, methods, **settings)


def row(folder, name, methods):
    names = [f"structure-{seed}" for seed in SEEDS] if name == "structures" else [name]
    each = [scored(folder, name, methods) for name in names]
    start, result, covered, deviation = np.transpose(
        [(score.start, score.result, score.covered, score.deviation) for score in each]
    )
    if methods == ["crp", "wemva"]:  # The start of the last method is the result of the first.
        start = np.array([scored(folder, name, ["crp"]).result for name in names])
    verdicts = zip(*np.unique([score.verdict for score in each], return_counts=True), strict=True)
    cells = (
        f"{start.mean():.2f}",
        f"{result.mean():.2f}",
        f"{(result - start).max():+.2f}",
        f"{np.median(deviation):.1f}",
        f"{covered.mean():.0f}",
        ", ".join(f"{count} {level}" for level, count in verdicts),
    )
    return "| " + " | ".join([name, ", ".join(methods), *cells]) + " |"


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    print("| Earth | Methods | Start, % | Result, % | Worst change | Deviation, % ", end="")
    print("| Within two deviations, % | Verdicts |")
    print("|---" * 8 + "|")
    for run in sys.argv[2:] or RUNS:
        name, _, methods = run.partition(":")
        print(row(folder, name, (methods or "crp").split(",")), flush=True)
