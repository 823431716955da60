"""Separate multiples from primaries by their moveout and, in shallow water, by their period.

A gather is decomposed into hyperbolic events (see `dsva.coherence.radon`). An event is a multiple
if, at the far offset x, it arrives well after a primary with the same zero-offset time t0:

    lag = f (√(t0² + x² sloth_event) - √(t0² + x² sloth_primary))

Here f is the dominant frequency, so the lag is in dominant periods. "Sloth" is squared slowness,
1 / v_rms², in (s/m)².
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsva.array_types import Float32Array, FloatArray, IndexArray
from dsva.coherence import radon
from dsva.coherence.peglegs import predict_peg_legs
from dsva.processing.conditioning import Conditioning, agc_gain
from dsva.survey.axes import Survey
from dsva.survey.gathers import Gathers
from dsva.survey.supergathers import SupergatherGrid, neighbourhood_size
from dsva.velocity.water import MIN_SEDIMENT_VELOCITY

_TRIAL_STEP_PERIODS = 0.3
"""The change of moveout from one trial slowness to the next at the farthest offset, in dominant
periods. With a larger step, an event between two trials is fitted badly. A smaller step is
slower."""

_MIN_TRIALS = 24
"""The smallest number of trial slownesses. It keeps the axis usable when the offsets are short."""

_MAX_TRIALS = 400
"""The largest number of trial slownesses. It limits the run time, which grows with this number."""

_AGC_WINDOW_PERIODS = 12
"""The length, in dominant periods, of the AGC window that is applied before events are searched
for. The gain is removed again afterwards. A much shorter window would distort the wavelets, and a
much longer one would leave weak parts of the record too weak to be fitted."""

_SLOW_GROUND_FRACTION = 0.8
"""In ground that is slower than water, the slowest trial velocity as a fraction of the lowest RMS
velocity of the primaries. It leaves some trials on the slow side, where the multiples are."""

_MAX_BAND_TOP_RATIO = 1.9
"""The largest allowed ratio of the top of the pass band to the dominant frequency. Low frequencies
stack well with any moveout, so the measured dominant frequency can be too low. The trials would
then be too far apart for the upper part of the band."""

_MIN_SEARCHED_FOLD_FRACTION = 0.8
"""The supergather that is searched on behalf of its neighbours must have at least this fraction of
the highest fold among them. A supergather of low fold would miss weak events."""


@dataclass(frozen=True)
class RadonDemultiple:
    """A hyperbolic Radon filter, which models the multiples in CMP gathers.

    The methods describe moveout by "sloth", which is 1 / v_rms² in (s/m)².
    """

    slowness: tuple[float, float, int]
    """The first and the last trial slowness in s/m, and the number of trials."""
    frequency: float
    """The dominant frequency in Hz."""
    separation: float
    """The lag behind the primaries, in dominant periods, at which half of an event is rejected."""
    supergathers: SupergatherGrid
    """The rectangles of bins whose traces are filtered together, as one gather."""
    water: tuple[float, float] | None = None
    """The shortest and the longest two-way time through the water, in s. If it is None, peg-leg
    multiples are not predicted."""
    stretch: float = radon.STRETCH_MUTE
    """Events are searched for up to this ratio of recorded time to zero-offset time."""
    neighbourhoods: SupergatherGrid | None = None
    """Larger rectangles of bins, which save time. In each, one supergather is searched for events,
    and the others start from its events. If it is None, every supergather is searched."""

    @classmethod
    def design(
        cls,
        survey: Survey,
        conditioning: Conditioning,
        v_rms_range: tuple[float, float],
        separation: float,
    ) -> "RadonDemultiple":
        """Choose the trial slownesses and the supergathers of a Radon filter for a survey.

        `v_rms_range` holds the lowest and the highest RMS velocity of the primaries, in m/s.
        `separation` is the lag behind the primaries at the far offset, in dominant periods, at
        which half of an event is rejected.
        """
        v_rms_min, v_rms_max = v_rms_range
        if v_rms_min > MIN_SEDIMENT_VELOCITY:
            v_slowest_trial = MIN_SEDIMENT_VELOCITY  # Multiples can be as slow as water.
        else:
            v_slowest_trial = _SLOW_GROUND_FRACTION * v_rms_min
        min_slowness = 1 / v_rms_max
        max_slowness = 1 / v_slowest_trial

        # Inside the stretch mute, this is the largest derivative of arrival time by slowness.
        time_per_slowness = survey.max_offset * np.sqrt(1 - radon.STRETCH_MUTE**-2)
        frequency = max(conditioning.frequency, conditioning.band[1] / _MAX_BAND_TOP_RATIO)
        moveout_periods = (max_slowness - min_slowness) * time_per_slowness * frequency
        trial_count = int(np.clip(moveout_periods / _TRIAL_STEP_PERIODS, _MIN_TRIALS, _MAX_TRIALS))

        supergathers = SupergatherGrid.from_survey(survey, conditioning.supergather)
        return cls(
            slowness=(min_slowness, max_slowness, trial_count),
            frequency=frequency,
            separation=separation,
            supergathers=supergathers,
            neighbourhoods=_design_neighbourhoods(survey, supergathers),
        )

    @property
    def block_size(self) -> tuple[int, int]:
        """The size, in inlines and crosslines, of the rectangles of bins that are filtered as one.

        The result of the filter would change if such a rectangle were split between two calls.
        """
        return (self.neighbourhoods or self.supergathers).size

    def to_attributes(self) -> dict[str, Any]:
        """Return the filter's parameters as plain values, to be saved in a store's attributes."""
        return {
            "slowness": self.slowness,
            "frequency": self.frequency,
            "separation": self.separation,
            "bins": self.supergathers.size,
            "water": self.water,
        }

    @classmethod
    def from_attributes(cls, saved: dict[str, Any], survey: Survey) -> "RadonDemultiple":
        """Rebuild the filter for a survey from the `saved` values that `to_attributes` returned."""
        supergathers = SupergatherGrid.from_survey(survey, saved["bins"])
        return cls(
            slowness=saved["slowness"],
            frequency=saved["frequency"],
            separation=saved["separation"],
            supergathers=supergathers,
            water=saved.get("water"),
            neighbourhoods=_design_neighbourhoods(survey, supergathers),
        )

    @property
    def trial_sloths(self) -> FloatArray:
        """The trial values of 1 / v_rms² in (s/m)². They are evenly spaced in slowness."""
        return np.linspace(*self.slowness) ** 2

    def decompose(
        self, gathers: Gathers, rows: Any, neighbour: radon.HyperbolicEvents | None = None
    ) -> radon.HyperbolicEvents:
        """Decompose selected traces, taken as one gather, into hyperbolic events.

        `rows` is a slice or an index array that selects traces of `gathers` in order of increasing
        offset. The traces must be gained to about unit power. If the events of a `neighbour` gather
        are passed, they are tried first, which is faster than a new search.
        """
        return radon.decompose(
            gathers.traces[rows],
            gathers.time,
            gathers.offset[rows],
            gathers.live_times[rows],
            self.trial_sloths,
            self.frequency,
            stretch=self.stretch,
            neighbour=neighbour,
        )

    def moveout_lag(self, time: FloatArray, sloth: FloatArray, max_offset: float) -> FloatArray:
        """Return how much later each trial hyperbola arrives than a reference, at the far offset.

            lag = f (√(t0² + x² trial_sloth) - √(t0² + x² sloth))

        Here f is the dominant frequency, and x is the farthest offset inside the stretch mute.

        Parameters
        ----------
        time
            The zero-offset times t0, in s.
        sloth
            The reference value of 1 / v_rms² at each time, in (s/m)².
        max_offset
            The largest recorded offset, in m.

        Returns
        -------
        numpy.ndarray
            The lag in dominant periods, on (time, trial). It is positive for trials that are slower
            than the reference.
        """
        time = time[..., None]
        sloth = sloth[..., None]
        mute_offset_squared = (self.stretch**2 - 1) * time**2 / sloth
        offset_squared = np.minimum(max_offset**2, mute_offset_squared)
        trial_arrival = np.sqrt(time**2 + offset_squared * self.trial_sloths)
        reference_arrival = np.sqrt(time**2 + offset_squared * sloth)
        return self.frequency * (trial_arrival - reference_arrival)

    def rejected_fraction(self, lag: FloatArray) -> FloatArray:
        """Return the fraction of an event's amplitude that is rejected as a multiple.

        `lag` is the event's delay behind the primaries at the far offset, in dominant periods. The
        fraction rises linearly from 0 at a lag of 0.75 times `separation` to 1 at 1.25 times.
        """
        return np.clip(2 * lag / self.separation - 1.5, 0, 1)

    def model_gained_multiples(
        self, gathers: Gathers, primary_sloth: FloatArray, max_primary_sloth: FloatArray
    ) -> Float32Array:
        """Model the multiples in gathers that have already been gained to about unit power.

        Parameters
        ----------
        gathers
            CMP gathers without NMO correction.
        primary_sloth
            The best estimate of 1 / v_rms² of the primaries in (s/m)², on (gather, time). It is
            used to predict peg-leg multiples in shallow water.
        max_primary_sloth
            The value of 1 / v_rms² of the slowest events that may still be primaries, in the same
            unit and shape. Events that are clearly slower are taken to be multiples.

        Returns
        -------
        numpy.ndarray
            The multiples on (trace, time), ready to be subtracted from the traces.
        """
        if self.water:
            multiples = predict_peg_legs(gathers, primary_sloth, self.water, self.frequency)
            gathers = replace(gathers, traces=gathers.traces - multiples)
        else:
            multiples = np.zeros_like(gathers.traces)

        # List the traces of each supergather in order of offset, and mark the gathers in it.
        supergather_of_gather = self.supergathers.flat_index(gathers.location)
        supergather_of_trace = np.repeat(supergather_of_gather, gathers.fold)
        order = np.lexsort((gathers.offset, supergather_of_trace))
        trace_rows = np.split(order, np.flatnonzero(np.diff(supergather_of_trace[order])) + 1)
        gather_masks = [
            supergather_of_gather == supergather_of_trace[rows[0]] for rows in trace_rows
        ]
        centres = np.array([gathers.location[mask].mean(axis=0) for mask in gather_masks])
        folds = np.array([len(rows) for rows in trace_rows])

        for members in self._group_into_neighbourhoods(centres, folds):
            # All supergathers of a neighbourhood use one rejection zone, which spares the slowest
            # primaries of any of them.
            # A neighbourhood is a group of nearby supergathers that share one search for events.
            # Each one's traces are sorted by offset, so the last has the largest.
            max_offset = max(float(gathers.offset[trace_rows[k][-1]]) for k in members)
            in_neighbourhood = np.any([gather_masks[k] for k in members], axis=0)
            slowest_sloth = max_primary_sloth[in_neighbourhood].max(axis=0)
            lag = self.moveout_lag(gathers.time.values, slowest_sloth, max_offset)
            rejected = np.ascontiguousarray(self.rejected_fraction(lag).T, "f4")

            first_events = None
            for member in members:
                rows = trace_rows[member]
                events = self.decompose(gathers, rows, neighbour=first_events)
                multiples[rows] += events.model_traces(rejected)
                if first_events is None:
                    first_events = events
        return multiples

    def _group_into_neighbourhoods(
        self, centres: FloatArray, folds: IndexArray
    ) -> list[IndexArray]:
        """Group the supergathers that lie close enough together to share one search for events.

        `centres` holds the mean inline and crossline number of each supergather, and `folds` its
        number of traces. Returns the indices of the supergathers in each group. The first index is
        the supergather to search: of those with high fold, the one nearest to the group's centre.
        """
        if self.neighbourhoods:
            group_numbers = self.neighbourhoods.flat_index(centres)
        else:
            group_numbers = np.arange(len(centres))
        groups = []
        for number in np.unique(group_numbers):
            members = np.flatnonzero(group_numbers == number)
            distance = np.linalg.norm(centres[members] - centres[members].mean(axis=0), axis=1)
            has_low_fold = folds[members] < _MIN_SEARCHED_FOLD_FRACTION * folds[members].max()
            groups.append(members[np.lexsort((distance, has_low_fold))])
        return groups

    def model_multiples(
        self, gathers: Gathers, primary_sloth: FloatArray, max_primary_sloth: FloatArray
    ) -> Float32Array:
        """Model the multiples in gathers of any amplitude, and return them on (trace, time).

        AGC is applied for the modelling and then removed, so the result can be subtracted from the
        traces as they are. `primary_sloth` is the best estimate of 1 / v_rms² of the primaries, and
        `max_primary_sloth` is its value for the slowest events that must be spared. Both are in
        (s/m)², on (gather, time).
        """
        gain = agc_gain(gathers, _AGC_WINDOW_PERIODS / self.frequency)
        gained = replace(gathers, traces=gathers.traces * gain)
        multiples = self.model_gained_multiples(gained, primary_sloth, max_primary_sloth)
        return np.divide(multiples, gain, out=np.zeros_like(multiples), where=gain > 0)


def _design_neighbourhoods(survey: Survey, supergathers: SupergatherGrid) -> SupergatherGrid | None:
    """Return the rectangles of bins within which supergathers share one search for events.

    Returns None if each rectangle would hold only one supergather.
    """
    size = neighbourhood_size(survey, supergathers.size)
    if size == supergathers.size:
        return None
    return SupergatherGrid.from_survey(survey, size)
