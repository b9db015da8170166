"""Values that travel between nodes: as they are within a process, as messages joined by stamp between two."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

from semidense_slam.errors import SlamError
from semidense_slam.ros.links.express import ExpressLane
from semidense_slam.ros.node import SlamNode

# The senders of this process, by their first topic.
_senders: "WeakValueDictionary[str, Sender]" = WeakValueDictionary()


@dataclass(frozen=True)
class Channel:
    """`encode(*value)` gives a message or None for each topic in turn, and `decode(*messages)` the value."""

    topics: Mapping[str, type]
    depth: int  # of the reliable, volatile queues on both sides
    encode: Callable[..., Sequence[Any]]
    decode: Callable[..., tuple[Any, ...]] | None = None
    is_frequent: bool = False  # so that it is worth a thread of its own


class Sender:
    """Hands values to the receivers in this process, and encodes them only if a topic has a subscriber."""

    def __init__(self, node: SlamNode, channel: Channel, required: bool = True) -> None:
        self.local_receivers: list[Callable[..., None]] = []
        self.node = node
        self._encode = channel.encode
        self._required = required
        self._publishers: list[Any] = [
            node.create_publisher(kind, topic, channel.depth) for topic, kind in channel.topics.items()
        ]
        _senders[self._publishers[0].topic_name] = self
        node.links.append(self)

    @property
    def connected(self) -> bool:
        """Whether someone listens, and every known subscriber would get the next value."""
        counts = [
            (publisher.get_subscription_count(), self.node.count_subscribers(publisher.topic_name))
            for publisher in self._publishers
        ]
        heard = bool(self.local_receivers) or counts[0][0] > 0 or not self._required
        return heard and all(matched >= known for matched, known in counts)

    def status(self) -> dict[str, Any]:
        return {}

    def send(self, *value: Any) -> None:
        for receive in self.local_receivers:
            receive(*value)
        wanted = [publisher.get_subscription_count() for publisher in self._publishers]
        if any(wanted):
            for publisher, message, count in zip(self._publishers, self._encode(*value), wanted, strict=True):
                if count and message is not None:
                    publisher.publish(message)


def receive_locally(node: SlamNode, topic: str, callback: Callable[..., None]) -> bool:
    """Take the values of the sender of `topic`, if a node made earlier in this process has one."""
    sender = _senders.get(node.resolve_topic_name(topic))
    if not (sender and sender.node.is_open):
        return False
    sender.local_receivers.append(callback)
    return True


class Receiver:
    """Calls `callback(*value)` on a thread that others need too, so it must be quick."""

    def __init__(
        self, node: SlamNode, channel: Channel, callback: Callable[..., None], required: bool = True
    ) -> None:
        self._node = node
        self._required = required
        self._channel = channel
        self._callback = callback
        self._queues: list[deque[Any]] = [deque(maxlen=channel.depth) for _ in channel.topics]
        self._remote_topics: list[str] = []
        if not receive_locally(node, next(iter(channel.topics)), callback):
            subscribe: Any = ExpressLane(node).subscribe if channel.is_frequent else node.create_subscription
            for queue, (topic, kind) in zip(self._queues, channel.topics.items(), strict=True):
                subscription = subscribe(kind, topic, self._joiner(queue), channel.depth)
                self._remote_topics.append(subscription.topic_name)
        node.links.append(self)

    @property
    def connected(self) -> bool:
        return not self._required or all(map(self._node.count_publishers, self._remote_topics))

    def status(self) -> dict[str, Any]:
        return {}

    def _joiner(self, own_queue: deque[Any]) -> Callable[[Any], None]:
        def on_message(message: Any) -> None:
            stamp = message.header.stamp
            own_queue.append(message)
            if not all(any(part.header.stamp == stamp for part in queue) for queue in self._queues):
                return
            for queue in self._queues:
                # Each topic keeps its order, so what lies before a complete value will never be completed.
                while queue[0].header.stamp != stamp:
                    queue.popleft()
            self._deliver([queue.popleft() for queue in self._queues])

        return on_message

    def _deliver(self, messages: list[Any]) -> None:
        assert self._channel.decode
        try:
            value = self._channel.decode(*messages)
        except (SlamError, ValueError, KeyError, IndexError, TypeError) as error:
            topic = self._remote_topics[0]
            self._node.say_once(f"Cannot read {topic} ({error}). Do all nodes have the same version?")
            return
        self._callback(*value)
