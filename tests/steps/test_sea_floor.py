import json

import numpy as np
import pytest
import xarray as xr

import dsva
from dsva.formats.cube import Cube
from dsva.processing.conditioning import Conditioning
from dsva.processing.settings import ConditioningSettings
from dsva.steps.depth.sea_floor import pick_floor
from dsva.workflow import run as running
from tests import layers


@pytest.mark.parametrize("land", [False, True])
def test_a_sloping_sea_floor_is_held_and_land_has_none(land, tmp_path, monkeypatch):
    monkeypatch.setattr(running, "_MIGRATION_LOAD", 0)
    time, offset = 0.004 * np.arange(450), np.linspace(100, 2000, 30)
    floor, random, gathers = np.linspace(300, 380, 24), np.random.default_rng(0), []
    speed, signs = (
        np.r_[2100 if land else 1500, 1750 + 90 * np.arange(1, 11)],
        random.choice([-0.3, 0.3], 11),
    )
    for water in floor:
        thickness = np.r_[water, 90 + 40 * np.random.default_rng(1).random(10)]
        arrivals = [layers.rays(thickness[:n], speed[:n], offset)[0] for n in range(1, 12)]
        traces = sum(
            a * layers.ricker(time, t) for a, t in zip([1, *signs[1:]], arrivals, strict=True)
        )
        gathers.append(
            traces
            + layers.ricker(time, offset / speed[0])
            + 0.02 * random.standard_normal(traces.shape)
        )
    layers.write_gathers(tmp_path / "a.sgy", layers.as_dataset(np.array(gathers), offset, time))
    dsva.run(tmp_path / "a.sgy", tmp_path, {"methods": ["dsva", "crp"], "crp.range": 0})
    derived = json.loads((tmp_path / "summary.json").read_text())["derived"]
    found = xr.open_zarr(tmp_path / "depth.zarr").v_interval[0]
    if land:
        assert "water_depth" not in derived
    else:
        assert derived["water_depth"] == pytest.approx([300, 380], abs=5)
        np.testing.assert_allclose(
            found.depth[(abs(found - 1500) > 1).argmax("depth").values], floor, atol=12
        )


@pytest.mark.parametrize(("depth", "wanted"), [(200, 0.267), (50, np.nan)])
def test_a_floor_after_a_strong_direct_wave_is_picked_but_not_a_multiple(depth, wanted):
    time, offset = 0.004 * np.arange(250), np.arange(50.0, 900, 100)
    traces = 30 * layers.ricker(time, offset / 1500, 15) + sum(
        (-0.6) ** k * layers.ricker(time, np.hypot(2 * depth * k, offset) / 1500, 15)
        for k in range(1, 9)
    )
    reader = Cube(layers.as_dataset(traces[None], offset, time)).reader((slice(0, 1),) * 2)
    conditioning = Conditioning(ConditioningSettings(), (5, 40), 15, 0.3, (1, 1))
    assert pick_floor(reader, 0.06, conditioning, 1500) == pytest.approx(wanted, 0.03, nan_ok=True)
