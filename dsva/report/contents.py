"""What the report of a run holds, in order."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from dsva.report import history, panels, sections
from dsva.report.depth import depth_figures
from dsva.report.maps import maps
from dsva.report.page import Page
from dsva.report.plots import Axis
from dsva.report.results import Results

_FIELDS = {
    "v_rms": ("RMS velocity", "m/s"),
    "v_interval": ("Interval velocity", "m/s"),
    "v_rms_std": ("Standard deviation of RMS velocity", "%"),
    "eta": ("Effective eta", "Eta"),
    "eta_interval": ("Interval eta", "Eta"),
    "residual_moveout": ("Residual moveout", "Per km², or m² in depth"),
}
_MOST_FILES = 20


def report_page(results: Results) -> Page:
    summary, found, survey = results.summary, results.fields, results.cube.survey
    quality, lines = summary["quality"], (survey.inline, survey.crossline)
    files = results.cube.dataset.attrs.get("files") or [results.cube.name]
    page = Page(f"dsva: {files[0]}" + f" and {len(files) - 1} more" * (len(files) > 1))
    page.verdict(**summary["verdict"])
    _places(page, quality.get("places") or summary.get("multiples", {}).get("remaining", []))

    page.section(
        "Worst locations", "Doubt is 0 for a typical gather of this survey, and about 1 for noise."
    )
    unit = "m" if results.factor > 1 else "s"
    page.table(
        ["Rank", "Inline", "Crossline", "Doubt", "Flatness", "Why", f"Between ({unit})"],
        (_row(rank, place, results.factor) for rank, place in enumerate(quality["worst"], 1)),
        places=True,
    )

    page.section(
        "Locations",
        "Choose a marker; numbered ones are the worst. Before is with the start, or with the "
        "velocity that was applied. Traces are filtered and gained.",
    )
    worst = [results.index(place) for place in quality["worst"]]
    chosen = panels.locations(survey, worst)
    (doubt,), markers, shown = maps(lines, "Doubt", {"Doubt": found.doubt.values}), [], {}
    for rank, (row, column) in enumerate(chosen, 1):
        inline, crossline = lines[0][row], lines[1][column]
        along = crossline if len(lines[0]) == 1 else inline
        at = (crossline, inline) if doubt.image else (along, float(found.doubt[row, column]))
        markers.append((float(at[0]), float(at[1]), str(rank) * (rank <= len(worst))))
        shown[f"Inline {inline}, crossline {crossline}"] = panels.panel(results, chosen[rank - 1])
    size = (520, int(doubt.size[1] * 1.2)) if doubt.image else (900, 130)
    most = max(quality["worst"][0]["doubt"], 0.5)
    if doubt.image:
        doubt = replace(doubt, image=replace(doubt.image, low=0, high=most))
    else:
        doubt = replace(doubt, y=Axis("Doubt", 1.15 * most, -0.1 * most))
    page.figure("locations", [replace(doubt, places=markers, size=size)])
    page.panels(shown)

    page.section("Maps", "Flatness is the mean correlation between a gather's corrected traces.")
    coverage = maps(lines, "Traces", {"Fold": survey.fold}, np.fmin)
    coverage += maps(lines, "m", {"Largest offset": found.max_offset.values}, np.fmin)
    page.figure("coverage", coverage)
    for name, title in {"flatness": "Flatness", "stack_power": "Stack power"}.items():
        both = {
            f"{title} before": found[f"{name}_before"].values,
            f"{title} after": found[name].values,
        }
        page.figure(title.lower(), maps(lines, title, both, np.fmin))

    page.section("Velocity", "The lines pass through the worst location.")
    names = {name: text for name, text in _FIELDS.items() if name in found}
    for line in sections.lines_through(found, worst[0]):
        page.figure(line.title, sections.fields(results, line, names))
        if results.models:
            page.figure(f"flags, {line.title}", sections.flags(results, line))
    page.figure("time slices", sections.slices(results))

    page.section("Stack")
    page.figure("stack", sections.stacks(results, worst[0]))
    if results.depth is not None:
        page.section("Depth")
        for name, figure in depth_figures(results.depth).items():
            page.figure(name, figure)
    _multiples(page, summary.get("multiples", {}))
    page.section("Convergence")
    page.figure("convergence", history.convergence(summary["methods"]))
    _record(page, results, files)
    return page


def _row(rank: int, place: dict[str, Any], factor: float) -> list[object]:
    first, last = (f"{factor * time:g}" for time in place["time"])
    cells = (place[key] for key in ("inline", "crossline", "doubt", "flatness", "why"))
    return [rank, *cells, f"{first} and {last}"]


def _places(page: Page, places: list[dict[str, Any]]) -> None:
    if not places:
        return
    page.section(
        "Doubtful times",
        "Here the deviation of RMS velocity is over 3%. Settle a place with picks.file, "
        "surface.v_rms_min or surface.v_rms_max.",
    )
    spans = "time", "inline", "crossline"
    rows = (
        [
            own["what"],
            *("{:g} to {:g}".format(*own[k]) for k in spans),
            "{} ({} to {})".format(*own["v_rms"]) if "v_rms" in own else "",
        ]
        for own in places
    )
    page.table(["What", "Time (s)", "Inlines", "Crosslines", "At worst, m/s (rivals)"], rows)


def _multiples(page: Page, record: dict[str, Any]) -> None:
    if record.get("filtered"):
        page.section(
            "Multiples",
            f"They conflict with the primaries in {record['conflict']:.0%} of the data, and were "
            "filtered. Each location shows what was removed.",
        )


def _record(page: Page, results: Results, files: list[str]) -> None:
    summary = results.summary
    page.section("Warnings")
    page.items(summary["warnings"] or ["None."])
    page.section(
        "Settings",
        f"{summary['traces_read']:,} traces were read and {summary['traces_rejected']:,} rejected.",
    )
    page.table(
        ["From the data", ""],
        ((key, value) for key, value in summary["derived"].items() if not isinstance(value, dict)),
    )
    page.verbatim("All settings", json.dumps(summary["settings"], indent=2, ensure_ascii=False))
    page.verbatim("Seconds in each step", json.dumps(summary["seconds"], indent=2))
    page.verbatim(
        "Input files", "\n".join(files[:_MOST_FILES] + ["..."] * (len(files) > _MOST_FILES))
    )
    if header := results.cube.dataset.attrs.get("text_header"):
        page.verbatim("Text header of the first file", header)
