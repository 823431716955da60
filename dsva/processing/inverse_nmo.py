"""Gathers that arrive with a moveout correction already applied."""

from dataclasses import replace

import numpy as np

from dsva.processing import remap_kernel
from dsva.processing.moveout_kernel import Floats
from dsva.survey.gathers import Gathers, recorded_times
from dsva.velocity.nodes import Hyperbolic
from dsva.velocity.nonhyperbolic import Nonhyperbolic
from dsva.velocity.rms_kernel import Doubles


def recorrect(
    gathers: Gathers, old: Doubles, new: Doubles, quartic: Nonhyperbolic | None = None
) -> Floats:
    """Traces that were corrected with the sloth `old`, as if with `new` and any `quartic` term.

    Sloths are in (s/m)² on (gather, time), and zero means no correction. Amplitudes are not scaled.
    """
    time = gathers.time
    return remap_kernel.remap(
        gathers.traces,
        time.start / time.step,
        gathers.offset,
        gathers.starts,
        gathers.recorded / np.float32(time.step),
        np.ascontiguousarray(old / time.step**2),
        np.ascontiguousarray(new / time.step**2),
        np.array([quartic.eta, quartic.denominator], order="C") if quartic else np.zeros((0, 0, 0)),
        remap_kernel.sinc_table(),
    )


def inverse_nmo(gathers: Gathers, applied: Hyperbolic) -> Gathers:
    """The `gathers` as they were before they were flattened with this velocity."""
    sloth = applied.sloth(gathers.location, gathers.time.values)
    traces = recorrect(gathers, sloth, np.zeros_like(sloth))
    return replace(gathers, traces=traces, recorded=recorded_times(traces, gathers.time))
