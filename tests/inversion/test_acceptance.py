"""The rule that keeps or rejects the update of a depth model."""

from types import SimpleNamespace

import numpy as np
import pytest

from dsva.inversion.acceptance import Flatness, accept_update, shrink_small_changes
from dsva.inversion.depth_problem import DepthProblem
from dsva.velocity.volume import BinGrid, DepthVolume

COLUMNS = 800
ZONES = 60


@pytest.fixture
def depth():
    """A line of 20 km with offsets to 2 km, and a uniform start."""
    grid = BinGrid((np.zeros(1), np.arange(float(COLUMNS))), (25, 25))
    start = DepthVolume((*grid.lines, 50.0 * np.arange(20)), np.full((1, COLUMNS, 20), 2000.0))
    survey = SimpleNamespace(max_offset=2000, fold=np.full((1, COLUMNS), 20))
    source = SimpleNamespace(survey=survey)
    return DepthProblem(None, source, grid, 1, start, (0, 1e4), 1 + 0 * start.values, None, 1500)


class Gathers:
    """Gathers that are flattest at one velocity. Some zones gain from any change, and some lose."""

    def __init__(self, velocity, scatter=0.0):
        self.velocity = velocity
        self.scatter = scatter * np.resize([-1, 1], ZONES)
        self.start_flatness = self.measure(SimpleNamespace(values=np.array(2000.0)))

    def measure(self, model):
        velocity = model.values.mean()
        error = velocity / self.velocity - 1
        return Flatness(0.8 - 50 * error**2 + self.scatter * (velocity / 2000 - 1), np.ones(ZONES))


def test_an_update_that_flattens_is_kept_and_any_other_gives_the_start(depth):
    updated = depth.start.with_values(1.05 * depth.start.values)
    kept = accept_update(Gathers(2100), depth, updated)
    np.testing.assert_allclose(kept.model.values, 2100, 1e-3)
    assert kept.flatness[1] > kept.flatness[0]
    for true_velocity in (1900, 2000, 2040):
        rejected = accept_update(Gathers(true_velocity), depth, updated)
        assert (rejected.model is depth.start, rejected.kept_fraction) == (True, 0)


def test_the_result_moves_smoothly_from_the_update_to_the_start_as_the_evidence_fades(depth):
    updated = depth.start.with_values(1.05 * depth.start.values)
    results = [
        accept_update(Gathers(2100, scatter), depth, updated).model.values.mean()
        for scatter in np.geomspace(3, 100, 40)
    ]
    assert (round(results[0], -1), results[-1]) == (2100, 2000)
    assert np.diff(results).min() > -15 and np.diff(results).max() <= 0


def test_chance_seldom_looks_significant():
    random = np.random.default_rng(0)
    weight = random.uniform(0, 1, ZONES)
    gains = [
        Flatness(after, weight).significance_over(Flatness(before, weight))
        for before, after in random.uniform(0, 1, (1000, 2, ZONES))
    ]
    assert np.std(gains) == pytest.approx(1, abs=0.12)


def test_a_change_within_the_bias_is_dropped_but_one_lens_on_a_long_line_is_not(depth):
    x, z = np.meshgrid(25.0 * np.arange(COLUMNS), depth.start.axes[2], indexing="ij")
    lens = -0.12 * np.exp(-(((x - 5000) / 600) ** 2) - ((z - 500) / 250) ** 2)
    kept = shrink_small_changes(depth, (lens + 0.004)[None])[0]
    assert kept.min() < 0.9 * lens.min()
    assert not kept[x > 10_000].any()
