import json
from dataclasses import dataclass

import numpy as np

from dsva.checkpoints import Checkpoints, fingerprint
from dsva.processing.settings import Stage
from dsva.progress import Progress


@dataclass(frozen=True)
class Nest:
    values: np.ndarray
    more: object


def remembered(folder, compute):
    return Checkpoints(folder, (), Progress()).remember("inputs", compute)


def test_a_result_comes_back_with_its_types(tmp_path):
    inner = {"array": (1, [2.5, None]), "class": Stage(pairs=3), "count": np.int64(4)}
    remembered(tmp_path, lambda: Nest(np.arange(3, dtype="f4"), Nest(np.ones(2, bool), inner)))
    kept = remembered(tmp_path, lambda: 1 / 0)
    assert (kept.values.dtype, kept.more.values.dtype, kept.more.more) == ("f4", bool, inner)


def test_a_checkpoint_can_call_nothing_but_a_dataclass(tmp_path):
    remembered(tmp_path, lambda: 1)
    call = {"class": ["os", "mkdir"], "of": {"dict": {"path": str(tmp_path / "made")}}}
    np.savez(next(tmp_path.glob("*.npz")), json=np.frombuffer(json.dumps(call).encode(), "u1"))
    assert remembered(tmp_path, lambda: 2) == 2
    assert not (tmp_path / "made").exists()


def test_fingerprints_see_into_dicts():
    assert fingerprint({"a": Nest(np.ones(2), 1)}) != fingerprint({"a": Nest(np.zeros(2), 1)})
