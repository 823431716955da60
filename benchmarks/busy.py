"""The share of the inversion's wall time in which two workers compute.

python benchmarks/busy.py SURVEY.sgy FOLDER
"""

import sys
import time
from collections import Counter

from distributed import get_task_stream

import dsva
from dsva.pipeline import chain


def busy_share(survey, folder):
    solve, found = chain.solve_in_turn, {}

    def watched(problem, *rest):
        client = problem.chunks._placement.executor._session.client
        with get_task_stream(client) as stream:
            began = time.perf_counter()
            steps = solve(problem, *rest)
            found["wall"] = time.perf_counter() - began
        found["tasks"] = Counter()
        for task in stream.data:
            for part in task["startstops"]:
                if part["action"] == "compute":
                    found["tasks"][task["key"].rpartition("-")[0]] += part["stop"] - part["start"]
        found["passes"] = len(stream.data) // 2
        return steps

    chain.solve_in_turn = watched
    dsva.run(survey, folder, {"cluster.workers": 2, "resume": False})
    chain.solve_in_turn = solve
    share = found["tasks"].total() / 2 / found["wall"]
    return f"{share:.0%} of {found['wall']:.1f} s and {found['passes']} passes"


if __name__ == "__main__":
    print(f"Two workers compute for {busy_share(*sys.argv[1:])}.")
