"""The main job: its steps in order, each skipped where an earlier run has done it."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from dsva import places
from dsva.checkpoints import code, fingerprint
from dsva.cluster.executor import Executor
from dsva.config.settings import IN_DEPTH, Settings
from dsva.errors import InputError
from dsva.formats import store
from dsva.formats.catalogue import Catalogue
from dsva.formats.cube import Cube
from dsva.formats.outputs import check_replaceable, is_ours
from dsva.formats.settings import InputSettings
from dsva.methods.wemva import plan
from dsva.pipeline import export_image, images, results, status
from dsva.pipeline.analyse import Analysis, Setup, analyse, set_up
from dsva.pipeline.folder import (
    DEPTH,
    GATHERS,
    IMAGE,
    MOVEOUT,
    NODES,
    PERFORMANCE,
    PICKS,
    REPORT,
    SEMBLANCE,
    STACK,
    SUMMARY,
    VELOCITY,
    read_results,
)
from dsva.pipeline.ingest import ingest
from dsva.pipeline.ledger import Ledger, input_stamp, stamp
from dsva.pipeline.model import applied_velocity
from dsva.pipeline.products import PRESTACK, Product, Recipe, write_products
from dsva.pipeline.semblance import write_semblance
from dsva.progress import Progress
from dsva.report.contents import report_page
from dsva.report.verdict import verdict

# Migration keeps as many workers busy as this many bytes of traces would.
_MIGRATION_LOAD = 2e9
_NOT_INGESTED = {"files", "moveout_applied"}


def run(settings: Settings, out: Path, progress: Progress) -> None:
    with _begun(settings, out, progress) as (ledger, setup, gathers, traces):
        executor, cube, recorded = setup.executor, setup.cube, setup.cube.dataset.attrs
        with progress.timed("analysis"):
            analysis = analyse(setup, settings, progress)
        _write_outputs(
            executor,
            ledger,
            cube,
            (traces, _reference(gathers, out)),
            analysis,
            settings,
            out,
            progress,
        )
        for name in {VELOCITY, MOVEOUT, SEMBLANCE, DEPTH, *PICKS.values()} - set(
            _output_names(settings)
        ):
            if is_ours(out / name):
                progress.warn(f"{out / name} is from an earlier run, with other settings.")
        counts = {key: recorded[key] for key in ("traces_read", "traces_rejected", "rejected")}
        used = {"chunks": sum(executor.chunks.values()), "workers": executor.workers_used}
        summary: dict[str, Any] = counts | {
            "verdict": verdict(analysis.findings["quality"], progress.warnings),
            "traces_stored": int(cube.survey.fold.sum()),
            "datum": recorded.get("datum"),
            "warnings": progress.warnings,
            "seconds": progress.seconds,
            "kept": ledger.kept,
            "derived": analysis.derived | used,
            **analysis.findings,
            "settings": settings.model_dump(mode="json"),
        }
        with progress.timed("report"):
            progress.begin("report")
            report_page(read_results(out, summary)).write(out / REPORT)
        results.write_summary(out / SUMMARY, summary)
        progress.note(summary["verdict"]["text"])
        setup.chunks.checkpoints.tidy()


def dry_run(settings: Settings, out: Path, progress: Progress) -> list[dict[str, Any]]:
    """What the wave equation will cost. The ingest and the first look are kept for the run."""
    if "wemva" not in settings.methods:
        raise InputError(
            "--dry-run gives the cost of wemva. Add that to methods, or use dsva inspect."
        )
    with _begun(settings, out, progress) as (_, setup, *_):
        depth = setup.problem(settings, progress)[1]
        assert depth
        return plan.table(depth, setup.conditioning, settings.wemva)


@contextmanager
def _begun(
    settings: Settings, out: Path, progress: Progress
) -> Iterator[tuple[Ledger, Setup, Path, str]]:
    """Up to the first look. The last two are the gathers' place and stamp."""
    source = open_input(settings, out, progress)
    with status.running(out, progress), _executor(settings, source, out, progress) as executor:
        ledger = Ledger(out, settings.resume, progress)
        if isinstance(source, Catalogue):
            gathers = out / GATHERS
            _ingest(executor, ledger, source, settings.input, gathers, progress)
            cube = Cube.open(gathers, source.name)
        else:
            gathers, cube = settings.input.files[0], source
        for warning in cube.dataset.attrs["warnings"]:
            progress.warn(warning)
        applied, traces = applied_velocity(cube.survey, settings, progress), stamp(gathers)
        with progress.timed("first look"):
            setup = set_up(
                executor, ledger.checkpoints((traces, applied)), cube, applied, settings, progress
            )
        yield ledger, setup, gathers, traces


def fields_name(settings: Settings) -> str:
    return MOVEOUT if settings.surface.residual else VELOCITY


def _output_names(settings: Settings) -> list[str]:
    optional = {PERFORMANCE: settings.cluster.performance_report, SEMBLANCE: settings.surface.store}
    optional |= {name: method in settings.methods for method, name in PICKS.items()}
    optional[PICKS["crp"]] &= settings.crp.range > 0
    optional |= dict.fromkeys((DEPTH, IMAGE), settings.in_depth)
    optional[NODES] = not settings.surface.residual
    extra = *filter(optional.get, optional), *_products(settings)
    return [fields_name(settings), STACK, REPORT, SUMMARY, *extra]


def _products(settings: Settings) -> dict[str, Product]:
    """By the name of the file."""
    usual = ["gathers"] * bool(settings.input.moveout_applied)
    return {
        "flat-" * (what in PRESTACK) + f"{what}.sgy": Product(what, settings.avo.angles)
        for what in (usual if settings.products is None else settings.products)
    } | {
        "angles-{:g}-{:g}.sgy".format(*angles): Product("angle-stack", angles)
        for angles in settings.avo.stacks
    }


def _write_outputs(
    executor: Executor,
    ledger: Ledger,
    cube: Cube,
    gathers: tuple[str, str],
    analysis: Analysis,
    settings: Settings,
    out: Path,
    progress: Progress,
) -> None:
    """`gathers` is their stamp, and their place as seen from `out`."""

    def make(step: str, name: str, inputs: Any, write: Callable[[Path], None]) -> None:
        everything = code(), gathers, common, inputs
        ledger.make(step, [out / name], everything, lambda: write(out / name))

    fields, scan, conditioned = analysis.fields, analysis.scan, settings.stack.conditioned
    depth = settings.surface.residual == "depth"
    recorded = {"gathers": gathers[1]} | analysis.attributes
    if settings.methods[-1] in IN_DEPTH:
        recorded["depth"] = DEPTH
    common = analysis.conditioning, depth, recorded, fields.applied
    make(
        "velocity",
        fields_name(settings),
        (fields, list(analysis.maps.items())),
        lambda path: results.write_fields(
            executor, path, cube, recorded, analysis, depth, progress
        ),
    )
    if nodes := analysis.nodes:
        make("nodes", NODES, list(nodes.items()), partial(results.write_nodes, nodes=nodes))
    make(
        "stack",
        STACK,
        (fields, conditioned),
        lambda path: results.write_stack(executor, path, cube, analysis, conditioned, progress),
    )
    for method, picks in analysis.picks.items():
        write = partial(results.write_table, columns=picks)
        make(f"{method} picks", PICKS[method], list(picks.items()), write)
    if imaged := analysis.imaged:
        make(
            "image",
            DEPTH,
            (imaged.inputs, imaged.depth.start),
            lambda path: images.write_depth(path, cube, imaged, progress),
        )
        stored = partial(store.open_store, out / DEPTH, "depth")
        make(
            "image export",
            IMAGE,
            imaged.inputs,
            lambda path: export_image.write_image(path, stored()),
        )
    if scan:
        given = analysis.source, analysis.conditioning, scan, depth, progress
        make("semblance", SEMBLANCE, scan, lambda path: write_semblance(executor, path, *given))
    if wanted := {out / name: product for name, product in _products(settings).items()}:
        recipe = Recipe(settings.conditioning.stretch, settings.avo.rays == "straight")
        found = out / fields_name(settings)
        ledger.make(
            "products",
            list(wanted),
            (code(), gathers, common, fields, list(wanted.values()), recipe),
            lambda: write_products(
                executor, cube, store.open_store(found, found.stem), wanted, recipe, progress
            ),
        )


def run_ingest(settings: Settings, path: Path, progress: Progress) -> None:
    """As a folder's `gathers.zarr`, the store is the first step of a later run there."""
    places.reach(path)
    check_replaceable(path)
    catalogue, out = Catalogue(settings.input, progress), path.parent
    if path.name != GATHERS:
        with Executor(settings.cluster, catalogue.nbytes, progress) as executor:
            return ingest(executor, catalogue, settings.input, path, progress)
    with status.running(out, progress), _executor(settings, catalogue, out, progress) as executor:
        ledger = Ledger(out, settings.resume, progress)
        return _ingest(executor, ledger, catalogue, settings.input, path, progress)


def open_input(settings: Settings, out: Path, progress: Progress) -> Catalogue | Cube:
    """Also fails now for what would fail after the heavy work."""
    places.reach(out)
    stored = _stored_gathers(settings.input)
    names = _output_names(settings) + [GATHERS] * (stored is None)
    _check_files(settings, [out / name for name in names])
    if stored is None:
        return Catalogue(settings.input, progress)
    cube = Cube.open(stored)
    if ignored := settings.input.model_dump(exclude_defaults=True).keys() - _NOT_INGESTED:
        keys = ", ".join(f"input.{name}" for name in sorted(ignored))
        progress.warn(f"{stored} is already ingested, so {keys} can have no effect on it.")
    return cube


def workload(source: Catalogue | Cube, settings: Settings) -> float:
    """In bytes of traces, for the cluster's size."""
    traces = source.nbytes if isinstance(source, Catalogue) else source.survey.nbytes
    return max(traces, _MIGRATION_LOAD * settings.in_depth)


def jobs_folder(out: Path) -> Path:
    """For batch scripts and logs, which need a file system."""
    return Path("dsva-jobs", fingerprint(str(out))[:8]) if places.is_url(out) else out / "jobs"


@contextmanager
def _executor(
    settings: Settings, source: Catalogue | Cube, out: Path, progress: Progress
) -> Iterator[Executor]:
    with Executor(
        settings.cluster, workload(source, settings), progress, jobs_folder(out)
    ) as executor:
        yield executor
        if settings.cluster.performance_report and (page := executor.performance_report()):
            results.write_page(out / PERFORMANCE, page)


def _ingest(
    executor: Executor,
    ledger: Ledger,
    catalogue: Catalogue,
    settings: InputSettings,
    path: Path,
    progress: Progress,
) -> None:
    files = [input_stamp(layout.path) for layout in catalogue.layouts]
    bearing = settings.model_dump(mode="json", exclude=_NOT_INGESTED)
    inputs = code("formats", "survey"), files, bearing
    ledger.make(
        "ingest", [path], inputs, lambda: ingest(executor, catalogue, settings, path, progress)
    )


def _reference(gathers: Path, out: Path) -> str:
    """How the velocity store in `out` names its gathers."""
    if gathers == out / GATHERS:
        return GATHERS
    local = not (places.is_url(gathers) or places.is_url(out))
    return os.path.relpath(gathers, out) if local else str(gathers.absolute())


def _stored_gathers(settings: InputSettings) -> Path | None:
    stores = [path for path in settings.files if store.is_store(path)]
    if stores and len(settings.files) > 1:
        raise InputError(
            f"{stores[0]} is a store, and cannot be mixed with other input. Give it alone."
        )
    return stores[0] if stores else None


def _check_files(settings: Settings, outputs: list[Path]) -> None:
    named = {
        "input.moveout_applied": settings.input.moveout_applied,
        "start.file": settings.start,
        "picks.file": settings.picks,
        "bounds.min": settings.bounds.min,
        "bounds.max": settings.bounds.max,
    }
    files = {key: given.file for key, given in named.items() if given and given.file}
    horizons = settings.crp.files if "crp" in settings.methods else []
    for key, file in (*files.items(), *(("a horizon of crp", file) for file in horizons)):
        places.reach(file)
        if not file.exists():
            raise InputError(f"{file} ({key}): no such file. Check the name.")
    inputs = [file.resolve() for file in settings.input.files]
    if applied := files.get("input.moveout_applied"):  # unlike a start, it would be wrong next time
        inputs += [applied.resolve(), (applied / VELOCITY).resolve()]
    for path in outputs:
        check_replaceable(path)
        if path.resolve() in inputs:
            raise InputError(f"{path} is both input and output. Choose another --out.")
