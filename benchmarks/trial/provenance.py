"""The record of how the network's weights were made, which is kept in their file."""

import json
import subprocess
from collections.abc import Callable
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.trial.examples import MIX, make_example
from dsva.coherence import radon
from dsva.steps.primaries import network
from tests import twins

WEIGHTS = Path(network.__file__).with_name("weights.npz")
PROBE_SEEDS = (200_003, 200_004)
"""The examples that stand for the network's inputs: a near-surface record and a marine one."""


def exact_stack(traces: np.ndarray, geometry: tuple) -> np.ndarray:
    return twins.radon_stack(traces, geometry).astype("f4")


def input_signature(stack: Callable = exact_stack) -> np.ndarray:
    """Statistics of the network's inputs for the probe examples, on (example, statistic, channel).

    Unlike a hash, they can be compared with a tolerance, and so survive the rounding of another
    processor. The third statistic changes if a spectrum moves in time or in velocity. The
    hyperbolae are stacked exactly by default, so that tuning the kernel does not change the result.
    """
    rows = []
    for seed in PROBE_SEEDS:
        with patch.object(radon, "stack_hyperbolae", stack):
            values = make_example(seed)["values"].astype(float)
        gate, velocity = np.indices(values.shape[:2])
        ripple = (np.cos(0.9 * gate) * np.cos(0.4 * velocity))[..., None]
        rows.append(
            [term.mean(axis=(0, 1)) for term in (values, abs(values), 10 * values * ripple)]
        )
    return np.array(rows)


def describe(seeds: range, epochs: int, fit_seed: int) -> dict:
    """What a fit of today's code on these `seeds` has to record."""
    commit = subprocess.run(
        ["git", "describe", "--always", "--dirty", "--abbrev=40"],
        cwd=Path(__file__).parent,
        capture_output=True,
        text=True,
        check=True,
    )
    return {
        "command": f"python -m benchmarks.trial.fit FOLDER --earths {len(seeds)} --epochs {epochs}",
        "commit": commit.stdout.strip(),
        "earth_seeds": [seeds[0], seeds[-1]],
        "fit_seed": fit_seed,
        "mix": {name: count for name, (_, count) in MIX.items()},
        "input_signature": input_signature().round(3).tolist(),
    }


def save(path: Path, weights: dict[str, np.ndarray], record: dict) -> None:
    """Write the `weights` with their `record`."""
    np.savez_compressed(path, **weights, **{network.PROVENANCE_KEY: json.dumps(record)})


def recorded(path: Path = WEIGHTS) -> dict:
    """The record in a file of weights."""
    return json.loads(np.load(path)[network.PROVENANCE_KEY].item())
