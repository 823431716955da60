import json
import os
import shutil
import signal
import sys
import threading
import time

import pytest

import dsva
from dsva.cluster import placement
from dsva.cluster.placement import Placement
from dsva.progress import Progress
from dsva.workflow import status
from tests.runs import assert_same_results, descending, dsva_process, living, record, started, until

# Runs the command line, and is killed when a function returns for the nth time.
DOOMED = """
import os, pkgutil, sys
from dsva.cli.app import main
owner, name, calls = pkgutil.resolve_name(sys.argv.pop(1)), sys.argv.pop(1), [int(sys.argv.pop(1))]
def doomed(*arguments, real=getattr(owner, name)):
    result = real(*arguments)
    calls[0] -= 1
    return result if calls[0] else os.kill(os.getpid(), 9)
setattr(owner, name, doomed)
main()
"""


def killed_in(moment, *arguments):
    with started(sys.executable, "-c", DOOMED, *moment.split(), *arguments) as process:
        error = process.communicate(timeout=180)[1]
    assert process.returncode == -signal.SIGKILL, error


@pytest.fixture
def sums(monkeypatch):
    """Counts the passes over the traces."""
    calls = []
    real = Placement.run_pass
    monkeypatch.setattr(Placement, "run_pass", lambda *given: calls.append(1) or real(*given))
    return calls


@pytest.mark.slow
def test_driver_killed_in_every_step_ends_as_if_undisturbed(
    finished, tmp_path, dsva_command, record_property
):
    out = tmp_path / "out"
    run = "run", finished / "survey.sgy", "--out", out
    for moment, step in [
        ("dsva.formats.gather_writer write_shard 1", None),
        ("dsva.steps.primaries.sites analyse_site 1", "Picking the primaries at sites"),
        ("dsva.inversion.differential misfit_and_gradient 20", "dsva: "),
        ("dsva.formats.velocity_store write_velocity_shard 1", None),
        ("dsva.formats.segy_writer:SegyWriter write 2", None),
    ]:
        killed_in(moment, *run)
        report = dsva_command("status", out)[1]
        assert "killed" in report
        assert (step or "step") in report
        assert not (out / "summary.json").exists()
    assert dsva_command(*run)[0] == 0
    record_property("change", assert_same_results(out, finished))

    export = "export", out, "--what", "gathers", "--out"
    killed_in("dsva.formats.segy_writer:SegyWriter write 2", *export, out / "flat.sgy")
    assert not (out / "flat.sgy").exists()
    assert dsva_command(*export, out / "flat.sgy")[0] == dsva_command(*export, "whole.sgy")[0] == 0
    assert (out / "flat.sgy").read_bytes() == (tmp_path / "whole.sgy").read_bytes()
    assert not list(out.rglob(".dsva-partial*"))


@pytest.mark.parametrize("damage", [False, True])
@pytest.mark.slow(quick=1)
def test_descent_goes_on_from_its_last_evaluation(damage, finished, tmp_path, sums, monkeypatch):
    dsva.run(finished / "survey.sgy", tmp_path / "whole")
    whole = len(sums)
    real = placement.run_worker_pass

    def failing(*arguments):
        if len(sums) == whole + 25:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(placement, "run_worker_pass", failing)
    with pytest.raises(KeyboardInterrupt):
        dsva.run(finished / "survey.sgy", tmp_path)
    for file in tmp_path.glob(".dsva-state/**/*.npz") if damage else []:
        file.write_bytes(file.read_bytes()[:-40])
    dsva.run(finished / "survey.sgy", tmp_path)
    assert len(sums) - whole == 25 + whole - (0 if damage else 24)
    assert assert_same_results(tmp_path, tmp_path / "whole") == 0
    left, usual = (
        {path.name for path in (folder / ".dsva-state" / "checkpoints").rglob("*")}
        for folder in (tmp_path, tmp_path / "whole")
    )
    assert len(left) == len(usual) < 14


def test_only_what_changed_is_done_again(finished, tmp_path, sums):
    survey = shutil.copy(finished / "survey.sgy", tmp_path)
    guide = tmp_path / "v.csv"
    settings = {"start.file": guide}

    def redone(**changed):
        settings.update({key.replace("__", "."): value for key, value in changed.items()})
        sums.clear()
        dsva.run(survey, tmp_path, settings)
        kept = json.loads((tmp_path / "summary.json").read_text())["kept"]
        names = "gathers.zarr", "velocity.zarr", "stack.sgy"
        repeated = [name.partition(".")[0] for name in names if name not in kept]
        if sums:
            repeated.append("sums")
        return repeated

    guide.write_text("time,v_rms\n0,1500\n2,2300\n")
    dsva.ingest(survey, tmp_path / "gathers.zarr")
    assert redone() == ["velocity", "stack", "sums"]
    warnings = json.loads((tmp_path / "summary.json").read_text())["warnings"]
    assert redone(cluster__workers=2, cluster__kind="local") == []
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["derived"]["workers"], summary["warnings"]) == (0, warnings)
    assert redone(cluster__workers=None, cluster__kind=None, stack__conditioned=False) == ["stack"]
    shutil.rmtree(tmp_path / "velocity.zarr")
    assert redone() == ["velocity"]
    guide.write_text("time,v_rms\n0,1500\n2,2400\n")
    assert redone() == redone(conditioning__agc=1) == ["velocity", "stack", "sums"]
    everything = ["gathers", "velocity", "stack", "sums"]
    os.utime(survey)
    assert redone() == redone(input__inlines=[1, 2]) == redone(resume=False) == everything


@pytest.mark.parametrize(
    ("number", "send"), [(signal.SIGTERM, os.kill), (signal.SIGINT, os.killpg)]
)
@pytest.mark.slow(quick=1)
def test_signal_stops_the_run_and_its_workers(number, send, finished, tmp_path, dsva_command):
    arguments = "run", finished / "survey.sgy", "--out", tmp_path
    endless = "--set=cluster={workers: 1, kind: local}", f"--set=dsva.stages={[{}] * 2000}"
    with dsva_process(*arguments, *endless) as run:
        until(lambda: descending(tmp_path))
        refusal = dsva_command(*arguments)
        assert (refusal[0], f"process {run.pid}" in refusal[2]) == (2, True)
        until(lambda: "objective" in (report := dsva_command("status", tmp_path)[1]) and all(
            word in report for word in ("running", "of 2001, whole band", "iteration", "about 0:")
        ))  # fmt: skip
        children = run.children(recursive=True)
        send(run.pid, number)
        error = run.communicate(timeout=60)[1]
        until(lambda: not living(children), 10)
    *log_lines, last_line = error.splitlines()
    assert run.returncode == 128 + number, error
    assert last_line.startswith("dsva: ") and number.name in last_line, error
    log = (tmp_path / "run.log").read_text()
    assert all(line in log for line in log_lines), error  # so no process printed a traceback
    assert record(tmp_path)["state"] == "stopped"


def test_run_on_another_host_holds_the_folder_while_its_heart_beats(tmp_path, monkeypatch):
    monkeypatch.setattr(status, "_BEAT", 0.05)
    monkeypatch.setattr(status, "_WATCH", 1.5)

    def beat():
        status.write_status(tmp_path, state="running", host="elsewhere", process=7, run="other")

    beat()
    later = threading.Timer(0.3, beat)
    later.start()
    with (
        pytest.raises(dsva.InputError, match="7 on elsewhere"),
        status.hold_folder(tmp_path, Progress()),
    ):
        pass
    later.join()

    progress = Progress()
    with (
        pytest.raises(dsva.InputError, match="7 on elsewhere"),
        status.hold_folder(tmp_path, progress),
    ):
        assert record(tmp_path)["process"] == os.getpid()
        for _ in range(500):  # it was only asleep
            beat()
            time.sleep(0.02)
            progress.begin_step("step")
    assert record(tmp_path)["run"] == "other"
