"""Start `dsva review` as a process, and work its page in Chromium with the mouse and keys.

`OpenPage` works the page without a server or a browser.
"""

import csv
import re
from contextlib import contextmanager

import numpy as np
import xarray as xr
from bokeh.document import Document
from bokeh.models import Axis, ColorBar

from dsva.review.page import ReviewPage
from dsva.review.picks import PickStore
from dsva.review.session import ReviewSession
from tests.browser import new_page
from tests.runs import dsva_process

PIXEL_SCRIPT = """([name, x, y]) => {
  const view = Bokeh.index.find_one(Bokeh.documents[0].get_model_by_name(name));
  const box = view.canvas_view.el.getBoundingClientRect();
  return [box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(y)];
}"""


@contextmanager
def serving(folder, **options):
    """Yields the process, and its address."""
    with dsva_process("review", folder, "--no-browser", **options) as server:
        said = server.stdout.readline()
        assert "http" in said, server.stderr.read()
        yield server, re.search(r"http\S+", said)[0]


class Reviewer:
    def __init__(self, page):
        self.page = page
        self.errors = []
        page.set_viewport_size({"width": 1366, "height": 690})
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("console", lambda said: said.type == "error" and self.errors.append(said.text))

    def open(self, address=None):
        self.page.goto(address) if address else self.page.reload()
        self.settle()

    def settle(self):
        self.page.wait_for_function("window.dsva?.idle", timeout=120_000)

    def ask(self, name, what):
        return self.page.evaluate(f"Bokeh.documents[0].get_model_by_name('{name}').{what}")

    def pixel(self, x, y, plot="spectrum"):
        return self.page.evaluate(PIXEL_SCRIPT, [plot, x, y])

    def click(self, x, y, plot="spectrum", **how):
        self.page.mouse.click(*self.pixel(x, y, plot), **how)
        self.settle()

    def drag(self, start, end):
        self.page.mouse.move(*self.pixel(*start))
        self.page.mouse.down()
        self.page.mouse.move(*self.pixel(*end), steps=4)
        self.page.mouse.up()
        self.settle()

    def press(self, key):
        self.page.keyboard.press(key)
        self.settle()

    @property
    def place(self):
        """The inline and crossline on show. A 2-D line gives None and the CDP number."""
        status = self.ask("status", "html")
        if found := re.search(r"CDP (\d+)", status):
            return None, int(found[1])
        found = re.search(r"Inline (\d+), crossline (\d+)", status)
        return int(found[1]), int(found[2])


@contextmanager
def reviewing(folder, **options):
    with serving(folder, **options) as (server, address), new_page() as page:
        (user := Reviewer(page)).open(address)
        yield user
        assert user.errors == []
        server.terminate()
        assert (server.communicate(timeout=30)[1], server.returncode) == ("", 0)


def saved(folder):
    """The rows of the picks file."""
    rows = csv.reader((folder / "review-picks.csv").read_text().splitlines()[2:])
    return [[float(cell) for cell in row] for row in rows]


class OpenPage:
    """A review page in a Bokeh document. It takes messages, and gives what is drawn."""

    def __init__(self, folder, *bin_numbers):
        self.document = Document()
        self.session = ReviewSession(folder)
        self.review = ReviewPage(self.session, self.document, list(bin_numbers))
        self._serial = 0

    def __getitem__(self, name):
        return self.document.get_model_by_name(name)

    def send(self, *message):
        self._serial += 1
        self["inbox"].tags = [self._serial, 0, *message]

    def pick(self, x, time):
        self.send("press", x, time, 5, 0.005)
        self.send("release")

    def saved_picks(self, *bin_numbers):
        return PickStore(self.session.original_folder)[bin_numbers].picks

    def select(self, name, label):
        self[name].active = self[name].labels.index(label)

    def curve(self, name):
        data = self[name].data_source.data
        return np.asarray(data["x"]), np.asarray(data["y"])

    def image(self, name):
        """The image from 0 to 1 on (y, x), with the coordinates of the centres of its cells."""
        data = {key: values[0] for key, values in self[name].data_source.data.items()}
        cells = data["image"].astype(float)
        coordinates = {
            axis: data[axis] + data[extent] * (np.arange(count) + 0.5) / count
            for axis, extent, count in zip("yx", ("dh", "dw"), cells.shape, strict=True)
        }
        return xr.DataArray(np.where(cells, (cells - 1) / 254, np.nan), coordinates, ("y", "x"))

    def labels(self):
        """The labels of all the axes and colour bars."""
        axes = [axis.axis_label or "" for axis in self.document.select({"type": Axis})]
        return axes + [bar.title for bar in self.document.select({"type": ColorBar})]
