"""Differential semblance of one chunk of gathers, as a function of the model's nodes.

A chunk is the set of gathers that a worker loads at a time. The functions here run on the workers.
They convert interval velocity at the nodes to sloth (1 / v_rms²) at each gather, call the compiled
kernel, and carry its gradient back to the nodes. `differential_plain` has the equations.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from dsva.array_types import Float32Array, FloatArray
from dsva.cluster.packing import takes_packed_traces, unpacked
from dsva.inversion.compare_traces import NO_AVO, compare_traces, compare_with_and_without_avo
from dsva.inversion.misfit_table import MisfitTable
from dsva.inversion.non_stretch import NonStretchNmo
from dsva.processing.conditioning import Conditioning, condition_gathers
from dsva.processing.moveout import NmoOperator
from dsva.processing.settings import Stage
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers
from dsva.survey.supergathers import GatherSubset
from dsva.velocity.anisotropy import ThinLayers, VtiModel
from dsva.velocity.columns import ColumnNodes
from dsva.velocity.ellipse import sloth_coefficients_adjoint
from dsva.velocity.layered import LayeredModel, has_horizons
from dsva.velocity.nodes import MoveoutTerms, NodeModel, moveout_terms
from dsva.velocity.nonhyperbolic import QuarticTerm
from dsva.velocity.uneven_layers import UnevenLayers

_CURVATURE_STEP = 0.002
"""The change of log RMS velocity in the finite difference that measures the misfit's curvature. A
change of 0.2% is small compared with the narrowest minimum of the misfit."""
_MAX_AVO_FRACTION = 0.8
"""The largest fraction of an AVO trend's variance that is subtracted from the misfit. It must
exceed 0.56 for a reflection that reverses its polarity to have its minimum where it is flat."""
_AVO_POWER_RATIOS = (3, 6)
"""Ratios of an AVO trend's power to the power that noise would give. Between them, the fraction of
the trend that is subtracted rises from zero to its maximum. Lower ratios would let noise pass as
AVO."""
_AVO_SMOOTHING_PERIODS = 1.5
"""The standard deviation, in dominant periods, of the Gaussian that smooths the powers of the AVO
trend and of the noise in time. It covers about one wavelet, so that a wavelet is judged whole."""
_AVO_BLOCK = 4
"""The allowance for AVO is decided for blocks of this many output times, which saves time. A block
is no longer than the smoothing."""
_SEA_FLOOR_WAVELET_PERIODS = 0.5
"""How long the sea-floor wavelet lasts after its peak, in dominant periods. It is muted until then.
A longer mute would also hide the shallowest sediments."""


@dataclass(frozen=True)
class StageChunk:
    """A chunk of gathers, with everything that stays fixed during one stage of the inversion."""

    moveout: NmoOperator
    """The filtered gathers, their mute, and the zero-offset times to which they are corrected."""
    lateral_weights: sparse.csr_array
    """The matrix on (gather, lateral node) that interpolates the model to the gathers."""
    pairs: int
    """Each trace is compared with this many of the traces that follow it in offset."""
    nodes: ColumnNodes
    """The times of the model's nodes under each gather."""
    avo_fraction: Float32Array
    """The fraction of the amplitude trend with offset that is not counted as misfit, on (gather,
    output time). It is empty if the stage makes no allowance for AVO."""
    non_stretch: NonStretchNmo | None = None
    """The wavelets for NMO without stretch, or None for ordinary NMO."""
    table: MisfitTable | None = None
    """The misfit near the latest model, or None if it is computed afresh in every pass."""


def stage_conditioning(conditioning: Conditioning, stage: Stage) -> Conditioning:
    """Return the `conditioning` with its band narrowed to the low-pass frequency of the `stage`.

    The result has no noise removal, because it is applied to traces that are already clean. If the
    stage cuts nothing from the band, the same `conditioning` object is returned.
    """
    low_cut, high_cut = conditioning.band
    if stage.low_pass is None or stage.low_pass >= high_cut:
        return conditioning
    dominant_frequency = min(conditioning.frequency, stage.low_pass)
    # Lower the low cut if necessary, so that the band is at least one octave wide.
    band = (min(low_cut, dominant_frequency / 2), stage.low_pass)
    return replace(conditioning, band=band, frequency=dominant_frequency, cleaning=None)


@takes_packed_traces
def prepare_stage(
    gathers: Gathers,
    model: NodeModel,
    conditioning: Conditioning,
    stage: Stage,
    output_axis: TimeAxis,
    max_offset_depth_ratio: float = np.inf,
    subset: GatherSubset | None = None,
    stretch_free: bool = False,
    max_ray_sine: float | None = None,
) -> StageChunk:
    """Filter and mute a chunk of gathers for one stage of differential semblance.

    The mute is computed from `model`, and then stays fixed for the whole stage. If it moved with
    the model, the optimiser could lower the misfit simply by muting more samples.

    Parameters
    ----------
    gathers, conditioning
        The conditioned gathers, and the conditioning that they have had.
    model
        The velocity model at the start of the stage.
    stage
        The low-pass frequency, the pairs of traces to compare, and whether to allow for AVO.
    output_axis
        The zero-offset times at which the corrected traces are compared.
    max_offset_depth_ratio
        Offsets beyond this multiple of the depth are muted.
    subset
        The gathers to use. None means all of them.
    stretch_free
        Whether to use NMO without stretch. Nonhyperbolic moveout always uses it.
    max_ray_sine
        In a model with horizons, rays are muted if the sine of their angle from the vertical
        exceeds this in any layer.
    """
    if subset:
        gathers = subset.select(gathers)
    band_limited = stage_conditioning(conditioning, stage)
    if band_limited is not conditioning:
        gathers = condition_gathers(unpacked(gathers), band_limited)

    locations = gathers.location
    time = output_axis.values
    # These are 1 / v_rms², any nonhyperbolic (eta) term, and any azimuthal NMO ellipse.
    sloth, quartic, ellipse = moveout_terms(model, locations, time)
    moveout = NmoOperator.from_conditioning(
        gathers, output_axis, band_limited, sloth, quartic, ellipse
    )
    if np.isfinite(max_offset_depth_ratio):
        moveout = moveout.mute_beyond_offset(max_offset_depth_ratio * model.depth(locations, time))
    nodes = model.nodes_at(locations)
    if max_ray_sine and has_horizons(model):
        # This method interpolates any values between nodes. Here the values are offsets.
        offset_limits = model.offset_limits(locations, max_ray_sine)
        moveout = moveout.mute_beyond_offset(
            ColumnNodes(nodes.times).v_interval(offset_limits, time)
        )
    if nodes.water_velocity and not stretch_free:
        # The sea-floor reflection says nothing about the sediments. If it were live, the optimiser
        # would bend the sediment velocity to undo the NMO stretch of its wavelet.
        sea_floor_time = nodes.times[:, 0]
        wavelet_tail = _SEA_FLOOR_WAVELET_PERIODS * band_limited.taper_length
        moveout = moveout.mute_before_time(sea_floor_time + wavelet_tail)

    non_stretch = None
    if quartic or stretch_free:
        non_stretch = NonStretchNmo.from_stack(
            unpacked(moveout).stack_sums(sloth, quartic), output_axis, band_limited.frequency
        )
        sloth, quartic = non_stretch.moveout_at_centres(sloth, quartic)
    avo_fraction = NO_AVO
    if stage.avo:
        avo_fraction = _estimate_avo_fraction(moveout, sloth, quartic, band_limited.frequency)

    # A count above the number of traces makes the kernel compare all pairs in each gather.
    pairs = len(gathers.traces) + 1 if stage.pairs == "all" else stage.pairs
    lateral_weights = model.grid.lateral_weights(locations)
    # Stages with fewer pairs start far from the answer, and would pass through many cells.
    table = None
    if stage.pairs == "all" and not non_stretch and ellipse is None:
        stretch = conditioning.settings.stretch
        table = MisfitTable.about(moveout, sloth, band_limited.frequency, stretch)
    return StageChunk(moveout, lateral_weights, pairs, nodes, avo_fraction, non_stretch, table)


def _estimate_avo_fraction(
    moveout: NmoOperator, sloth: FloatArray, quartic: QuarticTerm | None, dominant_frequency: float
) -> Float32Array:
    """Decide what fraction of the amplitude trend with offset should not count as misfit.

    The gathers are corrected with `sloth` (1 / v_rms²) and any nonhyperbolic `quartic` term. The
    fraction is zero where noise could have made the trend, because allowing for such a trend would
    only let more noise in. It rises to `_MAX_AVO_FRACTION` where the trend is clear. The result is
    on (gather, output time), padded in time for the kernel. `dominant_frequency` is in Hz.
    """
    gather_count, time_count = sloth.shape
    about_trend, about_stack = compare_with_and_without_avo(moveout, sloth, quartic)
    degrees_of_freedom = moveout.kernel_buffer(gather_count)
    # Fitting a straight line uses up two degrees of freedom.
    degrees_of_freedom[:, :time_count] = np.maximum(moveout.live_fold - 2, 0)

    smoothing_samples = _AVO_SMOOTHING_PERIODS / (dominant_frequency * moveout.output_time.step)
    terms = np.array([about_stack - about_trend, about_trend, degrees_of_freedom])
    block_sums = sum(terms[..., first::_AVO_BLOCK] for first in range(_AVO_BLOCK))
    trend_power, residual_power, degrees_of_freedom = gaussian_filter1d(
        block_sums / _AVO_BLOCK, smoothing_samples / _AVO_BLOCK
    )
    # The noise variance is the residual power for each degree of freedom.
    trend_to_noise = trend_power * degrees_of_freedom / np.maximum(residual_power, 1e-6)
    low_ratio, high_ratio = _AVO_POWER_RATIOS
    clarity = ((trend_to_noise - low_ratio) / (high_ratio - low_ratio)).clip(0, 1)
    return np.repeat(_MAX_AVO_FRACTION * clarity, _AVO_BLOCK, axis=1)


@takes_packed_traces
def misfit_and_gradient(chunk: StageChunk, model: NodeModel) -> tuple[float, FloatArray]:
    """Return the differential semblance of a `chunk` of gathers, and its gradient by the `model`.

    The gradient is by the interval velocities at the nodes, in s/m on (inline, crossline, time).
    If the model has eta, the gradient by interval eta follows along the last axis. If the model
    has an NMO ellipse, the gradients by its two terms come last.
    """
    nodes = chunk.nodes
    time = chunk.moveout.output_time.values
    locations = chunk.moveout.gathers.location

    # From the nodes to the moveout of each gather. Sloth is 1 / v_rms².
    v_interval = chunk.lateral_weights @ model.v_interval.reshape(-1, nodes.size)
    sloth = nodes.sloth(v_interval, time)
    quartic = model.quartic_term(locations, time)
    ellipse_average = None if model.ellipse is None else model.average_ellipse(locations, time)
    effective_ellipse = ellipse_average.effective if ellipse_average else None
    moveout_parameters = (sloth, quartic, effective_ellipse)
    misfit, by_moveout, unit_factor = _run_kernel(chunk, moveout_parameters)

    # The chain rule, back to the interval properties under each gather. Eta and the ellipse are
    # averaged with weights that depend on velocity, so they add to the gradient by velocity.
    # `by_moveout` holds the gradients by sloth (row 0), eta (1) and the ellipse (2 and 3).
    # `unit_factor` converts from the kernel's unit of time, the sample, to seconds.
    gradients = [unit_factor * nodes.sloth_adjoint(v_interval, time, sloth, by_moveout[0])]
    if quartic:
        by_v_interval, by_eta = _thin_layers(model, locations).adjoint(
            time, by_moveout[1, :, : len(time)]
        )
        gradients = [gradients[0] + by_v_interval]
        if isinstance(model, VtiModel):
            gradients.append(by_eta)
    if ellipse_average:
        by_v_interval, by_ellipse = ellipse_average.adjoint(
            unit_factor * by_moveout[2:, :, : len(time)].astype(float)
        )
        gradients = [gradients[0] + by_v_interval, *gradients[1:], *by_ellipse]

    by_node = chunk.lateral_weights.T @ np.hstack(gradients)
    return misfit, by_node.reshape(*model.grid.shape[:2], -1)


def _thin_layers(model: NodeModel, locations: FloatArray) -> ThinLayers | UnevenLayers:
    """Return the thin layers that give the effective eta of a nonhyperbolic `model`."""
    if isinstance(model, LayeredModel):
        return model.uneven_layers(locations)
    assert isinstance(model, VtiModel)
    return model.thin_layers(locations)


@takes_packed_traces
def misfit_by_gather(chunk: StageChunk, model: NodeModel) -> FloatArray:
    """Return the differential semblance of each gather, after NMO with the `model`.

    The result has one row for each gather, which holds its inline, its crossline and its misfit.
    """
    moveout = chunk.moveout
    locations = moveout.gathers.location
    # Sloth is 1 / v_rms².
    sloth = model.sloth(locations, moveout.output_time.values)
    quartic = model.quartic_term(locations, moveout.output_time.values)
    if chunk.non_stretch:
        sloth, quartic = chunk.non_stretch.moveout_at_centres(sloth, quartic)

    misfit = compare_traces(
        moveout, sloth, quartic, pairs=chunk.pairs, avo_fraction=chunk.avo_fraction
    )
    return np.c_[locations, misfit.by_time.sum(axis=1, dtype=float)]


@takes_packed_traces
def measure_curvature(chunk: StageChunk, model: NodeModel) -> tuple[FloatArray, FloatArray]:
    """Measure how sharply the differential semblance of a `chunk` depends on RMS velocity.

    Returns
    -------
    totals
        One vector, summed over the gathers. It holds the misfit, and its number of degrees of
        freedom, first with and then without the weights of the wavelets. Then follows the
        misfit's second derivative by log RMS velocity at each output time.
    gradient
        The gradient of the misfit by the values at the nodes of the `model`.
    """
    moveout = chunk.moveout
    time = moveout.output_time.values
    sloth, quartic, ellipse = moveout_terms(model, moveout.gathers.location, time)

    def first_derivative(log_change: float) -> FloatArray:
        """Return d(misfit)/d(log v_rms) at each time, after `log_change` is added to log v_rms."""
        # Sloth is 1 / v_rms², so d(sloth)/d(log v_rms) = -2 sloth.
        trial_sloth = sloth * np.exp(-2 * log_change)
        _, by_moveout, unit_factor = _run_kernel(chunk, (trial_sloth, quartic, ellipse))
        return -2 * unit_factor * (trial_sloth * by_moveout[0, :, : len(time)]).sum(axis=0)

    # The stack uses up one degree of freedom at each time, which leaves the live fold minus one.
    wavelet_weight = chunk.non_stretch.weight if chunk.non_stretch else 1
    degrees_of_freedom = np.maximum(moveout.live_fold - 1, 0)
    counts = [(degrees_of_freedom * weight).sum(dtype=float) for weight in (wavelet_weight, 1)]
    misfit, gradient = misfit_and_gradient(chunk, model)
    derivative_change = first_derivative(_CURVATURE_STEP) - first_derivative(-_CURVATURE_STEP)
    curvature = derivative_change / (2 * _CURVATURE_STEP)
    return np.concatenate([[misfit], counts, curvature]), gradient


def _run_kernel(
    chunk: StageChunk, moveout_parameters: MoveoutTerms
) -> tuple[float, Float32Array, float]:
    """Compute the differential semblance of a `chunk`, and its gradient by the moveout parameters.

    `moveout_parameters` holds the sloth (1 / v_rms²), the nonhyperbolic term or None, and the NMO
    ellipse or None, each at every gather and output time.

    Returns
    -------
    misfit
        The differential semblance, summed over gathers and times.
    gradient
        An array on (parameter, gather, padded output time). The parameters are sloth, eta, and the
        two terms of the ellipse, up to the last one that is in use.
    unit_factor
        The kernel counts time in samples. The gradients by sloth and by the ellipse must be
        multiplied by this factor to convert them to seconds.
    """
    sloth, quartic, ellipse = moveout_parameters
    moveout = chunk.moveout
    non_stretch = chunk.non_stretch
    time_count = sloth.shape[1]
    if non_stretch:
        sloth, quartic = non_stretch.moveout_at_centres(sloth, quartic)
        if ellipse is not None:
            ellipse = np.array([non_stretch.forward(term) for term in ellipse])

    if ellipse is not None:
        moveout = replace(moveout, ellipse=ellipse)
    if chunk.table and not quartic and ellipse is None:
        misfit_by_time, gradient, _ = chunk.table.interpolate(moveout, sloth, chunk.avo_fraction)
    else:
        misfit_by_time, gradient, _ = compare_traces(
            moveout,
            sloth,
            quartic,
            pairs=chunk.pairs,
            avo_fraction=chunk.avo_fraction,
            has_ellipse_gradient=ellipse is not None,
        )

    unpadded = gradient[..., :time_count]
    if ellipse is not None:
        # The kernel's gradient is by A, B and C, where the sloth at azimuth a is
        # A + B cos 2a + C sin 2a. Convert it to the gradient by the sloth and by the ellipse.
        by_coefficients = gradient[[0, 2, 3], :, :time_count]
        unpadded[0], unpadded[2:] = sloth_coefficients_adjoint(sloth, ellipse, by_coefficients)
    if non_stretch:
        # Weight each wavelet from 0 (noise) to 1 (a clear reflection). Move its gradient to the
        # wavelet's centre, whose moveout all its samples share.
        for by_parameter in unpadded:
            by_parameter[:] = non_stretch.adjoint(by_parameter * non_stretch.weight)
        misfit_by_time = misfit_by_time[:, :time_count] * non_stretch.weight
    return float(misfit_by_time.sum(dtype=float)), gradient, moveout.gathers.time.step**-2
