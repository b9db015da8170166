"""Subscriptions that a thread of their own serves.

rclpy's executor gathers all entities of all its nodes anew for every message, and serves them in turn. That
costs a fast topic much time, and makes it wait behind images.
"""

import contextlib
import threading
import time
from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import CallbackGroup
from rclpy.exceptions import InvalidHandle
from rclpy.impl.implementation_singleton import rclpy_implementation as rcl  # as `wait_for_message` does

from semidense_slam.ros.node import SlamNode

_TIMEOUT_NS = 50_000_000  # after which new subscriptions are noticed
_MAX_SUBSCRIPTIONS = 32


class ExpressLane(CallbackGroup):
    """A callback group whose subscriptions the executor skips. Their callbacks take the info too."""

    def __init__(self, node: SlamNode) -> None:
        super().__init__()
        self._node = node
        self.lock = threading.RLock()  # held during each callback
        self._subscriptions: tuple[Any, ...] = ()
        node.start_worker("express", self._serve, 1).put()

    def can_execute(self, entity: Any) -> bool:
        return False

    def beginning_execution(self, entity: Any) -> bool:
        return False

    def ending_execution(self, entity: Any) -> None:
        pass

    def add_entity(self, entity: Any) -> None:
        super().add_entity(entity)
        self._subscriptions = (*self._subscriptions, entity)

    def subscribe(self, kind: type, topic: str, callback: Callable[[Any], None], qos: Any) -> Any:
        return self._node.create_subscription(
            kind, topic, lambda message, _: callback(message), qos, callback_group=self
        )

    def call(self, function: Callable[[], None]) -> None:
        """From another thread, between two callbacks."""
        with self.lock:
            function()

    def unsubscribe(self, subscription: Any) -> None:
        self._subscriptions = tuple(own for own in self._subscriptions if own is not subscription)
        self._node.destroy_subscription(subscription)

    def _serve(self) -> None:
        node, context = self._node, self._node.context.handle
        assert context is not None
        with context:
            wait_set = rcl.WaitSet(_MAX_SUBSCRIPTIONS, 0, 0, 0, 0, 0, context)
        while node.is_open:
            subscriptions = self._subscriptions
            if not subscriptions:
                time.sleep(_TIMEOUT_NS / 1e9)
                continue
            with contextlib.suppress(InvalidHandle), contextlib.ExitStack() as in_use:
                handles = [own.handle for own in subscriptions]
                for handle in handles:
                    in_use.enter_context(handle)
                while node.is_open and subscriptions is self._subscriptions:
                    wait_set.clear_entities()
                    for handle in handles:
                        wait_set.add_subscription(handle)
                    wait_set.wait(_TIMEOUT_NS)
                    ready = wait_set.get_ready_entities("subscription")
                    for own, handle in zip(subscriptions, handles, strict=True):
                        if handle.pointer in ready and (taken := handle.take_message(own.msg_type, own.raw)):
                            with self.lock:
                                own.callback(*taken)
