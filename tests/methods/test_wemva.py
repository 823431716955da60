"""The method `wemva` on bent rays."""

import json
import tracemalloc
from functools import partial
from math import inf

import numpy as np
import pytest
import segyio
import xarray as xr

import dsva
from benchmarks.depth import earths, scores
from dsva.cluster.sizing import ClusterSize
from dsva.inversion.optimize import OptimiserResult
from dsva.methods.wemva import blocks, graph, layout, stage
from dsva.methods.wemva.grid import WavefieldGrid
from dsva.methods.wemva.update import SplineUpdate, to_survey_axes
from dsva.methods.wemva.work_plan import WorkPlan
from dsva.velocity.volume import BinGrid, DepthVolume
from dsva.workflow import run as running
from tests import bending, twins

DEPTHS = [260, 430, 640, 820, 1000]
SLOW = [[0, 0.86 * 1845], [2000, 0.86 * 3045]]
WEMVA = {"methods": "wemva", "start.v_depth": SLOW, "depth.max": 1200}
BRIEF = {"wemva": {"stages": [{"max_frequency": 13, "spacing": [2400, 1200], "damping": 0.3}]}}


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    monkeypatch.setattr(running, "_MIGRATION_LOAD", 0)


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tilted")
    survey = (1, 61), (40, 40), np.arange(80, 1441, 80), DEPTHS, 1.5, 14
    bending.write_survey(folder / "a.sgy", bending.tilted, *survey)
    dsva.ingest(folder / "a.sgy", folder / "gathers.zarr")
    return folder / "gathers.zarr"


@pytest.fixture(scope="module")
def result(line):
    dsva.run(line, line.parent, WEMVA | {"cluster.workers": 2})
    return line.parent


def left(folder):
    """The fraction of the starting velocity error that remains."""
    found = xr.open_zarr(folder / "depth.zarr")
    before, after = bending.remaining(found, bending.tilted, SLOW, (300, 2100), (0, 1000))
    return after / before


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def test_a_tilted_gradient_comes_back_from_a_slow_start(result):
    assert left(result) < 0.25
    before, after = summary(result)["methods"][0]["focus"]
    assert after > 1.3 * before
    assert summary(result)["depth_quality"]["remaining_moveout"] < 1.6
    assert {"depth start", "depth result", "depth evidence"} <= {*dsva.figures(result)}
    time = xr.open_zarr(result / "velocity.zarr").sel(time=0.6, crossline=31)
    assert float(time.v_interval[0]) == pytest.approx(1844 * np.exp(0.18), rel=0.04)


def test_migration_alone_puts_reflectors_at_their_depth(line, tmp_path, dsva_command):
    x, z = np.meshgrid(40.0 * np.arange(61), 20.0 * np.arange(70), indexing="ij")
    bending.tilted(0, x, z).astype("<f4").tofile("true.f32")
    start = {"file": "true.f32", "domain": "depth", "grid": {"shape": [70, 61], "step": [20]}}
    settings = {"methods": "wemva", "wemva.update": False, "depth": {"max": 1200, "step": 10}}
    dsva.run(line, tmp_path, settings | {"start": start})
    found = xr.open_zarr("depth.zarr").squeeze()
    np.testing.assert_allclose(found.v_interval, bending.tilted(0, found.cdp_x, found.depth), 1e-5)
    envelope = xr.apply_ufunc(
        lambda a: abs(np.fft.ifft(np.fft.rfft(a), a.shape[-1])), found.image.load()
    )
    for depth in DEPTHS[1:]:
        crest = envelope[10:-10].sel(depth=slice(depth - 80, depth + 80)).idxmax("depth")
        assert abs(crest - depth).mean() < 10

    for what in ("image", "offset-gathers", "angle-gathers"):
        assert dsva_command("export", ".", "--what", what, "--out", f"x-{what}.sgy")[0] == 0
    for name in ("image.sgy", "x-image.sgy"):
        np.testing.assert_array_equal(segyio.tools.cube(name)[0], found.image)
    with segyio.open("x-offset-gathers.sgy") as file:
        np.testing.assert_allclose(file.offsets, found.half_offset, atol=0.51)
        np.testing.assert_array_equal(segyio.tools.cube(file)[0], found.offset_image)
    with segyio.open("x-angle-gathers.sgy") as file:
        assert file.offsets.tolist() == list(range(0, 35, 2))
        gather = segyio.tools.cube(file)[0, 30, :, 55:90]
    assert np.corrcoef(gather[0], gather[12])[0, 1] > 0.9


@pytest.mark.slow
def test_the_depth_model_is_exported_and_starts_another_run(result, line, dsva_command):
    found = xr.open_zarr(result / "depth.zarr")
    step = float(found.depth[1])
    flags = "--what", "interval", "--domain", "depth", "--step", step
    assert dsva_command("export", result, *flags, "--out", "v.sgy")[0] == 0
    np.testing.assert_allclose(segyio.tools.cube("v.sgy"), found.v_interval, 1e-6)
    status, _, message = dsva_command("export", result / "depth.zarr", "--out", "v.par")
    assert (status, "--what interval" in message) == (2, True)
    settings = {"methods": "wemva", "wemva.update": False, "depth": {"max": 1200, "step": step}}
    dsva.run(line, "again", settings | {"start.file": result / "depth.zarr"})
    np.testing.assert_allclose(xr.open_zarr("again/depth.zarr").v_interval, found.v_interval, 1e-3)


def test_a_second_run_keeps_the_image(result, line):
    dsva.run(line, result, WEMVA)
    assert {"depth.zarr", "image.sgy"} <= {*summary(result)["kept"]}


@pytest.mark.slow
def test_a_stopped_descent_resumes_where_it_was(line, tmp_path, monkeypatch):
    calls = []
    evaluate = graph.WaveMigration.evaluate

    def counted(*arguments):
        calls.append(None)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return evaluate(*arguments)

    monkeypatch.setattr(graph.WaveMigration, "evaluate", counted)
    stop = 0
    expected = dsva.run(line, tmp_path / "whole", WEMVA | BRIEF).v_rms.values
    whole = len(calls)
    stop = len(calls) + 5
    with pytest.raises(KeyboardInterrupt):
        dsva.run(line, tmp_path / "cut", WEMVA | BRIEF)
    np.testing.assert_allclose(
        dsva.run(line, tmp_path / "cut", WEMVA | BRIEF).v_rms, expected, 1e-6
    )
    assert len(calls) == 2 * whole + 1


@pytest.mark.parametrize(
    "settings",
    [
        {"wemva.optimiser": "steepest"},
        {"wemva.objective": "plain", "wemva.alpha": 0.2},
        {"methods": ["dsva", "wemva"], "start.v_depth": None},
    ],
    ids=str,
)
@pytest.mark.slow
def test_other_routes_improve_the_start_too(settings, line, tmp_path):
    dsva.run(line, tmp_path, WEMVA | BRIEF | settings)
    assert left(tmp_path) < 0.5


def test_a_stage_that_leaves_the_gathers_less_flat_is_not_kept(line, tmp_path, monkeypatch):
    monkeypatch.setattr(
        stage,
        "minimise",
        lambda _, start, *rest: OptimiserResult(start - 0.1, objective_history=[1]),
    )
    dsva.run(line, tmp_path, WEMVA | BRIEF)
    assert left(tmp_path) == pytest.approx(1, abs=1e-4)
    assert any("its start is kept" in warning for warning in summary(tmp_path)["warnings"])
    assert summary(tmp_path)["verdict"]["level"] == "poor"


@pytest.mark.parametrize("method", ["wemva", "crp"])
@pytest.mark.slow
def test_a_good_start_over_a_fold_gets_better(method, tmp_path):
    earth = earths.fold()
    earth.velocity.astype("<f4").tofile(tmp_path / "a.f32")
    model = {"file": tmp_path / "a.f32", "shape": earth.velocity.shape[::-1], "step": earth.step}
    survey = {"max_offset": 1800, "duration": 1.4, "frequency": 15, "sample_interval": 0.008}
    dsva.synthesize(tmp_path / "a.sgy", survey | {"model": model, "signal_to_noise": 10})
    found = scores.run(earth, tmp_path / "a.sgy", tmp_path, [method])
    assert found.result < {"crp": 1.2, "wemva": 1.75}[method] < found.start
    assert found.covered > 80


@pytest.mark.parametrize("water", [100, "start"])
@pytest.mark.slow
def test_water_and_bounds_hold(water, line, tmp_path):
    start = [[0, 1500], [90, 1500], [100, 1650], SLOW[1]]
    given = {
        "start.v_depth": start,
        "depth.water_depth": water,
        "depth.step": 20,
        "bounds.max": 2400,
    }
    dsva.run(line, tmp_path, WEMVA | BRIEF | given)
    found = xr.open_zarr(tmp_path / "depth.zarr").v_interval
    np.testing.assert_allclose(found.sel(depth=slice(80)), 1500)
    assert found.sel(depth=100).mean() > 1700
    assert 2390 < found.max() <= 2400


@pytest.mark.parametrize("tailed", [False, True])
def test_the_penalty_has_its_gradient_and_only_a_tailed_one_spares_large_changes(tailed):
    change, damping = np.random.default_rng(0).uniform(0.1, 3, (2, 40))
    function = partial(stage.damping_penalty, damping=damping, heavy_tailed=tailed)
    twins.assert_second_order(function, change, np.ones(40), [0.04, 0.02, 0.01])
    assert function(0.001 * change)[0] == pytest.approx(0.5e-6 * damping @ change**2, rel=1e-4)
    growth = function(200 * change)[0] / function(100 * change)[0]
    assert growth == pytest.approx(2 if tailed else 4, rel=0.01)


def test_the_change_of_the_model_has_its_gradient(line, tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(layout, "plan_stages", lambda depth, *_: seen.append(depth) or [])
    dsva.estimate_velocity(xr.open_zarr(line), WEMVA | {"depth.water_depth": 100})
    beds = seen[0].start.with_values(np.log(seen[0].start.values / 2000) / 20)
    update = SplineUpdate.from_start(seen[0], [(2000, 1000), (600, 300)], beds)
    weights = np.random.default_rng(0).random(seen[0].start.values.shape)
    random = np.random.default_rng(1)

    def function(nodes):
        return (weights * (v := update.velocity(nodes))).sum(), update.adjoint_at(v)(weights)

    nodes, direction = random.uniform(0, 0.03, (2, sum(update.node_counts)))
    twins.assert_second_order(function, nodes, direction, [1, 0.5, 0.25])


@pytest.fixture(scope="module")
def small_3d():
    def write(path, heading, shape=(5, 16), bins=(90, 60)):
        def layers(y, x, z):
            return 2000 + 0.4 * z + 0 * x

        survey = shape, bins, np.arange(100, 901, 100), [250, 420, 600], 0.9, 12
        bending.write_survey(path, layers, *survey, heading=heading)
        return {"methods": "wemva", "start.v_depth": [[0, 1800], [1000, 2160]], "depth.max": 700}

    return write


@pytest.mark.slow
def test_a_3d_result_depends_on_neither_the_numbering_nor_the_workers(small_3d, tmp_path):
    stages = [{"max_frequency": 13, "spacing": [1500, 1500], "damping": 0.3}]
    stage = {"max_iterations": 3, "stages": stages}
    settings = small_3d(tmp_path / "a.sgy", 1) | {"wemva": stage | {"max_frequency": 13}}
    small_3d(tmp_path / "b.sgy", 1j, (16, 5), (60, 90))
    dsva.run(tmp_path / "a.sgy", tmp_path / "a", settings)
    cut = {"cluster": {"workers": 2, "chunk_megabytes": 0.05}}
    dsva.run(tmp_path / "a.sgy", tmp_path / "cut", settings | cut)
    dsva.run(tmp_path / "b.sgy", tmp_path / "b", settings)
    one, two, turned = (xr.open_zarr(tmp_path / name / "depth.zarr") for name in ("a", "cut", "b"))
    assert one.v_interval.sel(depth=slice(200, 500)).mean() > 1.04 * 1926
    np.testing.assert_allclose(two.v_interval, one.v_interval, 2e-4)
    np.testing.assert_allclose(two.image, one.image, atol=0.01 * float(one.image.max()))
    np.testing.assert_allclose(turned.v_interval.values.swapaxes(0, 1), one.v_interval, 0.02)
    assert (
        np.corrcoef(turned.image.values.swapaxes(0, 1).ravel(), one.image.values.ravel())[0, 1]
        > 0.9
    )
    assert not any(
        "azimuth" in warning for name in "ab" for warning in summary(tmp_path / name)["warnings"]
    )


def test_a_dry_run_prints_the_cost_and_warns_of_other_azimuths(small_3d, tmp_path, dsva_command):
    small_3d(tmp_path / "a.sgy", np.exp(0.6j))
    status, out, log = dsva_command("run", "a.sgy", "--set=methods=wemva", "--dry-run")
    assert status == 0
    assert "share one azimuth" in log
    header, *rows, total = out.splitlines()[-7:]
    assert "Task, GB" in header
    hours = sum(float(row.split()[-1]) for row in rows)
    assert float(total.split()[1]) == pytest.approx(hours, rel=0.02)
    assert not (tmp_path / "results" / "depth.zarr").exists()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (
            {
                "cluster": {"workers": 1, "memory": "500MB"},
                "depth.step": 0.1,
                "wemva.half_offset": 3000,
            },
            "Raise cluster.memory",
        ),
        ({"cluster.workers": 1, "wemva.resource": "BIG"}, "No worker has the Dask resource"),
        ({"wemva.max_frequency": 200}, "cannot end its band"),
        ({"depth.water_depth": 5000}, "water reaches"),
        ({"depth.step": 500}, "under 8 steps"),
    ],
)
@pytest.mark.slow
def test_what_cannot_run_is_refused(settings, words, line, tmp_path):
    with pytest.raises(dsva.InputError, match=words):
        dsva.run(line, tmp_path, WEMVA | settings)
    assert not (tmp_path / "velocity.zarr").exists()


@pytest.mark.parametrize("memory", [inf, 4.8e8])
def test_a_task_stays_within_its_stated_memory(memory):
    grid = WavefieldGrid(40.0, 100, 30, 6, 40.0, 4, 40.0, 49, 0.2, (5, 16))
    plan = WorkPlan.for_grid(grid, ClusterSize("local", 1, 1, memory))
    (y, x, z) = grid.model_axes
    assert (plan.stored_depth_steps == 49) == (memory == inf)

    frame = BinGrid((np.arange(4.0), np.arange(100.0)), (40, 40))
    axes = to_survey_axes(frame, 1, (y, x, z))
    strip = plan.strips[0]
    fields = [DepthVolume((np.zeros(1),) * 3, np.full((1, 1, 1), v)) for v in (2e3, 1e3, 3e3, 1.0)]

    def task():
        update = SplineUpdate(frame, z[-1], fields, axes, [(1e4, 1e4)])
        block = blocks.build_model_block(update, np.zeros(1), np.full(len(z), 1900.0), strip, 1)
        group = blocks.assemble_batches(strip, plan.frequency_groups[0])
        image = blocks.migrate(group, block, is_deepest_slab=True, fields_above=[])
        blocks.migrate_gradient(group, block, image.conj(), plan.stored_depth_steps, [], [])

    task()
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.5 * plan.task_bytes < peak < plan.task_bytes
