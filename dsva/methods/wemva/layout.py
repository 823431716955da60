"""Choose the stages of `wemva` and their grids, from the data and the initial model."""

from math import ceil, inf

import numpy as np

from dsva import limits
from dsva.errors import InputError
from dsva.imaging.migration_input import dominant_frequency
from dsva.inversion.depth_problem import DepthProblem
from dsva.methods.wemva import tuning
from dsva.methods.wemva.grid import WavefieldGrid
from dsva.methods.wemva.regularise import HIGH_TAPER_RATIO, LOW_TAPER_RATIO
from dsva.methods.wemva.settings import WaveStage, WemvaSettings
from dsva.processing.conditioning import Conditioning
from dsva.velocity.volume import BinGrid

_MIN_BAND_RATIO = 3
"""The default highest frequency is at least this many times the low end of the pass band. A
narrower band would give a ringing wavelet."""

_MIN_STAGE_BAND_RATIO = 2.5
"""The highest frequency of a default stage is at least this many times the low end of the pass
band, so that the first stages also have a band of more than an octave."""

_MIN_ETA = 1e-6
"""The mean eta is raised to this value, so that a zero or negative eta mutes no offsets."""

_SLOW_QUANTILE = 0.1
"""The shortest wavelength is computed from this quantile of the velocity over depth. With the
minimum, one thin slow layer would make the whole grid fine and costly."""

_MIN_DEPTH_STEPS = 8
"""The least number of depth steps in a stage, so that even a shallow model has a usable image."""


def highest_frequency(conditioning: Conditioning, settings: WemvaSettings) -> float:
    """Return the highest frequency to migrate in Hz: the user's, or one that suits the data."""
    default_frequency = max(
        tuning.HIGHEST_OVER_DOMINANT * dominant_frequency(conditioning),
        _MIN_BAND_RATIO * conditioning.band[0],
    )
    return settings.max_frequency or round(default_frequency, 1)


def stretch_limit(depth: DepthProblem, settings: WemvaSettings) -> float:
    """Return the stretch mute, as the largest ratio of recorded time to zero-offset time.

    The migration is isotropic, so at long offsets it mistakes anisotropy (eta) for a higher
    velocity. If the model has an eta and the user has not changed `wemva.stretch`, the limit is
    lowered to mute those offsets.
    """
    if not depth.anisotropy or settings.stretch != WemvaSettings().stretch:
        return settings.stretch
    eta = max(float(depth.anisotropy.eta.mean()), _MIN_ETA)
    offset_over_depth_squared = max(tuning.ETA_OFFSET_LIMIT / eta, tuning.MIN_OFFSET_OVER_DEPTH**2)
    # In a uniform earth, the stretch is √(1 + (offset / (2 depth))²).
    return min(settings.stretch, float(np.sqrt(1 + offset_over_depth_squared / 4)))


def plan_stages(
    depth: DepthProblem, conditioning: Conditioning, settings: WemvaSettings
) -> list[WaveStage]:
    """Return the stages of the velocity analysis, in the order in which they run.

    The result is the user's list of stages if there is one. Otherwise the default stages, which go
    from coarse to fine, are scaled to the band, the offsets and the depth of this survey. The
    focusing stages are skipped after another depth method, which is more accurate than they are.
    The list is empty if `wemva.update` is false.
    """
    if not settings.update:
        return []
    if settings.stages:
        return settings.stages
    max_frequency = highest_frequency(conditioning, settings)
    max_depth = depth.start.axes[2][-1]
    # Offsets beyond twice the depth of the model are taken to be muted.
    max_useful_offset = min(depth.source.survey.max_offset, 2 * max_depth)
    min_stage_frequency = min(_MIN_STAGE_BAND_RATIO * conditioning.band[0], max_frequency)

    default_stages = list(tuning.DEFAULT_STAGES)
    if depth.start_std and settings.objective != "plain":
        default_stages = [default for default in default_stages if default.window]

    stages = []
    for default in default_stages:
        frequency = max(default.frequency_fraction * max_frequency, min_stage_frequency)
        lateral_spacing = round(default.lateral_spacing * max_useful_offset, 1)
        depth_spacing = round(default.depth_spacing * max_depth, 1)
        stages.append(
            WaveStage(
                max_frequency=round(frequency, 1),
                spacing=(lateral_spacing, depth_spacing),
                damping=default.damping,
                window=None if settings.objective == "plain" else default.window,
            )
        )
    return stages


def with_depth_invariant_nodes(stages: list[WaveStage]) -> list[WaveStage]:
    """Put a set of nodes whose change is the same at all depths before the nodes of the `stages`.

    A start that is far too slow or too fast near the surface is usually so at depth too, where the
    data say little. Without these nodes, the damping would pull the deep velocity back again.
    They are added only if the first stage is a focusing stage, which expects a poor start. The new
    item is never run as a stage: its nodes are found together with the nodes of the first stage.
    """
    first = stages[0]
    if first.window:
        return stages
    return [first.model_copy(update={"spacing": (first.spacing[0], inf)}), *stages]


def build_wavefield_grid(
    depth: DepthProblem,
    conditioning: Conditioning,
    settings: WemvaSettings,
    stage_frequency: float | None,
) -> WavefieldGrid:
    """Choose the grid on which the wavefields and the image of one migration are sampled.

    `stage_frequency` is the highest frequency of a stage of the analysis, in Hz. A stage gets the
    coarsest grid that this frequency allows. With None, the grid is for the final image, which is
    sampled more finely and has the same depths as the velocity model.
    """
    survey = depth.source.survey
    model_depths = depth.start.axes[2]
    max_depth = model_depths[-1]
    max_frequency = stage_frequency or highest_frequency(conditioning, settings)
    band = _choose_band(conditioning, max_frequency, nyquist=0.5 / survey.time.step)

    v_interval_by_depth = depth.start.values.mean(axis=(0, 1))
    shortest_wavelength = float(np.quantile(v_interval_by_depth, _SLOW_QUANTILE)) / max_frequency
    if stage_frequency:
        cell_size = shortest_wavelength / tuning.STAGE_SAMPLING
        depth_count = max(ceil(max_depth / cell_size), _MIN_DEPTH_STEPS)
    else:
        cell_size = shortest_wavelength / tuning.IMAGE_SAMPLING
        # There is one depth step between each pair of model depths.
        depth_count = len(model_depths) - 1
    spacing, midpoint_count = _sample_axis(depth.bin_grid, depth.line_axis, cell_size)
    line_spacing, line_count = _sample_axis(depth.bin_grid, 1 - depth.line_axis, cell_size)

    # The transform must hold the reflection from the bottom of the model at the largest offset.
    vertical_time = float(np.trapezoid(2 / v_interval_by_depth, model_depths))
    latest_time = np.hypot(vertical_time, survey.max_offset * vertical_time / (2 * max_depth))
    latest_time *= tuning.RECORD_MARGIN
    transform_length = max(min(latest_time, survey.time.end), tuning.RECORD_MARGIN * vertical_time)

    max_half_offset = settings.half_offset or survey.max_offset / tuning.OFFSET_OVER_HALF_OFFSET
    grid = WavefieldGrid(
        spacing=spacing,
        midpoint_count=midpoint_count,
        # The 2 adds zero offset, and one offset beyond the largest recorded.
        offset_count=int(survey.max_offset / spacing) + 2,
        # One lag is half a spacing of half-offset, which gives the factor 2.
        subsurface_lags=max(round(2 * max_half_offset / spacing), tuning.MIN_SUBSURFACE_LAGS),
        line_spacing=line_spacing,
        line_count=line_count,
        depth_step=float(max_depth / depth_count),
        depth_count=depth_count,
        transform_length=float(transform_length),
        band=band,
    )
    remedy = "Lower wemva.max_frequency or wemva.half_offset, or check the bin size."
    limits.check_size(
        "Offsets in a wavefield", grid.offset_count + grid.subsurface_lags, limits.MAX_FOLD, remedy
    )
    return grid


def _choose_band(
    conditioning: Conditioning, max_frequency: float, nyquist: float
) -> tuple[float, float]:
    """Return the lowest and the highest frequency to migrate, in Hz.

    The band-pass filter tapers to zero at these two frequencies. `InputError` is raised if
    `max_frequency` is above the `nyquist` frequency, or so low that the two tapers would overlap.
    """
    min_frequency = conditioning.band[0] / LOW_TAPER_RATIO
    if not conditioning.settings.band:
        # The lowest frequencies cannot focus, whatever the velocity is.
        min_frequency = max(min_frequency, tuning.LOWEST_FREQUENCY_FRACTION * max_frequency)
    lowest_band_end = LOW_TAPER_RATIO * HIGH_TAPER_RATIO * min_frequency
    if not lowest_band_end < max_frequency <= nyquist:
        raise InputError(
            f"wemva cannot end its band at {max_frequency:g} Hz: these data allow "
            f"{lowest_band_end:.3g} to {nyquist:g} Hz. Change wemva.max_frequency or "
            "conditioning.band."
        )
    return min_frequency, max_frequency


def _sample_axis(bin_grid: BinGrid, axis: int, cell_size: float) -> tuple[float, int]:
    """Return the spacing in m and the number of samples that span one lateral axis of the survey.

    The spacing is about `cell_size` m, or one bin if the bins are larger. It is shortened so that
    a whole number of cells fits. An axis with a single bin gets a single sample.
    """
    length = bin_grid.length(axis)
    # The small subtraction keeps a rounding error from adding a cell.
    cell_count = ceil(length / max(cell_size, bin_grid.bin_size[axis]) - 1e-6)
    if cell_count == 0:
        return cell_size, 1
    return length / cell_count, cell_count + 1
