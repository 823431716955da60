"""The method `surface` as steps."""

from dsva.analysis import ConditionedGathers, Nodes, Result, VelocityAnalysis
from dsva.methods.surface import solve
from dsva.methods.surface.settings import SurfaceSettings
from dsva.step import Run, step
from dsva.velocity.surface import StackingVelocity


@step("surface", "Picking the velocity spectra (surface)")
def pick_surface(run: Run, analysis: VelocityAnalysis, settings: SurfaceSettings) -> Result:
    """Pick stacking velocity as a stiff surface through the velocity spectra."""
    solution = run.remember(solve.solve, analysis.problem, analysis.start, settings, run.progress)
    return analysis.result.after("surface", solution)


@step("surface", "Picking residual moveout (surface)")
def pick_residual_moveout(
    run: Run, gathers: ConditionedGathers, nodes: Nodes, settings: SurfaceSettings
) -> StackingVelocity:
    """Pick the residual moveout of gathers that are already flat."""
    moveout, diagnostics = run.remember(solve.residual, gathers, nodes, settings, run.progress)
    run.summary["methods"] = [{"method": "surface"} | diagnostics]
    return moveout
