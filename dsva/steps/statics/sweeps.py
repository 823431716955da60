"""Find large residual statics by maximising the stack power, one sweep after another.

The method follows Ronen and Claerbout (1985), "Surface-consistent residual statics estimation by
stack-power maximization". In one sweep, each station's static changes by the lag τ at a peak of

    C(τ) = Σ over the station's traces of ∫ trace(t - τ) pilot(t) dt

The traces are NMO-corrected. A trace's pilot is a stack of other traces with similar offsets, from
the same bin and its neighbours, so a wrong NMO velocity does little harm. The sweeps go from low
frequencies to high frequencies, which avoids cycle skips.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse
from scipy.spatial import KDTree

from dsva.array_types import Complex64Array, Float32Array, FloatArray, IndexArray
from dsva.cluster.chunks import Chunks, nodes_touched
from dsva.cluster.executor import Executor
from dsva.jit import lanes
from dsva.processing.conditioning import Conditioning, condition_gathers, gain_two_bands
from dsva.processing.moveout import NmoOperator, analysis_time_axis
from dsva.progress import Progress
from dsva.steps.statics import gates, sweep_kernel, tuning
from dsva.survey import sampling
from dsva.survey.axes import Survey, line_number_step
from dsva.survey.gathers import GatherReader, Gathers, GatherSource
from dsva.survey.stations import Stations, values_at_stations
from dsva.velocity.nodes import MoveoutOnNodes, TimeNodes

_LAGS_EACH_WAY = round(tuning.LAG_PERIODS * tuning.LAGS_PER_PERIOD)
"""Number of trial lags on each side of zero. It follows from the range and spacing of the lags."""
_BAND_MARGIN = 1.3
"""Spectra end at no more than this multiple of the top of the frequency band. The band-pass filter
leaves little energy at higher frequencies."""
_SHIFT_PADDING = 16
"""Least number of zero samples appended to a corrected trace before its Fourier transform. They
give room for a time shift, which would otherwise wrap around to the other end of the trace."""
_STRETCH_SAMPLES = slice(4, None, 8)
"""The time samples over which a trace's NMO stretch is averaged. Stretch changes slowly, so every
eighth sample is enough. Time zero is avoided, as the stretch is infinite there."""


@dataclass(frozen=True)
class CorrectedSpectra:
    """The spectra of a chunk's NMO-corrected traces, with the weights that stack them into pilots.

    A pilot is the reference for one trace: a stack of similar offsets from nearby gathers.
    """

    fit_spectra: Complex64Array
    """The spectra of the time gates to which the statics are fitted, on (trace, frequency)."""
    test_spectra: Complex64Array
    """The spectra of the time gates that are left out of the fit, on (trace, frequency)."""
    phase_rate: Float32Array
    """The change of phase for a delay of 1 s at each frequency f, which is -2πf in rad/s."""
    stretch: FloatArray
    """Each trace's mean NMO stretch, which is the delay after NMO for a unit static before NMO."""
    station_indices: IndexArray
    """The index of each trace's source and receiver, on (2, trace). It is -1 for no station."""
    first_class: IndexArray
    """Each trace is shared between the two offset classes (ranges of offset) on either side of its
    offset. This is the class with the shorter offset, as gather * number of classes + class."""
    upper_weight: Float32Array
    """The fraction of each trace that is stacked into the offset class after its `first_class`. It
    grows from 0 to 1 as the trace's offset goes from the centre of one class to the next."""
    wide_mix: sparse.csr_array
    """The square matrix that mixes each offset class of each gather over a wide radius."""
    narrow_mix: sparse.csr_array
    """The square matrix that mixes each offset class of each gather over a narrow radius."""
    location: FloatArray
    """The inline and crossline number of each gather, on (gather, 2)."""

    def trace_delays(self, statics: FloatArray) -> FloatArray:
        """Return the delay in s of each corrected trace, for one static in s at each station.

        A static refers to time before NMO, so it is multiplied by the trace's NMO stretch.
        """
        return values_at_stations(statics, self.station_indices).sum(axis=0) * self.stretch

    def shift_and_stack(
        self, spectra: Complex64Array, delays: FloatArray
    ) -> tuple[Float32Array, Float32Array]:
        """Delay each of the `spectra` by a time in s, and stack them in offset classes.

        Returns the delayed spectra, and the stack of each class of each gather. Both hold
        alternating real and imaginary parts.
        """
        shifted = np.empty((len(spectra), 2 * spectra.shape[1]), np.float32)
        stacks = np.zeros((self.wide_mix.shape[0], shifted.shape[1]), np.float32)
        first_rate, last_rate = self.phase_rate[[0, -1]].astype(float)
        sweep_kernel.shift_and_stack(
            spectra.view(np.float32),
            delays * first_rate,
            delays * (last_rate - first_rate) / (len(self.phase_rate) - 1),
            self.first_class,
            self.upper_weight,
            shifted,
            stacks,
        )
        return shifted, stacks


@dataclass(frozen=True)
class PilotDesign:
    """How traces are stacked into pilots, the reference traces that they are correlated with."""

    class_offsets: FloatArray
    """The centres of the offset classes, in m."""
    line_steps: tuple[int, int]
    """The step in inline number, and in crossline number, from one gather to the next."""
    mix_radii: tuple[float, float]
    """The wide and the narrow radius over which neighbouring gathers are mixed, in gathers."""
    gate_nodes: TimeNodes
    """The centres of the time gates, some of which are left out of the fit."""

    @classmethod
    def for_survey(cls, survey: Survey, conditioning: Conditioning) -> "PilotDesign":
        """Design the pilot stacks to suit a survey's fold, offsets and dominant frequency.

        A higher fold gets more offset classes. A line is mixed over wider radii than a 3-D survey,
        as it has fewer neighbouring gathers within a radius.
        """
        supergather = conditioning.supergather
        fold = survey.typical_fold * np.prod(supergather)
        class_count = np.clip(round(fold / tuning.TRACES_PER_CLASS), 2, tuning.MAX_OFFSET_CLASSES)
        lateral_axes = 2 if min(survey.fold.shape) > 1 else 1
        return cls(
            class_offsets=np.linspace(0, survey.max_offset, int(class_count)),
            line_steps=(
                line_number_step(survey.inline) * supergather[0],
                line_number_step(survey.crossline) * supergather[1],
            ),
            mix_radii=tuning.PILOT_MIX_RADII[lateral_axes],
            gate_nodes=gates.gate_nodes(survey.time.end, conditioning.frequency),
        )


def compute_corrected_spectra(
    gathers: Gathers,
    model: MoveoutOnNodes,
    conditioning: Conditioning,
    stations: Stations | None,
    design: PilotDesign,
) -> CorrectedSpectra:
    """Apply NMO and the mute to filtered and gained gathers, and transform them to frequency.

    The result holds all that the correlation sweeps need, so NMO with the velocity `model` is done
    only once. Without `stations`, the lags of single traces can be measured from the result, but no
    statics can be applied to it.
    """
    # The first sweeps use only low frequencies, where ground roll would drown the reflections.
    cutoff = tuning.LOW_BAND_RATIO * conditioning.frequency
    gathers = gain_two_bands(gathers, cutoff, conditioning.agc)
    output_time = analysis_time_axis(gathers.time, conditioning.band[1])
    time = output_time.values
    sloth = model.sloth(gathers.location, time)  # 1 / v_rms²
    nmo = NmoOperator.from_conditioning(gathers, output_time, conditioning, sloth)
    traces, mute = nmo.correct(sloth)
    traces *= mute

    fft_size = fft.next_fast_len(output_time.size + _SHIFT_PADDING, real=True)
    frequency = fft.rfftfreq(fft_size, output_time.step)
    lowest_frequency = conditioning.band[0] / 2
    highest_frequency = min(
        tuning.MAX_FREQUENCY_RATIO * conditioning.frequency, _BAND_MARGIN * conditioning.band[1]
    )
    first, end = np.searchsorted(frequency, [lowest_frequency, highest_frequency])
    # The compiled loops need whole vectors, so the spectra are followed by zeros.
    padded_count = lanes.padded_length(2 * max(end - first, 1)) // 2
    fit_spectra, test_spectra = np.zeros((2, len(traces), padded_count), np.complex64)
    time_weights = gates.fit_and_test_weights(design.gate_nodes, time)
    for spectra, time_weight in zip((fit_spectra, test_spectra), time_weights, strict=True):
        weighted = traces * time_weight.astype("f4")
        spectra[:, : end - first] = fft.rfft(weighted, fft_size)[:, first:end]

    # The stretch is t / t0 = √(1 + x² / (v t0)²). It is averaged over the live samples of a trace,
    # and the small constant gives a completely muted trace a stretch of 1.
    gather_of_trace = np.repeat(np.arange(len(gathers)), gathers.fold)
    inverse_path_squared = sloth[:, _STRETCH_SAMPLES] / time[_STRETCH_SAMPLES] ** 2
    stretch = np.sqrt(1 + gathers.offset[:, None] ** 2 * inverse_path_squared[gather_of_trace])
    live = mute[:, _STRETCH_SAMPLES]
    mean_stretch = (1e-3 + (stretch * live).sum(axis=1)) / (1e-3 + live.sum(axis=1))

    if stations:
        station_indices = stations.trace_indices(gathers.headers)
    else:
        station_indices = np.zeros((2, 0), np.intp)
    # A trace is divided linearly between the two nearest offset classes of its gather.
    class_count = len(design.class_offsets)
    class_position = np.interp(gathers.offset, design.class_offsets, range(class_count))
    lower_class = np.minimum(class_position.astype(np.intp), class_count - 2)
    wide_mix, narrow_mix = _build_mixing_matrices(gathers.location, design)
    return CorrectedSpectra(
        fit_spectra=fit_spectra,
        test_spectra=test_spectra,
        phase_rate=(-2 * np.pi * frequency[1] * (first + np.arange(padded_count))).astype("f4"),
        stretch=mean_stretch,
        station_indices=station_indices,
        first_class=gather_of_trace * class_count + lower_class,
        upper_weight=(class_position - lower_class).astype("f4"),
        wide_mix=wide_mix,
        narrow_mix=narrow_mix,
        location=gathers.location,
    )


def _build_mixing_matrices(location: FloatArray, design: PilotDesign) -> list[sparse.csr_array]:
    """Return the wide and the narrow matrix that mix the offset classes of neighbouring gathers.

    `location` holds each gather's inline and crossline number. A class is mixed only with the same
    class of the gathers within the radius, with the weight exp(-(distance / radius)²). Rows and
    columns have the index gather * number of classes + class.
    """
    tree = KDTree(location / design.line_steps)
    same_class = sparse.eye_array(len(design.class_offsets))
    matrices = []
    for radius in design.mix_radii:
        # Each pair has the indices "i" and "j" of two gathers, and their distance "v".
        pairs = tree.sparse_distance_matrix(tree, radius, output_type="ndarray")
        pair_weights = np.exp(-((pairs["v"] / radius) ** 2))
        gather_weights = sparse.csr_array((pair_weights, (pairs["i"], pairs["j"])))
        matrices.append(sparse.kron(gather_weights, same_class, format="csr").astype("f4"))
    return matrices


def correlate_by_station(
    chunk: CorrectedSpectra,
    _model: MoveoutOnNodes,
    statics: FloatArray,
    cutoff: float,
    narrow_mix: bool,
    lags: FloatArray,
) -> tuple[IndexArray, FloatArray]:
    """Correlate a chunk's traces with their pilot stacks, and sum the correlations by station.

    Parameters
    ----------
    _model
        Not used. `Chunks.sum_by_row` passes a velocity model to every function.
    statics
        The current static of each station in s. It is applied before the correlation.
    cutoff
        The correlations are weighted by exp(-(f / cutoff)²), with `cutoff` in Hz.
    narrow_mix
        Whether the pilots mix neighbouring gathers over the narrow radius, and not the wide radius.
    lags
        The trial delays of the traces, in s.

    Returns
    -------
    The indices of the stations that the chunk uses, and their correlations on (station, lag).
    """
    is_at_station = chunk.station_indices >= 0
    used_stations = np.unique(chunk.station_indices[is_at_station])
    rows = np.where(is_at_station, np.searchsorted(used_stations, chunk.station_indices), -1)
    mix = chunk.narrow_mix if narrow_mix else chunk.wide_mix
    return used_stations, _correlate(chunk, chunk.trace_delays(statics), mix, rows, cutoff, lags)


def _correlate(
    chunk: CorrectedSpectra,
    delays: FloatArray,
    mix: sparse.csr_array,
    rows: IndexArray,
    cutoff: float,
    lags: FloatArray,
) -> FloatArray:
    """Correlate delayed traces with their pilots, and return sums of the results on (row, lag).

    The traces are stacked in offset classes, and the matrix `mix` mixes these stacks with
    neighbouring gathers. A trace's pilot is that mix, interpolated to the trace's offset, without
    the trace itself. `rows`, on (any, trace), names the rows to which each trace is added, or holds
    -1 for none. The correlations are weighted by exp(-(f / cutoff)²). All times are in s.
    """
    spectra, stacks = chunk.shift_and_stack(chunk.fit_spectra, delays)
    cross_spectra = np.zeros((rows.max(initial=-1) + 1, spectra.shape[1]), np.float32)
    sweep_kernel.add_cross_spectra(
        spectra, mix @ stacks, chunk.first_class, chunk.upper_weight, rows, cross_spectra
    )
    phase_rate = chunk.phase_rate
    low_pass = np.exp(-((phase_rate / (2 * np.pi * cutoff)) ** 2))
    phase = np.outer(lags.astype("f4"), phase_rate)
    # This gives the real part of the sum over frequency of a cross-spectrum times exp(i phase).
    transform = np.stack([low_pass * np.cos(phase), -low_pass * np.sin(phase)], axis=-1)
    return (cross_spectra @ transform.reshape(len(lags), -1).T).astype(float)


def _trial_lags(dominant_frequency: float) -> FloatArray:
    """Return the evenly spaced trial lags in s, about zero, for this dominant frequency in Hz."""
    lag_numbers = np.arange(-_LAGS_EACH_WAY, _LAGS_EACH_WAY + 1)
    return lag_numbers / (tuning.LAGS_PER_PERIOD * dominant_frequency)


def measure_trace_lags(
    reader: GatherReader, model: MoveoutOnNodes, conditioning: Conditioning, design: PilotDesign
) -> FloatArray:
    """Read a patch of gathers, and return the delay in s that best aligns each trace to its pilot.

    The traces are filtered, gained and NMO-corrected first. A pilot is a stack of similar offsets
    from nearby gathers. The delay is NaN for a trace that is dead or has no pilot.
    """
    gathers = condition_gathers(reader(), conditioning)
    chunk = compute_corrected_spectra(gathers, model, conditioning, stations=None, design=design)
    lags = _trial_lags(conditioning.frequency)
    highest_cutoff = tuning.SWEEP_CUTOFFS[-1] * conditioning.frequency
    trace_count = len(chunk.stretch)
    rows = np.arange(trace_count)[None]
    no_delays = np.zeros(trace_count)
    correlations = _correlate(chunk, no_delays, chunk.wide_mix, rows, highest_cutoff, lags)
    peak_lags = _find_peak_lags(correlations, np.ones_like(correlations), lags)
    return np.where(correlations.any(axis=1), peak_lags, np.nan)


def traces_are_aligned(
    executor: Executor, source: GatherSource, model: MoveoutOnNodes, conditioning: Conditioning
) -> bool:
    """Return whether a sample of the survey shows that it has no residual statics.

    Single traces are correlated with pilot stacks in a few small patches of gathers. The answer is
    true only if the median lag is negligible in every patch. This quick test saves a survey without
    statics from a pass over all its traces.
    """
    survey = source.survey
    supergather = conditioning.supergather
    gathers_per_patch = (4, 4) if min(survey.fold.shape) > 1 else (1, 16)
    patch_bins = np.multiply(supergather, gathers_per_patch)
    patches = sampling.sample_boxes(survey, (patch_bins[0], patch_bins[1]), tuning.TRIAL_PATCHES)
    design = PilotDesign.for_survey(survey, conditioning)
    calls = (
        (
            source.reader(box, supergather),
            model.part(nodes_touched(model, survey, box)),
            conditioning,
            design,
        )
        for box in patches
    )
    lags_by_patch = [lags[np.isfinite(lags)] for lags in executor.stream(measure_trace_lags, calls)]
    # A trace has the independent statics of two stations, so its lag is √2 times as large.
    negligible_lag = np.sqrt(2) * tuning.NEGLIGIBLE_LAG_PERIODS / conditioning.frequency
    return all(len(lags) > 0 and np.median(np.abs(lags)) < negligible_lag for lags in lags_by_patch)


def measure_held_out_power(
    chunk: CorrectedSpectra, _model: MoveoutOnNodes, statics: FloatArray
) -> tuple[IndexArray, FloatArray]:
    """Measure a chunk's coherent power, without and with the stations' `statics` in s.

    Only the time gates that were left out of the fit are used, and traces are compared only within
    one offset class of one gather. The result is the index of each group of gathers, and the power
    on (group, 2): first without the statics, and then with them. `_model` is not used.
    """
    powers = []
    delays = chunk.trace_delays(statics)
    for trace_delays in (0 * delays, delays):
        spectra, stacks = chunk.shift_and_stack(chunk.test_spectra, trace_delays)
        coherent_power = np.vecdot(stacks, stacks).astype(float)
        # Without the power of the single traces, only products of different traces remain.
        self_weight = chunk.upper_weight**2 + (1 - chunk.upper_weight) ** 2
        trace_power = self_weight * np.vecdot(spectra, spectra)
        coherent_power -= np.bincount(chunk.first_class, trace_power, len(stacks))
        power_by_gather = coherent_power.reshape(len(chunk.location), -1).sum(axis=1)
        powers.append(gates.sum_by_group(power_by_gather, chunk.location))
    return np.arange(gates.GROUP_COUNT), np.transpose(powers)


def run_sweeps(
    chunks: Chunks,
    model: MoveoutOnNodes,
    conditioning: Conditioning,
    stations: Stations,
    progress: Progress,
    *,
    forced: bool,
) -> tuple[FloatArray, gates.HeldOutPower] | None:
    """Find each station's residual static by repeated correlation with pilot stacks.

    Each sweep shifts all stations to their correlation peaks, and uses frequencies at least as high
    as the sweep before. `chunks` are filtered and gained gathers, and `model` is a rough velocity.

    The result is each station's static in s, to be added to recorded time, and the coherent power
    without and with the statics at times that were left out of the fit. It is None if the stations'
    lags are negligible from the start, unless `forced` is true.
    """
    survey = chunks.survey
    frequency = conditioning.frequency
    design = PilotDesign.for_survey(survey, conditioning)
    spectra = chunks.map(
        compute_corrected_spectra, model, conditioning, stations, design, costly=True
    )
    lags = _trial_lags(frequency)

    def find_shifts(statics: FloatArray, cutoff_ratio: float, *, narrow_mix: bool) -> FloatArray:
        """Return the change in s that takes each station from `statics` to its correlation peak.

        `cutoff_ratio` is the low-pass cutoff, as a multiple of the dominant frequency.
        """
        cutoff = cutoff_ratio * frequency
        correlations = spectra.sum_by_row(
            correlate_by_station, model, len(stations), statics, cutoff, narrow_mix, lags
        )
        # Peaks that give a small total static are preferred.
        static_in_periods = (statics[:, None] + lags) * frequency
        prior_weight = np.exp(-0.5 * (static_in_periods / tuning.PRIOR_WIDTH_PERIODS) ** 2)
        return _find_peak_lags(correlations, prior_weight, lags)

    statics = np.zeros(len(stations))
    first_shifts = find_shifts(statics, tuning.SWEEP_CUTOFFS[-1], narrow_mix=False)
    is_aligned = np.median(np.abs(first_shifts)) < tuning.NEGLIGIBLE_LAG_PERIODS / frequency
    if is_aligned and not forced:
        return None

    cutoff_ratios = tuning.SWEEP_CUTOFFS
    for cutoff_ratio in progress.track("Statics: sweeps", cutoff_ratios, len(cutoff_ratios)):
        narrow_mix = cutoff_ratio >= tuning.NARROW_MIX_CUTOFF
        statics = statics + find_shifts(statics, cutoff_ratio, narrow_mix=narrow_mix)
        # Long wavelengths cannot be measured, and would drift if they were left in.
        statics -= stations.smooth(statics, tuning.LONG_WAVELENGTH_RADIUS * survey.max_offset)
    power_before, power_after = spectra.sum_by_row(
        measure_held_out_power, model, gates.GROUP_COUNT, statics
    ).T
    return statics, gates.HeldOutPower.from_groups(power_before, power_after)


def _find_peak_lags(
    correlations: FloatArray, prior_weight: FloatArray, lags: FloatArray
) -> FloatArray:
    """Return the lag in s of the best peak in each row of `correlations`, which is on (row, lag).

    The best peak is the positive local maximum that is highest after multiplication by
    `prior_weight`. A parabola through three samples locates it between the evenly spaced `lags`. A
    row without a positive peak gets a lag of zero.
    """
    inner = correlations[:, 1:-1]
    is_peak = (inner >= correlations[:, :-2]) & (inner > correlations[:, 2:]) & (inner > 0)
    peak_index = 1 + (is_peak * inner * prior_weight[:, 1:-1]).argmax(axis=1)
    three_indices = peak_index[:, None] + [-1, 0, 1]
    left, centre, right = np.take_along_axis(correlations, three_indices, axis=1).T
    fraction_of_step = (right - left) / np.maximum(4 * centre - 2 * (left + right), 1e-30)
    peak_lag = lags[peak_index] + fraction_of_step * (lags[1] - lags[0])
    return np.where(is_peak.any(axis=1), peak_lag, 0)
