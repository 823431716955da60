"""The final steps of an analysis, and the records from which its output files are written."""

from dataclasses import dataclass, field, replace

from dsva.analysis import NodeLayout, StartingModel, VelocityAnalysis, VelocityField
from dsva.array_types import FloatArray
from dsva.exports.depth_store import DepthImage
from dsva.flow.conditioning import ConditionTraces
from dsva.methods.azimuth.step import try_ellipse
from dsva.methods.crp.quality import assess_depth
from dsva.methods.pstm.step import MigrationLoop
from dsva.processing.statics import Statics
from dsva.report.verdict import QualityFindings
from dsva.step import Run
from dsva.steps.dip import measure_dip
from dsva.steps.given_velocity.step import measure_change
from dsva.steps.horizons.step import horizon_variables
from dsva.steps.manual_picks.step import apply_manual_picks
from dsva.steps.quality.step import assess_velocity
from dsva.steps.sea_floor.step import sea_floor_map
from dsva.steps.stack.deconvolution import with_deconvolution
from dsva.steps.stack.settings import StackSettings
from dsva.steps.unconstrained import flag_unconstrained
from dsva.steps.wells.step import tie_to_wells
from dsva.velocity.nodes import LogRmsRatioField
from dsva.velocity.volume import DepthVolume
from dsva.velocity.wells import Well
from dsva.workflow.methods import only_migrates
from dsva.workflow.settings import Settings


@dataclass(frozen=True)
class DepthOutcome:
    """The result of the last depth method of a run (`crp` or `wemva`), with its quality."""

    depth_result: DepthImage
    """The velocity model in depth, and the migrated image."""
    quality_fields: dict[str, DepthVolume]
    """The illumination, the deviation and the other measures of quality, by variable name."""


@dataclass(frozen=True)
class MigrationOutcome:
    """The result of the method `pstm`, which analyses velocity after prestack time migration."""

    loop: MigrationLoop
    """The state after the last round of migration and velocity analysis."""
    stacking_field: VelocityField
    """The stacking velocity of the unmigrated gathers."""


@dataclass(frozen=True)
class AnalysisOutcome:
    """A finished analysis. It holds everything that the output files are written from."""

    velocity: VelocityField
    """The final velocity with its quality measures. After `pstm`, it is the migration velocity."""
    nodes: NodeLayout
    """The grid of nodes on which the analysis started."""
    findings: QualityFindings
    """The figures from the quality control on which the verdict of the run is based."""
    start: StartingModel | None = None
    """The initial model. It is None if the run only picked residual moveout on flat gathers."""
    pick_tables: dict[str, dict[str, FloatArray]] = field(default_factory=dict)
    """The reflections that each method picked, by the method's name and then by column heading."""
    depth: DepthOutcome | None = None
    migration: MigrationOutcome | None = None


def assess_analysis(
    run: Run,
    analysis: VelocityAnalysis,
    migration: MigrationLoop | None,
    wells: list[Well],
    settings: Settings,
) -> AnalysisOutcome:
    """Finish a velocity analysis: apply the user's constraints, and run the quality control.

    `analysis` holds the result of the last method. If the run included a prestack time migration,
    `analysis` is about the image gathers, and `migration` holds the analysis of the unmigrated
    gathers. Otherwise `migration` is None. The depths of the result are tied to any `wells`.
    """
    analysis = _apply_user_constraints(run, analysis)
    result = analysis.result
    has_depth_model = result.model.v_depth is not None
    run.summary["methods"] = list(result.method_diagnostics)

    # Dip and azimuthal anisotropy are measured so that the verdict can suggest a better method.
    unmigrated = migration.unmigrated if migration else analysis
    dip = None
    ellipse_trial = {}
    if not has_depth_model:
        dip = measure_dip(run, unmigrated, migrated=bool(migration))
        if not (migration or result.model.ellipse):
            ellipse_trial = try_ellipse(run, analysis)
    model = result.model.with_fields(dip_bias=dip.bias if dip else None)
    quality = assess_velocity(run, replace(analysis, result=replace(result, model=model)))
    findings = QualityFindings(
        quality.summary,
        dip.summary if dip else {},
        ellipse_trial,
        has_depth_model,
        is_2d=analysis.gathers.survey.is_2d,
    )

    depth_outcome = None
    if result.depth_result:
        was_analysed = not only_migrates(settings.depth_methods[-1], settings)
        depth_quality = assess_depth(
            run, result.depth_result, analysis.gathers.conditioning, was_analysed=was_analysed
        )
        depth_outcome = DepthOutcome(result.depth_result, depth_quality.fields)
        left_out = result.method_diagnostics[-1].get("left_out", {})
        findings = replace(
            findings,
            depth_quality=depth_quality.summary,
            is_update_rejected=left_out.get("kept_fraction") == 0,
        )

    statics = unmigrated.gathers.statics
    velocity_field = _build_velocity_field(analysis, statics)
    velocity_field = replace(
        velocity_field,
        model=model.with_fields(**quality.fields),
        maps=velocity_field.maps | quality.maps,
    )
    if wells:
        well_result = tie_to_wells(run, analysis, wells, quality.fields.get("v_rms_std"))
        velocity_field = replace(
            velocity_field,
            model=velocity_field.model.with_fields(well_tie=well_result.tie),
            maps=velocity_field.maps | well_result.tracks,
        )
    is_held_to_start = not settings.methods
    if model.change_limit:
        time_at_limit, is_often_at_limit = measure_change(run, analysis, model.change_limit)
        maps = velocity_field.maps | {"time_at_limit": time_at_limit}
        velocity_field = replace(velocity_field, maps=maps)
        is_held_to_start |= is_often_at_limit
    findings = replace(findings, is_held_to_start=is_held_to_start)
    migration_outcome = None
    if migration:
        run.summary["pstm"]["every_gather"] = settings.keeps_every_image_gather
        corrections = unmigrated.gathers.flow.without(ConditionTraces)
        velocity_field = replace(velocity_field, flow_before_migration=corrections)
        migration_outcome = MigrationOutcome(migration, _build_velocity_field(unmigrated, statics))
    return AnalysisOutcome(
        velocity=velocity_field,
        nodes=analysis.start.nodes,
        findings=findings,
        start=analysis.start,
        pick_tables=result.pick_tables,
        depth=depth_outcome,
        migration=migration_outcome,
    )


def add_deconvolution(outcome: AnalysisOutcome, settings: StackSettings) -> AnalysisOutcome:
    """Add any deconvolution that the user asked for to each trace flow of a finished analysis.

    A run with time migration has two flows: for the image gathers, and for the unmigrated stack.
    """
    migration = outcome.migration
    if migration:
        stacking_field = with_deconvolution(migration.stacking_field, settings)
        migration = replace(migration, stacking_field=stacking_field)
    velocity = with_deconvolution(outcome.velocity, settings)
    return replace(outcome, velocity=velocity, migration=migration)


def _apply_user_constraints(run: Run, analysis: VelocityAnalysis) -> VelocityAnalysis:
    """Return the `analysis` with its velocity adjusted to the user's starting velocity and picks.

    Times at which the mutes leave too few offsets are flagged, and there the velocity moves to any
    starting velocity that the user gave. Any manual picks are then applied. A model from a depth
    method is only flagged: the method started from the picks, and is not moved back to them.
    """
    start = analysis.start
    result = flag_unconstrained(run, analysis.gathers, start, analysis.result)
    if start.manual_picks and result.model.v_depth is None:
        result = apply_manual_picks(run, result, start, start.manual_picks)
    return replace(analysis, result=result)


def _build_velocity_field(analysis: VelocityAnalysis, statics: Statics) -> VelocityField:
    """Collect the result of an `analysis` into the record that a velocity store is written from.

    Two things are added to the result. If the survey needs a demultiple, the processing flow gets
    one that uses the final velocity. The model gets `v_rms_low`, the slower RMS velocity that could
    also belong to the primaries, and that the demultiple therefore preserves.
    """
    gathers = analysis.gathers
    model = analysis.result.model
    to_slower_trend = analysis.trend_uncertainty.to_slower_trend
    v_rms_low = LogRmsRatioField(to_slower_trend.grid, to_slower_trend.values)
    maps = {}
    if analysis.start.water:
        maps["sea_floor"] = sea_floor_map(analysis.start.water, gathers.survey)
    if model.horizons:
        maps |= horizon_variables(model.horizons, gathers.survey)
    return VelocityField(
        gathers=gathers,
        flow=analysis.append_demultiple(gathers.flow, model.moveout_field),
        model=model.with_fields(v_rms_low=v_rms_low),
        maps=maps,
        statics=statics,
        multiples=analysis.multiples,
    )
