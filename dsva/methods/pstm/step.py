"""The method `pstm` as a step. Each time that it gives new gathers, the runner analyses those with
the steps before it, and then takes it again."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dsva.formats.names import MIGRATED, TIME_IMAGE
from dsva.formats.settings import OutputSettings
from dsva.methods.pstm import cost, figures, loop, products, tuning
from dsva.methods.pstm.layout import Layout
from dsva.methods.pstm.loop import Migrated
from dsva.methods.pstm.migration import Migration, with_curved_rays
from dsva.methods.pstm.settings import PstmSettings
from dsva.report.page import Page
from dsva.report.results import Results
from dsva.state import State
from dsva.step import Context, Cost, Fields, Product, Step
from dsva.velocity.anisotropy import VtiModel
from dsva.velocity.model import Model
from dsva.velocity.nodes import Rival
from dsva.velocity.rms_kernel import Doubles


@dataclass(frozen=True)
class Round:
    """What the step makes of one analysis."""

    layout: Layout
    shown: dict[str, Doubles]
    """Along the report's line: the stack, and then the image of the first round."""
    changes: list[float]
    """Of the velocity in each round so far, in per cent."""
    model: VtiModel | None
    """The velocity to migrate with next, or None if the loop has ended."""


class Pstm(Step):
    """Migrates the velocity lines until the velocity settles, and at the end the whole survey."""

    name, title = "pstm", "Prestack time migration (pstm)"
    needs = frozenset({"v_interval", "source", "receiver", "azimuth"})
    gives = frozenset({"unmigrated"})
    follows = loops = migrates = True

    pstm: PstmSettings = PstmSettings()
    output: OutputSettings = OutputSettings()

    def wanted(self, known: Fields, needed: Fields) -> bool:
        return True

    def refuse(self, settings: Any, known: Fields) -> None:
        if "imaged" in known or "unmigrated" in known:
            raise ValueError("list pstm once in methods, and before those that work in depth")

    def bearing(self) -> Any:
        return self.pstm.model_dump(mode="json", exclude={"gathers", "conditioned"})

    def check(self, state: State, context: Context) -> list[Cost]:
        model = with_curved_rays(state.model.layers.evenly())
        migration = _migration(state, context, self._layout(state, context), model)
        return cost.costs(migration, context, min(tuning.USUAL_ROUNDS, self.pstm.rounds))

    def run(self, state: State, context: Context) -> Round:
        last = state.gathers if isinstance(state.gathers, Migrated) else None
        layout = last.migration.layout if last else self._layout(state, context)
        shown, metres = state.tables.get(self.name, {}), self.pstm.smoothing
        if (name := "start_image" if last else "start_stack") not in shown:
            shown = shown | {name: loop.section(state, layout)}
        if metres is None:
            metres = tuning.SMOOTHING_OFFSETS * context.cube.survey.max_offset
        survey = replace(context.cube.survey, bin_size=tuple(layout.size))
        model, changes = (
            with_curved_rays(loop.smoothed(state.model.layers.evenly(), survey, metres)),
            [],
        )
        if last:
            change = loop.change(state, last.migration.model, model)
            changes = [*state.summary["pstm"]["changes"], round(change, 3)]
            if change < self.pstm.tolerance or len(changes) >= self.pstm.rounds:
                return Round(layout, shown, changes, None)
        Migrated(_migration(state, context, layout, model), context).cube  # noqa: B018
        return Round(layout, shown, changes, model)

    def apply(self, state: State, result: Round, context: Context) -> State:
        layout, changes, progress = result.layout, result.changes, context.progress
        state = replace(state, tables=state.tables | {self.name: result.shown})
        if changes:
            progress.note(f"pstm: round {len(changes)} changed the velocity by {changes[-1]:.2g}%.")
        if result.model is None:
            if changes[-1] > tuning.UNSETTLED * self.pstm.tolerance:
                progress.fault(
                    f"The migration velocity still changed by {changes[-1]:.2g}% in the last "
                    "round. Raise pstm.rounds or pstm.smoothing; strong lateral changes need crp "
                    "or wemva."
                )
            if not (layout.surveyed or self.pstm.bin_size):
                progress.fault(
                    f"There are no coordinates, so bins are taken as {layout.size[1]:g} m apart. "
                    "Migration depends on that: set pstm.bin_size."
                )
            every = self.pstm.gathers or any(step.reads_every_gather for step in context.plan)
            return state.noting(pstm={"changes": changes, "every_gather": every})
        gathers = Migrated(_migration(state, context, layout, result.model), context)
        lines = (context.cube.survey.inline, context.cube.survey.crossline)[1 - layout.along]
        record = {
            "changes": changes,
            "dimensions": layout.dimensions + 1,
            "aperture": round(layout.aperture),
            "offset_classes": len(layout.classes) // layout.classes.sectors,
            "sectors": layout.classes.sectors,
            "lines": lines[layout.lines].tolist(),
        }
        summary = {k: own for k, own in state.summary.items() if k not in ("methods", "multiples")}
        kept = {name: getattr(state, name) for name in ("statics", "limits", "depth", "tables")}
        fresh = State(gathers, Model(), summary=summary, unmigrated=_unmigrated(state), **kept)
        return fresh.noting(pstm=record)

    def outputs(self, known: Fields) -> list[Product]:
        def image(state: State, context: Context, path: Path) -> None:
            products.write_image(state, context, path, self.output.units)

        return [
            Product("migration", [MIGRATED], self._write, bearing=self.pstm),
            Product("migration export", [TIME_IMAGE], image, bearing=(self.pstm, self.output)),
        ]

    @classmethod
    def report(cls, page: Page, results: Results) -> None:
        if results.unmigrated:
            figures.add_to(page, results)

    def _write(self, state: State, context: Context, path: Path) -> None:
        every = state.summary["pstm"]["every_gather"]
        gained = not every if self.pstm.conditioned is None else self.pstm.conditioned
        products.write_store(state, context, path, every, gained)

    def _layout(self, state: State, context: Context) -> Layout:
        sectors = any("ellipse" in step.gives for step in context.plan)
        sectors &= min(context.cube.survey.fold.shape) > 1
        return Layout.of(
            context.cube, state.model.layers.evenly(), state.conditioning, self.pstm, sectors
        )


def _unmigrated(state: State) -> State:
    """The state before the first migration, with the slower rival that its demultiple spares."""
    if state.unmigrated:
        return state.unmigrated
    slower = state.choice.doubt(state.initial.trend, state.hyperbolic).slower
    return replace(
        state, model=state.model.with_fields(v_rms_low=Rival(slower.grid, slower.values))
    )


def _migration(state: State, context: Context, layout: Layout, model: VtiModel) -> Migration:
    before = state.unmigrated or state
    return Migration(context.cube, before.gathers, before.conditioning, True, layout, model)
