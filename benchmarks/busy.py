"""The share of the wall time in which two workers compute, on the survey of peers.py."""

import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from distributed import get_task_stream
from peers import SURVEY

import dsva
from dsva.methods.dsva import step
from dsva.workflow.runner import Runner


@contextmanager
def watching(module, name, title, executor_of):
    real = getattr(module, name)

    def watched(first, *rest):
        with get_task_stream(executor_of(first)._session.client) as stream:
            began = time.time()
            result = real(first, *rest)
            wall = time.time() - began
        parts = [part for task in stream.data for part in task["startstops"]]
        busy = sum(
            part["stop"] - max(part["start"], began)
            for part in parts
            if part["action"] == "compute" and part["stop"] > began
        )
        print(f"{title}: {busy / 2 / wall:.0%} of {wall:.1f} s, in {len(stream.data)} tasks")
        return result

    with patch.object(module, name, watched):
        yield


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        dsva.synthesize(survey := Path(scratch, "a.sgy"), SURVEY)
        for watch in (
            watching(Runner, "analyse", "The whole analysis", lambda own: own.context.executor),
            watching(step, "solve", "Its descents", lambda p: p.chunks._placement.executor),
        ):
            with watch:
                began = time.time()
                dsva.run(survey, scratch, {"cluster.workers": 2, "resume": False})
                print(f"From SEG-Y to the report: {time.time() - began:.0f} s")
