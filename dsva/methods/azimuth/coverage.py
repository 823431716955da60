"""How well the offsets and azimuths of the live traces can determine an NMO ellipse."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dsva.array_types import FloatArray
from dsva.cluster.chunks import Chunks
from dsva.cluster.packing import takes_packed_traces
from dsva.methods.azimuth import tuning
from dsva.processing.conditioning import Conditioning
from dsva.processing.moveout import NmoOperator
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Gathers
from dsva.survey.supergathers import GatherSubset
from dsva.velocity.nodes import NodeModel


@dataclass(frozen=True)
class AzimuthCoverage:
    """How much the acquisition geometry tells about velocity and the NMO ellipse at each node.

    It depends on the offsets, the azimuths and the mute, but not on the amplitudes.
    """

    moments: FloatArray
    """An information matrix for each node of the model, in s², on (inline, crossline, time, 3, 3).
    Its three parameters are log velocity and the two terms of the ellipse. Each element sums, over
    nearby traces, the product of the traveltime's derivatives with respect to two parameters. The
    mean derivative of each gather is subtracted first."""

    @classmethod
    def measure(
        cls,
        chunks: Chunks,
        model: NodeModel,
        conditioning: Conditioning,
        subset: GatherSubset | None,
    ) -> "AzimuthCoverage":
        """Measure the azimuth coverage of the gathers in `chunks`, at the nodes of a `model`.

        Only samples that survive the mute at the model's velocity count. If `subset` is None, all
        the gathers are used.
        """
        _, moments = chunks.reduce(sum_moments, model, conditioning, subset)
        return cls(moments.reshape(*model.grid.shape, 3, 3))

    @property
    def ellipse_information(self) -> FloatArray:
        """The information about the ellipse in its worst-determined direction, in s².

        It is on (inline, crossline, time), and allows for velocity being unknown too.
        """
        return _least_ellipse_information(self.moments)

    @property
    def evenness(self) -> FloatArray:
        """How evenly the azimuths are spread at each lateral node, on (inline, crossline).

        It is the information about the ellipse, summed over time, as a fraction of what evenly
        spread azimuths would give. It is 0 for a single azimuth, and about 1 for full coverage.
        """
        column_moments = self.moments.sum(axis=2)
        about_ellipse = _least_ellipse_information(column_moments)
        about_velocity = np.maximum(column_moments[..., 0, 0], 1e-12)
        return about_ellipse / about_velocity / tuning.EVEN_COVERAGE

    @property
    def velocity_information(self) -> FloatArray:
        """The information about log RMS velocity, in s², on (inline, crossline, time)."""
        return self.moments[..., 0, 0]


def _least_ellipse_information(moments: FloatArray) -> FloatArray:
    """Return the information about the worst-determined mix of the NMO ellipse's two terms.

    `moments` holds information matrices on (..., 3, 3), for log velocity and the two terms. What a
    change of velocity could explain is subtracted, which leaves the Schur complement. The result is
    the smaller eigenvalue of that 2 by 2 matrix.
    """
    about_velocity = np.maximum(moments[..., :1, :1], 1e-12)
    explained_by_velocity = moments[..., 1:, :1] * moments[..., :1, 1:] / about_velocity
    return np.linalg.eigvalsh(moments[..., 1:, 1:] - explained_by_velocity)[..., 0].clip(0)


@takes_packed_traces
def sum_moments(
    gathers: Gathers, model: NodeModel, conditioning: Conditioning, subset: GatherSubset | None
) -> tuple[float, FloatArray]:
    """Sum the information that one chunk of gathers holds about velocity and the NMO ellipse.

    Each live sample has three traveltime derivatives: with respect to log velocity and to the two
    terms of the ellipse. Their products form a 3 by 3 matrix, which is summed onto the nodes of the
    `model`. If there is a `subset`, only its gathers are used.

    Returns a total of zero, which `Chunks.reduce` requires but nothing uses, and the matrices on
    (inline node, crossline node, 9 values for each time node).
    """
    grid = model.grid
    if subset:
        gathers = subset.select(gathers)
    if not len(gathers):
        return 0.0, np.zeros((*grid.shape[:2], 9 * grid.time.size))
    time = TimeAxis(0.0, grid.time.spacing, grid.time.size)
    sloth = model.sloth(gathers.location, time.values)  # squared slowness
    nmo = NmoOperator.from_conditioning(gathers, time, conditioning, sloth)
    is_live = nmo.live_mask()

    # With t² = t0² + h, the derivative of t is -h / t for log velocity. For the ellipse's terms it
    # is that value times cos(2 azimuth) / 2 and sin(2 azimuth) / 2. The sign cancels in products.
    h = np.repeat(sloth, gathers.fold, axis=0) * gathers.offset[:, None] ** 2
    trace_count = len(h)
    azimuth_factors = np.c_[np.ones(trace_count), nmo.azimuth_harmonics / 2]
    velocity_derivative = is_live * h / np.sqrt(h + time.values**2 + 1e-9)
    derivatives = velocity_derivative[..., None] * azimuth_factors[:, None]
    del velocity_derivative

    sum_by_gather = sparse.csr_array((np.ones(trace_count), np.arange(trace_count), gathers.starts))
    sums = (sum_by_gather @ derivatives.reshape(trace_count, -1)).reshape(len(gathers), -1, 3)
    product_sums = sum_by_gather @ (derivatives[..., None] * derivatives[..., None, :]).reshape(
        trace_count, -1
    )
    # A shift of a whole gather does not change its flatness, so remove the gather's mean.
    live_fold = np.maximum(sum_by_gather @ is_live, 1)
    mean_products = sums[..., None] * sums[..., None, :] / live_fold[..., None, None]
    gather_moments = product_sums - mean_products.reshape(product_sums.shape)
    node_moments = grid.lateral_weights(gathers.location).T @ gather_moments
    return 0.0, node_moments.reshape(*grid.shape[:2], -1)
