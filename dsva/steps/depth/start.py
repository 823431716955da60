"""Prepares the starting model and the gathers just before a method that works in depth runs."""

from dataclasses import replace

from dsva.analysis import VelocityAnalysis
from dsva.cluster.cached_source import CachedSource
from dsva.flow.conditioning import ConditionTraces
from dsva.inversion.depth_problem import DepthProblem
from dsva.inversion.depth_start import blend_migration_velocity, with_anisotropy, with_start_model
from dsva.step import Run
from dsva.survey.gathers import GatherSource
from dsva.velocity.nodes import NodeModel


def prepare_depth_start(
    run: Run,
    depth_problem: DepthProblem,
    analysis: VelocityAnalysis,
    unmigrated_analysis: VelocityAnalysis | None,
    *,
    only_migrates: bool,
    uses_delta: bool,
) -> DepthProblem:
    """Return the depth problem with the best starting model so far, and the gathers to migrate.

    The starting model is the result of an earlier method in depth if there is one, and otherwise
    the result in time. If no method has run yet, the initial model is kept, unless the user's
    manual picks must be applied to an automatic one. Any eta that was found is included.

    Parameters
    ----------
    depth_problem
        The depth grid, the bounds and the initial model.
    analysis
        The velocity analysis so far.
    unmigrated_analysis
        If `analysis` is of time-migrated gathers, the earlier analysis of the recorded gathers.
        Otherwise None.
    only_migrates
        Whether the depth method will migrate without updating the model. A model from time is then
        smoothed less.
    uses_delta
        Whether the depth method honours Thomsen's delta. The model's depths then follow the
        vertical velocity, and not the NMO velocity.
    """
    recorded_analysis = unmigrated_analysis or analysis
    depth_problem = replace(depth_problem, source=_open_gathers_to_migrate(run, recorded_analysis))
    if recorded_analysis.multiples.is_applied and not recorded_analysis.start.is_user_supplied:
        # The depth grid was set up before the multiples were removed, so refresh its initial model.
        depth_problem = with_start_model(depth_problem, recorded_analysis.start.interval_model)

    result = analysis.result
    has_picks_to_apply = bool(analysis.start.manual_picks) and not analysis.start.is_user_supplied
    # `method_diagnostics` is empty until a method has run.
    if not result.method_diagnostics and not has_picks_to_apply:
        return depth_problem

    if result.depth_result and result.model.v_depth:
        earlier_model = result.depth_result.depth.to_nmo_depths(result.model.v_depth)
        depth_problem = with_start_model(depth_problem, earlier_model, only_migrates)
    else:
        time_model = _build_start_in_time(analysis, unmigrated_analysis)
        depth_problem = with_start_model(depth_problem, time_model, only_migrates)
    eta = result.model.eta
    if not eta:
        return depth_problem
    return with_anisotropy(depth_problem, result.model.interval_model, eta, uses_delta)


def _build_start_in_time(
    analysis: VelocityAnalysis, unmigrated_analysis: VelocityAnalysis | None
) -> NodeModel:
    """Return the interval velocity in time from which a depth method starts, with any manual picks.

    If `unmigrated_analysis` is given, then `analysis` is of time-migrated gathers. Its velocity is
    poorly known at the ends of the lines and at shallow times, where those gathers hold few
    offsets. There it is blended with the stacking velocity of the unmigrated gathers.
    """
    interval_model = analysis.result.model.interval_model
    if unmigrated_analysis:
        interval_model = blend_migration_velocity(
            interval_model,
            analysis.trend_uncertainty.log_std,
            unmigrated_analysis.result.model.interval_model,
        )
    manual_picks = analysis.start.manual_picks
    if not manual_picks:
        return interval_model
    bounds = analysis.start.bounds_at_nodes(interval_model)
    return manual_picks.apply_to_model(interval_model, bounds)


def _open_gathers_to_migrate(run: Run, recorded_analysis: VelocityAnalysis) -> GatherSource:
    """Return the source of the unmigrated gathers that a depth method reads.

    The gathers are not conditioned, because each depth method applies a different filter, mute and
    gain. If the analysis removed multiples, they are removed here too, using its latest velocity.
    That is costly and the gathers are read many times, so they are then cached in a scratch folder.
    """
    gathers = recorded_analysis.gathers
    if not recorded_analysis.multiples.is_applied:
        return gathers.unconditioned_source
    flow = gathers.flow.without(ConditionTraces)
    flow = recorded_analysis.append_demultiple(flow, recorded_analysis.result.hyperbolic_velocity)
    source = flow.apply_lazily(gathers.source)
    block_size = recorded_analysis.multiples.demultiple.block_size
    title = "Removing the multiples"
    return CachedSource(source, block_size, run.executor, run.checkpoints, run.progress, title)
