"""Statics and the datum as the velocity store holds them, for all that is made from it later."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dsva.errors import InputError
from dsva.formats import store
from dsva.formats.cube import Cube
from dsva.processing.statics import Datum, Statics, with_statics
from dsva.processing.wrapped import Wrapped
from dsva.survey.gathers import Source
from dsva.survey.stations import Stations
from dsva.survey.units import METRES, SYMBOL, Length
from dsva.velocity.nodes import NodeGrid, TimeNodes


def on_floating_datum(cube: Cube, statics: Statics) -> Source:
    """The gathers of the `cube`, with the `statics` applied unless they were before migration."""
    if cube.migrated:
        return cube
    if not statics.shifts:
        return cube.carrying(statics.headers)
    if "header" not in cube.dataset:
        raise InputError(f"{cube.name} lack their headers, which the statics need. Keep `header`.")
    return Wrapped(cube.carrying(statics.headers), with_statics, (statics,))


def as_analysed(cube: Cube, statics: Statics, fields: xr.Dataset) -> Source:
    """The gathers `on_floating_datum`, with any headers that the moveout of the `fields` needs."""
    if "v_fast" not in fields:
        return on_floating_datum(cube, statics)
    if "azimuth" not in cube.dataset and (fields.v_fast[0, 0] != fields.v_slow[0, 0]).any():
        raise InputError(f"{cube.name} lack `azimuth`, which the NMO ellipse needs. Keep it.")
    return on_floating_datum(cube.carrying(frozenset({"azimuth"})), statics)


def saved(statics: Statics, listed: bool = False) -> tuple[dict[str, NDArray], dict[str, Any]]:
    """The variables and the attributes that hold the `statics`. Stations are kept if they shift
    traces, or are to be `listed` anyway."""
    arrays: dict[str, Any] = {}
    attributes = {}
    if datum := statics.datum:
        arrays["floating_datum"] = datum.floating
        attributes["datum"] = {
            "elevation": datum.elevation,
            "replacement_velocity": datum.velocity,
            "final": datum.final,
            "applied_by": datum.origin,
        }
    if (stations := statics.stations) and (statics.shifts or listed):
        arrays |= {
            "station_x": stations.position.real,
            "station_y": stations.position.imag,
            "station_is_source": np.arange(len(stations)) < stations.sources,
            "station_elevation": stations.elevation,
            "station_depth": stations.depth,
            "station_fold": stations.fold,
            "given_static": statics.given,
            "residual_static": statics.residual,
        }
    return {name: own for name, own in arrays.items() if own is not None}, attributes


def loaded(fields: xr.Dataset) -> Statics:
    """The statics that a velocity field was found with."""
    if fields.attrs.get("own_statics"):
        raise InputError(
            "These velocities are of several 2-D lines, each with its own statics or datum. Use "
            "each line's own folder, or analyse the lines one at a time."
        )
    datum, stations = None, None
    with store.reading(fields.encoding.get("source", "The velocity field")):
        if (own := fields.attrs.get("datum")) and "floating_datum" in fields:
            lines = (fields[name].values.astype(float) for name in ("inline", "crossline"))
            elevation, velocity = own["elevation"], own["replacement_velocity"]
            shift = 2 * (elevation - fields.floating_datum.values) / velocity
            grid = NodeGrid(next(lines), next(lines), TimeNodes(1, 2))
            datum = Datum(grid, shift, elevation, velocity, own["final"], own["applied_by"])
        if "station_x" in fields:
            position = fields.station_x.values + 1j * fields.station_y.values
            rest = (fields[f"station_{name}"].values for name in ("elevation", "depth", "fold"))
            stations = Stations(position, int(fields.station_is_source.sum()), *rest)
        names = "given_static", "residual_static"
        return Statics(datum, stations, *(fields[n].values if n in fields else None for n in names))


def named(datum: Datum | None, units: Length) -> str:
    """The words with which an export names its datum."""
    if datum is None:
        return "Datum: that of the input"
    metres, unit = METRES[units], SYMBOL[units]
    velocity = f"replacement velocity {datum.velocity / metres:.0f} {unit}/s"
    if datum.final:
        return f"Datum: flat at {datum.elevation / metres:.6g} {unit}; {velocity}"
    low, high = datum.floating.min() / metres, datum.floating.max() / metres
    return f"Datum: floating, {low:.1f} to {high:.1f} {unit}; {velocity}"
