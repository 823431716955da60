"""The starting velocity and the eta that the depth methods are given."""

from types import SimpleNamespace

import numpy as np
import pytest

from dsva.inversion.depth_problem import DepthProblem
from dsva.inversion.depth_start import remove_weak_detail, with_anisotropy
from dsva.velocity.anisotropy import EtaField
from dsva.velocity.nodes import NodeGrid, NodeModel, TimeNodes
from dsva.velocity.volume import BinGrid, DepthVolume

LINES = np.ones(1), np.arange(1.0, 202, 10)
GRID = NodeGrid(*LINES, TimeNodes(0.25, 9))


def marine_line():
    """A line of 5 km under 200 m of water, with offsets to 2 km."""
    axes = (*LINES, np.arange(0.0, 1600, 20))
    start = DepthVolume(axes, np.full([*map(len, axes)], 2000.0))
    source = SimpleNamespace(survey=SimpleNamespace(max_offset=2000))
    layers = NodeModel(GRID, np.full(GRID.shape, 2000.0))
    free = 0 * start.values + (axes[2] > 200)
    frame = BinGrid((LINES[0], np.arange(1.0, 202)), (25, 25))
    bounds = (1400, 6000)
    return DepthProblem(None, source, frame, 1, start, bounds, free, layers, 1500)


def in_depth(values, held):
    """Eta along the marine line: at a depth of 1,000 m, and in the water."""
    depth = marine_line()
    eta = with_anisotropy(
        depth, depth.flattening_model, EtaField(GRID, values, held, None, None), with_delta=False
    ).anisotropy.eta
    return eta[0, :, 50], eta[0, :, 5]


def test_a_start_from_time_loses_its_ripples_and_keeps_its_gradient_and_a_fast_layer():
    depth = marine_line()
    z = depth.start.axes[2]
    rock = z > 200
    gradient = np.where(rock, 1700 + 0.7 * z, 1500) + 0 * depth.start.values
    rippled = gradient * (1 + 0.03 * np.sin(2 * np.pi * z / 300))
    layered = gradient * np.where((z > 800) & (z < 1100), 1.5, 1)
    for given, expected, tolerance in (
        (gradient, gradient, 1e-5),
        (rippled, gradient, 0.012),
        (layered, layered, 0.04),
    ):
        found = remove_weak_detail(depth, given)
        np.testing.assert_allclose(found[..., rock], expected[..., rock], rtol=tolerance)


@pytest.mark.parametrize(("value", "is_held"), [(0, True), (-0.2, False)])
def test_an_unknown_eta_comes_from_its_neighbours(value, is_held):
    values = np.full(GRID.shape, 0.15)
    held = np.zeros(GRID.shape, bool)
    values[:, 8:13] = value
    held[:, 8:13] = is_held
    rock, water = in_depth(values, held)
    np.testing.assert_allclose(rock, 0.15, atol=0.006)
    assert not water.any()


def test_a_measured_eta_of_zero_counts():
    values = np.full(GRID.shape, 0.15)
    values[:, 8:13] = 0
    assert in_depth(values, np.zeros(GRID.shape, bool))[0][10] < 0.11
