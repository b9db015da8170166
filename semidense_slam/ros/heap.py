"""glibc's heap, set up for a stream of images: a fresh page costs more than filling it."""

import contextlib
import ctypes

_M_ARENA_MAX, _M_MMAP_THRESHOLD, _M_TRIM_THRESHOLD = -8, -3, -1
_KEPT_FREE_BYTES = 100 << 20
_MOST_RESERVED_BYTES = 300 << 20
_BLOCK_BYTES = 1 << 20


def tune(reserved_bytes: int = 0) -> None:
    """One heap, since the peaks of one for each thread would add up. It keeps freed images for the next."""
    _set(_M_ARENA_MAX, 1)
    _set(_M_MMAP_THRESHOLD, 8 << 20)
    _set(_M_TRIM_THRESHOLD, _KEPT_FREE_BYTES + reserved_bytes)


def reserve(size_bytes: int) -> None:
    """Touch pages now. The first images would do it under the GIL, and their backlog would need yet more."""
    size_bytes = min(size_bytes, _MOST_RESERVED_BYTES)
    tune(size_bytes)
    blocks = [bytearray(_BLOCK_BYTES) for _ in range(size_bytes // _BLOCK_BYTES)]
    blocks.clear()


def _set(option: int, value: int) -> None:
    with contextlib.suppress(OSError, AttributeError):  # another C library
        ctypes.CDLL("libc.so.6").mallopt(option, value)
