"""Private: how hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Reordering lets sums vectorise. NaN and infinity keep their meaning, because inputs can hold them.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
}


def kernel(function: _Function) -> _Function:
    """Compile on first use, release the GIL, and cache beside the source or in the user's cache folder."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # nowhere is writable: compile on every start
        return numba.njit(**_OPTIONS)(function)


def inline(function: _Function) -> _Function:
    """A helper that only kernels call; LLVM folds it into them."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
