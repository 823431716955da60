"""The method `surface` as steps, and the two steps that its settings add to any run."""

from dataclasses import replace
from typing import Any

from dsva.inversion.problem import Solution
from dsva.methods.surface import solve
from dsva.methods.surface.settings import SurfaceSettings
from dsva.state import State
from dsva.step import Context, Fields, Method, Step
from dsva.velocity.surface import RmsLimits, StackingVelocity


class _SurfaceStep(Step):
    surface: SurfaceSettings = SurfaceSettings()

    def bearing(self) -> Any:
        return self.surface.model_dump(mode="json", exclude={"store"})


class FlatGathers(_SurfaceStep):
    """Marks the gathers as already flat, so that the run seeks residual moveout."""

    name, title = "flat_gathers", "Taking the gathers as flat"
    prepares, gives = True, frozenset({"flat"})

    def wanted(self, known: Fields, needed: Fields) -> bool:
        return bool(self.surface.residual)

    def refuse(self, settings: Any, known: Fields) -> None:
        bounded = any(dict(settings.bounds).values())
        if settings.methods != [Surface.name] or settings.start.given or bounded:
            raise ValueError(
                "surface.residual finds no velocities; set methods to [surface], with no start "
                "or bounds"
            )
        avo = {*(settings.products or [])} - {"gathers"} or settings.avo.stacks
        if settings.input.moveout_applied or avo or settings.multiples.remove is True:
            raise ValueError(
                "surface.residual finds no velocities, which input.moveout_applied, the multiple "
                "filter and AVO need; remove one or the other"
            )

    def apply(self, state: State, result: None, context: Context) -> State:
        return replace(state, flat=self.surface.residual)


class Limits(_SurfaceStep):
    """Gives every method the user's limits on RMS velocity."""

    name, title = "limits", "Limits on RMS velocity"
    prepares, gives = True, frozenset({"limits"})

    def wanted(self, known: Fields, needed: Fields) -> bool:
        return bool(self.surface.v_rms_min or self.surface.v_rms_max or self.surface.corridor)

    def apply(self, state: State, result: None, context: Context) -> State:
        own = self.surface
        return replace(state, limits=RmsLimits(own.v_rms_min, own.v_rms_max, own.corridor))


class Surface(_SurfaceStep, Method):
    """Picks stacking velocity as a stiff surface through the velocity spectra."""

    name, title, nanoseconds = "surface", "Picking the velocity spectra (surface)", 250
    gives = Method.gives | {"v_stack"}

    def wanted(self, known: Fields, needed: Fields) -> bool:
        return "flat" not in known

    def run(self, state: State, context: Context) -> Solution:
        return solve.solve(state, self.surface, context.progress)


class ResidualMoveout(_SurfaceStep):
    """Picks the residual moveout of flat gathers, in place of `Surface`."""

    name, title, nanoseconds = "surface", "Picking residual moveout (surface)", 250
    needs, gives = frozenset({"flat"}), frozenset({"residual_moveout"})

    def run(self, state: State, context: Context) -> tuple[StackingVelocity, dict[str, Any]]:
        return solve.residual(state, self.surface, context.progress)

    def apply(self, state: State, result: Any, context: Context) -> State:
        state = replace(state, model=state.model.with_fields(residual_moveout=result[0]))
        return state.noting(methods=[{"method": self.name} | result[1]])
