"""The tasks that run on one chunk: its part of the cube, and the integral over a surface."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from dsva.coherence.semblance import VelocityAxis, VelocitySpectrum
from dsva.methods.surface import kernel
from dsva.processing.moveout_kernel import Floats
from dsva.survey.gathers import Gathers
from dsva.velocity.nodes import hats
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import Corridor, StackingVelocity

# Trials beyond a bound that are kept, so that the spline is whole up to it.
_MARGIN = 2
# A faster peak makes a slower one suspect once it reaches this share of the strongest, and this
# many times the noise. Both are judged after smoothing over this many gates.
_FAINT, _ABOVE_NOISE, _GATES = 0.06, 5, 3


@dataclass(frozen=True)
class Panels:
    cube: Floats
    """Coherence times fold, on (gather, gate, trial)."""
    fold: Doubles
    trials: VelocityAxis
    lateral: sparse.csr_array
    """Interpolates the touched nodes to the gathers."""
    vertical: sparse.csr_array


def scan_panels(
    gathers: Gathers,
    corridor: Corridor,
    scan: VelocitySpectrum,
    trials: VelocityAxis,
    favour_fast: bool,
) -> Panels:
    """Muted outside the `corridor`."""
    cube, time = scan(gathers, trials.values, significant=True), scan.gates.values
    fast, slow = (
        trials.position(side.sloth(gathers.location, time))[0][..., None]
        for side in (corridor.fast, corridor.slow)
    )
    index = np.arange(trials.size)
    cube *= (index > fast - _MARGIN) & (index < slow + _MARGIN)
    if favour_fast:
        _shade(cube)
    cube *= gathers.fold.astype("f4")[:, None, None]
    grid = corridor.grid
    matrices = grid.weights(gathers.location), hats(grid.time.values, time)
    return Panels(cube, gathers.fold.astype(float), trials, *matrices)


def _shade(cube: Floats) -> None:
    """Of two peaks at one time, the slower is usually a multiple, however strong it is."""
    smooth = gaussian_filter1d(cube, _GATES, axis=1, mode="constant")
    peak = maximum_filter1d(smooth.max(axis=2), 3 * _GATES, axis=1)
    below = np.minimum(smooth, 0)  # only noise scores below zero
    noise = np.sqrt((below**2).sum(axis=2) / np.maximum((below < 0).sum(axis=2), 1))
    kernel.shade(cube, smooth, np.maximum(_FAINT * peak, _ABOVE_NOISE * noise).astype("f4") + 1e-6)


def integrate(panels: Panels, surface: StackingVelocity, width: float) -> tuple[Doubles, Doubles]:
    """The integral, the count of its terms by fold, and at each gate how sharply it falls away.
    Then on the nodes: its gradient, and a curvature that keeps a step within the smoothing."""
    lateral, vertical = panels.lateral, panels.vertical
    columns = lateral @ surface.values.reshape(-1, vertical.shape[1])
    sloth, by_value = surface.law(columns @ vertical.T)
    position, by_sloth = panels.trials.position(sloth)
    value, slope, concavity = kernel.sample(panels.cube, position, width)
    rate = by_sloth * by_value
    curvature = np.maximum(-concavity, np.abs(slope) / (2 * width)) * rate**2
    on_nodes = [lateral.T @ (terms @ vertical) for terms in (slope * rate, curvature)]
    sharpness = -(concavity * rate**2).sum(axis=0)
    totals = np.concatenate([[value.sum(), panels.fold.sum() * value.shape[1]], sharpness])
    return totals, np.stack(on_nodes, axis=-1).reshape(*surface.grid.shape, 2)
