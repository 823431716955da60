"""The stages and their grids, from the data and the start."""

from math import ceil

import numpy as np

from dsva import limits
from dsva.errors import InputError
from dsva.imaging.reflections import dominant
from dsva.inversion.depth import Depth
from dsva.methods.wemva.grid import Grid
from dsva.methods.wemva.regularise import Recording
from dsva.methods.wemva.settings import WaveStage, WemvaSettings
from dsva.processing.conditioning import Conditioning

# Samples in the shortest wavelength. A stage's image is complex, and needs no more in depth.
# The final one has more, which keep steep dips at the highest frequency too.
_IN_STAGES, _IN_IMAGE = 2.5, 4.0
# The highest frequency over the dominant, and the largest offset over the image's half-offset.
_HIGHEST, _WINDOW = 1.5, 6
_FEWEST_LAGS = 6
# The band begins at no less than this share of its end.
_LOWEST = 0.1
# For each stage: its share of the highest frequency; the nodes' spacing as a share of the largest
# offset and of the depth; and its damping. Undamped, fine nodes lower the objective below its value
# in the true earth.
_STAGES = ((0.7, 2, 1, 0.3), (0.7, 1, 1 / 2, 2), (0.85, 0.4, 1 / 4, 4), (1, 1 / 4, 1 / 8, 4))
# Data are kept up to this many times the start's time to the deepest level at the largest offset.
_LATE = 1.1


def recording_of(depth: Depth, conditioning: Conditioning, settings: WemvaSettings) -> Recording:
    return Recording(depth.frame, depth.along, depth.reflections(conditioning, settings.stretch))


def highest(conditioning: Conditioning, settings: WemvaSettings) -> float:
    usual = max(_HIGHEST * dominant(conditioning), 3 * conditioning.band[0])
    return settings.max_frequency or round(usual, 1)


def stages_of(depth: Depth, conditioning: Conditioning, settings: WemvaSettings) -> list[WaveStage]:
    if not settings.update:
        return []
    top, deepest = highest(conditioning, settings), depth.start.axes[2][-1]
    reach, least = (
        min(depth.source.survey.max_offset, 2 * deepest),
        min(2.5 * conditioning.band[0], top),
    )
    return settings.stages or [
        WaveStage(
            max_frequency=round(max(fraction * top, least), 1),
            spacing=(round(lateral * reach, 1), round(vertical * deepest, 1)),
            damping=damping,
        )
        for fraction, lateral, vertical, damping in _STAGES
    ]


def grid_of(
    depth: Depth,
    conditioning: Conditioning,
    settings: WemvaSettings,
    frequency: float | None = None,
) -> Grid:
    """For a stage up to this `frequency`, or else for the final image, on the model's depths."""
    survey, frame, (*_, levels) = depth.source.survey, depth.frame, depth.start.axes
    top, low = frequency or highest(conditioning, settings), conditioning.band[0] / 2
    if not conditioning.settings.band:  # the lowest frequencies cannot focus, whatever the model
        low = max(low, _LOWEST * top)
    if not 2.6 * low < top <= 0.5 / survey.time.step:
        raise InputError(
            f"wemva cannot end its band at {top:g} Hz: these data allow {2.6 * low:.3g} to "
            f"{0.5 / survey.time.step:g} Hz. Change wemva.max_frequency or conditioning.band."
        )
    mean = depth.start.values.mean(axis=(0, 1))
    cell = float(np.quantile(mean, 0.1)) / top / (_IN_STAGES if frequency else _IN_IMAGE)

    def sampled(axis: int, least: float) -> tuple[float, int]:
        cells = ceil(frame.length(axis) / max(least, frame.bin_size[axis]) - 1e-6)
        return (frame.length(axis) / cells if cells else cell), cells + 1

    spacing, midpoints = sampled(depth.along, cell)
    depths = max(ceil(levels[-1] / cell), 8) if frequency else len(levels) - 1
    vertical = float(np.trapezoid(2 / mean, levels))
    latest = _LATE * np.hypot(vertical, survey.max_offset * vertical / (2 * levels[-1]))
    window = settings.half_offset or survey.max_offset / _WINDOW
    grid = Grid(
        spacing,
        midpoints,
        int(survey.max_offset / spacing) + 2,
        max(round(2 * window / spacing), _FEWEST_LAGS),
        *sampled(1 - depth.along, cell),
        float(levels[-1] / depths),
        depths,
        float(max(min(latest, survey.time.end), _LATE * vertical)),
        (low, top),
    )
    remedy = "Lower wemva.max_frequency or wemva.half_offset, or check the bin size."
    limits.check("Offsets in a wavefield", grid.offsets + grid.lags, limits.FOLD, remedy)
    return grid
