"""Run the methods of velocity analysis that the user lists in the setting `methods`."""

from dataclasses import replace

from dsva.analysis import VelocityAnalysis, VelocityResult
from dsva.inversion.depth_problem import DepthGridRequirements, DepthProblem
from dsva.methods.azimuth.step import find_ellipse
from dsva.methods.crp.image import ScanImage
from dsva.methods.crp.quality import build_flatness_check, measure_prior
from dsva.methods.crp.step import crp_grid_requirements, scan_migrations
from dsva.methods.dsva.step import differential_semblance
from dsva.methods.pstm.step import MigrationLoop
from dsva.methods.surface.step import pick_surface
from dsva.methods.vti.step import find_eta
from dsva.methods.wemva.step import focus_image, wemva_grid_requirements
from dsva.processing.conditioning import Conditioning
from dsva.step import Run
from dsva.steps.depth.start import prepare_depth_start
from dsva.steps.wells.step import tie_depth_model
from dsva.velocity.wells import Well
from dsva.workflow.settings import DEPTH_METHODS, Method, Settings


def run_methods(
    run: Run,
    methods: list[Method],
    analysis: VelocityAnalysis,
    settings: Settings,
    depth: DepthProblem | None = None,
    migration: MigrationLoop | None = None,
    wells: list[Well] | None = None,
) -> VelocityAnalysis:
    """Run the `methods` in order, each from the result of the one before.

    Returns the `analysis` with the result of the last method. `methods` must not contain `pstm`,
    which the caller runs itself.

    The two depth methods, `crp` and `wemva`, need `depth`, which holds the grid and the bounds in
    depth. If a prestack time migration came before them, they also need that `migration`, because
    they work on the unmigrated gathers. With `wells`, the method `crp` works at true depths.
    """
    unmigrated = migration.unmigrated if migration else None
    for method in methods:
        if method in DEPTH_METHODS:
            assert depth
            depth_start = prepare_depth_start(
                run,
                depth,
                analysis,
                unmigrated,
                only_migrates=only_migrates(method, settings),
                uses_delta=method == "crp" and not wells,
            )
            conditioning = analysis.gathers.conditioning
            earlier_result = analysis.result.depth_result
            if earlier_result and not only_migrates(method, settings):
                start_std = measure_prior(run, earlier_result, conditioning)
                depth_start = replace(depth_start, start_std=start_std)
        match method:
            case "dsva":
                result = differential_semblance(run, analysis, settings.dsva)
            case "surface":
                result = pick_surface(run, analysis, settings.surface)
            case "vti":
                result = find_eta(run, analysis, settings.vti)
            case "azimuth":
                result = find_ellipse(run, analysis, settings.azimuth)
            case "crp" if wells:
                result = _scan_at_true_depths(run, depth_start, analysis, wells, settings)
            case "crp":
                result = scan_migrations(run, depth_start, analysis, settings.crp)
            case "wemva":
                check = build_flatness_check(depth_start, conditioning)
                result = focus_image(run, depth_start, analysis, check, settings.wemva)
            case _:
                raise AssertionError(method)
        analysis = replace(analysis, result=result)
    return analysis


def _scan_at_true_depths(
    run: Run,
    depth_start: DepthProblem,
    analysis: VelocityAnalysis,
    wells: list[Well],
    settings: Settings,
) -> VelocityResult:
    """Run the method `crp` with the vertical velocity that ties its depths to the `wells`.

    The tie is made twice. The first tie gives the delta with which `crp` migrates. The method then
    changes the NMO velocity, so the second tie moves its final model back onto the wells.
    """
    correction = tie_depth_model(run, analysis, depth_start, depth_start.start, wells)
    depth_start, start = depth_start.with_correction(correction, depth_start.start)
    result = scan_migrations(run, replace(depth_start, start=start), analysis, settings.crp)
    image = result.depth_result
    assert isinstance(image, ScanImage)
    image = image.with_correction(tie_depth_model(run, analysis, image.depth, image.model, wells))
    return replace(
        result,
        model=replace(result.model, v_depth=image.model),
        depth_result=image,
        pick_tables=result.pick_tables | {"crp": image.skeleton_table},
    )


def only_migrates(method: Method, settings: Settings) -> bool:
    """Return whether a depth method is set to migrate without updating the velocity model.

    `method` is `crp` or `wemva`. For `crp`, a velocity scan of zero range switches the update off.
    """
    if method == "crp":
        return not settings.crp.range
    return not settings.wemva.update


def depth_grid_requirements(
    conditioning: Conditioning, settings: Settings
) -> list[DepthGridRequirements]:
    """Return what each depth method of the run (`crp` or `wemva`) requires of the depth grid.

    The requirements depend on the frequency band of the data, which is part of the `conditioning`.
    """
    requirements = []
    for method in settings.depth_methods:
        if method == "crp":
            requirements.append(crp_grid_requirements(conditioning, settings.crp))
        else:
            requirements.append(wemva_grid_requirements(conditioning, settings.wemva))
    return requirements


def warn_of_dropped_fields(run: Run, settings: Settings) -> None:
    """Warn if the order of the user's methods would discard an estimate of anisotropy.

    The method `vti` estimates eta, and `azimuth` estimates the NMO ellipse. Each estimate is valid
    only with the velocity that it was made for, so a later method that estimates the velocity again
    may discard it.
    """
    _warn_if_horizons_are_unused(run, settings)
    field_of_method = {"vti": "eta", "azimuth": "ellipse"}
    methods_that_drop = {
        "eta": ("dsva", "surface"),
        "ellipse": ("dsva", "surface", "vti", *DEPTH_METHODS),
    }
    # For each field that exists at this point of the run, the method that estimated it.
    source_of_field: dict[str, str] = {}
    for method in settings.methods:
        dropped_fields = [field for field in source_of_field if method in methods_that_drop[field]]
        for field in sorted(dropped_fields):
            source = source_of_field.pop(field)
            run.progress.warn(
                f"{method} finds the velocity anew, so the {field} from {source} is dropped. "
                f"To keep it, put {source} last in methods."
            )
        if method in field_of_method:
            source_of_field[field_of_method[method]] = method


def _warn_if_horizons_are_unused(run: Run, settings: Settings) -> None:
    """Warn if the user gave horizons, but the methods end with a velocity that has no jumps."""
    time_methods = [
        method for method in settings.method_sequence if method not in ("pstm", *DEPTH_METHODS)
    ]
    if settings.model.horizons and time_methods[-1:] not in (["dsva"], ["vti"]):
        run.progress.warn(
            "The velocity will be smooth across model.horizons, because only dsva and vti let it "
            "jump. List one of them after surface and azimuth, and before crp and wemva."
        )
