"""Powers and gains in blocks of `size` samples, for traces on (band, trace, time)."""

import numpy as np

from dsva.jit.options import kernel
from dsva.processing.moveout_kernel import Floats


@kernel
def block_power(parts: Floats, size: int) -> Floats:
    """The sum of the squares in each block over `size`."""
    count = parts.shape[2]
    power = np.empty((*parts.shape[:2], -(-count // size)), np.float32)
    for band in range(len(parts)):
        for row in range(parts.shape[1]):
            trace = parts[band, row]
            for block in range(power.shape[2]):
                total, end = np.float32(0), min(block * size + size, count)
                for at in range(np.uint64(block * size), np.uint64(end)):
                    total += trace[at] * trace[at]
                power[band, row, block] = total / size
    return power


@kernel
def gained_sum(parts: Floats, gain: Floats, size: int) -> Floats:
    """The sum of the bands, each times its `gain`. That is linear
    between the centres of the blocks."""
    count = parts.shape[2]
    position = np.maximum(np.arange(count) - (size - 1) / 2, 0) / size
    before = np.minimum(position.astype(np.uint32), np.uint32(gain.shape[2] - 1))
    after = np.minimum(before + np.uint32(1), np.uint32(gain.shape[2] - 1))
    fraction = (position - before).astype(np.float32)
    traces = np.zeros((parts.shape[1], count), np.float32)
    for row in range(len(traces)):
        for band in range(len(parts)):
            own, part, made = gain[band, row], parts[band, row], traces[row]
            for at in range(count):
                low = own[before[at]]
                made[at] += part[at] * (low + (own[after[at]] - low) * fraction[at])
    return traces
