"""The depth of the water, from the sea-floor reflection on the nearest traces."""

from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter
from scipy.spatial import KDTree

from dsva.cluster.executor import Executor
from dsva.inversion.choice import Choice
from dsva.processing.conditioning import Conditioning, balanced
from dsva.processing.stack import flatten
from dsva.steps.depth import tuning
from dsva.survey.gathers import Reader, Source
from dsva.velocity.nodes import NodeGrid, OnGrid, TimeNodes, lattice
from dsva.velocity.rms_kernel import Doubles


def sea_floor(
    executor: Executor, source: Source, choice: Choice, conditioning: Conditioning, speed: float
) -> OnGrid | None:
    """A map of the depth in m under water of this `speed` in m/s; or None if the survey is on land,
    or its sea floor cannot be told from the direct wave or followed from place to place."""
    if not choice.at_sea:
        return None
    survey, filled = source.survey, np.argwhere(source.survey.fold)
    shape = np.array(survey.fold.shape)
    every = max((shape.prod() / tuning.FLOOR_SITES) ** (1 / max((shape > 1).sum(), 1)), 1)
    rows, columns = (
        np.linspace(0, n - 1, int(np.ceil(n / every))).round().astype(int) for n in shape
    )
    grid = NodeGrid(survey.inline[rows] + 0.0, survey.crossline[columns] + 0.0, TimeNodes(1, 2))
    sites = filled[KDTree(filled).query(lattice(rows, columns))[1]]
    expected = choice.grid.weights(grid.locations) @ choice.first_reflection.ravel()
    calls = (
        (source.reader((slice(i, i + 1), slice(j, j + 1))), own, conditioning, speed)
        for (i, j), own in zip(sites.tolist(), expected, strict=True)
    )
    time = np.array([*executor.stream(pick_floor, calls)]).reshape(grid.shape[:2])
    if not (seen := np.isfinite(time)).any():
        return None
    nearest = KDTree(np.argwhere(seen)).query(np.argwhere(np.ones(seen.shape)))[1]
    smooth = median_filter(
        time[seen][nearest].reshape(seen.shape), tuning.FLOOR_MEDIAN, mode="nearest"
    )
    if (np.abs(time - smooth) < conditioning.taper / 2).mean() < tuning.FLOOR_AGREEMENT:
        return None
    return OnGrid(grid, np.dstack([smooth * speed / 2] * 2))


def pick_floor(reader: Reader, expected: float, conditioning: Conditioning, speed: float) -> float:
    """The two-way time in s of the first strong reflection near the `expected` one, or NaN."""
    gathers = balanced(reader(), replace(conditioning, cleaning=None), decimate=False)
    time, period = gathers.time.values, conditioning.taper
    direct = gathers.offset / speed + tuning.DIRECT_PERIODS * period
    clear = np.sqrt(direct**2 - (gathers.offset / speed) ** 2)
    near = slice(tuning.FLOOR_TRACES)
    if expected < clear[near].max() + period:
        return np.nan
    flat = flatten(gathers, np.full((1, len(time)), speed**-2), tuning.FLOOR_STRETCH)
    envelope: Doubles = np.abs(
        fft.ifft(fft.rfft(flat[near].sum(axis=0), 2 * len(time)), 2 * len(time))
    )[: len(time)]
    slack = tuning.FLOOR_WINDOW[0] * expected + tuning.FLOOR_WINDOW[1] * period
    inside = (np.abs(time - expected) < slack) & (time > clear[near].max())
    crest = (envelope >= np.roll(envelope, 1)) & (envelope > np.roll(envelope, -1)) & inside
    strong = crest & (envelope >= tuning.FLOOR_FRACTION * (envelope * crest).max())
    return float(time[strong.argmax()]) if strong.any() else np.nan
