"""The method `dsva` as a step."""

from dsva.inversion.problem import Solution
from dsva.methods.dsva.settings import DsvaSettings
from dsva.methods.dsva.solve import solve
from dsva.state import State
from dsva.step import Context, Method


class Dsva(Method):
    """Finds interval velocity by flattening the NMO-corrected gathers."""

    name, title, nanoseconds = "dsva", "Differential semblance (dsva)", 80

    dsva: DsvaSettings = DsvaSettings()

    def run(self, state: State, context: Context) -> Solution:
        return solve(state.layered_problem, self.dsva, context.progress)
