"""The stages of a `Slam` side by side, on threads with a bounded backlog. Timing cannot change a result."""

import contextlib
import os
import sys
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from semidense_slam.pipeline import Slam
from semidense_slam.values import Keyframe, RigFrame, StereoFrame, TrackedFrame

_Result = TypeVar("_Result")
_KEYFRAMES_UNDER_WAY = 4  # beyond which tracking waits: a file, unlike a camera, loses nothing by that


def yield_to_tracking() -> None:
    """Lower the calling thread's priority, so that it waits rather than tracking when cores are short."""
    sys.setswitchinterval(1e-4)  # by default a thread may keep the GIL for as long as a frame takes to track
    if sys.platform == "linux":  # elsewhere the priority is the whole process's
        with contextlib.suppress(OSError):
            os.nice(5)


class Runner:
    def __init__(self, slam: Slam, on_keyframe: Callable[[Keyframe], None] | None = None) -> None:
        self._slam, self._on_keyframe = slam, on_keyframe
        self._mapping, self._graph = (
            ThreadPoolExecutor(1, name, yield_to_tracking) for name in ("mapping", "graph")
        )
        self._window = ThreadPoolExecutor(1, "window")  # at tracking's priority, since that needs its results
        self._under_way: deque[Future[None]] = deque()
        self._frames: list[TrackedFrame] = []  # that reach the graph with the next keyframe
        self._cpu_seconds = dict.fromkeys(("tracking", "window", "mapping", "graph"), 0.0)

    @property
    def cpu_seconds(self) -> float:
        return sum(self._cpu_seconds.values())

    def track(self, images: RigFrame | StereoFrame) -> TrackedFrame:
        """Raises what an earlier keyframe raised on its way. The images must not change afterwards."""
        frame, candidate = self._counted("tracking", self._slam.follow_features, images, self._schedule)
        self._frames.append(frame)
        if candidate is not None:
            mapped = self._mapping.submit(
                self._counted, "mapping", lambda: self._slam.map_keyframe(candidate())
            )
            self._under_way.append(self._graph.submit(self._extend_graph, self._frames, mapped))
            self._frames = []
        while self._under_way and (self._under_way[0].done() or len(self._under_way) > _KEYFRAMES_UNDER_WAY):
            self._under_way.popleft().result()
        return frame

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._window.shutdown()
        self._mapping.shutdown()
        self._graph.shutdown()
        self._add_frames(self._frames)
        if kind is None:
            for task in self._under_way:
                task.result()
            self._counted("graph", self._slam.graph.finish)

    def _schedule(self, job: Callable[[], _Result]) -> Callable[[], _Result]:
        return self._window.submit(self._counted, "window", job).result

    def _extend_graph(self, frames: list[TrackedFrame], mapped: Future[Keyframe]) -> None:
        self._counted("graph", self._add_frames, frames)
        self._counted("graph", self._slam.close_loops, mapped.result())
        if self._on_keyframe:
            self._on_keyframe(mapped.result())

    def _add_frames(self, frames: list[TrackedFrame]) -> None:
        for frame in frames:
            self._slam.graph.add_frame(frame)

    def _counted(self, stage: str, function: Callable[..., _Result], *arguments: Any) -> _Result:
        start = time.thread_time()
        try:
            return function(*arguments)
        finally:
            self._cpu_seconds[stage] += time.thread_time() - start
