"""The share of the inversion's wall time in which two workers compute, on the survey of peers.py.

python benchmarks/busy.py [GATHERS.zarr]
"""

import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

from distributed import get_task_stream

import dsva
from dsva.methods.dsva import step

REPEATS = 3


def watched(problem, *rest, solve=step.solve):
    client = problem.chunks._placement.executor._session.client
    with get_task_stream(client) as stream:
        began = time.perf_counter()
        result = solve(problem, *rest)
        wall = time.perf_counter() - began
    spans = (span for task in stream.data for span in task["startstops"])
    busy = sum(span["stop"] - span["start"] for span in spans if span["action"] == "compute")
    share = busy / len(client.nthreads()) / wall  # a pass is one task for each process
    print(f"The workers compute for {share:.0%} of the inversion's {wall:.1f} s")
    return result


if __name__ == "__main__":
    from peers import SURVEY

    with tempfile.TemporaryDirectory() as scratch, patch.object(step, "solve", watched):
        survey = sys.argv[1] if sys.argv[1:] else Path(scratch, "a.sgy")
        if not sys.argv[1:]:
            dsva.synthesize(survey, SURVEY)
        for _ in range(REPEATS):
            began = time.time()
            dsva.run(survey, scratch, {"cluster": {"kind": "local", "workers": 2}, "resume": False})
            print(f"The whole run takes {time.time() - began:.0f} s")
