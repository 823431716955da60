"""The files that each command writes. None can be an input, or a file that the user has changed.

A new command fails the first test until it is in both tables below. The products that only some
runs write are listed in `test_user_files_are_safe.py`.
"""

import os
import re
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest
import typer
import zarr

from dsva.cli.app import app
from dsva.commands import synthesize
from dsva.formats.outputs import SIGNATURE
from dsva.review import server
from dsva.review.session import ReviewSession
from dsva.synthetic.settings import SyntheticSettings


class Use(NamedTuple):
    """The arguments of a command, and the files that it writes with them."""

    arguments: str
    kept: str = ""
    """Files that the command writes again unasked. It first keeps a copy of each changed file."""
    refused: str = ""
    """Files that stop the command if they exist."""
    continued: str = ""
    """Files that the command reads, and writes again with all that the user has put into them."""


def in_folder(folder, names):
    return " ".join(f"{folder}/{name}" for name in names.split())


SIZE = {"crosslines": 4, "fold": 12, "duration": 1.2, "max_offset": 1000}
SMALL = " ".join(f"--set={key}={value}" for key, value in SIZE.items())
RESULTS = "velocity.zarr nodes.zarr stack.sgy report.html summary.json"
AFRESH = "--set=resume=false"
"""Without this, a run leaves a changed product alone if the product need not be made again."""
LAYER_TABLES = ["top-sand", "base-sand", "top-chalk", "base-chalk", "well-1", "well-2", "well-3"]
WRITTEN = {
    "synth": [
        Use(f"a.sgy {SMALL}", kept="a.sgy a.truth.zarr"),
        Use(
            "land.sgy --set=land={} --set=crosslines=40 --set=duration=0.6 --set=max_offset=400",
            kept="land.sgy land.truth.zarr land.sps land.rps land.xps land.statics.csv",
        ),
        Use(
            "sea.sgy --set=streamer={lines:1,infill:0,cables:1,length:200} --set=duration=0.6 "
            "--set=max_offset=400",
            kept="sea-001.sgy sea.truth.zarr sea.water.csv",
        ),
        Use(
            "b.sgy --set=layers=true --set=crosslines=10 --set=fold=4",
            kept="b.sgy b.truth.zarr " + " ".join(f"b-{name}.csv" for name in LAYER_TABLES),
        ),
    ],
    "demo": [
        Use(
            f"--out demo {AFRESH}",
            kept=in_folder("demo", f"survey.sgy survey.truth.zarr gathers.zarr {RESULTS}"),
        )
    ],
    "inspect": [Use("a.sgy --fold-map maps/fold.png", kept="maps/fold.png")],
    "init": [Use("a.sgy", refused="survey.yaml")],
    "ingest": [
        Use(f"a.sgy --out in {AFRESH}", kept="in/gathers.zarr"),
        Use("a.sgy --out stores/line.zarr", kept="stores/line.zarr"),
    ],
    "run": [
        Use(
            f"a.sgy --out out --set=methods=[dsva,vti] --set=products=gathers {AFRESH}",
            kept=in_folder("out", f"gathers.zarr vti-picks.csv flat-gathers.sgy {RESULTS}"),
        )
    ],
    "submit": [Use("a.sgy --out queued --set=cluster.kind=lsf", kept="queued/jobs/dsva-driver.sh")],
    "status": [Use("out")],
    "report": [Use("out --out pages/again.html", kept="pages/again.html")],
    "compare": [Use("out a.truth.zarr", kept="comparison.html")],
    "export": [
        Use("out --out v.csv", refused="v.csv"),
        Use("out --out v.rsf", refused="v.rsf v.rsf@"),
        Use("out --out flat.sgy --what gathers", refused="flat.sgy"),
    ],
    "review": [Use("out", kept="out/review.json", continued="out/review-picks.csv")],
    "rerun": [
        Use(
            f"out --set=methods=dsva --set=products=[] {AFRESH}",
            kept=in_folder("out/rerun", f"used-picks.csv rerun.json {RESULTS}"),
        )
    ],
    "velocity convert": [Use("v.csv --out converted.rsf", refused="converted.rsf converted.rsf@")],
    "velocity smooth": [Use("v.csv --time 0.2 --out smooth.sgy", refused="smooth.sgy")],
    "velocity scale": [Use("v.csv --percent 102 --out scaled.velf", refused="scaled.velf")],
    "velocity merge": [Use("v.csv out --time 0.4,0.8 --out merged.csv", refused="merged.csv")],
}
"""The uses of each command. They are run in this order, and in one folder."""

RECORDS = {".dsva-state", "run.log", "progress.json"}
"""What dsva writes for itself: its checkpoints, a log that only grows, and the state of a run."""

INPUT_AS_OUTPUT = {
    "synth": [("top.csv", "top.csv --set=model={file:top.csv,shape:[2,2],step:10}")],
    "demo": [("run/stack.sgy", "--out run --set=picks.file=run/stack.sgy")],
    "inspect": [("run/survey.sgy", "run/survey.sgy --fold-map link.png")],
    "init": [("old.yaml", "old.yaml --out old.yaml")],
    "ingest": [
        ("run/gathers.zarr", "run/gathers.zarr --out run"),
        ("run/gathers.zarr", "run/gathers.zarr --out run --append"),
    ],
    "run": [("run/stack.sgy", "run/s*.sgy --out run")],
    "submit": [("run/stack.sgy", "run/stack.sgy --out run --set=cluster.kind=lsf")],
    "status": [],  # It writes nothing.
    "report": [("run/summary.json", "run --out run/summary.json")],
    "compare": [("top.csv", "run top.csv --out top.csv")],
    "export": [
        ("run/survey.sgy", "run --overwrite --out run/survey.sgy"),
        ("run/stack.sgy", "run --overwrite --out run/stack.sgy --what stack --domain depth"),
        ("run/velocity.zarr", "run --overwrite --out run/velocity.zarr/zarr.json --format csv"),
        ("top.csv", "run --overwrite --out top.csv --what horizon --horizon top.csv"),
    ],
    "review": [],  # The only files that it writes are those that it continues.
    "rerun": [
        ("run/rerun/used-picks.csv", f"run --set={key}=run/rerun/used-picks.csv")
        for key in ("picks.file", "start.file")
    ],
    "velocity convert": [
        ("top.csv", "top.csv --overwrite --out top.csv"),
        ("run/survey.sgy", "run --overwrite --out run/survey.sgy"),
        ("run/velocity.zarr", "run --overwrite --out run/velocity.zarr/zarr.json --format csv"),
    ],
    "velocity smooth": [("top.csv", "top.csv --time 1 --overwrite --out ./run/../top.csv")],
    "velocity scale": [("top.csv", "link.csv --percent 102 --overwrite --out top.csv")],
    "velocity merge": [("top.csv", "run top.csv --time 1,2 --overwrite --out link.csv")],
}
"""For each command, pairs of an input and arguments with which the command would replace it."""

PICKS = f"# {SIGNATURE}; in s and m/s\ninline,crossline,time,v_rms\n1,2,0.5,1800\n"


def command_names(group):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from (f"{name} {subcommand}" for subcommand in command_names(command))
        else:
            yield name


def test_every_command_is_covered():
    assert set(command_names(typer.main.get_command(app))) == set(WRITTEN) == set(INPUT_AS_OUTPUT)
    assert all(WRITTEN.values())


@pytest.fixture
def call(dsva_command, monkeypatch, tmp_path_factory):
    """Runs a command, with a small demo, a stand-in for LSF and a user of the review page."""
    programs = tmp_path_factory.mktemp("programs")
    for name, reply in {"bsub": "Job <7> is submitted", "bjobs": ""}.items():
        (programs / name).write_text(f"#!/bin/sh\necho '{reply}'\n")
        (programs / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{programs}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(synthesize, "DEMO_SURVEY", SyntheticSettings(**SIZE))
    clicks = iter(range(1, 100))

    def pick_and_accept(folder, *_):
        session = ReviewSession(folder)
        session.edit((1, 1), picks=((0.8, 1900.0 + next(clicks)),))
        session.edit((1, 3), accepted=not session.pick_store[1, 3].accepted)

    monkeypatch.setattr(server, "serve", pick_and_accept)

    def run(name, arguments):
        # A colon within braces needs a space after it in YAML.
        words = [word.replace(":", ": ") for word in arguments.split()]
        return dsva_command(*name.split(), *words)

    return run


def content(path):
    files = path.rglob("*") if path.is_dir() else [path]
    return {file.relative_to(path): file.read_bytes() for file in files if file.is_file()}


def all_contents(folder=Path()):
    """The content of every file and store in a folder and its subfolders, but for the RECORDS."""
    contents = {}
    for path in folder.iterdir():
        if path.name in RECORDS:
            continue
        is_plain_folder = path.is_dir() and path.suffix != ".zarr"
        contents |= all_contents(path) if is_plain_folder else {path: content(path)}
    return contents


def edit(path):
    """Change a file or a store so that it can still be read."""
    if path.is_dir():
        zarr.open_group(path, mode="r+").attrs["note"] = "checked by hand"
    elif path.suffix in (".sgy", ".rsf@"):
        path.write_bytes(path.read_bytes()[:-1] + bytes([path.read_bytes()[-1] ^ 1]))
    else:
        path.write_bytes(path.read_bytes() + b"\n")


def check_use(call, name, use):
    kept, refused, continued = (
        [Path(word) for word in names.split()] for names in (use.kept, use.refused, use.continued)
    )
    before = all_contents()
    status, _, error = call(name, use.arguments)
    assert status == 0, error
    written = {path for path, now in all_contents().items() if now != before.get(path)}
    assert written == {*kept, *refused, *continued}

    for path in kept + refused:
        edit(path)
    for path in continued:
        path.write_text(path.read_text() + "1,4,0.7,1850\n")
    edited = all_contents()
    copies = {path.with_suffix(f".kept-1{path.suffix}"): edited[path] for path in kept}
    expected = {path: old for path, old in edited.items() if path not in kept + continued} | copies
    for _ in range(2):  # The second time, nothing has been changed, and so nothing more is kept.
        Path("queued/progress.json").unlink(missing_ok=True)  # The submitted job never starts.
        status, _, error = call(name, use.arguments)
        assert status == (2 if refused else 0), error
        now = all_contents()
        assert now.keys() == {*expected, *kept, *continued}
        assert [path for path in expected if now[path] != expected[path]] == []
        assert all("1,4,0.7,1850" in path.read_text() for path in continued)


@pytest.mark.slow
def test_no_command_loses_a_file_that_the_user_has_changed(call):
    for name, uses in WRITTEN.items():
        for use in uses:
            check_use(call, name, use)
    assert "kept as vti-picks.kept-1.csv" in Path("out/run.log").read_text()


@pytest.mark.parametrize(
    ("name", "target", "arguments"),
    [(name, *case) for name, cases in INPUT_AS_OUTPUT.items() for case in cases],
)
def test_no_command_replaces_its_input(name, target, arguments, call, finished):
    shutil.copytree(finished, "run")
    summary = Path("run/summary.json")
    summary.write_text(summary.read_text().replace(str(finished), str(Path("run").absolute())))
    Path("top.csv").write_text(f"# {SIGNATURE}\ntime,v_rms\n1,2000\n2,2500\n")
    Path("old.yaml").write_text(f"# {SIGNATURE}\ninput.files: run/survey.sgy\n")
    Path("link.csv").symlink_to("top.csv")
    Path("link.png").symlink_to("run/survey.sgy")
    Path("run/rerun").mkdir()
    for picks in ("run/review-picks.csv", "run/rerun/used-picks.csv"):
        Path(picks).write_text(PICKS)

    before = content(Path(target))
    status, _, error = call(name, arguments)
    assert status == 2, error
    assert re.search("input|exists|store", error.splitlines()[-1])
    assert content(Path(target)) == before
