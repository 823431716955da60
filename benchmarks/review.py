"""The review page on a small survey and a large one: a move, a drag, and the server's memory.

python -m benchmarks.review

Times are in Chromium, from the key or the pointer until the server's answer has arrived. After a
move, the page counts as idle only when it has also drawn its plots.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

import dsva
from benchmarks.common import write_flat_survey
from tests.browser import new_page
from tests.review_pages import Reviewer, serving

WAIT = "async () => { while (!window.dsva.idle) await new Promise((go) => setTimeout(go)); }"


def median_ms(page, actions):
    times = []
    for action in actions:
        began = time.perf_counter()
        action()
        page.evaluate(WAIT)
        times.append(time.perf_counter() - began)
        time.sleep(0.15)
    return 1000 * np.median(times)


def row(folder, inlines, crosslines):
    write_flat_survey(folder / "a.sgy", inlines, crosslines, fold=12)
    dsva.run(folder / "a.sgy", folder, {"statics.residual": False})
    with serving(folder) as (server, address), new_page() as page:
        (user := Reviewer(page)).open(address)
        keys = ["ArrowRight"] * 12 + ["ArrowUp"] * 8 + ["ArrowLeft"] * 12 + ["ArrowUp"] * 4
        move = median_ms(page, [lambda key=key: page.keyboard.press(key) for key in keys])
        points = [user.pixel(2000 + 20 * k, 1.5) for k in range(21)]
        page.mouse.move(*points[0])
        page.mouse.down()
        drag = median_ms(page, [lambda at=at: page.mouse.move(*at) for at in points[1:]])
        page.mouse.up()
        for _ in range(20):
            user.press("w")
        peak = Path(f"/proc/{server.pid}/status").read_text().split("VmHWM:")[1].split()[0]
    print(
        f"| {inlines * crosslines:,} | {move:.0f} | {drag:.0f} | {int(peak) / 1000:.0f} |",
        flush=True,
    )


if __name__ == "__main__":
    print(
        "| Bins | A move, ms | A step of a drag, ms | The server's peak, MB |\n" + "|---" * 4 + "|"
    )
    for shape in ((25, 40), (250, 400)):
        with tempfile.TemporaryDirectory() as scratch:
            row(Path(scratch), *shape)
