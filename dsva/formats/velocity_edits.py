"""Read a velocity field that the user may have edited, so that no stale variable is ever used.

RMS and interval velocity describe one field. They are related by the formula of Dix (1955):

    t v_rms² = ∫ v_interval² dt

If a user edits one of them, the other becomes stale. dsva therefore saves a checksum of each at
every bin. Where only one checksum has changed, the other velocity is computed again as it is read.
The checksums are maps, so they stay valid when the user selects some of the bins.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid

from dsva.array_types import BoolArray, FloatArray
from dsva.errors import InputError
from dsva.formats import store

CHECKSUM_NAMES = ("v_rms_checksum", "v_interval_checksum", "time_checksum", "dix_misfit")
"""The maps that record the state in which dsva left the velocity."""

_VELOCITY_NAMES = ("v_rms", "v_interval")
"""The two velocities, each of which can be computed from the other."""

_CALIBRATED_NAMES = ("v_vertical", "depth_at_time")
"""The variables that come from the velocity together with wells or with Thomsen's delta. They
cannot be computed again from the Dataset alone."""

_CHECKSUM_TOLERANCE = 1e-10
"""The relative change of a checksum that counts as an edit. It is far above the rounding error of
the sum, and below the effect of 1 m/s at one sample."""

_MAX_DIX_MISFIT = 0.002
"""The relative error of RMS velocity up to which the two velocities agree. It is about the error of
the best picks."""

_GOLDEN_RATIO = (1 + 5**0.5) / 2
"""The step between the weights of a checksum. Its multiples never repeat their fractional part."""


class _Edits(NamedTuple):
    """Maps on (inline, crossline) that say what has changed since dsva wrote a velocity field."""

    v_rms: BoolArray
    v_interval: BoolArray
    time: BoolArray
    """True where the time axis has changed, in which case the other checksums say nothing."""


def compute_checksums(time: FloatArray, volumes: Mapping[str, NDArray]) -> dict[str, FloatArray]:
    """Return the maps that are saved with a velocity field, by name.

    `volumes` holds the field's variables on (inline, crossline, time), and `time` is in s. The
    result is empty unless they include both RMS and interval velocity.
    """
    if not all(name in volumes for name in _VELOCITY_NAMES):
        return {}
    v_rms = volumes["v_rms"].astype(np.float32).astype(float)
    v_interval = volumes["v_interval"].astype(np.float32).astype(float)
    return {
        "v_rms_checksum": _checksum(v_rms),
        "v_interval_checksum": _checksum(v_interval),
        "time_checksum": np.full(v_rms.shape[:2], _checksum(time)),
        "dix_misfit": _dix_misfit(time, v_rms, v_interval),
    }


def distrust_without_checksums(dataset: xr.Dataset) -> xr.Dataset:
    """Return a user's Dataset with checksums that match nothing, if it has none.

    Its two velocities are then read only where they agree with each other.
    """
    if all(name in dataset for name in CHECKSUM_NAMES):
        return dataset
    zero = xr.DataArray(0.0)
    return dataset.assign(dict.fromkeys(CHECKSUM_NAMES, zero))


def variables_to_read(dataset: xr.Dataset, *names: str) -> list[str]:
    """Return the variables of the `dataset` that `read_current` needs in order to read `names`."""
    needed = set(names)
    if needed & {*_VELOCITY_NAMES, *_CALIBRATED_NAMES}:
        needed |= {*_VELOCITY_NAMES, *CHECKSUM_NAMES}
    return sorted(needed & set(map(str, dataset)))


def is_edited(dataset: xr.Dataset) -> bool:
    """Return whether the user has edited the velocity at any bin. Inlines are read one by one."""
    if not all(name in dataset for name in CHECKSUM_NAMES):
        return False
    for row in range(dataset.sizes["inline"]):
        line = dataset.isel(inline=[row])
        velocities = {name: _load(line, name) for name in _VELOCITY_NAMES if name in line}
        edits = _find_edits(line, velocities)
        if ((edits.v_rms | edits.v_interval) & ~edits.time).any():
            return True
    return False


def read_current(dataset: xr.Dataset, name: str) -> FloatArray:
    """Return the variable `name` on (inline, crossline, sample), with the user's edits followed.

    The whole `dataset` is read, so select the bins first. RMS or interval velocity is computed from
    the other wherever only that other has been edited, and everywhere if it is missing.

    Raises `InputError` if the variable is stale and cannot be computed again, or if the two
    velocities disagree and the checksums do not show which was edited.
    """
    if name not in (*_VELOCITY_NAMES, *_CALIBRATED_NAMES) or "time" not in dataset.dims:
        return _load(dataset, name)
    has_checksums = all(checksum in dataset for checksum in CHECKSUM_NAMES)
    if name in dataset and not has_checksums:
        return _load(dataset, name)

    source = dataset.encoding.get("source", "The velocity field")
    time = dataset.time.values.astype(float)
    velocities = {key: _load(dataset, key) for key in _VELOCITY_NAMES if key in dataset}
    if not velocities:
        raise InputError(f"{source} has neither v_rms nor v_interval. Give a velocity field.")
    if name == "v_interval" and name not in velocities:
        return _interval_from_rms(time, velocities["v_rms"], source)
    if name == "v_rms" and name not in velocities:
        return _rms_from_interval(time, velocities["v_interval"], velocities["v_interval"])

    edits = _find_edits(dataset, velocities)
    if len(velocities) == len(_VELOCITY_NAMES):
        _require_agreement(dataset, velocities, edits.v_rms & edits.v_interval)
    if name in _CALIBRATED_NAMES:
        if ((edits.v_rms | edits.v_interval) & ~edits.time).any():
            raise InputError(
                f"{source}: the velocity has been edited since {name} was computed from it. Drop "
                "v_vertical and depth_at_time, or run again with the edited field as start.file."
            )
        return _load(dataset, name)

    values = velocities[name]
    if name == "v_rms" and (is_stale := edits.v_interval & ~edits.v_rms).any():
        v_interval = velocities["v_interval"][is_stale]
        values[is_stale] = _rms_from_interval(time, v_interval, values[is_stale])
    if name == "v_interval" and (is_stale := edits.v_rms & ~edits.v_interval).any():
        values[is_stale] = _interval_from_rms(time, velocities["v_rms"][is_stale], source)
    return values


def _load(dataset: xr.Dataset, name: str) -> FloatArray:
    """Return a new float64 array of a variable, with inline and crossline as its first axes."""
    sizes = {axis: dataset.sizes[axis] for axis in ("inline", "crossline")}
    variable = dataset.variables[name]
    with store.report_damage(dataset.encoding.get("source", "The velocity field")):
        # This may run within a task, which must not wait for other tasks of the same cluster.
        variable = variable.compute(scheduler="synchronous")
    return variable.set_dims(sizes | dict(variable.sizes)).values.astype(float)


def _checksum(values: FloatArray) -> FloatArray:
    """Return a mean along the last axis with uneven weights, so that edits are unlikely to cancel.

    Unlike a hash, it changes little when the values change little, so fields can be compared.
    """
    weights = 1 + np.arange(values.shape[-1]) * _GOLDEN_RATIO % 1
    return (values * weights).sum(axis=-1) / weights.sum()


def _find_edits(dataset: xr.Dataset, velocities: Mapping[str, FloatArray]) -> _Edits:
    """Compare the `velocities` and the time axis of a Dataset with its saved checksums."""

    def has_changed(name: str, values: FloatArray) -> BoolArray:
        """Return True at the bins where the checksum of these values is not the saved one."""
        saved = _load(dataset, f"{name}_checksum")
        return ~np.isclose(_checksum(values), saved, _CHECKSUM_TOLERANCE, atol=0, equal_nan=True)

    is_other_time = has_changed("time", dataset.time.values.astype(float))
    changes = {name: has_changed(name, values) for name, values in velocities.items()}
    unchanged = np.zeros_like(is_other_time)
    return _Edits(
        changes.get("v_rms", unchanged), changes.get("v_interval", unchanged), is_other_time
    )


def _require_agreement(
    dataset: xr.Dataset, velocities: Mapping[str, FloatArray], is_checked: BoolArray
) -> None:
    """Raise `InputError` if RMS and interval velocity disagree at any bin where `is_checked`."""
    time = dataset.time.values.astype(float)
    misfit = _dix_misfit(time, *(velocities[name][is_checked] for name in _VELOCITY_NAMES))
    # Where RMS velocity was picked, the interval velocity is only a fit to it. That misfit counts
    # twice, because a shortened time axis may start at the largest misfit of the opposite sign.
    allowed_misfit = _MAX_DIX_MISFIT + 2 * _load(dataset, "dix_misfit")[is_checked]
    if (misfit > allowed_misfit).any():
        source = dataset.encoding.get("source", "The velocity field")
        raise InputError(
            f"{source}: v_rms and v_interval disagree by up to {np.nanmax(misfit):.1%}, and dsva "
            "cannot tell which is right. Remove the other one with drop_vars."
        )


def _dix_misfit(time: FloatArray, v_rms: FloatArray, v_interval: FloatArray) -> FloatArray:
    """Return the largest relative error of `v_rms` along the last axis, if `v_interval` is right.

    Interval velocity may jump anywhere between two samples, and the error that this can cause is
    not counted.
    """
    error = np.abs(_rms_from_interval(time, v_interval, v_rms) ** 2 - v_rms**2)[..., 1:] * time[1:]
    sampling_error = np.cumsum(np.abs(np.diff(v_interval**2)) * np.diff(time) / 2, axis=-1)
    scale = 2 * time[1:] * v_rms[..., 1:] ** 2
    misfit = np.divide(error - sampling_error, scale, out=np.zeros_like(scale), where=scale > 0)
    return misfit.max(axis=-1, initial=0)


def _rms_from_interval(time: FloatArray, v_interval: FloatArray, v_rms: FloatArray) -> FloatArray:
    """Return the RMS velocity of `v_interval`, along the last axis.

    Only the first sample of `v_rms` is used. It stands for the layers above the first time.
    """
    integral = v_rms[..., :1] ** 2 * time[0] + cumulative_trapezoid(v_interval**2, time, initial=0)
    return np.sqrt(np.divide(integral, time, out=v_interval**2, where=time > 0).clip(min=0))


def _interval_from_rms(time: FloatArray, v_rms: FloatArray, source: str) -> FloatArray:
    """Return interval velocity by Dix's formula, along the last axis.

    Raises `InputError`, which names `source`, where `v_rms` falls too fast to have one.
    """
    v_squared = np.gradient(time * v_rms**2, time, axis=-1)
    is_impossible = v_squared <= 0
    if is_impossible.any():
        first_time = time[np.nonzero(is_impossible)[-1].min()]
        raise InputError(
            f"{source}: v_rms falls so fast at {first_time:g} s that no interval velocity can give "
            "it. Taper the edit in time. For start.file, you may instead set start.quantity=v_rms."
        )
    return np.sqrt(v_squared)
