"""The method `crp` as a step."""

from dataclasses import replace
from typing import Any

import numpy as np

from dsva.errors import InputError
from dsva.formats.cube import Cube
from dsva.inversion.depth import Depth
from dsva.inversion.problem import Solution
from dsva.methods.crp import layout
from dsva.methods.crp.horizons import horizon_map
from dsva.methods.crp.image import ScanImage
from dsva.methods.crp.settings import CrpSettings
from dsva.methods.crp.solve import solve
from dsva.methods.crp.turned import turned, turned_volume
from dsva.processing.conditioning import Conditioning
from dsva.state import State
from dsva.step import Context, Cost, DepthMethod, Fields, Product
from dsva.storage import read_bytes


class Crp(DepthMethod):
    """Finds interval velocity in depth by picking Kirchhoff migrations with scaled models."""

    name, title = "crp", "Migration scans (crp)"
    needs = DepthMethod.needs | {"azimuth", "source", "receiver"}
    takes_delta = True

    crp: CrpSettings = CrpSettings()

    def highest(self, conditioning: Conditioning) -> float:
        return layout.highest(conditioning, self.crp)

    @property
    def analyses(self) -> bool:
        return bool(self.crp.range)

    def line_axis(self, shot: int) -> int:
        return self.crp.along

    def check(self, state: State, context: Context) -> list[Cost]:
        """The cost if it takes all its iterations and never widens the scan."""
        depth, crp = self._scanned(self._with_horizons(state.depth, context.cube)), self.crp
        whole, scan = layout.core_hours(depth, crp)
        scans = (crp.max_iterations * (crp.update != "none") + 2) * bool(crp.range)
        return [Cost(self.name, whole + scans * scan)]

    def posed(self, state: State, context: Context) -> Depth:
        return self._with_horizons(super().posed(state, context), context.cube)

    def bearing(self) -> Any:
        return self.crp, [np.frombuffer(read_bytes(file), "u1") for file in self.crp.files]

    def run(self, state: State, context: Context) -> Solution:
        depth = self.posed(state, context)
        model, diagnostics, picks = solve(
            state.problem, self._scanned(depth), self.crp, context.progress
        )
        model = model if self.crp.along else turned_volume(model)
        return replace(self.solution(state, depth, model, diagnostics), picks=picks or None)

    def apply(self, state: State, result: Solution, context: Context) -> State:
        assert result.depth
        depth, scales = self.posed(state, context), np.array(result.diagnostics["scales"], float)
        given = self.crp, result.depth, scales, result.picks or {}
        imaged = ScanImage(depth, state.conditioning, *given)
        listed = {k: own for k, own in imaged.picks.items() if k != "cross_dip"}  # as released
        return super().apply(replace(state, imaged=imaged), replace(result, picks=listed), context)

    def outputs(self, known: Fields) -> list[Product]:
        return [self.table("skeleton.csv")] * bool(self.crp.range)

    def _scanned(self, depth: Depth) -> Depth:
        """The problem with the scanned lines as its inlines."""
        return depth if self.crp.along else turned(depth)

    def _with_horizons(self, depth: Depth, cube: Cube) -> Depth:
        """The problem with the maps of `crp.horizons` and `crp.below`."""
        crp, axes = self.crp, depth.start.axes
        maps = [horizon_map(file, crp.horizon_units, cube, depth.frame, axes) for file in crp.files]
        if isinstance(crp.below, float):
            if crp.below >= axes[2][-1]:
                raise InputError(f"crp.below ({crp.below:g} m) is under depth.max. Raise that.")
            maps.append(np.full(depth.free.shape[:2], crp.below))
        count = len(crp.horizons)
        return replace(depth, horizons=maps[:count], below=next(iter(maps[count:]), None))
