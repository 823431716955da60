"""Differential semblance on one chunk: the chain from nodes to the kernel and back."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from dsva.inversion import differential_kernel as kernel
from dsva.inversion.non_stretch import NonStretch
from dsva.processing.conditioning import Conditioning, condition
from dsva.processing.moveout import Moveout
from dsva.processing.moveout_kernel import Floats
from dsva.processing.settings import Stage
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers
from dsva.survey.supergathers import Subset
from dsva.velocity.anisotropy import VtiModel
from dsva.velocity.nodes import NodeModel
from dsva.velocity.nonhyperbolic import Nonhyperbolic
from dsva.velocity.rms_kernel import Doubles

_CURVATURE_STEP = 0.002
"""The change in log RMS velocity over which curvature is measured. It is small beside the narrowest
minimum."""
_AVO_FRACTION = 0.8
"""The fraction of an amplitude trend's variance that is taken off the objective. A reflection that
reverses polarity stays flat if this is over 0.56."""
_AVO_SIGNIFICANT = (3, 6)
"""That fraction sets in as the trend's power goes between these multiples of the noise's."""
_AVO_PERIODS = 1.5
"""Both powers are smoothed over this many dominant periods."""
_NONE = np.zeros((0, 0), np.float32)


@dataclass(frozen=True)
class StageChunk:
    """The gathers of one chunk, with all that stays fixed during a stage."""

    moveout: Moveout
    weights: sparse.csr_array
    """Interpolates the touched nodes to the gathers."""
    pairs: int
    """Each trace is compared with this many of those that follow it in offset."""
    avo: Floats
    """The fraction of the amplitude trend to discount, on (gather, time). It may be empty."""
    non_stretch: NonStretch | None = None


def stage_conditioning(conditioning: Conditioning, stage: Stage) -> Conditioning:
    """The conditioning with the stage's low-pass filter, or the same object if that cuts
    nothing."""
    low, high = conditioning.band
    if stage.low_pass is None or stage.low_pass >= high:
        return conditioning
    frequency = min(conditioning.frequency, stage.low_pass)
    band = min(low, frequency / 2), stage.low_pass
    return replace(conditioning, band=band, frequency=frequency, cleaning=None)


def prepare_stage(
    gathers: Gathers,
    model: NodeModel,
    conditioning: Conditioning,
    stage: Stage,
    output: TimeAxis,
    offset_depth: float = np.inf,
    subset: Subset | None = None,
) -> StageChunk:
    """The chunk filtered for a `stage`, with its mute frozen at this `model`. A mute that moved
    with the model would reward muting."""
    gathers = subset.of(gathers) if subset else gathers
    narrowed = stage_conditioning(conditioning, stage)
    if narrowed is not conditioning:
        gathers = condition(gathers, narrowed)
    where = gathers.location, output.values
    sloth, quartic = model.sloth(*where), model.nonhyperbolic(*where)
    stretch = narrowed.settings.stretch
    moveout = Moveout.muted(gathers, output, sloth, stretch, narrowed.taper, quartic)
    if np.isfinite(offset_depth):
        moveout = moveout.within(offset_depth * model.depth(*where))
    pairs = len(gathers.traces) + 1 if stage.pairs == "all" else stage.pairs
    non_stretch = None
    if quartic:
        non_stretch = NonStretch.of(moveout.sums(sloth, quartic), output, narrowed.frequency)
        sloth, quartic = non_stretch.at_centres(sloth, quartic)
    avo = _avo_fraction(moveout, sloth, quartic, narrowed.frequency) if stage.avo else _NONE
    return StageChunk(moveout, model.grid.weights(gathers.location), pairs, avo, non_stretch)


def _avo_fraction(
    moveout: Moveout, sloth: Doubles, quartic: Nonhyperbolic | None, frequency: float
) -> Floats:
    """The fraction of the amplitude trend with offset to discount, on (gather, time). Discounting a
    trend that noise could have made would only let more noise in."""
    arguments = *moveout.arguments(sloth, quartic), len(moveout.gathers.traces) + 1
    (level, sloping, whole), unused = moveout.buffer(3, len(sloth)), moveout.buffer(2 * len(sloth))
    kernel.misfit(*arguments, _NONE, unused, level)
    kernel.misfit(*arguments, whole + 1, unused, sloping)
    whole[:, : sloth.shape[1]] = np.maximum(moveout.sums(sloth)[0] - 2, 0)
    width = _AVO_PERIODS / (frequency * moveout.output.step)
    trend, left, free = gaussian_filter1d([level - sloping, sloping, whole], width)
    ratio = trend * free / np.maximum(left, 1e-6)
    return (_AVO_FRACTION * np.interp(ratio, _AVO_SIGNIFICANT, [0, 1])).astype("f4")


def misfit_and_gradient(chunk: StageChunk, model: NodeModel) -> tuple[float, Doubles]:
    """The objective of `dsva.inversion.differential_kernel`, and its gradient by the nodes'
    interval velocities on (inline, crossline, time), in s/m. The gradient by any eta follows along
    the last axis."""
    nodes, time = model.grid.time, chunk.moveout.output.values
    columns = chunk.weights @ model.v_interval.reshape(-1, nodes.size)
    sloth = nodes.sloth(columns, time)
    where = chunk.moveout.gathers.location
    value, gradient, scale = _misfit(chunk, sloth, model.nonhyperbolic(where, time))
    by_column = scale * nodes.sloth_adjoint(columns, time, sloth, gradient[: len(sloth)])
    if isinstance(model, VtiModel):
        by_v, by_eta = model.layers(where).adjoint(time, gradient[len(sloth) :, : len(time)])
        by_column = np.c_[by_column + by_v, by_eta]
    return value, (chunk.weights.T @ by_column).reshape(*model.grid.shape[:2], -1)


def measure_curvature(chunk: StageChunk, model: NodeModel) -> tuple[Doubles, Doubles]:
    """One vector of the objective, its degrees of freedom, and its second derivative by log RMS
    velocity at each output time; and the gradient by the nodes."""
    moveout = chunk.moveout
    where = moveout.gathers.location, moveout.output.values
    sloth, quartic = model.sloth(*where), model.nonhyperbolic(*where)

    def slope(change: float) -> Doubles:
        trial = sloth * np.exp(-2 * change)
        _, by_sloth, scale = _misfit(chunk, trial, quartic)
        return -2 * scale * (trial * by_sloth[: len(trial), : trial.shape[1]]).sum(axis=0)

    weight = chunk.non_stretch.weight if chunk.non_stretch else 1
    free = (np.maximum(moveout.sums(sloth)[0] - 1, 0) * weight).sum(dtype=float)
    value, gradient = misfit_and_gradient(chunk, model)
    curvature = (slope(_CURVATURE_STEP) - slope(-_CURVATURE_STEP)) / (2 * _CURVATURE_STEP)
    return np.concatenate([[value, free], curvature]), gradient


def _misfit(
    chunk: StageChunk, sloth: Doubles, quartic: Nonhyperbolic | None
) -> tuple[float, Floats, float]:
    """The objective, its gradient as padded rows, and the factor that converts the rows by sloth
    from samples to seconds."""
    moveout, non_stretch = chunk.moveout, chunk.non_stretch
    scale = moveout.gathers.time.step**-2
    if not (non_stretch and quartic):
        gradient = moveout.buffer(len(sloth))
        value = kernel.misfit(*moveout.arguments(sloth), chunk.pairs, chunk.avo, gradient, _NONE)
        return value, gradient, scale
    gradient, by_time = moveout.buffer(2 * len(sloth)), moveout.buffer(len(sloth))
    arguments, size = moveout.arguments(*non_stretch.at_centres(sloth, quartic)), sloth.shape[1]
    kernel.misfit(*arguments, chunk.pairs, chunk.avo, gradient, by_time)
    for block in gradient.reshape(2, len(sloth), -1)[..., :size]:
        block[:] = non_stretch.adjoint(block * non_stretch.weight)
    return float((by_time[:, :size] * non_stretch.weight).sum(dtype=float)), gradient, scale
