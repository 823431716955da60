import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsva
from dsva.formats.horizons import read_horizon
from dsva.imaging.traveltimes import Slowness
from dsva.methods.crp import kernel, skeleton
from dsva.methods.crp.rays import sensitivities
from dsva.methods.crp.scan import scales_of
from dsva.methods.crp.settings import CrpSettings
from dsva.velocity.volume import Frame, Volume
from tests import bending


def test_vertical_rays_match_their_twin():
    random, scales, time = np.random.default_rng(0), np.array([0.9, 1.1]), 0.01 * np.arange(1, 41)
    speed, top = random.uniform(1500, 3000, (3, 80)), np.array([0.0, 104, 300])
    kernel.vertical_rays(speed, top, scales, 10.0, time, found := np.empty((2, 2, 3, 40), "f4"))
    for member, column in np.ndindex(2, 3):
        under = np.clip(np.arange(1, 80) - top[column] / 10, 0, 1)
        v = (speed[column, 1:] + speed[column, :-1]) / 2 * (1 + under * (scales[member] - 1))
        passed, squares = (np.r_[0, np.cumsum(20 * part)] for part in (1 / v, v))
        wanted = (
            np.interp(time, passed, 10 * np.arange(80)),
            np.interp(time, passed, squares) / time,
        )
        np.testing.assert_allclose(found[:, member, column], [wanted[0], wanted[1] ** 0.5], 1e-5)


def test_stacked_members_match_their_twin():
    random, offsets = np.random.default_rng(0), np.array([100, 400, 700], "f4")
    gathers = random.standard_normal((2, 3, 4, 48)).astype("f4")
    gathers[:, 1, 2] = 0
    at, reach = random.integers(1, 45, (2, 4, 32)), random.uniform(0, 900, (4, 32)).astype("f4")
    kernel.stack_members(
        gathers, at.astype("f4"), offsets, reach, 80.0, sums := np.zeros((3, 2, 4, 32), "f4")
    )
    value = np.take_along_axis(gathers, at[:, None], 3)
    mute = np.clip((reach - offsets[:, None, None]) / 80, 0, 1) * (value != 0)
    np.testing.assert_allclose(sums, [(mute * value**k).sum(axis=1) for k in range(3)], atol=1e-4)


def test_rays_predict_the_moveout_of_a_small_lens():
    """Bent rays give the times with and without it, and the best scaling is fitted to them."""

    def plain(y, x, z):
        return 2000 + 0.4 * z + 0 * x

    def anomaly(y, x, z):
        return 0.002 * np.exp(-(((x - 1500) / 400) ** 2) - ((z - 450) / 300) ** 2)

    x, z = 25.0 * np.arange(121), 25.0 * np.arange(49)
    frame = Frame((np.zeros(1), np.arange(121.0)), (25, 25))
    model = Volume((*frame.lines, z), plain(0, x[None, :, None], z))
    middles, offset = np.arange(900.0, 2101, 150), 1600 * (np.arange(6) + 0.5) / 6
    picks = np.c_[0 * middles, middles, np.tile([1000, 0, 0, 1600], (len(middles), 1))]
    given = Slowness.of(model, frame, 40, 800), (np.zeros(1), x, z), np.array([[0.0, 1]]), 0.0
    matrix, _, outside = sensitivities(*given, picks)
    np.testing.assert_allclose(matrix.sum(axis=1), 1, 1e-6)
    assert not outside.any()

    wanted = []
    for middle in middles:
        ends = middle - offset / 2 + 0j, middle + offset / 2 + 0j
        time, deeper = (bending.least_times(plain, *ends, depth) for depth in (1000, 1001))
        slower = bending.least_times(lambda *p: plain(*p) / (1 + anomaly(*p)), *ends, 1000)
        wanted.append(np.polyfit(time / (deeper - time), (slower - time) / (deeper - time), 1)[0])
    found = matrix @ anomaly(0, x[:, None], z).ravel()
    np.testing.assert_allclose(found, wanted, atol=0.08 * np.abs(wanted).max())


def track(columns, depth, dip=0.0, scale=1.0):
    z = depth + 25 * dip * (column := np.array(columns))
    ones = np.ones(len(z))
    places = {"line": 0 * column, "column": column, "time": z / 1000, "depth": z, "model_depth": z}
    return places | {"v_rms": 2000 * ones, "scale": scale * ones}


def test_the_gate_keeps_long_tracks_within_its_limits():
    tracks = [
        track([*range(10), *range(12, 21)], 500, dip=0.3),
        track(range(18), 1000),
        track([*range(12), *range(15, 27)], 1500),
        track(range(30), 2000, scale=np.resize([0.94, 0.98, 1.02, 1.06], 30)),
        track(range(30), 3000, dip=2),
    ]
    picks = {name: np.concatenate([own[name] for own in tracks]) for name in tracks[0]}
    kept = skeleton.gate(picks, 25, 25, CrpSettings())
    np.testing.assert_array_equal(kept["depth"], tracks[0]["depth"])
    np.testing.assert_allclose(kept["dip"], 0.3)
    assert len(skeleton.gate(picks, 25, 25, CrpSettings(gate_dip=70))["depth"]) == 19 + 30
    assert len(skeleton.gate(picks, 25, 25, CrpSettings(gate=1))["depth"]) == len(picks["depth"])


def test_the_default_scan_and_a_widened_one():
    assert (100 * scales_of(0.04, 0.04, 0.04, 0.01)).round(6).tolist() == [*range(96, 105)]
    assert (100 * scales_of(0.04, 0.1, 0.04, 0.01)).round(6).tolist()[-4:] == [104, 106, 108, 110]


@pytest.mark.parametrize(
    "text",
    [
        "1 2 30\n4 5 60\n",
        "\ufeffX,Y,Z\r\n1,2,30\r\n\r\n4, 5, 60,\r\n",
        "# top\n1 2 -30\n4  5 -6e1 ! edge\n7 8 -999.25\n7 9 1e30\n7 7 nan",
        'Depth (m);Note;Easting;Northing\n30,0;good;"1";2\n;;;\n60,0;poor;4;5\n',
    ],
)
def test_horizon_files(text, tmp_path):
    (tmp_path / "h").write_text(text, "utf-8", newline="")
    assert read_horizon(tmp_path / "h").tolist() == [[1, 2, 30], [4, 5, 60]]


@given(text=st.text('0123456789 ,;.-e\n#xn"', max_size=40))
def test_any_text_gives_a_horizon_or_a_message(text, tmp_path):
    (tmp_path / "h").write_text(text)
    try:
        table = read_horizon(tmp_path / "h")
    except dsva.InputError as error:
        assert str(tmp_path) in str(error)
    else:
        assert np.isfinite(table).all() and len(table) and (table[:, 2] >= 0).all()
