"""Raw records with default settings: the public ones, and a fixed part of the trial."""

import csv
import json

import numpy as np
import pytest
import segyio
import xarray as xr

import dsva
from benchmarks.trial import scores
from tests import layers


def missed(reason):
    return pytest.mark.xfail(reason=reason, strict=True, raises=AssertionError)


RECORDS = [
    "alaska.sgy",
    "alberta.sgy",
    "loma-blanca-line.sgy",
    pytest.param("north-sea-a.sgy", marks=missed("10% fast at 0.4 s, above a head wave")),
    "north-sea-b.sgy",
    "offshore-canada.sgy",
    "offshore-crete.sgy",
    "south-america.sgy",
    "south-texas.sgy",
    "textbook-multiples.su",
    pytest.param("turkey.sgy", marks=missed("13% fast at 1.75 s")),
]


def judged(field):
    return field.sel(crossline=22 if field.sizes["crossline"] > 1 else field.crossline[0]).squeeze()


def assert_in_corridors(v_rms, path):
    with path.with_name("corridors.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["file"] == path.name]
    assert rows
    for row in rows:
        found = v_rms.interp(time=float(row["time"]))
        assert 0.97 * float(row["lowest"]) < found < 1.03 * float(row["highest"]), row


@pytest.mark.parametrize("name", RECORDS)
@pytest.mark.slow(quick=3)
def test_field_records_lie_in_their_corridors(name, public_data, tmp_path):
    path = public_data / "records" / name
    assert_in_corridors(judged(dsva.run(path, tmp_path)).v_rms, path)


def test_a_record_with_two_minima_usually_lies_in_its_corridors(public_data, tmp_path):
    """Rounding decides where the descent ends. About one run in ten is 7% slow at 1.1 s."""
    path = public_data / "records" / "far-east.sgy"
    gathers = dsva.ingest(path, tmp_path / "gathers.zarr").load()
    random = np.random.default_rng(0)
    results = []
    for _ in range(5):
        gathers.amplitude.values *= random.normal(1, 0.001, gathers.amplitude.shape)
        results.append(judged(dsva.estimate_velocity(gathers)).v_rms)
    assert_in_corridors(xr.concat(results, "run").median("run"), path)


@pytest.mark.parametrize("name", ["north-sea-a.sgy", "turkey.sgy"])
def test_the_records_that_are_missed_are_called_poor(name, public_data, tmp_path):
    dsva.run(public_data / "records" / name, tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["verdict"]["level"] == "poor"


def test_a_fixed_part_of_the_trial():
    found = [scores.score(made) for made in map(scores.usable, range(200, 220)) if made]
    assert np.median([score.error for score in found]) < 2
    assert np.mean([score.covered for score in found]) > 85
    assert not [score for score in found if score.error > 10 and score.verdict != "poor"]
    assert sum(score.error > 3 and score.verdict == "good" for score in found) <= 1
    assert sum(score.verdict == "good" for score in found) >= 5


def test_the_answer_does_not_hang_on_scale_or_on_the_end_of_the_record():
    made = scores.usable(8)
    whole = dsva.estimate_velocity(made.gathers).v_rms
    gathers = made.gathers
    # A power of two leaves the rounding as it is, so only a dependence on the scale can show.
    scaled = dsva.estimate_velocity(gathers.assign(amplitude=2.0**40 * gathers.amplitude)).v_rms
    np.testing.assert_allclose(scaled, whole, rtol=1e-4)
    cut = dsva.estimate_velocity(gathers.isel(time=slice(2 * gathers.sizes["time"] // 3))).v_rms
    assert abs(cut / whole - 1).sel(time=slice(0.3, None)).mean() < 0.01


@pytest.mark.parametrize("speed", [80, 600, 5500])
def test_any_ground_needs_no_settings(speed):
    random = np.random.default_rng(0)
    time = 0.001 * np.arange(701)
    offset = speed * np.linspace(0.01, 0.45, 48)
    t0 = np.arange(0.07, 0.65, 0.035)
    v_rms = speed * (1 + 0.3 * t0)
    amplitude = 0.3 * random.standard_normal((1, 48, 701))
    for at, v in zip(t0, v_rms, strict=True):  # the wavelet is of 62 Hz
        amplitude += random.choice([-1, 1]) * layers.ricker(
            2.5 * time, 2.5 * np.hypot(at, offset / v)
        )
    found = dsva.estimate_velocity(layers.as_dataset(amplitude, offset, time)).v_rms.squeeze()
    np.testing.assert_allclose(found.interp(time=t0[2:-1]), v_rms[2:-1], rtol=0.02)


def two_trends():
    """Two equally strong velocity trends that separate below 1 s. Neither looks like multiples."""
    random = np.random.default_rng(3)
    time = 0.004 * np.arange(751)
    offset = np.arange(1, 49) * 60.0
    amplitude = 0.2 * random.standard_normal((1, 48, 751))
    for t0 in np.arange(0.3, 2.8, 0.09):
        for rise in (60, 330)[: 1 + (t0 > 1)]:
            at = t0 + random.uniform(0, 0.05)
            v_rms = 1800 + 200 * min(t0, 1) + rise * max(t0 - 1, 0)
            amplitude += random.choice([-1, 1]) * layers.ricker(time, np.hypot(at, offset / v_rms))
    return layers.as_dataset(amplitude, offset, time)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [({"surface.v_rms_max": 2200}, 2090), ({"surface.v_rms_min": [[1, 1500], [2.5, 2350]]}, 2500)],
)
def test_the_settings_that_the_verdict_names_settle_the_choice(settings, expected):
    found = dsva.estimate_velocity(two_trends(), settings).v_rms.sel(time=2.5)
    assert float(found.squeeze()) == pytest.approx(expected, rel=0.015)


def test_a_rival_stays_in_the_stack(tmp_path, monkeypatch):
    """The network is made to give the slower trend one chance in three, and then none."""
    from dsva.steps.primaries import network, scan

    layers.write_gathers(tmp_path / "a.sgy", two_trends())
    read = network.predict_primaries
    removed = {}
    for odds in (0.5, 0):

        def torn(channels, odds=odds):
            time = (np.arange(len(channels))[:, None] + 0.5) * 3 / len(channels)
            slow, fast = (
                np.exp(
                    -0.5
                    * (
                        (
                            scan.LOG_VELOCITIES
                            - np.log(1800 + 200 * time.clip(0, 1) + rise * (time - 1).clip(0))
                        )
                        / 0.01
                    )
                    ** 2
                )
                for rise in (60, 330)
            )
            both = fast + odds * slow
            return both / both.sum(axis=1, keepdims=True), read(channels)[1]

        monkeypatch.setattr(network, "predict_primaries", torn)
        folder = tmp_path / str(odds)
        settings = {"multiples.remove": True, "products": "multiples"}
        dsva.run(tmp_path / "a.sgy", folder, settings)
        with segyio.open(folder / "flat-multiples.sgy", ignore_geometry=True) as file:
            removed[odds] = np.var(file.trace.raw[:][:, 450:680])
    assert removed[0.5] < 0.15 * removed[0]
    field = xr.open_zarr(tmp_path / "0.5" / "velocity.zarr").sel(time=2.5).squeeze()
    assert float(field.v_rms_low) == pytest.approx(2090, rel=0.02)
    assert field.v_rms_std > 0.4 * (field.v_rms - field.v_rms_low)
    verdict = json.loads((tmp_path / "0.5" / "summary.json").read_text())["verdict"]
    assert verdict["level"] != "good"
    assert "primaries are in doubt" in verdict["text"] and "surface.v_rms_max" in verdict["text"]
