"""Remakes every picture of the manual, and the output that its pages show.

python -m docs.pictures [PAGE...]

It runs the pages' own commands on synthetic data, in a scratch folder. It needs Chromium.
"""

import getpass
import re
import socket
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from textwrap import fill

from PIL import Image

import dsva
from tests import fractures, structures, tutorials
from tests.browser import new_page
from tests.review_pages import reviewing
from tests.runs import dsva_process, until

FOLDER = Path(__file__).resolve().parent / "pictures"
FIGURES = {
    "marine": {"marine-location": 1},
    "land": {"land-statics": "residual statics", "land-stack": "stack"},
    "lens": {f"depth-{name}": f"depth {name}" for name in ("start", "result", "evidence")},
}
"""For each run's folder, its pictures: the report's figures, by name or by number."""
LONG_OFFSETS = {"arrivals": "ray", "eta": 0.25, "delta": 0.05, "max_offset": 5000, "duration": 2.8}
LENS = {"inlines": 16, "crosslines": 40, "bin_size": 100, "lens": -0.08, "signal_to_noise": 1}
ROUTINE = re.compile(
    r"Step \d|\w+: (pass \d|closer nodes)|crp: migrating|Statics( with|:)"
    r"|(Sampl|Read|Sort|Writ|Stack|Migrat|Pick)ing\b"
)
"""Lines of progress, which the tutorials leave out."""
POINTS = "window.Bokeh?.documents[0]?.get_model_by_name('convergence')?.data.objective.length ?? 0"


def run(words, watched=False):
    """What the command prints, less anything about this machine. If it is `watched`, its dashboard
    is pictured."""
    said = []
    with dsva_process(*words) as process:
        for line in process.stdout:
            said.append(line)
            if watched and line.startswith("Dashboard: "):
                dashboard(line.split()[1], process)
        assert process.wait() == 0, process.stderr.read()
    said = [line for line in said if not ROUTINE.match(line)]
    text = "".join(fill(line, 110) + "\n" if len(line) > 120 else line for line in said)
    own = {sys.executable: "python", str(Path.cwd()): "/data", f"{getpass.getuser()}@": "you@"}
    for name, plain in (own | {f"{socket.gethostname()}, process": "node, process"}).items():
        text = text.replace(name, plain)
    return text


def dashboard(address, process):
    with new_page() as page:
        page.set_viewport_size({"width": 1100, "height": 480})
        page.goto(address)
        until(lambda: page.evaluate(POINTS) > 8, every=0.05)
        process.suspend()
        page.screenshot(path=FOLDER / "dashboard.png")
        process.resume()


def depth_line(path):
    """The survey of the depth tutorial."""
    words, _ = next(tutorials.steps(FOLDER.parent / "tutorial-depth.md"))
    run([words[0], path, *words[2:]])


def synthetic(**settings):
    return lambda path: dsva.synthesize(path, settings)


EXAMPLES = {
    "method": ("dsva", synthetic(**LENS), "inline"),
    "surface": ("surface", synthetic(fold=24, signal_to_noise=0.5), "Inline"),
    "vti": ("vti", synthetic(**LONG_OFFSETS, crosslines=60, signal_to_noise=2), "Inline"),
    "crp": ("crp", depth_line, "scan"),
    "wemva": ("wemva", depth_line, "depth result"),
    "pstm": (
        "pstm",
        lambda path: structures.write_line(
            path, structures.beds(6000, 2700, structures.folds(6000), 0), 480
        ),
        "migration",
    ),
    "azimuth": (
        "azimuth",
        lambda path: fractures.write_survey(path, fractures.earth(0.05, 60)),
        "azimuth gather",
    ),
}
"""For each method's page: its picture, what writes its survey, and how the figure's name starts."""


def remake_example(page):
    """The page's first command, its output and its picture."""
    picture, write, which = EXAMPLES[page.stem]
    (words, shown), text = next(tutorials.steps(page)), page.read_text()
    write(Path(words[1]))
    page.write_text(text[: shown.start(2)] + run(words) + text[shown.end(2) :])
    figures = dsva.figures(words[words.index("--out") + 1])
    name = next(name for name in figures if name.startswith(which))
    figures[name].savefig(FOLDER / f"{picture}.png", dpi=80)


def remake_tutorial(page):
    text, outputs = page.read_text(), {}
    for words, shown in tutorials.steps(page):
        if words[0] == "review":
            with reviewing(words[1]) as user:
                tutorials.pick(user, words[1])
                user.page.wait_for_timeout(500)
                user.page.screenshot(path=FOLDER / "review.png")
        elif (said := run(words, page.stem == "tutorial-cluster")) and shown:
            outputs[shown.span(2)] = said
    for (first, end), said in sorted(outputs.items(), reverse=True):
        text = text[:first] + said + text[end:]
    page.write_text(text)
    for folder in filter(lambda name: Path(name).is_dir(), FIGURES):
        figures = dsva.figures(folder)
        for name, which in FIGURES[folder].items():
            figure = figures[list(figures)[which] if isinstance(which, int) else which]
            figure.savefig(FOLDER / f"{name}.png", dpi=80)


if __name__ == "__main__":
    for name in sys.argv[1:] or [*(page.stem for page in tutorials.PAGES), *EXAMPLES]:
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            (remake_example if name in EXAMPLES else remake_tutorial)(FOLDER.parent / f"{name}.md")
    for path in FOLDER.glob("*.png"):
        if (image := Image.open(path)).mode != "P":
            image.convert("RGB").quantize(
                256, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE
            ).save(path, optimize=True)
