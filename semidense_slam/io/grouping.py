"""Frames of a whole rig from the streams of its pairs, live or recorded.

A frame has the stamp of the first pair that is sending, and from each other pair the images nearest to that.
Those may be older by more than they may be newer, so that a frame seldom waits.
"""

import math
import statistics
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

_Item = TypeVar("_Item")

# In periods. The first is clear of the round shares by which triggers are set apart.
_NEWER = 0.29
_OLDER = 1 - _NEWER
_GAP = 1.5  # between two stamps that have lost one between them
_SILENT = 2.4  # by which the other pairs are ahead of one that is no longer waited for
_MAX_WAITING = 8  # items of one pair, whatever their stamps
_OTHER_CLOCK = 100.0


@dataclass(frozen=True)
class Group(Generic[_Item]):
    stamp_ns: int
    items: dict[int, _Item]  # by pair


class _Stream(Generic[_Item]):
    def __init__(self) -> None:
        self.waiting: deque[tuple[int, _Item]] = deque()
        self.steps_ns: deque[int] = deque(maxlen=7)
        self.newest_ns: int | None = None
        self.taken_ns: int | None = None  # of the last item that has left
        self.is_given_up = False  # by a patient grouper, until its next item


class PairGrouper(Generic[_Item]):
    """The groups depend only on the stamps, as long as no pair's items come two periods late."""

    def __init__(self, pairs: int = 1, is_patient: bool = False) -> None:
        """So many are waited for from the start. Others join with their first item.

        One that `is_patient` waits for a pair that is late, until a `flush` or until a queue is full.
        """
        self._is_patient = is_patient
        self._streams = {pair: _Stream[_Item]() for pair in range(pairs)}
        self._first_ns: int | None = None
        self._given_ns: int | None = None

    def add(self, pair: int, stamp_ns: int, item: _Item) -> list[Group[_Item]]:
        if pair not in self._streams:
            self._streams = dict(sorted({**self._streams, pair: _Stream[_Item]()}.items()))
        if len(self._streams) == 1:
            self._streams[0].newest_ns = self._streams[0].taken_ns = self._given_ns = stamp_ns
            return [Group(stamp_ns, {0: item})]
        stream, groups = self._streams[pair], []
        if stream.newest_ns is not None and stamp_ns <= stream.newest_ns:  # as when a bag loops
            groups = self.flush()
            self._streams = {number: _Stream() for number in self._streams}
            stream, self._first_ns, self._given_ns = self._streams[pair], None, None
        if stream.newest_ns is not None:
            stream.steps_ns.append(stamp_ns - stream.newest_ns)
        stream.newest_ns, self._first_ns = stamp_ns, stamp_ns if self._first_ns is None else self._first_ns
        stream.waiting.append((stamp_ns, item))
        stream.is_given_up = False
        if len(stream.waiting) == _MAX_WAITING:  # further patience would lose items
            self._give_up(but=stream)
        elif len(stream.waiting) > _MAX_WAITING:
            stream.waiting.popleft()
        return [*groups, *self._ready(is_final=False)]

    def flush(self) -> list[Group[_Item]]:
        """When nothing more is about to come."""
        self._give_up()
        return list(self._ready(is_final=True))

    def _give_up(self, but: _Stream[_Item] | None = None) -> None:
        for stream in self._streams.values():
            stream.is_given_up = stream is not but

    def _ready(self, is_final: bool) -> Iterator[Group[_Item]]:
        while (leader := self._leader(is_final)) is not None:
            stamp_ns, period = self._streams[leader].waiting[0][0], self._period_ns(leader)
            latest_ns, items = stamp_ns + _NEWER * period, {}
            for pair, stream in self._streams.items():
                next_ns = -math.inf if stream.newest_ns is None else stream.newest_ns + self._period_ns(pair)
                if pair > leader and next_ns <= latest_ns and not (is_final or self._is_silent(pair)):
                    return
            for pair, stream in self._streams.items():
                while pair >= leader and stream.waiting and stream.waiting[0][0] <= latest_ns:
                    stream.taken_ns, item = stream.waiting.popleft()
                    if stream.taken_ns > stamp_ns - period:
                        items[pair] = item
                    if pair == leader:
                        break
            self._given_ns = stamp_ns
            yield Group(stamp_ns, items)

    def _leader(self, is_final: bool) -> int | None:
        """The pair whose oldest item stamps the next group, if that is known by now."""
        if not (is_final or any(stream.steps_ns for stream in self._streams.values())):
            return None
        leader = None
        for pair, stream in self._streams.items():
            self._drop_late(pair)
            if stream.waiting and (leader is None or self._falls_into_gap(stream.waiting[0][0], leader)):
                leader = pair
            elif not stream.waiting and leader is None and not (is_final or self._is_silent(pair)):
                return None
        if (
            leader
            and is_final
            and self._given_ns is not None
            and not all(map(self._is_silent, range(leader)))
        ):
            return None  # the last images of a pair whose trigger is later
        return leader

    def _drop_late(self, pair: int) -> None:
        """Items that are too late to lead a group, unless an earlier pair is there to lead it."""
        waiting, given_ns = self._streams[pair].waiting, self._given_ns
        is_led = any(stream.waiting for number, stream in self._streams.items() if number < pair)
        while waiting and given_ns is not None and waiting[0][0] <= given_ns + _NEWER * self._period_ns(pair):
            if is_led or not all(map(self._is_silent, range(pair))):
                return
            waiting.popleft()

    def _falls_into_gap(self, stamp_ns: int, pair: int) -> bool:
        """Whether the pair has no frame that an item with this stamp would belong to."""
        stream, period = self._streams[pair], self._period_ns(pair)
        next_ns = stream.waiting[0][0]
        if (
            self._given_ns is not None
            and not 0.5 * period < stamp_ns - self._given_ns < _OTHER_CLOCK * period
        ):
            return False
        if stream.taken_ns is None:
            return _GAP * period < next_ns - stamp_ns < _OTHER_CLOCK * period
        return next_ns - stream.taken_ns > _GAP * period and next_ns - stamp_ns > _OLDER * period

    def _is_silent(self, pair: int) -> bool:
        if pair not in self._streams:
            return True
        stream = self._streams[pair]
        if self._is_patient and not stream.is_given_up:
            return False
        heard_ns, period = stream.newest_ns, self._period_ns(pair)
        heard_ns = (self._first_ns or 0) if heard_ns is None else heard_ns
        leads = (
            other.newest_ns - heard_ns for other in self._streams.values() if other.newest_ns is not None
        )
        # The first pair sets the clock: it is not overtaken by one that has another.
        return any(
            _SILENT * period < lead and (pair or self._shares_clock(heard_ns + lead)) for lead in leads
        )

    def _shares_clock(self, stamp_ns: int) -> bool:
        known_ns = self._streams[0].newest_ns if self._given_ns is None else self._given_ns
        return known_ns is None or stamp_ns - known_ns < _OTHER_CLOCK * self._period_ns(0)

    def _period_ns(self, pair: int) -> float:
        """A pair's own, or until that is known another's."""
        known = [
            stream.steps_ns for stream in (self._streams[pair], *self._streams.values()) if stream.steps_ns
        ]
        return statistics.median_low(known[0]) if known else 10**8
