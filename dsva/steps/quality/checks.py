"""Signs in a result that the bounds or the input are not what the user takes them for."""

import numpy as np

from dsva.inversion.problem import PILED
from dsva.progress import Progress
from dsva.steps.quality import tuning
from dsva.velocity.nodes import NodeModel
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.surface import StackingVelocity


def check_bounds(model: NodeModel, bounds: tuple[Doubles, Doubles], progress: Progress) -> None:
    """Warn if much of the `model` lies on either bound."""
    causes = {
        "bounds.min": "it may have followed multiples or ground roll",
        "bounds.max": "offsets in feet that are read as metres do this (see input.units)",
    }
    for (key, cause), bound in zip(causes.items(), bounds, strict=True):
        fraction = np.mean(np.isclose(model.v_interval, bound, rtol=1e-3))
        if fraction > PILED:
            progress.fault(f"{fraction:.0%} of the model sits on {key}. Check the bound; {cause}.")


def check_applied(model: NodeModel, applied: StackingVelocity, progress: Progress) -> None:
    """Warn if the median RMS velocity is far from the one that was `applied`."""
    where, time = model.grid.locations, model.grid.time.values[1:]
    change = np.median(np.sqrt(applied.sloth(where, time) / model.sloth(where, time))) - 1
    if abs(change) > tuning.FAR_FROM_APPLIED:
        progress.fault(
            f"The result differs from input.moveout_applied by {change:+.0%}. Check that the "
            "gathers were flattened with that velocity, and the units of both."
        )
