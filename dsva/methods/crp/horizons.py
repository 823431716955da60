"""Horizon files as maps on a depth model."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from dsva.errors import InputError
from dsva.formats.cube import Cube
from dsva.formats.horizons import read_horizon
from dsva.methods.crp import tuning
from dsva.survey.units import METRES, Length
from dsva.velocity.functions import interpolate
from dsva.velocity.nodes import lattice
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Axes, Frame


def horizon_map(path: Path, units: Length, cube: Cube, frame: Frame, axes: Axes) -> Doubles:
    """The horizon's depth in m, on the lateral `axes`. Where the survey has no coordinates, x and y
    are m along and across its inlines."""
    table = read_horizon(path) * METRES[units]
    centre = cube.centre
    if not np.isfinite(centre).any():
        centre = frame.positions(1) + 1j * frame.positions(0)[:, None]
    known = np.isfinite(centre)
    nearest = KDTree(np.argwhere(known)).query(lattice(*map(np.searchsorted, frame.lines, axes)))[1]
    points = centre[known][nearest]
    wanted = np.c_[points.real, points.imag]
    away = KDTree(table[:, :2]).query(wanted)[0].min()
    if away > frame.length(0) + frame.length(1):
        raise InputError(
            f"{path} comes no nearer to the survey than {away:,.0f} m. Check its columns, which "
            "are x, y and depth, and crp.horizon_units."
        )
    if table[:, 2].min() >= axes[2][-1]:
        raise InputError(f"{path} lies below depth.max. Raise that, or check crp.horizon_units.")
    places, own = np.unique(table[:, :2], axis=0, return_inverse=True)
    depth = np.bincount(own.ravel(), table[:, 2]) / np.bincount(own.ravel())
    return interpolate(places, depth[:, None], wanted, tuning.LINE_WIDTH).reshape(len(axes[0]), -1)
