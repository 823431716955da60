"""The format code, checked against the samples themselves."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dsva.errors import InputError
from dsva.formats import words
from dsva.formats.layout import Layout
from dsva.formats.settings import SampleFormat
from dsva.progress import Progress

_IEEE_FRACTION = (0.02, 0.25)
"""Floats are IEEE if this fraction have a mantissa that, read as IBM, starts with a zero hex digit.
No normalised IBM float has, and some 8% of IEEE words have. A far larger fraction means
unnormalised IBM, as converted from integers."""
_ENOUGH = 200
"""So many different IEEE words lack that zero once in 50 million times."""
_HUGE = 96
"""A float with these seven bits after its sign exceeds 1e19, which no recording reaches."""
_NAMES = {"ibm": "IBM floats", "ieee": "IEEE floats", "double": "doubles"}


def checked(layout: Layout, progress: Progress) -> Layout:
    """The layout with the encoding and byte order that the samples really have."""
    code = layout.binary(3225) if layout.format == "segy" else 5
    if code not in words.FORMAT_CODES:
        raise InputError(
            f"{layout.path}: sample format code {code} is not one that dsva reads. If the samples "
            "are floats, set input.sample_format to ibm or ieee."
        )
    labelled, found = words.FORMAT_CODES[code], layout
    if words.stored_type(layout.sample_format, "big").itemsize == 4:
        found = _of_four_bytes(layout)
    if found.sample_format != labelled or found.swapped:
        names = (_NAMES.get(own, own) for own in (labelled, found.sample_format))
        progress.warn(
            "{}: the samples are labelled {}, but are {}{}, and are read so. Set "
            "input.sample_format to override.".format(
                layout.path, *names, " in the other byte order" * found.swapped
            )
        )
    return found


def _of_four_bytes(layout: Layout) -> Layout:
    raw = layout.sample_bytes(layout.probe_traces())
    stored = raw.view(words.stored_type("uint32", layout.byte_order)).astype(np.uint32)
    if layout.sample_format == "uint32":
        return layout
    if kind := _kind(stored, layout.sample_format):
        return replace(layout, sample_format=kind)
    kind = _kind(stored.byteswap(), layout.sample_format)
    return replace(layout, sample_format=kind, swapped=True) if kind else layout


def _kind(stored: NDArray[np.uint32], labelled: SampleFormat) -> SampleFormat | None:
    """What these words on (trace, sample) are, or None if they are no numbers in this byte order.

    Only traces that swing through zero bear witness, as a narrow range of values fits any format.
    """
    live = ((stored & 0x7FFFFFFF) != 0) & ((stored & 0x7F800000 != 0x7F800000) | (stored >> 31 > 0))
    below = live & (stored >> 31 > 0)
    swings = below.any(axis=1) & (live & ~below).any(axis=1)
    distinct = np.unique(stored[swings][live[swings]])
    exponent, negative = (distinct >> 24) & 0x7F, distinct >> 31 > 0
    if len(distinct) < _ENOUGH:
        integers = len(distinct) > 20 and np.isin(distinct >> 24, (0, 255)).all()
        return "int32" if integers else labelled
    if np.median(exponent[~negative]) < 128 - _HUGE and np.median(exponent[negative]) >= _HUGE:
        return "int32"
    # Floats of either sign crowd into a few exponents, and integers do not.
    upper = [np.quantile(exponent[side], [0.8, 0.95]) for side in (negative, ~negative)]
    if labelled == "int32" and np.ptp(upper) > 4:
        return labelled
    if np.mean(exponent >= _HUGE) > 0.15 and np.ptp(upper) > 4:
        return None
    fraction = np.mean(distinct & 0x00F00000 == 0)
    if _IEEE_FRACTION[0] < fraction < _IEEE_FRACTION[1]:
        return "ieee"
    return "ibm" if not fraction or fraction > 0.5 or labelled == "int32" else labelled
