import json
import subprocess
import sys

import numpy as np
import psutil
import pytest
import segyio
import xarray as xr

import dsva
from dsva.cluster.executor import Executor
from dsva.cluster.settings import ClusterSettings
from dsva.progress import Progress


@pytest.mark.parametrize(("workers", "megabytes"), [(1, 0.4), (2, 0.15)])
def test_chunks_and_workers_do_not_change_the_result(
    workers, megabytes, finished, tmp_path, record_property
):
    cluster = {"workers": workers, "chunk_megabytes": megabytes}
    result = dsva.run(finished / "survey.sgy", tmp_path, {"cluster": cluster})
    derived = json.loads((tmp_path / "summary.json").read_text())["derived"]
    assert derived["workers"] == workers
    assert derived["chunks"] > 2
    change = float(abs(result.v_rms / xr.open_zarr(finished / "velocity.zarr").v_rms - 1).max())
    record_property("change", change)
    assert change < 2e-4
    np.testing.assert_allclose(
        *(segyio.tools.cube(f / "stack.sgy") for f in (tmp_path, finished)), atol=0.02
    )


def test_every_listener_is_on_loopback():
    with Executor(ClusterSettings(workers=1), 0, Progress()) as executor:
        assert executor.gather([executor.submit(abs, -1)]) == [1]
        ours = [psutil.Process(), *psutil.Process().children(recursive=True)]
        hosts = [c.laddr.ip for p in ours for c in p.net_connections() if c.status == "LISTEN"]
    assert len(hosts) >= 4
    assert set(hosts) == {"127.0.0.1"}


def test_script_without_a_main_guard_runs_once(finished, tmp_path):
    (tmp_path / "job.py").write_text(
        "import sys, dsva\nprint('once')\n"
        "dsva.ingest(sys.argv[1], 'g.zarr', {'cluster.workers': 1})\n"
    )
    command = [sys.executable, "job.py", finished / "survey.sgy"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout, done.stderr) == (0, "once\n", "")
