"""The compiled loop that makes the near-offset and far-offset stacks of one gather."""

import numpy as np

from dsva.array_types import Float32Array
from dsva.jit.options import kernel


@kernel
def stack_near_far(corrected: Float32Array, weight: Float32Array, stacks: Float32Array) -> None:
    """Stack the nearer half and the farther half of the live traces of one gather.

    The halves are chosen again at each time, so that both have about the same live fold.

    Parameters
    ----------
    corrected
        The NMO-corrected traces in order of offset, with shape (trace, time).
    weight
        The mute weight of each sample, from 0 (muted) to 1 (live), with shape (trace, time).
    stacks
        The output with shape (2, time). It receives the weighted mean of the near half, then of the
        far half.
    """
    size = corrected.shape[1]
    sums = np.zeros((5, size), np.float32)
    total_fold = sums[0]
    fold_so_far = sums[1]
    near_fold = sums[2]
    near_sum = sums[3]
    far_sum = sums[4]
    for row in range(len(corrected)):
        for i in range(size):
            total_fold[i] += weight[row, i]

    for row in range(len(corrected)):
        for i in range(size):
            sample_weight = weight[row, i]
            # A sample is near if the fold up to its middle is less than half of the total fold.
            is_near = fold_so_far[i] + fold_so_far[i] + sample_weight < total_fold[i]
            near_weight = sample_weight if is_near else np.float32(0)
            near_sum[i] += near_weight * corrected[row, i]
            far_sum[i] += (sample_weight - near_weight) * corrected[row, i]
            near_fold[i] += near_weight
            fold_so_far[i] += sample_weight
    for i in range(size):
        stacks[0, i] = near_sum[i] / max(near_fold[i], np.float32(1))
        stacks[1, i] = far_sum[i] / max(total_fold[i] - near_fold[i], np.float32(1))
