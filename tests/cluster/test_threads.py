"""Runs on several threads of one process."""

import operator
import threading

import numpy as np
import pytest

import dsva
from dsva.cluster import sizing
from dsva.cluster.executor import Executor
from dsva.cluster.settings import ClusterSettings
from dsva.cluster.threads import run_in_threads, stream_in_threads
from dsva.progress import Progress
from dsva.workflow.results_folder import read_summary


def test_calls_run_at_the_same_time_and_return_in_order():
    both_running = threading.Barrier(2, timeout=30)

    def wait_for_the_other(number):
        both_running.wait()
        return number

    assert run_in_threads(wait_for_the_other, [(k,) for k in range(10)], 2) == list(range(10))


def test_no_call_is_running_when_a_failure_is_raised():
    has_started = threading.Event()
    finished = []

    def work(number):
        if number == 0:
            has_started.wait(30)
            raise ValueError
        has_started.set()
        threading.Event().wait(0.1)
        finished.append(number)

    with pytest.raises(ValueError):
        list(stream_in_threads(work, ((k,) for k in range(100)), 2))
    count = len(finished)
    threading.Event().wait(0.3)
    assert 1 <= count == len(finished) < 5


@pytest.mark.parametrize(
    ("settings", "survey_bytes", "has_workers"),
    [
        ({"workers": 2}, 1e9, False),
        ({"workers": 2}, 3e9, True),
        ({"workers": 16}, 1e9, True),
        ({"workers": 2, "kind": "local"}, 1e9, True),
        ({"workers": 2, "dashboard_port": 8787}, 1e9, True),
    ],
)
def test_a_small_survey_gets_threads_unless_workers_are_asked_for(
    settings, survey_bytes, has_workers
):
    size = sizing.plan_cluster_size(ClusterSettings(**settings), "local", survey_bytes)
    assert bool(size.processes) == has_workers
    assert size.total_cores == settings["workers"]


def test_two_threads_find_the_velocity_that_one_finds(tmp_path):
    dsva.synthesize(tmp_path / "a.sgy", {"crosslines": 12, "fold": 16, "duration": 1.5})
    one, two = (
        dsva.run(tmp_path / "a.sgy", tmp_path / str(cores), {"cluster.workers": cores})
        for cores in (1, 2)
    )
    np.testing.assert_allclose(two.v_rms, one.v_rms, rtol=2e-4)
    assert read_summary(tmp_path / "2")["derived"]["workers"] == 2


def test_a_worker_with_many_threads_gets_the_calls_of_a_stream_in_bundles():
    from distributed import Client, LocalCluster, get_task_stream

    where = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp", "processes": False}
    with LocalCluster(n_workers=1, threads_per_worker=16, **where) as cluster:
        settings = ClusterSettings(kind="existing", address=cluster.scheduler_address)
        with Client(cluster) as client, Executor(settings, 1e6, Progress()) as executor:
            shared = executor.share(100)
            with get_task_stream(client) as tasks:
                results = list(executor.stream(operator.add, ((shared, k) for k in range(42))))
    assert results == list(range(100, 142))
    assert sum(task["key"].startswith("add") for task in tasks.data) == 11
