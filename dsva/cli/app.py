"""The `dsva` command line.

The docstring of each command is its help text. Each command imports what it needs only when it
runs, so that `dsva --help` answers at once.
"""

import getpass
import os
import shlex
import socket
import sys
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from dsva.cli.signals import StopSignal, stop_on_signals
from dsva.cli.terminal import TerminalProgress
from dsva.cli.velocity import velocity_app
from dsva.errors import InputError
from dsva.filesystem import to_path
from dsva.formats.file_names import GATHERS_STORE, REPORT_FILE, VELOCITY_STORE
from dsva.progress import SilentProgress, replace_control_characters

if TYPE_CHECKING:
    from dsva.step import Cost
    from dsva.workflow.settings import Settings

_EXIT_STATUS_BY_STATE = {"finished": 0, "queued": 3, "running": 3}
"""The exit status of `dsva status --exit-code` for each state of a run. Any other state gives 1.
Status 2 is not used here, as it means faulty input."""
_DEMO_TIME_WINDOW = (0.5, 3.1)
"""The two-way times in s between which the demo measures its error. The window leaves out the top
and the bottom of the traces, where the data constrain the velocity poorly."""

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

app.add_typer(velocity_app, name="velocity")

Inputs = Annotated[
    list[str],
    Argument(help="SEG-Y or SU files, patterns such as 'shots/*.sgy', or a YAML file of settings."),
]
Folder = Annotated[
    str | None, Option("--out", help="The folder or URL for the results.  [default: results]")
]
Overrides = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change one setting. Join the parts of the key with dots, and write the value as in "
        "YAML. This option can be repeated.",
    ),
]


def _print_version(is_requested: bool) -> None:
    """Print the version of dsva and exit, if the option `--version` was given."""
    if is_requested:
        print(f"dsva {metadata.version('dsva')}")
        raise typer.Exit


@app.callback()
def _declare_global_options(
    version: Annotated[
        bool,
        Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    """Automatic seismic velocity analysis.

    dsva reads prestack SEG-Y, and writes a velocity field, a stack and a quality-control report. To
    see an example, run: dsva demo
    """


def _print_lines(*lines: str) -> None:
    """Print lines of text, without any control characters that file names or headers may hold."""
    print(*map(replace_control_characters, lines), sep="\n")


def _resolve_arguments(
    inputs: list[str], out: str | None, overrides: list[str] | None
) -> tuple["Settings", Path]:
    """Return the settings and the results folder for a command's files, `--out` and `--set`."""
    from dsva.commands.run_settings import resolve_run_settings
    from dsva.config.load import parse_overrides

    return resolve_run_settings(inputs, out, parse_overrides(overrides or []))


def _print_costs(costs: list["Cost"]) -> None:
    """Print a table of the expected computing time of each step, and then the total.

    Some steps have extra columns. Steps with fewer columns are printed first, and a new row of
    headings is printed wherever the columns change.
    """
    step_width = max(len(cost.part) for cost in costs)
    headings = None
    for cost in sorted(costs, key=lambda cost: len(cost.details)):
        row = {"Step": cost.part, **cost.details, "Core-hours": cost.core_hours}
        if row.keys() != headings:
            headings = row.keys()
            _print_table_row(headings, step_width)
        _print_table_row(row.values(), step_width)
    hours = sum(cost.core_hours for cost in costs)
    print(f"About {hours:.3g} core-hours on processors like this one, if no stage ends early.")


def _print_table_row(cells: Iterable[object], step_width: int) -> None:
    """Print one row of the table of costs: a step's name, then right-aligned numbers."""
    step, *values = cells
    texts = [f"{value:>14.3g}" if isinstance(value, float) else f"{value:>14}" for value in values]
    print(f"{step:<{step_width}}", *texts, sep="  ")


@app.command()
def run(
    inputs: Inputs,
    out: Folder = None,
    overrides: Overrides = None,
    dry_run: Annotated[
        bool,
        Option(
            "--dry-run",
            help="Only read the gathers, and print the computing time that each step will need.",
        ),
    ] = False,
) -> None:
    """Find the velocities of a survey, and stack it.

    The input may also be a gathers.zarr from dsva ingest. If a run is stopped, the same command
    continues it.
    """
    settings, folder = _resolve_arguments(inputs, out, overrides)
    from dsva.workflow import run as workflow

    if dry_run:
        with TerminalProgress() as terminal:
            costs = workflow.dry_run(settings, folder, terminal)
        _print_costs(costs)
        return
    with TerminalProgress() as terminal:
        workflow.run(settings, folder, terminal)
    terminal.result(f"Results are in {folder}. Open {folder / REPORT_FILE} first.")


@app.command()
def submit(
    inputs: Inputs,
    out: Folder = None,
    overrides: Overrides = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Print the job scripts, and do not submit them.")
    ] = False,
) -> None:
    """Submit a run as a batch job on a cluster.

    The setting cluster.kind names the batch system, such as slurm. Follow the job with dsva status.
    """
    settings, folder = _resolve_arguments(inputs, out, overrides)
    from dsva.commands.submit import prepare_submission, submit_job

    # The batch job calls `dsva run` with the arguments that this command was given.
    run_arguments = [f"--out={out}"] if out else []
    run_arguments += [f"--set={assignment}" for assignment in overrides or []]
    run_arguments += ["--", *inputs]
    progress = SilentProgress() if dry_run else TerminalProgress()
    job = prepare_submission(settings, folder, run_arguments, progress)
    workers = f"{job.size.jobs} x {job.size.cores_per_job} workers"
    if dry_run:
        text = f"# The driver's script\n{job.driver_script}\n"
        text += f"# The script that starts {workers}\n{job.worker_script}"
        _print_lines(*text.splitlines())
        return
    job_id = submit_job(job)
    status_command = shlex.join(["dsva", "status", str(folder)])
    _print_lines(f"Submitted job {job_id}, for {workers}. Watch it with: {status_command}")


@app.command()
def status(
    folder: Annotated[str, Argument(help="The results folder of a run.")],
    exit_code: Annotated[
        bool,
        Option(
            "--exit-code",
            help="Exit with 0 if the run has finished, 1 if it has failed or was stopped, and 3 if "
            "it is queued or still running.",
        ),
    ] = False,
) -> None:
    """Show the progress of a run.

    Once the run has finished, this also shows its verdict on the quality of the result.
    """
    from dsva.workflow.status import describe_status

    facts = describe_status(to_path(folder))
    _print_lines(*(f"{name:<10} {fact}" for name, fact in facts.items()))
    if exit_code:
        raise typer.Exit(_EXIT_STATUS_BY_STATE.get(facts["state"], 1))


@app.command()
def demo(
    out: Annotated[Path, Option(help="The folder for the survey and the results.")] = Path(
        "dsva-demo"
    ),
    overrides: Overrides = None,
) -> None:
    """Try dsva on a small synthetic 3-D survey.

    This writes the survey, finds its velocities, and prints how far they are from the true ones.
    """
    survey_path = out / "survey.sgy"
    settings, _ = _resolve_arguments([str(survey_path)], str(out), overrides)
    from dsva.commands import synthesize
    from dsva.formats.store import open_store
    from dsva.workflow import run as workflow
    from dsva.workflow.precompile import compile_in_background

    with TerminalProgress() as terminal, compile_in_background():
        synthesize.synthesize(survey_path, synthesize.DEMO_SURVEY, terminal)
        workflow.run(settings, out, terminal)
    result = open_store(out / VELOCITY_STORE, "velocity")
    truth = open_store(synthesize.truth_path(survey_path), "velocity")
    first_time, last_time = _DEMO_TIME_WINDOW
    errors = synthesize.mean_velocity_errors(result, truth, first_time, last_time)
    terminal.result(
        f"Mean error against the truth, {first_time} to {last_time} s: "
        f"RMS velocity {errors['v_rms']:.3f}%, interval velocity {errors['v_interval']:.2f}%."
    )
    terminal.result(f"Results are in {out}. Open {out / REPORT_FILE} first.")


@app.command()
def inspect(
    inputs: Inputs,
    overrides: Overrides = None,
    fold_map: Annotated[
        str | None, Option(metavar="FILE.png", help="Draw the fold of every bin in this picture.")
    ] = None,
) -> None:
    """Describe the headers and the geometry of the input.

    This shows the bins, the fold and the offsets that a run would find, and anything that dsva had
    to guess. Use it to check the input before a long run.
    """
    from dsva.commands.inspect import describe_input

    settings, _ = _resolve_arguments(inputs, None, overrides)
    lines, _ = describe_input(settings.input, to_path(fold_map) if fold_map else None)
    if fold_map:
        lines += ["", f"Wrote {fold_map}."]
    _print_lines(*lines)


@app.command()
def init(
    inputs: Inputs,
    out: Annotated[Path, Option(help="The YAML file to write.")] = Path("survey.yaml"),
    overrides: Overrides = None,
) -> None:
    """Write a YAML file of settings for a survey.

    The file explains each setting in a comment. Edit it, and then give it to dsva run.
    """
    from dsva.commands.inspect import write_starter_settings

    settings, _ = _resolve_arguments(inputs, None, overrides)
    write_starter_settings(out, settings)
    _print_lines(f"Wrote {out}. Edit it, then: dsva run {out}")


@app.command()
def ingest(
    inputs: Inputs,
    out: Folder = None,
    overrides: Overrides = None,
    append: Annotated[
        bool,
        Option("--append", help="Add the files to the gathers that --out already holds."),
    ] = False,
) -> None:
    """Sort the traces into CMP gathers, without analysing them.

    The gathers are written to gathers.zarr in the --out folder. If --out ends in .zarr, they are
    written under that name instead.
    """
    settings, folder = _resolve_arguments(inputs, out, overrides)
    from dsva.workflow.append import run_append
    from dsva.workflow.run import run_ingest

    store_path = folder if folder.suffix == ".zarr" else folder / GATHERS_STORE
    with TerminalProgress() as terminal:
        write_store = run_append if append else run_ingest
        write_store(settings, store_path, terminal)
    terminal.result(f"Added the files to {store_path}." if append else f"Wrote {store_path}.")


@app.command()
def export(
    context: typer.Context,
    results: Annotated[str, Argument(help="The results folder of a run, or its velocity.zarr.")],
    out: Annotated[str, Option(help="The file to write.")],
    what: Annotated[
        str,
        Option(
            help="What to write. Velocity: rms, interval, vertical or average. Anisotropy: eta or "
            "eta-interval. NMO-corrected traces: gathers, primaries or multiples. AVO sections: "
            "intercept, gradient or angle-stack. After a migration: image. After a method in "
            "depth: offset-gathers, angle-gathers, scan-images or skeleton. Converted to depth: "
            "stack, time-image or horizon. A map of the velocity in each layer: layers."
        ),
    ] = "rms",
    format: Annotated[
        str | None,
        Option(
            help="The file format: segy, su, velf, handvel, vfunc, csv or rsf.  "
            "[default: from the ending of the file name]"
        ),
    ] = None,
    domain: Annotated[
        str,
        Option(help="The vertical axis of a field, the stack or the time image: time or depth."),
    ] = "time",
    units: Annotated[
        str | None,
        Option(help="The unit of length: metres or feet.  [default: the run's output.units]"),
    ] = None,
    datum: Annotated[
        str | None,
        Option(
            help="The datum of the output: floating, or the elevation of a flat datum in m.  "
            "[default: the run's datum]"
        ),
    ] = None,
    locate: Annotated[
        str,
        Option(
            help="How a text format gives the location of each velocity function: bins for line "
            "or CDP numbers as the format usually has them, lines for inline and crossline in "
            "HANDVEL too, or xy for coordinates."
        ),
    ] = "bins",
    every: Annotated[
        str,
        Option(
            help="Write a field only at every Nth bin. Give one number, or two as "
            "INLINES,CROSSLINES."
        ),
    ] = "1",
    increment: Annotated[
        str | None,
        Option(
            help="Write a field only on line numbers that are multiples of N, such as 1000, 1020 "
            "and 1040. Give one number, or two as INLINES,CROSSLINES."
        ),
    ] = None,
    text: Annotated[
        list[str] | None, Option(help="A line to add to the SEG-Y text header. Repeat it for more.")
    ] = None,
    step: Annotated[
        float | None,
        Option(help="The interval between the samples of a field: in s, or in m or ft for depth."),
    ] = None,
    stretch: Annotated[
        float,
        Option(help="Mute gathers where recorded time exceeds this multiple of zero-offset time."),
    ] = 1.5,
    angles: Annotated[
        str,
        Option(help="The range of angles for AVO and angle gathers, as FROM,TO in degrees."),
    ] = "0,35",
    rays: Annotated[
        str, Option(help="The rays by which offsets are converted to angles: curved or straight.")
    ] = "curved",
    horizon: Annotated[
        list[str] | None,
        Option(
            help="A horizon of the run, or a file with a horizon in time, to convert to depth. "
            "For layers, repeat it for each boundary.  [default: the run's horizons]"
        ),
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace the file if it exists.")
    ] = False,
    workers: Annotated[
        int | None,
        Option(
            help="The number of cores to compute on. Give a small number on a login node.  "
            "[default: all the cores of this machine, but no workers for a small survey]"
        ),
    ] = None,
) -> None:
    """Write the results of a run for other software.

    This can write velocities, NMO-corrected gathers, AVO sections, migrated images, and sections
    and horizons in depth.
    """
    from dsva.commands import export as export_command
    from dsva.config.load import load_settings

    # Each field of the export settings is an option of this command, with the same name.
    options = {name: context.params[name] for name in export_command.ExportSettings.model_fields}
    options["every"] = every.split(",")
    options["increment"] = increment.split(",") if increment else None
    options["text"] = text or []
    options["horizon"] = horizon or []
    options["angles"] = angles.split(",")
    settings = load_settings(export_command.ExportSettings, None, list(options.items()))
    with TerminalProgress() as terminal:
        export_command.export(to_path(results), to_path(out), settings, terminal)
    terminal.result(f"Wrote {out}.")


@app.command()
def report(
    results: Annotated[str, Argument(help="The results folder of a run.")],
    out: Annotated[
        str | None,
        Option(help="The HTML file to write.  [default: report.html in the results folder]"),
    ] = None,
    at: Annotated[
        list[str] | None,
        Option(
            metavar="INLINE,CROSSLINE",
            help="Also show the gather at this location. You may give a CDP number instead. This "
            "option can be repeated.",
        ),
    ] = None,
) -> None:
    """Write the quality-control report of a run again.

    The report is made from the files in the results folder. The analysis is not repeated.
    """
    from dsva.workflow.results_folder import build_report

    folder = to_path(results)
    page = build_report(folder, extra_locations=at or [])
    path = to_path(out) if out else folder / REPORT_FILE
    page.write(path)
    _print_lines(page.conclusion, f"Wrote {path}.")


@app.command()
def review(
    results: Annotated[str, Argument(help="The results folder of a finished run.")],
    no_browser: Annotated[
        bool, Option("--no-browser", help="Print the address of the page, and do not open it.")
    ] = False,
    port: Annotated[
        int, Option(min=0, max=65535, help="The port for the page. With 0, a free port is used.")
    ] = 0,
) -> None:
    """Check a run in a web browser, and correct it with picks.

    Afterwards, dsva rerun repeats the analysis with your picks.
    """
    from dsva.review.server import HOST, serve

    def announce(address: str, port: int) -> None:
        """Print the address of the page, and how to reach it from another computer."""
        tunnel = f"ssh -N -L {port}:{HOST}:{port} {getpass.getuser()}@{socket.gethostname()}"
        print(f"The review page is at {address}")
        _print_lines(f"From another computer, first run there: {tunnel}")
        print("Every edit is saved at once. Ctrl-C ends the review.", flush=True)

    opens_browser = not no_browser
    serve(to_path(results), port, opens_browser, announce)


@app.command()
def rerun(
    results: Annotated[str, Argument(help="The results folder of a run that you have reviewed.")],
    overrides: Overrides = None,
    reset: Annotated[
        bool, Option("--reset", help="Drop the settings that --set gave to earlier reruns.")
    ] = False,
) -> None:
    """Repeat a run with the picks from dsva review.

    The new results go into a folder named rerun, inside the original results folder. Settings
    that you give with --set also apply to later reruns.
    """
    from dsva.config.load import parse_overrides
    from dsva.workflow.rerun import rerun as rerun_with_picks

    with TerminalProgress() as terminal:
        folder = rerun_with_picks(
            to_path(results), parse_overrides(overrides or []), terminal, reset=reset
        )
    terminal.result(f"Results are in {folder}. The review page compares them with the old ones.")


@app.command()
def compare(
    a: Annotated[str, Argument(help="The results folder of a run, or any velocity file.")],
    b: Annotated[str, Argument(help="A second results folder or velocity file.")],
    gathers: Annotated[
        str | None,
        Option(
            help="The gathers.zarr on which flatness is measured.  "
            "[default: the gathers of run A or run B]"
        ),
    ] = None,
    out: Annotated[str, Option(help="The HTML file to write.")] = "comparison.html",
    overrides: Overrides = None,
) -> None:
    """Compare two velocity fields, A and B.

    This shows how their RMS velocities differ, and which field flattens the gathers better.

    Use --set to say how to read a file, as in --set b.units=ft/s. The sections a and b take the
    same keys for files as the section start of a run's settings.
    """
    from dsva.commands import compare as compare_command
    from dsva.config.load import load_settings, parse_overrides
    from dsva.report.comparison import comparison_table

    files = [("a.file", a), ("b.file", b), ("gathers", gathers)]
    settings = load_settings(
        compare_command.CompareSettings, None, [*files, *parse_overrides(overrides or [])]
    )
    with TerminalProgress() as terminal:
        comparison, page = compare_command.compare(settings, terminal)
        page.write(to_path(out))
    for row in comparison_table(comparison):
        print(*(f"{cell:>14}" for cell in row))
    terminal.result(f"{page.conclusion} Wrote {out}.")


@app.command()
def synth(
    path: Annotated[Path, Argument(help="The SEG-Y file to write.")], overrides: Overrides = None
) -> None:
    """Write a synthetic survey whose velocity is known.

    The true velocity of NAME.sgy is written beside it, as NAME.truth.zarr.

    Describe the survey with --set. The main keys are inlines, crosslines, bin_size, fold,
    max_offset, irregular, duration, sample_interval, frequency, arrivals (hyperbolic or ray), lens,
    signal_to_noise, multiples, land (raw shots with SPS files), streamer (one file for each sail
    line), layers (sharp layers, with horizons and checkshots) and seed.
    """
    from dsva.commands.synthesize import synthesize, truth_path
    from dsva.commands.synthesize_land import sps_paths
    from dsva.commands.synthesize_layers import horizon_paths, well_paths
    from dsva.commands.synthesize_streamer import sail_line_paths
    from dsva.config.load import load_settings, parse_overrides
    from dsva.synthetic.settings import SyntheticSettings

    settings = load_settings(SyntheticSettings, None, parse_overrides(overrides or []))
    with TerminalProgress() as terminal:
        synthesize(path, settings, terminal)
    paths = sail_line_paths(path, settings.streamer) if settings.streamer else [path]
    terminal.result(f"Wrote {', '.join(map(str, paths))} and {truth_path(path)}.")
    if settings.land:
        terminal.result(f"Its geometry is in {', '.join(map(str, sps_paths(path)))}.")
    if settings.layers:
        terminal.result(f"Its horizons are in {', '.join(map(str, horizon_paths(path)))}.")
        terminal.result(f"Its checkshots are in {', '.join(map(str, well_paths(path)))}.")


def main() -> None:
    """Run the command that is named on the command line, and exit.

    A fault in the user's files or settings is printed as one line on standard error, and gives exit
    status 2. If a signal stops the command, the exit status is 128 plus the signal's number.
    """
    try:
        with stop_on_signals():
            app(prog_name="dsva")
    except StopSignal as stop:
        print(f"dsva: {stop}. The same command goes on from the last checkpoint.", file=sys.stderr)
        sys.exit(stop.status)
    except InputError as error:
        message = str(error)
    except OSError as error:
        if error.filename is None:  # not about a file, so the traceback is more useful
            raise
        file_name = os.fsdecode(error.filename)
        message = f"{file_name}: {error.strerror}. Check the name and its permissions."
    else:
        return
    print(f"dsva: {replace_control_characters(message)}", file=sys.stderr)
    sys.exit(2)
