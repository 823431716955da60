"""The method `dsva` as a step."""

from dsva.analysis import Result, VelocityAnalysis
from dsva.methods.dsva.settings import DsvaSettings
from dsva.methods.dsva.solve import solve
from dsva.step import Run, step


@step("dsva", "Differential semblance (dsva)")
def differential_semblance(run: Run, analysis: VelocityAnalysis, settings: DsvaSettings) -> Result:
    """Differential semblance velocity analysis: starting from the current model, adjust the
    interval velocity until neighbouring offsets of the NMO-corrected gathers agree."""
    layers = analysis.start.under_sea_floor(analysis.result.model.layers)
    problem = analysis.start.problem(analysis.gathers, layers)
    return analysis.result.after("dsva", run.remember(solve, problem, settings, run.progress))
