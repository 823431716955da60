"""How each pick depends on the model: fans of reflected rays, traced up from the picks."""

import numpy as np
from scipy import sparse
from scipy.ndimage import map_coordinates

from dsva.imaging.traveltimes import Slowness
from dsva.velocity.nodes import neighbours
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Axes

_STEPS, _OFFSETS = 20, 6
_FAN = np.radians(np.linspace(0, 66, 8))
# Rays that would turn are held at this cosine.
_FLATTEST = 0.15


def sensitivities(
    slowness: Slowness, nodes: Axes, azimuths: Doubles, nearest: float, picks: Doubles
) -> tuple[sparse.csr_array, Doubles, Doubles]:
    """The change of a pick's log slowness with that at the `nodes`, which are in m, as rows that
    add up to one. Then each pick's spread of times with offset, in s for a unit of log slowness;
    and how much it depends on the earth beyond the nodes.

    `picks` has rows of y, x, depth, dip along x, and largest offset. A scan finds the member whose
    moveout is the nearest, so the moveout of each change is projected on that of a scaling.
    """
    point, dip, farthest = picks[:, :3], picks[:, 3], picks[:, 4]
    normal = np.c_[0 * dip, dip, 0 * dip - 1] / np.hypot(dip, 1)[:, None]
    fraction = (np.arange(_OFFSETS) + 0.5) / _OFFSETS
    wanted = nearest + np.maximum(farthest - nearest, 1)[:, None] * fraction
    paths, times, cosines = [], [], []
    for azimuth in np.radians(azimuths[:, 0]):
        heading = np.array([np.sin(azimuth) * (len(nodes[0]) > 1), np.cos(azimuth), 0])
        tangent = heading - normal * (normal @ heading)[:, None]
        tangent /= np.maximum(np.linalg.norm(tangent, axis=1, keepdims=True), 1e-9)
        ends = _pairs(slowness, point, normal, tangent, _FAN + 0 * dip[:, None])[2]
        offset = np.maximum.accumulate(
            np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2), axis=1
        )
        angle = np.array([np.interp(*pair, _FAN) for pair in zip(wanted, offset, strict=True)])
        path, time, _ = _pairs(slowness, point, normal, tangent, angle)
        paths.append(path)
        times.append(time)
        cosines.append(np.cos(angle))
    path, time, cosine = (np.concatenate(parts, axis=1) for parts in (paths, times, cosines))
    weight = np.repeat(azimuths[:, 1], _OFFSETS) / (azimuths[:, 1].sum() * _OFFSETS)
    moveout = time.sum(axis=(2, 3)) / cosine
    moveout -= (moveout @ weight)[:, None]
    variance = np.maximum(moveout**2 @ weight, 1e-12)
    pull = time * (weight * moveout / cosine / variance[:, None])[..., None, None]
    path, pull = path.reshape(len(picks), -1, 3), pull.reshape(len(picks), -1)
    ends = np.array([axis[-1] for axis in nodes[:2]])
    beyond = np.linalg.norm(path[..., :2] - path[..., :2].clip(0, ends), axis=2)
    return _onto(nodes, path, pull), variance**0.5, (np.abs(pull) * beyond).sum(axis=1)


def _pairs(
    slowness: Slowness, point: Doubles, normal: Doubles, tangent: Doubles, angle: Doubles
) -> tuple[Doubles, Doubles, Doubles]:
    """On (pick, angle, leg): the middles of the steps, their times, and where the rays emerge."""
    sine, cosine = np.sin(angle)[..., None] * [-1, 1], np.cos(angle)[..., None]
    direction = normal[:, None, None] * cosine[..., None] + tangent[:, None, None] * sine[..., None]
    at = np.broadcast_to(point[:, None, None], direction.shape)
    rise = at[..., 2] / _STEPS
    fields = [slowness.values] + [
        np.gradient(slowness.values, slowness.step, axis=axis)
        if slowness.values.shape[axis] > 1
        else 0 * slowness.values
        for axis in (1, 2)
    ]

    def sample(where: Doubles) -> Doubles:
        cells = np.moveaxis((where - [*slowness.origin, 0]) / slowness.step, -1, 0)[[2, 0, 1]]
        return np.array([map_coordinates(f, cells, order=1, mode="nearest") for f in fields])

    def step(sideways: Doubles, own: Doubles) -> tuple[Doubles, Doubles]:
        """The move and the length of one, with this horizontal slowness."""
        sines = sideways / own[..., None]
        length = rise / np.sqrt(np.maximum(1 - (sines**2).sum(axis=-1), _FLATTEST**2))
        return np.concatenate([sines * length[..., None], -rise[..., None]], axis=-1), length

    local = sample(at)
    sideways, middles, times = direction[..., :2] * local[0][..., None], [], []
    for _ in range(_STEPS):
        move, length = step(sideways, local[0])
        local = sample(at + move / 2)
        turn = np.moveaxis(local[1:], 0, -1)
        move, length = step(sideways + turn * length[..., None] / 2, local[0])
        middles.append(at + move / 2)
        times.append(length * local[0])
        at, sideways = at + move, sideways + turn * length[..., None]
    return np.stack(middles, axis=3), np.stack(times, axis=3), at


def _onto(nodes: Axes, points: Doubles, values: Doubles) -> sparse.csr_array:
    """Spread each row's `values` from their `points` to the nodes around those."""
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
