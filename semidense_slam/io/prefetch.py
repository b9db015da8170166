"""Read ahead on a thread, so that decoding runs beside tracking."""

import queue
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, Generic, TypeVar

_Item = TypeVar("_Item")
_END = object()


class Prefetcher(Generic[_Item]):
    """A context in which to iterate once. What `items` raises is raised in its turn."""

    def __init__(self, items: Iterable[_Item], depth: int = 4) -> None:
        self.cpu_seconds = 0.0  # of the reading thread, once the context is left
        self._ready: queue.Queue[Any] = queue.Queue(depth)
        self._leaving = False
        self._thread = threading.Thread(target=self._read, args=(items,), name="prefetch", daemon=True)

    def __enter__(self) -> "Prefetcher[_Item]":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._leaving = True
        while self._thread.is_alive():
            with suppress(queue.Empty):
                self._ready.get_nowait()
            self._thread.join(0.01)

    def __iter__(self) -> Iterator[_Item]:
        while (item := self._ready.get()) is not _END:
            if isinstance(item, BaseException):
                raise item
            yield item

    def _read(self, items: Iterable[_Item]) -> None:
        try:
            for item in items:
                self._ready.put(item)
                if self._leaving:
                    break
            self._ready.put(_END)
        except BaseException as error:
            self._ready.put(error)
        self.cpu_seconds = time.thread_time()
