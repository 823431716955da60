"""Compiled loops that fit hyperbolic events to a gather, and that model a gather from such events.

An event is a short wavelet that arrives at the time t = √(t0² + offset² sloth). The whole wavelet
is shifted to that time, without NMO stretch, as a real reflection is. So one set of interpolation
weights serves all the samples of an event on a trace, which makes these loops fast.

Times are in samples, as in `radon_kernel`. The processor handles `WIDTH` samples as one vector.
"""

from typing import Any

import numpy as np

from dsva.array_types import Float32Array, IntArray
from dsva.coherence.radon_kernel import TAPER_SAMPLES, RadonGeometry
from dsva.jit import lanes
from dsva.jit.lanes import WIDTH, load, store
from dsva.jit.options import inline, kernel

TAPS = 4
"""The number of samples in a cubic interpolation. It spreads a wavelet over `TAPS - 1` more
samples, so that many samples at the end of each wavelet must be zero."""

_FIRST_SAMPLE = TAPS
"""An arrival table says where one event lies on each trace of a gather, with one column for each
trace. This row holds the first sample that the event touches. The rows before it hold the weights
that interpolate the event between samples."""
_STACK_WEIGHT = TAPS + 1
"""The row of the table of arrivals that holds the weight with which each trace is stacked to
estimate an event's wavelet. The weight is lower at near offsets, and 0 where the trace is muted."""
_MODEL_WEIGHT = TAPS + 2
"""The row of the table of arrivals that holds the amplitude with which an event is modelled on each
trace. It falls from 1 to 0 at the stretch mute and at the end of the record."""
_TABLE_ROWS = TAPS + 3
"""The number of rows in an arrival table, which has one column for each trace."""


@kernel
def fit_wavelets(
    residual: Float32Array,
    geometry: RadonGeometry,
    positions: IntArray,
    taper: Float32Array,
    wavelets: Float32Array,
) -> Float32Array:
    """Improve the wavelets of all events by one Gauss-Seidel sweep, and return each event's fold.

    For each event in turn, the `residual` is stacked along the event, divided by the fold plus one,
    and multiplied by the `taper`. This correction is added to the wavelet, and is subtracted from
    `residual`. Both arrays are changed in place. The fold is the sum of the live traces' weights.

    Parameters
    ----------
    residual
        The part of the gather that the events do not explain yet, with shape (trace, time).
    geometry
        The times, offsets, mutes and trial hyperbolae of the gather.
    positions
        The index of each event's trial and of its zero-offset time, with shape (event, 2).
    taper
        The window of a wavelet. Its length is a multiple of `WIDTH`.
    wavelets
        The amplitudes with shape (event, sample). See `centre_sample` for their times.
    """
    length = len(taper)
    padded = _add_margins(residual, length)
    table = np.empty((_TABLE_ROWS, len(residual)), np.float32)
    change = np.zeros(WIDTH + length, np.float32)
    stack = np.empty(length, np.float32)
    folds = np.empty(len(positions), np.float32)
    for event in range(len(positions)):
        count = _fill_arrival_table(
            geometry, positions[event, 0], positions[event, 1], length, table
        )
        for sample in range(0, length, WIDTH):
            store(stack, sample, lanes.broadcast(0.0))
        fold = np.float32(0)
        for row in range(count):
            weight = table[_STACK_WEIGHT, row]
            fold += weight
            w0, w1, w2, w3 = _scale_taps(table, row, weight)
            first = row * padded.shape[1] + int(table[_FIRST_SAMPLE, row])
            for sample in range(0, length, WIDTH):
                index = first + sample
                value = load(stack, sample) + load(padded, index) * w0
                value += load(padded, index + 1) * w1
                value += load(padded, index + 2) * w2
                store(stack, sample, value + load(padded, index + 3) * w3)
        folds[event] = fold
        for sample in range(0, length, WIDTH):
            correction = load(stack, sample) * load(taper, sample) * (1 / (fold + 1))
            index = event * length + sample
            store(wavelets, index, load(wavelets, index) + correction)
            store(change, WIDTH + sample, 0.0 - correction)
        _add_event(change, table, count, padded)
    _remove_margins(padded, residual)
    return folds


@kernel
def add_events(
    wavelets: Float32Array, geometry: RadonGeometry, positions: IntArray, traces: Float32Array
) -> None:
    """Add events to the `traces`, which have shape (trace, time).

    `wavelets`, `geometry` and `positions` describe the events and the gather as in `fit_wavelets`.
    """
    length = wavelets.shape[1]
    padded = _add_margins(traces, length)
    table = np.empty((_TABLE_ROWS, len(traces)), np.float32)
    wavelet = np.zeros(WIDTH + length, np.float32)
    for event in range(len(positions)):
        count = _fill_arrival_table(
            geometry, positions[event, 0], positions[event, 1], length, table
        )
        for sample in range(0, length, WIDTH):
            store(wavelet, WIDTH + sample, load(wavelets, event * length + sample))
        _add_event(wavelet, table, count, padded)
    _remove_margins(padded, traces)


@inline
def centre_sample(length: int) -> int:
    """Return the sample of a wavelet of this `length` that lies at the event's arrival time."""
    return (length - TAPS) // 2


@inline
def _fill_arrival_table(
    geometry: RadonGeometry, trial: int, sample: int, length: int, table: Float32Array
) -> int:
    """Locate one event on every trace, and return the number of the nearest traces that it reaches.

    The event follows the hyperbola of this `trial` from this zero-offset `sample`, and its wavelet
    has `length` samples. Constants such as `_FIRST_SAMPLE` name the rows of the `table`.
    """
    time, offset, live_times, trace_weight, trial_sloths, stretch = geometry
    one = np.float32(1)
    half = np.float32(0.5)
    t0 = time[sample]
    sloth = trial_sloths[trial]
    latest_arrival = min(np.float32(stretch) * t0, time[-1] + np.float32(length // 2 - TAPS))
    # The traces have a margin of `length` samples, and the first tap is one sample early.
    shift = np.float32(length - centre_sample(length) - 1) - time[0]
    count = 0
    for row in range(len(offset)):
        arrival = np.sqrt(t0 * t0 + offset[row] * offset[row] * sloth)
        count += arrival < latest_arrival
        first_sample = np.floor(arrival + shift)
        f = arrival + shift - first_sample
        g = one - f
        table[0, row] = -half * f * g * g
        table[1, row] = g + f * g * (g - half * f)
        table[2, row] = f + f * g * (f - half * g)
        table[3, row] = -half * f * f * g
        table[_FIRST_SAMPLE, row] = first_sample
        mute = min((latest_arrival - arrival) * (one / TAPER_SAMPLES), one)
        live_margin = min(arrival - live_times[row, 0], live_times[row, 1] - arrival)
        live_weight = min(max(live_margin * (one / TAPER_SAMPLES), np.float32(0)), one)
        table[_MODEL_WEIGHT, row] = mute
        table[_STACK_WEIGHT, row] = mute * live_weight * trace_weight[row]
    return count


@inline
def _add_event(
    wavelet: Float32Array, table: Float32Array, count: int, padded: Float32Array
) -> None:
    """Add a `wavelet` to the first `count` traces of `padded`, at the arrivals in the `table`.

    `wavelet` begins with `WIDTH` zeros. The interpolation is the adjoint of the stack's.
    """
    for row in range(count):
        w0, w1, w2, w3 = _scale_taps(table, row, table[_MODEL_WEIGHT, row])
        first = row * padded.shape[1] + int(table[_FIRST_SAMPLE, row]) - WIDTH
        for sample in range(WIDTH, len(wavelet), WIDTH):
            value = load(padded, first + sample) + load(wavelet, sample) * w0
            value += load(wavelet, sample - 1) * w1
            value += load(wavelet, sample - 2) * w2
            store(padded, first + sample, value + load(wavelet, sample - 3) * w3)


@inline
def _scale_taps(table: Float32Array, row: int, factor: float) -> tuple[Any, Any, Any, Any]:
    """Return a trace's four interpolation weights in the `table`, times a `factor`, as vectors."""
    scale = lanes.broadcast(factor)
    return (
        scale * table[0, row],
        scale * table[1, row],
        scale * table[2, row],
        scale * table[3, row],
    )


@inline
def _add_margins(traces: Float32Array, margin: int) -> Float32Array:
    """Return a copy of the `traces` with `margin` zeros before each trace, and more after it."""
    size = traces.shape[1]
    padded = np.zeros((len(traces), size + 2 * margin + WIDTH), np.float32)
    for row in range(len(traces)):
        for sample in range(0, size, WIDTH):
            store(
                padded, row * padded.shape[1] + margin + sample, load(traces, row * size + sample)
            )
    return padded


@inline
def _remove_margins(padded: Float32Array, traces: Float32Array) -> None:
    """Copy a result of `_add_margins` back into the `traces`."""
    size = traces.shape[1]
    margin = (padded.shape[1] - WIDTH - size) // 2
    for row in range(len(traces)):
        for sample in range(0, size, WIDTH):
            store(
                traces, row * size + sample, load(padded, row * padded.shape[1] + margin + sample)
            )
