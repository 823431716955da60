"""The pass over all the headers. Tasks count blocks of traces into bins, and the driver adds up
the counts, so that it holds something for each bin and nothing for each trace."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dsva.formats import trace_index
from dsva.formats.catalogue import NOT_CHOSEN, Some
from dsva.formats.headers import scan_headers
from dsva.formats.layout import Layout
from dsva.formats.rules import WILD_BIN, Rules, beyond
from dsva.formats.settings import InputSettings
from dsva.survey.outliers import Span, outside

BIN = np.dtype(
    [("bin", "c16"), ("fold", "i8"), ("midpoints", "c16"), ("cdp", "i8"), ("last_cdp", "i8")]
)
"""Inline + i crossline; its traces; the sum of their midpoints; their least and greatest CDP."""


@dataclass(frozen=True)
class HeaderSummary:
    """What the headers of some traces add up to, and the `blocks` of the index that list them."""

    bins: NDArray[np.void]
    """The occupied bins, of type `BIN`, in ascending order."""
    rejects: dict[str, Some]
    mismatches: Some
    """Traces whose header has another sample interval than their file."""
    words: dict[str, Span]
    """The range of each header word as stored."""
    spans: dict[str, Span]
    """The range of `inlines` and `crosslines` before any are chosen; of the kept traces' `offset`,
    `delay`, `end` (the time after the last sample) and `static`; and of the mismatches'
    `interval`."""
    blocks: list[trace_index.Block]


def count_traces(
    layout: Layout,
    first: int,
    traces: range,
    settings: InputSettings,
    rules: Rules,
    index: Path | None,
) -> HeaderSummary:
    """The summary of a file's own `traces`. Those that are kept are listed in the folder `index`.

    `first` is the number of the file's first trace in the catalogue.
    """
    headers, ranges = scan_headers(layout, first, settings, traces)
    rejects, kept = {}, np.ones(len(headers), bool)

    def reject(reason: str, bad: NDArray[np.bool_]) -> None:
        rejects[reason] = Some.of(headers.number[kept & bad])
        kept[bad] = False

    error = np.abs(headers.interval - 1e6 * layout.sample_interval)
    mismatch = (headers.interval > 0) & (error >= 1)
    mismatch &= ~(headers.auxiliary & rules.uses_trace_codes)
    for reason, bad in rules.faults(headers).items():
        reject(reason, bad)
    inline, crossline = rules.binner(headers)
    reject(WILD_BIN, beyond((inline, crossline), rules.spans[WILD_BIN]))
    spans = {"interval": _span(headers.interval[mismatch])}
    unwanted = np.zeros(len(headers), bool)
    for key, numbers in (("inlines", inline), ("crosslines", crossline)):
        spans[key] = _span(numbers[kept & ~unwanted])
        if chosen := getattr(settings, key):
            unwanted |= outside(numbers, (min(chosen), max(chosen)))
    reject(NOT_CHOSEN, unwanted)
    mismatches = Some.of(headers.number[mismatch])

    headers, keys = headers[kept], (inline + 1j * crossline)[kept]
    sign = {"ignore": 0, "add": 1, "subtract": -1}[settings.statics]
    listed = np.empty(len(headers), trace_index.TRACE)
    listed["bin"], listed["number"] = keys, headers.number
    listed["offset"] = rules.offset(headers)
    listed["begins"] = headers.delay + sign * headers.static
    bearing = (90 - np.angle(headers.spread, deg=True)) % 360
    listed["azimuth"] = np.where(rules.located & (headers.spread != 0), bearing, np.nan)
    end = headers.delay + layout.sample_interval * layout.sample_count
    own = {"offset": listed["offset"], "delay": headers.delay, "end": end, "static": headers.static}
    spans |= {name: _span(values) for name, values in own.items()}

    bins = np.empty(len(headers), BIN)
    bins["bin"], bins["fold"], bins["midpoints"] = keys, 1, headers.midpoint
    bins["cdp"] = bins["last_cdp"] = headers.cdp
    name = str(first + traces.start)
    blocks = [trace_index.write_block(index / name, listed)] if index and len(listed) else []
    return HeaderSummary(_merge(bins), rejects, mismatches, dict(ranges.items()), spans, blocks)


def add_up(parts: list[HeaderSummary]) -> HeaderSummary:
    """One summary of all the traces in these parts."""

    def widest(tables: list[dict[str, Span]]) -> dict[str, Span]:
        result: dict[str, Span] = {}
        for name, (least, greatest) in (item for table in tables for item in table.items()):
            before = result.get(name, (least, greatest))
            result[name] = min(least, before[0]), max(greatest, before[1])
        return result

    return HeaderSummary(
        _merge(np.concatenate([part.bins for part in parts])),
        {why: sum((part.rejects[why] for part in parts), Some()) for why in parts[0].rejects},
        sum((part.mismatches for part in parts), Some()),
        widest([part.words for part in parts]),
        widest([part.spans for part in parts]),
        [block for part in parts for block in part.blocks],
    )


def _span(values: NDArray[np.number]) -> Span:
    return (float(values.min()), float(values.max())) if len(values) else (np.inf, -np.inf)


def _merge(bins: NDArray[np.void]) -> NDArray[np.void]:
    """One record for each distinct bin, in ascending order."""
    bins = bins[np.argsort(bins["bin"], kind="stable")]
    starts = np.flatnonzero(np.diff(bins["bin"], prepend=np.nan) != 0)
    merged = bins[starts]
    rules = {"fold": np.add, "midpoints": np.add, "cdp": np.minimum, "last_cdp": np.maximum}
    for name, rule in rules.items():
        merged[name] = rule.reduceat(bins[name], starts)
    return merged
