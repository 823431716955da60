"""The differential semblance objective and its gradient, in one compiled pass over the traces.

Let r_i be the NMO-corrected traces of a gather in order of offset, and m_i their mute weights.
Each trace is compared with the L traces that follow it. At each output time the objective is

    J = Σ over i < j <= i + L of m_i m_j (r_i - r_j)² / D

D is 2 L. With L = 1, this is the objective of Verm and Symes (2006), "Practice and Pitfalls in
NMO-based Differential Semblance Velocity Analysis". Where L spans the gather, D is the live fold,
and J is the variance about the stack. In both cases, noise of unit variance adds about one to J
for each live sample. Running sums over the traces make the cost independent of L.

Where L spans the gather, a straight line in squared offset can be fitted to the amplitudes, and a
fraction of the variance that this AVO trend explains is subtracted from J. A reflection that
reverses its polarity then has its minimum where it is flat.

Nonhyperbolic moveout needs L to span every gather, and so does the gradient by an NMO ellipse. This
kernel handles every case, and `hyperbolic_kernel` is faster for hyperbolic moveout.

Times are in input samples, and sloth (squared RMS slowness) is in (samples/m)², as in
`dsva.processing.moveout_kernel`. The module `differential_plain` derives the gradient, and
computes the same numbers in plain NumPy.

The docstrings below use these symbols for one trace:

    m   the mute weight, from 0 to 1
    r   the NMO-corrected amplitude
    d   2 dr/d(sloth), which includes the factor of two from the derivative of a square
    e   2 dr/d(eta)
    u   the squared offset, as a fraction of the largest squared offset in the gather
    a   the source-receiver azimuth

The work space `work` is one flat array of rows. Each row holds one quantity for a block of output
times. The processor handles `WIDTH` neighbouring times at once, as one vector.
"""

from typing import Any

import numpy as np

from dsva.array_types import Float32Array, IntArray
from dsva.inversion.hyperbolic_kernel import TREND_DAMPING
from dsva.jit import lanes
from dsva.jit.lanes import WIDTH, load, store
from dsva.jit.options import inline, kernel
from dsva.processing.moveout_kernel import (
    catmull_rom,
    hyperbolic_arrival,
    live_range,
    mute_weight,
    nonhyperbolic_arrival,
    sloth_at_azimuth,
)

_SUM_M = 0
"""The work-space row of Σ m, the live fold."""
_SUM_MR = 1
"""The work-space row of Σ m r."""
_SUM_MD = 2
"""The work-space row of Σ m d."""
_SUM_MRR = 3
"""The work-space row of Σ m r²."""
_SUM_MRD = 4
"""The work-space row of Σ m r d."""
_SUM_MU = 5
"""The work-space row of Σ m u, for the AVO trend."""
_SUM_MUU = 6
"""The work-space row of Σ m u², for the AVO trend."""
_SUM_MUR = 7
"""The work-space row of Σ m u r, for the AVO trend."""
_SUM_MUD = 8
"""The work-space row of Σ m u d, for the AVO trend."""
_MISFIT = 9
"""The work-space row of the objective J at each output time."""
_GRADIENT = 10
"""The work-space row of dJ/d(sloth) at each output time."""
_OUTPUT_TIME = 11
"""The work-space row of the zero-offset times, in input samples."""
_SAMPLE_INDEX = 12
"""The work-space row of the whole part of the positions at which the current trace is read."""
_SAMPLE_FRACTION = 13
"""The work-space row of the fractional part of the positions at which the current trace is read."""
_TIME_BY_SLOTH = 14
"""The work-space row of 2 dt/d(sloth), where t is the arrival time on the current trace."""
_RING_BUFFER = 15
"""The first work-space row of the ring buffer, which holds m, r and d of the last L traces."""
_SUM_ME = 15
"""The work-space row of Σ m e. The rows for eta and for an NMO ellipse overlap the ring buffer,
because they are used only when all pairs are compared, and the ring buffer is then idle."""
_SUM_MRE = 16
"""The work-space row of Σ m r e."""
_SUM_MUE = 17
"""The work-space row of Σ m u e."""
_TIME_BY_ETA = 18
"""The work-space row of 2 dt/d(eta), where t is the arrival time on the current trace."""
_ROWS_WITH_ETA = 19
"""The number of work-space rows that nonhyperbolic moveout needs."""
_COSINE_SUMS = 19
"""The first of three work-space rows of Σ m c d, Σ m c r d and Σ m c u d, with c = cos 2a."""
_SINE_SUMS = 22
"""The first of three work-space rows of Σ m c d, Σ m c r d and Σ m c u d, with c = sin 2a."""
_ROWS_WITH_ELLIPSE = 25
"""The number of work-space rows that the gradient by an NMO ellipse needs."""
_BLOCK_LENGTH = 528
"""The number of output times in a row of the work space. It is a multiple of the vector width, and
small enough for the rows in use to stay in the processor's first-level cache."""


@kernel
def misfit(
    traces: Float32Array,
    delay: float,
    offset: Float32Array,
    starts: IntArray,
    window: Float32Array,
    taper: float,
    zero_offset: Float32Array,
    sloth: Float32Array,
    quartic: Float32Array,
    ellipse: Float32Array | None,
    azimuth_harmonics: Float32Array,
    pairs: int,
    avo_fraction: Float32Array,
    gradient: Float32Array,
    misfit_by_time: Float32Array,
) -> float:
    """Return the differential semblance J of all the gathers, and fill in its gradient.

    J is the weighted sum of the squared differences between NMO-corrected traces. All times are in
    input samples. The arguments up to `azimuth_harmonics` come from `NmoOperator.kernel_arguments`.

    The times are processed in blocks. The work space `work` has one row for each quantity of a
    block, and constants such as `_SUM_ME` name the rows. `_get`, `_put` and `_add` read, write and
    add to a row. Like `load` and `store`, they handle `WIDTH` consecutive times as one vector.

    Parameters
    ----------
    traces, delay, offset
        The recorded traces with shape (trace, sample), the time of their first sample, and their
        offsets in m. The traces of each gather are in order of offset.
    starts
        The index of each gather's first trace, followed by the total number of traces.
    window, taper
        The first and last live output time of each trace, and the length of the mute's ramps.
    zero_offset
        The output times.
    sloth
        Squared RMS slowness in (samples/m)², with shape (gather, output time).
    quartic
        The terms of nonhyperbolic moveout. It is empty for hyperbolic moveout.
    ellipse, azimuth_harmonics
        The two azimuthal terms of the sloth, or None; and cos 2a and sin 2a of each trace's
        azimuth a.
    pairs
        Each trace is compared with this many of the traces that follow it in offset.
    avo_fraction
        The fraction of the amplitude trend with offset that is not counted as misfit, with
        shape (gather, output time). It may be empty, and it is used only where all pairs are
        compared.
    gradient
        Receives dJ/d(sloth), in a block of rows with shape (gather, output time). With `quartic`, a
        second block receives dJ/d(eta). A third and a fourth block, if present, receive the
        gradient by the two terms of the `ellipse`.
    misfit_by_time
        Receives J with shape (gather, output time), unless it is empty.
    """
    time_count = len(zero_offset)
    max_fold = 0
    for gather in range(len(starts) - 1):
        max_fold = max(max_fold, starts[gather + 1] - starts[gather])
    # A ring buffer keeps the last `pairs` traces, in three rows each. It is not needed if all
    # pairs are compared.
    ring_traces = pairs if pairs == 1 or pairs < max_fold - 1 else 0
    has_eta = quartic.size > 0
    has_avo = avo_fraction.size > 0
    has_ellipse_gradient = ellipse is not None and gradient.size > 2 * sloth.size
    if has_ellipse_gradient:
        fixed_rows = _ROWS_WITH_ELLIPSE
    elif has_eta:
        fixed_rows = _ROWS_WITH_ETA
    else:
        fixed_rows = _RING_BUFFER
    work = np.empty((fixed_rows + 3 * ring_traces + 1) * _BLOCK_LENGTH, np.float32)
    # Skip to an aligned address, so that no vector straddles two cache lines.
    work = work[-(work.ctypes.data // 4) % WIDTH :]

    total = 0.0
    for gather in range(len(starts) - 1):
        gather_traces = range(starts[gather], starts[gather + 1])
        pairs_span_gather = pairs > 1 and pairs >= len(gather_traces) - 1
        all_pairs = has_ellipse_gradient or has_eta or pairs_span_gather
        used_rows = fixed_rows if all_pairs else _RING_BUFFER + 3 * ring_traces

        for block_start in range(0, time_count, _BLOCK_LENGTH):
            block_length = min(_BLOCK_LENGTH, time_count - block_start)
            # The flat index of the block's first time, in the arrays on (gather, output time).
            flat_start = gather * time_count + block_start
            for index in range(0, used_rows * _BLOCK_LENGTH, WIDTH):
                store(work, index, lanes.broadcast(0.0))
            for index in range(0, block_length, WIDTH):
                _put(work, _OUTPUT_TIME, index, load(zero_offset, block_start + index))

            earlier_begin = block_length
            earlier_end = 0
            for trace in gather_traces:
                # 1. Find the times of this block that must be visited for this trace.
                first_live = window[trace, 0]
                last_live = window[trace, 1]
                mute = (first_live, last_live, 1 / taper)
                live_begin, live_end = live_range(zero_offset, first_live, last_live)
                live_begin = max(live_begin - block_start, 0)
                live_end = min(live_end - block_start, block_length)
                begin = live_begin
                end = live_end
                if not all_pairs:
                    # Also visit the times at which earlier traces must leave the running sums.
                    begin = min(live_begin, earlier_begin)
                    end = max(live_end, earlier_end)
                    earlier_begin = begin
                    earlier_end = end

                # 2. Find the arrival times, at which the trace is read. The slow square root is in
                # a separate loop, so that the loops of step 3 need not wait for it.
                offset_squared = offset[trace] ** 2
                if has_eta:
                    for index in range(begin, end, WIDTH):
                        flat_index = flat_start + index
                        t0 = _get(work, _OUTPUT_TIME, index)
                        trace_sloth = sloth_at_azimuth(
                            sloth, ellipse, azimuth_harmonics, trace, flat_index
                        )
                        arrival, time_by_sloth, time_by_eta = nonhyperbolic_arrival(
                            t0, offset_squared, trace_sloth, quartic, flat_index
                        )
                        position = arrival - delay
                        clipped = _store_read_position(work, index, position, traces.shape[1])
                        # The derivatives are zero beyond the ends of the trace.
                        # `where_equal` gives zero where the position had to be clipped.
                        time_by_sloth = lanes.where_equal(position, clipped, time_by_sloth)
                        time_by_eta = lanes.where_equal(position, clipped, time_by_eta)
                        _put(work, _TIME_BY_SLOTH, index, time_by_sloth)
                        _put(work, _TIME_BY_ETA, index, time_by_eta)
                else:
                    for index in range(begin, end, WIDTH):
                        trace_sloth = sloth_at_azimuth(
                            sloth, ellipse, azimuth_harmonics, trace, flat_start + index
                        )
                        t0 = _get(work, _OUTPUT_TIME, index)
                        arrival, reciprocal = hyperbolic_arrival(t0, offset_squared, trace_sloth)
                        position = arrival - delay
                        clipped = _store_read_position(work, index, position, traces.shape[1])
                        # This is 2 dt/d(sloth) = offset² / t. It is then set to zero where the
                        # position had to be clipped, beyond the ends of the trace.
                        time_by_sloth = offset_squared * reciprocal
                        time_by_sloth = lanes.where_equal(position, clipped, time_by_sloth)
                        _put(work, _TIME_BY_SLOTH, index, time_by_sloth)

                # 3. Read the trace, and add it to the sums. In the symbols of the formulas, m is
                # the mute weight, r the corrected amplitude, d is 2 dr/d(sloth), e is 2 dr/d(eta),
                # and u is the squared offset relative to the gather's largest.
                u = offset_squared / max(offset[gather_traces.stop - 1] ** 2, np.float32(1))
                if has_ellipse_gradient:
                    for index in range(begin, end, WIDTH):
                        m, r, d = _read_with_derivative(traces, trace, work, index, mute)
                        with_cosine = m * d * azimuth_harmonics[trace, 0]
                        _add_to_ellipse_sums(work, _COSINE_SUMS, index, with_cosine, r, u)
                        with_sine = m * d * azimuth_harmonics[trace, 1]
                        _add_to_ellipse_sums(work, _SINE_SUMS, index, with_sine, r, u)
                if has_eta:
                    for index in range(begin, end, WIDTH):
                        m, r, slope = _read_with_slope(traces, trace, work, index, mute)
                        d = slope * _get(work, _TIME_BY_SLOTH, index)
                        e = slope * _get(work, _TIME_BY_ETA, index)
                        _add_to_stack_sums(work, index, m, r, d)
                        _add(work, _SUM_ME, index, m * e)
                        _add(work, _SUM_MRE, index, m * r * e)
                        if has_avo:
                            _add_to_avo_sums(work, index, m * u, u, r, d)
                            _add(work, _SUM_MUE, index, m * u * e)
                elif all_pairs and has_avo:
                    for index in range(begin, end, WIDTH):
                        m, r, d = _read_with_derivative(traces, trace, work, index, mute)
                        _add_to_stack_sums(work, index, m, r, d)
                        _add_to_avo_sums(work, index, m * u, u, r, d)
                elif all_pairs:
                    for index in range(begin, end, WIDTH):
                        m, r, d = _read_with_derivative(traces, trace, work, index, mute)
                        _add_to_stack_sums(work, index, m, r, d)
                else:
                    ring_row = _RING_BUFFER + (trace - gather_traces.start) % pairs * 3
                    for index in range(begin, end, WIDTH):
                        m, r, d = _read_with_derivative(traces, trace, work, index, mute)
                        _compare_with_recent_traces(work, ring_row, index, m, r, d)

            # 4. Turn the sums of the whole gather into the misfit and its gradient.
            # Dividing by 2 `pairs` makes noise of unit variance add about one to J for each live
            # sample. The variance about the stack already has that scale.
            scale = 1.0 if all_pairs else 0.5 / pairs
            for index in range(0, block_length, WIDTH):
                flat_index = flat_start + index
                if all_pairs:
                    fit = _fit_amplitudes(work, index, avo_fraction, flat_index)
                    variance = _sum_residuals(work, index, _SUM_MR, _SUM_MRR, _SUM_MUR, fit)
                    _put(work, _MISFIT, index, variance)
                    by_sloth = _sum_residuals(work, index, _SUM_MD, _SUM_MRD, _SUM_MUD, fit)
                    _put(work, _GRADIENT, index, by_sloth)
                    if has_eta:
                        by_eta = _sum_residuals(work, index, _SUM_ME, _SUM_MRE, _SUM_MUE, fit)
                        store(gradient, sloth.size + flat_index, by_eta)
                    if has_ellipse_gradient:
                        for term, row in ((2, _COSINE_SUMS), (3, _SINE_SUMS)):
                            by_term = _sum_residuals(work, index, row, row + 1, row + 2, fit)
                            store(gradient, term * sloth.size + flat_index, by_term)
                store(gradient, flat_index, _get(work, _GRADIENT, index) * scale)
                if misfit_by_time.size:
                    store(misfit_by_time, flat_index, _get(work, _MISFIT, index) * scale)
            for index in range(block_length):
                total += scale * work[_MISFIT * _BLOCK_LENGTH + index]
    return total


@inline
def _get(work: Float32Array, row: int, index: int) -> Any:
    """Load one vector of values from a `row` of the work space, starting at this time `index`.

    `work` is a flat array of rows, each with `_BLOCK_LENGTH` output times. A vector holds the
    values at `WIDTH` consecutive times.
    """
    return load(work, row * _BLOCK_LENGTH + index)


@inline
def _put(work: Float32Array, row: int, index: int, values: Any) -> None:
    """Store one vector of `values` in a `row` of the work space, starting at this time `index`.

    `work` is a flat array of rows, each with `_BLOCK_LENGTH` output times. A vector holds the
    values at `WIDTH` consecutive times.
    """
    store(work, row * _BLOCK_LENGTH + index, values)


@inline
def _add(work: Float32Array, row: int, index: int, values: Any) -> None:
    """Add one vector of `values` to a `row` of the work space, starting at this time `index`.

    `work` is a flat array of rows, each with `_BLOCK_LENGTH` output times. A vector holds the
    values at `WIDTH` consecutive times.
    """
    _put(work, row, index, _get(work, row, index) + values)


@inline
def _store_read_position(work: Float32Array, index: int, position: Any, trace_length: int) -> Any:
    """Store in the work space where a trace is to be read, for one vector of output times.

    `position` is in samples from the start of the trace. Cubic interpolation needs four samples,
    so the position is first clipped to the range that has them. Its whole part and its fractional
    part are stored at this time `index`, and the clipped position is returned.
    """
    # The four samples run from one before the position to two after it.
    clipped = lanes.minimum(lanes.maximum(position, 1.0), trace_length - 3)
    fraction = lanes.store_floor(work, _SAMPLE_INDEX * _BLOCK_LENGTH + index, clipped)
    _put(work, _SAMPLE_FRACTION, index, fraction)
    return clipped


@inline
def _read_with_slope(
    traces: Float32Array,
    trace: int,
    work: Float32Array,
    index: int,
    mute: tuple[float, float, float],
) -> tuple[Any, Any, Any]:
    """Read one `trace` by cubic interpolation, at the arrival times stored in the work space.

    Returns the mute weight, the NMO-corrected amplitude, and the slope of the trace per input
    sample. Each is a vector of output times that starts at `index`. `mute` holds the first and the
    last live output time in samples, and the rise of the mute weight per sample.
    """
    first_live, last_live, ramp_rate = mute
    # Fetch the four samples around each arrival time. A cubic is then drawn through them.
    samples = lanes.stored_taps(
        traces, trace * traces.shape[1], work, _SAMPLE_INDEX * _BLOCK_LENGTH + index
    )
    fraction = _get(work, _SAMPLE_FRACTION, index)
    amplitude, slope = catmull_rom(fraction, samples[0], samples[1], samples[2], samples[3])
    weight = mute_weight(_get(work, _OUTPUT_TIME, index), first_live, last_live, ramp_rate)
    return weight, amplitude, slope


@inline
def _read_with_derivative(
    traces: Float32Array,
    trace: int,
    work: Float32Array,
    index: int,
    mute: tuple[float, float, float],
) -> tuple[Any, Any, Any]:
    """Read one `trace` at the arrival times stored in the work space, with its derivative.

    Returns the mute weight, the NMO-corrected amplitude, and twice the derivative of the amplitude
    by sloth (squared RMS slowness). Each is a vector of output times that starts at `index`. `mute`
    holds the first and the last live output time, and the rise of the mute weight per sample.
    """
    weight, amplitude, slope = _read_with_slope(traces, trace, work, index, mute)
    # The chain rule: the slope dr/dt of the amplitude, times the stored 2 dt/d(sloth).
    return weight, amplitude, slope * _get(work, _TIME_BY_SLOTH, index)


@inline
def _add_to_stack_sums(
    work: Float32Array, index: int, weight: Any, amplitude: Any, derivative: Any
) -> None:
    """Add one trace to the running sums Σ m, Σ m r, Σ m d, Σ m r² and Σ m r d in the work space.

    m is the mute `weight`, r the NMO-corrected `amplitude`, and d the `derivative` 2 dr/d(sloth).
    Each is a vector of output times that starts at `index`. A negative weight removes the trace.

    Sloth is 1 / v_rms². Each sum has its own row in `work`, to which `_add` adds.
    """
    weighted_amplitude = weight * amplitude
    _add(work, _SUM_M, index, weight)
    _add(work, _SUM_MR, index, weighted_amplitude)
    _add(work, _SUM_MD, index, weight * derivative)
    _add(work, _SUM_MRR, index, weighted_amplitude * amplitude)
    _add(work, _SUM_MRD, index, weighted_amplitude * derivative)


@inline
def _add_to_avo_sums(
    work: Float32Array,
    index: int,
    weighted_offset_squared: Any,
    offset_squared: float,
    amplitude: Any,
    derivative: Any,
) -> None:
    """Add one trace to the sums Σ m u, Σ m u², Σ m u r and Σ m u d, which give the AVO trend.

    u is `offset_squared`, relative to the largest in the gather. `weighted_offset_squared` is u
    times the mute weight m. r is the NMO-corrected `amplitude`, and d the `derivative`
    2 dr/d(sloth). The sums are updated at the vector of output times that starts at `index`.

    Sloth is 1 / v_rms². Each sum has its own row in `work`, to which `_add` adds.
    """
    _add(work, _SUM_MU, index, weighted_offset_squared)
    _add(work, _SUM_MUU, index, weighted_offset_squared * offset_squared)
    _add(work, _SUM_MUR, index, weighted_offset_squared * amplitude)
    _add(work, _SUM_MUD, index, weighted_offset_squared * derivative)


@inline
def _add_to_ellipse_sums(
    work: Float32Array,
    first_row: int,
    index: int,
    weighted_derivative: Any,
    amplitude: Any,
    offset_squared: float,
) -> None:
    """Add one trace to the three sums that give the gradient by one term of the NMO ellipse.

    `weighted_derivative` is the mute weight times twice the derivative of the NMO-corrected
    `amplitude` by that term. The three work-space rows from `first_row` on sum it alone, times the
    amplitude, and times `offset_squared`, which is relative to the largest in the gather.

    The NMO ellipse gives 1 / v_rms² at azimuth a as A + B cos 2a + C sin 2a, and the term is B or
    C. The sums are updated at the vector of `WIDTH` output times that starts at `index`.
    """
    _add(work, first_row, index, weighted_derivative)
    _add(work, first_row + 1, index, weighted_derivative * amplitude)
    _add(work, first_row + 2, index, weighted_derivative * offset_squared)


@inline
def _compare_with_recent_traces(
    work: Float32Array, ring_row: int, index: int, weight: Any, amplitude: Any, derivative: Any
) -> None:
    """Add the squared differences between a trace and the L traces before it to the misfit.

    The trace has the mute `weight` m, the NMO-corrected `amplitude` r, and the `derivative`
    2 dr/d(sloth), which updates the gradient. The work space holds running sums over the L earlier
    traces, so no loop over them is needed. With a prime for those traces,

        m Σ m' (r - r')² = m (r² Σ m' - 2 r Σ m' r' + Σ m' r'²)

    The trace then replaces the oldest of the L traces, both in the sums and in the three rows of
    the ring buffer that start at `ring_row`.

    Sloth is 1 / v_rms². `_get`, `_put` and `_add` read, write and add to one row of the work space,
    at the vector of `WIDTH` output times that starts at `index`.
    """
    amplitude_sum = _get(work, _SUM_MR, index)
    difference_sum = _get(work, _SUM_M, index) * amplitude - amplitude_sum
    squared_differences = amplitude * (difference_sum - amplitude_sum) + _get(work, _SUM_MRR, index)
    _add(work, _MISFIT, index, weight * squared_differences)
    # This is Σ m' (r - r') (d - d') multiplied out, where d is the derivative.
    by_sloth = (
        derivative * difference_sum
        - amplitude * _get(work, _SUM_MD, index)
        + _get(work, _SUM_MRD, index)
    )
    _add(work, _GRADIENT, index, weight * by_sloth)

    # Adding the oldest trace with a negative weight removes it from the sums.
    oldest_weight = _get(work, ring_row, index)
    oldest_amplitude = _get(work, ring_row + 1, index)
    oldest_derivative = _get(work, ring_row + 2, index)
    _add_to_stack_sums(work, index, 0.0 - oldest_weight, oldest_amplitude, oldest_derivative)
    _add_to_stack_sums(work, index, weight, amplitude, derivative)
    _put(work, ring_row, index, weight)
    _put(work, ring_row + 1, index, amplitude)
    _put(work, ring_row + 2, index, derivative)


@inline
def _fit_amplitudes(
    work: Float32Array, index: int, avo_fraction: Float32Array, flat_index: int
) -> tuple[Any, Any, Any]:
    """Fit a gather's corrected amplitudes with a straight line in squared offset.

    The line is stack + slope (u - mean u), where u is the squared offset relative to the gather's
    largest. Returns the stack, the slope and the mean u, for the vector of output times at `index`
    in the work space. The least-squares slope is multiplied by `avo_fraction` at `flat_index`. If
    `avo_fraction` is empty, the slope and the mean are zero, and the fit is the stack alone.

    The rows of `work` that are read hold Σ m, Σ m r, Σ m u, Σ m u² and Σ m u r over the traces,
    where m is the mute weight and r the amplitude.
    """
    live_fold = lanes.maximum(_get(work, _SUM_M, index), 1e-6)
    amplitude_sum = _get(work, _SUM_MR, index)
    stack = amplitude_sum / live_fold
    slope = lanes.broadcast(0.0)
    mean_u = lanes.broadcast(0.0)
    if avo_fraction.size:
        u_sum = _get(work, _SUM_MU, index)
        mean_u = u_sum / live_fold
        # `TREND_DAMPING` is slightly above 1. It keeps the slope small where the live offsets are
        # nearly equal. The 1e-12 prevents a division by zero.
        variance = _get(work, _SUM_MUU, index) * TREND_DAMPING - mean_u * u_sum + 1e-12
        covariance = _get(work, _SUM_MUR, index) - mean_u * amplitude_sum
        slope = covariance * load(avo_fraction, flat_index) / variance
    return stack, slope, mean_u


@inline
def _sum_residuals(
    work: Float32Array, index: int, row_mx: int, row_mrx: int, row_mux: int, fit: Any
) -> Any:
    """Return Σ m x (r - fitted r) over a gather's traces, for one vector of output times.

    m is the mute weight and r the NMO-corrected amplitude. The fitted r is
    stack + slope (u - mean u), where u is the relative squared offset, and `fit` holds the stack,
    the slope and the mean u. The three work-space rows hold Σ m x, Σ m r x and Σ m u x.

    With x = r, the result is the misfit. With x equal to twice the derivative of r by a moveout
    parameter, the result is the derivative of the misfit by that parameter.
    """
    stack, slope, mean_u = fit
    sum_mx = _get(work, row_mx, index)
    about_stack = _get(work, row_mrx, index) - stack * sum_mx
    return about_stack - slope * (_get(work, row_mux, index) - mean_u * sum_mx)
