"""Write a synthetic survey and its true velocity, and measure the error of a result against it."""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dsva import limits
from dsva.commands.synthesize_land import SORTED_AS_RECORDED, write_land_survey
from dsva.commands.synthesize_layers import (
    horizon_paths,
    well_paths,
    write_checkshots,
    write_horizons,
)
from dsva.commands.synthesize_streamer import write_streamer_survey
from dsva.errors import InputError
from dsva.formats import store
from dsva.formats.kept_copies import start_records
from dsva.formats.outputs import check_replaceable, require_space
from dsva.formats.segy_writer import new_segy
from dsva.formats.trace_headers import new_headers
from dsva.formats.velocity_edits import compute_checksums
from dsva.progress import Progress
from dsva.survey.axes import running_cdp
from dsva.synthetic import finite_differences, model_file, recording
from dsva.synthetic.land import LandSurvey
from dsva.synthetic.settings import SyntheticSettings
from dsva.synthetic.sharp_layers import HORIZON_NAMES
from dsva.synthetic.streamer import StreamerSurvey
from dsva.workflow.protect_inputs import check_output_file

DEMO_SURVEY = SyntheticSettings(
    inlines=16, crosslines=24, bin_size=100, fold=40, irregular=True, lens=-0.08, signal_to_noise=1
)
"""The survey of `dsva demo`. It is small, so that the demo is quick. Its irregular geometry, its
slow lens and noise as strong as the signal keep it from being trivial."""
_MAX_TRUTH_SAMPLES = 500_000_000
"""The limit on the number of bins times the number of time samples. The true velocities are held in
memory while the traces are written, and at this limit each takes 2 GB."""
_BYTES_PER_SAMPLE = 4
"""The size in bytes of one sample in the SEG-Y file, which holds 32-bit floats."""


class _SurveyTruth(NamedTuple):
    """What is known exactly about a synthetic survey that has been written."""

    fields: dict[str, Any]
    """The true fields by name, such as `v_rms` in m/s, on (inline, crossline, time)."""
    fold: np.ndarray
    """The number of traces in each bin, on (inline, crossline)."""
    bin_centres: np.ndarray
    """The centre of each bin as x + iy in m, on (inline, crossline)."""


def truth_path(path: Path) -> Path:
    """Return the path of the store that holds the true velocity of the SEG-Y file at `path`."""
    return path.with_name(f"{path.stem}.truth.zarr")


def synthesize(path: Path, settings: SyntheticSettings, progress: Progress) -> None:
    """Write a synthetic survey as SEG-Y to `path`, and its true velocity as a store beside it.

    The survey consists of finite-difference shots if the settings name a model file, of raw land
    shots if they ask for land, and otherwise of CMP gathers over a layered earth. A streamer survey
    is written as one file for each sail line, beside `path`.
    """
    check_replaceable(truth_path(path))
    start_records(path.parent)
    if settings.model:
        check_output_file(path, [settings.model.file], overwrite=True)
        truth = _write_finite_difference_shots(path, settings, progress)
    elif settings.land:
        truth = _write_land_shots(path, settings, progress)
    elif settings.streamer:
        truth = _write_sail_lines(path, settings, progress)
    elif settings.layers:
        truth = _write_sharp_layers(path, settings, progress)
    else:
        truth = _write_cmp_gathers(path, settings, progress)

    inline_count, crossline_count = truth.fold.shape
    with store.new_store(truth_path(path), "velocity") as (scratch, _):
        store.write_small_arrays(
            scratch,
            depth=False,
            inline=1 + np.arange(inline_count),
            crossline=1 + np.arange(crossline_count),
            time=recording.time_axis(settings).values,
            fold=truth.fold,
            cdp=running_cdp(truth.fold.shape),
            cdp_x=truth.bin_centres.real,
            cdp_y=truth.bin_centres.imag,
            **truth.fields,
            **compute_checksums(recording.time_axis(settings).values, truth.fields),
        )


def _check_survey_fits(path: Path, stack_samples: float, fold: float) -> None:
    """Raise `InputError` if a synthetic survey is too large for memory, or for the disk at `path`.

    `stack_samples` is the number of bins times the number of samples in a trace. `fold` is the mean
    number of traces in a bin.
    """
    limits.check_size(
        "Bins times samples", stack_samples, _MAX_TRUTH_SAMPLES, "Make a smaller survey."
    )
    require_space(path, int(_BYTES_PER_SAMPLE * stack_samples * fold))


def _write_cmp_gathers(path: Path, settings: SyntheticSettings, progress: Progress) -> _SurveyTruth:
    """Model CMP gathers over a layered earth, and write them to a SEG-Y file one bin at a time.

    The midpoint of every trace is at the centre of its bin. The function returns the true
    velocities, the fold and the bin centres.
    """
    time = recording.time_axis(settings)
    map_shape = (settings.inlines, settings.crosslines)
    _check_survey_fits(path, settings.inlines * settings.crosslines * time.size, settings.fold)
    bin_centres = recording.bin_centres(settings)
    cdp = running_cdp(map_shape)
    true_fields: dict[str, Any] = defaultdict(lambda: np.empty((*map_shape, time.size), np.float32))
    fold = np.zeros(map_shape, int)
    traces_written = 0

    with new_segy(path, time, ["Synthetic prestack survey"], fold=settings.fold) as writer:
        gathers = recording.model_gathers(settings)
        for gather in progress.track("Modelling traces", gathers, fold.size):
            bin_index = (gather.row, gather.column)
            offset_vectors = gather.offset_vector  # from source to receiver, as x + iy in m
            trace_count = len(offset_vectors)
            fold[bin_index] = trace_count
            for name, values in gather.truth.items():
                true_fields[name][bin_index] = values

            midpoints = np.full(trace_count, bin_centres[bin_index])
            positions = {
                "cdp": midpoints,
                "source": midpoints - offset_vectors / 2,
                "receiver": midpoints + offset_vectors / 2,
            }
            headers = new_headers(
                trace_count,
                positions,
                offset=np.abs(offset_vectors),
                inline=gather.row + 1,
                crossline=gather.column + 1,
                cdp=cdp[bin_index],
            )
            writer.write(traces_written, headers, gather.traces)
            traces_written += trace_count
    return _SurveyTruth(true_fields, fold, bin_centres)


def _write_sharp_layers(
    path: Path, settings: SyntheticSettings, progress: Progress
) -> _SurveyTruth:
    """Write CMP gathers over sharp layers as SEG-Y, with their horizons and checkshots beside them.

    The function returns the true velocities, depths and horizons, the fold and the bin centres.
    """
    for table_path in (*horizon_paths(path), *well_paths(path)):
        check_replaceable(table_path)
    truth = _write_cmp_gathers(path, settings, progress)
    truth.fields["horizon"] = np.array(HORIZON_NAMES)
    truth.fields["horizon_time"] = write_horizons(path, settings)
    time = recording.time_axis(settings).values
    write_checkshots(path, time, truth.fields["depth_at_time"], settings)
    return truth


def _write_finite_difference_shots(
    path: Path, settings: SyntheticSettings, progress: Progress
) -> _SurveyTruth:
    """Model a 2-D line over the user's depth model by finite differences, and write it as SEG-Y.

    The spread is end-on, with the receivers at greater x than the source. Shots and receivers are
    both two bins apart. The easting x is the distance along the model, and CDP n lies at n times
    the bin size. The function returns the true velocities, the fold and the bin centres.
    """
    assert settings.model
    depth_model = model_file.read_model(settings.model)
    grid_step = settings.model.step
    time = recording.time_axis(settings)
    station_spacing = 2 * settings.bin_size
    channels = np.arange(1, int(settings.max_offset / station_spacing) + 1)
    channel_count = len(channels)
    model_length = grid_step * (len(depth_model) - 1)
    shot_count = int(model_length / station_spacing) - channel_count + 1
    if shot_count < 1 or channel_count < 2:
        raise InputError("max_offset must be at least four bins, and shorter than the model.")
    cdp_count = 2 * shot_count + channel_count - 2
    fold = np.zeros(cdp_count, int)
    random = np.random.default_rng(settings.seed)
    _check_survey_fits(path, cdp_count * time.size, channel_count / 2)

    records = finite_differences.model_shots(
        depth_model, grid_step, station_spacing, channel_count, settings.frequency, time
    )
    with new_segy(
        path, time, ["Finite-difference shots"], fold=channel_count, binary=SORTED_AS_RECORDED
    ) as writer:
        for shot, traces in enumerate(progress.track("Modelling traces", records, shot_count)):
            if settings.signal_to_noise:
                # Measure the signal in the later half of the record, which holds only reflections.
                noise_level = traces[:, time.size // 2 :].std() / settings.signal_to_noise
                noise = recording.band_noise(random, traces.shape, time.step, settings.frequency)
                traces = traces + noise_level * noise
            cdp = 2 * shot + channels
            source_positions = np.full(channel_count, shot * station_spacing, complex)
            offsets = station_spacing * channels
            positions = {  # as x + iy in m, with y = 0
                "cdp": settings.bin_size * cdp + 0j,
                "source": source_positions,
                "receiver": source_positions + offsets,
            }
            headers = new_headers(channel_count, positions, cdp=cdp, offset=offsets)
            writer.write(shot * channel_count, headers, traces)
            fold[cdp - 1] += 1

    cdp_x = settings.bin_size * (1.0 + np.arange(cdp_count))
    true_fields = model_file.true_velocities(depth_model, grid_step, cdp_x, time.values)
    return _SurveyTruth(true_fields, fold[np.newaxis], cdp_x[np.newaxis] + 0j)


def _write_land_shots(path: Path, settings: SyntheticSettings, progress: Progress) -> _SurveyTruth:
    """Model raw land shots, and write them as SEG-Y with their SPS files and true statics.

    The function returns the true velocities, the fold and the bin centres.
    """
    stack_samples = settings.inlines * settings.crosslines * recording.time_axis(settings).size
    _check_survey_fits(path, stack_samples, settings.fold)
    land = LandSurvey(settings)
    true_fields = land.truth()
    fold = write_land_survey(path, land, progress)
    return _SurveyTruth(true_fields, fold, recording.bin_centres(settings))


def _write_sail_lines(path: Path, settings: SyntheticSettings, progress: Progress) -> _SurveyTruth:
    """Model a towed-streamer survey, and write each sail line as a SEG-Y file beside `path`.

    The function returns the true velocities, the fold and the centres of the natural bins.
    """
    survey = StreamerSurvey(settings)
    bin_centres = survey.to_map(survey.bin_centres())
    trace_count = survey.channel_count * sum(len(line.vessel) for line in survey.lines)
    stack_samples = bin_centres.size * survey.time_axis.size
    _check_survey_fits(path, stack_samples, trace_count / bin_centres.size)
    fold = write_streamer_survey(path, survey, progress)
    return _SurveyTruth(survey.truth(), fold, bin_centres)


def mean_velocity_errors(
    result: xr.Dataset, truth: xr.Dataset, first: float, last: float
) -> dict[str, float]:
    """Return the mean absolute errors of `v_rms` and `v_interval`, in per cent of the true values.

    The mean is over all bins, and over the two-way times from `first` to `last` in s.
    """
    window = {"time": slice(first, last)}
    errors = {}
    for name in ("v_rms", "v_interval"):
        relative_error = abs(result[name] / truth[name] - 1)
        errors[name] = 100 * float(relative_error.sel(window).mean())
    return errors
