"""Errors, coverage and verdicts of dsva's defaults on raw records over random earths.

python -m benchmarks.trial [--earths 300] [--first SEED] [--switches [NAME ...] | --stability]

With --switches it compares the defaults with runs that have one part switched off or replaced.
With --stability it measures how far small changes of the records move the result.
"""

import argparse
import os
from functools import partial
from multiprocessing import Pool
from unittest.mock import patch

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from benchmarks.trial import madagascar, scores, switches
from dsva.steps.estimation import sites


def run(seed: int, names: list[str], peer: bool) -> tuple[list[scores.Score], float] | None:
    if not (made := scores.usable(seed)):
        return None
    found, readings, read = [], [], sites.read

    def once(*given):  # no switch bears on what the network reads
        readings[:] = readings or [read(*given)]
        return readings[0]

    for name in names:
        with switches.switched(name), patch.object(sites, "read", once):
            found.append(scores.score(made, switches.SETTINGS.get(name)))
    return found, scores.error_of(made, madagascar.pick(made)) if peer else np.nan


def compared(names: list[str], columns: list[list[scores.Score]]) -> str:
    rows = [
        "| Run | Marine, median / 95% | Land | Mean of all | Over 3% off | Stack |",
        "|---" * 6 + "|",
    ]
    for name, own in zip(names, columns, strict=True):
        errors = np.array([s.error for s in own])
        cells = [
            scores.quantiles([s.error for s in own if k in s.groups]) for k in ("marine", "on land")
        ]
        cells += (
            f"{errors.mean():.2f}",
            (errors > 3).sum(),
            f"{np.mean([s.stack for s in own]):.1f}",
        )
        rows.append(f"| {name} | {' | '.join(map(str, cells))} |")
    return "\n".join(rows)


def moved(seed: int) -> list[float] | None:
    return (made := scores.usable(seed)) and scores.movements(made)


def stability(changes: np.ndarray) -> str:
    rows = ["| Change | Moves the result, median / 95% | Earths under 2% |", "|---" * 3 + "|"]
    for name, own in zip(("Last third cut", "A tenth dropped", "Rescaled"), changes.T, strict=True):
        own = own[np.isfinite(own)]
        rows.append(f"| {name} | {scores.quantiles([*own])} | {(own < 2).sum()} of {len(own)} |")
    return "\n".join(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earths", type=int, default=300)
    parser.add_argument("--first", type=int, default=scores.FIRST_UNSEEN)
    parser.add_argument("--switches", nargs="*", choices=switches.NAMES)
    parser.add_argument("--stability", action="store_true")
    given = parser.parse_args()
    names = ["Defaults"] + ([] if given.switches is None else given.switches or switches.NAMES)
    peer = len(names) == 1 and madagascar.present()
    task = moved if given.stability else partial(run, names=names, peer=peer)
    if len(names) == 1 and not (peer or given.stability):
        print("sfvscan and sfpick are not on PATH, so dsva runs alone.")
    results, seed = [], given.first
    with Pool() as pool:
        while missing := given.earths - len(results):
            each = pool.map(task, range(seed, seed + missing), 1)
            results, seed = results + [own for own in each if own], seed + missing
    hidden = seed - given.first - len(results)
    print(f"Seeds {given.first} to {seed - 1}, less {hidden} with no primaries to see. In %.\n")
    if given.stability:
        print(stability(np.array(results)))
        raise SystemExit
    columns = [list(own) for own in zip(*(found for found, _ in results), strict=True)]
    if len(names) > 1:
        print(compared(names, columns))
    else:
        print(scores.by_kind(columns[0], [error for _, error in results] if peer else None))
        print(f"\n{scores.honesty(columns[0])}")
