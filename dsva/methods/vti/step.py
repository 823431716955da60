"""The method `vti` as a step."""

from dataclasses import replace

from dsva.analysis import Result, VelocityAnalysis
from dsva.methods.vti.settings import VtiSettings
from dsva.methods.vti.solve import solve
from dsva.step import Run, step


@step("vti", "NMO velocity and eta (vti)")
def find_eta(run: Run, analysis: VelocityAnalysis, settings: VtiSettings) -> Result:
    """Find NMO velocity and the anellipticity eta from long offsets."""
    solved = bool(analysis.result.methods)
    solution = run.remember(solve, analysis.problem, settings, run.progress, solved=solved)
    result = analysis.result.after("vti", solution, keeps_eta=True)
    eta = replace(result.model.get("eta"), delta=settings.delta)
    return replace(result, model=result.model.with_fields(eta=eta))
