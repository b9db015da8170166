"""Times, rates and losses, for diagnostics and the report."""

import itertools
import statistics
import threading
import time
from collections import deque


def recent_median(values: deque[float]) -> float:
    return statistics.median(list(itertools.islice(reversed(values), 50)) or [0.0])


class Stopwatch:
    """Keeps the wall time of the latest `with` blocks, and the sum of all their CPU times."""

    def __init__(self) -> None:
        self.times_ms: deque[float] = deque(maxlen=50)
        self.cpu_s = 0.0
        self._thread = threading.local()  # blocks of several threads may overlap

    @property
    def recent_ms(self) -> float:
        return recent_median(self.times_ms)

    def __enter__(self) -> None:
        self._thread.start = time.perf_counter(), time.thread_time()

    def __exit__(self, *_: object) -> None:
        wall_s, cpu_s = (
            time.perf_counter() - self._thread.start[0],
            time.thread_time() - self._thread.start[1],
        )
        self.times_ms.append(wall_s * 1e3)
        self.cpu_s += cpu_s


class Rate:
    """How fast a count has grown over the last few updates."""

    def __init__(self) -> None:
        self._history = deque([(time.monotonic(), 0)], maxlen=4)

    def update(self, count: int) -> float:
        self._history.append((time.monotonic(), count))
        (then, count_then), (now, _) = self._history[0], self._history[-1]
        return (count - count_then) / max(now - then, 1e-3)


class Gaps:
    """Counts the values that are missing from a stream that each run numbers from 1."""

    def __init__(self) -> None:
        self.missing = 0
        self.latest = 0
        self._run_ns: int | None = None

    def add(self, run_ns: int, number: int) -> int:
        """How many are missing right before this one."""
        gap = number - 1 - (self.latest if run_ns == self._run_ns else 0)
        self._run_ns, self.latest = run_ns, number
        self.missing += gap
        return gap
