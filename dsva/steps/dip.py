"""Measure the dip of the reflections on the stack, and estimate how much it raises the velocity.

A dip θ in the direction of the offsets raises the stacking velocity v by the factor 1 / cos θ
(Levin, 1971). If p is the time slope of the reflection on the stack, in s/m, then

    tan θ = p v / 2.

The slope is measured at sites, which are bins spread over the survey. Around each site, the near
and the far offsets are stacked separately. A reflection is flat after NMO, so it has the same slope
and time in both stacks. Ground roll and multiples that leak into a stack can also appear to dip,
because the offsets change from bin to bin, but they differ between the two stacks. Both stacks are
therefore slant-stacked along trial slopes, and the slope at which they correlate well is picked.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from dsva.analysis import ConditionedGathers, StartingModel, VelocityAnalysis
from dsva.array_types import BoolArray, Float32Array, FloatArray, IndexArray
from dsva.cluster.packing import takes_packed_traces
from dsva.processing.peaks import vertex_offset
from dsva.processing.stack import near_far_stacks, stack_at_bins
from dsva.report.page import ReportPage
from dsva.report.results import RunResults
from dsva.step import Run, step
from dsva.survey.axes import Survey, TimeAxis
from dsva.survey.gathers import Gathers
from dsva.velocity.ellipse import azimuth_harmonics
from dsva.velocity.model import VelocityModel
from dsva.velocity.nodes import GridField, MoveoutOnNodes, NodeGrid, grid_locations

_PATCH_WAVELENGTHS = 3.0
"""A slope is measured on a patch of stacked traces that is this many dominant wavelengths long. A
shorter patch resolves the slope less well, and a longer patch blurs curved reflections."""
_MIN_PATCH_TRACES = 5
"""The fewest stacked traces in a patch. With fewer, a slant stack cannot suppress the noise."""
_MAX_PATCH_TRACES = 11
"""The most stacked traces in a patch. It limits the number of gathers that must be stacked."""
_MAX_SITES = 300
"""The approximate limit on the number of sites, which keeps the step quick on a large survey."""
_SITES_PER_BLOCK = 8
"""The number of sites that are slant-stacked together. More would not fit in the cache."""
_MAX_DIP_DEGREES = 60.0
"""The steepest dip that is tried. A higher limit would admit more aliased and linear noise."""
_TRIALS_PER_PERIOD = 6
"""From one trial slope to the next, the time at the end of a patch changes by the dominant period
over this number. That is fine enough to locate a peak with a parabola."""
_TRIALS_PER_SIDE_LIMITS = (2, 60)
"""The fewest and the most trial slopes on each side of zero. The lower limit leaves room for a peak
away from zero, and the upper limit bounds the cost."""
_GATE_PERIODS = 2.5
"""The correlation is averaged in Gaussian time windows whose standard deviation is this many
dominant periods. Shorter windows are noisier, and longer windows mix different dips."""
_MIN_GATE_WEIGHT = 1e-4
"""Weights in the tails of a Gaussian window are set to zero below this negligible value."""
_CLEAR_EVENT_CORRELATIONS = (1.2, 2.2)
"""The normalised correlations between which the weight of a slope rises from 0 to 1. Noise gives a
correlation near 0, and a clean reflection gives the number of traces in the patch."""
_COMPETING_PEAK_FRACTION = 0.75
"""The gentlest slope is picked among the peaks that reach this fraction of the best correlation,
because coarse bins alias an event to steeper slopes that correlate almost as well."""
_FILL_SIGMA_NODES = 2.0
"""The standard deviation, in time nodes of the dip grid, of the smoothing that gives times without
events the dip of their neighbours. It equals one node spacing of the velocity model."""
_MIN_EVENT_WEIGHT = 0.25
"""The dip fades to zero where the smoothed weight of clear events is less than this. With a smaller
value, one doubtful pick would set the dip over a long range of times."""
_SIGNIFICANT_BIAS = 0.02
"""The velocity counts as biased where dip raises it by more than this fraction, which corresponds
to a dip of about 11 degrees."""
_MAX_BIASED_FRACTION = 0.1
"""The report recommends time migration (`pstm`) if it could correct the bias in more than this
fraction of the survey. With a smaller value, a few local dips would prompt a costly migration."""
_STEEPEST_DIP_QUANTILE = 0.95
"""The quantile of the dips that is reported as the steepest. The maximum could be a bad pick."""


@dataclass(frozen=True)
class Dip:
    """The effect of reflector dip on the stacking velocity."""

    bias: GridField
    """The fraction by which dip raises the velocity, at each site and time."""
    summary: dict[str, Any]
    """The entries for `summary.json`: the `steepest` dip in degrees, the `mean_bias` in per cent,
    the `biased` fraction of the survey, and whether the survey `needs_migration`."""


@step("dip", "Dip")
def measure_dip(run: Run, unmigrated: VelocityAnalysis, *, migrated: bool) -> Dip | None:
    """Measure dip on the stack, and estimate the fraction by which it raises the velocity.

    `unmigrated` is the velocity analysis of the unmigrated gathers. `migrated` is true if the run
    went on to a prestack time migration. The bias then remains only where a reflection would have
    been recorded near or beyond the edge of the survey.

    Returns None if the survey is too small to show a dip.
    """
    model = unmigrated.result.model
    dip = run.checkpointed(
        _estimate_dip_bias, run, unmigrated.gathers, unmigrated.start, model, migrated=migrated
    )
    run.summary["dip"] = dip.summary if dip else {}
    return dip


def _estimate_dip_bias(
    run: Run,
    gathers: ConditionedGathers,
    start: StartingModel,
    model: VelocityModel,
    *,
    migrated: bool,
) -> Dip | None:
    """Measure the slope of the stack at sites across the survey, and convert it to velocity bias.

    The unmigrated `gathers` are stacked with the velocity `model`. `start` supplies the time nodes,
    and says at which times there are primaries. If `migrated` is true, the bias is set to zero
    wherever a migration had the data to remove it.

    Returns None if the survey is too short in both directions to measure a slope.
    """
    survey = gathers.survey
    interval_model = model.interval_model
    model_grid = interval_model.grid
    median_v_rms = float(
        np.median(interval_model.v_rms(model_grid.locations, model_grid.time.values))
    )
    wavelength = median_v_rms / gathers.conditioning.frequency
    supergather_shape = gathers.conditioning.supergather
    # A site is a bin at which the slope is measured, on a short row of stacked traces (a patch).
    patch_offsets = [
        _patch_bin_offsets(survey, axis, supergather_shape[axis], wavelength) for axis in (0, 1)
    ]
    if not any(len(offsets) > 1 for offsets in patch_offsets):
        return None

    rows, columns = _choose_sites(survey, patch_offsets)
    sites = grid_locations(rows, columns).astype(int)
    grid = NodeGrid(
        survey.inline[rows].astype(float),
        survey.crossline[columns].astype(float),
        start.grid.time.finer(2),
    )
    locations = grid.locations
    times = grid.time.values
    moveout = model.moveout_field
    v_stack = moveout.sloth(locations, times) ** -0.5  # Sloth is 1 / v².

    # The slopes, the tangents and the shifts are on (horizontal axis, site, time).
    slopes = _measure_stack_slopes(
        gathers, moveout, sites, patch_offsets, grid, v_stack_min=float(v_stack.min())
    )
    # On a stack, tan θ = slope * v / 2, where the 2 is for two-way time.
    dip_tangents = slopes * v_stack / 2
    # The bias is ln(1 / cos θ), which equals ln(1 + tan² θ) / 2.
    bias = np.log1p(_squared_tangent_along_offsets(run, gathers, moveout, dip_tangents)) / 2
    # A dipping reflector is recorded about this many metres down-dip from its true position.
    migration_shifts = dip_tangents * v_stack * times / 2
    if migrated:
        bias *= _is_recorded_near_edge(survey, sites, migration_shifts, margin=wavelength)

    weights = start.primaries.primary_weights(locations, times)
    summary = _summarise_dip(
        survey, dip_tangents, bias, migration_shifts, weights, migrated=migrated
    )
    return Dip(GridField(grid, bias.reshape(grid.shape)), summary)


def _summarise_dip(
    survey: Survey,
    dip_tangents: FloatArray,
    bias: FloatArray,
    migration_shifts: FloatArray,
    weights: FloatArray,
    *,
    migrated: bool,
) -> dict[str, Any]:
    """Return the statistics of the dip for `summary.json`, and say whether migration is needed.

    Parameters
    ----------
    dip_tangents
        The tangent of the dip, on (horizontal axis, site, time).
    bias
        The fraction by which dip raises the velocity, on (site, time).
    migration_shifts
        The distance in m that migration moves an event, on (horizontal axis, site, time).
    weights
        The weights for the statistics, on (site, time). They are large where there are primaries.
    migrated
        Whether the run has already migrated the data.
    """
    # A site is a bin at which dip was measured. A high quantile ignores a few bad picks.
    steepest_tangent = np.quantile(
        np.hypot(*dip_tangents), _STEEPEST_DIP_QUANTILE, weights=weights, method="inverted_cdf"
    )
    is_biased = bias > _SIGNIFICANT_BIAS
    biased_fraction = float(np.average(is_biased, weights=weights))
    # Migration cannot help if it would move an event by more than the length of the survey.
    survey_lengths = np.multiply(survey.fold.shape, survey.bin_size)[:, None, None]
    can_be_migrated = (np.abs(migration_shifts) < survey_lengths).all(axis=0)
    correctable_fraction = float(np.average(is_biased & can_be_migrated, weights=weights))
    return {
        "steepest": round(float(np.degrees(np.arctan(steepest_tangent)))),
        "mean_bias": round(100 * float(np.average(bias, weights=weights)), 2),
        "biased": round(biased_fraction, 3),
        "needs_migration": correctable_fraction > _MAX_BIASED_FRACTION and not migrated,
    }


def add_report_section(page: ReportPage, results: RunResults) -> None:
    """Add the section on dip to the report, if dip was measured."""
    dip_summary = results.summary.get("dip")
    if dip_summary:
        page.add_section(
            "Dip",
            f"Reflections dip by up to {dip_summary['steepest']} degrees. That may raise the "
            f"velocity by {dip_summary['mean_bias']:.2g}% on average.",
        )


def _patch_bin_offsets(
    survey: Survey, axis: int, bins_per_supergather: int, wavelength: float
) -> IndexArray:
    """Choose the stacked traces on which a slope is measured along one horizontal axis.

    These traces are called a patch. The result gives their positions in bins from the centre of the
    patch, such as [-4, -2, 0, 2, 4]. It is [0] if the survey is too short along this axis.

    Parameters
    ----------
    axis
        0 for the direction in which inline numbers change, and 1 for crossline numbers.
    bins_per_supergather
        The number of bins along this axis that are merged into one gather.
    wavelength
        The dominant wavelength in m. A patch is a few wavelengths long.
    """
    # All lengths below are counted in supergathers.
    ideal_length = _PATCH_WAVELENGTHS * wavelength / survey.bin_size[axis] / bins_per_supergather
    survey_length = survey.fold.shape[axis] // bins_per_supergather
    if survey_length < _MIN_PATCH_TRACES:
        return np.zeros(1, int)
    patch_length = min(max(ideal_length, _MIN_PATCH_TRACES), survey_length)
    # A long patch uses only every few supergathers. Its number of traces is odd, to have a centre.
    stride = max(int(patch_length / _MAX_PATCH_TRACES), 1)
    trace_count = min(int(patch_length / stride), _MAX_PATCH_TRACES)
    traces_per_side = (trace_count - 1) // 2
    return bins_per_supergather * stride * np.arange(-traces_per_side, traces_per_side + 1)


def _choose_sites(survey: Survey, patch_offsets: list[IndexArray]) -> tuple[IndexArray, IndexArray]:
    """Return the row indices and the column indices of a grid of bins at which to measure dip.

    Dip is measured on a patch of traces around each such bin, or site. For each horizontal axis,
    `patch_offsets` gives the positions of these traces in bins from the site. The sites are about
    one patch apart, or further apart in a large survey, and every patch lies inside the survey.
    """
    bin_counts = np.array(survey.fold.shape)
    half_lengths = np.array([offsets[-1] for offsets in patch_offsets])
    site_counts = np.where(half_lengths > 0, bin_counts / (2 * half_lengths + 1), 1)
    # If there are too many sites, thin them by the same factor along each axis that has a patch.
    excess_factor = max(site_counts.prod() / _MAX_SITES, 1)
    site_counts /= excess_factor ** (1 / np.count_nonzero(half_lengths))

    indices_by_axis = []
    for bin_count, half_length, site_count in zip(
        bin_counts, half_lengths, site_counts, strict=True
    ):
        if site_count > 1:
            last_centre = bin_count - 1 - half_length
            centres = np.linspace(half_length, last_centre, int(np.ceil(site_count)))
            indices_by_axis.append(np.unique(centres.round().astype(int)))
        else:
            indices_by_axis.append(np.array([(bin_count - 1) // 2]))
    rows, columns = indices_by_axis
    return rows, columns


def _measure_stack_slopes(
    gathers: ConditionedGathers,
    moveout: MoveoutOnNodes,
    sites: IndexArray,
    patch_offsets: list[IndexArray],
    grid: NodeGrid,
    v_stack_min: float,
) -> FloatArray:
    """Stack the gathers around each site, and measure the time slope of the reflections.

    Returns the slope in s/m on (horizontal axis, site, time node). It is positive where time
    increases with the bin index, and zero along an axis that is too short to measure.

    Parameters
    ----------
    gathers, moveout
        The gathers to stack, and the velocity for their NMO correction.
    sites
        The row and column index of each bin at which the slope is measured, on (site, 2).
    patch_offsets
        For each horizontal axis, the positions of the traces to use, in bins from a site.
    grid
        The grid whose time nodes are the times of the result.
    v_stack_min
        The lowest stacking velocity in m/s, which sets the steepest slope to try.
    """
    conditioning = gathers.conditioning
    slopes = np.zeros((2, len(sites), grid.time.size))
    # The two patches of a site form a cross, with one arm along each horizontal axis.
    cross_offsets = np.r_[np.outer(patch_offsets[0], [1, 0]), np.outer(patch_offsets[1], [0, 1])]
    bins = (sites[:, None] + cross_offsets).reshape(-1, 2)
    stacks, time = stack_at_bins(gathers.chunks, moveout, conditioning, bins, near_far_stacks)
    if stacks.shape[1] < 2:  # None of the bins has a gather, so there are no near and far stacks.
        return slopes
    stacks_by_site = stacks.reshape(len(sites), -1, 2, time.size)
    patches_by_axis = np.split(stacks_by_site, [len(patch_offsets[0])], axis=1)

    # This is the slope of two-way time on a zero-offset section, at the steepest dip that is tried.
    max_slope = 2 * np.sin(np.radians(_MAX_DIP_DEGREES)) / v_stack_min
    for axis, patches in enumerate(patches_by_axis):
        if len(patch_offsets[axis]) <= 1:
            continue
        trace_spacing = gathers.chunks.survey.bin_size[axis] * np.diff(patch_offsets[axis])[0]
        slope, weight = measure_slopes(
            patches, time, trace_spacing, max_slope, conditioning.frequency, grid.time.values
        )
        # A weighted average along time fills the gaps between events. The size and the sign are
        # averaged separately, so that opposite dips do not cancel.
        weight_sum, absolute_slope_sum, signed_slope_sum = gaussian_filter1d(
            [weight, weight * np.abs(slope), weight * slope], _FILL_SIGMA_NODES, mode="constant"
        )
        absolute_slope = absolute_slope_sum / np.maximum(weight_sum, _MIN_EVENT_WEIGHT)
        slopes[axis] = np.copysign(absolute_slope, signed_slope_sum)
    return slopes


def _squared_tangent_along_offsets(
    run: Run, gathers: ConditionedGathers, moveout: MoveoutOnNodes, dip_tangents: FloatArray
) -> FloatArray:
    """Return the mean squared tangent of the apparent dip in the source-receiver direction.

    Only this component of the dip raises the stacking velocity. The mean is over all the traces of
    the survey, weighted by the fourth power of offset, because the far offsets decide the velocity.
    If the azimuths of the survey axes are unknown, as on a 2-D line, the full dip is used.

    `dip_tangents` is on (horizontal axis, site, time), and the result is on (site, time). The
    values of `moveout` are not used, but every sum over the gathers requires a model.
    """
    squared_tangent = (dip_tangents**2).sum(axis=0)
    axis_azimuths = run.cube.axis_azimuths
    if not axis_azimuths:
        return squared_tangent
    weight_sum, cosine_sum, sine_sum = gathers.chunks.sum_by_row(sum_azimuths, moveout, 1)[0]
    # As a complex number, the dip is tan θ exp(iφ), where φ is its azimuth. At trace azimuth a,
    # the apparent dip has the squared tangent tan² θ (1 + cos 2(φ - a)) / 2.
    complex_dip = np.tensordot(np.exp(1j * np.radians(axis_azimuths)), dip_tangents, axes=1)
    azimuthal_term = (complex_dip**2 * (cosine_sum - 1j * sine_sum)).real / weight_sum
    return (squared_tangent + azimuthal_term) / 2


@takes_packed_traces
def sum_azimuths(gathers: Gathers, _: MoveoutOnNodes) -> tuple[IndexArray, FloatArray]:
    """Sum x⁴, x⁴ cos 2a and x⁴ sin 2a over all traces, where x is offset in m and a is azimuth.

    The sums show which source-receiver direction dominates at far offsets. They are returned in the
    form that `Chunks.sum_by_row` adds up: the row index [0], and one row with the three sums.
    """
    harmonics = azimuth_harmonics(gathers.headers.get("azimuth"), len(gathers.offset))
    weights = gathers.offset.astype(float) ** 4
    sums = weights @ np.c_[np.ones(len(harmonics)), harmonics]
    return np.zeros(1, int), sums[None]


def _is_recorded_near_edge(
    survey: Survey, sites: IndexArray, migration_shifts: FloatArray, margin: float
) -> BoolArray:
    """Return whether each dipping reflection is recorded near or beyond the edge of the survey.

    Migration lacks the data to image such a reflection. The result is on (site, time).

    Parameters
    ----------
    sites
        The row and column index of the bin above each reflection point, on (site, 2).
    migration_shifts
        The distance in m from the site to the midpoint that records the reflection, on
        (horizontal axis, site, time). It is positive towards higher bin indices.
    margin
        A midpoint within this many metres of the edge counts as near it.
    """
    bin_size = np.array(survey.bin_size)
    bin_counts = np.array(survey.fold.shape)
    distance_to_last_bin = ((bin_counts - 1 - sites) * bin_size).T[..., None]
    distance_to_first_bin = (sites * bin_size).T[..., None]
    distance_to_edge = np.where(migration_shifts > 0, distance_to_last_bin, distance_to_first_bin)
    reaches_edge = np.abs(migration_shifts) + margin > distance_to_edge
    return (reaches_edge & (migration_shifts != 0)).any(axis=0)


def measure_slopes(
    patches: Float32Array,
    time: TimeAxis,
    trace_spacing: float,
    max_slope: float,
    frequency: float,
    output_times: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Measure the time slope of the events that near-offset and far-offset stacks have in common.

    Both stacks are slant-stacked along trial slopes, and then correlated in time windows.

    Parameters
    ----------
    patches
        A short row of stacked traces at each site, on (site, trace, near or far stack, time).
    time
        The time axis of the traces.
    trace_spacing
        The distance between neighbouring traces, in m.
    max_slope
        The steepest slope to try in each direction, in s/m.
    frequency
        The dominant frequency in Hz.
    output_times
        The centres of the time windows, in s.

    Returns
    -------
    slope
        The slope in s/m on (site, output time). It is positive if time increases along the row.
    weight
        The reliability of each slope, from 0 for noise to 1 for a clear event.
    """
    trace_count = patches.shape[1]
    positions = trace_spacing * (np.arange(trace_count) - (trace_count - 1) / 2)
    # From one trial to the next, the time at the end of the row changes by a fraction of a period.
    ideal_trials_per_side = np.ceil(_TRIALS_PER_PERIOD * frequency * max_slope * positions[-1])
    trials_per_side = int(np.clip(ideal_trials_per_side, *_TRIALS_PER_SIDE_LIMITS))
    trial_slopes = np.linspace(-max_slope, max_slope, 2 * trials_per_side + 1)

    # The gates are the weights of Gaussian time windows, on (time, output time).
    gates = np.exp(-0.5 * ((time.values[:, None] - output_times) * frequency / _GATE_PERIODS) ** 2)
    gates = np.where(gates > _MIN_GATE_WEIGHT, gates, 0).astype(np.float32)

    time_shifts = np.outer(positions, trial_slopes)
    correlation = _correlate_slant_stacks(patches, time, time_shifts, gates)
    return _pick_gentlest_peak(correlation, trial_slopes)


def _correlate_slant_stacks(
    patches: Float32Array, time: TimeAxis, time_shifts: FloatArray, gates: Float32Array
) -> Float32Array:
    """Slant-stack the near-offset and the far-offset stacks, and correlate the two at zero lag.

    The correlation is on (site, gate, trial slope), and is divided by the power of the traces. It
    is near 0 for noise, and equals the number of traces for a clean event with the trial slope.

    Parameters
    ----------
    patches
        A short row of stacked traces at each site, on (site, trace, near or far stack, time).
    time
        The time axis of the traces.
    time_shifts
        The delay in s of an event at each trace, on (trace, trial slope).
    gates
        The weights of the time windows in which to correlate, on (time, gate).
    """
    # The traces are shifted in the frequency domain. Padding by a quarter limits the wrap-around.
    fft_length = fft.next_fast_len(time.size + time.size // 4, real=True)
    frequencies = fft.rfftfreq(fft_length, time.step)
    phase_shifts = np.exp(2j * np.pi * frequencies[:, None, None] * time_shifts)
    phase_shifts = phase_shifts.astype(np.complex64)
    products = np.empty((len(patches), time_shifts.shape[1], gates.shape[1]), np.float32)
    for first_site in range(0, len(patches), _SITES_PER_BLOCK):
        block = slice(first_site, first_site + _SITES_PER_BLOCK)
        # The matrix product sums over the traces, and gives (near or far, frequency, site, slope).
        slant_spectra = fft.rfft(patches[block], fft_length).transpose(2, 3, 0, 1) @ phase_shifts
        slant_spectra = np.ascontiguousarray(slant_spectra.transpose(0, 2, 3, 1))
        near, far = fft.irfft(slant_spectra, fft_length)[..., : time.size]
        products[block] = (near * far) @ gates

    near_and_far_power = (patches**2).sum(axis=1) @ gates
    power = np.sqrt(near_and_far_power.prod(axis=1))
    # The small additions keep windows without signal from dividing by zero.
    stabilised_power = power + 1e-3 * power.mean() + 1e-30
    return (products / stabilised_power[:, None]).swapaxes(1, 2)


def _pick_gentlest_peak(
    correlation: Float32Array, trial_slopes: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Among the strong peaks of the `correlation`, pick the one whose slope is nearest to zero.

    Steeper peaks of similar height may be spatial aliases. `correlation` is on (site, time, trial
    slope), and the `trial_slopes` are evenly spaced in s/m.

    Returns the slope and its weight, both on (site, time). The weight rises from 0 to 1 with the
    height of the peak, and is 0 where there is no peak.
    """
    interior = correlation[..., 1:-1]
    is_candidate = (interior >= correlation[..., :-2]) & (interior >= correlation[..., 2:])
    is_candidate &= interior >= _COMPETING_PEAK_FRACTION * correlation.max(axis=2, keepdims=True)
    # Adding 1 makes up for the first trial, which `interior` leaves out.
    peak_index = 1 + np.where(is_candidate, np.abs(trial_slopes[1:-1]), np.inf).argmin(axis=2)

    # A parabola through the peak and its two neighbours locates it between the trial slopes.
    three_values = np.take_along_axis(correlation, peak_index[..., None] + np.arange(-1, 2), axis=2)
    before, peak, after = np.moveaxis(three_values, 2, 0)
    fractional_index = vertex_offset(before, peak, after, least_curvature=1e-9)
    slope = trial_slopes[peak_index] + fractional_index * (trial_slopes[1] - trial_slopes[0])
    weight = is_candidate.any(axis=2) * np.interp(peak, _CLEAR_EVENT_CORRELATIONS, [0, 1])
    return slope, weight
