"""The main job: its steps in order, each skipped where an earlier run has done it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dsva import places
from dsva.checkpoints import code, fingerprint
from dsva.cluster.executor import Executor
from dsva.config.settings import Settings
from dsva.errors import InputError
from dsva.formats import store
from dsva.formats.catalogue import Catalogue
from dsva.formats.cube import Cube
from dsva.formats.outputs import check_replaceable, is_ours
from dsva.formats.settings import InputSettings
from dsva.methods.wemva import plan
from dsva.pipeline import results, status
from dsva.pipeline.analyse import Setup, analyse, set_up
from dsva.pipeline.deliver import output_names, write_outputs
from dsva.pipeline.folder import (
    DEPTH,
    GATHERS,
    MOVEOUT,
    PERFORMANCE,
    PICKS,
    REPORT,
    SEMBLANCE,
    SUMMARY,
    VELOCITY,
    read_results,
)
from dsva.pipeline.ingest import ingest
from dsva.pipeline.ledger import Ledger, input_stamp, stamp
from dsva.pipeline.model import applied_velocity
from dsva.progress import Progress
from dsva.report.contents import report_page

# Migration keeps as many workers busy as this many bytes of traces would.
_MIGRATION_LOAD = 2e9
_NOT_INGESTED = {"files", "moveout_applied"}


def run(settings: Settings, out: Path, progress: Progress) -> None:
    with _begun(settings, out, progress) as (ledger, setup, gathers, traces):
        executor, cube, recorded = setup.executor, setup.cube, setup.cube.dataset.attrs
        with progress.timed("analysis"):
            analysis = analyse(setup, settings, progress)
        write_outputs(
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
            output_names(settings)
        ):
            if is_ours(out / name):
                progress.warn(f"{out / name} is from an earlier run, with other settings.")
        counts = {key: recorded[key] for key in ("traces_read", "traces_rejected", "rejected")}
        used = {"chunks": sum(executor.chunks.values()), "workers": executor.workers_used}
        summary: dict[str, Any] = counts | {
            "verdict": analysis.verdict(settings, progress.warnings),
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
        depth = setup.problem(settings, progress)[2]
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
    names = output_names(settings) + [GATHERS] * (stored is None)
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
