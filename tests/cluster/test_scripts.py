import json
import subprocess
import sys

import pytest

from tests.surveys import write

AWKWARD = '-it\'s $(touch x) `touch x`; "a" #b*'


@pytest.fixture
def folder(tmp_path, line, monkeypatch):
    folder = tmp_path / AWKWARD
    folder.mkdir()
    write(folder / f"{AWKWARD}.sgy", line)
    echo = folder / "echo"
    echo.write_text(f"#!{sys.executable}\nimport sys, json; print(json.dumps(sys.argv[1:]))\n")
    echo.chmod(0o700)
    monkeypatch.setattr(sys, "executable", str(echo))
    return folder


@pytest.mark.parametrize(
    ("kind", "driver", "worker"),
    [
        ("slurm", ["#SBATCH -p big", "#SBATCH -t 24:00:00"], ["-A geo", "task=4", "-t 01:30:00"]),
        ("pbs", ["#PBS -q big", "walltime=24:00:00"], ["#PBS -A geo", "ncpus=4:mem=7630MB"]),
        ("lsf", ["#BSUB -q big", "#BSUB -W 24:00\n"], ['-P "geo"', "-n 4", "-W 01:30\n"]),
        ("sge", ["#$ -q big", "h_rt=24:00:00"], ["#$ -P geo", "-pe smp 4", "h_rt=01:30:00"]),
        ("allocation", ["--nodes=3", "--cpus-per-task=4", "--mem=15G"], ["--lifetime-restart"]),
    ],
)
def test_dry_run_prints_scripts_in_which_names_stay_text(
    kind, driver, worker, folder, dsva_command, monkeypatch, tmp_path
):
    monkeypatch.chdir(folder)
    job = {"cores": 4, "walltime": "90min", "queue": "big", "account": "geo"}
    cluster = {"kind": kind, "workers": 12, "memory": "2GB", "lifetime": "1h", "job": job}
    setting = "--set=cluster=" + json.dumps(cluster | {"scratch": "${NODE}/" + AWKWARD})
    arguments = [f"--out={AWKWARD}", setting, "--", f"{AWKWARD}.sgy"]
    before = sorted(tmp_path.rglob("*"))
    status, output, _ = dsva_command("submit", "--dry-run", *arguments)
    assert (status, "3 x 4 workers" in output) == (0, True)
    scripts = output.split("#!/bin/bash")[1:]
    for script, expected in zip(scripts, (driver, worker), strict=True):
        assert [text for text in expected if text not in script] == []

    def words(script):
        options = {"cwd": tmp_path, "env": {"NODE": "/n d"}, "capture_output": True}
        return json.loads(subprocess.run(["/bin/bash", "-c", script], **options).stdout)

    assert words(scripts[0]) == ["-u", "-m", "dsva", "run", *arguments]
    assert f"--local-directory=/n d/{AWKWARD}" in words(scripts[1])
    unset = subprocess.run(["/bin/bash", "-c", scripts[1]], env={}, capture_output=True)
    assert (unset.stdout, b"NODE" in unset.stderr) == (b"", True)
    assert f"--tls-key={folder}/{AWKWARD}/jobs/.dsva-keys/key.pem" in words(scripts[1])
    assert sorted(tmp_path.rglob("*")) == before


def test_pbs_logs_keep_the_default_names_that_status_looks_for(folder, dsva_command):
    output = dsva_command(
        "submit", "--dry-run", folder / f"{AWKWARD}.sgy", "--set=cluster.kind=pbs"
    )[1]
    options = [line.split()[1] for line in output.splitlines() if line.startswith("#PBS")]
    assert options == 2 * ["-N", "-l", "-l", "-j", "-V"]


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("{}", "cluster.kind is local"),
        ("{kind: lsf}", "bsub is not on PATH"),
        ("{kind: slurm, job.queue: 'a;b'}", "cluster.job.queue"),
        ('{kind: slurm, job.directives: "a\\nb"}', "one line"),
        ("{kind: slurm, job.account: 0123}", "in quotes"),
        ("{kind: slurm, job.walltime: 60}", "with its unit"),
        ("{kind: slurm, memory: 4}", "with its unit"),
        ("{memory: 100MB}", "450MB"),
        ("{kind: slurm, address: 'tcp://127.0.0.1:1'}", "its own scheduler"),
        ("{kind: existing}", "scheduler_file"),
        ("{workers: 2, min_workers: 3}", "min_workers"),
    ],
)
def test_bad_cluster_settings_get_one_line(setting, named, folder, input_error, monkeypatch):
    monkeypatch.setenv("PATH", str(folder))
    assert named in input_error("submit", folder / f"{AWKWARD}.sgy", f"--set=cluster={setting}")


def test_script_that_dsva_did_not_write_is_kept(folder, dsva_command, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(folder))
    (folder / "bsub").symlink_to("echo")
    script = tmp_path / "results" / "jobs" / "dsva-driver.sh"
    script.parent.mkdir(parents=True)
    script.write_text("mine")
    error = dsva_command("submit", folder / f"{AWKWARD}.sgy", "--set=cluster.kind=lsf")[2]
    assert "dsva-driver.sh exists, and is not purely" in error
    assert script.read_text() == "mine"
