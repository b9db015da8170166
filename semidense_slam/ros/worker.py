"""A thread behind a bounded queue. Callbacks only hand over to one, so that the executor is never slow."""

import contextlib
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any


class Worker:
    """Calls `function(*item)` for each item in turn. When the queue is full the oldest item is dropped."""

    def __init__(self, name: str, function: Callable[..., None], depth: int, background: bool) -> None:
        self.done = 0
        self.dropped = 0
        self._function = function
        self._background = background
        self._items: deque[tuple[Any, ...]] = deque(maxlen=depth)
        self._changed = threading.Condition()
        self._deadline: float | None = None
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    @property
    def waiting(self) -> int:
        return len(self._items)

    def deepen(self, count: int) -> None:
        with self._changed:
            self._items = deque(self._items, (self._items.maxlen or 0) + count)

    def put(self, *item: Any) -> None:
        with self._changed:
            self.dropped += len(self._items) == self._items.maxlen
            self._items.append(item)
            self._changed.notify()

    def close(self, drain_s: float = 0.0, patience_s: float = 1.0) -> bool:
        """Work on for at most `drain_s`, wait `patience_s` for the item in hand, and say if it ended."""
        with self._changed:
            self._deadline = time.monotonic() + drain_s
            self._changed.notify()
        self._thread.join(drain_s + patience_s)
        return not self._thread.is_alive()

    def _run(self) -> None:
        if self._background:
            with contextlib.suppress(OSError):
                os.nice(5)  # on Linux this lowers only the calling thread, so odometry gets the cores first
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._items or self._deadline is not None)
                if self._deadline is not None and (not self._items or time.monotonic() >= self._deadline):
                    return
                item = self._items.popleft()
            self._function(*item)
            self.done += 1
