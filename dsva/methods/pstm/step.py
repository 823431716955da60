"""The method `pstm` as steps. Between them, the pipeline analyses the image gathers."""

from dataclasses import dataclass, replace
from typing import Any

from dsva.analysis import ConditionedGathers, VelocityAnalysis
from dsva.methods.pstm import cost, loop, tuning
from dsva.methods.pstm.layout import Layout
from dsva.methods.pstm.loop import Migrated
from dsva.methods.pstm.migration import Migration, with_curved_rays
from dsva.methods.pstm.settings import PstmSettings
from dsva.step import Cost, Run, step
from dsva.velocity.anisotropy import VtiModel
from dsva.velocity.nodes import NodeModel
from dsva.velocity.rms_kernel import Doubles

_TITLE = "Prestack time migration (pstm)"


@dataclass(frozen=True)
class MigrationLoop:
    """How far the loop of migration and velocity analysis has got."""

    unmigrated: VelocityAnalysis
    """The analysis of the recorded gathers, which found stacking velocity."""
    image_gathers: Migrated
    """The velocity lines, migrated with the latest smoothed velocity."""
    sections: dict[str, Doubles]
    """Along the report's line: the stack, and then the image of the first round."""
    changes: tuple[float, ...] = ()
    """The change of the velocity in each round so far, in per cent."""
    settled: bool = False
    """Whether the loop has ended."""


def pstm_costs(
    run: Run,
    gathers: ConditionedGathers,
    layers: NodeModel,
    settings: PstmSettings,
    *,
    by_azimuth: bool,
) -> list[Cost]:
    """The cost of the usual number of rounds, and of the final migration."""
    layout = _layout(run, gathers, layers, settings, by_azimuth)
    migration = Migration(run.cube, gathers.flow, True, layout, with_curved_rays(layers.evenly()))
    return cost.costs(migration, run, min(tuning.USUAL_ROUNDS, settings.rounds))


@step("pstm", _TITLE)
def migrate_velocity_lines(
    run: Run, analysis: VelocityAnalysis, settings: PstmSettings, *, by_azimuth: bool
) -> MigrationLoop:
    """Migrate the velocity lines with the smoothed stacking velocity. Image gathers that are sorted
    `by_azimuth` too can show an NMO ellipse."""
    layout, model, stack = run.remember(_first_round, run, analysis, settings, by_azimuth)
    lines = (run.cube.survey.inline, run.cube.survey.crossline)[1 - layout.along]
    run.summary["pstm"] = {
        "dimensions": layout.dimensions + 1,
        "aperture": round(layout.aperture),
        "offset_classes": len(layout.classes) // layout.classes.sectors,
        "sectors": layout.classes.sectors,
        "lines": lines[layout.lines].tolist(),
    }
    migration = Migration(run.cube, analysis.gathers.flow, True, layout, model)
    return MigrationLoop(analysis, Migrated(migration, run), {"start_stack": stack})


@step("pstm", _TITLE)
def migrate_again(
    run: Run, last: MigrationLoop, analysis: VelocityAnalysis, settings: PstmSettings
) -> MigrationLoop:
    """Migrate the velocity lines with the velocity from the `analysis` of the `last` image gathers,
    unless that velocity has settled."""
    change, model, sections = run.remember(_next_round, run, last, analysis, settings)
    changes = (*last.changes, round(change, 3))
    run.progress.note(f"pstm: round {len(changes)} changed the velocity by {changes[-1]:.2g}%.")
    run.summary["pstm"]["changes"] = list(changes)
    migration = last.image_gathers.migration
    latest = replace(last, sections=last.sections | sections, changes=changes)
    if model:
        return replace(latest, image_gathers=Migrated(replace(migration, model=model), run))
    if changes[-1] > tuning.UNSETTLED * settings.tolerance:
        run.progress.fault(
            f"The migration velocity still changed by {changes[-1]:.2g}% in the last round. Raise "
            "pstm.rounds or pstm.smoothing; strong lateral changes need crp or wemva."
        )
    if not (migration.layout.surveyed or settings.bin_size):
        run.progress.fault(
            f"There are no coordinates, so bins are taken as {migration.layout.size[1]:g} m apart. "
            "Migration depends on that: set pstm.bin_size."
        )
    return replace(latest, settled=True)


def _first_round(
    run: Run, analysis: VelocityAnalysis, settings: PstmSettings, by_azimuth: bool
) -> tuple[Layout, VtiModel, Doubles]:
    """The layout, the velocity that the lines are migrated with, and the stack for the report."""
    layout = _layout(run, analysis.gathers, analysis.result.model.layers, settings, by_azimuth)
    stack = loop.section(analysis, layout)
    model = _smoothed(run, analysis, layout, settings)
    Migrated(Migration(run.cube, analysis.gathers.flow, True, layout, model), run).make()
    return layout, model, stack


def _next_round(
    run: Run, last: MigrationLoop, analysis: VelocityAnalysis, settings: PstmSettings
) -> tuple[float, VtiModel | None, dict[str, Any]]:
    """The change of the velocity in per cent; the velocity that the lines are migrated with again,
    or None if the loop ends; and any new section for the report."""
    migration = last.image_gathers.migration
    sections = {} if last.changes else {"start_image": loop.section(analysis, migration.layout)}
    model = _smoothed(run, analysis, migration.layout, settings)
    change = loop.change(analysis.start.choice, migration.model, model)
    if change < settings.tolerance or len(last.changes) + 1 >= settings.rounds:
        return change, None, sections
    Migrated(replace(migration, model=model), run).make()
    return change, model, sections


def _smoothed(
    run: Run, analysis: VelocityAnalysis, layout: Layout, settings: PstmSettings
) -> VtiModel:
    """The velocity of the `analysis`, as smooth as a time migration needs it."""
    metres = settings.smoothing
    if metres is None:
        metres = tuning.SMOOTHING_OFFSETS * run.cube.survey.max_offset
    survey = replace(run.cube.survey, bin_size=tuple(layout.size))
    return with_curved_rays(loop.smoothed(analysis.result.model.layers.evenly(), survey, metres))


def _layout(
    run: Run,
    gathers: ConditionedGathers,
    layers: NodeModel,
    settings: PstmSettings,
    by_azimuth: bool,
) -> Layout:
    sectors = by_azimuth and min(run.cube.survey.fold.shape) > 1
    return Layout.of(run.cube, layers.evenly(), gathers.conditioning, settings, sectors)
