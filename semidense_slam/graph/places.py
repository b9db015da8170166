"""Which keyframes look like this one: locality-sensitive hashing of binary descriptors.

Each table files every descriptor under a few of its bits. Keys get longer as the index fills, so a query
compares about as many descriptors in a large map as in a small one. Nothing is trained.
"""

import numpy as np

from semidense_slam.arrays import Array
from semidense_slam.kernels import inline, kernel, simd

_TABLES = 12
_FIRST_KEY_BITS = 10
_BUCKET_LOAD = 4  # descriptors a bucket, on average, at which the keys get one more bit
_MAX_VISITS = 24  # of one bucket; a descriptor that is more common says little about the place
_MAX_DISTANCE_BITS = 56
_NEAR_BEST_BITS = 8  # matches this close to the best share its vote
# Multiplying by an odd number permutes the 256 bits, differently for each table.
_KEY_BITS = (np.arange(32) * (22 * np.arange(_TABLES)[:, None] + 7) + 37 * np.arange(_TABLES)[:, None]) % 256


class PlaceIndex:
    def __init__(self) -> None:
        self._size = 0
        self._descriptors = np.zeros((0, 4), np.int64)
        self._owners = np.zeros(0, np.int32)
        self._grow(_FIRST_KEY_BITS)

    def add(self, vertex: int, features: Array) -> None:
        start, end = self._size, self._size + len(features)
        while end > len(self._owners):
            self._grow(self._key_bits.shape[1] + 1)
        self._descriptors[start:end], self._owners[start:end], self._size = _words(features), vertex, end
        _file(self._descriptors, start, end, self._key_bits, self._heads, self._links)

    def query(self, features: Array, eligible: Array) -> tuple[Array, int]:
        """Votes by vertex for those that are `eligible`, and the number of descriptors compared."""
        votes = np.zeros(len(eligible))
        tables = self._key_bits, self._heads, self._links
        compared = _vote(_words(features), self._descriptors, self._owners, *tables, eligible, votes)
        return votes, compared

    def _grow(self, bits: int) -> None:
        capacity, size = _BUCKET_LOAD << bits, self._size
        descriptors, owners = np.zeros((capacity, 4), np.int64), np.zeros(capacity, np.int32)
        descriptors[:size], owners[:size] = self._descriptors[:size], self._owners[:size]
        self._descriptors, self._owners = descriptors, owners
        self._key_bits = np.ascontiguousarray(_KEY_BITS[:, :bits], np.int64)
        # Each bucket is a linked list, newest first.
        self._heads = np.full((_TABLES, 1 << bits), -1, np.int32)
        self._links = np.zeros((capacity, _TABLES), np.int32)
        _file(descriptors, 0, size, self._key_bits, self._heads, self._links)


def nearest_two(first: Array, second: Array) -> Array:
    """For each of the first features: its best match among the second, and the two least distances."""
    result = np.empty((len(first), 3), np.int64)
    _nearest_two(_words(first), _words(second), result)
    return result.T


def _words(features: Array) -> Array:
    return features["descriptor"].copy().view(np.int64)


@inline
def _key(descriptors: Array, row: int, bits: Array, table: int) -> int:
    key = 0
    for place in range(bits.shape[1]):
        bit = bits[table, place]
        key = key << 1 | descriptors[row, bit >> 6] >> (bit & 63) & 1
    return key


@inline
def _distance(first: Array, row: int, second: Array, other: int) -> int:
    distance = 0
    for word in range(4):
        distance += simd.count_bits(first[row, word] ^ second[other, word])
    return distance


@kernel
def _nearest_two(first: Array, second: Array, result: Array) -> None:
    for row in range(len(first)):
        match, best, runner_up = 0, 256, 256
        for other in range(len(second)):
            distance = _distance(first, row, second, other)
            if distance < best:
                match, best, runner_up = other, distance, best
            elif distance < runner_up:
                runner_up = distance
        result[row, 0], result[row, 1], result[row, 2] = match, best, runner_up


@kernel
def _file(descriptors: Array, start: int, end: int, bits: Array, heads: Array, links: Array) -> None:
    for row in range(start, end):
        for table in range(_TABLES):
            key = _key(descriptors, row, bits, table)
            links[row, table] = heads[table, key]
            heads[table, key] = row


@kernel
def _vote(
    queries: Array,
    descriptors: Array,
    owners: Array,
    bits: Array,
    heads: Array,
    links: Array,
    eligible: Array,
    votes: Array,
) -> int:
    """Each query votes for the owners of its best matches, the less the more of them there are."""
    distances = np.full(len(votes), 256, np.int64)  # of the present query's best match, by owner
    found = np.empty(_TABLES * _MAX_VISITS, np.int64)
    compared = 0
    for query in range(len(queries)):
        count, best = 0, 256
        for table in range(_TABLES):
            row = heads[table, _key(queries, query, bits, table)]
            for _ in range(_MAX_VISITS):
                if row < 0:
                    break
                distance = _distance(queries, query, descriptors, row)
                if distance <= _MAX_DISTANCE_BITS and eligible[owners[row]]:
                    owner = owners[row]
                    if distances[owner] == 256:
                        found[count] = owner
                        count += 1
                    distances[owner] = min(distances[owner], distance)
                    best = min(best, distance)
                row = links[row, table]
                compared += 1
        sharers = 0
        for index in range(count):
            sharers += distances[found[index]] <= best + _NEAR_BEST_BITS
        for index in range(count):
            if distances[found[index]] <= best + _NEAR_BEST_BITS:
                votes[found[index]] += (1 - best / (_MAX_DISTANCE_BITS + 8)) / np.sqrt(sharers)
            distances[found[index]] = 256
    return compared
