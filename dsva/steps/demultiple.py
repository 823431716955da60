"""Measure the multiples on a sample and, if they matter, filter them about the primaries."""

from dataclasses import replace

import numpy as np

from dsva.analysis import ConditionedGathers, Multiples, Start
from dsva.coherence.demultiple import Demultiple
from dsva.inversion.multiples import Filter, Kept
from dsva.processing.settings import MultiplesSettings
from dsva.report.page import Page
from dsva.report.results import Results
from dsva.step import Run, step

_LEAST_CONFLICT = 0.15
"""The filter is used where multiples have more than this fraction of the power of all events."""


def may_remove(start: Start, settings: MultiplesSettings, *, before_depth_imaging: bool) -> bool:
    """Whether the multiples are to be removed, should they prove strong."""
    if settings.remove is True:
        return True
    # Dip makes primaries fast, and the filter would then take the flat ones for multiples.
    # Ahead of depth imaging, that is the likelier cause of a conflict on land.
    dips = before_depth_imaging and not start.choice.at_sea
    # Without a guide, nothing says which events are the primaries.
    return bool(settings.remove and start.guide and not dips)


@step("demultiple", "Demultiple")
def remove_multiples(
    run: Run,
    gathers: ConditionedGathers,
    start: Start,
    settings: MultiplesSettings,
    *,
    before_depth_imaging: bool,
) -> tuple[ConditionedGathers, Start, Multiples]:
    """Design the Radon filter, and apply it to the gathers if their multiples are strong. Strong
    multiples also close the slow side of the start's corridor."""
    speeds = start.choice.extent[0], float(start.bounds[1].max())
    demultiple = Demultiple.of(gathers.survey, gathers.conditioning, speeds, settings.separation)
    radon = Filter(gathers.chunks, gathers.conditioning, demultiple)
    conflict = run.remember(Filter.conflict, radon, _kept(start))
    start = replace(start, guide=start.guide and start.guide.among(conflict))
    run.summary["multiples"] = {"filtered": False}
    if not may_remove(start, settings, before_depth_imaging=before_depth_imaging):
        return gathers, start, Multiples(demultiple, removed=False)
    run.summary["multiples"] |= {"conflict": round(conflict, 3), "tried": start.choice.odds()}
    if not (settings.remove is True or conflict > _LEAST_CONFLICT):
        return gathers, start, Multiples(demultiple, removed=False)

    run.progress.note(f"Multiples have {conflict:.0%} of the events' power, and are filtered.")
    run.summary["multiples"]["filtered"] = True
    if periods := start.choice.water_periods:
        radon = replace(radon, demultiple=replace(demultiple, water=periods))
        run.summary["multiples"]["water_period"] = np.round(periods, 3).tolist()
    gathers = replace(gathers, chunks=radon.keeping(_kept(start)), filter=radon)
    return gathers, start, Multiples(radon.demultiple, removed=True)


def _kept(start: Start) -> Kept:
    """The velocities that the filter spares: those in the corridor, or else those of the start."""
    if not start.guide:
        return Kept(start.layers, start.layers)
    return Kept(start.guide.trend, start.guide.sides[0])


def add_to(page: Page, results: Results) -> None:
    """Add the section on multiples to the report, if they were removed."""
    if results.removal:
        page.section(
            "Multiples",
            f"They have {results.summary['multiples']['conflict']:.0%} of the power of all events, "
            "and were filtered. Each location shows what was removed.",
        )
