import json
import shutil

import numpy as np
import pytest
import xarray as xr

import dsva
from dsva.config.load import build
from dsva.formats.cube import Cube
from dsva.survey.gathers import HEADERS
from dsva.workflow import registry
from dsva.workflow.plan import Plan
from dsva.workflow.settings import Settings
from tests import surveys
from tests.workflow.toy import Decay


def plan_of(**settings):
    return Plan.of(build(Settings, None, list(settings.items())))


def test_a_step_needs_only_its_file_and_a_line_in_the_registry(
    finished, tmp_path, monkeypatch, dsva_command
):
    monkeypatch.setattr(registry, "AFTER", [*registry.AFTER, Decay])
    calls, real, out = [], Decay.run, tmp_path / "results"
    monkeypatch.setattr(Decay, "run", lambda *given: calls.append(1) or real(*given))
    shutil.copy(finished / "survey.sgy", tmp_path)

    def run(text):
        (tmp_path / "a.yaml").write_text(f"input: {{files: survey.sgy}}\n{text}")
        return dsva_command("run", "a.yaml")

    assert "decay.power is -1" in run("decay: {power: -1}")[2]
    assert "Did you mean decay.power" in run("decay: {powr: 1}")[2]
    assert "Step 14 of 14: Amplitude decay" in run("decay: {power: 1}")[1]
    summary, first = (
        json.loads((out / "summary.json").read_text()),
        np.loadtxt(out / "decay.csv", skiprows=2),
    )
    assert 1500 < summary["decay"]["spread"] < 1801
    assert "decay" in summary["seconds"]
    assert "RMS amplitude" in (out / "report.html").read_text()
    assert "decay" in dsva.figures(out)

    log = run("decay: {power: 1}")[1]
    assert "Amplitude decay: kept" in log and "decay.csv: kept" in log
    assert len(calls) == 1
    assert "(dsva): kept" in run("decay: {power: 2}")[1]
    second = np.loadtxt(out / "decay.csv", skiprows=2)
    np.testing.assert_allclose(second, first * 0.004 * np.arange(len(first)), rtol=1e-5)
    assert "decay.csv is from an earlier run" in run("")[1]


@pytest.mark.parametrize(
    ("methods", "dropped"),
    [
        (["vti", "dsva"], True),
        (["vti", "crp"], False),
        (["dsva", "vti", "vti"], False),
        (["surface", "wemva", "dsva"], False),
    ],
)
def test_the_plan_warns_when_eta_is_dropped(methods, dropped):
    plan = plan_of(methods=methods)
    assert ["eta from vti is dropped" in text for text in plan.warnings] == [True] * dropped
    assert ("eta" in plan.known) == (methods[-1] in ("vti", "crp"))


def test_a_run_says_that_it_dropped_eta(finished):
    gathers = xr.open_zarr(finished / "gathers.zarr").isel(inline=[0], crossline=[0, 1])
    found = dsva.estimate_velocity(gathers, {"methods": ["vti", "dsva"], "vti.refine": False})
    assert "eta" not in found
    assert "eta from vti is dropped" in found.warnings[0]


def test_a_step_whose_needs_are_not_met_is_refused(monkeypatch):
    monkeypatch.setattr(Decay, "needs", frozenset({"eta"}))
    monkeypatch.setattr(registry, "AFTER", [*registry.AFTER, Decay])
    assert plan_of(methods="vti", decay={"power": 1}).steps[-1].name == "decay"
    with pytest.raises(dsva.InputError, match="decay needs eta"):
        plan_of(decay={"power": 1})


def test_a_dry_run_gives_the_cost_of_each_heavy_step(finished, dsva_command):
    status, log, _ = dsva_command("run", finished / "gathers.zarr", "--dry-run")
    *rows, total = map(str.split, log[log.index("Core-hours") :].splitlines()[1:])
    assert status == 0
    assert {"demultiple", "dsva", "quality", "stack"} <= {name for name, _ in rows}
    assert float(total[1]) == pytest.approx(sum(float(hours) for _, hours in rows), rel=0.02)
    assert "Differential semblance" not in log


@pytest.mark.parametrize("moved", [False, True])
def test_source_receiver_and_azimuth_stay_with_their_traces(moved, tmp_path):
    survey = surveys.make_survey(2, 3, 8)
    row, column = survey.words["inline"], survey.words["crossline"]
    heading = np.exp(1j * np.random.default_rng(0).uniform(0, 6, len(row)))
    survey = survey.placed(middle := 5e5 + 4e6j + 50 * (column + 1j * row), heading)
    layout = {"sx": (221, "i")} if moved else {}
    surveys.write(tmp_path / "a.sgy", survey, layout=layout)
    given = {"input.headers.source_x": {"byte": 221}} if moved else {}
    cube = Cube(dsva.ingest(tmp_path / "a.sgy", tmp_path / "g.zarr", given)).carrying(HEADERS)
    merged = cube.reader((slice(0, 2), slice(0, 3)), (2, 2))()
    gathers = merged.chosen(np.array([True, False]))
    source, receiver = gathers.headers["source"], gathers.headers["receiver"]
    assert len(source) == 32
    np.testing.assert_allclose(abs(receiver - source), gathers.offset, atol=1)
    compass = 1j * np.exp(-1j * np.radians(gathers.headers["azimuth"]))
    np.testing.assert_allclose(compass, (receiver - source) / abs(receiver - source), atol=0.01)
    assert abs((source + receiver)[:, None] / 2 - middle[column < 3]).min(axis=1).max() < 1
