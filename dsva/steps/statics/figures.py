"""Where the stations are, and their statics."""

import numpy as np

from dsva.report.page import Page
from dsva.report.plots import BLUE, GREY, RED, Axis, Curve, Figure, Image, Plot
from dsva.report.results import Results
from dsva.survey.binning import fit_curve, is_line, project
from dsva.survey.stations import Stations
from dsva.velocity.rms_kernel import Doubles

_KINDS = ("Sources", RED), ("Receivers", BLUE)
_CELLS = 110
"""The cells along the longer side of a map."""


def add_to(page: Page, results: Results) -> None:
    """Add the layout and the statics, if the run applied any or read SPS."""
    statics, record = results.statics, results.summary.get("statics", {})
    if not (stations := statics.stations):
        return
    about = f"{stations.sources:,} sources and {len(stations) - stations.sources:,} receivers."
    if statics.datum:
        about += " Times are from a floating datum of {:g} to {:g} m".format(
            *record["floating_datum"]
        )
        about += f", with a replacement velocity of {statics.datum.velocity:g} m/s."
    if statics.residual is not None:
        about += (
            f" Residual statics give {record['gain']:.3g} times the coherent power on data left "
            "out of their fit. Those longer than about a spread need refraction statics."
        )
    elif "gain" in record:
        about += " Residual statics did not help, and are not applied."
    page.section("Statics", about)
    kind = np.where(np.arange(len(stations)) < stations.sources, 1.0, -1.0)
    layout = Image(_cells(stations, kind, np.fmax)[0], "diverging", -1.2, 1.2)
    page.figure("layout", [_map(stations, "Sources (red) and receivers (blue)", layout)])
    if np.ptp(stations.elevation):
        page.figure("elevation", _shown(stations, stations.elevation, "Elevation (m)", results))
    for name, values in statics.parts().items():
        if values.any():
            label = f"{name.capitalize()} static (ms)"
            page.figure(f"{name} statics", _shown(stations, 1000 * values, label))


def _shown(
    stations: Stations, values: Doubles, label: str, results: Results | None = None
) -> Figure:
    """The values along a line, or on a map of each kind. With `results`, a line has its datum."""
    if not is_line(stations.position):
        scale = Image.of(values, label)
        return [
            _map(stations, title, Image(cells, scale.colours, scale.low, scale.high, label))
            for (title, _), own in zip(_KINDS, stations.kinds, strict=True)
            for cells in _cells(stations, np.where(_among(stations, own), values, np.nan), np.fmax)[
                :1
            ]
        ]
    curve = fit_curve(stations.position)
    along, curves = project(stations.position, curve).real, []
    for (title, colour), own in zip(_KINDS, stations.kinds, strict=True):
        order = np.argsort(along[own])
        curves.append(Curve(along[own][order], values[own][order], colour, title))
    if results and (datum := results.statics.datum) and min(datum.shift.shape) == 1:
        at = project(results.cube.centre.ravel(), curve).real
        curves.append(Curve(at, datum.floating.ravel(), GREY, "Floating datum", "dashed"))
    axes = Axis.around("Distance (m)", along), Axis.around(label, values, upwards=True)
    return [Plot(label, *axes, curves=curves, size=(760, 200))]


def _among(stations: Stations, kind: slice) -> np.ndarray:
    index = np.arange(len(stations))
    return (index >= kind.start) & (index < kind.stop)


def _cells(stations: Stations, values: Doubles, keep: np.ufunc) -> tuple[Doubles, Axis, Axis]:
    """The values in square cells on (east, south), and the axes of those."""
    x, y = stations.position.real, stations.position.imag
    cell = max(np.ptp(x), np.ptp(y)) / _CELLS
    west, north = x.min() - 4 * cell, y.max() + 4 * cell
    column, row = ((own / cell).astype(int) for own in (x - west, north - y))
    cells = np.full((max(column.max() + 5, 30), max(row.max() + 5, 30)), np.nan)
    keep.at(cells, (column, row), values)
    east, south = west + cell * cells.shape[0], north - cell * cells.shape[1]
    return cells, Axis("Easting (m)", west, east), Axis("Northing (m)", north, south)


def _map(stations: Stations, title: str, image: Image) -> Plot:
    cells, x, y = _cells(stations, np.zeros(len(stations)), np.fmax)
    return Plot(title, x, y, image, size=(3 * cells.shape[0], 3 * cells.shape[1]))
