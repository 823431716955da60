"""Normal moveout (NMO) correction and stacking.

This module works in seconds and metres. It converts its arguments for the compiled loops of
`dsva.processing.moveout_kernel`, which count time in samples.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dsva.array_types import BoolArray, Float32Array, FloatArray, IntArray
from dsva.jit import lanes
from dsva.processing import moveout_kernel
from dsva.processing.conditioning import Conditioning, decimation_factor
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers
from dsva.velocity.ellipse import azimuth_harmonics, sloth_coefficients
from dsva.velocity.nonhyperbolic import QuarticTerm

KernelArguments = tuple[
    Float32Array,  # traces
    float,  # start_time
    Float32Array,  # offset
    IntArray,  # starts
    Float32Array,  # live_window
    float,  # taper_length
    Float32Array,  # zero_offset_times
    Float32Array,  # sloth
    Float32Array,  # quartic
    Any,  # ellipse, which is an array or None
    Float32Array,  # harmonics
]
"""The first arguments of every moveout kernel. `dsva.processing.moveout_kernel` describes them."""

_NO_HARMONICS = np.zeros((0, 0), np.float32)
"""The empty array that a kernel receives in place of the azimuth terms if there is no ellipse."""

_ANALYSIS_STEP_IN_PERIODS = 0.4
"""The interval between the output times of the analysis, in periods of the highest frequency. This
gives 2.5 samples in a period. Above 0.5 the traces alias, and a smaller interval costs time."""


@dataclass(frozen=True)
class NmoOperator:
    """The NMO correction of some gathers, with fixed output times and a fixed mute.

    The velocity is an argument of each method, so that many trial velocities can be compared under
    the same mute. It is given as `sloth`, the squared slowness 1 / v_rms² in (s/m)², on (gather,
    output time). The moveout is hyperbolic unless a `quartic` term is given too.
    """

    gathers: Gathers
    """The gathers before the correction."""
    output_time: TimeAxis
    """The zero-offset times of the corrected traces."""
    live_window: Float32Array
    """The first and last unmuted zero-offset time of each trace, on (trace, 2). The unit is the
    sample interval of the input."""
    taper_length: float
    """The length in s of the taper at each edge of the mute."""
    ellipse: FloatArray | None = None
    """The variation of the moveout with azimuth, if any, on (2, gather, output time). It needs the
    trace header `azimuth`."""

    @classmethod
    def with_stretch_mute(
        cls,
        gathers: Gathers,
        output_time: TimeAxis,
        sloth: FloatArray,
        stretch: float,
        taper: float,
        quartic: QuarticTerm | None = None,
        ellipse: FloatArray | None = None,
    ) -> "NmoOperator":
        """Create an operator that mutes stretched samples, and samples outside the usable times.

        Parameters
        ----------
        gathers
            The gathers to correct.
        output_time
            The zero-offset times of the corrected traces.
        sloth
            The squared slowness 1 / v_rms² in (s/m)², on (gather, output time), for which the mute
            is computed. The mute does not move if the operator is later given another velocity.
        stretch
            Samples are muted where recorded time exceeds this multiple of zero-offset time.
        taper
            The length in s of the taper at each edge of the mute.
        quartic
            The nonhyperbolic term of the moveout, or None for hyperbolic moveout.
        ellipse
            The variation of the moveout with azimuth, if any. It does not affect the mute.
        """
        # This operator serves only to convert units. Its window is replaced below.
        provisional = cls(gathers, output_time, gathers.live_times, taper)
        live_window = moveout_kernel.live_windows(
            gathers.offset,
            gathers.starts,
            gathers.live_times / np.float32(gathers.time.step),
            float(stretch),
            *provisional._convert_to_samples(sloth, quartic),
        )
        return replace(provisional, live_window=live_window, ellipse=ellipse)

    @classmethod
    def from_conditioning(
        cls,
        gathers: Gathers,
        output_time: TimeAxis,
        conditioning: Conditioning,
        sloth: FloatArray,
        quartic: QuarticTerm | None = None,
        ellipse: FloatArray | None = None,
    ) -> "NmoOperator":
        """Create an operator whose stretch limit and mute taper come from the `conditioning`.

        The mute is computed for `sloth`, which is 1 / v_rms² in (s/m)² on (gather, output time),
        and for any nonhyperbolic `quartic` term. `ellipse` is any variation with azimuth.
        """
        return cls.with_stretch_mute(
            gathers,
            output_time,
            sloth,
            stretch=conditioning.settings.stretch,
            taper=conditioning.taper_length,
            quartic=quartic,
            ellipse=ellipse,
        )

    def mute_beyond_offset(self, max_offset: FloatArray) -> "NmoOperator":
        """Return a copy of the operator that also mutes the offsets beyond `max_offset`.

        `max_offset` is in m, on (gather, output time), and must increase with time. Each trace is
        muted until the time at which this limit reaches its offset.
        """
        gathers = self.gathers
        live_window = self.live_window.copy()
        times_in_samples = self.output_time.values / gathers.time.step
        gather_rows = map(slice, gathers.starts, gathers.starts[1:])
        for offset_limit, rows in zip(max_offset, gather_rows, strict=False):
            first_live = np.interp(gathers.offset[rows], offset_limit, times_in_samples)
            live_window[rows, 0] = np.maximum(live_window[rows, 0], first_live)
        return replace(self, live_window=live_window)

    def mute_before_time(self, top_time: FloatArray) -> "NmoOperator":
        """Return a copy of the operator that also mutes the zero-offset times before `top_time`.

        `top_time` holds one time in s for each gather.
        """
        first_live = np.repeat(top_time / self.gathers.time.step, self.gathers.fold)
        live_window = self.live_window.copy()
        live_window[:, 0] = np.maximum(live_window[:, 0], first_live)
        return replace(self, live_window=live_window)

    def live_mask(self) -> BoolArray:
        """Return whether each corrected sample is unmuted, on (trace, output time).

        Samples in the taper of the mute count as unmuted.
        """
        first_time, last_time = self.live_window.T[..., None] * self.gathers.time.step
        return (self.output_time.values > first_time) & (self.output_time.values < last_time)

    def kernel_arguments(
        self, sloth: FloatArray, quartic: QuarticTerm | None = None
    ) -> KernelArguments:
        """Return the first arguments of every compiled moveout loop, with times in input samples.

        `sloth` is 1 / v_rms² in (s/m)², on (gather, output time), and `quartic` is any
        nonhyperbolic term of the moveout.
        """
        gathers = self.gathers
        sample_interval = gathers.time.step
        ellipse_terms = None
        harmonics = _NO_HARMONICS
        if self.ellipse is not None:
            # At azimuth a, the sloth is A + B cos 2a + C sin 2a. The kernels take A as `sloth`, and
            # the rows of B followed by the rows of C as a second array.
            sloth, *b_and_c = sloth_coefficients(sloth, self.ellipse)
            ellipse_terms = self.kernel_buffer(2 * len(sloth))
            ellipse_terms[:, : self.output_time.size] = np.concatenate(b_and_c) / sample_interval**2
            harmonics = self.azimuth_harmonics
        zero_offset_times, kernel_sloth, kernel_quartic = self._convert_to_samples(sloth, quartic)
        return (
            gathers.traces,
            gathers.time.start / sample_interval,
            gathers.offset,
            gathers.starts,
            self.live_window,
            self.taper_length / sample_interval,
            zero_offset_times,
            kernel_sloth,
            kernel_quartic,
            ellipse_terms,
            harmonics,
        )

    def hyperbolic_arguments(
        self, sloth: FloatArray
    ) -> tuple[float, Float32Array, IntArray, Float32Array, float, Float32Array, Float32Array]:
        """Return the arrays that describe hyperbolic NMO with `sloth` (1 / v_rms²) to a kernel.

        They are the `kernel_arguments` without the traces, the eta term and the NMO ellipse.
        """
        return self.kernel_arguments(sloth)[1:8]

    @cached_property
    def azimuth_harmonics(self) -> Float32Array:
        """The values cos 2a and sin 2a for the azimuth a of each trace, on (trace, 2)."""
        return azimuth_harmonics(self.gathers.headers.get("azimuth"), len(self.gathers.offset))

    def kernel_buffer(self, *leading_shape: int) -> Float32Array:
        """Return an array of zeros on (*leading_shape, output time), for a compiled loop to fill.

        The time axis is padded to a whole number of processor vectors. Only its first
        `output_time.size` samples are results.
        """
        return np.zeros((*leading_shape, lanes.padded_length(self.output_time.size)), np.float32)

    def correct(
        self,
        sloth: FloatArray,
        quartic: QuarticTerm | None = None,
        delays: FloatArray | None = None,
    ) -> tuple[Float32Array, Float32Array]:
        """Return the NMO-corrected traces and their mute weights, both on (trace, output time).

        `sloth` is 1 / v_rms² in (s/m)², on (gather, output time), and `quartic` is any
        nonhyperbolic term. The weights go from 0 (muted) to 1 (live). They have not been applied to
        the traces, so a sample must be ignored where its weight is zero.

        `delays` holds a static shift in s for each trace, which is applied before the NMO in the
        same interpolation. The operator's mute must already allow for it.
        """
        delay_samples = np.zeros(len(self.gathers.offset), np.float32)
        if delays is not None:
            delay_samples += delays / self.gathers.time.step
        corrected, weight = self.kernel_buffer(2, len(self.gathers.traces))
        moveout_kernel.correct_traces(
            *self.kernel_arguments(sloth, quartic), delay_samples, corrected, weight
        )
        return corrected[:, : self.output_time.size], weight[:, : self.output_time.size]

    @property
    def live_fold(self) -> Float32Array:
        """The sum of the mute weights over the traces of each gather, on (gather, output time)."""
        fold = self.kernel_buffer(len(self.gathers))
        taper_samples = self.taper_length / self.gathers.time.step
        moveout_kernel.add_fold(
            self.gathers.starts, self.live_window, taper_samples, self._zero_offset_times, fold
        )
        return fold[:, : self.output_time.size]

    def stack_sums(self, sloth: FloatArray, quartic: QuarticTerm | None = None) -> Float32Array:
        """Return the four sums over each corrected gather that a stack or a semblance needs.

        With mute weights m and corrected samples r, the sums are Σ m, Σ m r, Σ m² and Σ (m r)², on
        (4, gather, output time). `sloth` is 1 / v_rms² in (s/m)², on (gather, output time), and
        `quartic` is any nonhyperbolic term.
        """
        sums = self.kernel_buffer(4, len(self.gathers))
        moveout_kernel.add_stack_sums(*self.kernel_arguments(sloth, quartic), sums)
        return sums[..., : self.output_time.size]

    def flatness_terms(
        self, sloth: FloatArray, quartic: QuarticTerm | None = None
    ) -> tuple[Float32Array, Float32Array, Float32Array]:
        """Return the numerator and the denominator of the flatness of the corrected gathers.

        Flatness is the mean correlation between different traces of a gather. It is 1 for identical
        traces, and about 0 for noise. `sloth` is 1 / v_rms² in (s/m)², on (gather, output time).
        Below, m is the mute weight, r is the corrected sample, and sums are over a gather.

        Returns
        -------
        cross_power
            The sum of the products of all pairs of different traces, (Σ m r)² - Σ (m r)², on
            (gather, output time).
        ideal_cross_power
            The cross power that identical traces of the same total power would have.
        sums
            The sums Σ m, Σ m r, Σ m² and Σ (m r)², on (4, gather, output time).
        """
        sums = self.stack_sums(sloth, quartic)
        live_fold, trace_sum, squared_weight_sum, power = sums
        # This sums the products of the weights of different traces. It is n (n - 1) for n live
        # traces.
        pair_weight = np.maximum(live_fold**2 - squared_weight_sum, 0)
        cross_power = trace_sum**2 - power
        ideal_cross_power = power * pair_weight / np.maximum(squared_weight_sum, 1e-6)
        return cross_power, ideal_cross_power, sums

    def stack(self, sloth: FloatArray, quartic: QuarticTerm | None = None) -> Float32Array:
        """Return the mean of the live NMO-corrected traces of each gather, on (gather, time).

        `sloth` is 1 / v_rms² in (s/m)², on (gather, output time), and `quartic` is any
        nonhyperbolic term. The sum is never divided by a fold below 1, so the stack fades in with
        the taper of the mute.
        """
        live_fold, trace_sum = self.stack_sums(sloth, quartic)[:2]
        return trace_sum / np.maximum(live_fold, 1)

    def _convert_to_samples(
        self, sloth: FloatArray, quartic: QuarticTerm | None
    ) -> tuple[Float32Array, Float32Array, Float32Array]:
        """Convert a moveout from seconds to input samples, as padded arrays for the compiled loops.

        Returns
        -------
        zero_offset_times
            The output times, in input samples.
        sloth
            The squared slowness 1 / v_rms² in (samples/m)², on (gather, output time).
        quartic
            An array without rows if the moveout is hyperbolic. Otherwise it has four blocks, each
            with a row for every gather: eta, the denominator D of the quartic term, eta times
            dD/d(eta), and the zero-offset time at which the moveout is evaluated.
        """
        sample_interval = self.gathers.time.step
        size = self.output_time.size
        values_and_factors = [(sloth, sample_interval**-2)]
        if quartic:
            wavelet_centre = quartic.wavelet_centre
            if wavelet_centre is None:
                wavelet_centre = self.output_time.values
            values_and_factors += [
                (quartic.eta, 1),
                (quartic.denominator, 1),
                (quartic.eta, quartic.denominator_by_eta),
                (wavelet_centre, 1 / sample_interval),
            ]

        blocks = self.kernel_buffer(len(values_and_factors), len(self.gathers))
        for block, (values, factor) in zip(blocks, values_and_factors, strict=True):
            np.multiply(values, factor, out=block[:, :size], casting="same_kind")
        blocks[..., size:] = blocks[..., size - 1 : size]  # the padding repeats the last value
        return self._zero_offset_times, blocks[0], blocks[1:].reshape(-1, blocks.shape[2])

    @property
    def _zero_offset_times(self) -> Float32Array:
        """The output times in input samples, continued to a whole number of processor vectors."""
        padded_size = lanes.padded_length(self.output_time.size)
        seconds = self.output_time.start + self.output_time.step * np.arange(padded_size)
        return (seconds / self.gathers.time.step).astype(np.float32)


def analysis_time_axis(time: TimeAxis, highest_frequency: float) -> TimeAxis:
    """Return the coarsest axis of zero-offset times that still samples `highest_frequency`, in Hz.

    The axis covers the recorded axis `time`, without any negative times. Its length is a whole
    number of processor vectors, so that the compiled loops waste no work on padding.
    """
    start = max(time.start, 0.0)
    # The compiled loops read fastest if output times are at most two decimated samples apart.
    max_step = 2 * time.step * decimation_factor(time, highest_frequency)
    step = np.clip(_ANALYSIS_STEP_IN_PERIODS / highest_frequency, time.step, max_step)
    # Adding 2 counts the first sample, and rounds the number of intervals up.
    size = lanes.padded_length(int((time.end - start) / step) + 2)
    return TimeAxis(start, (time.end - start) / (size - 1), size)
