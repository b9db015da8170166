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
# Without `_nrt`, every array argument would cost two atomic reference counts a call.
_HELPER_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: _Function) -> _Function:
    """Compile on first use, release the GIL, and cache beside the source or in the user's cache folder."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # nowhere is writable: compile on every start
        return numba.njit(**_OPTIONS)(function)


def routine(function: _Function) -> _Function:
    """A function that only kernels call and that makes no array."""
    return numba.njit(**_HELPER_OPTIONS)(function)


def inline(function: _Function) -> _Function:
    """A `routine` that LLVM folds into its callers."""
    return numba.njit(forceinline=True, **_HELPER_OPTIONS)(function)
