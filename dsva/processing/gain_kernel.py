"""The compiled loops that mute and gain traces, one trace at a time."""

import numpy as np

from dsva.array_types import Float32Array, IntArray
from dsva.jit.lanes import WIDTH, broadcast, load, maximum, minimum, sqrt_and_inverse, store
from dsva.jit.options import inline, kernel

QUIETEST = 1e-6
"""The power that is added in every AGC window, as a fraction of the mean power of the trace. It
limits the gain to 60 dB, so that a silent stretch is not raised to the level of the signal."""

_MIN_PEAK = 1e-37
"""The smallest peak amplitude that a trace is divided by. Its inverse still fits in float32."""

_DEAD_TRACE_PEAK = 1e-30
"""A trace whose largest amplitude is below this is dead, and gets a gain of zero. The gain of a
much weaker trace would not fit in float32."""


@kernel
def normalise_peaks(traces: Float32Array, live: IntArray, result: Float32Array) -> None:
    """Fill `result` with the traces, each scaled so that its largest live amplitude is 1.

    This is done first because the squares of raw amplitudes could leave the range of float32.
    `live`, with shape (trace, 2), holds the index of each trace's first live sample and the index
    after its last. All other samples of `result` become zero. `result` may have more samples than
    `traces`.
    """
    for row in range(len(traces)):
        samples = traces[row, live[row, 0] : live[row, 1]]
        output = result[row, live[row, 0] :]
        _fill(result[row], 0)
        scale = 1 / max(_peak_amplitude(samples), _MIN_PEAK)
        for i in range(len(samples)):
            output[i] = samples[i] * np.float32(scale)


@inline
def _peak_amplitude(samples: Float32Array) -> float:
    """Return the largest absolute value of the `samples`.

    The bits of the floats are compared as integers, because the compiler vectorises only an integer
    maximum. Without their sign bit, floats and their bit patterns have the same order.
    """
    bits = samples.view(np.uint32)
    largest_bits = np.uint32(0)
    for i in range(len(bits)):
        bits_without_sign = np.uint32(bits[i] & np.uint32(0x7FFFFFFF))
        largest_bits = max(largest_bits, bits_without_sign)
    return float(np.uint32(largest_bits).view(np.float32))


@kernel
def fill_agc(
    traces: Float32Array, live: IntArray, half_window: int, applied: bool, result: Float32Array
) -> None:
    """Fill `result` with the automatic gain control (AGC) factors, or with the gained traces.

    The factor of a sample is one over the RMS amplitude of the live samples in a window around it.
    It is zero for muted samples and for dead traces.

    Parameters
    ----------
    traces
        The input, with shape (trace, time).
    live
        The index of each trace's first live sample and the index after its last, with
        shape (trace, 2).
    half_window
        The number of samples that the window extends to each side.
    applied
        If true, `result` receives the traces times the factors. If false, it receives the factors.
    result
        The output, with shape (trace, time). It must not share memory with `traces`.
    """
    size = result.shape[1]
    half_window = min(half_window, size)
    window = 2 * half_window + 1
    squares = np.empty(size + 2 * window + 2 * WIDTH, np.float32)
    gain = np.empty(size + WIDTH, np.float32)
    sample_numbers = np.empty(size + WIDTH, np.float32)
    for i in range(len(sample_numbers)):
        sample_numbers[i] = i

    for row in range(len(traces)):
        samples = traces[row, live[row, 0] : live[row, 1]]
        output = result[row, live[row, 0] :]
        count = len(samples)
        _fill(result[row], 0)
        peak = _peak_amplitude(samples)
        if peak < _DEAD_TRACE_PEAK:
            continue

        # The trace is scaled to a peak of 1, so that its squares fit in float32.
        scale = np.float32(1 / peak)
        _fill(squares, 0)
        live_squares = squares[half_window:]
        for i in range(count):
            live_squares[i] = (samples[i] * scale) * (samples[i] * scale)
        energy = _sum(live_squares, count, gain)
        # This fraction of the trace's mean power is added in each window, to limit the gain.
        power_floor = QUIETEST * energy / count

        if half_window < count:
            _sum_windows(squares, window, count, gain)
        else:
            _fill(gain, energy)
        for i in range(0, count, WIDTH):
            sample = load(sample_numbers, i)
            live_count = minimum(sample, half_window) + minimum(count - sample, half_window + 1)
            power = load(gain, i) / maximum(live_count, 1.0) + power_floor
            store(gain, i, sqrt_and_inverse(power)[1] * scale)
        for i in range(count):
            output[i] = gain[i] * samples[i] if applied else gain[i]


@inline
def _fill(values: Float32Array, value: float) -> None:
    """Set all the `values` to one `value`. This compiles far more quickly than an assignment."""
    for i in range(len(values)):
        values[i] = value


@inline
def _sum(values: Float32Array, count: int, work: Float32Array) -> float:
    """Return the sum of the first `count` of the `values`, which must be followed by zeros."""
    partial_sums = broadcast(0.0)
    for i in range(0, count, WIDTH):
        partial_sums += load(values, i)
    store(work, 0, partial_sums)
    total = 0.0
    for lane in range(WIDTH):
        total += work[lane]
    return total


@inline
def _sum_windows(values: Float32Array, window: int, count: int, sums: Float32Array) -> None:
    """Fill the first `count` of the `sums` with the sum of `window` values from the same index on.

    The `values` are overwritten with sums of 2, 4, 8 and more neighbours, from which each window is
    put together. A running sum would lose a quiet window in the rounding of an earlier loud one.
    """
    _fill(sums, 0)
    summed = 0
    length = 1
    while True:
        if window & length:
            for i in range(0, count, WIDTH):
                store(sums, i, load(sums, i) + load(values, summed + i))
            summed += length
        if summed == window:
            return
        for i in range(0, count + window - 2 * length, WIDTH):
            store(values, i, load(values, i) + load(values, i + length))
        length *= 2
