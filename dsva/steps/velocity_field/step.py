"""`velocity.zarr` or `moveout.zarr`, and the start and bounds beside it."""

from functools import partial
from pathlib import Path

from dsva.exports import datum
from dsva.formats import store, velocity_store
from dsva.formats.names import DEPTH, MIGRATED, MOVEOUT, NODES, STACKING, VELOCITY
from dsva.formats.settings import OutputSettings
from dsva.report.page import Page
from dsva.report.results import Results
from dsva.state import State
from dsva.step import Context, Fields, Product, Step
from dsva.steps.velocity_field import figures
from dsva.survey.units import Length


class VelocityField(Step):
    """Writes the model's fields at every bin and sample, and the start and bounds at the nodes."""

    name, title, nanoseconds = "velocity", "Velocity field", 3

    output: OutputSettings = OutputSettings()

    def outputs(self, known: Fields) -> list[Product]:
        write = partial(_write_fields, self.output.units)
        if "flat" in known:
            return [Product(self.name, [MOVEOUT], write)]
        found = [Product(self.name, [VELOCITY], write), Product("nodes", [NODES], _write_nodes)]
        if "unmigrated" in known:
            found.append(Product("stacking", [STACKING], lambda s, *on: write(s.unmigrated, *on)))
        return found

    @classmethod
    def report(cls, page: Page, results: Results) -> None:
        figures.add_to(page, results)


def _write_fields(units: Length, state: State, context: Context, path: Path) -> None:
    survey, model, depth = context.cube.survey, state.model, state.flat == "depth"
    with store.new_store(path, "moveout" if state.flat else "velocity") as (scratch, attributes):
        # What later exports and reports need to know.
        attributes["gathers"] = MIGRATED if state.unmigrated else context.gathers_path
        attributes["conditioning"] = state.conditioning.saved()
        attributes["output_units"] = units
        if context.cube.dataset.attrs.get("separate_lines"):
            attributes["line"] = int(survey.inline[0])
        if state.demultiple:
            attributes["multiples"] = state.demultiple.saved() | {"removed": state.filtered}
        if "v_depth" in model:
            attributes["depth"] = DEPTH
        arrays = velocity_store.create_arrays(scratch, context.cube, model, depth)
        store.note_sharded(attributes, arrays.values())
        parts = next(iter(arrays.values())).boxes
        statics, about = datum.saved(state.statics, bool(context.cube.dataset.attrs.get("sps")))
        attributes |= about
        store.write_small(scratch, False, **state.maps, **statics)
        lines = ((survey.inline[box[0]], survey.crossline[box[1]]) for box in parts)
        calls = (
            (arrays, box, model.near(*own), own, survey.time, depth)
            for box, own in zip(parts, lines, strict=True)
        )
        written = context.executor.stream(velocity_store.write_velocity, calls)
        list(context.progress.track(f"Writing {path.name}", written, len(parts)))


def _write_nodes(state: State, context: Context, path: Path) -> None:
    grid, time, (lower, upper) = state.grid, state.grid.time.values, state.initial.bounds
    sloth = state.model.stacking.sloth(grid.locations, time).reshape(grid.shape)
    axes = {"node_inline": grid.inline, "node_crossline": grid.crossline, "node_time": time}
    arrays = {"start": state.initial.start.on(grid).v_interval, "lower": lower, "upper": upper}
    with store.new_store(path, "nodes") as (scratch, _):
        store.write_small(scratch, False, **axes, **arrays, result=sloth**-0.5)
