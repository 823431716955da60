"""The public functions. Import them from `dsva`."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dsva.commands import compare as comparing
from dsva.commands import export as exporting
from dsva.commands import synthesize as synthesizing
from dsva.commands.request import request
from dsva.config.load import build
from dsva.exports.traces import Correction, Recipe, check_bins
from dsva.formats import store, velocity_store
from dsva.formats.cube import Cube
from dsva.places import place
from dsva.processing.settings import ConditioningSettings
from dsva.progress import Progress
from dsva.report.page import Page
from dsva.synthetic.settings import SyntheticSettings
from dsva.workflow import run as running
from dsva.workflow.folder import report_page
from dsva.workflow.settings import schema

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Path = str | PathLike[str]
_Given = Mapping[str, Any] | None


def _paths(inputs: _Path | Sequence[_Path]) -> Sequence[_Path]:
    return [inputs] if isinstance(inputs, str | PathLike) else list(inputs)


def _pairs(settings: _Given) -> list[tuple[str, Any]]:
    return list((settings or {}).items())


def run(
    inputs: _Path | Sequence[_Path], out: _Path | None = None, settings: _Given = None
) -> xr.Dataset:
    """Do what `dsva run` does, and return the velocity field from the folder `out`.

    `inputs` are SEG-Y or SU files, a `gathers.zarr` or a YAML file. `settings` holds the keys of
    the YAML file, nested or dotted: `{"bounds.min": 1450}`.
    """
    resolved, folder = request(_paths(inputs), out, _pairs(settings))
    found = running.run(resolved, folder, Progress())
    return store.open_store(found, found.stem)


def ingest(inputs: _Path | Sequence[_Path], path: _Path, settings: _Given = None) -> xr.Dataset:
    """Bin SEG-Y or SU files into the store `path`, and return its gathers, unread."""
    running.run_ingest(request(_paths(inputs), None, _pairs(settings))[0], place(path), Progress())
    return store.open_store(place(path), "gathers")


def estimate_velocity(gathers: xr.Dataset, settings: _Given = None) -> xr.Dataset:
    """`v_rms` and `v_interval` in m/s at every bin and time of `gathers`, in memory.

    `gathers` needs `amplitude(inline, crossline, slot, time)` and `offset(inline, crossline,
    slot)` in m, which is NaN in empty slots. The result's attributes hold the `warnings` and the
    `verdict`.
    """
    resolved, cube, progress = build(schema(), None, _pairs(settings)), Cube(gathers), Progress()
    with running.in_memory(resolved, cube, progress) as runner:
        state, survey = runner.analyse(), cube.survey
    fields = velocity_store.sample(state.model, survey.inline, survey.crossline, survey.time)
    found = store.dataset(
        state.flat == "depth", **velocity_store.maps(cube), **state.maps, **fields
    )
    return found.assign_attrs(
        warnings=progress.warnings, verdict=running.verdict_on(state, progress)
    )


def nmo(gathers: xr.Dataset, velocity: xr.Dataset, *, stretch: float = 1.5) -> xr.Dataset:
    """`gathers` corrected with `velocity.v_rms` or `velocity.residual_moveout`, in memory and
    with their amplitudes unscaled. If `velocity` holds `eta`, moveout is nonhyperbolic.

    Samples are zero where recorded time exceeds `stretch` times zero-offset time. If `velocity`
    holds `v_applied`, the gathers are taken as already corrected with that, and keep their mute.
    """
    stretch = build(ConditioningSettings, None, [("stretch", stretch)]).stretch
    cube = Cube(gathers)
    loaded = cube.reader((slice(0, None), slice(0, None)))()
    check_bins(velocity, cube)
    flat = Correction(loaded, velocity, Recipe(stretch, False)).flat
    amplitude = np.zeros(cube.dataset.amplitude.shape, np.float32)
    rows = np.repeat(np.searchsorted(cube.survey.inline, loaded.location[:, 0]), loaded.fold)
    columns = np.repeat(np.searchsorted(cube.survey.crossline, loaded.location[:, 1]), loaded.fold)
    rank = np.arange(len(flat)) - np.repeat(loaded.starts[:-1], loaded.fold)
    slots = np.argsort(np.abs(cube.dataset.offset.values).astype(np.float32), axis=2, kind="stable")
    amplitude[rows, columns, slots[rows, columns, rank]] = flat
    corrected = cube.dataset.assign(amplitude=store.variable("amplitude", amplitude))
    return corrected.drop_attrs(deep=False)


def stack(gathers: xr.Dataset) -> xr.DataArray:
    """The mean of the samples that are not muted, at each bin and time of corrected `gathers`."""
    amplitude = Cube(gathers).dataset.amplitude.fillna(0)
    mean = amplitude.sum("slot") / (amplitude != 0).sum("slot").clip(min=1)
    return xr.DataArray(store.variable("stack", mean.data), mean.coords, name="stack")


def export(results: _Path, path: _Path, **options: Any) -> None:
    """Do what `dsva export` does. `options` are its flags, as in `what="interval", every=4`."""
    settings = build(exporting.ExportSettings, None, _pairs(options))
    exporting.export(place(results), place(path), settings, Progress())


def compare(a: _Path, b: _Path, settings: _Given = None) -> xr.Dataset:
    """What `dsva compare` measures: the `difference` of B's RMS velocity from A's in per cent and,
    where there are gathers, `flatness_a` and `flatness_b`.

    `settings` may hold `gathers`, and under `a` and `b` the keys that `start` has for files.
    """
    return _compared(a, b, settings)[0]


def _compared(a: _Path, b: _Path, settings: _Given) -> tuple[xr.Dataset, Page]:
    given = [("a.file", a), ("b.file", b), *_pairs(settings)]
    return comparing.compare(build(comparing.CompareSettings, None, given), Progress())


def figures(
    results: _Path, other: _Path | None = None, settings: _Given = None
) -> Mapping[str, "Figure"]:
    """The figures of a run's report, by name; or with `other`, those of `compare`. Each is drawn
    with Matplotlib when it is asked for."""
    from dsva.report.drawing import Drawings

    if other is None:
        return Drawings(report_page(place(results)).figures)
    return Drawings(_compared(results, other, settings)[1].figures)


def synthesize(path: _Path, settings: _Given = None) -> xr.Dataset:
    """Write a synthetic SEG-Y survey, as `dsva synth` does, and return its true velocity."""
    synthesizing.synthesize(
        Path(path), build(SyntheticSettings, None, _pairs(settings)), Progress()
    )
    return store.open_store(synthesizing.truth_path(Path(path)), "velocity")
