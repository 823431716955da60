import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d

from dsva.coherence import event_kernel, radon, radon_kernel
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


def test_stack_is_near_its_twin(gather):
    """The kernel rounds each shift to a quarter of a step, and smooths the squares."""
    stack, squares = radon.stack_hyperbolae(*gather)
    expected, expected_squares = twins.radon_stack(*gather)
    assert np.linalg.norm(stack - expected) < 0.03 * np.linalg.norm(expected)
    found, expected = (uniform_filter1d(power, 9) for power in (squares, expected_squares))
    assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)


@pytest.mark.parametrize("start", [-20, 0, 300])
def test_a_stack_never_has_more_power_than_its_traces_allow(start):
    """Interpolation rings beside a mute, where the ringing must not look like a coherent event."""
    time = np.arange(start, start + 400, dtype="f4")
    offset = np.float32([300, 900])
    trials = np.linspace(0.002, 0.03, 40, dtype="f4")
    geometry = time, offset, np.float32([[0, start + 380]] * 2), np.ones(2, "f4"), trials, 1.5
    stack, squares = radon.stack_hyperbolae(np.ones((2, 400), "f4"), geometry)
    assert stack.max() == pytest.approx(2, rel=0.1)
    assert (stack**2 <= 3.1 * squares + 1e-12).all()


def random_events(length):
    """Events that overlap each other, the mutes and both ends of the record, and their taper."""
    positions = np.array([[0, 0], [1, 40], [1, 47], [3, 100], [5, 70], [6, 20], [2, 205]])
    taper = np.r_[np.hanning(length - 3), np.zeros(3)].astype("f4")
    wavelets = np.random.default_rng(0).standard_normal((len(positions), length), "f4") * taper
    return positions, wavelets, taper


@pytest.mark.parametrize("length", [16, 48])
def test_modelled_events_match_their_twin(gather, length):
    positions, wavelets, _ = random_events(length)
    traces = np.zeros((11, 208), "f4")
    event_kernel.add_events(wavelets, gather[1], positions, traces[1:-1])
    expected = sum(
        twins.event_matrices(gather[1], position, length)[0] @ wavelet
        for position, wavelet in zip(positions, wavelets, strict=True)
    )
    np.testing.assert_allclose(traces[1:-1], expected, atol=1e-3)
    assert not traces[[0, -1]].any()


@pytest.mark.parametrize("length", [16, 48])
def test_fitted_wavelets_match_their_twin(gather, length):
    traces, geometry = gather
    positions, wavelets, taper = random_events(length)
    positions[[0, -1], 1] = 25, 150  # The kernel also fits what it has modelled beyond the record.
    left = traces.astype(float)
    expected = wavelets.astype(float)
    folds = []
    for wavelet, position in zip(expected, positions, strict=True):
        model, stack, fold = twins.event_matrices(geometry, position, length)
        change = np.tensordot(left, stack) * taper / (fold + 1)
        left -= model @ change
        wavelet += change
        folds.append(fold)
    found_folds = event_kernel.fit_wavelets(traces, geometry, positions, taper, wavelets)
    np.testing.assert_allclose(found_folds, folds, atol=1e-3)
    np.testing.assert_allclose(wavelets, expected, atol=2e-3)
    np.testing.assert_allclose(traces, left, atol=2e-3)


def test_the_stack_along_an_event_is_the_adjoint_of_its_modelling(gather):
    traces, (time, offset, _, _, trials, _) = gather
    geometry = time, offset, np.float32([[0, 999]] * 9), np.ones(9, "f4"), trials, 2.5
    position = np.array([[3, 100]])
    wavelet = random_events(32)[1][:1]
    modelled = np.zeros_like(traces)
    event_kernel.add_events(wavelet, geometry, position, modelled)
    stack = np.zeros_like(wavelet)
    no_taper = np.ones(32, "f4")
    (fold,) = event_kernel.fit_wavelets(traces.copy(), geometry, position, no_taper, stack)
    assert np.vdot(modelled, traces) == pytest.approx(np.vdot(wavelet, stack) * (fold + 1), 1e-5)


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
    assert (events.positions is not leader.positions) == searched
    assert missed < 0.3
