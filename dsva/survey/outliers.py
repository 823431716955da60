"""Header values that lie far from all the others."""

import numpy as np
from numpy.typing import NDArray

Span = tuple[float, float]

# Wild values are the rare ones that lie this many spans of the rest beyond the rest.
_RARE, _SPANS = 0.01, 3


def tame_span(values: NDArray[np.number], least_span: float) -> Span:
    """Values outside it are wild. `least_span` stands in where the rest hardly vary, as in a
    single gather."""
    trim = int(np.ceil(_RARE * len(values)))
    if len(values) < 8:
        return -np.inf, np.inf
    low, high = np.partition(values, [trim, -1 - trim])[[trim, -1 - trim]].astype(float)
    reach = _SPANS * max(high - low, least_span)
    return low - reach, high + reach


def outside(values: NDArray[np.number], span: Span) -> NDArray[np.bool_]:
    return (values < span[0]) | (values > span[1])
