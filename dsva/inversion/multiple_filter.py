"""Measure how strong a survey's multiples are, and remove them from its gathers on the workers."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dsva.array_types import FloatArray
from dsva.cluster.chunks import Chunks
from dsva.cluster.packing import takes_packed_traces, unpacked
from dsva.coherence.demultiple import RadonDemultiple
from dsva.processing.conditioning import Conditioning, agc_gain
from dsva.survey.axes import Box
from dsva.survey.gathers import Gathers
from dsva.survey.supergathers import GatherSubset
from dsva.velocity.nodes import MoveoutOnNodes, NodeGrid

_MIN_SAMPLE_TRACES = 500
"""The power of the multiples is measured on at least this many traces, which make several gathers.
Each gather needs a costly Radon transform, so the sample is small."""
_MIN_SAMPLE_FRACTION = 0.002
"""The power of the multiples is measured on at least this fraction of the survey, so that a large
survey is sampled in many places."""
_HYPERBOLIC_STRETCH = 1.25
"""The stretch mute (recorded time over zero-offset time) for measuring the power of the multiples.
At longer offsets, layering and anisotropy split a primary into several hyperbolae, and some of them
would count as multiples."""


@dataclass(frozen=True)
class PrimaryVelocities:
    """The stacking velocities of the primaries, which the multiple filter must preserve."""

    trend: MoveoutOnNodes
    """The most likely velocity of the primaries."""
    slowest: MoveoutOnNodes
    """The slowest velocity that a primary could have. Slower events count as multiples."""

    @property
    def grid(self) -> NodeGrid:
        """The nodes on which the velocities are given."""
        return self.trend.grid

    def part(self, box: Box) -> Self:
        """Return both velocities cropped to a `box` of lateral nodes, to be sent to a worker."""
        return type(self)(self.trend.part(box), self.slowest.part(box))


@dataclass(frozen=True)
class MultipleFilter:
    """A Radon demultiple, together with the conditioned gathers to which the workers apply it."""

    unfiltered: Chunks
    """The conditioned gathers, with their multiples."""
    conditioning: Conditioning
    demultiple: RadonDemultiple

    @property
    def separation_time(self) -> float:
        """The delay behind the primaries beyond which an event counts as a multiple.

        It is in s, and is measured at the farthest offset.
        """
        # The separation is counted in periods, so dividing by the frequency gives seconds.
        return self.demultiple.separation / self.demultiple.frequency

    def multiple_power_fraction(self, primaries: PrimaryVelocities) -> float:
        """Measure the fraction of the events' power that is in multiples, from 0 to 1.

        Events count as multiples if they are clearly slower than the slowest of the `primaries`.
        The measurement uses the Radon transforms of a small sample of the gathers.
        """
        trace_count = self.unfiltered.survey.fold.sum()
        subset = self._select_subset(max(_MIN_SAMPLE_TRACES / trace_count, _MIN_SAMPLE_FRACTION))
        # A tight stretch mute drops the far offsets, where primaries could pass for multiples.
        near_offset_radon = replace(self.demultiple, stretch=_HYPERBOLIC_STRETCH)
        powers, _ = self.unfiltered.reduce(
            measure_event_power, primaries, near_offset_radon, subset
        )
        multiple_power, total_power = powers
        return float(multiple_power / (total_power + 1e-9))

    def remove_multiples(self, primaries: PrimaryVelocities, fraction: float = 1) -> Chunks:
        """Return this `fraction` of the gathers, with their multiples removed and a new gain.

        The multiples are the events slower than the slowest of the `primaries`, and any predicted
        peg-legs. Each worker filters a chunk of gathers only when the chunk is first needed.
        """
        subset = self._select_subset(fraction) if fraction < 1 else None
        agc_window = self.conditioning.agc
        return self.unfiltered.map(
            clean, primaries, self.demultiple, agc_window, subset, costly=True
        )

    def remove_slower_events(self, model: MoveoutOnNodes, fraction: float) -> Chunks:
        """Return this `fraction` of the gathers, without the events slower than the `model`."""
        return self.remove_multiples(PrimaryVelocities(trend=model, slowest=model), fraction)

    def _select_subset(self, fraction: float) -> GatherSubset:
        """Select this `fraction` of the survey's gathers, spread evenly, in whole supergathers."""
        return GatherSubset.from_fraction(
            self.unfiltered.survey, self.conditioning.supergather, fraction
        )


@takes_packed_traces
def measure_event_power(
    gathers: Gathers,
    primaries: PrimaryVelocities,
    demultiple: RadonDemultiple,
    subset: GatherSubset,
) -> tuple[FloatArray, FloatArray]:
    """Sum the Radon energy of the multiples, and of all events, over a `subset` of the `gathers`.

    Multiples are the events that `demultiple` would reject as slower than the slowest of the
    `primaries`. The first result holds the two sums. The second is an array of zeros, which is
    there only because `Chunks.reduce` also expects values at the lateral nodes.
    """
    gathers = unpacked(subset.select(gathers))
    time = gathers.time.values
    totals = np.zeros(2)
    # Sloth is 1 / v_rms².
    for gather, slowest_sloth in enumerate(primaries.slowest.sloth(gathers.location, time)):
        trace_rows = slice(gathers.starts[gather], gathers.starts[gather + 1])
        events = demultiple.decompose(gathers, trace_rows)
        energy = events.energy
        lag_behind_primaries = demultiple.moveout_lag(time, slowest_sloth, float(events.offset[-1]))
        rejected_fraction = demultiple.rejected_fraction(lag_behind_primaries.T)
        totals[0] += events.look_up(rejected_fraction) @ energy
        totals[1] += energy.sum()
    return totals, np.zeros(primaries.grid.shape[:2])


def clean(
    gathers: Gathers,
    primaries: PrimaryVelocities,
    demultiple: RadonDemultiple,
    agc_window: float,
    subset: GatherSubset | None,
) -> Gathers:
    """Subtract the multiples from the `gathers`, and apply AGC again in a window of `agc_window` s.

    `demultiple` models the multiples, given the velocities of the `primaries`. If there is a
    `subset`, only the gathers in it are filtered and returned.
    """
    if subset:
        gathers = subset.select(gathers)
    if not len(gathers):
        return gathers
    time = gathers.time.values
    # Sloth is 1 / v_rms². The trend is the most likely velocity of the primaries.
    trend_sloth = primaries.trend.sloth(gathers.location, time)
    slowest_sloth = primaries.slowest.sloth(gathers.location, time)
    multiples = demultiple.model_gained_multiples(gathers, trend_sloth, slowest_sloth)
    # The difference overwrites the array of multiples, to save memory.
    gathers = replace(gathers, traces=np.subtract(gathers.traces, multiples, out=multiples))
    return replace(gathers, traces=agc_gain(gathers, agc_window, apply_gain=True))
