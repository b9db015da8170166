"""The codecs of bags, all of which rosbags brings along."""

import bz2
import sys
from contextlib import suppress
from typing import Any

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
MAX_CHUNK_BYTES = 512 * 2**20

_DECOMPRESSORS: dict[str, Any] = {
    "bz2": bz2.BZ2Decompressor,
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "zstd": zstd.ZstdDecompressor,
}
_STEP_BYTES = 4 * 2**20


def decompress(data: bytes | memoryview, codec: str) -> bytes:
    """As much as can be had of a stream that may be cut short or damaged, up to the limit."""
    parts: list[bytes] = []
    with suppress(KeyError, OSError, RuntimeError, zstd.ZstdError):
        decompressor = _DECOMPRESSORS[codec]()
        while len(parts) < MAX_CHUNK_BYTES // _STEP_BYTES and not decompressor.eof:
            parts.append(decompressor.decompress(b"" if parts else data, _STEP_BYTES))
            if not parts[-1]:
                break
    return b"".join(parts)
