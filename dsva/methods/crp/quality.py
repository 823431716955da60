"""Quality control of a depth model from any method, by one migration scan and its rays.

The picks of the scan show how much moveout remains. The rays of the picks show which parts of the
model the data constrain, and how well.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from dsva.array_types import BoolArray, FloatArray
from dsva.exports.depth_store import DepthImage
from dsva.inversion.depth_problem import DepthProblem
from dsva.methods.crp import tuning
from dsva.methods.crp.image import ScanImage
from dsva.methods.crp.layout import ScanLayout, build_scan_layout, estimate_core_hours
from dsva.methods.crp.left_out import LeftOutOffsets
from dsva.methods.crp.picker import PickTable
from dsva.methods.crp.settings import CrpSettings
from dsva.methods.crp.solve import scan_for_skeleton
from dsva.methods.crp.swap_axes import orient_problem, orient_volume
from dsva.methods.crp.tomography import Tomography
from dsva.processing.conditioning import Conditioning
from dsva.step import Cost, Run, step
from dsva.velocity.volume import DepthVolume


@dataclass(frozen=True)
class DepthQuality:
    """The measures of how far a depth model can be trusted."""

    fields: dict[str, DepthVolume]
    """The volumes for the depth store, by name. `illumination` is the density of rays over its
    typical value. `remaining_moveout` is the change of velocity that the picks ask for, in per
    cent. `v_interval_std` is the standard deviation in m/s. `extrapolated` is 1 where too few rays
    pass."""
    summary: dict[str, Any]
    """The numbers for the section `depth_quality` of `summary.json`."""


def estimate_depth_check_cost(depth_problem: DepthProblem) -> Cost:
    """Estimate the cost of the migration scan that checks a depth model from another method."""
    _, scan_hours = estimate_core_hours(depth_problem, _make_check_settings(depth_problem))
    return Cost("depth check", scan_hours)


@step("depth_quality", "Quality control in depth")
def assess_depth(
    run: Run, depth_result: DepthImage, conditioning: Conditioning, *, was_analysed: bool
) -> DepthQuality:
    """Measure the illumination, remaining moveout and standard deviation of a depth model.

    The main numbers also go into the run's summary. If `was_analysed` is false, the run only
    migrated with the model. Nothing is measured then, and the result is empty.
    """
    if was_analysed:
        quality = run.checkpointed(_check_depth_model, depth_result, conditioning)
    else:
        quality = DepthQuality(fields={}, summary={})
    run.summary["depth_quality"] = quality.summary
    return quality


@step("depth_prior", "Deviation of the earlier depth model")
def measure_prior(
    run: Run, depth_result: DepthImage, conditioning: Conditioning
) -> DepthVolume | None:
    """Return the standard deviation in log velocity of a depth model, for the next depth method.

    The result is None if no reflection could be picked, as the deviation is then unknown.
    """
    quality = run.checkpointed(_check_depth_model, depth_result, conditioning)
    if not quality.summary["picks"]:
        return None
    std = quality.fields["v_interval_std"]
    return std.with_values(std.values / depth_result.model.on_axes(std.axes).values)


def build_flatness_check(depth_problem: DepthProblem, conditioning: Conditioning) -> LeftOutOffsets:
    """Set up the Kirchhoff migration that checks the update of another method at left-out offsets.

    It leaves out the same offsets as the method `crp` does by default.
    """
    settings = _make_check_settings(depth_problem)
    depth_problem = orient_problem(depth_problem, settings.line_axis)
    layout = build_scan_layout(depth_problem, conditioning, settings)
    return LeftOutOffsets(depth_problem, layout, settings.line_axis)


def _make_check_settings(depth_problem: DepthProblem) -> CrpSettings:
    """Return the settings of the migration scan that checks a depth model from another method.

    The scan runs in the direction in which the survey was shot. Its velocity steps are coarser than
    the default, to save time.
    """
    return CrpSettings(
        direction="inlines" if depth_problem.line_axis == 1 else "crosslines",
        step=tuning.CHECK_SCAN_STEP,
    )


def _check_depth_model(depth_result: DepthImage, conditioning: Conditioning) -> DepthQuality:
    """Measure the quality of a depth model from the picks of a migration scan about it.

    If the model came from the method `crp`, the picks of its last scan are used again. Otherwise
    a new scan is run here.
    """
    if isinstance(depth_result, ScanImage):
        settings = depth_result.settings
    else:
        settings = _make_check_settings(depth_result.depth)
    # The deviation of an earlier method is dropped. It came from the same data, so it would count
    # them twice.
    depth_problem = replace(depth_result.depth, start_std=None)
    # A scan always runs along inlines, so the lateral axes are swapped to scan crosslines.
    depth_problem = orient_problem(depth_problem, settings.line_axis)
    model = orient_volume(depth_result.model, settings.line_axis)
    layout = build_scan_layout(depth_problem, conditioning, settings)
    if isinstance(depth_result, ScanImage):
        picks = depth_result.last_picks
    else:
        # The skeleton is the set of picks that continue from CMP to CMP.
        picks, _ = scan_for_skeleton(depth_problem, layout, model, settings)

    if len(picks["time"]):
        quality = _measure_quality(depth_problem, layout, model, picks)
    else:
        quality = _quality_without_picks(model)
    fields_on_survey_axes = {
        name: orient_volume(volume, settings.line_axis) for name, volume in quality.fields.items()
    }
    return replace(quality, fields=fields_on_survey_axes)


def _measure_quality(
    depth_problem: DepthProblem, layout: ScanLayout, model: DepthVolume, picks: PickTable
) -> DepthQuality:
    """Measure the quality of a depth `model`, given the `picks` of a migration scan about it.

    The picks are inverted by tomography, but the model is not changed. The tomography gives the
    density of the rays, the remaining moveout and the standard deviation of the interval velocity,
    as volumes on its nodes. A few overall numbers are computed for the summary.
    """
    tomography = Tomography.solve(depth_problem, layout, model, picks)
    node_axes = tomography.log_model_over_start.axes
    v_interval = model.on_axes(node_axes).values
    # After interpolation to the nodes, the 0-or-1 mask has fractions at the sea floor.
    is_rock = model.with_values(depth_problem.below_water).on_axes(node_axes).values > 0.5

    illumination = gaussian_filter(
        tomography.ray_time_at_nodes, tuning.ILLUMINATION_SMOOTHING, mode="nearest"
    )
    # The mean is weighted by the density itself, so that regions without rays do not lower it.
    illumination /= np.average(illumination, weights=illumination + 1e-30) + 1e-30
    is_illuminated = illumination >= tuning.MIN_ILLUMINATION

    check = LeftOutOffsets(depth_problem, layout, line_axis=1)
    # The update that the picks ask for is counted apart, so only what it leaves is measured here.
    log_change = tomography.log_new_over_start.on_axes(model.axes).values
    updated_values = depth_problem.start.values * np.exp(depth_problem.update_mask * log_change)
    misalignment = check.map_misalignment(model.with_values(updated_values), node_axes)
    relative_std = _estimate_relative_std(
        tomography, v_interval, illumination * is_rock, misalignment
    )
    values_by_name = {
        "illumination": illumination,
        "remaining_moveout": _map_remaining_moveout(tomography),
        "v_interval_std": relative_std * v_interval * is_rock,
        "extrapolated": 1.0 * (is_rock & ~is_illuminated),
    }

    # The summary describes the illuminated rock, or all the rock if none is illuminated.
    is_summarised = is_illuminated & is_rock
    if not is_summarised.any():
        is_summarised = is_rock
    summarised_depths = tomography.nodes[2][is_summarised.any(axis=(0, 1))]
    median_moveout = float(np.median(np.abs(tomography.equations.log_scale)))
    summary = {
        "picks": len(picks["time"]),
        "flatness": round(float(picks["flatness"].mean()), 3),
        "remaining_moveout": round(100 * median_moveout, 2),
        "deviation": round(100 * float(np.median(relative_std[is_summarised])), 2),
        "extrapolated": round(float(1 - is_illuminated[is_rock].mean()), 3),
        "deepest": round(float(summarised_depths[-1])),
    }
    fields = {name: DepthVolume(node_axes, values) for name, values in values_by_name.items()}
    return DepthQuality(fields, summary)


def _map_remaining_moveout(tomography: Tomography) -> FloatArray:
    """Map the change of velocity that nearby picks still ask for, on the nodes of the tomography.

    The values are in per cent, and are positive where the picks are faster than the model. Nodes
    with few picks nearby are NaN.

    An equation of the tomography is the mean of a few neighbouring picks on one reflector.
    """
    equations = tomography.equations
    node_values = tomography.ray_time_at_nodes

    def sum_over_nearby_picks(values: FloatArray) -> FloatArray:
        """Add each equation's value to its nearest node, once for each pick, and smooth."""
        sums = np.bincount(
            equations.nearest_node, equations.pick_count * values, minlength=node_values.size
        )
        return gaussian_filter(sums.reshape(node_values.shape), tuning.MOVEOUT_MAP_SMOOTHING)

    pick_density = sum_over_nearby_picks(np.ones(1))
    typical_density = np.average(pick_density, weights=pick_density)
    has_picks = pick_density > tuning.MIN_ILLUMINATION * typical_density
    mean_percent = 100 * sum_over_nearby_picks(equations.log_scale) / (pick_density + 1e-30)
    return np.where(has_picks, mean_percent, np.nan)


def _estimate_relative_std(
    tomography: Tomography,
    v_interval: FloatArray,
    illumination: FloatArray,
    misalignment: FloatArray,
) -> FloatArray:
    """Estimate the standard deviation of the interval velocity, as a fraction of that velocity.

    Five independent errors are combined: the uncertainty of the tomography, the update that the
    picks still ask for, an allowance for detail too fine to resolve, an allowance for regions
    without rays, and an allowance for gathers that are not flat.

    `v_interval` is in m/s. `illumination` is the density of rays over its typical value, and is
    zero in the water. `misalignment` is the fraction of the signal in the image gathers that does
    not stack. All three are on the nodes of the tomography, as is the result.
    """
    # The seed is fixed, so that a run can be repeated exactly.
    random = np.random.default_rng(0)
    error_samples = [
        tomography.log_velocity_from(tomography.posterior.draw_error(random))
        for _ in range(tuning.POSTERIOR_DRAWS)
    ]
    # The variance of so few samples is noisy, so it is smoothed over about one node.
    posterior_variance = gaussian_filter(np.mean(np.square(error_samples), axis=0), sigma=1)
    remaining_update = tomography.log_new_over_start.values - tomography.log_model_over_start.values

    is_illuminated = illumination >= tuning.MIN_ILLUMINATION
    roughness = _measure_roughness(np.log(v_interval), is_illuminated)
    fine_detail_error = np.hypot(tuning.DEVIATION_FLOOR, tuning.ROUGHNESS_ERROR * roughness)
    no_rays_error = np.interp(
        illumination, [0, 2 * tuning.MIN_ILLUMINATION], [tuning.NO_RAYS_ERROR, 0]
    )
    # The cause of a misaligned reflection can lie anywhere above the reflector.
    worst_below = np.maximum.accumulate(misalignment[..., ::-1], axis=2)[..., ::-1]
    excess_misalignment = np.maximum(worst_below - tuning.NORMAL_MISALIGNMENT, 0)
    misalignment_error = tuning.MISALIGNMENT_ERROR * excess_misalignment
    errors = remaining_update, fine_detail_error, no_rays_error, misalignment_error
    return np.sqrt(posterior_variance + sum(error**2 for error in errors))


def _measure_roughness(values: FloatArray, is_counted: BoolArray) -> float:
    """Measure how much a volume departs from a trend that is linear laterally and curved in depth.

    `values` is on (inline, crossline, depth). The result is the RMS difference from the trend that
    fits best, over the samples where `is_counted` is true. It is zero if there are none.
    """
    indices = np.argwhere(is_counted)
    trend_basis = np.c_[np.ones(len(indices)), indices, indices[:, 2] ** 2]
    coefficients = np.linalg.lstsq(trend_basis, values[is_counted], rcond=None)[0]
    residual = values[is_counted] - trend_basis @ coefficients
    return float(np.sqrt((residual**2).sum() / max(len(residual), 1)))


def _quality_without_picks(model: DepthVolume) -> DepthQuality:
    """Return the quality measures for a model in which no reflection could be picked.

    The whole model is marked as extrapolated, and its moveout and standard deviation are unknown.
    Each volume has a single sample, which holds everywhere.
    """
    constants = {
        "illumination": 0,
        "remaining_moveout": np.nan,
        "v_interval_std": np.nan,
        "extrapolated": 1,
    }
    inlines, crosslines, depths = model.axes
    single_sample_axes = (inlines[:1], crosslines[:1], depths[:1])
    fields = {
        name: DepthVolume(single_sample_axes, np.full((1, 1, 1), value, float))
        for name, value in constants.items()
    }
    return DepthQuality(fields, summary={"picks": 0, "extrapolated": 1.0})
