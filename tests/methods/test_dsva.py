"""The main job with default settings, against known answers and a peer's picks."""

import json
import runpy

import numpy as np
import pytest
import segyio
import xarray as xr

import dsva
from dsva.commands.synthesize import DEMO_SURVEY, mean_velocity_errors
from dsva.inversion.descent import Descent

ONE_CHUNK = {"cluster.chunk_megabytes": 500}


@pytest.mark.parametrize(
    "survey",
    [{}, {"signal_to_noise": 0.5}, DEMO_SURVEY.model_dump()],
    ids=["S/N 4", "S/N 0.5", "3-D lens"],
)
@pytest.mark.slow(quick=1)
def test_synthetics_with_the_defaults(survey, tmp_path):
    truth = dsva.synthesize(tmp_path / "a.sgy", survey | {"seed": 7})
    gathers = dsva.ingest(tmp_path / "a.sgy", tmp_path / "g.zarr", ONE_CHUNK)
    errors = mean_velocity_errors(dsva.estimate_velocity(gathers, ONE_CHUNK), truth, 0.5, 3.1)
    assert errors["v_rms"] <= 0.15
    assert errors["v_interval"] <= 1.5


@pytest.mark.parametrize("factor", [0.75, 1.25, None], ids=["25% slow", "25% fast", "no start"])
@pytest.mark.slow(quick=1)
def test_the_descent_alone_converges_from_a_wrong_start(factor, tmp_path, monkeypatch):
    monkeypatch.delattr("dsva.steps.primaries.network.predict_primaries")
    monkeypatch.delattr("dsva.inversion.guide.PrimaryGuide.penalty")
    first_models = []
    run = Descent.run_stage
    monkeypatch.setattr(
        Descent,
        "run_stage",
        lambda self, model, *rest: first_models.append(model) or run(self, model, *rest),
    )
    truth = dsva.synthesize(tmp_path / "a.sgy", {"seed": 7, "crosslines": 40})
    mean = truth.v_interval.mean(["inline", "crossline"])[::50]
    start = factor and np.c_[mean.time, factor * mean].tolist()
    settings = {"primaries.guide": False, "start.v_interval": start}
    found = dsva.run(tmp_path / "a.sgy", tmp_path, settings)
    assert mean_velocity_errors(found, truth, 0.5, 3.1)["v_rms"] <= 0.15
    if factor:
        began = first_models[0].v_rms(np.array([[1.0, 20.0]]), np.array([2.0])).item()
        assert began / truth.v_rms[0, 19].sel(time=2.0) == pytest.approx(factor, abs=0.02)


@pytest.mark.parametrize(
    ("survey", "settings", "most"),
    [
        ({"arrivals": "ray"}, {}, 0.7),
        ({"signal_to_noise": None}, {}, 0.15),
        ({"frequency": 80, "sample_interval": 0.001, "duration": 1.2, "max_offset": 800}, {}, 0.15),
        ({"frequency": 10, "sample_interval": 0.008, "duration": 7, "max_offset": 8000}, {}, 0.3),
        ({}, {"dsva.objective": "adjacent"}, 0.6),
        ({}, {"dsva.stages": [{"low_pass": 15, "pairs": 2}, {"pairs": "all"}]}, 0.15),
    ],
)
@pytest.mark.slow
def test_other_physics_bands_and_objectives(survey, settings, most, tmp_path):
    truth = dsva.synthesize(tmp_path / "a.sgy", survey | {"crosslines": 24})
    result = dsva.run(tmp_path / "a.sgy", tmp_path, settings)
    end = float(truth.time[-1])
    assert mean_velocity_errors(result, truth, 0.15 * end, 0.88 * end)["v_rms"] < most
    stages = json.loads((tmp_path / "summary.json").read_text())["methods"][0]["stages"]
    assert stages[-1]["pairs"] == (1 if "dsva.objective" in settings else "all")


def test_bounds_hold_and_the_node_spacing_is_the_users(finished, tmp_path):
    (tmp_path / "max.csv").write_text("time,v_interval\n0,1900\n2,2500\n")
    model = {"inline_spacing": 99, "crossline_spacing": 99, "time_spacing": 0.5}
    settings = {"bounds": {"min": 1700, "max": tmp_path / "max.csv"}, "model": model}
    field = dsva.run(finished / "gathers.zarr", tmp_path, settings).v_interval
    assert field.min() >= 1699.99
    assert (field - (1900 + 300 * field.time)).max() == pytest.approx(0, abs=0.01)
    assert (field == field[0, 0]).all()
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["derived"]["nodes"] == [1, 1, 5]
    assert "sits on bounds.max" in summary["warnings"][0]


def test_noise_alone_is_called_doubtful(finished):
    gathers = xr.open_zarr(finished / "gathers.zarr").load()
    gathers.amplitude[:] = np.random.default_rng(0).standard_normal(gathers.amplitude.shape)
    assert "hardly more coherent than noise" in dsva.estimate_velocity(gathers).warnings[0]


@pytest.mark.slow
@pytest.mark.xfail(reason="land-cdp700 reaches 0.94 of the peer's coherence")
def test_field_gathers_are_as_flat_as_with_madagascars_picks(public_data, tmp_path):
    coherence = runpy.run_path(str(public_data.parent / "tools" / "coherence.py"))["coherence"]
    windows = {
        "land-cdp700.su": (0.7, 1.8),
        "texas-offshore.sgy": (0.5, 2.7),
        "louisiana-offshore.sgy": (0.5, 3.4),
    }
    ratios = []
    for name, window in windows.items():
        path = public_data / "field" / name
        result = dsva.run(path, tmp_path).squeeze()
        gather = xr.open_zarr(tmp_path / "gathers.zarr").squeeze()
        time = result.time.values
        peer = np.interp(
            time, *np.loadtxt(path.with_suffix(".madagascar.csv"), delimiter=",", skiprows=1).T
        )
        ours, theirs = (
            coherence(gather.amplitude.values, gather.offset.values, time, v_rms, window)
            for v_rms in (result.v_rms.values, peer)
        )
        ratios.append(ours / theirs)
        assert 1400 <= result.v_interval.min() < result.v_interval.max() <= 7000
    assert min(ratios) >= 0.97


@pytest.mark.slow
def test_raw_land_line_stacks_to_continuous_reflectors(public_data, tmp_path):
    path = public_data / "field" / "east-texas-line.sgy"
    result = dsva.run(path, tmp_path, {"conditioning.band": [15, 60]})
    middle = result.v_rms.isel(inline=0, crossline=32).sel(time=[0.6, 2.1])
    np.testing.assert_allclose(middle, [1900, 2800], rtol=0.07)
    with segyio.open(tmp_path / "stack.sgy") as file:
        stack = file.trace.raw[20:45][:, 300:1100]
    assert np.corrcoef(stack[:-2].ravel(), stack[2:].ravel())[0, 1] > 0.5


@pytest.mark.parametrize(
    ("name", "units"), [("gulf-nmo-applied.su", "feet"), ("ogs-depth-gather.su", None)]
)
@pytest.mark.slow
def test_gathers_that_are_already_flat_are_refused(name, units, public_data, tmp_path):
    with pytest.raises(dsva.InputError, match="no moveout"):
        dsva.run(public_data / "field" / name, tmp_path, {"input.units": units})


@pytest.mark.slow
def test_flat_gathers_in_unstated_feet_are_poor_and_name_the_setting(public_data, tmp_path):
    """In metres, their multiples have the moveout of plausible primaries."""
    dsva.run(public_data / "field" / "gulf-nmo-applied.su", tmp_path)
    verdict = json.loads((tmp_path / "summary.json").read_text())["verdict"]
    assert verdict["level"] == "poor"
    assert "input.units=feet" in verdict["text"]


@pytest.mark.slow
def test_sloping_sea_floor_is_followed_from_one_start_for_the_whole_line():
    random = np.random.default_rng(0)
    time = 0.004 * np.arange(751)
    offset = np.linspace(100, 3000, 30)
    floor = np.linspace(0.3, 1.5, 50)[:, None]
    v_interval = np.where(time < floor, 1490, 1700 + 800 * (time - floor))
    v_rms = np.sqrt(np.cumsum(v_interval**2, axis=1) / np.arange(1, 752))
    amplitude = 0.05 * random.standard_normal((1, 50, 30, 751))
    for below, strength in zip(np.arange(0, 2.7, 0.07), random.normal(size=39), strict=True):
        at = np.minimum((floor + below) / 0.004, 750).astype(int)
        arrival = np.hypot(floor + below, offset / np.take_along_axis(v_rms, at, 1))
        phase = np.minimum((np.pi * 25 * (time - arrival[..., None])) ** 2, 50)
        amplitude += strength * (1 - 2 * phase) * np.exp(-phase)
    slots = ("inline", "crossline", "slot")
    gathers = xr.Dataset(
        {
            "amplitude": ((*slots, "time"), amplitude),
            "offset": (slots, np.tile(offset, (1, 50, 1))),
        },
        {"inline": [1], "crossline": np.arange(50), "time": time},
    )
    error = np.abs(dsva.estimate_velocity(gathers).v_rms.values[0] / v_rms - 1)
    assert error[(time > floor + 0.1) & (time < 2.7)].mean() < 0.004


@pytest.mark.slow
def test_early_stages_on_a_subset_end_where_all_the_gathers_do(finished, tmp_path, monkeypatch):
    """Chunks are so small, and the subset so thin, that some chunks hold none of it."""
    monkeypatch.setattr("dsva.methods.dsva.tuning.TRACES_PER_NODE", 1)
    monkeypatch.setattr("dsva.methods.dsva.tuning.MIN_SAMPLE_TRACES", 200)
    monkeypatch.setattr("dsva.methods.azimuth.tuning.TRIAL_TRACES", 200)
    monkeypatch.setattr("dsva.cluster.sizing.chunk_bytes", lambda *_: 1e5)
    found = dsva.run(finished / "gathers.zarr", tmp_path).v_rms
    stages = json.loads((tmp_path / "summary.json").read_text())["methods"][0]["stages"]
    assert stages[0]["share"] < 0.5 < stages[-1]["share"] == 1
    change = found / xr.open_zarr(finished / "velocity.zarr").v_rms - 1
    assert abs(change.sel(time=slice(0.4, 1.8))).mean() < 0.001
