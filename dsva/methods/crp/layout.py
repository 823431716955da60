"""Chooses how a survey is migrated: the lines, the offset classes, the azimuths and the depths."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from dsva import limits
from dsva.array_types import BoolArray, ComplexArray, FloatArray, IndexArray
from dsva.errors import InputError
from dsva.imaging.kirchhoff import KirchhoffMigration
from dsva.imaging.migration_input import MigrationInput
from dsva.inversion.depth_problem import DepthProblem
from dsva.methods.crp import tuning
from dsva.methods.crp.settings import CrpSettings
from dsva.methods.crp.swap_axes import orient_problem
from dsva.methods.crp.vertical_time import GatherMute
from dsva.processing.conditioning import Conditioning
from dsva.survey.axes import TimeAxis
from dsva.survey.gathers import GatherReader
from dsva.survey.sampling import sample_boxes
from dsva.velocity.volume import BinGrid

_NANOSECONDS_PER_HOUR = 3.6e12
"""The number of nanoseconds in an hour."""


@dataclass(frozen=True)
class ScanLayout:
    """The parameters that all depth migrations of one survey share, whatever the velocity model."""

    migration_input: MigrationInput
    """Reads the gathers, and filters, mutes and gains them for migration."""
    migration: KirchhoffMigration
    """The migration operator, with its depth axis, aperture and limits of the offset classes."""
    class_offsets: FloatArray
    """The mean offset of each offset class in m, in ascending order."""
    azimuth_sectors: FloatArray
    """The survey's main azimuths, on (sector, 2). Each row holds an azimuth in degrees from the
    inline direction, and the sector's fraction of the sum of squared offsets."""
    scanned_lines: IndexArray
    """The indices of the inlines that are scanned."""
    max_live_offset: float
    """The largest offset in m that survives the stretch mute at the bottom of the model."""
    max_offset_over_depth: float
    """The ratio of offset to depth beyond which the stretch mute removes the image."""
    record_end: float
    """The time of the last recorded sample, in s."""

    @property
    def mute(self) -> GatherMute:
        """The mute on the far offsets of the migrated gathers."""
        return GatherMute(
            self.class_offsets, self.max_offset_over_depth, self.record_end, self.dominant_frequency
        )

    @property
    def dominant_frequency(self) -> float:
        """The dominant frequency of the traces that are migrated, in Hz."""
        return self.migration_input.conditioning.frequency

    @property
    def is_left_out(self) -> BoolArray:
        """For each offset class, whether it is left out of the fit and kept to check the result.

        The first and the last class are always fitted, because they determine the moveout best.
        """
        classes = np.arange(len(self.class_offsets))
        classes_from_last = classes[::-1]
        return (classes_from_last % tuning.CLASSES_PER_LEFT_OUT == 1) & (classes > 0)

    @property
    def left_out_offsets(self) -> tuple[float, ...]:
        """The lowest and the highest offset of each left-out class in turn, in m."""
        classes = np.flatnonzero(self.is_left_out)
        # Edge k lies between class k and class k + 1.
        edges = self.migration.offset_edges[np.c_[classes - 1, classes]]
        return tuple(edges.ravel().tolist())

    def for_fit(self) -> "ScanLayout":
        """Return a copy that neither reads nor migrates the left-out offset classes."""
        is_fitted = ~self.is_left_out
        migration = replace(
            self.migration,
            offset_edges=self.migration.offset_edges[is_fitted[:-1]],
            min_depths=self.migration.min_depths[is_fitted],
        )
        return replace(
            self,
            migration_input=replace(self.migration_input, left_out_offsets=self.left_out_offsets),
            migration=migration,
            class_offsets=self.class_offsets[is_fitted],
        )

    def with_depth_levels(self, depths: FloatArray) -> "ScanLayout":
        """Return a copy that images at these `depths`, which are in m, evenly spaced from zero."""
        # `TimeAxis` serves for any even axis. As the depths start at zero, depths[1] is the step.
        depth_axis = TimeAxis(0.0, float(depths[1]), len(depths))
        return replace(self, migration=replace(self.migration, depths=depth_axis))


def highest_frequency(conditioning: Conditioning, settings: CrpSettings) -> float:
    """Return the highest frequency to migrate in Hz: the user's, or the top of the pass band."""
    return settings.max_frequency or conditioning.band[1]


def build_scan_layout(
    depth_problem: DepthProblem,
    conditioning: Conditioning,
    settings: CrpSettings,
    *,
    is_final: bool = False,
) -> ScanLayout:
    """Choose the parameters that all depth migrations of this survey will share.

    The offset classes and azimuth sectors come from a sample of the gathers. The depth sampling
    comes from the starting model and the highest frequency. An `InputError` is raised if that
    frequency is below the start of the pass band or above the Nyquist frequency. `is_final` is true
    for the images that the user receives, and false for velocity analysis.
    """
    survey = depth_problem.source.survey
    bin_grid = depth_problem.bin_grid
    max_depth = float(depth_problem.start.axes[2][-1])

    min_frequency = conditioning.band[0]
    max_frequency = highest_frequency(conditioning, settings)
    nyquist = 0.5 / survey.time.step
    if not min_frequency < max_frequency <= nyquist:
        raise InputError(
            f"crp cannot end its band at {max_frequency:g} Hz: these data allow "
            f"{min_frequency:.3g} to {nyquist:g} Hz. Change crp.max_frequency or conditioning.band."
        )
    max_stretch = conditioning.settings.stretch
    band_limited = replace(conditioning, band=(min_frequency, max_frequency))
    migration_input = depth_problem.migration_conditioning(
        band_limited, tuning.STRETCH_MARGIN * max_stretch, is_final=is_final
    )
    # For straight rays to a flat reflector, stretch² = 1 + (offset / (2 depth))².
    max_offset_over_depth = 2 * float(np.sqrt(max_stretch**2 - 1))

    readers = (depth_problem.source.reader(box) for box in sample_boxes(survey, (1, 1)))
    vectors_by_box = depth_problem.executor.stream(
        read_offset_vectors, ((reader, bin_grid) for reader in readers)
    )
    offset_vectors = np.concatenate(list(vectors_by_box))
    default_class_count = min(ceil(survey.typical_fold), tuning.MAX_OFFSET_CLASSES)
    class_edges, class_offsets = _divide_into_offset_classes(
        np.abs(offset_vectors), settings.offset_classes or default_class_count
    )

    migration = KirchhoffMigration(
        bin_grid=bin_grid,
        depths=_choose_depth_axis(depth_problem, max_frequency),
        offset_edges=class_edges,
        min_depths=tuning.CLASS_TOP_FRACTION * class_offsets / max_offset_over_depth,
        aperture=settings.aperture or tuning.APERTURE_OVER_DEPTH * max_depth,
        max_dip=settings.max_dip,
        max_frequency=max_frequency,
        anti_alias=settings.anti_alias,
    )
    max_live_offset = min(survey.max_offset, max_offset_over_depth * max_depth)
    return ScanLayout(
        migration_input=migration_input,
        migration=migration,
        class_offsets=class_offsets,
        azimuth_sectors=_find_azimuth_sectors(offset_vectors),
        scanned_lines=_select_scanned_lines(depth_problem, settings, max_live_offset),
        max_live_offset=max_live_offset,
        max_offset_over_depth=max_offset_over_depth,
        record_end=survey.time.end,
    )


def _choose_depth_axis(depth_problem: DepthProblem, max_frequency: float) -> TimeAxis:
    """Return the depth axis of the migrated images in m, from zero to the bottom of the model.

    The samples are close enough for the shortest wavelength, which is a low velocity of the
    starting model divided by `max_frequency` in Hz.
    """
    max_depth = float(depth_problem.start.axes[2][-1])
    mean_v_interval = depth_problem.start.values.mean(axis=(0, 1))
    low_v_interval = float(np.quantile(mean_v_interval, tuning.LOW_VELOCITY_QUANTILE))
    max_step = low_v_interval / max_frequency / tuning.SAMPLES_PER_WAVELENGTH
    step_count = max(ceil(max_depth / max_step), tuning.MIN_DEPTH_STEPS)
    limits.check_size("Depths of a scan", step_count, limits.MAX_SAMPLES, "Lower depth.max.")
    return TimeAxis(0.0, max_depth / step_count, step_count + 1)


def read_offset_vectors(reader: GatherReader, bin_grid: BinGrid) -> ComplexArray:
    """Read some gathers, and return each trace's vector from source to receiver, in m.

    The real part of a vector is its component along the inlines, and the imaginary part is its
    component across them.
    """
    gathers = reader()
    across_and_along = bin_grid.offset_directions(gathers.headers["azimuth"], len(gathers.offset))
    return across_and_along @ np.array([1j, 1]) * gathers.offset


def _divide_into_offset_classes(
    offsets: FloatArray, class_count: int
) -> tuple[FloatArray, FloatArray]:
    """Divide the traces' `offsets` into at most `class_count` classes of about equal trace count.

    Traces whose offsets are equal to 0.1 m stay in one class, so there may be fewer classes.
    Returns the offsets at the boundaries between classes, and the mean offset of each class, in m.
    """
    distinct_offsets, trace_counts = np.unique(offsets.round(1), return_counts=True)
    # Subtracting half the count places each offset at the middle of its own traces.
    cumulative_fraction = (np.cumsum(trace_counts) - trace_counts / 2) / trace_counts.sum()
    class_index = (cumulative_fraction * class_count).astype(int)
    last_in_class = np.flatnonzero(np.diff(class_index))
    edges = (distinct_offsets[last_in_class] + distinct_offsets[last_in_class + 1]) / 2

    # Number the classes again, without those that received no traces.
    _, class_index = np.unique(class_index, return_inverse=True)
    offset_sums = np.bincount(class_index, trace_counts * distinct_offsets)
    return edges, offset_sums / np.bincount(class_index, trace_counts)


def _find_azimuth_sectors(offset_vectors: ComplexArray) -> FloatArray:
    """Find the azimuth sectors that hold a useful fraction of the survey's long offsets.

    `offset_vectors` run from source to receiver, with the real part along the inlines. Each trace
    is weighted by its squared offset, because moveout grows with squared offset.

    The result is on (sector, 2). Each row holds the sector's central azimuth, in degrees from the
    inline direction, and its fraction of the total weight.
    """
    sector_count = tuning.AZIMUTH_SECTORS
    # Squaring doubles the angle of a vector, so that opposite directions count as one azimuth.
    squared_vectors = offset_vectors**2
    main_doubled_angle = np.angle(squared_vectors.sum())
    turns_from_main = (np.angle(squared_vectors) - main_doubled_angle) / (2 * np.pi)
    sector_of_trace = np.round(turns_from_main * sector_count).astype(int) % sector_count
    weights = np.bincount(sector_of_trace, np.abs(squared_vectors) + 1e-9, minlength=sector_count)
    azimuths = np.degrees(main_doubled_angle / 2) + 180 / sector_count * np.arange(sector_count)
    fractions = weights / weights.sum()
    return np.c_[azimuths, fractions][fractions > tuning.MIN_SECTOR_WEIGHT]


def _select_scanned_lines(
    depth_problem: DepthProblem, settings: CrpSettings, max_offset: float
) -> IndexArray:
    """Return the indices of the inlines to scan.

    They are the lines that the user lists in `crp.lines`, or else evenly spaced lines that are
    centred in the survey. Their default spacing is a fixed fraction of `max_offset`, in m.
    """
    survey = depth_problem.source.survey
    if settings.lines:
        missing_lines = sorted(set(settings.lines) - set(survey.inline.tolist()))
        if missing_lines:
            line_kind = settings.direction.removesuffix("s")
            raise InputError(
                f"crp.lines: there is no {line_kind} {missing_lines[0]}. Choose from "
                f"{survey.inline[0]} to {survey.inline[-1]}."
            )
        return np.flatnonzero(np.isin(survey.inline, settings.lines))
    line_spacing = settings.line_spacing or max_offset / tuning.LINES_PER_SPREAD
    stride = max(round(line_spacing / depth_problem.bin_grid.bin_size[0]), 1)
    last_index = len(survey.inline) - 1
    # Share the lines that are left over equally between the two sides of the survey.
    first_index = (last_index % stride) // 2
    return np.arange(first_index, last_index + 1, stride)


def estimate_core_hours(depth_problem: DepthProblem, settings: CrpSettings) -> tuple[float, float]:
    """Estimate the core-hours of one migration of the whole survey, and of one scan.

    A scan migrates only the selected lines, but with several scaled models. The estimate assumes
    that the range of the scales is not widened.
    """
    depth_problem = orient_problem(depth_problem, settings.line_axis)
    survey = depth_problem.source.survey
    depths = depth_problem.start.axes[2]
    aperture = settings.aperture or tuning.APERTURE_OVER_DEPTH * depths[-1]
    bin_size = np.array(depth_problem.bin_grid.bin_size)
    bins_in_aperture = np.minimum(2 * aperture / bin_size, survey.fold.shape).prod()
    trace_count = survey.fold.sum()
    # Every trace is added to every depth of every bin within its aperture.
    nanoseconds = tuning.NANOSECONDS_PER_IMAGE_SAMPLE * trace_count * bins_in_aperture * len(depths)
    migration_hours = float(nanoseconds / _NANOSECONDS_PER_HOUR)

    scanned_line_count = len(_select_scanned_lines(depth_problem, settings, survey.max_offset))
    line_count = len(survey.fold)
    scan_hours = migration_hours * tuning.MIGRATIONS_PER_SCAN * scanned_line_count / line_count
    return migration_hours, scan_hours
