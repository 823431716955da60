"""The traces that a depth migration reads."""

import numpy as np

from dsva.imaging.migration_input import SeaFloorReflection
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers, find_live_times
from dsva.velocity.volume import DepthVolume
from tests.layers import ricker


def test_only_the_wide_angle_sea_floor_reflection_is_muted_at_each_water_depth():
    axis = TimeAxis(0.0, 0.004, 700)
    offset = np.tile([100.0, 3000], 2)
    water_depth = np.array([200.0, 500])
    floor = ricker(axis.values, np.hypot(2 * water_depth.repeat(2), offset) / 1500, 20)
    # At the far offset, this reflection arrives before the reflection from the sea floor.
    deep = ricker(axis.values, np.hypot(1.3, offset / 3000), 20)
    traces = (floor + deep).astype("f4")
    location = np.array([[1.0, 10], [1, 20]])
    gathers = Gathers(
        traces, axis, offset, find_live_times(traces, axis), np.array([0, 2, 4]), location
    )
    depth = DepthVolume((np.ones(1), location[:, 1], np.zeros(1)), water_depth[None, :, None])
    muted = SeaFloorReflection(depth, 1500).mute_wide_angles(gathers, period=0.05)
    np.testing.assert_allclose(muted.traces, deep + floor * (offset < 1000)[:, None], atol=1e-3)
