"""How each pick depends on the model: fans of reflected rays, traced up from the picks."""

import numpy as np
from scipy import sparse
from scipy.ndimage import map_coordinates

from dsva.imaging.traveltimes import Slowness
from dsva.methods.crp import tuning
from dsva.velocity.nodes import neighbours
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Axes


def sensitivities(
    slowness: Slowness, nodes: Axes, azimuths: Doubles, nearest: float, picks: Doubles
) -> tuple[sparse.csr_array, Doubles, Doubles]:
    """Three results for the picks. The first is the (pick, node) matrix of the derivative of a
    pick's log slowness by that at the `nodes`, which are in m; its rows add up to one. The second
    is the standard deviation over offset of the time shift, in s for a unit of log slowness. The
    third is the distance in m that the rays run beyond the nodes, weighted by sensitivity.

    `picks` has rows of y, x, depth, the dips along y and x, and largest offset. A scan finds the
    member whose moveout is the nearest, so the moveout of each change is projected on that of a
    scaling.
    """
    point, normal, farthest = picks[:, :3], np.c_[picks[:, 3:5], -np.ones(len(picks))], picks[:, 5]
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    fraction = (np.arange(tuning.RAY_OFFSETS) + 0.5) / tuning.RAY_OFFSETS
    wanted = nearest + np.maximum(farthest - nearest, 1)[:, None] * fraction
    paths, times, cosines = [], [], []
    for azimuth in np.radians(azimuths[:, 0]):
        heading = np.array([np.sin(azimuth) * (len(nodes[0]) > 1), np.cos(azimuth), 0])
        tangent = heading - normal * (normal @ heading)[:, None]
        tangent /= np.maximum(np.linalg.norm(tangent, axis=1, keepdims=True), 1e-9)
        ends = _pairs(slowness, point, normal, tangent, np.tile(tuning.RAY_FAN, (len(picks), 1)))[2]
        offset = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
        offset = np.maximum.accumulate(offset, axis=1)
        pairs = zip(wanted, offset, strict=True)
        angle = np.array([np.interp(*pair, tuning.RAY_FAN) for pair in pairs])
        path, time, _ = _pairs(slowness, point, normal, tangent, angle)
        paths.append(path)
        times.append(time)
        cosines.append(np.cos(angle))
    path, time, cosine = (np.concatenate(parts, axis=1) for parts in (paths, times, cosines))
    weight = np.repeat(azimuths[:, 1] / (azimuths[:, 1].sum() * len(fraction)), len(fraction))
    moveout = time.sum(axis=(2, 3)) / cosine
    moveout -= (moveout @ weight)[:, None]
    variance = np.maximum(moveout**2 @ weight, 1e-12)
    derivative = time * (weight * moveout / cosine / variance[:, None])[..., None, None]
    path, derivative = path.reshape(len(picks), -1, 3), derivative.reshape(len(picks), -1)
    ends = np.array([axis[-1] for axis in nodes[:2]])
    beyond = np.linalg.norm(path[..., :2] - path[..., :2].clip(0, ends), axis=2)
    return _onto(nodes, path, derivative), variance**0.5, (np.abs(derivative) * beyond).sum(axis=1)


def _pairs(
    slowness: Slowness, point: Doubles, normal: Doubles, tangent: Doubles, angle: Doubles
) -> tuple[Doubles, Doubles, Doubles]:
    """Rays that reflect at each `angle`, in radians from the `normal`. On (pick, angle, leg): the
    middles of the steps as (y, x, z) in m, the steps' times in s, and where the rays emerge."""
    sine, cosine = np.sin(angle)[..., None] * [-1, 1], np.cos(angle)[..., None]
    direction = normal[:, None, None] * cosine[..., None] + tangent[:, None, None] * sine[..., None]
    at = np.broadcast_to(point[:, None, None], direction.shape)
    rise = at[..., 2] / tuning.RAY_STEPS
    fields = [values := slowness.values]
    for axis in (1, 2):
        varies = values.shape[axis] > 1
        fields.append(np.gradient(values, slowness.step, axis=axis) if varies else 0 * values)

    def sample(where: Doubles) -> Doubles:
        """The slowness at these points, and its derivatives by y and x."""
        cells = np.moveaxis((where - [*slowness.origin, 0]) / slowness.step, -1, 0)[[2, 0, 1]]
        return np.array([map_coordinates(f, cells, order=1, mode="nearest") for f in fields])

    def step(sideways: Doubles, own: Doubles) -> tuple[Doubles, Doubles]:
        """The displacement and the length of one step up, with this horizontal slowness."""
        sines = sideways / own[..., None]
        length = rise / np.sqrt(np.maximum(1 - (sines**2).sum(axis=-1), tuning.LEAST_COSINE**2))
        return np.concatenate([sines * length[..., None], -rise[..., None]], axis=-1), length

    local = sample(at)
    sideways, middles, times = direction[..., :2] * local[0][..., None], [], []
    for _ in range(tuning.RAY_STEPS):
        move, length = step(sideways, local[0])
        local = sample(at + move / 2)
        turn = np.moveaxis(local[1:], 0, -1)
        move, length = step(sideways + turn * length[..., None] / 2, local[0])
        middles.append(at + move / 2)
        times.append(length * local[0])
        at, sideways = at + move, sideways + turn * length[..., None]
    return np.stack(middles, axis=3), np.stack(times, axis=3), at


def _onto(nodes: Axes, points: Doubles, values: Doubles) -> sparse.csr_array:
    """The (row, node) matrix that spreads each row's `values` linearly from their `points`."""
    index, weight = np.zeros((values.size, 1), int), values.reshape(-1, 1)
    for k, axis in enumerate(nodes):
        if len(axis) > 1:
            near, fraction = neighbours(axis, points[..., k].ravel())
            index = (index[:, :, None] * len(axis) + near[:, None]).reshape(values.size, -1)
            weight = (weight[:, :, None] * fraction[:, None]).reshape(values.size, -1)
    rows = np.arange(0, index.size + 1, index.size // len(values))
    shape = len(values), int(np.prod([len(axis) for axis in nodes]))
    matrix = sparse.csr_array((weight.ravel(), index.ravel(), rows), shape=shape)
    matrix.sum_duplicates()
    return matrix
