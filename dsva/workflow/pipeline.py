"""The sequence of steps in the velocity analysis of one 3-D survey or one 2-D line.

Start reading at `analyse`.
"""

from dataclasses import dataclass, replace

from dsva.analysis import ConditionedGathers, StartingModel, VelocityAnalysis, VelocityResult
from dsva.flow.inverse_nmo import InverseNmo
from dsva.flow.statics import get_statics
from dsva.flow.trace_flow import TraceFlow
from dsva.inversion.depth_problem import DepthProblem
from dsva.methods.dsva.cycle import alternate_with_dip_filter
from dsva.methods.pstm.step import migrate_again, migrate_velocity_lines
from dsva.progress import Stage
from dsva.step import Run
from dsva.steps.demultiple import remove_multiples
from dsva.steps.depth.step import set_up_depth
from dsva.steps.given_velocity.step import keep_start, read_given_velocity
from dsva.steps.horizons.step import place_below_sea_floor, read_horizons
from dsva.steps.initial_model import build_initial_model
from dsva.steps.inverse_nmo import read_applied_moveout
from dsva.steps.manual_picks.step import read_manual_picks
from dsva.steps.primaries.step import find_primaries, lay_out_nodes
from dsva.steps.sea_floor.step import find_water
from dsva.steps.statics.datum import correct_to_datum
from dsva.steps.statics.step import refine_statics, sweep_statics
from dsva.steps.statics.water import find_water_statics
from dsva.steps.tracking.step import track_primaries
from dsva.steps.wells.place import read_wells
from dsva.survey.gathers import GatherSource
from dsva.velocity.layered import Horizon
from dsva.velocity.model import VelocityModel
from dsva.velocity.stacking import RmsLimits
from dsva.velocity.wells import Well
from dsva.workflow.costs import announce_long_run, estimate_costs
from dsva.workflow.methods import depth_grid_requirements, run_methods, warn_of_dropped_fields
from dsva.workflow.outcome import AnalysisOutcome, assess_analysis
from dsva.workflow.sea_level import add_move_to_sea_level
from dsva.workflow.settings import Settings


def analyse(run: Run, settings: Settings) -> AnalysisOutcome:
    """Estimate the velocities of the run's gathers, and assess their quality."""
    run.progress.begin_stage(Stage.PREPARATION)
    warn_of_dropped_fields(run, settings)
    with run.progress.timed("first look"):  # Build the initial model from a sample of the gathers.
        look = take_first_look(run, build_corrections(run, settings), settings)
        announce_long_run(run, estimate_costs(run, look.gathers, look.start, look.depth, settings))

    with run.progress.timed("analysis"):
        flow = find_water_statics(run, look.gathers, look.start, settings.statics)
        if flow:  # The shifts between sail lines were in the picked sea floor, so look again.
            look = take_first_look(run, flow, settings)
        rough_statics = sweep_statics(
            run, look.gathers, look.start.interval_model, settings.statics
        )
        if rough_statics and rough_statics.is_improved:  # Large statics hide the primaries.
            look = take_first_look(run, rough_statics.flow_for(look.gathers), settings)
        gathers = look.gathers
        if rough_statics:
            gathers = refine_statics(
                run, gathers, look.start.interval_model, rough_statics, settings.statics
            )

        run.progress.begin_stage(Stage.ANALYSIS)
        repeated_methods, final_methods = settings.methods_split_at_pstm
        analysis = isolate_primaries(run, gathers, look.start, settings, migrated=False)
        if not settings.methods:
            analysis = keep_start(run, analysis)
        analysis = run_methods(run, repeated_methods, analysis, settings)

        migration = None
        if "pstm" in settings.methods:  # Alternate time migration and velocity analysis.
            by_azimuth = "azimuth" in settings.methods
            migration = migrate_velocity_lines(run, analysis, settings.pstm, by_azimuth=by_azimuth)
            while not migration.is_finished:
                gathers, start = find_start(
                    run, migration.image_gathers, TraceFlow(), look.start.horizons, settings
                )
                analysis = isolate_primaries(run, gathers, start, settings, migrated=True)
                analysis = run_methods(run, repeated_methods, analysis, settings)
                migration = migrate_again(run, migration, analysis, settings.pstm)

        analysis = run_methods(
            run, final_methods, analysis, settings, look.depth, migration, look.wells
        )
        run.progress.begin_stage(Stage.QUALITY_CONTROL)
        return assess_analysis(run, analysis, migration, look.wells, settings)


def build_corrections(run: Run, settings: Settings) -> TraceFlow:
    """Return the corrections to apply to the ingested traces before mute, filter and gain.

    Gathers that were delivered with NMO applied get an inverse NMO, which restores their moveout.
    All other gathers get any static corrections to the datum.
    """
    flow = TraceFlow()
    applied_moveout = settings.input.moveout_applied
    if applied_moveout:
        flow = flow.then(read_applied_moveout(run, applied_moveout, settings.start))
    else:
        flow = flow.then(
            correct_to_datum(run, settings.statics, settings.datum, settings.input.sps)
        )
    return add_move_to_sea_level(run, flow, settings)


@dataclass(frozen=True)
class FirstLook:
    """The set-up of an analysis, as decided from a sample of the gathers. A dry run stops here."""

    gathers: ConditionedGathers
    """The gathers, with the mute, filter and gain that were chosen for them."""
    start: StartingModel
    """The initial model in time, with its bounds."""
    depth: DepthProblem | None
    """The grid, the initial model and the bounds in depth, or None if no method works in depth."""
    wells: list[Well]
    """The wells to which the depths will be tied. There may be none."""


def take_first_look(run: Run, flow: TraceFlow, settings: Settings) -> FirstLook:
    """Choose the conditioning and build the initial model, from a sample of the ingested gathers.

    `flow` holds the corrections, such as statics, that are applied to the traces first. If any
    method works in depth, the grid and the bounds in depth are set up as well.
    """
    datum = get_statics(flow).datum
    wells = []
    if settings.wells.files:
        wells = read_wells(run, settings.wells, datum, is_test_area=settings.input.selects_part)
    if wells and "wemva" in settings.depth_methods[-1:]:
        run.progress.warn(
            "The method wemva is isotropic, so the model and the image in depth.zarr are not tied "
            "to the wells. The depths in velocity.zarr are tied. For an image at true depths, use "
            "the method crp."
        )
    horizons: tuple[Horizon, ...] = ()
    if settings.model.horizons:
        horizons = read_horizons(run, settings.model.horizons, datum)
    gathers, start = find_start(run, run.cube, flow, horizons, settings)
    if not settings.depth_methods:
        return FirstLook(gathers, start, depth=None, wells=wells)
    depth = set_up_depth(
        run,
        gathers,
        start,
        depth_grid_requirements(gathers.conditioning, settings),
        settings.depth,
        settings.start,
        settings.input.moveout_applied,
    )
    # The result will be compared with the user's start, or else with one function for the survey.
    start = replace(start, reference_model=start.regional_model)
    return FirstLook(gathers, start, depth, wells)


def find_start(
    run: Run,
    source: GatherSource,
    flow: TraceFlow,
    horizons: tuple[Horizon, ...],
    settings: Settings,
) -> tuple[ConditionedGathers, StartingModel]:
    """Prepare gathers for velocity analysis, and build the initial model for them.

    `source` gives the ingested gathers or the image gathers of a time migration, and `flow` holds
    the corrections that are applied to them first. A sample of these gathers decides the
    conditioning (mute, filter and gain) and the velocity trend of the primaries. The initial model
    follows that trend, and takes account of any sea floor and any manual picks. The user's
    `horizons` are kept with it, for the methods that let the velocity jump.
    """
    bounds = settings.bounds_in_use
    if bounds != settings.bounds:
        run.progress.warn("The bounds are ignored, because methods is empty.")
    gathers, primaries = find_primaries(
        run,
        source,
        flow,
        settings.conditioning,
        bounds,
        settings.primaries,
        units_given=bool(settings.input.units),
    )
    nodes = lay_out_nodes(run, gathers, settings.model)
    water = find_water(run, gathers, primaries, settings.water)
    survey = run.cube.with_other_lines(gathers.survey)
    manual_picks = None
    if settings.picks.file:
        manual_picks = read_manual_picks(run, survey, nodes.grid, settings.picks)
    given = None
    if settings.start.max_change or not settings.methods:
        given = read_given_velocity(
            run, survey, settings.start, settings.input.moveout_applied, manual_picks
        )
    surface = settings.surface
    start = build_initial_model(
        run,
        survey,
        nodes,
        primaries,
        water,
        manual_picks,
        start=settings.start,
        applied_moveout=settings.input.moveout_applied,
        bounds=bounds,
        rms_limits=RmsLimits(surface.v_rms_min, surface.v_rms_max, surface.corridor),
        guided=settings.primaries.guide,
        given=given,
    )
    if not settings.methods:  # The statics must suit the velocity that will be applied.
        start = replace(start, interval_model=start.regional_model)
    return gathers, replace(start, horizons=place_below_sea_floor(horizons, water))


def isolate_primaries(
    run: Run,
    gathers: ConditionedGathers,
    start: StartingModel,
    settings: Settings,
    *,
    migrated: bool,
) -> VelocityAnalysis:
    """Follow the velocity trend of the primaries across the survey, and remove strong multiples.

    Returns the analysis from which the first method starts. Its velocity is the initial model,
    updated to the tracked trend. `migrated` is true if the `gathers` are the image gathers of a
    prestack time migration.
    """
    start, spectra = track_primaries(run, gathers, start)
    before_depth_imaging = bool(settings.depth_methods) and not migrated
    gathers, start, demultiple_decision = remove_multiples(
        run, gathers, start, settings.multiples, before_depth_imaging=before_depth_imaging
    )
    interval_model = start.interval_model
    if settings.multiples.cycle and settings.multiples.remove:
        gathers, start, interval_model = alternate_with_dip_filter(
            run, gathers, start, settings.multiples, settings.dsva
        )
    model = VelocityModel(horizons=start.horizons, change_limit=start.change_limit)
    model = model.with_interval_model(interval_model)
    inverse_nmo = gathers.flow.find(InverseNmo)
    if inverse_nmo:  # Keep the velocity with which the input was flattened, for comparison.
        model = model.with_fields(v_applied=inverse_nmo.applied_velocity)
    initial_result = VelocityResult(model, hyperbolic_velocity=interval_model)
    return VelocityAnalysis(gathers, start, spectra, demultiple_decision, initial_result)
