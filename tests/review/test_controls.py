"""The aids to picking and to moving about on the review page."""

import json
import shutil

import numpy as np
import pytest
import segyio
import xarray as xr
from bokeh.models import Widget

from dsva.review import plots
from dsva.review.picking import dix_layers, nearest_peak
from dsva.workflow.rerun_record import RerunRecord
from dsva.workflow.status import write_status
from tests.browser import needs_chromium
from tests.review_pages import OpenPage, reviewing


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def test_dix_layers_of_a_known_earth_and_of_impossible_picks():
    time = np.array([0.0, 5.0])
    bounds = [np.full(2, 1400.0), np.full(2, 6000.0)]
    picks = (1.0, 2000.0), (2.0, np.sqrt((2000**2 + 3000**2) / 2))
    layers = dix_layers(picks, time, bounds)
    assert [layer.v_interval for layer in layers] == pytest.approx([2000, 3000])
    assert [layer.problem for layer in layers] == ["", ""]
    for v_rms, problem in ((1400, "Impossible"), (1500, "Below the"), (5000, "Above the")):
        assert problem in dix_layers(((1.0, 2000.0), (2.0, v_rms)), time, bounds)[1].problem
    assert dix_layers((), time, bounds) == dix_layers(((0.0, 1500.0),), time, bounds) == []


def test_snapping_finds_the_nearest_peak_between_samples_and_leaves_a_far_point():
    axes = np.arange(0, 2, 0.02), np.arange(1500, 3000, 20.0)
    coherence = sum(
        height * np.exp(-(((axes[0][:, None] - time) / 0.04) ** 2) - ((axes[1] - v_rms) / 60) ** 2)
        for height, time, v_rms in ((0.7, 1.007, 2013), (1, 1.15, 2200))
    ).round(6)
    pixel_size = 0.005, 7
    time, v_rms = nearest_peak(coherence, axes, (1.05, 2080), pixel_size)
    assert (time, v_rms) == (pytest.approx(1.007, abs=0.002), pytest.approx(2013, abs=2))
    assert nearest_peak(coherence, axes, (0.3, 2800), pixel_size) == (0.3, 2800)


def test_picking_with_interval_velocity_redo_snap_and_nearby_picks(folder):
    page = OpenPage(folder, 1, 2)
    page.pick(2000, 1.0)
    page.send("press", 2200, 1.5, 5, 0.005)
    assert page.curve("dix")[0][-1] == pytest.approx(np.sqrt((2200**2 * 1.5 - 2000**2) / 0.5))
    assert page["dix problems"].data["text"] == []
    page.send("point", 1600, 1.5)
    assert page["dix problems"].data == {"y0": [1.0], "y1": [1.5], "text": ["Impossible"]}
    page.send("point", 2200, 1.5)
    page.send("release")
    both = (1.0, 2000.0), (1.5, 2200.0)

    for action, expected in (("undo", both[:1]), ("undo", ()), ("redo", both[:1]), ("redo", both)):
        page.send(action)
        assert page.saved_picks(1, 2) == expected
    page.send("undo")
    page.pick(1800, 0.5)
    page.send("redo")  # a new edit leaves nothing to redo
    assert page.saved_picks(1, 2) == ((0.5, 1800.0), both[0])
    page.send("undo")
    OpenPage(folder, 1, 2).pick(2300, 1.7)
    page.send("redo")  # this would overwrite the pick from the other page
    assert "not redone" in page["status"].html
    assert page.saved_picks(1, 2) == (both[0], (1.7, 2300.0))

    assert len(page.curve("nearby picks")[0]) == 0
    page.send("go_to", "3, 3")
    assert page.curve("nearby picks")[0][:2].tolist() == [2000, 2300]
    coherence = page.image("coherence").sel(y=slice(0.6, 1.6))
    time = float(coherence.max("x").idxmax())
    v_true = float(xr.open_zarr(folder / "survey.truth.zarr").v_rms[2, 2].interp(time=time))
    page.send("snap")
    page.pick(1.05 * v_true, time)
    assert page.saved_picks(3, 3)[0][1] == pytest.approx(v_true, rel=0.02)


def test_going_to_a_place_and_viewing_its_crossline(finished):
    page = OpenPage(finished)
    fields = xr.open_zarr(finished / "velocity.zarr")
    page.send("go_to", str(int(fields.cdp.sel(inline=1, crossline=2))))
    assert "Inline 1, crossline 2" in page["status"].html
    page.send("go_to", "il 3 xl 2")
    assert "Inline 3, crossline 2" in page["status"].html
    for text, words in (("9 9", "inlines 1 to 4"), ("<b>", "&lt;b&gt;"), ("1 2 3", "not a place")):
        page.send("go_to", text)
        assert words in page["status"].html

    page.select("direction", "Crossline")
    drawn = page.image("section traces").dropna("x")
    with segyio.open(finished / "stack.sgy") as file:
        traces = file.xline[2][drawn.x.values.round().astype(int) - 1]
    assert np.corrcoef(drawn.values.T.ravel(), traces.ravel())[0, 1] > 0.97
    assert "crossline 2" in page["section"].title.text
    page.send("section", 1, 1.0)
    assert "Inline 1, crossline 2" in page["status"].html


def test_zoom_keeps_the_point_under_the_pointer_and_stays_in_the_survey():
    numbers = np.arange(100, 2100, 2)
    axis = plots.Range1d(99, 2099)
    plots.zoom_lines(axis, numbers, 599, 0.1)
    assert (axis.start, axis.end) == pytest.approx((549, 749))
    assert numbers[plots.visible_lines(axis, numbers, 400)].tolist() == [*range(548, 751, 2)]
    assert not plots.scroll_to(axis, numbers, 600)
    assert plots.scroll_to(axis, numbers, 2098)
    assert (axis.start, axis.end) == pytest.approx((1899, 2099))
    plots.zoom_lines(axis, numbers, 0, np.inf)
    assert (axis.start, axis.end) == pytest.approx((99, 2099))
    assert 200 < len(plots.visible_lines(axis, numbers, 400)) <= 400


def test_run_from_a_cluster_gets_the_command_and_no_rerun(folder):
    summary = json.loads((folder / "summary.json").read_text())
    summary["settings"]["cluster"]["kind"] = "slurm"
    (folder / "summary.json").write_text(json.dumps(summary))
    page = OpenPage(folder, 1, 2)
    page.pick(2000, 1.0)
    page.send("rerun")
    assert f"dsva rerun {folder}" in page["rerun progress"].text
    assert not page.session.rerun_job.is_running


def test_rerun_button_heeds_what_the_last_rerun_was_given(folder):
    (folder / "rerun").mkdir()
    job = OpenPage(folder, 1, 2).session.rerun_job
    RerunRecord("", "", "", {"cluster.kind": "slurm"}).write(folder / "rerun")
    assert "cluster" in job.obstacle

    summary = json.loads((folder / "summary.json").read_text())
    summary["settings"]["cluster"]["kind"] = "slurm"
    (folder / "summary.json").write_text(json.dumps(summary))
    RerunRecord("", "", "", {"cluster.kind": "local"}).write(folder / "rerun")
    assert job.obstacle == ""
    write_status(folder / "rerun", started=0)  # That rerun has taken since 1970.
    assert "too large" in job.obstacle


def test_move_changes_no_widget(folder):
    # The browser lays out all the plots again for each widget that changes, which is slow.
    page = OpenPage(folder, 1, 2)
    changed = []
    page.document.on_change(lambda event: changed.append(event.model))
    page.send("step", 0, 1)
    assert page["status"] in changed
    assert not [model for model in changed if isinstance(model, Widget)]


@needs_chromium
@pytest.mark.slow
def test_readout_go_to_zoom_enlarge_and_rerun_in_the_browser(folder):
    stored = xr.open_zarr(folder / "velocity.zarr").sel(inline=3, crossline=3)
    with reviewing(folder) as user:
        page = user.page
        page.set_default_timeout(300_000)

        def read_out(x, y, plot):
            page.mouse.move(*user.pixel(x, y, plot))
            lines = page.locator("#readout").inner_text().splitlines()
            return [float(line.rpartition(":")[2]) for line in lines]

        user.press("g")
        page.keyboard.type("a3, 3")  # in the field, "a" is text and accepts nothing
        user.press("Enter")
        assert user.place == (3, 3)
        assert "accepted" not in user.ask("status", "html")
        assert read_out(2000, 1.2, "spectrum") == pytest.approx([2000, 1.2], rel=0.01)
        v_interval = float(stored.v_interval.sel(time=1.2))
        assert read_out(3, 1.2, "section") == pytest.approx([3, 1.2, v_interval], rel=0.02)

        page.mouse.wheel(0, -100)
        page.wait_for_function("Bokeh.documents[0].get_model_by_name('section').y_range.end > 0")
        user.press("0")
        assert user.ask("section", "y_range.end") == pytest.approx(0)
        user.press("e")
        page.wait_for_function("Bokeh.documents[0].get_model_by_name('section').inner_height > 450")
        user.press("e")

        page.get_by_role("button", name="Rerun").click()
        page.get_by_text("The rerun failed. There are no new picks").wait_for()
        user.click(float(stored.v_rms.sel(time=1.2)), 1.2)
        page.get_by_role("button", name="Rerun").click()
        page.get_by_text("The rerun is").wait_for()
        page.get_by_text("(new run:").wait_for()
    assert json.loads((folder / "rerun/summary.json").read_text())["picks"]["functions"] == 1
