"""The numbers that the review page draws, against the files of the run."""

import json
import shutil
from functools import cache

import numpy as np
import pytest
import segyio
import xarray as xr

from dsva.processing.inverse_nmo import make_moveout_hyperbolic
from dsva.review.finished_run import FinishedRun
from dsva.review.units import DisplayUnits
from dsva.workflow.results_folder import build_report
from tests.review import small_runs
from tests.review_pages import OpenPage

FOOT = 0.3048


@pytest.fixture(scope="module")
def run_of(tmp_path_factory):
    return cache(lambda kind: small_runs.make_run(kind, tmp_path_factory.mktemp(kind)))


def assert_section_is_file(page, path, vertical_per_ms):
    """The section must have the traces of a SEG-Y file, at the times or depths in its headers."""
    with segyio.open(path, ignore_geometry=True) as file:
        traces = file.trace.raw[:]
        vertical = file.samples * vertical_per_ms
        cdp = file.attributes(segyio.TraceField.CDP)[:]
    drawn = page.image("section traces")
    np.testing.assert_allclose(drawn.x, cdp)
    np.testing.assert_allclose(drawn.y, vertical, atol=0.1 * (vertical[1] - vertical[0]))
    is_unclipped = (drawn > 0) & (drawn < 1)
    assert is_unclipped.mean() > 0.7
    assert np.corrcoef(drawn.values[is_unclipped], traces.T[is_unclipped])[0, 1] > 0.999
    y_range = page["section"].y_range
    assert (y_range.end, y_range.start) == pytest.approx(drawn.y.values[[0, -1]], abs=1e-6)


def assert_overlay_is(page, stored, shifts, scale=1.0):
    """The section's colours must be `stored` on (CDP, vertical), moved down by the `shifts`."""
    colours = page["section colours"].color_mapper
    drawn = colours.low + (colours.high - colours.low) * page.image("section overlay")
    axis = stored[stored.dims[1]].values
    expected = [
        np.interp((drawn.y.values * scale - shift).round(6), axis, row, np.nan, np.nan)
        for shift, row in zip(shifts, stored.values, strict=True)
    ]
    difference = (drawn.values.T - expected) / (colours.high - colours.low)
    assert np.mean(np.isnan(drawn.values.T) == np.isnan(expected)) > 0.99
    assert np.isfinite(difference).mean() > 0.2
    assert np.nanmax(abs(difference)) < 1 / 254


@pytest.mark.slow
def test_land_section_is_the_stack_on_its_named_datum(run_of):
    folder = run_of("land")
    page = OpenPage(folder)
    fields = xr.open_zarr(folder / "velocity.zarr").isel(inline=0)
    shifts = 2 * (250 - fields.floating_datum.values) / 2000
    assert abs(shifts).min() > 0.03
    assert_section_is_file(page, folder / "stack.sgy", 0.001)
    assert_overlay_is(page, fields.v_interval, shifts)
    assert "flat at 250 m; replacement velocity 2000 m/s" in page["section"].title.text
    assert "floating datum" in page["spectrum"].yaxis.axis_label

    page.select("colouring", "Velocity")
    page.send("section", int(fields.crossline[20]), 0.8 + shifts[20])
    np.testing.assert_allclose(page.curve("profile")[1], fields.v_rms.sel(time=0.8), rtol=1e-6)


@pytest.mark.slow
def test_land_stack_in_the_report_is_on_the_datum_of_the_file(run_of, tmp_path):
    folder = run_of("land")
    report = build_report(folder)
    plot = report.figures["stack"][1]
    time = np.linspace(plot.y.first, plot.y.last, plot.image.values.shape[1])
    with segyio.open(folder / "stack.sgy", ignore_geometry=True) as file:
        expected = [np.interp(time, file.samples / 1000, trace) for trace in file.trace.raw[:]]
    assert np.corrcoef(plot.image.values.ravel(), np.ravel(expected))[0, 1] > 0.95
    report.write(tmp_path / "report.html")
    assert "Datum: flat at 250 m" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_depth_run_in_feet_shows_its_model_image_and_deviation(run_of):
    folder = run_of("depth")
    page = OpenPage(folder)
    depth = xr.open_zarr(folder / "depth.zarr").isel(inline=0).load()
    shifts = 250 - depth.floating_datum.values
    assert_section_is_file(page, folder / "image.sgy", 1)
    assert_overlay_is(page, depth.v_interval / FOOT, shifts, scale=FOOT)
    assert page["section"].yaxis.axis_label == "Depth (ft)"
    assert "flat at 820.21 ft" in page["section"].title.text

    percent = (100 * depth.v_interval_std / depth.v_interval).where(depth.extrapolated == 0)
    is_measured = percent.notnull().any("depth").values
    drawn_percent = page.curve("profile")[1]
    np.testing.assert_allclose(drawn_percent[is_measured], percent[is_measured].mean("depth"), 1e-4)
    page.select("view", "Depth deviation")
    assert_overlay_is(page, percent, shifts, scale=FOOT)

    page.select("colouring", "Velocity")
    page.send("section", int(depth.crossline[20]), 3000)
    depths_in_store = xr.DataArray(3000 * FOOT - shifts, dims="crossline")
    v_slice = depth.v_interval.interp(depth=depths_in_store)
    np.testing.assert_allclose(page.curve("profile")[1], v_slice / FOOT, rtol=1e-6)
    v_drawn, depth_drawn = page.curve("depth model")
    np.testing.assert_allclose(v_drawn, depth.v_interval[20] / FOOT, rtol=1e-6)
    np.testing.assert_allclose(depth_drawn, (depth.depth + shifts[20]) / FOOT, rtol=1e-6)
    slow_side = page.curve("depth band")[0][: len(v_drawn)]
    np.testing.assert_allclose(v_drawn - slow_side, 2 * depth.v_interval_std[20] / FOOT, atol=0.01)

    page.select("view", "Stack")
    assert_section_is_file(page, folder / "stack.sgy", 0.001)


@pytest.mark.slow
def test_time_migration_shows_each_section_with_the_velocity_that_made_it(run_of):
    folder = run_of("pstm")
    page = OpenPage(folder)
    assert page["spectrum"].xaxis.axis_label == "Migration velocity (m/s)"
    for view, section, velocity in (
        ("Time image", "migrated.sgy", "velocity.zarr"),
        ("Stack", "stack.sgy", "stacking.zarr"),
    ):
        page.select("view", view)
        assert_section_is_file(page, folder / section, 0.001)
        assert_overlay_is(page, xr.open_zarr(folder / velocity).v_interval[0], np.zeros(24))
    page.select("colouring", "Fold")
    recorded_fold = xr.open_zarr(folder / "gathers.zarr").fold[0]
    np.testing.assert_array_equal(page.curve("profile")[1], recorded_fold)


def peak_error(spectrum, v_rms):
    """The mean per cent by which a spectrum's strongest peaks are faster than v_rms."""
    coherence = spectrum.sel(y=slice(0.6, 2.0))
    strength = coherence.max("x")
    strong = coherence[strength >= strength.quantile(0.8)]
    is_top = strong >= 0.99 * strong.max("x")
    v_peak = (is_top * strong.x).sum("x") / is_top.sum("x")
    return 100 * float((v_peak / v_rms.interp(time=strong.y) - 1).mean())


@pytest.mark.slow
def test_vti_result_lies_on_the_peaks_of_the_spectrum(run_of, monkeypatch):
    folder = run_of("vti")
    stored = xr.open_zarr(folder / "velocity.zarr").sel(inline=1, crossline=3).load()
    page = OpenPage(folder, 1, 3)
    for name, variable in (("result", "v_rms"), ("eta", "eta")):
        values, time = page.curve(name)
        expected = np.interp(time, stored.time, stored[variable])
        np.testing.assert_allclose(values, expected, rtol=1e-5, atol=1e-6)
    error = peak_error(page.image("coherence"), stored.v_rms)
    assert abs(error) < 1

    # The curve on the gather follows Alkhalifah and Tsvankin's moveout.
    page.send("point", 2200, 1.2)
    eta = float(stored.eta.sel(time=1.2))
    h = (page.review.location.gather.offset / 2200) ** 2
    expected = np.sqrt(1.2**2 + h - 2 * eta * h**2 / (1.2**2 + (1 + 2 * eta) * h))
    np.testing.assert_allclose(page.curve("moveout")[1], expected, atol=0.004)

    monkeypatch.setattr("dsva.review.location.make_moveout_hyperbolic", lambda gather, _: gather)
    error_without_eta = peak_error(OpenPage(folder, 1, 3).image("coherence"), stored.v_rms)
    assert error_without_eta > 3


@pytest.mark.slow
def test_vti_result_lies_on_the_peaks_of_the_spectrum_in_the_report(run_of):
    folder = run_of("vti")
    plot = build_report(folder, extra_locations=["3"]).figures["Inline 1, crossline 3"][0]
    coherence = plot.image.values.T
    centres = {
        name: np.linspace(axis.first, axis.last, 2 * count + 1)[1::2]
        for name, axis, count in zip("yx", (plot.y, plot.x), coherence.shape, strict=True)
    }
    v_rms = xr.open_zarr(folder / "velocity.zarr").v_rms.sel(inline=1, crossline=3)
    assert abs(peak_error(xr.DataArray(coherence, centres, ("y", "x")), v_rms)) < 1


def test_isotropic_gathers_are_scanned_as_they_are(finished):
    gather = FinishedRun(finished).read_gather((1, 2))
    assert make_moveout_hyperbolic(gather, (np.ones((1, gather.time.size)), None, None)) is gather


def test_input_in_feet_is_shown_and_picked_in_feet(finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "run")
    metadata = json.loads((folder / "gathers.zarr/zarr.json").read_text())
    metadata["attributes"]["input_units"] = "feet"
    (folder / "gathers.zarr/zarr.json").write_text(json.dumps(metadata))
    summary = json.loads((folder / "summary.json").read_text())
    summary["verdict"]["text"] = "The result is 3048 m/s."
    summary["warnings"] = ["The sea floor is near 762 m."]
    (folder / "summary.json").write_text(json.dumps(summary))
    page = OpenPage(folder, 1, 2)
    assert "is 10000 ft/s" in page["title"].text
    assert "near 2500 ft" in page["warnings"].text
    stored = xr.open_zarr(folder / "velocity.zarr").sel(inline=1, crossline=2)
    for name, variable in (("result", "v_rms"), ("v_interval", "v_interval")):
        values, time = page.curve(name)
        np.testing.assert_allclose(
            values * FOOT, np.interp(time, stored.time, stored[variable]), 1e-5
        )
    offsets = xr.open_zarr(folder / "gathers.zarr").offset.sel(inline=1, crossline=2)
    assert page["after"].tags[-1] == pytest.approx(float(offsets.max()) / FOOT, abs=1)
    labels = " ".join(page.labels())
    assert ("(ft/s)" in labels, "(m/s)" in labels, "(m)" in labels) == (True, False, False)
    page.pick(7000, 1.0)
    assert page.saved_picks(1, 2) == ((1.0, 2133.6),)
    assert page.curve("picks")[0] == pytest.approx([7000])
    page.pick(8123.44, 1.5)
    lines = (folder / "review-picks.csv").read_text().splitlines()
    assert lines[1:] == ["inline,crossline,time,v_rms (ft/s)", "1,2,1,7000", "1,2,1.5,8123.4"]


@pytest.mark.parametrize(
    ("message", "in_feet"),
    [
        ("Rays reach 1,524 m, at 2 s.", "Rays reach 5000 ft [1,524 m], at 2 s."),
        ("A datum of -3.0 to 30.5 m.", "A datum of -9.8 to 100.1 ft [-3.0 to 30.5 m]."),
        ("Shifts of 8 ms in 3 models, in bins 25 m.sgy", None),
    ],
)
def test_only_lengths_and_velocities_of_a_message_change_to_feet(message, in_feet):
    assert DisplayUnits("feet").convert_message(message) == (in_feet or message)
    assert DisplayUnits("metres").convert_message(message) == message


def test_warnings_of_the_run_are_shown_as_text(finished, tmp_path):
    folder = shutil.copytree(finished, tmp_path / "run")
    summary = json.loads((folder / "summary.json").read_text())
    summary["warnings"] = ["Bytes <b>37</b> are zero.", "A second warning."]
    (folder / "summary.json").write_text(json.dumps(summary))
    page = OpenPage(folder)
    assert page["warnings"].visible
    for words in ("2 warnings", "Bytes &lt;b&gt;37&lt;/b&gt; are zero.", "A second warning."):
        assert words in page["warnings"].text


@pytest.mark.slow
def test_empty_bins_are_hatched_on_the_map_and_the_section(run_of):
    folder = run_of("gaps")
    page = OpenPage(folder)
    is_empty = xr.open_zarr(folder / "velocity.zarr").fold.values == 0
    assert is_empty.any()
    np.testing.assert_array_equal(page.image("map values").isnull(), is_empty)
    assert "gradient" in page["map"].styles["background"]
    row, column = np.argwhere(is_empty)[0]
    page.send("go_to", f"{row + 1} {column + 1}")
    assert "has no gather" in page["status"].html
    page.send("go_to", f"{row + 1} {is_empty[row].argmin() + 1}")
    np.testing.assert_array_equal(page.image("section traces").isnull().all("y"), is_empty[row])
