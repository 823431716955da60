"""Traces reflected rays up from the picks of a scan, to find how each pick depends on the model.

A small change δ ln s of the slowness s delays the reflection at offset h by

    Δt(h) = ∫ δ ln s dt

along its two rays. A scan measures only the scaling of the whole model that gives the most similar
moveout. Let T(h) be the delay for δ ln s = 1 everywhere, minus its mean over offset. The change of
log slowness that the scan would pick is then the weighted least-squares fit

    Σ w T Δt / Σ w T²

where w is the weight of each offset. All delays are first converted to shifts of vertical time in
the migrated gather. Anisotropy follows the acoustic VTI approximation of Alkhalifah (1998).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.ndimage import map_coordinates

from dsva.array_types import Float32Array, FloatArray
from dsva.imaging.traveltimes import SlownessGrid
from dsva.methods.crp import tuning
from dsva.velocity.nodes import bracketing_nodes
from dsva.velocity.volume import VolumeAxes


class RaySensitivities(NamedTuple):
    """How some picks of a migration scan depend on the slowness at the nodes of a grid."""

    matrix: sparse.csr_array
    """The derivative of each pick's log slowness with respect to each node's log slowness, on
    (pick, node). Each row adds up to one."""
    moveout_std: FloatArray
    """For each pick, the moveout in s that a unit change of log slowness causes, measured as a
    standard deviation over offset. A pick with a small value says little about velocity."""
    log_slowness_change: FloatArray
    """For each pick, the change of log slowness that best explains its residual delays."""
    distance_outside: FloatArray
    """For each pick, the distance in m by which its rays leave the grid sideways, weighted by
    their sensitivity."""
    time_at_nodes: sparse.csr_array
    """The time in s that the rays of all the picks spend near each node, on (1, node)."""


class _RayPairs(NamedTuple):
    """Reflected rays. Each has two legs, from the reflector up to the source and the receiver."""

    step_midpoints: FloatArray
    """The middle of each step in m, on (pick, angle, leg, step, y or x or z)."""
    step_times: FloatArray
    """The traveltime of each step in s, on (pick, angle, leg, step)."""
    surface_points: FloatArray
    """The point in m at which each leg reaches the surface, on (pick, angle, leg, y or x or z)."""
    obliquity: FloatArray
    """The ray's slowness along the reflector's normal, divided by the slowness of a vertical ray,
    on (pick, angle). Without anisotropy this is the cosine of the reflection angle."""


class _LocalMedium(NamedTuple):
    """The properties of the earth at the current points of some rays."""

    slowness: Float32Array
    """The inverse of the interval NMO velocity, in s/m."""
    slowness_gradient_y: Float32Array
    """The derivative of the slowness across the inlines, in s/m²."""
    slowness_gradient_x: Float32Array
    """The derivative of the slowness along the inlines, in s/m²."""
    two_eta: Float32Array
    """Twice the anellipticity eta. It is 0 without anisotropy."""
    vertical_to_nmo_ratio: Float32Array
    """The vertical velocity over the NMO velocity. It is 1 without anisotropy."""


def trace_reflection_rays(
    slowness: SlownessGrid,
    nodes: VolumeAxes,
    azimuth_sectors: FloatArray,
    reflectors: FloatArray,
    residual_moveout: FloatArray,
) -> RaySensitivities:
    """Trace the reflected rays of some picks, and find how each pick depends on the model.

    A pick of a migration scan is the scaling of the whole model that best flattens a reflection.
    So the moveout that each node's slowness causes is fitted, by least squares over offset, with
    the moveout that such a scaling causes. The measured residual delays are fitted in the same way.

    Parameters
    ----------
    slowness
        The model in which the rays are traced.
    nodes
        The positions of the grid's nodes in m: y across the inlines, x along them, and depth.
    azimuth_sectors
        On (sector, 2): an azimuth in degrees from the inline direction, and its weight.
    reflectors
        On (pick, 5): y, x and depth in m, and then the dips dz/dy and dz/dx.
    residual_moveout
        On (pick, 3, offset range): the weight of each range of offsets, its mean offset in m, and
        the reflection's residual delay there in s of vertical time.
    """
    pick_count = len(reflectors)
    offset_weights = residual_moveout[:, 0]
    offsets = residual_moveout[:, 1]
    delays = residual_moveout[:, 2]
    reflection_points = reflectors[:, :3]
    # The unit normal of each reflector points upwards, so its z component is negative.
    normal = np.c_[reflectors[:, 3:5], -np.ones(pick_count)]
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)

    # Trace one ray for each azimuth and offset. Axis 1 of the joined arrays counts those rays.
    is_3d = len(nodes[0]) > 1
    fans = [
        _trace_to_offsets(slowness, reflection_points, normal, azimuth, offsets, is_3d=is_3d)
        for azimuth in np.radians(azimuth_sectors[:, 0])
    ]
    step_midpoints = np.concatenate([fan.step_midpoints for fan in fans], axis=1)
    step_times = np.concatenate([fan.step_times for fan in fans], axis=1)
    obliquity = np.concatenate([fan.obliquity for fan in fans], axis=1)
    ray_weight = np.kron(azimuth_sectors[:, 1], offset_weights) + 1e-12
    ray_weight /= ray_weight.sum(axis=1, keepdims=True)

    # A unit change of log slowness everywhere delays each ray by its whole traveltime. Dividing by
    # the obliquity turns that delay into a shift of the image, whose mean over offset is removed.
    scaling_moveout = step_times.sum(axis=(2, 3)) / obliquity
    scaling_moveout -= (scaling_moveout * ray_weight).sum(axis=1, keepdims=True)
    moveout_variance = np.maximum((ray_weight * scaling_moveout**2).sum(axis=1), 1e-12)
    # Multiplying any shifts by these coefficients, and summing, gives the best-fitting scaling.
    fit_coefficients = ray_weight * scaling_moveout / moveout_variance[:, None]

    # The delays were measured vertically, and the cosine of the dip projects them on the normal.
    cosine_of_dip = -normal[:, 2]
    ray_delays = np.tile(delays, len(azimuth_sectors))
    log_slowness_change = (fit_coefficients * ray_delays).sum(axis=1) * cosine_of_dip

    # From here on, all steps of all rays of a pick lie along one axis.
    step_midpoints = step_midpoints.reshape(pick_count, -1, 3)
    ray_sensitivity = fit_coefficients / obliquity
    step_sensitivity = (step_times * ray_sensitivity[..., None, None]).reshape(pick_count, -1)
    weighted_times = (step_times * ray_weight[..., None, None]).reshape(pick_count, -1)
    grid_size = np.array([nodes[0][-1], nodes[1][-1]])
    step_yx = step_midpoints[..., :2]
    distance_from_grid = np.linalg.norm(step_yx - step_yx.clip(0, grid_size), axis=2)
    times_inside_grid = weighted_times * (distance_from_grid == 0)
    time_at_nodes = spread_onto_nodes(
        nodes, step_midpoints.reshape(1, -1, 3), times_inside_grid.reshape(1, -1)
    )
    return RaySensitivities(
        matrix=spread_onto_nodes(nodes, step_midpoints, step_sensitivity),
        moveout_std=moveout_variance**0.5,
        log_slowness_change=log_slowness_change,
        distance_outside=(np.abs(step_sensitivity) * distance_from_grid).sum(axis=1),
        time_at_nodes=time_at_nodes,
    )


def _trace_to_offsets(
    slowness: SlownessGrid,
    reflection_points: FloatArray,
    normal: FloatArray,
    azimuth: float,
    offsets: FloatArray,
    *,
    is_3d: bool,
) -> _RayPairs:
    """Trace the reflected rays that reach the surface at about the requested offsets.

    A trial fan of fixed reflection angles is traced first. The angle for each requested offset is
    interpolated from that fan, and the rays are traced again with those angles.

    `reflection_points` in m and the reflectors' upward unit `normal` are on (pick, y or x or z).
    `azimuth` is in radians from the inline direction, and `offsets` is in m, on (pick, offset). On
    a 2-D line the rays stay in the plane of the line.
    """
    component_across = np.sin(azimuth) if is_3d else 0.0
    horizontal_direction = np.array([component_across, np.cos(azimuth), 0])
    # The rays open along this direction, once it is projected onto the reflector.
    tangent = horizontal_direction - normal * (normal @ horizontal_direction)[:, None]
    tangent /= np.maximum(np.linalg.norm(tangent, axis=1, keepdims=True), 1e-9)

    trial_angles = np.tile(tuning.RAY_FAN_ANGLES, (len(reflection_points), 1))
    surface_points = _trace_ray_pairs(
        slowness, reflection_points, normal, tangent, trial_angles
    ).surface_points
    trial_offsets = np.linalg.norm(surface_points[:, :, 0] - surface_points[:, :, 1], axis=2)
    # Interpolation needs offsets that never decrease with angle.
    trial_offsets = np.maximum.accumulate(trial_offsets, axis=1)
    angles = np.array(
        [
            np.interp(pick_offsets, fan_offsets, tuning.RAY_FAN_ANGLES)
            for pick_offsets, fan_offsets in zip(offsets, trial_offsets, strict=True)
        ]
    )
    return _trace_ray_pairs(slowness, reflection_points, normal, tangent, angles)


def _trace_ray_pairs(
    slowness: SlownessGrid,
    reflection_points: FloatArray,
    normal: FloatArray,
    tangent: FloatArray,
    angles: FloatArray,
) -> _RayPairs:
    """Trace both legs of reflected rays from their reflection points up to the surface.

    Each leg rises in `tuning.RAY_STEPS` equal steps of depth, by the midpoint method.

    Parameters
    ----------
    slowness
        The model in which the rays are traced.
    reflection_points
        Positions in m, on (pick, y or x or z).
    normal, tangent
        Unit vectors on (pick, y or x or z). The normal points up from the reflector, and the
        tangent lies in the reflector. The two legs start in the plane of these vectors.
    angles
        The phase angles in radians between each leg and the normal, on (pick, angle).
    """
    # The two legs lean to opposite sides of the normal.
    sine = np.sin(angles)[..., None] * [-1, 1]
    cosine = np.cos(angles)[..., None]
    direction = normal[:, None, None] * cosine[..., None] + tangent[:, None, None] * sine[..., None]
    position = np.broadcast_to(reflection_points[:, None, None], direction.shape)
    step_height = position[..., 2] / tuning.RAY_STEPS
    gradients = _compute_lateral_gradients(slowness)

    medium = _sample_medium(slowness, gradients, position)
    nmo_over_phase = _nmo_over_phase_velocity(medium, cosine_from_vertical=direction[..., 2])
    obliquity = (nmo_over_phase * medium.vertical_to_nmo_ratio * cosine).mean(axis=2)
    horizontal_slowness = direction[..., :2] * (nmo_over_phase * medium.slowness)[..., None]

    step_midpoints = []
    step_times = []
    for _ in range(tuning.RAY_STEPS):
        # A trial step finds the middle of the step, where the medium is sampled for the real one.
        displacement, time = _step_upwards(horizontal_slowness, medium, step_height)
        medium = _sample_medium(slowness, gradients, position + displacement / 2)
        # A ray bends towards slower rock: its horizontal slowness changes at the rate ∇s / s.
        gradient = np.stack([medium.slowness_gradient_y, medium.slowness_gradient_x], axis=-1)
        bending_rate = gradient / medium.slowness[..., None]
        slowness_at_middle = horizontal_slowness + bending_rate * time[..., None] / 2
        displacement, time = _step_upwards(slowness_at_middle, medium, step_height)

        step_midpoints.append(position + displacement / 2)
        step_times.append(time)
        position = position + displacement
        horizontal_slowness = horizontal_slowness + bending_rate * time[..., None]
    return _RayPairs(
        step_midpoints=np.stack(step_midpoints, axis=3),
        step_times=np.stack(step_times, axis=3),
        surface_points=position,
        obliquity=obliquity,
    )


def _compute_lateral_gradients(slowness: SlownessGrid) -> list[Float32Array]:
    """Return the derivatives of the slowness across the inlines and along them, in s/m².

    Both are on the cells of the grid. The derivative across a 2-D line is zero.
    """
    gradients = []
    # The grid is on (depth, y, x), so axes 1 and 2 are the lateral ones.
    for axis in (1, 2):
        if slowness.values.shape[axis] > 1:
            gradients.append(np.gradient(slowness.values, slowness.step, axis=axis))
        else:
            gradients.append(0 * slowness.values)
    return gradients


def _sample_medium(
    slowness: SlownessGrid, gradients: list[Float32Array], points: FloatArray
) -> _LocalMedium:
    """Interpolate the slowness, its lateral `gradients` and the anisotropy linearly at `points`.

    The last axis of `points` holds y, x and depth in m. Outside the grid, the nearest value holds.
    """
    cell_yxz = np.moveaxis((points - [*slowness.origin, 0]) / slowness.step, -1, 0)
    # The grid is stored with depth first.
    cell_zyx = cell_yxz[[2, 0, 1]]
    samples = [
        map_coordinates(field, cell_zyx, order=1, mode="nearest")
        for field in (slowness.values, *gradients, *slowness.anisotropy)
    ]
    # Without anisotropy, eta is 0 and the vertical velocity equals the NMO velocity.
    if not len(slowness.anisotropy):
        samples += [np.zeros_like(samples[0]), np.ones_like(samples[0])]
    return _LocalMedium(*samples)


def _nmo_over_phase_velocity(medium: _LocalMedium, cosine_from_vertical: FloatArray) -> FloatArray:
    """Return the NMO velocity divided by the phase velocity of a P wave in a VTI medium.

    `cosine_from_vertical` is the cosine of the angle between the vertical and the normal of the
    wavefront. The acoustic approximation is used. Without anisotropy the result is 1.
    """
    sine_squared = 1 - cosine_from_vertical**2
    vertical_term = (medium.vertical_to_nmo_ratio * cosine_from_vertical) ** 2
    elliptic_term = (1 + medium.two_eta) * sine_squared + vertical_term
    anelliptic_term = 4 * medium.two_eta * sine_squared * vertical_term
    return np.sqrt(2 / (elliptic_term + np.sqrt(elliptic_term**2 - anelliptic_term)))


def _step_upwards(
    horizontal_slowness: FloatArray, medium: _LocalMedium, step_height: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Move rays up by `step_height` m in straight lines, through a locally uniform VTI medium.

    `horizontal_slowness` is the ray parameter p in s/m, with its y and x components on the last
    axis. Returns the displacement in m, with y, x and z on the last axis, and the traveltime in s.
    """
    v_ratio = medium.vertical_to_nmo_ratio
    # This is p times the NMO velocity. Without anisotropy it is the sine of the ray's angle from
    # the vertical, and `cosine` below is the cosine of that angle.
    sine = horizontal_slowness / medium.slowness[..., None]
    # A ray that would turn horizontal is kept just steep enough to go on rising.
    max_sine_squared = (1 - tuning.MIN_RAY_COSINE**2) / (1 + medium.two_eta)
    sine_squared = np.minimum((sine**2).sum(axis=-1), max_sine_squared)
    anelliptic_factor = 1 - medium.two_eta * sine_squared
    cosine = np.sqrt(1 - sine_squared / anelliptic_factor)
    # Without anisotropy this is the length of the step.
    length = step_height / (v_ratio * cosine * anelliptic_factor**2)
    # The time is the vertical slowness times the height, plus p times the horizontal distance.
    time = medium.slowness * (step_height * cosine / v_ratio + sine_squared * length)
    displacement = np.concatenate([sine * length[..., None], -step_height[..., None]], axis=-1)
    return displacement, time


def spread_onto_nodes(
    nodes: VolumeAxes, points: FloatArray, values: FloatArray
) -> sparse.csr_array:
    """Share values at scattered points among the surrounding nodes of a grid, with linear weights.

    `values` is on (row, point), and `points` is in m, on (row, point, y or x or z). `nodes` holds
    the grid's y, x and z positions in m. The result is a sparse matrix on (row, flat node index),
    in which each row adds up the shares of all its points.
    """
    # Each axis that has several nodes doubles the number of nodes that a point touches.
    node_index = np.zeros((values.size, 1), int)
    shares = values.reshape(-1, 1)
    for axis, positions in enumerate(nodes):
        if len(positions) > 1:
            neighbours, weights = bracketing_nodes(positions, points[..., axis].ravel())
            node_index = node_index[:, :, None] * len(positions) + neighbours[:, None]
            node_index = node_index.reshape(values.size, -1)
            shares = (shares[:, :, None] * weights[:, None]).reshape(values.size, -1)
    row_count = len(values)
    row_starts = np.arange(0, node_index.size + 1, node_index.size // row_count)
    node_count = int(np.prod([len(positions) for positions in nodes]))
    matrix = sparse.csr_array(
        (shares.ravel(), node_index.ravel(), row_starts), shape=(row_count, node_count)
    )
    matrix.sum_duplicates()
    return matrix
