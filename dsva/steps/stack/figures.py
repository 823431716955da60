"""The stack before and after, on a line through the worst location."""

import numpy as np
from numpy.typing import NDArray

from dsva.processing.moveout import Moveout
from dsva.report.plots import Figure, Image, Plot
from dsva.report.results import Results
from dsva.report.sections import lines_through

# It shows up to this many bins and traces, and this many traces where multiples are filtered.
_BINS, _TRACES, _FILTERED = 600, 12_000, 2400


def stacks(results: Results, at: NDArray) -> Figure:
    survey, conditioning = results.cube.survey, results.conditioning
    most = min(int((_FILTERED if results.removal else _TRACES) / survey.typical_fold) + 1, _BINS)
    line = lines_through(results.fields, at, most)[0]
    gathers, numbers = results.gathers(line.box), (survey.inline, survey.crossline)
    where, mute = (
        (gathers.location, gathers.time.values),
        (conditioning.settings.stretch, conditioning.taper),
    )
    sloth, quartic = results.stored.sloth(*where), results.stored.nonhyperbolic(*where)
    cleaned = results.primaries(gathers)
    bins = numbers[line.along][line.box[line.along]]
    both = np.zeros((2, len(bins), gathers.time.size), "f4")
    routes = (gathers, results.before(*where), None), (cleaned, sloth, quartic)
    for stack, (own, *field) in zip(both, routes, strict=True):
        moveout = Moveout.muted(own, own.time, field[0], *mute, field[1])  # type: ignore[arg-type]
        stack[np.searchsorted(bins, gathers.location[:, line.along])] = moveout.stack(*field)  # type: ignore[arg-type]
    axes = line.axis(numbers), results.down(gathers.time.values)
    return [
        Plot(f"Stack {when}, {line.title}", *axes, Image.signed(own, like=both[1]), size=(620, 520))
        for when, own in zip(("before", "after"), both, strict=True)
    ]
