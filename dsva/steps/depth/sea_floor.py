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
    if (seen := np.isfinite(time)).mean() < tuning.FLOOR_SEEN:
        return None
    nearest = KDTree(np.argwhere(seen)).query(np.argwhere(np.ones(seen.shape)))[1]
    smooth = median_filter(
        time[seen][nearest].reshape(seen.shape), tuning.FLOOR_MEDIAN, mode="nearest"
    )
    if (np.abs(time - smooth)[seen] < conditioning.taper / 2).mean() < tuning.FLOOR_AGREEMENT:
        return None
    return OnGrid(grid, np.dstack([smooth * speed / 2] * 2))


def pick_floor(reader: Reader, expected: float, conditioning: Conditioning, speed: float) -> float:
    """The two-way time in s of the first strong reflection near the `expected` one, or NaN.

    A strong direct wave can pass for the first reflection. Then the floor is sought after it, and
    must have quiet water above it, or it could be a multiple of one that the direct wave hides.
    """
    gathers, period = reader(), conditioning.taper
    time, direct = gathers.time.values, gathers.offset / speed + tuning.DIRECT_PERIODS * period
    mute = np.clip(1 + 3 * (time - direct[:, None]) / period, 0, 1).astype("f4")  # or it would ring
    gathers = replace(gathers, traces=gathers.traces * mute)
    gathers = balanced(gathers, replace(conditioning, cleaning=None), decimate=False)
    clear = np.sqrt(direct**2 - (gathers.offset / speed) ** 2)
    usable = min(tuning.FLOOR_TRACES, int((expected > clear + period).sum()))
    flat = flatten(gathers, np.full((1, len(time)), speed**-2), tuning.FLOOR_STRETCH)
    spectrum = fft.rfft(flat[: usable or 1].sum(axis=0), 2 * len(time))
    envelope: Doubles = np.abs(fft.ifft(spectrum, 2 * len(time)))[: len(time)]
    slack = tuning.FLOOR_WINDOW[0] * expected + tuning.FLOOR_WINDOW[1] * period
    near = np.abs(time - expected) < slack if usable else time < tuning.FLOOR_SEARCH * clear[0]
    after = time > clear[max(usable - 1, 0)]
    crest = (envelope >= np.roll(envelope, 1)) & (envelope > np.roll(envelope, -1)) & near & after
    strong = crest & (envelope >= tuning.FLOOR_FRACTION * (envelope * crest).max())
    if not strong.any():
        return np.nan
    first = strong.argmax()
    water = envelope[after & (time < time[first] - period)]
    quiet = len(water) and water.mean() < tuning.QUIET_WATER * envelope[first]
    return float(time[first]) if usable or quiet else np.nan
