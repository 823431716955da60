"""What a method that works in depth is given."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from dsva.cluster.executor import Executor
from dsva.imaging.reflections import Reflections, dominant
from dsva.processing.conditioning import Conditioning
from dsva.survey.gathers import Source
from dsva.velocity.nodes import NodeModel
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Frame, Volume, fraction_below

_LATERAL_SMOOTHING = 0.125
"""The standard deviation of the Gaussian that smooths a model found in time, in largest offsets."""


@dataclass(frozen=True)
class Depth:
    """The problem for a method that works in depth, and reads the survey in its own way."""

    executor: Executor
    source: Source
    frame: Frame
    along: int
    """The axis of the bins in which sources and receivers line up."""
    start: Volume
    bounds: tuple[Doubles, Doubles]
    """The least and the greatest interval velocity, in m/s."""
    free: Doubles
    """Zero in the water, and one below. This and the bounds are on the start's axes."""
    guide: NodeModel
    """One column that roughly flattens the gathers, whatever the start."""
    water_velocity: float
    horizons: list[Doubles] = field(default_factory=list)
    """Maps of depth in m, on the start's lateral axes."""
    below: Doubles | None = None
    """A map of depth in m, above which a scan leaves the model as it is."""

    @cached_property
    def changeable(self) -> Doubles:
        """The fraction of each cell that lies below both the water and `below`."""
        levels = self.start.axes[2]
        return self.free * (1 if self.below is None else fraction_below(levels, self.below))

    @property
    def sea_floor(self) -> Doubles:
        """The depth of the water in m, on the start's lateral axes."""
        levels = self.start.axes[2]
        return np.maximum((self.free == 0).sum(axis=2) - 0.5, 0) * levels[1]

    def reflections(self, conditioning: Conditioning, stretch: float) -> Reflections:
        """The conditioning for migration: this `stretch` mute, and a gain window that is scaled to
        the migrated frequency unless the user set it."""
        mutes = conditioning.settings.model_copy(update={"stretch": stretch})
        frequency = dominant(conditioning)
        agc = conditioning.agc * (conditioning.frequency / frequency if mutes.agc is None else 1)
        conditioning = replace(conditioning, settings=mutes, frequency=frequency, agc=agc)
        return Reflections(conditioning, self.guide)

    @property
    def token(self) -> Any:
        """All that a result depends on, beside the gathers."""
        return [getattr(self, own.name) for own in fields(self)[1:]]


def restarted(depth: Depth, model: NodeModel | Volume) -> Depth:
    """The problem with another method's result as its start, within the bounds.

    A model found in time is smoothed sideways, as its detail is mostly what lateral change does to
    moveout.
    """
    if isinstance(model, Volume):
        values = model.values
    else:
        width, axes = _LATERAL_SMOOTHING * depth.source.survey.max_offset, depth.start.axes
        cells = [width * (len(axes[k]) - 1) / (depth.frame.length(k) or 1) for k in (0, 1)]
        values = gaussian_filter(Volume.from_time(model, axes).values, (*cells, 0))
    return replace(depth, start=depth.start.with_values(np.clip(values, *depth.bounds)))
