"""The tasks that run on one chunk: the chain from nodes to the kernel and back."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from dsva.methods.dsva import kernel
from dsva.methods.dsva.settings import Stage
from dsva.signal.conditioning import Conditioning, condition
from dsva.signal.moveout import Moveout
from dsva.signal.moveout_kernel import Floats
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers
from dsva.velocity.nodes import NodeModel
from dsva.velocity.rms_kernel import Doubles

# Change in log(v_rms) over which curvature is measured: small beside the narrowest minimum.
_PROBE = 0.002
# A reversing reflection stays flat if more than 0.56 of its trend is forgiven. That sets in as the
# trend's power goes between these multiples of the noise's, averaged over this many periods.
_FORGIVEN, _SIGNIFICANT, _TREND_PERIODS = 0.8, (3, 6), 1.5
_NONE = np.zeros((0, 0), np.float32)


@dataclass(frozen=True)
class StageChunk:
    moveout: Moveout
    weights: sparse.csr_array
    """Interpolates the touched nodes to the gathers."""
    pairs: int
    avo: Floats


def stage_conditioning(conditioning: Conditioning, stage: Stage) -> Conditioning:
    low, high = conditioning.band
    if stage.low_pass is None or stage.low_pass >= high:
        return conditioning
    frequency = min(conditioning.frequency, stage.low_pass)
    return replace(
        conditioning, band=(min(low, frequency / 2), stage.low_pass), frequency=frequency
    )


def prepare_stage(
    gathers: Gathers, model: NodeModel, conditioning: Conditioning, stage: Stage, output: TimeAxis
) -> StageChunk:
    """Filter, and freeze the mute: one that moved with the model would reward muting."""
    narrowed = stage_conditioning(conditioning, stage)
    if narrowed is not conditioning:
        gathers = condition(gathers, narrowed)
    sloth = model.sloth(gathers.location, output.values)
    moveout = Moveout.muted(gathers, output, sloth, narrowed.settings.stretch, narrowed.taper)
    pairs = len(gathers.traces) + 1 if stage.pairs == "all" else stage.pairs
    avo = _trends(moveout, sloth, narrowed.frequency) if stage.avo else _NONE
    return StageChunk(moveout, model.grid.weights(gathers.location), pairs, avo)


def _trends(moveout: Moveout, sloth: Doubles, frequency: float) -> Floats:
    """The share of an amplitude trend to forgive. Forgiving one that noise could have made would
    only let more noise in."""
    count, arguments = len(sloth), (*moveout.arguments(sloth), len(moveout.gathers.traces) + 1)
    level, sloping, unused, whole = moveout.buffer(4, count)
    kernel.misfit(*arguments, _NONE, unused, level)
    kernel.misfit(*arguments, whole + 1, unused, sloping)
    whole[:, : sloth.shape[1]] = np.maximum(moveout.sums(sloth)[0] - 2, 0)
    width = _TREND_PERIODS / (frequency * moveout.output.step)
    trend, left, free = gaussian_filter1d([level - sloping, sloping, whole], width)
    ratio = trend * free / np.maximum(left, 1e-6)
    return (_FORGIVEN * np.interp(ratio, _SIGNIFICANT, [0, 1])).astype("f4")


def misfit_and_gradient(chunk: StageChunk, model: NodeModel) -> tuple[float, Doubles]:
    """The objective of `dsva.methods.dsva.kernel`, and its gradient by the nodes' velocities."""
    nodes, time = model.grid.time, chunk.moveout.output.values
    columns = chunk.weights @ model.v_interval.reshape(-1, nodes.size)
    sloth = nodes.sloth(columns, time)
    value, by_sloth, scale = _misfit(chunk, sloth)
    by_node = chunk.weights.T @ nodes.sloth_adjoint(columns, time, sloth, by_sloth)
    return value, scale * by_node.reshape(model.grid.shape)


def measure_curvature(chunk: StageChunk, model: NodeModel) -> tuple[Doubles, Doubles]:
    """The objective, its count of free samples and, at each output time, its second derivative
    by log(v_rms); then the gradient."""
    moveout = chunk.moveout
    sloth = model.sloth(moveout.gathers.location, moveout.output.values)

    def slope(change: float) -> Doubles:
        trial = sloth * np.exp(-2 * change)
        _, by_sloth, scale = _misfit(chunk, trial)
        return -2 * scale * (trial * by_sloth[:, : trial.shape[1]]).sum(axis=0)

    free = np.maximum(moveout.sums(sloth)[0] - 1, 0).sum(dtype=float)
    value, gradient = misfit_and_gradient(chunk, model)
    return np.concatenate(
        [[value, free], (slope(_PROBE) - slope(-_PROBE)) / (2 * _PROBE)]
    ), gradient


def _misfit(chunk: StageChunk, sloth: Doubles) -> tuple[float, Floats, float]:
    """The objective, and its gradient by sloth as padded rows and a factor on them."""
    moveout = chunk.moveout
    gradient = moveout.buffer(len(sloth))
    value = kernel.misfit(*moveout.arguments(sloth), chunk.pairs, chunk.avo, gradient, _NONE)
    return value, gradient, moveout.gathers.time.step**-2
