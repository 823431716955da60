"""Put back the moveout of gathers that arrive flattened."""

from dataclasses import replace
from typing import Any

import numpy as np

from dsva.formats.picks.given import given_functions
from dsva.formats.settings import InputSettings, StartSettings
from dsva.processing.inverse_nmo import inverse_nmo
from dsva.processing.wrapped import Wrapped
from dsva.state import State
from dsva.step import Context, Fields, Step
from dsva.velocity.nodes import NodeGrid, TimeNodes
from dsva.velocity.surface import StackingVelocity

# A velocity that was applied is kept at every bin and this many seconds apart, or at fewer bins if
# that is more than this many values.
_APPLIED_STEP, _APPLIED_VALUES = 0.01, 20e6


class InverseNmo(Step):
    name, title = "inverse_nmo", "Inverse NMO"
    prepares, gives = True, frozenset({"v_applied"})

    input: InputSettings = InputSettings()
    start: StartSettings = StartSettings()

    def wanted(self, known: Fields, needed: Fields) -> bool:
        return bool(self.input.moveout_applied)

    def refuse(self, settings: Any, known: Fields) -> None:
        if not (settings.input.moveout_applied.file or self.start.given):
            raise ValueError("input.moveout_applied names no file, so give that velocity as start")

    def apply(self, state: State, result: None, context: Context) -> State:
        survey, named = state.gathers.survey, self.input.moveout_applied
        time = TimeNodes.covering(survey.time.end, _APPLIED_STEP)
        lines = survey.inline, survey.crossline
        dimensions = max(1, sum(len(axis) > 1 for axis in lines))
        every = int(np.ceil((survey.fold.size * time.size / _APPLIED_VALUES) ** (1 / dimensions)))
        inline, crossline = (np.union1d(axis[::every], axis[-1:]).astype(float) for axis in lines)
        grid = NodeGrid(inline, crossline, time)
        start = StartSettings() if named and named.file else self.start
        functions = given_functions(start, named, survey, grid.locations, context.progress)
        assert functions
        applied = StackingVelocity.through(grid, functions.v_rms(grid) ** -2)
        gathers = Wrapped(state.gathers, inverse_nmo, (applied,))
        return replace(state, gathers=gathers, model=state.model.with_fields(v_applied=applied))
