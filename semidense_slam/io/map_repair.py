"""Finding the flipped bits of a map's record from its CRCs."""

import zlib
from collections.abc import Sequence
from functools import cache

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.io import map_records as records
from semidense_slam.io.map_records import BLOCK_BYTES, CRC_BYTES, DIGEST_BYTES

_POLYNOMIAL = 0xEDB88320
# Without a digest, the CRC must vouch for its own repair. Worse damage passes for one flipped bit with a
# chance of the record's bits in 2³², which is under one in a million only up to this size.
_MAX_UNPROVEN_BYTES = 512


def restored(blob: bytes, key: Sequence[int]) -> bytes | None:
    """The blob as it was sealed, if no block has more than two wrong bits. The digest proves it."""
    content, sums = records.split(blob[CRC_BYTES:])
    blocks = []
    for number, start in enumerate(range(0, len(content), BLOCK_BYTES)):
        block = content[start : start + BLOCK_BYTES]
        syndrome = zlib.crc32(block) ^ int.from_bytes(sums[CRC_BYTES * number :][:CRC_BYTES], "little")
        if (mended := _corrected(block, syndrome, pairs=True)) is None:
            return None
        blocks.append(mended)
    content = b"".join(blocks)
    data = content[DIGEST_BYTES:]
    return records.seal(data, *key) if content[:DIGEST_BYTES] == records.digest(data, key) else None


def restored_format1(blob: bytes, key: Sequence[int]) -> bytes | None:
    """The blob as it was sealed, if it is whole, or small and one bit off."""
    data: bytes | None = blob[CRC_BYTES:]
    stored, actual = (
        int.from_bytes(crc, "little") for crc in (blob[:CRC_BYTES], records.checksum(blob[CRC_BYTES:], key))
    )
    if stored != actual:
        is_small = CRC_BYTES < len(blob) <= _MAX_UNPROVEN_BYTES
        data = _corrected(blob[CRC_BYTES:], stored ^ actual, pairs=False) if is_small else None
    return None if data is None else records.checksum(data, key) + data


def _corrected(block: bytes, syndrome: int, pairs: bool) -> bytes | None:
    """`syndrome` is the difference between the block's CRC and the stored one."""
    if not syndrome:
        return block
    bits = 8 * len(block)
    syndromes = _syndromes()[-bits - 32 :]
    wrong = np.flatnonzero(syndromes == syndrome)
    if pairs and not len(wrong):
        wrong = np.flatnonzero(np.isin(syndromes ^ np.uint32(syndrome), syndromes))
    if len(wrong) not in (1, 2):
        return None
    flips = sum(1 << bit for bit in wrong.tolist() if bit < bits)
    return (int.from_bytes(block, "little") ^ flips).to_bytes(len(block), "little")


@cache
def _syndromes() -> Array:
    """What flipping each bit of a block, and then of its stored CRC, does to the syndrome."""
    values = [1 << bit for bit in range(31, -1, -1)]
    for _ in range(8 * BLOCK_BYTES):
        values.append(values[-1] >> 1 ^ _POLYNOMIAL * (values[-1] & 1))
    return np.array(values[::-1], np.uint32)
