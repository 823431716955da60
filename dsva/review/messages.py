"""The lines of text on the review page, as HTML. All text that comes from the user is escaped."""

from html import escape

import numpy as np

from dsva.review.finished_run import BinIndex, FinishedRun
from dsva.review.rerun_job import RerunJob
from dsva.review.session import ReviewSession
from dsva.survey.axes import describe_bin

_TEXT_TEMPLATE = '<div style="font-size: 12px; line-height: 15px">{}</div>'
"""The HTML around a line of text. The font is small, to leave the screen to the plots."""


def title_html(session: ReviewSession) -> str:
    """Return the top line of the page: any warning, the input file, and the verdict on the run."""
    run = session.run
    files = run.results.cube.dataset.attrs.get("files") or [run.folder.name]
    input_name = files[0]
    if len(files) > 1:
        input_name += f" and {len(files) - 1} more"
    convert = run.units.convert_message
    text = f"<b>{escape(input_name)}</b>: {escape(convert(run.summary['verdict']['text']))}"
    if other_run := session.comparison_run():
        other_verdict = escape(convert(other_run.summary["verdict"]["text"]))
        text += f" <b>{session.comparison_name}</b>: {other_verdict}"
    if warning := session.warning_text():
        text = f"{error_html(warning)} {text}"
    return _TEXT_TEMPLATE.format(text)


def warnings_html(run: FinishedRun) -> str:
    """Return one line with the first of the run's warnings, which a click opens to show them all.

    The text is empty if the run gave no warning.
    """
    warnings = [
        escape(run.units.convert_message(warning)) for warning in run.summary.get("warnings", [])
    ]
    if not warnings:
        return ""
    count = "1 warning" if len(warnings) == 1 else f"{len(warnings)} warnings"
    one_line = "white-space: nowrap; overflow: hidden; text-overflow: ellipsis; max-width: 97vw"
    items = "".join(f"<li>{warning}</li>" for warning in warnings)
    return _TEXT_TEMPLATE.format(
        f'<details><summary style="{one_line}; cursor: pointer; background: #fff3cd">'
        f"<b>The run gave {count}:</b> {warnings[0]}</summary>"
        f'<ul style="margin: 2px; max-height: 20vh; overflow: auto">{items}</ul></details>'
    )


def rerun_html(job: RerunJob, *, is_requested: bool) -> str:
    """Return the line on the rerun: its progress, why it failed, or the command that starts it.

    `is_requested` says that the user has pressed the button for a rerun.
    """
    text = escape(job.describe_progress())
    if failure := job.describe_failure():
        text = error_html(failure)
    elif is_requested and job.obstacle:
        text = f"<b>{job.obstacle}</b> Give this command: <code>{escape(job.command)}</code>"
    return _TEXT_TEMPLATE.format(text) if text else ""


def error_html(text: str) -> str:
    """Return plain `text` as HTML in bold red, for an error or a warning."""
    return f'<b style="color: #b00020">{escape(text)}</b>'


def status_html(
    session: ReviewSession, bin_index: BinIndex, comparison_run: FinishedRun | None
) -> str:
    """Return the two status lines of the page, as HTML.

    The first describes the bin at `bin_index`: its rank among the least certain bins, its fold, and
    the flatness of its gather in this run and in any `comparison_run`. The second says how many
    bins are left to check, and how many have picks.
    """
    run = session.run
    inline, crossline = run.bin_numbers(bin_index)
    bin_name = describe_bin(inline, crossline, is_2d=run.survey.is_2d)
    heading = f"<b>{bin_name[0].upper()}{bin_name[1:]}</b>"
    if bin_index in run.worst_bins:
        heading += f", rank {run.worst_bins.index(bin_index) + 1}"
    if session.pick_store[inline, crossline].accepted:
        heading += ", <b>accepted</b>"

    measures = f"fold {run.recorded_fold[bin_index]}, flatness {_format_flatness(run, bin_index)}"
    if comparison_run:
        other_flatness = _format_flatness(comparison_run, bin_index)
        measures += f" ({session.comparison_name.lower()}: {other_flatness})"

    unaccepted_count = len(session.unaccepted_bins())
    picked_count = sum(bool(review.picks) for review in session.pick_store.reviews.values())
    progress = (
        f"{unaccepted_count} of the {len(run.worst_bins)} least certain places are left; "
        f"{picked_count} picked"
    )
    return _TEXT_TEMPLATE.format(f"{heading}: {measures}<br>{progress}")


def footer_html(session: ReviewSession, *, has_comparison_run: bool) -> str:
    """Return the bottom line of the page: help on the mouse and keys, and the command to rerun.

    The keys for removing multiples and for comparing two runs are listed only where they work.
    """
    help_text = (
        "Click adds a pick, drag moves, right-click deletes, the wheel zooms, 0 zooms out. "
        "Arrows move, Shift by ten; + and - set the gain; v widens the spectrum"
    )
    if session.run.results.multiple_filter:
        help_text += "; m removes multiples"
    if has_comparison_run:
        help_text += f"; c corrects with the {session.comparison_name.lower()}"
    command = escape(session.rerun_job.command)
    return _TEXT_TEMPLATE.format(f"{help_text}. To use your picks: <code>{command}</code>")


def _format_flatness(run: FinishedRun, bin_index: BinIndex) -> str:
    """Format the stored flatness of one gather, which is 0 for noise and 1 for identical traces."""
    return f"{np.nan_to_num(run.fields.read_bin('flatness', *bin_index)):.2f}"
