"""Normal moveout and stacking, in seconds and metres, over the kernels that count in samples."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dsva.jit import lanes
from dsva.processing import moveout_kernel
from dsva.processing.conditioning import decimation
from dsva.processing.moveout_kernel import Floats
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers
from dsva.velocity.nonhyperbolic import Nonhyperbolic
from dsva.velocity.rms_kernel import Doubles

Arguments = tuple[Floats, float, Floats, NDArray[np.int64], Floats, float, Floats, Floats, Floats]


@dataclass(frozen=True)
class Moveout:
    """Gathers, the zero-offset times to correct them to, and a mute that stays where it is.

    `sloth` is always 1 / v_rms² in (s/m)², on (gather, output time). Without a `quartic`, moveout
    is hyperbolic.
    """

    gathers: Gathers
    output: TimeAxis
    window: Floats
    taper: float

    @classmethod
    def muted(
        cls,
        gathers: Gathers,
        output: TimeAxis,
        sloth: Doubles,
        stretch: float,
        taper: float,
        quartic: Nonhyperbolic | None = None,
    ) -> "Moveout":
        """Mute what `sloth` stretches too far, or moves in from outside the usable times."""
        open_ended = cls(gathers, output, gathers.recorded, taper)
        window = moveout_kernel.live_windows(
            gathers.offset,
            gathers.starts,
            gathers.recorded / np.float32(gathers.time.step),
            float(stretch),
            *open_ended._in_samples(sloth, quartic),
        )
        return replace(open_ended, window=window)

    def within(self, reach: Doubles) -> "Moveout":
        """Also mute offsets beyond `reach`, which grows with output time."""
        gathers, window = self.gathers, self.window.copy()
        times = self.output.values / gathers.time.step
        for own, rows in zip(reach, map(slice, gathers.starts, gathers.starts[1:]), strict=False):
            window[rows, 0] = np.maximum(
                window[rows, 0], np.interp(gathers.offset[rows], own, times)
            )
        return replace(self, window=window)

    def live(self) -> NDArray[np.bool_]:
        """On (trace, output time)."""
        first, last = self.window.T[..., None] * self.gathers.time.step
        return (self.output.values > first) & (self.output.values < last)

    def arguments(self, sloth: Doubles, quartic: Nonhyperbolic | None = None) -> Arguments:
        """The leading arguments of every moveout kernel."""
        gathers, step = self.gathers, self.gathers.time.step
        recording = gathers.traces, gathers.time.start / step, gathers.offset, gathers.starts
        return *recording, self.window, self.taper / step, *self._in_samples(sloth, quartic)

    def buffer(self, *leading: int) -> Floats:
        """Zeros for a kernel to fill. Only the first `output.size` of each row have meaning."""
        return np.zeros((*leading, lanes.padded(self.output.size)), np.float32)

    def correct(
        self, sloth: Doubles, quartic: Nonhyperbolic | None = None
    ) -> tuple[Floats, Floats]:
        """The corrected traces before the mute, and the mute's weights."""
        flat, weight = both = self.buffer(2, len(self.gathers.traces))
        moveout_kernel.correct(*self.arguments(sloth, quartic), flat, weight)
        return both[0, :, : self.output.size], both[1, :, : self.output.size]

    def sums(self, sloth: Doubles, quartic: Nonhyperbolic | None = None) -> Floats:
        """Sums over each gather of m, m r, m² and (m r)², for mute m and corrected traces r."""
        sums = self.buffer(4, len(self.gathers))
        moveout_kernel.add_sums(*self.arguments(sloth, quartic), sums)
        return sums[..., : self.output.size]

    def shared(
        self, sloth: Doubles, quartic: Nonhyperbolic | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Over the pairs of traces: their products, and what those would be if all were alike.
        The ratio of the two is the flatness. Last come the `sums`."""
        live, total, squares, power = sums = self.sums(sloth, quartic)
        pairs = np.maximum(live**2 - squares, 0)
        return total**2 - power, power * pairs / np.maximum(squares, 1e-6), sums

    def stack(self, sloth: Doubles, quartic: Nonhyperbolic | None = None) -> Floats:
        """The mean of the live traces. Under one live trace, the mute's taper stays."""
        fold, total = self.sums(sloth, quartic)[:2]
        return total / np.maximum(fold, 1)

    def _in_samples(
        self, sloth: Doubles, quartic: Nonhyperbolic | None
    ) -> tuple[Floats, Floats, Floats]:
        step, size = self.gathers.time.step, self.output.size
        terms = [(sloth, step**-2)]
        if quartic:
            anchor = self.output.values if quartic.anchor is None else quartic.anchor
            terms += [
                (quartic.eta, 1),
                (quartic.denominator, 1),
                (quartic.eta, quartic.rate),
                (anchor, 1 / step),
            ]
        scaled = self.buffer(len(terms), len(self.gathers))
        for block, term in zip(scaled, terms, strict=True):
            np.multiply(*term, out=block[:, :size], casting="same_kind")
        scaled[..., size:] = scaled[..., size - 1 : size]
        times = self.output.start + self.output.step * np.arange(scaled.shape[2])
        return (times / step).astype(np.float32), scaled[0], scaled[1:].reshape(-1, len(times))


def analysis_axis(time: TimeAxis, highest: float) -> TimeAxis:
    """The sparsest output times that still sample `highest` Hz: 2.5 to its period, and no more
    than two of the filtered traces' samples apart, which the kernels read fastest."""
    first = max(time.start, 0.0)
    step = np.clip(0.4 / highest, time.step, 2 * time.step * decimation(time, highest))
    size = lanes.padded(int((time.end - first) / step) + 2)
    return TimeAxis(first, (time.end - first) / (size - 1), size)
