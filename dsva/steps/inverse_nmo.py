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

_APPLIED_STEP = 0.01
"""The velocity that was applied is kept at times this many seconds apart."""
_APPLIED_VALUES = 20e6
"""It is kept at every bin, or at fewer if that would be more than this many values."""


class InverseNmo(Step):
    """Wraps the gathers so that all later steps read them with their moveout."""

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
