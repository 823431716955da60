"""How headers are to be read and which traces are valid, as decided from a sample of them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dsva.formats.bins import Binner, choose_binner
from dsva.formats.catalogue import Catalogue
from dsva.formats.headers import Headers
from dsva.formats.settings import InputSettings
from dsva.progress import Progress
from dsva.survey.outliers import Span, inlier_span, outside

AUXILIARY = "dead or auxiliary by their trace code"
WILD_BIN = "with a wild bin number"

_ROUNDING = 3.0
"""The metres by which rounding may part the offset word from the coordinates."""
_AGREEMENT = 0.05
"""The fraction of the offset by which they may differ beyond that, and still agree."""


@dataclass(frozen=True)
class Rules:
    """The decisions that every task of the header scan applies to its traces."""

    uses_trace_codes: bool
    offset_from_coordinates: bool
    located: bool
    """The coordinates can be used as lengths."""
    spans: dict[str, list[Span]]
    """For each reason for rejection, the ranges in which the values that it tests must lie."""
    binner: Binner

    def offset(self, headers: Headers) -> NDArray[np.float32]:
        """Each trace's offset in m, from the coordinates or from the offset word."""
        return np.abs(headers.spread) if self.offset_from_coordinates else headers.offset

    def faults(self, headers: Headers) -> dict[str, NDArray[np.bool_]]:
        """Which traces each reason rejects, before binning."""
        checked = _checked(headers, self.offset(headers), self.located)
        return {AUXILIARY: headers.auxiliary & self.uses_trace_codes} | {
            reason: beyond(values, self.spans[reason]) for reason, (values, _) in checked.items()
        }


def beyond(values: tuple[NDArray, ...], spans: list[Span]) -> NDArray[np.bool_]:
    """Which traces have any of their `values` outside the matching span."""
    return np.any([outside(*pair) for pair in zip(values, spans, strict=True)], axis=0)


def decide(
    catalogue: Catalogue, sample: Headers, settings: InputSettings, progress: Progress
) -> Rules:
    """The rules for a catalogue, from a `sample` that is all its traces or a random part of
    them."""
    fraction, uses_trace_codes = len(sample) / catalogue.traces, not sample.auxiliary.all()
    if uses_trace_codes:
        sample = sample[~sample.auxiliary]
    else:
        progress.warn(
            f"{catalogue.name}: every trace is coded dead or auxiliary; codes are ignored."
        )
    from_coordinates, located = _offsets(catalogue.name, sample, progress)
    offset = np.abs(sample.spread) if from_coordinates else sample.offset
    spans, valid = {}, np.ones(len(sample), bool)
    for reason, (values, least) in _checked(sample, offset, located).items():
        spans[reason] = [inlier_span(column[valid], least) for column in values]
        valid &= ~beyond(values, spans[reason])
    sample = sample[valid]
    binner = choose_binner(catalogue, sample, fraction, located, settings, progress)
    spans[WILD_BIN] = [inlier_span(numbers, 10) for numbers in binner(sample)]
    return Rules(uses_trace_codes, from_coordinates, located, spans, binner)


def _checked(
    headers: Headers, offset: NDArray[np.float32], located: bool
) -> dict[str, tuple[tuple[NDArray, ...], float]]:
    """For each reason for rejection, the values that it tests and their least span, in m or s."""
    midpoint = headers.midpoint if located else np.zeros(len(headers), complex)
    return {
        "with a wild coordinate": ((midpoint.real, midpoint.imag), 300),
        "with a wild offset": ((offset,), 300),
        "with a wild recording delay": ((headers.delay,), 1),
    }


def _offsets(name: str, headers: Headers, progress: Progress) -> tuple[bool, bool]:
    """Whether offsets come from the coordinates, and whether those can be used as lengths."""
    word, distance = headers.offset, np.abs(headers.spread)
    if not headers.midpoint.any() and not distance.any():
        return False, False
    agree = np.median(np.abs(distance - word) - _AGREEMENT * word) < _ROUNDING
    if np.mean(headers.angular) > 0.5:
        progress.warn(
            f"{name}: the coordinates are marked as angles, so only the offset and bin words are "
            "used. If they are lengths, set input.headers.coordinate_units=null."
        )
        return False, False
    if not distance.any() or agree:
        return False, True
    if not word.any():
        progress.warn(
            f"{name}: the offset word is zero, so offsets come from the coordinates. Set "
            "input.headers.offset if it is at another byte."
        )
        return True, True
    progress.warn(
        f"{name}: the median offset is {np.median(word):.4g} m by the offset word and "
        f"{np.median(distance):.4g} m by the coordinates. The word is used and the "
        "coordinates are not. Set input.headers.offset=null to use them instead."
    )
    return False, False
