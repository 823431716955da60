"""A complete run: check the input, start the workers, ingest, analyse and write the results."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from dsva import filesystem
from dsva.checkpoints import Checkpoints, fingerprint
from dsva.cluster.executor import Executor
from dsva.cluster.sizing import MIN_BYTES_FOR_WORKERS
from dsva.errors import InputError, explain_write_errors
from dsva.formats import store
from dsva.formats.catalogue import InputFiles
from dsva.formats.cube import GatherCube
from dsva.formats.file_names import (
    GATHERS_STORE,
    REPORT_FILE,
    STACK_FILE,
    STATE_FOLDER,
    SUMMARY_FILE,
)
from dsva.formats.kept_copies import recording, report_kept_copies
from dsva.formats.outputs import change_stamp, check_replaceable, is_from_other_program, write_html
from dsva.formats.settings import SELECTION_SETTINGS, InputSettings
from dsva.formats.store_part import StorePart
from dsva.formats.store_settings import check_settings_for_gathers
from dsva.formats.user_gathers import open_user_gathers
from dsva.processing.statics import Datum
from dsva.progress import Progress, Stage
from dsva.report.verdict import make_verdict, worst_verdict
from dsva.step import Cost, Run
from dsva.workflow import pipeline, separate_lines, status
from dsva.workflow.copy_part import (
    choose_part_path,
    copy_part,
    part_dependencies,
    require_other_place,
)
from dsva.workflow.costs import estimate_costs, residual_moveout_costs
from dsva.workflow.ingest import ingest, ingest_dependencies
from dsva.workflow.manifest import Manifest
from dsva.workflow.outcome import AnalysisOutcome, add_deconvolution
from dsva.workflow.products import ProductWriter, planned_files
from dsva.workflow.protect_inputs import list_inputs, protect_inputs
from dsva.workflow.residual_moveout import analyse_flat_gathers, prepare_flat_gathers
from dsva.workflow.results_folder import build_report, write_summary
from dsva.workflow.settings import Settings

_MIGRATION_LOAD = MIN_BYTES_FOR_WORKERS
"""A run with a migration gets at least as many workers as a survey of this many bytes would.
Migration is so much slower than NMO that even a small survey keeps several workers busy."""
_PERFORMANCE_REPORT_FILE = "performance.html"
"""The name of the optional page that shows how the workers spent their time."""

Source = InputFiles | StorePart | GatherCube
"""The input of a run: files to ingest, gathers or a test area to copy, or a store to analyse."""


def run(
    settings: Settings, out: Path, progress: Progress, gathers: xr.Dataset | None = None
) -> Path:
    """Ingest the input, analyse it, and write all the results into the folder `out`.

    Returns the path of the store that holds the velocity, or the residual moveout if the input
    gathers were already flat. If `gathers` are given, they are the input instead of any files.
    """
    result_path = out / settings.result_store
    with _open_job(settings, out, progress, gathers) as job:
        if job.cube.separate_lines:
            _process_separate_lines(job, result_path)
        else:
            _analyse_and_write(job)
    return result_path


def dry_run(settings: Settings, out: Path, progress: Progress) -> list[Cost]:
    """Estimate the processor time of each step of a run, without doing the analysis.

    The input is ingested, and the initial model is built from a sample of the gathers. Both are
    saved in the folder `out`, so that the real run can reuse them. For separate 2-D lines, the
    result lists the steps of one line after another.
    """
    with _open_job(settings, out, progress) as survey_job:
        line_jobs = [line_job for _, line_job in survey_job.line_jobs()]
        costs = []
        for job in line_jobs or [survey_job]:
            costs += _prepare_and_estimate_costs(job.start_run(), settings)
        return costs


def analyse_survey(run: Run, settings: Settings) -> AnalysisOutcome:
    """Estimate the velocities of the run's gathers.

    If the setting `surface.residual` says that the gathers are already flat, only their residual
    moveout is picked. Any deconvolution joins the trace flow last, so it changes no velocity.
    """
    analyse = analyse_flat_gathers if settings.surface.residual else pipeline.analyse
    return add_deconvolution(analyse(run, settings), settings.stack)


def _prepare_and_estimate_costs(run: Run, settings: Settings) -> list[Cost]:
    """Set up the analysis from a sample of the gathers, and estimate the cost of its later steps.

    The set-up is saved in checkpoints, so that the real run does not have to repeat it.
    """
    run.progress.begin_stage(Stage.PREPARATION)
    if settings.surface.residual:
        prepare_flat_gathers(run, settings)
        return residual_moveout_costs(run.cube.survey, settings)
    look = pipeline.take_first_look(run, pipeline.build_corrections(run, settings), settings)
    return estimate_costs(run, look.gathers, look.start, look.depth, settings)


def _with_required_headers(cube: GatherCube, settings: Settings) -> GatherCube:
    """Return the `cube` of gathers, set to read the trace headers that the run's methods need.

    Every velocity analysis needs the source-receiver azimuth. A migration also needs the positions
    of the source and the receiver.
    """
    header_names = set()
    if not settings.surface.residual:
        header_names.add("azimuth")
    if settings.has_migration:
        header_names |= {"source", "receiver"}
    return cube.with_headers(frozenset(header_names))


@dataclass(frozen=True)
class _Job:
    """The ingested gathers of one survey or 2-D line, with the workers and the results folder."""

    settings: Settings
    executor: Executor
    progress: Progress
    cube: GatherCube
    """The gathers to analyse."""
    gathers_path: Path
    """The location of the store that holds the gathers."""
    folder: Path
    """The results folder."""
    manifest: Manifest
    """The record of which files in the results folder are up to date."""

    @property
    def gathers_reference(self) -> str:
        """The path of the gather store, as it is recorded in the stores of the results folder.

        The path is relative to the results folder wherever possible, so that the results and the
        gathers can be moved together.
        """
        if self.gathers_path.parent == self.folder:
            return self.gathers_path.name
        if self.gathers_path.parent == self.folder.parent:
            return "../" + self.gathers_path.name
        if filesystem.is_url(self.gathers_path) or filesystem.is_url(self.folder):
            return str(self.gathers_path.absolute())
        return os.path.relpath(self.gathers_path, self.folder)

    def start_run(self) -> Run:
        """Create the `Run` that the analysis steps share, with checkpoints in the job's folder."""
        checkpoints = self.manifest.open_checkpoints(change_stamp(self.gathers_path))
        cube = _with_required_headers(self.cube, self.settings)
        return Run(self.executor, checkpoints, self.progress, cube)

    def line_jobs(self) -> Iterator[tuple[int, "_Job"]]:
        """Yield the number of each separate 2-D line, and a job that writes to a subfolder for it.

        Nothing is yielded if the input is a 3-D survey or a single line.
        """
        line_folders = {
            number: self.folder / separate_lines.line_folder_name(number)
            for number in self.cube.separate_lines
        }
        # Check the outputs of all the lines first, so that a later line cannot fail on this.
        _check_outputs(self.settings, list(line_folders.values()), [])
        for number, folder in line_folders.items():
            with explain_write_errors(folder):
                filesystem.make_folder(folder / STATE_FOLDER)
            manifest = Manifest(folder, resume=self.settings.resume, progress=self.progress)
            line_cube = self.cube.select_line(number)
            yield number, replace(self, cube=line_cube, folder=folder, manifest=manifest)

    def warn_of_stale_files(self) -> None:
        """Warn of each file in the results folder that is left over from an earlier run."""
        for name in self.manifest.stale_files():
            if (self.folder / name).resolve() == self.gathers_path.resolve():
                continue  # The run has taken an earlier test area as its input.
            self.progress.warn(f"{self.folder / name} is from an earlier run, with other settings.")


def _process_separate_lines(job: _Job, result_path: Path) -> None:
    """Analyse each 2-D line of the `job` in a subfolder, and then join the results.

    The joined velocity store is written to `result_path`, with a joined stack, a report and a
    summary beside it. The overall verdict on the quality is the worst verdict of any line.
    """
    verdict_by_line = {}
    for number, line_job in job.line_jobs():
        with job.progress.separate_part(f"Line {number}"):
            verdict_by_line[number] = _analyse_and_write(line_job)

    store_by_line = {
        number: job.folder / separate_lines.line_folder_name(number) / result_path.name
        for number in verdict_by_line
    }
    # The joined files are written again only if the store or the stack of a line has changed.
    store_stamps = [change_stamp(path) for path in store_by_line.values()]
    stack_stamps = [change_stamp(path.with_name(STACK_FILE)) for path in store_by_line.values()]
    join_lines = partial(
        separate_lines.join_lines,
        job.cube,
        store_by_line,
        result_path,
        job.gathers_reference,
        job.settings.output.units,
        job.progress,
    )
    joined_paths = [result_path, job.folder / STACK_FILE]
    job.manifest.write_if_outdated("lines", joined_paths, (store_stamps, stack_stamps), join_lines)
    job.warn_of_stale_files()

    line_entries = [
        {"line": number, "folder": separate_lines.line_folder_name(number), "verdict": verdict}
        for number, verdict in verdict_by_line.items()
    ]
    analysis_summary = {"verdict": worst_verdict(verdict_by_line), "lines": line_entries}
    _write_report_and_summary(job, analysis_summary, datum=None)


def _analyse_and_write(job: _Job) -> dict[str, str]:
    """Analyse the gathers of one survey or 2-D line, and write all its output files.

    Returns the verdict on the quality of the result, which has a `level` and a `text`.
    """
    run = job.start_run()
    outcome = analyse_survey(run, job.settings)

    job.progress.begin_stage(Stage.OUTPUT)
    writer = ProductWriter(run, outcome, job.settings, job.manifest, job.gathers_reference)
    writer.write()
    job.executor.free_cached_gathers()  # The report then has their memory.
    job.warn_of_stale_files()

    run.summary["derived"] |= {
        "chunks": sum(job.executor.chunk_counts.values()),
        "workers": job.executor.cores_used,
    }
    verdict = judge_outcome(outcome, job.progress)
    analysis_summary = {"verdict": verdict} | run.summary | writer.provenance.to_attributes()
    _write_report_and_summary(job, analysis_summary, writer.datum)
    run.checkpoints.remove_unused()
    return verdict


def _write_report_and_summary(
    job: _Job, analysis_summary: dict[str, Any], datum: Datum | None
) -> None:
    """Write `report.html` and `summary.json` into the job's folder, and print the verdict.

    `analysis_summary` holds the verdict and the other entries that the analysis contributes. The
    trace counts, warnings, timings and settings are added here. The summary gives the elevation of
    `datum` if it is a final datum, and otherwise any datum from the input trace headers.
    """
    ingest_attributes = job.cube.dataset.attrs
    progress = job.progress
    datum_elevation = ingest_attributes.get("datum")
    if datum and datum.is_final:
        datum_elevation = datum.elevation
    summary: dict[str, Any] = {
        "traces_read": ingest_attributes["traces_read"],
        "traces_rejected": ingest_attributes["traces_rejected"],
        "rejected": ingest_attributes["rejected"],
        "verdict": analysis_summary["verdict"],
        "traces_stored": int(job.cube.survey.fold.sum()),
        "datum": datum_elevation,
        "warnings": progress.warnings,
        "seconds": progress.seconds,
        "kept": job.manifest.reused_files,
        **analysis_summary,
        "started_in": str(Path.cwd()),
        "settings": job.settings.model_dump(mode="json"),
    }
    with progress.timed("report"):
        progress.begin_step("Writing the report")
        build_report(job.folder, summary).write(job.folder / REPORT_FILE)
    write_summary(job.folder / SUMMARY_FILE, summary)
    progress.verdict = summary["verdict"]
    progress.result(summary["verdict"]["text"])


@contextmanager
def start_in_memory_run(settings: Settings, cube: GatherCube, progress: Progress) -> Iterator[Run]:
    """Start the workers, and yield a `Run` on the gathers of the `cube`.

    The run has no results folder and saves no checkpoints. The workers stop when the block ends.
    Raises `InputError` if an `input` setting would change the gathers.
    """
    check_settings_for_gathers(
        settings.input,
        cube.dataset.attrs,
        cube.name,
        progress,
        needs_sps=bool(settings.statics.file),
    )
    if settings.input.selects_part and not StorePart(cube, settings.input).is_whole:
        keys = ", ".join(
            f"input.{key}" for key in SELECTION_SETTINGS if getattr(settings.input, key)
        )
        raise InputError(
            f"{keys} cannot apply to a Dataset of gathers. Choose the test area with dsva.ingest, "
            "or with the Dataset's method sel."
        )
    checkpoints = Checkpoints(None, (), progress)
    with Executor(settings.cluster, workload_bytes(cube, settings), progress) as executor:
        yield Run(executor, checkpoints, progress, _with_required_headers(cube, settings))


def judge_outcome(outcome: AnalysisOutcome, progress: Progress) -> dict[str, str]:
    """Return the verdict on a finished analysis: a `level` (good, check or poor) and a `text`.

    The verdict is based on the quality control and on the warnings so far. Only the warnings that
    are marked as faults can lower the level. The other warnings are only counted.
    """
    faults = [warning for warning in progress.warnings if warning in progress.faults]
    other_warning_count = len(progress.warnings) - len(faults)
    return make_verdict(outcome.findings, faults, other_warning_count)


@contextmanager
def _open_job(
    settings: Settings, folder: Path, progress: Progress, gathers: xr.Dataset | None = None
) -> Iterator[_Job]:
    """Check the input, start the workers, ingest if necessary, and yield a job ready to analyse.

    Until the block ends, the workers keep running and no other run can use the results `folder`.
    """
    source = open_input(settings, folder, progress, gathers)
    progress.begin_stage(Stage.INGEST)
    gathers_path = _gathers_path(settings, source, folder)
    with _start_workers_and_ingest(settings, source, folder, gathers_path, progress) as (
        executor,
        manifest,
    ):
        if isinstance(source, GatherCube):
            cube = source
        else:
            cube = GatherCube.open(gathers_path, source.name)
        # The warnings of the ingest still apply, even if an earlier run did the ingest.
        for warning in cube.dataset.attrs["warnings"]:
            progress.warn(warning)
        progress.faults.update(cube.dataset.attrs.get("faults", ()))
        yield _Job(settings, executor, progress, cube, gathers_path, folder, manifest)


def _gathers_path(settings: Settings, source: Source, folder: Path) -> Path:
    """Return the path of the store that a run into the results `folder` analyses."""
    if isinstance(source, InputFiles):
        return folder / GATHERS_STORE
    if isinstance(source, StorePart):
        return choose_part_path(source.source_path, folder)
    return settings.input.files[0]


def run_ingest(settings: Settings, path: Path, progress: Progress) -> None:
    """Sort the input traces into a store of CMP gathers at `path`, without analysing them.

    If the store is named `gathers.zarr`, its parent is treated as a results folder, and a later run
    into that folder reuses the store. If the input is itself a store, its chosen part is copied.
    """
    filesystem.require_access(path)
    check_replaceable(path)
    source: InputFiles | StorePart
    if store_path := find_input_store(settings.input):
        require_other_place(store_path, path)
        source = open_store_part(settings.input, progress, needs_sps=bool(settings.statics.file))
    else:
        source = InputFiles(settings.input, progress)
    if path.name == GATHERS_STORE:
        with _start_workers_and_ingest(settings, source, path.parent, path, progress):
            return  # Entering the block has done the ingest.
    with recording(path.parent), Executor(settings.cluster, source.nbytes, progress) as executor:
        _write_gathers(executor, source, settings, path, progress)


def _write_gathers(
    executor: Executor,
    source: InputFiles | StorePart,
    settings: Settings,
    path: Path,
    progress: Progress,
) -> None:
    """Write a store of gathers at `path`, from seismic files or from a part of another store."""
    if isinstance(source, InputFiles):
        ingest(executor, source, settings.input, path, progress, resume=settings.resume)
    else:
        copy_part(executor, source, path, progress, resume=settings.resume)


def open_store_part(
    settings: InputSettings,
    progress: Progress,
    *,
    needs_sps: bool,
    gathers: xr.Dataset | None = None,
) -> StorePart:
    """Open the store that is the input, and choose the part that the `settings` select.

    Raises `InputError` if a setting cannot apply to the store. `needs_sps` says whether the run
    still has a use for SPS files, which is to locate the stations of a statics file. If
    `gathers` are given, they take the place of the store.
    """
    source = settings.files[0] if gathers is None else gathers
    if isinstance(source, xr.Dataset) or is_from_other_program(source):
        cube = open_user_gathers(source, settings.units)
        is_ingested = False
    else:
        cube = GatherCube.open(source)
        is_ingested = True
    check_settings_for_gathers(
        settings, cube.dataset.attrs, cube.name, progress, needs_sps=needs_sps
    )
    return StorePart(cube, settings, is_ingested=is_ingested)


def open_input(
    settings: Settings, out: Path, progress: Progress, gathers: xr.Dataset | None = None
) -> Source:
    """Open the input of a run, which is seismic files, a store of gathers, or these `gathers`.

    Mistakes that would otherwise stop the run after the heavy work raise `InputError` here: a
    setting that names a missing file, or a file in the folder `out` that dsva must not overwrite.
    """
    filesystem.require_access(out)
    is_seismic_files = gathers is None and find_input_store(settings.input) is None
    other_outputs = [out / GATHERS_STORE] if is_seismic_files else []
    if settings.cluster.performance_report:
        other_outputs.append(out / _PERFORMANCE_REPORT_FILE)
    _check_outputs(settings, [out], other_outputs)
    if is_seismic_files:
        return InputFiles(settings.input, progress)

    needs_sps = bool(settings.statics.file)
    part = open_store_part(settings.input, progress, needs_sps=needs_sps, gathers=gathers)
    if part.is_whole and part.is_ingested:
        return part.cube
    part_path = choose_part_path(part.source_path, out)
    if part.source_path:
        require_other_place(part.source_path, part_path)
    check_replaceable(part_path)
    return part


def workload_bytes(source: Source, settings: Settings) -> float:
    """Return the amount of work in a run, in bytes of traces. It decides how many workers start.

    This is the size of the input. A run with a migration counts as at least a fixed size, because
    migration is slow even on a small survey.
    """
    trace_bytes = source.survey.nbytes if isinstance(source, GatherCube) else source.nbytes
    if settings.has_migration:
        return max(trace_bytes, _MIGRATION_LOAD)
    return trace_bytes


def jobs_folder(out: Path) -> Path:
    """Return the folder for the batch scripts and logs of a run whose results go to `out`.

    A batch scheduler needs an ordinary file system. If `out` is a URL, the folder is therefore
    under the current directory, and is named after a hash of the URL.
    """
    if filesystem.is_url(out):
        return Path("dsva-jobs", fingerprint(str(out))[:8])
    return out / "jobs"


@contextmanager
def _start_workers_and_ingest(
    settings: Settings, source: Source, folder: Path, gathers_path: Path, progress: Progress
) -> Iterator[tuple[Executor, Manifest]]:
    """Reserve the results `folder`, start the workers, and ingest the input if that is needed.

    The gathers are written to `gathers_path`, unless the `source` is already a whole store or that
    path is up to date. Yields the workers, and the record of which files in the folder are current.
    When the block ends, any performance report is written and the workers stop.
    """
    workload = workload_bytes(source, settings)
    resume = settings.resume
    with (
        status.hold_folder(folder, progress),
        report_kept_copies(progress.warn),
        Executor(settings.cluster, workload, progress, jobs_folder(folder)) as executor,
    ):
        if filesystem.is_url(folder):
            executor.require_shared_scratch()
        manifest = Manifest(folder, resume=resume, progress=progress)
        if not isinstance(source, GatherCube):
            if isinstance(source, InputFiles):
                dependencies = ingest_dependencies(source, settings.input)
            else:
                dependencies = part_dependencies(source)
            write_store = partial(
                _write_gathers, executor, source, settings, gathers_path, progress
            )
            manifest.write_if_outdated("ingest", [gathers_path], dependencies, write_store)
        yield executor, manifest
        if settings.cluster.performance_report:
            page = executor.performance_report()
            if page:
                write_html(folder / _PERFORMANCE_REPORT_FILE, page)


def find_input_store(settings: InputSettings) -> Path | None:
    """Return the path of the input if it is a store of ingested gathers, and otherwise None.

    Raises `InputError` if a store is listed together with other input files.
    """
    stores = [path for path in settings.files if store.is_store(path)]
    if stores and len(settings.files) > 1:
        raise InputError(
            f"{stores[0]} is a store, and cannot be mixed with other input. Give it alone."
        )
    return stores[0] if stores else None


def _check_outputs(settings: Settings, folders: list[Path], other_paths: list[Path]) -> None:
    """Raise `InputError` if an output would overwrite an input or a file that is not from dsva.

    The outputs are the run's products in each of the `folders`, and the `other_paths`.
    """
    paths = [folder / name for folder in folders for name in planned_files(settings)]
    paths += other_paths
    logs = [folder / name for folder in folders for name in (status.LOG_FILE, status.PROGRESS)]
    protect_inputs(list_inputs(settings), [*paths, *logs])
    for path in paths:
        check_replaceable(path)
