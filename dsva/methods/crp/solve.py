"""The main loop of the method `crp`: scan, pick, update and smooth, until the model settles."""

from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from dsva.array_types import FloatArray
from dsva.inversion.acceptance import accept_update
from dsva.inversion.depth_problem import DepthProblem
from dsva.inversion.problem import TimeProblem
from dsva.methods.crp import skeleton, tuning
from dsva.methods.crp.dix import compute_dix_update
from dsva.methods.crp.layout import ScanLayout, build_scan_layout
from dsva.methods.crp.left_out import LeftOutOffsets
from dsva.methods.crp.picker import PickTable, ScanPicker
from dsva.methods.crp.scan import MigrationScan, make_scan_scales
from dsva.methods.crp.settings import CrpSettings
from dsva.methods.crp.tomography import Tomography
from dsva.progress import Progress
from dsva.velocity.volume import DepthVolume


def solve_crp(
    time_problem: TimeProblem,
    depth_problem: DepthProblem,
    settings: CrpSettings,
    progress: Progress,
) -> tuple[DepthVolume, dict[str, Any], PickTable]:
    """Find interval velocity in depth, by repeating migration scans and updates of the model.

    Each scan migrates with several percentages of the current model, and picks the percentage that
    flattens each reflection. Some offsets are left out of the scans, and they decide in the end how
    much of the update is kept. The last scan is about the model that is returned, so its picks show
    the error that remains. Each scan and each update is saved as a checkpoint. `time_problem`
    supplies only the conditioning of the traces and the checkpoints.

    Returns
    -------
    model
        The final interval velocity in m/s. With `settings.range` at 0, this is the starting model.
    diagnostics
        The scales of the last scan, the scanned line numbers, a summary of each scan, the reason
        for stopping, and the outcome of the check at the left-out offsets.
    picks
        The picks of the last scan, or an empty table if nothing was scanned.
    """
    load_or_compute = time_problem.chunks.checkpoints.load_or_compute
    model = depth_problem.start
    if not settings.range:
        return model, {"scales": [1]}, {}
    layout = build_scan_layout(depth_problem, time_problem.conditioning, settings)
    check = LeftOutOffsets(depth_problem, layout, line_axis=1)
    fit_layout = layout if settings.update == "none" else layout.for_fit()
    scan_summaries: list[dict[str, Any]] = []

    def scan(scanned_model: DepthVolume) -> tuple[PickTable, FloatArray]:
        """Return the picks that continue from CMP to CMP and the scales, and record the scan."""
        run_scan = partial(scan_for_skeleton, depth_problem, fit_layout, scanned_model, settings)
        picks, scales = load_or_compute(scanned_model, run_scan, "scan")
        scan_summaries.append(_summarise_scan(picks, scales))
        progress.advance(scan_summaries[-1]["residual"])
        return picks, scales

    progress.begin_step("crp: migrating, picking and updating")
    picks, scales = start_scan = scan(model)
    stop_reason = _find_stop_reason(scan_summaries, settings)
    while not stop_reason:
        run_update = partial(_update_velocity, depth_problem, fit_layout, model, picks, settings)
        velocity_ratio = load_or_compute(model, run_update) / model.values
        step_length = _choose_step_length(scan_summaries, settings)
        previous_model = model
        model = model.with_values(model.values * velocity_ratio**step_length)

        change = _measure_change_in_percent(previous_model, model, picks["depth"].max())
        scan_summaries[-1]["change"] = change
        if change < 100 * tuning.CONVERGENCE_TOLERANCE:
            stop_reason = "converged"
        elif len(scan_summaries) == settings.max_iterations:
            stop_reason = f"stopped after {len(scan_summaries)} updates"
        else:
            picks, scales = scan(model)
            stop_reason = _find_stop_reason(scan_summaries, settings)

    diagnostics: dict[str, Any] = {}
    if model is not depth_problem.start:
        acceptance = accept_update(check, depth_problem, model)
        acceptance.report("crp", progress)
        diagnostics["left_out"] = acceptance.summary
        model = acceptance.model
        if acceptance.kept_fraction:
            picks, scales = scan(model)
        else:
            stop_reason = "kept its start"
            picks, scales = start_scan
            scan_summaries.append(_summarise_scan(picks, scales))

    _report_outcome(scan_summaries, stop_reason, progress)
    diagnostics |= {
        "scales": scales.tolist(),
        "lines": depth_problem.bin_grid.lines[0][layout.scanned_lines].astype(int).tolist(),
        "iterations": scan_summaries,
        "stopped": stop_reason,
    }
    return model, diagnostics, picks


def scan_for_skeleton(
    depth_problem: DepthProblem, layout: ScanLayout, model: DepthVolume, settings: CrpSettings
) -> tuple[PickTable, FloatArray]:
    """Migrate with several scalings of `model`, and pick the reflections that continue laterally.

    If many picks lie on the slowest or the fastest migration, the right velocity is probably
    outside the scan. That side of the scan is then widened and the scan is repeated, unless
    `settings.widen` is off. Picks that still lie on either edge are dropped.

    Returns the remaining picks, which are called the skeleton, and the factors by which the last
    scan multiplied the velocity.
    """
    cmp_spacing = depth_problem.bin_grid.bin_size[1]
    cmps_per_line = len(depth_problem.bin_grid.lines[1])
    water_period = _map_water_period(depth_problem, settings)
    horizon_times = _map_horizon_times(depth_problem)
    # On a short line, a reflection only has to continue over half of the line.
    min_track_length = min(settings.gate, max(cmps_per_line // 2, 1))
    # `gate` is the least length, in CMPs, of a track: a chain of picks along one reflector.
    gate_settings = settings.model_copy(update={"gate": min_track_length})

    # The ranges are fractions of the velocity: first on the slow side, then on the fast side.
    initial_range = settings.range / 100
    ranges = np.array([initial_range, initial_range])
    while True:
        scales = make_scan_scales(ranges[0], ranges[1], initial_range, settings.step / 100)
        picker = ScanPicker(
            scales=scales,
            mute=layout.mute,
            water_velocity=depth_problem.water_velocity if settings.peg_legs == "reject" else None,
            along_horizons=settings.picker == "horizons",
        )
        scan = MigrationScan(depth_problem, layout, model, scales, layout.scanned_lines)
        picks = scan.pick_reflections(picker, water_period, horizon_times)
        picks = skeleton.keep_continuous_picks(
            picks, cmp_spacing, layout.dominant_frequency, gate_settings
        )
        wider_ranges = _widen_crowded_sides(picks, ranges, initial_range)
        if not settings.widen or (wider_ranges == ranges).all():
            break
        ranges = wider_ranges

    # Without its picks on the edges of the scan, a track may no longer be long enough.
    is_inside_scan = picks.pop("edge") == 0
    is_long_enough = skeleton.track_lengths(picks, is_counted=is_inside_scan) >= min_track_length
    picks = skeleton.select_picks(picks, is_inside_scan & is_long_enough)
    # Keep one CMP in each `pick_spacing` m, from the middle of that interval.
    cmp_stride = max(round((settings.pick_spacing or 0) / cmp_spacing), 1)
    return skeleton.select_picks(picks, picks["column"] % cmp_stride == cmp_stride // 2), scales


def _widen_crowded_sides(picks: PickTable, ranges: FloatArray, initial_range: float) -> FloatArray:
    """Return the ranges for the next migration scan, wider on any side with many picks at its edge.

    `ranges` holds how far the scan went below and above the model's velocity, as two fractions.
    Picks are weighted by their coherence. A side that is still at `initial_range` needs fewer picks
    at its edge than a side that was already widened.
    """
    coherence = picks["coherence"]
    # `edge` is -1 for a pick on the slowest migration, and 1 for a pick on the fastest.
    coherence_at_edges = np.array([coherence[picks["edge"] == edge].sum() for edge in (-1, 1)])
    first_fraction, later_fraction = tuning.EDGE_FRACTIONS
    crowded_fraction = np.where(ranges == initial_range, first_fraction, later_fraction)
    is_crowded = coherence_at_edges >= crowded_fraction * coherence.sum()
    widened = np.minimum(tuning.WIDENING_FACTOR * ranges, tuning.MAX_SCAN_RANGE)
    return np.where(is_crowded, widened, ranges)


def _find_stop_reason(scan_summaries: list[dict[str, Any]], settings: CrpSettings) -> str:
    """Return why the picks of the last scan should not update the model, or else an empty text.

    Dix updates stop when the last one failed to bring the picks clearly closer to the model. The
    picks are then down to their noise, and further vertical updates would make the model drift.
    """
    *earlier_scans, last_scan = scan_summaries
    if not last_scan["picks"]:
        return "found nothing to pick"
    if settings.update == "none":
        return "was not to update"
    if settings.update != "dix" or not earlier_scans:
        return ""
    has_stalled = last_scan["residual"] > tuning.DIX_STALL_RATIO * earlier_scans[-1]["residual"]
    return "converged" if has_stalled else ""


def _choose_step_length(scan_summaries: list[dict[str, Any]], settings: CrpSettings) -> float:
    """Return the fraction of the next update of log velocity to apply, between 0 and 1.

    Once the gathers stop getting flatter, successive tomography results differ only because each
    scan picks slightly different events. After n scans without improvement the fraction is
    1 / (n + 1), which averages those results. A Dix update is always applied in full.
    """
    if settings.update != "tomography":
        return 1.0
    best_flatness = np.maximum.accumulate([summary["flatness"] for summary in scan_summaries])
    scans_without_gain = (np.diff(best_flatness) < tuning.MIN_SEMBLANCE_GAIN).sum()
    return 1 / (1 + float(scans_without_gain))


def _measure_change_in_percent(
    old_model: DepthVolume, new_model: DepthVolume, max_depth: float
) -> float:
    """Return the RMS change of interval velocity in per cent, down to `max_depth` in m."""
    log_change = np.log(new_model.values / old_model.values)[..., new_model.axes[2] <= max_depth]
    return round(100 * float(np.sqrt((log_change**2).mean())), 3)


def _map_water_period(depth_problem: DepthProblem, settings: CrpSettings) -> FloatArray:
    """Return the two-way time through the water in s, on the model's (inline, crossline) axes.

    The setting `crp.water_period` is used if it is given. Otherwise the time comes from the water
    depth and the starting model, and is zero where there is no water.
    """
    start_v_vertical = depth_problem.vertical_velocity(depth_problem.start)
    water_period = start_v_vertical.two_way_times_at(depth_problem.water_depth)
    if settings.water_period:
        return np.full_like(water_period, settings.water_period)
    return water_period


def _map_horizon_times(depth_problem: DepthProblem) -> FloatArray:
    """Convert the user's horizons to two-way vertical time in s, on (horizon, inline, crossline).

    The starting model is used, so the times stay fixed while the model is updated.
    """
    return np.array(
        [
            depth_problem.vertical_velocity(depth_problem.start).two_way_times_at(horizon_depths)
            for horizon_depths in depth_problem.horizons
        ]
    )


def _update_velocity(
    depth_problem: DepthProblem,
    layout: ScanLayout,
    model: DepthVolume,
    picks: PickTable,
    settings: CrpSettings,
) -> FloatArray:
    """Return the interval velocity in m/s after one full update of `model` from a scan's `picks`.

    The change comes from Dix inversion or from tomography, as `settings.update` says. It is
    smoothed, and applied only to the cells that may change, so not to the water. The new velocity
    is clipped to its bounds.
    """
    if settings.update == "dix":
        log_change = compute_dix_update(
            depth_problem,
            layout,
            depth_problem.vertical_velocity(model),
            picks,
            _map_horizon_times(depth_problem),
        )
    else:
        # The nodes are too coarse to hold the sea floor, so subtract on the grid of the model.
        solution = Tomography.solve(depth_problem, layout, model, picks).log_new_over_start
        log_model_over_start = np.log(model.values / depth_problem.start.values)
        log_change = solution.on_axes(model.axes).values - log_model_over_start

    # Convert the widths of the smoothing from m to cells of the model.
    default_widths = layout.max_live_offset * np.array(tuning.SMOOTHING[settings.update])
    lateral_width, vertical_width = settings.smoothing or default_widths
    lateral_cells = depth_problem.lateral_columns(lateral_width)
    # The depths start at zero, so the second depth equals the step.
    depth_step = model.axes[2][1]
    width_in_cells = np.minimum([*lateral_cells, vertical_width / depth_step], log_change.shape)

    # Dividing by the smoothed mask keeps the fixed cells from weakening the change next to them.
    update_mask = depth_problem.update_mask
    log_change = gaussian_filter(log_change * update_mask, width_in_cells, mode="nearest")
    smoothed_mask = gaussian_filter(update_mask, width_in_cells, mode="nearest")
    v_interval = model.values * np.exp(update_mask * log_change / np.maximum(smoothed_mask, 1e-6))
    return np.clip(v_interval, *depth_problem.bounds)


def _summarise_scan(picks: PickTable, scales: FloatArray) -> dict[str, Any]:
    """Return the entry of `summary.json` for one migration scan.

    `range` holds the slowest and the fastest velocity, as percentages of the model. `picks` is the
    number of picks. `residual` is the RMS difference between the picked velocities and the model,
    in per cent. Each pick is weighted by how well its offsets measure velocity. `flatness` is the
    mean semblance at the picks when the model is not scaled.
    """
    pick_count = len(picks["scale"])
    divisor = max(pick_count, 1)
    weight = picks["scale_error"] ** -2.0
    rms_residual = float(np.sqrt(weight @ (picks["scale"] - 1) ** 2 / (weight.sum() or 1)))
    return {
        "range": [round(100 * float(scale), 2) for scale in scales[[0, -1]]],
        "picks": pick_count,
        "residual": round(100 * rms_residual, 3),
        "flatness": round(float(picks["flatness"].sum()) / divisor, 4),
    }


def _report_outcome(
    scan_summaries: list[dict[str, Any]], stop_reason: str, progress: Progress
) -> None:
    """Tell the user why `crp` stopped, and how far its last picks are from the model.

    A warning is added if the last scan found no picks.
    """
    first_scan = scan_summaries[0]
    last_scan = scan_summaries[-1]
    note = f"crp: {stop_reason}."
    if last_scan["picks"]:
        note += (
            f" The velocities of {last_scan['picks']:,} picks differ from the model by "
            f"{last_scan['residual']:.2f}% (RMS)."
        )
        if last_scan["residual"] != first_scan["residual"]:
            note += f" For the starting model, the difference was {first_scan['residual']:.2f}%."
    progress.note(note)

    if not last_scan["picks"]:
        progress.warn_of_fault(
            "crp found no reflection that persists from CMP to CMP within its scan, so the model "
            "is unchecked. Look at the image, and check the starting model, crp.gate and crp.range."
        )
