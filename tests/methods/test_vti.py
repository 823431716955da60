"""The method `vti` on exact elastic rays, with default settings."""

import json
from pathlib import Path

import numpy as np
import pytest
import segyio
import xarray as xr

import dsva
from dsva.inversion import non_stretch
from tests.anisotropy import TIME, blocks, errors, marmousi, record
from tests.layers import write_gathers

VTI = {"methods": "vti"}


@pytest.mark.parametrize(
    ("seed", "methods", "dense"),
    [(30, "vti", True), (31, ["dsva", "vti"], True), (32, "vti", False)],
)
def test_layers_come_back(seed, methods, dense):
    gathers, truth = record(*blocks(seed), seed=seed, count=6, dense=dense)
    found = dsva.estimate_velocity(gathers, {"methods": methods})
    assert (errors(found, truth)[:4] < [0.6, 0.025, 0.05, 0.05]).all()


def test_isotropic_layers_have_effective_eta_and_no_interval_eta():
    gathers, truth = record(*blocks(33, 0), seed=33, count=6)
    found = dsva.estimate_velocity(gathers, VTI)
    assert (errors(found, truth)[:4] < [0.6, 0.01, 0.03, 0.03]).all()
    assert found.eta.sel(time=2.2).mean() > 0.7 * truth.eta.sel(time=2.2) > 0.01


@pytest.mark.slow
def test_a_marmousi_column(public_data):
    v, eta, last = marmousi(public_data / "models", 400)
    gathers, truth = record(v, eta, last, count=3, delta=0)
    assert (errors(dsva.estimate_velocity(gathers, VTI), truth, last)[:2] < [1.2, 0.03]).all()


@pytest.mark.slow
def test_multiples_are_filtered_without_the_bent_primaries():
    """Without the filter, the velocity is 12% off."""
    found = []
    for seed in (10, 11, 12):
        v, eta = blocks(seed)
        gathers, truth = record(v, eta, seed=seed, count=4)
        slower = record(0.82 * v, eta / 2, seed=50 + seed, count=4, noise=0, spread=2 / 0.82)[0]
        gathers["amplitude"] = gathers.amplitude + slower.amplitude.values
        found.append(errors(dsva.estimate_velocity(gathers, VTI), truth)[:2])
    assert (np.mean(found, axis=0) < [0.6, 0.025]).all()


@pytest.mark.parametrize(("spread", "words"), [(0.6, "held at vti.prior below"), (0.015, "cannot")])
def test_short_offsets_hold_eta_at_its_prior(spread, words):
    gathers, _ = record(*blocks(34), seed=34, count=2, spread=spread)
    found = dsva.estimate_velocity(gathers, VTI | {"vti.prior": 0.07, "start.v_rms": 2000})
    assert sum(words in warning for warning in found.warnings) == 1
    deep = found.sel(time=slice(1.9, None))
    assert deep.eta_held.all()
    np.testing.assert_allclose(deep.eta_interval, 0.07, atol=1e-6)
    assert found.eta_held.sel(time=0.8).all() == (words == "cannot")


@pytest.mark.parametrize("all_are_weak", [False, True], ids=["as found", "no wavelet stands out"])
def test_noise_alone_gives_no_picks_and_says_so(all_are_weak, monkeypatch):
    if all_are_weak:
        monkeypatch.setattr(non_stretch, "_STACK_GAIN_RANGE", (1e3, 2e3))
    gathers, _ = record(*blocks(0), count=1, noise=1e3)
    found = dsva.estimate_velocity(gathers, VTI | {"vti.gate": 0.2, "multiples.remove": False})
    assert any("found no reflection" in warning for warning in found.warnings)
    assert np.isfinite(found.eta).all()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("vti")
    gathers, truth = record(*blocks(35), seed=35, count=4, dense=False)
    write_gathers(folder / "a.sgy", gathers)
    settings = VTI | {"vti.delta": 0.05, "products": "gathers", "stack.conditioned": False}
    return folder, dsva.run(folder / "a.sgy", folder, settings), truth, settings


def test_picks_are_the_reflections_and_can_start_a_run(run, tmp_path):
    folder, _, truth, _ = run
    picks = np.genfromtxt(folder / "vti-picks.csv", delimiter=",", names=True, skip_header=1)
    np.testing.assert_allclose(picks["time"], np.tile(0.4 * np.arange(1, 7), 4), atol=0.02)
    for name, most in (("v_rms", 25), ("eta", 0.03), ("eta_interval", 0.07)):
        assert abs(picks[name] - np.interp(picks["time"] - 0.012, TIME, truth[name])).mean() < most
    again = dsva.run(folder / "gathers.zarr", tmp_path, {"start.file": folder / "vti-picks.csv"})
    assert "eta" not in again


def test_gathers_and_stack_are_flat_where_hyperbolae_are_not(run):
    folder, found, _, _ = run
    gathers = xr.open_zarr(folder / "gathers.zarr")
    bent = dsva.nmo(gathers, found)
    with segyio.open(folder / "flat-gathers.sgy", ignore_geometry=True) as file:
        np.testing.assert_allclose(
            file.trace.raw[:].ravel(), bent.amplitude.values.ravel(), atol=1e-5
        )
    stack = segyio.tools.cube(folder / "stack.sgy")
    at = np.arange(200, 601, 100)
    np.testing.assert_allclose(stack[..., at], dsva.stack(bent)[..., at], atol=0.03)
    assert abs(stack[..., at]).min() > 0.3

    def power(velocity):
        return float((dsva.stack(dsva.nmo(gathers, velocity))[..., at] ** 2).sum())

    assert power(found) > 1.3 * power(dsva.estimate_velocity(gathers))
    assert power(found) > power(found.drop_vars("eta_denominator")) > 1.5 * power(found[["v_rms"]])


def test_delta_gives_depth_and_exports_carry_eta(run, dsva_command):
    folder, found, truth, _ = run
    depth = float(truth.v_interval[:500].sum()) * 0.002 / np.sqrt(1.1)
    np.testing.assert_allclose(found.depth_at_time.sel(time=2), depth, rtol=0.01)
    np.testing.assert_allclose(found.v_vertical * np.sqrt(1.1), found.v_interval, rtol=1e-6)

    def export(what, name, *more):
        return dsva_command("export", folder, "--what", what, "--out", name, *more)

    assert export("eta", "e.sgy", "--units", "feet")[0] == 0
    np.testing.assert_array_equal(segyio.tools.cube("e.sgy"), found.eta)
    assert export("eta-interval", "e.csv", "--domain", "depth")[0] == 0
    table = np.genfromtxt("e.csv", delimiter=",", names=True)
    first_rows = table[table["crossline"] == 1]
    first = found.isel(inline=0, crossline=0)
    expected = np.interp(first_rows["depth"], first.depth_at_time, first.eta_interval)
    np.testing.assert_allclose(first_rows["eta_interval"], expected, atol=1e-5)
    assert export("vertical", "v.rsf")[0] == 0
    np.testing.assert_array_equal(np.fromfile("v.rsf@", "f4"), found.v_vertical.values.ravel())
    status, _, message = export("eta", "e.par")
    assert (status, "holds velocities" in message, Path("e.par").exists()) == (2, True, False)
    for name in ("e.sgy", "e.csv"):
        with pytest.raises(dsva.InputError, match="holds eta"):
            dsva.run(folder / "gathers.zarr", "other", {"start.file": name})


def test_eta_cannot_be_exported_without_the_method(finished, dsva_command):
    status, _, message = dsva_command("export", finished, "--what", "eta", "--out", "e.sgy")
    assert (status, "methods: [vti]" in message) == (2, True)


def test_a_second_run_keeps_everything(run):
    folder, found, _, settings = run
    before = found.load()
    assert dsva.run(folder / "a.sgy", folder, settings).equals(before)
    assert "vti-picks.csv" in json.loads((folder / "summary.json").read_text())["kept"]


@pytest.mark.slow
def test_a_3d_field_follows_lateral_change_however_the_survey_is_cut(tmp_path):
    shape = {"inlines": 4, "crosslines": 6, "bin_size": 200, "irregular": True, "duration": 2}
    earth = {"arrivals": "ray", "eta": 0.3, "delta": 0.1, "max_offset": 4400, "signal_to_noise": 2}
    truth = dsva.synthesize(tmp_path / "a.sgy", shape | earth)
    gathers = dsva.ingest(tmp_path / "a.sgy", tmp_path / "g.zarr")
    settings = VTI | {"vti.share": 0.5}
    found = dsva.estimate_velocity(gathers, settings)
    assert (errors(found, truth, 1.9)[:4] < [0.6, 0.025, 0.05, 0.05]).all()
    rise, true = (
        field.eta.sel(time=slice(1, 1.9)).diff("crossline").mean() for field in (found, truth)
    )
    assert 0.4 < rise / true < 1.6
    cut = dsva.estimate_velocity(
        gathers, settings | {"cluster": {"workers": 2, "chunk_megabytes": 0.3}}
    )
    assert abs(cut.v_rms / found.v_rms - 1).sel(time=slice(0.4, 1.9)).max() < 1e-3


def test_gathers_flattened_with_hyperbolae_come_out_flat(tmp_path):
    gathers, truth = record(*blocks(36), seed=36, count=3)
    applied = (1.04 * truth.v_rms).expand_dims(inline=[1], crossline=[1, 2, 3]).to_dataset()
    write_gathers(tmp_path / "a.sgy", dsva.nmo(gathers, applied, stretch=1.6))
    start = np.c_[TIME, 1.04 * truth.v_rms][::5].tolist()
    settings = VTI | {"input.moveout_applied": True, "start.v_rms": start}
    found = dsva.run(tmp_path / "a.sgy", tmp_path, settings)
    assert (errors(found, truth)[:2] < [0.6, 0.025]).all()
    expected = dsva.nmo(gathers, found.drop_vars("v_applied")).amplitude.values.reshape(180, -1)
    with segyio.open(tmp_path / "flat-gathers.sgy", ignore_geometry=True) as file:
        flat = file.trace.raw[:]
    live = (flat != 0) & (expected != 0)
    assert np.corrcoef(flat[live], expected[live])[0, 1] > 0.98
