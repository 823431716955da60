"""Gathers that arrive with a moveout correction already applied."""

from dataclasses import replace

import numpy as np

from dsva.processing import remap_kernel
from dsva.processing.moveout_kernel import Floats
from dsva.survey.gathers import Gathers, recorded_times
from dsva.velocity.ellipse import coefficients, harmonics
from dsva.velocity.nodes import Hyperbolic, Terms
from dsva.velocity.nonhyperbolic import Nonhyperbolic
from dsva.velocity.rms_kernel import Doubles


def recorrect(
    gathers: Gathers,
    old: Doubles,
    new: Doubles,
    quartic: Nonhyperbolic | None = None,
    ellipse: Doubles | None = None,
) -> Floats:
    """Traces that were corrected with the sloth `old`, as if with `new` and any `quartic` term and
    `ellipse`.

    Sloths are in (s/m)² on (gather, time), and zero means no correction. Amplitudes are not scaled.
    """
    return _remapped(gathers, (old, None, None), (new, quartic, ellipse))


def inverse_nmo(gathers: Gathers, applied: Hyperbolic) -> Gathers:
    """The `gathers` as they were before they were flattened with this velocity."""
    return restored(gathers, (applied.sloth(gathers.location, gathers.time.values), None, None))


def restored(gathers: Gathers, applied: Terms) -> Gathers:
    """Flat `gathers` with this moveout put back."""
    traces = _remapped(gathers, applied, (np.zeros_like(applied[0]), None, None))
    return replace(gathers, traces=traces, recorded=recorded_times(traces, gathers.time))


def _remapped(gathers: Gathers, old: Terms, new: Terms) -> Floats:
    time = gathers.time

    def law(sloth: Doubles, quartic: Nonhyperbolic | None, ellipse: Doubles | None) -> Doubles:
        terms = np.zeros((1 if quartic is None and ellipse is None else 5, *sloth.shape))
        terms[0] = sloth / time.step**2
        if ellipse is not None:
            terms[:3] = coefficients(terms[0], ellipse)
        if quartic:
            terms[3:] = quartic.eta, quartic.denominator
        return terms

    return remap_kernel.remap(
        gathers.traces,
        time.start / time.step,
        gathers.offset,
        gathers.starts,
        gathers.recorded / np.float32(time.step),
        law(*old),
        law(*new),
        harmonics(gathers.headers.get("azimuth"), len(gathers.offset)),
        remap_kernel.sinc_table(),
    )
