"""Chooses and calls the compiled loop that measures the differential semblance of gathers."""

from typing import Any, NamedTuple

import numpy as np

from dsva.array_types import Float32Array, FloatArray
from dsva.cluster.packing import PackedTraces, as_packed
from dsva.inversion import differential_kernel, hyperbolic_kernel
from dsva.processing.moveout import NmoOperator
from dsva.velocity.nonhyperbolic import QuarticTerm

NO_AVO = np.zeros((0, 0), np.float32)
"""The empty array that tells a kernel to make no allowance for AVO."""


class TraceMisfit(NamedTuple):
    """The differential semblance of some gathers. The time axis is padded for the kernels."""

    by_time: Float32Array
    """The misfit, on (gather, output time)."""
    gradient: Float32Array
    """The gradient on (parameter, gather, output time), with time counted in input samples. The
    parameters are sloth, eta, and the two terms of an NMO ellipse, up to the last one in use."""
    without_avo: Float32Array | None
    """The misfit without the allowance for AVO, if the kernel gives it at no extra cost."""


def compare_traces(
    moveout: NmoOperator,
    sloth: FloatArray,
    quartic: QuarticTerm | None,
    *,
    pairs: int | None = None,
    avo_fraction: Float32Array = NO_AVO,
    has_ellipse_gradient: bool = False,
) -> TraceMisfit:
    """Correct gathers for NMO, and measure how much their traces differ.

    Parameters
    ----------
    moveout
        The gathers and their mute. The traces may be packed in 16 bits.
    sloth, quartic
        1 / v_rms² in (s/m)² on (gather, output time), and any nonhyperbolic term.
    pairs
        Each trace is compared with this many of the traces that follow it. None means all of them.
    avo_fraction
        The fraction of the amplitude trend with offset that is not counted as misfit, on (gather,
        padded output time).
    has_ellipse_gradient
        Whether the gradient by the NMO ellipse of `moveout` is needed.
    """
    traces: Any = moveout.gathers.traces
    gather_count = len(moveout.gathers)
    all_pairs = len(moveout.gathers.offset) + 1
    pairs = pairs or all_pairs
    if not quartic and moveout.ellipse is None:
        packed = as_packed(traces)
        results = moveout.kernel_buffer(3, gather_count)
        arguments = moveout.hyperbolic_arguments(sloth)
        hyperbolic_kernel.misfit(
            packed.samples, packed.scale, *arguments, pairs, avo_fraction, results
        )
        by_sloth, by_time, without_avo = results
        return TraceMisfit(by_time, by_sloth[None], without_avo)

    parameter_count = 4 if has_ellipse_gradient else 2 if quartic else 1
    gradient = moveout.kernel_buffer(parameter_count, gather_count)
    by_time = moveout.kernel_buffer(gather_count)
    differential_kernel.misfit(
        traces.unpack() if isinstance(traces, PackedTraces) else traces,
        *moveout.kernel_arguments(sloth, quartic)[1:],
        pairs,
        avo_fraction,
        gradient.reshape(-1, gradient.shape[2]),
        by_time,
    )
    return TraceMisfit(by_time, gradient, without_avo=None)


def compare_with_and_without_avo(
    moveout: NmoOperator, sloth: FloatArray, quartic: QuarticTerm | None
) -> tuple[Float32Array, Float32Array]:
    """Return the variance of corrected gathers about their whole AVO trend, and about their stack.

    `sloth` is 1 / v_rms² in (s/m)², and `quartic` is any nonhyperbolic term. Both results are on
    (gather, padded output time).
    """
    whole_trend = moveout.kernel_buffer(len(sloth)) + 1
    about_trend, _, about_stack = compare_traces(moveout, sloth, quartic, avo_fraction=whole_trend)
    if about_stack is None:
        about_stack = compare_traces(moveout, sloth, quartic).by_time
    return about_trend, about_stack
