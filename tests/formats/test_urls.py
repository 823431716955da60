"""Input and output at S3 URLs, tested against moto's S3 server on the loopback address."""

import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import dsva
from dsva import filesystem
from dsva.cluster.executor import Executor
from dsva.cluster.settings import ClusterSettings
from dsva.formats import store, velocity_store
from dsva.progress import Progress
from tests.runs import accepts, free_port, started, until


@pytest.fixture(scope="module")
def s3():
    s3fs = pytest.importorskip("s3fs")
    port = free_port()
    pytest.importorskip("moto")
    command = sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port
    with pytest.MonkeyPatch.context() as patch, started(*command, stderr=subprocess.DEVNULL):
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
            "AWS_ENDPOINT_URL_S3": f"http://127.0.0.1:{port}",
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "test",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        until(lambda: accepts(port), 60)
        s3fs.S3FileSystem.clear_instance_cache()  # of a server that this process had before
        files = s3fs.S3FileSystem(use_listings_cache=False)
        files.mkdir("surveys")
        yield files


@pytest.mark.slow
def test_run_lives_in_a_bucket(s3, finished, dsva_command, tmp_path):
    url = "s3://surveys/line 7"
    expected = xr.open_zarr(finished / "velocity.zarr").v_rms
    run = "run", finished / "survey.sgy", "--out", url, "--set", "cluster={workers: 1, kind: local}"
    status, _, log = dsva_command(*run)
    assert status == 0
    assert "Warning" not in log
    assert not list(tmp_path.iterdir())
    np.testing.assert_allclose(xr.open_zarr(f"{url}/velocity.zarr").v_rms, expected, rtol=2e-4)
    assert s3.size(f"{url}/stack.sgy") == (finished / "stack.sgy").stat().st_size
    assert "finished" in dsva_command("status", url)[1]
    assert not [name for name in s3.find(url) if "partial" in name]

    assert dsva_command(*run)[0] == 0
    assert len(json.loads(s3.cat(f"{url}/summary.json"))["kept"]) == 4
    start = f"start.file={url}/velocity.zarr"
    assert dsva_command("run", f"{url}/gathers.zarr", "--out", "here", "--set", start)[0] == 0
    for results, name in ((url, "a.sgy"), ("here", "s3://surveys/b.sgy")):
        assert dsva_command("export", results, "--what", "gathers", "--out", name)[0] == 0
    size = (finished / "survey.sgy").stat().st_size
    assert (tmp_path / "a.sgy").stat().st_size == s3.size("surveys/b.sgy") == size


@pytest.mark.slow
def test_half_written_store_is_refused_and_then_made_again(s3, finished, monkeypatch):
    url = "s3://surveys/half"
    gathers = finished / "gathers.zarr"
    quick = {"dsva.stages": [{}], "dsva.max_iterations": 1}
    with monkeypatch.context() as patch:
        patch.setattr(velocity_store, "write_velocity_shard", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            dsva.run(gathers, url, quick)
    with pytest.raises(dsva.InputError, match="not a finished"):
        dsva.export(url, f"{url}/v.csv")

    s3.pipe(f"{url}/velocity.zarr/notes.txt", b"mine")
    with pytest.raises(dsva.InputError, match="not purely"):
        dsva.run(gathers, url, quick)
    s3.rm_file(f"{url}/velocity.zarr/notes.txt")
    assert dsva.run(gathers, url, quick).v_rms.min() > 1000
    s3.rm_file(f"{url}/velocity.zarr/v_rms/c.0.0.0")
    with pytest.raises(dsva.InputError, match="damaged"):
        dsva.export(url, f"{url}/v.csv")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("run SURVEY --out s3://no-such-bucket/a", " s3://no-such-bucket/a: "),
        ("run s3://surveys/none.zarr", "no such store"),
        ("run s3://surveys/a.sgy", "file system"),
        ("run s3://surveys/a.yaml", "file system"),
        ("run SURVEY --out nothing://a/b", "nothing://a/b"),
        ("status s3://surveys/none", "progress.json"),
    ],
)
def test_bad_url_gets_one_line(arguments, named, s3, finished, dsva_command):
    words = [finished / "survey.sgy" if word == "SURVEY" else word for word in arguments.split()]
    status, _, error = dsva_command(*words)
    assert (status, error.count("\n")) == (2, 1)
    assert error.startswith("dsva: ")
    assert named in error


@pytest.mark.slow
def test_time_migration_keeps_its_tiles_in_the_bucket(s3, tmp_path):
    small = {"crosslines": 20, "fold": 12, "duration": 1, "max_offset": 900}
    dsva.synthesize(tmp_path / "a.sgy", small)
    settings = {"methods": ["pstm"], "cluster.workers": 1}
    for out in ("s3://surveys/migrated", tmp_path):
        dsva.run(tmp_path / "a.sgy", out, settings)
    there, here = (
        xr.open_zarr(f"{out}/migrated.zarr") for out in ("s3://surveys/migrated", tmp_path)
    )
    np.testing.assert_allclose(there.image, here.image, atol=1e-3)
    assert not [name for name in s3.find("s3://surveys/migrated") if "/done/" in name]


def test_root_of_a_bucket_holds_stores_but_cannot_be_one(s3):
    s3.mkdir("empty")
    root = filesystem.to_path("s3://empty")
    with pytest.raises(dsva.InputError, match="whole bucket"), store.new_store(root, "velocity"):
        pass
    with store.new_store(root / "velocity.zarr", "velocity") as (unfinished, _):
        store.write_small_arrays(unfinished, time=np.arange(3.0))
    assert filesystem.list_names(root) == ["velocity.zarr"]
    assert "velocity.zarr/time/c.0" in filesystem.list_files(root)


@pytest.mark.slow
def test_root_of_a_bucket_is_a_results_folder(s3, finished, dsva_command, input_error, tmp_path):
    s3.mkdir("line7")
    run = "run", finished / "survey.sgy", "--set=cluster={workers: 1, kind: local}", "--out"
    for url in ("s3://line7", "s3://line7/"):
        status, _, log = dsva_command(*run, url)
        assert status == 0
        assert "Warning" not in log
    assert len(json.loads(s3.cat("line7/summary.json"))["kept"]) == 4
    names = filesystem.list_names(filesystem.to_path("s3://line7"))
    assert {"gathers.zarr", "stack.sgy"} <= set(names) <= {path.name for path in finished.iterdir()}

    # An export starts only local workers, so it needs no folder that other hosts can see.
    export = "export", "s3://line7", "--workers=2", "--out"
    assert dsva_command(*export, "s3://line7/flat.sgy", "--what=gathers")[0] == 0
    assert s3.size("line7/flat.sgy") == (finished / "survey.sgy").stat().st_size
    assert dsva_command(*export, "s3://line7/v.csv")[0] == 0
    assert not list(tmp_path.iterdir())
    convert = "velocity", "convert", "s3://line7/v.csv", "--out=s3://line7/v.csv", "--overwrite"
    assert "would change the input" in input_error(*convert)


def test_workers_that_cannot_see_the_working_folder_stop_the_run_at_once(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    dsva.synthesize(tmp_path / "a.sgy", {"crosslines": 4, "fold": 12, "duration": 1})
    monkeypatch.chdir(tmp_path)
    run_on_workers = Client.run

    def run_on_another_disk(client, function, *arguments):
        moved = [argument.replace("dsva-jobs", "elsewhere") for argument in arguments]
        return run_on_workers(client, function, *moved)

    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    addresses["worker_dashboard_address"] = "127.0.0.1:0"
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **addresses) as cluster:
        settings = {"kind": "existing", "address": cluster.scheduler_address}
        with Executor(ClusterSettings(**settings), 1e6, Progress()) as executor:
            executor.require_shared_scratch()
        monkeypatch.setattr(Client, "run", run_on_another_disk)
        results = filesystem.to_path(f"memory://{tmp_path.name}")
        with pytest.raises(dsva.InputError, match=r"cannot see .*dsva-jobs"):
            dsva.run(tmp_path / "a.sgy", str(results), {"cluster": settings})
    assert not (results / "gathers.zarr").exists()
