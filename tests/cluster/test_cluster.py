import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import dsva
from dsva.cluster.executor import Executor
from dsva.cluster.settings import ClusterSettings
from dsva.progress import Progress
from tests.runs import (
    assert_same_results,
    descending,
    dsva_process,
    free_port,
    listeners,
    record,
    started,
    until,
)


def test_chunks_and_workers_do_not_change_the_result(finished, tmp_path):
    cluster = {"workers": 2, "chunk_megabytes": 0.15, "performance_report": True}
    dsva.run(finished / "survey.sgy", tmp_path, {"cluster": cluster})
    derived = json.loads((tmp_path / "summary.json").read_text())["derived"]
    assert derived["workers"] == 2
    assert derived["chunks"] > 6
    assert_same_results(tmp_path, finished)
    assert "misfit_and_gradient" in (tmp_path / "performance.html").read_text()


@pytest.mark.parametrize("count", [2, 1])
@pytest.mark.slow
def test_killed_worker_is_replaced(count, finished, tmp_path, record_property):
    arguments = (
        "run",
        finished / "survey.sgy",
        "--out",
        tmp_path,
        "--set",
        f"cluster.workers={2 * count}",
        "--set",
        "cluster.kind=local",
    )
    with dsva_process(*arguments) as run:
        until(lambda: descending(tmp_path))
        run.suspend()
        assert set(listeners(run)) == {"127.0.0.1"}
        workers = [child for child in run.children() if "spawn_main" in " ".join(child.cmdline())]
        assert len(workers) == count
        workers[0].kill()
        assert record(tmp_path)["state"] == "running"
        run.resume()
        assert "Traceback" not in run.communicate(timeout=90)[1]
    assert run.returncode == 0
    record_property("change", assert_same_results(tmp_path, finished))


@pytest.mark.slow
def test_task_that_kills_every_worker_ends_with_advice(monkeypatch):
    from dsva.cluster import session

    monkeypatch.setitem(session._CONFIG, "distributed.scheduler.allowed-failures", 0)
    executor = Executor(ClusterSettings(workers=1, kind="local"), 0, Progress())
    with executor, pytest.raises(dsva.InputError, match=r"died again .* cluster\.memory"):
        executor.gather([executor.submit(os._exit, 1)])


@pytest.mark.slow
def test_running_cluster_is_used_and_left_running(finished, tmp_path, dsva_command, unlogged_lines):
    file = tmp_path / "scheduler.json"
    loopback = ["--host", "127.0.0.1"]
    options = [*loopback, "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
    dask = [sys.executable, "-m", "dask"]
    quiet = {"cwd": "/", "stderr": subprocess.DEVNULL}
    shutil.copy(finished / "survey.sgy", tmp_path)
    (tmp_path / "a.yaml").write_text(
        "input.files: survey.sgy\ncluster.scheduler_file: " + file.name
    )
    with started(*dask, "scheduler", *options, "--port", 0, **quiet) as scheduler:
        until(lambda: file.exists() and file.read_text().endswith("}"))
        status, _, error = dsva_command("run", "a.yaml", "--set", "cluster.wait=1s")
        assert (status, "No worker arrived within 1s" in error) == (2, True)
        with started(*dask, "worker", *options, "--nthreads", 2, "--no-nanny", **quiet) as worker:
            status, _, error = dsva_command("run", "a.yaml")
            assert (status, unlogged_lines(error)) == (0, [])
            assert json.loads(file.read_text())["address"] in error
            assert set(listeners(scheduler, worker)) == {"127.0.0.1"}
            assert (scheduler.poll(), worker.poll()) == (None, None)
    assert_same_results(tmp_path / "results", finished)


def test_scratch_folder_in_a_variable_that_is_not_set_is_refused():
    executor = Executor(ClusterSettings(workers=1, scratch="$NO_SUCH/dask"), 0, Progress())
    with executor, pytest.raises(dsva.InputError, match="NO_SUCH is not set"):
        executor.live_workers()


def test_absent_scheduler_is_named(finished, input_error):
    address = f"tcp://127.0.0.1:{free_port()}"
    for key, value in (("address", address), ("scheduler_file", "none.json")):
        options = "--set", f"cluster.{key}={value}", "--set", "cluster.wait=1s"
        assert value in input_error("run", finished / "survey.sgy", *options)


def test_settings_for_a_batch_system_run_on_a_laptop(finished, dsva_command, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    cluster = "{kind: slurm, interface: ib0, memory: 900GB, scratch: /none, job.queue: big}"
    status, _, error = dsva_command("run", finished / "survey.sgy", "--set", f"cluster={cluster}")
    assert (status, "sbatch is not on PATH" in error) == (0, True)
    assert_same_results(tmp_path / "results", finished)


@pytest.mark.slow
def test_script_without_a_main_guard_runs_once(finished, tmp_path):
    (tmp_path / "job.py").write_text(
        "import sys, dsva\nprint('once')\n"
        "dsva.ingest(sys.argv[1], 'g.zarr', {'cluster.workers': 1, 'cluster.kind': 'local'})\n"
    )
    command = [sys.executable, "job.py", finished / "survey.sgy"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout, done.stderr) == (0, "once\n", "")


@pytest.mark.slow
def test_install_where_nothing_can_be_cached_runs(finished, tmp_path):
    """A file stands where each cache folder would be, which stops root as well."""
    skipped = shutil.ignore_patterns("__pycache__")
    site = shutil.copytree(Path(dsva.__file__).parent, tmp_path / "site" / "dsva", ignore=skipped)
    for folder in (site, *filter(Path.is_dir, list(site.rglob("*")))):
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(site.parent)}
    before = sorted(site.rglob("*"))
    script = "import dsva, sys; dsva.run(sys.argv[1], 'out'); print(dsva.__file__)"
    command = sys.executable, "-c", script, finished / "survey.sgy"
    with started(*command, cwd=tmp_path, env=environment) as run:
        assert run.communicate(timeout=300)[0].startswith(str(site))
    assert sorted(site.rglob("*")) == before
    assert_same_results(tmp_path / "out", finished)


def test_own_process_listens_on_loopback_only():
    with Executor(ClusterSettings(workers=1, kind="local"), 0, Progress()) as executor:
        assert executor.gather([executor.submit(abs, -1)]) == [1]
        hosts = listeners(psutil.Process())
    assert len(hosts) >= 4
    assert set(hosts) == {"127.0.0.1"}


def test_on_one_core_the_driver_computes_within_its_memory(monkeypatch):
    monkeypatch.setattr("dsva.cluster.sizing.CPU_COUNT", 1)
    with Executor(ClusterSettings(), 1e12, Progress()) as executor:
        assert executor.gather([executor.submit(os.getpid)]) == [os.getpid()]
        assert 0 < executor.cache_bytes < psutil.virtual_memory().total
    assert Executor(ClusterSettings(workers=1), 1e12, Progress()).planned_size.processes == 1
