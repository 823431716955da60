"""The main job, from the input files to the report."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dsva import places
from dsva.checkpoints import Checkpoints, code, fingerprint
from dsva.cluster.executor import Executor
from dsva.errors import InputError
from dsva.formats import store
from dsva.formats.catalogue import Catalogue
from dsva.formats.cube import Cube
from dsva.formats.names import GATHERS, MOVEOUT, REPORT, SUMMARY, VELOCITY
from dsva.formats.outputs import check_replaceable, write_page
from dsva.formats.settings import InputSettings
from dsva.progress import Progress
from dsva.report.verdict import verdict
from dsva.schema import Section
from dsva.state import State
from dsva.step import Context, Cost
from dsva.workflow import status
from dsva.workflow.folder import report_page, write_summary
from dsva.workflow.ingest import ingest
from dsva.workflow.manifest import Manifest, input_stamp, stamp
from dsva.workflow.plan import Plan
from dsva.workflow.runner import Runner
from dsva.workflow.settings import Settings

_MIGRATION_LOAD = 2e9
"""Migration keeps as many workers busy as this many bytes of traces would."""
_PERFORMANCE = "performance.html"
_NOT_INGESTED = {"files", "moveout_applied"}


def run(settings: Settings, out: Path, progress: Progress) -> Path:
    """Ingest, analyse and write into the folder `out`. Returns the store of the result."""
    with _begun(settings, out, progress) as (runner, manifest, gathers):
        state, context = runner.analyse(), runner.context
        runner.write(manifest, out, gathers)
        for name in manifest.stale([GATHERS, *runner.plan.files]):
            progress.warn(f"{out / name} is from an earlier run, with other settings.")
        recorded, executor = context.cube.dataset.attrs, context.executor
        used = {"chunks": sum(executor.chunks.values()), "workers": executor.workers_used}
        summary: dict[str, Any] = {
            key: recorded[key] for key in ("traces_read", "traces_rejected", "rejected")
        } | {
            "verdict": verdict_on(state, progress),
            "traces_stored": int(context.cube.survey.fold.sum()),
            "datum": recorded.get("datum"),
            "warnings": progress.warnings,
            "seconds": progress.seconds,
            "kept": manifest.kept,
            **state.noting(derived=used).summary,
            "settings": settings.model_dump(mode="json"),
        }
        with progress.timed("report"):
            progress.begin("Writing the report")
            report_page(out, summary).write(out / REPORT)
        write_summary(out / SUMMARY, summary)
        progress.note(summary["verdict"]["text"])
        context.checkpoints.tidy()
    return out / (MOVEOUT if state.flat else VELOCITY)


def dry_run(settings: Settings, out: Path, progress: Progress) -> list[Cost]:
    """What each step will cost. The ingest and the parameter estimation are kept for the run."""
    with _begun(settings, out, progress) as (runner, *_):
        return runner.prepare()


@contextmanager
def in_memory(settings: Settings, cube: Cube, progress: Progress) -> Iterator[Runner]:
    """A runner that keeps no checkpoints."""
    plan, checkpoints = Plan.of(settings), Checkpoints(None, (), progress)
    with Executor(settings.cluster, workload(cube, settings), progress) as executor:
        yield Runner(plan, Context(executor, checkpoints, progress, cube, plan.steps))


def verdict_on(state: State, progress: Progress) -> dict[str, str]:
    """The level and text of the verdict on a finished analysis, with the warnings so far."""
    return verdict(state.summary["quality"], progress.warnings, "v_depth" in state)


@contextmanager
def _begun(
    settings: Settings, out: Path, progress: Progress
) -> Iterator[tuple[Runner, Manifest, str]]:
    """Hold the folder, start the workers and ingest. Yields the stamp of the gathers last."""
    source, plan = open_input(settings, out, progress), Plan.of(settings)
    with status.running(out, progress), _executor(settings, source, out, progress) as executor:
        manifest = Manifest(out, settings.resume, progress)
        if isinstance(source, Catalogue):
            path = out / GATHERS
            _ingest(executor, manifest, source, settings.input, path, progress)
            cube = Cube.open(path, source.name)
        else:
            path, cube = settings.input.files[0], source
        for warning in cube.dataset.attrs["warnings"]:
            progress.warn(warning)
        checkpoints = manifest.checkpoints(gathers := stamp(path))
        context = Context(executor, checkpoints, progress, cube, plan.steps, _reference(path, out))
        yield Runner(plan, context), manifest, gathers


def run_ingest(settings: Settings, path: Path, progress: Progress) -> None:
    """Ingest into the store `path`. If that is a folder's `gathers.zarr`, a later run there
    keeps it."""
    places.require_access(path)
    check_replaceable(path)
    catalogue, out = Catalogue(settings.input, progress), path.parent
    if path.name != GATHERS:
        with Executor(settings.cluster, catalogue.nbytes, progress) as executor:
            return ingest(executor, catalogue, settings.input, path, progress)
    with status.running(out, progress), _executor(settings, catalogue, out, progress) as executor:
        manifest = Manifest(out, settings.resume, progress)
        return _ingest(executor, manifest, catalogue, settings.input, path, progress)


def open_input(settings: Settings, out: Path, progress: Progress) -> Catalogue | Cube:
    """The SEG-Y files or the store of gathers. It also fails now for what would otherwise fail
    after the heavy work: a missing file, or an output that is not dsva's to replace."""
    places.require_access(out)
    stored = _stored_gathers(settings.input)
    plan, timed = Plan.of(settings), settings.cluster.performance_report
    names = [*plan.files, REPORT, SUMMARY] + [_PERFORMANCE] * timed + [GATHERS] * (stored is None)
    _check_files(settings, plan, [out / name for name in names])
    if stored is None:
        return Catalogue(settings.input, progress)
    cube = Cube.open(stored)
    if ignored := settings.input.model_dump(exclude_defaults=True).keys() - _NOT_INGESTED:
        keys = ", ".join(f"input.{name}" for name in sorted(ignored))
        progress.warn(f"{stored} is already ingested, so {keys} can have no effect on it.")
    return cube


def workload(source: Catalogue | Cube, settings: Settings) -> float:
    """The work in bytes of traces, from which the size of the cluster is chosen."""
    traces = source.nbytes if isinstance(source, Catalogue) else source.survey.nbytes
    return max(traces, _MIGRATION_LOAD * Plan.of(settings).migrates)


def jobs_folder(out: Path) -> Path:
    """The folder for batch scripts and logs, which need a file system."""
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
            write_page(out / _PERFORMANCE, page)


def _ingest(
    executor: Executor,
    manifest: Manifest,
    catalogue: Catalogue,
    settings: InputSettings,
    path: Path,
    progress: Progress,
) -> None:
    files = [input_stamp(layout.path) for layout in catalogue.layouts]
    bearing = settings.model_dump(mode="json", exclude=_NOT_INGESTED)
    inputs = code("formats", "survey"), files, bearing
    manifest.make(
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


def _named_files(value: Any, key: str = "") -> Iterator[tuple[str, Path]]:
    """The files that these settings name, each with its dotted key."""
    if isinstance(value, Path):
        yield key, value
    elif isinstance(value, Section):
        for name, inner in value:
            yield from _named_files(inner, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list) and key != "input.files":
        for inner in value:
            yield from _named_files(inner, key)


def _check_files(settings: Settings, plan: Plan, outputs: list[Path]) -> None:
    for key, file in (pair for step in plan.steps for pair in _named_files(step)):
        places.require_access(file)
        if not file.exists():
            raise InputError(f"{file} ({key}): no such file. Check the name.")
    inputs, applied = (
        [file.resolve() for file in settings.input.files],
        settings.input.moveout_applied,
    )
    if applied and applied.file:  # unlike a start, it would be wrong next time
        inputs += [applied.file.resolve(), (applied.file / VELOCITY).resolve()]
    for path in outputs:
        check_replaceable(path)
        if path.resolve() in inputs:
            raise InputError(f"{path} is both input and output. Choose another --out.")
