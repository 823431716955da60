"""The method `crp` on bent rays, and on exact ones in gradients and layers."""

import inspect
import json

import numpy as np
import pytest
import segyio
import xarray as xr

import dsva
from dsva.flow.demultiple import RemoveMultiples
from dsva.methods.crp import solve
from dsva.workflow import run as running
from tests import anisotropy, bending, layers, structures

DEPTHS = [260, 430, 640, 820, 1000]
SLOW = [[0, 0.86 * 1845], [2000, 0.86 * 3045]]
CRP = {"methods": "crp", "start.v_depth": SLOW, "depth.max": 1200}
TIME = 0.004 * np.arange(451)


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


def left(folder):
    """The fraction of the starting velocity error that remains."""
    found = xr.open_zarr(folder / "depth.zarr")
    before, after = bending.remaining(found, bending.tilted, SLOW, (300, 2100), (0, 1000))
    return after / before


def record(folder):
    return json.loads((folder / "summary.json").read_text())["methods"][-1]


def picks(folder):
    return np.genfromtxt(folder / "skeleton.csv", delimiter=",", skip_header=1, names=True)


def horizons(folder, depths):
    for depth in depths:
        (folder / f"{depth}.txt").write_text(f"x y z\n-100 0 {depth}\n3000 0 {depth}\n")
    return [folder / f"{depth}.txt" for depth in depths]


def test_a_tilted_gradient_comes_back_and_is_exported(line, tmp_path, dsva_command):
    dsva.run(line, tmp_path, CRP)
    assert left(tmp_path) < 0.2
    first, *_, last = record(tmp_path)["iterations"]
    assert first["range"][1] > 120
    assert (last["range"], record(tmp_path)["stopped"]) == ([96, 104], "converged")

    found = xr.open_zarr("depth.zarr")
    np.testing.assert_array_equal(found.scan_image.sel(scale=100), found.image)
    assert int(found.skeleton.count()) == len(picks(tmp_path)) == last["picks"]
    assert {"depth start", "depth result", "scan"} <= {*dsva.figures(tmp_path)}
    exports = {"offset-gathers": "crp_gathers", "scan-images": "scan_image", "skeleton": "skeleton"}
    for what, name in exports.items():
        assert dsva_command("export", ".", "--what", what, "--out", f"{what}.sgy")[0] == 0
        np.testing.assert_array_equal(segyio.tools.cube(f"{what}.sgy"), found[name].fillna(0))
    status, _, message = dsva_command("export", ".", "--what", "angle-gathers", "--out", "a.sgy")
    assert (status, "wemva" in message) == (2, True)


def test_the_evidence_shows_a_slow_model_and_where_rays_end(line, tmp_path):
    start = [[0, 0.97 * 1845], [2000, 0.97 * 3045]]
    settings = {"start.v_depth": start, "depth.max": 1500, "crp": {"update": "none", "range": 12}}
    dsva.run(line, tmp_path, CRP | settings)
    found = xr.open_zarr(tmp_path / "depth.zarr").isel(inline=0, crossline=slice(15, 45)).load()
    error = bending.tilted(0, found.cdp_x, found.depth) - found.v_interval
    lit = {"depth": slice(200, 900)}
    dark = {"depth": slice(1200, None)}
    assert found.remaining_moveout.sel(lit).mean() == pytest.approx(3, abs=0.7)
    assert found.remaining_moveout.sel(dark).isnull().all()
    assert found.extrapolated.sel(dark).all() and not found.extrapolated.sel(lit).any()
    assert found.illumination.sel(lit).min() > 5 * found.illumination.sel(dark).max()
    ratio = abs(error).sel(lit).mean() / found.v_interval_std.sel(lit).mean()
    assert ratio == pytest.approx(1, abs=0.3)
    verdict = json.loads((tmp_path / "summary.json").read_text())["verdict"]
    assert (verdict["level"], "depth model loosely" in verdict["text"]) == ("check", True)


@pytest.mark.parametrize("last", ["crp", "wemva"])
@pytest.mark.slow
def test_eta_and_delta_give_nmo_velocity_and_true_depth(last, tmp_path):
    time = anisotropy.TIME
    v = 1900 + 500 * time
    eta = np.full(len(time), 0.15)
    gathers = anisotropy.record(v, eta, 1.2, count=24, frequency=18, delta=0.1, dense=False)[0]
    layers.write_gathers(tmp_path / "a.sgy", gathers.sel(time=slice(1.9)))
    settings = {"methods": ["dsva", "vti", last], "vti.delta": 0.1, "depth.max": 1400}
    settings |= {"crp": {"max_iterations": 1, "gate": 9}, "wemva.max_iterations": 2}
    dsva.run(tmp_path / "a.sgy", tmp_path, settings)
    found = xr.open_zarr(tmp_path / "depth.zarr").isel(inline=0, crossline=12).load()
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert any("wemva is isotropic" in warning for warning in summary["warnings"]) == (
        last == "wemva"
    )
    in_time = xr.open_zarr(tmp_path / "velocity.zarr").sel(time=0.8).isel(inline=0, crossline=12)
    assert float(in_time.eta) == pytest.approx(0.15, abs=0.03)
    assert float(in_time.v_rms) == pytest.approx(np.sqrt(np.mean(v[:200] ** 2)), rel=0.02)
    if last == "crp":
        depth = (v[:200].sum() * 0.002) / 1.2**0.5
        near = abs(found.image.sel(depth=slice(depth - 120, depth + 120)))
        assert float(near.idxmax()) == pytest.approx(depth, abs=15)
        np.testing.assert_allclose(found.v_vertical * 1.2**0.5, found.v_interval, 1e-5)
        assert summary["depth_quality"]["remaining_moveout"] < 0.5


@pytest.mark.slow
def test_multiples_are_removed_once_for_all_the_scans(tmp_path, monkeypatch):
    survey = {"crosslines": 40, "fold": 24, "max_offset": 2000, "duration": 2, "multiples": 1.5}
    dsva.synthesize(tmp_path / "a.sgy", survey | {"frequency": 18, "sample_interval": 0.008})
    filtered = []
    remove_multiples = RemoveMultiples.apply

    def counted(operation, gathers):
        if any(frame.function == "store" for frame in inspect.stack(0)):  # and not the report
            filtered.append(len(gathers))
        return remove_multiples(operation, gathers)

    monkeypatch.setattr(RemoveMultiples, "apply", counted)
    flatness = []
    for remove in (True, False):
        settings = {"methods": ["dsva", "crp"], "crp.max_iterations": 2, "multiples.remove": remove}
        dsva.run(tmp_path / "a.sgy", tmp_path / str(remove), settings)
        flatness.append(record(tmp_path / str(remove))["iterations"][-1]["flatness"])
    assert sum(filtered) == 40
    assert flatness[0] > flatness[1] + 0.03


@pytest.mark.slow
def test_dipping_reflectors_image_at_their_depth_and_pick_100(tmp_path):
    planes = [(420, 0), (480, 15), (2200, -30)]
    x = 25.0 * np.arange(1, 122)
    offset = np.arange(50, 1500, 100)
    traces = [
        sum(layers.ricker(TIME, bending.dipping_times(at, offset, *plane)) for plane in planes)
        for at in x
    ]
    noise = 0.02 * np.random.default_rng(0).standard_normal(np.shape(traces))
    layers.write_gathers(tmp_path / "a.sgy", layers.as_dataset(traces + noise, offset, TIME))
    settings = {"start.v_depth": [[0, 1800], [2000, 2800]], "depth": {"max": 1600, "step": 5}}
    dsva.run(tmp_path / "a.sgy", tmp_path, settings | {"methods": "crp", "crp.update": "none"})
    image = xr.open_zarr(tmp_path / "depth.zarr").image[0].load()
    found = picks(tmp_path)
    for (depth, degrees), columns in zip(
        planes, (range(30, 80), range(25, 55), range(60, 68)), strict=True
    ):
        for column in columns:
            true = depth + np.tan(np.radians(degrees)) * x[column]
            assert abs(image[column].sel(depth=slice(true - 60, true + 60)).idxmax() - true) <= 5
            (pick,) = found[(found["crossline"] == column + 1) & (abs(found["depth"] - true) < 20)]
            assert pick["percent"] == pytest.approx(100, abs=0.5)
            assert pick["dip"] == pytest.approx(degrees, abs=3)


@pytest.fixture(scope="module")
def marine(tmp_path_factory):
    """Primaries at 0.4, 0.66 and 1.26 s, peg-legs at 0.8 and 1.06 s, and at 1.55 s a false event on
    two CMPs."""
    offset = np.arange(100.0, 1700, 80)
    speed = np.array([1500, 2000, 2400.0])
    paths = [[300], [300, 260], [300, 260, 720], [600], [600, 260]]
    traces = sum(
        layers.ricker(TIME, layers.rays(np.array(legs), speed[: len(legs)], offset)[0])
        for legs in paths
    )
    traces = traces + 0.25 * np.random.default_rng(0).standard_normal((61, *traces.shape))
    traces[29:31] += 0.7 * layers.ricker(TIME, np.hypot(1.55, offset / 2110))
    path = tmp_path_factory.mktemp("marine") / "a.sgy"
    layers.write_gathers(path, layers.as_dataset(traces, offset, TIME))
    start = [[0, 1500], [298, 1500], [302, 2000], [558, 2000], [562, 2400]]
    kept = {"multiples.remove": False}
    return path, {"methods": "crp", "start.v_depth": start, "depth.max": 1900} | kept


@pytest.mark.parametrize("filters", [{}, {"peg_legs": "keep", "gate": 1}], ids=["on", "off"])
@pytest.mark.slow
def test_peg_legs_and_a_false_pick_need_the_filters_off(filters, marine, tmp_path):
    dsva.run(
        marine[0],
        tmp_path,
        marine[1] | {"crp": filters | {"update": "none", "range": 24, "step": 2}},
    )
    found = picks(tmp_path)
    count = {t: (abs(found["time"] - t) < 0.02).sum() for t in (0.4, 0.66, 1.26, 0.8, 1.06, 1.55)}
    assert min(count[0.4], count[0.66], count[1.26]) > 50
    if filters:
        assert min(count[0.8], count[1.06]) > 50 and count[1.55] >= 3
    else:
        assert count[0.8] == count[1.06] == count[1.55] == 0


@pytest.mark.parametrize("below", ["depth", "file"])
@pytest.mark.slow
def test_a_scan_below_a_horizon_changes_only_what_is_below(below, marine, tmp_path):
    start = [*marine[1]["start.v_depth"][:-1], [562, 2250]]
    crp = {"below": 560 if below == "depth" else horizons(tmp_path, [560])[0]}
    crp |= {"update": "tomography" if below == "depth" else "dix", "max_iterations": 1}
    dsva.run(marine[0], tmp_path, marine[1] | {"start.v_depth": start, "crp": crp})
    found = xr.open_zarr(tmp_path / "depth.zarr").v_interval
    np.testing.assert_allclose(found.sel(depth=slice(320, 540)), 2000)
    assert float(found.sel(depth=slice(600, 1200)).mean()) == pytest.approx(2400, rel=0.015)
    assert picks(tmp_path)["depth"].min() > 560


@pytest.mark.slow
def test_the_horizon_picker_and_dix_between_horizons(marine, tmp_path):
    start = [[0, 1500], [298, 1500], [302, 1900], [545, 1900], [549, 2520]]
    crp = {
        "horizons": horizons(tmp_path, [300, 547, 1303]),
        "picker": "horizons",
        "update": "dix",
    }
    held = {"start.v_depth": start, "depth.water_depth": 300}
    dsva.run(marine[0], tmp_path, marine[1] | held | {"crp": crp})
    found = xr.open_zarr(tmp_path / "depth.zarr").v_interval.mean("crossline")[0]
    np.testing.assert_allclose(found.interp(depth=[150, 430, 900]), [1500, 2000, 2400], 0.02)
    assert len(picks(tmp_path)) <= 3 * 61


@pytest.mark.parametrize(
    "settings",
    [
        {"crp.update": "dix"},
        {"methods": ["dsva", "crp"], "start.v_depth": None, "crp.max_iterations": 1},
        {
            "methods": ["wemva", "crp"],
            "wemva.stages": [{"max_frequency": 13, "spacing": [2400, 1200], "damping": 0.3}],
            "crp.max_iterations": 1,
        },
    ],
    ids=["dix", "after dsva", "after wemva"],
)
@pytest.mark.slow
def test_other_routes(settings, line, tmp_path):
    dsva.run(line, tmp_path, CRP | settings)
    assert left(tmp_path) < 0.25


@pytest.mark.slow
def test_a_stopped_run_resumes_after_its_last_scan(line, tmp_path, monkeypatch):
    calls = []
    scan = solve.scan_for_skeleton
    settings = CRP | {"crp.max_iterations": 2}

    def counted(*arguments):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return scan(*arguments)

    monkeypatch.setattr(solve, "scan_for_skeleton", counted)
    with pytest.raises(KeyboardInterrupt):
        dsva.run(line, tmp_path, settings)
    dsva.run(line, tmp_path, settings)
    assert (len(calls), len(record(tmp_path)["iterations"])) == (4, 3)


@pytest.mark.slow
def test_a_3d_survey_shot_askew_on_two_workers(tmp_path):
    def earth(y, x, z):
        return 2000 + 0.4 * z + 0.15 * y + 0 * x

    survey = (15, 24), (50, 50), np.arange(100, 901, 100), [280, 450, 620], 0.9, 14
    bending.write_survey(tmp_path / "a.sgy", earth, *survey, heading=np.exp(0.9j))
    start = [[0, 1980], [1000, 2360]]
    settings = {"start.v_depth": start, "depth.max": 750, "crp": {"max_iterations": 1, "gate": 9}}
    dsva.run(tmp_path / "a.sgy", tmp_path, settings | {"methods": "crp", "cluster.workers": 2})
    found = xr.open_zarr(tmp_path / "depth.zarr")
    before, after = bending.remaining(found, earth, start, (200, 950), (100, 600), (150, 550))
    assert after < 0.25 * before
    assert 1 < len(found.line) < 15
    on_lines = found.image.sel(inline=found.line)
    np.testing.assert_allclose(found.scan_image.sel(scale=100), on_lines, atol=0.03)


def test_migration_alone(line, tmp_path):
    dsva.run(line, tmp_path, CRP | {"crp.range": 0, "crp.offset_classes": 6})
    found = xr.open_zarr(tmp_path / "depth.zarr")
    assert found.offset_class.values.tolist() == [160, 400, 640, 880, 1120, 1360]
    assert found.image.std() > 0.05
    assert "skeleton" not in found and not (tmp_path / "skeleton.csv").exists()


@pytest.mark.slow
def test_a_scan_that_misses_says_so(line, tmp_path):
    dsva.run(line, tmp_path, CRP | {"crp": {"widen": False, "range": 1}})
    assert "found no reflection" in (tmp_path / "summary.json").read_text()
    assert left(tmp_path) == pytest.approx(1, abs=0.01)
    assert json.loads((tmp_path / "summary.json").read_text())["verdict"]["level"] == "poor"
    assert xr.open_zarr(tmp_path / "depth.zarr").extrapolated.all()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"lines": [7]}, "no inline 7"),
        ({"max_frequency": 200}, "cannot end its band"),
        ({"below": 5000}, "under depth.max"),
        ({"below": "none.txt"}, "no such file"),
        ({"horizons": "far.txt"}, "no nearer"),
        ({"picker": "horizons"}, "crp.horizons"),
    ],
)
def test_what_cannot_run_is_refused(settings, words, line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "far.txt").write_text("500000 6000000 400")
    with pytest.raises(dsva.InputError, match=words):
        dsva.run(line, tmp_path, CRP | {"crp": settings})


@pytest.mark.slow
def test_dip_across_the_lines_is_measured_in_either_direction(tmp_path, dsva_command):
    structures.write_planes(tmp_path / "a.sgy", 1j, bins=28)
    start = {"methods": "crp", "start.v_depth": [[0, 1800], [2000, 2800]], "depth.max": 800}
    for direction, dips in (("inlines", [0, 25]), ("crosslines", [25, 0])):
        crp = {"direction": direction, "lines": [9, 12], "update": "none", "gate": 9, "range": 3}
        dsva.run(tmp_path / "a.sgy", direction, start | {"crp": crp})
        picks = np.genfromtxt(f"{direction}/skeleton.csv", delimiter=",", names=True, skip_header=1)
        assert {*picks[direction[:-1]]} == {9, 12}
        across = xr.open_zarr(f"{direction}/depth.zarr").cross_dip.sel(depth=slice(550))
        found = np.median(picks["dip"][picks["depth"] < 550]), np.nanmedian(across)
        assert found == pytest.approx(dips, abs=3)
    one, other = (xr.open_zarr(f"{name}/depth.zarr") for name in ("inlines", "crosslines"))
    assert other.crp_gathers.dims[:2] == other.skeleton.dims[:2] == ("line", "inline")
    assert xr.corr(one.image, other.image) > 0.99
    assert "depth result" in dsva.figures("crosslines")
    assert dsva_command("export", "crosslines", "--what=skeleton", "--out=s.sgy")[0] == 0
    with segyio.open("s.sgy", ignore_geometry=True) as file:
        assert file.attributes(193)[:].tolist() == [9] * 28 + [12] * 28
        assert file.attributes(189)[:].tolist() == [*range(1, 29)] * 2
