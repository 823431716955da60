"""The files that a run writes. Each is written again only if what it is made from has changed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from dsva.checkpoints import code, fingerprint
from dsva.exports.depth_store import write_depth
from dsva.exports.image import write_image
from dsva.exports.time_image import write_time_image
from dsva.exports.traces import PRESTACK, Recipe, Traces, write_traces
from dsva.formats import names, store
from dsva.formats.cube import Cube
from dsva.formats.outputs import write_table
from dsva.formats.provenance import Provenance
from dsva.formats.statics_file import write_statics
from dsva.methods.pstm.products import write_migrated
from dsva.methods.surface.solve import residual_corridor
from dsva.methods.surface.store import write_semblance
from dsva.step import Run
from dsva.steps.stack.step import write_stack
from dsva.steps.velocity_field.step import write_fields, write_nodes
from dsva.workflow.manifest import Manifest
from dsva.workflow.outcome import DepthOutcome, MigrationOutcome, Outcome
from dsva.workflow.settings import Settings

_DEPTH_IMAGE = "image.sgy"
_SEMBLANCE = "semblance.zarr"


def planned_files(settings: Settings) -> list[str]:
    """The names of all the products that a run with these `settings` may write."""
    files = [names.MOVEOUT] if settings.surface.residual else [names.VELOCITY, names.NODES]
    if not (settings.surface.residual or settings.input.moveout_applied):
        files.append(names.STATICS)
    if settings.depth_methods:
        files += [names.DEPTH, _DEPTH_IMAGE]
    if "pstm" in settings.methods:
        files += [names.MIGRATED, names.TIME_IMAGE, names.STACKING]
    if settings.surface.store:
        files.append(_SEMBLANCE)
    return [*files, names.STACK, *_tables(settings).values(), *_trace_files(settings)]


@dataclass(frozen=True)
class Products:
    """Writes the `outcome` of a run into the folder `out`."""

    run: Run
    outcome: Outcome
    settings: Settings
    manifest: Manifest
    out: Path
    gathers: str
    """The path of the ingested gathers, as seen from `out`."""
    provenance: Provenance
    key: str
    """A fingerprint of all that every product depends on."""

    @classmethod
    def of(
        cls, run: Run, outcome: Outcome, settings: Settings, manifest: Manifest, gathers: str
    ) -> "Products":
        flows = [outcome.velocity.flow]
        if outcome.migration:
            flows.append(outcome.migration.stacking.flow)
        provenance = Provenance.of(run.cube.dataset.attrs, flows, outcome.velocity.model)
        key = fingerprint(code(), run.checkpoints.name_for(outcome), gathers)
        return cls(run, outcome, settings, manifest, manifest.folder, gathers, provenance, key)

    def write(self) -> None:
        """Write the products that are not up to date."""
        outcome = self.outcome
        if outcome.depth:
            self._depth(outcome.depth)
        for method, name in _tables(self.settings).items():
            table = partial(write_table, columns=outcome.tables[method], provenance=self.provenance)
            self._make(f"{method} picks", [name], table)
        if outcome.migration:
            self._migration(outcome.migration)
        self._velocity()
        self._statics()
        self._stack()
        if self.settings.surface.store:
            self._semblance()
        if files := _trace_files(self.settings):
            traces = partial(self._traces, list(files.values()))
            self._make("products", list(files), traces, self.settings.avo, self.settings.output)

    def _make(self, step: str, files: list[str], write: Callable[..., None], *inputs: Any) -> None:
        """Call `write` with the path of each of the `files`, unless they are up to date. `inputs`
        are the settings that they depend on."""
        paths = [self.out / name for name in files]
        self.manifest.make(step, paths, (self.key, inputs), partial(write, *paths))

    def _depth(self, depth: DepthOutcome) -> None:
        run = self.run
        datum = self.outcome.velocity.statics.datum
        units = self.settings.output.units

        def model(path: Path) -> None:
            write_depth(
                path, run.cube, depth.imaged, depth.evidence, datum, self.provenance, run.progress
            )
            if datum:
                run.progress.note("Depths are counted from the floating datum, as times are.")

        def image(path: Path) -> None:
            found = store.open_store(self.out / names.DEPTH, "depth")
            write_image(path, found, units, datum, run.progress)

        self._make("image", [names.DEPTH], model)
        self._make("image export", [_DEPTH_IMAGE], image, units)

    def _migration(self, migration: MigrationOutcome) -> None:
        velocity = self.outcome.velocity
        units = self.settings.output.units
        every = self.settings.keeps_every_image_gather
        gained = self.settings.pstm.conditioned
        gained = not every if gained is None else gained

        def gathers(path: Path) -> None:
            write_migrated(
                self.run,
                path,
                migration.loop,
                velocity,
                self.provenance,
                every=every,
                gained=gained,
            )

        def image(path: Path) -> None:
            cube = Cube.open(self.out / names.MIGRATED)
            write_time_image(path, cube, units, velocity.statics.datum, self.run.progress)

        self._make("migration", [names.MIGRATED], gathers, every, gained)
        self._make("migration export", [names.TIME_IMAGE], image, every, gained, units)

    def _velocity(self) -> None:
        outcome = self.outcome
        units = self.settings.output.units
        write = partial(write_fields, self.run, units=units, provenance=self.provenance)
        gathers = names.MIGRATED if outcome.migration else self.gathers
        name = names.VELOCITY if outcome.start else names.MOVEOUT
        velocity = partial(write, field=outcome.velocity, gathers=gathers)
        self._make("velocity", [name], velocity, units)
        if outcome.start:
            nodes = partial(
                write_nodes,
                start=outcome.start,
                model=outcome.velocity.model,
                provenance=self.provenance,
            )
            self._make("nodes", [names.NODES], nodes)
        if outcome.migration:
            stacking = partial(write, field=outcome.migration.stacking, gathers=self.gathers)
            self._make("stacking", [names.STACKING], stacking, units)

    def _statics(self) -> None:
        statics = self.outcome.velocity.statics
        if statics.stations:
            datum = statics.datum
            write = partial(
                write_statics,
                stations=statics.stations,
                parts=statics.parts(),
                datum=(datum.elevation, datum.velocity) if datum else None,
                provenance=self.provenance,
            )
            self._make("statics_table", [names.STATICS], write)

    def _stack(self) -> None:
        outcome = self.outcome
        settings = self.settings
        write = partial(
            write_stack,
            self.run,
            field=outcome.migration.stacking if outcome.migration else outcome.velocity,
            settings=settings.stack,
            units=settings.output.units,
            provenance=self.provenance,
        )
        self._make("stack", [names.STACK], write, settings.stack, settings.output)

    def _semblance(self) -> None:
        surface = self.settings.surface
        if start := self.outcome.start:
            corridor = start.limits.corridor(start.regional, start.bounds, start.grid)
        else:
            corridor = residual_corridor(self.outcome.nodes.grid, surface)
        write = partial(
            write_semblance,
            self.run,
            field=self.outcome.velocity,
            corridor=corridor,
            settings=surface,
            provenance=self.provenance,
        )
        self._make("semblance", [_SEMBLANCE], write, surface)

    def _traces(self, products: list[Traces], *paths: Path) -> None:
        """Write flat gathers and AVO sections from the stores, as `dsva export` does."""
        run = self.run
        velocity = self.outcome.velocity
        found = self.out / (names.VELOCITY if self.outcome.start else names.MOVEOUT)
        recipe = Recipe(
            stretch=velocity.gathers.conditioning.settings.stretch,
            straight_rays=self.settings.avo.rays == "straight",
            units=self.settings.output.units,
            datum=velocity.statics.datum,
        )
        cube = Cube.open(self.out / names.MIGRATED) if self.outcome.migration else run.cube
        wanted = dict(zip(paths, products, strict=True))
        fields = store.open_store(found, found.stem)
        write_traces(run.executor, cube, fields, wanted, recipe, run.progress)


def _tables(settings: Settings) -> dict[str, str]:
    """The file for the picks of each method that makes any."""
    tables = {"vti": "vti-picks.csv"} if "vti" in settings.methods else {}
    if "crp" in settings.methods and settings.crp.range:
        tables["crp"] = "skeleton.csv"
    return tables


def _trace_files(settings: Settings) -> dict[str, Traces]:
    """The flat gathers and the AVO sections that the user asks for, by file name."""
    files = {}
    for what in settings.trace_products:
        name = f"flat-{what}.sgy" if what in PRESTACK else f"{what}.sgy"
        files[name] = Traces(what, settings.avo.angles)
    for angles in settings.avo.stacks:
        files["angles-{:g}-{:g}.sgy".format(*angles)] = Traces("angle-stack", angles)
    return files
