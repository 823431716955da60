"""Plain NumPy twins of the kernels, and the checks that every adjoint and gradient share."""

from itertools import pairwise

import numpy as np

from dsva.inversion.differential_plain import (
    CorrectedTraces,
    interpolate,
    nmo_correct,
    objective_and_gradient,
)
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers, starts_from_fold
from dsva.velocity.nonhyperbolic import QuarticTerm


def smooth_gathers(fold=(7, 1, 12, 2, 3), size=203, delay=0.1, seed=0):
    """Random sums of sinusoids, with random offsets and usable times."""
    random = np.random.default_rng(seed)
    count = sum(fold)
    time = TimeAxis(delay, 0.004, size)
    waves = random.uniform(3, 20, (6, count, 1)) * time.values + random.random((6, count, 1))
    offset = np.concatenate([np.sort(random.uniform(0, 900, n)) for n in fold])
    recorded = np.c_[
        delay + random.uniform(0.02, 0.2, count), time.end - random.uniform(0.02, 0.2, count)
    ]
    location = np.c_[random.uniform(0, 4, len(fold)), random.uniform(0, 9, len(fold))]
    traces = np.sin(2 * np.pi * waves).sum(axis=0).astype("f4")
    return Gathers(
        traces, time, offset.astype("f4"), recorded.astype("f4"), starts_from_fold(fold), location
    )


def traveltime(t0, h, eta=0, denominator=1):
    return np.sqrt(t0**2 + h - 2 * eta * h**2 / (t0**2 + denominator * h))


def corrected(moveout, sloth, quartic=None, by_eta=False):
    """Traces, mute weights and d(trace)/d(sloth) or d(trace)/d(eta), in float64."""
    gathers = moveout.gathers
    t0 = moveout.output_time.values
    step = gathers.time.step
    squared = gathers.offset[:, None].astype(float) ** 2
    quartic = quartic or QuarticTerm(0 * sloth, 0 * sloth)
    planes = (
        sloth,
        quartic.eta,
        quartic.denominator,
        t0 + 0 * sloth if quartic.wavelet_centre is None else quartic.wavelet_centre,
    )
    s, eta, denominator, centre = (np.repeat(plane, gathers.fold, axis=0) for plane in planes)
    ds, de = (0, 1e-30j) if by_eta else (1e-30j, 0)  # the derivative by a complex step
    moved = (
        t0
        - centre
        + traveltime(
            centre, squared * (s + ds), eta + de, denominator + quartic.denominator_by_eta * de
        )
    )
    arrival = moved.real
    value, slope = interpolate(gathers.traces, (arrival - gathers.time.start) / step)
    first, last = moveout.live_window.T[..., None] * step
    weight = np.clip(np.minimum(t0 - first, last - t0) / moveout.taper_length, 0, 1)
    return value, weight, slope / step * moved.imag * 1e30


def misfit(moveout, sloth, pairs, avo, *bent):
    """The plain objective and its gradient, also for moveout that is `bent` by eta."""
    traces = (
        CorrectedTraces(*corrected(moveout, sloth, *bent)) if bent else nmo_correct(moveout, sloth)
    )
    return objective_and_gradient(moveout, traces, pairs, avo)


def coherence(scan, gathers, sloth):
    """The coherence of the `scan` on (gather, gate, trial), from the definition of its measure."""
    t0 = scan.output_axis.values
    gates = scan.gates.size
    result = []

    def gated(values):
        blocks = values[: gates * scan.gate_samples].reshape(gates, scan.gate_samples).mean(axis=1)
        return np.convolve(blocks, [0.25, 0.5, 0.25], "same")

    for first, end in pairwise(gathers.starts):
        x = gathers.offset[first:end]
        begins, ends = gathers.live_times[first:end].T[..., None]
        for trial in sloth:
            t = np.sqrt(np.maximum(t0**2 + x[:, None].astype(float) ** 2 * trial, 0))
            inside = [
                t - np.maximum(begins, 4e-5),
                ends - t,
                scan.stretch * t0 - t,
                t - t0 / scan.stretch + scan.taper,
            ]
            w = np.clip(np.min(inside, axis=0) / scan.taper, 0, 1)
            r = interpolate(
                gathers.traces[first:end], (t - gathers.time.start) / gathers.time.step
            )[0]
            fold = w.sum(axis=0)
            shared = (w * r).sum(axis=0) ** 2
            power = gated(fold * (w * r**2).sum(axis=0)) + 0.02 * gated(fold) ** 2 + 1e-6
            if scan.measure == "ab":
                for k in np.flatnonzero(fold):
                    root = np.sqrt(w[:, k])
                    design = np.r_[np.c_[root, root * x / x[-1]], [[0, 0.01]]]  # a damped slope
                    weighted = np.append(root * r[:, k], 0)
                    shared[k] = fold[k] * weighted @ design @ np.linalg.lstsq(design, weighted)[0]
            autocorrelation = gated(((w * r) ** 2).sum(axis=0)) * (
                scan.measure == "crosscorrelation"
            )
            result.append((gated(shared) - autocorrelation) / (power - autocorrelation))
    return np.reshape(result, (len(gathers), len(sloth), gates)).swapaxes(1, 2)


def radon_stack(traces, geometry):
    """The sums of weighted traces, and of their squares, on (trial, time)."""
    time, offset, recorded, weight, trials, stretch = geometry
    reach = trials[:, None, None] * offset[:, None].astype(float) ** 2
    first = np.sqrt(np.maximum(recorded[:, :1] ** 2 - reach, reach / (stretch**2 - 1)))
    last = np.sqrt(np.maximum(recorded[:, 1:] ** 2 - reach, 0))
    values = np.array([interpolate(traces, t - time[0])[0] for t in np.sqrt(time**2 + reach)])
    values *= np.clip(np.minimum(time - first, last - time) / 4, 0, 1) * weight[:, None]
    return np.stack([values.sum(axis=1), (values**2).sum(axis=1)])


def radon_spread(panel, geometry):
    time, offset, _, _, trials, stretch = geometry
    traces = np.zeros((len(offset), len(time)))
    for row, trial in zip(panel, trials, strict=True):
        reach = trial * offset[:, None].astype(float) ** 2
        t0 = np.sqrt(np.maximum(time**2 - reach, 0))
        live = np.clip(np.minimum(t0 - np.sqrt(reach / (stretch**2 - 1)), time[-1] - t0), 0, 1)
        traces += live * interpolate(np.tile(row, (len(offset), 1)), t0 - time[0])[0]
    return traces


def event_matrices(geometry, position, length):
    """The matrices that model one event and that stack along it, and the event's fold.

    Both matrices are on (trace, time, sample of the wavelet).
    """
    time, offset, recorded, weight, trials, stretch = geometry
    t0 = time[position[1]].astype(float)
    arrival = np.sqrt(t0**2 + trials[position[0]] * offset.astype(float) ** 2)
    mute = ((min(stretch * t0, time[-1] + length // 2 - 4) - arrival) / 4).clip(0, 1)
    live = (np.minimum(arrival - recorded[:, 0], recorded[:, 1] - arrival) / 4).clip(0, 1)
    wavelet_times = arrival[:, None, None] + np.arange(length) - (length - 4) // 2
    d = np.abs(time[:, None] - wavelet_times)
    cubic = np.where(d < 1, 1 - d**2 * (2.5 - 1.5 * d), -0.5 * (d - 1) * (2 - d).clip(0) ** 2)
    model = cubic * mute[:, None, None]
    return model, model * (live * weight)[:, None, None], (mute * live * weight).sum()


def remapped(gathers, old, new):
    """Change the moveout of the gathers from the `old` sloth to the `new`, by sinc interpolation.

    The result is valid only where recorded time increases with zero-offset time for `old`.
    """
    time = gathers.time.values
    result = []
    rows = (np.repeat(sloth, gathers.fold, axis=0) for sloth in (old, new))
    for trace, x, (first, last), a, b in zip(
        gathers.traces, gathers.offset, gathers.live_times, *rows, strict=True
    ):
        t = np.interp(np.sqrt(time**2 + x**2 * b), np.sqrt(time**2 + x**2 * a), time, -1, -1)
        live = (t > first - gathers.time.step / 2) & (t < last + gathers.time.step / 2)
        result.append(live * (np.sinc((t[:, None] - time) / gathers.time.step) @ trace))
    return np.array(result)


def shaded(cube, smooth, faint):
    guide = np.maximum(smooth, 0)
    drop = np.maximum.accumulate(guide, axis=-1) - guide
    rise = np.maximum.accumulate(drop, axis=-1)
    growth = np.diff(rise, prepend=0, axis=-1)
    deeper = (growth > 0) & (rise - growth < 2 * faint[..., None])
    latest = np.maximum.accumulate(deeper * np.arange(cube.shape[-1]), axis=-1)
    valley = np.take_along_axis(guide, latest, -1)
    whole = rise >= 2 * faint[..., None]
    valley = np.where(whole, np.minimum.accumulate(np.where(whole, guide, np.inf), -1), valley)
    cut = np.clip(rise / faint[..., None] - 1, 0, 1) * np.maximum(guide - valley, 0)
    return cube * (1 - cut / np.maximum(guide, 1e-30))


def assert_adjoint(forward, adjoint, shape):
    random = np.random.default_rng(0)
    x = random.standard_normal(shape)
    y = random.standard_normal(np.shape(forward(x)))
    np.testing.assert_allclose(np.vdot(forward(x), y), np.vdot(x, adjoint(y)), rtol=1e-10)


def assert_second_order(function, point, direction, steps):
    """Halving the step must quarter what the gradient leaves unexplained."""
    value, gradient = function(point)
    slope = np.vdot(gradient, direction)
    left = [abs(function(point + h * direction)[0] - value - h * slope) for h in steps]
    orders = np.diff(np.log(left)) / np.diff(np.log(steps))
    assert np.all(np.abs(orders - 2) < 0.15), orders
    # A gradient 10% off would have spoilt the last step.
    assert left[-1] < 0.1 * abs(steps[-1] * slope)
