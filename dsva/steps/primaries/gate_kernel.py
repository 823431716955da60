"""The compiled loop that reduces a panel of stacks to a velocity spectrum in time gates."""

import numpy as np

from dsva.array_types import Float32Array
from dsva.jit.options import kernel

GATE_SAMPLES = 8
"""A velocity spectrum has one value for each short time window, called a gate. This is the number
of samples from one gate to the next. The traces are resampled to six samples in a dominant period,
so a gate is about as long as one wavelet."""


@kernel
def fill_gate_averages(rows: Float32Array, is_squared: bool, averages: Float32Array) -> None:
    """Average the `rows`, or their squares, in a triangular window about the centre of each gate.

    `rows` has shape (row, sample), and `averages` has shape (row, gate). A window reaches zero at
    the centres of the two neighbouring gates.
    """
    half = GATE_SAMPLES // 2
    gate_count = averages.shape[1]
    # The window of gate g rises over block g of this array, and falls over the next block.
    padded = np.zeros((gate_count + 1) * GATE_SAMPLES, np.float32)
    middle = padded[half:]
    for row in range(len(rows)):
        values = rows[row]
        for sample in range(len(values)):
            middle[sample] = values[sample] * values[sample] if is_squared else values[sample]
        rising = np.float32(0)
        for block in range(gate_count + 1):
            total = np.float32(0)
            ramp_total = np.float32(0)
            for sample in range(GATE_SAMPLES):
                value = padded[np.uint64(block * GATE_SAMPLES + sample)]
                total += value
                ramp_total += value * np.float32((sample + 0.5) / GATE_SAMPLES)
            if block:
                averages[row, block - 1] = (rising + total - ramp_total) / GATE_SAMPLES
            rising = ramp_total
