"""The plot of the statics of the stations near the current bin, on the review page."""

from functools import partial
from typing import Any

import numpy as np
from bokeh.models import Range1d

from dsva.review import plots
from dsva.review.finished_run import BinIndex, FinishedRun
from dsva.review.plots import new_plot, set_points

_MAX_STATIONS = 400
"""Number of nearest stations whose statics are shown. More markers would hide one another."""
_DIRECTION_BINS = 9
"""Number of bins over which the direction of the line is measured. With fewer, scatter in the bin
centres would matter. With many more, the direction would not follow a crooked line."""


class StaticsPanel:
    """The statics of the sources and the receivers, for a run that has stations."""

    def __init__(self, run: FinishedRun) -> None:
        self._run = run
        statics = run.results.statics
        self._stations = statics.stations
        components = list(statics.station_components().values())
        self._total_statics_ms = 1000 * np.sum(components, axis=0)

        labels = f"Distance from this location along the line ({run.units.length})", "Static (ms)"
        self.plot = new_plot(None, labels, Range1d(-1, 1), visible=False)
        add_markers = partial(self.plot.scatter, [], [])
        # The triangles are hollow, so that a receiver at the same station can be seen.
        self._source_markers = add_markers(
            marker="triangle", color=plots.VERMILION, fill_alpha=0, size=14
        )
        self._receiver_markers = add_markers(marker="circle", color=plots.BLUE)
        plots.add_legend(
            self.plot, {"Sources": self._source_markers, "Receivers": self._receiver_markers}
        )

    def show(self, bin_index: BinIndex) -> None:
        """Plot the total static, in ms, of the sources and receivers that are nearest to a bin.

        The horizontal axis is the distance from the bin, measured along the line.
        """
        stations = self._stations
        assert stations
        # Positions are complex numbers, x + iy in m.
        bin_centres = self._run.results.cube.bin_centres
        end_bins = self._run.bins_around(bin_index, _DIRECTION_BINS)[[0, -1]]
        end_centres: Any = bin_centres[*end_bins.T]
        line_angle = np.nan_to_num(np.angle(end_centres[1] - end_centres[0]))
        # After this rotation, the real part is the distance along the line.
        relative_position = (stations.position - bin_centres[bin_index]) * np.exp(-1j * line_angle)
        distance = self._run.units.from_metres(relative_position.real)
        statics_ms = self._total_statics_ms

        nearest = np.argsort(np.abs(relative_position))[:_MAX_STATIONS]
        # The list of stations holds all the sources first, and then the receivers.
        sources = nearest[nearest < stations.source_count]
        receivers = nearest[nearest >= stations.source_count]
        set_points(self._source_markers, distance[sources], statics_ms[sources])
        set_points(self._receiver_markers, distance[receivers], statics_ms[receivers])

        plots.fit_range(self.plot.x_range, distance[nearest])
        plots.fit_range(self.plot.y_range, statics_ms[nearest])
