"""The page's lines of text, as HTML. All that comes from the user is escaped."""

import shlex
from html import escape

import numpy as np

from dsva.review.run import At, Run
from dsva.review.subject import Subject

_LINE = '<div style="font-size: 12px; line-height: 15px">{}</div>'


def title(subject: Subject) -> str:
    run, notice = subject.run, subject.notice()
    files = run.results.cube.dataset.attrs.get("files") or [run.folder.name]
    named = files[0] + f" and {len(files) - 1} more" * (len(files) > 1)
    text = f"<b>{escape(named)}</b>: {escape(run.summary['verdict']['text'])}"
    return _LINE.format(f"{fault(notice)} " * bool(notice) + text)


def fault(text: str) -> str:
    return f'<b style="color: #b00020">{escape(text)}</b>'


def status(subject: Subject, at: At, other: Run | None) -> str:
    run, left = subject.run, subject.left()
    inline, crossline = numbers = run.numbers(at)
    place = f"<b>Inline {inline}, crossline {crossline}</b>"
    place += f", place {run.worst.index(at) + 1}" if at in run.worst else ""
    place += ", <b>accepted</b>" * subject.book[numbers].accepted
    facts = f"fold {run.survey.fold[at]}, flatness {_flatness(run, at)}"
    if other:
        facts += f" ({subject.other_name.lower()}: {_flatness(other, at)})"
    picked = sum(bool(own.picks) for own in subject.book.places.values())
    todo = f"{len(left)} of the {len(run.worst)} least certain places are left (▲)"
    todo += f"; {picked} picked (●)"
    return _LINE.format(f"{place}: {facts}<br>{todo}")


def foot(subject: Subject, compared: bool) -> str:
    keys = "Click adds a pick, drag moves, right-click deletes, the wheel zooms. "
    keys += "Arrows move, Shift by ten; + and - set the gain; v widens the spectrum"
    keys += "; m removes multiples" * bool(subject.run.results.removal)
    keys += f"; c corrects with the {subject.other_name.lower()}" * compared
    command = escape(shlex.join(["dsva", "rerun", str(subject.original)]))
    return _LINE.format(f"{keys}. To use your picks: <code>{command}</code>")


def _flatness(run: Run, at: At) -> str:
    return f"{np.nan_to_num(run.fields.at('flatness', *at)):.2f}"
