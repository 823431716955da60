"""Header values that lie far from all the others."""

import numpy as np
from numpy.typing import NDArray

# Wild values are the rare ones that lie this many spans of the rest beyond the rest.
_RARE, _SPANS = 0.01, 3


def wild(values: NDArray[np.number], least_span: float) -> NDArray[np.bool_]:
    """`least_span` stands in where the rest hardly vary, as in a single gather."""
    trim = int(np.ceil(_RARE * len(values)))
    if len(values) < 8:
        return np.zeros(len(values), bool)
    low, high = np.partition(values, [trim, -1 - trim])[[trim, -1 - trim]].astype(float)
    reach = _SPANS * max(high - low, least_span)
    return (values < low - reach) | (values > high + reach)
