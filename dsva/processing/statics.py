"""Static time shifts and datums.

A static is added to the recorded time, so a negative static moves events to earlier times.
Velocities are analysed on a floating datum, which is a smooth surface near the ground. Statics are
stated relative to a flat datum at one elevation.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from dsva.array_types import Float32Array, FloatArray
from dsva.processing import delay_kernel
from dsva.processing.conditioning import live_samples
from dsva.processing.water_statics import WaterStatics
from dsva.survey.axes import Box, TimeAxis
from dsva.survey.gathers import Gathers
from dsva.survey.stations import Stations, values_at_stations
from dsva.survey.units import LENGTH_SYMBOL, METRES_PER_UNIT, LengthName
from dsva.velocity.nodes import NodeGrid, TimeNodes
from dsva.velocity.quantities import MAX_DATUM_CHANGE

_SINC_HALF_LENGTH = 16
"""The number of samples on each side from which a shifted sample is interpolated. With this length,
the Kaiser-windowed sinc is accurate to 0.1% up to 85% of the Nyquist frequency."""

_KAISER_BETA = 7
"""The shape parameter of the Kaiser window on the sinc, without unit. A larger value reduces the
ripple at low frequencies, but narrows the band in which the interpolator is accurate."""

_TABLE_STEPS = 256
"""The number of steps between two samples at which the sinc is tabulated. The weights are
interpolated linearly between steps, and a much coarser table would add to the error of the sinc."""


_MISSING_ELEVATION_HEIGHT = 50.0
"""An elevation of exactly zero counts as a missing header value where the surface is more than this
many metres above or below zero. A smaller limit would discard true elevations near sea level."""


def fill_missing_elevations(elevation: FloatArray, surface: FloatArray | float) -> FloatArray:
    """Replace each missing `elevation` by the elevation of the `surface` there. Both are in m.

    An elevation is missing if it is exactly zero although the surface is far from zero.
    """
    is_missing = (elevation == 0) & (np.abs(surface) > _MISSING_ELEVATION_HEIGHT)
    return np.where(is_missing, surface, elevation)


@dataclass(frozen=True)
class Datum:
    """The floating datum on which velocities are analysed, and the flat datum of the statics."""

    grid: NodeGrid
    """A grid with one node at every bin."""
    floating_shift: FloatArray
    """The two-way time in s from the flat datum down to the floating datum, on (inline, crossline).
    It is negative where the floating datum is the higher of the two."""
    elevation: float
    """The elevation of the flat datum, in m."""
    replacement_velocity: float
    """The velocity in m/s that converts differences of elevation to time."""
    is_final: bool = False
    """Whether the stack and the exports are moved to the flat datum."""
    applied_by: str = "elevations"
    """Which statics bring the traces to the floating datum: statics computed from the `elevations`,
    statics from the user's `file`, `both`, or `nothing` if the traces are already on that datum."""

    def part(self, box: Box) -> "Datum":
        """Return the datum for one rectangle of bins."""
        return replace(self, grid=self.grid.part(box), floating_shift=self.floating_shift[box])

    def shift_at(self, locations: FloatArray) -> FloatArray:
        """Interpolate the two-way time in s from the flat datum down to the floating datum.

        `locations` holds inline and crossline numbers, on (location, 2).
        """
        return self.grid.lateral_weights(locations) @ self.floating_shift.ravel()

    @property
    def floating_elevation(self) -> FloatArray:
        """The elevation of the floating datum in m, on (inline, crossline)."""
        return self.elevation - self.floating_shift * self.replacement_velocity / 2

    def with_final_datum(self, elevation: float) -> "Datum":
        """Return a copy whose flat datum is at `elevation` in m, and is the datum of the output.

        The floating datum stays where it is.
        """
        extra_time = 2 * (elevation - self.elevation) / self.replacement_velocity
        shift = self.floating_shift + extra_time
        return replace(self, floating_shift=shift, elevation=elevation, is_final=True)

    def final_time_axis(self, time: TimeAxis) -> TimeAxis:
        """Extend the axis `time` so that no sample is lost when traces move to the flat datum.

        If the output stays on the floating datum, the axis is returned unchanged.
        """
        if not self.is_final:
            return time
        # The 1e-6 keeps a rounding error from adding a sample.
        samples_before = int(np.ceil(max(-self.floating_shift.min(), 0) / time.step - 1e-6))
        samples_after = int(np.ceil(max(self.floating_shift.max(), 0) / time.step - 1e-6))
        start = round(time.start - samples_before * time.step, 9)
        return TimeAxis(start, time.step, time.size + samples_before + samples_after)

    def v_rms_on_flat_datum(
        self, v_rms: FloatArray, time: FloatArray, shift: FloatArray
    ) -> FloatArray:
        """Convert RMS velocities from the floating datum to the flat datum.

        The layer between the datums has the replacement velocity v_r, so the new velocity v' is

            v'² = (v_rms² time + v_r² shift) / (time + shift)

        Parameters
        ----------
        v_rms
            The RMS velocity in m/s, measured from the floating datum.
        time
            The two-way time of each velocity in s, measured from the floating datum.
        shift
            The two-way time in s from the flat datum down to the floating datum.

        Returns
        -------
        numpy.ndarray
            The RMS velocity in m/s at the times `time + shift` below the flat datum.
        """
        time_below_flat_datum = np.maximum(time + shift, 1e-9)
        squared = (v_rms**2 * time + self.replacement_velocity**2 * shift) / time_below_flat_datum
        converted = np.sqrt(squared.clip(0))
        # A negative shift removes a layer, which is unstable just below the flat datum.
        limited = converted.clip((1 - MAX_DATUM_CHANGE) * v_rms, (1 + MAX_DATUM_CHANGE) * v_rms)
        # With a positive shift, the times above the floating datum are in the replacement layer.
        converted = np.where(time < 0, self.replacement_velocity, converted)
        return np.where(shift < 0, limited, converted)


def datum_grid(inline: NDArray, crossline: NDArray) -> NodeGrid:
    """Return the grid for a `Datum`, with a node at every bin of these inlines and crosslines.

    A datum does not vary with time, so the time nodes of the grid are only a placeholder.
    """
    return NodeGrid(inline.astype(float), crossline.astype(float), TimeNodes(1, 2))


def describe_datum(datum: Datum | None, units: LengthName) -> str:
    """Return the line of text that describes the datum in the header of an exported file."""
    if datum is None:
        return "Datum: the same as in the input"
    elevation = datum.elevation if datum.is_final else datum.floating_elevation
    return describe_datum_elevation(elevation, datum.replacement_velocity, units)


def describe_datum_elevation(
    elevation: float | FloatArray, replacement_velocity: float | None, units: LengthName
) -> str:
    """Return the line of text for a flat datum at one `elevation`, or a floating one at many.

    The elevations are in m, and any `replacement_velocity` is in m/s. The text is in `units`.
    """
    metres_per_unit = METRES_PER_UNIT[units]
    symbol = LENGTH_SYMBOL[units]
    lowest = np.min(elevation) / metres_per_unit
    highest = np.max(elevation) / metres_per_unit
    if np.ndim(elevation) == 0:
        text = f"Datum: flat at {lowest:.6g} {symbol}"
    else:
        text = f"Datum: floating, {lowest:.1f} to {highest:.1f} {symbol}"
    if replacement_velocity:
        text += f"; replacement velocity {replacement_velocity / metres_per_unit:.0f} {symbol}/s"
    return text


@dataclass(frozen=True)
class Statics:
    """All the static shifts that are applied to the traces before the NMO correction."""

    datum: Datum | None = None
    """The floating and the flat datum, or None if the traces stay on the datum of the input."""
    stations: Stations | None = None
    """The sources and receivers, which are together called stations."""
    user_statics: FloatArray | None = None
    """The static in s that the user supplied for each station. It refers to the flat datum."""
    residual_statics: FloatArray | None = None
    """The residual static in s that dsva estimated for each station."""
    water: WaterStatics | None = None
    """The water-column statics of a streamer survey's shots."""

    @property
    def shifts_traces(self) -> bool:
        """Whether these statics move any trace in time."""
        has_datum_statics = self.datum is not None and self.datum.applied_by != "nothing"
        return self.residual_statics is not None or has_datum_statics or bool(self.water)

    @property
    def required_headers(self) -> frozenset[str]:
        """The names of the trace headers that are needed to compute the static of a trace."""
        headers: set[str] = set()
        if self.stations:
            headers |= {"source", "receiver"}
        if self.water:
            headers.add("source")
        if self._uses_elevations:
            headers |= {"source_elevation", "receiver_elevation", "source_depth"}
        return frozenset(headers)

    @property
    def _uses_elevations(self) -> bool:
        """Whether dsva computes elevation statics from the source and receiver elevations."""
        return self.datum is not None and self.datum.applied_by in ("elevations", "both")

    def subset_for_lines(self, inline: NDArray, crossline: NDArray) -> "Statics":
        """Return the statics with only the datum and the shots that these lines need."""
        water = self.water.subset_for_lines(inline, crossline) if self.water else None
        if self.datum is None:
            return replace(self, water=water)
        box = self.datum.grid.box_for_lines(inline, crossline)
        return replace(self, datum=self.datum.part(box), water=water)

    def station_components(self) -> dict[str, FloatArray]:
        """Return the three parts of the static of each source and receiver station, in s.

        The keys are `elevation`, `given` (supplied by the user) and `residual`. Their sum moves a
        station to the flat datum. A part that is not used is zero.
        """
        assert self.stations
        zeros = np.zeros(len(self.stations))
        elevation_static = zeros
        datum = self.datum
        if datum and datum.applied_by != "file":
            # Traces that need no elevation statics are already on the floating datum.
            elevation = datum.floating_elevation.mean() + zeros
            if self._uses_elevations:
                surface = fill_missing_elevations(self.stations.elevation, elevation)
                elevation = surface - self.stations.depth
            elevation_static = (datum.elevation - elevation) / datum.replacement_velocity
        return {
            "elevation": elevation_static,
            "given": zeros if self.user_statics is None else self.user_statics,
            "residual": zeros if self.residual_statics is None else self.residual_statics,
        }

    def source_receiver_statics(self, gathers: Gathers) -> FloatArray:
        """Return the source static and the receiver static of each trace in s, on (2, trace).

        Adding both to the recorded times brings the trace to the floating datum of its CMP. Each
        includes half of any water-column static, with the value that it has for a vertical ray.
        """
        headers = gathers.headers
        statics = np.zeros((2, len(gathers.offset)))
        if self.water:
            statics += self.water.vertical_statics(gathers) / 2
        if self.stations:
            station_index = self.stations.trace_indices(headers)
            for station_statics in (self.user_statics, self.residual_statics):
                if station_statics is not None:
                    statics += values_at_stations(station_statics, station_index)

        datum = self.datum
        if datum and datum.applied_by != "nothing":
            # The user's statics and the elevation statics lead to the flat datum. Subtract the time
            # between the two datums, half at the source and half at the receiver.
            one_way_shift = np.repeat(datum.shift_at(gathers.location), gathers.fold) / 2
            statics -= one_way_shift
            if self._uses_elevations:
                floating_elevation = datum.elevation - one_way_shift * datum.replacement_velocity
                elevation = np.array([headers["source_elevation"], headers["receiver_elevation"]])
                elevation = fill_missing_elevations(elevation, floating_elevation)
                elevation[0] -= headers["source_depth"]
                statics += (datum.elevation - elevation) / datum.replacement_velocity
        return statics

    def apply(self, gathers: Gathers) -> Gathers:
        """Return the gathers after the station statics and then the water-column statics."""
        station_statics = replace(self, water=None)
        if station_statics.shifts_traces:
            total_static = station_statics.source_receiver_statics(gathers).sum(axis=0)
            gathers = delay_gathers(gathers, total_static)
        return self.water.shift(gathers, _sinc_table()) if self.water else gathers


def delay_gathers(gathers: Gathers, seconds: FloatArray) -> Gathers:
    """Return the gathers with each trace delayed by its value in `seconds`.

    A negative value moves events to earlier times. The time axis stays the same, and the first and
    last usable time of each trace move with its samples.
    """
    time = gathers.time
    traces = shift_traces(gathers.traces, seconds, time, time, live_times=gathers.live_times)
    return replace(gathers, traces=traces, live_times=delay_live_times(gathers, seconds))


def delay_live_times(gathers: Gathers, seconds: FloatArray) -> Float32Array:
    """Return the first and last usable time of each trace, after a delay of so many `seconds`."""
    is_live = np.diff(gathers.live_times)[:, 0] > 0
    live_times = gathers.live_times + (seconds * is_live)[:, None]
    return live_times.clip(gathers.time.start, gathers.time.end).astype(np.float32)


def shift_traces(
    traces: NDArray,
    seconds: FloatArray,
    time: TimeAxis,
    output_time: TimeAxis,
    live_times: Float32Array | None = None,
) -> Float32Array:
    """Apply a static shift to each trace by sinc interpolation, and keep muted samples at zero.

    Parameters
    ----------
    traces
        The input, on (trace, time).
    seconds
        The shift of each trace in s. A positive shift moves events to later times.
    time, output_time
        The time axes of the input and of the result. They must have the same sample interval.
    live_times
        The first and last usable time of each input trace in s, on (trace, 2). If it is not given,
        every input sample that is exactly zero counts as muted.
    """
    shift_in_samples = (seconds + time.start - output_time.start) / time.step
    whole_shift = np.round(shift_in_samples).astype(np.int64)
    taps = _fractional_delay_weights(shift_in_samples - whole_shift)
    if live_times is None:
        live = np.tile([0, time.size], (len(traces), 1))
    else:
        live = live_samples(live_times, time)

    traces = np.ascontiguousarray(traces, "f4")
    result = np.zeros((len(traces), output_time.size), "f4")
    delay_kernel.delay_traces(traces, live, taps, whole_shift, result)

    if live_times is None:
        # The interpolation spreads energy into muted zones, so mute them again.
        nearest_input = (np.arange(output_time.size) - whole_shift[:, None]).clip(0, time.size - 1)
        result *= np.take_along_axis(traces != 0, nearest_input, axis=1)
    return result


def _fractional_delay_weights(fraction: FloatArray) -> Float32Array:
    """Return the sinc filters that delay a trace by each `fraction` of a sample, on (delay, tap).

    Each fraction must be from -0.5 to 0.5. The weights are interpolated between two rows of a
    table.
    """
    table = _sinc_table()
    position = (fraction + 0.5) * _TABLE_STEPS
    row = position.astype(int).clip(0, _TABLE_STEPS - 1)
    next_row_weight = (position - row).astype("f4")[:, None]
    return table[row] + next_row_weight * (table[row + 1] - table[row])


@cache
def _sinc_table() -> Float32Array:
    """Tabulate Kaiser-windowed sinc filters for delays from -0.5 to 0.5 samples, on (delay, tap).

    The weights of each filter sum to 1, so that a constant trace stays constant.
    """
    tap_position = np.arange(-_SINC_HALF_LENGTH, _SINC_HALF_LENGTH + 1)
    distance = tap_position + np.linspace(-0.5, 0.5, _TABLE_STEPS + 1)[:, None]
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (distance / (_SINC_HALF_LENGTH + 0.5)) ** 2))
    weights = np.sinc(distance) * window
    return (weights / weights.sum(axis=1, keepdims=True)).astype("f4")
