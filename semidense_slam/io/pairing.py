"""Stereo pairs from two streams of stamped items, live or recorded."""

from collections import deque
from dataclasses import dataclass
from typing import Generic, TypeVar

LEFT, RIGHT = 0, 1
PAIR_PREFIXES = ("", "pair2/", "pair3/")  # of the topics of a rig's pairs
DEFAULT_TOLERANCE_NS = 5_000_000  # KITTI's cameras are stamped up to 4 ms apart

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Pair(Generic[_Item]):
    stamp_ns: int  # the left item's
    left: _Item
    right: _Item
    restarted: bool  # time went back since the previous pair, as when a bag loops


class StereoPairer(Generic[_Item]):
    """Gives each pair as soon as its second half arrives, and holds at most `queue_size` items a side."""

    def __init__(self, tolerance_ns: int = DEFAULT_TOLERANCE_NS, queue_size: int = 10) -> None:
        self.tolerance_ns = tolerance_ns
        self.received = [0, 0]
        self.paired = 0
        self.dropped = 0  # items that will never be paired
        self.repeated = (
            0  # of those, the ones with the stamp of the one before, as a driver that sets none gives
        )
        self.latest_ns: list[int | None] = [None, None]
        self._queue_size = queue_size
        self._waiting: tuple[deque[tuple[int, _Item]], ...] = (deque(), deque())
        self._steps_ns: deque[int] = deque(maxlen=8)
        self._last_pair_ns: int | None = None

    @property
    def waiting(self) -> int:
        return sum(map(len, self._waiting))

    def add(self, side: int, stamp_ns: int, item: _Item) -> Pair[_Item] | None:
        own, other = self._waiting[side], self._waiting[1 - side]
        previous_ns, self.latest_ns[side] = self.latest_ns[side], stamp_ns
        self.received[side] += 1
        if stamp_ns == previous_ns:
            self.repeated += 1
            self.dropped += 1
            return None
        if previous_ns is not None and stamp_ns < previous_ns:
            self._drop(own, len(own))
        elif previous_ns is not None:
            self._steps_ns.append(stamp_ns - previous_ns)

        gaps = [abs(waiting_ns - stamp_ns) for waiting_ns, _ in other]
        if not gaps or min(gaps) > self._reach_ns():
            own.append((stamp_ns, item))
            self._drop(own, len(own) - self._queue_size)
            return None
        self._drop(own, len(own))
        self._drop(other, gaps.index(min(gaps)))
        halves = (stamp_ns, item), other.popleft()
        (left_ns, left), (_, right) = halves if side == LEFT else halves[::-1]
        restarted = self._last_pair_ns is not None and left_ns <= self._last_pair_ns
        self._last_pair_ns = left_ns
        self.paired += 1
        return Pair(left_ns, left, right, restarted)

    def _reach_ns(self) -> int:
        """At most half a frame period, or a generous tolerance would pair a lost image's neighbour."""
        if not self._steps_ns:
            return self.tolerance_ns
        return min(self.tolerance_ns, sorted(self._steps_ns)[len(self._steps_ns) // 2] // 2)

    def _drop(self, queue: deque[tuple[int, _Item]], count: int) -> None:
        for _ in range(count):
            queue.popleft()
            self.dropped += 1
