"""Flat gathers and AVO sections, as SEG-Y beside the stack."""

from pathlib import Path
from typing import Annotated, Any, Literal

from dsva.exports.traces import PRESTACK, Recipe, Traces, write_traces
from dsva.formats import store
from dsva.formats.cube import Cube
from dsva.formats.names import MIGRATED, MOVEOUT, VELOCITY
from dsva.formats.settings import InputSettings, OutputSettings
from dsva.processing.settings import AvoSettings
from dsva.schema import Listed
from dsva.state import State
from dsva.step import Context, Fields, Product, Step

Made = Literal["gathers", "primaries", "multiples", "intercept", "gradient"]


class Products(Step):
    """Writes the products that the user lists, in one pass over the gathers."""

    name, title, nanoseconds = "products", "Flat gathers and AVO sections", 60
    reads_every_gather = True

    input: InputSettings = InputSettings()
    products: Annotated[list[Made], Listed] | None = None
    """More to write as SEG-Y: flat `gathers`, `primaries` and `multiples`; AVO `intercept` and
    `gradient`. Default: `gathers` with `input.moveout_applied`, else nothing."""
    avo: AvoSettings = AvoSettings()
    output: OutputSettings = OutputSettings()

    def wanted(self, known: Fields, needed: Fields) -> bool:
        return bool(self._files())

    def bearing(self) -> Any:
        return self.avo, self.output

    def outputs(self, known: Fields) -> list[Product]:
        return [Product(self.name, [*self._files()], self._write)]

    def _files(self) -> dict[str, Traces]:
        usual = ["gathers"] * bool(self.input.moveout_applied)
        files = {}
        for what in usual if self.products is None else self.products:
            files["flat-" * (what in PRESTACK) + f"{what}.sgy"] = Traces(what, self.avo.angles)
        for angles in self.avo.stacks:
            files["angles-{:g}-{:g}.sgy".format(*angles)] = Traces("angle-stack", angles)
        return files

    def _write(self, state: State, context: Context, *paths: Path) -> None:
        found = paths[0].with_name(MOVEOUT if state.flat else VELOCITY)
        wanted = dict(zip(paths, self._files().values(), strict=True))
        stretch = state.conditioning.settings.stretch
        recipe = Recipe(stretch, self.avo.rays == "straight", self.output.units, state.statics)
        fields = store.open_store(found, found.stem)
        cube = Cube.open(found.with_name(MIGRATED)) if state.unmigrated else context.cube
        write_traces(context.executor, cube, fields, wanted, recipe, context.progress)
