"""A table of differential semblance, which spares most passes over the traces.

With hyperbolic moveout, the misfit J at one gather and one zero-offset time depends on a single
number, which is the sloth (1 / v_rms²) there. J is a smooth function of it. So J and its derivative
are computed only at evenly spaced sloths, and are joined by cubic Hermite interpolation.

The table keeps the two ends of the one interval, or cell, in which each sloth last lay. A descent
soon takes steps that are small beside a cell, and the traces are then hardly read. The cells are
fixed, so a result never depends on the earlier calls.
"""

from dataclasses import dataclass

import numpy as np

from dsva.array_types import Float32Array, FloatArray
from dsva.cluster.packing import as_packed
from dsva.inversion import table_kernel
from dsva.inversion.compare_traces import TraceMisfit
from dsva.processing.moveout import NmoOperator

CELL_PERIODS = 0.2
"""The moveout of the farthest live trace across one cell, in dominant periods. The interpolation
then moves a minimum by about 0.002 periods at most. That error grows as the cube of this number."""

_CENTRE_BITS = np.uint32(0xFFFFE000)
"""The bits of a float32 sloth that place the cells, to one part in a thousand. Rounding errors in
the starting model, which differ with the size of the chunks, then seldom move a cell."""


@dataclass(frozen=True)
class MisfitTable:
    """The differential semblance of all pairs of traces, at two sloths for each gather and time.

    The time axis is padded for the kernels, and sloth is in (samples/m)².
    """

    centre: Float32Array
    """The sloth in the middle of cell number 0, on (gather, time)."""
    cell_samples: float
    """The moveout of the farthest live trace across a cell, in samples."""
    stretch: float
    """The stretch mute, which decides the farthest live trace."""
    cell: Float32Array
    """The number of the cell whose ends are stored, on (gather, time). It is NaN at first."""
    ends: Float32Array
    """The derivative of the misfit and the misfit, on (gather, end of the cell, 2, time). The end
    with an even number comes first, so that neighbouring cells keep their shared end in place."""

    @classmethod
    def about(
        cls, moveout: NmoOperator, sloth: FloatArray, dominant_frequency: float, stretch: float
    ) -> "MisfitTable":
        """Start a table of the misfit near a starting velocity. No trace is read yet.

        The table divides 1 / v_rms² into intervals, called cells. Cell 0 is centred on `sloth`,
        which is the starting 1 / v_rms² in (s/m)², on (gather, output time). The width of the cells
        follows from the `dominant_frequency` in Hz, and from the `stretch` mute.
        """
        centre = moveout.hyperbolic_arguments(sloth)[-1]
        centre = (centre.view(np.uint32) & _CENTRE_BITS).view(np.float32)
        return cls(
            centre=centre,
            cell_samples=CELL_PERIODS / (dominant_frequency * moveout.gathers.time.step),
            stretch=float(stretch),
            cell=np.full_like(centre, np.nan),
            ends=np.empty((len(centre), 2, 2, centre.shape[1]), np.float32),
        )

    def interpolate(
        self, moveout: NmoOperator, sloth: FloatArray, avo_fraction: Float32Array
    ) -> TraceMisfit:
        """Return the differential semblance of all pairs of traces, and its gradient by `sloth`.

        `sloth` is 1 / v_rms² in (s/m)², on (gather, output time). Any values that the table lacks
        are computed from the traces and kept, so `moveout` and `avo_fraction` must be the same in
        every call. The result is in the units of `compare_traces`.
        """
        packed = as_packed(moveout.gathers.traces)
        results = np.empty((2, *self.centre.shape), np.float32)
        table_kernel.interpolate_misfit(
            packed.samples,
            packed.scale,
            *moveout.hyperbolic_arguments(sloth),
            avo_fraction,
            (self.centre, self.cell_samples, self.stretch, self.cell, self.ends),
            results,
        )
        return TraceMisfit(by_time=results[1], gradient=results[:1], without_avo=None)
