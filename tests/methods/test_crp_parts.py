import numpy as np
import pytest
from scipy import sparse

from dsva.imaging.traveltimes import SlownessGrid
from dsva.inversion.bed_structure import uplift_from_dips
from dsva.inversion.depth_problem import DepthProblem
from dsva.methods.crp import kernel, residual_shifts, skeleton
from dsva.methods.crp.horizons import add_horizon_maps
from dsva.methods.crp.posterior import LinearTerm, Posterior
from dsva.methods.crp.rays import trace_reflection_rays
from dsva.methods.crp.scan import make_scan_scales
from dsva.methods.crp.settings import CrpSettings
from dsva.progress import SilentProgress
from dsva.synthetic.rays import reflection_times
from dsva.velocity.volume import Anisotropy, BinGrid, DepthVolume
from tests import bending
from tests.formats.test_velocity_files import LINE
from tests.layers import ricker


def test_vertical_rays_match_their_twin():
    random = np.random.default_rng(0)
    scales = np.array([0.9, 1.1])
    time = 0.01 * np.arange(1, 41)
    speed = random.uniform(1500, 3000, (3, 80))
    top = np.array([0.0, 104, 300])
    kernel.vertical_rays(speed, top, scales, 10.0, time, found := np.empty((2, 2, 3, 40), "f4"))
    for member, column in np.ndindex(2, 3):
        under = np.clip(np.arange(1, 80) - top[column] / 10, 0, 1)
        v = (speed[column, 1:] + speed[column, :-1]) / 2 * (1 + under * (scales[member] - 1))
        passed, squares = (np.r_[0, np.cumsum(20 * part)] for part in (1 / v, v))
        expected = (
            np.interp(time, passed, 10 * np.arange(80)),
            np.interp(time, passed, squares) / time,
        )
        np.testing.assert_allclose(
            found[:, member, column], [expected[0], expected[1] ** 0.5], 1e-5
        )


def test_stacked_members_match_their_twin():
    random = np.random.default_rng(0)
    offsets = np.array([100, 400, 700], "f4")
    gathers = random.standard_normal((2, 3, 4, 48)).astype("f4")
    gathers[:, 1, 2] = 0
    at = random.integers(1, 45, (2, 4, 32))
    reach = random.uniform(0, 900, (4, 32)).astype("f4")
    kernel.stack_members(
        gathers, at.astype("f4"), offsets, reach, 80.0, sums := np.zeros((3, 2, 4, 32), "f4")
    )
    value = np.take_along_axis(gathers, at[:, None], 3)
    mute = np.clip((reach - offsets[:, None, None]) / 80, 0, 1) * (value != 0)
    np.testing.assert_allclose(sums, [(mute * value**k).sum(axis=1) for k in range(3)], atol=1e-4)


def test_rays_predict_the_moveout_of_a_small_lens():
    """Bent rays give the times with and without the lens, and a scaling is fitted to the delays."""

    def plain(y, x, z):
        return 2000 + 0.4 * z + 0 * x

    def anomaly(y, x, z):
        return 0.002 * np.exp(-(((x - 1500) / 400) ** 2) - ((z - 450) / 300) ** 2)

    x = 25.0 * np.arange(121)
    z = 25.0 * np.arange(49)
    frame = BinGrid((np.zeros(1), np.arange(121.0)), (25, 25))
    model = DepthVolume((*frame.lines, z), plain(0, x[None, :, None], z))
    middles = np.arange(900.0, 2101, 150)
    offset = 1600 * (np.arange(6) + 0.5) / 6
    picks = np.c_[0 * middles, middles, np.tile([1000, 0, 0], (len(middles), 1))]
    given = (
        SlownessGrid.from_model(model, frame, 40, 800),
        (np.zeros(1), x, z),
        np.array([[0.0, 1]]),
    )
    matrix = trace_reflection_rays(
        *given, picks, np.tile([1 + 0 * offset, offset, 0 * offset], (9, 1, 1))
    ).matrix
    np.testing.assert_allclose(matrix.sum(axis=1), 1, 1e-6)

    expected = []
    for middle in middles:
        ends = middle - offset / 2 + 0j, middle + offset / 2 + 0j
        time, deeper = (bending.least_times(plain, *ends, depth) for depth in (1000, 1001))
        slower = bending.least_times(lambda *p: plain(*p) / (1 + anomaly(*p)), *ends, 1000)
        expected.append(np.polyfit(time / (deeper - time), (slower - time) / (deeper - time), 1)[0])
    found = matrix @ anomaly(0, x[:, None], z).ravel()
    np.testing.assert_allclose(found, expected, atol=0.08 * np.abs(expected).max())


def test_rays_in_vti_turn_the_delays_of_a_slower_earth_into_its_slowness():
    x = 100.0 * np.arange(41)
    z = 20.0 * np.arange(61)
    offset = np.linspace(100, 2000, 6)
    frame = BinGrid((np.zeros(1), np.arange(41.0)), (100, 100))
    shape = (1, 41, 61)
    model = DepthVolume((*frame.lines, z), np.broadcast_to(2000 + 0.4 * z, shape))
    vti = Anisotropy(np.full(shape, 0.2), np.full(shape, 1.2**-0.5))

    def times(depth):
        speed = 2000 + 0.4 * depth * (np.arange(200) + 0.5) / 200
        return reflection_times(depth / 100 * 1.2**0.5 / speed, speed, 0 * speed + 0.2, 0.1, offset)

    delay = 0.01 * times(1000) / (times(1001) - times(1000)) * 2 * 1.2**0.5 / 2400
    given = (
        SlownessGrid.from_model(model, frame, 40, 800, vti),
        (np.zeros(1), x, z),
        np.array([[0.0, 1]]),
    )
    seen = np.array([[1 + 0 * offset, offset, delay]])
    found = trace_reflection_rays(*given, np.array([[0, 2000, 1000, 0, 0.0]]), seen)
    assert found.log_slowness_change[0] == pytest.approx(0.01, rel=0.03)
    assert found.time_at_nodes.sum() == pytest.approx(times(1000).mean(), rel=0.01)


def test_shifts_are_measured_only_where_the_event_is():
    offset = np.arange(100.0, 1300, 100)
    delay = 0.004 * np.linspace(0, 1, 12) ** 2
    samples = ricker(0.004 * np.arange(-20, 21), delay, 25) * (offset > 450)[:, None]
    found = residual_shifts.measure_residual_shifts(
        samples[None].astype("f4"), offset, np.ones((1, 12), "f4"), 0.004
    )
    np.testing.assert_allclose(found["seen_weight"][0], [0, 0, 0.25, 0.25, 0.25, 0.25], atol=0.02)
    np.testing.assert_allclose(found["seen_offset"][0, 2:], [550, 750, 950, 1150], atol=3)
    expected = delay[4:].reshape(4, 2).mean(axis=1) - delay[4:].mean()
    np.testing.assert_allclose(found["seen_delay"][0, 2:], expected, atol=1.5e-4)


def test_the_posterior_finds_the_variances_and_its_own_error():
    random = np.random.default_rng(0)
    matrices = random.standard_normal((2, 300, 80))
    truth = random.standard_normal(80)
    data = matrices[0] @ (0.03 * truth) + 0.1 * random.standard_normal(300)
    terms = [LinearTerm(sparse.csr_array(matrix), 0.003) for matrix in matrices]
    found = Posterior.solve(terms, data, np.ones(300), np.full(300, 1e-3), np.arange(300))
    assert found.prior_std[0] == pytest.approx(0.03, rel=0.25)
    assert found.prior_std[-1] < 0.006
    drawn = np.std([found.draw_error(random)[0] for _ in range(10)])
    assert drawn == pytest.approx(np.std(found.mean_by_term[0] - 0.03 * truth), rel=0.25)


@pytest.mark.parametrize("lines", [1, 25])
def test_the_uplift_of_a_dome_comes_from_its_dips(lines):
    nodes = 100.0 * np.arange(lines), 100.0 * np.arange(41), 60.0 * np.arange(20)
    y, x, z = np.meshgrid(*nodes, indexing="ij")
    y = y - y.mean()
    dome = 200 * np.exp(-(((x - 2000) / 900) ** 2) - (y / 800) ** 2)
    dips = 2 * dome * [y / 800**2, (x - 2000) / 900**2]
    picked = 1.0 * (z % 240 == 120)
    found = uplift_from_dips(nodes, picked, dips, 2000)
    assert abs(found - dome + dome.mean()).mean() < 0.12 * dome.std()


def track(columns, depth, dip=0.0, scale=1.0, coherence=0.2, scale_error=0.01):
    z = depth + 25 * dip * (column := np.array(columns))
    ones = np.ones(len(z))
    places = {"line": 0 * column, "column": column, "time": z / 1000, "depth": z, "model_depth": z}
    places["scale_error"] = scale_error * ones
    return places | {"v_rms": 2000 * ones, "scale": scale * ones, "coherence": coherence * ones}


@pytest.mark.parametrize(("length", "kept"), [(9, 0), (10, 10)])
def test_a_clear_track_passes_the_gate_at_half_its_length(length, kept):
    picks = track(range(length), 500, coherence=0.9)
    assert len(skeleton.keep_continuous_picks(picks, 25, 25, CrpSettings())["depth"]) == kept


@pytest.mark.parametrize(("scale_error", "kept"), [(0.01, 0), (0.1, 30)])
def test_picks_whose_offsets_cannot_measure_velocity_may_scatter(scale_error, kept):
    scales = np.resize([0.96, 0.99, 1.02, 1.05], 30)
    picks = track(range(30), 2000, scale=scales, scale_error=scale_error)
    assert len(skeleton.keep_continuous_picks(picks, 25, 25, CrpSettings())["depth"]) == kept


def test_the_gate_keeps_long_tracks_within_its_limits():
    tracks = [
        track([*range(10), *range(12, 21)], 500, dip=0.3),
        track(range(18), 1000),
        track([*range(12), *range(15, 27)], 1500),
        track(range(30), 2000, scale=np.resize([0.94, 0.98, 1.02, 1.06], 30)),
        track(range(30), 3000, dip=2),
    ]
    picks = {name: np.concatenate([table[name] for table in tracks]) for name in tracks[0]}
    kept = skeleton.keep_continuous_picks(picks, 25, 25, CrpSettings())
    np.testing.assert_array_equal(kept["depth"], tracks[0]["depth"])
    np.testing.assert_allclose(kept["dip"], 0.3)
    assert (
        len(skeleton.keep_continuous_picks(picks, 25, 25, CrpSettings(gate_dip=70))["depth"])
        == 19 + 30
    )
    assert len(skeleton.keep_continuous_picks(picks, 25, 25, CrpSettings(gate=1))["depth"]) == len(
        picks["depth"]
    )


def test_the_default_scan_and_a_widened_one():
    assert (100 * make_scan_scales(0.04, 0.04, 0.04, 0.01)).round(6).tolist() == [*range(96, 105)]
    assert (100 * make_scan_scales(0.04, 0.1, 0.04, 0.01)).round(6).tolist()[-4:] == [
        104,
        106,
        108,
        110,
    ]


def test_a_horizon_in_time_is_converted_with_the_starting_model(tmp_path):
    axes = np.ones(1), LINE.crossline[::50].astype(float), np.arange(0.0, 2000, 10)
    start = DepthVolume(axes, np.tile(1500 + 0.5 * axes[2], (1, 5, 1)))
    bin_grid = BinGrid.from_survey(LINE, LINE.bin_size, None)
    problem = DepthProblem(None, None, bin_grid, 1, start, None, None, None, 1500)
    (tmp_path / "top.csv").write_text("cdp,twt (ms)\n100,600\n300,1000\n")
    settings = CrpSettings(horizons=[tmp_path / "top.csv"])
    (depths,) = add_horizon_maps(problem, LINE, settings, SilentProgress()).horizons
    # In a linear gradient v0 + k z, the depth at two-way time t is v0 / k (exp(k t / 2) - 1).
    np.testing.assert_allclose(depths[0], 3000 * np.expm1(np.linspace(0.6, 1, 5) / 4), atol=0.05)
