"""Moveout without stretch: all the samples of a wavelet move as its centre does.

Stretch makes a flat event differ from offset to offset. A model can undo some of that by bending
within the wavelet, and with long offsets and a second parameter it does.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d

from dsva.processing.moveout_kernel import Floats
from dsva.survey.axes import TimeAxis
from dsva.velocity.nonhyperbolic import Nonhyperbolic
from dsva.velocity.rms_kernel import Doubles

# The stack's power is smoothed over this many dominant periods, which merges a wavelet's lobes.
_MERGED = 0.25
# Trust sets in as the stack's power goes between these multiples of what noise would give. Without
# it, a stretch with no reflections draws the curves to wherever the traces are quietest.
_CLEAR = (2.0, 6.0)


@dataclass(frozen=True)
class NonStretch:
    time: Doubles
    """The centre of the wavelet to which each (gather, output time) belongs."""
    matrix: sparse.csr_array
    """Interpolates a flattened array on those axes to these times."""
    trust: Floats
    """From zero for a wavelet that noise could have made to one for a clear reflection."""

    @classmethod
    def of(cls, sums: Floats, output: TimeAxis, frequency: float) -> "NonStretch":
        """From `Moveout.sums`. A wavelet lies between two minima of the stack's power."""
        fold, stack, _, own = sums.astype(float)
        power = (stack / np.maximum(fold, 1)) ** 2 + 1e-12
        rising = np.diff(gaussian_filter1d(power, _MERGED / frequency / output.step)) > 0
        begins = np.zeros(stack.shape, bool)
        begins[:, 0], begins[:, 1:-1] = True, rising[:, 1:] & ~rising[:, :-1]
        wavelet = np.cumsum(begins) - 1
        moment = np.bincount(wavelet, (power * np.arange(output.size)).ravel())
        centre = (moment / np.bincount(wavelet, power.ravel()))[wavelet].reshape(stack.shape)

        gain = np.bincount(wavelet, stack.ravel() ** 2) / np.bincount(wavelet, own.ravel() + 1e-9)
        trust = np.interp(gain, _CLEAR, [0, 1]).astype("f4")[wavelet].reshape(stack.shape)

        before = np.minimum(centre.astype(np.int32), output.size - 2)
        index = before + output.size * np.arange(len(stack), dtype=np.int32)[:, None]
        weights = np.dstack([1 + before - centre, centre - before])
        rows = np.arange(0, weights.size + 1, 2, dtype=np.int32)
        entries = weights.ravel(), np.dstack([index, index + 1]).ravel(), rows
        return cls(
            output.start + output.step * centre, sparse.csr_array(entries, (stack.size,) * 2), trust
        )

    def forward(self, values: Doubles) -> Doubles:
        return (self.matrix @ values.ravel()).reshape(self.time.shape)

    def adjoint(self, gradient: Floats) -> Doubles:
        return (self.matrix.T @ gradient.ravel()).reshape(self.time.shape)

    def pin(self, sloth: Doubles, quartic: Nonhyperbolic) -> tuple[Doubles, Nonhyperbolic]:
        eta, denominator = self.forward(quartic.eta), self.forward(quartic.denominator)
        return self.forward(sloth), Nonhyperbolic(eta, denominator, quartic.rate, self.time)
