"""Differential semblance velocity analysis (Verm and Symes), by continuation.

Low frequencies and near neighbours have a wide basin and a noisy minimum. The whole band and all
pairs have a sharp minimum and many false ones. So each stage starts from the one before.
"""

import numpy as np

from dsva.methods.descent import FINE, ROUGH, Descent
from dsva.methods.dsva.settings import DsvaSettings
from dsva.methods.dsva.splice import splice
from dsva.methods.problem import Problem, Solution
from dsva.progress import Progress
from dsva.signal.settings import Stage
from dsva.velocity.nodes import NodeModel

# The stages before the last take this many traces for each lateral node, and at least this many.
_EACH_NODE, _FEWEST = 600, 100_000


def solve(problem: Problem, settings: DsvaSettings, progress: Progress) -> Solution:
    stages = settings.stages or default_stages(problem, settings)
    spliced = settings.stages is None and settings.objective == "widening"
    descent: Descent[NodeModel] = Descent(problem, "dsva", settings.max_iterations, progress)

    share = _share(problem) if spliced else 1

    def run(model: NodeModel, route: list[Stage], tolerance: float) -> NodeModel:
        for stage in route:
            later = len(stages) + spliced - len(descent.records)
            model = descent.run(model, stage, tolerance, later, share if tolerance == ROUGH else 1)
        return model

    model = run(problem.start, stages, ROUGH)
    if spliced:
        # Near neighbours are drawn to multiples and ground roll, however good the start was.
        direct = run(problem.start, stages[-1:], ROUGH)
        between = NodeModel(model.grid, (model.v_interval + direct.v_interval) / 2)
        model = splice(descent.prepare(between, Stage(), share)[0], direct, model, problem.bounds)
    # Once more, with the mute and the stiffness that belong to the answer.
    model = run(model, [Stage(avo=True)] if spliced else stages[-1:], FINE)
    descent.report()
    return Solution(model, {"stages": descent.records})


def _share(problem: Problem) -> float:
    wanted = max(_EACH_NODE * np.prod(problem.start.grid.shape[:2]), _FEWEST)
    return min(float(wanted / problem.chunks.survey.fold.sum()), 1)


def default_stages(problem: Problem, settings: DsvaSettings) -> list[Stage]:
    conditioning, survey = problem.conditioning, problem.chunks.survey
    low = round(max(0.6 * conditioning.frequency, 1.5 * conditioning.band[0]), 1)
    middle = round(max(conditioning.frequency, 1.4 * low), 1)
    if settings.objective == "adjacent":
        return [Stage(low_pass=cut, pairs=1) for cut in (low, middle, None)]
    fold = survey.typical_fold * np.prod(conditioning.supergather)
    return [
        Stage(low_pass=low, pairs=max(1, round(fold / 32))),
        Stage(low_pass=middle, pairs=max(2, round(fold / 8))),
        Stage(low_pass=middle),
        Stage(),
    ]
