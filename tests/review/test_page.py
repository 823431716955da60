import json
import shutil
import socket
import threading
import urllib.request
from contextlib import contextmanager, suppress
from urllib.error import HTTPError
from urllib.parse import urlsplit

import numpy as np
import pytest
import xarray as xr
from bokeh.document import Document

import dsva
from dsva import filesystem
from dsva.review.page import ReviewPage
from dsva.review.picks import BinReview, PickStore
from dsva.review.session import ReviewSession
from tests.browser import needs_chromium, new_page
from tests.review_pages import Reviewer, reviewing, saved, serving
from tests.runs import listeners

MARKUP = "<img src=x onerror=alert(1)>$$a$$"


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def stores(folder):
    return {path.name: filesystem.list_files(path) for path in folder.glob("*.zarr")}


@needs_chromium
def test_picking_with_the_mouse_and_keys(folder):
    before = stores(folder)
    summary = json.loads((folder / "summary.json").read_text())
    worst = summary["quality"]["worst"][0]
    with reviewing(folder) as user:
        user.press("w")
        assert user.place == (first := (worst["inline"], worst["crossline"]))

        def expect(*picks):
            rows = np.reshape(saved(folder), (-1, 4))
            assert {*map(tuple, rows[:, :2])} <= {first}
            assert len(rows) == len(picks) == user.ask("picks", "data_source.data.x.length")
            assert (abs(rows[:, 2:] - np.reshape(picks, (-1, 2))) < [0.01, 10]).all()

        def gather():
            return user.ask(
                "after", "renderers[0].data_source.data.image[0].reduce((a, b) => a + b)"
            )

        flat = gather()
        for point in ((1900, 0.8), (2200, 1.4)):  # with no pause between them
            user.page.mouse.click(*user.pixel(*point))
        user.settle()
        expect((0.8, 1900), (1.4, 2200))
        assert flat != (picked := gather())

        user.page.mouse.move(*user.pixel(2200, 1.4))
        user.page.mouse.down()
        user.page.mouse.move(*user.pixel(2400, 1.2), steps=3)
        user.settle()
        assert gather() != picked
        expect((0.8, 1900), (1.4, 2200))
        user.page.mouse.up()
        user.settle()
        expect((0.8, 1900), (1.2, 2400))

        user.click(1900, 0.8, button="right")
        expect((1.2, 2400))
        user.press("u")
        expect((0.8, 1900), (1.2, 2400))
        user.press("Control+z")
        expect((0.8, 1900), (1.4, 2200))

        left = int(user.ask("status", "html").split("<br>")[1].split()[0])
        user.press("a")
        user.open()
        assert user.place == first
        expect((0.8, 1900), (1.4, 2200))
        assert f"<br>{left - 1} of" in user.ask("status", "html")
        user.press("w")
        assert user.place != first

        user.click(2, 3, "map")
        assert user.place == (3, 2)
        user.press("ArrowRight")
        assert user.place == (3, 3)
        user.page.get_by_text("Take faster").click()
        user.page.wait_for_function(
            "Bokeh.documents[0].get_model_by_name('picks').data_source.get_length()"
        )
        rows = np.array([row for row in saved(folder) if row[:2] == [3, 3]])
        v_rms_high = xr.open_zarr(folder / "velocity.zarr").v_rms_high.sel(inline=3, crossline=3)
        np.testing.assert_allclose(rows[:, 3], v_rms_high.interp(time=rows[:, 2]), atol=1)
    assert stores(folder) == before


@contextmanager
def tunnel(port, links=None):
    """Yields another local port that leads to this one. Its sockets are added to `links`."""
    links = [] if links is None else links

    def pour(source, target):
        with suppress(OSError):
            while data := source.recv(65536):
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    def accept():
        with suppress(OSError):
            while True:
                ends = door.accept()[0], socket.create_connection(("127.0.0.1", port))
                links.extend(ends)
                for pair in (ends, ends[::-1]):
                    threading.Thread(target=pour, args=pair, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as door:
        threading.Thread(target=accept, daemon=True).start()
        yield door.getsockname()[1]


def status(address, **headers):
    try:
        return urllib.request.urlopen(urllib.request.Request(address, headers=headers)).status
    except HTTPError as error:
        return error.code


@needs_chromium
def test_only_the_token_opens_it_through_any_port_and_names_stay_text(finished, tmp_path):
    folder = tmp_path / MARKUP
    name = tmp_path / f"{MARKUP}.sgy"
    dsva.run(shutil.copy(finished / "survey.sgy", name), folder)
    with serving(folder) as (server, address), new_page() as page:
        port = urlsplit(address).port
        bare = address.partition("?")[0]
        assert f"ssh -N -L {port}:127.0.0.1:{port} " in server.stdout.readline()
        assert set(listeners(server)) == {"127.0.0.1"}
        upgrade = {"Upgrade": "websocket", "Connection": "Upgrade"}
        for path in ("", "?token=", "?token=wrong", "metadata", "static/js/bokeh.min.js", "ws"):
            assert status(bare + path, **(upgrade if path == "ws" else {})) == 403

        asked = []
        user = Reviewer(page)
        page.on("request", lambda request: asked.append(urlsplit(request.url).port))
        with tunnel(port) as other:
            user.open(address.replace(str(port), str(other), 1))
            user.click(2000, 1.0)
        assert (len(saved(folder)), user.errors, {*asked}) == (1, [], {other})
        assert "token" not in page.url
        assert page.get_by_text(MARKUP).count() == 2
        assert page.locator("img").count() == 0

        (cookie,) = (item for item in page.context.cookies() if item["name"].startswith("dsva"))
        known = {"Cookie": f"{cookie['name']}={cookie['value']}"}
        assert (cookie["httpOnly"], status(bare + "metadata", **known)) == (True, 200)
        assert status(bare + "ws", **known, **upgrade, Origin="http://127.0.0.1:1") == 403


def test_unfinished_and_foreign_folders_get_one_message(folder, tmp_path, input_error):
    def refused(command, path, words):
        assert words in input_error(command, path)

    refused("review", tmp_path, "holds no summary.json")
    refused("rerun", folder, "no new picks")
    for text, words in (("mine", "line 1"), ("# written by dsva; in s and m/s\nmine", "line 2")):
        (folder / "review-picks.csv").write_text(text)
        refused("review", folder, words)
        assert (folder / "review-picks.csv").read_text() == text
    progress = json.loads((folder / "progress.json").read_text())
    (folder / "progress.json").write_text(json.dumps(progress | {"state": "stopped"}))
    refused("review", folder, "not finished")


def test_two_servers_keep_each_others_picks(tmp_path):
    one = PickStore(tmp_path)
    other = PickStore(tmp_path)
    one.set_review((1, 5), BinReview(((1.0, 2000.0),)))
    other.set_review((1, 9), BinReview(((2.0, 2500.0),), accepted=True))
    one.undo()
    assert PickStore(tmp_path).reviews == {(1, 9): BinReview(((2.0, 2500.0),), accepted=True)}


def test_report_shows_the_locations_that_are_named(folder, dsva_command):
    every = [f"--at={inline},{crossline}" for inline in (1, 4) for crossline in (1, 2, 3)]
    fold = xr.open_zarr(folder / "velocity.zarr").fold
    every = [at for at in every if fold.sel(inline=int(at[5]), crossline=int(at[7]))]
    assert dsva_command("report", folder, *every)[0] == 0
    page = (folder / "report.html").read_text()
    assert all(f"Inline {at[5]}, crossline {at[7]}" in page for at in every)
    for text, words in (("9,9", "no gather is there"), ("a", "whole numbers")):
        assert words in dsva_command("report", folder, "--at", text)[2]


def page_of(folder):
    return ReviewPage(ReviewSession(folder), Document(), [1, 2])


def test_picks_from_elsewhere_survive_an_accept_and_a_click(folder):
    one = page_of(folder)
    other = page_of(folder)
    for page, time in ((one, 0.8), (other, 1.2)):
        page.on_press(2000, time, 1, 0.001)
        page.on_release()
    one.on_accept()
    assert [row[2] for row in saved(folder)] == [0.8, 1.2]


def test_own_picks_that_cannot_be_carried_over_are_announced(folder, tmp_path):
    def given(text):
        (tmp_path / "own.csv").write_text(text)
        summary = json.loads((folder / "summary.json").read_text())
        summary["settings"]["picks"]["file"] = str(tmp_path / "own.csv")
        (folder / "summary.json").write_text(json.dumps(summary))
        return ReviewSession(folder)

    head = "inline,crossline,time,v_rms\n"
    assert "whole survey" in given("time,v_rms\n1,2000\n").warning_text()
    session = given(f"{head}1,6,1,2000\n1,200,1,2900\n")
    assert session.pick_store.reviews == {(1, 6): BinReview(((1.0, 2000.0),))}
    session.pick_store.update_review((2, 2), picks=((1.0, 2100.0),))
    assert not ReviewSession(folder).warning_text()
    assert "earlier run" in given(f"{head}1,5,1,2000\n").warning_text()
    (tmp_path / "own.csv").unlink()
    assert "Cannot read" in ReviewSession(folder).warning_text()
    (folder / "velocity.zarr/zarr.json").touch()
    assert "made again" in session.warning_text()


@needs_chromium
@pytest.mark.slow
def test_click_while_the_tunnel_is_down_is_saved_when_it_is_back(folder):
    with serving(folder) as (_, address), new_page() as page:
        port = urlsplit(address).port
        links = []
        user = Reviewer(page)
        with tunnel(port, links) as other:
            user.open(address.replace(str(port), str(other), 1))
            user.press("+")  # its answer comes after all that the page is first sent
            for link in list(links):
                with suppress(OSError):
                    link.shutdown(socket.SHUT_RDWR)
            user.click(2000, 1.0)
    assert len(saved(folder)) == 1
