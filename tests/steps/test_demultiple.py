"""With default settings, the velocities follow the primaries and not the multiples."""

import json

import numpy as np
import pytest
import segyio

import dsva
from dsva.cluster.executor import Executor
from dsva.commands.synthesize import mean_velocity_errors
from dsva.inversion import multiple_filter as filtering
from tests import anisotropy
from tests.layers import as_dataset, ricker, well_gathers

SLOWER = {"multiple_slowdown": 0.14, "crosslines": 8}


def traces(path):
    with segyio.open(path, ignore_geometry=True) as file:
        return file.trace.raw[:]


def findings(folder):
    return json.loads((folder / "summary.json").read_text())["multiples"]


@pytest.mark.parametrize(
    ("survey", "settings", "most"),
    [
        ({"multiples": 1, "seed": 21}, {}, 0.25),
        ({"multiples": 2, "seed": 22}, {}, 1),
        ({"multiples": 2, "seed": 23, "irregular": True, "signal_to_noise": 1}, {}, 1),
        ({"multiples": 2, "seed": 22}, {"methods": "surface"}, 1),
        ({"multiples": 2, "seed": 22}, {"start.v_rms": [[0, 1450], [3.5, 2300]]}, 1),
    ],
)
@pytest.mark.slow(quick=1)
def test_slower_multiples_do_not_capture_the_result(survey, settings, most, tmp_path):
    truth = dsva.synthesize(tmp_path / "a.sgy", SLOWER | survey)
    result = dsva.run(tmp_path / "a.sgy", tmp_path, settings)
    assert mean_velocity_errors(result, truth, 0.5, 3.1)["v_rms"] <= most
    found = findings(tmp_path)
    assert found["filtered"]
    assert max(found["tried"], key=lambda model: model["score"])["kept"]


@pytest.mark.parametrize(("seed", "eta"), [(19, 0.25), (20, 0)])
@pytest.mark.slow(quick=1)
def test_nonhyperbolic_primaries_are_not_taken_for_multiples(seed, eta):
    earth = anisotropy.blocks(seed, eta)
    gathers, truth = anisotropy.record(*earth, seed=seed, count=3, frequency=45, noise=0.1)
    found = dsva.estimate_velocity(gathers)
    assert found.v_rms.equals(dsva.estimate_velocity(gathers, {"multiples.remove": False}).v_rms)
    assert abs(found.v_rms / truth.v_rms - 1).sel(time=slice(0.4, 2.4)).mean() < 0.1


@pytest.mark.slow
def test_verm_and_symess_cycle_leads_off_the_multiples(tmp_path):
    truth = dsva.synthesize(tmp_path / "a.sgy", SLOWER | {"multiples": 1, "crosslines": 4})
    errors = []
    for rounds in (1, 5):
        settings = {"multiples": {"cycle": True, "rounds": rounds}, "dsva.objective": "adjacent"}
        result = dsva.run(tmp_path / "a.sgy", tmp_path, settings)
        errors.append(mean_velocity_errors(result, truth, 0.5, 3.1)["v_rms"])
    assert errors[1] < 1 < errors[0]
    assert findings(tmp_path)["cycle"][-1] < 0.01


def test_exports_and_stack_are_without_the_multiples(tmp_path, dsva_command):
    for name, strength in (("clean", 0), ("dirty", 2)):
        survey = SLOWER | {"crosslines": 3, "multiples": strength, "signal_to_noise": None}
        dsva.synthesize(tmp_path / f"{name}.sgy", survey)
        settings = {"products": ["gathers", "primaries"], "stack.conditioned": False}
        dsva.run(tmp_path / f"{name}.sgy", tmp_path / name, settings)
    assert dsva_command("export", "dirty", "--what", "multiples", "--out", "m.sgy")[0] == 0
    whole, primaries = (traces(f"dirty/flat-{what}.sgy") for what in ("gathers", "primaries"))
    np.testing.assert_allclose(primaries + traces("m.sgy"), whole, atol=1e-5)

    expected = traces("clean/flat-gathers.sgy")
    assert np.std(primaries - expected) < 0.3 * np.std(whole - expected)
    assert np.std(traces("clean/flat-primaries.sgy") - expected) < 0.1 * np.std(expected)
    dsva.run("dirty.sgy", "plain", {"multiples.remove": False, "stack.conditioned": False})
    assert findings(tmp_path / "plain") == {"filtered": False}
    stacks = [traces(f"{name}/stack.sgy").ravel() for name in ("clean", "dirty", "plain")]
    _, filtered, plain = np.corrcoef(stacks)[0]
    assert filtered > 0.9 > plain


@pytest.mark.parametrize("noise", [4, 0.5])
@pytest.mark.slow(quick=1)
def test_clean_data_are_left_alone(noise, tmp_path):
    dsva.synthesize(tmp_path / "a.sgy", {"crosslines": 8, "signal_to_noise": noise})
    looked, blind = (
        dsva.run(tmp_path / "a.sgy", tmp_path / str(remove), {"multiples.remove": remove})
        for remove in ("auto", False)
    )
    assert not findings(tmp_path / "auto")["filtered"]
    np.testing.assert_array_equal(looked.v_rms, blind.v_rms)


def test_chunks_that_stream_are_filtered_once_and_alike(tmp_path, monkeypatch):
    dsva.synthesize(tmp_path / "a.sgy", SLOWER | {"multiples": 1, "duration": 2, "fold": 24})
    gathers = dsva.ingest(tmp_path / "a.sgy", tmp_path / "g.zarr")
    whole = dsva.estimate_velocity(gathers)
    calls = []
    clean = filtering.clean

    def counted(chunk, *arguments):
        calls.append(len(chunk))
        return clean(chunk, *arguments)

    monkeypatch.setattr(filtering, "clean", counted)
    monkeypatch.setattr(Executor, "cache_bytes", 0)
    monkeypatch.setattr(Executor, "chunk_bytes", 2e5)
    np.testing.assert_allclose(dsva.estimate_velocity(gathers).v_rms, whole.v_rms, rtol=2e-4)
    assert len(calls) > 1
    assert sum(calls) == 8


@pytest.mark.parametrize("floor", [None, 0.5])
@pytest.mark.slow
def test_water_layer_train_over_a_well_log(floor, public_data):
    log = public_data / "models" / "viking-well4.txt"

    def v_rms(**physics):
        gathers, truth = well_gathers(log, floor, count=3, **physics)
        found = dsva.estimate_velocity(gathers).v_rms
        return (found / truth).sel(time=slice(1.2, 2.6))  # where the log has reflectors

    assert abs(v_rms(hyperbolic=True) - 1).mean() < 0.0025
    # With true rays the best hyperbola is not the RMS velocity, with multiples or without.
    assert abs(v_rms() / v_rms(bounces=0) - 1).mean() < 0.0025


@pytest.mark.slow
def test_multiples_under_a_sloping_sea_floor():
    random = np.random.default_rng(0)
    time = 0.004 * np.arange(701)
    offset = np.arange(1, 31) * 90.0
    floor = np.linspace(0.4, 0.9, 30)[:, None]
    layers = np.arange(0, 2.3, 0.09)
    speed = np.where(time < floor, 1490, 1750 + 900 * (time - floor))
    sums = np.cumsum(speed**2, axis=1) * 0.004
    amplitude = 0.03 * random.standard_normal((30, 30, 701))
    for below, strength in zip(layers, random.normal(size=len(layers)), strict=True):
        for gather, (water,) in enumerate(floor):
            for bounces, scale in enumerate([1, -1.2, 1]):
                t0 = water * (1 + bounces) + below
                total = np.interp(water + below, time, sums[gather]) + bounces * water * 1490**2
                arrival = np.sqrt(t0**2 + offset**2 * t0 / total)
                amplitude[gather] += strength * scale * ricker(time, arrival)
    found = dsva.estimate_velocity(as_dataset(amplitude, offset, time)).v_rms.values[0]
    error = np.abs(found / np.sqrt(sums / (time + 0.004)) - 1)
    assert error[(time > floor + 0.1) & (time < 2.5)].mean() < 0.005


@pytest.mark.slow
def test_viking_gather_follows_the_published_picks_and_says_where_it_cannot(public_data, tmp_path):
    path = public_data / "field" / "viking-gather.sgy"
    found = dsva.run(path, tmp_path).v_rms.squeeze().sel(time=slice(0.8, 2.1))
    picks = np.loadtxt(path.with_suffix(".published.csv"), delimiter=",", skiprows=1).T
    assert abs(found / np.interp(found.time, *picks) - 1).mean() < 0.05
    assert max(place["time"][0] for place in findings(tmp_path)["remaining"]) > 2.1


@pytest.mark.slow
def test_gulf_gather_loses_its_multiples_and_keeps_flat_primaries(public_data, tmp_path):
    applied = {"file": public_data / "picks" / "gulf-feet.par", "units": "ft/s"}
    given = {"units": "feet", "moveout_applied": applied}
    settings = {"input": given, "products": ["gathers", "primaries"]}
    field = dsva.run(public_data / "field" / "gulf-nmo-applied.su", tmp_path, settings).squeeze()
    whole, primaries = (traces(tmp_path / f"flat-{what}.sgy") for what in settings["products"])

    def flatness(values):
        return (values.mean(axis=0) ** 2).mean() / (values**2).mean()

    deep = np.s_[:, 940:1650]
    shallow = np.s_[:58, 465:900]
    assert np.var(primaries[deep]) < 0.27 * np.var(whole[deep])
    assert flatness(primaries[deep]) > 2 * flatness(whole[deep])
    assert flatness(primaries[shallow]) > flatness(whole[shallow]) > 0.5
    assert abs(field.v_rms / field.v_applied - 1).sel(time=slice(1.9, 6.3)).max() < 0.04


@pytest.mark.parametrize("conditioned", [True, False])
@pytest.mark.slow
def test_shared_search_does_not_depend_on_the_chunks(conditioned, tmp_path, monkeypatch):
    monkeypatch.setattr("dsva.survey.supergathers._NEIGHBOURHOODS_FROM", 0)
    small = {"crosslines": 14, "fold": 24, "duration": 1.6, "max_offset": 1600, "multiples": 1}
    dsva.synthesize(tmp_path / "a.sgy", small)
    settings = {"products": ["primaries"], "multiples.remove": True}
    for size in (0.12, 50):
        more = {"cluster.chunk_megabytes": size, "stack.conditioned": conditioned}
        monkeypatch.setattr("dsva.cluster.sizing.CPU_COUNT", 1)
        dsva.run(tmp_path / "a.sgy", tmp_path / str(size), settings | more)
    for name in ("stack.sgy", "flat-primaries.sgy"):
        one, other = (traces(tmp_path / size / name) for size in ("0.12", "50"))
        assert np.linalg.norm(one - other) < 0.002 * np.linalg.norm(one)
