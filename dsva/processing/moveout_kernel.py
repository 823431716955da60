"""The compiled NMO correction: arrival times, cubic interpolation and the tapered mute.

A reflection with zero-offset time t0 arrives at offset x at the time t, where

    t² = t0² + h - 2 eta h² / (t0² + D h),    h = x² / v_rms²

With eta = 0 this is the NMO hyperbola. With D = 1 + 2 eta it is the nonhyperbolic moveout of
Alkhalifah and Tsvankin (1995).

All times here are in input samples, counted from true time zero. The loops work on vectors of
`lanes.WIDTH` consecutive output times, and an argument of type `Any` is usually such a vector.
`lanes.load` and `lanes.store` index an array as if it were flattened.

The kernels of this module, and other moveout kernels, share these arguments:

traces
    The recorded traces, on (trace, time).
start_time
    The time of their first sample.
offset
    The offset of each trace in m.
starts
    The first row of each gather in `traces`, followed by the total number of rows.
live_window
    The first and last unmuted zero-offset time of each trace, on (trace, 2).
taper_length
    The length of the taper at each edge of the mute.
zero_offset_times
    The evenly spaced output times. Their number is a multiple of `lanes.WIDTH`.
sloth
    The squared slowness 1 / v_rms² in (samples/m)², on (gather, output time).
quartic
    An empty array for hyperbolic moveout. Otherwise it has four blocks of rows, each shaped like
    `sloth`: eta, D, eta times dD/d(eta), and the t0 at which the moveout is evaluated.
ellipse
    None if the moveout does not depend on azimuth, and the compiler then removes that code.
    Otherwise it has two blocks shaped like `sloth`, which are B and C of `dsva.velocity.ellipse`.
    `sloth` is then A.
harmonics
    The values cos 2a and sin 2a for the azimuth a of each trace, on (trace, 2).
"""

from typing import Any

import numpy as np

from dsva.array_types import Float32Array, IntArray
from dsva.jit import lanes
from dsva.jit.options import inline, kernel
from dsva.velocity.nonhyperbolic import MIN_DENOMINATOR

_MUTE_SUBDIVISIONS = 512
"""The edge of a mute is located to about one part in this many of an output sample. That is far
finer than the taper of the mute. Each doubling costs one more step of bisection."""

_MIN_SQUARED_TIME = 1e-6
"""The smallest squared time, in samples². It prevents a division by zero at time zero, and is too
small (a thousandth of a sample) to move any event."""


@inline
def hyperbolic_arrival(t0: Any, offset_squared: Any, sloth: Any) -> Any:
    """Return the hyperbolic arrival time t = √(t0² + offset² sloth), and its inverse 1 / t.

    Times are in samples, `offset_squared` is in m², and `sloth` is 1 / v_rms² in (samples/m)². The
    time is kept slightly above zero, so that its inverse is finite.
    """
    t_squared = t0 * t0 + offset_squared * sloth
    return lanes.sqrt_and_inverse(lanes.maximum(t_squared, _MIN_SQUARED_TIME))


@inline
def nonhyperbolic_arrival(
    t0: Any, offset_squared: Any, sloth: Any, quartic: Float32Array, index: int
) -> tuple[Any, Any, Any]:
    """Return the nonhyperbolic arrival time t, and the derivatives 2 dt/d(sloth) and 2 dt/d(eta).

        t = √(c² + h - 2 eta h² / (c² + D h)) + t0 - c,    h = offset² sloth

    Normally c equals t0. In non-stretch NMO, c is the time of the centre of the wavelet, so that
    the whole wavelet is shifted by the same amount.

    D is the coefficient of h in the denominator. It is 1 + 2 eta in the moveout of Alkhalifah and
    Tsvankin. Each result is a vector of `lanes.WIDTH` times, and `lanes.load` reads such a vector.

    Parameters
    ----------
    t0
        A vector of consecutive zero-offset times, in samples.
    offset_squared
        The squared offset of the trace in m².
    sloth
        The squared slowness 1 / v_rms² at those times, in (samples/m)².
    quartic
        Four blocks of equal size, each with shape (gather, time): eta, D, eta times dD/d(eta), and
        c.
    index
        The position of the first of those times within a flattened block.
    """
    block_size = quartic.size // 4
    centre = lanes.load(quartic, 3 * block_size + index)
    centre_squared = centre * centre + _MIN_SQUARED_TIME
    h = offset_squared * sloth
    eta = lanes.load(quartic, index)
    denominator = lanes.load(quartic, block_size + index)

    # With q = h / (c² + D h), the quartic term is -2 eta h q. A negative D must not make q diverge.
    q = h / lanes.maximum(centre_squared + denominator * h, centre_squared * MIN_DENOMINATOR)
    quartic_per_eta = h * q * -2.0
    t_squared = centre_squared + h + eta * quartic_per_eta
    time, inverse_time = lanes.sqrt_and_inverse(lanes.maximum(t_squared, _MIN_SQUARED_TIME))

    # These are derivatives of the squared time. Dividing by the time gives twice the derivatives of
    # the time.
    by_sloth = (1.0 - eta * q * (4.0 - denominator * q * 2.0)) * offset_squared
    by_eta = quartic_per_eta * (1.0 - lanes.load(quartic, 2 * block_size + index) * q)
    return time + (t0 - centre), by_sloth * inverse_time, by_eta * inverse_time


@inline
def squared_moveout(t0_squared: Any, h: Any, eta: Any, denominator: Any) -> Any:
    """Return t² - t0² = h - 2 eta h² / (t0² + D h) for nonhyperbolic moveout, in samples².

    Here h is the hyperbolic term offset² / v_rms², and D is the `denominator`. The divisor is kept
    positive even if D is negative. All the arguments are scalars.
    """
    min_divisor = t0_squared * np.float32(MIN_DENOMINATOR) + np.float32(_MIN_SQUARED_TIME)
    return h - (eta + eta) * h * h / max(t0_squared + denominator * h, min_divisor)


@inline
def sloth_at_azimuth(
    sloth: Float32Array, ellipse: Float32Array | None, harmonics: Float32Array, row: int, index: int
) -> Any:
    """Return the squared slowness A + B cos 2a + C sin 2a along the azimuth a of one trace.

    `sloth` holds A with shape (gather, time). `ellipse` holds B and then C, each in the same
    layout, or is None if the moveout does not depend on azimuth. `harmonics[row]` holds cos 2a and
    sin 2a. The result is a vector of consecutive times that starts at `index` in the flattened
    `sloth`.
    """
    trace_sloth = lanes.load(sloth, index)
    if ellipse is not None:
        trace_sloth += lanes.load(ellipse, index) * harmonics[row, 0]
        trace_sloth += lanes.load(ellipse, sloth.size + index) * harmonics[row, 1]
    return trace_sloth


@inline
def _arrival_time(
    t0: Any, offset_squared: Any, sloth: Any, quartic: Float32Array, index: int
) -> Any:
    """Return the recorded times, in samples, for a vector of zero-offset times `t0`.

    `sloth` is 1 / v_rms² in (samples/m)². The moveout is hyperbolic if `quartic` is empty.
    Otherwise the nonhyperbolic terms are read from `quartic`, from the flat `index` on.

    `offset_squared` is in m². Both functions return a tuple, whose first item is the time.
    """
    if quartic.size:
        return nonhyperbolic_arrival(t0, offset_squared, sloth, quartic, index)[0]
    return hyperbolic_arrival(t0, offset_squared, sloth)[0]


@inline
def interpolate_cubic(traces: Float32Array, row: int, position: Any) -> tuple[Any, Any]:
    """Interpolate the trace `traces[row]` at a vector of fractional sample indices.

    Returns the values of a Catmull-Rom cubic, and its slopes per sample. The cubic needs four
    samples. A `position` too near an end of the trace, or beyond it, gets the nearest value that
    can be interpolated and a slope of zero.
    """
    size = traces.shape[1]
    # The four samples y0 to y3 run from one before the position to two after it.
    clamped = lanes.minimum(lanes.maximum(position, 1.0), size - 3)
    fraction, y0, y1, y2, y3 = lanes.interpolation_taps(traces, row * size, clamped)
    value, slope = catmull_rom(fraction, y0, y1, y2, y3)
    # `where_equal` keeps the slope where the position was not clamped, and gives zero elsewhere.
    return value, lanes.where_equal(position, clamped, slope)


@inline
def interpolate_cubic_ascending(traces: Float32Array, row: int, position: Any) -> Any:
    """Interpolate the trace `traces[row]` with a Catmull-Rom cubic, quickly and without checks.

    `position` is a vector of fractional sample indices. Each must be 0 to 2 samples later than the
    one before it, and must have two samples of the trace on each side. The array must also go on
    for `lanes.OVERREAD` samples after the first position.
    """
    # y0 to y3 are the four samples around each position. Only the value is returned, not the slope.
    fraction, y0, y1, y2, y3 = lanes.rising_taps(traces, row * traces.shape[1], position)
    return catmull_rom(fraction, y0, y1, y2, y3)[0]


@inline
def catmull_rom(fraction: Any, y0: Any, y1: Any, y2: Any, y3: Any) -> tuple[Any, Any]:
    """Return the value of the Catmull-Rom cubic through four samples, and its slope per sample.

    `y0` to `y3` are consecutive samples. The cubic is evaluated at `fraction`, from 0 to 1, of the
    way from `y1` to `y2`.
    """
    # The cubic is y1 + linear f + quadratic f² + cubic f³, where f is the fraction and the
    # quadratic coefficient is rise - linear - cubic. It is evaluated by Horner's rule.
    linear = (y2 - y0) * 0.5
    rise = y2 - y1
    cubic = (y3 - y0) * 0.5 - rise * 1.5
    horner_1 = cubic * fraction + (rise - linear - cubic)
    horner_2 = horner_1 * fraction + linear
    value = horner_2 * fraction + y1
    slope = (cubic * fraction + horner_1) * fraction + horner_2
    return value, slope


@inline
def mute_weight(t0: Any, first_live: Any, last_live: Any, taper_slope: Any) -> Any:
    """Return the mute weight, from 0 to 1, at a vector of zero-offset times `t0`.

    The weight is zero before `first_live` and after `last_live`. From each of those edges it rises
    inwards by `taper_slope` per sample, until it reaches 1. All times are in samples.
    """
    distance_from_edge = lanes.minimum(t0 - first_live, last_live - t0)
    return lanes.minimum(lanes.maximum(distance_from_edge * taper_slope, 0.0), 1.0)


@inline
def live_range(
    zero_offset_times: Float32Array, first_live: float, last_live: float
) -> tuple[int, int]:
    """Return a range (begin, end) of output indices that includes all the live times of a trace.

    The trace is live from the time `first_live` to the time `last_live`, in the same unit as the
    evenly spaced `zero_offset_times`. `begin` is rounded down to the start of a processor vector,
    which is a multiple of `lanes.WIDTH` samples, so the range may include some muted samples.
    """
    size = float(len(zero_offset_times))
    step = zero_offset_times[1] - zero_offset_times[0]
    begin = int(min(max(0.0, (first_live - zero_offset_times[0]) / step), size))
    end = int(min(max(0.0, (last_live - zero_offset_times[0]) / step + 1), size))
    return begin - begin % lanes.WIDTH, end


@inline
def _locate_arrivals(
    moveout: tuple[Float32Array, ...],
    ellipse: Float32Array | None,
    gather: int,
    row: int,
    begin: int,
    end: int,
    trace_axis: tuple[float, int],
    positions: Float32Array,
) -> None:
    """Find where one trace is read for the output samples from `begin` to `end`.

    `moveout` holds the shared arguments `zero_offset_times`, `offset`, `sloth`, `quartic` and
    `harmonics`. `trace_axis` is the trace's first time and its number of samples. The two halves of
    `positions` receive the whole and the fractional sample indices. The slow square roots have this
    separate loop, so that the interpolation need not wait for them.
    """
    zero_offset_times, offset, sloth, quartic, harmonics = moveout
    size = len(zero_offset_times)
    offset_squared = offset[row] ** 2
    start_time, sample_count = trace_axis
    for sample in range(begin, end, lanes.WIDTH):
        t0 = lanes.load(zero_offset_times, sample)
        index = gather * size + sample
        trace_sloth = sloth_at_azimuth(sloth, ellipse, harmonics, row, index)
        arrival = _arrival_time(t0, offset_squared, trace_sloth, quartic, index)
        # Cubic interpolation needs one sample before the position and two after it.
        position = lanes.minimum(lanes.maximum(arrival - start_time, 1.0), sample_count - 3)
        lanes.store(positions, size + sample, lanes.store_floor(positions, sample, position))


@inline
def _read_arrivals(traces: Float32Array, row: int, sample: int, positions: Float32Array) -> Any:
    """Return `lanes.WIDTH` NMO-corrected amplitudes of one trace, from this output `sample` on.

    The trace is interpolated at the arrival times that `_locate_arrivals` put into `positions`.
    """
    y0, y1, y2, y3 = lanes.stored_taps(traces, row * traces.shape[1], positions, sample)
    return catmull_rom(lanes.load(positions, len(positions) // 2 + sample), y0, y1, y2, y3)[0]


@kernel
def correct_traces(
    traces: Float32Array,
    start_time: float,
    offset: Float32Array,
    starts: IntArray,
    live_window: Float32Array,
    taper_length: float,
    zero_offset_times: Float32Array,
    sloth: Float32Array,
    quartic: Float32Array,
    ellipse: Float32Array | None,
    harmonics: Float32Array,
    delays: Float32Array,
    corrected: Float32Array,
    weight: Float32Array,
) -> None:
    """Fill `corrected` with the NMO-corrected traces, and `weight` with their mute weights.

    Both outputs have shape (trace, output time), and must be zero on entry. Only the times in and
    near each trace's `live_window` are written. The weights are not applied to the corrected
    traces. Each trace is first delayed by its entry in `delays`.

    The other arguments come from `NmoOperator.kernel_arguments`. Times are in input samples, and
    `sloth` is 1 / v_rms² with shape (gather, output time). Gather g is rows
    `starts[g]:starts[g + 1]`.

    `start_time` is the time of the first sample of `traces`, and `offset` is in m. `live_window`
    holds each trace's first and last unmuted time, and the mute is tapered over `taper_length`.
    `quartic` holds the nonhyperbolic terms, or is empty. `ellipse` holds the azimuthal terms of the
    sloth, or is None. `harmonics` holds cos 2a and sin 2a for each trace's azimuth a.

    The loop works on `lanes.WIDTH` consecutive output times at a time, as one vector. `lanes.load`
    and `lanes.store` read and write such a vector at an index of the flattened array.
    """
    size = len(zero_offset_times)
    moveout = (zero_offset_times, offset, sloth, quartic, harmonics)
    positions = np.empty(2 * size, np.float32)
    for gather in range(len(starts) - 1):
        for row in range(starts[gather], starts[gather + 1]):
            first_live = live_window[row, 0]
            last_live = live_window[row, 1]
            begin, end = live_range(zero_offset_times, first_live, last_live)
            limits = (start_time + delays[row], traces.shape[1])
            _locate_arrivals(moveout, ellipse, gather, row, begin, end, limits, positions)
            for sample in range(begin, end, lanes.WIDTH):
                t0 = lanes.load(zero_offset_times, sample)
                amplitude = _read_arrivals(traces, row, sample, positions)
                lanes.store(corrected, row * size + sample, amplitude)
                sample_weight = mute_weight(t0, first_live, last_live, 1 / taper_length)
                lanes.store(weight, row * size + sample, sample_weight)


@kernel
def add_stack_sums(
    traces: Float32Array,
    start_time: float,
    offset: Float32Array,
    starts: IntArray,
    live_window: Float32Array,
    taper_length: float,
    zero_offset_times: Float32Array,
    sloth: Float32Array,
    quartic: Float32Array,
    ellipse: Float32Array | None,
    harmonics: Float32Array,
    sums: Float32Array,
) -> None:
    """Correct each trace for NMO, and add it to the four sums of its gather.

    `sums` has shape (4, gather, output time). With mute weight m and corrected sample r, its four
    planes receive m, m r, m² and (m r)².

    The other arguments come from `NmoOperator.kernel_arguments`. Times are in input samples, and
    `sloth` is 1 / v_rms² with shape (gather, output time). Gather g is rows
    `starts[g]:starts[g + 1]`.

    `start_time` is the time of the first sample of `traces`, and `offset` is in m. `live_window`
    holds each trace's first and last unmuted time, and the mute is tapered over `taper_length`.
    `quartic` holds the nonhyperbolic terms, or is empty. `ellipse` holds the azimuthal terms of the
    sloth, or is None. `harmonics` holds cos 2a and sin 2a for each trace's azimuth a.

    The loop works on `lanes.WIDTH` consecutive output times at a time, as one vector. `lanes.load`
    and `lanes.store` read and write such a vector at an index of the flattened array.
    """
    size = len(zero_offset_times)
    plane_size = sloth.size
    moveout = (zero_offset_times, offset, sloth, quartic, harmonics)
    positions = np.empty(2 * size, np.float32)
    for gather in range(len(starts) - 1):
        for row in range(starts[gather], starts[gather + 1]):
            first_live = live_window[row, 0]
            last_live = live_window[row, 1]
            begin, end = live_range(zero_offset_times, first_live, last_live)
            _locate_arrivals(
                moveout, ellipse, gather, row, begin, end, (start_time, traces.shape[1]), positions
            )
            for sample in range(begin, end, lanes.WIDTH):
                t0 = lanes.load(zero_offset_times, sample)
                index = gather * size + sample
                weight = mute_weight(t0, first_live, last_live, 1 / taper_length)
                amplitude = weight * _read_arrivals(traces, row, sample, positions)
                for term in (weight, amplitude, weight * weight, amplitude * amplitude):
                    lanes.store(sums, index, lanes.load(sums, index) + term)
                    index += plane_size


@kernel
def add_fold(
    starts: IntArray,
    live_window: Float32Array,
    taper_length: float,
    zero_offset_times: Float32Array,
    fold: Float32Array,
) -> None:
    """Add each trace's mute weight to the live `fold` of its gather, with shape (gather, time).

    Gather g is the traces `starts[g]:starts[g + 1]`. `live_window` holds the first and last unmuted
    zero-offset time of each trace, and the mute is tapered over `taper_length` at both edges. All
    times are in input samples.

    The loop works on `lanes.WIDTH` consecutive output times at a time, as one vector. `lanes.load`
    and `lanes.store` read and write such a vector at an index of the flattened array.
    """
    for gather in range(len(starts) - 1):
        for row in range(starts[gather], starts[gather + 1]):
            first_live = live_window[row, 0]
            last_live = live_window[row, 1]
            begin, end = live_range(zero_offset_times, first_live, last_live)
            for sample in range(begin, end, lanes.WIDTH):
                t0 = lanes.load(zero_offset_times, sample)
                weight = mute_weight(t0, first_live, last_live, 1 / taper_length)
                index = gather * len(zero_offset_times) + sample
                lanes.store(fold, index, lanes.load(fold, index) + weight)


@kernel
def live_windows(
    offset: Float32Array,
    starts: IntArray,
    live_times: Float32Array,
    stretch: float,
    zero_offset_times: Float32Array,
    sloth: Float32Array,
    quartic: Float32Array,
) -> Float32Array:
    """Return the first and last unmuted zero-offset time of each trace, with shape (trace, 2).

    A zero-offset time t0 is unmuted if its recorded time t is within a factor `stretch` of t0, and
    is also within the usable times of the trace. All times are in input samples.

    Parameters
    ----------
    offset
        The offset of each trace in m.
    starts
        The first trace of each gather, followed by the total number of traces.
    live_times
        The first and last usable recorded time of each trace, with shape (trace, 2).
    stretch
        The largest accepted ratio of t to t0, or of t0 to t.
    zero_offset_times
        The evenly spaced output times.
    sloth
        The squared slowness 1 / v_rms² in (samples/m)², with shape (gather, output time).
    quartic
        The nonhyperbolic terms as blocks of rows shaped like `sloth`, or an empty array.
    """
    live_window = np.empty((len(offset), 2), np.float32)
    offset_squared = np.empty(len(offset), np.float32)
    target = np.zeros(len(offset), np.float32)
    edge_time = np.zeros(len(offset), np.float32)
    mute_end = np.zeros(len(offset), np.float32)
    for gather in range(len(starts) - 1):
        first = starts[gather]
        end = starts[gather + 1]
        for row in range(first, end):
            offset_squared[row] = offset[row] ** 2
        # The slice takes this gather's row from each block of `quartic`.
        moveout = (sloth[gather], quartic[gather :: len(sloth)], offset_squared[first:end])
        targets = target[first:end]

        # The stretch mute ends where t² - stretch² t0² turns negative.
        _bisect(zero_offset_times, moveout, 1 - stretch**2, targets, -1.0, mute_end[first:end])
        has_negative_sloth = False
        for value in sloth[gather]:
            has_negative_sloth |= value < 0
        if has_negative_sloth:
            # Residual moveout can have a negative sloth, which makes t earlier than t0. The mute
            # then also lasts until t² - t0² / stretch² turns positive.
            _bisect(zero_offset_times, moveout, 1 - stretch**-2, targets, 1.0, edge_time[first:end])
            for row in range(first, end):
                mute_end[row] = max(mute_end[row], edge_time[row])

        # Below that mute, find the t0 at which t reaches the first and the last usable time.
        for edge in range(2):
            for row in range(first, end):
                target[row] = max(live_times[row, edge], np.float32(0)) ** 2
                edge_time[row] = mute_end[row]
            _bisect(zero_offset_times, moveout, 1.0, targets, 1.0, edge_time[first:end])
            for row in range(first, end):
                live_window[row, edge] = edge_time[row]
    return live_window


@kernel
def _bisect(
    zero_offset_times: Float32Array,
    moveout: tuple[Float32Array, Float32Array, Float32Array],
    t0_factor: float,
    target: Float32Array,
    sign: float,
    lower_bound: Float32Array,
) -> None:
    """Find by bisection, for each trace of one gather, the zero-offset time of an edge of the mute.

    With t the recorded time that belongs to the zero-offset time t0, the result is the t0 at which

        sign * (t0_factor * t0² + (t² - t0²) - target)

    turns from negative to positive. For example, `t0_factor` = 1 and `sign` = 1 give the t0 at
    which t² reaches `target`. All times are in input samples.

    Parameters
    ----------
    zero_offset_times
        The evenly spaced times at which the moveout is given.
    moveout
        The sloth (1 / v_rms²) at those times, and the nonhyperbolic terms with shape (term, time).
        The first two terms are eta and D, in t² - t0² = h - 2 eta h² / (t0² + D h) with h = offset²
        sloth. Hyperbolic moveout has no terms. The third item is each trace's squared offset in m².
    target
        The target of each trace, in samples².
    lower_bound
        The time at which the search begins for each trace. It is replaced by the result. The search
        ends just after the last output time.
    """
    sloth, quartic, offset_squared = moveout
    first_time = zero_offset_times[0]
    step = zero_offset_times[1] - zero_offset_times[0]
    last_index = len(zero_offset_times) - 1
    inverse_step = np.float32(1 / step)

    width = np.empty(len(lower_bound), np.float32)
    for row in range(len(width)):
        width[row] = max(zero_offset_times[last_index] + step - lower_bound[row], np.float32(0))
    moveout_squared = np.empty(len(width), np.float32)  # t² - t0² at the middle of each interval

    # All the traces take each step together, so that the processor can overlap their work.
    # The steps narrow the interval to about 1 / `_MUTE_SUBDIVISIONS` of an output sample.
    for _ in range(int(np.log2(_MUTE_SUBDIVISIONS * (last_index + 1)))):
        for row in range(len(lower_bound)):
            width[row] *= np.float32(0.5)
            # Interpolate the sloth linearly to the middle of the interval.
            middle = lower_bound[row] + width[row]
            position = (middle - first_time) * inverse_step
            position = min(max(position, np.float32(0)), np.float32(last_index))
            i = np.uint32(min(position, np.float32(last_index - 1)))
            fraction = position - np.float32(i)
            middle_sloth = sloth[i] + (sloth[i + np.uint32(1)] - sloth[i]) * fraction
            moveout_squared[row] = offset_squared[row] * middle_sloth
            if len(quartic):
                t0_squared = (lower_bound[row] + width[row]) ** 2
                moveout_squared[row] = squared_moveout(
                    t0_squared, moveout_squared[row], quartic[0, i], quartic[1, i]
                )
        for row in range(len(lower_bound)):
            middle = lower_bound[row] + width[row]
            excess = np.float32(t0_factor) * middle * middle + moveout_squared[row] - target[row]
            is_past_edge = np.float32(sign) * excess > 0
            lower_bound[row] = lower_bound[row] if is_past_edge else middle
