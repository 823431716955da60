"""The report's panel for one location: the semblance, the gather and the velocity functions."""

import numpy as np
from numpy.typing import NDArray

from dsva.array_types import FloatArray
from dsva.coherence.semblance import VelocitySpectrum
from dsva.formats.velocity_store import StoredVelocity
from dsva.processing.inverse_nmo import make_moveout_hyperbolic
from dsva.processing.stack import apply_nmo
from dsva.report.gathers import GATHER_PLOT_HEIGHT, gather_plots
from dsva.report.plots import BLUE, GREY, ORANGE, RED, WHITE, Axis, Curve, Figure, Image, Plot
from dsva.report.results import RunResults
from dsva.steps.quality import tuning
from dsva.survey.axes import Survey
from dsva.survey.gathers import Gathers
from dsva.velocity.nodes import moveout_terms

_SEMBLANCE_GATE_PERIODS = 0.75
"""Spacing of the time windows of the semblance plot, in dominant periods. It is below one period,
so that single reflections are resolved."""
_MIN_RESIDUAL_RANGE = 0.05
"""Least half-width of the axis of residual moveout, in s²/km² (or m²/m² in depth). Without it, the
axis would shrink to nothing for a gather that is already flat."""


def choose_panel_bins(survey: Survey, required_bins: list[NDArray]) -> list[NDArray]:
    """Return the (row, column) indices of the bins that get a panel in the report.

    The `required_bins` come first. They are followed by the filled bins that lie nearest to a
    regular grid over the survey, except any that are very close to a bin already in the list.
    """
    shape = survey.fold.shape
    filled_bins = np.argwhere(survey.fold)
    count = tuning.PANELS_ALONG_LINE if min(shape) == 1 else tuning.PANELS_PER_AXIS_3D
    # The targets are the centres of `count` equal parts of each axis.
    target_indices = [np.unique((np.arange(count) + 0.5) * size // count) for size in shape]
    targets = np.stack(np.meshgrid(*target_indices, indexing="ij"), axis=-1).reshape(-1, 2)
    panel_bins = list(required_bins)
    for target in targets:
        nearest = filled_bins[np.abs(filled_bins - target).sum(axis=1).argmin()]
        separations = (np.abs((nearest - other) / shape).max() for other in panel_bins)
        if all(separation > tuning.MIN_PANEL_SEPARATION for separation in separations):
            panel_bins.append(nearest)
    return panel_bins


def plot_locations(results: RunResults, bins: list[NDArray]) -> list[Figure]:
    """Plot the supergather that contains each of the `bins`, which are given as (row, column)."""
    gathers = results.compute_in_threads(_read_supergather, [(results, index) for index in bins])
    # One read for all the locations is far quicker than a read for each curve of each plot.
    fields = results.stored_fields.load_near(np.concatenate([one.location for one in gathers]))
    return results.compute_in_threads(_plot_location, [(results, fields, one) for one in gathers])


def _read_supergather(results: RunResults, bin_index: NDArray) -> Gathers:
    """Read and condition the supergather that contains the bin at (row, column)."""
    supergather = results.conditioning.supergather
    # Round the bin's indices down to whole supergathers, to get the slices of its supergather.
    rows, columns = (
        slice(index // size * size, (index // size + 1) * size)
        for index, size in zip(bin_index, supergather, strict=True)
    )
    return results.read_gathers((rows, columns), supergather)


def _plot_location(results: RunResults, fields: StoredVelocity, gather: Gathers) -> Figure:
    """Plot one `gather`, with the run's stored `fields` at its location.

    The figure shows the semblance, and the gather after NMO with the earlier velocity and with the
    result. If the run removed multiples, it also shows the gather without them, and the multiples
    alone. The velocity functions come last, unless the run measured only residual moveout.
    """
    max_stretch = results.conditioning.settings.stretch
    time = gather.time.values
    # Sloth is 1 / v_rms². The other terms are for nonhyperbolic and azimuthal moveout, if any.
    sloth, quartic, ellipse = moveout_terms(fields, gather.location, time)
    corrected = {
        "Before": apply_nmo(gather, results.reference_sloth(gather.location, time), max_stretch),
        "After": apply_nmo(gather, sloth, max_stretch, quartic, ellipse),
    }
    if results.multiple_filter:
        primaries = results.remove_multiples(gather)
        corrected_primaries = apply_nmo(primaries, sloth, max_stretch, quartic, ellipse)
        corrected["After, with demultiple"] = corrected_primaries
        corrected["Removed multiples"] = corrected["After"] - corrected_primaries

    vertical_axis = results.vertical_axis(time)
    hyperbolic_gather = make_moveout_hyperbolic(gather, (sloth, quartic, ellipse))
    plots = [
        _plot_semblance(results, fields, hyperbolic_gather, sloth[0], vertical_axis),
        *gather_plots(gather, corrected, vertical_axis),
    ]
    if results.node_models:
        plots += _plot_velocity_functions(results, fields, gather, vertical_axis)
    return plots


def _plot_semblance(
    results: RunResults,
    fields: StoredVelocity,
    gather: Gathers,
    sloth: FloatArray,
    vertical_axis: Axis,
) -> Plot:
    """Plot the velocity spectrum of one gather, with the result of the run drawn over it.

    `sloth` is the result at each time of the gather, as 1 / v_rms² in (s/m)². For a run that
    measured only residual moveout, it is the coefficient of offset², which may be negative, and the
    horizontal axis shows that coefficient in place of RMS velocity.
    """
    time = gather.time.values
    vertical_position = time * results.vertical_scale
    # A run that measured only residual moveout has no velocity models.
    if results.node_models:
        curves, trial_v_rms = _rms_curves_and_trials(results, fields, gather, sloth**-0.5)
        horizontal_axis = Axis.from_cell_centres("RMS velocity (m/s)", trial_v_rms)
        trial_sloth = trial_v_rms**-2
    else:
        # The factor 1e6 converts s²/m² to s²/km². The axis spans three times the largest result.
        half_range = max(3e6 * np.abs(sloth).max(), _MIN_RESIDUAL_RANGE)
        trial_moveout = np.linspace(-1, 1, tuning.PANEL_TRIALS) * half_range
        curves = [
            Curve(0 * vertical_position, vertical_position, WHITE, "Flat", "dashed"),
            Curve(1e6 * sloth, vertical_position, RED, "Result"),
        ]
        unit = "m²/m²" if results.is_in_depth else "s²/km²"
        horizontal_axis = Axis.from_cell_centres(f"Residual moveout ({unit})", trial_moveout)
        trial_sloth = 1e-6 * trial_moveout

    spectrum = VelocitySpectrum.design(
        gather.time, results.conditioning, "crosscorrelation", _SEMBLANCE_GATE_PERIODS
    )
    coherence = spectrum(gather, trial_sloth, significant=True)[0].clip(0)
    # The image must span the whole record, so each of its rows shows the nearest time window.
    row_times = np.linspace(time[0], time[-1], len(coherence))
    window_index = np.interp(row_times, spectrum.gates.values, range(len(coherence)))
    values = coherence[window_index.round().astype(int)].T
    colour_limit = max(float(np.quantile(values, 0.999)), 0.01)
    image = Image(values, "sequential", 0, colour_limit, "Coherence")
    size = 300, GATHER_PLOT_HEIGHT
    return Plot("Semblance", horizontal_axis, vertical_axis, image, curves, size)


def _rms_curves_and_trials(
    results: RunResults, fields: StoredVelocity, gather: Gathers, v_rms: FloatArray
) -> tuple[list[Curve], FloatArray]:
    """Return the curves to draw over a gather's velocity spectrum, and the velocities to scan.

    `v_rms` is the result in m/s at each time of the gather. The curves are the starting velocity,
    the bounds, a band of two standard deviations about the result, any slower and faster
    alternative trends, and the result. The trial velocities reach 20% beyond the start and result.
    """
    location = gather.location
    time = gather.time.values
    vertical_position = time * results.vertical_scale
    v_start = results.reference_sloth(location, time)[0] ** -0.5
    v_lower = results.node_models["lower"].v_rms(location, time)[0]
    v_upper = results.node_models["upper"].v_rms(location, time)[0]
    error = 2 * fields.sample("v_rms_std", location, time)[0]
    # The outline of the error band runs down its slow side and back up its fast side.
    outline_v_rms = np.r_[v_rms - error, (v_rms + error)[::-1]]
    outline_position = np.r_[vertical_position, vertical_position[::-1]]
    curves = [
        Curve(v_start, vertical_position, WHITE, "Start", "dashed"),
        Curve(v_lower, vertical_position, ORANGE, "Bounds", "dashed"),
        Curve(v_upper, vertical_position, ORANGE, None, "dashed"),
        Curve(outline_v_rms, outline_position, RED, "±2 deviations", "area"),
    ]
    if "v_rms_low" in results.fields:
        for name, legend in (("v_rms_low", "Alternatives"), ("v_rms_high", None)):
            v_alternative = fields.sample(name, location, time)[0]
            curves.append(Curve(v_alternative, vertical_position, RED, legend, "dashed"))
    curves.append(Curve(v_rms, vertical_position, RED, "Result"))

    slowest = min(v_rms.min(), v_start.min())
    fastest = max(v_rms.max(), v_start.max())
    return curves, np.linspace(0.8 * slowest, 1.2 * fastest, tuning.PANEL_TRIALS)


def _plot_velocity_functions(
    results: RunResults, fields: StoredVelocity, gather: Gathers, vertical_axis: Axis
) -> Figure:
    """Plot RMS and interval velocity against time at one gather, with flagged times shaded.

    If the run estimated the anisotropy parameter eta, a second plot shows effective and interval
    eta.
    """
    time = gather.time.values

    def read_field(name: str) -> FloatArray:
        """Return the stored variable `name` at every time of the gather."""
        return fields.sample(name, gather.location, time)[0]

    def plot_fields(
        title: str, axis_label: str, legends: dict[str, str], flags: dict[str, tuple[str, str]]
    ) -> Plot:
        """Plot two stored variables against time, and shade the times at which each flag is set.

        `legends` maps each variable to its legend, and `flags` each flag to a legend and a colour.
        """
        curves = [
            Curve(read_field(name), time, colour, legend)
            for (name, legend), colour in zip(legends.items(), (BLUE, ORANGE), strict=True)
        ]
        axis = Axis.from_values(axis_label, *(curve.x for curve in curves))
        for name, (legend, colour) in flags.items():
            is_flagged = read_field(name) > 0.5
            if is_flagged.any():
                # The shading spans the plot's width at flagged times, and has no width elsewhere.
                right_edge = np.where(is_flagged, axis.last, axis.first)
                outline_x = np.r_[axis.first, right_edge, axis.first]
                outline_time = np.r_[time[0], time, time[-1]]
                curves.insert(0, Curve(outline_x, outline_time, colour, legend, "area"))
        return Plot(title, axis, vertical_axis, curves=curves, size=(200, GATHER_PLOT_HEIGHT))

    velocity_legends = {"v_rms": "RMS", "v_interval": "Interval"}
    velocity_flags = {
        "unconstrained": ("Too few offsets", GREY),
        "on_bound": ("On a bound", ORANGE),
        "conflict": ("Conflict", RED),
    }
    plots = [plot_fields("Velocity", "m/s", velocity_legends, velocity_flags)]
    if "eta_interval" in results.fields:
        eta_legends = {"eta": "Effective", "eta_interval": "Interval"}
        plots.append(plot_fields("Eta", "Eta", eta_legends, {"eta_held": ("Held", GREY)}))
    return plots
