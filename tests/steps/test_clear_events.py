"""Gathers with few events, where the clear events overrule the network's velocity trend."""

import numpy as np
import pytest

import dsva
from dsva.formats.cube import GatherCube
from dsva.steps.primaries import network
from dsva.steps.primaries.events import find_clear_events
from dsva.steps.primaries.scan import LOG_VELOCITIES
from tests import layers

TIME = 0.004 * np.arange(700)


def gathers_of(events, offset, count=1, noise=0.0):
    """Gathers of hyperbolic `events`, each given as (time, RMS velocity, amplitude)."""
    traces = sum(a * layers.ricker(TIME, np.hypot(t0, offset / v)) for t0, v, a in events)
    random = np.random.default_rng(0)
    return layers.as_dataset(traces + random.normal(0, noise, (count, *traces.shape)), offset, TIME)


@pytest.mark.parametrize(
    ("events", "offset", "count", "noise"),
    [
        ([(1.02, 2096, 1)], np.linspace(12, 1172, 96), 6, 0),
        ([(0.6, 1800, 1), (1.2, 2300, -1), (1.9, 2900, 0.6)], np.linspace(0, 2400, 5), 60, 0),
        ([(0.5, 2000, 1), (1.0, 2000, 1), (1.5, 2000, 1)], np.linspace(50, 1500, 24), 1, 0.05),
        ([(0.8, 1500, 1)], np.linspace(50, 1500, 24), 1, 0.05),
    ],
    ids=[
        "one event at fold 96",
        "three at fold 5",
        "even reflectors in a uniform earth",
        "a sea floor alone",
    ],
)
def test_textbook_gathers_are_right_and_good(events, offset, count, noise):
    found = dsva.estimate_velocity(gathers_of(events, offset, count, noise))
    t0, v_rms, _ = np.transpose(events)
    assert abs(found.v_rms.interp(time=t0) / v_rms - 1).max() < 0.01
    assert found.verdict["level"] == "good"
    assert found.v_interval.sel(time=slice(t0.max() + 0.1)).max() < 1.6 * v_rms.max()
    # Below the last event, single CMPs can follow the ringing that the gain has raised.
    assert found.v_interval.median("crossline").max() < 1.6 * v_rms.max()


def mistaken_network(monkeypatch, time, v_rms):
    """Makes the network expect this trend, whatever the gathers hold."""

    def read(channels):
        logs = np.log(np.interp(np.linspace(0, TIME[-1], len(channels)), time, v_rms))
        odds = np.exp(-0.5 * ((LOG_VELOCITIES - logs[:, None]) / 0.03) ** 2)
        return odds / odds.sum(axis=1, keepdims=True), np.zeros((len(channels), 3))

    monkeypatch.setattr(network, "predict_primaries", read)


@pytest.mark.parametrize("expected", [2100, 2750])
def test_a_clear_event_among_other_waves_overrules_the_network(expected, monkeypatch):
    mistaken_network(monkeypatch, [0], [expected])
    ground_roll = 0.0, 900, 3
    gathers = gathers_of([(1.0, 2400, 1), ground_roll], np.linspace(50, 2000, 48), noise=0.05)
    found = dsva.estimate_velocity(gathers).v_rms.interp(time=1.0)
    assert float(found.squeeze()) == pytest.approx(2400, rel=0.015)


@pytest.mark.parametrize(
    "events",
    [
        [(0.5, 1500, 1), (0.8, 1900, 0.6), (1.0, 1500, 0.5), (1.3, 1757, 0.4)],
        [(0.5, 2000, 1), (0.8, 2300, 0.6), (1.0, 2000, -0.5), (1.3, 2189, -0.4)],
        [(0.5, 2000, 1), (0.8, 2300, 0.6), (1.15, 1700, 0.5)],
    ],
    ids=["at sea", "on land", "without its parents"],
)
def test_surface_multiples_are_not_primaries(events):
    dataset = gathers_of(events, np.linspace(50, 1000, 40), noise=0.02)
    found = find_clear_events(GatherCube(dataset).reader((slice(0, 1),) * 2)(), 25)
    assert found.is_sparse
    np.testing.assert_allclose([event.time for event in found.primaries], [0.5, 0.8], atol=0.005)


def test_the_line_of_five_offsets_lies_on_its_reflector(public_data, tmp_path):
    found = dsva.run(public_data / "records" / "five-offset-line.sgy", tmp_path)
    assert abs(found.v_rms.interp(time=1.324) / 2907 - 1).max() < 0.01


def test_one_stray_event_does_not_draw_the_trend_off_many_reflections():
    random = np.random.default_rng(1)
    times = np.arange(0.4, 2.6, 0.045) + random.uniform(0, 0.03, 49)
    reflections = [(t0, 2400, random.choice([-1, 1])) for t0 in times]
    sideswipe = 1.2, 5000, 6
    gathers = gathers_of([*reflections, sideswipe], np.linspace(50, 1500, 48), noise=0.2)
    assert find_clear_events(GatherCube(gathers).reader((slice(0, 1),) * 2)(), 25).primaries
    found = dsva.estimate_velocity(gathers).v_rms.sel(time=slice(0.6, 2.2))
    assert abs(found / 2400 - 1).max() < 0.03


def test_a_clear_multiple_of_a_hidden_primary_does_not_overrule_the_network(monkeypatch):
    mistaken_network(monkeypatch, [0.5, 2.5], [1500, 2500])
    events = [(0.5, 1500, 1), (2.1, 1900, 1), (0.0, 900, 3)]
    found = dsva.estimate_velocity(gathers_of(events, np.linspace(50, 2000, 48), noise=0.02))
    assert float(found.v_rms.interp(time=2.1).squeeze()) > 2100
