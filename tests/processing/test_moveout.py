import numpy as np
import pytest

from dsva.processing.moveout import NmoOperator
from dsva.survey.axes import TimeAxis
from tests import twins


@pytest.fixture(params=[0.1, 0.0, -0.05])
def case(request):
    gathers = twins.smooth_gathers(delay=request.param)
    output = TimeAxis(0.02, 0.0065, 123)
    sloth = (1500 + 900 * output.values + 50 * np.arange(len(gathers))[:, None]) ** -2.0
    return NmoOperator.with_stretch_mute(gathers, output, sloth, 1.4, 0.03), sloth


def test_correction_matches_its_twin(case):
    moveout, sloth = case
    flat, weight = moveout.correct(sloth)
    expected, mute, _ = twins.corrected(moveout, sloth)
    np.testing.assert_allclose(weight, mute, atol=1e-4)
    np.testing.assert_allclose(flat * weight, expected * mute, atol=5e-4)


def test_delays_equal_a_shift_of_the_traces_before_the_correction(case):
    moveout, sloth = case
    gathers = moveout.gathers
    samples = np.arange(len(gathers.traces)) % 5 - 2
    found, weight = moveout.correct(sloth, delays=samples * gathers.time.step)
    gathers.traces[:] = [np.roll(*row) for row in zip(gathers.traces, samples, strict=True)]
    np.testing.assert_allclose(found * weight, moveout.correct(sloth)[0] * weight, atol=5e-4)


def test_sums_match_their_twin(case):
    moveout, sloth = case
    r, m, _ = twins.corrected(moveout, sloth)
    expected = np.add.reduceat([m, m * r, m**2, (m * r) ** 2], moveout.gathers.starts[:-1], axis=1)
    np.testing.assert_allclose(moveout.stack_sums(sloth), expected, atol=3e-3)
    np.testing.assert_allclose(moveout.live_fold, expected[0], atol=3e-3)


def test_mute_keeps_just_the_unstretched_recorded_samples(case):
    moveout, sloth = case
    gathers = moveout.gathers
    t0 = moveout.output_time.values
    t = np.sqrt(t0**2 + gathers.offset[:, None] ** 2 * np.repeat(sloth, gathers.fold, axis=0))
    usable = (t < 1.4 * t0) & (t > gathers.live_times[:, :1]) & (t < gathers.live_times[:, 1:])
    assert 0.3 < usable.mean() < 0.9
    assert ((moveout.correct(sloth)[1] > 0) != usable).sum() <= 1


def test_stack_of_equal_traces_is_the_trace_whatever_the_fold(case):
    moveout, sloth = case
    moveout.gathers.traces[:] = 3.0
    np.testing.assert_allclose(
        moveout.stack(sloth)[moveout.stack_sums(sloth)[0] >= 1], 3, rtol=1e-5
    )
