"""One run of dsva or of Madagascar on one survey, and how well it did. Errors are in per cent."""

import logging
from dataclasses import dataclass

import numpy as np
import xarray as xr

import dsva
from benchmarks.surveys.earths import TIME, TIME_STEP
from benchmarks.surveys.gathers import Survey
from benchmarks.surveys.textbook import Textbook
from benchmarks.surveys.waves import WaveSurvey
from benchmarks.trial import madagascar
from benchmarks.trial.noise import envelope

_PEER_SMOOTHINGS = [(10, 3), (15, 5), (25, 10)]
"""The lengths in samples and in bins that `sfpick` smooths over. The truth chooses among them."""


@dataclass(frozen=True)
class Errors:
    """The absolute error of RMS velocity between the sea floor and the last reflector."""

    mean: float
    high: float
    """The 95th percentile."""
    largest: float
    in_anomaly: float
    """The mean inside the anomaly, or NaN if there is none."""

    @classmethod
    def of(cls, survey: Survey, v_rms: np.ndarray) -> "Errors":
        error = 100 * np.abs(v_rms / survey.earth.v_rms - 1)
        judged = error[survey.judged]
        inside = error[survey.judged & survey.anomaly]
        in_anomaly = inside.mean() if len(inside) else np.nan
        return cls(judged.mean(), np.quantile(judged, 0.95), judged.max(), in_anomaly)


def analysed(gathers: xr.Dataset, settings: dict | None = None) -> xr.Dataset:
    """dsva's result, without its log."""
    logging.getLogger("dsva").setLevel(logging.ERROR)
    return dsva.estimate_velocity(gathers, settings)


def water_within(survey: Survey, result: xr.Dataset, tolerance: float = 0.005) -> float:
    """The percentage of the water's samples whose interval velocity is within the `tolerance`."""
    in_water = result.v_interval.values[survey.earth.sea_floor > TIME]
    return 100 * float(np.mean(np.abs(in_water / survey.earth.water_velocity - 1) < tolerance))


def peer_picks(gathers: xr.Dataset, top: float, fastest: float, gain: bool = False) -> list:
    """Madagascar's RMS velocity for each smoothing. It is given the velocity at the `top`, and a
    range that holds the truth."""
    traces = gathers.amplitude.values
    if gain:
        traces = traces / envelope(traces, 200)
    limits = 0.9 * top, 1.15 * fastest
    offset = gathers.offset.values
    return madagascar.scan_and_pick(traces, offset, TIME_STEP, limits, top, _PEER_SMOOTHINGS)


def peer_errors(survey: Survey) -> Errors:
    """The errors of Madagascar's pick with the smoothing that gives the least mean error."""
    picks = peer_picks(survey.gathers, survey.earth.water_velocity, survey.earth.v_rms.max())
    return min((Errors.of(survey, pick) for pick in picks), key=lambda errors: errors.mean)


def primary_flatness(survey: WaveSurvey, v_rms: np.ndarray) -> tuple[float, float]:
    """The mean correlation between the noise-free primaries of a gather after NMO with `v_rms`:
    below the sea floor, and inside the anomaly."""
    primaries = survey.primaries
    traces = primaries.amplitude.values
    gained = primaries.assign(amplitude=primaries.amplitude / (envelope(traces, 100) + 1e-9))
    velocity = primaries[["cdp_x"]].assign(v_rms=(("inline", "crossline", "time"), v_rms))
    flat = dsva.nmo(gained, velocity.assign_coords(time=TIME)).amplitude.values.astype(float)
    power = (flat**2).sum(axis=2)
    shared = flat.sum(axis=2) ** 2 - power
    alike = power * np.maximum((flat != 0).sum(axis=2) - 1, 0)
    judged = (survey.earth.sea_floor + 0.1 < TIME) & (TIME < 2.6)
    whole, inside = (shared[at].sum() / alike[at].sum() for at in (judged, judged & survey.anomaly))
    return float(whole), float(inside)


def textbook_error(textbook: Textbook, result: xr.Dataset) -> float:
    """The largest error at any event of any gather."""
    found = result.v_rms.interp(time=textbook.t0).values
    return 100 * float(np.abs(found / textbook.v_rms - 1).max())
