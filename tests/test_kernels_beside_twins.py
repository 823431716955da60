"""Small compiled kernels give the same results as plain NumPy."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.ndimage import correlate1d, maximum_filter
from scipy.stats import siegelslopes

from dsva.cluster.packing import TracePacker
from dsva.coherence import radon_kernel
from dsva.processing.first_breaks import _fit_repeated_medians
from dsva.processing.near_far_kernel import stack_near_far
from dsva.processing.noise_kernel import block_power, sum_gained_bands
from dsva.processing.statics import shift_traces
from dsva.steps.primaries.scan import average_in_gates
from dsva.steps.statics import sweep_kernel
from dsva.steps.statics.joint_kernel import compare
from dsva.steps.tracking.path_kernel import add_path_scores
from dsva.survey.axes import TimeAxis
from tests import twins

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("size", [1, 4, 7, 50])
def test_blocks(size):
    parts = RANDOM.standard_normal((3, 5, 38), "f4")
    power = np.add.reduceat(parts**2, np.arange(0, 38, size), axis=2) / size
    np.testing.assert_allclose(block_power(parts, size), power, 1e-5)
    centres = size * np.arange(power.shape[2]) + (size - 1) / 2
    gain = np.apply_along_axis(lambda row: np.interp(np.arange(38), centres, row), 2, power)
    np.testing.assert_allclose(
        sum_gained_bands(parts, power, size), (gain * parts).sum(0), atol=1e-4
    )


def test_traces_beside_their_gather():
    flat = RANDOM.standard_normal((7, 30), "f4")
    live = RANDOM.random((7, 30), "f4")
    starts = np.array([0, 1, 7])
    slope = np.zeros_like(flat)
    slope[:, 1:-1] = np.gradient(flat, 0.1, axis=1)[:, 1:-1] * live[:, 1:-1]
    terms = np.array([live, flat * live, slope])
    sums = np.add.reduceat(np.r_[terms, terms**2], starts[:-1], axis=1)
    count, stack, rise = np.repeat(sums[:3], np.diff(starts), axis=1)
    expected = np.array([terms[1] * rise - slope * stack, live * (count - live)]) / count.clip(1)
    np.testing.assert_allclose(compare(flat, live, starts, 0.1), sums, 1e-4, 1e-4)
    np.testing.assert_allclose([flat, live], expected, 1e-4, 1e-4)


def test_radon_fold():
    gathers = twins.smooth_gathers((9,), 208)
    time = gathers.time.values / 0.004
    trials = np.linspace(1 / 4000, 1 / 1400, 7) ** 2 / 0.004**2
    arrays = time, gathers.offset, gathers.live_times / 0.004, np.linspace(0.5, 1.5, 9), trials
    geometry = *(array.astype("f4") for array in arrays), 1.5
    expected = twins.radon_stack(np.ones((9, 208)), geometry)[0]
    np.testing.assert_allclose(radon_kernel.live_fold(geometry), expected, atol=5e-3)


@dataclass(frozen=True)
class Nest:
    gathers: object


def test_packed_traces_keep_sixteen_bits_their_mutes_and_one_copy():
    gathers = twins.smooth_gathers()
    packer = TracePacker()
    gathers.traces[:] *= np.logspace(-20, 20, len(gathers.traces), dtype="f4")[:, None]
    gathers.traces[1] = 0
    gathers.traces[:, :9] = 0
    packed = packer.pack(gathers)
    scale = np.abs(gathers.traces).max(axis=1, keepdims=True).clip(1e-30) / 32767
    assert np.abs(packed.traces.samples - gathers.traces / scale).max() < 0.51
    unpacked = packer.unpack(packed)
    assert np.abs((unpacked.traces - gathers.traces) / scale).max() < 0.51
    assert not unpacked.traces[gathers.traces == 0].any()
    assert packer.pack(Nest(unpacked)).gathers.traces is packed.traces


@pytest.mark.parametrize("taps", [1, 13, 41])
def test_significant_power(taps):
    sums = RANDOM.random((2, 5, 48), "f4")
    window = np.hanning(taps + 2)[1:-1].astype("f4")
    total, trace_power = correlate1d([sums[0] ** 2, sums[1]], window)
    expected = total * (total > 0.7 * trace_power + 1e-3)
    np.testing.assert_allclose(radon_kernel.significant_power(sums, window, 0.7), expected, 1e-5)


def test_peaks():
    power = RANDOM.random((20, 48), "f4")
    threshold = RANDOM.uniform(0.9, 1, 48).astype("f4")
    is_peak = (power > threshold) & (power == maximum_filter(power, (7, 5), mode="nearest"))
    assert is_peak.any()
    found = radon_kernel.find_peaks(power, threshold, 3, 2)
    np.testing.assert_array_equal(found, np.argwhere(is_peak))


@pytest.mark.parametrize("squared", [False, True])
def test_gate_averages(squared):
    values = RANDOM.standard_normal((2, 3, 48), "f4")
    distance = np.abs(np.arange(48)[:, None] - (8 * np.arange(6) + 3.5))
    expected = values ** (1 + squared) @ (1 - distance / 8).clip(0) / 8
    np.testing.assert_allclose(average_in_gates(values, squared=squared), expected, atol=1e-5)


def test_path_scores():
    score = RANDOM.random((2, 6, 11), "f4")
    cost = np.minimum(0.1 * np.abs(np.arange(11) - np.arange(11)[:, None]), 0.45)
    expected = score.copy()
    for nodes in (range(6), range(5, -1, -1)):
        incoming = np.zeros((2, 11))
        for node in nodes:
            expected[:, node] += incoming
            arrived = incoming + score[:, node]
            incoming = (arrived[:, None] - cost).max(axis=2) - arrived.max(axis=1, keepdims=True)
    total = score.copy()
    add_path_scores(score, 0.1, 0.45, total)
    np.testing.assert_allclose(total, expected, atol=1e-5)


def test_shifted_spectra_and_their_correlations_with_pilots():
    spectra = RANDOM.standard_normal((7, 64), "f4")
    first_phase, phase_step = RANDOM.uniform(-1, 1, (2, 7))
    first_class = RANDOM.integers(0, 3, 7)
    upper_weight = RANDOM.random(7, "f4")
    classes = (1 - np.abs(np.arange(4)[:, None] - first_class - upper_weight)).clip(0)
    shifted = np.empty_like(spectra)
    stacks = np.zeros((4, 64), "f4")
    sweep_kernel.shift_and_stack(
        spectra, first_phase, phase_step, first_class, upper_weight, shifted, stacks
    )
    phase = first_phase[:, None] + np.outer(phase_step, np.arange(32))
    expected = spectra.view("c8") * np.exp(1j * phase)
    np.testing.assert_allclose(shifted.view("c8"), expected, atol=1e-5)
    np.testing.assert_allclose(stacks.view("c8"), classes @ expected, atol=1e-5)

    rows = RANDOM.integers(-1, 3, (2, 7))
    sums = np.zeros((3, 64), "f4")
    sweep_kernel.add_cross_spectra(shifted, stacks, first_class, upper_weight, rows, sums)
    pilots = (classes.T @ classes * (1 - np.eye(7))) @ expected
    membership = (rows == np.arange(3)[:, None, None]).sum(axis=1)
    np.testing.assert_allclose(sums.view("c8"), membership @ (expected * pilots.conj()), atol=1e-4)


def test_repeated_medians_agree_with_scipy():
    x = RANDOM.integers(0, 20, 41).astype(float)
    y = 3 * x + RANDOM.standard_cauchy(41)
    np.testing.assert_allclose(_fit_repeated_medians(x, y), siegelslopes(y, x)[:2])


def test_near_and_far_halves():
    flat = RANDOM.standard_normal((9, 30), "f4")
    weight = RANDOM.random((9, 30), "f4")
    nearer = np.cumsum(weight, axis=0) - weight / 2 < weight.sum(axis=0) / 2
    parts = weight * np.array([nearer, ~nearer])
    stack_near_far(flat, weight, found := np.empty((2, 30), "f4"))
    np.testing.assert_allclose(found, (parts * flat).sum(1) / parts.sum(1).clip(1), atol=1e-5)


@pytest.mark.parametrize("size", [90, 150, 333])
def test_shifts_delay_sinusoids_up_to_most_of_nyquist(size):
    axis = TimeAxis(0.0, 1.0, size)
    onto = TimeAxis(-3.0, 1.0, size + 7)
    delay = RANDOM.uniform(-9, 9, 40)
    cycles = np.linspace(0, 0.425, 40)[:, None]
    found = shift_traces(50 + np.cos(2 * np.pi * cycles * axis.values), delay, axis, onto)
    source = onto.values - delay[:, None]
    inside = (source > 17) & (source < size - 18)
    assert np.abs(found - 50 - np.cos(2 * np.pi * cycles * source))[inside].max() < 1e-3
    assert not found[(source < -1) | (source > size)].any()
    assert np.abs(found[(source > 0) & (source < size - 1)] - 50).max() < 1.5


def test_shifts_move_the_mutes_with_the_samples():
    axis = TimeAxis(0.0, 1.0, 40)
    traces = 1 + RANDOM.random((2, 40), "f4")
    delay = np.r_[3.0, -8.0]
    muted = traces * ((axis.values >= 5) & (axis.values <= 30))
    expected = np.array([np.roll(muted[0], 3), np.r_[muted[1, 8:], np.zeros(8)]])
    for given in ((traces, np.tile([5.0, 30.0], (2, 1))), (muted, None)):
        np.testing.assert_allclose(
            shift_traces(given[0], delay, axis, axis, given[1]), expected, 1e-5
        )
