"""The datum, elevation statics and residual statics, from the shots to the exports."""

import json
from dataclasses import replace

import numpy as np
import pytest
import segyio
import xarray as xr

import dsva
from dsva.formats.cube import GatherCube
from dsva.processing.conditioning import Conditioning, condition_gathers
from dsva.processing.settings import ConditioningSettings
from dsva.processing.statics import shift_traces
from dsva.steps.statics import joint
from dsva.survey.axes import TimeAxis
from dsva.survey.stations import Stations
from dsva.velocity.stacking import StackingVelocity
from tests.land import TIME, VELOCITY, Line, bare, ricker, write_sps
from tests.surveys import together, true_rms, write

ROUGH = Line(statics=0.011, hills=15, folds=0.04, first_breaks=5)
HILLY = Line(stations=30, hills=15, first_breaks=5)
WINDOW = slice(0.4, 1.3)


def error(found):
    """Mean error of RMS velocity in the bins of at least half the greatest fold."""
    v_rms = found.v_rms.sel(time=WINDOW).where(found.fold >= found.fold.max() / 2)
    return float(abs(v_rms / true_rms(v_rms.time) - 1).mean())


def table(path):
    return np.genfromtxt(path, None, delimiter=",", names=True, skip_header=1, encoding="utf-8")


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def run(folder, survey, settings=None):
    folder.mkdir(exist_ok=True)
    return dsva.run(write(folder / "a.sgy", survey), folder, settings).load()


@pytest.fixture(scope="module")
def rough(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rough")
    settings = write_sps(folder, ROUGH.sps()) | {"products": "gathers"}
    run(folder, bare(ROUGH.survey()), settings)
    return folder, settings


def test_statics_velocity_and_folded_stack_are_recovered(rough):
    folder = rough[0]
    assert error(xr.open_zarr(folder / "velocity.zarr")) < 0.008
    found = table(folder / "statics.csv")
    assert found["kind"].tolist() == ["source"] * 60 + ["receiver"] * 60
    true = -1000 * (ROUGH.delays + (ROUGH.elevation - 200) / VELOCITY)
    assert (found["static_ms"].reshape(2, 60) - true).std(axis=1).max() < 2.5
    stack = segyio.tools.cube(folder / "stack.sgy")[0, 20:-20]
    clean = ROUGH.reflections(np.zeros(117), 25.0 * np.arange(1, 118))[20:-20]
    moved = (
        shift_traces(stack, np.full(77, lag), *[TimeAxis(0, 0.004, 400)] * 2)
        for lag in np.arange(-8, 9) / 1e3
    )
    assert (
        max(
            np.corrcoef(section[:, 100:340].ravel(), clean[:, 100:340].ravel())[0, 1]
            for section in moved
        )
        > 0.85
    )
    assert summary(folder)["statics"]["replacement_velocity"] == pytest.approx(VELOCITY, rel=0.05)
    assert {"layout", "elevation", "residual statics", "stack"} <= {*dsva.figures(folder)}


def test_exported_gathers_are_flat_and_say_what_was_applied(rough, tmp_path):
    folder = rough[0]
    with segyio.open(folder / "flat-gathers.sgy", ignore_geometry=True) as file:
        word = {byte: file.attributes(byte)[:] for byte in (21, 53, 69, 73, 81, 99, 101, 103)}
        traces = file.trace.raw[:]
        text = bytes(file.text[0])
    assert b"Datum: floating, " in text
    np.testing.assert_array_equal(word[99] + word[101], word[103])
    shot, station = ((word[byte] / 100 - 4e5).astype(int) // 50 for byte in (73, 81))
    datum = word[53] / -word[69]
    heights = ROUGH.elevation[shot] + ROUGH.elevation[station]
    true = (2 * datum - heights) / VELOCITY - ROUGH.delays[0, shot] - ROUGH.delays[1, station]
    assert (word[103] - 1000 * true).std() < 0.2 * word[103].std()
    assert np.median(np.corrcoef(traces[word[21] == 60][:, 200:340])) > 0.55

    gathers, velocity = (xr.open_zarr(folder / f"{name}.zarr") for name in ("gathers", "velocity"))
    in_memory = dsva.nmo(gathers, velocity).amplitude.values[np.isfinite(gathers.offset.values)]
    dsva.export(folder, tmp_path / "later.sgy", what="gathers")
    with segyio.open(tmp_path / "later.sgy", ignore_geometry=True) as file:
        for again in (in_memory, file.trace.raw[:]):
            np.testing.assert_allclose(again, traces, atol=1e-3)


def test_run_resumes_and_its_table_serves_as_a_statics_file(rough, tmp_path, caplog):
    folder, settings = rough
    with caplog.at_level("INFO", "dsva"):
        first = dsva.run(folder / "a.sgy", folder, settings)
    assert "Residual statics with velocity: kept from the last run" in caplog.text
    assert "statics.csv" in summary(folder)["kept"]
    given = {"statics.file": folder / "statics.csv", "statics.residual": False}
    again = dsva.run(folder / "gathers.zarr", tmp_path, given)
    assert summary(tmp_path)["statics"]["applied_by"] == "file"
    assert abs(again.v_rms / first.v_rms - 1).sel(time=WINDOW).mean() < 0.003


@pytest.mark.slow
def test_sps_headers_and_many_chunks_give_the_same_velocities(rough, tmp_path):
    expected = xr.open_zarr(rough[0] / "velocity.zarr").v_rms
    survey = ROUGH.survey().set(cdp=0)
    np.testing.assert_allclose(run(tmp_path, survey).v_rms, expected, rtol=1e-4)
    cut = run(tmp_path, survey, {"cluster.chunk_megabytes": 1, "cluster.workers": 2})
    assert abs(cut.v_rms / expected - 1).sel(time=WINDOW).mean() < 0.003


@pytest.mark.parametrize("folds", [0, 0.06])
@pytest.mark.slow(quick=1)
def test_without_statics_nothing_changes(folds, tmp_path):
    survey = Line(stations=40, folds=folds).survey()
    found = run(tmp_path, survey)
    plain = run(tmp_path / "b", survey, {"statics.residual": False})
    assert {"sources": 40, "residual": False}.items() <= summary(tmp_path)["statics"].items()
    xr.testing.assert_equal(found, plain)


@pytest.fixture(scope="module")
def hilly(tmp_path_factory):
    """A run that ends on a flat datum 60 m above the hills' mean. Its replacement velocity is a
    quarter too high, which leaves small, smooth statics."""
    folder = tmp_path_factory.mktemp("hilly")
    run(folder, HILLY.survey(), {"datum": {"elevation": 260, "replacement_velocity": 2500}})
    return folder


def test_flat_datum_moves_the_stack_and_converts_the_velocities(hilly, tmp_path):
    found = xr.open_zarr(hilly / "velocity.zarr")
    assert error(found) < 0.006
    shift = 2 * (260 - found.floating_datum.values[0, 28]) / 2500
    with segyio.open(hilly / "stack.sgy") as file:
        trace = file.trace[28]
        time = file.samples / 1000
        header = file.header[28]
        assert b"Datum: flat at 260 m; replacement velocity 2500 m/s" in bytes(file.text[0])
    assert (header[53] / -header[69], summary(hilly)["datum"]) == (260, 260)
    assert time[-1] >= TIME[-1] + shift
    clean = HILLY.reflections(np.zeros(1), np.zeros(1), shift)[0]
    assert np.corrcoef(trace[100:340], clean[100:340])[0, 1] > 0.85

    for name, datum in (("flat.csv", None), ("floating.csv", "floating"), ("low.csv", 150)):
        dsva.export(hilly, tmp_path / name, datum=datum)
        rows = np.loadtxt(tmp_path / name, delimiter=",", skiprows=1)
        rows = rows[rows[:, 1] == 29]
        later = 2 * (rows[0, 4] - found.floating_datum.values[0, 28]) / 2500
        v_rms = float(found.v_rms[0, 28].sel(time=1.0))
        expected = np.sqrt((v_rms**2 + 2500**2 * later) / (1 + later))
        assert np.interp(1 + later, *rows[:, 2:4].T) == pytest.approx(expected, rel=1e-4)
        assert later == pytest.approx(
            {None: shift, "floating": 0, 150: shift - 0.088}[datum], abs=1e-5
        )


@pytest.mark.parametrize("ending", ["par", "velf", "handvel", "vfunc", "rsf", "sgy"])
def test_every_export_names_its_datum(ending, hilly, tmp_path):
    dsva.export(hilly, path := tmp_path / f"v.{ending}", units="feet")
    assert "Datum: flat at 853.018 ft" in path.read_bytes().decode(
        "cp037" if ending == "sgy" else "ascii"
    )


@pytest.mark.slow
def test_depth_starts_from_the_same_datum(hilly, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("dsva.workflow.run._MIGRATION_LOAD", 0)
    settings = {
        "methods": "crp",
        "crp.max_iterations": 1,
        "crp.max_frequency": 20,
        "depth.max": 900,
    }
    with caplog.at_level("INFO", "dsva"):
        dsva.run(hilly / "gathers.zarr", tmp_path, settings | {"datum.elevation": 260})
    assert "Depths are counted from the floating datum" in caplog.text
    depth = xr.open_zarr(tmp_path / "depth.zarr")
    with segyio.open(tmp_path / "image.sgy") as file:
        drop = 260 - float(depth.floating_datum[0, 28])
        moved = np.interp(depth.depth + drop, file.samples, file.trace[28])
    assert np.corrcoef(moved, np.nan_to_num(depth.image[0, 28]))[0, 1] > 0.95


def prepared(tmp_path, survey, settings=None):
    """The statics before residual statics are estimated, and the warnings."""
    from dsva.config.load import load_settings
    from dsva.flow.statics import get_statics
    from dsva.progress import SilentProgress
    from dsva.workflow.pipeline import build_corrections
    from dsva.workflow.run import start_in_memory_run
    from dsva.workflow.settings import Settings

    dsva.ingest(write(tmp_path / "a.sgy", survey), tmp_path / "g.zarr", settings)
    given = load_settings(Settings, None, [*(settings or {}).items()])
    progress = SilentProgress()
    with start_in_memory_run(given, GatherCube.open(tmp_path / "g.zarr"), progress) as run:
        return get_statics(build_corrections(run, given)), progress.warnings


def through_water(survey):
    direct = ricker(TIME - survey.words["offset"][:, None] / 1500 - 0.03)
    return replace(survey, samples=Line(stations=30).survey().samples + 8 * direct)


@pytest.mark.parametrize(
    ("change", "settings"),
    [
        (lambda s: s.set(total_static=7), {}),
        (lambda s: s.set(source_static=7), {"input.statics": "add"}),
        (lambda s: s.set(water_depth=500, elevation=-s.words["elevation"]), {}),
        (lambda s: s.set(**{n: -s.words[n] for n in ("elevation", "source_elevation")}), {}),
        (lambda s: s.set(source_elevation=60), {}),
        (through_water, {}),
        (lambda s: s, {"statics.elevation": False}),
    ],
    ids=["applied", "added", "water depth", "below the sea", "two surfaces", "wet", "off"],
)
def test_what_is_no_relief_to_correct_for(change, settings, tmp_path):
    assert not prepared(tmp_path, change(HILLY.survey()), settings)[0].shifts_traces
    assert prepared(tmp_path, change(HILLY.survey()), settings | {"statics.elevation": True})[
        0
    ].shifts_traces


def test_water_depths_are_believed_if_the_first_breaks_travel_in_water(tmp_path):
    statics, warnings = prepared(tmp_path, through_water(HILLY.survey()).set(water_depth=500))
    assert statics.stations is None
    assert not warnings


def test_replacement_velocity_comes_from_user_headers_or_first_breaks(tmp_path):
    stated = HILLY.survey().set(subweathering=2345)
    quiet = replace(HILLY, first_breaks=0).survey()

    def replacement_velocity(survey, settings=None):
        return prepared(tmp_path, survey, settings)[0].datum.replacement_velocity

    assert replacement_velocity(stated, {"datum.replacement_velocity": 3000}) == 3000
    assert replacement_velocity(stated) == 2345
    assert replacement_velocity(HILLY.survey()) == pytest.approx(VELOCITY, rel=0.03)
    assert "2000 m/s is assumed" in prepared(tmp_path, quiet)[1][0]


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("Type,Easting,Northing,Static (ms)", "{kind},{x},5000000,{ms}"),
        ("x y source_static_s receiver_static_s", "{x} 5000000 {source} {receiver}"),
        ("kind;station;static", "{kind};{point};{ms}"),
    ],
)
@pytest.mark.parametrize("with_hills", [True, False])
def test_statics_file_is_read_and_elevations_count_once(head, row, with_hills, tmp_path):
    line = replace(HILLY, statics=0.003)
    static = -line.delays + with_hills * (200 - line.elevation) / VELOCITY
    rows = [
        row.format(
            kind="SR"[k],
            x=4e5 + 50 * n,
            point=101 + n,
            ms=1000 * static[k, n],
            source=static[0, n],
            receiver=static[1, n],
        )
        for k, n in np.ndindex(2, 30)
    ]
    (tmp_path / "refraction.txt").write_text("\n".join([head, *rows]))
    settings = write_sps(tmp_path, line.sps()) | {"statics.file": tmp_path / "refraction.txt"}
    found = prepared(tmp_path, bare(line.survey()), settings)[0]
    np.testing.assert_allclose(found.user_statics, static.ravel(), atol=1e-9)
    assert found.datum.applied_by == ("file" if with_hills else "both")


@pytest.mark.parametrize(
    ("head", "scalar"),
    [
        (
            "SourceX,SourceY,GroupX,GroupY,SourceStaticCorrection,GroupStaticCorrection,FieldRecord",
            1,
        ),
        ("sx,sy,gx,gy,sstat,gstat,scalco", -10),
        ("source_x,source_y,receiver_x,receiver_y,source_static,receiver_static,trace", 1),
    ],
)
def test_a_dump_of_trace_headers_gives_the_static_of_each_station(head, scalar, tmp_path):
    line = replace(HILLY, statics=0.003)
    x = abs(scalar) * (4e5 + 50 * np.arange(30))
    y = abs(scalar) * 5e6
    milliseconds = -1000 * line.delays
    rows = [
        f"{x[s]},{y},{x[r]},{y},{milliseconds[0, s]},{milliseconds[1, r]},{scalar}"
        for s, r in np.ndindex(30, 30)
    ]
    (tmp_path / "headers.csv").write_text("\n".join([head, *rows]))
    found = prepared(tmp_path, line.survey(), {"statics.file": tmp_path / "headers.csv"})[0]
    np.testing.assert_allclose(found.user_statics, -line.delays.ravel(), atol=1e-9)


def test_streamers_and_flat_gathers_have_no_stations(tmp_path):
    survey = HILLY.survey()
    towed = survey.set(gx=survey.words["gx"] * 10 + np.arange(len(survey.samples)) % 23, scalar=-10)
    towed = towed.set(**{name: 10 * survey.words[name] for name in ("sx", "sy", "gy")})
    assert prepared(tmp_path, towed)[0].stations is None
    with pytest.raises(dsva.InputError, match="no sources and receivers that stay in place"):
        prepared(tmp_path, towed, {"statics.residual": True})
    with pytest.raises(dsva.InputError, match="already flat take no statics"):
        dsva.run(
            tmp_path / "a.sgy", tmp_path, {"input.moveout_applied": "v.par", "datum.elevation": 0}
        )


def test_shift_is_exact_for_a_wavelet_and_keeps_zeros():
    axis = TimeAxis(0, 0.004, 400)
    onto = TimeAxis(-0.04, 0.004, 430)
    seconds = np.array([-0.0313, 0.0507])
    traces = np.tile((100 + ricker(TIME - 0.8)) * (TIME > 0.2), (2, 1))
    found = shift_traces(traces, seconds, axis, onto)
    time = onto.values - seconds[:, None]
    inside = np.abs(time - 0.8) < 0.2
    np.testing.assert_allclose(found[inside], 100 + ricker(time - 0.8)[inside], atol=0.6)
    assert not found[time < 0.198].any()
    plain = shift_traces(np.tile(ricker(TIME - 0.8) + 1e-9, (2, 1)), seconds, axis, onto)
    np.testing.assert_allclose(plain, ricker(time - 0.8), atol=1e-4)


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """A function from the unknowns to the lags that they leave, and the number of unknowns."""
    folder = tmp_path_factory.mktemp("lags")
    line = Line(stations=30)
    dsva.ingest(write(folder / "a.sgy", line.survey()), folder / "g.zarr")
    cube = GatherCube.open(folder / "g.zarr").with_headers(frozenset({"source", "receiver"}))
    conditioning = Conditioning(ConditioningSettings(), (8, 60), 28, 0.4, (1, 1))
    gathers = condition_gathers(cube.reader((slice(0, None), slice(0, None)))(), conditioning)
    stations = Stations(np.tile(line.position, 2), 30, *np.ones((3, 60)))
    grid = joint.velocity_grid(cube.survey, 28)
    fine = grid.finer_in_time(4)

    def lags(unknowns):
        change = grid.resample_in_time(unknowns[60:].reshape(grid.shape), fine.time)
        model = StackingVelocity(fine, np.log(true_rms(fine.time.values)) + change)
        return joint.measure_lags(gathers, model, conditioning, stations, unknowns[:60], grid)

    return lags, 60 + np.prod(grid.shape)


def predicted_delays(lags, unknowns):
    """The delays on (trace, gate) that a change of statics and of log RMS velocity causes."""
    statics, at_nodes = np.split(unknowns[lags.unknown_indices], [lags.station_matrix.shape[1]])
    at_gathers = lags.node_matrix @ at_nodes.reshape(lags.node_matrix.shape[1], -1)
    by_velocity = lags.by_velocity * np.repeat(at_gathers, np.diff(lags.starts), axis=0)
    return lags.by_static * (lags.station_matrix @ statics)[:, None] + by_velocity


def test_hessian_product_matches_its_twin(measured):
    measure, size = measured
    lags = measure(np.zeros(size))
    x = np.random.default_rng(0).standard_normal(size)
    expected = lags.adjoint(lags.remove_gather_means(lags.weight * predicted_delays(lags, x)))
    found = joint.hessian_product(lags, None, x)[1][:, 0]
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_lag_operator_passes_the_dot_test(measured):
    lags, size = measured
    random = np.random.default_rng(0)
    operator = lags(np.zeros(size))
    x = random.standard_normal(size)
    y = random.standard_normal(operator.weight.shape)
    assert (predicted_delays(operator, x) * y).sum() == pytest.approx(
        x[operator.unknown_indices] @ operator.adjoint(y), rel=1e-10
    )
    other = random.standard_normal(size)
    a, b = (
        u[operator.unknown_indices] @ joint.hessian_product(operator, None, v)[1][:, 0]
        for u, v in ((x, other), (other, x))
    )
    assert a == pytest.approx(b, rel=1e-5)


@pytest.mark.parametrize("part", [np.s_[:60], np.s_[60:]], ids=["statics", "velocity"])
def test_curvature_predicts_the_change_of_the_gradient(part, measured):
    lags, size = measured
    change = np.zeros(size)
    change[part] = np.random.default_rng(0).normal(0, 3e-4 if part.stop else 1e-3, size)[part]
    ahead, behind = (joint.gradient(lags(side * change), None)[1][:, 0] for side in (1, -1))
    predicted = joint.hessian_product(lags(0 * change), None, change)[1][:, 0]
    found = (behind - ahead)[part] / 2
    assert np.corrcoef(found, predicted[part])[0, 1] > 0.95
    assert found @ predicted[part] / (predicted[part] @ predicted[part]) == pytest.approx(
        1, abs=0.25
    )


@pytest.mark.slow
def test_orthogonal_patch_from_raw_shots(tmp_path):
    from benchmarks import statics

    truth, settings = statics.make(tmp_path, statics.PATCH | {"land": True}, 0)
    velocity, stack, _ = statics.scores(tmp_path, truth, settings)
    assert velocity < 1
    assert stack > 0.9


def floating(statics):
    return float(statics.datum.floating_elevation.mean())


def totals(statics):
    return np.sum([*statics.station_components().values()], axis=0).reshape(2, -1)


def statics_file(path, static, kinds="SR"):
    rows = (f"{kinds[k]},{4e5 + 50 * n},5e6,{static[k, n]}" for k, n in np.ndindex(len(kinds), 30))
    path.write_text("\n".join(["kind,x,y,static_s", *rows]))
    return {"statics.file": path, "datum": {"elevation": 100, "replacement_velocity": VELOCITY}}


@pytest.mark.parametrize("seed", range(5))
def test_refraction_statics_over_little_relief_reach_their_datum_once(seed, tmp_path):
    line = Line(stations=30, hills=1, statics=0.004, seed=seed)
    static = (100 - line.elevation) / VELOCITY - line.delays
    found = prepared(tmp_path, line.survey(), statics_file(tmp_path / "a.csv", static))[0]
    np.testing.assert_allclose(totals(found), static, atol=1e-9)
    assert floating(found) == pytest.approx(200, abs=4)


def test_receivers_without_a_file_keep_their_elevation_statics(tmp_path):
    static = np.tile((100 - HILLY.elevation) / VELOCITY, (2, 1))
    found = prepared(tmp_path, HILLY.survey(), statics_file(tmp_path / "a.csv", static, "S"))[0]
    np.testing.assert_allclose(totals(found), static, atol=1e-9)


def test_flat_ground_and_buried_shots_are_brought_to_the_datum(tmp_path):
    survey = Line(stations=30).survey()
    settings = {"datum": {"elevation": 260, "replacement_velocity": VELOCITY}}
    np.testing.assert_allclose(totals(prepared(tmp_path, survey, settings)[0]), 0.03)
    buried = survey.set(source_depth=100 * (1 + survey.words["record"] % 3))
    expected = 0.03 + 0.005 * (1 + (11 + np.arange(30)) % 3)
    np.testing.assert_allclose(totals(prepared(tmp_path, buried, settings)[0])[0], expected)


@pytest.mark.parametrize(
    ("change", "settings", "warning"),
    [
        (lambda s: s.set(water_depth=15 * (s.words["gx"] == 400_500)), {}, None),
        (
            lambda s: s.set(**{n: s.words[n] - 2300 for n in ("elevation", "source_elevation")}),
            {},
            None,
        ),
        (lambda s: s, {"input.statics": "add"}, None),
        (
            lambda s: s.set(elevation=s.words["elevation"] * (s.words["gx"] != 400_500)),
            {},
            "missing",
        ),
        (lambda s: s.set(water_depth=s.words["record"]), {}, "on land"),
        (lambda s: s.set(water_depth=s.words["source_elevation"]), {}, "on land"),
    ],
    ids=[
        "a river",
        "land below the sea",
        "no header statics to add",
        "a missing elevation",
        "station numbers as water depths",
        "elevations as water depths",
    ],
)
def test_what_is_relief_all_the_same(change, settings, warning, tmp_path):
    found, warnings = prepared(tmp_path, change(HILLY.survey()), settings)
    assert (found.datum.applied_by, len(found.stations)) == ("elevations", 60)
    assert np.ptp(totals(found)) == pytest.approx(30 / VELOCITY, rel=0.05)
    if warning:
        assert len(warnings) == 1
        assert warning in warnings[0]
    else:
        assert not warnings


def test_applied_statics_with_no_datum_or_with_a_file_are_warned_of(tmp_path):
    applied = HILLY.survey().set(total_static=7)
    assert "name no datum" in prepared(tmp_path, applied, {"datum.elevation": 100})[1][0]
    assert floating(
        prepared(tmp_path, applied.set(datum=1500), {"datum.elevation": 9})[0]
    ) == pytest.approx(150)
    settings = statics_file(tmp_path / "a.csv", np.ones((2, 30)) / 100)
    assert "already applied" in prepared(tmp_path, applied, settings)[1][0]


def test_own_table_is_not_overwritten_and_a_datum_too_deep_is_refused(hilly, tmp_path):
    with pytest.raises(dsva.InputError, match="would be written anew"):
        dsva.run(hilly / "a.sgy", hilly, {"statics.file": hilly / "statics.csv"})
    with pytest.raises(dsva.InputError, match="lies below all"):
        dsva.export(hilly, tmp_path / "a.csv", datum=-5000)
    dsva.export(hilly, tmp_path / "a.csv", datum=100)
    assert np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1)[:, 3].min() > 1350


@pytest.mark.slow
def test_lines_have_their_own_statics_and_one_final_datum(tmp_path):
    first = HILLY.survey()
    higher = {name: first.words[name] + 400 for name in ("elevation", "source_elevation")}
    second = first.set(sy=5_005_000, gy=5_005_000, inline=2, **higher)
    found = run(tmp_path, together(first.set(inline=1), second), {"datum.elevation": 260})
    with segyio.open(tmp_path / "stack.sgy") as file:
        a, b = (file.iline[number][28] for number in (1, 2))
    assert np.corrcoef(a[110:340], b[100:330])[0, 1] > 0.95
    with pytest.raises(dsva.InputError, match="own statics"):
        dsva.nmo(xr.open_zarr(tmp_path / "gathers.zarr"), found)
