"""Keeps a source of recorded frames in step with the nodes after it."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus

from semidense_slam.arrays import Array
from semidense_slam.errors import SlamError
from semidense_slam.ros.links.channels import Receiver, Sender
from semidense_slam.ros.messages.keyframe_topics import END_OF_REPLAY, FRAMES, PROGRESS, Envelope, Progress
from semidense_slam.ros.node import SlamNode
from semidense_slam.values import TrackedFrame

# Both stay below the depth of every queue on the way.
_PAIRS_UNDER_WAY = 3
_KEYFRAMES_UNDER_WAY = 12
_STALL_S = 60.0  # without any sign of progress
_REFUSED_S = 3.0  # the same, while a node reports an error


class Pacer:
    """Its `wait_…` methods block, so they are for the source's own thread. They end early after `stop`.

    `nodes` are the names of those that must be ready, in this node's namespace. With none, nothing waits.
    One given by its absolute name is awaited at the start, but sets no pace. A source that `is_endless` waits
    only at the start.
    """

    def __init__(self, node: SlamNode, nodes: Sequence[str], is_endless: bool = False) -> None:
        self.is_stopped = False
        self._node = node
        self._changed = threading.Condition()
        self._statuses: dict[str, DiagnosticStatus | None] = dict.fromkeys(
            map(node.resolve_topic_name, nodes)
        )
        self._has_graph = "pose_graph" in nodes
        self._under_way: deque[int] = deque(maxlen=1000)  # stamps
        self._odometry = self._graph = Progress(0, 0, False)
        self._progress_at = time.monotonic()
        self._must_subscribe = not is_endless
        self._end = Sender(node, END_OF_REPLAY, required=False)
        if nodes:
            node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 50)

    def stop(self) -> None:
        with self._changed:
            self.is_stopped = True
            self._changed.notify_all()

    def sleep_until(self, due: float) -> None:
        """`due` is a `time.monotonic()`."""
        with self._changed:
            self._changed.wait_for(lambda: self.is_stopped, due - time.monotonic())

    def wait_until_ready(self) -> None:
        """Asks twice, since the first node to report itself connected may not have known of the last."""
        with self._changed:
            for _ in range(2):
                self._statuses = dict.fromkeys(self._statuses)
                while not self._changed.wait_for(lambda: self.is_stopped or not self._unready(), 20.0):
                    self._node.get_logger().info(f"Waiting for {', '.join(self._unready())}.")

    def wait_for_room(self) -> bool:
        """Until one more pair cannot overflow a queue. Says whether that took any time."""
        return self._wait(
            lambda: len(self._under_way) < _PAIRS_UNDER_WAY and self._backlog() < _KEYFRAMES_UNDER_WAY
        )

    def sending(self, stamp_ns: int) -> None:
        """Call before publishing each pair."""
        with self._changed:
            self._under_way.append(stamp_ns)

    def wait_for_end(self, stamps_ns: Array) -> None:
        """Until all is mapped and the results are written, with a row for each of these stamps."""
        self._wait(lambda: not self._under_way and not self._backlog())
        if self._has_graph and not self.is_stopped:
            self._wait(lambda: self._graph.frames >= self._odometry.frames)
            self._end.send(stamps_ns)
            self._wait(lambda: self._graph.finished, 10 * _STALL_S)

    def _backlog(self) -> int:
        return self._odometry.keyframes - self._graph.keyframes if self._has_graph else 0

    def _unready(self) -> list[str]:
        return [
            name
            for name, status in self._statuses.items()
            if not (status and any((pair.key, pair.value) == ("connected", "True") for pair in status.values))
        ]

    def _wait(self, condition: Callable[[], bool], patience_s: float = _STALL_S) -> bool:
        with self._changed:
            if not self._statuses or condition():
                return False
            self._progress_at = time.monotonic()
            while not self._changed.wait_for(lambda: self.is_stopped or condition(), 0.5):
                stalled_s = time.monotonic() - self._progress_at
                for name, status in self._statuses.items():
                    if stalled_s > _REFUSED_S and self._under_way and _refuses_images(status):
                        raise SlamError(f"{name} refuses the images. {status and status.message}")
                if stalled_s > patience_s:
                    raise SlamError(
                        f"The nodes have made no progress for {patience_s:.0f} s. See their messages."
                    )
            return True

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        if self._must_subscribe:  # only now do the later nodes of this process exist
            self._must_subscribe = False
            Receiver(self._node, FRAMES, self._on_frame, required=False)
            Receiver(self._node, PROGRESS, self._on_progress, required=False)
        with self._changed:
            self._statuses |= {
                status.name: status for status in message.status if status.name in self._statuses
            }
            self._changed.notify_all()

    def _on_frame(self, frame: TrackedFrame, envelope: Envelope) -> None:
        with self._changed:
            while frame.stamp_ns in self._under_way:
                self._under_way.popleft()
            while frame.pairs and self._under_way and 0 < frame.stamp_ns - self._under_way[0] < 10**9:
                self._under_way.popleft()  # another pair has stamped the frame
            self._odometry = Progress(envelope.frames, envelope.keyframes, False)
            self._progress_at = time.monotonic()
            self._changed.notify_all()

    def _on_progress(self, progress: Progress) -> None:
        with self._changed:
            self._graph, self._progress_at = progress, time.monotonic()
            self._changed.notify_all()


def _refuses_images(status: DiagnosticStatus | None) -> bool:
    return status is not None and any(
        pair.key == "refusing" and pair.value == "True" for pair in status.values
    )
