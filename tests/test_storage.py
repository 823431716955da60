"""Storage that fails now and then or for good, and large outputs that are stopped halfway."""

import errno
import io
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dsva
from dsva import filesystem, scratch, storage
from dsva.exports import traces, velocity_field
from dsva.formats import gather_writer, shards, velocity_store
from tests.runs import descending, dsva_process, started, until


def same_files(one, other):
    return Path(one).read_bytes() == Path(other).read_bytes()


@pytest.mark.skipif(
    not shutil.which("cc") or sys.platform != "linux", reason="it needs Linux and cc"
)
@pytest.mark.slow
def test_failing_calls_and_a_killed_worker_change_nothing(finished, tmp_path):
    library = tmp_path / "flaky.so"
    log = tmp_path / "log"
    folder = tmp_path / "data"
    source = Path(__file__).with_name("flaky.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    folder.mkdir()
    survey = shutil.copy(finished / "survey.sgy", folder)
    settings = {"cluster.workers": 2, "cluster.chunk_megabytes": 0.15, "products": "gathers"}
    calm = dsva.run(survey, tmp_path / "calm", settings)
    flaky = {"LD_PRELOAD": str(library), "FLAKY_FOLDER": str(folder), "FLAKY_LOG": str(log)}
    options = [f"--set={key}={value}" for key, value in settings.items()]
    with dsva_process("run", survey, "--out", folder, *options, env=os.environ | flaky) as run:
        until(lambda: descending(folder) or run.poll() is not None)
        assert run.poll() is None, run.communicate()[1]
        next(child for child in run.children() if "spawn_main" in " ".join(child.cmdline())).kill()
        messages = run.communicate(timeout=200)[1]
    # Only the title of the step that writes a store may name the store.
    assert "zarr" not in re.sub(r"(?m)^ *Writing \w+\.zarr.*$", "", messages)
    assert run.returncode == 0
    failed = Counter(log.read_text().split())
    assert failed.total() > 30
    assert {"open", "read", "write", "stat"} <= {*failed}
    xr.testing.assert_equal(xr.open_zarr(folder / "velocity.zarr"), calm)
    for name in ("stack.sgy", "flat-gathers.sgy"):
        assert same_files(folder / name, tmp_path / "calm" / name)


@pytest.mark.parametrize("name", ["survey.sgy", "amplitude"])
def test_lasting_fault_names_the_file_and_does_not_call_it_damaged(
    name, finished, monkeypatch, input_error
):
    class Broken(io.FileIO):
        def readinto(self, buffer):
            if name in str(self.name):
                raise OSError(errno.EIO, "Input/output error")
            return super().readinto(buffer)

    monkeypatch.setattr(io, "FileIO", Broken)
    monkeypatch.setattr(storage, "RETRY_PAUSES", (0, 0))
    error = input_error("run", finished / "survey.sgy")
    assert "damaged" not in error
    assert name in error
    assert "Input/output error, in 3 attempts" in error


def stopped_after(monkeypatch, module, name, count):
    """Interrupt a function once, after `count` calls. Return a list with an item for each call."""
    real = getattr(module, name)
    calls = []

    def task(*arguments):
        calls.append(None)
        if len(calls) == count + 1:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(module, name, task)
    return calls


def test_ingest_resumes(finished, tmp_path, monkeypatch):
    monkeypatch.setattr(gather_writer, "_TILE_BYTES", 2e5)
    calls = stopped_after(monkeypatch, gather_writer, "write_shard", 3)
    with pytest.raises(KeyboardInterrupt):
        dsva.ingest(finished / "survey.sgy", tmp_path / "g.zarr")
    assert not (tmp_path / "g.zarr").exists()
    found = dsva.ingest(finished / "survey.sgy", tmp_path / "g.zarr")
    assert len(calls) - 1 == len(list((tmp_path / "g.zarr/amplitude").glob("c.*"))) > 5
    xr.testing.assert_equal(found, xr.open_zarr(finished / "gathers.zarr"))
    assert sorted(path.name for path in tmp_path.iterdir()) == [".dsva-state", "g.zarr"]


@pytest.mark.parametrize(
    ("what", "name"), [("gathers", "a.sgy"), ("rms", "a.sgy"), ("rms", "a.rsf")]
)
def test_export_resumes(what, name, finished, tmp_path, monkeypatch):
    (tmp_path / "whole").mkdir()
    dsva.export(finished, tmp_path / "whole" / name, what=what)
    monkeypatch.setattr("dsva.cluster.executor.Executor.chunk_bytes", 4e5)
    parts = [(slice(k, k + 1), slice(j, j + 3)) for k in range(4) for j in (0, 3)]
    monkeypatch.setattr(velocity_field.FieldResampler, "boxes", parts)
    module = traces if what == "gathers" else velocity_field
    counts = []
    for stop in (2, 99, 99):
        with monkeypatch.context() as patch:
            calls = stopped_after(patch, module, "write_part", stop)
            try:
                dsva.export(finished, tmp_path / name, what=what, overwrite=True)
            except KeyboardInterrupt:
                assert not (tmp_path / name).exists()
                continue
        counts.append(len(calls))
        data = f"{name}@" if name.endswith("rsf") else name
        assert same_files(tmp_path / data, tmp_path / "whole" / data)
    assert counts[0] == counts[1] - 2 > 0


@pytest.mark.slow
def test_many_tiles_make_few_files_that_a_run_never_lists(finished, tmp_path, monkeypatch):
    monkeypatch.setattr(gather_writer, "_TILE_BYTES", 5e4)
    monkeypatch.setattr(velocity_store, "_CHUNK_BYTES", 3e3)
    monkeypatch.setattr(shards, "_MOST_SHARDS", 4)
    listed = []
    walk = os.walk

    def watched(top, **more):
        if Path(top).exists():
            listed.append(top)
        return walk(top, **more)

    monkeypatch.setattr(os, "walk", watched)
    for _ in range(2):
        found = dsva.run(finished / "survey.sgy", tmp_path)
    assert not {Path(top).name for top in listed} & {"gathers.zarr", "amplitude", "v_rms"}
    for name in ("gathers.zarr/amplitude", "velocity.zarr/v_rms"):
        assert len(filesystem.list_files(tmp_path / name)) == 5
    whole = xr.open_zarr(finished / "gathers.zarr")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "gathers.zarr"), whole)
    np.testing.assert_allclose(found.v_rms, xr.open_zarr(finished / "velocity.zarr").v_rms, 2e-4)


def test_without_flock_only_the_folders_of_dead_owners_go(tmp_path, monkeypatch):
    script = (
        "import fcntl, pathlib, sys, time\nfrom dsva import scratch\n"
        "def flock(*_): raise OSError(38, 'no flock')\nfcntl.flock = flock\n"
        "with scratch.scratch_folder(pathlib.Path(sys.argv[1]), 'a-') as folder:\n"
        "    print(folder, flush=True); time.sleep(99)"
    )

    def flock(*_):
        raise OSError(errno.ENOSYS, "no flock")

    def remains(folder):
        with scratch.scratch_folder(tmp_path, "a-"):
            return folder.exists()

    monkeypatch.setattr("fcntl.flock", flock)
    with started(sys.executable, "-c", script, tmp_path) as owner:
        folder = Path(owner.stdout.readline().strip())
        assert remains(folder)
    assert not remains(folder)


def test_scratch_folder_goes_though_a_job_writes_in_it_meanwhile(tmp_path, monkeypatch):
    remove = os.rmdir

    def late(*given, **named):
        with suppress(FileNotFoundError):
            (folder / "ended").touch()
        remove(*given, **named)

    monkeypatch.setattr(os, "rmdir", late)
    with scratch.scratch_folder(tmp_path, "a-") as folder:
        pass
    assert not list(tmp_path.iterdir())
