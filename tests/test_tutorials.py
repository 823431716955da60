import json
from pathlib import Path

import pytest
import xarray as xr

from tests import tutorials
from tests.browser import needs_chromium
from tests.review_pages import reviewing


@needs_chromium
@pytest.mark.parametrize("page", tutorials.PAGES, ids=lambda page: page.stem)
def test_tutorial_runs_as_written(page, dsva_command, monkeypatch):
    monkeypatch.setattr("dsva.cluster.sizing.CPU_COUNT", 1)
    for words, shown in tutorials.steps(page):
        if words[0] == "review":
            with reviewing(words[1]) as user:
                tutorials.pick(user, words[1])
            continue
        status, output, error = dsva_command(*words)
        assert (status, error) == (0, ""), words
        if shown:
            assert shown[2].split()[-1] in output.split() or words[0] in ("status", "compare")
    (folder,) = (path.parent for path in Path().glob("*/summary.json"))
    assert json.loads((folder / "summary.json").read_text())["verdict"]["level"] != "poor"
    if "depth" not in page.stem:
        found, truth = (
            xr.open_zarr(f"{folder}{end}").v_rms for end in ("/velocity.zarr", ".truth.zarr")
        )
        means = (
            own.sel(time=slice(0.5, 1.8)).mean(["inline", "crossline"]) for own in (found, truth)
        )
        assert abs(next(means) / next(means) - 1).mean() < 0.01
