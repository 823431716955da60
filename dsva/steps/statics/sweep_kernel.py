"""Compiled loops that shift the spectra of traces in time, and correlate them with pilot stacks.

A spectrum is a row of float32 values, in which real and imaginary parts alternate. Its length is a
multiple of `WIDTH`, which is the number of values that the processor handles as one vector. Each
trace belongs to two offset classes, whose stacks lie in consecutive rows.
"""

import numpy as np

from dsva.array_types import Float32Array, FloatArray, IndexArray
from dsva.jit.lanes import WIDTH, complex_product, load, store
from dsva.jit.options import kernel


@kernel
def shift_and_stack(
    spectra: Float32Array,
    first_phase: FloatArray,
    phase_step: FloatArray,
    first_class: IndexArray,
    upper_weight: Float32Array,
    shifted: Float32Array,
    stacks: Float32Array,
) -> None:
    """Rotate the phase of each trace's spectrum, and add the result to its two offset classes.

    Parameters
    ----------
    spectra
        The input, with shape (trace, value).
    first_phase, phase_step
        Each trace's rotation at the first frequency, and its growth from one frequency to the next.
    first_class, upper_weight
        The row of each trace's nearer class in `stacks`, and the trace's weight in the next row.
    shifted
        Receives the rotated spectra.
    stacks
        The sums with shape (class, value).
    """
    size = shifted.shape[1]
    factors = np.empty(2 * WIDTH, np.float32)
    for row in range(len(spectra)):
        # The first vector holds the factors of the first frequencies. The second moves them on.
        step = complex(np.cos(phase_step[row]), np.sin(phase_step[row]))
        first = complex(np.cos(first_phase[row]), np.sin(first_phase[row]))
        power = 1 + 0j
        for lane in range(0, WIDTH, 2):
            factors[lane] = (first * power).real
            factors[lane + 1] = (first * power).imag
            power *= step
        for lane in range(WIDTH, 2 * WIDTH, 2):
            factors[lane] = power.real
            factors[lane + 1] = power.imag

        factor = load(factors, 0)
        advance = load(factors, WIDTH)
        weight = upper_weight[row]
        lower = first_class[row] * size
        for index in range(0, size, WIDTH):
            value = complex_product(load(spectra, row * size + index), factor)
            factor = complex_product(factor, advance)
            store(shifted, row * size + index, value)
            store(stacks, lower + index, load(stacks, lower + index) + value * (1 - weight))
            store(stacks, lower + size + index, load(stacks, lower + size + index) + value * weight)


@kernel
def add_cross_spectra(
    spectra: Float32Array,
    stacks: Float32Array,
    first_class: IndexArray,
    upper_weight: Float32Array,
    sum_rows: IndexArray,
    sums: Float32Array,
) -> None:
    """Multiply each trace's spectrum by the conjugate of its pilot, and add it to rows of `sums`.

    The pilot is interpolated between two rows of `stacks`, with `first_class` and `upper_weight` as
    in `shift_and_stack`. The trace is taken out of its pilot, as it would always give a peak at
    zero lag. `sum_rows` has shape (any, trace), and names the rows to which a trace is added. A
    negative entry is skipped.
    """
    size = spectra.shape[1]
    signs = np.empty(WIDTH, np.float32)
    for lane in range(WIDTH):
        signs[lane] = 1 - 2 * (lane % 2)
    conjugation = load(signs, 0)
    for row in range(len(spectra)):
        weight = upper_weight[row]
        self_weight = weight * weight + (1 - weight) * (1 - weight)
        lower = first_class[row] * size
        for index in range(0, size, WIDTH):
            value = load(spectra, row * size + index)
            pilot = load(stacks, lower + index) * (1 - weight) - value * self_weight
            pilot += load(stacks, lower + size + index) * weight
            cross = complex_product(value, pilot * conjugation)
            for kind in range(len(sum_rows)):
                if sum_rows[kind, row] >= 0:
                    target = sum_rows[kind, row] * size + index
                    store(sums, target, load(sums, target) + cross)
