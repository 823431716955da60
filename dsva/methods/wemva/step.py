"""The method `wemva` as a step of the pipeline."""

from dsva.analysis import VelocityAnalysis, VelocityResult
from dsva.inversion.acceptance import FlatnessCheck
from dsva.inversion.depth_problem import DepthGridRequirements, DepthProblem
from dsva.methods.wemva import layout
from dsva.methods.wemva.image import WaveImage
from dsva.methods.wemva.settings import WemvaSettings
from dsva.methods.wemva.solve import build_wave_migration, solve_wemva
from dsva.processing.conditioning import Conditioning
from dsva.step import Run, step


def wemva_grid_requirements(
    conditioning: Conditioning, settings: WemvaSettings
) -> DepthGridRequirements:
    """Return what `wemva` requires of the grid of the depth model.

    The grid must suit the highest migrated frequency. No line axis is prescribed, because the
    method works along whichever axis the sources and receivers line up in.
    """
    max_frequency = layout.highest_frequency(conditioning, settings)
    return DepthGridRequirements("wemva", max_frequency, line_axis=None)


@step("wemva", "Wave-equation velocity analysis (wemva)")
def focus_image(
    run: Run,
    depth: DepthProblem,
    analysis: VelocityAnalysis,
    check: FlatnessCheck,
    settings: WemvaSettings,
) -> VelocityResult:
    """Find the interval velocity in depth that focuses a wave-equation image at zero offset.

    The search starts from the initial model in `depth`, and its result is saved as a checkpoint.
    The `check` names the offsets to leave out of the search, and judges the result at them.
    The final image is only set up here. It is migrated later, when `depth.zarr` is written.
    """
    model, summary = run.checkpointed(
        solve_wemva, analysis.problem, depth, settings, check, run.progress
    )
    migration = build_wave_migration(depth, analysis.gathers.conditioning, settings)
    return analysis.result_with_depth_model("wemva", WaveImage(depth, migration, model), summary)
