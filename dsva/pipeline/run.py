"""The main job: its steps in order."""

from pathlib import Path

from dsva.cluster.executor import Executor
from dsva.config.settings import Settings
from dsva.errors import InputError
from dsva.formats import store
from dsva.formats.catalogue import Catalogue
from dsva.formats.cube import Cube
from dsva.formats.outputs import check_replaceable
from dsva.formats.settings import InputSettings
from dsva.pipeline import results
from dsva.pipeline.analyse import analyse
from dsva.pipeline.ingest import ingest
from dsva.progress import Progress

GATHERS, VELOCITY = "gathers.zarr", "velocity.zarr"
STACK, PICTURE, SUMMARY = "stack.sgy", "gather.png", "summary.json"


def run(settings: Settings, out: Path, progress: Progress) -> None:
    stored = _stored_gathers(settings.input)
    _check_files(settings, [out / name for name in (VELOCITY, STACK, PICTURE, SUMMARY)])
    if stored:
        cube = Cube(store.open_store(stored, "gathers"))
        for warning in cube.dataset.attrs["warnings"]:
            progress.warn(warning)
        if ignored := settings.input.model_dump(exclude_defaults=True).keys() - {"files"}:
            names = ", ".join(f"input.{name}" for name in sorted(ignored))
            progress.warn(f"{stored} is already ingested, so {names} can have no effect on it.")
        size = cube.survey.nbytes
    else:
        check_replaceable(out / GATHERS)
        catalogue = Catalogue(settings.input, progress)
        size = catalogue.nbytes

    with Executor(settings.cluster, size, progress) as executor:
        if not stored:
            with progress.timed("ingest"):
                ingest(executor, catalogue, settings.input, out / GATHERS, progress)
                cube = Cube(store.open_store(out / GATHERS, "gathers"), catalogue.name)
        with progress.timed("analysis"):
            analysis = analyse(executor, cube, settings, progress)
        with progress.timed("velocity"):
            gathers = stored or out / GATHERS
            results.write_velocity(
                executor, out / VELOCITY, cube, gathers, analysis.model, progress
            )
        with progress.timed("stack"):
            conditioned = settings.stack.conditioned
            results.write_stack(executor, out / STACK, cube, analysis, conditioned, progress)
    with progress.timed("picture"):
        results.write_picture(out / PICTURE, cube, analysis)

    recorded = cube.dataset.attrs
    summary = {key: recorded[key] for key in ("traces_read", "traces_rejected", "rejected")} | {
        "traces_stored": int(cube.survey.fold.sum()),
        "datum": recorded.get("datum"),
        "warnings": progress.warnings,
        "seconds": progress.seconds,
        "derived": analysis.derived,
        "methods": analysis.diagnostics,
        "settings": settings.model_dump(mode="json"),
    }
    results.write_summary(out / SUMMARY, summary)


def run_ingest(settings: Settings, path: Path, progress: Progress) -> None:
    check_replaceable(path)
    catalogue = Catalogue(settings.input, progress)
    with Executor(settings.cluster, catalogue.nbytes, progress) as executor:
        ingest(executor, catalogue, settings.input, path, progress)


def _stored_gathers(settings: InputSettings) -> Path | None:
    stores = [path for path in settings.files if store.is_store(path)]
    if stores and len(settings.files) > 1:
        raise InputError(
            f"{stores[0]} is a store, and cannot be mixed with other input. Give it alone."
        )
    return stores[0] if stores else None


def _check_files(settings: Settings, outputs: list[Path]) -> None:
    """Fail now, and not after the heavy work."""
    for path in outputs:
        check_replaceable(path)
        if path.resolve() in [given.resolve() for given in settings.input.files]:
            raise InputError(f"{path} is both input and output. Choose another --out.")
    named = {
        "start.file": settings.start,
        "bounds.min": settings.bounds.min,
        "bounds.max": settings.bounds.max,
    }
    for key, given in named.items():
        if given and given.file and not given.file.exists():
            raise InputError(f"{given.file} ({key}): no such file. Check the name.")
