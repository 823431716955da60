"""The decorators that compile functions with Numba. No other module sets Numba's options."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from dsva.jit.cache import SharedCache

_Function = TypeVar("_Function", bound=Callable[..., Any])

_NUMBA_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
"""The options with which every kernel is compiled.

A kernel runs on one thread and releases Python's global lock, because Dask supplies the
parallelism. Division by zero gives infinity or NaN, as in NumPy. The only "fastmath" option that is
on is fused multiply-add, so NaN can still be detected and sums keep their order. No kernel is
called through a C pointer, and leaving out that entry point shortens the compilation.
"""


def kernel(function: _Function) -> _Function:
    """Decorate a function so that Numba compiles it on its first call.

    The machine code is saved for later runs. If no cache folder is writable, the function is
    compiled again in every run.
    """
    compiled = numba.njit(**_NUMBA_OPTIONS)(function)
    with suppress(RuntimeError):
        compiled._cache = SharedCache(function)
    return cast(_Function, compiled)


def inline(function: _Function) -> _Function:
    """Decorate a helper function so that its code is compiled into each kernel that calls it.

    Unlike a kernel, the helper is not compiled again for each constant that it is called with.
    """
    options = _NUMBA_OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return cast(_Function, register_jitable(**options)(function))
