"""The method `vti` as a step."""

from dataclasses import replace

from dsva.inversion.problem import Solution
from dsva.methods.vti.settings import VtiSettings
from dsva.methods.vti.solve import solve
from dsva.state import State
from dsva.step import Context, Fields, Method, Product


class Vti(Method):
    """Finds NMO velocity and the anellipticity eta from long offsets."""

    name, title, nanoseconds = "vti", "NMO velocity and eta (vti)", 300
    gives = Method.gives | {"eta"}

    vti: VtiSettings = VtiSettings()

    def run(self, state: State, context: Context) -> Solution:
        return solve(state.problem, self.vti, context.progress)

    def apply(self, state: State, result: Solution, context: Context) -> State:
        state = super().apply(state, result, context)
        eta = replace(state.model.get("eta"), delta=self.vti.delta)
        return replace(state, model=state.model.with_fields(eta=eta))

    def outputs(self, known: Fields) -> list[Product]:
        return [self.table("vti-picks.csv")]
