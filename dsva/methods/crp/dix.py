"""Vertical Dix inversion of the picks, from one horizon to the next."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter

from dsva.inversion.depth import Depth
from dsva.methods.crp.layout import Layout
from dsva.methods.crp.picker import Picks
from dsva.velocity.nodes import nearest
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Volume

# In dominant periods: how near a pick is to its horizon, and how far apart the skeleton's are.
_NEAR, _APART = 1.5, 5
# Picks are averaged over these shares of a spread. The wider ones only fill holes.
_AVERAGES = ((1 / 16, 1), (1 / 2, 1e-3))
# A layer that is this share of all above it gets half of its change.
_THIN = 0.03
_MOST = 1.5


def dix(depth: Depth, layout: Layout, model: Volume, picks: Picks, horizons: Doubles) -> Doubles:
    """The change of log velocity, on the model's axes. `horizons` are maps of vertical time."""
    frame, levels, time = depth.frame, model.axes[2], model.times()
    at = tuple(
        nearest(model.axes[k], frame.lines[k][picks[name]])
        for k, name in enumerate(("line", "column"))
    )
    if len(horizons):
        members = [np.abs(picks["time"] - own[at]) < _NEAR / layout.frequency for own in horizons]
    else:
        window = picks["time"] * layout.frequency // _APART
        members = [window == index for index in np.unique(window)]
    cells = np.array([(len(model.axes[k]) - 1) / (frame.length(k) or 1) for k in (0, 1)])

    # Near the ends of a line, rays pass where the model is only continued.
    x = frame.positions(1)[picks["column"]]
    inside = np.clip(np.minimum(x, frame.length(1) - x) / (picks["offset"] / 2), 0.01, 1) ** 4

    def mapped(values: Doubles, member: Doubles) -> Doubles:
        sums = np.zeros((2, *time.shape[:2]))
        weight = picks["coherence"] * inside * member
        for plane, term in zip(sums, (weight * values, weight), strict=True):
            np.add.at(plane, at, term)
        total, count = 1e-6 * sums.mean(axis=(1, 2), keepdims=True) + sum(
            fraction * gaussian_filter(sums, (0, *(width * layout.reach * cells)), mode="constant")
            for width, fraction in _AVERAGES
        )
        return total / count

    found = [
        (
            horizons[index] if len(horizons) else mapped(picks["time"], member),
            mapped(picks["ratio"], member),
        )
        for index, member in enumerate(members)
        if member.any()
    ]
    change = np.zeros(time.shape)
    if not found:
        return change
    bases, ratios = np.array(found).transpose(1, 2, 3, 0)
    squares, free = (
        cumulative_trapezoid(2 * model.values * fraction, levels, initial=0)
        for fraction in (1, depth.changeable)
    )
    for column in np.ndindex(time.shape[:2]):
        order, own = np.argsort(bases[column]), time[column]
        base = bases[column][order]
        above, layers = (np.interp(base, own, s[column]) for s in (squares, free))
        gain = np.diff(above * (ratios[column][order] ** 2 - 1), prepend=0)
        factors = np.sqrt(
            np.clip(1 + gain / (np.diff(layers, prepend=0) + _THIN * above), _MOST**-2, _MOST**2)
        )
        factor = factors[np.searchsorted(base[:-1], own)] ** depth.changeable[column]
        # The layers keep their times, and so change their depths.
        moved = cumulative_trapezoid(factor, levels, initial=0)
        speed = np.interp(levels, moved, model.values[column] * factor)
        change[column] = np.log(speed / model.values[column])
    return change
