"""Compiled loops that measure the lag of each trace from its gather, and that fit those lags."""

import numpy as np

from dsva.array_types import Float32Array, FloatArray, IntArray
from dsva.jit.options import kernel


@kernel
def compare(
    traces: Float32Array, mute: Float32Array, gather_starts: IntArray, time_step: float
) -> Float32Array:
    """Return sums over each gather, and overwrite the inputs with terms that measure lags.

    Below, m is a trace's mute weight, r is the trace times m, and s is the trace's time derivative
    (per second) times m. Σ is the sum over the traces of a gather, and n = max(Σ m, 1).

    Parameters
    ----------
    traces
        NMO-corrected traces before the mute, on (trace, time). They are overwritten with
        (r Σ s - s Σ r) / n. On average, this is proportional to how early the trace is compared
        with the stack of its gather.
    mute
        The mute weights from 0 to 1, on (trace, time). They are overwritten with m (Σ m - m) / n,
        which measures how much the trace overlaps the other live traces of its gather.
    gather_starts
        The index of the first trace of each gather, followed by the number of traces.
    time_step
        The sample interval in s.

    Returns
    -------
    numpy.ndarray
        Σ m, Σ r, Σ s, Σ m², Σ r² and Σ s², on (6, gather, time).
    """
    sample_count = traces.shape[1]
    difference_scale = np.float32(0.5 / time_step)
    sums = np.zeros((6, len(gather_starts) - 1, sample_count), np.float32)
    for gather in range(len(gather_starts) - 1):
        first_trace = gather_starts[gather]
        fold = gather_starts[gather + 1] - first_trace
        slopes = np.zeros((fold, sample_count), np.float32)

        # Differentiate and mute each trace, and add it to the sums of its gather.
        for row in range(fold):
            trace = traces[first_trace + row]
            weight = mute[first_trace + row]
            slope = slopes[row]
            # A central difference. Shifted views let all arrays share one index, which is faster.
            trace_ahead = trace[2:]
            centre_weight = weight[1:]
            centre_slope = slope[1:]
            for i in range(sample_count - 2):
                centre_slope[i] = (trace_ahead[i] - trace[i]) * centre_weight[i] * difference_scale
            for i in range(sample_count):
                trace[i] *= weight[i]
            for term, values in enumerate((weight, trace, slope)):
                total = sums[term, gather]
                total_of_squares = sums[term + 3, gather]
                for i in range(sample_count):
                    total[i] += values[i]
                    total_of_squares[i] += values[i] * values[i]

        # Compare each trace with the mean of its gather.
        live_fold = sums[0, gather]
        inverse_fold = np.float32(1) / np.maximum(live_fold, np.float32(1))
        mean_trace = sums[1, gather] * inverse_fold
        mean_slope = sums[2, gather] * inverse_fold
        for row in range(fold):
            trace = traces[first_trace + row]
            weight = mute[first_trace + row]
            slope = slopes[row]
            for i in range(sample_count):
                trace[i] = trace[i] * mean_slope[i] - slope[i] * mean_trace[i]
            for i in range(sample_count):
                weight[i] *= (live_fold[i] - weight[i]) * inverse_fold[i]
    return sums


@kernel
def apply_hessian(
    terms: tuple[Float32Array, Float32Array, Float32Array],
    gather_starts: IntArray,
    trace_statics: FloatArray,
    log_v_rms_change: FloatArray,
) -> None:
    """Multiply a change of statics and velocity by the Hessian of the lags' misfit, in place.

    The change delays each trace in each gate. The weighted mean delay of a gather is subtracted,
    and the weighted remainder is projected back onto the statics and the velocity.

    Parameters
    ----------
    terms
        Three arrays on (trace, gate): the weight of each lag, the delay for a unit static, and the
        delay for a unit change of log RMS velocity.
    gather_starts
        The index of the first trace of each gather, followed by the number of traces.
    trace_statics
        The sum of the source static and the receiver static of each trace.
    log_v_rms_change
        The change of log RMS velocity, on (gather, gate).
    """
    weight, by_static, by_velocity = terms
    gate_count = weight.shape[1]
    sums = np.empty((3, gate_count))
    weight_sum = sums[0]
    mean_delay = sums[1]
    change = sums[2]
    for gather in range(len(gather_starts) - 1):
        rows = range(gather_starts[gather], gather_starts[gather + 1])
        product = log_v_rms_change[gather]
        for gate in range(gate_count):
            change[gate] = product[gate]
            weight_sum[gate] = mean_delay[gate] = product[gate] = 0
        for row in rows:
            static = trace_statics[row]
            for gate in range(gate_count):
                delay = by_static[row, gate] * static + by_velocity[row, gate] * change[gate]
                weight_sum[gate] += weight[row, gate]
                mean_delay[gate] += weight[row, gate] * delay
        for gate in range(gate_count):
            mean_delay[gate] /= weight_sum[gate] + 1e-30
        for row in rows:
            static = trace_statics[row]
            static_product = 0.0
            for gate in range(gate_count):
                delay = by_static[row, gate] * static + by_velocity[row, gate] * change[gate]
                remainder = weight[row, gate] * (delay - mean_delay[gate])
                static_product += by_static[row, gate] * remainder
                product[gate] += by_velocity[row, gate] * remainder
            trace_statics[row] = static_product
