"""Receivers on the sea floor and tow depths: recognising them, and moving them to sea level."""

import json
from dataclasses import asdict

import numpy as np
import pytest
import segyio
import xarray as xr
from scipy.interpolate import CubicSpline

import dsva
from dsva.config.load import load_settings
from dsva.errors import InputError
from dsva.flow.sea_level import Depths, MoveToSeaLevel
from dsva.flow.trace_flow import TraceFlow
from dsva.formats.cube import GatherCube
from dsva.processing import sea_level_kernel
from dsva.processing.remap_kernel import sinc_table
from dsva.progress import SilentProgress
from dsva.steps.sea_floor.sea_level import find_depths
from dsva.survey.gathers import Gathers, find_live_times
from dsva.workflow.run import start_in_memory_run
from dsva.workflow.sea_level import add_move_to_sea_level
from dsva.workflow.separate_lines import has_statics
from dsva.workflow.settings import Settings
from tests.layers import ricker
from tests.ocean_bottom import V_WATER, Line, ray_times
from tests.review_pages import OpenPage
from tests.twins import smooth_gathers


def find(tmp_path, line, settings=None, **headers):
    """The move that is found for a line, and the faults that are reported."""
    return find_in_file(tmp_path, line.write(tmp_path / "line.sgy", **headers), settings)


def find_in_file(tmp_path, path, settings=None, has_statics=False):
    dsva.ingest(path, tmp_path / "gathers.zarr")
    given = load_settings(Settings, None, [*(settings or {}).items()])
    progress = SilentProgress()
    with start_in_memory_run(given, GatherCube.open(tmp_path / "gathers.zarr"), progress) as run:
        return find_depths(run, given.water, has_statics=has_statics), progress.faults


def short_line(depth, **options):
    return Line(depth, duration=1.6, count=4, **options)


@pytest.mark.parametrize("on_sea_floor", [True, False])
def test_a_moved_reflection_arrives_with_the_ray_from_sea_level(on_sea_floor):
    time = Line(100).time
    offset = np.linspace(0, 1500, 16)
    speeds = np.array([1500.0, 1900.0, 2400.0])
    recorded = ray_times(np.array([200 - 6 - 100, 600, 1200]), speeds, offset)
    expected = ray_times(np.array([200, 600, 1200]), speeds, offset)
    traces = ricker(time.values, recorded).astype("f4") + 1e-9
    live_times = find_live_times(traces, time)
    gathers = Gathers(
        traces, time, offset.astype("f4"), live_times, np.array([0, 16]), np.ones((1, 2))
    )
    paths = np.array([0 if on_sea_floor else 200, 600, 1200])
    v_rms = np.sqrt((paths * speeds).sum() / (paths / speeds).sum())
    move = MoveToSeaLevel(
        Depths(default=6), Depths(default=100), on_sea_floor, 1500, (0,), (v_rms,)
    )
    # A vertical static is 10 ms wrong at the far offset, and then fails this test.
    np.testing.assert_allclose(move.apply(gathers).traces, ricker(time.values, expected), atol=0.1)


def test_the_direct_wave_to_the_sea_floor_is_muted():
    time = Line(100).time
    offset = np.linspace(200, 3000, 16)
    traces = ricker(time.values, np.hypot(offset, 94) / 1500).astype("f4") + 1e-9
    live_times = find_live_times(traces, time)
    gathers = Gathers(
        traces, time, offset.astype("f4"), live_times, np.array([0, 16]), np.ones((1, 2))
    )
    move = MoveToSeaLevel(Depths(default=6), Depths(default=100), True, 1500, (0, 3), (1700, 2800))
    assert np.abs(move.apply(gathers).traces).max() < 0.05


@pytest.mark.parametrize(("elevation", "water_depth"), [(-1, 1), (1, 0), (0, 1)], ids=str)
def test_receivers_on_the_floor_are_found_with_any_headers(tmp_path, elevation, water_depth):
    move, faults = find(tmp_path, short_line(120), elevation=elevation, water_depth=water_depth)
    assert move.on_sea_floor
    assert move.v_water == pytest.approx(V_WATER, abs=7)
    headers = {"receiver": np.array([5000 + 7000j]), move.receiver_depths.header: np.zeros(1)}
    assert move.receiver_depths.of_traces(headers, 1) == pytest.approx(120, abs=5)
    assert not faults


def test_without_depths_in_the_headers_the_user_decides(tmp_path):
    no_depths = {"elevation": 0, "water_depth": 0}
    move, (fault,) = find(tmp_path, short_line(120), **no_depths)
    assert move is None
    assert "water.receivers=sea_floor" in fault
    (tmp_path / "stated").mkdir()
    stated = {"water.receivers": "sea_floor"}
    move, _ = find(tmp_path / "stated", short_line(120), stated, **no_depths)
    depth = move.receiver_depths.of_traces({"receiver": np.array([5000 + 7000j])}, 1)
    assert depth == pytest.approx(120, abs=5)


@pytest.mark.parametrize("seed", range(4))
def test_shallow_reflections_are_not_taken_for_a_direct_wave(tmp_path, seed):
    survey = {"inlines": 4, "crosslines": 9, "fold": 12, "duration": 1.2, "max_offset": 1000}
    dsva.synthesize(tmp_path / "a.sgy", survey | {"bin_size": 50, "seed": seed})
    assert find_in_file(tmp_path, tmp_path / "a.sgy") == (None, set())


def test_a_cable_is_towed_although_the_headers_give_the_depth_of_the_water(tmp_path):
    move, _ = find(tmp_path, short_line(120, cable_depth=10))
    assert not move.on_sea_floor
    assert (move.source_depths.default, move.receiver_depths.default) == (6, 10)


def test_the_direct_wave_overrules_an_elevation_that_is_the_floor_under_a_cable(tmp_path):
    move, _ = find(tmp_path, short_line(300, cable_depth=10), receiver_elevation=-3000)
    assert not move.on_sea_floor
    assert move.receiver_depths == Depths()


@pytest.mark.parametrize(
    "headers",
    [
        {"total_static": 11},
        {"elevation": 0, "water_depth": 0},
        {"elevation": 1, "water_depth": 0, "source_elevation": 100},
    ],
    ids=["statics applied", "only a shot depth", "above sea level"],
)
def test_depths_that_may_not_be_a_tow_are_left_alone(tmp_path, headers):
    assert find(tmp_path, short_line(120, cable_depth=10), **headers)[0] is None


@pytest.mark.parametrize(
    "words",
    [
        {"receiver_water_depth": 1020},
        {"receiver_elevation": 1020, "receiver_water_depth": 1020},
        {"receiver_elevation": -40, "source_elevation": -42},
    ],
    ids=["junk for water depth", "elevation copied to water depth", "land below sea level"],
)
def test_shot_holes_on_land_are_not_tow_depths(tmp_path, words):
    line = short_line(120)
    line.traces = lambda offset, *_: ricker(line.time.values, 0.02 + offset / 2100)
    assert find(tmp_path, line, elevation=0, water_depth=0, **words) == (None, set())


@pytest.mark.parametrize(
    ("name", "tow_depths"),
    [
        ("misread/land-water-words.sgy", None),
        ("field/land-cdp700.su", None),
        ("field/gulf-nmo-applied.su", None),
        ("records/offshore-crete.sgy", None),
        ("field/viking-shots.sgy", (6, 10)),
    ],
)
def test_public_records_are_not_from_the_sea_floor(tmp_path, public_data, name, tow_depths):
    move, faults = find_in_file(tmp_path, public_data / name)
    assert not faults
    if tow_depths is None:
        assert move is None
    else:
        assert not move.on_sea_floor
        assert (move.source_depths.default, move.receiver_depths.default) == tow_depths


def test_statics_that_prevent_the_move_from_the_floor_are_a_fault(tmp_path):
    path = short_line(120).write(tmp_path / "line.sgy")
    move, (fault,) = find_in_file(tmp_path, path, has_statics=True)
    assert move is None
    assert "water.to_sea_level" in fault


def test_the_kernels_match_plain_numpy():
    gathers = smooth_gathers()
    offset = gathers.offset.astype(float)[:, None]
    depth = np.linspace(20, 90, len(offset))[:, None]
    v_water = 6.0
    layer_times = 4.0 * np.arange(60)
    layer_v_rms = 7 + 0.03 * layer_times
    samples = np.arange(203.0)
    shifts = sea_level_kernel.find_shifts(
        gathers.offset, depth[:, 0], 2 * depth[:, 0] / v_water, v_water, layer_times, layer_v_rms,
        samples,
    )  # fmt: skip
    t0 = 2 * depth / v_water + layer_times
    moment = 2 * depth * v_water + layer_v_rms**2 * layer_times
    arrival = np.sqrt(t0**2 + offset**2 * t0 / moment)
    recorded_t0 = t0 - depth / v_water
    recorded = np.sqrt(recorded_t0**2 + offset**2 * recorded_t0 / (moment - v_water * depth))
    for row, times in enumerate(arrival):
        is_used = times == np.minimum.accumulate(times[::-1])[::-1]
        shift = (times - recorded[row])[is_used]
        expected = np.interp(samples, times[is_used], shift)
        is_compared = samples < times[-1]
        np.testing.assert_allclose(shifts[row, is_compared], expected[is_compared], atol=1e-4)

    live_samples = np.tile([10.0, 190.0], (len(offset), 1))
    moved = sea_level_kernel.delay_samples(gathers.traces, shifts, live_samples, sinc_table())
    position = samples - shifts
    expected = np.array(
        [CubicSpline(samples, trace)(position[row]) for row, trace in enumerate(gathers.traces)]
    )
    np.testing.assert_allclose(moved, expected * (np.abs(position - 100) < 90.5), atol=0.03)


def test_the_move_of_one_line_is_not_applied_to_other_lines():
    assert has_statics(xr.Dataset(attrs={"flow": [{"operation": MoveToSeaLevel.name}]}))
    assert not has_statics(xr.Dataset(attrs={"flow": [{"operation": "conditioning"}]}))


def test_the_settings_override_the_headers(tmp_path):
    settings = {"water.receivers": "sea_floor", "water.receiver_depth": 40, "water.source_depth": 0}
    move, _ = find(tmp_path, short_line(120, cable_depth=10), settings, total_static=11)
    assert move.on_sea_floor
    assert (move.source_depths.default, move.receiver_depths.default) == (0, 40)


def test_depths_are_refused_if_the_move_is_off():
    with pytest.raises(InputError, match="no effect"):
        load_settings(Settings, None, [("water.to_sea_level", False), ("water.source_depth", 5)])


def test_deep_water_is_a_fault(tmp_path):
    (fault,) = find(tmp_path, short_line(800))[1]
    assert "800 m of water" in fault


def test_bounds_do_not_affect_the_move_if_the_start_is_applied_as_it_is(tmp_path):
    dsva.ingest(short_line(100).write(tmp_path / "line.sgy"), tmp_path / "gathers.zarr")
    moves = []
    for bounds in ({}, {"max": 1600}):
        overrides = {"methods": [], "start.v_rms": [[0, 1500], [2, 2000]], "bounds": bounds}
        settings = load_settings(Settings, None, [*overrides.items()])
        cube = GatherCube.open(tmp_path / "gathers.zarr")
        with start_in_memory_run(settings, cube, SilentProgress()) as run:
            moves.append(add_move_to_sea_level(run, TraceFlow(), settings).find(MoveToSeaLevel))
    assert moves[0] is not None
    assert moves[0] == moves[1]


def test_the_saved_parameters_rebuild_the_move():
    move = MoveToSeaLevel(Depths(), Depths("receiver_elevation", 90, 0.1), True, 1490, (0,), (1.0,))
    saved = json.loads(json.dumps(asdict(move)))
    assert MoveToSeaLevel.from_store(saved, xr.Dataset(), None) == move


@pytest.mark.slow
def test_velocity_under_100_m_of_water_is_within_one_per_cent(tmp_path):
    line = Line(100, seed=1)
    field = dsva.run(line.write(tmp_path / "line.sgy"), tmp_path / "out", {"cluster.workers": 1})
    assert np.abs(line.errors(field)).mean() < 1
    np.testing.assert_allclose(field.sea_floor, 200 / V_WATER, atol=0.002)

    assert "Datum: sea level" in OpenPage(tmp_path / "out")["section"].title.text

    # The stack and the corrected gathers have the reflections at their times from sea level.
    gathers = xr.open_zarr(tmp_path / "out/gathers.zarr")
    corrected = dsva.nmo(gathers, field).amplitude.isel(inline=0, crossline=6)
    with segyio.open(tmp_path / "out/stack.sgy", ignore_geometry=True) as file:
        stack = file.trace[6]
    reflection_times = 200 / V_WATER + np.cumsum(line.layer_times)
    expected = line.strengths @ ricker(line.time.values, reflection_times)
    for trace in stack, np.nansum(corrected.values, axis=0):
        assert np.corrcoef(trace[150:700], expected[150:700])[0, 1] > 0.7
