"""Compute what the review page shows of one bin: its spectrum, curves, NMO gather and stacks.

The results are plain arrays, and nothing is drawn here.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dsva.array_types import FloatArray
from dsva.coherence.semblance import VelocitySpectrum
from dsva.processing.inverse_nmo import make_moveout_hyperbolic
from dsva.processing.moveout import NmoOperator
from dsva.review.finished_run import BinIndex, FinishedRun
from dsva.review.picks import Picks
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers, concatenate_gathers
from dsva.velocity.ellipse import ellipse_from_axes
from dsva.velocity.nonhyperbolic import QuarticTerm

STACK_PERCENTAGES = (-4, -2, 0, 2, 4)
"""Changes of RMS velocity, in per cent, for which trial stacks are shown. They span the errors that
the user is likely to correct by eye, and must be evenly spaced."""
_GATHERS_PER_STACK = 9
"""Largest number of neighbouring gathers in a trial stack. Fewer would not show whether an event is
continuous, and more would slow the page while a pick is dragged."""
_TRIAL_VELOCITY_COUNT = 150
"""Number of velocities in the spectrum. Each is then a few pixels wide on the screen."""
_USUAL_V_RMS_RANGE = (1400.0, 4500.0)
"""RMS velocities in m/s that a widened spectrum always covers: from water to a fast section."""
_MAX_TIME_SAMPLES = 900
"""Largest number of time samples in a plot. It is about twice the plot's height in pixels, and more
samples would slow the page without showing more."""
_GATE_SPACING = 0.4
"""Time between the windows of the velocity spectrum, in dominant periods. Wider spacing would make
the peaks too coarse to pick."""
_PICK_FADE_TIME = 0.25
"""Time in s over which the effect of the picks fades, above the first pick and below the last. A
much shorter fade would put a kink in the velocity function."""
_TREND_PICK_INTERVAL = 0.2
"""Time in s between the picks that are made from a stored trend. Closer picks would follow the
trend better, but would be tedious to edit."""


@dataclass(frozen=True)
class ReviewLocation:
    """One bin of a finished run, with all that the review page shows of it.

    Every curve is sampled on the axis `time`, and velocities are in m/s.
    """

    run: FinishedRun
    bin_index: BinIndex
    is_wide: bool = False
    """Whether the spectrum is widened to cover all usual RMS velocities, whatever the result."""

    @cached_property
    def time(self) -> TimeAxis:
        """The time axis of the plots.

        It spans the record without any negative times, and has at most `_MAX_TIME_SAMPLES`.
        """
        recorded_time = self.run.survey.time
        start = max(recorded_time.start, 0.0)
        size = min(recorded_time.size, _MAX_TIME_SAMPLES)
        return TimeAxis(start, (recorded_time.end - start) / (size - 1), size)

    @property
    def gather(self) -> Gathers:
        """The conditioned gather at this bin, before NMO and with its multiples."""
        return self.run.read_gather(self.bin_index)

    @cached_property
    def demultipled_gather(self) -> Gathers:
        """The conditioned gather at this bin after the run's multiple filter, if it had one."""
        return self.run.results.remove_multiples(self.gather)

    def read_curve(
        self, name: str, run: FinishedRun | None = None, time: TimeAxis | None = None
    ) -> FloatArray | None:
        """Read the stored variable `name` at this bin, and resample it to the axis `time`.

        The defaults are the run under review, and the plots' time axis. The result is None if the
        `run` has no such variable.
        """
        run = run or self.run
        if name not in run.fields:
            return None
        stored_values = run.fields.read_bin(name, *self.bin_index)
        return np.interp((time or self.time).values, run.survey.time.values, stored_values)

    def _read_available_curves(self, *names: str, time: TimeAxis | None = None) -> list[FloatArray]:
        """Read stored variables at this bin, as `read_curve` does. Missing ones are skipped."""
        curves = [self.read_curve(name, time=time) for name in names]
        return [curve for curve in curves if curve is not None]

    @cached_property
    def v_rms(self) -> FloatArray:
        """The RMS velocity that the run found at this bin, in m/s."""
        return self._read_available_curves("v_rms")[0]

    @property
    def alternative_trends(self) -> list[FloatArray]:
        """The slowest and the fastest RMS velocity, in m/s, that is plausible for primaries.

        The list is empty if the run did not store these trends.
        """
        return self._read_available_curves("v_rms_low", "v_rms_high")

    @cached_property
    def v_rms_bounds(self) -> list[FloatArray]:
        """The run's lower bound and upper bound at this bin, as RMS velocity in m/s."""
        models = self.run.results.node_models
        location = self.gather.location
        return [models[name].v_rms(location, self.time.values)[0] for name in ("lower", "upper")]

    @property
    def multiple_trend(self) -> FloatArray:
        """The RMS velocity in m/s at which first-order surface multiples are expected.

        Such a multiple has the velocity of its primary, and arrives at twice the primary's time.
        """
        return np.interp(self.time.values / 2, self.time.values, self.v_rms)

    @cached_property
    def trial_velocities(self) -> FloatArray:
        """The evenly spaced RMS velocities of the spectrum, in m/s.

        They reach from 20% below to 30% above the result and its alternative trends. The margin is
        generous because the result may have followed multiples, which are slower than primaries.
        """
        usual_range = _USUAL_V_RMS_RANGE if self.is_wide else ()
        v_rms_to_cover = np.r_[self.v_rms, *self.alternative_trends, usual_range]
        # Round the limits outwards to a power of ten, which is usually 100 m/s.
        rounding = 10 ** np.floor(np.log10(v_rms_to_cover.max() / 10))
        lowest = max(np.floor(0.8 * v_rms_to_cover.min() / rounding), 0.5) * rounding
        highest = np.ceil(1.3 * v_rms_to_cover.max() / rounding) * rounding
        return np.linspace(lowest, highest, _TRIAL_VELOCITY_COUNT)

    def spectrum(self, gather: Gathers) -> tuple[NDArray, TimeAxis]:
        """Compute the velocity spectrum of a `gather`, with any anisotropy that the run found.

        Return the coherence on (time window, trial velocity), and the times of the windows.
        """
        sloth = self._read_available_curves("v_rms", time=gather.time)[0][None] ** -2
        gather = make_moveout_hyperbolic(gather, (sloth, *self._anisotropy(gather.time, 1)))
        scan = VelocitySpectrum.design(
            gather.time, self.run.conditioning, "crosscorrelation", _GATE_SPACING
        )
        return scan(gather, self.trial_velocities**-2, significant=True)[0].clip(0), scan.gates

    def arrival_times(self, offset: NDArray, time: float, v_rms: float) -> FloatArray:
        """Return the time in s of a reflection at each `offset` in m, with any eta of the run.

        The reflection has a zero-offset `time` in s, and an NMO velocity `v_rms` in m/s.
        """
        quartic, _ = self._anisotropy(TimeAxis(time, 1.0, 1), 1)
        if quartic is None:
            return np.hypot(time, offset / v_rms)
        return quartic.traveltime(np.array(time), (offset / v_rms) ** 2)[0]

    def v_rms_through_picks(self, picks: Picks) -> FloatArray:
        """Return the RMS velocity in m/s that passes through the `picks`, on the plots' time axis.

        `picks` are pairs of time in s and RMS velocity in m/s. The velocity is linear between them.
        Above the first pick and below the last, it returns smoothly to the run's result.
        """
        if not picks:
            return self.v_rms
        time = self.time.values
        pick_times, pick_v_rms = np.transpose(picks)
        # Outside the picked times, hold the ratio to the result at its value at the nearest pick.
        clamped_time = time.clip(pick_times[0], pick_times[-1])
        picked_v_rms = np.interp(clamped_time, pick_times, pick_v_rms)
        ratio = picked_v_rms / np.interp(clamped_time, time, self.v_rms)
        # The weight is 1 between the picks, and falls to 0 with the distance from them.
        fade_fraction = (abs(time - clamped_time) / _PICK_FADE_TIME).clip(0, 1)
        weight = np.cos(np.pi / 2 * fade_fraction) ** 2
        return self.v_rms * ratio**weight

    def trend_as_picks(self, name: str) -> Picks:
        """Sample the stored RMS velocity `name`, such as `v_rms_low`, as regularly spaced picks.

        Each pick is a time in s and a velocity in m/s. A missing variable gives no picks.
        """
        trend = self.read_curve(name)
        if trend is None:
            return ()
        time = self.time
        interval = min(_TREND_PICK_INTERVAL, time.end / 10)  # closer picks on a short record
        pick_times = np.arange(time.start, time.end, interval) + interval / 2
        pick_times = pick_times[pick_times < time.end].round(3)
        pick_v_rms = [
            self.run.units.round_on_screen(v_rms, decimals=0)
            for v_rms in np.interp(pick_times, time.values, trend)
        ]
        return tuple(zip(pick_times.tolist(), pick_v_rms, strict=True))

    def apply_nmo(self, gather: Gathers, v_rms: FloatArray) -> tuple[NDArray, NDArray]:
        """Correct a `gather` for normal moveout with `v_rms`, in m/s on the plots' time axis.

        Return the corrected and muted traces on (trace, time), and the time in s at which the mute
        ends on each trace.
        """
        sloth = v_rms[None] ** -2
        moveout, quartic = self._make_nmo_operator(gather, sloth)
        corrected, mute_weight = moveout.correct(sloth, quartic)
        return corrected * mute_weight, moveout.live_window[:, 0] * gather.time.step

    def trial_stacks(self, v_rms: FloatArray) -> NDArray:
        """Stack the gathers around this bin, with the velocity changed by each trial percentage.

        `v_rms` is the RMS velocity in m/s at this bin. At each neighbour it is scaled by the ratio
        of the run's result there to the run's result here, so that lateral changes are kept. The
        stacks are on (percentage, gather, time), in the order of `STACK_PERCENTAGES`.
        """
        gathers, v_rms_ratios = self._neighbours
        stacks = []
        for percentage in STACK_PERCENTAGES:
            sloth = (v_rms * v_rms_ratios * (1 + percentage / 100)) ** -2
            moveout, quartic = self._make_nmo_operator(gathers, sloth)
            stacks.append(moveout.stack(sloth, quartic))
        return np.array(stacks)

    @cached_property
    def _neighbours(self) -> tuple[Gathers, FloatArray]:
        """The gathers on the line around this bin, including this one, and their velocity ratios.

        A ratio is the run's RMS velocity at the gather divided by the run's RMS velocity at this
        bin, on (gather, time). Empty gathers are left out.
        """
        run = self.run
        bins_per_gather = run.conditioning.supergather[run.along_axis]
        bins = run.bins_around(self.bin_index, _GATHERS_PER_STACK, bins_per_gather)
        neighbours = [
            replace(self, bin_index=(row, column))
            for row, column in bins.tolist()
            if len(run.read_gather((row, column))) > 0
        ]
        v_rms_ratios = np.array([neighbour.v_rms for neighbour in neighbours]) / self.v_rms
        return concatenate_gathers([neighbour.gather for neighbour in neighbours]), v_rms_ratios

    def _make_nmo_operator(
        self, gathers: Gathers, sloth: FloatArray
    ) -> tuple[NmoOperator, QuarticTerm | None]:
        """Set up NMO for the `gathers`, with the run's mute and any anisotropy that the run found.

        `sloth` is 1 / v_rms² in (s/m)², on (gather, time). The eta and the azimuthal NMO ellipse of
        this bin are used for all the gathers. Return the operator, and the nonhyperbolic term to
        pass to it, which is None if the run has no eta.
        """
        quartic, ellipse = self._anisotropy(self.time, len(sloth))
        moveout = NmoOperator.from_conditioning(
            gathers, self.time, self.run.conditioning, sloth, quartic, ellipse
        )
        return moveout, quartic

    def _anisotropy(
        self, time: TimeAxis, gather_count: int
    ) -> tuple[QuarticTerm | None, FloatArray | None]:
        """Return the nonhyperbolic term and the NMO ellipse of this bin, on (gather, `time`).

        Each is None if the run did not find it. The values are repeated for `gather_count` gathers.
        """

        def read_for_each_gather(*names: str) -> list[FloatArray]:
            """Read the variables that the run has, repeated to the shape (gather, time)."""
            curves = self._read_available_curves(*names, time=time)
            return [np.tile(curve, (gather_count, 1)) for curve in curves]

        quartic = None
        eta_terms = read_for_each_gather("eta", "eta_denominator")
        if len(eta_terms) == 2:
            quartic = QuarticTerm(eta_terms[0], eta_terms[1])
        elif eta_terms:
            quartic = QuarticTerm.from_eta(eta_terms[0])

        ellipse = None
        if ellipse_axes := read_for_each_gather("v_fast", "v_slow", "fast_azimuth"):
            ellipse = np.array(ellipse_from_axes(*ellipse_axes))
        return quartic, ellipse
