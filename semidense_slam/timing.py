"""How long the stages take."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

STAGES = ("tracking", "mapping", "constraint_search", "optimization")
_KEPT_TIMES = 100_000  # an hour of frames


def new_timings() -> dict[str, deque[float]]:
    return {stage: deque(maxlen=_KEPT_TIMES) for stage in STAGES}


@contextmanager
def timed(times_ms: deque[float]) -> Iterator[None]:
    start = time.perf_counter()
    yield
    times_ms.append((time.perf_counter() - start) * 1e3)
