"""The one place that sets Numba's options."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

from dsva.jit.cache import SharedCache

_Function = TypeVar("_Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
"""Kernels are serial and release the GIL, as Dask supplies the parallelism. Of fastmath only fused
multiply-add is on, so that NaN stays detectable and sums keep their order."""


def kernel(function: _Function) -> _Function:
    """Compile on first call, and keep the machine code where a cache folder is writable."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):
        compiled._cache = SharedCache(function)
    return cast(_Function, compiled)


def inline(function: _Function) -> _Function:
    """Compile into the kernels that call it."""
    return cast(_Function, numba.njit(**_OPTIONS, forceinline=True)(function))
