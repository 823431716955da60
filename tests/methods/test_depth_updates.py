"""What both depth methods share: offsets left out of the fit, the prior, and the deviation."""

import json

import numpy as np
import pytest
import xarray as xr

import dsva
from dsva.imaging.migration_input import MigrationInput
from dsva.methods.wemva import stage
from dsva.workflow import run as running
from tests import bending, layers

SLOW = [[0, 0.94 * 1845], [2000, 0.94 * 3045]]
SETTINGS = {"start.v_depth": SLOW, "depth.max": 1200}
OFFSETS = np.arange(80, 1441, 80)
LEFT_OUT = OFFSETS[[4, 8, 12, 16]]
BRIEF = {
    "crp": {"max_iterations": 1, "range": 10, "step": 2},
    "wemva": {
        "max_iterations": 3,
        "stages": [{"max_frequency": 13, "spacing": [2400, 1200], "damping": 0.3}],
    },
}


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    monkeypatch.setattr(running, "_MIGRATION_LOAD", 0)


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    path = tmp_path_factory.mktemp("tilted") / "a.sgy"
    survey = (1, 61), (40, 40), OFFSETS, [260, 430, 640, 820, 1000], 1.5, 14
    bending.write_survey(path, bending.tilted, *survey)
    return path


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def velocity(folder):
    return xr.open_zarr(folder / "depth.zarr").v_interval.load()


def gathers_of(arrivals, offset, count=41):
    """A line of equal gathers with a little noise, from the arrival times of each event."""
    time = 0.004 * np.arange(400)
    traces = sum(layers.ricker(time, arrival, 18) for arrival in arrivals)
    noise = 0.03 * np.random.default_rng(0).standard_normal((count, *traces.shape))
    return layers.as_dataset(traces + noise, offset, time)


@pytest.mark.parametrize("method", ["crp", "wemva"])
@pytest.mark.slow(quick=1)
def test_an_update_that_only_the_fitted_offsets_ask_for_is_not_kept(method, tmp_path):
    """The start suits the left-out offsets, and all other offsets are 5% faster."""
    speed = np.where(np.isin(OFFSETS, LEFT_OUT), 2000, 2100)
    arrivals = [np.hypot(time, OFFSETS / speed) for time in (0.5, 0.75, 1.0)]
    layers.write_gathers(tmp_path / "a.sgy", gathers_of(arrivals, OFFSETS))
    start = {"start.v_depth": [[0, 2000], [2000, 2000]], "depth.max": 1300}
    dsva.run(tmp_path / "a.sgy", tmp_path, start | {"methods": method} | BRIEF)

    np.testing.assert_allclose(velocity(tmp_path), 2000)
    found = summary(tmp_path)
    assert found["methods"][-1]["left_out"]["significance"] < 0
    assert found["methods"][-1].get("stopped") != "converged"
    assert "the model that it started from" in found["verdict"]["text"]


@pytest.mark.parametrize("method", ["crp", "wemva"])
@pytest.mark.slow
def test_the_left_out_offsets_do_not_reach_the_update(method, line, tmp_path, monkeypatch):
    migrated = set()
    load = MigrationInput.load

    def record_offsets(*arguments):
        gathers = load(*arguments)
        migrated.update(gathers.offset.tolist())
        return gathers

    def stop_before_the_check(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(MigrationInput, "load", record_offsets)
    monkeypatch.setattr(f"dsva.methods.{method}.solve.accept_update", stop_before_the_check)
    with pytest.raises(KeyboardInterrupt):
        dsva.run(line, tmp_path, SETTINGS | BRIEF | {"methods": method})
    assert migrated == {*OFFSETS} - {*LEFT_OUT}


@pytest.mark.slow
def test_wemva_after_crp_stays_within_the_deviation_of_crp(line, tmp_path, monkeypatch):
    changes = []
    run_stage = stage.StageSolver.run

    def record_change(solver, *arguments):
        result = run_stage(solver, *arguments)
        spacings = [each.spacing for each in solver.stages]
        update = stage.SplineUpdate.from_start(solver.depth, spacings, result["beds"])
        start = solver.depth.start
        std = solver.depth.start_std.on_axes(start.axes).values
        changes.append(np.log(update.velocity(result["nodes"]) / start.values) / std)
        return result

    monkeypatch.setattr(stage.StageSolver, "run", record_change)
    errors = []
    for chain in (["crp"], ["crp", "wemva"]):
        dsva.run(line, tmp_path, SETTINGS | {"methods": chain})
        found = xr.open_zarr(tmp_path / "depth.zarr")
        errors.append(bending.remaining(found, bending.tilted, SLOW, (300, 2100), (0, 1000))[1])
    assert [each["window"] for each in summary(tmp_path)["methods"][-1]["stages"]] == [0.4, 0.25]
    assert 0 < np.sqrt(np.mean(changes[-1] ** 2)) < 1
    assert errors[1] < errors[0] + 0.05


@pytest.mark.slow
def test_events_that_no_velocity_flattens_raise_the_deviation(tmp_path):
    deviations = []
    for name, wobble in (("flat", 0), ("wavy", 0.014)):
        delay = wobble * np.sin(OFFSETS / 110)
        arrivals = [np.hypot(time, OFFSETS / 2000) + delay for time in (0.5, 0.75, 1.0)]
        layers.write_gathers(tmp_path / f"{name}.sgy", gathers_of(arrivals, OFFSETS))
        settings = {"start.v_depth": [[0, 2000], [2000, 2000]], "depth.max": 1300}
        settings |= {"methods": "crp", "crp.update": "none", "statics.residual": False}
        dsva.run(tmp_path / f"{name}.sgy", tmp_path / name, settings)
        deviations.append(summary(tmp_path / name)["depth_quality"]["deviation"])
    assert deviations[0] < 1.5 and deviations[1] > 3


@pytest.mark.slow
def test_the_water_of_the_start_is_kept_and_no_spike_grows_under_it(tmp_path):
    offset = np.arange(100.0, 1700, 80)
    speeds = np.array([1480.0, 2000, 2000, 2000])
    thickness = np.array([300.0, 250, 250, 250])
    arrivals = [layers.rays(thickness[:n], speeds[:n], offset)[0] for n in (1, 2, 3, 4)]
    layers.write_gathers(tmp_path / "a.sgy", gathers_of(arrivals, offset, count=61))
    start = [[0, 1485], [299, 1485], [300, 1800], [2000, 1800]]
    settings = {"methods": "crp", "start.v_depth": start, "depth.max": 1200}
    dsva.run(tmp_path / "a.sgy", tmp_path, settings | {"multiples.remove": False})
    found = velocity(tmp_path).isel(crossline=slice(15, 45))
    np.testing.assert_allclose(found.sel(depth=slice(280)), 1485)
    np.testing.assert_allclose(found.sel(depth=slice(310, 1000)), 2000, rtol=0.03)
