"""The sums over the time gates in which residual statics are measured."""

import tracemalloc

import numpy as np
import pytest

from dsva.steps.statics.gates import GateTapers, gate_nodes


@pytest.mark.parametrize("first_time", [0, 1.3])
def test_sums_equal_those_with_whole_triangles(first_time):
    time = np.arange(first_time, 3, 0.004)
    centres = gate_nodes(time[-1], dominant_frequency=25)
    rng = np.random.default_rng(0)
    time_weight = rng.random(len(time))
    traces = rng.normal(size=(3, len(time)))
    triangles = [np.interp(time, centres.values, row) for row in np.eye(centres.size)]
    sums = GateTapers.triangular(centres, time, time_weight).sum(traces)
    np.testing.assert_allclose(sums, traces * time_weight @ np.transpose(triangles), atol=1e-5)


def test_memory_is_proportional_to_the_length_of_the_record():
    peaks = []
    for seconds in (6, 60):
        time = np.arange(0, seconds, 0.002)
        tracemalloc.start()
        GateTapers.triangular(gate_nodes(seconds, 25), time, np.ones(len(time))).sum(time)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 12 * peaks[0]
