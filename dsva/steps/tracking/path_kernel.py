"""The compiled loop that scores paths through velocity spectra, by dynamic programming."""

import numpy as np

from dsva.array_types import Float32Array
from dsva.jit.options import kernel


@kernel
def add_path_scores(
    score: Float32Array, step_cost: float, jump_cost: float, total: Float32Array
) -> None:
    """Add to `total` the best scores of the paths that reach each point from both directions.

    Both arrays have shape (row, node, trial velocity), and paths run along the nodes of each row. A
    path takes one trial at each node, and collects that trial's `score`. Between two nodes it pays
    `step_cost` for each trial by which it moves, but never more than `jump_cost`.
    """
    _, node_count, trial_count = score.shape
    incoming = np.empty(trial_count, np.float32)
    for row in range(len(score)):
        for direction in range(2):
            for trial in range(trial_count):
                incoming[trial] = 0
            for count in range(node_count):
                node = node_count - 1 - count if direction else count
                best = np.float32(-np.inf)
                from_slower = np.float32(-np.inf)
                for trial in range(trial_count):
                    total[row, node, trial] += incoming[trial]
                    path_score = incoming[trial] + score[row, node, trial]
                    best = max(best, path_score)
                    from_slower = max(from_slower - np.float32(step_cost), path_score)
                    incoming[trial] = from_slower
                # With the best path at 0, a jump from that path to any trial scores -jump_cost.
                from_either = np.float32(-np.inf)
                for trial in range(trial_count - 1, -1, -1):
                    from_either = max(from_either - np.float32(step_cost), incoming[trial])
                    incoming[trial] = max(from_either - best, np.float32(-jump_cost))
