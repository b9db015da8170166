"""Private: how hot loops are compiled."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

_njit: Any = numba.njit  # callers keep the annotations of the function itself

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (semidense_slam[\w.]*) import ([\w, ]*)", re.MULTILINE)
_Function = TypeVar("_Function", bound=Callable[..., Any])

KERNELS: list[Any] = []  # of the modules imported so far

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
    return _cached(function, _OPTIONS)


def brief_kernel(function: _Function) -> _Function:
    """A `kernel` that keeps the GIL, since it is over sooner than a busy thread would give that back."""
    return _cached(function, _OPTIONS | {"nogil": False})


def _cached(function: _Function, options: dict[str, Any]) -> _Function:
    try:
        compiled = _njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere is writable: compile on every start
        compiled = _njit(**options)(function)
    KERNELS.append(compiled)
    # numba watches only the kernel's own file, so after an update it would keep helpers inlined from others.
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is not None:
        index._source_stamp = _fingerprint(Path(function.__code__.co_filename))
    return compiled


def routine(function: _Function) -> _Function:
    """A function that only kernels call and that makes no array."""
    return _njit(**_HELPER_OPTIONS)(function)


def inline(function: _Function) -> _Function:
    """A `routine` that LLVM folds into its callers."""
    return _njit(forceinline=True, **_HELPER_OPTIONS)(function)


@cache
def _fingerprint(path: Path) -> str:
    """A hash of a source file and of the files with kernel code that it imports, directly or not."""
    source = path.read_bytes() if path.is_file() else b""
    if b"semidense_slam.kernels" not in source and b"numba" not in source:
        return ""
    digest = hashlib.sha256(source)
    for module, names in _IMPORT.findall(source):
        place = _ROOT.joinpath(*module.decode().split("."))
        for stem in (
            place,
            place / "__init__",
            *(place / name for name in re.findall(r"\w+", names.decode())),
        ):
            if stem.with_suffix(".py") != path:
                digest.update(_fingerprint(stem.with_suffix(".py")).encode())
    return digest.hexdigest()
