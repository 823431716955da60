"""The differential semblance objective of Verm and Symes and its gradient, in plain NumPy.

Reference: Verm and Symes (2006), "Practice and Pitfalls in NMO-based Differential Semblance
Velocity Analysis".

Read this module to learn what is minimised. A run uses the compiled kernels, which give the same
numbers far faster, and the tests compare the two.

A reflection at zero-offset time t0 arrives at offset x at the time

    t(t0, x) = √(t0² + s(t0) x²)

where the sloth s is 1 / v_rms². NMO correction reads each recorded trace d_i along that hyperbola:

    r_i(t0) = d_i(t(t0, x_i))

With the right velocity, neighbouring traces are alike. So the objective sums the squared
differences between each trace and the L traces that follow it in offset, with mute weights m:

    J = Σ over t0, Σ over i < j <= i + L of m_i m_j (r_i - r_j)² / D

L = 1 and D = 2 give the objective of the paper. In general D is 2 L. Where L spans the gather, D is
the live fold, and J is the variance about the stack. The chain rule gives the gradient:

    ∂J/∂s(t0) = Σ over i < j <= i + L of 2 m_i m_j (r_i - r_j) (∂r_i/∂s - ∂r_j/∂s) / D
    ∂r_i/∂s = d_i'(t) x_i² / (2 t)

The mute is held fixed, and so has no derivative. `velocity/rms_kernel.py` converts the gradient by
the sloth to the gradient by the interval velocity at the nodes.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dsva.array_types import FloatArray
from dsva.processing.moveout import NmoOperator

_TREND_DAMPING = 0.01
"""The relative damping of the straight-line fit of amplitude against squared offset. It keeps the
line level where the live offsets are nearly equal. It must match the damping in the kernel."""


class CorrectedTraces(NamedTuple):
    """NMO-corrected traces with their mute and derivative. Each is on (trace, output time)."""

    traces: FloatArray
    """The corrected amplitudes r, before the mute is applied."""
    weights: FloatArray
    """The mute weights m, from 0 inside the mute to 1 outside it."""
    derivative: FloatArray
    """The derivative ∂r/∂s of the corrected amplitudes by the sloth s = 1 / v_rms²."""


def nmo_correct(moveout: NmoOperator, sloth: FloatArray) -> CorrectedTraces:
    """Apply hyperbolic NMO to the gathers that `moveout` holds.

    `sloth` is 1 / v_rms² in (s/m)², on (gather, output time). The result holds the corrected
    traces, their mute weights, and their derivative by the sloth.
    """
    gathers = moveout.gathers
    sample_interval = gathers.time.step
    t0 = moveout.output_time.values
    squared_offset = gathers.offset[:, None].astype(float) ** 2
    trace_sloth = np.repeat(sloth, gathers.fold, axis=0)
    arrival = np.sqrt(t0**2 + squared_offset * trace_sloth)
    traces, slope = interpolate(gathers.traces, (arrival - gathers.time.start) / sample_interval)

    first_live, last_live = moveout.live_window.T[..., None] * sample_interval
    time_from_mute = np.minimum(t0 - first_live, last_live - t0)
    weights = np.clip(time_from_mute / moveout.taper_length, 0, 1)

    # The chain rule: the slope of the trace in time, times d(arrival)/d(sloth) = x² / (2 t).
    derivative = slope / sample_interval * squared_offset / (2 * arrival)
    return CorrectedTraces(traces, weights, derivative)


def objective_and_gradient(
    moveout: NmoOperator, corrected: CorrectedTraces, pairs: int, avo_fraction: FloatArray
) -> tuple[float, FloatArray]:
    """Return the differential semblance of the `corrected` gathers, and its gradient by sloth.

    The objective sums the squared differences between each trace and the `pairs` traces that
    follow it in offset. The gradient is by sloth (1 / v_rms²), on (gather, output time). `moveout`
    gives the offsets, and says which traces belong to each gather.

    A reflection whose amplitude changes with offset differs from trace to trace even when it is
    flat. So a straight line in squared offset is fitted to the amplitudes, and `avo_fraction` of
    the variance that the line explains is subtracted. That array is on (gather, output time).
    """
    objective = 0.0
    gradient = np.zeros(avo_fraction.shape)
    for gather, (first, end) in enumerate(pairwise(moveout.gathers.starts)):
        traces, mute, derivative = (values[first:end] for values in corrected)
        fold = end - first
        live_fold = np.maximum(mute.sum(axis=0), 1e-6)
        # With all pairs, dividing by the live fold gives the squared deviations from the stack.
        # Otherwise the divisor is the number of pairs in which each trace takes part.
        compares_all_pairs = pairs > 1 and pairs >= fold - 1
        divisor = live_fold if compares_all_pairs else 2 * pairs
        for lag in range(1, min(pairs, fold - 1) + 1):
            weight = mute[:-lag] * mute[lag:] / divisor
            difference = traces[:-lag] - traces[lag:]
            difference_by_sloth = derivative[:-lag] - derivative[lag:]
            objective += (weight * difference**2).sum()
            gradient[gather] += (2 * weight * difference * difference_by_sloth).sum(axis=0)

        # The least-squares line explains the variance covariance² / offset_variance.
        squared_offset = moveout.gathers.offset[first:end, None].astype(float) ** 2
        centred = squared_offset - (mute * squared_offset).sum(axis=0) / live_fold
        offset_variance = (mute * (centred**2 + _TREND_DAMPING * squared_offset**2)).sum(axis=0)
        offset_variance += 1e-12 * squared_offset.max() ** 2
        covariance = (mute * centred * traces).sum(axis=0)
        covariance_by_sloth = (mute * centred * derivative).sum(axis=0)
        fraction = avo_fraction[gather]
        objective -= (fraction * covariance**2 / offset_variance).sum()
        gradient[gather] -= 2 * fraction * covariance * covariance_by_sloth / offset_variance
    return objective, gradient


def interpolate(traces: np.ndarray, samples: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the values of the `traces` at fractional sample numbers, and their slopes per sample.

    `samples` has one row for each trace. The interpolation is the Catmull-Rom cubic of the four
    nearest samples. Too near the ends of a trace for that, the value is constant and the slope is
    zero.
    """
    # The cubic reads one sample before the position and two after it.
    position = np.clip(samples, 1, traces.shape[1] - 3)
    index = position.astype(int)
    fraction = position % 1
    before, left, right, after = (
        np.take_along_axis(traces.astype(float), index + shift, axis=1) for shift in range(-1, 3)
    )
    linear = (right - before) / 2
    quadratic = before - 2.5 * left + 2 * right - after / 2
    cubic = (after - before) / 2 + 1.5 * (left - right)
    values = left + linear * fraction + quadratic * fraction**2 + cubic * fraction**3
    slopes = linear + 2 * quadratic * fraction + 3 * cubic * fraction**2
    is_inside_trace = position == samples
    return values, slopes * is_inside_trace
