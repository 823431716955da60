import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline

from dsva.cluster.packing import PackedTraces, TracePacker
from dsva.inversion import differential as objective
from dsva.inversion import differential_kernel as kernel
from dsva.inversion.compare_traces import compare_traces
from dsva.inversion.guide import PrimaryGuide
from dsva.inversion.misfit_table import CELL_PERIODS, MisfitTable
from dsva.inversion.smoothing import SmoothingModes, SmoothingPrior
from dsva.processing.conditioning import Conditioning
from dsva.processing.moveout import NmoOperator
from dsva.processing.settings import ConditioningSettings, Stage
from dsva.survey.axes import TimeAxis
from dsva.velocity.layered import Horizon, LayeredVtiModel, WaterLayer, empty_model
from dsva.velocity.nodes import NodeGrid, NodeModel, TimeNodes
from dsva.velocity.stacking import StackingVelocity
from tests import twins
from tests.surveys import record

GRID = NodeGrid(np.array([1.0, 3.0]), np.array([0.0, 4.0, 8.0]), TimeNodes(0.2, 5))
OUTPUT = TimeAxis(0.1, 0.005, 155)
RANDOM = np.random.default_rng(3)
POINT = 1600 + 800 * GRID.time.values + 100 * RANDOM.random(GRID.shape)


@pytest.mark.parametrize("pairs", [1, 2, 5, 6, 10, 11, 1000, "avo"])
@pytest.mark.parametrize(
    ("seed", "step", "size"), [(0, 0.005, 160), (1, 0.008, 112), (2, 0.013, 64), (3, 0.0007, 1200)]
)
def test_kernel_matches_its_twin(pairs, seed, step, size):
    gathers = twins.smooth_gathers(seed=seed)
    output = TimeAxis(0.1, step, size)
    sloth = GRID.time.column_nodes.sloth(
        NodeModel(GRID, POINT).columns_at(gathers.location), output.values
    )
    moveout = NmoOperator.with_stretch_mute(gathers, output, sloth, 1.5, 0.03)
    gradient = moveout.kernel_buffer(len(gathers))
    avo, by_time = moveout.kernel_buffer(2, len(gathers))
    avo[:] = np.random.default_rng(0).random(avo.shape) * (pairs == "avo")
    count = 1000 if pairs == "avo" else pairs
    value = kernel.misfit(
        *moveout.kernel_arguments(sloth), count, avo if avo.any() else avo[:0], gradient, by_time
    )
    expected, by_sloth = twins.misfit(moveout, sloth, count, avo)
    assert by_time.sum() == pytest.approx(value, rel=1e-5)
    assert value == pytest.approx(expected, rel=2e-5)
    np.testing.assert_allclose(gradient / 0.004**2, by_sloth, atol=2e-4 * np.abs(by_sloth).max())


@pytest.mark.parametrize("pairs", [1, 2, 5, 10, 1000, "avo"])
@pytest.mark.parametrize("factor", [1, 0.6, 1.7], ids=["at the mute", "faster", "slower"])
@pytest.mark.parametrize(("seed", "step", "size"), [(0, 0.005, 160), (1, 0.013, 64)])
def test_hyperbolic_kernel_matches_its_twin(pairs, factor, seed, step, size):
    gathers = twins.smooth_gathers(seed=seed)
    gathers.traces[:] = PackedTraces.from_floats(gathers.traces).unpack()
    output = TimeAxis(0.1, step, size)
    sloth = NodeModel(GRID, POINT).sloth(gathers.location, output.values)
    moveout = NmoOperator.with_stretch_mute(gathers, output, sloth, 1.5, 0.03)
    avo = moveout.kernel_buffer(len(gathers))
    avo[:] = np.random.default_rng(0).random(avo.shape) * (pairs == "avo")
    count = 1000 if pairs == "avo" else pairs
    found = compare_traces(
        TracePacker().pack(moveout), factor * sloth, None, pairs=count, avo_fraction=avo
    )
    expected, by_sloth = twins.misfit(moveout, factor * sloth, count, avo)
    assert found.by_time.sum() == pytest.approx(expected, rel=2e-5)
    without_avo, _ = twins.misfit(moveout, factor * sloth, count, 0 * avo)
    assert found.without_avo.sum() == pytest.approx(without_avo, rel=2e-5)
    tolerance = 2e-4 * np.abs(by_sloth).max()
    np.testing.assert_allclose(found.gradient[0] / 0.004**2, by_sloth, atol=tolerance)


def tabulated(seed):
    """An NMO operator, an AVO allowance, a table for 20 Hz and the sloth at the table's centre."""
    gathers = twins.smooth_gathers(seed=seed)
    gathers.traces[:] = PackedTraces.from_floats(gathers.traces).unpack()
    output = TimeAxis(0.1, 0.005, 160)
    sloth = NodeModel(GRID, POINT).sloth(gathers.location, output.values)
    moveout = NmoOperator.with_stretch_mute(gathers, output, sloth, 1.5, 0.03)
    avo = np.random.default_rng(0).random(sloth.shape, "f4")
    return moveout, avo, MisfitTable.about(moveout, sloth, 20, 1.5), sloth


@pytest.mark.parametrize("factor", [1, 0.8, 1.3])
@pytest.mark.parametrize("seed", [0, 1])
def test_misfit_table_is_near_the_exact_misfit(seed, factor):
    moveout, avo, table, sloth = tabulated(seed)
    found = table.interpolate(moveout, factor * sloth, avo)
    expected, by_sloth = twins.misfit(moveout, factor * sloth, 1000, avo)
    assert found.by_time.sum() == pytest.approx(expected, rel=2e-3)
    error = found.gradient[0] / 0.004**2 - by_sloth
    assert np.linalg.norm(error) < 0.03 * np.linalg.norm(by_sloth)


def test_misfit_table_matches_its_twin():
    moveout, avo, table, sloth = tabulated(0)
    centre = table.centre * 0.004**2
    np.testing.assert_allclose(centre, sloth, rtol=1e-3)
    t0 = moveout.output_time.values
    far_offset = moveout.gathers.offset[moveout.gathers.starts[1:] - 1, None]
    h = np.minimum(centre * far_offset**2, t0**2 * (1.5**2 - 1))
    width = centre * np.minimum(2 * np.sqrt(t0**2 + h) / h * CELL_PERIODS / 20, 0.2)
    random = np.random.default_rng(0)
    first_end = centre + width * (random.integers(-2, 3, centre.shape) - 0.5)
    ends = [
        compare_traces(moveout, first_end + k * width, None, pairs=1000, avo_fraction=avo)
        for k in (0, 1)
    ]
    slopes = [end.gradient[0] / 0.004**2 * width for end in ends]
    cubic = CubicHermiteSpline([0, 1], [end.by_time for end in ends], slopes)
    found = table.interpolate(moveout, first_end + 0.3 * width, avo)
    np.testing.assert_allclose(found.by_time, cubic(0.3), atol=2e-3)
    np.testing.assert_allclose(found.gradient[0] / 0.004**2 * width, cubic(0.3, 1), atol=5e-3)


def test_misfit_table_does_not_depend_on_earlier_calls():
    moveout, avo, table, sloth = tabulated(0)
    random = np.random.default_rng(0)
    for spread in (0.3, 0.01, 0.1, 0, 0.05):
        trial = sloth * np.exp(random.normal(0, spread, sloth.shape))
        found = table.interpolate(moveout, trial, avo)
        fresh = tabulated(0)[2].interpolate(moveout, trial, avo)
        np.testing.assert_array_equal(found.by_time, fresh.by_time)
        np.testing.assert_array_equal(found.gradient, fresh.gradient)


def test_misfit_table_reads_no_traces_for_a_small_step():
    moveout, avo, table, sloth = tabulated(0)
    table.interpolate(moveout, sloth, avo)
    expected = tabulated(0)[2].interpolate(moveout, 1.002 * sloth, avo)
    moveout.gathers.traces[:] = 0
    found = table.interpolate(moveout, 1.002 * sloth, avo)
    np.testing.assert_array_equal(found.by_time, expected.by_time)


@pytest.mark.slow
def test_kernels_match_their_twins_without_wide_vectors(request):
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    files = [
        f"{__file__}::test_kernel_matches_its_twin",
        f"{__file__}::test_hyperbolic_kernel_matches_its_twin",
        f"{__file__}::test_misfit_table_matches_its_twin",
        Path(__file__).parents[1] / "processing" / "test_moveout.py",
    ]
    if request.config.getoption("--all"):
        tests = Path(__file__).parents[1]
        files += [tests / "processing", tests / "coherence", tests / "test_kernels_beside_twins.py"]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *files]
    done = subprocess.run(command, env=os.environ | plain, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("pairs", [1, 3, "all", "avo"])
def test_gradient_is_exact_from_nodes_to_traces(pairs):
    conditioning = Conditioning(ConditioningSettings(), (5, 40), 22, 0.3, (1, 1))
    stage = Stage(low_pass=25, **{"avo": True} if pairs == "avo" else {"pairs": pairs})
    output = TimeAxis(0.1, 0.005, 160)
    gathers = twins.smooth_gathers()
    gathers.traces[:] = record(gathers.offset, gathers.time.values)
    point = 0.99 * np.broadcast_to(1600 + 700 * GRID.time.values, GRID.shape)
    chunk = objective.prepare_stage(gathers, NodeModel(GRID, point), conditioning, stage, output)
    assert chunk.avo_fraction.any() == (pairs == "avo")

    def function(nodes):
        return objective.misfit_and_gradient(chunk, NodeModel(GRID, nodes))

    direction = np.random.default_rng(0).uniform(0.2, 1, GRID.shape)
    twins.assert_second_order(function, point, direction, [8, 4, 2, 1])


@pytest.mark.parametrize("has_eta", [False, True], ids=["curved rays", "vti"])
@pytest.mark.parametrize("at_sea", [False, True], ids=["land", "sea"])
def test_gradient_is_exact_across_faulted_horizons_that_pinch_out(at_sea, has_eta):
    conditioning = Conditioning(ConditioningSettings(), (5, 40), 22, 0.3, (1, 1))
    gathers = twins.smooth_gathers()
    gathers.traces[:] = record(gathers.offset, gathers.time.values)
    lines = np.ones(1), np.arange(9.0)
    floor = Horizon(*lines, np.linspace(0.05, 0.1, 9)[None])
    wedge = Horizon(*lines, np.linspace(0.3, 0.5, 9)[None])
    faulted = Horizon(*lines, np.where(np.arange(9) < 4, 0.52, 0.45)[None])
    model = empty_model(GRID, WaterLayer(floor, 1500.0) if at_sea else None, wedge, faulted)
    shape = model.grid.shape
    v_interval = 1580 + 700 * model.nodes_at(GRID.locations).times.reshape(shape)
    v_interval += np.repeat([0, 60, -60], np.add(model.layering.intervals_per_layer, 1))
    model = replace(model, v_interval=v_interval)
    if has_eta:
        eta = np.full(shape, -0.02)
        model = LayeredVtiModel(model.grid, v_interval, eta, eta < 0, (1, 2), model.layering)
    model = model.with_ray_denominator(np.full(shape, 600.0))
    output = TimeAxis(0.1, 0.005, 160)
    chunk = objective.prepare_stage(gathers, model, conditioning, Stage(low_pass=25), output)

    def function(nodes):
        trial = replace(model, v_interval=nodes[..., : shape[2]])
        if has_eta:
            trial = replace(trial, eta_interval=nodes[..., shape[2] :])
        return objective.misfit_and_gradient(chunk, trial)

    direction = np.random.default_rng(0).uniform(0.2, 1, shape)
    point = v_interval
    if has_eta:
        point = np.dstack([v_interval, eta])
        direction = np.dstack([direction, 1e-3 * direction[..., ::-1]])
    twins.assert_second_order(function, point, direction, [8, 4, 2, 1])


@pytest.fixture
def prior():
    sensitivity = GRID.time.column_nodes.sensitivity(POINT[0, 0], OUTPUT.values)
    curvature = 1e3 * sensitivity.T @ sensitivity
    modes = SmoothingModes(
        GRID.shape, (200, 100), GRID.time.column_nodes.roughness_matrix(0.2, 3), curvature
    )
    return SmoothingPrior(modes, 1 + 5 * modes.wavenumber_squared**2, 2.0)


def test_preconditioner_has_its_adjoint(prior):
    twins.assert_adjoint(prior.forward, prior.adjoint, GRID.shape)


def test_preconditioner_diagonal_matches_the_curvature_it_undoes(prior):
    basis = np.array([prior.forward(e.reshape(GRID.shape)).ravel() for e in np.eye(POINT.size)])
    np.testing.assert_allclose(
        np.diag(np.linalg.inv(basis.T @ basis)), prior.diagonal().ravel(), rtol=1e-7
    )


def test_penalty_gradients_are_exact(prior):
    twins.assert_second_order(prior.penalty, POINT / 1e4, POINT**2 / 1e8, [0.1, 0.05, 0.025])
    trend = StackingVelocity.from_field(NodeModel(GRID, POINT), GRID.finer_in_time())
    width = np.full(trend.grid.shape, 0.01)
    guide = PrimaryGuide(trend, width, width, 2 * width)
    wall = np.arange(trend.grid.time.size) * 1e4
    for factor in (0.9, 1.005, 1.1):
        twins.assert_second_order(
            lambda nodes: guide.penalty(NodeModel(GRID, nodes), 0.7, wall),
            factor * POINT,
            POINT**2 / 3000,
            [0.002, 0.001, 0.0005],
        )
    assert guide.penalty(NodeModel(GRID, 1.015 * POINT), 0, wall)[0] == 0
    assert guide.penalty(NodeModel(GRID, 0.985 * POINT), 0, wall)[0] > 0
