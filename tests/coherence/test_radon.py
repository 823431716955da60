import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d

from dsva.coherence import radon, radon_kernel
from dsva.processing.inverse_nmo import change_moveout
from dsva.survey.axes import TimeAxis
from tests import twins
from tests.layers import ricker


@pytest.fixture(params=[0, 1])
def gather(request):
    gathers = twins.smooth_gathers((9,), 208, seed=request.param)
    time = gathers.time.values / 0.004
    trials = np.linspace(1 / 4000, 1 / 1400, 7) ** 2 / 0.004**2
    arrays = time, gathers.offset, gathers.live_times / 0.004, np.linspace(0.5, 1.5, 9), trials
    return gathers.traces, (*(array.astype("f4") for array in arrays), 2.5)


def sparse_panel():
    panel = np.zeros((7, 208), "f4")
    for trial, start in (1, 30), (1, 150), (5, 70), (6, 20):
        panel[trial, start : start + 30] = np.hanning(30)
    return panel


def test_stack_matches_its_twin(gather):
    sums = radon.stack_hyperbolae(*gather)
    np.testing.assert_allclose(sums, twins.radon_stack(*gather), atol=5e-3)


def test_quick_stack_is_near_its_twin(gather):
    """The kernel rounds each shift to a quarter of a step, and smooths the squares."""
    stack, squares = radon.stack_hyperbolae(*gather, is_quick=True)
    expected, expected_squares = twins.radon_stack(*gather)
    assert np.linalg.norm(stack - expected) < 0.03 * np.linalg.norm(expected)
    found, expected = (uniform_filter1d(power, 9) for power in (squares, expected_squares))
    assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)


@pytest.mark.parametrize("start", [-20, 0, 300])
def test_a_quick_stack_never_has_more_power_than_its_traces_allow(start):
    """Interpolation rings beside a mute, where the ringing must not look like a coherent event."""
    time = np.arange(start, start + 400, dtype="f4")
    offset = np.float32([300, 900])
    trials = np.linspace(0.002, 0.03, 40, dtype="f4")
    geometry = time, offset, np.float32([[0, start + 380]] * 2), np.ones(2, "f4"), trials, 1.5
    stack, squares = radon.stack_hyperbolae(np.ones((2, 400), "f4"), geometry, is_quick=True)
    assert stack.max() == pytest.approx(2, rel=0.1)
    assert (stack**2 <= 3.1 * squares + 1e-12).all()


def test_spread_matches_its_twin(gather):
    traces = np.zeros((9, 208), "f4")
    radon_kernel.model_hyperbolae(sparse_panel(), gather[1], traces)
    np.testing.assert_allclose(traces, twins.radon_spread(sparse_panel(), gather[1]), atol=1e-3)


def test_relaxation_matches_its_twin(gather):
    traces, geometry = gather
    gain = sparse_panel() / 9
    left = traces.astype(float)
    expected = np.zeros(gain.shape)
    for trial in range(7):
        step = (np.arange(7) == trial)[:, None] * gain * twins.radon_stack(left, geometry)[0]
        left = left - twins.radon_spread(step, geometry)
        expected = expected + step
    panel = np.zeros_like(gain)
    radon_kernel.refit_amplitudes(traces, geometry, gain, panel)
    np.testing.assert_allclose(panel, expected, atol=1e-3)
    np.testing.assert_allclose(traces, left, atol=1e-3)


def test_a_weak_event_is_parted_from_a_strong_one_on_irregular_offsets():
    time = TimeAxis(0.0, 0.004, 600)
    offset = np.sort(np.random.default_rng(0).uniform(100, 2000, 40)).astype("f4")
    weak, strong = (ricker(time.values, np.hypot(1.5, offset / v)) for v in (2400, 1900))
    trials = np.linspace(1 / 4000, 1 / 1400, 70) ** 2
    recorded = np.tile([0, time.end], (40, 1))
    traces = (weak + 4 * strong).astype("f4")
    events = radon.decompose(traces, time, offset, recorded.astype("f4"), trials, 25)
    left = traces - events.model_traces(np.outer(trials > 2150**-2, np.ones(600)))
    assert np.linalg.norm(left - weak) < 0.15 * np.linalg.norm(4 * strong)
    assert np.vdot(left, weak) / np.vdot(weak, weak) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("old", "new"), [(0, 1), (1, 0), (1, 1.1), (1, 1)])
def test_recorrection_matches_its_twin(old, new):
    gathers = twins.smooth_gathers()
    gathers.traces[:] *= np.hanning(203)
    sloth = np.outer(np.linspace(1, 1.2, 5), 3000 + 300 * gathers.time.values) ** -2
    expected = twins.remapped(gathers, old * sloth, new * sloth)
    np.testing.assert_allclose(
        change_moveout(gathers, old * sloth, new * sloth), expected, atol=0.01
    )


@pytest.mark.parametrize(("delay", "searched"), [(0.003, False), (0.2, True)])
def test_a_neighbours_events_save_the_search_only_if_they_fit(delay, searched):
    time = TimeAxis(0.0, 0.004, 600)
    random = np.random.default_rng(0)
    trials = np.linspace(1 / 4000, 1 / 1400, 70) ** 2
    recorded = np.tile([0, time.end], (40, 1))

    def parted(t0, neighbour):
        offset = (np.linspace(100, 2000, 40) + random.uniform(-20, 20, 40)).astype("f4")
        weak, strong = (ricker(time.values, np.hypot(t0, offset / v)) for v in (2400, 1900))
        traces = (weak + 4 * strong + 0.5 * random.standard_normal(weak.shape)).astype("f4")
        given = time, offset, recorded.astype("f4"), trials, 25
        events = radon.decompose(traces, *given, neighbour=neighbour)
        missed = events.model_traces(np.outer(trials > 2150**-2, np.ones(600))) - 4 * strong
        return events, np.linalg.norm(missed) / np.linalg.norm(4 * strong)

    leader, _ = parted(1.5, None)
    events, missed = parted(1.5 + delay, leader)
    assert (events.support is not leader.support) == searched
    assert missed < 0.3


def test_spread_of_a_delayed_record_stays_within_its_traces():
    time = np.arange(75, 107, dtype="f4")
    offset = np.float32([0, 10])
    geometry = time, offset, np.float32([[75, 106]] * 2), np.ones(2, "f4"), np.float32([1e-3]), 2.5
    traces = np.zeros((4, 32), "f4")
    radon_kernel.model_hyperbolae(np.ones((1, 32), "f4"), geometry, traces[1:3])
    assert traces[1:3, 2:-2].all()
    assert not traces[[0, 3]].any()
