"""Fields and stacks along lines, and fields at a few times."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dsva.formats import store
from dsva.report.maps import on_map
from dsva.report.plots import Axis, Figure, Image, Plot
from dsva.report.results import Results
from dsva.signal.moveout import Moveout
from dsva.survey.axes import Box

SIZE = (330, 340)
# A stack shows up to this many bins and traces, and this many traces where multiples are filtered.
_BINS, _TRACES, _FILTERED = 600, 12_000, 2400
_SAMPLES, _SLICES = 300, 3


@dataclass(frozen=True)
class Line:
    """A stretch of an inline, which runs `along` axis 1, or of a crossline."""

    along: int
    box: Box
    title: str

    @classmethod
    def through(cls, lines: tuple[NDArray, NDArray], at: NDArray, along: int, most: int) -> "Line":
        first = int(np.clip(at[along] - most // 2, 0, max(len(lines[along]) - most, 0)))
        fixed = int(at[1 - along])
        parts = slice(fixed, fixed + 1), slice(first, first + most)
        title = f"{('crossline', 'inline')[along]} {lines[1 - along][fixed]}"
        return cls(along, parts if along else parts[::-1], title)

    def axis(self, lines: tuple[NDArray, NDArray]) -> Axis:
        return Axis.cells(
            ("Inline", "Crossline")[self.along], lines[self.along][self.box[self.along]]
        )


def lines_through(fields: xr.Dataset, at: NDArray, most: int = 5 * _BINS) -> list[Line]:
    """The longer direction first."""
    lines = fields.inline.values, fields.crossline.values
    order = sorted((1, 0), key=lambda along: -len(lines[along]))
    return [Line.through(lines, at, k, most) for k in order if len(lines[k]) > 1 or k == order[0]]


def read_line(fields: xr.Dataset, name: str, line: Line) -> NDArray:
    with store.reading(fields.encoding.get("source")):
        values = fields[name][line.box].values.squeeze(1 - line.along)
    return values[:: 1 + len(values) // _BINS, :: 1 + values.shape[1] // _SAMPLES].astype("f4")


def fields(results: Results, line: Line, names: dict[str, tuple[str, str]]) -> Figure:
    """`names` gives each variable's title and unit."""
    found, survey = results.fields, results.cube.survey
    axes = line.axis((survey.inline, survey.crossline)), results.down(survey.time.values)
    plots = []
    for name, (title, unit) in names.items():
        values = read_line(found, name, line)
        if name == "v_rms_std":
            values = 100 * values / read_line(found, "v_rms", line)
            image = Image(values, "sequential", 0, float(4 * np.median(values)), unit)
        elif name == "residual_moveout":
            image = Image.signed(values * (1e6 / results.factor**2), unit)
        else:
            image = Image.of(values, unit)
        plots.append(Plot(f"{title}, {line.title}", *axes, image, size=SIZE))
    return plots


def flags(results: Results, line: Line) -> Figure:
    survey = results.cube.survey
    axes = line.axis((survey.inline, survey.crossline)), results.down(survey.time.values)
    titles = {"unconstrained": "Too few offsets", "on_bound": "On a bound", "conflict": "Conflict"}
    shown = {title: read_line(results.fields, name, line) for name, title in titles.items()}
    return [
        Plot(title, *axes, Image(np.where(own, 0.9, 0.5), "diverging", 0, 1), size=(390, 130))
        for title, own in shown.items()
    ]


def slices(results: Results) -> Figure:
    nodes = results.nodes
    if nodes is None or min(results.cube.survey.fold.shape) == 1:
        return []
    survey, values = results.cube.survey, nodes.result
    lines = survey.inline, survey.crossline
    grid = results.models["start"].grid
    where = [np.linspace(n[0], n[-1], min(len(n), 200)) for n in lines]
    weights = grid.weights(np.stack(np.meshgrid(*where, indexing="ij"), -1).reshape(-1, 2))
    plots = []
    for at in np.linspace(0, grid.time.size - 1, _SLICES + 2)[1:-1].round().astype(int):
        level = (weights @ values[..., at].values.ravel()).reshape(len(where[0]), -1)
        title = f"RMS velocity at {grid.time.values[at]:.2f} s"
        plots.append(on_map(lines, title, Image.of(level, "m/s")))
    return plots


def stacks(results: Results, at: NDArray) -> Figure:
    survey, conditioning = results.cube.survey, results.conditioning
    most = min(int((_FILTERED if results.removal else _TRACES) / survey.typical_fold) + 1, _BINS)
    line = lines_through(results.fields, at, most)[0]
    gathers, numbers = results.gathers(line.box), (survey.inline, survey.crossline)
    where, mute = (
        (gathers.location, gathers.time.values),
        (conditioning.settings.stretch, conditioning.taper),
    )
    sloth, bend = results.stored.sloth(*where), results.stored.bend(*where)
    cleaned = results.primaries(gathers)
    bins = numbers[line.along][line.box[line.along]]
    both = np.zeros((2, len(bins), gathers.time.size), "f4")
    routes = (gathers, results.before(*where), None), (cleaned, sloth, bend)
    for stack, (own, *field) in zip(both, routes, strict=True):
        moveout = Moveout.muted(own, own.time, field[0], *mute, field[1])  # type: ignore[arg-type]
        stack[np.searchsorted(bins, gathers.location[:, line.along])] = moveout.stack(*field)  # type: ignore[arg-type]
    axes = line.axis(numbers), results.down(gathers.time.values)
    return [
        Plot(f"Stack {when}, {line.title}", *axes, Image.signed(own, like=both[1]), size=(620, 520))
        for when, own in zip(("before", "after"), both, strict=True)
    ]
