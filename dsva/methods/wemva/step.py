"""The method `wemva` as a step."""

from dsva.analysis import Result, VelocityAnalysis
from dsva.inversion.depth import Depth, DepthNeeds
from dsva.methods.wemva import layout
from dsva.methods.wemva.image import WaveImage
from dsva.methods.wemva.settings import WemvaSettings
from dsva.methods.wemva.solve import imager_of, solve
from dsva.processing.conditioning import Conditioning
from dsva.step import Run, step


def wemva_needs(conditioning: Conditioning, settings: WemvaSettings) -> DepthNeeds:
    """What the method asks of the depth grid."""
    return DepthNeeds("wemva", layout.highest(conditioning, settings), line_axis=None)


@step("wemva", "Wave-equation velocity analysis (wemva)")
def focus_image(
    run: Run, depth: Depth, analysis: VelocityAnalysis, settings: WemvaSettings
) -> Result:
    """Find interval velocity in depth by focusing a wave-equation image at zero offset."""
    model, diagnostics = run.remember(solve, analysis.problem, depth, settings, run.progress)
    imager = imager_of(depth, analysis.gathers.conditioning, settings)
    return analysis.after_depth_method("wemva", WaveImage(depth, imager, model), diagnostics)
