"""Faults that only a large run meets, each reproduced on a small scale."""

import os
import resource
import time
from pathlib import Path

import numpy as np
import pytest
from ruamel.yaml import YAML

import dsva
from dsva.checkpoints import Checkpoints
from dsva.cluster import queues, scripts, sizing
from dsva.cluster.chunks import Chunks
from dsva.cluster.executor import Executor
from dsva.cluster.process_limits import allow_open_files
from dsva.cluster.settings import ClusterSettings
from dsva.progress import Progress, SilentProgress
from dsva.survey.axes import Survey, TimeAxis
from dsva.velocity.nodes import NodeGrid, NodeModel, TimeNodes
from tests import light_workers, toy_chunks
from tests.runs import until

ROOT = Path(__file__).parents[2]


def chunks_on(executor, log):
    lines = 1 + np.arange(24)
    fold = np.ones((24, 24), np.int32)
    survey = Survey(lines, lines, TimeAxis(0, 0.004, 16), fold, fold, (25, 25), 3e3, (1, 1))
    grid = NodeGrid(np.linspace(1, 24, 5), np.linspace(1, 24, 5), TimeNodes(0.5, 3))
    given = Checkpoints(None, (), Progress()), toy_chunks.Corners(survey, log), (1, 1)
    return Chunks.load(executor, *given), NodeModel(grid, np.ones(grid.shape))


def test_workers_report_their_progress_within_a_pass(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setattr("dsva.progress._REPORT_SECONDS", 0)
    progress = SilentProgress()
    with Executor(ClusterSettings(workers=2, kind="local"), 1e6, progress) as executor:
        chunks, model = chunks_on(executor, tmp_path / "log")
        chunks.reduce(toy_chunks.slow_and_talkative, model)
    assert any("1 of 2 done, about" in note for note in progress.notes)


def test_a_pass_is_one_task_for_each_process_of_many_threads(tmp_path, monkeypatch):
    settings, environment = light_workers.allocation(tmp_path, 96)
    for name, value in (environment | {"PYTHONPATH": str(ROOT)}).items():
        monkeypatch.setenv(name, value)
    submitted = []
    with Executor(settings, 1e6, Progress(), tmp_path) as executor:
        until(lambda: len(executor.live_workers()) == 3, 60, 0.3)
        chunks, model = chunks_on(executor, tmp_path / "log")
        first = chunks.reduce(toy_chunks.noise, model, 0)
        submit = executor.submit
        monkeypatch.setattr(
            executor, "submit", lambda *a, **k: submitted.append(k["worker"]) or submit(*a, **k)
        )
        again = [chunks.reduce(toy_chunks.noise, model, 0)[1] for _ in range(2)]
        assert sorted(submitted) == sorted(2 * executor.live_workers())
        assert executor.cores_used == 96
    assert first[0] == len((tmp_path / "log").read_text().splitlines()) == 384
    np.testing.assert_array_equal(again, [first[1]] * 2)


def test_soft_limit_on_open_files_is_lifted(monkeypatch):
    limits = []
    monkeypatch.setattr(resource, "getrlimit", lambda _: (1024, 65536))
    monkeypatch.setattr(resource, "setrlimit", lambda _, both: limits.append(both))
    allow_open_files(sizing.ClusterSize("slurm", 400, 1, 4e9))
    ((soft, hard),) = limits
    assert (soft > 3 * 400, hard) == (True, 65536)


def test_hard_limit_on_open_files_is_named(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (1024, 1024))
    with pytest.raises(dsva.InputError, match=r"hard limit here is 1024.*workers to 256"):
        allow_open_files(sizing.ClusterSize("slurm", 400, 8, 4e9))


def test_slow_worker_keeps_its_data_and_a_lost_one_changes_no_bit(tmp_path, monkeypatch):
    monkeypatch.setattr(Executor, "partition_count", 9)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    log = tmp_path / "log"
    with Executor(ClusterSettings(workers=4, kind="local"), 1e6, Progress()) as executor:
        until(lambda: len(executor.live_workers()) == 2)
        chunks, model = chunks_on(executor, log)
        first = chunks.reduce(toy_chunks.noise, model, 0)
        slow = int(log.read_text().split()[0])
        for _ in range(3):
            chunks.reduce(toy_chunks.noise, model, slow)
        assert len(log.read_text().split()) == 9
        os.kill(slow, 9)
        np.testing.assert_array_equal(chunks.reduce(toy_chunks.noise, model, 0)[1], first[1])
        assert len(log.read_text().split()) > 9


@pytest.mark.slow
def test_pass_that_kills_its_workers_ends_with_advice(tmp_path, monkeypatch):
    from dsva.cluster import session

    monkeypatch.setitem(session._CONFIG, "distributed.scheduler.allowed-failures", 1)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    with Executor(ClusterSettings(workers=1, kind="local"), 1e6, Progress()) as executor:
        chunks, model = chunks_on(executor, tmp_path / "log")
        with pytest.raises(dsva.InputError, match="died again and again in die"):
            chunks.reduce(toy_chunks.die, model)


def test_driver_in_a_job_that_cannot_submit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("PBS_JOBID", "7.server")
    with pytest.raises(dsva.InputError, match="qsub is not on PATH within this batch job"):
        Executor(ClusterSettings(kind="pbs"), 1e9, Progress())
    assert Executor(ClusterSettings(kind="lsf"), 1e9, Progress()).planned_size.kind == "local"


@pytest.mark.parametrize(("kind", "line"), [("pbs", "#PBS -V"), ("sge", "#$ -V")])
def test_jobs_get_the_environment(kind, line, tmp_path):
    size = sizing.plan_cluster_size(settings := ClusterSettings(kind=kind), kind, 1e9)
    worker = scripts.worker_script(
        settings, size, scripts.SchedulerContact("tls://a:1", tmp_path), "a"
    )
    for script in (worker, scripts.driver_script(settings, size, [])):
        assert script.splitlines().count(line) == 1


def test_job_on_another_slurm_cluster_is_sought_and_cancelled_there(tmp_path, monkeypatch):
    from contextlib import ExitStack

    from dsva.cluster import batch

    programs = {
        "sbatch": "echo Submitted batch job 41 on cluster west2",
        "squeue": '[[ "$*" = *--clusters=west2* ]] && echo "CLUSTER: west2" && echo 41; true',
        "scancel": f'echo "$@" > {tmp_path}/cancelled',
    }
    for name, text in programs.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(batch, "_QUEUE_POLL_SECONDS", 0)
    job = {"directives": "--clusters=west2"}
    settings = ClusterSettings(kind="slurm", workers=1, interface="lo", job=job)
    with ExitStack() as stack:
        jobs = batch.start_batch_cluster(
            stack, settings, sizing.plan_cluster_size(settings, "slurm", 1), tmp_path, Progress()
        )
        until(lambda: any(worker.job_id for worker in dict(jobs._cluster.workers).values()))
        time.sleep(0.01)
        jobs.replace_lost_workers(set())
        assert not jobs._failed
        assert "41" not in queues.unfinished_jobs("slurm")
    assert (tmp_path / "cancelled").read_text().split() == ["--clusters=west2", "41"]


def test_kubernetes_uses_the_image_that_is_built_here():
    job = next(YAML().load_all(ROOT / "deploy/kubernetes.yaml"))
    image = job["spec"]["job"]["spec"]["containers"][0]["image"]
    assert image == f"dsva:{dsva.__version__}"
    assert f"-t {image} " in (ROOT / "deploy/Dockerfile").read_text()


@pytest.mark.parametrize(("fewest", "tasks"), [(None, [[0, 2], [1]]), (2, [[0], [1], [2]])])
def test_cluster_that_scales_itself_gives_every_group_a_task(fewest, tasks, monkeypatch):
    monkeypatch.setattr(sizing, "is_available", lambda _: True)
    executor = Executor(
        ClusterSettings(kind="slurm", workers=18, min_workers=fewest), 1, Progress()
    )
    assert chunks_on(executor, None)[0]._placement._tasks(["a", "b", "a"]) == tasks


def test_lost_worker_is_noticed_while_another_client_keeps_the_cluster_busy(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 100}
    where["worker_dashboard_address"] = "127.0.0.1:0"
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **where) as cluster,
        Client(cluster) as other_client,
    ):
        settings = ClusterSettings(kind="existing", address=cluster.scheduler_address)
        with Executor(settings, 1e6, Progress()) as executor:
            chunks, model = chunks_on(executor, tmp_path / "log")
            first = chunks.reduce(toy_chunks.noise, model, 0)
            (kept, _), (_, doomed) = other_client.run(os.getpid).items()
            foreign = other_client.submit(toy_chunks.wait_for, tmp_path / "go", workers=[kept])
            os.kill(doomed, 9)
            np.testing.assert_array_equal(chunks.reduce(toy_chunks.noise, model, 0)[1], first[1])
            assert not foreign.done()
            (tmp_path / "go").touch()
