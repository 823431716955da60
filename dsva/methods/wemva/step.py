"""The method `wemva` as a step."""

from dataclasses import replace
from typing import Any

from dsva.inversion.problem import Solution
from dsva.methods.wemva import layout, plan
from dsva.methods.wemva.image import WaveImage
from dsva.methods.wemva.settings import WemvaSettings
from dsva.methods.wemva.solve import imager_of, solve
from dsva.processing.conditioning import Conditioning
from dsva.state import State
from dsva.step import Context, Cost, DepthMethod


class Wemva(DepthMethod):
    """Finds interval velocity in depth by focusing a wave-equation image at zero offset."""

    name, title, one_azimuth = "wemva", "Wave-equation velocity analysis (wemva)", True

    wemva: WemvaSettings = WemvaSettings()

    def highest(self, conditioning: Conditioning) -> float:
        return layout.highest(conditioning, self.wemva)

    @property
    def analyses(self) -> bool:
        return self.wemva.update

    def check(self, state: State, context: Context) -> list[Cost]:
        return plan.costs(state.depth, state.conditioning, self.wemva)

    def bearing(self) -> Any:
        return self.wemva.model_dump(mode="json", exclude={"resource"})

    def run(self, state: State, context: Context) -> Solution:
        depth = self.posed(state, context)
        found = solve(state.problem, depth, self.wemva, context.progress)
        return self.solution(state, depth, *found)

    def apply(self, state: State, result: Solution, context: Context) -> State:
        assert result.depth
        depth = self.posed(state, context)
        imaged = WaveImage(depth, imager_of(depth, state.conditioning, self.wemva), result.depth)
        return super().apply(replace(state, imaged=imaged), result, context)
