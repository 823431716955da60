"""The one place that works out where a SEG-Y or SU file keeps its traces.

Any header may be wrong, so every layout that some header suggests is tried against the file. The
right one finds similar trace headers all through it, and leaves no bytes over.
"""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsva import limits
from dsva.errors import InputError
from dsva.formats import words
from dsva.formats.settings import InputSettings, SampleFormat, Word, WordName
from dsva.formats.words import HEADER, Bytes
from dsva.progress import Progress
from dsva.survey.units import Length

TEXT, REEL = 3200, 3600
"""The bytes of the text header, and of the text and binary headers together."""
_PROBED_TRACES = 24
"""How many traces, spread through the file, a candidate layout is tested on."""
_MOST_TEXT_BLOCKS = 1000
"""The most extended text headers that are searched for."""
_READ_BYTES = 2**20
"""The most bytes in one read of neighbouring traces."""
_SKIPPED_BYTES = 16_000
"""The widest gap that is read through, as a call costs as much as copying some kB."""
_IEEE_FRACTION = (0.02, 0.25)
"""Samples labelled IBM are IEEE if this fraction have a mantissa that starts with a zero hex digit.
No normalised IBM float has, and some 8% of IEEE words have. A far larger fraction means
unnormalised IBM, as converted from integers."""


@dataclass(frozen=True)
class Layout:
    """Where a file keeps its traces, and how their samples are encoded."""

    path: Path
    format: str
    byte_order: str
    sample_format: SampleFormat
    sample_count: int
    first_trace: int
    """Bytes before the first trace."""
    data_bytes: int
    extra_headers: int = 0
    sample_interval: float = 0.0
    """The time between samples, in s."""
    units: Length | None = None
    folder: Path = field(default_factory=Path.cwd)
    """What `path` is relative to. A worker may have started elsewhere."""

    @property
    def trace_bytes(self) -> int:
        sample = words.stored_type(self.sample_format, self.byte_order).itemsize
        return HEADER * (1 + self.extra_headers) + sample * self.sample_count

    @property
    def traces(self) -> int:
        return self.data_bytes // self.trace_bytes

    @property
    def leftover(self) -> int:
        return self.data_bytes % self.trace_bytes

    def text_header(self) -> str:
        """The text header, in whichever of ASCII and EBCDIC reads better. It is empty for SU."""
        with (self.folder / self.path).open("rb") as file:
            block = file.read(TEXT if self.format == "segy" else 0)
        texts = (block.decode(code) for code in ("latin-1", "cp037"))
        text = max(texts, key=lambda own: len(re.findall("[ A-Za-z0-9]", own)))
        text = "".join(c if c.isprintable() else " " for c in text)
        return "\n".join(text[at : at + 80].rstrip() for at in range(0, len(text), 80)).strip()

    def words(self, settings: InputSettings) -> dict[WordName, Word]:
        """Where each header word lies: as the standard has it, unless the settings move or ignore
        it."""
        end = words.SU_OWN_BYTES if self.format == "su" else HEADER
        known = {name: word for name, word in words.STANDARD.items() if word.byte < end}
        return {name: word for name, word in (known | settings.headers).items() if word}

    def read(self, traces: ArrayLike, size: int | None = None) -> Bytes:
        """The first `size` bytes of each of these traces, or all their bytes, on (trace, byte)."""
        numbers = np.asarray(traces, np.int64)
        rows = np.empty((len(numbers), size or self.trace_bytes), np.uint8)
        with (self.folder / self.path).open("rb", buffering=0) as file:
            for run in self._runs(numbers, rows.shape[1]):
                own = numbers[run] - numbers[run.start]
                span = int(own[-1]) * self.trace_bytes + rows.shape[1]
                direct = span == rows[run].size
                buffer = rows[run] if direct else np.empty((own[-1] + 1, self.trace_bytes), "u1")
                file.seek(self.first_trace + self.trace_bytes * int(numbers[run.start]))
                if file.readinto(buffer.ravel()[:span].data) != span:
                    raise InputError(f"{self.path} shrank while it was read. Run again.")
                if not direct:
                    rows[run] = buffer[own, : rows.shape[1]]
        return rows

    def _runs(self, numbers: NDArray[np.int64], size: int) -> list[slice]:
        """Slices of `numbers` whose traces lie close enough to be read in one call."""
        steps = np.diff(numbers) * self.trace_bytes
        apart = (steps <= 0) | (steps > size + _SKIPPED_BYTES)
        apart |= np.diff(numbers // max(_READ_BYTES // self.trace_bytes, 1)) != 0
        ends = [0, *(np.flatnonzero(apart) + 1).tolist(), len(numbers)]
        return [slice(*pair) for pair in pairwise(ends) if len(numbers)]

    def sample_bytes(self, rows: Bytes) -> Bytes:
        """The rows that `read` returned, without their trace headers."""
        return rows[:, HEADER * (1 + self.extra_headers) :]

    def probe_traces(self, size: int | None = None) -> Bytes:
        """The bytes of the first three traces and of others spread through the file, as from
        `read`."""
        spread = np.linspace(0, self.traces - 1, min(self.traces, _PROBED_TRACES)).astype(int)
        return self.read(np.union1d(spread, np.arange(min(self.traces, 3))), size)


@dataclass(frozen=True)
class _Reel:
    """The text and binary headers, read in one byte order."""

    raw: bytes
    order: str

    def get(self, byte: int, code: str) -> float:
        """The value at this byte, counted from 1, whose type is the `struct` format `code`."""
        prefix = ">" if self.order == "big" else "<"
        return struct.unpack_from(prefix + code, self.raw, byte - 1)[0]

    def revision_2(self, byte: int, code: str) -> int:
        """A count that revision 2 added. It is zero in older files, where its bytes may hold
        anything."""
        return max(0, int(self.get(byte, code))) if 2 in self.raw[3500:3502] else 0


def probe(path: Path, settings: InputSettings, progress: Progress) -> Layout:
    """The layout that fits the file best, within what the settings fix. Raise `InputError` if none
    fits."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name the files in it, as in {path / '*.sgy'}.")
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the name.")
    with path.open("rb") as file:
        head = file.read(REEL)
    if not head:
        raise InputError(f"{path} is empty. Give a prestack SEG-Y or SU file.")

    orders = [settings.byte_order] if settings.byte_order else ["big", "little"]
    candidates: list[Layout] = []
    for order in orders:
        if settings.format != "su" and len(head) == REEL:
            candidates += _segy_candidates(path, _Reel(head, order), settings)
        if settings.format != "segy" and len(head) > HEADER:
            count = settings.sample_count or int(_Reel(head, order).get(115, "H"))
            encoding = settings.sample_format or "ieee"
            candidates.append(Layout(path, "su", order, encoding, count, 0, path.stat().st_size))
    scores = {c: _score(c, head, settings) for c in candidates if c.sample_count and c.traces > 0}
    layout = max(scores, key=scores.__getitem__, default=None)
    if layout is None or not scores[layout][0]:
        raise InputError(
            f"{path} is not a SEG-Y or SU file with whole traces of one length. If it should be, "
            "set input.format, input.byte_order, input.sample_format and input.sample_count."
        )
    return _completed(layout, _Reel(head, layout.byte_order), settings, progress)


def _segy_candidates(path: Path, reel: _Reel, settings: InputSettings) -> Iterator[Layout]:
    """Every SEG-Y layout that the binary header or the first trace header suggests."""
    encoding = settings.sample_format or words.FORMAT_CODES.get(int(reel.get(3225, "H")), "ieee")
    size = path.stat().st_size
    blocks = [max(0, int(reel.get(3505, "h"))), *_text_block_counts(path), 0]
    firsts = [reel.revision_2(3521, "Q"), *(REEL + TEXT * count for count in blocks)]
    extras = dict.fromkeys([reel.revision_2(3507, "i"), reel.revision_2(3507, "h"), 0])
    trailers = dict.fromkeys([reel.revision_2(3529, "i"), 0])
    for first in dict.fromkeys(first for first in firsts if REEL <= first <= size - HEADER):
        with path.open("rb") as file:
            file.seek(first)
            own = _Reel(file.read(HEADER), reel.order).get(115, "H")
        claimed = [reel.revision_2(3269, "i"), int(reel.get(3221, "H")), int(own)]
        counts = [settings.sample_count] if settings.sample_count else dict.fromkeys(claimed)
        for count, extra, trailer in product(counts, extras, trailers):
            data = size - first - TEXT * trailer
            yield Layout(path, "segy", reel.order, encoding, count, first, data, extra)


def _text_block_counts(path: Path) -> list[int]:
    """The number of extended text headers: up to the closing stanza, or as many as read like
    text."""
    textual = 0
    with path.open("rb") as file:
        file.seek(REEL)
        while textual < _MOST_TEXT_BLOCKS and len(block := file.read(TEXT)) == TEXT:
            texts = [block.decode(code).rstrip("\0") for code in ("latin-1", "cp037")]
            if any("endtext" in text.lower() for text in texts):
                return [textual + 1]
            if any("\0" * 8 in text for text in texts):  # as every trace header has
                break
            textual += 1
    return [textual]


def _score(layout: Layout, head: bytes, settings: InputSettings) -> tuple[float, ...]:
    """A key that sorts layouts by how well the file fits them. It starts with zero for no fit."""
    order, fits = layout.byte_order, layout.leftover == 0
    headers = layout.probe_traces(HEADER)
    counts = words.get(headers, words.SAMPLE_COUNT, order)
    intervals = words.get(headers, words.SAMPLE_INTERVAL, order)
    if headers.all(axis=1).mean() > 0.5:  # text; every trace header has zero bytes
        return (0,)
    own = float(np.mean(counts == layout.sample_count))
    alike = max(np.mean((w == np.median(w)) & (w > 0)) for w in (counts, intervals))
    if layout.format == "su":
        declared = bool(settings.format)
        accepted = (own > 0.7 and (fits or layout.traces > 2)) or (declared and fits)
    else:
        declared = _Reel(head, order).get(3225, "H") in words.FORMAT_CODES
        blank = not (counts.any() or intervals.any())
        accepted = own > 0.7 and layout.traces > 2
        accepted |= (declared or bool(settings.format)) and (alike > 0.7 or blank or fits)
    if not accepted:
        return (0,)
    # An SU count such as 1028 reads the same in both orders. Swapped floats span every size.
    plausible = 0.0
    if layout.format == "su":
        sizes = np.abs(words.decode(layout.sample_bytes(layout.probe_traces()), "ieee", order))
        plausible = float(np.mean((sizes > 1e-15) & (sizes < 1e15))) if own else 0.0
    return 1, alike > 0.7 and (fits or layout.traces > 1), fits, declared, own > 0.7, plausible


def _completed(layout: Layout, reel: _Reel, settings: InputSettings, progress: Progress) -> Layout:
    """The chosen layout, checked, and with its sample interval, sample format and units."""
    name = layout.path
    limits.check(f"{name}: samples in a trace", layout.sample_count, limits.SAMPLES, "Resample.")
    if layout.leftover:
        found = f"{name} holds {layout.traces} whole traces and {layout.leftover} bytes more"
        if not settings.keep_whole_traces:
            raise InputError(
                f"{found}, so it was cut short or added to. Copy it again, or set "
                "input.keep_whole_traces=true to read the whole traces."
            )
        progress.warn(f"{found}, which are left out.")
    interval = settings.sample_interval or _interval(layout, reel)
    layout = replace(layout, sample_interval=interval, units=settings.units)
    if layout.format == "su":
        return layout

    claimed = int(reel.get(3221, "H"))
    if claimed not in (0, layout.sample_count) and not settings.sample_count:
        progress.warn(
            f"{name}: the binary header says {claimed} samples, but {layout.sample_count} fit the "
            "file and are read. Set input.sample_count to override."
        )
    systems: dict[float, Length] = {1: "metres", 2: "feet"}
    return replace(
        layout,
        sample_format=settings.sample_format or _sample_format(layout, reel, progress),
        units=settings.units or systems.get(reel.get(3255, "h")),
    )


def _interval(layout: Layout, reel: _Reel) -> float:
    """The sample interval in s. Raise `InputError` if the headers give none or disagree."""
    stated = words.get(layout.probe_traces(HEADER), words.SAMPLE_INTERVAL, layout.byte_order)
    in_traces = float(np.quantile(stated[stated > 0], 0.5, method="lower")) if stated.any() else 0
    in_reel = reel.get(3217, "H") if layout.format == "segy" else 0
    if layout.format == "segy" and 2 in reel.raw[3500:3502]:
        exact = reel.get(3273, "d")
        if 1 <= exact <= 65535 and (not in_reel or abs(exact - in_reel) < 1):
            in_reel = exact
    if not (in_reel or in_traces) or (in_reel and in_traces and abs(in_reel - in_traces) >= 1):
        says = f"the binary header says {in_reel / 1000:g} ms and " * (layout.format == "segy")
        raise InputError(
            f"{layout.path}: for the sample interval, {says}the trace headers say "
            f"{in_traces / 1000:g} ms. Set input.sample_interval, in s."
        )
    return (in_reel or in_traces) / 1e6


def _sample_format(layout: Layout, reel: _Reel, progress: Progress) -> SampleFormat:
    code = int(reel.get(3225, "H"))
    if code not in words.FORMAT_CODES:
        raise InputError(
            f"{layout.path}: sample format code {code} is not one that dsva reads. If the samples "
            "are floats, set input.sample_format to ibm or ieee."
        )
    if layout.sample_format == "ibm":
        raw = layout.sample_bytes(layout.probe_traces())
        stored = raw.view(words.stored_type("ibm", layout.byte_order))
        stored = stored[(stored & 0x00FFFFFF) != 0]
        fraction = np.mean((stored & 0x00F00000) == 0) if len(stored) else 0
        if _IEEE_FRACTION[0] < fraction < _IEEE_FRACTION[1]:
            progress.warn(
                f"{layout.path}: the samples are labelled IBM, but {fraction:.0%} of them are not "
                "valid IBM floats, so they are read as IEEE. Set input.sample_format to override."
            )
            return "ieee"
    return layout.sample_format
