"""How a survey is migrated: its lines, offset classes and grids, from the data and the start."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from numpy.typing import NDArray

from dsva import limits
from dsva.errors import InputError
from dsva.imaging.kirchhoff import Migration
from dsva.imaging.reflections import Reflections
from dsva.inversion.depth import Depth
from dsva.methods.crp.settings import CrpSettings
from dsva.processing.conditioning import Conditioning
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import Reader
from dsva.survey.sampling import spread_out
from dsva.velocity.rms_kernel import Doubles
from dsva.velocity.volume import Frame

_MOST_CLASSES, _LINES_PER_SPREAD, _APERTURE = 24, 8, 0.8
# Samples of a scan in the shortest wavelength, which is two of the image's.
_IN_DEPTH = 6
# Cells of the traveltime tables in a spread, on a line and in 3-D.
_CELLS = (48, 24)
# The traces are muted this much more loosely than their images are.
_LOOSER = 1.15
# A class is migrated from this share of the depth at which it comes out of the mute.
_EARLY = 0.5
_SECTORS, _RARE = 4, 0.1


@dataclass(frozen=True)
class Layout:
    reflections: Reflections
    migration: Migration
    offsets: Doubles
    """The mean of each class."""
    azimuths: Doubles
    """Rows of: degrees from the inlines, and the share of the traces near that."""
    lines: NDArray[np.intp]
    """Indices of the inlines that are scanned."""
    reach: float
    """The largest offset that counts."""
    offset_depth: float
    """The largest live offset over the depth."""

    @property
    def frequency(self) -> float:
        return self.reflections.conditioning.frequency

    @property
    def cell(self) -> float:
        return self.reach / _CELLS[self.migration.dimensions - 1]

    def on(self, levels: Doubles) -> "Layout":
        """With images on these depths."""
        axis = TimeAxis(0.0, float(levels[1]), len(levels))
        return replace(self, migration=replace(self.migration, depths=axis))


def highest(conditioning: Conditioning, settings: CrpSettings) -> float:
    return settings.max_frequency or conditioning.band[1]


def layout_of(depth: Depth, conditioning: Conditioning, settings: CrpSettings) -> Layout:
    survey, deepest = depth.source.survey, float(depth.start.axes[2][-1])
    low, top = conditioning.band[0], highest(conditioning, settings)
    if not low < top <= 0.5 / survey.time.step:
        raise InputError(
            f"crp cannot end its band at {top:g} Hz: these data allow {low:.3g} to "
            f"{0.5 / survey.time.step:g} Hz. Change crp.max_frequency or conditioning.band."
        )
    stretch = conditioning.settings.stretch
    reflections = depth.reflections(replace(conditioning, band=(low, top)), _LOOSER * stretch)
    offset_depth = 2 * float(np.sqrt(stretch**2 - 1))

    readers = (depth.source.reader(box) for box in spread_out(survey, (1, 1)))
    sample = depth.executor.stream(spreads_of, ((reader, depth.frame) for reader in readers))
    spreads = np.concatenate(list(sample))
    count = settings.offset_classes or min(ceil(survey.typical_fold), _MOST_CLASSES)
    edges, offsets = _classes(np.abs(spreads), count)

    step = float(np.quantile(depth.start.values.mean(axis=(0, 1)), 0.1)) / top / _IN_DEPTH
    size = max(ceil(deepest / step), 16)
    limits.check("Depths of a scan", size, limits.SAMPLES, "Lower depth.max.")
    migration = Migration(
        depth.frame,
        TimeAxis(0.0, deepest / size, size + 1),
        edges,
        _EARLY * offsets / offset_depth,
        settings.aperture or _APERTURE * deepest,
        settings.max_dip,
        top,
        settings.anti_alias,
    )
    reach = min(survey.max_offset, offset_depth * deepest)
    lines = _lines(depth, settings, reach)
    return Layout(reflections, migration, offsets, _azimuths(spreads), lines, reach, offset_depth)


def spreads_of(reader: Reader, frame: Frame) -> NDArray[np.complex128]:
    """From source to receiver, as m along the inlines plus i times m across."""
    gathers = reader()
    return (
        frame.directions(gathers.headers["azimuth"], len(gathers.offset))
        @ np.array([1j, 1])
        * gathers.offset
    )


def _classes(offset: Doubles, count: int) -> tuple[Doubles, Doubles]:
    """The edges between about equally filled classes, and their means."""
    distinct, traces = np.unique(offset.round(1), return_counts=True)
    own = ((np.cumsum(traces) - traces / 2) / traces.sum() * count).astype(int)
    last, own = np.flatnonzero(np.diff(own)), np.unique(own, return_inverse=True)[1]
    means = np.bincount(own, traces * distinct) / np.bincount(own, traces)
    return (distinct[last] + distinct[last + 1]) / 2, means


def _azimuths(spreads: NDArray[np.complex128]) -> Doubles:
    """Far offsets count most, as they do in moveout."""
    doubled = spreads**2
    main = np.angle(doubled.sum())
    sector = np.round((np.angle(doubled) - main) / (2 * np.pi) * _SECTORS).astype(int) % _SECTORS
    fraction = np.bincount(sector, np.abs(doubled) + 1e-9, _SECTORS)
    rows = np.c_[
        np.degrees(main / 2) + 180 / _SECTORS * np.arange(_SECTORS), fraction / fraction.sum()
    ]
    return rows[rows[:, 1] > _RARE]


def _lines(depth: Depth, settings: CrpSettings, reach: float) -> NDArray[np.intp]:
    survey = depth.source.survey
    if settings.lines:
        if missing := sorted({*settings.lines} - {*survey.inline.tolist()}):
            raise InputError(
                f"crp.lines: there is no inline {missing[0]}. Choose from {survey.inline[0]} to "
                f"{survey.inline[-1]}."
            )
        return np.flatnonzero(np.isin(survey.inline, settings.lines))
    spacing = settings.line_spacing or reach / _LINES_PER_SPREAD
    every, last = max(round(spacing / depth.frame.bin_size[0]), 1), len(survey.inline) - 1
    return np.arange(last % every // 2, last + 1, every)
