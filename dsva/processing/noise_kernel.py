"""The compiled loops of noise removal, which measure power and apply gains in blocks of samples."""

import numpy as np

from dsva.array_types import Float32Array
from dsva.jit.lanes import WIDTH, load, store
from dsva.jit.options import kernel


@kernel
def block_power(band_traces: Float32Array, block_size: int) -> Float32Array:
    """Return the mean squared amplitude in consecutive blocks of `block_size` samples.

    `band_traces` has shape (frequency band, trace, time), and the result has
    shape (band, trace, block). An incomplete last block is treated as if it were padded with zeros.
    """
    sample_count = band_traces.shape[2]
    block_count = -(-sample_count // block_size)  # rounded up
    power = np.empty((*band_traces.shape[:2], block_count), np.float32)
    for band in range(len(band_traces)):
        for row in range(band_traces.shape[1]):
            trace = band_traces[band, row]
            for block in range(power.shape[2]):
                energy = np.float32(0)
                end = min(block * block_size + block_size, sample_count)
                # Unsigned indices spare Numba its check for negative indices.
                for i in range(np.uint64(block * block_size), np.uint64(end)):
                    energy += trace[i] * trace[i]
                power[band, row, block] = energy / block_size
    return power


@kernel
def sum_gained_bands(
    band_traces: Float32Array, gain: Float32Array, block_size: int
) -> Float32Array:
    """Multiply each frequency band by a gain that varies with time, and sum the bands.

    `band_traces` has shape (band, trace, time). `gain` has shape (band, trace, block), with one
    value for each block of `block_size` samples. It is interpolated linearly between the centres of
    the blocks. The result has shape (trace, time).
    """
    sample_count = band_traces.shape[2]
    last_block = gain.shape[2] - 1
    result = np.zeros((band_traces.shape[1], sample_count), np.float32)
    sample_gain = np.empty(sample_count + 2 * block_size + WIDTH, np.float32)

    # The ramp rises from 0 at the centre of one block to 1 at the centre of the next block.
    half_block = block_size // 2
    ramp = np.empty(block_size + WIDTH, np.float32)
    for i in range(len(ramp)):
        ramp[i] = (i + half_block - (block_size - 1) / 2) / block_size

    for row in range(len(result)):
        for band in range(len(band_traces)):
            block_gain = gain[band, row]
            band_trace = band_traces[band, row]
            output = result[row]
            sample_gain[:half_block] = block_gain[0]
            for block in range(last_block + 1):
                centre_gain = block_gain[block]
                gain_change = block_gain[min(block + 1, last_block)] - block_gain[block]
                centre = half_block + block * block_size
                # `load` and `store` read and write `WIDTH` consecutive samples as one vector. The
                # last vector may pass the end of the block, so the arrays have spare samples.
                for i in range(0, block_size, WIDTH):
                    store(sample_gain, centre + i, load(ramp, i) * gain_change + centre_gain)
            for i in range(sample_count):
                output[i] += band_trace[i] * sample_gain[i]
    return result
