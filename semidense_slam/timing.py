"""How long the stages take."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

STAGES = ("tracking", "mapping", "constraint_search", "optimization")


@contextmanager
def timed(times_ms: list[float]) -> Iterator[None]:
    start = time.perf_counter()
    yield
    times_ms.append((time.perf_counter() - start) * 1e3)
