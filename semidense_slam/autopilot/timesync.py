"""The autopilot's clock, from the round trips of TIMESYNC."""

from collections import deque

_WINDOW = 30  # round trips
_GAIN = 0.1  # so that stamps do not step when another round trip becomes the best
_JUMP_NS = 20_000_000


class ClockOffset:
    def __init__(self) -> None:
        self.offset_ns: int | None = None  # ours less the autopilot's
        self._asked: deque[int] = deque(maxlen=_WINDOW)
        self._trips: deque[tuple[int, int]] = deque(maxlen=_WINDOW)  # duration and offset

    def ask(self, now_ns: int) -> None:
        self._asked.append(now_ns)

    def answer(self, asked_ns: int, remote_ns: int, now_ns: int) -> None:
        if asked_ns not in self._asked or now_ns < asked_ns:
            return  # it answers another component, or our clock was set back
        trip_ns, offset_ns = now_ns - asked_ns, (asked_ns + now_ns) // 2 - remote_ns
        # No delay explains more than half the trip, so beyond that one of the clocks has jumped.
        if self.offset_ns is None or abs(offset_ns - self.offset_ns) > trip_ns // 2 + _JUMP_NS:
            self._trips.clear()
            self.offset_ns = offset_ns
        self._trips.append((trip_ns, offset_ns))
        # The shortest trip leaves the least room for one way to be slower than the other.
        gain = max(_GAIN, 1 / len(self._trips))
        self.offset_ns += round(gain * (min(self._trips)[1] - self.offset_ns))
